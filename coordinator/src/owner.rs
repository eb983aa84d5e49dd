//! The owner of a scope. It starts the body and the inline states of rules as activations, and alone
//! decides whether the scope completes, is interrupted or fails.

use crate::key::{self, Key};
use crate::path::{self, Opener};
use crate::site::Site;
use crate::token::TokenExt;
use bytes::Bytes;
use selfserv_language::data::builtin;
use selfserv_language::rule_set::Kind;
use selfserv_language::tables::{Coordinator, Owner, Shape, StepId, WRAPPER, Work};
use selfserv_proto::facts::{Activation, Closing, Reaction, Visit, activation::Role};
use selfserv_proto::flow::{Escalation, PathRange, Token};
use selfserv_proto::trace::Fault;

/// An owner's visit, taken out of the facts while it is worked on. It ends up stored again or closed.
pub(crate) struct Scope<'a> {
    pub id: u32,
    pub coordinator: &'a Coordinator,
    pub owner: &'a Owner,
    pub visit: Visit,
    /// The variables as they stand outside the scope.
    pub token: Token,
}

impl Scope<'_> {
    pub fn activation_path(&self, serial: u64) -> Bytes {
        path::push(&self.token.path, Opener::Owner, self.id, serial)
    }

    /// A token to evaluate with. No activation has the number 0, but the scope's shared variables show in it.
    pub fn outside(&self) -> Token {
        Token {
            path: self.activation_path(0),
            ..self.token.twin()
        }
    }

    /// All that this visit has done, and not what earlier ones have.
    pub fn range(&self) -> PathRange {
        PathRange {
            prefix: path::owned_by(&self.token.path, self.id).into(),
            first: self.activation_path(self.visit.serial),
        }
    }

    pub fn range_of(&self, activation: u64) -> PathRange {
        PathRange::of(self.activation_path(activation))
    }

    pub fn activations(&self) -> Key {
        key::activations(&self.token.path, self.id)
    }

    /// Takes over what an activation wrote, and its trace.
    pub fn absorb(&mut self, activation: &Activation, mut inner: Token) {
        self.token.take_trace_of(&mut inner);
        self.token.clock = self.token.clock.max(inner.clock);
        if activation.role() == Role::Body {
            self.token.strikes = inner.strikes;
            self.token.strikes.retain(|strikes| strikes.coordinator != self.id);
        }
        for variable in inner
            .variables
            .into_iter()
            .filter(|variable| variable.stamp > activation.clock)
        {
            if variable.name == builtin::RESULT || !builtin::ALL.contains(&variable.name.as_str()) {
                self.token.assign(&variable.name, variable.json);
            }
        }
    }
}

impl<'a> Site<'a, '_> {
    pub(crate) fn open_scope(&mut self, mut scope: Scope<'a>, has_expired: bool) {
        let coordinator = scope.coordinator;
        let entry = self.prepare_attempt(&scope, &scope.token);
        self.share_variables(&mut scope.token, scope.id);
        self.set_alarms(&scope);
        if has_expired {
            return self.expire(scope);
        }
        if self.has_tree(&scope, Kind::Precondition) {
            scope.token.keep_only(&coordinator.keep);
            let view = scope.outside();
            return self.check_constraints(scope, Kind::Precondition, view);
        }
        let inner = Token {
            request: std::mem::take(&mut scope.token.request),
            ..scope.token.twin()
        };
        scope.token.keep_only(&coordinator.keep);
        self.begin_attempt(scope, inner, entry);
    }

    /// Notes a new activation, and makes `inner` its first token.
    pub(crate) fn open_activation(
        &mut self,
        scope: &mut Scope,
        inner: &mut Token,
        role: Role,
        reaction: Option<Reaction>,
    ) -> u64 {
        let serial = self.turn.next_serial();
        (inner.path, inner.rank) = (scope.activation_path(serial), scope.token.next_rank());
        if self.plan.has_undo_log {
            inner.rank.push(0);
        }
        let activation = Activation {
            serial,
            clock: inner.clock,
            reaction,
            role: role.into(),
            ..Activation::default()
        };
        self.store_activation(scope, activation);
        serial
    }

    pub(crate) fn store_activation(&mut self, scope: &Scope, activation: Activation) {
        self.facts
            .put(key::numbered(scope.activations(), activation.serial), activation);
    }

    pub(crate) fn load_scope(&mut self, path: &[u8], id: u32) -> Option<Scope<'a>> {
        let coordinator = self.plan.coordinators.get(&id)?;
        let Work::Own(owner) = &coordinator.work else {
            return None;
        };
        let key = key::visit(path, id);
        self.facts.get::<Visit>(&key)?.token.as_ref()?;
        let mut visit = self.facts.take::<Visit>(&key)?;
        Some(Scope {
            id,
            coordinator,
            owner,
            token: visit.token.take().unwrap_or_default(),
            visit,
        })
    }

    pub(crate) fn store_scope(&mut self, mut scope: Scope) {
        self.send_trace_ahead_if_large(&mut scope.token);
        self.facts.put(
            key::visit(&scope.token.path, scope.id),
            Visit {
                token: Some(scope.token),
                ..scope.visit
            },
        );
    }

    /// Takes out the activation that a token has ended, unless its owner has moved on.
    fn end_activation(&mut self, token: &mut Token) -> Option<(Scope<'a>, Activation)> {
        let found = path::owner_frame(&token.path).and_then(|frame| {
            let key = key::numbered(key::activations(frame.outer, frame.scope), frame.number);
            self.facts
                .get::<Activation>(&key)
                .filter(|activation| is_running(activation))?;
            Some((
                self.load_scope(frame.outer, frame.scope)?,
                self.facts.take::<Activation>(&key)?,
            ))
        });
        let Some((mut scope, activation)) = found else {
            self.report_trace(token);
            return None;
        };
        scope.token.take_trace_of(token);
        if path::has_company(&token.path) || (scope.owner.leaves_traces && activation.role() == Role::Body) {
            let path = scope.activation_path(activation.serial);
            self.discard_unfinished_writes(&path);
            self.sweep(&mut scope.token, path);
        }
        Some((scope, activation))
    }

    /// A token has come back to its owner.
    pub(crate) fn done(&mut self, token: Token) {
        if path::frames(&token.path)
            .next_back()
            .is_some_and(|frame| frame.opener == Opener::Element)
        {
            self.element_done(token);
        } else {
            self.activation_done(token, false);
        }
    }

    /// With `lingers`, the activation gives its result and goes on.
    pub(crate) fn activation_done(&mut self, mut token: Token, lingers: bool) {
        let Some((mut scope, mut activation)) = self.end_activation(&mut token) else {
            return;
        };
        if activation.role() == Role::Instead {
            self.substitute_done(scope, activation, token);
        } else if let Some(reaction) = activation.reaction.take() {
            scope.absorb(&activation, token);
            self.keep_writes(&scope.activation_path(activation.serial));
            self.inline_done(scope, reaction, activation.serial);
        } else if scope.visit.lingering {
            let id = scope.id;
            let coordinator = scope.coordinator;
            let each = &scope.owner.each;
            let token = self.close_scope(scope);
            self.vacate(&token.path, id, coordinator);
            for end in each.iter().filter_map(|each| each.absorb) {
                self.follow(token.clone(), end, &coordinator.state);
            }
        } else if let Err(fault) = self.adapt_worklet_result(&scope, &mut token) {
            self.handle_fault(scope, fault, None);
        } else {
            let finished = activation.finished.take().or(Some(token));
            self.store_activation(
                &scope,
                Activation {
                    finished,
                    lingers,
                    ..activation
                },
            );
            self.complete_if_idle(scope);
        }
    }

    pub(crate) fn activation_failed(&mut self, escalation: Escalation) {
        let mut token = escalation.token.unwrap_or_default();
        let mut fault = escalation.fault.unwrap_or_default();
        let left = token.left.take();
        let Some((mut scope, activation)) = self.end_activation(&mut token) else {
            return;
        };
        if escalation.is_untraced {
            let state = std::mem::take(&mut fault.state);
            fault = self.trace_fault(&mut scope.token, fault, &state);
        }
        match activation.role() {
            Role::Instead => self.substitute_failed(scope, activation, left),
            Role::Body if !scope.visit.lingering => self.handle_fault(scope, fault, left),
            // A rule's own failure is not offered to the rules again, and those of a state that has been left are over.
            _ => self.fail_scope(scope, fault, left),
        }
    }

    /// Completes the scope if its body has finished and no rule is still running.
    pub(crate) fn complete_if_idle(&mut self, mut scope: Scope<'a>) {
        let list = scope.activations();
        let idle = self
            .facts
            .under::<Activation>(&list)
            .all(|(_, activation)| activation.finished.is_some());
        if let Some(view) = idle.then(|| self.unchecked_outcome(&scope)).flatten() {
            scope.visit.is_checked = true;
            return self.check_constraints(scope, Kind::Postcondition, view);
        }
        let body = self
            .facts
            .first_under(&list)
            .filter(|_| idle)
            .and_then(|key| self.facts.take::<Activation>(&key));
        let Some(mut body) = body else {
            return self.store_scope(scope);
        };
        // The transitions are decided inside the body, so that a fault in them discards its writes.
        let mut outside = scope.token.twin();
        let is_substitute = body.role() == Role::Instead;
        let finished = body.finished.take().unwrap_or_default();
        let inside = scope.activation_path(body.serial);
        scope.absorb(&body, finished);
        scope.token.path = inside.clone();
        let decided = if is_substitute {
            let result = scope.token.variable(builtin::RESULT).cloned().unwrap_or_default();
            if let Some(variable) = &scope.owner.spare_store {
                self.assign(&mut scope.token, variable, result.clone());
            }
            self.take_transitions(&mut scope.token, self.split_of(scope.coordinator))
        } else {
            self.decide_attempt(&mut scope)
        };
        scope.token.path = outside.path.clone();
        let lingers = body.lingers;
        if lingers {
            self.store_activation(&scope, body);
        }
        let onward = match decided {
            Ok(onward) => onward,
            Err(fault) => {
                outside.take_trace_of(&mut scope.token);
                let scope = Scope {
                    token: Token {
                        rank: scope.token.rank,
                        ..outside
                    },
                    ..scope
                };
                // The rules that chose a substitute would only choose it again.
                return if is_substitute {
                    self.fail_scope(scope, fault, None)
                } else {
                    self.handle_fault(scope, fault, None)
                };
            }
        };
        self.keep_writes(&inside);
        let id = scope.id;
        let coordinator = scope.coordinator;
        let token = if lingers {
            self.leave_lingering(scope)
        } else {
            self.close_scope(scope)
        };
        self.depart(token, id, coordinator, onward);
    }

    /// Splits the scope's thread in two: one goes on, and one stays until the last element has ended.
    fn leave_lingering(&mut self, mut scope: Scope) -> Token {
        self.stop_alarms(&scope);
        let mut threads = std::mem::take(&mut scope.token).divide(2).into_iter();
        let mut leaving = threads.next().unwrap_or_default();
        let staying = threads.next().unwrap_or_default();
        self.unshare_variables(&mut leaving, scope.id);
        let visit = Visit {
            interrupted: true,
            lingering: true,
            ..scope.visit
        };
        self.store_scope(Scope {
            token: Token {
                variables: Vec::new(),
                ..staying
            },
            visit,
            ..scope
        });
        leaving
    }

    /// Aborts the scope's work, and leaves as if it had completed with this result.
    pub(crate) fn skip(&mut self, scope: Scope<'a>, result: Bytes) {
        let id = scope.id;
        let coordinator = scope.coordinator;
        let spare = &scope.owner.spare_store;
        let mut token = self.abort_scope(scope);
        for variable in spare.iter() {
            self.assign(&mut token, variable, result.clone());
        }
        self.leave_with(token, id, coordinator, result);
    }

    /// Aborts everything that runs in the scope, and stops its timers.
    pub(crate) fn interrupt(&mut self, scope: &mut Scope) {
        (scope.visit.interrupted, scope.visit.retrying) = (true, None);
        for key in self.facts.keys_under(&scope.activations()) {
            if let Some(activation) = self.facts.take::<Activation>(&key).filter(has_threads) {
                let path = scope.activation_path(activation.serial);
                self.sweep(&mut scope.token, path);
            }
        }
        self.stop_alarms(scope);
    }

    fn stop_alarms(&mut self, scope: &Scope) {
        self.facts.remove_under(&key::alarms(&scope.token.path, scope.id));
    }

    fn close_scope(&mut self, mut scope: Scope) -> Token {
        self.stop_alarms(&scope);
        if !scope.visit.lingering {
            self.unshare_variables(&mut scope.token, scope.id);
        }
        self.drop_shared_variables(&scope.token.path, scope.id);
        self.facts.remove_under(&key::added(&scope.token.path, scope.id));
        scope.token
    }

    /// Leaves by a rule's `goto`, which is no completion and so cancels nothing.
    pub(crate) fn escape(&mut self, scope: Scope<'a>, route: StepId) {
        self.discard_writes(&scope.token.path, scope.id);
        let id = scope.id;
        let coordinator = scope.coordinator;
        let mut token = self.close_scope(scope);
        token.assign(builtin::RESULT, Bytes::new());
        self.vacate(&token.path, id, coordinator);
        self.follow(token, route, &coordinator.state);
    }

    pub(crate) fn abort_scope(&mut self, mut scope: Scope) -> Token {
        self.interrupt(&mut scope);
        self.discard_writes(&scope.token.path, scope.id);
        self.close_scope(scope)
    }

    /// A fault leaves unsettled. Only the wrapper's node can undo, so what is to be undone goes with the fault,
    /// up to the first rule that applies. `left` is what it had left further in.
    pub(crate) fn fail_scope(&mut self, scope: Scope<'a>, fault: Fault, left: Option<PathRange>) {
        let is_undone = self.plan.has_undo_log && scope.owner.shape == Shape::Scope && !scope.visit.lingering;
        let left = if is_undone { Some(scope.range()) } else { left };
        self.hand_on(scope, fault, left);
    }

    pub(crate) fn hand_on(&mut self, scope: Scope<'a>, fault: Fault, left: Option<PathRange>) {
        let id = scope.id;
        let coordinator = scope.coordinator;
        let token = self.abort_scope(scope);
        self.fail_state(Token { left, ..token }, id, coordinator, fault);
    }

    /// Aborts the whole instance. For the wrapper's node.
    pub fn abort(&mut self, closing: Closing) {
        self.keeps_work = !closing.undoes;
        if let Some(scope) = self.load_scope(&[], WRAPPER) {
            let mut token = self.abort_scope(scope);
            self.report_trace(&mut token);
        }
        self.keeps_work = false;
        self.output.closing = Some(closing);
    }
}

pub(crate) fn has_threads(activation: &Activation) -> bool {
    is_running(activation) && activation.role() != Role::Parked
}

fn is_running(activation: &Activation) -> bool {
    activation.finished.is_none() || activation.lingers
}
