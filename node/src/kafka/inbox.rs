//! Feeds one partition of the node's inbox to its worker. The journal records the offset with the messages, and
//! the broker hears of it only afterwards.

use super::stamp::{Order, Sequences, Stamp};
use super::{Bus, Reader, Received, Start, Topic, insist};
use crate::worker::{Delivery, PartitionHandle, Request, Run};
use prost::Message;
use selfserv_coordinator::id;
use selfserv_proto::flow::Envelope;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{Semaphore, watch};

/// What has been read and the worker has not taken yet.
const WINDOW_BYTES: usize = 8 << 20;
const STORE_INTERVAL: Duration = Duration::from_secs(1);
/// A record is deleted between one and two of these after the journal has it.
const TRIM_INTERVAL: Duration = Duration::from_secs(3600);

impl Bus {
    /// `offset` and `received` are as the journal has them.
    pub fn read_inbox(
        self: &Arc<Self>,
        handle: &Arc<PartitionHandle>,
        offset: Option<u64>,
        received: BTreeMap<String, (u64, u64)>,
    ) {
        let start = offset.map_or(Start::Stored { or_end: false }, Start::At);
        handle
            .tenure
            .spawn(self.clone().feed(handle.clone(), start, Sequences(received)));
    }

    async fn feed(self: Arc<Self>, handle: Arc<PartitionHandle>, start: Start, mut sequences: Sequences) {
        self.epoch.wait().await;
        let place = self.own(Topic::Inbox, handle.number);
        let group = format!("{}.inbox", self.node);
        let mut reader = insist(|| Reader::at(&self.broker, &group, &place, start)).await;
        let window = Arc::new(Semaphore::new(WINDOW_BYTES));
        let (receipts, journalled) = watch::channel(0);
        let mut timer = tokio::time::interval(STORE_INTERVAL);
        let mut stored = 0;
        let mut trimmable = (Instant::now(), 0);
        loop {
            let batch = tokio::select! {
                            batch = reader.batch() => batch,
                            _ = timer.tick() => {
                                let offset = *journalled.borrow();
                                if offset != std::mem::replace(&mut stored, offset) {
                                    reader.store([(handle.number, offset)]);
                                }
                                if trimmable.0.elapsed() > TRIM_INTERVAL {
                                    let bus = self.clone();
            let place = place.clone();
                                    let before = std::mem::replace(&mut trimmable, (Instant::now(), offset)).1;
                                    handle.tenure.spawn(async move { bus.broker.trim(&place, before).await });
                                }
                                continue;
                            }
                        };
            let mut runs = Vec::new();
            let mut bytes = 1024;
            for received in &batch {
                bytes += received.record.value.len();
                match self.open_letter(received, &mut sequences) {
                    Ok(run) => runs.extend(run),
                    Err(reason) => self.dead_letter(received, &reason).await,
                }
            }
            // Another replica may only just have installed the tables that these need.
            if let Some(replica) = &self.replica {
                insist(|| replica.registry.catch_up()).await;
            }
            let Ok(_window) = window.clone().acquire_many_owned(bytes.min(WINDOW_BYTES) as u32).await else {
                return;
            };
            let offset = Some(reader.resume_at(handle.number));
            if handle
                .requests
                .send(Request::Deliver(Delivery {
                    runs,
                    offset,
                    receipts: receipts.clone(),
                    _window,
                }))
                .is_err()
            {
                return;
            }
        }
    }

    /// Nothing for a record that is repeated or early.
    fn open_letter(&self, received: &Received, sequences: &mut Sequences) -> Result<Option<Run>, String> {
        let Received { record, place, .. } = received;
        let stamp = Stamp::of(record)?;
        if !self.presence.contains_key(stamp.from) {
            return Err(format!(
                "the mesh file of `{}` does not list the node `{:.200}`",
                self.node, stamp.from
            ));
        }
        self.broker.check_sender(received, stamp.from)?;
        let flaw = match Envelope::decode(record.value.clone()) {
            Err(error) => Some(format!("its value is not an Envelope: {error}")),
            Ok(Envelope { message: None, .. }) => Some("its Envelope has no message of a known sort".into()),
            Ok(Envelope { instance, .. }) => (id::slot(&instance).map(|slot| slot % self.partitions)
                != Some(place.partition))
            .then(|| "its instance does not belong to this partition".into()),
        };
        if let Some(flaw) = flaw {
            // What follows it must not seem early, but its numbers may be as wrong as its value.
            let is_known = sequences
                .0
                .get(stamp.from)
                .is_none_or(|(epoch, _)| *epoch == stamp.epoch);
            if is_known && sequences.judge(stamp) == Order::Next {
                sequences.admit(stamp, place);
            }
            return Err(flaw);
        }
        let Stamp {
            from, epoch, sequence, ..
        } = stamp;
        let run = || Run {
            from: from.into(),
            epoch,
            first: sequence,
            envelopes: vec![record.value.clone()],
        };
        Ok(sequences.admit(stamp, place).then(run))
    }
}
