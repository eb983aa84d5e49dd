//! Functions on strings, which are compared by code point.

use super::{Call, boolean};
use crate::query::Outcome;
use crate::query::eval::{Sequence, check_items, one};
use crate::query::value::{Atom, Decimal, Type, Value, words, xml_character};
use std::collections::BTreeMap;

pub fn call(call: &mut Call) -> Outcome<Sequence> {
    let text = match call.name {
        "string" | "concat" => {
            let atoms = (0..call.arguments.len()).filter_map(|index| call.optional(index, Type::Any).transpose());
            let values = atoms.map(|atom| atom.map(Value::Atom)).collect::<Outcome<Sequence>>()?;
            call.machine.join(&values, "")?
        }
        "string-join" => {
            let separator = if call.has(1) {
                call.required_string(1)?
            } else {
                String::new()
            };
            call.machine.join(&call.arguments[0], &separator)?
        }
        "codepoints-to-string" => call.atoms(0)?.into_iter().map(character).collect::<Outcome<_>>()?,
        "compare" | "codepoint-equal" => {
            let pair = call.optional(0, Type::String)?.zip(call.optional(1, Type::String)?);
            return match pair.map(|(left, right)| left.as_str().cmp(&right.as_str())) {
                None => Ok(Vec::new()),
                Some(order) if call.name == "compare" => Ok(one(Atom::integer(order as i64))),
                Some(order) => boolean(order.is_eq()),
            };
        }
        _ => return of_string(call),
    };
    call.give(&text)
}

fn character(code: Atom) -> Outcome<char> {
    let code = code.convert(Type::Integer)?;
    let character = code
        .exact()
        .and_then(Decimal::whole)
        .and_then(|it| xml_character(it.try_into().ok()?));
    character.ok_or_else(|| format!("{code} is no character of XML"))
}

fn of_string(call: &mut Call) -> Outcome<Sequence> {
    let text = call.string(0)?;
    let result: String = match call.name {
        "string-length" => return Ok(one(Atom::count(text.chars().count()))),
        "contains" => return boolean(text.contains(&call.string(1)?)),
        "starts-with" => return boolean(text.starts_with(&call.string(1)?)),
        "ends-with" => return boolean(text.ends_with(&call.string(1)?)),
        "string-to-codepoints" => {
            check_items(text.chars().count())?;
            return Ok(text
                .chars()
                .map(|it| Value::Atom(Atom::integer(u32::from(it).into())))
                .collect());
        }
        "normalize-space" => words(&text).collect::<Vec<_>>().join(" "),
        "upper-case" => text.to_uppercase(),
        "lower-case" => text.to_lowercase(),
        "substring-before" => text.split_once(&call.string(1)?).unwrap_or_default().0.into(),
        "substring-after" => text.split_once(&call.string(1)?).unwrap_or_default().1.into(),
        "substring" => {
            let is_inside = call.window()?;
            text.chars()
                .enumerate()
                .filter(|(index, _)| is_inside(*index))
                .map(|(_, it)| it)
                .collect()
        }
        "translate" => {
            let from = call.required_string(1)?;
            let to = call.required_string(2)?;
            let mut map = BTreeMap::new();
            call.machine.spend((text.len() + from.len()) / 4)?;
            for (from, to) in from.chars().zip(to.chars().map(Some).chain(std::iter::repeat(None))) {
                map.entry(from).or_insert(to);
            }
            text.chars()
                .filter_map(|it| *map.get(&it).unwrap_or(&Some(it)))
                .collect()
        }
        _ => {
            call.machine.spend(text.len())?;
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte);
            text.bytes()
                .map(|it| {
                    if is_plain(it) {
                        char::from(it).into()
                    } else {
                        format!("%{it:02X}")
                    }
                })
                .collect()
        }
    };
    call.give(&result)
}
