//! What each action of a rule does. One that has to wait parks its rule, and is entered again with the
//! next `stage`.

use crate::exlets::exception_of;
use crate::owner::Scope;
use crate::rules::past_action;
use crate::site::Site;
use crate::token::TokenExt;
use crate::{id, path};
use bytes::Bytes;
use selfserv_language::tables::{Action, Assignments, Retry, Selection, Shape, StepId};
use selfserv_proto::facts::{Closing, Reaction, activation::Role, job::Reach, reaction};
use selfserv_proto::flow::{PathRange, Token, Tries};
use selfserv_proto::trace::Fault;
use serde_json::json;

/// The rule as it goes on. Nothing if it has settled its event, or is waiting.
type Onward<'a> = Option<(Scope<'a>, Reaction)>;
type Failure<'a> = Box<(Scope<'a>, Fault)>;

fn next_stage(reaction: Reaction) -> Reaction {
    Reaction {
        stage: reaction.stage + 1,
        ..reaction
    }
}

fn is_for(tries: &Tries, coordinator: u32, reaction: &Reaction) -> bool {
    (tries.coordinator, tries.rule, tries.action, &tries.policy_set)
        == (coordinator, reaction.rule, reaction.action, &reaction.policy_set)
}

/// Counts one more use of an action, unless it has been used up. Gives the count.
pub(crate) fn count_try(all: &mut Vec<Tries>, coordinator: u32, reaction: &Reaction, limit: u32) -> Option<u32> {
    let new = Tries {
        coordinator,
        rule: reaction.rule,
        action: reaction.action,
        count: 0,
        policy_set: reaction.policy_set.clone(),
    };
    let at = all
        .iter()
        .position(|tries| is_for(tries, coordinator, reaction))
        .unwrap_or_else(|| {
            all.push(new);
            all.len() - 1
        });
    (all[at].count < limit).then(|| {
        all[at].count += 1;
        all[at].count
    })
}

/// The fault that a rule is dealing with. A signal or a timer is made into one.
pub(crate) fn fault_of(scope: &Scope, reaction: &Reaction) -> Fault {
    let data = match &reaction.event {
        Some(reaction::Event::Fault(fault)) => return fault.clone(),
        Some(reaction::Event::Signal(signal)) => signal.payload.clone(),
        _ => Bytes::new(),
    };
    let state = scope.coordinator.state.clone();
    let event = &scope.owner.rules[reaction.rule as usize].event;
    Fault {
        data,
        state: state.clone(),
        ..Fault::new("interrupted", format!("`{state}` was interrupted by {event}"))
    }
}

impl<'a> Site<'a, '_> {
    pub(crate) fn act(
        &mut self,
        mut scope: Scope<'a>,
        reaction: Reaction,
        action: &Action,
    ) -> Result<Onward<'a>, Failure<'a>> {
        let view = self.view(&scope, &reaction);
        // What the action evaluates, which is also what the trace shows of it.
        let value = match action {
            Action::Alert(template) | Action::Skip(template) => self.render(&view, template),
            Action::Raise(Some(template)) => self
                .described_fault(&view, template)
                .map(|it| it.to_json().to_string().into()),
            Action::Set(assignments) => self.set(&mut scope, view.clone(), assignments).map(|()| Bytes::new()),
            Action::Jump { unless, to } => {
                return match unless.as_ref().map_or(Ok(false), |_| self.holds(&view, unless)) {
                    Ok(true) => Ok(Some((scope, past_action(reaction)))),
                    Ok(false) => Ok(Some((
                        scope,
                        Reaction {
                            action: *to as u32,
                            ..reaction
                        },
                    ))),
                    Err(fault) => Err((scope, fault).into()),
                };
            }
            Action::Retry(retry) => return Ok(self.retry(scope, reaction, retry)),
            Action::Back { checkpoint, times, way } => return Ok(self.back(scope, reaction, checkpoint, *times, *way)),
            Action::Redo { state, copy } => return Ok(self.redo(scope, reaction, state, *copy)),
            // An operator's retry has undone the failed attempt.
            Action::Freeze if reaction.stage > 0 => {
                self.repeat_attempt(scope, Bytes::new(), &reaction.corrections);
                return Ok(None);
            }
            Action::Undo(Some(state)) => Ok(json!({"state": state.state}).to_string().into()),
            _ => Ok(Bytes::new()),
        };
        let value = match value {
            Ok(value) => value,
            Err(fault) => return Err((scope, fault).into()),
        };
        if reaction.stage > 0 {
            return Ok(Some((scope, past_action(reaction))));
        }
        self.trace_action(&mut scope, action.name(), value.clone());
        match action {
            Action::Goto(route) => self.escape(scope, *route),
            Action::Run(route) => self.run_inline(scope, reaction, *route, None),
            Action::Instead(routes) => self.substitute(scope, reaction, routes),
            Action::Skip(_) => self.skip(scope, value),
            Action::Raise(None) => {
                let fault = fault_of(&scope, &reaction);
                self.hand_on(scope, fault, None);
            }
            Action::Raise(Some(_)) => self.hand_on(
                scope,
                Fault::from_json(&serde_json::from_slice(&value).unwrap_or_default()),
                None,
            ),
            Action::Rollback => {
                let closing = Closing::failure(fault_of(&scope, &reaction));
                self.store_scope(scope);
                self.abort(closing);
            }
            Action::Cancel { undoes } => {
                self.store_scope(scope);
                self.abort(Closing::cancellation(*undoes));
            }
            Action::Freeze => {
                let fault = fault_of(&scope, &reaction);
                self.await_decision(scope, reaction, "fault", fault);
            }
            Action::Undo(None) if self.plan.has_undo_log => {
                // What has been undone cannot be asked for again under the same key.
                scope.visit.first_attempt = 0;
                let range = scope.range();
                self.undo_and_resume(scope, next_stage(reaction), range);
            }
            Action::Undo(Some(state)) => self.hold_and_resume(scope, next_stage(reaction), state, Reach::Named),
            Action::Decline => {
                return Ok(Some((
                    scope,
                    Reaction {
                        rule: u32::MAX,
                        ..past_action(reaction)
                    },
                )));
            }
            Action::Alert(_) => {
                // An alert should not wait for the end of the instance.
                self.report_trace(&mut scope.token);
                self.output.effects.push(crate::Effect::Alert {
                    state: scope.coordinator.state.clone(),
                    message: value,
                });
                return Ok(Some((scope, past_action(reaction))));
            }
            _ => return Ok(Some((scope, past_action(reaction)))),
        }
        Ok(None)
    }

    pub(crate) fn set(&mut self, scope: &mut Scope, mut view: Token, assignments: &Assignments) -> Result<(), Fault> {
        self.assign_all(&mut view, assignments)?;
        self.keep_writes(&view.path);
        scope.token.clock = view.clock;
        for (name, _) in assignments {
            if let Some(json) = view.variable(name) {
                scope.token.assign(name, json.clone());
            }
        }
        Ok(())
    }

    /// With `after`, its undo records come just after that rank instead of after all the scope's.
    fn run_inline(&mut self, mut scope: Scope<'a>, reaction: Reaction, route: StepId, after: Option<Vec<u64>>) {
        let mut inner = self.view(&scope, &reaction);
        let state = &scope.coordinator.state;
        let route = self.route_for(&scope, &reaction, &mut inner, route);
        self.open_activation(&mut scope, &mut inner, Role::Run, Some(reaction));
        if let Some(rank) = after {
            inner.rank = [rank, vec![0]].concat();
        }
        self.store_scope(scope);
        self.follow(inner, route, state);
    }

    pub(crate) fn inline_done(&mut self, scope: Scope<'a>, reaction: Reaction, activation: u64) {
        if exception_of(&reaction).is_some() {
            return self.errand_done(scope, reaction);
        }
        // Of the actions with a hold, only `redo` runs a state.
        if reaction.hold == 0 {
            self.react(scope, past_action(reaction));
        } else {
            let redone = Some(scope.range_of(activation));
            self.await_undo_log(
                scope,
                Reaction {
                    redone: redone.clone(),
                    ..reaction
                },
                redone,
            );
        }
    }

    /// The part of the undo log that must be undone before the body can start again.
    pub(crate) fn failed_attempt(&self, scope: &Scope) -> Option<PathRange> {
        let has_parts = matches!(scope.owner.shape, Shape::Scope | Shape::Repeated);
        (self.plan.has_undo_log && has_parts).then(|| scope.range_of(scope.visit.attempt))
    }

    /// Undoes the failed attempt, pauses, and starts the next.
    fn retry(&mut self, mut scope: Scope<'a>, mut reaction: Reaction, retry: &Retry) -> Onward<'a> {
        if reaction.stage == 0 {
            let Some(count) = count_try(&mut scope.visit.retries, scope.id, &reaction, retry.times) else {
                return Some((scope, past_action(reaction)));
            };
            self.trace_action(
                &mut scope,
                "retry",
                json!({"retry": count, "of": retry.times}).to_string().into(),
            );
            reaction = next_stage(reaction);
            if let Some(range) = self.failed_attempt(&scope) {
                self.undo_and_resume(scope, reaction, range);
                return None;
            }
        }
        if reaction.stage == 1 {
            let is_this = |tries: &&Tries| is_for(tries, scope.id, &reaction);
            let count = scope.visit.retries.iter().find(is_this).map_or(1, |tries| tries.count);
            let chance = id::digest(&[self.turn.instance.as_bytes(), &self.turn.serial.to_be_bytes()]) as u16;
            let pause = retry.pause(count, f64::from(chance) / f64::from(u16::MAX));
            self.reopen(&mut scope);
            // One more, since the current millisecond is partly gone.
            self.park_until(
                scope,
                next_stage(reaction),
                self.turn.now.saturating_add_unsigned(pause + 1),
            );
        } else {
            scope.visit.retrying = Some(Reaction { stage: 0, ..reaction });
            self.repeat_attempt(scope, Bytes::new(), &[]);
        }
        None
    }

    fn back(
        &mut self,
        mut scope: Scope<'a>,
        reaction: Reaction,
        checkpoint: &str,
        times: u32,
        way: StepId,
    ) -> Onward<'a> {
        if reaction.stage == 0 {
            self.await_undo_log(scope, next_stage(reaction), None);
            return None;
        }
        let region = path::owner_frame(&scope.token.path).map_or(&[][..], |frame| frame.path);
        let Some(count) = self.return_to(
            PathRange::of(Bytes::copy_from_slice(region)),
            checkpoint,
            scope.id,
            &reaction,
            times,
        ) else {
            return Some((scope, past_action(reaction)));
        };
        self.trace_action(
            &mut scope,
            "back",
            json!({"to": checkpoint, "return": count, "of": times})
                .to_string()
                .into(),
        );
        self.escape(scope, way);
        None
    }

    fn redo(&mut self, mut scope: Scope<'a>, mut reaction: Reaction, state: &Selection, copy: StepId) -> Onward<'a> {
        if reaction.stage == 0 {
            self.hold_and_resume(scope, next_stage(reaction), state, Reach::None);
            return None;
        }
        if let Some(redone) = reaction.redone.take() {
            self.refile(&redone, &scope.range(), &state.state);
            return Some((scope, past_action(reaction)));
        }
        let rank = self
            .checkpoint(&scope.range(), &state.state)
            .map(|(_, undo_record)| undo_record.rank.clone());
        self.trace_action(
            &mut scope,
            "redo",
            json!({"state": state.state, "had_completed": rank.is_some()})
                .to_string()
                .into(),
        );
        if rank.is_none() {
            return Some((scope, past_action(reaction)));
        }
        self.run_inline(scope, reaction, copy, rank);
        None
    }
}
