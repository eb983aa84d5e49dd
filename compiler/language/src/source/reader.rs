//! Takes typed values out of a tree. Every mismatch is reported and reading goes on.

use super::{Diagnostic, Diagnostics, Entry, Invisible, Node, Severity, Source, Span, Value, closest};
use crate::data::{Expression, Piece, SyntaxError, Template, parse_duration};

const MAX_NAME_BYTES: usize = 128;
/// Keys that people try, and where what they mean belongs.
const SYNONYMS: [(&str, &str); 6] = [
    ("retries", "attempts"),
    ("url", "http"),
    ("lease", "pull"),
    ("command", "exec"),
    ("policy", "select"),
    ("members", "community"),
];

/// Whether it can name a state, service, node or signal.
pub fn is_name(text: &str) -> bool {
    text.len() <= MAX_NAME_BYTES
        && text.starts_with(|first: char| first.is_alphanumeric() || first == '_')
        && text
            .chars()
            .all(|character| character.is_alphanumeric() || "_-.".contains(character))
}

/// A name, and where it was written.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Named {
    pub text: String,
    pub span: Span,
}

/// A map whose keys have been checked.
#[derive(Clone, Copy)]
pub struct Fields<'a> {
    entries: &'a [Entry],
    known: &'a [&'a str],
    pub span: Span,
}

impl<'a> Fields<'a> {
    pub fn none(span: Span) -> Self {
        Self {
            entries: &[],
            known: &[],
            span,
        }
    }

    pub fn entry(&self, key: &str) -> Option<&'a Entry> {
        // A misspelt key has been reported. Reading it as meant avoids a trail of follow-on errors.
        let misspelt = |entry: &&Entry| {
            !self.known.contains(&entry.key.as_str()) && closest(&entry.key, self.known.iter().copied()) == Some(key)
        };
        self.entries
            .iter()
            .find(|entry| entry.key == key)
            .or_else(|| self.entries.iter().find(misspelt))
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn get(&self, key: &str) -> Option<&'a Node> {
        self.entry(key).map(|entry| &entry.node)
    }
}

pub struct Reader<'a> {
    source: &'a Source,
    pub diagnostics: &'a mut Diagnostics,
}

impl<'a> Reader<'a> {
    pub fn new(source: &'a Source, diagnostics: &'a mut Diagnostics) -> Self {
        Self { source, diagnostics }
    }

    /// An error that quotes text with an invisible character would make no sense, so it is made to name it.
    pub fn report(&mut self, diagnostic: Diagnostic) {
        let quoted = Invisible::all_in(&diagnostic.message).next();
        match quoted {
            Some(invisible) if diagnostic.severity == Severity::Error => self.report_invisible(diagnostic, invisible),
            _ => self.diagnostics.push(diagnostic),
        }
    }

    fn report_invisible(&mut self, mut error: Diagnostic, invisible: Invisible) {
        let written = self
            .source
            .text
            .get(error.span.start..error.span.end)
            .unwrap_or_default();
        if let Some(found) = Invisible::all_in(written).find(|it| it.character == invisible.character) {
            error.span = found.shifted(error.span.start).span();
            self.diagnostics.withdraw_warnings_at(error.span);
        }
        if !error.message.contains(&invisible.to_string()) {
            error.message = format!("{}: it has {invisible} in it", error.message);
        }
        let hint = match &error.hint {
            Some(usual) => format!("{}; {usual}", invisible.advice()),
            None => invisible.advice().into(),
        };
        self.diagnostics.push(error.hint(hint));
    }

    pub fn error(&mut self, message: impl Into<String>, span: Span, hint: impl Into<String>) {
        self.report(Diagnostic::error(message, span).hint(hint));
    }

    /// Reports that `node` is not the `expected` sort of thing.
    pub fn mismatch<T>(&mut self, node: &Node, expected: &str) -> Option<T> {
        let error = Diagnostic::error(format!("found {} where it does not fit", node.describe()), node.span)
            .hint(format!("write {expected}"));
        match &node.value {
            Value::Invalid => {}
            // Such a character turns a number, a flag or a `key: value` into text.
            Value::Text(text) => match Invisible::all_in(text).next() {
                Some(invisible) => self.report_invisible(error, invisible),
                None => self.report(error),
            },
            _ => self.report(error),
        }
        None
    }

    pub fn map<'n>(&mut self, node: &'n Node, expected: &str) -> Option<&'n [Entry]> {
        match &node.value {
            Value::Map(entries) => Some(entries),
            Value::Null => Some(&[]),
            _ => self.mismatch(node, expected),
        }
    }

    /// A map with only the `known` keys. `what` names it, as in "a state".
    pub fn fields<'n>(&mut self, node: &'n Node, what: &str, known: &'n [&'n str]) -> Option<Fields<'n>> {
        let entries = self.map(node, &format!("{what} as a map, with keys such as `{}`", known[0]))?;
        for entry in entries.iter().filter(|entry| !known.contains(&entry.key.as_str())) {
            let problem = Diagnostic::error(format!("{what} has no key `{}`", entry.key), entry.key_span);
            self.report(if entry.key == "true" && known.contains(&"on") {
                problem.hint("did you mean `on`? YAML 1.1 tools rewrite it as `true` unless it is quoted")
            } else if entry.key == "retry" && known.contains(&"on") {
                problem.hint("it is an action of a rule: `on: [{fault: any, do: [{retry: 3}]}]`")
            } else if let Some((_, meant)) = SYNONYMS.iter().find(|it| it.0 == entry.key && known.contains(&it.1)) {
                problem.hint(format!("it goes under `{meant}`"))
            } else if entry.key.contains(':') {
                problem.hint("put a space after the colon")
            } else {
                problem.suggest(&entry.key, known.iter().copied())
            });
        }
        Some(Fields {
            entries,
            known,
            span: node.span,
        })
    }

    pub fn required<'n>(&mut self, fields: Fields<'n>, key: &str, example: &str) -> Option<&'n Node> {
        let node = fields.get(key);
        if node.is_none() {
            self.error(
                format!("`{key}` is missing"),
                fields.span,
                format!("add it, as in `{key}: {example}`"),
            );
        }
        node
    }

    /// Which of `keys` is present. Reports a second one.
    pub fn one_of<'n, 'k>(&mut self, fields: Fields<'n>, keys: &[&'k str], hint: &str) -> Option<(&'k str, &'n Node)> {
        let mut present: Vec<_> = keys.iter().filter_map(|key| Some((*key, fields.entry(key)?))).collect();
        present.sort_by_key(|(_, entry)| entry.key_span);
        let ((first_key, first), others) = present.split_first()?;
        for (key, entry) in others {
            let problem = Diagnostic::error(format!("`{key}` cannot go together with `{first_key}`"), entry.key_span);
            self.report(problem.related(first.key_span, "").hint(hint));
        }
        Some((first_key, &first.node))
    }

    pub fn text<'n>(&mut self, node: &'n Node, expected: &str) -> Option<&'n str> {
        match &node.value {
            Value::Text(text) => Some(text),
            _ => self.mismatch(node, expected),
        }
    }

    /// One of a few words.
    pub fn choice<T: Copy>(&mut self, node: &Node, choices: &[(&str, T)]) -> Option<T> {
        let words = || choices.iter().map(|(word, _)| *word);
        let text = self.text(node, &format!("one of `{}`", words().collect::<Vec<_>>().join("`, `")))?;
        let found = choices.iter().find(|(word, _)| *word == text);
        if found.is_none() {
            self.report(Diagnostic::error(format!("`{text}` is not a choice here"), node.span).suggest(text, words()));
        }
        found.map(|(_, value)| *value)
    }

    pub fn flag(&mut self, node: &Node) -> Option<bool> {
        match node.value {
            Value::Bool(flag) => Some(flag),
            _ => self.mismatch(node, "`true` or `false`"),
        }
    }

    pub fn count(&mut self, node: &Node, allowed: std::ops::RangeInclusive<u64>) -> Option<u64> {
        let expected = format!("a whole number from {} to {}", allowed.start(), allowed.end());
        let Value::Number(number) = &node.value else {
            return self.mismatch(node, &expected);
        };
        let count = number.as_u64().filter(|count| allowed.contains(count));
        if count.is_none() {
            self.error(
                format!("{number} is out of range"),
                node.span,
                format!("write {expected}"),
            );
        }
        count
    }

    /// In milliseconds.
    pub fn duration(&mut self, node: &Node) -> Option<u64> {
        let expected = "a duration with its unit, such as `250ms`, `30s`, `1h 30m` or `7d`";
        let text = self.text(node, expected)?;
        parse_duration(text)
            .map_err(|error| self.error(error, node.span, format!("write {expected}")))
            .ok()
    }

    pub fn positive_duration(&mut self, node: &Node) -> Option<u64> {
        let length = self.duration(node)?;
        if length == 0 {
            self.error("nothing can happen in no time", node.span, "write a duration above 0");
        }
        Some(length)
    }

    /// The name of a state, service, node or signal.
    pub fn name(&mut self, node: &Node, what: &str) -> Option<Named> {
        let text = match &node.value {
            Value::Number(number) => number.to_string(),
            _ => self.text(node, &format!("the name of {what}"))?.to_owned(),
        };
        self.check_name(&text, node.span, what)
            .then_some(Named { text, span: node.span })
    }

    pub fn check_name(&mut self, text: &str, span: Span, what: &str) -> bool {
        let valid = is_name(text);
        if !valid {
            let hint = format!("use letters, digits, `_`, `-` and `.`, up to {MAX_NAME_BYTES} bytes");
            self.error(format!("`{text}` cannot be the name of {what}"), span, hint);
        }
        valid
    }

    /// A bare expression. The names that it reads are added to `reads`.
    pub fn expression(&mut self, node: &Node, reads: &mut Vec<Named>) -> Option<Expression> {
        let text = match &node.value {
            Value::Bool(flag) => flag.to_string(),
            _ => self.text(node, "a CEL expression in quotes")?.to_owned(),
        };
        if let Some(inner) = text.trim().strip_prefix("${").and_then(|rest| rest.strip_suffix('}')) {
            let hint = format!(
                "leave out the `${{ }}`: write {}",
                serde_json::Value::from(inner.trim())
            );
            self.error("this takes a bare expression, not a template", node.span, hint);
            return None;
        }
        let expression = Expression::parse(&text)
            .map_err(|error| self.syntax_error(node, &error))
            .ok()?;
        self.warn_of_flaws(node, &expression);
        reads.extend(expression.reads().iter().map(|name| self.locate(node, name)));
        Some(expression)
    }

    /// A template. The names that it reads are added to `reads`. Faulty parts become null.
    pub fn template(&mut self, node: &Node, reads: &mut Vec<Named>) -> Template {
        match &node.value {
            Value::List(items) => Template::List(items.iter().map(|item| self.template(item, reads)).collect()),
            Value::Map(entries) => Template::Map(
                entries
                    .iter()
                    .map(|entry| (entry.key.clone(), self.template(&entry.node, reads)))
                    .collect(),
            ),
            Value::Text(text) => {
                let template = Template::parse(text)
                    .map_err(|error| self.syntax_error(node, &error))
                    .unwrap_or_default();
                template.each_expression(&mut |expression| self.warn_of_flaws(node, expression));
                self.warn_of_unseen_text(node, &template);
                reads.extend(template.reads().into_iter().map(|name| self.locate(node, name)));
                template
            }
            _ => Template::Literal(node.to_json()),
        }
    }

    /// A template that may read only these names.
    pub fn template_over(&mut self, node: &Node, in_reach: &[&str]) -> Template {
        let mut reads = Vec::new();
        let template = self.template(node, &mut reads);
        self.allow_only(reads, in_reach);
        template
    }

    pub fn allow_only(&mut self, reads: Vec<Named>, in_reach: &[&str]) {
        for Named { text, span } in reads.into_iter().filter(|read| !in_reach.contains(&read.text.as_str())) {
            let hint = match text == "env" || !text.contains(char::is_lowercase) {
                true => "the environment is read with `${env:NAME}`".into(),
                false => format!(
                    "this sees only `{}`: perhaps `{}.{text}`",
                    in_reach.join("`, `"),
                    in_reach[0]
                ),
            };
            self.error(format!("there is no `{text}` here"), span, hint);
        }
    }

    /// The value as the file spells it.
    pub fn written(&self, node: &Node) -> &str {
        self.source.text.get(node.span.start..node.span.end).unwrap_or_default()
    }

    fn syntax_error(&mut self, node: &Node, error: &SyntaxError) {
        self.error(&error.message, self.place_of(node, error), &error.hint);
    }

    fn warn_of_flaws(&mut self, node: &Node, expression: &Expression) {
        for flaw in expression.flaws() {
            self.report(Diagnostic::warning(&flaw.message, self.place_of(node, &flaw)).hint(&flaw.hint));
        }
    }

    /// An expression that looks as if it stood alone gives text all the same, if anything is beside it.
    fn warn_of_unseen_text(&mut self, node: &Node, template: &Template) {
        let Template::Text(pieces) = template else { return };
        let mut beside = String::new();
        let mut expressions = 0;
        for piece in pieces {
            match piece {
                Piece::Plain(text) => beside.push_str(text),
                Piece::Expression(_) => expressions += 1,
            }
        }
        if expressions != 1
            || !beside
                .chars()
                .all(|it| it.is_whitespace() || Invisible::new(0, it).is_some())
        {
            return;
        }
        let is_quoted = self.written(node).starts_with(['"', '\'']);
        let (cause, hint) = match Invisible::all_in(&beside).next() {
            Some(invisible) => (format!("{invisible} is beside it"), "delete that character"),
            None if beside.contains('\n') && !is_quoted => (
                "a `>` or `|` block keeps its line break".into(),
                "start the block with `>-` or `|-`, and put nothing else in it",
            ),
            None => return,
        };
        let message = format!("this gives text, not the expression's own value, because {cause}");
        self.report(Diagnostic::warning(message, self.locate_template(node)).hint(hint));
    }

    fn locate_template(&self, node: &Node) -> Span {
        Span::new(
            node.span.start + self.written(node).find("${").unwrap_or(0),
            node.span.end,
        )
    }

    /// Escapes and folding can make the text differ from the file. Then the faulty part is looked for on its own,
    /// and failing that the whole value is marked.
    fn place_of(&self, node: &Node, error: &SyntaxError) -> Span {
        let written = self.written(node);
        let start = match (written.find(&error.text), error.text.get(error.range.clone())) {
            (Some(at), _) => Some(at + error.range.start),
            (None, Some(part)) if written.matches(part).count() == 1 => written.find(part),
            (None, _) => None,
        };
        start.map_or(node.span, |at| {
            Span::new(node.span.start + at, node.span.start + at + error.range.len())
        })
    }

    fn locate(&self, node: &Node, name: &str) -> Named {
        let written = self.written(node);
        let from = written.find("${").unwrap_or(0);
        let span = crate::data::find_word(&written[from..], name).map_or(node.span, |at| {
            Span::new(node.span.start + from + at, node.span.start + from + at + name.len())
        });
        Named {
            text: name.into(),
            span,
        }
    }
}
