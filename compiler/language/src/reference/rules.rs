//! Signals, timers and faults, and the rules that react to them.

use super::{Fault, Machine, Part, Path, Stage, Visit, Work, above, below, state_of};
use crate::definition::{Kind, ROOT, Rule};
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
    pub rule: usize,
    pub action: usize,
    pub is_begun: bool,
    /// How many pauses the action has had.
    pub pauses: usize,
    pub wait: Wait,
}

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub(super) enum Wait {
    /// For its inline states.
    Work,
    Moment,
    Person,
}

impl Reaction {
    fn new(event: Happening) -> Self {
        Self {
            event,
            rule: 0,
            action: 0,
            is_begun: false,
            pauses: 0,
            wait: Wait::Work,
        }
    }

    pub fn past_action(self) -> Self {
        Self {
            action: self.action + 1,
            pauses: 0,
            ..self
        }
    }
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
        let mut listeners: Vec<Path> = self
            .now
            .visits
            .keys()
            .filter(|visit| !self.state(visit).rules.is_empty())
            .cloned()
            .collect();
        listeners.sort_by_key(|visit| std::cmp::Reverse(visit.len()));
        let mut settled: Vec<Path> = Vec::new();
        for visit in listeners {
            let is_open = self.now.outcome.is_none()
                && self.now.visits.get(&visit).is_some_and(Visit::is_active)
                && !settled.iter().any(|inner| inner.starts_with(&visit));
            if is_open && self.react(&visit, Reaction::new(Happening::Signal(name.into(), payload.clone()))) {
                settled.push(visit);
            }
        }
        let is_awaited = self
            .definition
            .states
            .iter()
            .any(|state| matches!(&state.kind, Kind::Receive { signal, .. } if signal == name));
        if settled.is_empty() && is_awaited {
            self.now.signals.push((name.into(), payload));
        }
        if !is_kept(name) && !self.moves().iter().any(|next| matches!(next, super::Move::Take(work) | super::Move::Start { visit: work, .. } if matches!(&self.state(work).kind, Kind::Receive { signal, .. } if signal == name))) {
            self.now.signals.retain(|(other, _)| other != name);
        }
    }

    pub(super) fn has_signal(&self, name: &str) -> bool {
        self.now.signals.iter().any(|(other, _)| other == name)
    }

    pub(super) fn take_signal(&mut self, work: &Path) {
        let Kind::Receive { signal, .. } = &self.state(work).kind else {
            return;
        };
        if let Some(at) = self.now.signals.iter().position(|(name, _)| name == signal) {
            let (_, payload) = self.now.signals.remove(at);
            self.log.push((state_of(work), "receive"));
            self.complete(work, Ok(payload));
        }
    }

    pub(super) fn timer(&mut self, visit: &Path, rule: Option<usize>) {
        let Some(rule) = rule else {
            self.log.push((state_of(visit), "timeout"));
            return self.handle(
                &below(visit, Part::Work(0)),
                self.fault(visit, "timeout", "the time ran out"),
            );
        };
        self.now
            .visits
            .entry(visit.clone())
            .and_modify(|visit| visit.timers_fired.extend([rule]));
        self.react(visit, Reaction::new(Happening::Timer(rule)));
    }

    pub(super) fn handle(&mut self, from: &Path, fault: Fault) {
        let visit = above(from).to_vec();
        if matches!(from.last(), Some(Part::Handler(_))) {
            return self.inline_failed(from, fault);
        }
        // An element stops before the others hear of its fault.
        if self.state(&visit).each.is_some() && self.now.works.get(from) == Some(&Work::Scope) {
            self.abort(from);
            self.now.works.insert(from.clone(), Work::Failed);
            return self.now.faults.extend([(from.clone(), fault)]);
        }
        if self.now.visits[&visit].stage == Stage::Lingering {
            return self.hand_on(&visit, fault);
        }
        let retrying = self.now.visits[&visit].retrying.clone();
        self.interrupt(&visit);
        self.now.store.discard(&visit);
        // A rule goes on retrying for as long as what goes wrong is its business.
        let retrying = retrying.and_then(|retrying| {
            let rule = &self.state(&visit).rules[retrying.rule];
            if !matches!(rule.event, Event::Fault(_)) || (fault.kind == "postcondition" && rule.ensures.is_some()) {
                return Some(retrying);
            }
            let again = Reaction {
                event: Happening::Fault(fault.clone()),
                ..retrying
            };
            let applies = self.during(&visit, again.clone(), |this, handler| {
                this.applies(handler, rule, &again)
            });
            (applies == Ok(true)).then_some(again)
        });
        self.react(&visit, retrying.unwrap_or(Reaction::new(Happening::Fault(fault))));
    }

    /// Stops all that runs in a visit. The visit stays, and so do the tokens that its join still expects.
    pub(super) fn interrupt(&mut self, visit: &Path) {
        let owed: Vec<_> = self.now.owed.iter().filter(|(at, _)| at == visit).cloned().collect();
        let Visit {
            retries,
            timers_fired,
            added,
            ..
        } = self.now.visits.remove(visit).unwrap_or_default();
        self.stop(visit);
        self.now.owed.extend(owed);
        self.now.visits.insert(
            visit.clone(),
            Visit {
                stage: Stage::Interrupted,
                added,
                retries,
                timers_fired,
                ..Visit::default()
            },
        );
    }

    /// A fault leaves unsettled.
    pub(super) fn fail(&mut self, visit: &Path, fault: Fault) {
        self.interrupt(visit);
        if self.state(visit).is_scope() {
            self.undo_within(visit);
        }
        self.hand_on(visit, fault);
    }

    pub(super) fn hand_on(&mut self, visit: &Path, fault: Fault) {
        self.interrupt(visit);
        self.now.store.discard(visit);
        self.set_stage(visit, Stage::Failed);
        if state_of(visit) == ROOT {
            self.undo_within(visit);
            self.now.outcome = Some(Err(fault));
        } else {
            self.now.faults.insert((above(visit).into(), fault));
        }
    }

    fn free_handler(&self, visit: &Path) -> Path {
        let mut handlers = (0..).map(|number| below(visit, Part::Handler(number)));
        handlers
            .find(|handler| !self.now.handlers.contains_key(handler))
            .unwrap_or_default()
    }

    /// Evaluates with a rule's event in reach.
    fn during<T>(&mut self, visit: &Path, reaction: Reaction, evaluate: impl FnOnce(&Self, &Path) -> T) -> T {
        let handler = self.free_handler(visit);
        self.now.handlers.insert(handler.clone(), reaction);
        let value = evaluate(self, &handler);
        self.now.handlers.remove(&handler);
        value
    }

    pub(super) fn test_for_rule(&mut self, visit: &Path, reaction: Reaction, result: &Bytes) -> Result<(), Fault> {
        let ensures = &self.state(visit).rules[reaction.rule].ensures;
        self.during(visit, reaction, |this, handler| {
            this.test(handler, Some(result), ensures, "postcondition")
        })
    }

    /// Whether the event is settled, or sure to be.
    pub(super) fn react(&mut self, visit: &Path, reaction: Reaction) -> bool {
        self.run_rules(&self.free_handler(visit), reaction)
    }

    pub(super) fn run_rules(&mut self, handler: &Path, reaction: Reaction) -> bool {
        let visit = above(handler).to_vec();
        self.try_rules(&visit, handler, reaction).unwrap_or_else(|fault| {
            self.fail(&visit, fault);
            true
        })
    }

    fn applies(&self, handler: &Path, rule: &Rule, reaction: &Reaction) -> Result<bool, Fault> {
        let matches = match (&rule.event, &reaction.event) {
            (Event::Signal(wanted), Happening::Signal(name, _)) => wanted == name,
            (Event::After(_) | Event::At(_), Happening::Timer(timer)) => *timer == reaction.rule,
            (event, Happening::Fault(fault)) => event.matches_fault(&fault.kind),
            _ => false,
        };
        Ok(matches && self.holds(handler, None, &rule.when)?)
    }

    fn try_rules(&mut self, visit: &Path, handler: &Path, mut reaction: Reaction) -> Result<bool, Fault> {
        reaction.wait = Wait::Work;
        while let Some(rule) = self.state(visit).rules.get(reaction.rule) {
            self.now.handlers.insert(handler.clone(), reaction.clone());
            if !reaction.is_begun && self.applies(handler, rule, &reaction)? {
                self.log.push((state_of(visit), "rule"));
                reaction.is_begun = true;
                if matches!(rule.event, Event::Fault(_)) {
                    // What the fault has left behind takes a while to undo.
                    self.now.handlers.insert(
                        handler.clone(),
                        Reaction {
                            wait: Wait::Moment,
                            ..reaction
                        },
                    );
                    return Ok(true);
                } else if rule.interrupts() {
                    self.interrupt(visit);
                } else if rule.actions.iter().any(|action| action.named().is_some()) {
                    // It may have to wait for its turn.
                    self.now.handlers.insert(
                        handler.clone(),
                        Reaction {
                            wait: Wait::Moment,
                            ..reaction
                        },
                    );
                    return Ok(false);
                }
            }
            while let Some(action) = rule.actions.get(reaction.action).filter(|_| reaction.is_begun) {
                self.now.handlers.insert(handler.clone(), reaction.clone());
                match self.act(handler, reaction, action)? {
                    Some(onward) => reaction = onward,
                    None => return Ok(rule.interrupts()),
                }
            }
            reaction = Reaction {
                rule: reaction.rule + 1,
                ..Reaction::new(reaction.event)
            };
        }
        self.now.handlers.remove(handler);
        if let Happening::Fault(fault) = reaction.event {
            Err(fault)
        } else {
            Ok(false)
        }
    }
}
