//! Reads a mesh file, with the same diagnostics as a definition.

use super::substitution::Usage;
use super::{DEFAULT_KAFKA_PARTITIONS, DEFAULT_PARTITIONS, Mesh, NodeConfig};
use selfserv_coordinator::id::SLOTS;
use selfserv_language::data::MAX_VALUE_BYTES;
use selfserv_language::source::{self, Diagnostic, Diagnostics, Entry, Fields, Node, Reader, Source, Span, Value};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The keys of each part of a mesh file. The published JSON Schema is tested against them.
pub mod keys {
    pub use selfserv_community::read::keys::*;
    pub use selfserv_worklist::PERSON_KEYS as PERSON;

    pub const TOP: &[&str] = &["nodes", "partitions", "tls", "kafka", "$schema"];
    #[rustfmt::skip]
    pub const NODE: &[&str] = &[
        "peer", "api", "listen", "services", "description", "replicas", "triggers", "kafka",
        "tls", "allow", "tokens", "retention", "max_payload_bytes", "people",
    ];
    pub const TLS: &[&str] = &["name", "ca", "certificate", "key"];
    pub const TOKEN: &[&str] = &["token", "sha256", "roles"];
    pub const NODE_KAFKA: &[&str] = &["tls", "sasl", "settings"];
    #[rustfmt::skip]
    pub const SERVICE: &[&str] = &[
        "http", "grpc", "exec", "pull", "kafka", "reply", "community",
        "description", "joins", "concurrency", "timeout", "attempts", "backoff",
        "method", "query", "headers", "body", "result", "ca", "redirects", "callback", "descriptors", "env", "dir", "delay",
        "unavailable", "nesting",
    ];
    pub const CALLBACK: &[&str] = &["within", "url", "cancel", "freeze", "resume"];
    pub const KAFKA: &[&str] = &[
        "brokers",
        "prefix",
        "tls",
        "sasl",
        "settings",
        "replication",
        "takeover",
        "snapshot_bytes",
    ];
    pub const KAFKA_TLS: &[&str] = &["ca", "certificate", "key", "password"];
    pub const SASL: &[&str] = &["mechanism", "username", "password"];
    pub const KAFKA_BINDING: &[&str] = &["request", "reply"];
    pub const TRIGGER: &[&str] = &[
        "topic", "start", "signal", "service", "key", "instance", "with", "when", "from",
    ];
}

pub(super) struct MeshReader<'a> {
    pub reader: Reader<'a>,
    pub environment: &'a dyn Fn(&str) -> Option<String>,
    /// Where relative paths start.
    pub folder: PathBuf,
    pub nodes: BTreeSet<String>,
    pub has_kafka: bool,
    kafka: Option<super::Kafka>,
    pub tls_folder: Option<PathBuf>,
    pub tls_names: BTreeMap<String, Span>,
    /// Those of the service that is being read.
    pub secrets: Vec<String>,
    addresses: BTreeMap<String, Span>,
}

/// There is a mesh exactly when the diagnostics hold no error. Only the nodes that `is_hosted` accepts have
/// their services and API read, so that a process does not need other nodes' environment variables.
/// The source's name is the path of the file, which paths in it are relative to.
pub fn read(
    source: &Source,
    environment: &dyn Fn(&str) -> Option<String>,
    is_hosted: &dyn Fn(&str) -> bool,
) -> (Option<Mesh>, Diagnostics) {
    let mut diagnostics = Diagnostics::default();
    let mesh = source::parse(source, &mut diagnostics).and_then(|tree| {
        let reader = Reader::new(source, &mut diagnostics);
        let file = std::path::absolute(&source.name).unwrap_or_default();
        let folder = file.parent().unwrap_or(Path::new(".")).into();
        let (nodes, has_kafka, kafka, tls_folder, tls_names, secrets, addresses) = Default::default();
        MeshReader {
            reader,
            environment,
            folder,
            nodes,
            has_kafka,
            kafka,
            tls_folder,
            tls_names,
            secrets,
            addresses,
        }
        .mesh(&tree, is_hosted)
    });
    (mesh.filter(|_| diagnostics.error_count() == 0), diagnostics)
}

/// Nothing if this is not written `host:port`.
pub(super) fn port_of(address: &str) -> Option<u16> {
    let authority = address
        .parse::<http::uri::Authority>()
        .ok()
        .filter(|_| !address.contains('@'));
    authority.filter(|authority| !authority.host().is_empty())?.port_u16()
}

impl MeshReader<'_> {
    fn mesh(&mut self, tree: &Node, is_hosted: &dyn Fn(&str) -> bool) -> Option<Mesh> {
        let fields = self.reader.fields(tree, "a mesh file", keys::TOP)?;
        self.has_kafka = fields.entry("kafka").is_some();
        self.kafka = fields.entry("kafka").and_then(|kafka| self.kafka(&kafka.node));
        self.tls_folder = fields.entry("tls").map(|tls| {
            let written = self.expand(&tls.node, Usage::Public);
            let folder = self
                .reader
                .text(&written, "the folder of the certificates, such as `pki`")
                .unwrap_or_default();
            self.folder.join(folder)
        });
        let usual = if self.has_kafka {
            DEFAULT_KAFKA_PARTITIONS
        } else {
            DEFAULT_PARTITIONS
        };
        let partitions = self
            .count(fields, "partitions", SLOTS.into())
            .map_or(usual, |count| count as u32);
        let node = self
            .reader
            .required(fields, "nodes", "{agency: {api: 127.0.0.1:7400}}")?;
        let entries = self.reader.map(node, "a map from names to nodes")?;
        if entries.is_empty() {
            self.reader.error(
                "the mesh has no nodes",
                node.span,
                "add one, as in `agency: {api: 127.0.0.1:7400}`",
            );
        }
        self.nodes = entries.iter().map(|entry| entry.key.clone()).collect();
        self.check_communities(entries);
        let nodes = entries
            .iter()
            .filter_map(|entry| self.node(entry, is_hosted(&entry.key)));
        Some(Mesh {
            nodes: nodes.collect(),
            partitions,
            kafka: self.kafka.take(),
            is_insecure: false,
        })
    }

    fn node(&mut self, entry: &Entry, hosted: bool) -> Option<NodeConfig> {
        if self.reader.check_name(&entry.key, entry.key_span, "a node")
            && self.has_kafka
            && !super::read_kafka::is_topic_name(&entry.key)
        {
            self.reader.error(
                "this cannot be in the name of a topic",
                entry.key_span,
                "use ASCII letters",
            );
        }
        let fields = self.reader.fields(&entry.node, "a node", keys::NODE)?;
        let api = fields.get("api").filter(|_| hosted).and_then(|api| self.address(api));
        let peer = fields.get("peer").and_then(|peer| self.address(peer));
        let services = fields.get("services").filter(|_| hosted);
        let services = services.and_then(|services| self.reader.map(services, "a map from names to services"));
        let is_replicated = fields.get("replicas").and_then(|replicas| self.reader.flag(replicas)) == Some(true);
        let triggers = fields
            .get("triggers")
            .filter(|_| hosted)
            .map(|it| self.triggers(it))
            .unwrap_or_default();
        for (key, is_used) in [("replicas", is_replicated), ("triggers", !triggers.is_empty())] {
            if let Some(entry) = fields.entry(key).filter(|_| is_used) {
                self.require_kafka(entry);
            }
        }
        let own = |key| fields.entry(key).filter(|_| hosted);
        let max_payload_bytes =
            own("max_payload_bytes").and_then(|_| self.count(fields, "max_payload_bytes", MAX_VALUE_BYTES as u64));
        let retention = own("retention").map(|it| self.expand(&it.node, Usage::Public));
        let mut config = NodeConfig {
            name: entry.key.clone(),
            services: BTreeMap::new(),
            people: Default::default(),
            kafka: own("kafka").and_then(|own| self.own_kafka(own, self.kafka.clone())),
            identity: self.identity(entry, fields, hosted),
            allow: own("allow").map(|allow| self.allowances(&allow.node)),
            tokens: own("tokens")
                .map(|tokens| self.tokens(&tokens.node))
                .unwrap_or_default(),
            retention: retention
                .and_then(|time| self.reader.positive_duration(&time))
                .map(Duration::from_millis),
            max_payload_bytes: max_payload_bytes.map(|bytes| bytes as usize),
            listen: own("listen").and_then(|listen| self.listening_host(&listen.node)),
            api,
            peer,
            is_replicated,
            triggers,
        };
        for entry in services.into_iter().flatten() {
            let Some(service) = self.service(&config.name, entry) else {
                continue;
            };
            if service.needs_api() && fields.get("api").is_none() {
                let message = format!(
                    "`{}` is answered through the API, which `{}` does not have",
                    entry.key, config.name
                );
                self.reader
                    .error(message, entry.key_span, "give the node an `api` address");
            }
            config.services.insert(entry.key.clone(), service);
        }
        if let Some(people) = own("people") {
            self.people(people, &mut config);
        }
        super::read_communities::list_own_joiners(&mut config);
        Some(config)
    }

    fn address(&mut self, node: &Node) -> Option<String> {
        let expected = "`host:port`, such as `127.0.0.1:7400`";
        let node = self.expand(node, Usage::Public);
        let address = self.reader.text(&node, expected)?.trim();
        let Some(port) = port_of(address) else {
            self.reader.error(
                format!("`{address}` is not an address"),
                node.span,
                format!("write {expected}"),
            );
            return None;
        };
        if let Some(first) = self.addresses.insert(address.into(), node.span).filter(|_| port != 0) {
            let problem =
                Diagnostic::error(format!("`{address}` is used twice"), node.span).related(first, "first here");
            self.reader
                .report(problem.hint("every `api` and `peer` needs a port of its own"));
        }
        Some(address.into())
    }

    fn listening_host(&mut self, node: &Node) -> Option<IpAddr> {
        let expected = "an IP address such as `0.0.0.0`";
        let node = self.expand(node, Usage::Public);
        let host = self
            .reader
            .text(&node, expected)?
            .trim()
            .trim_matches(['[', ']'])
            .parse()
            .ok();
        host.or_else(|| self.reader.mismatch(&node, expected))
    }

    pub(super) fn count(&mut self, fields: Fields, key: &str, most: u64) -> Option<u64> {
        let mut node = self.expand(fields.get(key)?, Usage::Public);
        if let Value::Text(text) = &node.value
            && let Ok(number) = text.trim().parse::<u64>()
        {
            node.value = Value::Number(number.into());
        }
        self.reader.count(&node, 1..=most)
    }
}

#[test]
fn no_mesh_file_makes_its_reader_panic() {
    let mesh = "{tls: pki, kafka: {brokers: 'k:1', settings: {linger.ms: 1}}, nodes: {a: {api: 'h:1', allow: {a: [x]},
        tokens: {t: {token: 0123456789abcdefg, roles: read}}, triggers: {t: {topic: t, start: s, key: '${ key }'}},
        services: {x: {http: 'http://h/${ input }', callback: true}, c: {community: {members: [a/x], select: {rank: '1 + 1'}}}}}}}";
    let is_taken = |bytes: &[u8]| read(&Source::new("garbled", bytes), &|_| None, &|_| true).0.is_some();
    let test = move || selfserv_garbling::assert_survives_garbling(|_| mesh.into(), is_taken);
    std::thread::Builder::new()
        .stack_size(crate::STACK_BYTES)
        .spawn(test)
        .unwrap()
        .join()
        .unwrap();
}
