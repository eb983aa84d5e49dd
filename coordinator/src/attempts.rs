//! The ways in which an owner gets its state's work done: the body, the body again, or a substitute.

use crate::each::Listed;
use crate::key;
use crate::owner::Scope;
use crate::rules::past_action;
use crate::site::Site;
use crate::token::TokenExt;
use bytes::Bytes;
use selfserv_language::data::builtin;
use selfserv_language::tables::{Action, Event, Shape, StepId};
use selfserv_proto::facts::{Activation, Alarm, Reaction, activation::Role};
use selfserv_proto::flow::{PathRange, Token, Variable};
use selfserv_proto::trace::Fault;

/// Whether the body may start, and its elements if it has any.
pub(crate) type Entry = Result<Option<Listed>, Fault>;

impl<'a> Site<'a, '_> {
    pub(crate) fn prepare_attempt(&mut self, scope: &Scope, variables: &Token) -> Entry {
        self.require(variables, scope.coordinator)?;
        scope
            .owner
            .each
            .as_ref()
            .map(|each| self.list_elements(variables, each))
            .transpose()
    }

    /// Starts the body, and with it the state's `timeout`.
    pub(crate) fn begin_attempt(&mut self, mut scope: Scope<'a>, mut inner: Token, entry: Entry) {
        let elements = match entry {
            Ok(elements) => elements,
            Err(fault) => return self.handle_fault(scope, fault, None),
        };
        let owner = scope.owner;
        let state = &scope.coordinator.state;
        scope.visit.is_checked = false;
        let Some((mut scope, body)) = self.select_body(scope, &mut inner) else {
            return;
        };
        if let Some(limit) = owner.timeout {
            self.set_alarm(&scope, Alarm::default(), self.turn.now.saturating_add_unsigned(limit));
        }
        scope.visit.attempt = self.open_activation(&mut scope, &mut inner, Role::Body, None);
        if owner.shape == Shape::Call && owner.may_retry() {
            if scope.visit.first_attempt == 0 {
                scope.visit.first_attempt = scope.visit.attempt;
                scope.visit.is_key_unused = true;
            }
            inner.first_attempt = scope.visit.first_attempt;
            inner.is_key_unused = scope.visit.is_key_unused;
        }
        self.store_scope(scope);
        match elements {
            Some(elements) => self.begin_elements(inner.path, inner.rank, elements),
            None => self.follow(inner, body, state),
        }
    }

    /// Starts the body again. For this attempt, `request` replaces a call's own unless it is empty.
    pub(crate) fn repeat_attempt(&mut self, mut scope: Scope<'a>, request: Bytes, corrections: &[Variable]) {
        self.reopen(&mut scope);
        let mut inner = Token {
            request,
            ..scope.outside()
        };
        for variable in corrections.iter() {
            inner.assign(&variable.name, variable.json.clone());
        }
        let mut entry = self.prepare_attempt(&scope, &inner);
        for listed in entry.iter_mut().flatten() {
            self.restore_additions(&scope.token.path, scope.id, listed);
        }
        self.begin_attempt(scope, inner, entry);
    }

    /// Puts an interrupted state's rules in force again.
    pub(crate) fn reopen(&mut self, scope: &mut Scope) {
        if std::mem::take(&mut scope.visit.interrupted) {
            self.discard_writes(&scope.token.path, scope.id);
            self.set_alarms(scope);
        }
    }

    /// For the `after` rules whose time has not come yet.
    pub(crate) fn set_alarms(&mut self, scope: &Scope) {
        for (rule, index) in scope
            .owner
            .rules
            .iter()
            .zip(0..)
            .filter(|(_, index)| !scope.visit.timers_fired.contains(index))
        {
            let due = match &rule.event {
                Event::After(delay) => Some(scope.visit.started_at.saturating_add_unsigned(*delay)),
                Event::At(expiry) => self.expiry_of(scope, expiry),
                _ => None,
            };
            if let Some(due) = due {
                self.set_alarm(
                    scope,
                    Alarm {
                        rule: Some(index),
                        ..Alarm::default()
                    },
                    due,
                );
            }
        }
    }

    pub(crate) fn set_alarm(&mut self, scope: &Scope, alarm: Alarm, due: i64) {
        let key = key::numbered(key::alarms(&scope.token.path, scope.id), self.turn.next_serial());
        self.facts.put_due(
            key,
            Alarm {
                path: scope.token.path.clone(),
                coordinator: scope.id,
                ..alarm
            },
            Some(due),
        );
    }

    /// Like [`Self::decide`], where a rule that is retrying has its say too.
    pub(crate) fn decide_attempt(&mut self, scope: &mut Scope<'a>) -> Result<Vec<StepId>, Fault> {
        let split = self.split_of(scope.coordinator);
        self.conclude_work(&mut scope.token, split)?;
        if let Some(reaction) = &scope.visit.retrying
            && let Some(rule) = self.rule_of(scope, reaction)
        {
            let view = self.with_reaction(scope.token.twin(), scope, reaction);
            self.ensure(&view, split, &rule.ensures)?;
        }
        self.take_transitions(&mut scope.token, split)
    }

    pub(crate) fn substitute(&mut self, mut scope: Scope<'a>, reaction: Reaction, routes: &[StepId]) {
        self.reopen(&mut scope);
        let state = &scope.coordinator.state;
        let start = |route: &StepId| {
            let mut inner = self.view(&scope, &reaction);
            let route = self.route_for(&scope, &reaction, &mut inner, *route);
            self.open_activation(&mut scope, &mut inner, Role::Instead, Some(reaction.clone()));
            (inner, route)
        };
        let threads = routes.iter().map(start).collect();
        self.store_scope(scope);
        self.follow_all(threads, state);
    }

    fn contenders(&self, scope: &Scope) -> Vec<u64> {
        let all = self
            .facts
            .under::<Activation>(&scope.activations())
            .map(|(_, activation)| activation)
            .collect::<Vec<_>>();
        all.into_iter()
            .filter(|it| it.role() == Role::Instead)
            .map(|it| it.serial)
            .collect()
    }

    /// The first to complete with a result that passes stands for the state. The others are aborted and undone.
    pub(crate) fn substitute_done(&mut self, mut scope: Scope<'a>, activation: Activation, mut token: Token) {
        token.assign(
            builtin::RESULT,
            token.variable(builtin::RESULT).cloned().unwrap_or_default(),
        );
        let reaction = activation.reaction.clone().unwrap_or_default();
        let mut outcome = Token {
            path: token.path.clone(),
            ..self.view(&scope, &reaction)
        };
        let written = token.variables.iter().filter(|it| it.stamp > activation.clock);
        for variable in written {
            outcome.assign(&variable.name, variable.json.clone());
        }
        let split = self.split_of(scope.coordinator);
        let own = self.rule_of(&scope, &reaction).and_then(|rule| rule.ensures.clone());
        let result = outcome.variable(builtin::RESULT).cloned().unwrap_or_default();
        if let Some(variable) = &scope.owner.spare_store {
            outcome.assign(variable, result.clone());
        }
        if let Err(fault) = self
            .ensure(&outcome, split, &split.ensures)
            .and_then(|()| self.ensure(&outcome, split, &own))
        {
            self.trace_fault(&mut scope.token, fault, &scope.coordinator.state);
            let rejected = self.plan.has_undo_log.then(|| scope.range_of(activation.serial));
            return self.substitute_failed(scope, activation, rejected);
        }
        for loser in self.contenders(&scope) {
            self.facts.take_any(&key::numbered(scope.activations(), loser));
            let path = scope.activation_path(loser);
            self.sweep(&mut scope.token, path);
            self.drop_contender(&mut scope, loser);
        }
        self.store_activation(
            &scope,
            Activation {
                finished: Some(token),
                ..activation
            },
        );
        self.complete_if_idle(scope);
    }

    pub(crate) fn substitute_failed(&mut self, mut scope: Scope<'a>, activation: Activation, left: Option<PathRange>) {
        if !self.contenders(&scope).is_empty() {
            self.drop_contender(&mut scope, activation.serial);
            return self.store_scope(scope);
        }
        let reaction = activation.reaction.unwrap_or_default();
        let is_race = |action: &Action| action.inlines().len() > 1;
        let was_race = self
            .rule_of(&scope, &reaction)
            .is_some_and(|rule| rule.actions.get(reaction.action as usize).is_some_and(is_race));
        let left = if was_race && self.plan.has_undo_log {
            Some(scope.range_of(activation.serial))
        } else {
            left
        };
        self.interrupt(&mut scope);
        self.discard_writes(&scope.token.path, scope.id);
        self.react(
            scope,
            Reaction {
                left,
                ..past_action(reaction)
            },
        );
    }

    fn drop_contender(&mut self, scope: &mut Scope, activation: u64) {
        let range = scope.range_of(activation);
        self.discard_writes_under(&range.prefix, &range.prefix);
        self.undo_aside(&mut scope.token, range);
    }
}
