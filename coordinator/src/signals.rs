//! Signals. All that listen for them are on the wrapper's node.
//!
//! A signal goes to the rules of active states, innermost first and to all parallel ones. Unless one
//! settles it, it then goes to the `receive` that has waited longest, or into the buffer.

use crate::key;
use crate::path::{self, Opener};
use crate::rules::Response;
use crate::site::{Refusal, Site};
use bytes::Bytes;
use selfserv_language::tables::{Event, Trigger, Work};
use selfserv_proto::facts::{Activation, Nudge, Reaction, Signal, Visit, reaction};
use std::cmp::Reverse;

/// How many signals of one instance may be buffered or in the middle of a rule, and their size together.
const MAX_PENDING: usize = 1000;
const MAX_PENDING_BYTES: usize = 16 << 20;

impl Site<'_, '_> {
    pub fn signal(&mut self, signal: Signal) -> Result<(), Refusal> {
        let buffered = self.facts.under::<Signal>(key::SIGNALS).map(|(_, signal)| signal);
        let in_rules = self.facts.in_activations::<Activation>().filter_map(|(_, activation)| {
            let Some(reaction::Event::Signal(signal)) = &activation.reaction.as_ref()?.event else {
                return None;
            };
            Some(signal)
        });
        let pending = buffered.chain(in_rules).chain([&signal]);
        let (count, bytes) = pending.fold((0, 0), |(count, bytes), signal| {
            (count + 1, bytes + signal.payload.len())
        });
        // A signal that ends a wait must get through, or a full buffer could never drain.
        if (count > MAX_PENDING || bytes > MAX_PENDING_BYTES) && !self.is_awaited(&signal.name) {
            let limit = MAX_PENDING_BYTES >> 20;
            return Err(Refusal::Full(format!(
                "an instance holds at most {MAX_PENDING} pending signals, of {limit} MiB in all"
            )));
        }
        let last_held = self
            .facts
            .keys_under(&key::held_signals())
            .pop()
            .and_then(|key| self.facts.due(&key));
        if self.is_frozen() || last_held.is_some() || self.is_behind(self.turn.now) {
            // As a timer, it takes effect in the order of time with all else that was held back.
            let due = last_held.max(Some(self.turn.now + 1));
            self.facts
                .put_due(key::numbered(key::held_signals(), self.turn.next_serial()), signal, due);
        } else {
            self.dispatch(signal);
        }
        Ok(())
    }

    fn is_awaited(&self, name: &str) -> bool {
        let ends_a_state = |work: &Work| is_interrupted_by(work, name) || receives(work, name);
        !self.is_frozen() && (!self.visits_where(ends_a_state).is_empty() || !self.triggered_by(name).is_empty())
    }

    /// The owners with a rule that aborts their work on this signal, each after the path of its visit.
    pub(crate) fn scopes_interrupted_by(&self, name: &str) -> Vec<(Bytes, u32)> {
        let owners = self.visits_where(|work| is_interrupted_by(work, name));
        owners.into_iter().map(|(path, id, _)| (path, id)).collect()
    }

    /// The states that have a token in a place before them, and lack only this signal.
    fn triggered_by(&self, signal: &str) -> Vec<Nudge> {
        let trigger = |nudge: &Nudge| self.plan.coordinators.get(&nudge.coordinator)?.entry.trigger.as_ref();
        let waiting = self.facts.in_activations::<Nudge>().map(|(_, nudge)| nudge);
        waiting
            .filter(|nudge| matches!(trigger(nudge), Some(Trigger::Signal { name, .. }) if starts(signal, name, &nudge.path)))
            .cloned()
            .collect()
    }

    /// The path, coordinator and serial of the active states whose work passes the test.
    pub(crate) fn visits_where(&self, wanted: impl Fn(&Work) -> bool) -> Vec<(Bytes, u32, u64)> {
        let found = self.facts.in_activations::<Visit>().filter_map(|(_, visit)| {
            let work = &self.plan.coordinators.get(&visit.coordinator)?.work;
            let token = visit.token.as_ref().filter(|_| !visit.interrupted && wanted(work))?;
            Some((token.path.clone(), visit.coordinator, visit.serial))
        });
        found.collect()
    }

    pub(crate) fn dispatch(&mut self, signal: Signal) {
        let response = self.offer_to_rules(&signal);
        if response == Response::Settled {
            return;
        }
        self.deliver_local();
        let receivers = self.visits_where(|work| receives(work, &signal.name));
        let first = receivers.into_iter().min_by_key(|(.., serial)| *serial);
        if let Some(visit) = first.and_then(|(path, id, _)| self.facts.take::<Visit>(&key::visit(&path, id))) {
            return self.complete(visit, Ok(signal.payload));
        }
        let triggered = self.triggered_by(&signal.name);
        self.offered = Some(signal);
        for nudge in triggered {
            self.try_start(&nudge.path, nudge.coordinator);
            self.deliver_local();
        }
        let Some(signal) = self.offered.take() else { return };
        if self
            .plan
            .front
            .as_ref()
            .is_some_and(|front| front.buffered_signals.contains(&signal.name))
        {
            self.facts.put(
                key::numbered(key::buffered_signals(&signal.name), self.turn.next_serial()),
                signal,
            );
        } else if response == Response::Ignored {
            self.trace_unclaimed(signal);
        }
    }

    fn offer_to_rules(&mut self, signal: &Signal) -> Response {
        let listens = |work: &Work| matches!(work, Work::Own(owner) if owner.rules.iter().any(|rule| is_for(&rule.event, &signal.name)));
        let mut owners = self.visits_where(listens);
        owners.sort_by_key(|(path, _, serial)| (Reverse(path.len()), *serial));
        let mut settled_at: Vec<Bytes> = Vec::new();
        let mut strongest = Response::Ignored;
        for (path, id, _) in owners {
            let inside = path::owned_by(&path, id);
            if settled_at.iter().any(|settled| settled.starts_with(&inside)) {
                continue;
            }
            // An earlier rule may have ended the whole instance.
            let Some(scope) = self.load_scope(&path, id) else {
                continue;
            };
            let response = self.react(
                scope,
                Reaction {
                    event: Some(reaction::Event::Signal(signal.clone())),
                    ..Reaction::default()
                },
            );
            if response == Response::Settled {
                settled_at.push(path);
            }
            strongest = strongest.max(response);
        }
        strongest
    }

    pub(crate) fn take_buffered_signal(&mut self, name: &str) -> Option<Bytes> {
        let key = self.facts.first_under(&key::buffered_signals(name))?;
        self.facts.take::<Signal>(&key).map(|signal| signal.payload)
    }

    /// Records the signals that nothing took, as the instance ends.
    pub fn drop_signals(&mut self) {
        for key in self.facts.keys_under(key::SIGNALS) {
            if let Some(signal) = self.facts.take::<Signal>(&key) {
                self.trace_unclaimed(signal);
            }
        }
    }
}

fn is_for(event: &Event, name: &str) -> bool {
    matches!(event, Event::Signal(signal) if signal == name)
}

fn is_interrupted_by(work: &Work, name: &str) -> bool {
    matches!(work, Work::Own(owner) if owner.rules.iter().any(|rule| is_for(&rule.event, name) && rule.interrupts()))
}

fn receives(work: &Work, name: &str) -> bool {
    matches!(work, Work::Receive { signal, .. } if signal == name)
}

/// Where a state waits in several elements of an `each`, `name#2` is for the second.
pub(crate) fn starts(signal: &str, name: &str, path: &[u8]) -> bool {
    let element = || path::frames(path).rfind(|frame| frame.opener == Opener::Element);
    signal == name || element().is_some_and(|element| signal == format!("{name}#{}", element.number + 1))
}
