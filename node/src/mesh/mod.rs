//! The mesh file: the nodes, their addresses, and the services that each offers.

mod read;

pub use read::{keys, read};

use selfserv_language::data::Template;
use std::collections::BTreeMap;
use std::time::Duration;

const DEFAULT_PARTITIONS: u32 = 1;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Mesh {
    /// In the order of the file.
    pub nodes: Vec<NodeConfig>,
    /// The same on every node, since a partition talks only to its own number on the others.
    pub partitions: u32,
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NodeConfig {
    pub name: String,
    /// `host:port` of the HTTP and gRPC API.
    pub api: Option<String>,
    /// `host:port` on which other nodes reach this one.
    pub peer: Option<String>,
    pub services: BTreeMap<String, Service>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Service {
    pub binding: Binding,
    /// How many calls may be under way at once.
    pub concurrency: usize,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Binding {
    Http(HttpBinding),
    /// Computed in the node, after a delay that lets it stand in for a slow service.
    Reply {
        template: Template,
        delay: Duration,
    },
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HttpBinding {
    pub url: http::Uri,
    /// For one attempt.
    pub timeout: Duration,
    pub attempts: u32,
    /// The wait after the first attempt, which then doubles.
    pub backoff: Duration,
}

impl Mesh {
    /// One node with no addresses and no services.
    pub fn single(name: &str) -> Self {
        Self { nodes: vec![NodeConfig { name: name.into(), ..NodeConfig::default() }], partitions: DEFAULT_PARTITIONS }
    }

    pub fn node(&self, name: &str) -> Option<&NodeConfig> {
        self.nodes.iter().find(|node| node.name == name)
    }

    /// Where a definition goes when nobody says: the first node with an API, or else the first.
    pub fn default_node(&self) -> Option<&NodeConfig> {
        self.nodes.iter().find(|node| node.api.is_some()).or(self.nodes.first())
    }
}
