//! Records what has been done. A deed goes straight to the wrapper and not with its token, so that undoing it
//! never depends on the nodes that the token goes through next.

use crate::path::{self, Opener};
use crate::provider::name_of;
use crate::site::{Outcome, Site};
use crate::token::TokenExt;
use bytes::Bytes;
use selfserv_language::data::builtin;
use selfserv_language::tables::{Split, Undo};
use selfserv_proto::facts::Call;
use selfserv_proto::flow::{Deed, Passed, Report, Token, deed};
use selfserv_proto::trace::Fault;

/// Comes after the path of a call, where the deeds that its own `undo` covers are kept. No frame has this tag.
const INSIDE_CALL: u8 = 0x0f;

impl Site<'_, '_> {
    /// With a fault, the parts of the request that cannot be evaluated are null.
    fn undo_request(&mut self, variables: &Token, undo: &Undo) -> (deed::Undo, Option<Fault>) {
        let (store, result) = (undo.store.as_deref(), variables.variable(builtin::RESULT).cloned().unwrap_or_default());
        let exact = self.evaluate_with(variables, store, &result, |evaluator| evaluator.render(&undo.request));
        let request = exact.clone().or_else(|_| {
            self.evaluate_with(variables, store, &result, |evaluator| Ok(evaluator.render_or_null(&undo.request)))
        });
        let (provider, service) = (undo.provider.clone(), undo.service.clone());
        (deed::Undo { provider, service, request: request.unwrap_or_default(), ..Default::default() }, exact.err())
    }

    /// For work other than a call. A scope's is recorded from inside its activation.
    pub(crate) fn record_undo(&mut self, token: &mut Token, split: &Split, undo: &Undo) -> Result<(), Fault> {
        let (undo, flaw) = self.undo_request(token, undo);
        let covers = path::owner_frame(&token.path).is_some_and(|frame| frame.scope == split.id);
        let name = format!("{}-{}", split.id, self.turn.next_serial());
        self.record(token, split, token.path.clone(), name, deed::Kind::Undo(deed::Undo { covers, ..undo }));
        flaw.map_or(Ok(()), Err)
    }

    /// It replaces that of an earlier round.
    pub(crate) fn record_checkpoint(&mut self, token: &mut Token, split: &Split) {
        let own = path::owner_frame(&token.path).filter(|frame| frame.scope == split.id);
        let path = Bytes::copy_from_slice(own.map_or(&token.path, |frame| frame.outer));
        let result = token.variable(builtin::RESULT).cloned().unwrap_or_default();
        let completion = Passed { coordinator: split.id, serial: self.turn.next_serial() };
        let checkpoint = deed::Checkpoint { result, returns: Vec::new(), completion: Some(completion) };
        self.record(token, split, path, split.id.to_string(), deed::Kind::Checkpoint(checkpoint));
        token.pass(completion);
    }

    fn record(&mut self, token: &mut Token, split: &Split, path: Bytes, name: String, kind: deed::Kind) {
        let deed = Deed {
            path,
            name,
            rank: token.next_rank(),
            passed: token.passed.clone(),
            state: split.state.clone(),
            kind: Some(kind),
        };
        self.report(token, Report { deeds: vec![deed], ..Report::default() });
    }

    /// For a provider, however its call has ended. Gives the fault of a completed call's `undo`, if it has one.
    pub(crate) fn record_call(
        &mut self,
        token: &mut Token,
        call: &Call,
        outcome: &Outcome,
        has_ledger: bool,
    ) -> Option<Fault> {
        let invocation = call.invocation.as_ref().filter(|it| self.plan.has_ledger && it.undoing.is_none())?;
        let (id, name) = (invocation.id.as_ref()?, name_of(invocation));
        // Attempts with one key are one piece of work, so their deeds replace each other.
        let mut path = match path::owner_frame(&id.path).filter(|_| invocation.first_attempt != 0) {
            Some(frame) => path::push(frame.outer, Opener::Owner, frame.scope, invocation.first_attempt),
            None => id.path.clone(),
        };
        let mut deed = Deed {
            name,
            rank: invocation.rank.clone(),
            passed: invocation.passed.clone(),
            state: invocation.state.clone(),
            ..Deed::default()
        };
        let (mut deeds, mut flaw) = (Vec::new(), None);
        if !call.child.is_empty() {
            path = [&path[..], &[INSIDE_CALL], deed.name.as_bytes(), &[0]].concat().into();
            let (provider, service) = (self.plan.node.clone(), invocation.service.clone());
            let kind = deed::Kind::Nested(deed::Nested { provider, service, instance: call.child.clone() });
            let inside = [&path[..], &[INSIDE_CALL]].concat().into();
            deeds.extend(has_ledger.then(|| Deed {
                path: inside,
                name: call.child.clone(),
                kind: Some(kind),
                ..deed.clone()
            }));
            deed.rank.push(1);
        }
        match (self.plan.undos.get(&id.coordinator), outcome) {
            (None, _) => {}
            (Some(_), Err(fault)) if !fault.in_doubt => {
                // A definite answer also tells what became of the earlier attempts.
                let is_answer = invocation.first_attempt != 0 && fault.r#type != "unavailable";
                deeds.extend(is_answer.then_some(Deed { path, ..deed }));
            }
            (Some(undo), _) => {
                let mut variables = Token { variables: invocation.variables.clone(), ..Token::default() };
                variables.assign(builtin::RESULT, outcome.clone().unwrap_or_default());
                let (undo, fault) = self.undo_request(&variables, undo);
                let is_provisional = outcome.is_err() && invocation.first_attempt != 0;
                let undo = deed::Undo { is_of_call: true, covers: !call.child.is_empty(), is_provisional, ..undo };
                deeds.push(Deed { path, kind: Some(deed::Kind::Undo(undo)), ..deed });
                flaw = fault.filter(|_| outcome.is_ok());
            }
        }
        if !deeds.is_empty() {
            self.report(token, Report { deeds, ..Report::default() });
        }
        flaw
    }
}
