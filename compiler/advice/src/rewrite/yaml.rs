//! Writes a definition as YAML, with the comments that belong to its states and its top-level keys.

use selfserv_language::source::{Entry, Node, Source, Value as Written};
use serde_json::Value;
use std::collections::BTreeMap;

const WIDTH: usize = 110;
/// Text that some version of YAML reads as another type. `on` is left out, since every definition has it as a key.
const WORDS: [&str; 10] = ["true", "false", "null", "yes", "no", "y", "n", "off", "inf", "nan"];

/// What a map is, as far as layout and comments care.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    Top,
    /// Its keys are the names of states.
    States,
    Regions,
    /// A state or a region.
    Body,
    Data,
}

impl Level {
    fn below(self, key: &str) -> Self {
        match (self, key) {
            (Self::Top | Self::Body, "states") => Self::States,
            (Self::Body, "parallel") => Self::Regions,
            (Self::States | Self::Regions, _) => Self::Body,
            _ => Self::Data,
        }
    }
}

/// State names are unique, so a comment can follow its state wherever that moves.
#[derive(Default)]
pub struct Comments(BTreeMap<(Level, String), Vec<String>>);

impl Comments {
    /// A comment belongs to the key that it stands directly above, or else to the last one before it.
    pub fn of(source: &Source, tree: &Node) -> Self {
        let mut keys = BTreeMap::new();
        let mut texts = BTreeMap::new();
        survey(tree, Level::Top, &mut keys, &mut texts);
        let text = &source.text;
        let mut comments = Self::default();
        let mut at = 0;
        while let Some(start) = text[at..].find('#').map(|found| at + found) {
            let is_text = texts.range(..=start).next_back().is_some_and(|(_, end)| start < *end);
            if is_text || text[..start].ends_with(|before: char| !before.is_whitespace()) {
                at = start + 1;
                continue;
            }
            at = text[start..].find('\n').map_or(text.len(), |end| start + end);
            let before = keys.range(..start).next_back();
            let after = keys.range(start..).next();
            let is_alone = text[..start]
                .trim_end_matches([' ', '\t'])
                .chars()
                .next_back()
                .is_none_or(|it| it == '\n');
            let is_remark = |line: &str| line.trim().is_empty() || line.trim_start().starts_with('#');
            let below = after.filter(|(key, _)| is_alone && text[start..**key].lines().all(is_remark));
            if let Some((_, key)) = below.or(before).or(after) {
                comments
                    .0
                    .entry(key.clone())
                    .or_default()
                    .push(text[start..at].trim_end().into());
            }
        }
        comments
    }
}

/// Finds where the keys that take comments start, and where text starts and ends.
fn survey(node: &Node, level: Level, keys: &mut BTreeMap<usize, (Level, String)>, texts: &mut BTreeMap<usize, usize>) {
    match &node.value {
        Written::Text(_) => _ = texts.insert(node.span.start, node.span.end),
        Written::List(items) => items.iter().for_each(|item| survey(item, Level::Data, keys, texts)),
        Written::Map(entries) => {
            for Entry { key, key_span, node } in entries {
                texts.insert(key_span.start, key_span.end);
                if matches!(level, Level::Top | Level::States) {
                    keys.insert(key_span.start, (level, key.clone()));
                }
                survey(node, level.below(key), keys, texts);
            }
        }
        _ => {}
    }
}

pub fn write(definition: &Value, comments: &Comments) -> String {
    let mut text = String::new();
    block(definition, Level::Top, 0, comments, &mut text);
    text
}

fn block(value: &Value, level: Level, indent: usize, comments: &Comments, text: &mut String) {
    let margin = " ".repeat(indent);
    for item in value.as_array().into_iter().flatten() {
        if let Some(line) = one_line(item, Level::Data, indent + 2) {
            text.push_str(&format!("{margin}- {line}\n"));
        } else {
            let start = text.len() + indent;
            block(item, Level::Data, indent + 2, comments, text);
            text.replace_range(start..=start, "-");
        }
    }
    for (key, inner) in value.as_object().into_iter().flatten() {
        for comment in comments.0.get(&(level, key.clone())).into_iter().flatten() {
            text.push_str(&format!("{margin}{comment}\n"));
        }
        let below = level.below(key);
        let name = if key == "on" { key.clone() } else { scalar(key) };
        let is_rules = key == "on" && level != Level::Data && inner.as_array().is_some_and(|rules| !rules.is_empty());
        if let Some(line) = one_line(inner, below, indent + name.len() + 2).filter(|_| !is_rules) {
            text.push_str(&format!("{margin}{name}: {line}\n"));
        } else {
            text.push_str(&format!("{margin}{name}:\n"));
            block(inner, below, indent + 2, comments, text);
        }
    }
}

/// Nothing if the value reads better as a block.
fn one_line(value: &Value, level: Level, column: usize) -> Option<String> {
    let is_small = match value {
        Value::Object(entries) if !entries.is_empty() => match level {
            Level::Top | Level::States | Level::Regions => return None,
            Level::Body
                if ["states", "parallel", "on"]
                    .iter()
                    .any(|key| entries.contains_key(*key)) =>
            {
                return None;
            }
            _ => false,
        },
        Value::Array(items) => items.is_empty(),
        _ => true,
    };
    Some(flow(value)).filter(|line| is_small || column + line.len() <= WIDTH)
}

fn flow(value: &Value) -> String {
    match value {
        Value::String(text) => scalar(text),
        Value::Array(items) => format!("[{}]", items.iter().map(flow).collect::<Vec<_>>().join(", ")),
        Value::Object(entries) => {
            let entries = entries
                .iter()
                .map(|(key, inner)| format!("{}: {}", scalar(key), flow(inner)));
            format!("{{{}}}", entries.collect::<Vec<_>>().join(", "))
        }
        _ => value.to_string(),
    }
}

fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(|first: char| first.is_alphabetic() || first == '_')
        && text.chars().all(|it| it.is_alphanumeric() || "_-./".contains(it))
        && !WORDS.iter().chain(&["on"]).any(|word| word.eq_ignore_ascii_case(text));
    let is_duration = text.starts_with(|first: char| first.is_ascii_digit())
        && ["ms", "s", "m", "h", "d"].contains(&text.trim_start_matches(|it: char| it.is_ascii_digit()));
    if is_plain || is_duration {
        return text.into();
    }
    let escaped = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        '\n' => "\\n".into(),
        '\t' => "\\t".into(),
        '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}' => format!("\\u{:04x}", character as u32),
        _ if character.is_control() => format!("\\u{:04x}", character as u32),
        _ => character.into(),
    };
    format!("\"{}\"", text.chars().map(escaped).collect::<String>())
}
