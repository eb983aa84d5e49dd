//! Builds the repository from the traces topic. Every replica reads all of it.

use super::stamp::{Sequences, Stamp};
use super::{Bus, Reader, Received, Start, Topic, insist};
use crate::repository::Repository;
use prost::Message;
use selfserv_proto::trace::Update;
use selfserv_tracestore::Position;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use tokio::sync::{Semaphore, watch};

/// What has been read and is not stored yet.
const WINDOW_BYTES: usize = 32 << 20;

pub(crate) struct TraceFeed(Vec<Progress>);

struct Progress {
    at_start: Position,
    /// The offset before which the repository has been given everything.
    handed: watch::Sender<u64>,
    /// The last update that it has on disk.
    stored: Arc<AtomicU64>,
}

impl TraceFeed {
    pub(super) fn new(partitions: u32, positions: &[Position]) -> Self {
        let progress = |partition| Progress {
            at_start: positions
                .iter()
                .copied()
                .find(|it| it.partition == partition)
                .unwrap_or_default(),
            handed: watch::Sender::new(0),
            stored: Arc::default(),
        };
        Self((0..partitions).map(progress).collect())
    }

    pub fn stored(&self, partition: u32) -> Arc<AtomicU64> {
        self.0[partition as usize].stored.clone()
    }
}

impl Bus {
    pub(super) async fn follow_traces(&self, repository: &Repository) {
        let epoch = *self.epoch.wait().await;
        let feed = &self.traces.0;
        let topic = self.own(Topic::Traces, 0).topic;
        let starts: Vec<_> = feed
            .iter()
            .zip(0..)
            .map(|(it, number)| (number, Start::At(it.at_start.offset)))
            .collect();
        let mut reader = insist(|| Reader::open(&self.broker, &self.node, &topic, &starts)).await;
        let mut sequences = Vec::new();
        for (
            Progress {
                at_start,
                handed,
                stored,
            },
            partition,
        ) in feed.iter().zip(0..)
        {
            sequences.push(Sequences(
                [(self.node.clone(), (at_start.epoch, at_start.sequence))].into(),
            ));
            stored.store(
                if at_start.epoch == epoch { at_start.sequence } else { 0 },
                Ordering::Release,
            );
            handed.send_replace(reader.position(partition));
        }
        let window = Arc::new(Semaphore::new(WINDOW_BYTES));
        loop {
            let mut updates = BTreeMap::<u32, Vec<_>>::new();
            for received in reader.batch().await {
                let partition = received.place.partition;
                let place = &received.place;
                match self.stamp_of_update(&received) {
                    Ok(stamp) if sequences[partition as usize].admit(stamp, place) => {
                        updates.entry(partition).or_default().push(received.record.value)
                    }
                    Ok(_) => {}
                    Err(reason) => self.dead_letter(&received, &reason).await,
                }
            }
            for (partition, updates) in updates {
                let bytes = updates
                    .iter()
                    .map(|update| update.len() + 64)
                    .sum::<usize>()
                    .min(WINDOW_BYTES);
                let room = window.clone().acquire_many_owned(bytes as u32).await;
                let (written_in, sequence) = sequences[partition as usize].0[&self.node];
                let position = Position {
                    partition,
                    offset: reader.resume_at(partition),
                    epoch: written_in,
                    sequence,
                };
                let stored = self.traces.stored(partition);
                repository.store(updates, Some(position), move || {
                    stored.store(if written_in == epoch { sequence } else { 0 }, Ordering::Release);
                    drop(room);
                });
            }
            for (partition, next) in reader.positions() {
                feed[partition as usize]
                    .handed
                    .send_if_modified(|handed| std::mem::replace(handed, next) != next);
            }
        }
    }

    fn stamp_of_update<'a>(&self, received @ Received { record, .. }: &'a Received) -> Result<Stamp<'a>, String> {
        let stamp = Stamp::of(record)?;
        self.broker.check_sender(received, &self.node)?;
        Update::decode(record.value.clone()).map_err(|error| format!("its value is not an Update: {error}"))?;
        if stamp.from == self.node {
            Ok(stamp)
        } else {
            Err(format!("it is not from `{}`", self.node))
        }
    }

    /// Returns when the repository has been given all that is in the partition now.
    pub async fn catch_up_on_traces(&self, partition: u32) -> Result<(), String> {
        self.epoch.wait().await;
        let end = self.broker.bounds(&self.own(Topic::Traces, partition)).await?.end;
        let _ = self.traces.0[partition as usize]
            .handed
            .subscribe()
            .wait_for(|handed| *handed >= end)
            .await;
        Ok(())
    }
}
