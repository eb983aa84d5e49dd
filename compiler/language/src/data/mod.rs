//! Values, expressions and templates. A value is JSON text, parsed only where an expression reads it.

mod cel_calls;
mod cel_dialect;
mod cel_functions;
mod cel_values;
mod duration;
mod expression;
mod formula;
mod json_mistakes;
mod long_numbers;
mod re2;
mod schema;
mod template;
mod time;
mod time_zone;

pub use duration::{format_duration, is_negative_duration, parse_duration};
pub use expression::{EvaluationError, Evaluator, Expression, SyntaxError};
pub use formula::{Formula, Part};
pub use long_numbers::{has_long_numbers, parse_exact};
pub use schema::InputSchema;
pub use template::{Piece, Template};
pub use time::parse_instant;

pub(crate) use expression::find_word;
pub(crate) use template::closing_brace;
pub(crate) use time::LIKELY_SECONDS;

use bytes::Bytes;

/// The largest input, signal, request, reply or variable.
pub const MAX_VALUE_BYTES: usize = 4 << 20;
/// Leaves room below the JSON parser's own limit for the documents that values are embedded in.
const MAX_VALUE_DEPTH: usize = 100;

pub const NULL: Bytes = Bytes::from_static(b"null");

/// Names that expressions may read and definitions may not assign.
pub mod builtin {
    pub const INPUT: &str = "input";
    pub const INSTANCE: &str = "instance";
    pub const RESULT: &str = "result";
    pub const FAULT: &str = "fault";
    pub const SIGNAL: &str = "signal";
    pub const INDEX: &str = "index";
    /// Only mappings read this.
    pub const NOW: &str = selfserv_xml::mapping::NOW;
    pub const ALL: [&str; 6] = [INPUT, INSTANCE, RESULT, FAULT, SIGNAL, INDEX];
}

/// The variables of an instance that runs one state of a policy set, besides those of the instance that asks.
pub mod errand {
    /// Which state.
    pub const NUMBER: &str = "_errand";
    pub const RESULT: &str = "_result";
    /// The request of the call that failed.
    pub const REQUEST: &str = "request";
}

/// Parses a stored value. Empty text is null.
pub fn parse_value(json: &[u8]) -> Result<serde_json::Value, String> {
    if json.is_empty() {
        return Ok(serde_json::Value::Null);
    }
    serde_json::from_slice(json).map_err(|error| error.to_string())
}

/// The message of a fault that a definition describes. One that is not text is given as its JSON.
pub fn message_of(fault: &serde_json::Value) -> String {
    match &fault["message"] {
        serde_json::Value::Null => String::new(),
        serde_json::Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// Checks JSON from outside and gives its compact form, in which no number is rounded. Blank text gives nothing.
pub fn accept_json(bytes: &[u8]) -> Result<Option<Bytes>, String> {
    if bytes.len() > MAX_VALUE_BYTES {
        within_limits(bytes)?;
    }
    let text = crate::source::decode(bytes).map_err(|error| error.to_string())?;
    if text.trim().is_empty() {
        return Ok(None);
    }
    let json =
        long_numbers::compact(text.as_bytes()).map_err(|cause| json_mistakes::explain(&text).unwrap_or(cause))?;
    within_limits(json.as_bytes())?;
    Ok(Some(json.into()))
}

fn within_limits(json: &[u8]) -> Result<(), String> {
    if json.len() > MAX_VALUE_BYTES {
        return Err(format!(
            "the value is larger than the limit of {} MiB",
            MAX_VALUE_BYTES >> 20
        ));
    }
    let mut depth = 0;
    let mut in_text = false;
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match (in_text, byte) {
            (true, b'\\') => drop(bytes.next()),
            (_, b'"') => in_text = !in_text,
            (false, b'[' | b'{') if depth == MAX_VALUE_DEPTH => {
                return Err(format!("the value is nested more than {MAX_VALUE_DEPTH} levels deep"));
            }
            (false, b'[' | b'{') => depth += 1,
            (false, b']' | b'}') => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    Ok(())
}

/// The items of a list, each as it is written there. Nothing if the value is not a list.
pub fn split_list(json: &[u8]) -> Option<Vec<Bytes>> {
    let items: Vec<&serde_json::value::RawValue> = serde_json::from_slice(json).ok()?;
    Some(
        items
            .into_iter()
            .map(|item| Bytes::copy_from_slice(item.get().as_bytes()))
            .collect(),
    )
}

/// A value cut down to these paths of fields. Reading any of them gives what it gave before.
pub fn with_only(json: Bytes, paths: &[&[String]]) -> Bytes {
    fn cut(value: &mut serde_json::Value, paths: &[&[String]]) {
        let Some(fields) = value
            .as_object_mut()
            .filter(|_| !paths.iter().any(|path| path.is_empty()))
        else {
            return;
        };
        fields.retain(|name, field| {
            let inside: Vec<&[String]> = paths
                .iter()
                .filter(|path| path[0] == *name)
                .map(|path| &path[1..])
                .collect();
            cut(field, &inside);
            !inside.is_empty()
        });
    }
    let Some(mut value) = paths
        .iter()
        .all(|path| !path.is_empty())
        .then(|| parse_value(&json).ok())
        .flatten()
    else {
        return json;
    };
    cut(&mut value, paths);
    value.to_string().into()
}
