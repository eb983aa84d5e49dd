//! Provider communities, as pure state machines: no I/O, clock, threads or randomness.
//!
//! A [`Community`] has a [`Charter`] from its owner, and a roster of members, each with its [`Terms`]. Each
//! request is a *referral*, which [`handle`] advances: it shortlists members, asks them in turn, and
//! answers the call that started it.

mod charter;
mod enrolment;
mod history;
pub mod read;
mod referral;
mod roster;
mod selection;
mod step;

pub use charter::{Charter, Terms};
pub use enrolment::{Applicant, Objection, is_present};
pub use history::Conduct;
pub use roster::Community;
pub use selection::Occasion;
pub use step::{Input, Market, handle, holders};
