//! Parsing and evaluating CEL, and the mappings that imported specifications have in its place.

use super::cel_calls::WrittenCall;
use super::cel_dialect::Uses;
use super::{MAX_VALUE_BYTES, NULL, Piece, Template, cel_dialect, cel_values, parse_exact, parse_value, within_limits};
use crate::source::Invisible;
use bytes::Bytes;
use cel::{Context, IdedExpr, common::ast::Expr};
use selfserv_xml::mapping::Mapping;
use serde::{Deserialize, Serialize};
use std::{cell::Cell, collections::BTreeSet, fmt, ops::Range, panic, sync::Arc};

const MAX_EXPRESSION_BYTES: usize = 4096;
/// In tables, a mapping is this and then JSON. No CEL starts so.
const MAPPING: &str = "@";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Expression(Arc<Parsed>);

#[derive(Debug, Default)]
struct Parsed {
    source: String,
    tree: IdedExpr,
    /// With one, there is no tree, and the source only says what it is for.
    mapping: Option<Mapping>,
    reads: Vec<String>,
    paths: Vec<Vec<String>>,
    calls: Vec<WrittenCall>,
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct SyntaxError {
    pub message: String,
    pub hint: String,
    /// The faulty expression, and the bytes of it that are at fault.
    pub text: String,
    pub range: Range<usize>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum EvaluationError {
    #[error("cannot evaluate `{expression}`: {cause}")]
    Failed { expression: String, cause: String },
    #[error("{0}")]
    TooLarge(String),
}

impl EvaluationError {
    /// The built-in fault that this raises.
    pub fn fault_type(&self) -> &'static str {
        match self {
            Self::Failed { .. } => "expression",
            Self::TooLarge(_) => "too_large",
        }
    }
}

impl Expression {
    pub fn parse(text: &str) -> Result<Self, SyntaxError> {
        let source = text.trim();
        if let Some((label, mapping)) = source
            .strip_prefix(MAPPING)
            .and_then(|json| serde_json::from_str(json).ok())
        {
            return Ok(Self::of_mapping(label, mapping));
        }
        let error = |message: String, hint: &str, range: Range<usize>| SyntaxError {
            message,
            hint: hint.into(),
            text: source.into(),
            range,
        };
        let whole = 0..source.len();
        if source.is_empty() {
            return Err(error(
                "the expression is empty".into(),
                "write one, such as `input.city`",
                whole,
            ));
        }
        if source.len() > MAX_EXPRESSION_BYTES {
            let message = format!("the expression is longer than {MAX_EXPRESSION_BYTES} bytes");
            return Err(error(message, "compute its parts in `set` states", whole));
        }
        let mut tree = match panic::catch_unwind(|| cel_dialect::parser().parse(source)) {
            Ok(Ok(tree)) => tree,
            Ok(Err(errors)) => {
                for at in errors.errors.iter().map(|it| offset_of(source, it.pos)) {
                    if let Some(invisible) = source[at..].chars().next().and_then(|it| Invisible::new(at, it)) {
                        let message = format!("this expression has {invisible} in it");
                        return Err(error(message, invisible.advice(), at..invisible.span().end));
                    }
                }
                let first = errors.errors.first();
                let at = first.map_or(0, |first| offset_of(source, first.pos));
                let cause = first.map_or("", |first| first.msg.trim_start_matches("Syntax error: "));
                if errors.errors.iter().any(|it| it.msg.contains("Recursion limit")) {
                    let message = "this expression has over 32 levels of brackets".into();
                    return Err(error(message, "compute a part of it with `set`", whole));
                }
                let cause = cause
                    .split(" expecting ")
                    .next()
                    .unwrap_or(cause)
                    .replace("input '<EOF>'", "end");
                let message = format!(
                    "this is not a CEL expression: {}",
                    cause.replace("mismatched", "unexpected")
                );
                return Err(error(message, syntax_hint(source), at..at + 1));
            }
            Err(_) => return Err(error("this is not a CEL expression".into(), syntax_hint(source), whole)),
        };
        let Uses { paths, calls } = cel_dialect::adapt(&mut tree).map_err(|problem| {
            let range = find_word(source, &problem.word).map_or(whole, |at| at..at + problem.word.len());
            error(problem.message, &problem.hint, range)
        })?;
        let mut reads: Vec<String> = paths.iter().map(|path| path[0].clone()).collect();
        reads.dedup();
        Ok(Self(Arc::new(Parsed {
            source: source.into(),
            tree,
            reads,
            paths,
            calls,
            mapping: None,
        })))
    }

    /// Messages and tables call it by `label`.
    pub fn of_mapping(label: String, mapping: Mapping) -> Self {
        let reads: Vec<String> = mapping.reads().into_iter().map(str::to_owned).collect();
        let paths = reads.iter().map(|name| vec![name.clone()]).collect();
        Self(Arc::new(Parsed {
            source: label,
            mapping: Some(mapping),
            reads,
            paths,
            ..Parsed::default()
        }))
    }

    pub fn variable(name: &str) -> Self {
        let tree = IdedExpr {
            id: 0,
            expr: Expr::Ident(name.into()),
        };
        Self(Arc::new(Parsed {
            source: name.into(),
            tree,
            reads: vec![name.into()],
            paths: vec![vec![name.into()]],
            ..Parsed::default()
        }))
    }

    /// The variables that it reads.
    pub fn reads(&self) -> &[String] {
        &self.0.reads
    }

    /// The parts of them that it reads: each a variable, and then fields in it.
    pub fn paths(&self) -> &[Vec<String>] {
        &self.0.paths
    }

    pub(crate) fn is_mapping(&self) -> bool {
        self.0.mapping.is_some()
    }

    /// Its calls that fail whenever they are reached.
    pub(crate) fn flaws(&self) -> Vec<SyntaxError> {
        let Parsed { source, calls, .. } = &*self.0;
        let mut flaws = Vec::new();
        for (index, call) in calls.iter().enumerate() {
            let Some(message) = call.flaw() else { continue };
            let namesakes = calls[..index]
                .iter()
                .filter(|earlier| earlier.name == call.name)
                .count();
            let start = calls_of(source, &call.name).nth(namesakes);
            flaws.push(SyntaxError {
                message,
                hint: "as it stands, this call raises the fault `expression`".into(),
                text: source.clone(),
                range: start.map_or(0..source.len(), |at| at..at + call.name.len()),
            });
        }
        flaws
    }

    pub(super) fn tree(&self) -> &IdedExpr {
        &self.0.tree
    }

    /// A branch of its tree that reads just these variables.
    pub(super) fn branch(&self, tree: &IdedExpr, reads: Vec<String>) -> Self {
        Self(Arc::new(Parsed {
            source: self.0.source.clone(),
            tree: tree.clone(),
            reads,
            ..Parsed::default()
        }))
    }

    fn failed(&self, cause: impl fmt::Display) -> EvaluationError {
        EvaluationError::Failed {
            expression: self.0.source.clone(),
            cause: format!("{:.300}", cause.to_string()),
        }
    }
}

fn offset_of(source: &str, (line, column): (isize, isize)) -> usize {
    let before = |position: isize| usize::try_from(position - 1).unwrap_or(0);
    let start: usize = source.split_inclusive('\n').take(before(line)).map(str::len).sum();
    source[start..]
        .char_indices()
        .nth(before(column))
        .map_or(source.len(), |(at, _)| start + at)
}

/// The places where `name` stands before a bracket.
fn calls_of<'a>(source: &'a str, name: &'a str) -> impl Iterator<Item = usize> + 'a {
    source.match_indices(name).map(|(at, _)| at).filter(move |at| {
        !source[..*at].ends_with(char::is_alphanumeric) && source[at + name.len()..].trim_start().starts_with('(')
    })
}

fn syntax_hint(source: &str) -> &'static str {
    if ["and", "or", "not"]
        .iter()
        .any(|word| find_word(source, word).is_some())
    {
        "CEL writes `&&`, `||` and `!`"
    } else if source.contains(" = ") || source.contains("===") {
        "CEL compares with `==`"
    } else if source.contains(['“', '”', '‘', '’']) {
        "retype the curly quotes as plain ones"
    } else {
        "an expression looks like `input.count > 2 && city == 'Oslo'`"
    }
}

/// Where `word` stands on its own in `text`, preferring a place where it is not a field name.
pub(crate) fn find_word(text: &str, word: &str) -> Option<usize> {
    let joins = |character: char| character.is_alphanumeric() || character == '_';
    let alone = |at: &usize| !text[..*at].ends_with(joins) && !text[at + word.len()..].starts_with(joins);
    let places = text.match_indices(word).map(|(at, _)| at).filter(alone);
    places
        .min_by_key(|at| text[..*at].ends_with('.'))
        .filter(|_| !word.is_empty())
}

impl fmt::Display for Expression {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.source)
    }
}

impl TryFrom<String> for Expression {
    type Error = SyntaxError;

    fn try_from(text: String) -> Result<Self, SyntaxError> {
        Self::parse(&text)
    }
}

impl From<Expression> for String {
    fn from(expression: Expression) -> String {
        match &expression.0.mapping {
            Some(mapping) => format!("{MAPPING}{}", serde_json::json!([expression.0.source, mapping])),
            None => expression.to_string(),
        }
    }
}

/// Evaluates against one set of variables, parsing each of them at most once.
pub struct Evaluator<'a> {
    lookup: &'a dyn Fn(&str) -> Option<Bytes>,
    context: Option<Context<'static, 'static>>,
    loaded: BTreeSet<String>,
    effort: usize,
}

impl<'a> Evaluator<'a> {
    /// A variable that `lookup` does not know is null.
    pub fn new(lookup: &'a dyn Fn(&str) -> Option<Bytes>) -> Self {
        Self {
            lookup,
            context: None,
            loaded: BTreeSet::new(),
            effort: 0,
        }
    }

    /// A rough measure of the work done so far: bytes handled and items iterated.
    pub fn effort(&self) -> usize {
        self.effort
    }

    /// The variable is looked up again when it is next read.
    pub fn forget(&mut self, name: &str) {
        self.loaded.remove(name);
    }

    pub fn holds(&mut self, condition: &Expression) -> Result<bool, EvaluationError> {
        if condition.0.mapping.is_some() {
            return self.value(condition).map(|value| value == true);
        }
        match self.evaluate(condition)? {
            cel::Value::Bool(holds) => Ok(holds),
            other => Err(condition.failed(format!("it gives {}, not true or false", other.type_of()))),
        }
    }

    pub fn render(&mut self, template: &Template) -> Result<Bytes, EvaluationError> {
        if let Template::Value(expression) = template
            && let Some(json) = self.whole_variable(expression)
        {
            return Ok(json);
        }
        let mut json = Vec::new();
        self.write(template, &mut json)?;
        self.effort += json.len();
        within_limits(&json).map_err(EvaluationError::TooLarge)?;
        Ok(json.into())
    }

    /// Never fails: each part that cannot be evaluated is null.
    pub fn render_or_null(&mut self, template: &Template) -> Bytes {
        let parts: Vec<Vec<u8>> = match template {
            Template::List(items) => items.iter().map(|item| self.render_or_null(item).into()).collect(),
            Template::Map(entries) => {
                let name = |key: &str| serde_json::Value::from(key).to_string();
                entries
                    .iter()
                    .map(|(key, value)| [name(key).as_bytes(), b":", &self.render_or_null(value)].concat())
                    .collect()
            }
            _ => return self.render(template).unwrap_or(NULL),
        };
        let (open, close) = if matches!(template, Template::List(_)) {
            (b"[", b"]")
        } else {
            (b"{", b"}")
        };
        let json = [open, &parts.join(&b',')[..], close].concat();
        if within_limits(&json).is_ok() {
            json.into()
        } else {
            NULL
        }
    }

    /// A variable on its own is copied as text, which keeps the order of its keys.
    fn whole_variable(&self, expression: &Expression) -> Option<Bytes> {
        let Expr::Ident(name) = &expression.0.tree.expr else {
            return None;
        };
        Some((self.lookup)(name).filter(|json| !json.is_empty()).unwrap_or(NULL))
    }

    fn write(&mut self, template: &Template, json: &mut Vec<u8>) -> Result<(), EvaluationError> {
        let quote = |text: &str| serde_json::Value::from(text).to_string();
        match template {
            Template::Literal(scalar) => json.extend(scalar.to_string().bytes()),
            Template::Value(expression) => match self.whole_variable(expression) {
                Some(text) => json.extend_from_slice(&text),
                None => json.extend(self.value(expression)?.to_string().bytes()),
            },
            Template::Text(pieces) => {
                let mut text = String::new();
                for piece in pieces {
                    match piece {
                        Piece::Plain(plain) => text.push_str(plain),
                        Piece::Expression(_) if text.len() > MAX_VALUE_BYTES => break,
                        Piece::Expression(expression) => match self.value(expression)? {
                            serde_json::Value::String(inner) => text.push_str(&inner),
                            other => text.push_str(&other.to_string()),
                        },
                    }
                }
                json.extend(quote(&text).bytes());
            }
            Template::List(items) => {
                json.push(b'[');
                for (index, item) in items.iter().enumerate() {
                    if index > 0 {
                        json.push(b',');
                    }
                    self.write(item, json)?;
                }
                json.push(b']');
            }
            Template::Map(entries) => {
                json.push(b'{');
                for (index, (key, value)) in entries.iter().enumerate() {
                    if index > 0 {
                        json.push(b',');
                    }
                    json.extend(quote(key).bytes().chain([b':']));
                    self.write(value, json)?;
                }
                json.push(b'}');
            }
        }
        if json.len() > MAX_VALUE_BYTES {
            within_limits(json).map_err(EvaluationError::TooLarge)?;
        }
        Ok(())
    }

    pub fn value(&mut self, expression: &Expression) -> Result<serde_json::Value, EvaluationError> {
        if let Some(mapping) = &expression.0.mapping {
            let read = Cell::new(0);
            let lookup = |name: &str| {
                let json = (self.lookup)(name).unwrap_or_default();
                read.set(read.get() + json.len());
                // Every XML type takes text, and its integers and decimals have any number of digits.
                parse_exact(&json).unwrap_or_default()
            };
            let value = mapping.evaluate(&lookup);
            self.effort += read.get();
            return value.map_err(|cause| expression.failed(cause));
        }
        cel_values::to_json(&self.evaluate(expression)?).map_err(|cause| expression.failed(cause))
    }

    pub(super) fn evaluate(&mut self, expression: &Expression) -> Result<cel::Value, EvaluationError> {
        let context = self.context.get_or_insert_with(cel_dialect::context);
        for name in expression.reads() {
            if !self.loaded.contains(name) {
                let json = (self.lookup)(name).unwrap_or_default();
                self.effort += json.len();
                let value = parse_value(&json).map_err(|cause| expression.failed(cause))?;
                context.add_variable_as_val(name, cel_values::from_json(value));
                self.loaded.insert(name.clone());
            }
        }
        let (outcome, effort) = cel_dialect::evaluate(&expression.0.tree, context);
        self.effort += effort;
        outcome.map_err(|cause| expression.failed(cause))
    }
}
