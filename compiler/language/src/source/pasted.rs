//! What gets into a file by copying and pasting, and means something else to YAML than to its author.
//!
//! Each finding is a warning, since the file may work all the same. Where the file is not YAML, it is the cause.

use super::{Diagnostic, Invisible, Span};
use granit_parser::{Event, Parser};

/// A file full of them has one cause, so the first few say enough.
const MAX_FINDINGS: usize = 10;

/// Whether a line opens or closes a block of code in Markdown.
pub(crate) fn is_fence(line: &str) -> bool {
    line.starts_with("```") || line.starts_with("~~~")
}

pub(super) fn findings(text: &str) -> Vec<Diagnostic> {
    let mut found = fences(text);
    found.extend(strangers_in_json(text));
    found.extend(
        invisibles_in_structure(text)
            .into_iter()
            .take(MAX_FINDINGS)
            .map(Invisible::warning),
    );
    found
}

/// A fence in a block of prose is indented, and is left alone.
fn fences(text: &str) -> Vec<Diagnostic> {
    let mut at = 0;
    for line in text.split_inclusive('\n') {
        if is_fence(line) {
            let finding = Diagnostic::warning("this is a Markdown fence, not YAML or JSON", Span::new(at, at + 3));
            return vec![finding.hint("remove the Markdown fence, the one that closes it, and any text outside them")];
        }
        at += line.len();
    }
    Vec::new()
}

/// Comments, `NaN` and `Infinity` in a file that is written as JSON. YAML takes them all for text.
fn strangers_in_json(text: &str) -> Vec<Diagnostic> {
    let is_comment = |rest: &str| rest.starts_with("//") || rest.starts_with("/*");
    let inside = text.trim_start().strip_prefix('{').map(str::trim_start);
    let mut found = Vec::new();
    if !is_comment(text.trim_start()) && !inside.is_some_and(|inside| inside.starts_with('"') || is_comment(inside)) {
        return found;
    }
    let mut at = 0;
    while at < text.len() && found.len() < MAX_FINDINGS {
        let rest = &text[at..];
        let length = token_length(rest);
        let span = Span::new(at, at + length);
        if is_comment(rest) {
            let finding = Diagnostic::warning("JSON has no comments, and YAML reads this one as text", span);
            found.push(finding.hint("remove it, or start it with `#`"));
        } else if let word @ ("NaN" | "Infinity" | "-Infinity") = &rest[..length] {
            let finding = Diagnostic::warning(format!("JSON has no `{word}`, and YAML reads it as text"), span);
            found.push(finding.hint("write a number or null, or put quotes around it"));
        }
        at += length;
    }
    found
}

/// The bytes of the string, comment, word or other character that `text` starts with.
fn token_length(text: &str) -> usize {
    if text.starts_with("/*") {
        return text.find("*/").map_or(text.len(), |at| at + 2);
    }
    if text.starts_with("//") || text.starts_with('#') {
        return text.find('\n').unwrap_or(text.len());
    }
    let mut characters = text.char_indices();
    match characters.next() {
        Some((_, quote @ ('"' | '\''))) => {
            while let Some((at, character)) = characters.next() {
                if character == quote {
                    return at + 1;
                }
                if character == '\\' && quote == '"' {
                    characters.next();
                }
            }
            text.len()
        }
        // The slashes of a URL with no quotes are no comment.
        Some((_, ':')) if text.starts_with("://") => 3,
        Some((_, first)) if first.is_ascii_alphabetic() || first == '-' => characters
            .find(|(_, it)| !it.is_ascii_alphanumeric())
            .map_or(text.len(), |(at, _)| at),
        first => first.map_or(0, |(_, first)| first.len_utf8()),
    }
}

/// The file is read as it looks, with plain spaces. An invisible character that is then outside every value and
/// comment is part of the structure, and not of somebody's prose. Only the first of each line is given.
fn invisibles_in_structure(text: &str) -> Vec<Invisible> {
    let mut as_it_looks = String::new();
    let mut candidates = Vec::new();
    let mut copied = 0;
    for invisible in Invisible::all_in(text) {
        as_it_looks.push_str(&text[copied..invisible.at]);
        copied = invisible.span().end;
        // Emoji and some scripts end their words with marks of no width.
        let may_end_word = !invisible.is_space() && as_it_looks.ends_with(|last: char| !last.is_ascii());
        if !may_end_word {
            candidates.push((invisible, as_it_looks.len()));
        }
        if invisible.is_space() {
            as_it_looks.push(' ');
        }
    }
    if candidates.is_empty() {
        return Vec::new();
    }
    as_it_looks.push_str(&text[copied..]);
    let Some(prose) = values_and_comments(&as_it_looks) else {
        return Vec::new();
    };
    let mut found = Vec::new();
    let mut next_line = 0;
    for (invisible, at) in candidates {
        let earlier = &prose[..prose.partition_point(|span| span.start < at)];
        let is_in_prose = earlier.last().is_some_and(|span| at < span.end);
        if !is_in_prose && invisible.at >= next_line {
            next_line = text[invisible.at..]
                .find('\n')
                .map_or(text.len(), |length| invisible.at + length);
            found.push(invisible);
        }
    }
    found
}

/// In the order of the file. Nothing if it is not YAML.
fn values_and_comments(text: &str) -> Option<Vec<Span>> {
    let mut spans = Vec::new();
    let mut end = 0;
    for next in Parser::new_from_str(text) {
        let (event, span) = next.ok()?;
        if let (Event::Scalar { .. }, Some(value)) = (event, span.byte_range())
            && value.start >= end
        {
            add_comments(text, Span::new(end, value.start), &mut spans);
            spans.push(Span::new(value.start, value.end));
            end = value.end;
        }
    }
    add_comments(text, Span::new(end, text.len()), &mut spans);
    Some(spans)
}

/// Between two values, a `#` can only start a comment.
fn add_comments(text: &str, gap: Span, spans: &mut Vec<Span>) {
    let mut start = gap.start;
    for line in text.get(gap.start..gap.end).unwrap_or_default().split_inclusive('\n') {
        if let Some(at) = line.find('#') {
            spans.push(Span::new(start + at, start + line.len()));
        }
        start += line.len();
    }
}
