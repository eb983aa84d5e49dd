//! A journal and an instance store in memory, which outlive the partition that uses them.

use crate::lock;
use selfserv_engine::persistence::{InstanceStore, Journal, Result, StorageError, Stream, Visitor};
use selfserv_proto::store::{Checkpoint, StoredInstance};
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
    instance_store: Shelving,
    /// The instance store as it was last flushed.
    flushed: Shelving,
}

#[derive(Clone, Default)]
struct Shelving {
    instances: BTreeMap<String, StoredInstance>,
    reach: u64,
    checkpoint: Option<Checkpoint>,
}

impl Disk {
    pub fn set_full(&self, is_full: bool) {
        lock(&self.0).is_full = is_full;
    }

    pub fn check_room(&self) -> Result<()> {
        if lock(&self.0).is_full {
            Err(StorageError::Refused("the disk is full".into()))
        } else {
            Ok(())
        }
    }

    pub fn last_commit(&self) -> Option<Vec<u8>> {
        lock(&self.0).commits.last().cloned()
    }

    /// The instance store may keep its latest writes, lose them, or be lost altogether.
    pub fn crash(&self, random: &mut fastrand::Rng) {
        let mut contents = lock(&self.0);
        match random.u8(..3) {
            0 => {}
            1 => contents.instance_store = contents.flushed.clone(),
            _ => (contents.instance_store, contents.flushed) = Default::default(),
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

impl InstanceStore for Disk {
    fn load(&self, instance: &str) -> Result<Option<StoredInstance>> {
        Ok(lock(&self.0).instance_store.instances.get(instance).cloned())
    }

    fn store(&mut self, position: u64, instances: Vec<StoredInstance>) -> Result<()> {
        let instance_store = &mut lock(&self.0).instance_store;
        instance_store.reach = position;
        instance_store
            .instances
            .extend(instances.into_iter().map(|stored| (stored.instance.clone(), stored)));
        instance_store.instances.retain(|_, stored| !stored.facts.is_empty());
        Ok(())
    }

    fn reach(&self) -> Result<u64> {
        Ok(lock(&self.0).instance_store.reach)
    }

    fn checkpoint(&self) -> Result<Option<Checkpoint>> {
        Ok(lock(&self.0).instance_store.checkpoint.clone())
    }

    fn set_checkpoint(&mut self, checkpoint: &Checkpoint) -> Result<()> {
        let mut contents = lock(&self.0);
        contents.instance_store.checkpoint = Some(checkpoint.clone());
        contents.flushed = contents.instance_store.clone();
        Ok(())
    }

    fn next_timer(&self, after: &(i64, String)) -> Result<Option<(i64, String)>> {
        let contents = lock(&self.0);
        let timers = contents
            .instance_store
            .instances
            .values()
            .filter_map(|stored| Some((stored.due?, stored.instance.clone())));
        Ok(timers.filter(|timer| timer > after).min())
    }

    fn scan(&self) -> Stream<StoredInstance> {
        Box::new(lock(&self.0).instance_store.instances.clone().into_values().map(Ok))
    }

    fn clear(&mut self) -> Result<()> {
        lock(&self.0).instance_store = Shelving::default();
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        Ok(())
    }
}
