//! Reads the `kafka` part of a mesh file, a node's `triggers`, and the `kafka` binding.

use super::read::{MeshReader, keys};
use super::substitution::Usage;
use super::{Kafka, KafkaBinding, SignalTarget, Trigger, TriggerAction};
use selfserv_language::data::Template;
use selfserv_language::source::{Entry, Fields, Node, Value};
use std::collections::BTreeMap;
use std::time::Duration;

const LONGEST_TOPIC: usize = 249;
const LONGEST_PREFIX: usize = 100;
const TLS_FILES: [(&str, &str); 3] = [
    ("ca", "ssl.ca.location"),
    ("certificate", "ssl.certificate.location"),
    ("key", "ssl.key.location"),
];

pub(super) fn is_topic_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..")
        && name
            .bytes()
            .all(|it| it.is_ascii_alphanumeric() || b"._-".contains(&it))
}

impl MeshReader<'_> {
    pub(super) fn kafka(&mut self, node: &Node) -> Option<Kafka> {
        let node = self.expand(node, Usage::Public);
        let fields = self.reader.fields(&node, "`kafka`", keys::KAFKA)?;
        let settings = self.kafka_settings(fields, BTreeMap::new());
        let takeover = fields.get("takeover").and_then(|node| {
            let time = self.reader.duration(node)?;
            if !(2000..=300_000).contains(&time) {
                self.reader
                    .error("this is out of range", node.span, "write a time from 2s to 5m");
            }
            Some(time)
        });
        let prefix = fields
            .get("prefix")
            .and_then(|prefix| self.topic(prefix, LONGEST_PREFIX));
        Some(Kafka {
            prefix: prefix.unwrap_or("selfserv".into()),
            settings,
            replication: self.count(fields, "replication", 32).map(|count| count as u32),
            takeover: Duration::from_millis(takeover.unwrap_or(10_000)),
            snapshot_bytes: self.count(fields, "snapshot_bytes", 1 << 40).unwrap_or(2 << 20),
            brokers: self.brokers(fields)?,
        })
    }

    /// A node's own credentials and settings come on top of the mesh's.
    pub(super) fn own_kafka(&mut self, entry: &Entry, common: Option<Kafka>) -> Option<Kafka> {
        self.require_kafka(entry);
        let node = self.expand(&entry.node, Usage::Public);
        let common = common?;
        let fields = self.reader.fields(&node, "a node's `kafka`", keys::NODE_KAFKA)?;
        Some(Kafka {
            settings: self.kafka_settings(fields, common.settings),
            ..common
        })
    }

    fn kafka_settings(&mut self, fields: Fields, mut settings: BTreeMap<String, String>) -> BTreeMap<String, String> {
        settings.extend(self.kafka_security(fields, settings.get("security.protocol").map_or("", String::as_str)));
        let written = fields
            .get("settings")
            .and_then(|node| self.reader.map(node, "a map of librdkafka's settings"));
        for Entry { key, key_span, node } in written.into_iter().flatten() {
            let Some(value) = self.plain(node) else { continue };
            if let Err((message, hint)) = crate::kafka::check_setting(key, &value) {
                self.reader.error(message, *key_span, hint);
            }
            settings.insert(key.clone(), value);
        }
        settings
    }

    fn brokers(&mut self, fields: Fields) -> Option<String> {
        let node = self.reader.required(fields, "brokers", "127.0.0.1:9092")?;
        let items = if let Value::List(items) = &node.value {
            &items[..]
        } else {
            std::slice::from_ref(node)
        };
        let written: Vec<String> = items.iter().map(|item| self.plain(item)).collect::<Option<_>>()?;
        let brokers: Vec<&str> = written.iter().flat_map(|it| it.split(',')).map(str::trim).collect();
        if brokers.is_empty() || brokers.iter().any(|broker| super::read::port_of(broker).is_none()) {
            let hint = "write `host:port`, such as `127.0.0.1:9092`, with commas between several";
            self.reader.error("this is not a broker's address", node.span, hint);
        }
        Some(brokers.join(","))
    }

    /// `tls` and `sasl`, as librdkafka's settings.
    fn kafka_security(&mut self, fields: Fields, protocol_so_far: &str) -> BTreeMap<String, String> {
        let mut settings = Vec::new();
        let tls = fields.get("tls").filter(|tls| !matches!(tls.value, Value::Bool(false)));
        if let Some(tls) = tls.and_then(|tls| self.options(tls, "`tls`", keys::KAFKA_TLS)) {
            for (key, setting) in TLS_FILES {
                let Some((path, node)) = self.path(tls, key).zip(tls.get(key)) else {
                    continue;
                };
                if let Err(error) = std::fs::File::open(&path) {
                    let hint = "a relative path starts at the folder of the mesh file";
                    self.reader
                        .error(format!("cannot read {}: {error}", path.display()), node.span, hint);
                }
                settings.push((setting, Some(path.display().to_string())));
            }
            for (one, other) in [("certificate", "key"), ("key", "certificate")] {
                tls.get(one)
                    .and_then(|_| self.reader.required(tls, other, &format!("{other}.pem")));
            }
            settings.push((
                "ssl.key.password",
                tls.get("password").and_then(|password| self.plain(password)),
            ));
        }
        let sasl = fields
            .get("sasl")
            .and_then(|sasl| self.reader.fields(sasl, "`sasl`", keys::SASL));
        if let Some(sasl) = sasl {
            let mechanisms = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"].map(|name| (name, name));
            let mechanism = self.reader.required(sasl, "mechanism", "SCRAM-SHA-512");
            let mechanism = mechanism.and_then(|node| self.choice_in_any_case(node, &mechanisms));
            settings.push(("sasl.mechanism", mechanism.map(str::to_owned)));
            for (key, setting, example) in [
                ("username", "sasl.username", "airline"),
                ("password", "sasl.password", "\"${env:KAFKA_PASSWORD}\""),
            ] {
                settings.push((
                    setting,
                    self.reader
                        .required(sasl, key, example)
                        .and_then(|node| self.plain(node)),
                ));
            }
        }
        let protocol = match (
            sasl.is_some() || protocol_so_far.starts_with("sasl"),
            tls.is_some() || protocol_so_far.ends_with("ssl"),
        ) {
            (true, true) => Some("sasl_ssl"),
            (true, false) => Some("sasl_plaintext"),
            (false, has_tls) => has_tls.then_some("ssl"),
        };
        settings.push(("security.protocol", protocol.map(str::to_owned)));
        settings
            .into_iter()
            .filter_map(|(key, value)| Some((key.into(), value?)))
            .collect()
    }

    fn topic(&mut self, node: &Node, longest: usize) -> Option<String> {
        let name = self.plain(node)?;
        if !is_topic_name(&name) || name.len() > longest {
            let hint = format!("use up to {longest} ASCII letters, digits, `.`, `_` and `-`");
            self.reader
                .error("this cannot be in the name of a topic", node.span, hint);
        }
        Some(name)
    }

    pub(super) fn require_kafka(&mut self, entry: &Entry) {
        if !self.has_kafka {
            let hint = "add `kafka: {brokers: 127.0.0.1:9092}` at the top level";
            self.reader.error(
                format!("`{}` needs a broker, and the mesh has none", entry.key),
                entry.key_span,
                hint,
            );
        }
    }

    pub(super) fn kafka_binding(&mut self, node: &Node) -> Option<KafkaBinding> {
        let fields = self.reader.fields(node, "a `kafka` binding", keys::KAFKA_BINDING)?;
        let [request, reply] = ["request", "reply"].map(|key| {
            self.reader
                .required(fields, key, &format!("quotes.{key}"))
                .and_then(|it| self.topic(it, LONGEST_TOPIC))
        });
        if request.is_some() && request == reply {
            self.reader.error(
                "each request would be taken for its own reply",
                node.span,
                "use two topics",
            );
        }
        Some(KafkaBinding {
            request: request?,
            reply: reply?,
        })
    }

    pub(super) fn triggers(&mut self, node: &Node) -> Vec<Trigger> {
        let node = self.expand(node, Usage::Public);
        let entries = self.reader.map(&node, "a map from names to triggers");
        entries
            .into_iter()
            .flatten()
            .filter_map(|entry| self.trigger(entry))
            .collect()
    }

    fn trigger(&mut self, entry: &Entry) -> Option<Trigger> {
        self.reader.check_name(&entry.key, entry.key_span, "a trigger");
        let fields = self.reader.fields(&entry.node, "a trigger", keys::TRIGGER)?;
        let topic = self
            .reader
            .required(fields, "topic", "orders")
            .and_then(|topic| self.topic(topic, LONGEST_TOPIC));
        let [key, instance, with] = ["key", "instance", "with"].map(|key| {
            fields
                .get(key)
                .map(|node| self.reader.template_over(node, &Trigger::VARIABLES))
        });
        for (name, template) in [("key", &key), ("instance", &instance)] {
            if let (Some(Template::Literal(serde_json::Value::String(_))), Some(node)) = (template, fields.get(name)) {
                self.reader.error(
                    "this is the same for every record",
                    node.span,
                    "write it like `\"${ value.id }\"`",
                );
            }
        }
        let [start, signal, service] =
            [("start", "a service"), ("signal", "a signal"), ("service", "a service")].map(|(key, what)| {
                fields
                    .get(key)
                    .map(|node| self.reader.name(node, what).unwrap_or_default().text)
            });
        let mut reads = Vec::new();
        let when = fields
            .get("when")
            .and_then(|when| self.reader.expression(when, &mut reads));
        self.reader.allow_only(reads, &Trigger::VARIABLES);
        let from = fields
            .get("from")
            .and_then(|from| self.reader.choice(from, &[("start", false), ("end", true)]));
        let action = match (start, signal, service, key, instance) {
            (Some(service), None, None, key, None) => TriggerAction::Start { service, key },
            (None, Some(name), None, None, Some(id)) => TriggerAction::Signal {
                name,
                target: SignalTarget::Instance(id),
            },
            (None, Some(name), Some(service), Some(key), None) => TriggerAction::Signal {
                name,
                target: SignalTarget::Keyed(service, key),
            },
            _ => {
                let hint =
                    "write `start`, perhaps with `key`; or `signal`, with `instance` or with `service` and `key`";
                self.reader.error(
                    "this trigger does not say what to do to which instance",
                    entry.key_span,
                    hint,
                );
                return None;
            }
        };
        Some(Trigger {
            name: entry.key.clone(),
            topic: topic?,
            action,
            when,
            with,
            from_end: from == Some(true),
        })
    }
}
