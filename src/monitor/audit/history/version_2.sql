-- What version 2 adds to schema.sql. It also has the tables of ../../outbox.sql.
CREATE TABLE deliveries (
    run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE,
    address TEXT NOT NULL,
    -- The id of a node, or 0 for the whole address.
    node INTEGER NOT NULL,
    transport TEXT NOT NULL,
    attempts INTEGER NOT NULL,
    answered INTEGER NOT NULL,
    median_rtt_ms REAL,
    PRIMARY KEY (run, address, node, transport)
) WITHOUT ROWID;
CREATE TABLE addresses (
    watch TEXT NOT NULL,
    address TEXT NOT NULL,
    zone TEXT,
    name TEXT,
    provider TEXT,
    -- A JSON array of the nodes that the operator's list has, and that the last run did not see.
    unseen_nodes TEXT NOT NULL,
    PRIMARY KEY (watch, address)
) WITHOUT ROWID;
-- The seconds for which the watch had been running. Unlike the time, it neither jumps nor goes back.
ALTER TABLE runs ADD age INTEGER NOT NULL DEFAULT 0;
UPDATE runs SET age = time;
-- It was taken in after a run that was measured later.
ALTER TABLE runs ADD is_late INTEGER NOT NULL DEFAULT 0;
-- The SHA-256 of its records.
ALTER TABLE runs ADD digest BLOB;
CREATE INDEX runs_by_time ON runs (watch, time);
CREATE INDEX runs_by_digest ON runs (watch, digest);
CREATE INDEX findings_by_id ON findings (watch, id);
-- Microseconds since 1970, or -1 if that is not known.
ALTER TABLE inputs ADD modified INTEGER NOT NULL DEFAULT -1;
-- Why the file has not become a run, and whether it is tried again.
ALTER TABLE inputs ADD failure TEXT;
ALTER TABLE inputs ADD may_pass INTEGER NOT NULL DEFAULT 0;
-- The id of the finding that this part was accepted with.
ALTER TABLE acceptances ADD finding TEXT;
-- What the reference held of a finding's addresses when that was accepted.
CREATE TABLE excerpts (
    watch TEXT NOT NULL,
    id TEXT NOT NULL,
    reference BLOB NOT NULL,
    is_revoked INTEGER NOT NULL,
    PRIMARY KEY (watch, id)
);
-- A watch's own trouble, as JSON. It takes the place of watches.failure.
CREATE TABLE sights (
    watch TEXT PRIMARY KEY,
    sight TEXT
);
INSERT INTO sights SELECT name, json_object('failure', failure) FROM watches;
-- How many vantage points each one is used to having in its runs.
ALTER TABLE watches ADD crowds BLOB;
PRAGMA user_version = 2;
