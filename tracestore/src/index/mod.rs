//! What makes lists and reports quick, at little cost to the writer: B-trees on users' values would take a page
//! write for each. Instances are taken in *blocks*, as they arrive. A block has the `terms` that its instances can be
//! found by, and a `digest` of what happened in them with no payloads, which reports `scan`.

mod digest;
mod scan;
pub(crate) mod terms;

pub(crate) use digest::{Indexer, Label, Lifetime};
pub(crate) use scan::{Period, Run, Scan, Step};

pub(crate) const BLOCK_SIZE: i64 = 128;

/// The first and last number of a block's instances.
pub(crate) fn numbers_in(block: i64) -> [i64; 2] {
    [block * BLOCK_SIZE, (block + 1) * BLOCK_SIZE - 1]
}
