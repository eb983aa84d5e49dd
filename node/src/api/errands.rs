//! Lets any replica serve any request: what is for a partition that it does not have, it asks of whichever has.

use super::incidents::read_resolution;
use super::routing::Found;
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use crate::worker::{Ask, Identity, Seat};
use prost::Message;
use selfserv_proto::replica::errand::{self, callback};
use selfserv_proto::replica::{CommandKey, Errand, ErrandAnswer, Holder};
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

fn to_wire(ask: Ask) -> errand::Ask {
    use errand::Ask as Wire;
    match ask {
        Ask::Look => Wire::Look(true),
        Ask::Start { header, input, keyed } => {
            Wire::Start(errand::Start { header: Some(header), input, may_exist: keyed })
        }
        Ask::Callback { id, secret, outcome } => {
            let outcome = outcome.map(|it| it.map_or_else(callback::Outcome::Fault, callback::Outcome::Result));
            Wire::Callback(errand::Callback { id: Some(id), secret, outcome })
        }
        Ask::Command(Command::Signal(signal), identity) => {
            let origin = if let Some(Identity::Record(origin)) = identity { Some(origin) } else { None };
            Wire::Signal(errand::Signal { signal: Some(signal), origin })
        }
        Ask::Remember(_, answer) => Wire::Remember(answer),
        Ask::Command(Command::Extend { state, element }, _) => Wire::Extend(errand::Extend { state, element }),
        Ask::EndHabit(habit) => Wire::Habit(habit),
        Ask::Command(Command::Work(order), _) => Wire::Work(order),
        Ask::Command(Command::Raise(raise), _) => Wire::Raise(raise),
        Ask::Command(Command::Suspend(suspension), _) => Wire::Suspend(suspension),
        Ask::Command(Command::Continue(suspension), _) => Wire::Continue(suspension),
        Ask::Command(Command::Freeze, _) => Wire::Freeze(true),
        Ask::Command(Command::Resume, _) => Wire::Resume(true),
        Ask::Command(Command::Cancel { undoes }, _) => Wire::Cancel(undoes),
        Ask::Command(Command::Resolve(resolution), _) => Wire::Resolve(errand::Resolve {
            incident: resolution.incident,
            decision: resolution.decision.name().into(),
            details: resolution.details,
        }),
    }
}

fn from_wire(ask: errand::Ask, key: Option<CommandKey>) -> Result<Ask, Problem> {
    use errand::Ask as Wire;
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
        Wire::Start(it) => Ask::Start { header: it.header.unwrap_or_default(), input: it.input, keyed: it.may_exist },
        Wire::Callback(errand::Callback { id, secret, outcome }) => {
            let outcome = outcome.map(|outcome| match outcome {
                callback::Outcome::Result(result) => Ok(result),
                callback::Outcome::Fault(fault) => Err(fault),
            });
            Ask::Callback { id: id.unwrap_or_default(), secret, outcome }
        }
        Wire::Signal(errand::Signal { signal, origin }) => {
            let identity = origin.map(Identity::Record).or(key.map(Identity::Key));
            Ask::Command(Command::Signal(signal.unwrap_or_default()), identity)
        }
        Wire::Extend(errand::Extend { state, element }) => command(Command::Extend { state, element }),
        Wire::Freeze(_) => command(Command::Freeze),
        Wire::Resume(_) => command(Command::Resume),
        Wire::Cancel(undoes) => command(Command::Cancel { undoes }),
        Wire::Resolve(it) => command(Command::Resolve(read_resolution(it.incident, &it.decision, &it.details)?)),
    })
}

/// Whether doing it twice is the same as doing it once. A key does not make it so, since a replica of release 0.1.0 ignores keys.
fn is_repeatable(errand: &Errand) -> bool {
    use errand::Ask as Wire;
    match &errand.ask {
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
        let errand = |ask, wait: Duration| Errand {
            partition,
            instance: id.into(),
            wait_ms: wait.as_millis() as u64,
            key: key_of(&ask),
            ask: Some(to_wire(ask)),
            holder: None,
        };
        let mut latest = self.send_errand(errand(ask, Duration::ZERO)).await?.summary;
        while latest.as_ref().is_some_and(|summary| !summary.status().has_ended()) {
            let left = deadline.saturating_duration_since(Instant::now());
            if left.as_millis() == 0 {
                break;
            }
            // The request has taken effect, so from here on the worst is an old status.
            let look =
                timeout(left + Duration::from_secs(1), self.send_errand(errand(Ask::Look, left.min(LONGEST_LOOK))));
            match self.parts.health.draining.run_until_cancelled(look).await {
                Some(Ok(Ok(answer))) => latest = answer.summary,
                Some(Ok(Err(_))) => sleep(left.min(Duration::from_millis(250))).await,
                _ => break,
            }
        }
        Ok(latest)
    }

    pub(crate) async fn send_errand(&self, errand: Errand) -> Result<ErrandAnswer, Problem> {
        self.ready()
            .or_else(|problem| if self.parts.health.draining.is_cancelled() { Ok(()) } else { Err(problem) })?;
        let takeover = self.bus().map(|bus| bus.broker.kafka.takeover).unwrap_or_default();
        let (patience, partition) = (PATIENCE + takeover * 2 + Duration::from_millis(errand.wait_ms), errand.partition);
        let answer = timeout(patience, self.pursue(errand)).await.map_err(|_| {
            let why = format!("no replica answers for partition {partition}; the request may have taken effect");
            ProblemKind::Unavailable.because(why)
        })??;
        if answer.problem.is_empty() {
            Ok(answer)
        } else {
            Err(ProblemKind::named(&answer.problem).because(answer.detail))
        }
    }

    async fn pursue(&self, mut errand: Errand) -> Result<ErrandAnswer, Problem> {
        if let Some(seat) = self.safe_seat(errand.partition).await {
            match self.carry_out(&seat, errand.clone()).await {
                Some(answer) => return Ok(answer),
                None if is_repeatable(&errand) => {}
                None => return Err(unsettled()),
            }
        }
        if let Some(errand::Ask::Start(start)) = &mut errand.ask {
            start.may_exist = true;
        }
        loop {
            if !is_repeatable(&errand) {
                errand.holder =
                    self.ask_replicas(&Errand { partition: errand.partition, ..Errand::default() }).await?.holder;
            }
            let answer = self.ask_replicas(&errand).await?;
            if !answer.has_moved {
                return Ok(answer);
            }
        }
    }

    /// This one hears it too, and may have the partition by then.
    async fn ask_replicas(&self, errand: &Errand) -> Result<ErrandAnswer, Problem> {
        let errands = &self.replica().ok_or_else(|| Problem::internal("the node has no replicas"))?.errands;
        let asked = errands.ask(self.name(), errand.encode_to_vec()).await;
        let asked = asked
            .map_err(|why| ProblemKind::Unavailable.because(format!("{why}; the request may have taken effect")))?;
        ErrandAnswer::decode(asked.answer().await).map_err(Problem::internal)
    }

    async fn safe_seat(&self, partition: u32) -> Option<std::sync::Arc<Seat>> {
        let seat = self.parts.seats.get(partition)?;
        seat.tenure.ended.run_until_cancelled(seat.tenure.is_safe()).await.map(|()| seat.clone())
    }

    /// Nothing if it is for another replica.
    pub(crate) async fn run_errand(&self, errand: Errand) -> Option<ErrandAnswer> {
        let replica = self.replica()?.id;
        let wanted = errand.holder;
        if wanted.is_some_and(|holder| holder.replica != replica) {
            return None;
        }
        let seat = self.safe_seat(errand.partition).await;
        let Some(seat) = seat.filter(|seat| wanted.is_none_or(|holder| holder.epoch == seat.tenure.epoch)) else {
            return wanted.map(|_| ErrandAnswer { has_moved: true, ..ErrandAnswer::default() });
        };
        // The replica that was asked may know of a newer version.
        if matches!(errand.ask, Some(errand::Ask::Start(_))) {
            self.refresh().await.ok()?;
        }
        let answer = self.carry_out(&seat, errand).await.or_else(|| wanted.map(|_| refusal(unsettled())))?;
        Some(ErrandAnswer { holder: Some(Holder { replica, epoch: seat.tenure.epoch }), ..answer })
    }

    /// Nothing if the partition has stopped before it answered.
    async fn carry_out(&self, seat: &Seat, Errand { instance, wait_ms, ask, key, .. }: Errand) -> Option<ErrandAnswer> {
        let mut answer = ErrandAnswer::default();
        let is_work = matches!(ask, Some(errand::Ask::Work(_) | errand::Ask::Habit(_)));
        let outcome = match ask {
            None => Ok(()),
            Some(errand::Ask::Claim(service)) => self.task_queue(&service).map(|queue| answer.task = queue.try_claim()),
            Some(errand::Ask::Heartbeat(token)) => {
                self.renew_task(&token).map(|lease| answer.lease_ms = lease.map(|lease| lease.as_millis() as u64))
            }
            Some(errand::Ask::Census(it)) => {
                self.count_in(seat, it.deployments).await.map(|count| answer.instances = count)
            }
            Some(errand::Ask::Locate(_)) => seat.locate(instance).await.map(|found| answer.whereabouts = Some(found)),
            Some(errand::Ask::Sheet(item)) => seat.sheet(instance, item).await.map(|sheet| answer.sheet = sheet),
            Some(errand::Ask::Recall(_)) => {
                seat.recall(key.unwrap_or_default()).await.map(|used| answer.used_key = used)
            }
            Some(ask) => match from_wire(ask, key) {
                Ok(ask) => {
                    let wait = Duration::from_millis(wait_ms).min(LONGEST_LOOK);
                    self.ask_seat(seat, &instance, ask, wait).await?.map(|found| answer.summary = found)
                }
                Err(problem) => Err(problem),
            },
        };
        // Whoever hears of an end, or has worked on an item, may query any replica next.
        if is_work || answer.summary.as_ref().is_some_and(|summary| summary.status().has_ended()) {
            seat.publish_traces().await?;
        }
        Some(outcome.map_or_else(refusal, |()| answer))
    }
}

fn refusal(problem: Problem) -> ErrandAnswer {
    ErrandAnswer { problem: problem.kind.codes().0.into(), detail: problem.detail, ..ErrandAnswer::default() }
}
