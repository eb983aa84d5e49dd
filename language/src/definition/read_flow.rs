//! Reads regions and the transitions between their states.

use super::read::{DefinitionReader, keys};
use super::{ROOT, Region, StateId, Target, Transition};
use crate::data::builtin;
use crate::source::{Diagnostic, Fields, Named, Node, Value};

impl DefinitionReader<'_> {
    /// Gives one region, or none if it has no states.
    pub fn region(&mut self, name: Named, fields: Fields, scope: StateId) -> Vec<Region> {
        let Some(node) = self.reader.required(fields, "states", "{book: {call: airline/book}}") else {
            return Vec::new();
        };
        let Some(entries) = self.reader.map(node, "a map from names to states") else { return Vec::new() };
        // All are declared before any is read, since `next` may point forward.
        let states: Vec<StateId> = entries
            .iter()
            .map_while(|entry| self.declare_listed(Named { text: entry.key.clone(), span: entry.key_span }, scope))
            .collect();
        let Some(&first) = states.first() else {
            self.reader.error("this region has no states", node.span, "add one, as in `book: {call: airline/book}`");
            return Vec::new();
        };
        let outer = std::mem::replace(&mut self.siblings, first..first + states.len());
        let start = fields.get("start").map_or(first, |start| self.start(start, first));
        states.iter().zip(entries).for_each(|(id, entry)| self.state(*id, &entry.node));
        self.siblings = outer;
        vec![Region { name, start, states }]
    }

    fn declare_listed(&mut self, name: Named, scope: StateId) -> Option<StateId> {
        if ["end", "exit"].contains(&name.text.as_str()) {
            let hint = "choose another name; a state without `next` ends its thread by itself";
            self.reader.error(format!("`{}` is reserved", name.text), name.span, hint);
        }
        self.reader.check_name(&name.text, name.span, "a state");
        let id = self.declare(name.clone(), Some(scope))?;
        if let Some(first) = self.names.insert(name.text.clone(), id) {
            self.reader.report(
                Diagnostic::error(format!("there is already a state named `{}`", name.text), name.span)
                    .related(self.states[first].name.span, "first here")
                    .hint("state names are unique in a file, even across regions"),
            );
        }
        Some(id)
    }

    fn start(&mut self, node: &Node, first: StateId) -> StateId {
        match self.target(node, first) {
            Target::State(start) => return start,
            Target::Unknown => {}
            Target::End | Target::Exit => self.reader.error("a region must start at a state", node.span, "name one"),
        }
        self.unknown_transitions(first);
        first
    }

    /// Marks a state's ways out as unknown, which keeps the flow check from guessing.
    pub fn unknown_transitions(&mut self, id: StateId) {
        let span = self.states[id].name.span;
        self.states[id].next.push(Transition::to(Target::Unknown, span));
    }

    pub fn transitions(&mut self, fields: Fields, id: StateId) {
        let Some(entry) = fields.entry("next") else {
            let span = self.states[id].name.span;
            return self.states[id].next.push(Transition::to(Target::End, span));
        };
        if self.states[id].inline {
            let hint = "the rule goes on with its next action; use `goto` to leave";
            self.reader.error("a state that a rule runs has no `next`", entry.key_span, hint);
            return self.unknown_transitions(id);
        }
        let nodes = one_or_many(&entry.node);
        if nodes.is_empty() {
            self.reader.error("`next` is empty", entry.node.span, "name a state, or leave `next` out to end here");
            self.unknown_transitions(id);
        }
        for node in nodes {
            let transition = self.with_reach(Some(builtin::RESULT), |this| this.transition(node, id));
            self.states[id].next.push(transition);
        }
    }

    fn transition(&mut self, node: &Node, from: StateId) -> Transition {
        let unknown = Transition::to(Target::Unknown, node.span);
        if !matches!(node.value, Value::Map(_)) {
            return Transition { to: self.target(node, from), ..unknown };
        }
        let Some(fields) = self.fields(node, "a transition", keys::TRANSITION) else { return unknown };
        Transition {
            to: self.reader.required(fields, "to", "end").map_or(Target::Unknown, |to| self.target(to, from)),
            when: fields.get("when").map(|when| self.condition(when)),
            set: fields.get("set").map(|set| self.assignments(set)).unwrap_or_default(),
            span: node.span,
        }
    }

    /// A sibling of `from`, `end` or `exit`.
    pub fn target(&mut self, node: &Node, from: StateId) -> Target {
        let Some(name) = self.reader.name(node, "a state") else { return Target::Unknown };
        match name.text.as_str() {
            "end" => return Target::End,
            "exit" => return Target::Exit,
            _ => {}
        }
        let listed = self.names.get(&name.text).copied().filter(|id| self.siblings.contains(id));
        // The index holds one state per name, and a repeated name should not cause a second error.
        match listed.or_else(|| self.siblings.clone().find(|id| self.states[*id].name.text == name.text)) {
            Some(id) => Target::State(id),
            None => {
                self.strays.push((name, from, self.siblings.clone()));
                Target::Unknown
            }
        }
    }

    pub fn report_strays(&mut self) {
        for (name, from, siblings) in std::mem::take(&mut self.strays) {
            let problem = match self.names.get(&name.text) {
                Some(id) => Diagnostic::error(format!("`{}` is not in the same region", name.text), name.span)
                    .related(self.states[*id].name.span, "it is here")
                    .hint(if from == ROOT {
                        "a top-level rule can only go to `end`; put the rule on a state that has the others inside it"
                    } else {
                        "go to a sibling, or `end` this region and go on from its parent's `next`"
                    }),
                None => {
                    let siblings = siblings.filter(|_| !self.reader.diagnostics.is_full());
                    let choices = siblings.map(|id| self.states[id].name.text.as_str()).chain(["end", "exit"]);
                    Diagnostic::error(format!("there is no state `{}`", name.text), name.span)
                        .suggest(&name.text, choices)
                }
            };
            self.reader.report(problem);
        }
    }
}

/// Wherever a list is expected, a single item may stand alone.
pub(super) fn one_or_many(node: &Node) -> &[Node] {
    match &node.value {
        Value::List(items) => items,
        _ => std::slice::from_ref(node),
    }
}
