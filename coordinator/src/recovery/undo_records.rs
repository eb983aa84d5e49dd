//! Records what has been done. An undo record goes straight to the wrapper and not with its token, so that undoing it
//! never depends on the nodes that the token goes through next.

use crate::path::{self, Opener};
use crate::provider::name_of;
use crate::site::{Outcome, Site};
use crate::token::TokenExt;
use bytes::Bytes;
use selfserv_language::data::builtin;
use selfserv_language::tables::{Split, Undo};
use selfserv_proto::facts::Call;
use selfserv_proto::flow::{
    ChildNews, Invocation, Passed, PathRange, Report, Route, Strays, Token, UndoRecord, undo_record,
};
use selfserv_proto::trace::Fault;

/// Comes after the path of a call, where the undo records that its own `undo` covers are kept. No frame has this tag.
const INSIDE_CALL: u8 = 0x0f;

impl Site<'_, '_> {
    /// With a fault, the parts of the request that cannot be evaluated are null.
    fn undo_request(&mut self, variables: &Token, undo: &Undo) -> (undo_record::Undo, Option<Fault>) {
        let store = undo.store.as_deref();
        let result = variables.variable(builtin::RESULT).cloned().unwrap_or_default();
        let exact = self.evaluate_with(variables, store, &result, |evaluator| evaluator.render(&undo.request));
        let request = exact.clone().or_else(|_| {
            self.evaluate_with(variables, store, &result, |evaluator| {
                Ok(evaluator.render_or_null(&undo.request))
            })
        });
        let provider = undo.provider.clone();
        let service = undo.service.clone();
        (
            undo_record::Undo {
                provider,
                service,
                request: request.unwrap_or_default(),
                ..Default::default()
            },
            exact.err(),
        )
    }

    /// For work other than a call. A scope's is recorded from inside its activation.
    pub(crate) fn record_undo(&mut self, token: &mut Token, split: &Split, undo: &Undo) -> Result<(), Fault> {
        let (undo, flaw) = self.undo_request(token, undo);
        let covers = path::owner_frame(&token.path).is_some_and(|frame| frame.scope == split.id);
        let name = format!("{}-{}", split.id, self.turn.next_serial());
        self.record(
            token,
            split,
            token.path.clone(),
            name,
            undo_record::Kind::Undo(undo_record::Undo { covers, ..undo }),
        );
        flaw.map_or(Ok(()), Err)
    }

    /// It replaces that of an earlier round.
    pub(crate) fn record_checkpoint(&mut self, token: &mut Token, split: &Split) {
        let own = path::owner_frame(&token.path).filter(|frame| frame.scope == split.id);
        let path = Bytes::copy_from_slice(own.map_or(&token.path, |frame| frame.outer));
        let result = token.variable(builtin::RESULT).cloned().unwrap_or_default();
        let completion = Passed {
            coordinator: split.id,
            serial: self.turn.next_serial(),
        };
        let checkpoint = undo_record::Checkpoint {
            result,
            returns: Vec::new(),
            completion: Some(completion),
        };
        self.record(
            token,
            split,
            path,
            split.id.to_string(),
            undo_record::Kind::Checkpoint(checkpoint),
        );
        token.pass(completion);
    }

    fn record(&mut self, token: &mut Token, split: &Split, path: Bytes, name: String, kind: undo_record::Kind) {
        let undo_record = UndoRecord {
            path,
            name,
            rank: token.next_rank(),
            passed: token.passed.clone(),
            state: split.state.clone(),
            kind: Some(kind),
        };
        self.report(
            token,
            Report {
                undo_records: vec![undo_record],
                ..Report::default()
            },
        );
    }

    /// For a provider, however its call has ended. Gives the fault of a completed call's `undo`, if it has one.
    pub(crate) fn record_call(
        &mut self,
        token: &mut Token,
        call: &Call,
        outcome: &Outcome,
        news: Option<&ChildNews>,
    ) -> Option<Fault> {
        let invocation = call
            .invocation
            .as_ref()
            .filter(|it| self.plan.has_undo_log && it.undoing.is_none())?;
        let id = invocation.id.as_ref()?;
        let owner = path::owner_frame(&id.path).filter(|_| invocation.first_attempt != 0);
        // Attempts with one key are one piece of work, so their undo records replace each other.
        let path = owner.map_or(id.path.clone(), |frame| {
            path::push(frame.outer, Opener::Owner, frame.scope, invocation.first_attempt)
        });
        let attempt = owner.map_or(0, |frame| frame.number);
        let (doubts, route) = news.map_or((&[][..], None), |news| (&news.doubts, news.route.as_ref()));
        let mut report = Report::default();
        let doubt = Err(Fault {
            in_doubt: true,
            ..Fault::default()
        });
        let work = Work {
            call,
            invocation,
            path: &path,
            attempt,
            route,
            outcome,
            is_passed_over: false,
        };
        for route in doubts {
            let work = Work {
                route: Some(route),
                outcome: &doubt,
                is_passed_over: true,
                ..work
            };
            self.add_undo_records(&mut report.undo_records, &work, false);
        }
        let has_undo_log = news.is_some_and(|news| news.has_undo_log);
        let flaw = match route {
            None if call.is_referred => None,
            _ => self.add_undo_records(&mut report.undo_records, &work, has_undo_log),
        };
        let may_stray = !doubts.is_empty() || attempt > invocation.first_attempt;
        if call.is_referred && may_stray && self.plan.undos.contains_key(&id.coordinator) {
            let name = format!("{}-", name_of(invocation, None));
            // Later attempts have activations of their own, whose sweeps may still bring in undo records.
            let range = match owner {
                Some(frame) => PathRange {
                    prefix: path::owned_by(frame.outer, frame.scope).into(),
                    first: path,
                },
                None => PathRange::of([&path[..], &[INSIDE_CALL], name.as_bytes()].concat().into()),
            };
            let (owner_path, owner) = owner
                .map(|frame| (frame.outer.to_vec().into(), frame.scope))
                .unwrap_or_default();
            let first_attempt = invocation.first_attempt;
            report.strays = Some(Strays {
                range: Some(range),
                name,
                attempt,
                owner_path,
                owner,
                first_attempt,
            });
        }
        if !report.undo_records.is_empty() || report.strays.is_some() {
            self.report(token, report);
        }
        flaw
    }

    fn add_undo_records(
        &mut self,
        undo_records: &mut Vec<UndoRecord>,
        work: &Work,
        has_undo_log: bool,
    ) -> Option<Fault> {
        let &Work {
            call,
            invocation,
            outcome,
            attempt,
            is_passed_over,
            ..
        } = work;
        let mut undo_record = UndoRecord {
            path: work.path.clone(),
            name: name_of(invocation, work.route),
            rank: invocation.rank.clone(),
            passed: invocation.passed.clone(),
            state: invocation.state.clone(),
            ..UndoRecord::default()
        };
        if !call.child.is_empty() {
            undo_record.path = [&undo_record.path[..], &[INSIDE_CALL], undo_record.name.as_bytes(), &[0]]
                .concat()
                .into();
            let provider = self.plan.node.clone();
            let service = invocation.service.clone();
            let kind = Some(undo_record::Kind::Nested(undo_record::Nested {
                provider,
                service,
                instance: call.child.clone(),
            }));
            let path = [&undo_record.path[..], &[INSIDE_CALL]].concat().into();
            if has_undo_log {
                undo_records.push(UndoRecord {
                    path,
                    name: call.child.clone(),
                    kind,
                    ..undo_record.clone()
                });
            }
            undo_record.rank.push(1);
        }
        let undo = self.plan.undos.get(&invocation.id.as_ref()?.coordinator)?;
        let is_to_same = undo.provider == self.plan.node && undo.service == invocation.service;
        if is_to_same && work.route.is_some_and(|route| route.undoes_itself) {
            return None;
        }
        // The undo record of an earlier attempt stays, since a refusal says nothing of that one.
        if outcome.as_ref().is_err_and(|fault| !fault.in_doubt) {
            return None;
        }
        let mut variables = Token {
            variables: invocation.variables.clone(),
            ..Token::default()
        };
        variables.assign(builtin::RESULT, outcome.clone().unwrap_or_default());
        let (undo, flaw) = self.undo_request(&variables, undo);
        let undo = undo_record::Undo {
            is_of_call: true,
            covers: !call.child.is_empty(),
            is_provisional: outcome.is_err() && invocation.first_attempt != 0,
            route: work.route.cloned(),
            attempt,
            is_passed_over,
            ..undo
        };
        undo_records.push(UndoRecord {
            kind: Some(undo_record::Kind::Undo(undo)),
            ..undo_record
        });
        flaw.filter(|_| outcome.is_ok())
    }
}

/// What one service was asked to do. A call of a community may have asked several.
#[derive(Clone, Copy)]
struct Work<'a> {
    call: &'a Call,
    invocation: &'a Invocation,
    path: &'a Bytes,
    attempt: u64,
    route: Option<&'a Route>,
    outcome: &'a Outcome,
    is_passed_over: bool,
}
