//! The atomic types, and casts between them.

use super::{Atom, Decimal, Duration, Moment, Rounding, is_space, words};
use crate::query::Outcome;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Type {
    Any,
    Numeric,
    Untyped,
    String,
    NormalizedString,
    Token,
    Uri,
    Boolean,
    Integer,
    /// An index into `RANGES`.
    Bounded(u8),
    Decimal,
    Float,
    Double,
    Date,
    Time,
    DateTime,
    Duration,
    YearMonth,
    DayTime,
}

const NAMES: [(&str, Type); 18] = [
    ("anyAtomicType", Type::Any),
    ("numeric", Type::Numeric),
    ("untypedAtomic", Type::Untyped),
    ("string", Type::String),
    ("normalizedString", Type::NormalizedString),
    ("token", Type::Token),
    ("anyURI", Type::Uri),
    ("boolean", Type::Boolean),
    ("integer", Type::Integer),
    ("decimal", Type::Decimal),
    ("float", Type::Float),
    ("double", Type::Double),
    ("date", Type::Date),
    ("time", Type::Time),
    ("dateTime", Type::DateTime),
    ("duration", Type::Duration),
    ("yearMonthDuration", Type::YearMonth),
    ("dayTimeDuration", Type::DayTime),
];

const RANGES: [(&str, i128, i128); 12] = [
    ("long", i64::MIN as i128, i64::MAX as i128),
    ("int", i32::MIN as i128, i32::MAX as i128),
    ("short", -32768, 32767),
    ("byte", -128, 127),
    ("unsignedLong", 0, u64::MAX as i128),
    ("unsignedInt", 0, u32::MAX as i128),
    ("unsignedShort", 0, 65535),
    ("unsignedByte", 0, 255),
    ("nonNegativeInteger", 0, i128::MAX),
    ("positiveInteger", 1, i128::MAX),
    ("nonPositiveInteger", i128::MIN, 0),
    ("negativeInteger", i128::MIN, -1),
];

impl Type {
    pub fn named(name: &str) -> Option<Self> {
        let name = name.strip_prefix("xs:")?;
        let bounded = || {
            RANGES
                .iter()
                .position(|(known, ..)| *known == name)
                .map(|index| Self::Bounded(index as u8))
        };
        NAMES
            .iter()
            .find(|(known, _)| *known == name)
            .map(|(_, kind)| *kind)
            .or_else(bounded)
    }

    /// Whether its values are kept as plain integers or strings.
    pub fn is_derived(self) -> bool {
        matches!(
            self,
            Self::Bounded(_) | Self::NormalizedString | Self::Token | Self::Uri
        )
    }

    pub fn is_numeric(self) -> bool {
        matches!(self, Self::Integer | Self::Decimal | Self::Float | Self::Double)
    }
}

impl fmt::Display for Type {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self {
            Self::Bounded(index) => RANGES[usize::from(*index)].0,
            _ => NAMES.iter().find(|(_, kind)| kind == self).map_or("", |(name, _)| name),
        };
        write!(out, "xs:{name}")
    }
}

impl Atom {
    pub fn kind(&self) -> Type {
        match self {
            Self::Untyped(_) => Type::Untyped,
            Self::String(_) => Type::String,
            Self::Boolean(_) => Type::Boolean,
            Self::Integer(_) => Type::Integer,
            Self::Decimal(_) => Type::Decimal,
            Self::Float(_) => Type::Float,
            Self::Double(_) => Type::Double,
            Self::Moment(kind, _) | Self::Duration(kind, _) => *kind,
        }
    }

    pub fn is_a(&self, target: Type) -> bool {
        match (self.kind(), target) {
            (_, Type::Any) | (Type::Integer, Type::Decimal) | (Type::YearMonth | Type::DayTime, Type::Duration) => true,
            (Type::String, Type::NormalizedString | Type::Token | Type::Uri) => true,
            (Type::Integer, Type::Bounded(_)) => self.cast(target).is_ok(),
            (kind, Type::Numeric) => kind.is_numeric(),
            (kind, _) => kind == target,
        }
    }

    /// As an argument: what is untyped is cast, and a number may be widened.
    pub fn convert(self, target: Type) -> Outcome<Self> {
        match (self.kind(), target) {
            _ if self.is_a(target) => Ok(self),
            (Type::Untyped, Type::Numeric) => self.cast(Type::Double),
            (Type::Untyped, _) | (Type::Integer | Type::Decimal, Type::Float) => self.cast(target),
            (kind, Type::Double) if kind.is_numeric() => self.cast(target),
            _ => Err(format!("expected an {target}, but got {}", self.describe())),
        }
    }

    pub fn cast(&self, target: Type) -> Outcome<Self> {
        self.try_cast(target)
            .ok_or_else(|| format!("{} cannot be converted to an {target}", self.describe()))
    }

    pub fn try_cast(&self, target: Type) -> Option<Self> {
        Some(match (self, target) {
            _ if self.kind() == target => self.clone(),
            (Self::Untyped(text), Type::String) => Self::String(text.clone()),
            (_, Type::String) => Self::string(&self.to_string()),
            (_, Type::Untyped) => Self::Untyped(self.to_string().into()),
            (_, Type::NormalizedString) => Self::string(&self.to_string().replace(is_space, " ")),
            (_, Type::Token | Type::Uri) => Self::string(&words(&self.to_string()).collect::<Vec<_>>().join(" ")),
            (_, Type::Bounded(index)) => {
                let (_, least, most) = RANGES[usize::from(index)];
                let is_within = |it: &Self| {
                    it.exact()
                        .and_then(Decimal::whole)
                        .is_some_and(|it| least <= it && it <= most)
                };
                self.try_cast(Type::Integer).filter(is_within)?
            }
            (Self::String(text) | Self::Untyped(text), _) => parse(text.trim_matches(is_space), target)?,
            (Self::Boolean(truth), _) if target.is_numeric() => Self::integer((*truth).into()).try_cast(target)?,
            (Self::Moment(Type::DateTime, moment), Type::Date | Type::Time)
            | (Self::Moment(Type::Date, moment), Type::DateTime) => Self::Moment(target, moment.only(target)),
            (Self::Duration(_, duration), Type::Duration | Type::YearMonth | Type::DayTime) => {
                Self::Duration(target, duration.only(target))
            }
            (Self::Integer(number) | Self::Decimal(number), Type::Boolean) => Self::Boolean(!number.is_zero()),
            (_, Type::Boolean) => Self::Boolean(self.double()?.abs() > 0.0),
            (_, Type::Double) => Self::Double(self.double()?),
            (_, Type::Float) => Self::Float(self.double()? as f32),
            (_, Type::Decimal) => Self::Decimal(self.to_exact()?),
            (_, Type::Integer) => Self::Integer(self.to_exact()?.round(0, Rounding::ToZero).ok()?),
            _ => return None,
        })
    }

    pub fn to_exact(&self) -> Option<Decimal> {
        self.exact().cloned().or_else(|| Decimal::from_double(self.double()?))
    }
}

fn parse(text: &str, target: Type) -> Option<Atom> {
    // Rust also reads `inf`, `infinity` and `nan`, in any case.
    let is_floating =
        || ["INF", "+INF", "-INF", "NaN"].contains(&text) || text.bytes().all(|it| b"0123456789+-.eE".contains(&it));
    match target {
        Type::Boolean => ["false", "0", "true", "1"]
            .iter()
            .position(|it| *it == text)
            .map(|it| Atom::Boolean(it > 1)),
        Type::Integer if !text.contains('.') => Decimal::parse(text).map(Atom::Integer),
        Type::Decimal => Decimal::parse(text).map(Atom::Decimal),
        Type::Float if is_floating() => text.parse().ok().map(Atom::Float),
        Type::Double if is_floating() => text.parse().ok().map(Atom::Double),
        Type::Date | Type::Time | Type::DateTime => Moment::parse(text, target).map(|it| Atom::Moment(target, it)),
        Type::Duration | Type::YearMonth | Type::DayTime => {
            Duration::parse(text, target).map(|it| Atom::Duration(target, it))
        }
        _ => None,
    }
}
