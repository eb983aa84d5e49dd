//! Reads `on` and `timeout`.

use super::read::{DefinitionReader, keys};
use super::read_flow::one_or_many;
use super::{Action, Rule, StateId};
use crate::data::builtin;
use crate::source::{Diagnostic, Fields, Node, Span, Value, closest};
use crate::tables::Event;

const BUILT_IN_FAULTS: [&str; 10] = [
    "bounds",
    "timeout",
    "precondition",
    "postcondition",
    "unavailable",
    "bad_reply",
    "too_large",
    "expression",
    "no_transition",
    "deadlock",
];
const EVENTS: [&str; 3] = ["signal", "after", "fault"];

impl DefinitionReader<'_> {
    pub fn supervision(&mut self, fields: Fields, id: StateId) {
        self.states[id].timeout = fields.get("timeout").and_then(|timeout| self.reader.duration(timeout));
        for node in fields.get("on").map(one_or_many).unwrap_or_default() {
            match self.rule(node, id) {
                Some(rule) => {
                    let is_taken = |kind: &String| {
                        self.states[id].rules.iter().any(|earlier| {
                            earlier.event.matches_fault(kind) && earlier.when.is_none() && earlier.always_settles()
                        })
                    };
                    if matches!(&rule.event, Event::Fault(kinds) if kinds.iter().all(is_taken)) {
                        let warning = Diagnostic::warning("this rule can never run", node.span);
                        self.reader
                            .report(warning.hint("an earlier rule always settles its faults; put this one first"));
                    }
                    self.states[id].rules.push(rule);
                }
                None => self.unknown_transitions(id),
            }
        }
        self.states[id].policies = self.attachment(fields, id);
    }

    fn rule(&mut self, node: &Node, owner: StateId) -> Option<Rule> {
        let fields = self.fields(node, "a rule", keys::RULE)?;
        let trigger = self
            .reader
            .one_of(fields, &EVENTS, "a rule has one event; write two rules");
        if trigger.is_none() {
            self.reader.error(
                "this rule has no event",
                node.span,
                "add `signal: name`, `after: 5m` or `fault: type`",
            );
        }
        let event = trigger.and_then(|(key, node)| self.event(key, node));
        let name = [builtin::SIGNAL, builtin::FAULT]
            .into_iter()
            .find(|name| fields.get(name).is_some());
        // A faulty event still lets the rest be checked.
        let known = event.is_some();
        let rule = self.with_reach(name, |this| {
            this.reaction(event.unwrap_or(Event::Fault(Vec::new())), fields, owner)
        });
        rule.filter(|_| known)
    }

    /// All of a rule but its event.
    pub fn reaction(&mut self, event: Event, fields: Fields, owner: StateId) -> Option<Rule> {
        let when = fields.get("when").map(|when| self.condition(when));
        let ensures = fields
            .get("ensures")
            .map(|it| self.with_reach(Some(builtin::RESULT), |this| this.condition(it)));
        let (actions, spans): (Vec<Action>, Vec<Span>) = self.actions(fields, owner)?.into_iter().unzip();
        let rule = Rule {
            event,
            when,
            ensures,
            actions,
            policy: None,
        };
        self.check_order(&rule, &spans);
        let can_complete = rule
            .actions
            .iter()
            .any(|action| matches!(action, Action::Retry(_) | Action::Instead(_)));
        if let Some(entry) = fields.entry("ensures").filter(|_| !can_complete) {
            let hint = "on a rule it tests the result of `retry`, `instead` or `race`; for the state's own, put it on the state";
            self.reader
                .error("`ensures` means nothing in this rule", entry.key_span, hint);
        }
        Some(rule)
    }

    fn check_order(&mut self, rule: &Rule, spans: &[Span]) {
        let reachable = rule.reachable();
        let actions = || rule.actions.iter().enumerate();
        if let Some((late, _)) =
            actions().find(|(at, action)| !reachable[*at] && !matches!(action, Action::Jump { .. }))
        {
            let settling = actions().take(late).rfind(|(_, action)| action.always_settles());
            let problem = settling.into_iter().fold(
                Diagnostic::error("this action can never run", spans[late]),
                |problem, (at, action)| {
                    problem
                        .related(spans[at], "this one settles the event")
                        .hint(format!("put `{}` last", action.name()))
                },
            );
            self.reader.report(problem);
        }
        if matches!(rule.event, Event::Fault(_)) {
            return;
        }
        if let Some((at, action)) = actions()
            .find(|(_, action)| action.interrupts())
            .filter(|_| !rule.always_settles())
        {
            let message = format!(
                "`{}` aborts the state's work, and this rule might end unsettled",
                action.name()
            );
            let hint = "end it with `skip`, `goto`, `raise`, `rollback`, `cancel` or `freeze`";
            self.reader.error(message, spans[at], hint);
        }
        for (at, _) in actions().filter(|(_, action)| matches!(action, Action::Raise(None))) {
            self.reader.error(
                "there is no fault here to hand on",
                spans[at],
                "name one, as in `raise: {type: called_off}`",
            );
        }
    }

    fn warn_if_never_raised(&mut self, node: &Node) {
        let Value::Text(kind) = &node.value else { return };
        let hint = match kind.strip_prefix("http.").and_then(|status| status.parse().ok()) {
            Some(408 | 429 | 500..600) => "that status is tried again, and then the fault is `unavailable`",
            _ if kind.contains('*') => "types are matched whole; write `any`, with a `when` on `fault.type` if need be",
            _ => return,
        };
        self.reader
            .report(Diagnostic::warning(format!("no fault has the type `{kind}`"), node.span).hint(hint));
    }

    pub fn event(&mut self, key: &str, node: &Node) -> Option<Event> {
        Some(match key {
            "signal" => Event::Signal(self.reader.name(node, "a signal")?.text),
            "after" => Event::After(self.reader.duration(node)?),
            _ => {
                for node in one_or_many(node) {
                    if let Value::Text(kind) = &node.value
                        && let Some(meant) = closest(kind, BUILT_IN_FAULTS).filter(|meant| meant != kind)
                    {
                        self.reader.report(
                            Diagnostic::warning(format!("`{kind}` is no built-in fault"), node.span)
                                .hint(format!("did you mean `{meant}`?")),
                        );
                    }
                }
                for node in one_or_many(node).iter() {
                    self.warn_if_never_raised(node);
                }
                let text = |node| {
                    self.reader
                        .text(node, "a fault type, a list of them, or `any`")
                        .map(str::to_owned)
                };
                Event::Fault(one_or_many(node).iter().map(text).collect::<Option<_>>()?)
            }
        })
    }
}
