-- The items of this node's people, and the stream of events.

CREATE TABLE work_rows (
    n INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    instance TEXT NOT NULL,
    service TEXT NOT NULL,
    state TEXT NOT NULL,
    title TEXT NOT NULL,
    status TEXT NOT NULL,
    person TEXT,
    -- In whose lists it is. NULL once it has ended, `p` and the id of its holder, `a` and its audience, or empty.
    desk TEXT,
    revision INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    changed_at INTEGER NOT NULL,
    -- An encoded Item.
    item BLOB NOT NULL
);

CREATE INDEX work_of_instance ON work_rows (instance);
CREATE INDEX work_on_desk ON work_rows (desk, status, created_at, id) WHERE desk IS NOT NULL;
CREATE INDEX work_open ON work_rows (created_at, id) WHERE desk IS NOT NULL;
CREATE INDEX work_ended ON work_rows (changed_at) WHERE desk IS NULL;

-- Items that are offered to the same people share a desk, so an offer costs one row however many they are.
CREATE TABLE audience_rows (n INTEGER PRIMARY KEY, people TEXT NOT NULL UNIQUE);
CREATE TABLE seat_rows (person TEXT NOT NULL, desk TEXT NOT NULL, PRIMARY KEY (person, desk)) WITHOUT ROWID;
CREATE TABLE desk_rows (desk TEXT NOT NULL, status TEXT NOT NULL, items INTEGER NOT NULL, PRIMARY KEY (desk, status)) WITHOUT ROWID;

CREATE TABLE tally_rows (
    task TEXT NOT NULL,
    person TEXT NOT NULL,
    completed INTEGER NOT NULL,
    given_at INTEGER NOT NULL,
    PRIMARY KEY (task, person)
) WITHOUT ROWID;

-- `subject` is the task of a pile, or the instance of a chain.
CREATE TABLE habit_rows (
    subject TEXT NOT NULL,
    person TEXT NOT NULL,
    kind TEXT NOT NULL,
    item TEXT NOT NULL,
    since INTEGER NOT NULL,
    PRIMARY KEY (subject, person)
) WITHOUT ROWID;

CREATE TABLE work_event_rows (
    item INTEGER NOT NULL,
    revision INTEGER NOT NULL,
    at INTEGER NOT NULL,
    action TEXT NOT NULL,
    by TEXT,
    status TEXT NOT NULL,
    person TEXT,
    PRIMARY KEY (item, revision)
) WITHOUT ROWID;

-- `step` counts the events of one instance or item. Only an instance's has its status here.
CREATE TABLE event_rows (n INTEGER PRIMARY KEY, at INTEGER NOT NULL, subject INTEGER NOT NULL, step INTEGER NOT NULL, status TEXT);

-- Tells this file's numbering of events from another replica's.
CREATE TABLE stream_rows AS SELECT lower(hex(randomblob(4))) AS name;

CREATE VIEW work_items AS
SELECT id, instance, service, state, title, status, person, created_at, changed_at FROM work_rows;

CREATE VIEW work_events AS
SELECT w.id AS item, w.instance, w.state, e.revision, e.at, e.action, e.by, e.status, e.person
FROM work_event_rows e JOIN work_rows w ON w.n = e.item;
