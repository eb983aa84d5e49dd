//! Locks. All the states that take one are coordinated on one node, and get it in the order that they asked.

use crate::key;
use crate::site::Site;
use bytes::Bytes;
use selfserv_language::tables::Entry;
use selfserv_proto::facts::{Lock, LockWait};
use std::collections::BTreeSet;

impl Site<'_, '_> {
    /// If so, the state is tried again when that lock is free.
    pub(crate) fn must_wait_for_lock(&mut self, path: &Bytes, id: u32, entry: &Entry) -> bool {
        let Some(lock) = entry.locks.iter().find(|lock| self.facts.has(&key::lock(lock))) else {
            return false;
        };
        let queue = key::lock_waits(lock);
        let wait = LockWait {
            lock: lock.clone(),
            path: path.clone(),
            coordinator: id,
        };
        if !self.facts.under::<LockWait>(&queue).any(|(_, other)| *other == wait) {
            self.facts.put(key::numbered(queue, self.turn.next_serial()), wait);
        }
        true
    }

    pub(crate) fn take_locks(&mut self, path: &[u8], id: u32, entry: &Entry) {
        for lock in entry.locks.iter() {
            self.facts.put(
                key::lock(lock),
                Lock {
                    holder: key::visit(path, id).into(),
                },
            );
        }
    }

    pub(crate) fn release_locks(&mut self, path: &[u8], id: u32, entry: &Entry) {
        for key in entry.locks.iter().map(|lock| key::lock(lock)) {
            if self
                .facts
                .get::<Lock>(&key)
                .is_some_and(|lock| lock.holder == key::visit(path, id))
            {
                self.facts.take_any(&key);
            }
        }
        self.pass_on_locks(entry);
    }

    /// For a state that does not hold its locks: whichever are free go to the next in line.
    pub(crate) fn pass_on_locks(&mut self, entry: &Entry) {
        for lock in &entry.locks {
            self.offer(lock);
        }
    }

    fn offer(&mut self, lock: &str) {
        let next = self
            .facts
            .first_under(&key::lock_waits(lock))
            .filter(|_| !self.facts.has(&key::lock(lock)));
        self.startable.extend(
            next.and_then(|key| self.facts.take::<LockWait>(&key))
                .map(|wait| (wait.path, wait.coordinator)),
        );
    }

    /// For an activation that has been swept.
    pub(crate) fn release_locks_in(&mut self, path: &[u8]) {
        let held = self
            .facts
            .under::<Lock>(key::LOCKS)
            .filter(|(_, lock)| lock.holder.starts_with(path))
            .map(|(key, _)| key);
        let waits = || self.facts.under::<LockWait>(key::LOCK_WAITS);
        let gone: Vec<_> = held
            .chain(
                waits()
                    .filter(|(_, wait)| wait.path.starts_with(path))
                    .map(|(key, _)| key),
            )
            .cloned()
            .collect();
        let wanted: BTreeSet<String> = waits().map(|(_, wait)| wait.lock.clone()).collect();
        for key in gone {
            self.facts.take_any(&key);
        }
        for lock in wanted.iter() {
            self.offer(lock);
        }
    }
}
