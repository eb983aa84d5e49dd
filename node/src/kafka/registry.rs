//! What a replicated node keeps besides its instances: its identity, its catalogue and its memberships. Any replica
//! appends to the topic and all apply it in order, so each comes to the same state.

use super::broker::ANSWER_TIME;
use super::{Broker, Bus, Place, Reader, Record, Start, insist};
use crate::node::Parts;
use prost::Message;
use selfserv_proto::STORE_FORMAT;
use selfserv_proto::replica::{Identity, RegistryRecord, registry_record::Entry};
use std::sync::{Arc, OnceLock};
use std::time::Instant;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, watch};

pub(crate) struct Registry {
    broker: Arc<Broker>,
    place: Place,
    runtime: Handle,
    identity: OnceLock<Identity>,
    /// The offset before which everything has been applied.
    applied: watch::Sender<u64>,
    /// When the topic's end was last asked for, and what it was.
    end: Mutex<(Instant, u64)>,
}

impl Registry {
    pub(super) fn new(broker: Arc<Broker>, place: Place) -> Self {
        let runtime = Handle::current();
        let end = Mutex::new((Instant::now(), 0));
        Self {
            broker,
            place,
            runtime,
            identity: OnceLock::new(),
            applied: watch::Sender::new(0),
            end,
        }
    }

    pub(super) async fn follow(&self, bus: &Bus, parts: &Parts) {
        let mut reader = insist(|| Reader::at(&self.broker, &bus.node, &self.place, Start::At(0))).await;
        loop {
            self.applied.send_replace(reader.position(0));
            for received in reader.batch().await {
                let record = RegistryRecord::decode(received.record.value.clone());
                let applied = match record.map(|record| record.entry) {
                    Ok(Some(Entry::Identity(identity))) => self.identity.set(identity).or(Ok(())),
                    Ok(Some(Entry::Catalogue(entry))) => parts.catalogue.apply(entry),
                    Ok(Some(Entry::Membership(membership))) => parts.communities.apply_shared(membership),
                    Ok(None) => Err("it has no entry of a known sort".into()),
                    Err(error) => Err(format!("its value is not a RegistryRecord: {error}")),
                };
                if let Err(reason) = applied {
                    bus.dead_letter(&received, &reason).await;
                }
            }
        }
    }

    async fn until_applied(&self, end: u64) -> Result<(), String> {
        let mut applied = self.applied.subscribe();
        while *applied.borrow_and_update() < end {
            let progress = tokio::time::timeout(ANSWER_TIME * 2, applied.changed()).await;
            progress
                .map(drop)
                .map_err(|_| format!("{} cannot be read", self.place))?;
        }
        Ok(())
    }

    /// Returns when all that any replica has written so far is applied here. Callers share one request.
    pub async fn catch_up(&self) -> Result<(), String> {
        let called = Instant::now();
        let mut last = self.end.lock().await;
        if last.0 <= called {
            *last = (Instant::now(), self.broker.bounds(&self.place).await?.end);
        }
        let end = last.1;
        drop(last);
        self.until_applied(end).await
    }

    /// Returns when they are applied here. After an error they may still come to be.
    async fn append(&self, entries: Vec<Entry>) -> Result<(), String> {
        let mut end = 0;
        for entry in entries {
            // Compaction keeps the last record of a membership, and every other record.
            let key = match &entry {
                Entry::Membership(membership) => format!("{} {}", membership.community, membership.member),
                _ => format!("{:032x}", fastrand::u128(..)),
            };
            let record = Record::new(key, RegistryRecord { entry: Some(entry) }.encode_to_vec());
            end = self.broker.send(&self.place, &record).await?.last + 1;
        }
        self.until_applied(end).await
    }

    /// Like [`Self::append`], for a thread that may block.
    pub fn write(&self, entries: Vec<Entry>) -> Result<(), String> {
        self.runtime.block_on(self.append(entries))
    }

    /// Of replicas that start together, the first to write one decides.
    pub(super) async fn identity(&self) -> Result<Identity, String> {
        self.catch_up().await?;
        if self.identity.get().is_none() {
            self.append(vec![Entry::Identity(Identity {
                format: STORE_FORMAT,
                epoch: fastrand::u64(1..1 << 53),
                secret: selfserv_storage::new_secret()?,
            })])
            .await?;
        }
        self.identity
            .get()
            .cloned()
            .ok_or_else(|| format!("{} has no identity", self.place))
    }
}
