//! YAML 1.2 (and so JSON) as a tree with spans.

use super::{Diagnostic, Diagnostics, Invisible, Severity, Source, Span, is_fence, pasted};
use granit_parser::{Event, Parser, ScalarStyle, Tag};
use std::collections::BTreeMap;

const MAX_DEPTH: usize = 96;
/// Bounds the tree once aliases are expanded: a node counts 16, and text counts its bytes.
const MAX_WEIGHT: usize = 16 << 20;
const MAX_REPAIRS: usize = 50;

#[derive(Clone, Debug)]
pub struct Node {
    pub value: Value,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Bool(bool),
    Number(serde_json::Number),
    Text(String),
    List(Vec<Node>),
    Map(Vec<Entry>),
    /// Stands where an error has been reported already.
    Invalid,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub key: String,
    pub key_span: Span,
    pub node: Node,
}

impl Node {
    pub fn to_json(&self) -> serde_json::Value {
        match &self.value {
            Value::Null | Value::Invalid => serde_json::Value::Null,
            Value::Bool(value) => (*value).into(),
            Value::Number(number) => number.clone().into(),
            Value::Text(text) => text.as_str().into(),
            Value::List(items) => items.iter().map(Node::to_json).collect(),
            Value::Map(entries) => entries
                .iter()
                .map(|entry| (entry.key.clone(), entry.node.to_json()))
                .collect(),
        }
    }

    /// What this is, for "expected …, found …".
    pub fn describe(&self) -> &'static str {
        match self.value {
            Value::Null | Value::Invalid => "nothing",
            Value::Bool(_) => "true or false",
            Value::Number(_) => "a number",
            Value::Text(_) => "text",
            Value::List(_) => "a list",
            Value::Map(_) => "a map",
        }
    }

    /// The weight and the height of the tree.
    fn measure(&self) -> (usize, usize) {
        let add =
            |(weight, height): (usize, usize), (more, below): (usize, usize)| (weight + more, height.max(below + 1));
        match &self.value {
            Value::Text(text) => (16 + text.len(), 0),
            Value::List(items) => items.iter().map(Node::measure).fold((16, 0), add),
            Value::Map(entries) => {
                let keys: usize = entries.iter().map(|entry| 16 + entry.key.len()).sum();
                entries
                    .iter()
                    .map(|entry| entry.node.measure())
                    .fold((16 + keys, 0), add)
            }
            _ => (16, 0),
        }
    }
}

/// Returns nothing when the syntax is too broken to say more about the file.
pub fn parse(source: &Source, diagnostics: &mut Diagnostics) -> Option<Node> {
    if let Some(problem) = &source.unreadable {
        diagnostics.push(problem.clone());
        return None;
    }
    let mut text = source.text.clone();
    let mut repaired = Vec::new();
    loop {
        let mut builder = Builder {
            text: &text,
            repaired: &repaired,
            ..Builder::default()
        };
        let outcome = builder.build();
        let problems = builder.problems;
        let unquoted = outcome
            .as_ref()
            .err()
            .and_then(|error| unquoted_template(&text, error.span.start));
        match (outcome, unquoted) {
            // Blanking the template out lets the rest of the file be checked in the same run.
            (Err(_), Some(span)) if repaired.len() < MAX_REPAIRS => {
                diagnostics.push(Diagnostic::error("this template needs quotes", span).hint(format!(
                    "YAML gives `{{`, `}}` and `:` a meaning here; write {}",
                    quoted(&text, span)
                )));
                text.replace_range(span.start..span.end, &"_".repeat(span.end - span.start));
                repaired.push(span);
            }
            (Ok(tree), _) => {
                for problem in problems.into_iter().chain(pasted::findings(&text)) {
                    diagnostics.push(problem);
                }
                return Some(tree);
            }
            (Err(error), _) => {
                for problem in problems
                    .into_iter()
                    .filter(|problem| problem.severity == Severity::Error)
                {
                    diagnostics.push(problem);
                }
                report_causes(&text, error, diagnostics);
                return None;
            }
        }
    }
}

/// Something pasted on the line of a syntax error or before it says more than the parser's own words.
fn report_causes(text: &str, error: Diagnostic, diagnostics: &mut Diagnostics) {
    let after = text.get(error.span.start..).unwrap_or_default();
    let line_end = text.len() - after.len() + after.find('\n').unwrap_or(after.len());
    let findings = pasted::findings(text);
    if !findings.iter().any(|finding| finding.span.start <= line_end) {
        diagnostics.push(error);
    }
    for finding in findings {
        diagnostics.push(Diagnostic {
            severity: Severity::Error,
            ..finding
        });
    }
}

fn quoted(text: &str, span: Span) -> serde_json::Value {
    text[span.start..span.end].into()
}

/// The last `${ … }` outside quotes that starts at or before `error`, on the same line.
fn unquoted_template(text: &str, error: usize) -> Option<Span> {
    let start = text.get(..error)?.rfind('\n').map_or(0, |at| at + 1);
    let line = text[start..].lines().next()?;
    let mut quote = None;
    let mut previous = ' ';
    let mut found = None;
    let mut characters = line.char_indices().take_while(|(at, _)| start + at <= error);
    while let Some((at, character)) = characters.next() {
        match (quote, character) {
            (Some('"'), '\\') => drop(characters.next()),
            (Some(open), _) if open == character => quote = None,
            (None, '"' | '\'') if !previous.is_alphanumeric() => quote = Some(character),
            (None, '#') if previous == ' ' => break,
            (None, '$') if line[at..].starts_with("${") => {
                let end = crate::data::closing_brace(&line[at + 2..])? + at + 3;
                found = Some(Span::new(start + at, start + end));
            }
            _ => {}
        }
        previous = character;
    }
    found
}

#[derive(Default)]
struct Builder<'a> {
    text: &'a str,
    repaired: &'a [Span],
    open: Vec<Open>,
    anchors: BTreeMap<usize, Node>,
    weight: usize,
    root: Option<Node>,
    problems: Vec<Diagnostic>,
}

/// A list or map whose end has not been read. A map's items are keys and values in turn.
struct Open {
    start: usize,
    anchor: usize,
    items: Vec<Node>,
}

impl Builder<'_> {
    fn build(&mut self) -> Result<Node, Diagnostic> {
        for next in Parser::new_from_str(self.text) {
            let (event, span) = next.map_err(|error| self.syntax_error(&error))?;
            let span = span
                .byte_range()
                .map_or(Span::default(), |range| Span::new(range.start, range.end));
            match event {
                Event::Scalar {
                    value,
                    style,
                    anchor_id,
                    tag,
                    ..
                } => {
                    let value = self.scalar(&value, style, tag.as_deref(), span);
                    self.finish(Node { value, span }, anchor_id)?;
                }
                Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                    self.admit(16, 1, span)?;
                    self.open.push(Open {
                        start: span.start,
                        anchor: anchor_id,
                        items: Vec::new(),
                    });
                }
                Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                    let Some(Open { start, anchor, items }) = self.open.pop() else {
                        continue;
                    };
                    let value = if matches!(event, Event::SequenceEnd { .. }) {
                        Value::List(items)
                    } else {
                        self.map(items)
                    };
                    self.finish(
                        Node {
                            value,
                            span: Span::new(start, span.end),
                        },
                        anchor,
                    )?;
                }
                Event::Alias { anchor_id, .. } => {
                    let inside_itself = || Diagnostic::error("this alias refers to the value that contains it", span);
                    let node = self.anchors.get(&anchor_id).ok_or_else(inside_itself)?.clone();
                    let (weight, height) = node.measure();
                    self.admit(weight, height, span)?;
                    self.finish(node, 0)?;
                }
                _ => {}
            }
        }
        Ok(self.root.take().unwrap_or(Node {
            value: Value::Null,
            span: Span::default(),
        }))
    }

    fn syntax_error(&self, error: &granit_parser::ScanError) -> Diagnostic {
        let at = error.marker().byte_offset().unwrap_or(0).min(self.text.len());
        let problem = Diagnostic::error(
            format!("this is not valid YAML: {}", error.info()),
            Span::new(at, at + 1),
        );
        let line_start = self
            .text
            .get(..at)
            .and_then(|before| before.rfind('\n'))
            .map_or(0, |at| at + 1);
        let line = self.text[line_start..].lines().next().unwrap_or_default();
        if line.trim_start_matches(' ').starts_with('\t') {
            problem.hint("indent with spaces, not tabs")
        } else if is_fence(line.trim_start()) {
            problem.hint("remove the Markdown fence")
        } else if let Some(invisible) = Invisible::all_in(line).next().map(|it| it.shifted(line_start)) {
            let hint = format!("unless it is meant, {}", invisible.advice());
            problem
                .related(invisible.span(), format!("this is {invisible}"))
                .hint(hint)
        } else if line.contains(['“', '”', '‘', '’']) {
            problem.hint("this line has curly quotes; retype them as plain ones")
        } else if self.text.trim_start().starts_with('{') {
            problem.hint("check the commas, quotes and brackets here and just before")
        } else {
            problem.hint("check the indentation and brackets, and quote text that contains `: `, `#`, `{` or `[`")
        }
    }

    fn admit(&mut self, weight: usize, height: usize, span: Span) -> Result<(), Diagnostic> {
        self.weight += weight;
        if self.open.len() + height > MAX_DEPTH {
            return Err(Diagnostic::error(
                format!("this is nested more than {MAX_DEPTH} levels deep"),
                span,
            ));
        }
        if self.weight > MAX_WEIGHT {
            let limit = MAX_WEIGHT >> 20;
            return Err(Diagnostic::error(
                format!("with its aliases expanded, the file exceeds {limit} MiB"),
                span,
            ));
        }
        Ok(())
    }

    fn finish(&mut self, node: Node, anchor: usize) -> Result<(), Diagnostic> {
        if anchor != 0 {
            self.admit(node.measure().0, 0, node.span)?;
            self.anchors.insert(anchor, node.clone());
        }
        match self.open.last_mut() {
            Some(parent) => parent.items.push(node),
            None if matches!(node.value, Value::Null) => {}
            None if self.root.is_none() => self.root = Some(node),
            None => {
                let problem = Diagnostic::error("a second YAML document starts here", node.span);
                return Err(problem.hint("put each one in a file of its own"));
            }
        }
        Ok(())
    }

    fn scalar(&mut self, text: &str, style: ScalarStyle, tag: Option<&Tag>, span: Span) -> Value {
        if self
            .repaired
            .iter()
            .any(|blank| span.start <= blank.start && blank.start < span.end)
        {
            return Value::Invalid;
        }
        match tag {
            Some(tag) if tag.is_yaml_core_schema_tag("str") => Value::Text(text.into()),
            Some(tag) if tag.is_yaml_core_schema() => plain(text),
            Some(tag) => {
                let problem = Diagnostic::error(format!("YAML reads `{}` as a tag", tag.original()), span);
                self.problems
                    .push(problem.hint("put quotes around a value that starts with `!`"));
                Value::Invalid
            }
            None if matches!(style, ScalarStyle::Plain { .. }) => plain(text),
            None => Value::Text(text.into()),
        }
    }

    fn map(&mut self, items: Vec<Node>) -> Value {
        let mut entries = Vec::<Entry>::new();
        let mut merged = Vec::new();
        let mut seen = BTreeMap::new();
        let mut items = items.into_iter();
        while let (Some(key), Some(node)) = (items.next(), items.next()) {
            let key_span = key.span;
            let written = self.text.get(key_span.start..key_span.end).unwrap_or_default();
            let key = match key.value {
                Value::Text(_) if written == "<<" => {
                    self.merge(node, &mut merged);
                    continue;
                }
                Value::Text(text) => text,
                Value::Invalid => continue,
                Value::List(_) | Value::Map(_) => {
                    let problem = Diagnostic::error("a key must be text", key_span);
                    self.problems
                        .push(problem.hint("a template is written \"${ expression }\", with the quotes"));
                    continue;
                }
                _ => written.to_owned(),
            };
            // Other scripts have a use for such characters, but a key in ASCII only looks like the one that is meant.
            if let Some(invisible) = Invisible::all_in(written).next()
                && written
                    .chars()
                    .all(|it| it.is_ascii() || Invisible::new(0, it).is_some())
            {
                self.problems.push(invisible.shifted(key_span.start).warning());
            }
            if let Some(first) = seen.get(&key) {
                let problem = Diagnostic::error(format!("`{key}` appears twice in this map"), key_span);
                self.problems.push(
                    problem
                        .related(*first, "first here")
                        .hint("rename or remove one of them"),
                );
            } else {
                seen.insert(key.clone(), key_span);
                entries.push(Entry { key, key_span, node });
            }
        }
        entries.extend(
            merged
                .into_iter()
                .filter(|entry| seen.insert(entry.key.clone(), entry.key_span).is_none()),
        );
        Value::Map(entries)
    }

    fn merge(&mut self, node: Node, merged: &mut Vec<Entry>) {
        match node.value {
            Value::Map(entries) => merged.extend(entries),
            Value::List(items) => items.into_iter().for_each(|item| self.merge(item, merged)),
            _ => self
                .problems
                .push(Diagnostic::error("`<<` takes a map or a list of maps", node.span)),
        }
    }
}

/// YAML 1.2's core schema, in which `NO` and `on` are text. So is anything that would lose digits as a number.
fn plain(text: &str) -> Value {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => Value::Bool(true),
        "false" | "False" | "FALSE" => Value::Bool(false),
        _ => number(text).map_or_else(|| Value::Text(text.into()), Value::Number),
    }
}

fn number(text: &str) -> Option<serde_json::Number> {
    for (prefix, radix) in [("0x", 16), ("0o", 8)] {
        if let Some(digits) = text.strip_prefix(prefix) {
            return u64::from_str_radix(digits, radix).ok().map(Into::into);
        }
    }
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
    if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return serde_json::Number::from_f64(text.parse().ok()?);
    }
    if digits.len() > 1 && digits.starts_with('0') {
        return None;
    }
    text.parse::<i64>()
        .map(Into::into)
        .or_else(|_| text.parse::<u64>().map(Into::into))
        .ok()
}
