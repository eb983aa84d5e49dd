//! The work of basic states.

use crate::expiry::EarlyTimer;
use crate::key;
use crate::owner::Scope;
use crate::site::{Outcome, START_EFFORT, Site};
use crate::token::TokenExt;
use bytes::Bytes;
use selfserv_language::data::{Template, builtin, message_of, parse_value};
use selfserv_language::tables::{Coordinator, Pause, Undo, Work};
use selfserv_proto::facts::Visit;
use selfserv_proto::flow::{CallId, Invocation, Reply, Token, Variable, envelope::Message};
use selfserv_proto::trace::{Fault, Status};

/// What starting a state's work led to.
enum Started {
    Done(Bytes),
    /// It goes on, until this time if there is one.
    Pending(Option<i64>),
}

impl<'a> Site<'a, '_> {
    pub(crate) fn coordinator(&mut self, id: u32) -> Option<&'a Coordinator> {
        let coordinator = self.plan.coordinators.get(&id);
        if coordinator.is_none() {
            self.break_down(&format!("a message for coordinator {id}"));
        }
        coordinator
    }

    pub(crate) fn start(&mut self, mut token: Token, id: u32, coordinator: &'a Coordinator, timer: Option<EarlyTimer>) {
        self.effort += START_EFFORT;
        let key = key::visit(&token.path, id);
        let mut visit = Visit {
            coordinator: id,
            serial: self.turn.next_serial(),
            started_at: self.turn.now,
            ..Visit::default()
        };
        if let Work::Own(owner) = &coordinator.work {
            visit.enabled_at = timer.as_ref().map(|timer| timer.since);
            let scope = Scope {
                id,
                coordinator,
                owner,
                visit,
                token,
            };
            return self.open_scope(scope, timer.is_some_and(|timer| timer.has_expired));
        }
        let started = self.start_work(&visit, &mut token, coordinator);
        token.keep_only(&coordinator.keep);
        visit.token = Some(token);
        match started {
            Ok(Started::Pending(due)) => self.facts.put_due(key, visit, due),
            Ok(Started::Done(result)) => self.complete(visit, Ok(result)),
            Err(fault) => self.complete(visit, Err(fault)),
        }
    }

    fn start_work(&mut self, visit: &Visit, token: &mut Token, coordinator: &Coordinator) -> Result<Started, Fault> {
        self.require(token, coordinator)?;
        Ok(match &coordinator.work {
            Work::Nothing | Work::Place(_) | Work::Own(_) => Started::Done(Bytes::new()),
            Work::Set(assignments) => {
                self.assign_all(token, assignments)?;
                Started::Done(Bytes::new())
            }
            Work::Fail(template) => return Err(self.described_fault(token, template)?),
            Work::Wait(_) | Work::Receive { .. } if !token.request.is_empty() => {
                Started::Done(std::mem::take(&mut token.request))
            }
            Work::Wait(pause) => Started::Pending(Some(self.end_of(token, pause, self.turn.now)?)),
            Work::Receive { signal, buffered } => {
                let early = buffered.then(|| self.take_buffered_signal(signal)).flatten();
                early.map_or(Started::Pending(None), Started::Done)
            }
            Work::Consult => {
                let id = CallId {
                    path: token.path.clone(),
                    coordinator: visit.coordinator,
                    serial: visit.serial,
                };
                let plan = self.plan;
                let invocation = self.errand(token, id, &coordinator.state)?;
                self.send(&plan.node, Message::Invocation(invocation));
                Started::Pending(None)
            }
            Work::Rewind { checkpoint, states } => {
                self.rewind(token, visit, checkpoint, states);
                Started::Pending(None)
            }
            Work::Call {
                provider,
                service,
                request,
                brief,
                undo,
                ..
            } => {
                let corrected = Some(std::mem::take(&mut token.request)).filter(|request| !request.is_empty());
                let variable = |name: &str| {
                    Some(Variable {
                        name: name.into(),
                        json: self.lookup(token, name)?,
                        stamp: 0,
                    })
                };
                let variables = undo.iter().flat_map(Undo::reads).filter_map(variable).collect();
                let invocation = Invocation {
                    id: Some(CallId {
                        path: token.path.clone(),
                        coordinator: visit.coordinator,
                        serial: visit.serial,
                    }),
                    state: coordinator.state.clone(),
                    service: service.clone(),
                    request: corrected.map_or_else(|| self.render(token, request), Ok)?,
                    brief: brief
                        .as_ref()
                        .map_or(Ok(Bytes::new()), |brief| self.render(token, brief))?,
                    rank: token.next_rank(),
                    passed: token.passed.clone(),
                    first_attempt: std::mem::take(&mut token.first_attempt),
                    is_key_unused: std::mem::take(&mut token.is_key_unused),
                    variables,
                    ..Invocation::default()
                };
                self.check_size(
                    "the request",
                    invocation.request.len() + invocation.brief.len(),
                    provider,
                )?;
                self.send(provider, Message::Invocation(invocation));
                Started::Pending(None)
            }
        })
    }

    pub(crate) fn require(&mut self, token: &Token, coordinator: &Coordinator) -> Result<(), Fault> {
        match &coordinator.requires {
            Some(condition) if !self.holds(token, &coordinator.requires)? => Err(Fault::new(
                "precondition",
                format!("`{}` cannot start: `{condition}` does not hold", coordinator.state),
            )),
            _ => Ok(()),
        }
    }

    pub(crate) fn described_fault(&mut self, token: &Token, template: &Template) -> Result<Fault, Fault> {
        let json = parse_value(&self.render(token, template)?).unwrap_or_default();
        let fault = Fault {
            message: message_of(&json),
            ..Fault::from_json(&json)
        };
        if fault.r#type.is_empty() {
            return Err(Fault::new("expression", "the `type` of a fault must be text"));
        }
        Ok(fault)
    }

    pub(crate) fn end_of(&mut self, token: &Token, pause: &Pause, since: i64) -> Result<i64, Fault> {
        let value = self.time_of(token, pause.template(), since)?;
        pause
            .end(&value, since)
            .map_err(|cause| Fault::new("expression", cause))
    }

    /// It may be evaluated again and again, so for it the time stands at `since`.
    pub(crate) fn time_of(&mut self, token: &Token, time: &Template, since: i64) -> Result<serde_json::Value, Fault> {
        let json = self.evaluate_with(token, Some(builtin::NOW), &since.to_string().into(), |it| {
            it.render(time)
        })?;
        Ok(parse_value(&json).unwrap_or_default())
    }

    pub(crate) fn replied(&mut self, reply: Reply) {
        let Some(id) = &reply.id else { return };
        let key = key::visit(&id.path, id.coordinator);
        if self
            .facts
            .get::<Visit>(&key)
            .is_none_or(|visit| visit.serial != id.serial)
        {
            self.offering_answered(id);
            return self.drop_void(Message::Reply(reply));
        }
        let Some(mut token) = self.facts.take::<Visit>(&key).and_then(|visit| visit.token) else {
            return;
        };
        token.take_trace_of(&mut Token {
            trace: reply.trace,
            ahead: reply.ahead,
            ..Token::default()
        });
        let outcome = match (
            reply.fault,
            self.plan.coordinators.get(&id.coordinator).map(|it| &it.work),
        ) {
            (Some(fault), _) => Err(fault),
            (
                None,
                Some(Work::Call {
                    reply: Some(template), ..
                }),
            ) => self.evaluate_with(&token, Some(builtin::RESULT), &reply.result, |it| it.render(template)),
            (None, _) => Ok(reply.result),
        };
        self.leave_basic(id.coordinator, token, outcome);
    }

    /// Ends a visit whose work was done on this node.
    pub(crate) fn complete(&mut self, mut visit: Visit, outcome: Outcome) {
        let mut token = visit.token.take().unwrap_or_default();
        let status = if outcome.is_ok() {
            Status::Completed
        } else {
            Status::Failed
        };
        let is_traced = self.trace_visit(&mut token, &visit, status, &outcome);
        let state = self
            .plan
            .coordinators
            .get(&visit.coordinator)
            .filter(|_| is_traced)
            .map(|it| it.state.clone());
        let outcome = outcome.map_err(|fault| Fault {
            state: state.unwrap_or_default(),
            ..fault
        });
        self.leave_basic(visit.coordinator, token, outcome);
    }

    /// Ends a visit as if it had completed with the result null, which is neither tested nor undone.
    pub(crate) fn force_basic(&mut self, mut visit: Visit) {
        let id = visit.coordinator;
        let mut token = visit.token.take().unwrap_or_default();
        self.trace_visit(&mut token, &visit, Status::Completed, &Ok(Bytes::new()));
        let Some(coordinator) = self.coordinator(id) else {
            return;
        };
        self.leave_with(token, id, coordinator, Bytes::new());
    }

    /// Leaves by `next` with a result that no work has given.
    pub(crate) fn leave_with(&mut self, mut token: Token, id: u32, coordinator: &Coordinator, result: Bytes) {
        token.assign(builtin::RESULT, result);
        match self.take_transitions(&mut token, self.split_of(coordinator)) {
            Ok(onward) => self.depart(token, id, coordinator, onward),
            Err(fault) => self.fail_state(token, id, coordinator, fault),
        }
    }

    fn leave_basic(&mut self, id: u32, mut token: Token, outcome: Outcome) {
        let Some(coordinator) = self.coordinator(id) else {
            return;
        };
        let decided = outcome.and_then(|result| {
            if !matches!(coordinator.work, Work::Nothing) {
                token.assign(builtin::RESULT, result);
            }
            self.decide(&mut token, self.split_of(coordinator))
        });
        match decided {
            Ok(onward) => self.depart(token, id, coordinator, onward),
            Err(fault) => self.fail_state(token, id, coordinator, fault),
        }
    }
}
