//! Work for people, with no I/O. A [`Job`] is one item on its way through its life cycle: `routing` decides who gets it,
//! `permission` who may do what with it, and `actions` what then happens. What is known beyond one item comes from an [`Office`].

mod actions;
mod brief;
mod job;
mod office;
mod people;
mod permission;
mod routing;

pub use brief::Brief;
pub use job::{Ending, Job};
pub use office::{Hand, Office, Tally};
pub use people::{PERSON_KEYS, People, Person};
pub use permission::{ACTIONS, Objection, may_oversee, may_see, open_actions};
