//! Invokes a node's elementary services. Each binding makes one attempt; repeating it is common to all.

mod answer;
mod attempts;
mod body;
mod callback;
mod connection;
mod exec;
mod filter;
mod function;
mod grpc;
mod http;
mod kafka;
mod pull;
mod redirect;
mod reflection;
mod reply;
mod request;
mod secrets;

pub(crate) use answer::{described_fault, json_result};
pub(crate) use callback::Ticket;
pub(crate) use pull::{Queue, Taken};
pub(crate) use request::{encoded, traceparent_in};

use crate::health::Health;
use crate::kafka::Broker;
use crate::mesh::{Binding, NodeConfig, Service};
use crate::node::{Node, Parts};
use crate::worker::Tenure;
use answer::{Attempt, Fate, mapped, within};
use attempts::Attempts;
use bytes::Bytes;
use connection::Connections;
use futures_util::future::{AbortRegistration, Abortable};
use selfserv_coordinator::{CallNews, CallOrder, Outcome};
use selfserv_language::data::builtin::INPUT;
use selfserv_proto::trace::Fault;
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};
use tokio::{runtime::Handle, sync::Semaphore};
use tokio_util::task::TaskTracker;

/// How long a stopping node waits for calls under way. The rest are repeated at the next start.
const DRAIN_TIME: Duration = Duration::from_secs(10);
const LONGEST_JITTER: Duration = Duration::from_secs(15);

pub(crate) struct Bindings {
    services: BTreeMap<String, Bound>,
    health: Arc<Health>,
    /// Carries out broadcasts.
    pub node: OnceLock<Weak<Parts>>,
    pub runtime: Handle,
    tasks: TaskTracker,
}

struct Bound {
    service: Service,
    limit: Semaphore,
    client: Client,
}

/// What a binding keeps between calls.
enum Client {
    Http(http::Client),
    Grpc(grpc::Client),
    Pull(pull::Queue),
    Kafka(Arc<kafka::Client>),
    None,
}

impl Bindings {
    pub fn new(node: &NodeConfig, broker: Option<&Arc<Broker>>, health: Arc<Health>) -> Result<Self, String> {
        let mut services = BTreeMap::new();
        let mut connections = Connections::default();
        for (name, service) in &node.services {
            let client = match &service.binding {
                Binding::Http(binding) => http::Client::new(binding, node, &mut connections).map(Client::Http),
                Binding::Grpc(binding) => grpc::Client::new(binding, &mut connections).map(Client::Grpc),
                Binding::Pull(lease) => Ok(Client::Pull(pull::Queue::new(*lease, service.concurrency))),
                Binding::Kafka(binding) => broker
                    .map(|broker| Client::Kafka(kafka::Client::start(binding, broker, &node.name, &health)))
                    .ok_or_else(|| "the mesh has no `kafka`".into()),
                Binding::Exec(binding) => exec::check(binding).map(|()| Client::None),
                _ => Ok(Client::None),
            };
            let client = client.map_err(|cause| format!("the service `{}/{name}`: {cause}", node.name))?;
            let limit = Semaphore::new(service.concurrency.clamp(1, Semaphore::MAX_PERMITS));
            services.insert(
                name.clone(),
                Bound {
                    service: service.clone(),
                    limit,
                    client,
                },
            );
        }
        Ok(Self {
            services,
            health,
            node: OnceLock::new(),
            runtime: Handle::current(),
            tasks: TaskTracker::new(),
        })
    }

    /// All that the mesh file has for this node, communities too.
    pub fn services(&self) -> impl Iterator<Item = (&str, &Service)> {
        self.services
            .iter()
            .map(|(name, bound)| (name.as_str(), &bound.service))
    }

    pub fn service(&self, name: &str) -> Option<&Service> {
        self.services.get(name).map(|bound| &bound.service)
    }

    /// Those of the services that workers pull from.
    pub fn queues(&self) -> impl Iterator<Item = (&str, &pull::Queue)> {
        self.services.iter().filter_map(|(name, bound)| match &bound.client {
            Client::Pull(queue) => Some((name.as_str(), queue)),
            _ => None,
        })
    }

    pub fn callback_secret(&self, service: &str) -> Option<Bytes> {
        self.service(service)
            .filter(|service| service.needs_api())
            .and_then(|_| callback::new_secret())
    }

    /// `tell` hears nothing more of a call once it is aborted, or the node stops.
    pub fn start(
        self: &Arc<Self>,
        orders: Vec<(CallOrder, AbortRegistration)>,
        tenure: Arc<Tenure>,
        tell: impl Fn(&CallOrder, CallNews) + Clone + Send + Sync + 'static,
    ) {
        let bindings = self.clone();
        // From outside the runtime, each task would wake it anew, and take the core from the caller.
        let spawn_all = async move {
            for (order, abortion) in orders {
                let this = bindings.clone();
                let tenure = tenure.clone();
                let tell = tell.clone();
                let call = async move {
                    if let Some(news) = this.carry_out(&order, &tenure, || tell(&order, CallNews::Doubt)).await {
                        tell(&order, news);
                    }
                };
                bindings.tasks.spawn(Abortable::new(call, abortion));
            }
            // The task spawned last runs first, and calls should begin in their order.
            tokio::spawn(async {});
        };
        self.tasks.spawn_on(spawn_all, &self.runtime);
    }

    async fn carry_out(&self, order: &CallOrder, tenure: &Tenure, note_doubt: impl Fn()) -> Option<CallNews> {
        let since = Instant::now();
        let news = match self.call(order, tenure, note_doubt).await? {
            CallNews::Ended(Ok(_)) if order.notice.is_some() => CallNews::Ended(Ok(Bytes::new())),
            CallNews::Ended(outcome) => CallNews::Ended(self.finish(order, outcome)),
            accepted => accepted,
        };
        let metrics = &self.health.metrics;
        metrics.call_times.observe(since.elapsed());
        metrics.call_faults.fetch_add(
            matches!(news, CallNews::Ended(Err(_))).into(),
            std::sync::atomic::Ordering::Relaxed,
        );
        if let (Some(notice), CallNews::Ended(Err(fault))) = (order.notice, &news) {
            let service = &order.service;
            let event = notice.event().name();
            let key = &order.idempotency_key;
            let cause = secrets::for_log(&[], order, &fault.message);
            tracing::warn!(
                "could not tell `{service}` of the {event} of {key}: {}",
                cause.escape_debug()
            );
        }
        Some(news)
    }

    /// What every outcome goes through, however it has come in.
    pub fn finish(&self, order: &CallOrder, outcome: Outcome) -> Outcome {
        let Some(service) = self.service(&order.service) else {
            return outcome;
        };
        let outcome = secrets::redact(&service.secrets, outcome);
        if let Binding::Http(http) = &service.binding
            && let Some(template) = &http.result
        {
            return filter::apply(template, order, outcome);
        }
        outcome
    }

    /// Nothing if the node starts to drain between attempts. The coordinator adds any doubt to the fault that ends the call.
    async fn call(&self, order: &CallOrder, tenure: &Tenure, note_doubt: impl Fn()) -> Option<CallNews> {
        if order.is_broadcast {
            let node = Node {
                parts: self.node.get()?.upgrade()?,
                idempotency_key: None,
            };
            return self
                .health
                .draining
                .run_until_cancelled(Box::pin(node.broadcast(order)))
                .await
                .map(CallNews::Ended);
        }
        let Some(bound) = self.services.get(&order.service) else {
            return Some(withdrawn(order));
        };
        let service = &bound.service;
        let draining = &self.health.draining;
        // A notice may be what frees a place, and a queue has its own order.
        let _turn = match (order.notice, &bound.client) {
            (Some(_), _) | (_, Client::Pull(_)) => None,
            _ => Some(draining.run_until_cancelled(bound.limit.acquire()).await?),
        };
        let mut attempts = Attempts::new(service, order.follows_doubt, Instant::now());
        let mut order = Cow::Borrowed(order);
        let mut has_noted_doubt = false;
        loop {
            tenure.is_safe().await;
            let began = Instant::now();
            let failure = match self.attempt(bound, &order, attempts.number()).await? {
                Ok(news) => return Some(news),
                Err(failure) => failure,
            };
            if failure.fate != Fate::Untouched && !has_noted_doubt {
                note_doubt();
                has_noted_doubt = true;
                order.to_mut().follows_doubt = true;
            }
            match attempts.after(&failure, began, Instant::now()) {
                Ok(pause) => {
                    let jitter = pause.mul_f64(fastrand::f64() / 4.0).min(LONGEST_JITTER);
                    draining
                        .run_until_cancelled(tokio::time::sleep(pause.saturating_add(jitter)))
                        .await?;
                }
                Err(why) => return Some(unavailable(service, &order, &why, &failure.said)),
            }
        }
    }

    /// The rarer kinds are boxed, since every call's task is as large as the largest.
    async fn attempt(&self, bound: &Bound, order: &CallOrder, number: u32) -> Option<Attempt> {
        let Service {
            binding,
            timeout,
            secrets,
            ..
        } = &bound.service;
        let draining = &self.health.draining;
        Some(match (&bound.client, binding) {
            (Client::Http(client), _) => within(*timeout, client.attempt(order)).await,
            _ if order.notice.is_some() => Ok(withdrawn(order)),
            (Client::Grpc(client), _) => within(*timeout, Box::pin(client.attempt(order, *timeout))).await,
            (Client::Kafka(client), _) => Box::pin(client.attempt(order, *timeout)).await,
            // A worker's answer does not need this task, so nothing is lost by dropping it.
            (Client::Pull(queue), _) => {
                draining
                    .run_until_cancelled(Box::pin(queue.attempt(order, number, *timeout)))
                    .await?
            }
            (_, Binding::Exec(binding)) => within(*timeout, Box::pin(exec::attempt(binding, secrets, order))).await,
            (_, Binding::Function(function)) => within(*timeout, Box::pin(function::attempt(&**function, order))).await,
            (_, Binding::Reply(template, delay)) => {
                if !delay.is_zero() {
                    draining.run_until_cancelled(tokio::time::sleep(*delay)).await?;
                }
                Ok(CallNews::Ended(mapped(template, INPUT, &order.request)))
            }
            _ => Ok(withdrawn(order)),
        })
    }

    pub async fn drain(&self) {
        self.tasks.close();
        if tokio::time::timeout(DRAIN_TIME, self.tasks.wait()).await.is_err() {
            tracing::warn!(
                "{} calls have not been answered, and will be repeated at the next start",
                self.tasks.len()
            );
        }
    }
}

/// What the service has `said` stays in this node's log.
fn unavailable(service: &Service, order: &CallOrder, why: &str, said: &str) -> CallNews {
    let message = format!("`{}` is unavailable {why}", order.service);
    if !said.is_empty() {
        let logged = secrets::for_log(&service.secrets, order, &format!("{message}, and said: {said}"));
        tracing::warn!("{:.1000}", logged.escape_debug().to_string());
    }
    CallNews::Ended(Err(Fault::new("unavailable", message)))
}

fn withdrawn(order: &CallOrder) -> CallNews {
    CallNews::Ended(Err(Fault::new(
        "unavailable",
        format!("the node no longer offers `{}`", order.service),
    )))
}
