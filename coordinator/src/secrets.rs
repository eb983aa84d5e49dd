//! Finds secret fields and takes them out. A value that has been seen in one is remembered, so it is also found
//! where a request has it under another name, or a fault repeats it.

use crate::key;
use crate::site::Site;
use bytes::Bytes;
use selfserv_language::data::{has_long_numbers, parse_exact, parse_value};
use selfserv_proto::facts::Secrets;
use selfserv_proto::trace::Fault;
use serde_json::Value;

pub const REDACTED: &str = "[redacted]";
/// A shorter value turns up where it is no secret.
const SHORTEST: usize = 4;
/// Of a longer value only this much is remembered, and any text with that in it goes as a whole.
const LONGEST: usize = 256;
/// Beyond these, the oldest but the first half are forgotten.
const MAX_VALUES: usize = 512;

pub struct Redactor(pub Secrets);

impl Redactor {
    /// The names are in lower case, and in order.
    pub fn new(fields: Vec<String>) -> Self {
        Self(Secrets {
            fields,
            values: Vec::new(),
        })
    }

    pub(crate) fn is_secret(&self, field: &str) -> bool {
        self.0.fields.binary_search(&field.to_lowercase()).is_ok()
    }

    pub fn learn(&mut self, json: &[u8], is_secret: bool) {
        // A long number may turn up with all its digits, or rounded.
        let exact = has_long_numbers(json).then(|| parse_exact(json));
        [parse_value(json)]
            .into_iter()
            .chain(exact)
            .flatten()
            .for_each(|value| self.learn_from(&value, is_secret));
    }

    fn learn_from(&mut self, value: &Value, is_secret: bool) {
        let text = match value {
            Value::Object(fields) => {
                return fields
                    .iter()
                    .for_each(|(name, inner)| self.learn_from(inner, is_secret || self.is_secret(name)));
            }
            Value::Array(items) => return items.iter().for_each(|item| self.learn_from(item, is_secret)),
            Value::String(text) if is_secret => text.chars().take(LONGEST).collect(),
            Value::Number(number) if is_secret => digits(number),
            _ => return,
        };
        self.remember([text]);
    }

    pub fn remember(&mut self, texts: impl IntoIterator<Item = String>) {
        let values = &mut self.0.values;
        for text in texts
            .into_iter()
            .filter(|text| (SHORTEST..=4 * LONGEST).contains(&text.len()))
        {
            if !values.contains(&text) {
                if values.len() >= MAX_VALUES {
                    values.remove(MAX_VALUES / 2);
                }
                values.push(text);
            }
        }
    }

    pub fn clean_text(&self, text: &mut String) {
        let mut found: Vec<&String> = self.0.values.iter().filter(|value| text.contains(*value)).collect();
        found.sort_by_key(|value| std::cmp::Reverse(value.len()));
        for value in found {
            *text = if value.chars().count() == LONGEST {
                REDACTED.into()
            } else {
                text.replace(value, REDACTED)
            };
        }
    }

    fn clean_value(&self, value: &mut Value) {
        match value {
            Value::Object(fields) => {
                for (mut name, mut inner) in std::mem::take(fields) {
                    if self.is_secret(&name) {
                        inner = REDACTED.into()
                    } else {
                        self.clean_value(&mut inner)
                    }
                    self.clean_text(&mut name);
                    fields.insert(name, inner);
                }
            }
            Value::Array(items) => items.iter_mut().for_each(|item| self.clean_value(item)),
            Value::String(text) => self.clean_text(text),
            Value::Number(number) if self.0.values.contains(&digits(number)) => *value = REDACTED.into(),
            _ => {}
        }
    }

    pub fn clean(&self, json: &mut Bytes) {
        if let Some(mut value) = parse_value(json).ok().filter(|_| !json.is_empty()) {
            self.clean_value(&mut value);
            *json = value.to_string().into();
        }
    }

    pub fn clean_fault(&self, fault: &mut Option<Fault>) {
        if let Some(fault) = fault {
            self.clean_text(&mut fault.message);
            self.clean(&mut fault.data);
        }
    }
}

/// Arithmetic may have made a double of a whole number.
fn digits(number: &serde_json::Number) -> String {
    let text = number.to_string();
    text.strip_suffix(".0").unwrap_or(&text).into()
}

impl Site<'_, '_> {
    /// The secret values that this node knows of and that these texts have in them. They go along with a request or
    /// an entry of the trace, since whoever gets it cannot tell which variables it was made from.
    pub(crate) fn secrets_in(&self, texts: &[&[u8]]) -> Vec<String> {
        let remembered = self
            .facts
            .get::<Secrets>(key::SECRETS)
            .into_iter()
            .flat_map(|known| &known.values);
        let mut values: Vec<&String> = self.secrets.0.values.iter().chain(remembered).collect();
        if values.is_empty() {
            return Vec::new();
        }
        // Cleaning parses a text, and so meets its long numbers rounded.
        let rounded = texts
            .iter()
            .filter(|text| has_long_numbers(text))
            .flat_map(|text| parse_value(text));
        let rounded = rounded.map(|value| value.to_string().into());
        let texts: Vec<_> = texts
            .iter()
            .map(|text| String::from_utf8_lossy(text))
            .chain(rounded)
            .collect();
        values.sort();
        values.dedup();
        values.retain(|value| {
            let quoted = Value::from(value.as_str()).to_string();
            texts
                .iter()
                .any(|text| text.contains(*value) || text.contains(&quoted[1..quoted.len() - 1]))
        });
        values.into_iter().cloned().collect()
    }
}
