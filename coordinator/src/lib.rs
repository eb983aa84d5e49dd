//! One node's part in one instance, as a pure state machine: no I/O, clock, threads or randomness.
//!
//! A [`Site`] follows the node's tables. It changes the instance's [`Facts`] and returns [`Effect`]s,
//! which the node releases once the changes are durable.

mod actions;
mod admission;
mod attempts;
mod children;
mod departure;
mod each;
mod entry;
mod exlets;
mod expiry;
mod facts;
mod freeze;
mod human;
pub mod id;
pub mod key;
mod locks;
mod long_work;
mod member;
mod owner;
mod path;
mod policies;
mod provider;
mod recovery;
mod route;
mod rules;
mod seal;
mod secrets;
mod share;
mod signals;
mod site;
pub mod span;
mod sweep;
mod timers;
mod token;
mod trace;
mod variables;
mod visit;
mod whereabouts;

pub use admission::admit;
pub use children::{answer_for_lost_child, tell_parent};
pub use exlets::Broadcast;
pub use facts::{Facts, Kind};
pub use human::sheet;
pub use long_work::awaits_callback;
pub use provider::{CallNews, CallOrder, has_call_under_way, is_busy};
pub use recovery::{Corrections, Decision, Motion, Resolution, is_undoing, open_incidents};
pub use seal::{Word, unseal, warrants};
pub use secrets::{REDACTED, Redactor};
pub use site::{Effect, Outcome, Refusal, Site, SiteOutput, Surroundings, Turn};
pub use timers::{Holders, Obstacle};
pub use token::merge_marks;
pub use whereabouts::whereabouts;
