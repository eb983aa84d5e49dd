//! Compares two cases, which is where the condition of a new rule comes from.

use serde_json::{Value, json};

const MAX_DIFFERENCES: usize = 100;
/// Of a field's path, and of each value that is shown.
const MAX_SHOWN_CHARACTERS: usize = 256;

/// The first leaves in which two cases differ, each as `{field, cornerstone, case}`. What is missing is null.
pub fn differences(cornerstone: &Value, case: &Value) -> Vec<Value> {
    let mut found = Vec::new();
    compare("", cornerstone, case, &mut found);
    found
}

fn compare(field: &str, old: &Value, new: &Value, found: &mut Vec<Value>) {
    if found.len() == MAX_DIFFERENCES {
        return;
    }
    let both = |is: fn(&Value) -> bool| [old, new].iter().all(|value| is(value) || value.is_null());
    let keys = |value| Value::as_object(value).into_iter().flat_map(|fields| fields.keys());
    let length = [old, new]
        .map(|value| value.as_array().map_or(0, Vec::len))
        .into_iter()
        .max()
        .unwrap_or(0);
    if both(Value::is_object) && keys(old).chain(keys(new)).next().is_some() {
        for key in keys(old).chain(keys(new).filter(|key| old.get(key).is_none())) {
            let inner = if field.is_empty() {
                cut(key)
            } else {
                cut(&format!("{field}.{key}"))
            };
            compare(&inner, &old[key], &new[key], found);
        }
    } else if both(Value::is_array) && length > 0 {
        (0..length).for_each(|at| compare(&cut(&format!("{field}[{at}]")), &old[at], &new[at], found));
    } else if !is_same(old, new) {
        found.push(json!({"field": field, "cornerstone": shown(old), "case": shown(new)}));
    }
}

/// As CEL sees it, to which 1 is 1.0.
fn is_same(old: &Value, new: &Value) -> bool {
    old == new || ((old.is_f64() || new.is_f64()) && old.as_f64() == new.as_f64())
}

fn shown(value: &Value) -> Value {
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    if text.len() > MAX_SHOWN_CHARACTERS {
        cut(&text).into()
    } else {
        value.clone()
    }
}

fn cut(text: &str) -> String {
    text.char_indices()
        .nth(MAX_SHOWN_CHARACTERS)
        .map_or_else(|| text.into(), |(at, _)| format!("{}…", &text[..at]))
}
