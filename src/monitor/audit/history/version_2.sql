-- What version 2 adds to schema.sql. The older tables stay as they are.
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
PRAGMA user_version = 2;
