//! Dates, times and durations. The implicit time zone is UTC.

use super::Type;
use crate::query::Outcome;
use chrono::{Datelike, Months, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike};
use std::fmt;

pub const SECOND: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND;
/// The day on which the standard puts a time in order to compare it.
const REFERENCE_DAY: NaiveDate = NaiveDate::from_ymd_opt(1972, 12, 31).unwrap();

#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub local: NaiveDateTime,
    /// Minutes east of Greenwich.
    pub zone: Option<i16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Duration {
    pub months: i32,
    pub nanoseconds: i128,
}

fn number(text: &str) -> Option<i64> {
    text.parse().ok().filter(|_| text.bytes().all(|it| it.is_ascii_digit()))
}

fn two_digits(text: &str, below: i64) -> Option<i64> {
    number(text).filter(|it| text.len() == 2 && *it < below)
}

fn nanoseconds(seconds: &str) -> Option<i128> {
    let (whole, fraction) = seconds.split_once('.').unwrap_or((seconds, "0"));
    let is_fraction = !fraction.is_empty() && fraction.bytes().all(|it| it.is_ascii_digit());
    let fraction = number(&format!("{fraction:0<9.9}")).filter(|_| is_fraction)?;
    Some(i128::from(number(whole)?) * SECOND + i128::from(fraction))
}

fn fraction(nanoseconds: i128) -> String {
    format!(".{:09}", nanoseconds % SECOND)
        .trim_end_matches('0')
        .trim_end_matches('.')
        .into()
}

fn split_zone(text: &str) -> Option<(&str, Option<i16>)> {
    Some(match text.as_bytes() {
        [.., b'Z'] => (&text[..text.len() - 1], Some(0)),
        [.., sign @ (b'+' | b'-'), _, _, b':', _, _] => {
            let (rest, zone) = text.split_at(text.len() - 6);
            let minutes = two_digits(&zone[1..3], 15)? * 60 + two_digits(&zone[4..], 60)?;
            (
                rest,
                Some((minutes <= 840).then_some(if *sign == b'-' { -minutes } else { minutes })? as i16),
            )
        }
        _ => (text, None),
    })
}

fn date(text: &str) -> Option<NaiveDate> {
    let (rest, day) = text.rsplit_once('-')?;
    let (year, month) = rest.rsplit_once('-')?;
    let digits = year.strip_prefix('-').unwrap_or(year);
    number(digits).filter(|_| digits.len() == 4 || digits.len() > 4 && !digits.starts_with('0'))?;
    NaiveDate::from_ymd_opt(
        year.parse().ok()?,
        two_digits(month, 13)? as u32,
        two_digits(day, 32)? as u32,
    )
}

/// Nanoseconds since midnight; `24:00:00` is allowed.
fn time(text: &str) -> Option<i128> {
    let (hours, rest) = text.split_once(':')?;
    let (minutes, seconds) = rest.split_once(':')?;
    two_digits(seconds.split('.').next()?, 60)?;
    let minutes = two_digits(hours, 25)? * 60 + two_digits(minutes, 60)?;
    Some(i128::from(minutes) * 60 * SECOND + nanoseconds(seconds)?).filter(|it| *it <= DAY)
}

impl Moment {
    pub fn parse(text: &str, kind: Type) -> Option<Self> {
        let (text, zone) = split_zone(text)?;
        let (day, nanoseconds) = match kind {
            Type::Date => (date(text)?, 0),
            Type::Time => (REFERENCE_DAY, time(text)? % DAY),
            _ => text.split_once('T').and_then(|(day, rest)| date(day).zip(time(rest)))?,
        };
        Self {
            local: day.into(),
            zone,
        }
        .plus(Duration { months: 0, nanoseconds }, kind)
        .ok()
    }

    /// Without the part that a value of this type lacks.
    pub fn only(self, kind: Type) -> Self {
        let local = match kind {
            Type::Date => self.local.date().and_time(NaiveTime::MIN),
            Type::Time => REFERENCE_DAY.and_time(self.local.time()),
            _ => self.local,
        };
        Self { local, ..self }
    }

    /// Nanoseconds since 1970.
    pub fn instant(self) -> i128 {
        let seconds = self.local.and_utc().timestamp() - i64::from(self.zone.unwrap_or(0)) * 60;
        i128::from(seconds) * SECOND + i128::from(self.local.nanosecond())
    }

    pub fn plus(self, duration: Duration, kind: Type) -> Outcome<Self> {
        let months = Months::new(duration.months.unsigned_abs());
        let exact = duration.nanoseconds;
        let exact = if kind == Type::Time { exact % DAY } else { exact };
        let day = if duration.months < 0 {
            self.local.checked_sub_months(months)
        } else {
            self.local.checked_add_months(months)
        };
        let delta = TimeDelta::new(exact.div_euclid(SECOND) as i64, exact.rem_euclid(SECOND) as u32);
        let local = day.zip(delta).and_then(|(day, delta)| day.checked_add_signed(delta));
        Ok(Self {
            local: local.ok_or("a date is out of range")?,
            ..self
        }
        .only(kind))
    }

    pub fn write(self, out: &mut fmt::Formatter<'_>, kind: Type) -> fmt::Result {
        let at = self.local;
        if kind != Type::Time {
            let sign = if at.year() < 0 { "-" } else { "" };
            write!(out, "{sign}{:04}-{:02}-{:02}", at.year().abs(), at.month(), at.day())?;
        }
        if kind != Type::Date {
            let mark = if kind == Type::Time { "" } else { "T" };
            let fraction = fraction(at.nanosecond().into());
            write!(
                out,
                "{mark}{:02}:{:02}:{:02}{fraction}",
                at.hour(),
                at.minute(),
                at.second()
            )?;
        }
        out.write_str(&if self.zone == Some(0) {
            "Z".into()
        } else {
            self.offset()
        })
    }

    /// Its zone, as in `+02:00`.
    pub fn offset(self) -> String {
        let spell = |zone: i16| {
            format!(
                "{}{:02}:{:02}",
                if zone < 0 { '-' } else { '+' },
                zone.abs() / 60,
                zone.abs() % 60
            )
        };
        self.zone.map(spell).unwrap_or_default()
    }
}

/// The sum of numbers, each before one of these letters, which must be in this order.
fn sum_of(mut text: &str, units: &[(char, i128)]) -> Option<i128> {
    let mut sum = 0;
    for (letter, unit) in units {
        if let Some((amount, rest)) = text.split_once(*letter) {
            sum += if *letter == 'S' {
                nanoseconds(amount)?
            } else {
                i128::from(number(amount)?) * unit
            };
            text = rest;
        }
    }
    text.is_empty().then_some(sum)
}

impl Duration {
    /// The bounds leave room for the arithmetic on it.
    pub fn new(months: i128, nanoseconds: i128) -> Outcome<Self> {
        if months.unsigned_abs() > i32::MAX as u128 || nanoseconds.unsigned_abs() > i64::MAX as u128 * SECOND as u128 {
            return Err("a duration is out of range".into());
        }
        Ok(Self {
            months: months as i32,
            nanoseconds,
        })
    }

    pub fn parse(text: &str, kind: Type) -> Option<Self> {
        let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
        let text = text
            .strip_prefix('P')
            .filter(|rest| !rest.is_empty() && !rest.ends_with('T'))?;
        let (calendar, clock) = text.split_once('T').unwrap_or((text, ""));
        let (months, days) = calendar.split_at(calendar.rfind(['Y', 'M']).map_or(0, |at| at + 1));
        if kind == Type::DayTime && !months.is_empty() || kind == Type::YearMonth && months != text {
            return None;
        }
        let clock = sum_of(clock, &[('H', 3600 * SECOND), ('M', 60 * SECOND), ('S', SECOND)])?;
        Self::new(
            sign * sum_of(months, &[('Y', 12), ('M', 1)])?,
            sign * (sum_of(days, &[('D', DAY)])? + clock),
        )
        .ok()
    }

    pub fn only(self, kind: Type) -> Self {
        match kind {
            Type::YearMonth => Self { nanoseconds: 0, ..self },
            Type::DayTime => Self { months: 0, ..self },
            _ => self,
        }
    }

    pub fn negated(self) -> Self {
        Self {
            months: -self.months,
            nanoseconds: -self.nanoseconds,
        }
    }

    /// Years, months, days, hours, minutes and nanoseconds.
    pub fn parts(self) -> [i128; 6] {
        let months = i128::from(self.months);
        let minutes = self.nanoseconds / (60 * SECOND);
        [
            months / 12,
            months % 12,
            minutes / 1440,
            minutes / 60 % 24,
            minutes % 60,
            self.nanoseconds % (60 * SECOND),
        ]
    }

    pub fn write(self, out: &mut fmt::Formatter<'_>, kind: Type) -> fmt::Result {
        if self.months == 0 && self.nanoseconds == 0 {
            return out.write_str(if kind == Type::YearMonth { "P0M" } else { "PT0S" });
        }
        out.write_str(if self.months < 0 || self.nanoseconds < 0 {
            "-P"
        } else {
            "P"
        })?;
        for (index, (part, letter)) in self
            .parts()
            .map(i128::abs)
            .into_iter()
            .zip("YMDHMS".chars())
            .enumerate()
        {
            if index == 3 && self.nanoseconds % DAY != 0 {
                out.write_str("T")?;
            }
            match (part, letter) {
                (0, _) => {}
                (_, 'S') => write!(out, "{}{}S", part / SECOND, fraction(part))?,
                _ => write!(out, "{part}{letter}")?,
            }
        }
        Ok(())
    }
}
