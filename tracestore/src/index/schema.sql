-- All of this is derived from the other tables, and is built again if it is missing.

CREATE TABLE block_rows (
    block INTEGER PRIMARY KEY,
    first_start INTEGER NOT NULL,
    last_start INTEGER NOT NULL,
    -- Sorted 32-bit hashes.
    terms BLOB NOT NULL
);

CREATE INDEX latest_blocks ON block_rows (last_start, first_start);

CREATE INDEX unended_instances ON instance_rows (n, status, service) WHERE ended_at IS NULL;

CREATE TABLE label_rows (
    id INTEGER PRIMARY KEY,
    -- Its fields, each ended by a zero byte.
    fields BLOB NOT NULL UNIQUE
);

CREATE TABLE digest_rows (
    part INTEGER PRIMARY KEY,
    block INTEGER NOT NULL,
    entries BLOB NOT NULL
);

CREATE INDEX digests_of_blocks ON digest_rows (block);
