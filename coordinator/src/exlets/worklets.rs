//! Worklets: composite services of the wrapper's node, which stand in for a state's work or compensate for an exception.

use super::trees::{Case, kind_of, may_write, object_in};
use super::{edit_exception, exception_of};
use crate::key;
use crate::owner::Scope;
use crate::rules::past_action;
use crate::site::Site;
use crate::token::TokenExt;
use bytes::Bytes;
use selfserv_language::data::{Evaluator, Template, builtin, errand};
use selfserv_language::rule_set::{self, Kind, Primitive, Worklet};
use selfserv_language::tables::{Assignments, Shape, StepId, WRAPPER};
use selfserv_proto::facts::{Activation, Reaction, activation::Role, exception::Stall};
use selfserv_proto::flow::Token;
use selfserv_proto::trace::Fault;
use serde_json::Value;

/// The deployment to call, and the request.
pub(super) type Errand = (String, Bytes);

pub(super) fn case_in(reaction: &Reaction) -> Case {
    exception_of(reaction)
        .map(|exception| object_in(&exception.case))
        .unwrap_or_default()
}

pub(super) fn render_over(reaction: &Reaction, template: &Template) -> Result<Bytes, Fault> {
    let variables = rule_set::variables(exception_of(reaction).map_or(&[], |exception| &exception.case));
    Evaluator::new(&variables)
        .render(template)
        .map_err(|error| Fault::new(error.fault_type(), error.to_string()))
}

impl<'a> Site<'a, '_> {
    /// With no `with`, a worklet gets the fields that its input schema names, and with no schema, all there is.
    pub(super) fn errand_for(&self, worklet: &Worklet, reaction: &Reaction) -> Result<Errand, Fault> {
        let mut case = case_in(reaction);
        let is_selected = exception_of(reaction).map(kind_of) == Some(Kind::Selection);
        let plan = self
            .turn
            .surroundings
            .worklet(&worklet.service)
            .filter(|plan| !plan.is_set());
        let missing = || {
            Fault::new(
                "unavailable",
                format!(
                    "the worklet `{}` is not deployed on `{}`",
                    worklet.service, self.plan.node
                ),
            )
        };
        let plan = plan.ok_or_else(missing)?;
        let fields = plan.front.as_ref().and_then(|front| front.input.as_ref()?.fields());
        let request = match (&worklet.request, fields) {
            (Some(template), _) => return Ok((plan.deployment.clone(), render_over(reaction, template)?)),
            (None, Some(fields)) => {
                // YAWL gives a specification an empty element for an input that the case lacks.
                let empty = plan
                    .front
                    .as_ref()
                    .and_then(|front| front.admission.as_ref())
                    .map(|_| &Value::Null);
                let field = |name: &String| {
                    let inside = |outer: &str| case.get(outer)?.get(name);
                    let value = inside(errand::REQUEST)
                        .or(case.get(name))
                        .or(inside(builtin::INPUT))
                        .or(empty);
                    Some((name.clone(), value?.clone()))
                };
                fields.filter_map(field).collect()
            }
            (None, None) if is_selected && case.contains_key(errand::REQUEST) => {
                case.remove(errand::REQUEST).unwrap_or_default()
            }
            (None, None) => Value::Object(case),
        };
        Ok((plan.deployment.clone(), request.to_string().into()))
    }

    fn may_select(&self, scope: &Scope) -> bool {
        let is_basic = scope.id != WRAPPER && matches!(scope.owner.shape, Shape::Call | Shape::Other);
        scope
            .owner
            .governance()
            .is_some_and(|it| is_basic && (!it.has_work || self.has_tree(scope, Kind::Selection)))
    }

    fn selected(&self, scope: &Scope, reaction: &Reaction) -> Option<Worklet> {
        if let Some(Primitive::Select(worklet)) = self.handler_of(scope, reaction).pop() {
            Some(worklet)
        } else {
            None
        }
    }

    /// Where an attempt starts: at the state's own work, or at a worklet, which `inner` is then made to call.
    pub(crate) fn select_body(&mut self, mut scope: Scope<'a>, inner: &mut Token) -> Option<(Scope<'a>, StepId)> {
        scope.visit.worklet.clear();
        let owner = scope.owner;
        let own = scope.owner.body;
        let Some(policies) = owner.policies.as_ref().filter(|_| self.may_select(&scope)) else {
            return Some((scope, own));
        };
        let case = self.case_of(
            &scope,
            &Token {
                path: scope.outside().path,
                ..inner.twin()
            },
            Kind::Selection,
        );
        let selection = self.exception(Kind::Selection, case).and_then(|mut reaction| {
            self.select_and_trace(&mut scope, &mut reaction);
            let worklet = self.selected(&scope, &reaction);
            let errand = worklet
                .as_ref()
                .map(|worklet| self.errand_for(worklet, &reaction))
                .transpose()?;
            Ok((reaction, worklet.zip(errand)))
        });
        match selection {
            Ok((_, Some((worklet, errand)))) => {
                (scope.visit.worklet, (inner.policy_set, inner.request)) = (worklet.service, errand);
                return Some((scope, policies.route));
            }
            Ok(_) if owner.governance().is_some_and(|it| it.has_work) => return Some((scope, own)),
            Ok((reaction, None)) => self.stall(scope, reaction, Stall::NoRule, None),
            Err(fault) => self.handle_fault(scope, fault, None),
        }
        None
    }

    /// What is given from outside for an imported task is made into its variables, as its service's reply would be.
    fn adapted(&mut self, scope: &Scope, result: Bytes) -> Result<Bytes, Fault> {
        match scope
            .owner
            .governance()
            .and_then(|it| it.adapter.as_ref()?.reply.as_ref())
        {
            Some(reply) => self.evaluate_with(&scope.outside(), Some(builtin::RESULT), &result, |it| it.render(reply)),
            None => Ok(result),
        }
    }

    pub(crate) fn adapt_worklet_result(&mut self, scope: &Scope, token: &mut Token) -> Result<(), Fault> {
        if !scope.visit.worklet.is_empty() {
            let result = self.adapted(scope, token.variable(builtin::RESULT).cloned().unwrap_or_default())?;
            token.assign(builtin::RESULT, result);
        }
        Ok(())
    }

    pub(crate) fn force_result(&mut self, scope: Scope<'a>, result: Bytes) {
        match self.adapted(&scope, result) {
            Ok(result) => self.skip(scope, result),
            Err(fault) => self.fail_scope(scope, fault, None),
        }
    }

    /// They run at once, and the handler goes on when all have completed.
    pub(super) fn run_errands(&mut self, mut scope: Scope<'a>, reaction: Reaction, errands: Vec<Errand>) {
        let route = scope.owner.policies.as_ref().map_or(scope.owner.body, |it| it.route);
        let state = &scope.coordinator.state;
        let start = |(policy_set, request)| {
            let mut inner = Token {
                policy_set,
                request,
                ..scope.outside()
            };
            self.open_activation(&mut scope, &mut inner, Role::Run, Some(reaction.clone()));
            (inner, route)
        };
        let threads = errands.into_iter().map(start).collect();
        self.store_scope(scope);
        self.follow_all(threads, state);
    }

    fn errands_of(&self, scope: &Scope) -> Vec<(u64, Reaction)> {
        let running = self
            .facts
            .under::<Activation>(&scope.activations())
            .filter(|(_, it)| it.role() == Role::Run)
            .collect::<Vec<_>>();
        running
            .into_iter()
            .filter_map(|(_, it)| Some((it.serial, it.reaction.clone().filter(|it| exception_of(it).is_some())?)))
            .collect()
    }

    pub(crate) fn errand_done(&mut self, mut scope: Scope<'a>, mut reaction: Reaction) {
        let is_compensation = matches!(
            self.handler_of(&scope, &reaction).get(reaction.action as usize),
            Some(Primitive::Compensate(_))
        );
        let output = scope.token.variable(builtin::RESULT).cloned().unwrap_or_default();
        if is_compensation && let Err(fault) = self.take_in(&mut scope, &mut reaction, output) {
            return self.fail_scope(scope, fault, None);
        }
        let others = self
            .errands_of(&scope)
            .into_iter()
            .filter(|(_, other)| is_same(other, &reaction));
        let others: Vec<_> = others
            .map(|(serial, _)| key::numbered(scope.activations(), serial))
            .collect();
        for key in &others {
            let other = self.facts.take::<Activation>(key).unwrap_or_default();
            self.store_activation(
                &scope,
                Activation {
                    reaction: Some(reaction.clone()),
                    ..other
                },
            );
        }
        if others.is_empty() {
            self.handle(scope, past_action(reaction))
        } else {
            self.store_scope(scope)
        }
    }

    /// Maps a compensation's output back to the variables of the same names.
    pub(super) fn take_in(&mut self, scope: &mut Scope<'a>, reaction: &mut Reaction, json: Bytes) -> Result<(), Fault> {
        let Some(governance) = scope.owner.governance() else {
            return Ok(());
        };
        let mut view = scope.outside();
        let mut case = case_in(reaction);
        let mut output = object_in(&json);
        view.assign(builtin::RESULT, json);
        output.retain(|name, _| may_write(governance, &case, name));
        let own = || {
            output
                .iter()
                .map(|(name, value)| (name.clone(), Template::constant(value.clone())))
                .collect()
        };
        let assignments: Assignments = governance
            .adapter
            .as_ref()
            .map_or_else(own, |adapter| adapter.intake.clone());
        self.set(scope, view, &assignments)?;
        // Work that has finished must not write over them as the state is left.
        for key in self.facts.keys_under(&scope.activations()) {
            let mut activation = self.facts.take::<Activation>(&key).unwrap_or_default();
            let variables = activation.finished.iter_mut().map(|token| &mut token.variables);
            for all in variables {
                all.retain(|variable| assignments.iter().all(|(name, _)| *name != variable.name));
            }
            self.facts.put(key, activation);
        }
        case.extend(output);
        edit_exception(reaction, |exception| {
            exception.case = Value::Object(case).to_string().into()
        });
        Ok(())
    }

    /// Asks the trees again for what is running. False if they select the same.
    pub(super) fn replace_worklets(&mut self, mut scope: Scope<'a>) -> bool {
        let errands = self.errands_of(&scope);
        let is_outdated = |(_, reaction): &&(u64, Reaction)| {
            let mut again = reaction.clone();
            self.select(&scope, &mut again);
            again.rule != reaction.rule && exception_of(reaction).is_some_and(|it| it.handler.is_empty())
        };
        if let Some((_, mut reaction)) = errands.iter().find(is_outdated).cloned() {
            for (serial, _) in errands.iter().filter(|(_, other)| is_same(other, &reaction)) {
                self.facts.take_any(&key::numbered(scope.activations(), *serial));
                let path = scope.activation_path(*serial);
                self.sweep(&mut scope.token, path);
            }
            self.select_and_trace(&mut scope, &mut reaction);
            self.handle(scope, reaction);
            return true;
        }
        let is_working = self
            .facts
            .get::<Activation>(&key::numbered(scope.activations(), scope.visit.attempt))
            .is_some_and(|it| it.finished.is_none());
        let case = self.case_of(&scope, &scope.outside(), Kind::Selection);
        let mut again = self
            .exception(Kind::Selection, case)
            .ok()
            .filter(|_| is_working && self.may_select(&scope));
        for again in again.iter_mut() {
            drop(self.select(&scope, again));
        }
        let differs = |again: &Reaction| {
            self.selected(&scope, again).map(|it| it.service).unwrap_or_default() != scope.visit.worklet
        };
        let Some(again) = again.filter(differs) else {
            self.store_scope(scope);
            return false;
        };
        let left = self.plan.has_undo_log.then(|| scope.range_of(scope.visit.attempt));
        scope.visit.first_attempt = 0;
        self.interrupt(&mut scope);
        self.handle(scope, Reaction { left, ..again });
        true
    }
}

fn is_same(one: &Reaction, other: &Reaction) -> bool {
    exception_of(one).map(|it| it.number) == exception_of(other).map(|it| it.number)
}
