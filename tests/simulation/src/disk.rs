//! A journal and a shelf in memory, which outlive the partition that uses them.

use crate::lock;
use selfserv_engine::persistence::{Journal, Result, Shelf, StorageError, Stream, Visitor};
use selfserv_proto::store::{Checkpoint, Shelved};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

#[derive(Clone, Default)]
pub(super) struct Disk(Arc<Mutex<Contents>>);

#[derive(Default)]
struct Contents {
    /// Every commit ever made. Replay may read only those from `start`.
    commits: Vec<Vec<u8>>,
    start: usize,
    snapshot: Vec<Vec<u8>>,
    bytes_since_checkpoint: u64,
    is_full: bool,
    shelf: Shelving,
    /// The shelf as it was last flushed.
    flushed: Shelving,
}

#[derive(Clone, Default)]
struct Shelving {
    instances: BTreeMap<String, Shelved>,
    reach: u64,
    checkpoint: Option<Checkpoint>,
}

impl Disk {
    pub fn set_full(&self, is_full: bool) {
        lock(&self.0).is_full = is_full;
    }

    pub fn check_room(&self) -> Result<()> {
        if lock(&self.0).is_full { Err(StorageError::Refused("the disk is full".into())) } else { Ok(()) }
    }

    pub fn last_commit(&self) -> Option<Vec<u8>> {
        lock(&self.0).commits.last().cloned()
    }

    /// The shelf may keep its latest writes, lose them, or be lost altogether.
    pub fn crash(&self, random: &mut fastrand::Rng) {
        let mut contents = lock(&self.0);
        match random.u8(..3) {
            0 => {}
            1 => contents.shelf = contents.flushed.clone(),
            _ => (contents.shelf, contents.flushed) = Default::default(),
        }
    }
}

impl Journal for Disk {
    fn start(&self) -> u64 {
        lock(&self.0).start as u64
    }

    fn end(&self) -> u64 {
        lock(&self.0).commits.len() as u64
    }

    fn read_snapshot(&self, each: Visitor) -> Result<()> {
        let parts = lock(&self.0).snapshot.clone();
        parts.iter().try_for_each(|part| each(part))
    }

    fn replay(&self, from: u64, each: Visitor) -> Result<()> {
        assert!(from >= self.start(), "replay from before the snapshot");
        let commits = lock(&self.0).commits[from as usize..].to_vec();
        commits.iter().try_for_each(|commit| each(commit))
    }

    fn append(&mut self, commit: &[u8]) -> Result<()> {
        self.check_room()?;
        let mut contents = lock(&self.0);
        contents.bytes_since_checkpoint += commit.len() as u64;
        contents.commits.push(commit.into());
        Ok(())
    }

    fn bytes_since_checkpoint(&self) -> u64 {
        lock(&self.0).bytes_since_checkpoint
    }

    fn checkpoint(&mut self, snapshot: Stream<Vec<u8>>) -> Result<()> {
        let snapshot = snapshot.collect::<Result<_>>()?;
        let mut contents = lock(&self.0);
        (contents.snapshot, contents.start, contents.bytes_since_checkpoint) = (snapshot, contents.commits.len(), 0);
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        Ok(())
    }
}

impl Shelf for Disk {
    fn load(&self, instance: &str) -> Result<Option<Shelved>> {
        Ok(lock(&self.0).shelf.instances.get(instance).cloned())
    }

    fn store(&mut self, position: u64, instances: Vec<Shelved>) -> Result<()> {
        let shelf = &mut lock(&self.0).shelf;
        shelf.reach = position;
        shelf.instances.extend(instances.into_iter().map(|shelved| (shelved.instance.clone(), shelved)));
        shelf.instances.retain(|_, shelved| !shelved.facts.is_empty());
        Ok(())
    }

    fn reach(&self) -> Result<u64> {
        Ok(lock(&self.0).shelf.reach)
    }

    fn checkpoint(&self) -> Result<Option<Checkpoint>> {
        Ok(lock(&self.0).shelf.checkpoint.clone())
    }

    fn set_checkpoint(&mut self, checkpoint: &Checkpoint) -> Result<()> {
        let mut contents = lock(&self.0);
        contents.shelf.checkpoint = Some(checkpoint.clone());
        contents.flushed = contents.shelf.clone();
        Ok(())
    }

    fn next_timer(&self, after: &(i64, String)) -> Result<Option<(i64, String)>> {
        let contents = lock(&self.0);
        let timers =
            contents.shelf.instances.values().filter_map(|shelved| Some((shelved.due?, shelved.instance.clone())));
        Ok(timers.filter(|timer| timer > after).min())
    }

    fn scan(&self) -> Stream<Shelved> {
        Box::new(lock(&self.0).shelf.instances.clone().into_values().map(Ok))
    }

    fn clear(&mut self) -> Result<()> {
        lock(&self.0).shelf = Shelving::default();
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        Ok(())
    }
}
