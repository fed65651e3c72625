-- The alerts of either daemon. Version 1 of the monitor's history has the first table already.
CREATE TABLE IF NOT EXISTS outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    receiver TEXT NOT NULL,
    body TEXT NOT NULL
);
-- Alerts with one subject go in order. Those that version 1 queued have none, and go before all others.
ALTER TABLE outbox ADD subject TEXT NOT NULL DEFAULT '';
ALTER TABLE outbox ADD urgency INTEGER NOT NULL DEFAULT 3;
-- When the receiver refused the alert for good.
ALTER TABLE outbox ADD refused INTEGER;
-- What each receiver has been told is firing, or is about to be.
CREATE TABLE firing (
    watch TEXT NOT NULL,
    id TEXT NOT NULL,
    receiver TEXT NOT NULL,
    body TEXT NOT NULL,
    -- The receiver has refused it, so it is sent again with the next run.
    is_refused INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (watch, id, receiver)
);
