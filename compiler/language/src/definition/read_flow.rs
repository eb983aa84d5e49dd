//! Reads regions and the transitions between their states.

use super::read::{DefinitionReader, keys};
use super::{Join, ROOT, Region, StateId, Target, Transition};
use crate::data::builtin;
use crate::source::{Diagnostic, Fields, Named, Node, Value};
use crate::tables::SplitMode;

/// How many tokens one transition may send, and one join may wait for.
const MAX_THREADS: u64 = 1000;

impl DefinitionReader<'_> {
    /// Gives one region, or none if it has no states.
    pub fn region(&mut self, name: Named, fields: Fields, scope: StateId) -> Vec<Region> {
        let Some(node) = self.reader.required(fields, "states", "{book: {call: airline/book}}") else {
            return Vec::new();
        };
        let Some(entries) = self.reader.map(node, "a map from names to states") else {
            return Vec::new();
        };
        // All are declared before any is read, since `next` may point forward.
        let states: Vec<StateId> = entries
            .iter()
            .map_while(|entry| {
                self.declare_listed(
                    Named {
                        text: entry.key.clone(),
                        span: entry.key_span,
                    },
                    scope,
                )
            })
            .collect();
        let Some(&first) = states.first() else {
            self.reader.error(
                "this region has no states",
                node.span,
                "add one, as in `book: {call: airline/book}`",
            );
            return Vec::new();
        };
        let outer = std::mem::replace(&mut self.siblings, first..first + states.len());
        let start = fields
            .get("start")
            .and_then(|start| self.sibling(start, first))
            .unwrap_or(first);
        for (id, entry) in states.iter().zip(entries) {
            self.state(*id, &entry.node);
        }
        self.siblings = outer;
        vec![Region { name, start, states }]
    }

    fn declare_listed(&mut self, name: Named, scope: StateId) -> Option<StateId> {
        if ["end", "exit"].contains(&name.text.as_str()) {
            let hint = "choose another name; a state without `next` ends its thread by itself";
            self.reader
                .error(format!("`{}` is reserved", name.text), name.span, hint);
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

    /// Marks a state's ways out as unknown, which keeps the flow check from guessing.
    pub fn unknown_transitions(&mut self, id: StateId) {
        let span = self.states[id].name.span;
        self.states[id].next.push(Transition::to(Target::Unknown, span));
    }

    /// Everything that ties a state to its siblings.
    pub fn routing(&mut self, fields: Fields, id: StateId) {
        let errors = self.reader.diagnostics.error_count();
        self.states[id].locks = fields
            .get("lock")
            .map(one_or_many)
            .unwrap_or_default()
            .iter()
            .filter_map(|lock| self.reader.name(lock, "a lock"))
            .collect();
        if self.states[id].inline {
            for entry in [
                "split",
                "join",
                "cancels",
                "completes",
                "closes",
                "during",
                "place",
                "lock",
            ]
            .iter()
            .filter_map(|key| fields.entry(key))
            {
                self.reader.error(
                    format!("a state that a rule runs has no `{}`", entry.key),
                    entry.key_span,
                    "put it on a state inside this one",
                );
            }
            return self.transitions(fields, id);
        }
        let modes = [("xor", SplitMode::Xor), ("and", SplitMode::And), ("or", SplitMode::Or)];
        self.states[id].split = fields
            .get("split")
            .and_then(|split| self.reader.choice(split, &modes))
            .unwrap_or_default();
        self.states[id].join = fields.get("join").and_then(|join| self.join(join)).unwrap_or_default();
        if self.reader.diagnostics.error_count() > errors {
            self.unknown_transitions(id);
        }
        self.states[id].cancels = self.siblings_named(fields.get("cancels"), id);
        self.states[id].completes = self.siblings_named(fields.get("completes"), id);
        self.states[id].closes = self.siblings_named(fields.get("closes"), id);
        self.states[id].during = fields.get("during").and_then(|milestone| self.sibling(milestone, id));
        self.transitions(fields, id);
    }

    fn join(&mut self, node: &Node) -> Option<Join> {
        if !matches!(node.value, Value::Map(_)) {
            return self
                .reader
                .choice(node, &[("xor", Join::Xor), ("and", Join::And), ("or", Join::Or)]);
        }
        let fields = self.fields(node, "`join`", keys::JOIN)?;
        if let Some(threads) = fields.get("threads") {
            self.reader
                .one_of(fields, keys::JOIN, "`threads` counts tokens, and `first` counts edges");
            return Some(Join::Threads(self.reader.count(threads, 1..=MAX_THREADS)? as usize));
        }
        let cancels_rest = fields
            .get("rest")
            .and_then(|rest| self.reader.choice(rest, &[("finish", false), ("cancel", true)]));
        let first = self.reader.required(fields, "first", "2")?;
        Some(Join::First {
            count: self.reader.count(first, 1..=10_000)? as usize,
            cancels_rest: cancels_rest.unwrap_or(false),
        })
    }

    fn siblings_named(&mut self, names: Option<&Node>, from: StateId) -> Vec<StateId> {
        names
            .map(one_or_many)
            .unwrap_or_default()
            .iter()
            .filter_map(|name| self.sibling(name, from))
            .collect()
    }

    pub fn sibling(&mut self, node: &Node, from: StateId) -> Option<StateId> {
        match self.target(node, from) {
            Target::State(sibling) => return Some(sibling),
            Target::Unknown => {}
            Target::End | Target::Exit => self.reader.error("this must be a state", node.span, "name a sibling"),
        }
        self.unknown_transitions(from);
        None
    }

    fn transitions(&mut self, fields: Fields, id: StateId) {
        let Some(entry) = fields.entry("next") else {
            let span = self.states[id].name.span;
            return self.states[id].next.push(Transition::to(Target::End, span));
        };
        if self.states[id].inline {
            let hint = "the rule goes on with its next action; use `goto` to leave";
            self.reader
                .error("a state that a rule runs has no `next`", entry.key_span, hint);
            return self.unknown_transitions(id);
        }
        let nodes = one_or_many(&entry.node);
        if nodes.is_empty() {
            self.reader.error(
                "`next` is empty",
                entry.node.span,
                "name a state, or leave `next` out to end here",
            );
            self.unknown_transitions(id);
        }
        for node in nodes {
            let transition = self.with_reach(Some(builtin::RESULT), |this| this.transition(node, id));
            if let Some(first) = self.states[id]
                .next
                .iter()
                .find(|earlier| earlier.otherwise && transition.otherwise)
            {
                let problem = Diagnostic::error("only one transition can be `otherwise`", transition.span);
                self.reader.report(
                    problem
                        .related(first.span, "first here")
                        .hint("send it to an empty state with `split: and`"),
                );
            }
            self.states[id].next.push(transition);
        }
        self.states[id].next.sort_by_key(|transition| transition.otherwise);
    }

    fn transition(&mut self, node: &Node, from: StateId) -> Transition {
        let unknown = Transition::to(Target::Unknown, node.span);
        if !matches!(node.value, Value::Map(_)) {
            return Transition {
                to: self.target(node, from),
                ..unknown
            };
        }
        let Some(fields) = self.fields(node, "a transition", keys::TRANSITION) else {
            return unknown;
        };
        let state = &self.states[from];
        let (refused, hint): (&[&str], _) = match state.split {
            _ if state.is_place() => (
                &keys::TRANSITION[1..],
                "a place gives its token to the first state that can start",
            ),
            SplitMode::And => (
                &["when", "otherwise"],
                "`split: and` takes every transition; `split: or` takes those that hold",
            ),
            _ if fields.get("otherwise").is_some() => (&["when"], "`otherwise` is taken when no other transition is"),
            _ => (&[], ""),
        };
        for entry in refused.iter().filter_map(|key| fields.entry(key)) {
            self.reader.error(
                format!("`{}` means nothing in this transition", entry.key),
                entry.key_span,
                hint,
            );
        }
        Transition {
            to: self
                .reader
                .required(fields, "to", "end")
                .map_or(Target::Unknown, |to| self.target(to, from)),
            when: fields.get("when").map(|when| self.condition(when)),
            set: fields.get("set").map(|set| self.assignments(set)).unwrap_or_default(),
            otherwise: fields
                .get("otherwise")
                .and_then(|flag| self.reader.flag(flag))
                .unwrap_or(false),
            threads: fields
                .get("threads")
                .and_then(|count| self.reader.count(count, 1..=MAX_THREADS))
                .unwrap_or(1) as usize,
            span: node.span,
        }
    }

    /// A sibling of `from`, `end` or `exit`.
    pub fn target(&mut self, node: &Node, from: StateId) -> Target {
        let Some(name) = self.reader.name(node, "a state") else {
            return Target::Unknown;
        };
        match name.text.as_str() {
            "end" => return Target::End,
            "exit" => return Target::Exit,
            _ => {}
        }
        let listed = self
            .names
            .get(&name.text)
            .copied()
            .filter(|id| self.siblings.contains(id));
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
                        "only siblings can be named here; to go on outside, `end` this region and use its parent's `next`"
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
