//! A partition's instances and their timers. Active ones are in memory, and idle ones in the instance store.

use super::Settings;
use crate::persistence::{InstanceStore, Result};
use selfserv_coordinator::{Facts, is_busy};
use selfserv_proto::store::{Change, StoredInstance};
use selfserv_wrapper::next_wake;
use std::collections::{BTreeMap, BTreeSet};

const LARGE_BYTES: usize = 256 << 10;

type Timer = (i64, String);

pub(super) struct Instances {
    pub instance_store: Box<dyn InstanceStore>,
    residents: BTreeMap<String, Resident>,
    timers: BTreeSet<Timer>,
    /// The next timer in the instance store. Those before it have brought their instances in.
    stored_timer: Option<Timer>,
    /// How many stayed in memory when idle ones last went.
    settled: usize,
}

#[derive(Default)]
struct Resident {
    facts: Facts,
    due: Option<i64>,
    /// It is not woken before this time, unless something happens to it.
    postponed_to: Option<i64>,
    /// When the latest event that it has taken in happened. A restart forgets it.
    latest_event: i64,
    used_at: i64,
    /// It has changed since the instance store last saw it.
    dirty: bool,
    is_stored: bool,
    /// The largest fact that it has had since it came in.
    largest: usize,
}

impl Instances {
    pub fn new(instance_store: Box<dyn InstanceStore>) -> Result<Self> {
        let stored_timer = instance_store.next_timer(&Timer::default())?;
        Ok(Self {
            instance_store,
            residents: BTreeMap::new(),
            timers: BTreeSet::new(),
            stored_timer,
            settled: 0,
        })
    }

    pub fn resident(&self) -> usize {
        self.residents.len()
    }

    pub fn is_crowded(&self, settings: &Settings) -> bool {
        self.residents.len() > self.settled + settings.resident
    }

    /// An unknown instance has no facts.
    pub fn with<T>(&mut self, instance: &str, now: i64, look: impl FnOnce(&Facts) -> T) -> Result<T> {
        self.visit(instance, now, |resident| look(&resident.facts))
    }

    /// `act` also gets the time of the instance's latest event.
    pub fn change<T>(
        &mut self,
        instance: &str,
        now: i64,
        act: impl FnOnce(&mut Facts, &mut i64) -> T,
    ) -> Result<(T, Vec<Change>)> {
        self.visit(instance, now, |resident| {
            resident.postponed_to = None;
            let value = act(&mut resident.facts, &mut resident.latest_event);
            let changes = resident.facts.take_changes();
            resident.dirty |= !changes.is_empty();
            resident.largest = changes
                .iter()
                .map(|change| change.fact.len())
                .fold(resident.largest, usize::max);
            (value, changes)
        })
    }

    pub fn postpone(&mut self, instance: &str, until: i64, now: i64) -> Result<()> {
        self.visit(instance, now, |resident| resident.postponed_to = Some(until))
    }

    pub fn replay(&mut self, instance: &str, changes: &[Change], now: i64) -> Result<()> {
        Ok(self.visit(instance, now, |resident| {
            resident.dirty = true;
            changes.iter().try_for_each(|change| resident.facts.apply(change))
        })??)
    }

    fn visit<T>(&mut self, instance: &str, now: i64, act: impl FnOnce(&mut Resident) -> T) -> Result<T> {
        let (id, mut resident) = match self.residents.remove_entry(instance) {
            Some(found) => found,
            None => (instance.to_owned(), self.fetch(instance)?),
        };
        let value = act(&mut resident);
        let due = next_wake(&resident.facts).map(|due| due.max(resident.postponed_to.unwrap_or(due)));
        if due != resident.due {
            if let Some(old) = resident.due {
                self.timers.remove(&(old, id.clone()));
            }
            self.timers.extend(due.map(|due| (due, id.clone())));
        }
        // One that has ended stays until the instance store has forgotten it too.
        if !resident.facts.is_empty() || resident.is_stored {
            self.residents.insert(
                id,
                Resident {
                    due,
                    used_at: now,
                    ..resident
                },
            );
        }
        Ok(value)
    }

    fn fetch(&self, instance: &str) -> Result<Resident> {
        let mut resident = Resident::default();
        if let Some(stored) = self.instance_store.load(instance)? {
            stored
                .facts
                .iter()
                .try_for_each(|change| resident.facts.apply(change))?;
            resident.is_stored = true;
        }
        Ok(resident)
    }

    pub fn next_due(&self) -> Option<i64> {
        self.timers
            .first()
            .into_iter()
            .chain(&self.stored_timer)
            .map(|(due, _)| *due)
            .min()
    }

    /// Up to `most` instances whose time has come, earliest first.
    pub fn due(&mut self, now: i64, most: usize) -> Result<Vec<String>> {
        for _ in 0..most {
            let Some(timer) = self.stored_timer.take_if(|(due, _)| *due <= now) else {
                break;
            };
            self.visit(&timer.1, now, |_| ())?;
            self.stored_timer = self.instance_store.next_timer(&timer)?;
        }
        Ok(self
            .timers
            .iter()
            .take_while(|(due, _)| *due <= now)
            .take(most)
            .map(|(_, id)| id.clone())
            .collect())
    }

    pub fn all_resident(&self) -> impl Iterator<Item = (&str, &Facts)> {
        self.residents
            .iter()
            .map(|(id, resident)| (id.as_str(), &resident.facts))
    }

    pub fn busy(&self) -> Vec<String> {
        self.residents
            .iter()
            .filter(|(_, resident)| is_busy(&resident.facts))
            .map(|(id, _)| id.clone())
            .collect()
    }

    /// Moves idle instances to the instance store. Everything must have been committed, up to `position`.
    pub fn evict(&mut self, settings: &Settings, position: u64, now: i64) -> Result<()> {
        let idle_ms = if self.residents.len() > settings.resident {
            0
        } else {
            settings.idle_ms
        };
        self.evict_those(position, |resident| {
            now - resident.used_at >= idle_ms && resident.due.is_none_or(|due| due > now + idle_ms)
        })?;
        self.settled = self.residents.len();
        Ok(())
    }

    /// Like [`Self::evict`], for those that take much memory, however lately they were used.
    pub fn evict_large(&mut self, position: u64, now: i64) -> Result<()> {
        self.evict_those(position, |it| {
            it.largest >= LARGE_BYTES && it.used_at < now && it.due.is_none_or(|due| due > now)
        })
    }

    fn evict_those(&mut self, position: u64, is_idle: impl Fn(&Resident) -> bool) -> Result<()> {
        // The instance store knows only the time in the facts, so it would not wake one that has been postponed.
        let must_stay = |resident: &Resident| is_busy(&resident.facts) || resident.due != next_wake(&resident.facts);
        let may_go = |resident: &Resident| resident.facts.is_empty() || (is_idle(resident) && !must_stay(resident));
        let leaving = self.residents.iter().filter(|(_, resident)| may_go(resident));
        let leaving: Vec<String> = leaving.map(|(id, _)| id.clone()).collect();
        self.write_back(&leaving, position)?;
        for id in leaving {
            if let Some(due) = self.residents.remove(&id).and_then(|resident| resident.due) {
                let timer = (due, id);
                self.timers.remove(&timer);
                self.stored_timer = self.stored_timer.take().into_iter().chain([timer]).min();
            }
        }
        Ok(())
    }

    /// Brings the whole instance store up to `position`, and names the busy instances.
    pub fn save(&mut self, position: u64) -> Result<Vec<String>> {
        let all: Vec<String> = self.residents.keys().cloned().collect();
        self.write_back(&all, position)?;
        Ok(self.busy())
    }

    fn write_back(&mut self, ids: &[String], position: u64) -> Result<()> {
        for ids in ids.chunks(16) {
            let mut batch = Vec::new();
            for id in ids {
                let Some(resident) = self.residents.get_mut(id).filter(|resident| resident.dirty) else {
                    continue;
                };
                (resident.dirty, resident.is_stored) = (false, true);
                batch.push(StoredInstance {
                    instance: id.clone(),
                    due: resident.due,
                    facts: resident.facts.to_changes(),
                });
            }
            if !batch.is_empty() {
                self.instance_store.store(position, batch)?;
            }
        }
        Ok(())
    }
}
