//! Functions on sequences, nodes and truth.

use super::{Call, boolean};
use crate::query::Outcome;
use crate::query::eval::{Sequence, focused, node_of, one};
use crate::query::value::{Atom, Comparison, Type, Value, truth};
use std::collections::BTreeMap;

pub fn call(call: &mut Call) -> Outcome<Sequence> {
    let mut values = call.arguments.first_mut().map(std::mem::take).unwrap_or_default();
    let count = values.len();
    Ok(match call.name {
        "true" | "false" => return boolean(call.name == "true"),
        "boolean" | "not" => return boolean(truth(&values)? == (call.name == "boolean")),
        "empty" | "exists" => return boolean(values.is_empty() == (call.name == "empty")),
        "deep-equal" => return boolean(are_alike(call, &values)?),
        "position" => one(Atom::count(focused(call.focus)?.position)),
        "last" => one(Atom::count(focused(call.focus)?.size)),
        "count" => one(Atom::count(count)),
        "data" => call.machine.atoms(&values)?.into_iter().map(Value::Atom).collect(),
        "reverse" => values.into_iter().rev().collect(),
        "head" => values.into_iter().take(1).collect(),
        "tail" => values.into_iter().skip(1).collect(),
        "zero-or-one" | "exactly-one" if count > 1 => return Err(format!("got {count} items")),
        "one-or-more" | "exactly-one" if count == 0 => return Err("got no item".into()),
        "zero-or-one" | "one-or-more" | "exactly-one" | "unordered" | "trace" => values,
        "subsequence" => {
            let is_inside = call.window()?;
            values
                .into_iter()
                .enumerate()
                .filter(|(index, _)| is_inside(*index))
                .map(|(_, value)| value)
                .collect()
        }
        "remove" => {
            let unwanted = call.integer(1)?;
            values
                .into_iter()
                .zip(1..)
                .filter(|(_, position)| *position != unwanted)
                .map(|(value, _)| value)
                .collect()
        }
        "insert-before" => {
            let at = call.integer(1)?.clamp(1, count as i64 + 1) as usize - 1;
            values.splice(at..at, call.arguments.remove(2));
            values
        }
        "index-of" => {
            let wanted = call.required(1, Type::Any)?;
            call.machine.spend(count * (4 + wanted.weight()))?;
            let is_wanted = |atom: &Atom| Comparison::Equal.of_values(atom, &wanted).unwrap_or(false);
            let found = call
                .machine
                .atoms(&values)?
                .into_iter()
                .zip(1..)
                .filter(|(atom, _)| is_wanted(atom));
            found
                .map(|(_, position)| Value::Atom(Atom::integer(position)))
                .collect()
        }
        "distinct-values" => distinct(call, &values)?,
        "error" => {
            return Err(format!(
                "{:.500}",
                if call.has(1) {
                    call.string(1)?
                } else {
                    "it was called".into()
                }
            ));
        }
        _ => of_node(call, &values)?,
    })
}

fn of_node(call: &mut Call, values: &[Value]) -> Outcome<Sequence> {
    if values.len() > 1 {
        return Err(format!("expected at most one node, but got {}", values.len()));
    }
    match (call.name, values.first().map(node_of).transpose()?) {
        ("root", node) => Ok(node
            .and_then(|it| call.machine.lineage(it).last())
            .map(Value::Node)
            .into_iter()
            .collect()),
        ("has-children", None) => boolean(false),
        ("has-children", Some(node)) => boolean(!call.machine.children(node)?.is_empty()),
        ("namespace-uri", _) | (_, None) => call.give(""),
        (_, Some(node)) => {
            let name = call.machine.name_of(node).to_string();
            call.give(&name)
        }
    }
}

fn are_alike(call: &mut Call, values: &[Value]) -> Outcome<bool> {
    for pair in values.iter().zip(&call.arguments[1]) {
        let is_alike = match pair {
            (Value::Node(left), Value::Node(right)) => call.machine.are_alike(*left, *right)?,
            (Value::Atom(left), Value::Atom(right)) => {
                call.machine.spend(left.weight()).map(|()| left.is_same(right))?
            }
            _ => false,
        };
        if !is_alike {
            return Ok(false);
        }
    }
    Ok(values.len() == call.arguments[1].len())
}

fn distinct(call: &mut Call, values: &[Value]) -> Outcome<Sequence> {
    let (mut seen, mut kept) = (BTreeMap::<String, Vec<Atom>>::new(), Vec::new());
    for atom in call.machine.atoms(values)? {
        // Equal values get the same key, so few need comparing.
        let key = match &atom {
            Atom::Moment(_, moment) => moment.instant().to_string(),
            Atom::Duration(_, duration) => format!("{duration:?}"),
            _ => atom
                .double()
                .map_or_else(|| atom.to_string(), |number| (number as f32 + 0.0).to_string()),
        };
        let similar = seen.entry(key).or_default();
        call.machine.spend(8 + similar.len() * atom.weight())?;
        if !similar.iter().any(|known| known.is_same(&atom)) {
            similar.push(atom.clone());
            kept.push(Value::Atom(atom));
        }
    }
    Ok(kept)
}
