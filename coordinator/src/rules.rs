//! Takes an event through an owner's `on` rules.

use crate::owner::Scope;
use crate::site::Site;
use crate::token::TokenExt;
use selfserv_language::data::{builtin, format_duration};
use selfserv_language::tables::{Action, Event, Rule};
use selfserv_proto::facts::{Alarm, Reaction, reaction};
use selfserv_proto::{flow::Token, trace::Fault};

/// Rules are evaluated as if in an activation with this number, where the scope's shared variables show.
const RULE_ACTIVATION: u64 = 0;

impl<'a> Site<'a, '_> {
    pub(crate) fn alarm(&mut self, alarm: Alarm) {
        let Some(scope) = self.load_scope(&alarm.path, alarm.coordinator) else { return };
        match alarm.rule {
            Some(rule) => {
                self.react(scope, Reaction { event: Some(reaction::Event::Timer(rule)), rule, action: 0 });
            }
            None => {
                let limit = format_duration(scope.owner.timeout.unwrap_or(0));
                let message = format!("`{}` did not finish within {limit}", scope.coordinator.state);
                self.handle_fault(scope, Fault::new("timeout", message));
            }
        }
    }

    /// Runs rules from where `reaction` stands, until one settles the event or waits for an inline state.
    pub(crate) fn react(&mut self, mut scope: Scope<'a>, mut reaction: Reaction) -> Response {
        let mut response = Response::Ignored;
        while let Some(rule) = scope.owner.rules.get(reaction.rule as usize) {
            if reaction.action == 0 {
                match self.applies(&scope, rule, &reaction) {
                    Ok(true) => self.trace_rule(&mut scope, &reaction),
                    Ok(false) => {
                        reaction.rule += 1;
                        continue;
                    }
                    Err(fault) => return self.give_up(scope, fault),
                }
                if rule.settles() {
                    self.interrupt(&mut scope);
                }
            }
            response = if rule.settles() { Response::Settled } else { Response::Noted };
            while let Some(action) = rule.actions.get(reaction.action as usize) {
                reaction.action += 1;
                match action {
                    Action::Set(assignments) => {
                        let mut view = view(&scope, &reaction);
                        if let Err(fault) = self.assign_all(&mut view, assignments) {
                            return self.give_up(scope, fault);
                        }
                        self.keep_writes(&view.path);
                        scope.token.clock = view.clock;
                        for (name, _) in assignments {
                            view.variable(name).into_iter().for_each(|json| scope.token.assign(name, json.clone()));
                        }
                    }
                    Action::Run(route) => {
                        let view = view(&scope, &reaction);
                        self.activate(scope, view, *route, Some(reaction));
                        return response;
                    }
                    Action::Goto(route) => {
                        self.escape(scope, *route);
                        return response;
                    }
                }
            }
            (reaction.rule, reaction.action) = (reaction.rule + 1, 0);
        }
        match reaction.event {
            Some(reaction::Event::Fault(fault)) => self.fail_scope(scope, fault),
            _ => self.complete_if_idle(scope),
        }
        response
    }

    fn give_up(&mut self, scope: Scope<'a>, fault: Fault) -> Response {
        self.fail_scope(scope, fault);
        Response::Settled
    }

    fn applies(&mut self, scope: &Scope, rule: &Rule, reaction: &Reaction) -> Result<bool, Fault> {
        let matches = match (&rule.event, &reaction.event) {
            (Event::Signal(name), Some(reaction::Event::Signal(signal))) => *name == signal.name,
            (Event::After(_), Some(reaction::Event::Timer(index))) => *index == reaction.rule,
            (Event::Fault(types), Some(reaction::Event::Fault(fault))) => {
                types.iter().any(|wanted| wanted == "any" || *wanted == fault.r#type)
            }
            _ => false,
        };
        Ok(matches && self.holds(&view(scope, reaction), &rule.when)?)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Response {
    Ignored,
    /// A rule ran, and the state carries on.
    Noted,
    Settled,
}

/// The variables as a rule sees them, with its event among them.
fn view(scope: &Scope, reaction: &Reaction) -> Token {
    let mut view = Token { path: scope.activation_path(RULE_ACTIVATION), ..scope.token.twin() };
    match &reaction.event {
        Some(reaction::Event::Signal(signal)) => view.assign(builtin::SIGNAL, signal.payload.clone()),
        Some(reaction::Event::Fault(fault)) => view.assign(builtin::FAULT, fault.to_json().to_string().into()),
        Some(reaction::Event::Timer(_)) | None => {}
    }
    view
}
