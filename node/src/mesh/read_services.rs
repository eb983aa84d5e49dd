//! Reads one service of a mesh file. No message repeats a value that may have come from the environment.

use super::read::{MeshReader, keys};
use super::substitution::Usage;
use super::{Address, Binding, Callback, ExecBinding, GrpcBinding, HttpBinding, Nesting, Outage, Service};
use http::{HeaderName, HeaderValue, Method, Uri};
use selfserv_community::read::CommunityReader;
use selfserv_language::data::builtin::{INPUT, RESULT};
use selfserv_language::data::{Piece, Template};
use selfserv_language::source::{Entry, Fields, Node, Value};
use selfserv_proto::facts::notice::Event;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

const KINDS: &[&str] = &["http", "grpc", "exec", "pull", "kafka", "reply", "community"];
const RETRIED: &[&str] = &["http", "grpc", "exec", "pull", "kafka"];
/// The keys that go only with some bindings.
const COMPANIONS: [(&[&str], &[&str]); 7] = [
    (&["concurrency"], &["http", "grpc", "exec", "pull", "kafka", "reply"]),
    (&["timeout", "attempts", "backoff"], RETRIED),
    (&["method", "headers", "ca", "unavailable"], &["http", "grpc"]),
    (
        &["query", "body", "result", "redirects", "callback", "nesting"],
        &["http"],
    ),
    (&["descriptors"], &["grpc"]),
    (&["env", "dir"], &["exec"]),
    (&["delay"], &["reply"]),
];
const OWN_HEADERS: [&str; 8] = [
    "host",
    "content-length",
    "transfer-encoding",
    "connection",
    "te",
    "upgrade",
    "idempotency-key",
    "traceparent",
];

impl MeshReader<'_> {
    pub(super) fn service(&mut self, host: &str, entry: &Entry) -> Option<Service> {
        self.reader.check_name(&entry.key, entry.key_span, "a service");
        let (node, secrets) = self.expand_service(&entry.node);
        let errors = self.reader.diagnostics.error_count();
        let fields = self.reader.fields(&node, "a service", keys::SERVICE)?;
        let Some((kind, value)) = self.reader.one_of(fields, KINDS, "a service has one binding") else {
            if self.reader.diagnostics.error_count() == errors {
                let hint = format!("add one of `{}`, as in `http: URL`", KINDS.join("`, `"));
                self.reader.error("this service has no binding", entry.key_span, hint);
            }
            return None;
        };
        for (keys, kinds) in COMPANIONS.into_iter().filter(|(_, kinds)| !kinds.contains(&kind)) {
            for (key, entry) in keys.iter().filter_map(|key| Some((key, fields.entry(key)?))) {
                let hint = format!("it goes with `{}`", kinds.join("`, `"));
                self.reader
                    .error(format!("`{key}` means nothing here"), entry.key_span, hint);
            }
        }
        let name = format!("{host}/{}", entry.key);
        let nodes = &self.nodes;
        let mut communities = CommunityReader {
            reader: &mut self.reader,
            is_node: &|node| nodes.contains(node),
        };
        let joins = fields
            .get("joins")
            .map(|joins| communities.joins(&name, joins))
            .unwrap_or_default();
        let binding = match kind {
            "community" => communities.charter(&name, value).map(Arc::new).map(Binding::Community),
            "http" => self.http(value, fields).map(Arc::new).map(Binding::Http),
            "grpc" => self.grpc(value, fields).map(Arc::new).map(Binding::Grpc),
            "exec" => self.exec(value, fields).map(Arc::new).map(Binding::Exec),
            "kafka" => {
                if let Some(entry) = fields.entry(kind) {
                    self.require_kafka(entry);
                }
                self.kafka_binding(value).map(Arc::new).map(Binding::Kafka)
            }
            "pull" => self
                .options(value, "`pull`", &["lease"])
                .map(|pull| Binding::Pull(self.duration(pull, "lease").unwrap_or(Duration::from_secs(30)))),
            _ => {
                let delay = fields
                    .get("delay")
                    .and_then(|delay| self.reader.duration(delay))
                    .unwrap_or(0);
                Some(Binding::Reply(
                    self.reader.template_over(value, &[INPUT]),
                    Duration::from_millis(delay),
                ))
            }
        };
        let description = fields
            .get("description")
            .and_then(|node| self.reader.text(node, "text"))
            .map(str::to_owned);
        let concurrency = self.count(fields, "concurrency", 65_536);
        let attempts = self.count(fields, "attempts", 1000);
        let timeout = self.duration(fields, "timeout");
        let backoff = fields.get("backoff").and_then(|backoff| self.reader.duration(backoff));
        let usual = Service::new(binding?);
        Some(Service {
            concurrency: concurrency.map_or(usual.concurrency, |count| count as usize),
            attempts: attempts.map_or(usual.attempts, |count| count as u32),
            timeout: timeout.unwrap_or(usual.timeout),
            backoff: backoff.map_or(usual.backoff, Duration::from_millis),
            description,
            joins,
            secrets,
            ..usual
        })
    }

    /// Also gives the secrets, longest first.
    fn expand_service(&mut self, node: &Node) -> (Node, Vec<String>) {
        let Value::Map(entries) = &node.value else {
            return (node.clone(), Vec::new());
        };
        let usage = |key: &str| match key {
            "headers" | "query" | "body" | "env" => Usage::Confidential,
            "http" | "callback" => Usage::Url,
            "exec" => Usage::Arguments,
            _ => Usage::Public,
        };
        let expanded = entries
            .iter()
            .map(|it| Entry {
                node: self.expand(&it.node, usage(&it.key)),
                ..it.clone()
            })
            .collect();
        let mut secrets = std::mem::take(&mut self.secrets);
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        (
            Node {
                value: Value::Map(expanded),
                span: node.span,
            },
            secrets,
        )
    }

    fn http(&mut self, node: &Node, fields: Fields) -> Option<HttpBinding> {
        let methods = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
        let methods = methods.each_ref().map(|method| (method.as_str(), method));
        let method = fields
            .get("method")
            .and_then(|node| self.choice_in_any_case(node, &methods))
            .cloned();
        let query = fields
            .get("query")
            .and_then(|query| self.reader.map(query, "a map from names to values"));
        let query = query
            .into_iter()
            .flatten()
            .map(|it| (it.key.clone(), self.reader.template_over(&it.node, &[INPUT])));
        let query = query.collect();
        let callback = fields
            .get("callback")
            .filter(|node| !matches!(node.value, Value::Bool(false)));
        let nestings = [("json", Nesting::Json), ("brackets", Nesting::Brackets)];
        Some(HttpBinding {
            nesting: fields
                .get("nesting")
                .and_then(|node| self.reader.choice(node, &nestings))
                .unwrap_or_default(),
            outage: self.outage(fields),
            method: method.unwrap_or(Method::POST),
            query,
            headers: self.headers(fields),
            body: fields.get("body").map(|body| self.reader.template_over(body, &[INPUT])),
            result: fields
                .get("result")
                .map(|result| self.reader.template_over(result, &[RESULT])),
            ca: self.path(fields, "ca"),
            redirects: fields
                .get("redirects")
                .and_then(|count| self.reader.count(count, 0..=10))
                .unwrap_or(0) as u32,
            callback: callback.and_then(|callback| self.callback(callback)),
            address: self.url_template(node)?,
        })
    }

    fn outage(&mut self, fields: Fields) -> Outage {
        let choices = [("doubtful", Outage::Doubtful), ("untouched", Outage::Untouched)];
        fields
            .get("unavailable")
            .and_then(|node| self.reader.choice(node, &choices))
            .unwrap_or_default()
    }

    fn url_template(&mut self, node: &Node) -> Option<Address> {
        self.reader.text(node, "a URL such as `http://127.0.0.1:9000/book`")?;
        let pieces = match self.reader.template_over(node, &[INPUT]) {
            Template::Literal(serde_json::Value::Null) => return None,
            Template::Literal(text) => {
                return Some(Address {
                    fixed: self.uri(node, text.as_str()?)?,
                    pieces: Vec::new(),
                });
            }
            Template::Text(pieces) => pieces,
            _ => Vec::new(),
        };
        let start = if let Some(Piece::Plain(start)) = pieces.first() {
            start.as_str()
        } else {
            ""
        };
        if !start
            .split_once("://")
            .is_some_and(|(_, rest)| rest.contains(['/', '?']))
        {
            let hint = "write them out, and put `${ }` only after the `/` that follows them";
            self.reader.error(
                "the host and port of a URL cannot depend on the request",
                node.span,
                hint,
            );
            return None;
        }
        let sample: String = pieces
            .iter()
            .map(|it| if let Piece::Plain(text) = it { text } else { "x" })
            .collect();
        self.uri(node, &sample)?;
        Some(Address {
            fixed: self.uri(node, start)?,
            pieces,
        })
    }

    fn url(&mut self, node: &Node) -> Option<Uri> {
        let text = self.plain(node)?;
        self.uri(node, &text)
    }

    fn uri(&mut self, node: &Node, text: &str) -> Option<Uri> {
        let url = text.trim().parse::<Uri>().ok().filter(|url| {
            let plain = |it: &http::uri::Authority| {
                !it.host().is_empty()
                    && !it.as_str().contains('@')
                    && (it.as_str() == it.host() || it.port_u16().is_some())
            };
            matches!(url.scheme_str(), Some("http" | "https"))
                && url.authority().is_some_and(plain)
                && !text.contains('#')
        });
        if url.is_none() {
            let hint = "write a URL such as `http://127.0.0.1:9000/book`, with no user, password or `#`; `${env:NAME}` reads the environment";
            self.reader.error("this is not an HTTP URL", node.span, hint);
        }
        url
    }

    fn headers(&mut self, fields: Fields) -> Vec<(HeaderName, Template)> {
        let entries = fields
            .get("headers")
            .and_then(|headers| self.reader.map(headers, "a map from names to values"));
        let mut headers = Vec::new();
        for Entry { key, key_span, node } in entries.into_iter().flatten() {
            let value = self.reader.template_over(node, &[INPUT]);
            let is_own = |name: &str| OWN_HEADERS.contains(&name) || name.starts_with("selfserv-");
            match (HeaderName::try_from(key), &value) {
                (Err(_), _) => {
                    self.reader
                        .error(format!("`{key}` cannot be a header"), *key_span, "use letters and `-`")
                }
                (Ok(name), _) if is_own(name.as_str()) => {
                    self.reader
                        .error(format!("the node sets `{key}` itself"), *key_span, "remove it")
                }
                (_, Template::Literal(serde_json::Value::String(text)))
                    if HeaderValue::from_bytes(text.as_bytes()).is_err() =>
                {
                    self.reader.error(
                        "this has a line break or a control character",
                        node.span,
                        "a header is one line",
                    )
                }
                (_, Template::List(_) | Template::Map(_)) => drop(self.reader.mismatch::<()>(node, "text")),
                (Ok(name), _) => headers.push((name, value)),
            }
        }
        headers
    }

    fn callback(&mut self, node: &Node) -> Option<Callback> {
        let fields = self.options(node, "`callback`", keys::CALLBACK)?;
        let notices = Event::ALL
            .into_iter()
            .filter_map(|event| Some((event, self.url(fields.get(event.name())?)?)));
        Some(Callback {
            notices: notices.collect(),
            within: self
                .duration(fields, "within")
                .unwrap_or(Duration::from_secs(7 * 86_400)),
            base: fields
                .get("url")
                .and_then(|url| self.url(url))
                .map(|url| url.to_string().trim_end_matches('/').into()),
        })
    }

    fn grpc(&mut self, node: &Node, fields: Fields) -> Option<GrpcBinding> {
        let origin = self.url(node);
        if origin
            .as_ref()
            .is_some_and(|url| url.path().len() > 1 || url.query().is_some())
        {
            self.reader.error(
                "a gRPC address has no path",
                node.span,
                "name the method under `method`",
            );
        }
        let headers = self.headers(fields);
        let ca = self.path(fields, "ca");
        let descriptors = self.path(fields, "descriptors");
        let outage = self.outage(fields);
        let node = self.reader.required(fields, "method", "travel.Hotels/Book")?;
        let written = self
            .reader
            .text(node, "a method such as `travel.Hotels/Book`")?
            .trim()
            .trim_start_matches('/');
        let is_name =
            |name: &str| !name.is_empty() && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"_.".contains(&it));
        let parts = written.split_once('/').or_else(|| written.rsplit_once('.'));
        let Some((service, method)) = parts.filter(|(service, method)| is_name(service) && is_name(method)) else {
            self.reader.error(
                "this is not a gRPC method",
                node.span,
                "write it like `travel.Hotels/Book`",
            );
            return None;
        };
        Some(GrpcBinding {
            origin: origin?,
            service: service.into(),
            method: method.into(),
            descriptors,
            headers,
            ca,
            outage,
        })
    }

    fn exec(&mut self, node: &Node, fields: Fields) -> Option<ExecBinding> {
        let expected = "the program and its arguments as a list, such as `[python3, quote.py]`; there is no shell";
        let items = match &node.value {
            Value::List(items) if !items.is_empty() => items,
            _ => return self.reader.mismatch(node, expected),
        };
        let mut arguments: Vec<String> = items.iter().map(|item| self.plain(item).unwrap_or_default()).collect();
        let variables = fields
            .get("env")
            .and_then(|env| self.reader.map(env, "a map from names to values"));
        let mut environment = Vec::new();
        for Entry { key, key_span, node } in variables.into_iter().flatten() {
            if key.is_empty() || key.contains(['=', '\0']) {
                self.reader.error(
                    "this cannot name an environment variable",
                    *key_span,
                    "use letters, digits and `_`",
                );
            }
            environment.extend(self.plain(node).map(|value| (key.clone(), value)));
        }
        let folder = self.path(fields, "dir").unwrap_or(self.folder.clone());
        let program = arguments.remove(0);
        let program = if program.contains('/') {
            folder.join(program)
        } else {
            program.into()
        };
        Some(ExecBinding {
            program,
            arguments,
            environment,
            folder,
        })
    }

    /// The choices are in capitals.
    pub(super) fn choice_in_any_case<T: Copy>(&mut self, node: &Node, choices: &[(&str, T)]) -> Option<T> {
        let upper = Node {
            value: Value::Text(self.reader.text(node, "a word")?.to_uppercase()),
            span: node.span,
        };
        self.reader.choice(&upper, choices)
    }

    /// Text in which the request has no part.
    pub(super) fn plain(&mut self, node: &Node) -> Option<String> {
        let text = match &node.value {
            Value::Number(_) | Value::Bool(_) => return Some(self.reader.written(node).trim().into()),
            _ => self.reader.text(node, "text")?,
        };
        let parts: Vec<&str> = text.split("$${").collect();
        if parts.iter().any(|part| part.contains("${")) {
            let hint = "only `${env:NAME}` and `${file:PATH}` are replaced here; `$${` is a literal `${`";
            self.reader
                .error("this is fixed, and cannot depend on the request", node.span, hint);
            return None;
        }
        Some(parts.join("${"))
    }

    pub(super) fn path(&mut self, fields: Fields, key: &str) -> Option<PathBuf> {
        let path = self.plain(fields.get(key)?)?;
        Some(self.folder.join(path))
    }

    /// A map, or `true` for all the defaults.
    pub(super) fn options<'n>(&mut self, node: &'n Node, what: &str, known: &'n [&'n str]) -> Option<Fields<'n>> {
        if let Value::Bool(true) = node.value {
            Some(Fields::none(node.span))
        } else {
            self.reader.fields(node, what, known)
        }
    }

    fn duration(&mut self, fields: Fields, key: &str) -> Option<Duration> {
        self.reader
            .positive_duration(fields.get(key)?)
            .map(Duration::from_millis)
    }
}
