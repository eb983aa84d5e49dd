//! Checkpoints, snapshots, and starting from them. Replay applies recorded changes and evaluates nothing.

use super::instances::Instances;
use super::links::{Links, REPOSITORY};
use super::{Partition, Released, Settings};
use crate::persistence::{InstanceStore, Journal, Result, StorageError, Stream};
use prost::Message;
use selfserv_community::Market;
use selfserv_proto::store::{Checkpoint, Commit, SnapshotPart, StoredInstance};
use selfserv_proto::trace::Update;

const SNAPSHOT_PART_BYTES: usize = 1 << 20;

impl<E: Market> Partition<E> {
    /// The first [`Self::commit`] then releases what was under way: undelivered parcels and unanswered calls.
    pub fn recover(
        settings: Settings,
        environment: E,
        journal: Box<dyn Journal>,
        mut instance_store: Box<dyn InstanceStore>,
        now: i64,
    ) -> Result<Self> {
        // An instance store that cannot be read, or does not fit the journal, is only derived state.
        let fits = |checkpoint: &Checkpoint| (journal.start()..=journal.end()).contains(&checkpoint.position);
        let usable = instance_store
            .checkpoint()
            .ok()
            .flatten()
            .filter(fits)
            .filter(|_| instance_store.reach().is_ok_and(|reach| reach <= journal.end()));
        let mut checkpoint = usable.map_or_else(|| rebuild(&*journal, &mut *instance_store), Ok)?;
        let mut serial = checkpoint.serial;
        let from = checkpoint.position;
        let busy = std::mem::take(&mut checkpoint.busy);
        let mut instances = Instances::new(instance_store)?;
        let mut links = Links::restore(checkpoint);
        for instance in busy {
            instances.with(&instance, now, |_| ())?;
        }
        journal.replay(from, &mut |bytes| {
            let commit = Commit::decode(bytes)?;
            let mut sent = Vec::new();
            for step in commit.steps {
                instances.replay(&step.instance, &step.changes, now)?;
                sent.extend(step.sent);
            }
            links.replay(sent, commit.received, commit.delivered);
            serial = commit.serial;
            if instances.is_crowded(&settings) {
                instances.evict(&settings, journal.end(), now)?;
            }
            Ok(())
        })?;
        let released = Released {
            parcels: links
                .undelivered()
                .filter(|parcel| parcel.to != settings.node)
                .collect(),
            ..Released::default()
        };
        let (ended, ended_order, steps) = Default::default();
        let mut partition = Self {
            settings,
            environment,
            journal,
            instances,
            links,
            inquiries: Default::default(),
            repeats: Default::default(),
            serial,
            committed_serial: serial,
            ended,
            ended_order,
            steps,
            pending_bytes: 0,
            fresh_bytes: 0,
            released,
        };
        for parcel in partition
            .links
            .undelivered()
            .filter(|parcel| parcel.to == REPOSITORY)
            .collect::<Vec<_>>()
        {
            let Update { summary, work, .. } = Update::decode(parcel.content)?;
            if let Some(summary) = summary.filter(|summary| summary.status().has_ended()) {
                partition.note_end(parcel.sequence, summary);
            }
            if let Some((mut event, office)) = work.zip(partition.environment.office()) {
                office.note(&mut event);
            }
        }
        partition.restart_instances(now)?;
        Ok(partition)
    }

    /// Moves idle instances out of memory. Call it now and then, straight after a commit.
    pub fn evict(&mut self, now: i64) -> Result<()> {
        if self.is_swollen() {
            self.fresh_bytes = 0;
            self.instances.evict_large(self.journal.end(), now)?;
            if !self.instances.is_crowded(&self.settings) {
                return Ok(());
            }
        }
        self.instances.evict(&self.settings, self.journal.end(), now)
    }

    /// Call it straight after a commit.
    pub fn checkpoint_if_due(&mut self) -> Result<()> {
        // A checkpoint copies the outboxes, so they come no more often than that is worth.
        let backlog: usize = self.links.backlogs().map(|(_, bytes)| bytes).sum();
        if self.journal.bytes_since_checkpoint() < self.settings.checkpoint_bytes.max(backlog as u64) {
            return Ok(());
        }
        let checkpoint = self.save()?;
        self.journal
            .checkpoint(snapshot(checkpoint, self.instances.instance_store.scan()))
    }

    /// Call it straight after a commit.
    pub fn close(mut self) -> Result<()> {
        self.journal.close()?;
        self.save()?;
        self.instances.instance_store.close()
    }

    fn save(&mut self) -> Result<Checkpoint> {
        let position = self.journal.end();
        let busy = self.instances.save(position)?;
        let checkpoint = Checkpoint {
            position,
            serial: self.serial,
            busy,
            ..self.links.checkpoint()
        };
        self.instances.instance_store.set_checkpoint(&checkpoint)?;
        Ok(checkpoint)
    }
}

/// The instance store moves on while it is read, which does no harm: replay from the checkpoint evens it out.
fn snapshot(checkpoint: Checkpoint, mut instances: Stream<StoredInstance>) -> Stream<Vec<u8>> {
    let mut next = Some(SnapshotPart {
        checkpoint: Some(checkpoint),
        ..SnapshotPart::default()
    });
    Box::new(std::iter::from_fn(move || {
        let mut part = next.take()?;
        let mut bytes = 0;
        while bytes < SNAPSHOT_PART_BYTES && !part.last {
            match instances.next() {
                Some(Err(error)) => return Some(Err(error)),
                Some(Ok(instance)) => {
                    bytes += instance.encoded_len();
                    part.instances.push(instance);
                }
                None => part.last = true,
            }
        }
        next = (!part.last).then(SnapshotPart::default);
        Some(Ok(part.encode_to_vec()))
    }))
}

/// Fills the instance store from the journal's snapshot.
fn rebuild(journal: &dyn Journal, instance_store: &mut dyn InstanceStore) -> Result<Checkpoint> {
    instance_store.clear()?;
    let mut checkpoint = Checkpoint::default();
    let mut whole = journal.start() == 0;
    journal.read_snapshot(&mut |bytes| {
        let part = SnapshotPart::decode(bytes)?;
        if let Some(first) = part.checkpoint {
            checkpoint = first;
        }
        whole = part.last;
        instance_store.store(journal.end(), part.instances)
    })?;
    if !whole {
        return Err(StorageError::Refused(
            "the journal's snapshot is cut short; restore the data folder from a backup".into(),
        ));
    }
    instance_store.set_checkpoint(&checkpoint)?;
    Ok(checkpoint)
}
