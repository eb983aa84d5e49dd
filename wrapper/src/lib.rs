//! A composite service's entry point, as a pure state machine: the life cycle of an instance, its
//! status history, and the assembly of its trace.
//!
//! [`handle`] is the one function through which a node advances an instance, whether it hosts the
//! wrapper or only some coordinators.

mod life_cycle;
mod nesting;
mod secrets;
mod step;

pub use secrets::without_secrets;
pub use step::{Command, Input, Output, handle, next_wake, summary};
