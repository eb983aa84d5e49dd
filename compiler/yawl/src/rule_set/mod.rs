//! Reads the worklet service's `.xrs` files.
//!
//! The XML becomes the tree that a rule set in YAML would give, with spans in the XML. So one reader checks both.

mod conclusion;
mod condition;
mod cornerstone;
mod nodes;
mod term;

use crate::translate::service_name;
use selfserv_language::rule_set::{Kind, RuleSet};
use selfserv_language::source::{Diagnostic, Diagnostics, Entry, Named, Node, Source, Span, Value};
use selfserv_xml::Element;

const ROOTS: [&str; 3] = ["spec", "process", "root"];
/// The elements around each kind of tree. The first layout had only selection trees, straight under the root.
const LAYOUT: [(&str, Kind); 12] = [
    ("", Kind::Selection),
    ("/selection", Kind::Selection),
    ("/constraints/case/pre", Kind::InstancePrecondition),
    ("/constraints/case/post", Kind::InstancePostcondition),
    ("/constraints/item/pre", Kind::Precondition),
    ("/constraints/item/post", Kind::Postcondition),
    ("/external/case", Kind::InstanceTrigger),
    ("/external/item", Kind::Trigger),
    ("/timeout", Kind::Timeout),
    ("/abort", Kind::Abort),
    ("/resourceunavailable", Kind::Unavailable),
    ("/violation", Kind::Violation),
];
const SUFFIX: &str = "_rules";
const MAX_NAME_BYTES: usize = 128;

/// Whether it is XML that holds rules and not a specification. If the XML is broken, the file's name decides.
pub(crate) fn is_in(source: &Source) -> bool {
    source.is_xml()
        && Element::parse(&source.text).map_or_else(
            |_| source.name.to_lowercase().ends_with(".xrs"),
            |root| ROOTS.contains(&root.name.as_str()),
        )
}

/// Nothing if it reports an error.
pub fn read_rule_set(source: &Source, diagnostics: &mut Diagnostics) -> Option<RuleSet> {
    let known = diagnostics.error_count();
    let parsed = source.unreadable.clone().map_or(Ok(()), Err).and_then(|()| {
        Element::parse(&source.text).map_err(|it| Diagnostic::error(it.message, Span::new(it.offset, it.offset + 1)))
    });
    let root = parsed.map_err(|problem| diagnostics.push(problem)).ok()?;
    if !ROOTS.contains(&root.name.as_str()) {
        let message = format!(
            "this is XML, but no YAWL rule set: it is a <{:.64}>, not a <spec>",
            root.name
        );
        diagnostics.push(error(
            &root,
            message,
            "give an `.xrs` file, as the worklet service exports it",
        ));
        return None;
    }
    let mut trees = Vec::new();
    gather(&root, "", &mut trees, diagnostics);
    let set = map(
        &root,
        [
            ("rule_set", text(&root, name(source, &root))),
            ("trees", list(&root, trees)),
        ],
    );
    RuleSet::read(source, &set, diagnostics).filter(|_| diagnostics.error_count() == known)
}

fn name(source: &Source, root: &Element) -> String {
    let own = ["uri", "name"]
        .into_iter()
        .filter_map(|key| root.attribute(key))
        .find(|it| !it.trim().is_empty());
    let stem = source
        .name
        .rsplit_once('.')
        .filter(|(_, extension)| !extension.contains(['/', '\\']));
    let mut name = name_of(own.unwrap_or(stem.map_or(&source.name, |(stem, _)| stem)));
    while name.len() + SUFFIX.len() > MAX_NAME_BYTES {
        name.pop();
    }
    name + SUFFIX
}

fn name_of(uri: &str) -> String {
    service_name(&Named {
        text: uri.into(),
        span: Span::default(),
    })
    .text
}

/// Finds the trees in an element that is at `path` from the root.
fn gather(element: &Element, path: &str, trees: &mut Vec<Node>, diagnostics: &mut Diagnostics) {
    let kind = LAYOUT.iter().find(|(known, _)| *known == path).map(|(_, kind)| *kind);
    // An instance's tree is written both with and without a <task> around it.
    let bare = kind.filter(|kind| kind.is_for_instance() && element.child("ruleNode").is_some());
    trees.extend(bare.and_then(|kind| tree(element, kind, diagnostics)));
    for child in element
        .elements()
        .filter(|child| bare.is_none() || child.name != "ruleNode")
    {
        let inner = format!("{path}/{}", child.name.to_lowercase());
        let leads_on = |(known, _): &(&str, Kind)| format!("{known}/").starts_with(&format!("{inner}/"));
        match kind {
            Some(kind) if child.name.eq_ignore_ascii_case("task") => trees.extend(tree(child, kind, diagnostics)),
            _ if LAYOUT.iter().any(leads_on) => gather(child, &inner, trees, diagnostics),
            _ => {
                let message = format!("a rule set has no <{:.64}> in <{}>", child.name, element.name);
                let hint = "rules go in places such as <selection><task name=…> and <constraints><case><pre>";
                diagnostics.push(error(child, message, hint));
            }
        }
    }
}

fn tree(element: &Element, kind: Kind, diagnostics: &mut Diagnostics) -> Option<Node> {
    let mut entries = vec![
        ("on", text(element, kind.name())),
        ("rules", nodes::rules(element, kind, diagnostics)),
    ];
    if !kind.is_for_instance() {
        let Some(state) = element.attribute("name") else {
            diagnostics.push(error(
                element,
                "this <task> has no `name`",
                "give the id of a task of the specification",
            ));
            return None;
        };
        entries.push(("state", text(element, state.trim())));
    }
    Some(map(element, entries))
}

fn span_of(element: &Element) -> Span {
    Span::new(element.offset, element.offset + 1 + element.name.len())
}

fn error(element: &Element, message: impl Into<String>, hint: impl Into<String>) -> Diagnostic {
    Diagnostic::error(message, span_of(element)).hint(hint)
}

/// The trimmed text of a child, which is empty if there is none.
fn text_of(element: &Element, child: &str) -> String {
    element
        .child(child)
        .map(|child| child.text().trim().to_owned())
        .unwrap_or_default()
}

fn node(from: &Element, value: Value) -> Node {
    Node {
        value,
        span: span_of(from),
    }
}

fn text(from: &Element, text: impl Into<String>) -> Node {
    node(from, Value::Text(text.into()))
}

fn list(from: &Element, items: Vec<Node>) -> Node {
    node(from, Value::List(items))
}

fn map<'k>(from: &Element, entries: impl IntoIterator<Item = (&'k str, Node)>) -> Node {
    let entry = |(key, node): (&str, Node)| Entry {
        key: key.into(),
        key_span: node.span,
        node,
    };
    node(from, Value::Map(entries.into_iter().map(entry).collect()))
}
