//! The one reader of durations, whether a file, a flag, a URL or an expression has them.

use crate::source::Invisible;
use chrono::TimeDelta;

// Lengths are in nanoseconds.
const MICROSECOND: i128 = 1000;
const MILLISECOND: i128 = 1000 * MICROSECOND;
const SECOND: i128 = 1000 * MILLISECOND;
const MINUTE: i128 = 60 * SECOND;
const HOUR: i128 = 60 * MINUTE;
const DAY: i128 = 24 * HOUR;
const WEEK: i128 = 7 * DAY;
/// A hundred years.
const LONGEST_TIMER: i128 = 36_525 * DAY;
/// Later digits are worth less than a nanosecond in any unit.
const MAX_DECIMALS: usize = 18;

enum Mistake {
    Malformed,
    NoFixedLength,
    TooLong,
}

/// Reads `250ms`, `1h 30m` or `PT1H30M` as the milliseconds of a timer, which cannot be negative.
pub fn parse_duration(text: &str) -> Result<u64, String> {
    let length = nanoseconds(text)?;
    if length < 0 {
        return Err(format!("`{text:.80}` is negative"));
    }
    if length > LONGEST_TIMER {
        return Err(format!("`{text:.80}` is longer than a hundred years"));
    }
    Ok(((length + MILLISECOND / 2) / MILLISECOND) as u64)
}

/// Whether it is a duration, and below zero.
pub fn is_negative_duration(text: &str) -> bool {
    nanoseconds(text).is_ok_and(|length| length < 0)
}

/// As expressions have it: with a sign, and to the nanosecond.
pub(super) fn parse_exact_duration(text: &str) -> Result<TimeDelta, String> {
    match i64::try_from(nanoseconds(text)?) {
        Ok(length) => Ok(TimeDelta::nanoseconds(length)),
        Err(_) => Err(format!(
            "`{text:.80}` is longer than the 292 years that a duration can hold"
        )),
    }
}

pub fn format_duration(milliseconds: u64) -> String {
    let mut rest = i128::from(milliseconds) * MILLISECOND;
    let mut parts = Vec::new();
    for (unit, size) in [
        ("d", DAY),
        ("h", HOUR),
        ("m", MINUTE),
        ("s", SECOND),
        ("ms", MILLISECOND),
    ] {
        if rest >= size {
            parts.push(format!("{}{unit}", rest / size));
            rest %= size;
        }
    }
    if parts.is_empty() {
        "0ms".into()
    } else {
        parts.join(" ")
    }
}

/// In seconds, with as many decimals as it takes.
pub(super) fn format_exact_duration(length: TimeDelta) -> String {
    let sign = if length < TimeDelta::zero() { "-" } else { "" };
    let seconds = format!(
        "{}.{:09}",
        length.num_seconds().unsigned_abs(),
        length.subsec_nanos().unsigned_abs()
    );
    format!("{sign}{}s", seconds.trim_end_matches('0').trim_end_matches('.'))
}

fn nanoseconds(text: &str) -> Result<i128, String> {
    let (sign, unsigned) = split_sign(text.trim());
    let length = match unsigned.strip_prefix(['P', 'p']) {
        Some(parts) => iso_8601(&parts.to_ascii_uppercase()),
        None if unsigned == "0" => Ok(0),
        None => numbers_with_units(unsigned),
    };
    match length {
        Ok(length) => Ok(sign * length),
        Err(Mistake::TooLong) => Err(format!("`{text:.80}` is too long for a duration")),
        Err(Mistake::NoFixedLength) => Err(format!(
            "`{text:.80}` is not a duration: months and years have no fixed length, so count in days"
        )),
        Err(Mistake::Malformed) => match Invisible::all_in(text).find(|it| !it.is_space()) {
            Some(invisible) => Err(format!("`{text:.80}` is not a duration: it has {invisible} in it")),
            None => Err(format!(
                "`{text:.80}` is not a duration like `90s`, `1h 30m` or `PT1H30M`"
            )),
        },
    }
}

/// `1h 30m`.
fn numbers_with_units(mut rest: &str) -> Result<i128, Mistake> {
    let mut total = 0;
    loop {
        let (number, after_number) = split_number(rest);
        let (unit, after_unit) = split_while(after_number.trim_start(), char::is_alphabetic);
        if number.is_empty() {
            return Err(Mistake::Malformed);
        }
        let size = match unit {
            "ns" => 1,
            "us" | "\u{b5}s" | "\u{3bc}s" => MICROSECOND,
            "ms" => MILLISECOND,
            "s" => SECOND,
            "m" => MINUTE,
            "h" => HOUR,
            "d" => DAY,
            "w" => WEEK,
            "mo" | "mon" | "mons" | "month" | "months" | "y" | "yr" | "yrs" | "year" | "years" => {
                return Err(Mistake::NoFixedLength);
            }
            word if after_number.starts_with(word) => size_of_word(word)?,
            _ => return Err(Mistake::Malformed),
        };
        total += scaled(number, size)?;
        rest = after_unit.trim_start();
        if rest.is_empty() {
            return Ok(total);
        }
    }
}

/// Deployed expressions may have `90min` or `2hours`, which the CEL library reads rightly by their first letters.
fn size_of_word(word: &str) -> Result<i128, Mistake> {
    match word.strip_suffix('s').unwrap_or(word) {
        "msec" => Ok(MILLISECOND),
        "sec" | "second" => Ok(SECOND),
        "min" | "minute" => Ok(MINUTE),
        "hr" | "hour" => Ok(HOUR),
        _ => Err(Mistake::Malformed),
    }
}

/// What follows the `P`, in capitals.
fn iso_8601(parts: &str) -> Result<i128, Mistake> {
    let (date, time) = parts.split_once('T').unwrap_or((parts, ""));
    if parts.is_empty() || parts.ends_with('T') {
        return Err(Mistake::Malformed);
    }
    let days = iso_parts(date, &[('Y', None), ('M', None), ('W', Some(WEEK)), ('D', Some(DAY))])?;
    let hours = iso_parts(time, &[('H', Some(HOUR)), ('M', Some(MINUTE)), ('S', Some(SECOND))])?;
    Ok(days + hours)
}

/// Each unit comes at most once, and in this order. One with no size is allowed only with a count of zero.
fn iso_parts(mut rest: &str, units: &[(char, Option<i128>)]) -> Result<i128, Mistake> {
    let mut total = 0;
    for (letter, size) in units {
        // Java gives each part its own sign, as in `PT-1H-30M`.
        let (sign, unsigned) = split_sign(rest);
        let (number, after_number) = split_while(unsigned, |it| it.is_ascii_digit() || it == '.' || it == ',');
        let Some(after_unit) = after_number.strip_prefix(*letter) else {
            continue;
        };
        let number = number.replace(',', ".");
        match size {
            Some(size) => total += sign * scaled(&number, *size)?,
            None if scaled(&number, DAY)? == 0 => {}
            None => return Err(Mistake::NoFixedLength),
        }
        rest = after_unit;
    }
    if rest.is_empty() {
        Ok(total)
    } else {
        Err(Mistake::Malformed)
    }
}

/// `number` times `size`, small enough that no text has room for a sum of them that overflows.
fn scaled(number: &str, size: i128) -> Result<i128, Mistake> {
    const MAX_COUNT: f64 = 1e19;
    const MAX_LENGTH: f64 = 1e25;
    let roughly: f64 = number.parse().map_err(|_| Mistake::Malformed)?;
    if roughly > MAX_COUNT || roughly * size as f64 > MAX_LENGTH {
        return Err(Mistake::TooLong);
    }
    if number.contains(['e', 'E']) {
        return Ok((roughly * size as f64).round() as i128);
    }
    // A double has too few digits for the nanoseconds of a long duration.
    let (whole, decimals) = number.split_once('.').unwrap_or((number, ""));
    let decimals = &decimals[..decimals.len().min(MAX_DECIMALS)];
    let value_of = |digits: &str| digits.parse::<i128>().unwrap_or(0);
    Ok(value_of(whole) * size + value_of(decimals) * size / 10_i128.pow(decimals.len() as u32))
}

fn split_sign(text: &str) -> (i128, &str) {
    match text.strip_prefix('-') {
        Some(unsigned) => (-1, unsigned),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    }
}

/// Digits and a point, and perhaps an exponent.
fn split_number(text: &str) -> (&str, &str) {
    let (_, mut rest) = split_while(text, |character| character.is_ascii_digit() || character == '.');
    if let Some(exponent) = rest.strip_prefix(['e', 'E']) {
        (_, rest) = split_while(split_sign(exponent).1, |character| character.is_ascii_digit());
    }
    text.split_at(text.len() - rest.len())
}

fn split_while(text: &str, wanted: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|character| !wanted(character)).unwrap_or(text.len()))
}
