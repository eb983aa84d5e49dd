//! Reads a mesh file, with the same diagnostics as a definition.

use super::{Binding, DEFAULT_PARTITIONS, HttpBinding, Mesh, NodeConfig, Service};
use selfserv_coordinator::id::SLOTS;
use selfserv_language::data::builtin;
use selfserv_language::source::{self, Diagnostic, Diagnostics, Entry, Fields, Node, Reader, Source, Span, Value};
use std::collections::BTreeMap;
use std::time::Duration;

/// The keys of each part of a mesh file. The published JSON Schema is tested against them.
pub mod keys {
    pub const TOP: &[&str] = &["nodes", "partitions", "$schema"];
    pub const NODE: &[&str] = &["peer", "api", "services", "description"];
    pub const SERVICE: &[&str] =
        &["http", "reply", "delay", "timeout", "attempts", "backoff", "concurrency", "description"];
}

const UNSUPPORTED: &[&str] = &["kafka", "community"];
const COMPANIONS: [(&str, &str); 4] =
    [("delay", "reply"), ("timeout", "http"), ("attempts", "http"), ("backoff", "http")];

struct MeshReader<'a> {
    reader: Reader<'a>,
    environment: &'a dyn Fn(&str) -> Option<String>,
    addresses: BTreeMap<String, Span>,
}

/// There is a mesh exactly when the diagnostics hold no error. Only the nodes that `is_hosted` accepts have
/// their services and API read, so that a process does not need other nodes' environment variables.
pub fn read(
    source: &Source,
    environment: &dyn Fn(&str) -> Option<String>,
    is_hosted: &dyn Fn(&str) -> bool,
) -> (Option<Mesh>, Diagnostics) {
    let mut diagnostics = Diagnostics::default();
    let mesh = source::parse(source, &mut diagnostics).and_then(|tree| {
        let reader = Reader::new(source, &mut diagnostics);
        MeshReader { reader, environment, addresses: BTreeMap::new() }.mesh(&tree, is_hosted)
    });
    (mesh.filter(|_| diagnostics.error_count() == 0), diagnostics)
}

impl MeshReader<'_> {
    fn mesh(&mut self, tree: &Node, is_hosted: &dyn Fn(&str) -> bool) -> Option<Mesh> {
        let fields = self.reader.fields_refusing(tree, "a mesh file", keys::TOP, UNSUPPORTED)?;
        let partitions =
            self.count(fields, "partitions", SLOTS.into()).map_or(DEFAULT_PARTITIONS, |count| count as u32);
        let node = self.reader.required(fields, "nodes", "{agency: {api: 127.0.0.1:7400}}")?;
        let entries = self.reader.map(node, "a map from names to nodes")?;
        if entries.is_empty() {
            self.reader.error("the mesh has no nodes", node.span, "add one, as in `agency: {api: 127.0.0.1:7400}`");
        }
        let nodes = entries.iter().filter_map(|entry| self.node(entry, is_hosted(&entry.key)));
        Some(Mesh { nodes: nodes.collect(), partitions })
    }

    fn node(&mut self, entry: &Entry, hosted: bool) -> Option<NodeConfig> {
        self.reader.check_name(&entry.key, entry.key_span, "a node");
        let fields = self.reader.fields(&entry.node, "a node", keys::NODE)?;
        let api = fields.get("api").filter(|_| hosted).and_then(|api| self.address(api));
        let peer = fields.get("peer").and_then(|peer| self.address(peer));
        let services = fields.get("services").filter(|_| hosted);
        let services = services.and_then(|services| self.reader.map(services, "a map from names to services"));
        let services =
            services.into_iter().flatten().filter_map(|entry| Some((entry.key.clone(), self.service(entry)?)));
        Some(NodeConfig { name: entry.key.clone(), api, peer, services: services.collect() })
    }

    fn address(&mut self, node: &Node) -> Option<String> {
        let expected = "`host:port`, such as `127.0.0.1:7400`";
        let node = self.expand(node);
        let address = self.reader.text(&node, expected)?.trim();
        let authority = address.parse::<http::uri::Authority>().ok().filter(|_| !address.contains('@'));
        let Some(port) =
            authority.filter(|authority| !authority.host().is_empty()).and_then(|authority| authority.port_u16())
        else {
            self.reader.error(format!("`{address}` is not an address"), node.span, format!("write {expected}"));
            return None;
        };
        if let Some(first) = self.addresses.insert(address.into(), node.span).filter(|_| port != 0) {
            let problem =
                Diagnostic::error(format!("`{address}` is used twice"), node.span).related(first, "first here");
            self.reader.report(problem.hint("every `api` and `peer` needs a port of its own"));
        }
        Some(address.into())
    }

    fn service(&mut self, entry: &Entry) -> Option<Service> {
        self.reader.check_name(&entry.key, entry.key_span, "a service");
        let node = self.expand(&entry.node);
        let errors = self.reader.diagnostics.error_count();
        let fields = self.reader.fields_refusing(&node, "a service", keys::SERVICE, UNSUPPORTED)?;
        let Some((kind, value)) = self.reader.one_of(fields, &["http", "reply"], "a service has one binding") else {
            if self.reader.diagnostics.error_count() == errors {
                self.reader.error(
                    "this service has no binding",
                    entry.key_span,
                    "add `http: URL` or `reply: template`",
                );
            }
            return None;
        };
        for (key, binding) in COMPANIONS.into_iter().filter(|(_, binding)| *binding != kind) {
            if let Some(entry) = fields.entry(key) {
                self.reader.error(
                    format!("`{key}` means nothing here"),
                    entry.key_span,
                    format!("it goes with `{binding}`"),
                );
            }
        }
        let concurrency = self.count(fields, "concurrency", 65_536).unwrap_or(256) as usize;
        let binding = if kind == "http" { Binding::Http(self.http(value, fields)?) } else { self.reply(value, fields) };
        Some(Service { binding, concurrency })
    }

    fn http(&mut self, node: &Node, fields: Fields) -> Option<HttpBinding> {
        let timeout = self.duration(fields, "timeout").unwrap_or(Duration::from_secs(300));
        let backoff = self.duration(fields, "backoff").unwrap_or(Duration::from_millis(100));
        let attempts = self.count(fields, "attempts", 1000).unwrap_or(5) as u32;
        let expected = "a URL such as `http://127.0.0.1:9000/book`";
        let url = self.reader.text(node, expected)?.trim().parse::<http::Uri>().ok().filter(|url| {
            let plain =
                |authority: &http::uri::Authority| !authority.host().is_empty() && !authority.as_str().contains('@');
            matches!(url.scheme_str(), Some("http" | "https")) && url.authority().is_some_and(plain)
        });
        if url.is_none() {
            // The value is left out, since part of it may have come from the environment.
            self.reader.error(
                "this is not an HTTP URL",
                node.span,
                format!("write {expected}, with no user or password; `${{env:NAME}}` reads the environment"),
            );
        }
        Some(HttpBinding { url: url?, timeout, attempts, backoff })
    }

    fn reply(&mut self, node: &Node, fields: Fields) -> Binding {
        let mut reads = Vec::new();
        let template = self.reader.template(node, &mut reads);
        for read in reads.into_iter().filter(|read| read.text != builtin::INPUT) {
            let hint = format!("a reply sees only the request, as `input`: perhaps `input.{}`", read.text);
            self.reader.error(format!("there is no `{}` here", read.text), read.span, hint);
        }
        Binding::Reply { template, delay: self.duration(fields, "delay").unwrap_or_default() }
    }

    fn duration(&mut self, fields: Fields, key: &str) -> Option<Duration> {
        self.reader.duration(fields.get(key)?).map(Duration::from_millis)
    }

    fn count(&mut self, fields: Fields, key: &str, most: u64) -> Option<u64> {
        let mut node = self.expand(fields.get(key)?);
        if let Value::Text(text) = &node.value
            && let Ok(number) = text.trim().parse::<u64>()
        {
            node.value = Value::Number(number.into());
        }
        self.reader.count(&node, 1..=most)
    }

    /// Replaces each `${env:NAME}`.
    fn expand(&mut self, node: &Node) -> Node {
        let value = match &node.value {
            Value::Text(text) => self.expand_text(text, node.span).map_or(Value::Invalid, Value::Text),
            Value::List(items) => Value::List(items.iter().map(|item| self.expand(item)).collect()),
            Value::Map(entries) => Value::Map(
                entries.iter().map(|entry| Entry { node: self.expand(&entry.node), ..entry.clone() }).collect(),
            ),
            other => other.clone(),
        };
        Node { value, span: node.span }
    }

    fn expand_text(&mut self, text: &str, span: Span) -> Option<String> {
        let mut parts = text.split("${");
        let mut expanded = parts.next()?.to_owned();
        let mut escaped = expanded.ends_with('$');
        for part in parts {
            match part.trim_start().strip_prefix("env:").and_then(|rest| rest.split_once('}')).filter(|_| !escaped) {
                None => expanded.extend(["${", part]),
                Some((name, rest)) => {
                    let name = name.trim();
                    let Some(value) = (self.environment)(name) else {
                        self.reader.error(
                            format!("the environment variable `{name}` is not set"),
                            span,
                            "export it first",
                        );
                        return None;
                    };
                    // What comes from the environment is data, even in a template.
                    expanded.extend([&value.replace("${", "$${"), rest]);
                }
            }
            escaped = part.ends_with('$');
        }
        Some(expanded)
    }
}
