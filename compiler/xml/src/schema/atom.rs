//! Simple values in a canonical form, so that `1.0` equals `1`.

use super::time::{Duration, Moment};
use std::{cmp::Ordering, fmt};

/// The derived order is only for sets; `compare` is the order of the values.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Atom {
    Text(String),
    Boolean(bool),
    Decimal(Decimal),
    /// The bits of an `f64`.
    Float(u64),
    Moment(Moment),
    Duration(Duration),
    Binary(Vec<u8>),
    List(Vec<Atom>),
}

impl Atom {
    pub fn compare(&self, other: &Self) -> Option<Ordering> {
        match (self, other) {
            _ if self == other => Some(Ordering::Equal),
            (Self::Decimal(this), Self::Decimal(other)) => Some(this.compare(other)),
            (Self::Float(this), Self::Float(other)) => f64::from_bits(*this).partial_cmp(&f64::from_bits(*other)),
            (Self::Moment(this), Self::Moment(other)) => this.compare(other),
            (Self::Duration(this), Self::Duration(other)) => this.compare(other),
            _ => None,
        }
    }

    pub fn length(&self) -> Option<usize> {
        match self {
            // Xerces counts as Java does.
            Self::Text(text) => Some(text.encode_utf16().count()),
            Self::Binary(bytes) => Some(bytes.len()),
            Self::List(items) => Some(items.len()),
            _ => None,
        }
    }
}

/// Digits without the zeros at either end.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Decimal {
    pub is_negative: bool,
    pub whole: String,
    pub fraction: String,
}

impl Decimal {
    pub fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = crate::numeral::significant_digits(text)?;
        let is_negative = text.starts_with('-') && whole.len() + fraction.len() > 0;
        Some(Self {
            is_negative,
            whole: whole.into(),
            fraction: fraction.into(),
        })
    }

    fn compare(&self, other: &Self) -> Ordering {
        let size =
            (self.whole.len(), &self.whole, &self.fraction).cmp(&(other.whole.len(), &other.whole, &other.fraction));
        other
            .is_negative
            .cmp(&self.is_negative)
            .then(if self.is_negative { size.reverse() } else { size })
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.is_negative { "-" } else { "" };
        let point = if self.fraction.is_empty() { "" } else { "." };
        write!(out, "{sign}{:0>1}{point}{}", self.whole, self.fraction)
    }
}
