//! Functions on dates, times and durations.

use super::Call;
use crate::query::Outcome;
use crate::query::eval::{Sequence, one};
use crate::query::value::{Atom, Decimal, Duration, Moment, SECOND, Type};
use chrono::{DateTime, Datelike, Timelike};

const MINUTE: i128 = 60 * SECOND;

/// The type that is part of a function's name.
pub fn type_in(name: &str) -> Type {
    name.split('-')
        .find_map(|word| Type::named(&format!("xs:{word}")))
        .unwrap_or(Type::DateTime)
}

pub fn moment(call: &mut Call, index: usize, kind: Type) -> Outcome<Option<Moment>> {
    Ok(if let Some(Atom::Moment(_, moment)) = call.optional(index, kind)? {
        Some(moment)
    } else {
        None
    })
}

fn minutes(count: i16) -> Duration {
    Duration {
        months: 0,
        nanoseconds: i128::from(count) * MINUTE,
    }
}

pub fn call(call: &mut Call) -> Outcome<Sequence> {
    let kind = type_in(call.name);
    let moment = match call.name {
        "implicit-timezone" => return Ok(one(Atom::Duration(Type::DayTime, minutes(0)))),
        "dateTime" => match moment(call, 0, Type::Date)?.zip(moment(call, 1, Type::Time)?) {
            None => return Ok(Vec::new()),
            Some((date, time)) if date.zone.zip(time.zone).is_some_and(|(left, right)| left != right) => {
                return Err("the date and the time are in different zones".into());
            }
            Some((date, time)) => Moment {
                local: date.local.date().and_time(time.local.time()),
                zone: date.zone.or(time.zone),
            },
        },
        _ => {
            let now = DateTime::from_timestamp_millis(call.machine.now).ok_or("the clock is out of range")?;
            Moment {
                local: now.naive_utc(),
                zone: Some(0),
            }
        }
    };
    Ok(one(Atom::Moment(kind, moment.only(kind))))
}

pub fn adjust(call: &mut Call) -> Outcome<Sequence> {
    let kind = type_in(call.name);
    let zone = match call.optional(1, Type::DayTime)? {
        Some(Atom::Duration(_, Duration { nanoseconds, .. })) => {
            if nanoseconds % MINUTE != 0 || nanoseconds.abs() > 840 * MINUTE {
                return Err("a time zone is a whole number of minutes, and at most 14 hours".into());
            }
            Some((nanoseconds / MINUTE) as i16)
        }
        _ => (!call.has(1)).then_some(0),
    };
    let Some(moment) = moment(call, 0, kind)? else {
        return Ok(Vec::new());
    };
    let shift = zone.zip(moment.zone).map_or(0, |(new, old)| new - old);
    Ok(one(Atom::Moment(
        kind,
        Moment {
            zone,
            ..moment.plus(minutes(shift), kind)?
        },
    )))
}

pub fn component(call: &mut Call) -> Outcome<Sequence> {
    let units = ["year", "month", "day", "hours", "minutes", "seconds"];
    let unit = units.iter().position(|unit| call.name.starts_with(unit));
    let parts = match call.optional(0, type_in(call.name))? {
        Some(Atom::Duration(_, duration)) => duration.parts(),
        Some(Atom::Moment(_, Moment { zone, .. })) if unit.is_none() => {
            return Ok(zone
                .map(|zone| one(Atom::Duration(Type::DayTime, minutes(zone))))
                .unwrap_or_default());
        }
        Some(Atom::Moment(_, Moment { local: at, .. })) => {
            let nanoseconds = i128::from(at.second()) * SECOND + i128::from(at.nanosecond());
            [
                at.year().into(),
                at.month().into(),
                at.day().into(),
                at.hour().into(),
                at.minute().into(),
                nanoseconds,
            ]
        }
        _ => return Ok(Vec::new()),
    };
    Ok(one(match unit {
        Some(unit @ 0..5) => Atom::Integer(Decimal::new(parts[unit], 0)?),
        _ => Atom::Decimal(Decimal::new(parts[5], 9)?),
    }))
}
