//! Runs a handler's primitives in order. One that settles the state aborts its work at once, and takes effect when the rest
//! have run, so a handler may remove an item and then compensate for it.

use super::trees::{REMOVED, kind_of};
use super::worklets::{case_in, render_over};
use super::{edit_exception, exception_of};
use crate::Decision;
use crate::owner::Scope;
use crate::rules::past_action;
use crate::site::Site;
use bytes::Bytes;
use selfserv_language::rule_set::{Kind, Primitive, Reach};
use selfserv_proto::facts::{Closing, Reaction, exception::Stall, reaction::Event};
use selfserv_proto::trace::Fault;
use serde_json::{Value, json};

/// The handler as it goes on. Nothing if it is waiting or over.
pub(super) type Onward<'a> = Option<(Scope<'a>, Reaction)>;

fn detail(primitive: &Primitive) -> Value {
    match primitive {
        Primitive::Suspend(reach) | Primitive::Continue(reach) | Primitive::Remove(reach) => {
            json!({"reach": reach.name()})
        }
        Primitive::Compensate(worklets) => {
            json!({"worklets": worklets.iter().map(|it| &it.service).collect::<Vec<_>>()})
        }
        _ => Value::Null,
    }
}

impl<'a> Site<'a, '_> {
    pub(crate) fn handle(&mut self, mut scope: Scope<'a>, mut reaction: Reaction) {
        let Some(kind) = exception_of(&reaction).map(kind_of) else {
            return;
        };
        if let Some(range) = reaction.left.take() {
            return self.undo_and_resume(scope, reaction, range);
        }
        // The first is a replacement, and the second an operator's retry.
        if kind == Kind::Selection || (reaction.rule == 0 && reaction.stage > 0) {
            return self.repeat_attempt(scope, Bytes::new(), &reaction.corrections);
        }
        // A constraint for which no rule fires has been met, and a timer has a rule of its own.
        let is_foreseen = matches!(kind, Kind::Precondition | Kind::Postcondition)
            || exception_of(&reaction).is_some_and(|it| it.timer.is_some());
        if reaction.rule == 0 && !is_foreseen {
            return self.stall(scope, reaction, Stall::NoRule, None);
        }
        let handler = self.handler_of(&scope, &reaction);
        while let Some(primitive) = handler.get(reaction.action as usize) {
            let Some(onward) = self.apply(scope, reaction, primitive) else {
                return;
            };
            (scope, reaction) = (onward.0, past_action(onward.1));
        }
        self.conclude_handler(scope, reaction, &handler);
    }

    fn apply(&mut self, mut scope: Scope<'a>, mut reaction: Reaction, primitive: &Primitive) -> Onward<'a> {
        self.trace_action(&mut scope, primitive.name(), detail(primitive).to_string().into());
        self.report_trace(&mut scope.token);
        match primitive {
            Primitive::Suspend(reach) => return self.suspend_for(scope, reaction, *reach),
            Primitive::Continue(reach) => return self.continue_for(scope, reaction, *reach),
            Primitive::Compensate(worklets) => {
                let errands = worklets.iter().map(|worklet| self.errand_for(worklet, &reaction));
                match errands.collect::<Result<Vec<_>, _>>() {
                    Ok(errands) if errands.is_empty() => return Some((scope, reaction)),
                    Ok(errands) => self.run_errands(scope, reaction, errands),
                    Err(fault) => self.stall(scope, reaction, Stall::NoWorklet, Some(fault)),
                }
                return None;
            }
            _ => {}
        }
        if !scope.visit.interrupted {
            scope.visit.first_attempt = 0;
            self.interrupt(&mut scope);
            self.discard_writes(&scope.token.path, scope.id);
        }
        let settling = reaction.action + 1;
        edit_exception(&mut reaction, |exception| exception.settling = settling);
        // Nothing more is to start in an instance that is being removed.
        let is_total = matches!(primitive, Primitive::Remove(reach) if *reach != Reach::Item);
        if is_total {
            self.suspend_for(scope, reaction, Reach::Instance)
        } else {
            Some((scope, reaction))
        }
    }

    fn conclude_handler(&mut self, mut scope: Scope<'a>, reaction: Reaction, handler: &[Primitive]) {
        let exception = exception_of(&reaction).cloned().unwrap_or_default();
        let state = &scope.coordinator.state;
        let next_stage = Reaction {
            stage: 1,
            ..reaction.clone()
        };
        match exception
            .settling
            .checked_sub(1)
            .and_then(|at| handler.get(at as usize))
        {
            Some(Primitive::Remove(Reach::Item)) => {
                self.handle_fault(
                    scope,
                    Fault::new(REMOVED, format!("a handler has removed `{state}`")),
                    None,
                );
            }
            Some(Primitive::Remove(reach @ (Reach::Ancestors | Reach::All)))
                if reaction.action as usize == handler.len() =>
            {
                let errand = self.broadcast("remove", *reach, &exception);
                self.run_errands(scope, reaction, vec![errand]);
            }
            Some(Primitive::Remove(_)) => {
                self.store_scope(scope);
                self.abort(Closing::cancellation(true));
            }
            Some(Primitive::Restart) => match self.failed_attempt(&scope).filter(|_| reaction.stage == 0) {
                Some(range) => self.undo_and_resume(scope, next_stage, range),
                None => self.repeat_attempt(scope, Bytes::new(), &[]),
            },
            Some(Primitive::Complete(result)) => match render_over(&reaction, result) {
                Ok(result) => self.force_result(scope, result),
                Err(fault) => self.fail_scope(scope, fault, None),
            },
            Some(_) => {
                self.trace_fault(
                    &mut scope.token,
                    Fault::new("forced", format!("a handler has failed `{state}`")),
                    state,
                );
                self.force_result(scope, Bytes::new());
            }
            None if !exception.suspended.is_empty() => self.stall(scope, reaction, Stall::LeftSuspended, None),
            None => match (kind_of(&exception), exception.fault) {
                (_, Some(fault)) => self.fail_scope(scope, fault, None),
                (Kind::Precondition, _) => {
                    let request = std::mem::take(&mut scope.token.request);
                    self.repeat_attempt(scope, request, &[]);
                }
                _ => match exception.timer {
                    Some(rule) => {
                        _ = self.react(
                            scope,
                            Reaction {
                                event: Some(Event::Timer(rule)),
                                rule,
                                ..Reaction::default()
                            },
                        )
                    }
                    None => self.complete_if_idle(scope),
                },
            },
        }
    }

    /// Freezes the instance for an operator.
    pub(super) fn stall(&mut self, scope: Scope<'a>, mut reaction: Reaction, stall: Stall, cause: Option<Fault>) {
        edit_exception(&mut reaction, |exception| exception.set_stall(stall));
        let exception = exception_of(&reaction).cloned().unwrap_or_default();
        let case = case_in(&reaction);
        let set = scope.owner.governance().map_or("", |it| &it.set);
        let fault = match stall {
            Stall::LeftSuspended => Fault::new("suspended", "a handler has left it suspended"),
            _ => cause.or(exception.fault).unwrap_or_else(|| {
                let trigger = case
                    .get("trigger")
                    .map(|trigger| format!(" {trigger}"))
                    .unwrap_or_default();
                Fault::new(
                    "no_rule",
                    format!("`{set}` has no rule for this {}{trigger}", exception.kind),
                )
            }),
        };
        let state = if fault.state.is_empty() {
            scope.coordinator.state.clone()
        } else {
            fault.state.clone()
        };
        self.await_decision(scope, reaction, "exception", Fault { state, ..fault });
    }

    /// Gives back what is to be decided as for any other incident.
    pub(crate) fn decide_exception(
        &mut self,
        mut scope: Scope<'a>,
        mut reaction: Reaction,
        decision: &Decision,
    ) -> Onward<'a> {
        let Some(exception) = exception_of(&reaction).cloned() else {
            return Some((scope, reaction));
        };
        let is_raised = exception.fault.is_none() && kind_of(&exception) != Kind::Selection;
        match (exception.stall(), decision) {
            (_, Decision::Complete(_) | Decision::Fail(_)) => return Some((scope, reaction)),
            (Stall::LeftSuspended, _) => edit_exception(&mut reaction, |exception| exception.suspended.clear()),
            (Stall::NoWorklet, Decision::Skip) => reaction = past_action(reaction),
            (Stall::NoWorklet, _) => {}
            (Stall::NoRule, _) => {
                let mut again = reaction.clone();
                self.select(&scope, &mut again);
                if again.rule != 0 && matches!(decision, Decision::Retry(_)) && kind_of(&exception) != Kind::Selection {
                    self.select_and_trace(&mut scope, &mut reaction);
                } else if is_raised {
                    self.complete_if_idle(scope);
                    return None;
                } else {
                    return Some((scope, reaction));
                }
            }
        }
        self.handle(scope, reaction);
        None
    }
}
