//! Rule sets at work. An owner that has one asks its `trees` at each event: which `worklet` is to do its work, and which of
//! the `handlers` is to deal with an exception. A handler runs as a rule's actions do, and its `suspensions` are holds.

mod handlers;
mod suspensions;
mod trees;
mod worklets;

pub(crate) use suspensions::BROADCAST;
pub use suspensions::Broadcast;
pub(crate) use trees::kind_of_fault;

use selfserv_proto::facts::{Exception, Reaction, reaction::Event};

pub(crate) fn exception_of(reaction: &Reaction) -> Option<&Exception> {
    if let Some(Event::Exception(exception)) = &reaction.event {
        Some(exception)
    } else {
        None
    }
}

fn edit_exception(reaction: &mut Reaction, edit: impl FnOnce(&mut Exception)) {
    if let Some(Event::Exception(exception)) = &mut reaction.event {
        edit(exception);
    }
}
