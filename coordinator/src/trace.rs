//! Writing the partial trace, and getting it to the wrapper.

use crate::owner::Scope;
use crate::site::{Outcome, Site};
use crate::token::TokenExt;
use bytes::Bytes;
use prost::Message as _;
use selfserv_language::tables::{Recipient, Rule, Work};
use selfserv_proto::facts::{Call, Reaction, Signal, Visit, reaction};
use selfserv_proto::flow::{Report, ReportMark, Token, envelope::Message, undo_record};
use selfserv_proto::trace::{Execution, Fault, Notified, Status, Trace};

/// A longer partial trace is sent ahead to the wrapper, so that bytes grow linearly with the length of a run.
const MAX_CARRIED_BYTES: usize = 2048;

impl Site<'_, '_> {
    /// As an encoded trace.
    pub(crate) fn entry(&mut self, execution: Execution) -> Bytes {
        self.entry_of(execution, None)
    }

    pub(crate) fn entry_of(&mut self, mut execution: Execution, call: Option<&Call>) -> Bytes {
        let fault = execution
            .fault
            .as_ref()
            .map_or([&[][..]; 2], |fault| [fault.message.as_bytes(), &fault.data]);
        execution.secrets = self.secrets_in(&[&execution.input, &execution.output, fault[0], fault[1]]);
        execution.secrets.extend(
            call.iter()
                .flat_map(|call| &call.invocation)
                .flat_map(|it| it.secrets.clone()),
        );
        self.output.effects.extend(self.turn.span_of(&execution, call));
        crate::seal::seal(self.plan, self.turn.instance, execution)
    }

    /// Something that this node did, ending now.
    pub(crate) fn execution(
        &mut self,
        state: &str,
        kind: &str,
        since: i64,
        status: Status,
        outcome: &Outcome,
    ) -> Execution {
        let with_state = |fault: &Fault| Fault {
            state: state.into(),
            ..fault.clone()
        };
        Execution {
            provider: self.plan.node.clone(),
            serial: self.turn.next_serial(),
            state: state.into(),
            kind: kind.into(),
            status: status.into(),
            started_at: since,
            ended_at: self.turn.now,
            output: outcome.as_ref().ok().cloned().unwrap_or_default(),
            fault: outcome.as_ref().err().map(with_state),
            ..Execution::default()
        }
    }

    /// False for work that has no entry of its own.
    pub(crate) fn trace_visit(&mut self, token: &mut Token, visit: &Visit, status: Status, outcome: &Outcome) -> bool {
        let Some(coordinator) = self.plan.coordinators.get(&visit.coordinator) else {
            return false;
        };
        let service = match &coordinator.work {
            Work::Nothing | Work::Place(_) | Work::Own(_) | Work::Rewind { .. } => return false,
            // The provider records a call, unless it failed before it was made.
            Work::Call { .. } | Work::Consult if outcome.is_ok() => return false,
            Work::Call { provider, service, .. } => format!("{provider}/{service}"),
            _ => String::new(),
        };
        let execution = self.execution(
            &coordinator.state,
            coordinator.work.kind(),
            visit.started_at,
            status,
            outcome,
        );
        token.extend_trace(&self.entry(Execution { service, ..execution }));
        true
    }

    /// A fault is tied to its state when it enters the trace, so that it does so once.
    pub(crate) fn trace_fault(&mut self, token: &mut Token, mut fault: Fault, state: &str) -> Fault {
        if fault.state.is_empty() {
            fault.state = state.into();
            let execution = self.execution(state, "fault", self.turn.now, Status::Failed, &Err(fault.clone()));
            token.extend_trace(&self.entry(execution));
        }
        fault
    }

    /// `detail` is JSON, or empty.
    pub(crate) fn trace_action(&mut self, scope: &mut Scope, name: &str, detail: Bytes) {
        let execution = self.execution(
            &scope.coordinator.state,
            "action",
            self.turn.now,
            Status::Completed,
            &Ok(Bytes::new()),
        );
        scope.token.extend_trace(&self.entry(Execution {
            service: name.into(),
            input: detail,
            ..execution
        }));
        self.send_trace_ahead_if_large(&mut scope.token);
    }

    pub(crate) fn trace_rule(&mut self, scope: &mut Scope, rule: &Rule, reaction: &Reaction) {
        let state = &scope.coordinator.state;
        let mut execution = self.execution(state, "rule", self.turn.now, Status::Completed, &Ok(Bytes::new()));
        execution.service = rule.event.to_string();
        for policy in rule.policy.iter() {
            execution.output = serde_json::json!({"policy": policy}).to_string().into();
        }
        match &reaction.event {
            Some(reaction::Event::Signal(signal)) => execution.input = signal.payload.clone(),
            Some(reaction::Event::Fault(fault)) => execution.fault = Some(fault.clone()),
            Some(reaction::Event::Timer(_) | reaction::Event::Exception(_)) | None => {}
        }
        scope.token.extend_trace(&self.entry(execution));
        self.send_trace_ahead_if_large(&mut scope.token);
    }

    /// A signal that no rule or `receive` took.
    pub(crate) fn trace_unclaimed(&mut self, signal: Signal) {
        let execution = self.execution("wrapper", "signal", self.turn.now, Status::Cancelled, &Ok(Bytes::new()));
        let trace = self.entry(Execution {
            service: signal.name,
            input: signal.payload,
            ..execution
        });
        self.report_trace(&mut Token {
            trace,
            ..Token::default()
        });
    }

    pub(crate) fn trace_notifications(&mut self, token: &mut Token, sender: &str, recipients: &[Recipient]) {
        let notified = recipients
            .iter()
            .flat_map(|recipient| recipient.states.iter().map(move |state| (recipient, state)));
        let notifications = notified.map(|(recipient, state)| Notified {
            from_node: self.plan.node.clone(),
            serial: self.turn.next_serial(),
            from_state: sender.into(),
            to_state: state.clone(),
            to_node: recipient.node.clone(),
            at: self.turn.now,
        });
        token.extend_trace(
            &Trace {
                notifications: notifications.collect(),
                ..Trace::default()
            }
            .encode_to_vec(),
        );
        self.send_trace_ahead_if_large(token);
    }

    pub(crate) fn send_trace_ahead_if_large(&mut self, token: &mut Token) {
        if token.trace.len() > MAX_CARRIED_BYTES {
            self.report(token, Report::default());
        }
    }

    pub(crate) fn report_trace(&mut self, token: &mut Token) {
        if !token.trace.is_empty() || !token.ahead.is_empty() {
            self.report(token, Report::default());
        }
    }

    /// Sends a token's partial trace to the wrapper with some news, and leaves a mark in its place.
    pub(crate) fn report(&mut self, token: &mut Token, news: Report) {
        let serial = self.turn.next_serial();
        let requests = news
            .undo_records
            .iter()
            .filter_map(|undo_record| match &undo_record.kind {
                Some(undo_record::Kind::Undo(undo)) => Some(&undo.request[..]),
                _ => None,
            });
        let secrets = self.secrets_in(&requests.collect::<Vec<_>>());
        let report = Report {
            serial,
            secrets,
            trace: std::mem::take(&mut token.trace),
            ahead: std::mem::take(&mut token.ahead),
            ..news
        };
        if self.plan.node != self.plan.wrapper_node {
            token.ahead.push(ReportMark {
                node: self.plan.node.clone(),
                serial,
            });
        }
        self.tell_wrapper(Message::Report(report));
    }
}
