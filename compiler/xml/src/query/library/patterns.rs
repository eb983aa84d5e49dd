//! Regular expressions: XPath's dialect, translated to that of `regex`.

use super::{Call, boolean};
use crate::query::Outcome;
use crate::query::eval::{Sequence, check_bytes, check_items};
use crate::query::value::{Atom, Value, is_space, words};
use regex::{Captures, Regex, RegexBuilder};
use std::rc::Rc;

const MAX_LENGTH: usize = 2000;
const MAX_COMPILED_BYTES: usize = 2 << 20;
const MAX_NESTING: u32 = 20;
const COMPILING_STEPS: usize = 40_000;

pub struct Pattern {
    regex: Regex,
    is_literal: bool,
    /// About how many states a search may have to follow at once.
    width: usize,
}

impl Pattern {
    pub fn new(pattern: &str, flags: &str) -> Outcome<Self> {
        if pattern.len() > MAX_LENGTH {
            return Err(format!("a regular expression may be at most {MAX_LENGTH} bytes long"));
        }
        if let Some(flag) = flags.chars().find(|flag| !"smixq".contains(*flag)) {
            return Err(format!("`{flag}` is not a flag of regular expressions"));
        }
        let refusal = |why: &str| format!("the regular expression `{pattern:.60}` cannot be used: {why}");
        let is_literal = flags.contains('q');
        let source = if is_literal {
            regex::escape(pattern)
        } else {
            translate(pattern, flags).map_err(refusal)?
        };
        let mut builder = RegexBuilder::new(&source);
        builder
            .case_insensitive(flags.contains('i'))
            .multi_line(flags.contains('m'));
        let regex = builder.size_limit(MAX_COMPILED_BYTES).nest_limit(MAX_NESTING).build();
        let regex = regex.map_err(|it| {
            refusal(
                it.to_string()
                    .lines()
                    .last()
                    .unwrap_or("")
                    .trim_start_matches("error: "),
            )
        })?;
        let counts = pattern.split('{').skip(1).filter_map(|rest| {
            rest.split('}')
                .next()?
                .split(',')
                .filter_map(|count| count.parse::<usize>().ok())
                .max()
        });
        let width = counts
            .fold(pattern.len(), |width, count| width.saturating_mul(count.max(1)))
            .min(20_000);
        Ok(Self {
            regex,
            is_literal,
            width,
        })
    }
}

fn translate(pattern: &str, flags: &str) -> Result<String, &'static str> {
    let mut source = String::new();
    let mut classes = 0usize;
    let mut rest = pattern.chars();
    let mut is_closing = false;
    while let Some(character) = rest.next() {
        let mut buffer = [0; 4];
        let piece = match character {
            '\\' => match rest.next().ok_or("it ends with `\\`")? {
                's' => r"[ \t\n\r]",
                'S' => r"[^ \t\n\r]",
                'w' => r"[^\p{P}\p{Z}\p{C}]",
                'W' => r"[\p{P}\p{Z}\p{C}]",
                'i' => r"[\p{L}_:]",
                'I' => r"[^\p{L}_:]",
                'c' => r"[\p{L}\p{M}\d_:.\-]",
                'C' => r"[^\p{L}\p{M}\d_:.\-]",
                '1'..='9' => return Err("back-references are not supported"),
                'p' | 'P' if rest.as_str().starts_with("{Is") => return Err("Unicode blocks are not supported"),
                escaped if r"nrtdDpP\|.?*+(){}-[]^$".contains(escaped) => {
                    source.push('\\');
                    escaped.encode_utf8(&mut buffer)
                }
                _ => return Err("it has an escape that XPath does not know"),
            },
            // A class is put inside another, so that a subtraction applies after its `^`.
            '[' if classes > 0 => return Err("a `[` in a class must be escaped"),
            '[' => {
                classes = 1;
                "[["
            }
            '-' if classes > 0 && rest.as_str().starts_with('[') => {
                rest.next();
                classes += 1;
                "]--[["
            }
            ']' if classes > 0 => {
                // The inner brackets of all but the innermost were closed at their `-[`.
                let is_innermost = !std::mem::replace(&mut is_closing, classes > 1);
                classes -= 1;
                if is_innermost { "]]" } else { "]" }
            }
            '-' if classes > 0 && source.ends_with('-') => r"\-",
            '&' => r"\&",
            '~' => r"\~",
            '.' if classes == 0 => {
                if flags.contains('s') {
                    "(?s:.)"
                } else {
                    r"[^\n\r]"
                }
            }
            '(' if classes == 0 && rest.as_str().starts_with('?') && !rest.as_str().starts_with("?:") => {
                return Err("XPath knows no `(?` but `(?:`");
            }
            _ if classes == 0 && flags.contains('x') && is_space(character) => "",
            _ => character.encode_utf8(&mut buffer),
        };
        source.push_str(piece);
    }
    Ok(source)
}

pub fn call(call: &mut Call) -> Outcome<Sequence> {
    let text = call.string(0)?;
    if !call.has(1) {
        return strings(words(&text).collect());
    }
    let pattern = compiled(call)?;
    call.machine.spend(text.len().saturating_mul(pattern.width) / 32)?;
    if call.name == "matches" {
        return boolean(pattern.regex.is_match(&text));
    }
    if pattern.regex.is_match("") {
        return Err("the regular expression matches the empty string".into());
    }
    let replacement = if call.name == "replace" {
        Some(call.required_string(2)?)
    } else {
        None
    };
    let mut pieces = Vec::new();
    let mut replaced = String::new();
    let mut at = 0;
    for found in pattern.regex.captures_iter(&text) {
        let whole = found.get(0).map_or(0..0, |it| it.range());
        // Each search may have read to the end.
        call.machine
            .spend(4 + (text.len() - at) / 128 + replacement.as_ref().map_or(0, |it| it.len() / 4))?;
        match &replacement {
            None => pieces.push(&text[at..whole.start]),
            Some(replacement) => {
                replaced.push_str(&text[at..whole.start]);
                expand(replacement, &found, pattern.is_literal, &mut replaced)?;
            }
        }
        at = whole.end;
    }
    if replacement.is_some() {
        return call.give(&(replaced + &text[at..]));
    }
    if !text.is_empty() {
        pieces.push(&text[at..]);
    }
    strings(pieces)
}

fn strings(pieces: Vec<&str>) -> Outcome<Sequence> {
    check_items(pieces.len())?;
    Ok(pieces
        .into_iter()
        .map(|piece| Value::Atom(Atom::string(piece)))
        .collect())
}

fn compiled(call: &mut Call) -> Outcome<Rc<Pattern>> {
    let key = (
        call.required_string(1)?,
        call.string(if call.name == "replace" { 3 } else { 2 })?,
    );
    if let Some(known) = call.machine.patterns.get(&key) {
        return Ok(known.clone());
    }
    call.machine.spend(COMPILING_STEPS)?;
    let pattern = Rc::new(Pattern::new(&key.0, &key.1)?);
    call.machine.patterns.insert(key, pattern.clone());
    Ok(pattern)
}

fn expand(replacement: &str, found: &Captures, is_literal: bool, out: &mut String) -> Outcome<()> {
    let mut rest = replacement.chars().peekable();
    let digit = |character: &char| character.to_digit(10).map(|it| it as usize);
    while let Some(character) = rest.next() {
        match character {
            '\\' if !is_literal => {
                out.push(
                    rest.next_if(|it| matches!(it, '\\' | '$'))
                        .ok_or("write `\\` in a replacement as `\\\\`")?,
                );
            }
            '$' if !is_literal => {
                let mut group = rest
                    .next()
                    .as_ref()
                    .and_then(digit)
                    .ok_or("write `$` in a replacement as `\\$`")?;
                while let Some(longer) = rest
                    .peek()
                    .and_then(digit)
                    .map(|it| group * 10 + it)
                    .filter(|it| *it < found.len())
                {
                    group = longer;
                    rest.next();
                }
                out.push_str(found.get(group).map_or("", |it| it.as_str()));
            }
            _ => out.push(character),
        }
        check_bytes(out.len())?;
    }
    Ok(())
}
