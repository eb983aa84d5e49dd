//! What an instance can be found by. A hash may collide, so a block that has one must still be read.

use serde_json::{Number, Value};

/// A block with this has an input that was not indexed.
pub(crate) const ANY_INPUT: u32 = 0;
const MAX_INPUT_BYTES: usize = 16 << 10;
const MAX_FIELDS: usize = 64;

fn hash(parts: [&str; 3]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    for part in parts.iter() {
        [part.as_bytes(), &[0]].iter().for_each(|bytes| hasher.update(bytes));
    }
    hasher.finalize().max(ANY_INPUT + 1)
}

/// Either may be empty, for any.
pub(crate) fn of_instance(service: &str, status: &str) -> u32 {
    hash(["", service, status])
}

pub(crate) fn of_field(path: &str, value: &str) -> u32 {
    hash(["input", path, value])
}

pub(crate) fn of_input(input: &[u8]) -> Vec<u32> {
    let mut terms = Vec::new();
    let is_whole = input.len() <= MAX_INPUT_BYTES
        && !any_field(input, &mut |path, value, _| {
            terms.push(of_field(path, value));
            terms.len() > MAX_FIELDS
        });
    if is_whole { terms } else { vec![ANY_INPUT] }
}

/// The same for `1`, `1.0` and `1e0`.
pub(crate) fn spelling(number: &Number) -> String {
    let text = number.to_string();
    text.strip_suffix(".0").unwrap_or(&text).into()
}

/// Goes through the scalars as text, each with its path like `.trip.city`, and whether it is a number. A list's items
/// have the list's own path.
pub(crate) fn any_field(input: &[u8], test: &mut dyn FnMut(&str, &str, bool) -> bool) -> bool {
    fn walk(value: &Value, path: &mut String, test: &mut dyn FnMut(&str, &str, bool) -> bool) -> bool {
        match value {
            Value::Object(fields) => fields.iter().any(|(name, inner)| {
                let outer = path.len();
                path.extend([".", name]);
                let found = walk(inner, path, test);
                path.truncate(outer);
                found
            }),
            Value::Array(items) => items.iter().any(|item| walk(item, path, test)),
            Value::String(text) => test(path, text, false),
            Value::Number(number) => test(path, &spelling(number), true),
            other => test(path, &other.to_string(), false),
        }
    }
    serde_json::from_slice(input).is_ok_and(|value| walk(&value, &mut String::new(), test))
}

pub(crate) fn has(terms: &[u8], term: u32) -> bool {
    terms.as_chunks().0.binary_search(&term.to_be_bytes()).is_ok()
}
