//! Exact numbers.

use crate::query::Outcome;
use num_bigint::{BigInt, Sign};
use std::{cmp::Ordering, fmt};

const MAX_DIGITS: u32 = 400;

/// `digits` over ten to the `scale`, with the least scale that will do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decimal {
    digits: BigInt,
    scale: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Rounding {
    Floor,
    Ceiling,
    ToZero,
    HalfCeiling,
    HalfEven,
    HalfToZero,
}

fn power(exponent: u32) -> BigInt {
    BigInt::from(10).pow(exponent)
}

fn quotient(dividend: &BigInt, divisor: &BigInt, rounding: Rounding) -> BigInt {
    let whole = dividend / divisor;
    let rest = dividend % divisor;
    let is_positive = dividend.sign() == divisor.sign();
    let half = (rest.magnitude() * 2u32).cmp(divisor.magnitude());
    let goes_outward = match rounding {
        _ if rest.sign() == Sign::NoSign => false,
        Rounding::Floor => !is_positive,
        Rounding::Ceiling => is_positive,
        Rounding::ToZero => false,
        _ if half.is_ne() => half.is_gt(),
        Rounding::HalfCeiling => is_positive,
        Rounding::HalfEven => whole.bit(0),
        Rounding::HalfToZero => false,
    };
    whole + i32::from(goes_outward) * if is_positive { 1 } else { -1 }
}

fn too_long() -> String {
    format!("a number has more than {MAX_DIGITS} digits")
}

impl From<i64> for Decimal {
    fn from(number: i64) -> Self {
        Self {
            digits: number.into(),
            scale: 0,
        }
    }
}

impl Decimal {
    pub fn new(digits: impl Into<BigInt>, mut scale: u32) -> Outcome<Self> {
        let mut digits = digits.into();
        while scale > 0 && (&digits % 10u32).sign() == Sign::NoSign {
            (digits, scale) = (digits / 10u32, scale - 1);
        }
        let is_short = scale <= MAX_DIGITS && digits.bits() <= u64::from(MAX_DIGITS) * 10 / 3;
        if is_short {
            Ok(Self { digits, scale })
        } else {
            Err(too_long())
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = crate::numeral::significant_digits(text)?;
        if whole.len() + fraction.len() > MAX_DIGITS as usize {
            return None;
        }
        let digits: BigInt = format!("0{whole}{fraction}").parse().ok()?;
        Some(Self {
            digits: if text.starts_with('-') { -digits } else { digits },
            scale: fraction.len() as u32,
        })
    }

    /// Its exact value, which is seldom the one that is printed.
    pub fn from_double(number: f64) -> Option<Self> {
        let exponent = (number.to_bits() >> 52 & 0x7ff) as usize;
        let places = if number == 0.0 {
            0
        } else {
            1075usize.saturating_sub(exponent).min(MAX_DIGITS as usize - 1)
        };
        Self::parse(&format!("{number:.places$}"))
    }

    pub fn to_double(&self) -> f64 {
        match i32::try_from(&self.digits) {
            Ok(small) if self.scale == 0 => small.into(),
            _ => self.to_string().parse().unwrap_or(f64::NAN),
        }
    }

    pub fn whole(&self) -> Option<i128> {
        i128::try_from(&self.digits).ok().filter(|_| self.scale == 0)
    }

    pub fn is_zero(&self) -> bool {
        self.digits.sign() == Sign::NoSign
    }

    pub fn weight(&self) -> usize {
        self.digits.bits() as usize / 16 + self.scale as usize / 2
    }

    pub fn abs(&self) -> Self {
        Self {
            digits: self.digits.magnitude().clone().into(),
            scale: self.scale,
        }
    }

    fn aligned(&self, other: &Self) -> (BigInt, BigInt, u32) {
        let scale = self.scale.max(other.scale);
        let widen = |it: &Self| {
            if it.scale == scale {
                it.digits.clone()
            } else {
                &it.digits * power(scale - it.scale)
            }
        };
        (widen(self), widen(other), scale)
    }

    pub fn compare(&self, other: &Self) -> Ordering {
        if self.scale == other.scale {
            return self.digits.cmp(&other.digits);
        }
        let (left, right, _) = self.aligned(other);
        left.cmp(&right)
    }

    pub fn plus(&self, other: &Self) -> Outcome<Self> {
        let (left, right, scale) = self.aligned(other);
        Self::new(left + right, scale)
    }

    pub fn minus(&self, other: &Self) -> Outcome<Self> {
        let (left, right, scale) = self.aligned(other);
        Self::new(left - right, scale)
    }

    pub fn times(&self, other: &Self) -> Outcome<Self> {
        Self::new(&self.digits * &other.digits, self.scale + other.scale)
    }

    /// As `/`, to the places that Saxon gives.
    pub fn over(&self, other: &Self) -> Outcome<Self> {
        self.divided(other, 18 + self.scale.saturating_sub(other.scale), Rounding::HalfToZero)
    }

    pub fn divided(&self, other: &Self, places: u32, rounding: Rounding) -> Outcome<Self> {
        if other.is_zero() {
            return Err("division by zero".into());
        }
        let (left, right, _) = self.aligned(other);
        Self::new(quotient(&(left * power(places)), &right, rounding), places)
    }

    pub fn round(&self, places: i64, rounding: Rounding) -> Outcome<Self> {
        let places = places.max(-i64::from(MAX_DIGITS) - 2);
        if places >= self.scale.into() {
            return Ok(self.clone());
        }
        let kept = quotient(&self.digits, &power((i64::from(self.scale) - places) as u32), rounding);
        Self::new(kept * power((-places).max(0) as u32), places.max(0) as u32)
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.digits.sign() == Sign::Minus { "-" } else { "" };
        let scale = self.scale as usize;
        let digits = format!("{:0>1$}", self.digits.magnitude().to_string(), scale + 1);
        let (whole, fraction) = digits.split_at(digits.len() - scale);
        write!(out, "{sign}{whole}{}{fraction}", if scale > 0 { "." } else { "" })
    }
}
