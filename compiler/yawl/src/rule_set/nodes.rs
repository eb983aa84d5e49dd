//! From a binary tree of <ruleNode>s, linked by their ids, to lists of rules and their exceptions.

use super::{conclusion, condition, cornerstone, error, list, map, node, span_of, text, text_of};
use selfserv_language::rule_set::{Kind, MAX_LEVELS, MAX_RULES};
use selfserv_language::source::{Diagnostic, Diagnostics, Node, Value};
use selfserv_xml::Element;
use std::collections::{BTreeMap, BTreeSet};

const NO_NODE: &str = "-1";

struct Walk<'a> {
    kind: Kind,
    diagnostics: &'a mut Diagnostics,
    nodes: BTreeMap<u32, &'a Element>,
    reached: BTreeSet<u32>,
}

pub(super) fn rules(tree: &Element, kind: Kind, diagnostics: &mut Diagnostics) -> Node {
    let mut walk = Walk {
        kind,
        diagnostics,
        nodes: BTreeMap::new(),
        reached: BTreeSet::new(),
    };
    let known = walk.diagnostics.error_count();
    let ids: Vec<u32> = tree
        .all("ruleNode")
        .filter_map(|element| walk.declare(element))
        .collect();
    let Some(&root) = ids.first().filter(|_| walk.diagnostics.error_count() == known) else {
        return list(tree, Vec::new());
    };
    walk.reached.insert(root);
    let first = if walk.is_blank(root) {
        walk.follow(root, "trueChild")
    } else {
        Some(root)
    };
    let rules = walk.siblings(first, 0);
    if walk.diagnostics.error_count() == known {
        for (_, element) in walk.nodes.iter().filter(|(id, _)| !walk.reached.contains(id)) {
            let problem = Diagnostic::warning("no path from the root leads to this node", span_of(element));
            walk.diagnostics
                .push(problem.hint("it is left out; make it the <trueChild> or <falseChild> of another"));
        }
    }
    list(tree, rules)
}

impl<'a> Walk<'a> {
    fn refuse<T>(&mut self, element: &Element, message: String, hint: &str) -> Option<T> {
        self.diagnostics.push(error(element, message, hint));
        None
    }

    fn declare(&mut self, element: &'a Element) -> Option<u32> {
        let Some(id) = text_of(element, "id").parse().ok().filter(|id| *id < u32::MAX) else {
            let hint = format!("give it a whole number from 0 to {}", u32::MAX - 1);
            return self.refuse(element, "this <ruleNode> has no valid <id>".into(), &hint);
        };
        if self.nodes.insert(id, element).is_some() {
            return self.refuse(
                element,
                format!("this tree has another node {id}"),
                "give each its own <id>",
            );
        }
        // The root may be one more.
        if self.nodes.len() == MAX_RULES + 2 {
            let message = format!("a tree may have at most {MAX_RULES} rules");
            return self.refuse(element, message, "join those that conclude the same with `|`");
        }
        Some(id)
    }

    /// The usual root always holds and concludes nothing, so it is no rule.
    fn is_blank(&self, root: u32) -> bool {
        let element = self.nodes[&root];
        text_of(element, "condition").eq_ignore_ascii_case("true") && conclusion::of(element).is_none()
    }

    fn follow(&mut self, from: u32, link: &str) -> Option<u32> {
        let element = self.nodes[&from];
        let written = text_of(element, link);
        let element = element.child(link)?;
        match written.parse().ok().filter(|id| self.nodes.contains_key(id)) {
            _ if written.is_empty() || written == NO_NODE => None,
            Some(id) if self.reached.insert(id) => Some(id),
            Some(id) => self.refuse(
                element,
                format!("node {id} is reached twice"),
                "a node may have only one parent",
            ),
            None => self.refuse(
                element,
                format!("this tree has no node `{written:.32}`"),
                "write an <id>, or -1",
            ),
        }
    }

    fn siblings(&mut self, mut next: Option<u32>, level: usize) -> Vec<Node> {
        let mut rules = Vec::new();
        while let Some(id) = next {
            rules.extend(self.rule(id, level));
            next = self.follow(id, "falseChild");
        }
        rules
    }

    fn rule(&mut self, id: u32, level: usize) -> Option<Node> {
        let element = self.nodes[&id];
        if level == MAX_LEVELS {
            let message = format!("a tree may have at most {MAX_LEVELS} levels of rules");
            return self.refuse(element, message, "join the conditions of some with `&`");
        }
        // Rules count from 1, so a node 0 that is a rule comes after the others.
        let number = if id == 0 {
            self.nodes.last_key_value().map_or(0, |(last, _)| *last) + 1
        } else {
            id
        };
        let mut entries = vec![
            ("id", node(element, Value::Number(number.into()))),
            ("when", self.when(element)),
        ];
        entries.extend(conclusion::of(element).and_then(|it| conclusion::read(it, self.kind, self.diagnostics)));
        let case = element
            .child("cornerstone")
            .filter(|case| case.elements().next().is_some());
        entries.extend(case.map(|case| ("case", cornerstone::read(case))));
        let description = Some(text_of(element, "description")).filter(|it| !it.is_empty());
        entries.extend(description.map(|description| ("description", text(element, description))));
        let first = self.follow(id, "trueChild");
        entries.push(("except", list(element, self.siblings(first, level + 1))));
        Some(map(element, entries))
    }

    fn when(&mut self, rule: &Element) -> Node {
        let element = rule.child("condition").unwrap_or(rule);
        match condition::translate(&text_of(rule, "condition"), self.kind) {
            Ok(cel) => text(element, cel),
            Err((message, hint)) => {
                self.diagnostics.push(error(element, message, hint));
                node(element, Value::Invalid)
            }
        }
    }
}
