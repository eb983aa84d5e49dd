//! A selfserv node: everything that touches the world.
//!
//! The `api` and `peers` feed inputs to a `worker`. Its partition of the engine runs the pure machines, commits their
//! changes to storage, and only then releases their effects to `peers`, `bindings` and the `repository`.
//! With a broker in the mesh file, `kafka` carries what passes between nodes.
//!
//! This is the one crate for programs that embed a node: start at [`Host::start`].
//! Expressions are evaluated recursively: give the Tokio runtime threads of [`STACK_BYTES`].

mod api;
mod backup;
mod bindings;
mod catalogue;
mod communities;
mod content;
mod deployment;
mod entry_log;
mod health;
mod host;
mod kafka;
mod listener;
pub mod mesh;
mod node;
mod office;
mod peers;
mod problem;
mod repository;
mod retirement;
mod security;
mod telemetry;
mod worker;

pub use api::{StartOptions, instance_json};
pub use backup::{back_up, restore};
pub use deployment::Deployment;
pub use host::{Host, Hosting, StartError};
pub use node::Node;
pub use problem::{Problem, ProblemKind};
#[doc(hidden)]
pub use security::client_tls;
pub use selfserv_engine::STACK_BYTES;
pub use selfserv_language::source::Source;
pub use selfserv_proto::trace::{Fault, Status, Summary};
pub use selfserv_tracestore::Answer as QueryResult;

/// Unix milliseconds.
fn now() -> i64 {
    std::time::SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |elapsed| elapsed.as_millis() as i64)
}

/// The innermost cause, which for network errors is the only informative one.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source())
        .last()
        .unwrap_or(error)
        .to_string()
}
