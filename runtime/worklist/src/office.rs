//! What routing needs to know beyond one item.

use crate::People;
use selfserv_proto::work::{Event, Item, item::Status};
use std::collections::BTreeMap;
use std::sync::MutexGuard;

/// An item of the same instance that someone has, or has completed.
#[derive(Clone, Debug)]
pub struct Hand {
    pub item: String,
    pub state: String,
    pub person: String,
    pub is_done: bool,
}

/// One person's record. All but `queue` is for one task.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub queue: i64,
    pub completed: i64,
    /// The moment of the last event that gave them an item.
    pub given_at: i64,
}

/// Every answer reflects all that [`Office::note`] has been told. An error says why the records cannot be read.
pub trait Office {
    fn people(&self) -> &People;
    /// While this is held, no other item of the node is decided on.
    fn take_turn(&self) -> Option<MutexGuard<'_, ()>> {
        None
    }
    fn hands(&self, instance: &str) -> Result<Vec<Hand>, String>;
    fn tallies(&self, task: &str) -> Result<BTreeMap<String, Tally>, String>;
    /// Those who have chained the item's instance, and then those who have piled its task, each with that action.
    fn takers(&self, item: &Item) -> Result<Vec<(String, String)>, String>;
    /// The ids of a person's items with this status, oldest first. Two are enough.
    fn oldest(&self, person: &str, status: Status) -> Result<Vec<String>, String>;
    /// Any number below this.
    fn draw(&self, bound: usize) -> usize;
    /// Gives the event its moment.
    fn note(&self, event: &mut Event);
}

impl Hand {
    pub fn of(item: &Item) -> Option<Self> {
        let is_done = item.status() == Status::Completed;
        (is_done || item.status().is_held()).then(|| Self {
            item: item.id.clone(),
            state: item.state.clone(),
            person: item.person.clone(),
            is_done,
        })
    }
}

impl Tally {
    /// Whose tallies of its task an event changes, and by how much.
    pub fn changes(event: &Event) -> Vec<(&str, Self)> {
        let Some(item) = event
            .item
            .as_ref()
            .filter(|item| item.holder().unwrap_or_default() != event.former)
        else {
            return Vec::new();
        };
        let lost = Self {
            queue: -1,
            completed: (item.status() == Status::Completed).into(),
            given_at: 0,
        };
        let lost = (!event.former.is_empty()).then_some((event.former.as_str(), lost));
        lost.into_iter()
            .chain(item.holder().map(|it| {
                (
                    it,
                    Self {
                        queue: 1,
                        completed: 0,
                        given_at: event.moment,
                    },
                )
            }))
            .collect()
    }
}
