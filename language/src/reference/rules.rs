//! Signals, timers and faults, and the rules that react to them.

use super::{Fault, Machine, Part, Path, Stage, Visit, above, below, state_of};
use crate::definition::{Action, Kind, ROOT};
use crate::tables::Event;
use bytes::Bytes;

#[derive(Clone, Debug, Hash)]
pub(super) enum Happening {
    Signal(String, Bytes),
    Timer(usize),
    Fault(Fault),
}

/// How far an event has got through a visit's rules.
#[derive(Clone, Debug, Hash)]
pub(super) struct Reaction {
    pub event: Happening,
    rule: usize,
    action: usize,
}

impl Machine<'_> {
    pub fn signal(&mut self, name: &str, payload: Bytes) {
        let is_kept = |name: &str| {
            self.definition
                .states
                .iter()
                .any(|state| matches!(&state.kind, Kind::Receive { signal, buffered: true } if signal == name))
        };
        // One that is not buffered can be taken only until the next comes.
        self.now.signals.retain(|(name, _)| is_kept(name));
        let mut listeners: Vec<Path> =
            self.now.visits.keys().filter(|visit| !self.state(visit).rules.is_empty()).cloned().collect();
        listeners.sort_by_key(|visit| std::cmp::Reverse(visit.len()));
        let mut settled: Vec<Path> = Vec::new();
        for visit in listeners {
            let is_open = self.now.visits.get(&visit).is_some_and(Visit::is_active)
                && !settled.iter().any(|inner| inner.starts_with(&visit));
            if is_open && self.react(&visit, Happening::Signal(name.into(), payload.clone())) {
                settled.push(visit);
            }
        }
        let is_awaited = self
            .definition
            .states
            .iter()
            .any(|state| matches!(&state.kind, Kind::Receive { signal, .. } if signal == name));
        self.now.signals.extend((settled.is_empty() && is_awaited).then(|| (name.into(), payload)));
        if !is_kept(name) && !self.moves().iter().any(|next| matches!(next, super::Move::Take(work) | super::Move::Start { visit: work, .. } if matches!(&self.state(work).kind, Kind::Receive { signal, .. } if signal == name))) {
            self.now.signals.retain(|(other, _)| other != name);
        }
    }

    pub(super) fn has_signal(&self, name: &str) -> bool {
        self.now.signals.iter().any(|(other, _)| other == name)
    }

    pub(super) fn take_signal(&mut self, work: &Path) {
        let Kind::Receive { signal, .. } = &self.state(work).kind else { return };
        if let Some(at) = self.now.signals.iter().position(|(name, _)| name == signal) {
            let (_, payload) = self.now.signals.remove(at);
            self.log.push((state_of(work), "receive"));
            self.complete(work, Ok(payload));
        }
    }

    pub(super) fn timer(&mut self, visit: &Path, rule: Option<usize>) {
        let Some(rule) = rule else {
            return self.handle(&below(visit, Part::Work(0)), self.fault(visit, "timeout", "the time ran out"));
        };
        self.now.visits.entry(visit.clone()).and_modify(|visit| visit.timers_fired.extend([rule]));
        self.react(visit, Happening::Timer(rule));
    }

    pub(super) fn handle(&mut self, from: &Path, fault: Fault) {
        let visit = above(from).to_vec();
        if matches!(from.last(), Some(Part::Handler(_))) || self.now.visits[&visit].stage == Stage::Lingering {
            return self.fail(&visit, fault);
        }
        self.interrupt(&visit);
        self.now.store.discard(&visit);
        self.react(&visit, Happening::Fault(fault));
    }

    /// Stops all that runs in a visit. The visit stays, and so do the tokens that its join still expects.
    pub(super) fn interrupt(&mut self, visit: &Path) {
        let owed: Vec<_> = self.now.owed.iter().filter(|(at, _)| at == visit).cloned().collect();
        self.stop(visit);
        self.now.owed.extend(owed);
        self.now.visits.insert(visit.clone(), Visit { stage: Stage::Interrupted, ..Visit::default() });
    }

    pub(super) fn fail(&mut self, visit: &Path, fault: Fault) {
        self.interrupt(visit);
        self.now.store.discard(visit);
        self.now.visits.entry(visit.clone()).and_modify(|visit| visit.stage = Stage::Failed);
        if state_of(visit) == ROOT {
            self.now.outcome = Some(Err(fault));
        } else {
            self.now.faults.insert((above(visit).into(), fault));
        }
    }

    /// Whether the event is settled, or sure to be.
    fn react(&mut self, visit: &Path, event: Happening) -> bool {
        let mut handlers = (0..).map(|number| below(visit, Part::Handler(number)));
        let handler = handlers.find(|handler| !self.now.handlers.contains_key(handler)).unwrap_or_default();
        self.run_rules(&handler, Reaction { event, rule: 0, action: 0 })
    }

    /// The inline state of a rule has completed.
    pub(super) fn resume_rule(&mut self, handler: &[Part]) {
        self.now.store.keep(handler, above(above(handler)));
        self.run_rules(&handler.to_vec(), self.now.handlers[handler].clone());
    }

    fn run_rules(&mut self, handler: &Path, reaction: Reaction) -> bool {
        let visit = above(handler).to_vec();
        self.try_rules(&visit, handler, reaction).unwrap_or_else(|fault| {
            self.fail(&visit, fault);
            true
        })
    }

    fn try_rules(&mut self, visit: &Path, handler: &Path, mut reaction: Reaction) -> Result<bool, Fault> {
        for (index, rule) in self.state(visit).rules.iter().enumerate().skip(reaction.rule) {
            self.now.handlers.insert(handler.clone(), reaction.clone());
            let first_action = std::mem::take(&mut reaction.action);
            if first_action == 0 {
                let matches = match (&rule.event, &reaction.event) {
                    (Event::Signal(wanted), Happening::Signal(name, _)) => wanted == name,
                    (Event::After(_), Happening::Timer(timer)) => *timer == index,
                    (Event::Fault(wanted), Happening::Fault(fault)) => {
                        wanted.iter().any(|kind| kind == "any" || *kind == fault.kind)
                    }
                    _ => false,
                };
                if !matches || !self.holds(handler, None, &rule.when)? {
                    continue;
                }
                self.log.push((state_of(visit), "rule"));
                if rule.settles() {
                    self.interrupt(visit);
                }
            }
            for (done, action) in rule.actions.iter().enumerate().skip(first_action) {
                self.now
                    .handlers
                    .insert(handler.clone(), Reaction { rule: index, action: done + 1, ..reaction.clone() });
                match action {
                    Action::Set(assignments) => self.assign(handler, above(visit), None, assignments)?,
                    Action::Run(inline) => {
                        self.now.visits.insert(below(handler, Part::State(*inline)), Visit::default());
                        return Ok(rule.settles());
                    }
                    Action::Goto(target) => {
                        self.now.handlers.remove(handler);
                        self.now.visits.remove(visit);
                        self.now.store.discard(visit);
                        self.go_on(visit, &[*target]);
                        return Ok(true);
                    }
                }
            }
        }
        self.now.handlers.remove(handler);
        if let Happening::Fault(fault) = reaction.event { Err(fault) } else { Ok(false) }
    }
}
