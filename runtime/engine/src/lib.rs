//! The engine of a node, with no socket, file, clock or thread of its own.
//!
//! A [`Partition`] takes inputs, commits their changes through the traits in [`persistence`], and only then releases
//! their effects. A node gives it real disks and links, and the simulation gives it pretended ones.

mod partition;
pub mod persistence;

pub use partition::{CallEvent, Census, Partition, REPOSITORY, Released, Settings};

/// The stack that a thread needs to parse and evaluate the deepest expression allowed.
pub const STACK_BYTES: usize = 32 << 20;
