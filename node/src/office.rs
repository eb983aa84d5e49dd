//! What routing knows of a node's people: the repository's records, and the events that have not reached it yet.

use crate::health::lock;
use crate::mesh::NodeConfig;
use crate::repository::Repository;
use selfserv_proto::work::{Event, Item, item::Status};
use selfserv_tracestore::{Error, Reader};
use selfserv_worklist::{Hand, Office, People, Tally};
use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};

/// Past this many, a partition's events are looked for in the repository even if nobody asks.
const UNCHECKED_EVENTS: usize = 1024;

pub(crate) struct Records {
    config: Arc<NodeConfig>,
    repository: Arc<Repository>,
    unstored: Mutex<Unstored>,
    turn: Mutex<()>,
}

#[derive(Default)]
struct Unstored {
    /// By partition and tenure. Each one's are stored in order, and they are bounded as its outbox is.
    events: BTreeMap<(u32, u64), VecDeque<Event>>,
    moment: i64,
}

/// One partition's window on the records.
pub(crate) struct Desk {
    records: Arc<Records>,
    tenure: (u32, u64),
}

impl Records {
    pub fn new(config: Arc<NodeConfig>, repository: Arc<Repository>) -> Arc<Self> {
        Arc::new(Self {
            config,
            repository,
            unstored: Mutex::default(),
            turn: Mutex::default(),
        })
    }

    /// Even with no people there is one, so that items from before can be withdrawn.
    pub fn desk(self: &Arc<Self>, partition: u32, epoch: u64) -> Desk {
        Desk {
            records: self.clone(),
            tenure: (partition, epoch),
        }
    }

    /// `read` is also given the later events, oldest first for each item.
    fn ask<T>(
        &self,
        read: impl FnOnce(&Reader, &mut dyn Iterator<Item = (&Event, &Item)>) -> Result<T, Error>,
    ) -> Result<T, String> {
        let mut unstored = lock(&self.unstored);
        self.repository.look_up(|reader| {
            for events in unstored.events.values_mut() {
                while let Some(item) = events.front().and_then(|event| event.item.as_ref())
                    && reader
                        .item(&item.id)?
                        .is_some_and(|stored| stored.revision >= item.revision)
                {
                    events.pop_front();
                }
            }
            read(
                reader,
                &mut unstored
                    .events
                    .values()
                    .flatten()
                    .filter_map(|event| Some((event, event.item.as_ref()?))),
            )
        })
    }
}

impl Drop for Desk {
    fn drop(&mut self) {
        lock(&self.records.unstored).events.remove(&self.tenure);
    }
}

impl Office for Desk {
    fn people(&self) -> &People {
        &self.records.config.people
    }

    fn take_turn(&self) -> Option<MutexGuard<'_, ()>> {
        Some(lock(&self.records.turn))
    }

    fn hands(&self, instance: &str) -> Result<Vec<Hand>, String> {
        self.records.ask(|reader, later| {
            let mut hands: BTreeMap<_, _> = reader
                .hands(instance)?
                .into_iter()
                .map(|hand| (hand.item.clone(), Some(hand)))
                .collect();
            hands.extend(
                later
                    .filter(|(_, item)| item.instance == instance)
                    .map(|(_, item)| (item.id.clone(), Hand::of(item))),
            );
            Ok(hands.into_values().flatten().collect())
        })
    }

    fn tallies(&self, task: &str) -> Result<BTreeMap<String, Tally>, String> {
        self.records.ask(|reader, later| {
            let mut tallies = reader.tallies(task)?;
            for (event, item) in later {
                for (person, change) in Tally::changes(event) {
                    let tally = tallies.entry(person.into()).or_default();
                    tally.queue += change.queue;
                    if item.task() == task {
                        (tally.completed, tally.given_at) =
                            (tally.completed + change.completed, tally.given_at.max(change.given_at));
                    }
                }
            }
            Ok(tallies)
        })
    }

    /// A habit is stored before its action is answered.
    fn takers(&self, item: &Item) -> Result<Vec<(String, String)>, String> {
        self.records.repository.look_up(|reader| reader.takers(item))
    }

    fn oldest(&self, person: &str, status: Status) -> Result<Vec<String>, String> {
        self.records.ask(|reader, later| {
            let mut ids = reader.oldest(person, status)?;
            for (_, item) in later {
                match item.status() == status && item.person == person {
                    true => ids.extend((!ids.contains(&item.id)).then(|| item.id.clone())),
                    false => ids.retain(|id| *id != item.id),
                }
            }
            Ok(ids)
        })
    }

    fn draw(&self, bound: usize) -> usize {
        fastrand::usize(..bound.max(1))
    }

    fn note(&self, event: &mut Event) {
        let mut unstored = lock(&self.records.unstored);
        if event.moment == 0 {
            event.moment = (crate::now() * 1000).max(unstored.moment + 1);
        }
        unstored.moment = unstored.moment.max(event.moment);
        let events = unstored.events.entry(self.tenure).or_default();
        events.push_back(event.clone());
        if events.len().is_multiple_of(UNCHECKED_EVENTS) {
            drop(unstored);
            let _ = self.records.ask(|_, _| Ok(()));
        }
    }
}
