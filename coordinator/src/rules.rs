//! Takes an event through an owner's `on` rules.

use crate::exlets::{exception_of, kind_of_fault};
use crate::key;
use crate::owner::Scope;
use crate::site::Site;
use selfserv_language::data::format_duration;
use selfserv_language::rule_set::Kind;
use selfserv_language::tables::{Event, Rule, WRAPPER};
use selfserv_proto::facts::{Activation, Alarm, Reaction, Waiter, activation::Role, reaction, reaction::Turn};
use selfserv_proto::flow::{PathRange, Strikes};
use selfserv_proto::trace::Fault;

/// Past this many faults running, a state's rules keep a growing distance between one fault and the next.
const FREE_STRIKES: u32 = 10;
const PACE_PER_STRIKE_MS: i64 = 2;
const SLOWEST_PACE_MS: i64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Response {
    Ignored,
    /// A rule ran, and the state carries on.
    Noted,
    Settled,
}

impl<'a> Site<'a, '_> {
    pub(crate) fn alarm(&mut self, alarm: Alarm) {
        if alarm.parked != 0 {
            let waiter = Waiter {
                path: alarm.path,
                coordinator: alarm.coordinator,
                activation: alarm.parked,
                visit: 0,
            };
            return self.resume_rule(&waiter);
        }
        let Some(mut scope) = self.load_scope(&alarm.path, alarm.coordinator) else {
            return;
        };
        match alarm.rule {
            Some(rule) => {
                scope.visit.timers_fired.push(rule);
                let is_expiry = scope
                    .owner
                    .rules
                    .get(rule as usize)
                    .is_some_and(|it| matches!(it.event, Event::At(_)));
                if is_expiry && self.has_tree(&scope, Kind::Timeout) {
                    return self.timer_exception(scope, rule);
                }
                self.react(
                    scope,
                    Reaction {
                        event: Some(reaction::Event::Timer(rule)),
                        rule,
                        ..Reaction::default()
                    },
                );
            }
            None => {
                let limit = format_duration(scope.owner.timeout.unwrap_or(0));
                let name = if scope.id == WRAPPER {
                    &self.plan.service
                } else {
                    &scope.coordinator.state
                };
                let message = format!("`{name}` did not finish within {limit}");
                self.handle_fault(scope, Fault::new("timeout", message), None);
            }
        }
    }

    /// `left` is what the fault has left to be undone on its way here.
    pub(crate) fn handle_fault(&mut self, mut scope: Scope<'a>, fault: Fault, left: Option<PathRange>) {
        let fault = self.trace_fault(&mut scope.token, fault, &scope.coordinator.state);
        let retrying = scope.visit.retrying.take();
        self.interrupt(&mut scope);
        self.discard_writes(&scope.token.path, scope.id);
        // Under a new key, work that may have been done would be done twice.
        if fault.in_doubt || fault.r#type == "timeout" {
            scope.visit.is_key_unused = false;
        } else if fault.r#type != "unavailable" {
            scope.visit.first_attempt = 0;
        }
        let is_unproven = fault.r#type == "postcondition";
        let fresh = Reaction {
            event: Some(reaction::Event::Fault(fault)),
            ..Reaction::default()
        };
        // A rule goes on retrying for as long as what goes wrong is its business.
        let retrying = retrying.and_then(|retrying| {
            let rule = &*self.rule_of(&scope, &retrying)?;
            if !matches!(rule.event, Event::Fault(_)) || (is_unproven && rule.ensures.is_some()) {
                return Some(retrying);
            }
            let again = Reaction {
                event: fresh.event.clone(),
                ..retrying
            };
            (self.applies(&scope, rule, &again) == Ok(true)).then_some(again)
        });
        self.react(
            scope,
            Reaction {
                left,
                ..retrying.unwrap_or(fresh)
            },
        );
    }

    /// Runs rules from where `reaction` stands, until one settles the event or has to wait.
    pub(crate) fn react(&mut self, mut scope: Scope<'a>, mut reaction: Reaction) -> Response {
        if exception_of(&reaction).is_some() {
            self.handle(scope, reaction);
            return Response::Noted;
        }
        let mut response = Response::Ignored;
        while let Some(rule) = self.next_rule(&scope, &mut reaction).as_deref() {
            if !reaction.is_begun {
                match self.applies(&scope, rule, &reaction) {
                    Ok(true) => self.begin_rule(&mut scope, rule, &mut reaction),
                    Ok(false) => {
                        reaction.rule += 1;
                        continue;
                    }
                    Err(fault) => {
                        self.fail_scope(scope, fault, reaction.left);
                        return Response::Settled;
                    }
                }
            }
            response = if rule.interrupts() {
                Response::Settled
            } else {
                Response::Noted
            };
            if !rule.interrupts()
                && rule.actions.iter().any(|action| action.named().is_some())
                && !self.take_turn(&scope, &mut reaction)
            {
                self.park(scope, reaction);
                return response;
            }
            if let Some(range) = reaction.left.take() {
                self.undo_and_resume(scope, reaction, range);
                return response;
            }
            if let Some(due) = self.pace(&mut scope, &mut reaction) {
                self.park_until(scope, reaction, due);
                return response;
            }
            while let Some(action) = rule.actions.get(reaction.action as usize) {
                match self.act(scope, reaction, action) {
                    Ok(Some(onward)) => (scope, reaction) = onward,
                    Ok(None) => return response,
                    Err(failure) => {
                        let (scope, fault) = *failure;
                        self.fail_scope(scope, fault, None);
                        return Response::Settled;
                    }
                }
            }
            reaction = Reaction {
                rule: reaction.rule.saturating_add(1),
                action: 0,
                is_begun: false,
                ..reaction
            };
        }
        match reaction.event.clone() {
            Some(reaction::Event::Fault(fault)) => match kind_of_fault(&scope, &fault) {
                None => self.fail_scope(scope, fault, reaction.left),
                Some(kind) => match self.pace(&mut scope, &mut reaction) {
                    Some(due) => self.park_until(scope, reaction, due),
                    None => self.fault_exception(scope, kind, fault, reaction.left),
                },
            },
            _ => self.end_reaction(scope, reaction.turn()),
        }
        response
    }

    fn rule_with_turn(&self, scope: &Scope, turn: Turn) -> Option<u64> {
        let has_it = |activation: &Activation| activation.reaction.as_ref().is_some_and(|it| it.turn() == turn);
        self.facts
            .under::<Activation>(&scope.activations())
            .find(|(_, it)| has_it(it))
            .map(|(_, it)| it.serial)
    }

    /// Two `redo`s of a state at once would each miss the other's work. False if this one has to wait.
    fn take_turn(&self, scope: &Scope, reaction: &mut Reaction) -> bool {
        let is_free = reaction.turn() != Turn::NotNeeded || self.rule_with_turn(scope, Turn::Taken).is_none();
        reaction.set_turn(if is_free { Turn::Taken } else { Turn::Waiting });
        is_free
    }

    fn end_reaction(&mut self, scope: Scope<'a>, turn: Turn) {
        let Some(activation) = self
            .rule_with_turn(&scope, Turn::Waiting)
            .filter(|_| turn == Turn::Taken)
        else {
            return self.complete_if_idle(scope);
        };
        let next = Waiter {
            path: scope.token.path.clone(),
            coordinator: scope.id,
            activation,
            visit: 0,
        };
        self.store_scope(scope);
        self.resume_rule(&next);
    }

    fn applies(&mut self, scope: &Scope, rule: &Rule, reaction: &Reaction) -> Result<bool, Fault> {
        let matches = match (&rule.event, &reaction.event) {
            (Event::Signal(name), Some(reaction::Event::Signal(signal))) => *name == signal.name,
            (Event::After(_) | Event::At(_), Some(reaction::Event::Timer(index))) => *index == reaction.rule,
            (event, Some(reaction::Event::Fault(fault))) => event.matches_fault(&fault.r#type),
            _ => false,
        };
        let view = (matches && rule.when.is_some()).then(|| self.view(scope, reaction));
        view.map_or(Ok(matches), |view| self.holds(&view, &rule.when))
    }

    fn begin_rule(&mut self, scope: &mut Scope, rule: &Rule, reaction: &mut Reaction) {
        self.trace_rule(scope, rule, reaction);
        reaction.is_begun = true;
        reaction.delay = reaction.delay.or(self.current_delay());
        if rule.interrupts() && !matches!(rule.event, Event::Fault(_)) {
            scope.visit.first_attempt = 0;
            self.interrupt(scope);
        }
    }

    /// Counts a fault against its state. Gives a time to wait for, if its rules keep firing.
    fn pace(&mut self, scope: &mut Scope, reaction: &mut Reaction) -> Option<i64> {
        if !matches!(reaction.event, Some(reaction::Event::Fault(_))) || std::mem::replace(&mut reaction.is_paced, true)
        {
            return None;
        }
        let all = &mut scope.token.strikes;
        let Strikes { count, at, .. } = all
            .extract_if(.., |it| it.coordinator == scope.id)
            .last()
            .unwrap_or_default();
        let distance = (i64::from(count.saturating_sub(FREE_STRIKES)) * PACE_PER_STRIKE_MS).min(SLOWEST_PACE_MS);
        let due = at.min(self.turn.now) + distance;
        all.push(Strikes {
            coordinator: scope.id,
            count: count.saturating_add(1),
            at: due.max(self.turn.now),
        });
        Some(due).filter(|due| *due > self.turn.now)
    }

    /// Puts a rule aside, until [`Self::resume_rule`].
    pub(crate) fn park(&mut self, scope: Scope, reaction: Reaction) -> Waiter {
        let serial = self.turn.next_serial();
        let waiter = Waiter {
            path: scope.token.path.clone(),
            coordinator: scope.id,
            activation: serial,
            visit: 0,
        };
        let parked = Activation {
            serial,
            reaction: Some(reaction),
            role: Role::Parked.into(),
            ..Activation::default()
        };
        self.store_activation(&scope, parked);
        self.store_scope(scope);
        waiter
    }

    pub(crate) fn park_until(&mut self, scope: Scope, reaction: Reaction, due: i64) {
        let Waiter {
            path,
            coordinator,
            activation: parked,
            ..
        } = self.park(scope, reaction);
        let key = key::numbered(key::alarms(&path, coordinator), parked);
        self.facts.put_due(
            key,
            Alarm {
                path,
                coordinator,
                parked,
                ..Alarm::default()
            },
            Some(due),
        );
    }

    /// Nothing if its state has been aborted meanwhile.
    pub(crate) fn unpark(&mut self, waiter: &Waiter) -> Option<(Scope<'a>, Reaction)> {
        let reaction = self.facts.take::<Activation>(&parked_key(waiter))?.reaction?;
        Some((self.load_scope(&waiter.path, waiter.coordinator)?, reaction))
    }

    pub(crate) fn resume_rule(&mut self, waiter: &Waiter) {
        if let Some((scope, reaction)) = self.unpark(waiter) {
            self.react(scope, reaction);
        }
    }
}

pub(crate) fn parked_key(waiter: &Waiter) -> key::Key {
    key::numbered(key::activations(&waiter.path, waiter.coordinator), waiter.activation)
}

pub(crate) fn past_action(reaction: Reaction) -> Reaction {
    Reaction {
        action: reaction.action + 1,
        stage: 0,
        hold: 0,
        ..reaction
    }
}
