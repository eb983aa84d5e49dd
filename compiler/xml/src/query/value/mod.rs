//! What expressions give: nodes and atomic values.

mod cast;
mod decimal;
mod operators;
mod time;

pub use cast::Type;
pub use decimal::{Decimal, Rounding};
pub use operators::{Arithmetic, Comparison};
pub use time::{Duration, Moment, SECOND};

use super::Outcome;
use std::{fmt, sync::Arc};

/// An index into the nodes of one evaluation.
pub type Node = usize;

#[derive(Clone, Debug)]
pub enum Value {
    Node(Node),
    Atom(Atom),
}

#[derive(Clone, Debug)]
pub enum Atom {
    /// The value of a node: text that becomes whatever it is used as.
    Untyped(Arc<str>),
    String(Arc<str>),
    Boolean(bool),
    Integer(Decimal),
    Decimal(Decimal),
    Float(f32),
    Double(f64),
    /// With which of the three types of date and time it is.
    Moment(Type, Moment),
    /// With which of the three types of duration it is.
    Duration(Type, Duration),
}

impl Atom {
    pub fn string(text: &str) -> Self {
        Self::String(text.into())
    }

    pub fn integer(number: i64) -> Self {
        Self::Integer(number.into())
    }

    pub fn count(count: usize) -> Self {
        Self::integer(count as i64)
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::String(text) | Self::Untyped(text) = self {
            Some(text)
        } else {
            None
        }
    }

    pub fn exact(&self) -> Option<&Decimal> {
        if let Self::Integer(number) | Self::Decimal(number) = self {
            Some(number)
        } else {
            None
        }
    }

    pub fn double(&self) -> Option<f64> {
        match self {
            Self::Float(number) => Some(f64::from(*number)),
            Self::Double(number) => Some(*number),
            _ => self.exact().map(Decimal::to_double),
        }
    }

    pub fn is_nan(&self) -> bool {
        self.exact().is_none() && self.double().is_some_and(f64::is_nan)
    }

    /// The steps that working on it may take.
    pub fn weight(&self) -> usize {
        1 + self.as_str().map_or(0, |text| text.len() / 16) + self.exact().map_or(0, Decimal::weight)
    }

    /// For messages.
    pub fn describe(&self) -> String {
        format!("the {} \"{:.60}\"", self.kind(), self.to_string())
    }
}

impl fmt::Display for Atom {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Untyped(text) | Self::String(text) => out.write_str(text),
            Self::Boolean(truth) => write!(out, "{truth}"),
            Self::Integer(number) | Self::Decimal(number) => write!(out, "{number}"),
            Self::Float(number) => floating(out, *number),
            Self::Double(number) => floating(out, *number),
            Self::Moment(kind, moment) => moment.write(out, *kind),
            Self::Duration(kind, duration) => duration.write(out, *kind),
        }
    }
}

fn floating(out: &mut fmt::Formatter<'_>, number: impl Into<f64> + Copy + fmt::Display + fmt::UpperExp) -> fmt::Result {
    let (wide, scientific): (f64, _) = (number.into(), format!("{number:E}"));
    match scientific.split_once('E') {
        None if wide.is_nan() => out.write_str("NaN"),
        None => out.write_str(if wide < 0.0 { "-INF" } else { "INF" }),
        Some((_, exponent)) if exponent.parse().is_ok_and(|it: i32| (-6..6).contains(&it)) => write!(out, "{number}"),
        Some((digits, _)) if digits.contains('.') => out.write_str(&scientific),
        Some((digit, exponent)) => write!(out, "{digit}.0E{exponent}"),
    }
}

/// The effective boolean value.
pub fn truth(values: &[Value]) -> Outcome<bool> {
    match values {
        [] => Ok(false),
        [Value::Node(_), ..] => Ok(true),
        [Value::Atom(Atom::String(text) | Atom::Untyped(text))] => Ok(!text.is_empty()),
        [Value::Atom(atom)] => match atom.cast(Type::Boolean) {
            Ok(Atom::Boolean(truth)) => Ok(truth),
            _ => Err(format!("{} is neither true nor false", atom.describe())),
        },
        _ => Err(format!(
            "a sequence of {} values is neither true nor false",
            values.len()
        )),
    }
}

pub fn is_space(character: char) -> bool {
    matches!(character, ' ' | '\t' | '\n' | '\r')
}

pub fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(is_space).filter(|word| !word.is_empty())
}

pub fn is_name_start(character: char) -> bool {
    matches!(character, 'A'..='Z' | 'a'..='z' | '_' | '\u{c0}'..='\u{d6}' | '\u{d8}'..='\u{f6}' | '\u{f8}'..='\u{2ff}'
        | '\u{370}'..='\u{37d}' | '\u{37f}'..='\u{1fff}' | '\u{200c}' | '\u{200d}' | '\u{2070}'..='\u{218f}'
        | '\u{2c00}'..='\u{2fef}' | '\u{3001}'..='\u{d7ff}' | '\u{f900}'..='\u{fdcf}' | '\u{fdf0}'..='\u{fffd}'
        | '\u{10000}'..='\u{effff}')
}

pub fn is_name_character(character: char) -> bool {
    is_name_start(character)
        || matches!(character, '0'..='9' | '-' | '.' | '\u{b7}' | '\u{300}'..='\u{36f}' | '\u{203f}' | '\u{2040}')
}

pub fn xml_character(code: u32) -> Option<char> {
    char::from_u32(code).filter(|it| is_space(*it) || *it > ' ' && !matches!(it, '\u{fffe}' | '\u{ffff}'))
}
