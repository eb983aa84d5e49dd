//! The mesh file: the nodes, their addresses, and the services that each offers.

mod kafka;
mod read;
mod read_communities;
mod read_kafka;
mod read_services;
mod read_trust;
mod service;
mod substitution;
mod trust;

pub(crate) use kafka::{Kafka, KafkaBinding, SignalTarget, Trigger, TriggerAction};
#[doc(hidden)]
pub use read::keys;
pub use read::read;
pub(crate) use service::{Address, Binding, Callback, ExecBinding, GrpcBinding, HttpBinding, Nesting, Outage};
pub use service::{Call, Service};
pub use trust::Identity;
pub(crate) use trust::{Allowances, Role, Token};

use std::collections::BTreeMap;

const DEFAULT_PARTITIONS: u32 = 1;
/// Replicas share partitions, and a topic's cannot be changed later.
const DEFAULT_KAFKA_PARTITIONS: u32 = 4;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Mesh {
    /// In the order of the file.
    pub nodes: Vec<NodeConfig>,
    /// The same on every node, since a partition talks only to its own number on the others.
    pub partitions: u32,
    /// With it, nodes talk through the broker and not over gRPC.
    pub(crate) kafka: Option<Kafka>,
    /// Its nodes may talk and listen beyond loopback with no TLS and no tokens.
    pub is_insecure: bool,
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NodeConfig {
    pub name: String,
    /// `host:port` of the HTTP and gRPC API.
    pub api: Option<String>,
    /// `host:port` on which other nodes reach this one.
    pub peer: Option<String>,
    /// Where it listens on those two ports, if not at their hosts.
    pub listen: Option<std::net::IpAddr>,
    pub services: BTreeMap<String, Service>,
    /// Several processes may run it, and its journal is in Kafka.
    pub(crate) is_replicated: bool,
    pub(crate) triggers: Vec<Trigger>,
    /// The mesh's broker, with this node's own credentials.
    pub(crate) kafka: Option<Kafka>,
    /// All nodes of a mesh have one, or none has.
    pub identity: Option<Identity>,
    /// With none, every node of the mesh may use everything.
    pub(crate) allow: Option<Allowances>,
    /// With none, the API is open.
    pub(crate) tokens: Vec<Token>,
    pub(crate) people: selfserv_worklist::People,
    /// How long the trace of an ended instance is kept.
    pub(crate) retention: Option<std::time::Duration>,
    /// A lower limit on inputs, signals and elements.
    pub(crate) max_payload_bytes: Option<usize>,
}

impl Mesh {
    /// One node with no addresses and no services.
    pub fn single(name: &str) -> Self {
        Self {
            nodes: vec![NodeConfig {
                name: name.into(),
                ..NodeConfig::default()
            }],
            partitions: DEFAULT_PARTITIONS,
            kafka: None,
            is_insecure: false,
        }
    }

    pub fn node(&self, name: &str) -> Option<&NodeConfig> {
        self.nodes.iter().find(|node| node.name == name)
    }

    /// Adds a service to a node, or replaces one of the same name. `service` is written `node/name`.
    pub fn offer(&mut self, service: &str, binding: Service) -> Result<(), crate::StartError> {
        let (node, name) = selfserv_proto::split_service(service);
        let node = self
            .nodes
            .iter_mut()
            .find(|known| known.name == node && !name.is_empty());
        let unknown = || {
            crate::StartError(format!(
                "`{service}` is not written `node/name`, with a node of the mesh"
            ))
        };
        node.ok_or_else(unknown)?.services.insert(name.into(), binding);
        Ok(())
    }

    /// Where a definition goes when nobody says: the first node with an API, or else the first.
    pub fn default_node(&self) -> Option<&NodeConfig> {
        self.nodes.iter().find(|node| node.api.is_some()).or(self.nodes.first())
    }
}
