//! Invokes a node's elementary services.

mod http;

use crate::health::Health;
use crate::mesh::{Binding, Service};
use selfserv_coordinator::{CallOrder, Outcome};
use selfserv_language::data::{Evaluator, Template};
use selfserv_proto::trace::Fault;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::{runtime::Handle, sync::Semaphore, task::AbortHandle};
use tokio_util::task::TaskTracker;

/// How long a stopping node waits for calls under way. The rest are repeated at the next start.
const DRAIN_TIME: Duration = Duration::from_secs(10);

pub(crate) struct Bindings {
    services: BTreeMap<String, (Binding, Semaphore)>,
    http: http::Client,
    health: Arc<Health>,
    runtime: Handle,
    tasks: TaskTracker,
}

impl Bindings {
    pub fn new(services: &BTreeMap<String, Service>, health: Arc<Health>) -> Result<Self, String> {
        let is_https = |service: &Service| matches!(&service.binding, Binding::Http(http) if http.url.scheme_str() == Some("https"));
        let with_limit = |service: &Service| (service.binding.clone(), Semaphore::new(service.concurrency));
        Ok(Self {
            http: http::Client::new(services.values().any(is_https))?,
            services: services.iter().map(|(name, service)| (name.clone(), with_limit(service))).collect(),
            health,
            runtime: Handle::current(),
            tasks: TaskTracker::new(),
        })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.services.keys().map(String::as_str)
    }

    pub fn offers(&self, service: &str) -> bool {
        self.services.contains_key(service)
    }

    /// `done` is not called if the node stops first.
    pub fn start(
        self: &Arc<Self>,
        order: CallOrder,
        done: impl FnOnce(CallOrder, Outcome) + Send + 'static,
    ) -> AbortHandle {
        let this = self.clone();
        let call = async move {
            if let Some(outcome) = this.call(&order).await {
                done(order, outcome);
            }
        };
        self.tasks.spawn_on(call, &self.runtime).abort_handle()
    }

    async fn call(&self, order: &CallOrder) -> Option<Outcome> {
        let Some((binding, limit)) = self.services.get(&order.service) else {
            return Some(Err(Fault::new("unavailable", format!("the node no longer offers `{}`", order.service))));
        };
        let draining = &self.health.draining;
        let _turn = draining.run_until_cancelled(limit.acquire()).await?;
        match binding {
            Binding::Http(binding) => self.http.call(binding, order, draining).await,
            Binding::Reply { template, delay } => {
                if !delay.is_zero() {
                    draining.run_until_cancelled(tokio::time::sleep(*delay)).await?;
                }
                Some(reply(template, order))
            }
        }
    }

    pub async fn drain(&self) {
        self.tasks.close();
        if tokio::time::timeout(DRAIN_TIME, self.tasks.wait()).await.is_err() {
            tracing::warn!("{} calls have not been answered, and will be repeated at the next start", self.tasks.len());
        }
    }
}

fn reply(template: &Template, order: &CallOrder) -> Outcome {
    let lookup = |_: &str| Some(order.request.clone());
    Evaluator::new(&lookup).render(template).map_err(|error| Fault::new(error.fault_type(), error.to_string()))
}
