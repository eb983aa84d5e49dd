//! What a mesh file says about Kafka.

use selfserv_language::data::Template;
use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Clone)]
pub(crate) struct Kafka {
    pub brokers: String,
    /// Starts the name of every topic and group.
    pub prefix: String,
    /// For librdkafka. They may hold passwords.
    pub settings: BTreeMap<String, String>,
    /// For the topics that are created. With none, the broker's default.
    pub replication: Option<u32>,
    /// How long a replica may be silent before the others take its partitions.
    pub takeover: Duration,
    /// A replica's snapshot follows at least this much journal.
    pub snapshot_bytes: u64,
}

impl std::fmt::Debug for Kafka {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Kafka")
            .field("brokers", &self.brokers)
            .finish_non_exhaustive()
    }
}

/// What each record of a user's topic does. The templates read [`Self::VARIABLES`].
#[derive(Clone, Debug)]
pub(crate) struct Trigger {
    pub name: String,
    pub topic: String,
    pub action: TriggerAction,
    pub when: Option<selfserv_language::data::Expression>,
    /// The input or the payload. With none, the record's value.
    pub with: Option<Template>,
    /// The first time, records that are there already are passed over.
    pub from_end: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum TriggerAction {
    Start { service: String, key: Option<Template> },
    Signal { name: String, target: SignalTarget },
}

#[derive(Clone, Debug)]
pub(crate) enum SignalTarget {
    Instance(Template),
    /// The instance of a service that was started with this idempotency key.
    Keyed(String, Template),
}

impl Trigger {
    pub const VARIABLES: [&str; 3] = ["value", "key", "headers"];
}

pub(crate) struct KafkaBinding {
    pub request: String,
    pub reply: String,
}
