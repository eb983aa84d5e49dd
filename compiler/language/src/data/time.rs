//! The one reader of times. It takes what RFC 3339, Java, Python, SQL and HTTP write, and never guesses a zone.

use super::time_zone::{Zone, parse_offset};
use crate::source::Invisible;
use chrono::{DateTime, Datelike, FixedOffset, NaiveDate, NaiveDateTime, TimeDelta};
use regex::{Captures, Regex};
use serde_json::Value;
use std::ops::Range;
use std::sync::LazyLock;

/// As milliseconds these are before March 1973. A smaller number is long past in either unit, and may stand for
/// "at once".
pub(crate) const LIKELY_SECONDS: Range<f64> = 1e8..1e11;
/// This century, in finer units. Other huge numbers may stand for "never".
const LIKELY_MICROSECONDS: Range<f64> = 1.5e15..4.1e15;
const LIKELY_NANOSECONDS: Range<f64> = 1.5e18..4.1e18;

/// `java.util.Date` has the year last.
const JAVA_DATE_FORMATS: [&str; 2] = ["%a %b %d %H:%M:%S UTC %Y", "%a %b %d %H:%M:%S GMT %Y"];

static DATE_AND_TIME: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?x)^
        (?<year>[0-9]{4}) -? (?<month>[0-9]{2}) -? (?<day>[0-9]{2})
        (?:
            [Tt\s] (?<hour>[0-9]{2}) :? (?<minute>[0-9]{2})
            (?: :? (?<second>[0-9]{2}) (?: [.,] (?<decimals>[0-9]+) )? )?
            \s* (?<zone>.*)
        )?$";
    Regex::new(pattern).expect("the pattern is fixed")
});

/// Reads a time, or a number of Unix milliseconds, as Unix milliseconds.
pub fn parse_instant(value: &Value) -> Result<i64, String> {
    match value {
        Value::Number(number) => unix_milliseconds(number.as_f64().unwrap_or_default()),
        Value::String(text) => match text.trim().parse::<i64>() {
            // Protocol Buffers write 64-bit numbers as text. Fewer digits are more likely a year or a date.
            Ok(number) if number as f64 >= LIKELY_SECONDS.start => unix_milliseconds(number as f64),
            _ => parse_time(text).map(|time| time.timestamp_millis()),
        },
        _ => Err(format!(
            "{:.80} is neither a time like `2030-01-31T09:00:00Z` nor Unix milliseconds",
            value.to_string()
        )),
    }
}

fn unix_milliseconds(number: f64) -> Result<i64, String> {
    let (unit, advice) = if LIKELY_SECONDS.contains(&number) {
        ("seconds", "multiply it by 1000")
    } else if LIKELY_MICROSECONDS.contains(&number) {
        ("microseconds", "divide it by 1000")
    } else if LIKELY_NANOSECONDS.contains(&number) {
        ("nanoseconds", "divide it by 1000000")
    } else {
        return Ok(number as i64);
    };
    Err(format!(
        "{number} looks like Unix {unit}, but a number is read as milliseconds: {advice}"
    ))
}

/// The time keeps the offset that it was written with.
pub(super) fn parse_time(text: &str) -> Result<DateTime<FixedOffset>, String> {
    let trimmed = text.trim();
    let time = match DATE_AND_TIME.captures(trimmed) {
        Some(parts) => of_parts(&parts),
        None => with_month_name(trimmed).ok_or_else(|| "write it like `2030-01-31T09:00:00Z`".into()),
    };
    let cause = match (time, Invisible::all_in(trimmed).find(|it| !it.is_space())) {
        (Ok(time), _) if (1..=9999).contains(&time.to_utc().year()) => return Ok(time),
        (Ok(_), _) => "it is outside the years 1 to 9999".into(),
        (Err(_), Some(invisible)) => format!("it has {invisible} in it"),
        (Err(cause), None) => cause,
    };
    Err(format!("`{text:.80}` is not a time: {cause}"))
}

fn of_parts(parts: &Captures) -> Result<DateTime<FixedOffset>, String> {
    let number = |name: &str| {
        parts
            .name(name)
            .and_then(|digits| digits.as_str().parse::<u32>().ok())
            .unwrap_or(0)
    };
    let date = NaiveDate::from_ymd_opt(number("year") as i32, number("month"), number("day"));
    let date = date.ok_or("there is no such date")?;
    let Some(zone) = parts.name("zone") else {
        return Err(format!(
            "a date starts at another moment in each zone, so write it like `{date}T00:00:00Z`"
        ));
    };
    let decimals = parts.name("decimals").map_or("", |decimals| decimals.as_str());
    let nanoseconds = format!("{decimals:0<9.9}").parse().unwrap_or(0);
    // A leap second counts as the second after it, as in Unix time.
    let leap = u32::from(number("second") == 60);
    let local = date.and_hms_nano_opt(number("hour"), number("minute"), number("second") - leap, nanoseconds);
    let local = local.ok_or("there is no such time of day")? + TimeDelta::seconds(leap.into());
    zone_of(zone.as_str())?.instant_of(local)
}

/// An offset says it all, so a name after it is passed over, as in `+02:00[Europe/Oslo]` and `+0200 CEST`.
fn zone_of(text: &str) -> Result<Zone, String> {
    if text.is_empty() {
        return Err("it has no offset, so add `Z` for UTC, or one like `+02:00`".into());
    }
    let (offset, name) = text.split_at(text.find(['[', ' ']).unwrap_or(text.len()));
    let bracketed = name
        .trim_start()
        .strip_prefix('[')
        .and_then(|name| name.strip_suffix(']'));
    let is_abbreviation = offset.starts_with(['+', '-']) && is_zone_abbreviation(name.trim_start());
    if let Some(offset) = parse_offset(offset)
        && (name.is_empty() || bracketed.is_some() || is_abbreviation)
    {
        return Ok(Zone::Fixed(offset));
    }
    match bracketed {
        Some(name) if offset.is_empty() => Zone::parse(name),
        _ if text.contains('/') => Zone::parse(text),
        // Abbreviations are ambiguous: `CST` and `IST` have three meanings each.
        _ => Err(format!(
            "`{text:.40}` is not an offset like `+02:00`, or a zone like `Europe/Oslo`"
        )),
    }
}

/// Shorter words, such as `PM` and `BC`, would change the time.
fn is_zone_abbreviation(word: &str) -> bool {
    word.len() >= 3 && word.bytes().all(|byte| byte.is_ascii_uppercase())
}

/// `Tue, 6 May 2031 08:00:00 GMT` or `Tue May 06 08:00:00 UTC 2031`.
fn with_month_name(text: &str) -> Option<DateTime<FixedOffset>> {
    for format in JAVA_DATE_FORMATS {
        if let Ok(time) = NaiveDateTime::parse_from_str(text, format) {
            return Some(time.and_utc().fixed_offset());
        }
    }
    let has_offset = text.ends_with("GMT") || text.ends_with(|last: char| last.is_ascii_digit());
    DateTime::parse_from_rfc2822(text).ok().filter(|_| has_offset)
}
