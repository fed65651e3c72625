-- What version 3 adds to version_2.sql.

-- What service levels need of one run's queries on one day. formats/test_log.rs reads `log`.
CREATE TABLE tests (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    watch TEXT NOT NULL,
    -- That of its run.
    age INTEGER NOT NULL,
    -- Midnight before its first test.
    day INTEGER NOT NULL,
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    log BLOB NOT NULL
);
CREATE INDEX tests_by_day ON tests (day, first, last);
CREATE INDEX tests_by_age ON tests (watch, age);
-- The tests of an older version's runs are taken from their records later.
ALTER TABLE runs ADD has_tests INTEGER NOT NULL DEFAULT 0;
CREATE INDEX runs_without_tests ON runs (watch) WHERE NOT has_tests;
-- What an address was for, from the test at `first` to that at `last`. What is not known is empty.
CREATE TABLE roles (
    watch TEXT NOT NULL,
    address TEXT NOT NULL,
    zone TEXT NOT NULL,
    name TEXT NOT NULL,
    provider TEXT NOT NULL,
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    -- It held in the watch's last run, and so does after that.
    is_current INTEGER NOT NULL
);
CREATE INDEX roles_by_address ON roles (watch, address);
-- Two addresses that served one serial in one run, and so should get the same updates ever after.
CREATE TABLE shared_serials (
    address TEXT NOT NULL,
    lowest TEXT NOT NULL,
    since INTEGER NOT NULL,
    PRIMARY KEY (address, lowest)
) WITHOUT ROWID;
-- A day's tests, summed up under a standard's own limits. It is used only while `fingerprint` fits the
-- tests and the roles, so any row may be deleted.
CREATE TABLE summaries (
    day INTEGER NOT NULL,
    fingerprint BLOB NOT NULL,
    summary BLOB NOT NULL,
    PRIMARY KEY (day, fingerprint)
);
CREATE TABLE unsummarised_days (day INTEGER PRIMARY KEY);

-- The states are those of `Spell` in report/monitor/status.rs.
CREATE VIEW node_states AS
SELECT run, watch, node, time, vantage_points, lag_seconds, CASE
    WHEN severity = 'critical' THEN 5 WHEN severity = 'warning' THEN 4 WHEN severity = 'notice' THEN 3
    WHEN lag_seconds > 0 THEN 2 WHEN answered > 0 THEN 1 ELSE 0 END AS state
FROM runs JOIN node_runs ON run = id;
-- The highest of each value in a node's runs of one hour. A month of these is quick to read.
CREATE TABLE node_hours (
    hour INTEGER NOT NULL,
    node INTEGER NOT NULL,
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    state INTEGER NOT NULL,
    vantage_points INTEGER NOT NULL,
    lag_seconds INTEGER NOT NULL,
    PRIMARY KEY (hour, node)
) WITHOUT ROWID;
INSERT INTO node_hours
SELECT time - time % 3600, node, min(time), max(time), max(state), max(vantage_points), max(lag_seconds)
FROM node_states GROUP BY 1, 2;
PRAGMA user_version = 3;
