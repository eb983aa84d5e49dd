//! Preconditions: when a state may start, and which tokens it takes.
//!
//! Everything that a precondition reads is on this node, so the facts under a path are the marking.

use crate::expiry::EarlyTimer;
use crate::key::{self, Key};
use crate::path::{self, Opener};
use crate::site::Site;
use crate::token::TokenExt;
use bytes::Bytes;
use selfserv_language::data::{NULL, builtin};
use selfserv_language::tables::{Coordinator, Entry, Join, Slot, Trigger, Work};
use selfserv_proto::facts::{Nudge, Owed, Visit, Waiting};
use selfserv_proto::flow::Token;
use selfserv_proto::trace::{Fault, Status};

/// Bounds the tokens and all else that one instance holds on one node, against a loop that spawns threads.
const MAX_FACTS: usize = 500_000;

/// A state's one token, with the timer that has run while it waited, or with why it fails.
type Admission = Result<(Token, Option<EarlyTimer>), (Token, Fault)>;

/// What a trigger has to say.
enum Readiness {
    Ready {
        result: Bytes,
        kind: &'static str,
        since: i64,
    },
    /// With no result of its own.
    Chosen,
    NotBefore(Option<i64>),
}

impl<'a> Site<'a, '_> {
    pub(crate) fn deposit(&mut self, token: Token, id: u32, edge: u32) {
        if self.facts.len() > MAX_FACTS {
            let state = self.coordinator(id).map_or("", |coordinator| &coordinator.state);
            return self.raise(
                token,
                Fault::new("too_large", format!("more than {MAX_FACTS} threads are waiting")),
                state,
            );
        }
        self.startable.push_back((token.path.clone(), id));
        let key = key::numbered(key::waiting(&token.path, edge), self.turn.next_serial());
        self.facts.put(
            key,
            Waiting {
                token: Some(token),
                since: self.turn.now,
            },
        );
    }

    pub(crate) fn try_start(&mut self, path: &Bytes, id: u32) {
        let Some(coordinator) = self.coordinator(id) else {
            return;
        };
        let is_enabled = self
            .facts
            .take::<Nudge>(&key::nudge(path, id))
            .is_some_and(|nudge| nudge.is_enabled);
        if self.is_held(path, id) {
            self.facts.put(
                key::nudge(path, id),
                Nudge {
                    path: path.clone(),
                    coordinator: id,
                    is_enabled,
                },
            );
            return self.pass_on_locks(&coordinator.entry);
        }
        if path::frames(path)
            .next_back()
            .is_some_and(|frame| frame.opener == Opener::Owner && frame.scope == id)
        {
            return self.start_element(path, coordinator);
        }
        if let Work::Place(consumers) = &coordinator.work {
            for consumer in consumers {
                self.try_start(path, *consumer);
                self.deliver_local();
            }
            self.wake_others(path, coordinator);
        } else {
            self.absorb_late_tokens(path, id, coordinator);
            match self.admit(path, id, coordinator, is_enabled) {
                Some(Ok((token, timer))) => {
                    self.take_locks(path, id, &coordinator.entry);
                    self.wake_others(path, coordinator);
                    return self.start(token, id, coordinator, timer);
                }
                Some(Err((token, fault))) => return self.fail_state(token, id, coordinator, fault),
                None => self.pass_on_locks(&coordinator.entry),
            }
        }
        if let Some(members) = coordinator.watch.and_then(|watch| self.plan.watches.get(&watch)) {
            self.deliver_local();
            self.raise_if_stuck(path, members);
        }
    }

    pub(crate) fn wake_others(&mut self, path: &Bytes, coordinator: &Coordinator) {
        self.startable
            .extend(coordinator.wakes.iter().map(|sleeper| (path.clone(), *sleeper)));
    }

    fn tokens_at(&self, path: &[u8], slot: Slot) -> usize {
        match slot {
            // More than a join can ask for make no difference.
            Slot::Queue(queue) => self
                .facts
                .under::<Waiting>(&key::waiting(path, queue))
                .take(1000)
                .count(),
            Slot::Busy(id) => self
                .facts
                .get::<Visit>(&key::visit(path, id))
                .is_some_and(|visit| !visit.lingering)
                .into(),
        }
    }

    pub(crate) fn first_token(&self, path: &[u8], queue: u32) -> Option<Key> {
        self.facts.first_under(&key::waiting(path, queue))
    }

    /// The tokens that a state would take, if its join and its milestone let it start.
    fn tokens_for(&self, path: &[u8], id: u32, entry: &Entry) -> Option<Vec<Key>> {
        if entry
            .during
            .is_some_and(|milestone| self.tokens_at(path, milestone) == 0)
        {
            return None;
        }
        let firsts = || entry.inputs.iter().map(|queue| self.first_token(path, *queue));
        let tokens: Vec<Key> = match &entry.join {
            Join::Any => vec![firsts().flatten().min_by_key(|key| key.last_chunk::<8>().copied())?],
            Join::All => firsts().collect::<Option<_>>()?,
            Join::Threads(count) => {
                let queued = |queue: &u32| {
                    self.facts
                        .under::<Waiting>(&key::waiting(path, *queue))
                        .take(*count)
                        .map(|(key, _)| key)
                        .collect::<Vec<_>>()
                };
                entry
                    .inputs
                    .iter()
                    .flat_map(queued)
                    .collect::<Vec<_>>()
                    .get(..*count)?
                    .iter()
                    .copied()
                    .cloned()
                    .collect()
            }
            Join::First { .. } if self.facts.has(&key::owed(path, id)) => return None,
            Join::First { count, .. } => {
                Some(firsts().flatten().collect::<Vec<_>>()).filter(|tokens| tokens.len() >= *count)?
            }
            Join::Or(net) => {
                firsts().flatten().next()?;
                let marking: Vec<usize> = net.places.iter().map(|slot| self.tokens_at(path, *slot)).collect();
                net.enables(&marking, &mut 0).then(|| firsts().flatten().collect())?
            }
        };
        Some(tokens).filter(|tokens| !tokens.is_empty())
    }

    /// Takes a state's tokens as one, if nothing keeps it from starting.
    fn admit(&mut self, path: &Bytes, id: u32, coordinator: &'a Coordinator, was_enabled: bool) -> Option<Admission> {
        let entry = &coordinator.entry;
        if self.facts.has(&key::visit(path, id)) {
            return None;
        }
        let Some(keys) = self.tokens_for(path, id, entry) else {
            self.end_offering(path, id, coordinator);
            return None;
        };
        if self.must_wait_for_lock(path, id, entry) {
            return None;
        }
        let readiness = entry
            .trigger
            .as_ref()
            .map(|trigger| self.readiness(trigger, path, (id, coordinator), &keys));
        let mut timer = self.early_timer(coordinator, &keys, was_enabled);
        if let Some(Ok(Readiness::NotBefore(due))) = readiness {
            let expiry = timer.as_ref().and_then(|timer| timer.due);
            match &mut timer {
                Some(timer) if expiry.is_some_and(|expiry| self.has_come(expiry, timer.since)) => {
                    timer.has_expired = true
                }
                _ => {
                    let nudge = Nudge {
                        path: path.clone(),
                        coordinator: id,
                        is_enabled: true,
                    };
                    self.facts.put_due(key::nudge(path, id), nudge, due.or(expiry));
                    return None;
                }
            }
            self.end_offering(path, id, coordinator);
        }
        let missing = entry
            .inputs
            .iter()
            .copied()
            .filter(|_| matches!(entry.join, Join::First { .. }));
        let missing: Vec<u32> = missing
            .filter(|queue| self.first_token(path, *queue).is_none())
            .collect();
        let mut token = merged(keys.iter().filter_map(|key| self.facts.take::<Waiting>(key)?.token))?;
        match &entry.join {
            Join::First {
                cancels: Some(targets), ..
            } => targets.iter().for_each(|target| self.cancel(&mut token, *target, id)),
            _ if !missing.is_empty() => self.facts.put(key::owed(path, id), Owed { edges: missing }),
            _ => {}
        }
        match readiness {
            Some(Err(fault)) => return Some(Err((token, fault))),
            Some(Ok(Readiness::Ready { result, .. })) if matches!(&coordinator.work, Work::Own(it) if it.may_retry()) =>
            {
                token.request = if result.is_empty() { NULL } else { result };
            }
            Some(Ok(Readiness::Ready { result, kind, since })) => {
                let execution = self.execution(&coordinator.state, kind, since, Status::Completed, &Ok(result.clone()));
                token.extend_trace(&self.entry(execution));
                token.assign(builtin::RESULT, result);
            }
            _ => {}
        }
        Some(Ok((token, timer)))
    }

    /// A time that has passed since the event in hand is left to its timer, so that what happened before it goes first.
    fn has_come(&self, time: i64, since: i64) -> bool {
        time <= self.turn.happened_at.max(since)
    }

    /// The variables of these waiting tokens together, and when the last of them came.
    pub(crate) fn view_of_waiting(&self, tokens: &[Key]) -> (Token, i64) {
        let waiting = || tokens.iter().filter_map(|key| self.facts.get::<Waiting>(key));
        let view = merged(waiting().filter_map(|waiting| waiting.token.as_ref()).map(Token::twin));
        (
            view.unwrap_or_default(),
            waiting().map(|waiting| waiting.since).max().unwrap_or_default(),
        )
    }

    fn readiness(
        &mut self,
        trigger: &Trigger,
        path: &[u8],
        (id, coordinator): (u32, &Coordinator),
        tokens: &[Key],
    ) -> Result<Readiness, Fault> {
        let (view, since) = self.view_of_waiting(tokens);
        Ok(match trigger {
            Trigger::Person { .. } => {
                let is_chosen = tokens
                    .first()
                    .is_some_and(|first| self.is_chosen_by_person(id, coordinator, first, &view));
                if is_chosen {
                    Readiness::Chosen
                } else {
                    Readiness::NotBefore(None)
                }
            }
            Trigger::Time(pause) => match self.end_of(&view, pause, since)? {
                due if !self.has_come(due, since) => Readiness::NotBefore(Some(due)),
                _ => Readiness::Ready {
                    result: Bytes::new(),
                    kind: "wait",
                    since,
                },
            },
            Trigger::Signal { name, buffered } => {
                let early = buffered.then(|| self.take_buffered_signal(name)).flatten();
                let payload = early.or_else(|| {
                    self.offered
                        .take_if(|signal| crate::signals::starts(&signal.name, name, path))
                        .map(|signal| signal.payload)
                });
                payload.map_or(Readiness::NotBefore(None), |result| Readiness::Ready {
                    result,
                    kind: "receive",
                    since,
                })
            }
        })
    }

    /// Ends the threads that come to a partial join after it has started. With the last, it resets.
    fn absorb_late_tokens(&mut self, path: &Bytes, id: u32, coordinator: &Coordinator) {
        let Join::First { absorb, .. } = coordinator.entry.join else {
            return;
        };
        let Some(owed) = self.facts.get::<Owed>(&key::owed(path, id)) else {
            return;
        };
        let (late, edges): (Vec<u32>, Vec<u32>) = owed
            .edges
            .iter()
            .partition(|edge| self.first_token(path, **edge).is_some());
        if late.is_empty() {
            return;
        }
        self.facts.take_any(&key::owed(path, id));
        if !edges.is_empty() {
            self.facts.put(key::owed(path, id), Owed { edges });
        }
        for edge in late {
            let token = self
                .first_token(path, edge)
                .and_then(|key| self.facts.take::<Waiting>(&key)?.token);
            if let Some(token) = token {
                self.follow(token, absorb, &coordinator.state);
            }
        }
        self.wake_others(path, coordinator);
    }

    /// A region is stuck when it has a token, and nothing in it is at work or lacks only a time, signal or lock.
    fn raise_if_stuck(&mut self, path: &Bytes, members: &[u32]) {
        let coordinators = || {
            members
                .iter()
                .filter_map(|id| Some((*id, self.plan.coordinators.get(id)?)))
        };
        let can_move = |(id, coordinator): (u32, &Coordinator)| {
            let owed = self
                .facts
                .get::<Owed>(&key::owed(path, id))
                .map_or(&[][..], |owed| &owed.edges);
            self.facts.has(&key::visit(path, id))
                || owed.iter().any(|edge| self.first_token(path, *edge).is_some())
                || (!matches!(coordinator.work, Work::Place(_))
                    && self.tokens_for(path, id, &coordinator.entry).is_some())
        };
        if coordinators().any(can_move) {
            return;
        }
        let first = |coordinator: &Coordinator| {
            coordinator
                .entry
                .inputs
                .iter()
                .find_map(|queue| self.first_token(path, *queue))
        };
        let mut consumers = coordinators().filter(|(_, coordinator)| !matches!(coordinator.work, Work::Place(_)));
        let Some((id, coordinator, key)) =
            consumers.find_map(|(id, coordinator)| Some((id, coordinator, first(coordinator)?)))
        else {
            return;
        };
        drop(consumers);
        if let Some(token) = self.facts.take::<Waiting>(&key).and_then(|waiting| waiting.token) {
            let message = format!(
                "`{}` has a token, and can never get the rest of what it needs",
                coordinator.state
            );
            self.fail_state(token, id, coordinator, Fault::new("deadlock", message));
        }
    }
}

fn merged(tokens: impl Iterator<Item = Token>) -> Option<Token> {
    tokens.reduce(|mut all, token| {
        all.merge(token);
        all
    })
}
