//! Undoing. Whichever node sees some work end sends its `undo_records` to the wrapper's node, which keeps them in a
//! `undo_log`. `jobs` there undo parts of it, under `holds` if other work is still running, and what
//! cannot be undone or settled becomes one of the `incidents` that wait for a person.

mod holds;
mod incidents;
mod jobs;
mod reversals;
mod strays;
mod undo_log;
mod undo_records;

pub use incidents::{Corrections, Decision, Resolution, open_incidents};
pub use jobs::{Motion, is_undoing};
pub(crate) use reversals::{is_reversal, reversal_key};
