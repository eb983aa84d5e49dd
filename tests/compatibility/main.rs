//! Released nodes and this checkout's work together, and a node that is upgraded goes on where it was.
//!
//!     cargo test --workspace --test compatibility
//!
//! The first run builds the releases from the git history, with `.ci/released`.

#[path = "../mesh/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "these tests need only a part of it")]
mod harness;

mod children;
mod control;
mod flow;
mod keys;
mod mixed_mesh;
mod recovery;
mod releases;
mod setups;
mod under_load;
