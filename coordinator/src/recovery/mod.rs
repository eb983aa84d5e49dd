//! Undoing. Whichever node sees some work end sends its `deeds` to the wrapper's node, which keeps them in a
//! `ledger`. `jobs` there undo parts of it, under `holds` if other work is still running, and what
//! cannot be undone or settled becomes one of the `incidents` that wait for a person.

mod deeds;
mod holds;
mod incidents;
mod jobs;
mod ledger;
mod reversals;
mod strays;

pub use incidents::{Corrections, Decision, Resolution, open_incidents};
pub use jobs::{Motion, is_undoing};
pub(crate) use reversals::{is_reversal, reversal_key};
