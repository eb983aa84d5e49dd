//! Starts instances and sends signals from the records of users' topics. A record may be read again, and still acts
//! once: a start has an idempotency key, and a signal's offset is journalled with it.

use super::{Bus, RETRY, Reader, Received, Start};
use crate::api::StartOptions;
use crate::mesh::{SignalTarget, Trigger, TriggerAction};
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use crate::worker::Tenure;
use bytes::Bytes;
use futures_util::future::join_all;
use selfserv_coordinator::id;
use selfserv_language::data::{Evaluator, NULL, Template, accept_json, parse_value};
use selfserv_proto::replica::Origin;
use serde_json::Value;
use std::collections::BTreeMap;
use std::sync::Arc;

/// A signal may overtake the record that starts its instance, on another topic.
const OVERTAKING_MS: u64 = 10_000;

/// What one record asks for.
struct Effect<'a> {
    received: &'a Received,
    /// An idempotency key for a start, and an instance for a signal.
    subject: String,
    /// The key that a signal's instance was found by.
    key: Option<String>,
    body: Bytes,
}

struct Firing {
    bus: Arc<Bus>,
    node: Node,
    trigger: Trigger,
}

impl Bus {
    async fn open_trigger(
        &self,
        Trigger {
            name, topic, from_end, ..
        }: &Trigger,
    ) -> Result<Reader, String> {
        Reader::whole(
            &self.broker,
            &format!("{}.trigger.{name}", self.node),
            topic,
            Start::Stored { or_end: *from_end },
        )
        .await
    }

    /// Fixes where `from: end` begins, so that nothing is missed which comes once the node is ready.
    pub(super) async fn mark_trigger_starts(&self, triggers: &[Trigger]) {
        for trigger in triggers.iter().filter(|trigger| trigger.from_end) {
            if let Ok(reader) = self.open_trigger(trigger).await {
                let _ = reader.store_now().await;
            }
        }
    }

    /// They last as long as the tenure of the node's first partition, so one replica reads them.
    pub fn run_triggers(self: &Arc<Self>, node: &Node, tenure: &Tenure) {
        for trigger in &node.parts.config.triggers {
            let firing = Firing {
                bus: self.clone(),
                node: node.clone(),
                trigger: trigger.clone(),
            };
            tenure.spawn(
                node.parts
                    .health
                    .draining
                    .clone()
                    .run_until_cancelled_owned(firing.run()),
            );
        }
    }
}

impl Firing {
    async fn run(self) {
        let broker = &self.bus.broker;
        self.bus.epoch.wait().await;
        let mut reader = self.patiently(|| self.bus.open_trigger(&self.trigger)).await;
        loop {
            reader.store(reader.positions());
            let batch = reader.batch_of_whole(broker).await;
            // Signals keep their order within each of the node's partitions. Starts need none.
            let mut lanes = BTreeMap::<usize, Vec<Effect>>::new();
            for (index, received) in batch.iter().enumerate() {
                match self.effect_of(received) {
                    Ok(Some(effect)) if matches!(self.trigger.action, TriggerAction::Start { .. }) => {
                        lanes.entry(index).or_default().push(effect)
                    }
                    Ok(Some(effect)) => {
                        let partition = id::slot(&effect.subject).unwrap_or(0) % self.bus.partitions;
                        lanes.entry(partition as usize).or_default().push(effect)
                    }
                    Ok(None) => {}
                    Err(reason) => self.bus.dead_letter(received, &reason).await,
                }
            }
            join_all(lanes.into_values().map(|lane| self.work_through(lane))).await;
        }
    }

    async fn work_through(&self, lane: Vec<Effect<'_>>) {
        for effect in lane {
            if let Some(refusal) = self.patiently(|| self.carry_out(&effect)).await {
                self.bus.dead_letter(effect.received, &refusal.detail).await;
            }
        }
    }

    /// Tries until it succeeds, and says once why it is waiting.
    async fn patiently<T, Attempt: Future<Output = Result<T, String>>>(&self, attempt: impl Fn() -> Attempt) -> T {
        let part = format!("the trigger `{}`", self.trigger.name);
        loop {
            let outcome = attempt().await;
            self.node.parts.health.set_notice(
                &part,
                outcome.as_ref().err().map(|why| format!("{part} is waiting: {why}")),
            );
            if let Ok(value) = outcome {
                return value;
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Nothing if its `when` does not hold.
    fn effect_of<'a>(&self, received: &'a Received) -> Result<Option<Effect<'a>>, String> {
        let Received {
            record,
            place,
            offset,
            timestamp,
        } = received;
        let value = accept_json(&record.value).map_err(|cause| format!("its value is not acceptable JSON: {cause}"))?;
        let value = value.ok_or("it has no value")?;
        let text = |bytes: &Bytes| Value::from(String::from_utf8_lossy(bytes));
        let lookup = |name: &str| match name {
            "value" => Some(value.clone()),
            "key" if record.key.is_empty() => Some(NULL),
            "key" => Some(text(&record.key).to_string().into()),
            _ => Some(
                Value::from_iter(record.headers.iter().map(|(name, it)| (name.clone(), text(it))))
                    .to_string()
                    .into(),
            ),
        };
        let mut evaluator = Evaluator::new(&lookup);
        if let Some(when) = &self.trigger.when
            && !evaluator.holds(when).map_err(|error| format!("`when`: {error}"))?
        {
            return Ok(None);
        }
        let mut render =
            |key: &str, template: &Template| evaluator.render(template).map_err(|error| format!("`{key}`: {error}"));
        let body = self
            .trigger
            .with
            .as_ref()
            .map_or(Ok(value.clone()), |with| render("with", with))?;
        let mut word = |key: &str, template| match parse_value(&render(key, template)?)? {
            Value::String(text) => Ok(text),
            Value::Number(number) => Ok(number.to_string()),
            _ => Err(format!("`{key}` gives neither text nor a number")),
        };
        let mut known_by = None;
        let subject = match &self.trigger.action {
            TriggerAction::Start { key: Some(key), .. } => word("key", key)?,
            // With the time, since a topic that is made anew has the same offsets again.
            TriggerAction::Start { .. } => format!("{} {offset} {timestamp}", self.source(place.partition)),
            TriggerAction::Signal {
                target: SignalTarget::Instance(instance),
                ..
            } => word("instance", instance)?,
            TriggerAction::Signal {
                target: SignalTarget::Keyed(service, key),
                ..
            } => id::keyed(&self.bus.node, service, known_by.insert(word("key", key)?).as_bytes()),
        };
        Ok(Some(Effect {
            received,
            subject,
            key: known_by,
            body,
        }))
    }

    fn source(&self, partition: u32) -> String {
        format!("{} {} {partition}", self.trigger.name, self.trigger.topic)
    }

    /// Gives the reason if the record is refused for good. An error is a reason to wait.
    async fn carry_out(
        &self,
        Effect {
            received,
            subject,
            key,
            body,
        }: &Effect<'_>,
    ) -> Result<Option<Problem>, String> {
        let Received {
            record,
            place,
            offset,
            timestamp,
        } = received;
        let (outcome, passing) = match &self.trigger.action {
            TriggerAction::Start { service, .. } => {
                let options = StartOptions {
                    idempotency_key: Some(subject.clone().into()),
                    traceparent: record.header("traceparent").map(str::to_owned),
                    ..StartOptions::default()
                };
                // The service may not have been deployed yet.
                (
                    self.node.start(service, body, options).await,
                    [ProblemKind::NotFound, ProblemKind::Overloaded].to_vec(),
                )
            }
            TriggerAction::Signal { name, .. } => {
                let origin = Origin {
                    source: self.source(place.partition),
                    offset: *offset,
                    timestamp: *timestamp,
                };
                let is_recent = crate::now().abs_diff(*timestamp as i64) < OVERTAKING_MS;
                let passing = is_recent.then_some(ProblemKind::NotFound).into_iter().collect();
                let named = |problem: Problem| match key {
                    Some(key) => problem
                        .kind
                        .because(format!("for the key `{key:.200}`: {}", problem.detail)),
                    None => problem,
                };
                (
                    self.node
                        .signal_once(subject, name, body, Some(origin))
                        .await
                        .map_err(named),
                    passing,
                )
            }
        };
        let is_passing =
            |kind| passing.contains(&kind) || matches!(kind, ProblemKind::Unavailable | ProblemKind::Internal);
        match outcome {
            Err(problem) if is_passing(problem.kind) => Err(problem.detail),
            outcome => Ok(outcome.err()),
        }
    }
}
