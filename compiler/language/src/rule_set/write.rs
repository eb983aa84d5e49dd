//! Writes a set as YAML.

use super::{Primitive, Rule, RuleSet, Worklet};
use serde_json::{Value, json};

/// YAML looks only so far for the `:` after a key, unless the key is marked as one.
const MAX_UNMARKED_KEY_BYTES: usize = 512;
/// What YAML 1.1 or 1.2 would not read as text.
const NOT_TEXT: [&str; 9] = ["true", "false", "null", "yes", "no", "on", "off", "y", "n"];

impl RuleSet {
    /// YAML that reads back as the same set.
    pub fn to_source(&self) -> String {
        let mut lines = vec![format!("rule_set: {}", scalar(&self.name))];
        lines.extend(
            self.description
                .iter()
                .map(|text| format!("description: {}", scalar(text))),
        );
        let if_empty = |is_empty| if is_empty { " []" } else { "" };
        lines.push(format!("trees:{}", if_empty(self.trees.is_empty())));
        for tree in &self.trees {
            lines.push(format!("  - on: {}", tree.kind.name()));
            if !tree.kind.is_for_instance() {
                lines.push(format!("    state: {}", scalar(&tree.state)));
            }
            lines.push(format!("    rules:{}", if_empty(tree.rules.is_empty())));
            for (index, rule) in tree.rules.iter().enumerate() {
                let indent = " ".repeat(6 + 4 * rule.level.min(super::MAX_LEVELS));
                lines.push(format!("{indent}- id: {}", rule.id));
                lines.extend(entries(rule).map(|(key, value)| format!("{indent}  {key}: {}", inline(&value))));
                if tree.rules.get(index + 1).is_some_and(|next| next.level > rule.level) {
                    lines.push(format!("{indent}  except:"));
                }
            }
        }
        lines.join("\n") + "\n"
    }
}

fn entries(rule: &Rule) -> impl Iterator<Item = (&'static str, Value)> {
    let conclusion = match &rule.handler[..] {
        [] => None,
        [Primitive::Select(selected)] => Some(("worklet", worklet(selected))),
        primitives => Some(("do", primitives.iter().map(primitive).collect())),
    };
    let description = rule.description.as_deref().map(|text| ("description", text.into()));
    let when = rule.when.clone().map(|when| ("when", String::from(when).into()));
    [
        description,
        when,
        conclusion,
        rule.case.clone().map(|case| ("case", case)),
    ]
    .into_iter()
    .flatten()
}

fn primitive(primitive: &Primitive) -> Value {
    let name = primitive.name();
    match primitive {
        Primitive::Suspend(reach) | Primitive::Continue(reach) | Primitive::Remove(reach) => json!({name: reach}),
        Primitive::Restart | Primitive::Fail => name.into(),
        Primitive::Complete(result) => match Value::from(result.clone()) {
            Value::Null => name.into(),
            result => json!({name: {"result": result}}),
        },
        Primitive::Select(_) | Primitive::Compensate(_) => match primitive.worklets() {
            [one] => json!({name: worklet(one)}),
            several => json!({name: several.iter().map(worklet).collect::<Value>()}),
        },
    }
}

fn worklet(Worklet { service, request }: &Worklet) -> Value {
    request.as_ref().map_or_else(
        || json!(service),
        |request| json!({"service": service, "with": request}),
    )
}

/// On one line.
pub(super) fn inline(value: &Value) -> String {
    let entry = |(key, value): (&String, &Value)| {
        let key = scalar(key);
        format!(
            "{}{key}: {}",
            if key.len() > MAX_UNMARKED_KEY_BYTES { "? " } else { "" },
            inline(value)
        )
    };
    match value {
        Value::String(text) => scalar(text),
        Value::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
        Value::Object(fields) => format!("{{{}}}", fields.iter().map(entry).collect::<Vec<_>>().join(", ")),
        _ => value.to_string(),
    }
}

fn scalar(text: &str) -> String {
    let is_word = text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && text.chars().all(|it| it.is_ascii_alphanumeric() || "_-.".contains(it));
    if is_word && !NOT_TEXT.iter().any(|word| word.eq_ignore_ascii_case(text)) {
        return text.into();
    }
    let mut quoted = String::with_capacity(text.len() + 2);
    // JSON leaves these as they are, but to YAML they are line ends or not printable.
    for character in Value::from(text).to_string().chars() {
        match character {
            '\u{7f}'..='\u{9f}' | '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}' => {
                quoted.push_str(&format!("\\u{:04x}", u32::from(character)));
            }
            _ => quoted.push(character),
        }
    }
    quoted
}
