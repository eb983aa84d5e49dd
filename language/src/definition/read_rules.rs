//! Reads `on` and `timeout`.

use super::read::{DefinitionReader, keys};
use super::read_flow::one_or_many;
use super::{Action, Rule, StateId};
use crate::data::builtin;
use crate::source::{Diagnostic, Fields, Named, Node, Value, closest};
use crate::tables::Event;

const BUILT_IN_FAULTS: [&str; 8] =
    ["bounds", "timeout", "unavailable", "bad_reply", "too_large", "expression", "no_transition", "deadlock"];
const EVENTS: [&str; 3] = ["signal", "after", "fault"];

impl DefinitionReader<'_> {
    pub fn supervision(&mut self, fields: Fields, id: StateId) {
        self.states[id].timeout = fields.get("timeout").and_then(|timeout| self.reader.duration(timeout));
        for node in fields.get("on").map(one_or_many).unwrap_or_default() {
            match self.rule(node, id) {
                Some(rule) => self.states[id].rules.push(rule),
                None => self.unknown_transitions(id),
            }
        }
    }

    fn rule(&mut self, node: &Node, owner: StateId) -> Option<Rule> {
        let fields = self.fields(node, "a rule", keys::RULE)?;
        let trigger = self.reader.one_of(fields, &EVENTS, "a rule has one event; write two rules");
        if trigger.is_none() {
            self.reader.error("this rule has no event", node.span, "add `signal: name`, `after: 5m` or `fault: type`");
        }
        let event = trigger.and_then(|(key, node)| self.event(key, node));
        let name = [builtin::SIGNAL, builtin::FAULT].into_iter().find(|name| fields.get(name).is_some());
        let (when, actions) = self.with_reach(name, |this| {
            (fields.get("when").map(|when| this.condition(when)), this.actions(fields, owner))
        });
        Some(Rule { event: event?, when, actions: actions? })
    }

    fn event(&mut self, key: &str, node: &Node) -> Option<Event> {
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
                let text = |node| self.reader.text(node, "a fault type, a list of them, or `any`").map(str::to_owned);
                Event::Fault(one_or_many(node).iter().map(text).collect::<Option<_>>()?)
            }
        })
    }

    fn actions(&mut self, fields: Fields, owner: StateId) -> Option<Vec<Action>> {
        let hint = "`to: x` is short for `do: [{goto: x}]`, so put the `goto` last in `do`";
        let Some((key, node)) = self.reader.one_of(fields, &["to", "do"], hint) else {
            self.reader.error("this rule does nothing", fields.span, "add `to: state` or `do: [actions]`");
            return None;
        };
        if key == "to" {
            return Some(vec![Action::Goto(self.target(node, owner))]);
        }
        let nodes = one_or_many(node);
        let actions: Vec<Option<Action>> = nodes.iter().map(|node| self.action(node, owner)).collect();
        let settling = actions.iter().position(|action| matches!(action, Some(Action::Goto(_))));
        if let Some([goto, late, ..]) = settling.map(|at| &nodes[at..]) {
            self.reader.report(
                Diagnostic::error("this action can never run", late.span)
                    .related(goto.span, "this one settles the event")
                    .hint("put `goto` last"),
            );
        }
        actions.into_iter().collect()
    }

    fn action(&mut self, node: &Node, owner: StateId) -> Option<Action> {
        if let Value::Text(word) = &node.value
            && keys::UNSUPPORTED.contains(&word.as_str())
        {
            self.reader.unsupported(word, node.span);
            return None;
        }
        let fields = self.fields(node, "an action", keys::ACTION)?;
        if fields.is_empty() {
            self.reader.error("this action is empty", node.span, "write `goto`, `set` or `run`");
        }
        let (key, node) = self.reader.one_of(fields, keys::ACTION, "make each action an item of its own in `do`")?;
        Some(match key {
            "goto" => Action::Goto(self.target(node, owner)),
            "set" => Action::Set(self.assignments(node)),
            _ => Action::Run(self.inline(node, owner)?),
        })
    }

    fn inline(&mut self, node: &Node, owner: StateId) -> Option<StateId> {
        let earlier = self.states[owner..].iter().filter(|state| state.inline && state.parent == Some(owner)).count();
        let text = format!("{}.run{}", self.states[owner].name.text, earlier + 1);
        let id = self.declare(Named { text, span: node.span }, Some(owner))?;
        self.states[id].inline = true;
        let outer = std::mem::replace(&mut self.siblings, 0..0);
        self.state(id, node);
        self.siblings = outer;
        Some(id)
    }
}
