//! From a <conclusion> to a rule's `worklet` or `do`.

use super::{error, list, map, name_of, text, text_of};
use selfserv_language::rule_set::{Kind, Reach};
use selfserv_language::source::{Diagnostic, Diagnostics, Node};
use selfserv_xml::Element;
use std::collections::BTreeMap;

const TARGETS: [(&str, Reach); 4] = [
    ("workitem", Reach::Item),
    ("case", Reach::Instance),
    ("ancestorCases", Reach::Ancestors),
    ("allcases", Reach::All),
];

/// A node's conclusion, unless that is to do nothing.
pub(super) fn of(rule: &Element) -> Option<&Element> {
    let is_null = |text: &str| text.is_empty() || text.eq_ignore_ascii_case("null");
    rule.child("conclusion")
        .filter(|it| it.elements().next().is_some() || !is_null(it.text().trim()))
}

pub(super) fn read(conclusion: &Element, kind: Kind, diagnostics: &mut Diagnostics) -> Option<(&'static str, Node)> {
    let mut report = |problem| diagnostics.push(problem);
    let steps = steps(conclusion).map_err(&mut report).ok()?;
    if kind == Kind::Selection {
        return Some(("worklet", selection(conclusion, &steps).map_err(report).ok()?));
    }
    if steps.is_empty() {
        let hint = "write steps, such as <step index=\"1\"><action>compensate</action><target>…</target></step>";
        report(error(
            conclusion,
            "only a selection rule can conclude with a bare name",
            hint,
        ));
    }
    let primitives = steps
        .into_iter()
        .filter_map(|step| primitive(step).map_err(&mut report).ok());
    Some(("do", list(conclusion, primitives.collect())))
}

/// In the order of their numbers, which are written as <step index="1"> or <_1>.
fn steps(conclusion: &Element) -> Result<Vec<&Element>, Diagnostic> {
    let mut steps = BTreeMap::new();
    for step in conclusion.elements() {
        let index = if step.name == "step" {
            step.attribute("index")
        } else {
            step.name.strip_prefix('_')
        };
        let index: Option<u32> = index.and_then(|index| index.trim().parse().ok());
        if index.is_none_or(|index| steps.insert(index, step).is_some()) {
            return Err(error(
                step,
                "this step has no number of its own",
                "write <step index=\"1\">, and count on",
            ));
        }
    }
    Ok(steps.into_values().collect())
}

fn selection(conclusion: &Element, steps: &[&Element]) -> Result<Node, Diagnostic> {
    let (element, target) = match steps {
        [] => (conclusion, conclusion.text()),
        [step] if text_of(step, "action").eq_ignore_ascii_case("select") => (*step, text_of(step, "target")),
        _ => {
            return Err(error(
                conclusion,
                "a selection rule has one step, whose action is `select`",
                "remove the others",
            ));
        }
    };
    let mut worklets = worklets(element, &target);
    let count = worklets.len();
    worklets.pop().filter(|_| count == 1).ok_or_else(|| {
        error(
            element,
            format!("this selects {count} worklets"),
            "name one, which may run several others in parallel",
        )
    })
}

fn worklets(element: &Element, target: &str) -> Vec<Node> {
    let keys = target.split([';', ',']).map(str::trim).filter(|key| !key.is_empty());
    keys.map(|key| text(element, name_of(key))).collect()
}

fn primitive(step: &Element) -> Result<Node, Diagnostic> {
    let action = text_of(step, "action").to_lowercase();
    let target = text_of(step, "target");
    let reach = TARGETS
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(&target))
        .map(|(_, reach)| *reach);
    let unfit = |hint| error(step, format!("`{action}` cannot have the target `{target:.64}`"), hint);
    match (action.as_str(), reach) {
        ("compensate", _) => Ok(map(step, [("compensate", list(step, worklets(step, &target)))])),
        ("suspend" | "continue" | "remove", Some(reach)) => Ok(map(step, [(&*action, text(step, reach.name()))])),
        ("suspend" | "continue" | "remove", None) => Err(unfit("write workitem, case, ancestorCases or allcases")),
        ("restart" | "complete" | "fail", Some(Reach::Item)) => Ok(text(step, &action)),
        ("restart" | "complete" | "fail", _) => Err(unfit("write workitem")),
        _ => {
            let hint = "the actions are suspend, continue, remove, restart, complete, fail and compensate";
            Err(error(
                step,
                format!("the action `{action:.64}` is not supported here"),
                hint,
            ))
        }
    }
}
