//! The mesh over Kafka.
//!
//! The `broker` and its `reader`s move `record`s on the node's `topics`. On those stand the `link`s and the `inbox`
//! for messages, the `exchange` for questions, `presence`, the `traces` and the `triggers`. A replicated node adds
//! the `group` that shares out its partitions, the `log` under their journals, and the `registry`. `startup` sets
//! it all going.

mod broker;
mod exchange;
mod group;
mod inbox;
mod link;
mod log;
mod presence;
mod reader;
mod record;
mod registry;
mod settings;
mod signature;
mod stamp;
mod startup;
mod topics;
mod traces;
mod triggers;

pub(crate) use broker::{Broker, Undelivered};
pub(crate) use presence::Presence;
pub(crate) use reader::{Reader, Start};
pub(crate) use record::{Received, Record};
pub(crate) use registry::Registry;
pub(crate) use settings::check_setting;
use topics::{Place, Topic};

use crate::health::Health;
use crate::mesh::NodeConfig;
use crate::repository::Repository;
use exchange::Exchange;
use std::collections::BTreeMap;
use std::sync::{Arc, atomic::Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::SetOnce;
use traces::TraceFeed;

/// The pause before anything that the broker has failed is tried again.
const RETRY: Duration = Duration::from_millis(250);

/// One node's side of it.
pub(crate) struct Bus {
    pub broker: Arc<Broker>,
    node: String,
    health: Arc<Health>,
    partitions: u32,
    retention: Option<Duration>,
    /// The node's epoch, once its topics are in order. Nothing is sent before.
    epoch: SetOnce<u64>,
    pub questions: Exchange,
    pub presence: BTreeMap<String, Arc<Presence>>,
    pub traces: TraceFeed,
    pub replica: Option<Replica>,
}

/// What a process has if it is one of several with its node's name.
pub(crate) struct Replica {
    /// Of this process.
    pub id: u64,
    pub registry: Arc<Registry>,
    pub forwarding: Exchange,
}

impl Bus {
    pub fn new<'a>(
        broker: Arc<Broker>,
        config: &NodeConfig,
        partitions: u32,
        peers: impl Iterator<Item = &'a str>,
        repository: &Repository,
        health: Arc<Health>,
    ) -> Self {
        let place = |topic| broker.place(&config.name, topic, 0);
        let replica = config.is_replicated.then(|| Replica {
            id: fastrand::u64(..),
            registry: Arc::new(Registry::new(broker.clone(), place(Topic::Registry))),
            forwarding: Exchange::new(broker.clone(), &config.name, Topic::ForwardedRequests),
        });
        Self {
            node: config.name.clone(),
            partitions,
            retention: config.retention,
            epoch: SetOnce::new(),
            questions: Exchange::new(broker.clone(), &config.name, Topic::Control),
            presence: peers.map(|peer| (peer.into(), Arc::default())).collect(),
            traces: TraceFeed::new(partitions, &repository.positions),
            replica,
            health,
            broker,
        }
    }

    pub fn is_connected(&self) -> bool {
        self.epoch.initialized()
    }

    fn own(&self, topic: Topic, partition: u32) -> Place {
        self.broker.place(&self.node, topic, partition)
    }

    /// Returns once the broker has the record.
    pub async fn dead_letter(&self, received: &Received, reason: &str) {
        let Received {
            place, offset, record, ..
        } = received;
        tracing::warn!(
            "record {offset} of {place} is a dead letter: {:.500}",
            reason.replace(char::is_control, " ")
        );
        let letter = record
            .abridged()
            .with("selfserv-reason", format!("{reason:.500}"))
            .with("selfserv-topic", place.topic.clone())
            .with("selfserv-partition", place.partition.to_string())
            .with("selfserv-offset", offset.to_string());
        let dead = self.own(Topic::Dead, 0);
        insist(|| self.broker.send(&dead, &letter)).await;
        self.health.metrics.dead_letters.fetch_add(1, Relaxed);
    }
}

/// Tries until it succeeds.
async fn insist<T, E, Attempt: Future<Output = Result<T, E>>>(mut attempt: impl FnMut() -> Attempt) -> T {
    loop {
        if let Ok(value) = attempt().await {
            return value;
        }
        tokio::time::sleep(RETRY).await;
    }
}
