-- The views are the public interface. The tables refer to an instance by a small number, so that
-- rows are appended in order however the ids fall.

CREATE TABLE instance_rows (
    n INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    service TEXT NOT NULL,
    version INTEGER NOT NULL,
    status TEXT NOT NULL,
    started_at INTEGER NOT NULL,
    ended_at INTEGER,
    parent TEXT,
    -- [[status, from, to], …] up to the end, or NULL if it only ever ran.
    spans TEXT,
    fault TEXT,
    output TEXT,
    input TEXT
);

CREATE TABLE execution_rows (
    id INTEGER PRIMARY KEY,
    instance INTEGER NOT NULL,
    -- The node that recorded it, which for a call of a community is not the one that did the work.
    provider TEXT NOT NULL,
    serial INTEGER NOT NULL,
    state TEXT NOT NULL,
    kind TEXT NOT NULL,
    service TEXT,
    status TEXT NOT NULL,
    started_at INTEGER NOT NULL,
    ended_at INTEGER NOT NULL,
    child TEXT,
    key TEXT,
    member TEXT,
    -- [[community, member, outcome, reason, score, [[round, price, valid], …]], …]
    candidates TEXT,
    spans TEXT,
    fault TEXT,
    output TEXT,
    input TEXT,
    -- Several holders of a join may each send in the same entry.
    UNIQUE (instance, provider, serial)
);

CREATE TABLE notification_rows (
    instance INTEGER NOT NULL,
    from_node TEXT NOT NULL,
    serial INTEGER NOT NULL,
    from_state TEXT NOT NULL,
    to_state TEXT NOT NULL,
    to_node TEXT NOT NULL,
    sent_at INTEGER NOT NULL,
    PRIMARY KEY (instance, from_node, serial)
) WITHOUT ROWID;

CREATE TABLE incident_rows (
    instance INTEGER NOT NULL,
    number INTEGER NOT NULL,
    state TEXT NOT NULL,
    kind TEXT NOT NULL,
    fault TEXT,
    opened_at INTEGER NOT NULL,
    resolved_at INTEGER,
    resolution TEXT,
    resolved_by TEXT,
    PRIMARY KEY (instance, number)
);

CREATE INDEX open_incidents ON incident_rows (opened_at) WHERE resolved_at IS NULL;

-- With Kafka: how far each partition of the traces topic is in here.
CREATE TABLE position_rows (
    partition INTEGER PRIMARY KEY,
    next_offset INTEGER NOT NULL,
    epoch INTEGER NOT NULL,
    sequence INTEGER NOT NULL
);

CREATE VIEW incidents AS
SELECT i.id AS instance, i.service, c.number, c.state, c.kind, c.fault, c.opened_at, c.resolved_at, c.resolution, c.resolved_by
FROM incident_rows c JOIN instance_rows i ON i.n = c.instance;

CREATE VIEW instances AS
SELECT id, service, version, status, started_at, ended_at, ended_at - started_at AS duration_ms,
       input, output, fault, parent
FROM instance_rows;

CREATE VIEW executions AS
SELECT e.id, i.id AS instance, e.state, e.kind, e.service,
       coalesce(substr(e.member, 1, instr(e.member, '/') - 1), e.provider) AS provider, e.status, e.started_at, e.ended_at,
       e.ended_at - e.started_at AS duration_ms, e.input, e.output, e.fault, e.child, i.id || '-' || e.key AS idempotency_key,
       e.member
FROM execution_rows e JOIN instance_rows i ON i.n = e.instance;

CREATE VIEW candidates AS
SELECT i.id AS instance, e.id AS execution, c.value ->> 0 AS community, c.key + 1 AS position, c.value ->> 1 AS member,
       c.value ->> 2 AS outcome, c.value ->> 3 AS reason, c.value ->> 4 AS score
FROM execution_rows e JOIN instance_rows i ON i.n = e.instance, json_each(e.candidates) c WHERE e.candidates IS NOT NULL;

CREATE VIEW bids AS
SELECT i.id AS instance, e.id AS execution, c.value ->> 0 AS community, c.value ->> 1 AS member,
       b.value ->> 0 AS round, b.value ->> 1 AS price, b.value ->> 2 AS valid
FROM execution_rows e JOIN instance_rows i ON i.n = e.instance, json_each(e.candidates) c, json_each(c.value, '$[5]') b
WHERE e.candidates IS NOT NULL;

CREATE VIEW notifications AS
SELECT i.id AS instance, m.from_state, m.to_state, m.from_node, m.to_node, m.sent_at
FROM notification_rows m JOIN instance_rows i ON i.n = m.instance;

-- Most histories are "running, then ended", and are derived instead of stored.
CREATE VIEW statuses AS
SELECT id AS instance, CAST(NULL AS INTEGER) AS execution, 'running' AS status, started_at AS from_at, ended_at AS to_at
FROM instance_rows WHERE spans IS NULL
UNION ALL
SELECT i.id, NULL, span.value ->> 0, span.value ->> 1, span.value ->> 2
FROM instance_rows i, json_each(i.spans) span WHERE i.spans IS NOT NULL
UNION ALL
SELECT id, NULL, status, ended_at, NULL FROM instance_rows WHERE ended_at IS NOT NULL
UNION ALL
SELECT i.id, e.id, 'running', e.started_at, e.ended_at
FROM execution_rows e JOIN instance_rows i ON i.n = e.instance WHERE e.spans IS NULL
UNION ALL
SELECT i.id, e.id, span.value ->> 0, span.value ->> 1, span.value ->> 2
FROM execution_rows e JOIN instance_rows i ON i.n = e.instance, json_each(e.spans) span WHERE e.spans IS NOT NULL
UNION ALL
SELECT i.id, e.id, e.status, e.ended_at, NULL FROM execution_rows e JOIN instance_rows i ON i.n = e.instance;
