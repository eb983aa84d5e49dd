//! Reads a set, its trees and their rules.

use super::{Kind, Rule, RuleSet, Tree, is_state, nests_within};
use super::{MAX_LEVELS, MAX_RULES, MAX_SOURCE_BYTES, MAX_STATE_BYTES, MAX_TREES, MAX_VALUE_DEPTH};
use crate::source::{Diagnostic, Diagnostics, Fields, Node, Reader, Source, Span, Value};
use std::collections::BTreeMap;

/// The keys of each part of a rule set. The published JSON Schema is tested against them.
pub mod keys {
    pub const SET: &[&str] = &["rule_set", "trees", "description", "$schema"];
    pub const TREE: &[&str] = &["on", "state", "rules"];
    pub const RULE: &[&str] = &["when", "worklet", "do", "except", "id", "case", "description"];
    pub const WORKLET: &[&str] = &["service", "with"];
}

/// A rule's id until the written ones are all known.
const UNNUMBERED: u32 = 0;

impl RuleSet {
    pub fn is_in(tree: &Node) -> bool {
        matches!(&tree.value, Value::Map(entries) if entries.iter().any(|entry| entry.key == "rule_set"))
    }

    /// Nothing if it reports an error.
    pub fn read(source: &Source, tree: &Node, diagnostics: &mut Diagnostics) -> Option<RuleSet> {
        let known = diagnostics.error_count();
        let reader = &mut Reader::new(source, diagnostics);
        let fields = reader.fields(tree, "a rule set", keys::SET)?;
        let name = reader
            .required(fields, "rule_set", "concert_rules")
            .and_then(|it| reader.name(it, "a rule set"));
        let listed = reader.required(
            fields,
            "trees",
            "[{on: selection, state: treat, rules: [{worklet: rest}]}]",
        );
        let trees = listed.map(|listed| trees(reader, listed)).unwrap_or_default();
        let description = description(reader, fields);
        let name = name?;
        let set = RuleSet {
            name: name.text,
            description,
            trees,
        };
        if set.to_source().len() > MAX_SOURCE_BYTES {
            let message = format!(
                "written out, this set is larger than the limit of {} MiB",
                MAX_SOURCE_BYTES >> 20
            );
            reader.error(message, name.span, "keep only the fields that matter in each `case`");
        }
        Some(set).filter(|_| diagnostics.error_count() == known)
    }
}

fn trees(reader: &mut Reader, listed: &Node) -> Vec<Tree> {
    let mut trees = Vec::new();
    let mut seen = BTreeMap::new();
    for node in at_most(reader, listed, MAX_TREES, "trees in a set") {
        let Some(tree) = tree(reader, node) else { continue };
        if let Some(first) = seen.insert((tree.kind, tree.state.clone()), node.span) {
            let of = if tree.state.is_empty() {
                String::new()
            } else {
                format!(" for `{}`", tree.state)
            };
            let problem = Diagnostic::error(format!("there is another `{}` tree{of}", tree.kind.name()), node.span);
            reader.report(
                problem
                    .related(first, "first here")
                    .hint("put the rules of both in one tree"),
            );
        }
        trees.push(tree);
    }
    trees
}

fn tree(reader: &mut Reader, node: &Node) -> Option<Tree> {
    let fields = reader.fields(node, "a tree", keys::TREE)?;
    let on = reader.required(fields, "on", "selection")?;
    let kind = reader.choice(on, &Kind::ALL.map(|kind| (kind.name(), kind)))?;
    let state = state(reader, fields, kind);
    let listed = reader.required(fields, "rules", "[{when: \"late\", do: {remove: instance}}]")?;
    let mut growing = Growing {
        reader,
        kind,
        rules: Vec::new(),
        ids: BTreeMap::new(),
    };
    growing.siblings(listed, 0);
    let Growing { mut rules, ids, .. } = growing;
    let unused = (1..).filter(|id| !ids.contains_key(id));
    for (rule, id) in rules.iter_mut().filter(|rule| rule.id == UNNUMBERED).zip(unused) {
        rule.id = id;
    }
    Some(Tree {
        kind,
        state: state?,
        rules,
    })
}

fn state(reader: &mut Reader, fields: Fields, kind: Kind) -> Option<String> {
    if kind.is_for_instance() {
        if let Some(entry) = fields.entry("state") {
            let hint = format!(
                "remove `state`, or write `on: {}`",
                kind.name().trim_start_matches("instance_")
            );
            reader.error(
                format!("an `{}` tree is for no one state", kind.name()),
                entry.key_span,
                hint,
            );
        }
        return Some(String::new());
    }
    let node = reader.required(fields, "state", "treat")?;
    let state = match &node.value {
        Value::Number(number) => number.to_string(),
        _ => reader.text(node, "the name of a state")?.to_owned(),
    };
    if !is_state(&state) {
        reader.error(
            "this cannot be the name of a state",
            node.span,
            format!("use 1 to {MAX_STATE_BYTES} printable bytes"),
        );
    }
    Some(state)
}

struct Growing<'r, 's> {
    reader: &'r mut Reader<'s>,
    kind: Kind,
    rules: Vec<Rule>,
    /// Those that are written, and where.
    ids: BTreeMap<u32, Span>,
}

impl Growing<'_, '_> {
    fn siblings(&mut self, listed: &Node, level: usize) {
        let mut catch_all = None;
        for node in items(listed) {
            if level == MAX_LEVELS {
                let message = format!("a tree may have at most {MAX_LEVELS} levels of rules");
                return self
                    .reader
                    .error(message, node.span, "join the conditions of some with `&&`");
            }
            if self.rules.len() == MAX_RULES {
                let message = format!("a tree may have at most {MAX_RULES} rules");
                return self
                    .reader
                    .error(message, node.span, "join those that conclude the same with `||`");
            }
            let Some(fields) = self.reader.fields(node, "a rule", keys::RULE) else {
                continue;
            };
            if let Some(earlier) = catch_all {
                let problem = Diagnostic::warning("this rule is never tried", node.span);
                let hint = "move it before that rule, or into its `except`";
                self.reader
                    .report(problem.related(earlier, "this has no condition").hint(hint));
            }
            catch_all = catch_all.or(fields.get("when").is_none().then_some(node.span));
            let id = fields.get("id").and_then(|id| self.id(id)).unwrap_or(UNNUMBERED);
            let case = fields.get("case").and_then(|case| cornerstone(self.reader, case));
            let rule = Rule {
                id,
                case,
                level,
                ..rule(self.reader, fields, self.kind)
            };
            let test = rule
                .case
                .as_ref()
                .map(|case| rule.test_on(case))
                .filter(|test| !test.holds);
            if let Some((test, when)) = test.zip(fields.get("when")) {
                let cause = test.error.map(|error| format!(": {error}")).unwrap_or_default();
                let message = format!("this does not hold for the rule's own `case`{cause}");
                self.reader
                    .report(Diagnostic::warning(message, when.span).hint("correct one of the two"));
            }
            self.rules.push(rule);
            if let Some(exceptions) = fields.get("except") {
                self.siblings(exceptions, level + 1);
            }
        }
    }

    fn id(&mut self, node: &Node) -> Option<u32> {
        let id = u32::try_from(self.reader.count(node, 1..=u32::MAX.into())?).ok()?;
        if let Some(first) = self.ids.insert(id, node.span) {
            let problem = Diagnostic::error(format!("this tree has another rule {id}"), node.span);
            self.reader.report(
                problem
                    .related(first, "first here")
                    .hint("change one `id`, or leave it out"),
            );
        }
        Some(id)
    }
}

/// What a rule says, apart from its place in a tree.
pub(super) fn rule(reader: &mut Reader, fields: Fields, kind: Kind) -> Rule {
    Rule {
        id: UNNUMBERED,
        when: fields
            .get("when")
            .and_then(|when| reader.expression(when, &mut Vec::new())),
        handler: super::read_handler::handler(reader, fields, kind),
        case: None,
        description: description(reader, fields),
        level: 0,
    }
}

fn cornerstone(reader: &mut Reader, node: &Node) -> Option<serde_json::Value> {
    reader.map(node, "the case as a map from variables to values")?;
    check_depth(reader, node);
    Some(node.to_json()).filter(|case| !case.is_null())
}

fn description(reader: &mut Reader, fields: Fields) -> Option<String> {
    reader
        .text(fields.get("description")?, "the description in quotes")
        .map(str::to_owned)
}

pub(super) fn check_depth(reader: &mut Reader, node: &Node) {
    if !nests_within(&node.to_json(), MAX_VALUE_DEPTH) {
        let message = format!("this value is nested more than {MAX_VALUE_DEPTH} levels deep");
        reader.error(message, node.span, "leave out its deepest parts");
    }
}

/// A list, or one item on its own.
fn items(node: &Node) -> &[Node] {
    match &node.value {
        Value::List(items) => items,
        Value::Null => &[],
        _ => std::slice::from_ref(node),
    }
}

pub(super) fn at_most<'n>(reader: &mut Reader, node: &'n Node, limit: usize, what: &str) -> &'n [Node] {
    let items = items(node);
    if let Some(extra) = items.get(limit) {
        reader.error(
            format!("there may be at most {limit} {what}"),
            extra.span,
            "remove some",
        );
    }
    &items[..items.len().min(limit)]
}
