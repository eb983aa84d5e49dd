//! Lets any replica serve any request: what is for a partition that it does not have, it asks of whichever has.

use super::incidents::read_resolution;
use super::routing::Found;
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use crate::worker::{Ask, Identity, PartitionHandle};
use prost::Message;
use selfserv_proto::replica::forwarded_request::{self, callback};
use selfserv_proto::replica::{CommandKey, ForwardedAnswer, ForwardedRequest, Holder};
use selfserv_wrapper::Command;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

/// A longer wait is several, so that a client that has gone costs the other replica little.
const LONGEST_LOOK: Duration = Duration::from_secs(20);
/// How long a request waits for its partition to find a holder, on top of twice the time to take over.
const PATIENCE: Duration = Duration::from_secs(20);

fn key_of(ask: &Ask) -> Option<CommandKey> {
    match ask {
        Ask::Command(_, Some(Identity::Key(key))) | Ask::Remember(key, _) => Some(key.clone()),
        _ => None,
    }
}

fn to_wire(ask: Ask) -> forwarded_request::Ask {
    use forwarded_request::Ask as Wire;
    match ask {
        Ask::Look => Wire::Look(true),
        Ask::Start { header, input, keyed } => Wire::Start(forwarded_request::Start {
            header: Some(header),
            input,
            may_exist: keyed,
        }),
        Ask::Callback { id, secret, outcome } => {
            let outcome = outcome.map(|it| it.map_or_else(callback::Outcome::Fault, callback::Outcome::Result));
            Wire::Callback(forwarded_request::Callback {
                id: Some(id),
                secret,
                outcome,
            })
        }
        Ask::Command(Command::Signal(signal), identity) => {
            let origin = if let Some(Identity::Record(origin)) = identity {
                Some(origin)
            } else {
                None
            };
            Wire::Signal(forwarded_request::Signal {
                signal: Some(signal),
                origin,
            })
        }
        Ask::Remember(_, answer) => Wire::Remember(answer),
        Ask::Command(Command::Extend { state, element }, _) => {
            Wire::Extend(forwarded_request::Extend { state, element })
        }
        Ask::EndHabit(habit) => Wire::Habit(habit),
        Ask::Command(Command::Work(order), _) => Wire::Work(order),
        Ask::Command(Command::Raise(raise), _) => Wire::Raise(raise),
        Ask::Command(Command::Suspend(suspension), _) => Wire::Suspend(suspension),
        Ask::Command(Command::Continue(suspension), _) => Wire::Continue(suspension),
        Ask::Command(Command::Freeze, _) => Wire::Freeze(true),
        Ask::Command(Command::Resume, _) => Wire::Resume(true),
        Ask::Command(Command::Cancel { undoes }, _) => Wire::Cancel(undoes),
        Ask::Command(Command::Resolve(resolution), _) => Wire::Resolve(forwarded_request::Resolve {
            incident: resolution.incident,
            decision: resolution.decision.name().into(),
            details: resolution.details,
        }),
    }
}

fn from_wire(ask: forwarded_request::Ask, key: Option<CommandKey>) -> Result<Ask, Problem> {
    use forwarded_request::Ask as Wire;
    let command = |command| Ask::Command(command, key.clone().map(Identity::Key));
    Ok(match ask {
        Wire::Look(_) | Wire::Claim(_) | Wire::Heartbeat(_) | Wire::Census(_) | Wire::Locate(_) | Wire::Sheet(_) => {
            Ask::Look
        }
        Wire::Recall(_) => Ask::Look,
        Wire::Remember(answer) => Ask::Remember(key.unwrap_or_default(), answer),
        Wire::Habit(habit) => Ask::EndHabit(habit),
        Wire::Work(order) => command(Command::Work(order)),
        Wire::Raise(raise) => command(Command::Raise(raise)),
        Wire::Suspend(suspension) => command(Command::Suspend(suspension)),
        Wire::Continue(suspension) => command(Command::Continue(suspension)),
        Wire::Start(it) => Ask::Start {
            header: it.header.unwrap_or_default(),
            input: it.input,
            keyed: it.may_exist,
        },
        Wire::Callback(forwarded_request::Callback { id, secret, outcome }) => {
            let outcome = outcome.map(|outcome| match outcome {
                callback::Outcome::Result(result) => Ok(result),
                callback::Outcome::Fault(fault) => Err(fault),
            });
            Ask::Callback {
                id: id.unwrap_or_default(),
                secret,
                outcome,
            }
        }
        Wire::Signal(forwarded_request::Signal { signal, origin }) => {
            let identity = origin.map(Identity::Record).or(key.map(Identity::Key));
            Ask::Command(Command::Signal(signal.unwrap_or_default()), identity)
        }
        Wire::Extend(forwarded_request::Extend { state, element }) => command(Command::Extend { state, element }),
        Wire::Freeze(_) => command(Command::Freeze),
        Wire::Resume(_) => command(Command::Resume),
        Wire::Cancel(undoes) => command(Command::Cancel { undoes }),
        Wire::Resolve(it) => command(Command::Resolve(read_resolution(
            it.incident,
            &it.decision,
            &it.details,
        )?)),
    })
}

/// Whether doing it twice is the same as doing it once. A key does not make it so, since a replica of release 0.1.0 ignores keys.
fn is_repeatable(forwarded_request: &ForwardedRequest) -> bool {
    use forwarded_request::Ask as Wire;
    match &forwarded_request.ask {
        Some(Wire::Signal(signal)) => signal.origin.is_some(),
        Some(
            Wire::Extend(_) | Wire::Freeze(_) | Wire::Resume(_) | Wire::Resolve(_) | Wire::Work(_) | Wire::Raise(_),
        ) => false,
        _ => true,
    }
}

fn unsettled() -> Problem {
    ProblemKind::Unavailable.because("the replica that had this instance has gone; the request may have taken effect")
}

impl Node {
    pub(super) async fn ask_holder(&self, partition: u32, id: &str, ask: Ask, wait: Duration) -> Found {
        let deadline = Instant::now() + wait;
        let forwarded_request = |ask, wait: Duration| ForwardedRequest {
            partition,
            instance: id.into(),
            wait_ms: wait.as_millis() as u64,
            key: key_of(&ask),
            ask: Some(to_wire(ask)),
            holder: None,
        };
        let mut latest = self.forward(forwarded_request(ask, Duration::ZERO)).await?.summary;
        while latest.as_ref().is_some_and(|summary| !summary.status().has_ended()) {
            let left = deadline.saturating_duration_since(Instant::now());
            if left.as_millis() == 0 {
                break;
            }
            // The request has taken effect, so from here on the worst is an old status.
            let look = timeout(
                left + Duration::from_secs(1),
                self.forward(forwarded_request(Ask::Look, left.min(LONGEST_LOOK))),
            );
            match self.parts.health.draining.run_until_cancelled(look).await {
                Some(Ok(Ok(answer))) => latest = answer.summary,
                Some(Ok(Err(_))) => sleep(left.min(Duration::from_millis(250))).await,
                _ => break,
            }
        }
        Ok(latest)
    }

    pub(crate) async fn forward(&self, forwarded_request: ForwardedRequest) -> Result<ForwardedAnswer, Problem> {
        self.ready().or_else(|problem| {
            if self.parts.health.draining.is_cancelled() {
                Ok(())
            } else {
                Err(problem)
            }
        })?;
        let takeover = self.bus().map(|bus| bus.broker.kafka.takeover).unwrap_or_default();
        let patience = PATIENCE + takeover * 2 + Duration::from_millis(forwarded_request.wait_ms);
        let partition = forwarded_request.partition;
        let answer = timeout(patience, self.pursue(forwarded_request)).await.map_err(|_| {
            let why = format!("no replica answers for partition {partition}; the request may have taken effect");
            ProblemKind::Unavailable.because(why)
        })??;
        if answer.problem.is_empty() {
            Ok(answer)
        } else {
            Err(ProblemKind::named(&answer.problem).because(answer.detail))
        }
    }

    async fn pursue(&self, mut forwarded_request: ForwardedRequest) -> Result<ForwardedAnswer, Problem> {
        if let Some(handle) = self.safe_partition(forwarded_request.partition).await {
            match self.carry_out(&handle, forwarded_request.clone()).await {
                Some(answer) => return Ok(answer),
                None if is_repeatable(&forwarded_request) => {}
                None => return Err(unsettled()),
            }
        }
        if let Some(forwarded_request::Ask::Start(start)) = &mut forwarded_request.ask {
            start.may_exist = true;
        }
        loop {
            if !is_repeatable(&forwarded_request) {
                forwarded_request.holder = self
                    .ask_replicas(&ForwardedRequest {
                        partition: forwarded_request.partition,
                        ..ForwardedRequest::default()
                    })
                    .await?
                    .holder;
            }
            let answer = self.ask_replicas(&forwarded_request).await?;
            if !answer.has_moved {
                return Ok(answer);
            }
        }
    }

    /// This one hears it too, and may have the partition by then.
    async fn ask_replicas(&self, forwarded_request: &ForwardedRequest) -> Result<ForwardedAnswer, Problem> {
        let forwarding = &self
            .replica()
            .ok_or_else(|| Problem::internal("the node has no replicas"))?
            .forwarding;
        let asked = forwarding.ask(self.name(), forwarded_request.encode_to_vec()).await;
        let asked = asked
            .map_err(|why| ProblemKind::Unavailable.because(format!("{why}; the request may have taken effect")))?;
        ForwardedAnswer::decode(asked.answer().await).map_err(Problem::internal)
    }

    async fn safe_partition(&self, partition: u32) -> Option<std::sync::Arc<PartitionHandle>> {
        let handle = self.parts.partition_handles.get(partition)?;
        handle
            .tenure
            .ended
            .run_until_cancelled(handle.tenure.is_safe())
            .await
            .map(|()| handle.clone())
    }

    /// Nothing if it is for another replica.
    pub(crate) async fn run_forwarded(&self, forwarded_request: ForwardedRequest) -> Option<ForwardedAnswer> {
        let replica = self.replica()?.id;
        let wanted = forwarded_request.holder;
        if wanted.is_some_and(|holder| holder.replica != replica) {
            return None;
        }
        let handle = self.safe_partition(forwarded_request.partition).await;
        let Some(handle) = handle.filter(|handle| wanted.is_none_or(|holder| holder.epoch == handle.tenure.epoch))
        else {
            return wanted.map(|_| ForwardedAnswer {
                has_moved: true,
                ..ForwardedAnswer::default()
            });
        };
        // The replica that was asked may know of a newer version.
        if matches!(forwarded_request.ask, Some(forwarded_request::Ask::Start(_))) {
            self.refresh().await.ok()?;
        }
        let answer = self
            .carry_out(&handle, forwarded_request)
            .await
            .or_else(|| wanted.map(|_| refusal(unsettled())))?;
        Some(ForwardedAnswer {
            holder: Some(Holder {
                replica,
                epoch: handle.tenure.epoch,
            }),
            ..answer
        })
    }

    /// Nothing if the partition has stopped before it answered.
    async fn carry_out(
        &self,
        handle: &PartitionHandle,
        ForwardedRequest {
            instance,
            wait_ms,
            ask,
            key,
            ..
        }: ForwardedRequest,
    ) -> Option<ForwardedAnswer> {
        let mut answer = ForwardedAnswer::default();
        let is_work = matches!(
            ask,
            Some(forwarded_request::Ask::Work(_) | forwarded_request::Ask::Habit(_))
        );
        let outcome = match ask {
            None => Ok(()),
            Some(forwarded_request::Ask::Claim(service)) => {
                self.task_queue(&service).map(|queue| answer.task = queue.try_claim())
            }
            Some(forwarded_request::Ask::Heartbeat(token)) => self
                .renew_task(&token)
                .map(|lease| answer.lease_ms = lease.map(|lease| lease.as_millis() as u64)),
            Some(forwarded_request::Ask::Census(it)) => self
                .count_in(handle, it.deployments)
                .await
                .map(|count| answer.instances = count),
            Some(forwarded_request::Ask::Locate(_)) => handle
                .locate(instance)
                .await
                .map(|found| answer.whereabouts = Some(found)),
            Some(forwarded_request::Ask::Sheet(item)) => {
                handle.sheet(instance, item).await.map(|sheet| answer.sheet = sheet)
            }
            Some(forwarded_request::Ask::Recall(_)) => handle
                .recall(key.unwrap_or_default())
                .await
                .map(|used| answer.used_key = used),
            Some(ask) => match from_wire(ask, key) {
                Ok(ask) => {
                    let wait = Duration::from_millis(wait_ms).min(LONGEST_LOOK);
                    self.ask_partition(handle, &instance, ask, wait)
                        .await?
                        .map(|found| answer.summary = found)
                }
                Err(problem) => Err(problem),
            },
        };
        // Whoever hears of an end, or has worked on an item, may query any replica next.
        if is_work
            || answer
                .summary
                .as_ref()
                .is_some_and(|summary| summary.status().has_ended())
        {
            handle.publish_traces().await?;
        }
        Some(outcome.map_or_else(refusal, |()| answer))
    }
}

fn refusal(problem: Problem) -> ForwardedAnswer {
    ForwardedAnswer {
        problem: problem.kind.codes().0.into(),
        detail: problem.detail,
        ..ForwardedAnswer::default()
    }
}
