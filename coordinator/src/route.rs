//! Postprocessing: takes a token along a route, and notifies whoever it leads to.

use crate::site::Site;
use crate::token::TokenExt;
use crate::{key, path};
use selfserv_language::data::{Expression, builtin};
use selfserv_language::tables::{Port, Recipient, Split, SplitMode, Step, StepId};
use selfserv_proto::facts::Meeting;
use selfserv_proto::flow::{Escalation, Notification, Token, envelope::Message, notification};
use selfserv_proto::trace::Fault;

/// All the variables on one edge together. This keeps every message below what a link accepts.
const MAX_CARRIED_BYTES: usize = 16 << 20;

impl Site<'_, '_> {
    /// `sender` is the state that the trace shows as notifying.
    pub(crate) fn follow(&mut self, token: Token, step: StepId, sender: &str) {
        self.follow_all(vec![(token, step)], sender);
    }

    pub(crate) fn follow_all(&mut self, mut threads: Vec<(Token, StepId)>, sender: &str) {
        let plan = self.plan;
        threads.reverse();
        while let Some((mut token, step)) = threads.pop() {
            match &plan.steps[step] {
                Step::Split(split) => match self.decide(&mut token, split) {
                    Ok(onward) => threads.extend(threads_for(token, split, onward).into_iter().rev()),
                    Err(fault) => self.raise(token, fault, &split.state),
                },
                Step::Fork { scope, branches } => {
                    token.open_fork(*scope);
                    threads.extend(
                        token
                            .divide(branches.len())
                            .into_iter()
                            .zip(branches.iter().copied())
                            .rev(),
                    );
                }
                Step::Notify(recipients) => self.notify(token, recipients, sender),
                Step::Finish(output) => {
                    let outcome = self
                        .render(&token, output)
                        .map_err(|fault| self.trace_fault(&mut token, fault, sender));
                    self.report_trace(&mut token);
                    self.conclude(outcome);
                }
            }
        }
    }

    pub(crate) fn decide(&mut self, token: &mut Token, split: &Split) -> Result<Vec<StepId>, Fault> {
        self.conclude_work(token, split)?;
        self.take_transitions(token, split)
    }

    /// Computes a state's result, notes how to undo its work, and tests it.
    pub(crate) fn conclude_work(&mut self, token: &mut Token, split: &Split) -> Result<(), Fault> {
        if let Some(template) = &split.result {
            let result = self.render(token, template)?;
            token.assign(builtin::RESULT, result);
        }
        split
            .undo
            .iter()
            .try_for_each(|undo| self.record_undo(token, split, undo))?;
        self.ensure(token, split, &split.ensures)
    }

    /// Tests a postcondition, in which the variable that is about to get the result reads as it.
    pub(crate) fn ensure(&mut self, token: &Token, split: &Split, condition: &Option<Expression>) -> Result<(), Fault> {
        let Some(condition) = condition else { return Ok(()) };
        let result = token.variable(builtin::RESULT).cloned().unwrap_or_default();
        if self.evaluate_with(token, split.store.as_deref(), &result, |evaluator| {
            evaluator.holds(condition)
        })? {
            return Ok(());
        }
        let message = format!("`{}` has completed, and `{condition}` does not hold", split.state);
        Err(Fault {
            data: result,
            ..Fault::new("postcondition", message)
        })
    }

    /// Stores the result, picks transitions and makes their assignments. Gives a step for each new thread.
    pub(crate) fn take_transitions(&mut self, token: &mut Token, split: &Split) -> Result<Vec<StepId>, Fault> {
        if let Some(variable) = &split.store {
            let result = token.variable(builtin::RESULT).cloned().unwrap_or_default();
            self.assign(token, variable, result);
        }
        let mut taken = Vec::new();
        for arm in &split.arms {
            let is_open = taken.is_empty() || (split.mode != SplitMode::Xor && !arm.otherwise);
            if is_open && self.holds(token, &arm.when)? {
                taken.push(arm);
            }
        }
        if taken.is_empty() {
            return Err(Fault::new(
                "no_transition",
                format!("none of the transitions out of `{}` applies", split.state),
            ));
        }
        taken.iter().try_for_each(|arm| self.assign_all(token, &arm.set))?;
        if split.is_checkpoint {
            self.record_checkpoint(token, split);
        }
        Ok(taken
            .iter()
            .flat_map(|arm| std::iter::repeat_n(arm.then, arm.threads))
            .collect())
    }

    fn notify(&mut self, mut token: Token, recipients: &[Recipient], sender: &str) {
        let carried = |recipient: &Recipient| -> usize {
            let live = token
                .variables
                .iter()
                .filter(|variable| recipient.carry.contains(&variable.name));
            live.map(|variable| variable.json.len()).sum()
        };
        if recipients
            .iter()
            .any(|recipient| carried(recipient) > MAX_CARRIED_BYTES)
        {
            let message = format!("the live variables together exceed {} MiB", MAX_CARRIED_BYTES >> 20);
            return self.raise(token, Fault::new("too_large", message), sender);
        }
        let fits = |recipient: &Recipient| self.check_size("the live variables", carried(recipient), &recipient.node);
        if let Err(fault) = recipients.iter().try_for_each(fits) {
            return self.raise(token, fault, sender);
        }
        let Some((last, others)) = recipients.split_last() else {
            return;
        };
        self.trace_notifications(&mut token, sender, recipients);
        // Only one holder of a join goes on, and none knows which, so each gets the trace.
        for recipient in others {
            self.send_token(token.clone(), recipient);
        }
        self.send_token(token, last);
    }

    pub(crate) fn check_size(&self, what: &str, bytes: usize, to: &str) -> Result<(), Fault> {
        let limit = self.turn.surroundings.message_limit();
        if bytes <= limit || to == self.plan.node {
            return Ok(());
        }
        let message = format!("a message to `{to}` with {what} would have {bytes} bytes, and the broker takes {limit}");
        Err(Fault::new("too_large", message))
    }

    fn send_token(&mut self, mut token: Token, recipient: &Recipient) {
        token.keep_only(&recipient.carry);
        let port = match recipient.port {
            Port::Edge(edge) => notification::Port::Edge(edge),
            Port::Meet => notification::Port::Meet(true),
            Port::Done => notification::Port::Done(true),
        };
        self.send(
            &recipient.node,
            Message::Notification(Notification {
                token: Some(token),
                to: recipient.to,
                port: Some(port),
            }),
        );
    }

    /// A thread has reached the end of an activation that has several. The last one goes on for all.
    pub(crate) fn meet(&mut self, mut token: Token, join: u32) {
        let Some(&route) = self.plan.joins.get(&join) else {
            return self.break_down(&format!("a token for join {join}"));
        };
        let key = key::meeting(&token.path);
        if let Some(mut earlier) = self.facts.take::<Meeting>(&key).and_then(|meeting| meeting.token) {
            earlier.merge(token);
            token = earlier;
            self.send_trace_ahead_if_large(&mut token);
        }
        if token.is_whole() {
            token.close_fork();
            self.follow(token, route, "");
        } else {
            self.facts.put(key, Meeting { token: Some(token) });
        }
    }

    /// Hands a fault to the nearest owner. Past the last one, it is the instance's outcome.
    pub(crate) fn raise(&mut self, mut token: Token, fault: Fault, state: &str) {
        token.variables.clear();
        let Some(scope) = path::owner_frame(&token.path).map(|frame| frame.scope) else {
            let fault = self.trace_fault(&mut token, fault, state);
            self.report_trace(&mut token);
            return self.conclude(Err(fault));
        };
        let plan = self.plan;
        let Some(scope) = plan.scopes.get(&scope) else {
            return self.break_down("a token from an unknown scope");
        };
        self.send_trace_ahead_if_large(&mut token);
        let is_untraced = fault.state.is_empty();
        let fault = Some(if is_untraced {
            Fault {
                state: state.into(),
                ..fault
            }
        } else {
            fault
        });
        self.send(
            &scope.owner_node,
            Message::Escalation(Escalation {
                token: Some(token),
                fault,
                is_untraced,
            }),
        );
    }
}

/// One token for each step that a split has chosen.
pub(crate) fn threads_for(mut token: Token, split: &Split, onward: Vec<StepId>) -> Vec<(Token, StepId)> {
    if let Some(join) = split.opens {
        token.open_fork(join);
    }
    token.divide(onward.len()).into_iter().zip(onward).collect()
}
