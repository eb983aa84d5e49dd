//! One service of a node, and how it is reached.

use futures_util::future::BoxFuture;
use http::{HeaderName, Method, Uri};
use selfserv_community::Charter;
use selfserv_language::data::{Piece, Template};
use selfserv_proto::facts::notice::Event;
use selfserv_proto::peer::Membership;
use selfserv_proto::trace::Fault;
use serde_json::Value;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone)]
#[non_exhaustive]
pub struct Service {
    /// For the catalogue.
    pub description: Option<String>,
    /// How many calls may be under way at once.
    pub concurrency: usize,
    /// For one attempt.
    pub timeout: Duration,
    pub attempts: u32,
    /// The wait after the first attempt, which then doubles.
    pub backoff: Duration,
    pub(crate) binding: Binding,
    /// The communities of other nodes that it joins.
    pub(crate) joins: Vec<Membership>,
    /// What must not get into a log or a trace, even if the service repeats it.
    pub(crate) secrets: Vec<String>,
}

/// What a Rust function is called with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Call {
    pub request: Value,
    /// The same however often the call is repeated.
    pub idempotency_key: String,
    /// For an undo: the key of the call that it reverses.
    pub undoes: Option<String>,
    /// W3C trace context.
    pub traceparent: String,
}

type Function = Arc<dyn Fn(Call) -> BoxFuture<'static, Result<Value, Fault>> + Send + Sync>;

#[derive(Clone)]
pub(crate) enum Binding {
    Http(Arc<HttpBinding>),
    Grpc(Arc<GrpcBinding>),
    Exec(Arc<ExecBinding>),
    /// Workers fetch its calls, each for this long unless they ask for more.
    Pull(Duration),
    Kafka(Arc<super::KafkaBinding>),
    Function(Function),
    /// Computed in the node, after a delay that lets it stand in for a slow service.
    Reply(Template, Duration),
    Community(Arc<Charter>),
    /// The node's people, whose items are kept with their calls.
    People,
}

pub(crate) struct HttpBinding {
    pub address: Address,
    pub method: Method,
    pub query: Vec<(String, Template)>,
    pub headers: Vec<(HeaderName, Template)>,
    pub body: Option<Template>,
    pub result: Option<Template>,
    pub ca: Option<PathBuf>,
    pub redirects: u32,
    pub callback: Option<Callback>,
    pub outage: Outage,
    pub nesting: Nesting,
}

/// What became of a request that a service calls itself unavailable for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Outage {
    /// A gateway may say so after the work.
    #[default]
    Doubtful,
    Untouched,
}

/// How a form or a query spells a field that has parts.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Nesting {
    /// A list repeats its name, and an object is JSON.
    #[default]
    Json,
    /// As in `a[b]=c`.
    Brackets,
}

/// A URL in which only the path and the query can depend on the request.
pub(crate) struct Address {
    /// As far as the first expression.
    pub fixed: Uri,
    /// The whole, if it has expressions.
    pub pieces: Vec<Piece>,
}

pub(crate) struct Callback {
    pub within: Duration,
    /// How the service reaches this node's API, if not at its `api` address.
    pub base: Option<String>,
    pub notices: BTreeMap<Event, Uri>,
}

pub(crate) struct GrpcBinding {
    pub origin: Uri,
    pub service: String,
    pub method: String,
    /// With none, the server is asked.
    pub descriptors: Option<PathBuf>,
    pub headers: Vec<(HeaderName, Template)>,
    pub ca: Option<PathBuf>,
    pub outage: Outage,
}

pub(crate) struct ExecBinding {
    pub program: PathBuf,
    pub arguments: Vec<String>,
    pub environment: Vec<(String, String)>,
    pub folder: PathBuf,
}

impl Service {
    pub(crate) fn new(binding: Binding) -> Self {
        Self {
            description: None,
            concurrency: 256,
            timeout: Duration::from_secs(if matches!(binding, Binding::Pull(_)) { 3600 } else { 300 }),
            attempts: 5,
            backoff: Duration::from_millis(100),
            binding,
            joins: Vec::new(),
            secrets: Vec::new(),
        }
    }

    /// A service that is a function of this program. The future is dropped if the call is aborted or times out.
    /// A panic, or a fault of the type `unavailable`, leads to another attempt.
    pub fn function<Answer>(function: impl Fn(Call) -> Answer + Send + Sync + 'static) -> Self
    where
        Answer: Future<Output = Result<Value, Fault>> + Send + 'static,
    {
        Self::new(Binding::Function(Arc::new(move |call| Box::pin(function(call)))))
    }

    /// Its key in a mesh file, or `function`.
    pub fn kind(&self) -> &'static str {
        match self.binding {
            Binding::Http(_) => "http",
            Binding::Grpc(_) => "grpc",
            Binding::Exec(_) => "exec",
            Binding::Pull(_) => "pull",
            Binding::Kafka(_) => "kafka",
            Binding::Function(_) => "function",
            Binding::Reply(..) => "reply",
            Binding::Community(_) => "community",
            Binding::People => "people",
        }
    }

    /// For a community: those that the mesh file lists, as `node/name`.
    pub fn members(&self) -> impl Iterator<Item = &str> {
        let listed = if let Binding::Community(charter) = &self.binding {
            &charter.listed[..]
        } else {
            &[]
        };
        listed.iter().map(|membership| membership.member.as_str())
    }

    pub(crate) fn callback(&self) -> Option<&Callback> {
        if let Binding::Http(http) = &self.binding {
            http.callback.as_ref()
        } else {
            None
        }
    }

    /// Whether its answers may come in through the node's API.
    pub(crate) fn needs_api(&self) -> bool {
        self.callback().is_some() || matches!(self.binding, Binding::Pull(_) | Binding::People)
    }
}

/// Leaves out addresses and secrets.
impl std::fmt::Debug for Service {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Service")
            .field("kind", &self.kind())
            .finish_non_exhaustive()
    }
}
