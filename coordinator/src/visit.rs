//! The work of basic states.

use crate::key;
use crate::site::{Outcome, START_EFFORT, Site};
use crate::token::TokenExt;
use bytes::Bytes;
use selfserv_language::data::{Template, builtin, parse_duration, parse_instant, parse_value};
use selfserv_language::tables::{Coordinator, Pause, Work};
use selfserv_proto::facts::Visit;
use selfserv_proto::flow::{CallId, Invocation, Reply, Token, envelope::Message};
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

    pub(crate) fn start(&mut self, mut token: Token, id: u32, coordinator: &'a Coordinator) {
        self.effort += START_EFFORT;
        let key = key::visit(&token.path, id);
        let mut visit =
            Visit { coordinator: id, serial: self.turn.next_serial(), started_at: self.turn.now, ..Visit::default() };
        if let Work::Own(owner) = &coordinator.work {
            return self.open_scope(visit, token, coordinator, owner);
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
        Ok(match &coordinator.work {
            Work::Nothing | Work::Place(_) | Work::Own(_) => Started::Done(Bytes::new()),
            Work::Set(assignments) => {
                self.assign_all(token, assignments)?;
                Started::Done(Bytes::new())
            }
            Work::Fail(template) => return Err(self.described_fault(token, template)?),
            Work::Wait(pause) => Started::Pending(Some(self.end_of(token, pause, self.turn.now)?)),
            Work::Receive { signal, buffered } => {
                let early = buffered.then(|| self.take_buffered_signal(signal)).flatten();
                early.map_or(Started::Pending(None), Started::Done)
            }
            Work::Call { provider, service, request } => {
                let invocation = Invocation {
                    id: Some(CallId { path: token.path.clone(), coordinator: visit.coordinator, serial: visit.serial }),
                    state: coordinator.state.clone(),
                    service: service.clone(),
                    request: self.render(token, request)?,
                };
                self.send(provider, Message::Invocation(invocation));
                Started::Pending(None)
            }
        })
    }

    fn described_fault(&mut self, token: &Token, template: &Template) -> Result<Fault, Fault> {
        let fault = Fault::from_json(&parse_value(&self.render(token, template)?).unwrap_or_default());
        if fault.r#type.is_empty() {
            return Err(Fault::new("expression", "the `type` of a fault must be text"));
        }
        Ok(fault)
    }

    pub(crate) fn end_of(&mut self, token: &Token, pause: &Pause, since: i64) -> Result<i64, Fault> {
        let value = parse_value(&self.render(token, pause.template())?).unwrap_or_default();
        let end = match (pause, value.as_str()) {
            (Pause::Until(_), _) => parse_instant(&value),
            (Pause::For(_), Some(text)) => parse_duration(text).map(|length| since + length as i64),
            (Pause::For(_), None) => {
                Err(format!("`wait` needs a duration such as \"30s\", not {:.80}", value.to_string()))
            }
        };
        end.map_err(|cause| Fault::new("expression", cause))
    }

    pub(crate) fn replied(&mut self, reply: Reply) {
        let Some(id) = &reply.id else { return };
        let key = key::visit(&id.path, id.coordinator);
        if self.facts.get::<Visit>(&key).is_none_or(|visit| visit.serial != id.serial) {
            return self.drop_late(Message::Reply(reply));
        }
        let Some(mut token) = self.facts.take::<Visit>(&key).and_then(|visit| visit.token) else { return };
        token.extend_trace(&reply.trace);
        self.leave_basic(id.coordinator, token, reply.fault.map_or(Ok(reply.result), Err));
    }

    /// Ends a visit whose work was done on this node.
    pub(crate) fn complete(&mut self, mut visit: Visit, outcome: Outcome) {
        let mut token = visit.token.take().unwrap_or_default();
        let status = if outcome.is_ok() { Status::Completed } else { Status::Failed };
        self.trace_visit(&mut token, &visit, status, &outcome);
        self.leave_basic(visit.coordinator, token, outcome);
    }

    fn leave_basic(&mut self, id: u32, mut token: Token, outcome: Outcome) {
        let Some(coordinator) = self.coordinator(id) else { return };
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
