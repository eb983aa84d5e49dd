//! Reads what a rule concludes: a worklet, or a list of primitives.

use super::read::{at_most, check_depth, keys};
use super::{Kind, Primitive, Reach, Worklet};
use crate::data::Template;
use crate::source::{Diagnostic, Fields, Node, Reader, Span, Value};

const MAX_PRIMITIVES: usize = 64;
/// In one `compensate`.
const MAX_WORKLETS: usize = 32;
const PRIMITIVES: [&str; 7] = [
    "suspend",
    "continue",
    "remove",
    "restart",
    "complete",
    "fail",
    "compensate",
];

pub(super) fn handler(reader: &mut Reader, fields: Fields, kind: Kind) -> Vec<Primitive> {
    let (key, other, hint) = match kind {
        Kind::Selection => (
            "worklet",
            "do",
            "name the service that takes the state's place, as in `worklet: rest`",
        ),
        _ => ("do", "worklet", "run a worklet with `do: {compensate: NAME}`"),
    };
    if let Some(entry) = fields.entry(other) {
        reader.error(
            format!("a rule for `{}` has `{key}`, not `{other}`", kind.name()),
            entry.key_span,
            hint,
        );
    }
    match fields.get(key) {
        None => Vec::new(),
        Some(node) if kind == Kind::Selection => worklet(reader, node).map(Primitive::Select).into_iter().collect(),
        Some(node) => {
            let nodes = at_most(reader, node, MAX_PRIMITIVES, "primitives in a rule");
            nodes.iter().filter_map(|node| primitive(reader, node, kind)).collect()
        }
    }
}

fn primitive(reader: &mut Reader, node: &Node, kind: Kind) -> Option<Primitive> {
    let nothing = Node {
        value: Value::Null,
        span: node.span,
    };
    let (name, span, argument) = match &node.value {
        Value::Text(name) => (name.as_str(), node.span, &nothing),
        Value::Map(entries) if entries.len() == 1 => (entries[0].key.as_str(), entries[0].key_span, &entries[0].node),
        _ => return reader.mismatch(node, "one primitive in each item, as in `[{suspend: item}, restart]`"),
    };
    let primitive = match name {
        "suspend" => Primitive::Suspend(reach(reader, argument, kind)?),
        "continue" => Primitive::Continue(reach(reader, argument, kind)?),
        "remove" => Primitive::Remove(reach(reader, argument, kind)?),
        "restart" | "fail" if !matches!(argument.value, Value::Null) => {
            return reader.mismatch(argument, &format!("`{name}` on its own"));
        }
        "restart" => Primitive::Restart,
        "fail" => Primitive::Fail,
        "complete" => {
            let result = reader.fields(argument, "`complete`", &["result"])?.get("result");
            Primitive::Complete(result.map(|result| template(reader, result)).unwrap_or_default())
        }
        "compensate" => {
            let nodes = at_most(reader, argument, MAX_WORKLETS, "worklets in a `compensate`");
            if nodes.is_empty() {
                reader.error(
                    "this names no worklet",
                    span,
                    "name a service, as in `{compensate: refund}`",
                );
            }
            Primitive::Compensate(nodes.iter().filter_map(|node| worklet(reader, node)).collect())
        }
        _ => {
            let problem = Diagnostic::error(format!("there is no primitive `{name:.64}`"), span);
            reader.report(problem.suggest(name, PRIMITIVES));
            return None;
        }
    };
    if matches!(primitive, Primitive::Restart | Primitive::Complete(_) | Primitive::Fail) {
        need_item(
            reader,
            kind,
            span,
            &format!("`{name}` belongs in a tree with a `state`"),
        );
    }
    Some(primitive)
}

fn reach(reader: &mut Reader, node: &Node, kind: Kind) -> Option<Reach> {
    let reach = reader.choice(node, &Reach::ALL.map(|reach| (reach.name(), reach)))?;
    if reach == Reach::Item {
        need_item(reader, kind, node.span, "write `instance`, `ancestors` or `all`");
    }
    Some(reach)
}

fn need_item(reader: &mut Reader, kind: Kind, span: Span, hint: &str) {
    if kind.is_for_instance() {
        reader.error(format!("an `{}` tree has no item to act on", kind.name()), span, hint);
    }
}

fn worklet(reader: &mut Reader, node: &Node) -> Option<Worklet> {
    let (service, request) = match node.value {
        Value::Map(_) => {
            let fields = reader.fields(node, "a worklet", keys::WORKLET)?;
            (
                reader.required(fields, "service", "refund")?,
                fields.get("with").map(|with| template(reader, with)),
            )
        }
        _ => (node, None),
    };
    Some(Worklet {
        service: reader.name(service, "a service")?.text,
        request,
    })
}

fn template(reader: &mut Reader, node: &Node) -> Template {
    check_depth(reader, node);
    reader.template(node, &mut Vec::new())
}
