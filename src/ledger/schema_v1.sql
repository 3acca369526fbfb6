-- One row for each impression, click and feedback. The key is what makes each count once.
CREATE TABLE events (
    bid_id        TEXT NOT NULL,
    kind          TEXT NOT NULL,   -- impression, feedback, click, or click:N for a carousel's tile N
    at_ms         BIGINT NOT NULL,
    expires_ms    BIGINT NOT NULL, -- the token's expiry; the row must outlive it
    publisher     TEXT NOT NULL,
    dsp           TEXT NOT NULL,
    request_type  TEXT NOT NULL,
    tag           TEXT NOT NULL,
    billable      BIGINT NOT NULL,
    spend_nanos   BIGINT NOT NULL, -- billionths of a dollar that the DSP owes
    revenue_nanos BIGINT NOT NULL, -- the publisher's share of them
    detail        TEXT NOT NULL,   -- an impression's feedback route; a feedback's positive or negative
    PRIMARY KEY (bid_id, kind)
);
CREATE INDEX events_by_time ON events (at_ms);

-- Sums for each UTC day. Rows about whole auctions have an empty dsp.
CREATE TABLE totals (
    day          TEXT NOT NULL,
    publisher    TEXT NOT NULL,
    dsp          TEXT NOT NULL,
    request_type TEXT NOT NULL,
    tag          TEXT NOT NULL,
    billable     BIGINT NOT NULL,
    metric       TEXT NOT NULL,
    amount       BIGINT NOT NULL,
    PRIMARY KEY (day, publisher, dsp, request_type, tag, billable, metric)
);

-- What each commit of events adds to the totals, as JSON, until it is folded into them.
CREATE TABLE unsummed (
    amounts TEXT NOT NULL
);

-- Billing notices and feedback that are not yet delivered.
CREATE TABLE outbox (
    id       TEXT PRIMARY KEY,
    dsp      TEXT NOT NULL,
    due_ms   BIGINT NOT NULL,
    attempts BIGINT NOT NULL,
    notice   TEXT NOT NULL
);
CREATE INDEX outbox_by_due ON outbox (due_ms);

-- Flushes and imports that are in the totals already, so that a retry adds nothing twice.
CREATE TABLE applied (
    id         TEXT PRIMARY KEY,
    expires_ms BIGINT NOT NULL
);
