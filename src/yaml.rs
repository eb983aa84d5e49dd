//! Writes a value as YAML: maps as blocks, and all else as the JSON that YAML also reads.

use serde_json::Value;

pub fn write(value: &Value, indent: usize, text: &mut String) {
    for (key, inner) in value.as_object().into_iter().flatten() {
        let is_plain = key.starts_with(|first: char| first.is_ascii_alphabetic())
            && key
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte))
            && !["true", "false", "null"].contains(&key.to_lowercase().as_str());
        text.extend([
            " ".repeat(indent),
            if is_plain {
                key.clone()
            } else {
                Value::from(key.as_str()).to_string()
            },
        ]);
        if inner.as_object().is_some_and(|entries| !entries.is_empty()) {
            text.push_str(":\n");
            write(inner, indent + 2, text);
        } else {
            text.push_str(&format!(": {inner}\n"));
        }
    }
}
