//! The owner of a scope. It starts the body and the inline states of rules as activations, and alone
//! decides whether the scope completes, is interrupted or fails.

use crate::key::{self, Key};
use crate::path::{self, Opener};
use crate::site::Site;
use crate::token::TokenExt;
use bytes::Bytes;
use selfserv_language::data::builtin;
use selfserv_language::tables::{Coordinator, Event, Owner, StepId, WRAPPER, Work};
use selfserv_proto::facts::{Activation, Alarm, Reaction, Visit, reaction};
use selfserv_proto::{flow::Token, trace::Fault};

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

    fn activations(&self) -> Key {
        key::activations(&self.token.path, self.id)
    }

    /// Takes over what an activation wrote, and its trace.
    fn absorb(&mut self, activation: &Activation, mut inner: Token) {
        self.token.take_trace_of(&mut inner);
        self.token.clock = self.token.clock.max(inner.clock);
        for variable in inner.variables.into_iter().filter(|variable| variable.stamp > activation.clock) {
            if variable.name == builtin::RESULT || !builtin::ALL.contains(&variable.name.as_str()) {
                self.token.assign(&variable.name, variable.json);
            }
        }
    }
}

impl<'a> Site<'a, '_> {
    pub(crate) fn open_scope(&mut self, visit: Visit, token: Token, coordinator: &'a Coordinator, owner: &'a Owner) {
        let mut scope = Scope { id: visit.coordinator, coordinator, owner, visit, token };
        let elements = owner.each.as_ref().map(|each| self.list_elements(&scope.token, each));
        self.share_variables(&mut scope.token, scope.id);
        let delays = owner.rules.iter().zip(0..).filter_map(|(rule, index)| match rule.event {
            Event::After(delay) => Some((Some(index), delay)),
            _ => None,
        });
        for (index, (rule, delay)) in delays.chain(owner.timeout.map(|delay| (None, delay))).enumerate() {
            let key = key::numbered(key::alarms(&scope.token.path, scope.id), index as u64);
            let alarm = Alarm { path: scope.token.path.clone(), coordinator: scope.id, rule };
            self.facts.put_due(key, alarm, Some(self.turn.now.saturating_add_unsigned(delay)));
        }
        let inner = scope.token.twin();
        scope.token.keep_only(&coordinator.keep);
        match elements {
            None => self.activate(scope, inner, owner.body, None),
            Some(Err(fault)) => self.handle_fault(scope, fault),
            Some(Ok(elements)) => {
                let path = self.open_activation(scope, inner.clock, None);
                self.begin_elements(path, elements);
            }
        }
    }

    /// Sends `inner` along `route` as a new activation.
    pub(crate) fn activate(&mut self, scope: Scope<'a>, mut inner: Token, route: StepId, reaction: Option<Reaction>) {
        let state = &scope.coordinator.state;
        inner.path = self.open_activation(scope, inner.clock, reaction);
        self.follow(inner, route, state);
    }

    fn open_activation(&mut self, scope: Scope, clock: u64, reaction: Option<Reaction>) -> Bytes {
        let serial = self.turn.next_serial();
        self.store_activation(&scope, Activation { serial, clock, reaction, ..Activation::default() });
        let path = scope.activation_path(serial);
        self.store_scope(scope);
        path
    }

    fn store_activation(&mut self, scope: &Scope, activation: Activation) {
        self.facts.put(key::numbered(scope.activations(), activation.serial), activation);
    }

    pub(crate) fn load_scope(&mut self, path: &[u8], id: u32) -> Option<Scope<'a>> {
        let coordinator = self.plan.coordinators.get(&id)?;
        let Work::Own(owner) = &coordinator.work else { return None };
        let key = key::visit(path, id);
        self.facts.get::<Visit>(&key)?.token.as_ref()?;
        let mut visit = self.facts.take::<Visit>(&key)?;
        Some(Scope { id, coordinator, owner, token: visit.token.take().unwrap_or_default(), visit })
    }

    pub(crate) fn store_scope(&mut self, mut scope: Scope) {
        self.send_trace_ahead_if_large(&mut scope.token);
        self.facts.put(key::visit(&scope.token.path, scope.id), Visit { token: Some(scope.token), ..scope.visit });
    }

    /// Takes out the activation that a token has ended, unless its owner has moved on.
    fn end_activation(&mut self, token: &mut Token) -> Option<(Scope<'a>, Activation)> {
        let found = path::owner_frame(&token.path).and_then(|frame| {
            let key = key::numbered(key::activations(frame.outer, frame.scope), frame.number);
            self.facts.get::<Activation>(&key).filter(|activation| is_running(activation))?;
            Some((self.load_scope(frame.outer, frame.scope)?, self.facts.take::<Activation>(&key)?))
        });
        let Some((mut scope, activation)) = found else {
            self.report_trace(token);
            return None;
        };
        scope.token.take_trace_of(token);
        if path::has_company(&token.path) || (scope.owner.leaves_traces && activation.reaction.is_none()) {
            let path = scope.activation_path(activation.serial);
            self.discard_unfinished_writes(&path);
            self.sweep(&mut scope.token, path);
        }
        Some((scope, activation))
    }

    /// A token has come back to its owner.
    pub(crate) fn done(&mut self, token: Token) {
        if path::frames(&token.path).next_back().is_some_and(|frame| frame.opener == Opener::Element) {
            self.element_done(token);
        } else {
            self.activation_done(token, false);
        }
    }

    /// With `lingers`, the activation gives its result and goes on.
    pub(crate) fn activation_done(&mut self, mut token: Token, lingers: bool) {
        let Some((mut scope, mut activation)) = self.end_activation(&mut token) else { return };
        if let Some(reaction) = activation.reaction.take() {
            scope.absorb(&activation, token);
            self.keep_writes(&scope.activation_path(activation.serial));
            self.react(scope, reaction);
        } else if scope.visit.lingering {
            let (id, coordinator, each) = (scope.id, scope.coordinator, &scope.owner.each);
            let token = self.close_scope(scope);
            self.vacate(&token.path, id, coordinator);
            each.iter()
                .filter_map(|each| each.absorb)
                .for_each(|end| self.follow(token.clone(), end, &coordinator.state));
        } else {
            let finished = activation.finished.take().or(Some(token));
            self.store_activation(&scope, Activation { finished, lingers, ..activation });
            self.complete_if_idle(scope);
        }
    }

    pub(crate) fn activation_failed(&mut self, mut token: Token, fault: Fault) {
        let Some((scope, activation)) = self.end_activation(&mut token) else { return };
        // A rule's own failure is not offered to the rules again, and those of a state that has been left are over.
        if activation.reaction.is_some() || scope.visit.lingering {
            self.fail_scope(scope, fault)
        } else {
            self.handle_fault(scope, fault)
        }
    }

    pub(crate) fn handle_fault(&mut self, mut scope: Scope<'a>, mut fault: Fault) {
        if fault.state.is_empty() {
            fault.state.clone_from(&scope.coordinator.state);
        }
        self.interrupt(&mut scope);
        self.discard_writes(&scope.token.path, scope.id);
        self.react(scope, Reaction { event: Some(reaction::Event::Fault(fault)), rule: 0, action: 0 });
    }

    /// Completes the scope if its body has finished and no rule is still running.
    pub(crate) fn complete_if_idle(&mut self, mut scope: Scope<'a>) {
        let list = scope.activations();
        let idle = self.facts.under::<Activation>(&list).all(|(_, activation)| activation.finished.is_some());
        let body = self.facts.first_under(&list).filter(|_| idle).and_then(|key| self.facts.take::<Activation>(&key));
        let Some(mut body) = body else { return self.store_scope(scope) };
        // The transitions are decided inside the body, so that a fault in them discards its writes.
        let outside = scope.token.clone();
        let (finished, inside) = (body.finished.take().unwrap_or_default(), scope.activation_path(body.serial));
        scope.absorb(&body, finished);
        scope.token.path = inside.clone();
        let decided = self.decide(&mut scope.token, self.split_of(scope.coordinator));
        scope.token.path = outside.path.clone();
        let lingers = body.lingers;
        if lingers {
            self.store_activation(&scope, body);
        }
        let onward = match decided {
            Ok(onward) => onward,
            Err(fault) => return self.handle_fault(Scope { token: outside, ..scope }, fault),
        };
        self.keep_writes(&inside);
        let (id, coordinator) = (scope.id, scope.coordinator);
        let token = if lingers { self.leave_lingering(scope) } else { self.close_scope(scope) };
        self.depart(token, id, coordinator, onward);
    }

    /// Splits the scope's thread in two: one goes on, and one stays until the last element has ended.
    fn leave_lingering(&mut self, mut scope: Scope) -> Token {
        self.stop_alarms(&scope);
        let mut threads = std::mem::take(&mut scope.token).divide(2).into_iter();
        let (mut leaving, staying) = (threads.next().unwrap_or_default(), threads.next().unwrap_or_default());
        self.unshare_variables(&mut leaving, scope.id);
        let visit = Visit { interrupted: true, lingering: true, ..scope.visit };
        self.store_scope(Scope { token: Token { variables: Vec::new(), ..staying }, visit, ..scope });
        leaving
    }

    /// Aborts the scope's work, and leaves as if it had completed with the result null.
    pub(crate) fn force_scope(&mut self, mut scope: Scope<'a>) {
        self.interrupt(&mut scope);
        self.discard_writes(&scope.token.path, scope.id);
        let (id, coordinator) = (scope.id, scope.coordinator);
        let mut token = self.close_scope(scope);
        token.assign(builtin::RESULT, Bytes::new());
        match self.take_transitions(&mut token, self.split_of(coordinator)) {
            Ok(onward) => self.depart(token, id, coordinator, onward),
            Err(fault) => self.fail_state(token, id, coordinator, fault),
        }
    }

    /// Aborts everything that runs in the scope, and stops its timers.
    pub(crate) fn interrupt(&mut self, scope: &mut Scope) {
        scope.visit.interrupted = true;
        for key in self.facts.keys_under(&scope.activations()) {
            if let Some(activation) = self.facts.take::<Activation>(&key).filter(is_running) {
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
        scope.token
    }

    /// Leaves by a rule's `goto`, which is no completion and so cancels nothing.
    pub(crate) fn escape(&mut self, scope: Scope<'a>, route: StepId) {
        self.discard_writes(&scope.token.path, scope.id);
        let (id, coordinator) = (scope.id, scope.coordinator);
        let token = self.close_scope(scope);
        self.vacate(&token.path, id, coordinator);
        self.follow(token, route, &coordinator.state);
    }

    pub(crate) fn abort_scope(&mut self, mut scope: Scope) -> Token {
        self.interrupt(&mut scope);
        self.discard_writes(&scope.token.path, scope.id);
        self.close_scope(scope)
    }

    /// Hands a fault to the enclosing scope.
    pub(crate) fn fail_scope(&mut self, scope: Scope<'a>, fault: Fault) {
        let (id, coordinator) = (scope.id, scope.coordinator);
        let token = self.abort_scope(scope);
        self.fail_state(token, id, coordinator, fault);
    }

    /// Aborts the whole instance. For the wrapper's node.
    pub fn abort(&mut self) {
        if let Some(scope) = self.load_scope(&[], WRAPPER) {
            let mut token = self.abort_scope(scope);
            self.report_trace(&mut token);
        }
    }
}

fn is_running(activation: &Activation) -> bool {
    activation.finished.is_none() || activation.lingers
}
