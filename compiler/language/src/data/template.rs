//! JSON with `${ expression }` in its strings.

use super::{Expression, SyntaxError};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeSet;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub enum Template {
    /// A scalar with nothing to evaluate.
    Literal(Value),
    /// A string that is exactly one expression, and so takes its type.
    Value(Expression),
    Text(Vec<Piece>),
    List(Vec<Template>),
    Map(Vec<(String, Template)>),
}

#[derive(Clone, Debug)]
pub enum Piece {
    Plain(String),
    Expression(Expression),
}

impl Default for Template {
    fn default() -> Self {
        Self::Literal(Value::Null)
    }
}

impl Template {
    /// Reads one string of a template.
    pub fn parse(text: &str) -> Result<Self, SyntaxError> {
        let mut pieces = Vec::new();
        let mut plain = String::new();
        let mut rest = text;
        while let Some(at) = rest.find("${") {
            let before = &rest[..at];
            let inside = &rest[at + 2..];
            if let Some(before) = before.strip_suffix('$') {
                plain.extend([before, "${"]);
                rest = inside;
                continue;
            }
            let end = closing_brace(inside).ok_or_else(|| SyntaxError {
                message: "this `${` is never closed".into(),
                hint: "add the `}`, or write `$${` for a literal `${`".into(),
                text: rest[at..].into(),
                range: 0..2,
            })?;
            plain.push_str(before);
            if !plain.is_empty() {
                pieces.push(Piece::Plain(std::mem::take(&mut plain)));
            }
            pieces.push(Piece::Expression(Expression::parse(&inside[..end])?));
            rest = &inside[end + 1..];
        }
        plain.push_str(rest);
        Ok(match (pieces.as_slice(), plain.is_empty()) {
            ([], _) => Self::Literal(plain.into()),
            ([Piece::Expression(expression)], true) => Self::Value(expression.clone()),
            (_, true) => Self::Text(pieces),
            (_, false) => Self::Text(pieces.into_iter().chain([Piece::Plain(plain)]).collect()),
        })
    }

    /// It renders to this, whatever its strings have in them.
    pub fn constant(value: Value) -> Self {
        match value {
            Value::Array(items) => Self::List(items.into_iter().map(Self::constant).collect()),
            Value::Object(entries) => {
                Self::Map(entries.into_iter().map(|(key, it)| (key, Self::constant(it))).collect())
            }
            scalar => Self::Literal(scalar),
        }
    }

    /// The template `${ name }`.
    pub fn variable(name: &str) -> Self {
        Self::Value(Expression::variable(name))
    }

    pub fn reads(&self) -> BTreeSet<&str> {
        let mut names = BTreeSet::new();
        self.each_expression(&mut |expression| names.extend(expression.reads().iter().map(String::as_str)));
        names
    }

    pub fn each_expression<'a>(&'a self, visit: &mut impl FnMut(&'a Expression)) {
        match self {
            Self::Literal(_) => {}
            Self::Value(expression) => visit(expression),
            Self::Text(pieces) => {
                for piece in pieces {
                    if let Piece::Expression(expression) = piece {
                        visit(expression);
                    }
                }
            }
            Self::List(items) => items.iter().for_each(|item| item.each_expression(visit)),
            Self::Map(entries) => entries.iter().for_each(|(_, value)| value.each_expression(visit)),
        }
    }
}

/// For people. A lone expression is shown bare.
impl std::fmt::Display for Template {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let Self::Value(expression) = self {
            expression.fmt(out)
        } else {
            Value::from(self.clone()).fmt(out)
        }
    }
}

/// Where the `}` is that ends an expression, passing over CEL's own maps and strings.
pub(crate) fn closing_brace(text: &str) -> Option<usize> {
    let mut depth = 0usize;
    let mut quote = None;
    let mut characters = text.char_indices();
    while let Some((at, character)) = characters.next() {
        match (quote, character) {
            (Some(_), '\\') => drop(characters.next()),
            (Some(open), _) if open == character => quote = None,
            (None, '"' | '\'') => quote = Some(character),
            (None, '{') => depth += 1,
            (None, '}') if depth == 0 => return Some(at),
            (None, '}') => depth -= 1,
            _ => {}
        }
    }
    None
}

impl TryFrom<Value> for Template {
    type Error = SyntaxError;

    fn try_from(value: Value) -> Result<Self, SyntaxError> {
        Ok(match value {
            Value::String(text) => Self::parse(&text)?,
            Value::Array(items) => Self::List(items.into_iter().map(Self::try_from).collect::<Result<_, _>>()?),
            Value::Object(entries) => {
                let entry = |(key, value)| Ok((key, Self::try_from(value)?));
                Self::Map(entries.into_iter().map(entry).collect::<Result<_, SyntaxError>>()?)
            }
            scalar => Self::Literal(scalar),
        })
    }
}

impl From<Template> for Value {
    fn from(template: Template) -> Value {
        let spell = |piece: Piece| match piece {
            Piece::Plain(text) => text.replace("${", "$${"),
            Piece::Expression(expression) => format!("${{ {} }}", String::from(expression)),
        };
        match template {
            Template::Literal(Value::String(text)) => spell(Piece::Plain(text)).into(),
            Template::Literal(scalar) => scalar,
            Template::Value(expression) => spell(Piece::Expression(expression)).into(),
            Template::Text(pieces) => pieces.into_iter().map(spell).collect::<String>().into(),
            Template::List(items) => items.into_iter().map(Value::from).collect(),
            Template::Map(entries) => entries
                .into_iter()
                .map(|(key, value)| (key, Value::from(value)))
                .collect(),
        }
    }
}
