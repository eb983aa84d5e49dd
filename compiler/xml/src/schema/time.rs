//! Dates, times and durations. Their years go beyond what `chrono` holds.

use super::builtin::{Builtin, SPACES};
use std::cmp::Ordering;

/// Time is counted in these parts of a second.
const SECOND: i128 = 1_000_000_000_000_000;
const DAY: i128 = 86_400 * SECOND;

/// An xs:duration's months and milliseconds, both negative for a negative one.
pub fn parse_duration(text: &str) -> Option<(i64, i64)> {
    let Duration { months, time } = Duration::parse(text.trim_matches(SPACES))?;
    Some((months.try_into().ok()?, (time / (SECOND / 1000)).try_into().ok()?))
}

/// An xs:dateTime or xs:date as Unix milliseconds, in UTC if it has no zone.
pub fn parse_date_time(text: &str) -> Option<i64> {
    let text = text.trim_matches(SPACES);
    let moment = Moment::parse(Builtin::DateTime, text).or_else(|| Moment::parse(Builtin::Date, text))?;
    moment.time.div_euclid(SECOND / 1000).try_into().ok()
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    kind: Builtin,
    /// Since 1970.
    time: i128,
    has_zone: bool,
}

impl Moment {
    pub fn parse(kind: Builtin, text: &str) -> Option<Self> {
        let form = match kind {
            Builtin::DateTime => "Y-M-DTh:m:s",
            Builtin::Date => "Y-M-D",
            Builtin::Time => "h:m:s",
            Builtin::GYearMonth => "Y-M",
            Builtin::GYear => "Y",
            Builtin::GMonthDay => "--M-D",
            Builtin::GDay => "---D",
            // The form of the first edition, which Xerces still takes.
            _ if text.get(4..6) == Some("--") => "--M--",
            _ => "--M",
        };
        let mut rest = Cursor(text);
        let mut year = 2000;
        let mut month = 1;
        let mut day = 1;
        let mut clock = 0;
        for part in form.chars() {
            match part {
                'Y' => year = rest.year()?,
                'M' => month = rest.pair(1, 12)?,
                'D' => day = rest.pair(1, days_before(year, month + 1) - days_before(year, month))?,
                'h' => clock += rest.pair(0, 24)? * 3600 * SECOND,
                'm' => clock += rest.pair(0, 59)? * 60 * SECOND,
                's' => clock += rest.pair(0, 59)? * SECOND + rest.fraction()?,
                _ => rest.take(part).then_some(())?,
            }
        }
        let has_zone = !rest.0.is_empty();
        let offset = rest.zone().filter(|_| clock <= DAY && rest.0.is_empty())?;
        let clock = if kind == Builtin::Time { clock % DAY } else { clock };
        Some(Self {
            kind,
            time: (days_before(year, month) + day - 1) * DAY + clock - offset,
            has_zone,
        })
    }

    /// One without a zone may be in any, so it has no order against one with a zone that is near.
    pub fn compare(&self, other: &Self) -> Option<Ordering> {
        let is_clear = self.has_zone == other.has_zone || (self.time - other.time).abs() > 14 * 3600 * SECOND;
        is_clear.then(|| self.time.cmp(&other.time))
    }
}

/// From 1970 to the first of a month, which may be outside 1 to 12.
fn days_before(year: i128, month: i128) -> i128 {
    // Years that start in March have the leap day last.
    let months = year * 12 + month - 3;
    let year = months.div_euclid(12);
    let month = months.rem_euclid(12);
    year * 365 + year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400) + (153 * month + 2) / 5 - 719_468
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Duration {
    months: i128,
    time: i128,
}

impl Duration {
    pub fn parse(text: &str) -> Option<Self> {
        let mut rest = Cursor(text);
        let sign = if rest.take('-') { -1 } else { 1 };
        (rest.take('P') && !text.ends_with(['P', 'T'])).then_some(())?;
        let months = rest.amount('Y') * 12 + rest.amount('M');
        let mut time = rest.amount('D') * DAY;
        if rest.take('T') {
            time += (rest.amount('H') * 60 + rest.amount('M')) * 60 * SECOND;
            if !rest.0.is_empty() {
                let whole = if rest.0.starts_with('.') {
                    0
                } else {
                    rest.digits().parse::<i64>().ok()?
                };
                time += i128::from(whole) * SECOND + rest.fraction()?;
                rest.take('S').then_some(())?;
            }
        }
        rest.0.is_empty().then_some(Self {
            months: sign * months,
            time: sign * time,
        })
    }

    /// Months differ in length, so XML Schema asks that the order be the same from four given dates.
    pub fn compare(&self, other: &Self) -> Option<Ordering> {
        let orders = [(1696, 9), (1697, 2), (1903, 3), (1903, 7)].map(|(year, month)| {
            let end = |it: &Self| days_before(year, month + it.months) * DAY + it.time;
            end(self).cmp(&end(other))
        });
        orders.iter().all(|order| *order == orders[0]).then_some(orders[0])
    }
}

#[derive(Clone, Copy)]
struct Cursor<'a>(&'a str);

impl<'a> Cursor<'a> {
    fn take(&mut self, mark: char) -> bool {
        self.0.strip_prefix(mark).map(|rest| self.0 = rest).is_some()
    }

    fn digits(&mut self) -> &'a str {
        let (digits, rest) = self.0.split_at(self.0.bytes().take_while(u8::is_ascii_digit).count());
        self.0 = rest;
        digits
    }

    fn pair(&mut self, least: i128, most: i128) -> Option<i128> {
        Some(self.digits())
            .filter(|it| it.len() == 2)?
            .parse()
            .ok()
            .filter(|it| (least..=most).contains(it))
    }

    fn year(&mut self) -> Option<i128> {
        let sign = if self.take('-') { -1 } else { 1 };
        let digits = Some(self.digits()).filter(|it| it.len() == 4 || it.len() > 4 && !it.starts_with('0'))?;
        digits
            .parse::<i32>()
            .ok()
            .filter(|year| *year != 0)
            .map(|year| sign * i128::from(year))
    }

    fn fraction(&mut self) -> Option<i128> {
        if !self.take('.') {
            return Some(0);
        }
        format!("{:0<15.15}", Some(self.digits()).filter(|it| !it.is_empty())?)
            .parse()
            .ok()
    }

    fn zone(&mut self) -> Option<i128> {
        if self.0.is_empty() || self.take('Z') {
            return Some(0);
        }
        let sign = if self.take('-') {
            -1
        } else {
            self.take('+').then_some(1)?
        };
        let hours = self.pair(0, 14).filter(|_| self.take(':'))?;
        Some(sign * (hours * 60 + self.pair(0, if hours == 14 { 0 } else { 59 })?) * 60 * SECOND)
    }

    /// Takes nothing unless a number with this unit is next.
    fn amount(&mut self, unit: char) -> i128 {
        let mut ahead = *self;
        let amount = ahead.digits().parse::<i32>().ok().filter(|_| ahead.take(unit));
        amount.inspect(|_| *self = ahead).map_or(0, i128::from)
    }
}
