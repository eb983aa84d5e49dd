//! Names what people and programs put in JSON that does not belong there.

use crate::source::{Invisible, is_fence};
use serde::de::IgnoredAny;

/// For text that is not JSON: what is wrong and where, then a `;` and what to do. Nothing if it is no usual mistake.
pub(super) fn explain(text: &str) -> Option<String> {
    let error = serde_json::from_str::<IgnoredAny>(text)
        .err()
        .filter(|error| !error.is_eof())?;
    let at = start_of_fault(text, &error);
    let (at, (what, advice)) = match (mistake_starting(&text[at..]), first_fence(text)) {
        (Some(mistake), _) => (at, mistake),
        (None, Some(fence)) => (fence, ("a Markdown fence".into(), "send only the JSON inside it")),
        (None, None) => return None,
    };
    let line = text[..at].matches('\n').count() + 1;
    let column = text[..at]
        .chars()
        .rev()
        .take_while(|character| *character != '\n')
        .count()
        + 1;
    Some(format!("there is {what} at line {line} column {column}; {advice}"))
}

/// The parser stops at a byte, which may be in the middle of a character or a word.
fn start_of_fault(text: &str, error: &serde_json::Error) -> usize {
    let line_start: usize = text
        .split_inclusive('\n')
        .take(error.line().saturating_sub(1))
        .map(str::len)
        .sum();
    let mut at = (line_start + error.column().saturating_sub(1)).min(text.len());
    while !text.is_char_boundary(at) {
        at -= 1;
    }
    if !text[at..].starts_with(|first: char| first.is_ascii_alphabetic()) {
        return at;
    }
    text[..at]
        .trim_end_matches(|character: char| character.is_ascii_alphabetic() || character == '-')
        .len()
}

fn mistake_starting(rest: &str) -> Option<(String, &'static str)> {
    let word = rest
        .split(|it: char| !it.is_ascii_alphabetic() && it != '-' && it != '+')
        .next()?;
    if ["nan", "inf", "infinity"].contains(&word.trim_start_matches(['-', '+']).to_lowercase().as_str()) {
        return Some((
            format!("`{word}`"),
            "JSON has no NaN or Infinity, so write null or a string",
        ));
    }
    if ["True", "False", "None"].contains(&word) {
        return Some((format!("Python's `{word}`"), "JSON has true, false and null"));
    }
    if rest.starts_with("//") || rest.starts_with("/*") || rest.starts_with('#') {
        return Some(("a comment".into(), "JSON has none, so remove it"));
    }
    match rest.chars().next()? {
        '\'' => Some(("a single quote".into(), "JSON has double quotes")),
        '“' | '”' | '‘' | '’' => Some(("a curly quote".into(), "retype it as a plain double quote")),
        // The parser's own message names these, and they belong in strings once they are escaped.
        first if first.is_ascii_control() => None,
        first => Invisible::new(0, first).map(|invisible| (invisible.to_string(), invisible.advice())),
    }
}

fn first_fence(text: &str) -> Option<usize> {
    let mut at = 0;
    for line in text.split_inclusive('\n') {
        if is_fence(line.trim_start()) {
            return Some(at);
        }
        at += line.len();
    }
    None
}
