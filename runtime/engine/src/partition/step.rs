//! Gives one input to one instance, and keeps what it leads to for the next commit.

use super::outsiders::{for_community, opening, without_tables};
use super::{CallEvent, Partition, REPOSITORY};
use crate::persistence::Result;
use prost::Message as _;
use selfserv_community::Market;
use selfserv_coordinator::{Effect, Obstacle, Refusal, Turn, key};
use selfserv_proto::flow::{CallId, Envelope, Header, envelope::Message};
use selfserv_proto::store::Step;
use selfserv_proto::trace::Update;
use selfserv_wrapper::Input;

pub(super) struct Stepped {
    pub refusal: Option<Refusal>,
    pub obstacle: Option<Obstacle>,
}

/// Whether an input may be, or may complete, the answer to some work.
fn is_news_of_work(input: &Input) -> bool {
    use Message::{ChildNews, Escalation, Notification, Reply, Report, Sweep};
    matches!(
        input,
        Input::Call(..)
            | Input::Message {
                message: Notification(_) | Escalation(_) | Reply(_) | ChildNews(_) | Report(_) | Sweep(_),
                ..
            }
    )
}

impl<E: Market> Partition<E> {
    /// The two times are when the input happened, and now.
    pub(super) fn step(
        &mut self,
        instance: &str,
        header: Option<Header>,
        input: Input,
        (happened_at, now): (i64, i64),
    ) -> Result<Stepped> {
        let is_news = is_news_of_work(&input);
        // Whatever the sender's clock says, a thing has happened by the time that it is heard of.
        let happened_at = if is_news { happened_at.min(now) } else { now };
        // An instance that spins slows down as the repository falls behind with its trace.
        let rest = 1 + (self.links.backlog_for(REPOSITORY) >> 16) as i64;
        let released = self.committed_serial;
        let environment = &self.environment;
        let serial = &mut self.serial;
        let node = &self.settings.node;
        let ((output, told_time), changes) = self.instances.change(instance, now, |facts, latest_event| {
            let given = || header.map(|header| opening(header, instance, &input, environment));
            let Some(header) = facts.get::<Header>(key::HEADER).cloned().or_else(given) else {
                return Default::default();
            };
            let surroundings = environment;
            let mut turn = Turn {
                instance,
                header: &header,
                now,
                happened_at,
                rest,
                serial,
                released,
                surroundings,
            };
            let output = match environment.plan(&header.deployment) {
                Some(plan) => selfserv_wrapper::handle(&plan, facts, &mut turn, input),
                None if header.deployment.is_empty() => for_community(environment, facts, &mut turn, input),
                None => without_tables(node, &turn, input),
            };
            // News that is passed on keeps its time. A join may have needed something later, though it came first.
            if is_news || turn.happened_at < now {
                *latest_event = turn.happened_at.max(*latest_event);
            }
            let told_time = if is_news {
                *latest_event
            } else {
                output.settled_at.unwrap_or(now).max(*latest_event)
            };
            (output, told_time)
        })?;
        let mut sent = Vec::new();
        for effect in output.effects {
            match effect {
                Effect::Send { node, envelope } => {
                    let envelope = Envelope {
                        happened_at: Some(told_time),
                        ..envelope
                    };
                    sent.push(self.links.send(&node, envelope.encode_to_vec().into()));
                }
                Effect::Call(order) => self.released.calls.push(CallEvent::Start(order)),
                Effect::Abandon(id) => self.abandon(instance, id),
                Effect::Work(event) => {
                    let update = Update {
                        instance: instance.into(),
                        work: Some(*event),
                        ..Update::default()
                    };
                    sent.push(self.links.send(REPOSITORY, update.encode_to_vec().into()));
                }
                Effect::Span(span) => self.released.spans.push(*span),
                Effect::Alert { state, message } => {
                    tracing::warn!(
                        instance,
                        state,
                        "alert from `{state}` in {instance}: {:.1000}",
                        String::from_utf8_lossy(&message)
                    );
                }
            }
        }
        for update in output.updates {
            let parcel = self.links.send(REPOSITORY, update.encode_to_vec().into());
            if let Some(summary) = update.summary.filter(|summary| summary.status().has_ended()) {
                self.note_end(parcel.sequence, summary.clone());
                self.released.ended.push(summary);
            }
            sent.push(parcel);
        }
        if !changes.is_empty() || !sent.is_empty() {
            self.record(Step {
                instance: instance.into(),
                changes,
                sent,
            });
        }
        Ok(Stepped {
            refusal: output.refusal,
            obstacle: output.obstacle,
        })
    }

    /// A call that has not been released yet is simply never made.
    fn abandon(&mut self, instance: &str, id: CallId) {
        let calls = &mut self.released.calls;
        match calls
            .iter()
            .rposition(|event| matches!(event, CallEvent::Start(order) if order.id == id && order.instance == instance))
        {
            Some(at) => drop(calls.remove(at)),
            None => calls.push(CallEvent::Abandon(instance.into(), id)),
        }
    }
}
