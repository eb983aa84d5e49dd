//! Offsets from UTC, and the IANA's time zones.

use chrono::{DateTime, Datelike, FixedOffset, MappedLocalTime, NaiveDate, NaiveDateTime, Offset, TimeZone};
use chrono_tz::Tz;

/// The library lists no changes to and from summer time after this year.
const LAST_LISTED_YEAR: i32 = 2099;

pub(super) enum Zone {
    Fixed(FixedOffset),
    Named(Tz),
}

impl Zone {
    pub fn parse(text: &str) -> Result<Self, String> {
        // CEL lets an offset with a colon go without its `+`, and takes empty text for UTC.
        let offset = match text {
            "" => parse_offset("Z"),
            _ if text.contains(':') => parse_offset(text).or_else(|| parse_offset(&format!("+{text}"))),
            _ => parse_offset(text),
        };
        match (offset, text.parse()) {
            (Some(offset), _) => Ok(Self::Fixed(offset)),
            (None, Ok(zone)) => Ok(Self::Named(zone)),
            (None, Err(_)) => Err(format!(
                "`{text:.40}` is not a time zone like `Europe/Oslo`, `UTC` or `+02:00`"
            )),
        }
    }

    /// The same instant, as clocks there show it.
    pub fn view(&self, time: DateTime<FixedOffset>) -> DateTime<FixedOffset> {
        match self {
            Self::Fixed(offset) => time.with_timezone(offset),
            Self::Named(zone) => time.with_timezone(&zone.offset_from_utc_datetime(&listed(time.naive_utc())).fix()),
        }
    }

    /// The instant at which clocks there show `local`.
    pub fn instant_of(&self, local: NaiveDateTime) -> Result<DateTime<FixedOffset>, String> {
        let offset = match self {
            Self::Fixed(offset) => *offset,
            Self::Named(zone) => match zone.offset_from_local_datetime(&listed(local)) {
                MappedLocalTime::Single(offset) => offset.fix(),
                MappedLocalTime::Ambiguous(..) => {
                    return Err(format!("clocks in {zone} show it twice, so give the offset"));
                }
                MappedLocalTime::None => return Err(format!("clocks in {zone} skip it")),
            },
        };
        let time = local.and_local_timezone(offset).single().ok_or("it is out of range")?;
        // RFC 3339 cannot write an offset that has seconds.
        Ok(if offset.local_minus_utc() % 60 == 0 {
            time
        } else {
            time.to_utc().fixed_offset()
        })
    }
}

/// For a time after the listed years, the same time in the last of them that has the same calendar.
fn listed(time: NaiveDateTime) -> NaiveDateTime {
    if time.year() <= LAST_LISTED_YEAR {
        return time;
    }
    let calendar = |year| NaiveDate::from_yo_opt(year, 1).map(|first| (first.weekday(), first.leap_year()));
    let alike = (2000..=LAST_LISTED_YEAR).rfind(|year| calendar(*year) == calendar(time.year()));
    alike.and_then(|year| time.with_year(year)).unwrap_or(time)
}

/// `Z`, `UTC`, `GMT`, `+02`, `+0200`, `+02:00`, `+02:00:00` or `UTC+2`.
pub(super) fn parse_offset(text: &str) -> Option<FixedOffset> {
    let text = text.to_ascii_uppercase();
    if ["Z", "UTC", "GMT"].contains(&text.as_str()) {
        return FixedOffset::east_opt(0);
    }
    let signed = text.strip_prefix("UTC").or(text.strip_prefix("GMT")).unwrap_or(&text);
    let (sign, digits) = match signed.strip_prefix(['-', '\u{2212}']) {
        Some(digits) => (-1, digits),
        None => (1, signed.strip_prefix('+')?),
    };
    if !digits.bytes().all(|byte| byte.is_ascii_digit() || byte == b':') {
        return None;
    }
    let (hours, minutes, seconds) = match digits.split(':').collect::<Vec<_>>()[..] {
        [both] if both.len() == 4 => (&both[..2], &both[2..], "0"),
        [hours] if hours.len() <= 2 => (hours, "0", "0"),
        [hours, minutes] => (hours, minutes, "0"),
        [hours, minutes, seconds] => (hours, minutes, seconds),
        _ => return None,
    };
    let below = |limit: i32, digits: &str| digits.parse::<i32>().ok().filter(|number| *number < limit);
    FixedOffset::east_opt(sign * (below(24, hours)? * 3600 + below(60, minutes)? * 60 + below(60, seconds)?))
}
