//! The `kafka` binding: a request is a record on one topic, and its reply is one on another with the same key.

use super::answer::{Attempt, Unavailable, described_fault, ended, json_result, within};
use super::request::traceparent;
use crate::health::{Health, lock};
use crate::kafka::{Broker, Reader, Record, Start, Undelivered};
use crate::mesh::KafkaBinding;
use bytes::Bytes;
use selfserv_coordinator::CallOrder;
use selfserv_language::data::NULL;
use selfserv_proto::trace::Fault;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{SetOnce, watch};

const CORRELATION: &str = "correlation-id";
const FAULT: &str = "selfserv-fault";
const RETRY: Duration = Duration::from_millis(500);

pub(super) struct Client {
    binding: Arc<KafkaBinding>,
    broker: Arc<Broker>,
    /// No request goes out before, or its reply could be missed.
    listening: SetOnce<()>,
    /// By idempotency key. The service's `concurrency` bounds them.
    waiting: Mutex<HashMap<Bytes, watch::Sender<Option<Record>>>>,
}

/// An attempt's interest in the reply, which another with the same key may share.
struct Awaited<'a>(&'a Client, Bytes, watch::Receiver<Option<Record>>);

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        let mut waiting = lock(&self.0.waiting);
        if waiting.get(&self.1).is_some_and(|reply| reply.receiver_count() == 1) {
            waiting.remove(&self.1);
        }
    }
}

impl Client {
    pub fn start(binding: &Arc<KafkaBinding>, broker: &Arc<Broker>, node: &str, health: &Arc<Health>) -> Arc<Self> {
        let (listening, waiting) = Default::default();
        let client = Arc::new(Self {
            binding: binding.clone(),
            broker: broker.clone(),
            listening,
            waiting,
        });
        tokio::spawn(
            health
                .stopped
                .clone()
                .run_until_cancelled_owned(client.clone().listen(node.into(), health.clone())),
        );
        client
    }

    /// Every replica reads every reply, and keeps those that it waits for.
    async fn listen(self: Arc<Self>, node: String, health: Arc<Health>) {
        let part = format!("reading `{}`", self.binding.reply);
        let mut reader = loop {
            let opened = Reader::whole(&self.broker, &node, &self.binding.reply, Start::End).await;
            health.set_notice(
                &part,
                opened
                    .as_ref()
                    .err()
                    .map(|why| format!("replies cannot be read: {why}")),
            );
            match opened {
                Ok(reader) => break reader,
                Err(_) => tokio::time::sleep(RETRY).await,
            }
        };
        let _ = self.listening.set(());
        loop {
            for received in reader.batch_of_whole(&self.broker).await {
                let record = received.record;
                let key = record
                    .header(CORRELATION)
                    .map_or(record.key.clone(), |key| key.to_owned().into());
                lock(&self.waiting)
                    .get(&key)
                    .filter(|reply| reply.borrow().is_none())
                    .map(|reply| reply.send_replace(Some(record)));
            }
        }
    }

    pub async fn attempt(&self, order: &CallOrder, timeout: Duration) -> Attempt {
        if tokio::time::timeout(timeout, self.listening.wait()).await.is_err() {
            return Err(Unavailable::untouched("its replies cannot be read"));
        }
        within(timeout, self.exchange(order)).await
    }

    async fn exchange(&self, order: &CallOrder) -> Attempt {
        let key = Bytes::from(order.idempotency_key.clone());
        let request = Record::new(
            key.clone(),
            if order.request.is_empty() {
                NULL
            } else {
                order.request.clone()
            },
        )
        .with(CORRELATION, key.clone())
        .with("idempotency-key", key.clone())
        .with("reply-to", self.binding.reply.clone())
        .with("traceparent", traceparent(order));
        let request = order
            .undoes
            .iter()
            .fold(request, |request, key| request.with("selfserv-undoes", key.clone()));
        let mut awaited = Awaited(
            self,
            key.clone(),
            lock(&self.waiting).entry(key).or_default().subscribe(),
        );
        match self.broker.publish(&self.binding.request, &request).await {
            Err(Undelivered::TooLarge) => {
                let message = format!("the request to `{}` is larger than the broker allows", order.service);
                return ended(Err(Fault::new("too_large", message)));
            }
            Err(Undelivered::Unsure(said)) => {
                return Err(Unavailable {
                    said,
                    ..Unavailable::doubtful("the broker did not take its request")
                });
            }
            Ok(()) => {}
        }
        let reply = awaited
            .2
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|reply| reply.clone())
            .unwrap_or_default();
        match reply.header(FAULT).map(str::trim) {
            None => ended(json_result(&order.service, &reply.value)),
            Some("unavailable") => Err(Unavailable::doubtful("it says that it is unavailable")),
            Some(kind) => {
                let kind = if kind.is_empty() {
                    "failed".into()
                } else {
                    format!("{kind:.1000}")
                };
                let fault = described_fault(
                    &reply.value,
                    Fault::new(&kind, format!("`{}` has refused", order.service)),
                );
                ended(Err(Fault { r#type: kind, ..fault }))
            }
        }
    }
}
