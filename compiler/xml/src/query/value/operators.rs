//! Comparison and arithmetic of atomic values.

use super::{Atom, Decimal, Duration, Rounding, Type};
use crate::query::Outcome;
use std::cmp::Ordering;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Comparison {
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Quotient,
    Remainder,
}

/// Both numbers, as precise as the floating type to which they are promoted, and whether that is `xs:float`.
fn promoted(left: &Atom, right: &Atom) -> Option<(f64, f64, bool)> {
    let is_float = left.kind() != Type::Double && right.kind() != Type::Double;
    let narrow = |number: f64| if is_float { f64::from(number as f32) } else { number };
    Some((narrow(left.double()?), narrow(right.double()?), is_float))
}

impl Atom {
    /// `None` if either is NaN.
    pub fn order(&self, other: &Self) -> Outcome<Option<Ordering>> {
        Ok(Some(match (self, other) {
            (Self::String(left) | Self::Untyped(left), Self::String(right) | Self::Untyped(right)) => left.cmp(right),
            (Self::Boolean(left), Self::Boolean(right)) => left.cmp(right),
            (Self::Integer(left) | Self::Decimal(left), Self::Integer(right) | Self::Decimal(right)) => {
                left.compare(right)
            }
            (Self::Moment(kind, left), Self::Moment(same, right)) if kind == same => {
                left.instant().cmp(&right.instant())
            }
            (Self::Duration(kind, left), Self::Duration(same, right)) if kind == same && *kind != Type::Duration => {
                left.cmp(right)
            }
            _ => {
                let refusal = || format!("{} cannot be compared with {}", self.describe(), other.describe());
                return promoted(self, other)
                    .map(|(left, right, _)| left.partial_cmp(&right))
                    .ok_or_else(refusal);
            }
        }))
    }

    /// As `distinct-values` and `deep-equal` see it.
    pub fn is_same(&self, other: &Self) -> bool {
        self.is_nan() && other.is_nan() || Comparison::Equal.of_values(self, other).unwrap_or(false)
    }
}

impl Comparison {
    pub fn accepts(self, order: Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::Unequal => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::AtMost => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::AtLeast => order.is_ge(),
        }
    }

    /// As `eq` does.
    pub fn of_values(self, left: &Atom, right: &Atom) -> Outcome<bool> {
        if let (Atom::Duration(_, left), Atom::Duration(_, right), Self::Equal | Self::Unequal) = (left, right, self) {
            return Ok(self.accepts(left.cmp(right)));
        }
        Ok(left
            .order(right)?
            .map_or(self == Self::Unequal, |order| self.accepts(order)))
    }

    /// As `=` does: an untyped value takes the type of the other.
    pub fn in_general(self, left: &Atom, right: &Atom) -> Outcome<bool> {
        let like = |other: &Atom| {
            if other.kind().is_numeric() {
                Type::Double
            } else {
                other.kind()
            }
        };
        match (left, right) {
            (Atom::Untyped(_), _) if right.as_str().is_none() => self.of_values(&left.cast(like(right))?, right),
            (_, Atom::Untyped(_)) if left.as_str().is_none() => self.of_values(left, &right.cast(like(left))?),
            _ => self.of_values(left, right),
        }
    }
}

impl Arithmetic {
    pub fn apply(self, left: Atom, right: Atom) -> Outcome<Atom> {
        let typed = |atom: Atom| {
            if atom.kind() == Type::Untyped {
                atom.cast(Type::Double)
            } else {
                Ok(atom)
            }
        };
        let left = typed(left)?;
        let right = typed(right)?;
        if let Some((first, second)) = left.exact().zip(right.exact()) {
            let are_whole = left.kind() == Type::Integer && right.kind() == Type::Integer;
            let is_whole = self == Self::Quotient || are_whole && self != Self::Divide;
            return self
                .exactly(first, second)
                .map(if is_whole { Atom::Integer } else { Atom::Decimal });
        }
        match promoted(&left, &right) {
            Some((left, right, is_float)) => self.roughly(left, right, is_float),
            None => self.in_time(&left, &right),
        }
    }

    fn exactly(self, left: &Decimal, right: &Decimal) -> Outcome<Decimal> {
        match self {
            Self::Add => left.plus(right),
            Self::Subtract => left.minus(right),
            Self::Multiply => left.times(right),
            Self::Divide => left.over(right),
            Self::Quotient => left.divided(right, 0, Rounding::ToZero),
            Self::Remainder => left.minus(&Self::Quotient.exactly(left, right)?.times(right)?),
        }
    }

    fn roughly(self, left: f64, right: f64, is_float: bool) -> Outcome<Atom> {
        let number = match self {
            Self::Add => left + right,
            Self::Subtract => left - right,
            Self::Multiply => left * right,
            Self::Quotient if right == 0.0 => return Err("division by zero".into()),
            Self::Divide | Self::Quotient => left / right,
            Self::Remainder => left % right,
        };
        let number = if is_float {
            Atom::Float(number as f32)
        } else {
            Atom::Double(number)
        };
        if self == Self::Quotient {
            number.cast(Type::Integer)
        } else {
            Ok(number)
        }
    }

    fn in_time(self, left: &Atom, right: &Atom) -> Outcome<Atom> {
        use Type::{DayTime, YearMonth};
        let signed = |duration: &Duration| {
            if self == Self::Subtract {
                duration.negated()
            } else {
                *duration
            }
        };
        // One of the two is zero in the types that have arithmetic.
        let amount = |duration: &Duration| Decimal::new(i128::from(duration.months) + duration.nanoseconds, 0);
        match (left, self, right) {
            (Atom::Moment(kind, end), Self::Subtract, Atom::Moment(same, start)) if kind == same => Ok(Atom::Duration(
                DayTime,
                Duration::new(0, end.instant() - start.instant())?,
            )),
            (Atom::Moment(kind, moment), Self::Add | Self::Subtract, Atom::Duration(unit, duration))
            | (Atom::Duration(unit, duration), Self::Add, Atom::Moment(kind, moment))
                if *unit == DayTime || *unit == YearMonth && *kind != Type::Time =>
            {
                Ok(Atom::Moment(*kind, moment.plus(signed(duration), *kind)?))
            }
            (
                Atom::Duration(kind @ (DayTime | YearMonth), left),
                Self::Add | Self::Subtract,
                Atom::Duration(same, right),
            ) if kind == same => {
                let right = signed(right);
                let months = i128::from(left.months) + i128::from(right.months);
                Ok(Atom::Duration(
                    *kind,
                    Duration::new(months, left.nanoseconds + right.nanoseconds)?,
                ))
            }
            (Atom::Duration(kind @ (DayTime | YearMonth), left), Self::Divide, Atom::Duration(same, right))
                if kind == same =>
            {
                amount(left)?
                    .divided(&amount(right)?, 20, Rounding::HalfEven)
                    .map(Atom::Decimal)
            }
            (Atom::Duration(kind @ (DayTime | YearMonth), duration), Self::Multiply | Self::Divide, factor)
            | (factor, Self::Multiply, Atom::Duration(kind @ (DayTime | YearMonth), duration))
                if factor.kind().is_numeric() =>
            {
                let factor = factor
                    .to_exact()
                    .ok_or("a duration can only be scaled by a finite number")?;
                let scaled = self
                    .exactly(&amount(duration)?, &factor)?
                    .round(0, Rounding::HalfCeiling)?;
                let scaled = scaled.whole().unwrap_or(i128::MAX);
                let duration = if *kind == DayTime {
                    Duration::new(0, scaled)
                } else {
                    Duration::new(scaled, 0)
                };
                Ok(Atom::Duration(*kind, duration?))
            }
            _ => {
                let symbol = ["+", "-", "*", "div", "idiv", "mod"][self as usize];
                Err(format!(
                    "`{symbol}` is not defined for {} and {}",
                    left.describe(),
                    right.describe()
                ))
            }
        }
    }
}
