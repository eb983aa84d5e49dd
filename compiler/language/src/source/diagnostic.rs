//! Problems in a file, and how they are shown.

use super::Source;
use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

/// A report shows this many problems and counts the rest.
const MAX_SHOWN: usize = 100;

/// A range of bytes in a [`Source`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub start: usize,
    pub end: usize,
}

impl Span {
    pub fn new(start: usize, end: usize) -> Self {
        Self { start, end }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Diagnostic {
    pub severity: Severity,
    pub message: String,
    pub span: Span,
    pub hint: Option<String>,
    /// Other places that explain the problem.
    pub related: Vec<(Span, String)>,
}

impl Diagnostic {
    pub fn error(message: impl Into<String>, span: Span) -> Self {
        Self {
            severity: Severity::Error,
            message: message.into(),
            span,
            hint: None,
            related: Vec::new(),
        }
    }

    pub fn warning(message: impl Into<String>, span: Span) -> Self {
        Self {
            severity: Severity::Warning,
            ..Self::error(message, span)
        }
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    pub fn related(mut self, span: Span, label: impl Into<String>) -> Self {
        self.related.push((span, label.into()));
        self
    }

    /// Hints at the choice that `typed` most resembles, or else lists the choices.
    pub fn suggest<'a>(self, typed: &str, choices: impl IntoIterator<Item = &'a str>) -> Self {
        let choices: Vec<&str> = choices.into_iter().collect();
        if let Some(choice) = closest(typed, choices.iter().copied()) {
            return self.hint(format!("did you mean `{choice}`?"));
        }
        if choices.is_empty() || self.hint.is_some() {
            return self;
        }
        let listed: Vec<String> = choices.iter().take(32).map(|choice| format!("`{choice}`")).collect();
        let more = if choices.len() > listed.len() { ", …" } else { "" };
        self.hint(format!("the choices here are {}{more}", listed.join(", ")))
    }

    pub fn render(&self, source: &Source, colour: bool) -> String {
        let (name, first) = source.file_at(self.span.start);
        let text = &source.text[first..];
        let range = |span: Span| {
            let clamp =
                |at: usize| (0..=at.saturating_sub(first).min(text.len())).rfind(|at| text.is_char_boundary(*at));
            let start = clamp(span.start).unwrap_or(0);
            let end = clamp(span.end.max(span.start)).unwrap_or(0);
            // A whole block underlined hides the point, so only its first line is.
            start..text[start..end].find('\n').map_or(end, |length| start + length)
        };
        let related = self
            .related
            .iter()
            .map(|(span, label)| AnnotationKind::Context.span(range(*span)).label(label));
        let snippet = Snippet::source(text)
            .path(name)
            .annotation(AnnotationKind::Primary.span(range(self.span)))
            .annotations(related);
        let level = if self.severity == Severity::Error {
            Level::ERROR
        } else {
            Level::WARNING
        };
        let group = level
            .primary_title(&self.message)
            .element(snippet)
            .elements(self.hint.iter().map(|hint| Level::HELP.message(hint)));
        if colour { Renderer::styled() } else { Renderer::plain() }.render(&[group])
    }
}

/// The choice that `typed` is most likely a slip for.
pub fn closest<'a>(typed: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    let allowed = (typed.chars().count() / 3).clamp(1, 4);
    choices
        .into_iter()
        .filter(|choice| choice.len().abs_diff(typed.len()) <= 4 * allowed && choice.len() <= 256)
        .map(|choice| (strsim::osa_distance(&typed, &choice.to_lowercase()), choice))
        .filter(|(distance, _)| *distance <= allowed)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, choice)| choice)
}

/// All the problems of one file.
#[derive(Clone, Debug, Default)]
pub struct Diagnostics {
    found: Vec<Diagnostic>,
    /// Errors beyond those kept.
    untold: usize,
}

impl FromIterator<Diagnostic> for Diagnostics {
    fn from_iter<All: IntoIterator<Item = Diagnostic>>(all: All) -> Self {
        let mut diagnostics = Self::default();
        for diagnostic in all {
            diagnostics.push(diagnostic);
        }
        diagnostics
    }
}

impl Diagnostics {
    pub fn push(&mut self, diagnostic: Diagnostic) {
        if self.is_full() {
            self.untold += usize::from(diagnostic.severity == Severity::Error);
        } else if !self.found.contains(&diagnostic) {
            let at = self
                .found
                .partition_point(|other| other.span.start <= diagnostic.span.start);
            self.found.insert(at, diagnostic);
        }
    }

    /// For when an error is about to say more about the same place.
    pub(super) fn withdraw_warnings_at(&mut self, span: Span) {
        self.found
            .retain(|other| other.severity == Severity::Error || other.span != span);
    }

    /// Whether further problems are only counted, so that looking for a hint is wasted.
    pub fn is_full(&self) -> bool {
        self.found.len() >= MAX_SHOWN
    }

    pub fn error_count(&self) -> usize {
        self.untold
            + self
                .iter()
                .filter(|diagnostic| diagnostic.severity == Severity::Error)
                .count()
    }

    pub fn is_empty(&self) -> bool {
        self.found.is_empty()
    }

    /// In the order of the file.
    pub fn iter(&self) -> impl Iterator<Item = &Diagnostic> {
        self.found.iter()
    }

    pub fn render(&self, source: &Source, colour: bool) -> String {
        let mut parts: Vec<String> = self
            .iter()
            .map(|diagnostic| diagnostic.render(source, colour))
            .collect();
        if self.untold > 0 {
            parts.push(format!("… and {} more errors", self.untold));
        }
        parts.join("\n\n")
    }

    pub fn to_json(&self, source: &Source) -> serde_json::Value {
        let entry = |diagnostic: &Diagnostic| {
            let (line, column) = source.position(diagnostic.span.start);
            let severity = if diagnostic.severity == Severity::Error {
                "error"
            } else {
                "warning"
            };
            serde_json::json!({
                "severity": severity, "message": diagnostic.message, "line": line, "column": column,
                "hint": diagnostic.hint,
            })
        };
        self.iter().map(entry).collect()
    }
}
