-- Version 1 of the history. Times are Unix seconds.
--
-- What a row is, also in the tables that version_2.sql and version_3.sql add:
--   runs: a run of a watch, with its `number`, `time`, whether it `is_late`, and how many checks
--       could be made.
--   service_runs: a service in a run: vantage points `asked` and `answered`, and the median RTT.
--   nodes: a node, whose `name` stays the same from run to run.
--   node_runs: a node in a run: its vantage points, RTT, `serial`, `lag_seconds` and most severe
--       finding.
--   node_hours: a node's worst in an hour.
--   deliveries: a node in a run, or with `node` 0 its whole address: `attempts`, `answered` and the
--       median RTT for each `transport`.
--   addresses: an address with its `zone`, `name` and `provider`, and the listed nodes that the
--       last run did not see.
--   visits: a period in which a vantage point reached a node. `until` is null while it still does.
--   findings: a finding from `since` to `until`, with its `ending`, and its JSON in `detail`.
--   acceptances: a part of an accepted finding, with its note. With `until` it is a silence.
--   tests, roles: a run's queries, packed, and a period in which an address had a zone, name and
--       provider. `sla` reads them, and they are kept for 400 days.
--   watches, sights, inputs, excerpts, outbox, firing, shared_serials, summaries,
--       unsummarised_days: the monitor's own bookkeeping.
CREATE TABLE watches (
    name TEXT PRIMARY KEY,
    created INTEGER NOT NULL,
    failure TEXT,
    reference BLOB
);
CREATE TABLE runs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    watch TEXT NOT NULL,
    number INTEGER NOT NULL,
    time INTEGER NOT NULL,
    input TEXT NOT NULL,
    checks_made INTEGER NOT NULL,
    checks INTEGER NOT NULL,
    UNIQUE (watch, number)
);
CREATE TABLE service_runs (
    run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE,
    address TEXT NOT NULL,
    asked INTEGER NOT NULL,
    answered INTEGER NOT NULL,
    median_rtt_ms REAL,
    PRIMARY KEY (run, address)
) WITHOUT ROWID;
CREATE TABLE nodes (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    watch TEXT NOT NULL,
    address TEXT NOT NULL,
    name TEXT NOT NULL,
    latitude REAL,
    longitude REAL,
    last_seen INTEGER NOT NULL,
    UNIQUE (watch, address, name)
);
CREATE TABLE node_runs (
    run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE,
    node INTEGER NOT NULL,
    vantage_points INTEGER NOT NULL,
    answered INTEGER NOT NULL,
    median_rtt_ms REAL,
    serial INTEGER,
    lag_seconds INTEGER NOT NULL,
    signatures_expire INTEGER,
    severity TEXT,
    kind TEXT,
    PRIMARY KEY (run, node)
) WITHOUT ROWID;
CREATE TABLE visits (
    node INTEGER NOT NULL,
    vantage_point TEXT NOT NULL,
    since INTEGER NOT NULL,
    until INTEGER
);
CREATE INDEX visits_by_end ON visits (until, node);
CREATE TABLE findings (
    watch TEXT NOT NULL,
    id TEXT NOT NULL,
    kind TEXT NOT NULL,
    severity TEXT NOT NULL,
    since INTEGER NOT NULL,
    until INTEGER,
    ending TEXT,
    first_run INTEGER,
    detail TEXT NOT NULL
);
CREATE INDEX findings_by_end ON findings (watch, until);
CREATE TABLE acceptances (
    watch TEXT NOT NULL,
    id TEXT NOT NULL,
    kind TEXT NOT NULL,
    time INTEGER NOT NULL,
    note TEXT,
    until INTEGER,
    PRIMARY KEY (watch, id)
) WITHOUT ROWID;
CREATE TABLE inputs (
    watch TEXT NOT NULL,
    name TEXT NOT NULL,
    bytes INTEGER NOT NULL,
    PRIMARY KEY (watch, name)
) WITHOUT ROWID;
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    receiver TEXT NOT NULL,
    body TEXT NOT NULL
);
PRAGMA user_version = 1;
