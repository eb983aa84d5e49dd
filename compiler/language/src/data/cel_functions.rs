//! The standard functions that the library gets wrong or reads too little for, and how calls are led past it.
//! The library cannot replace a function, so these have names that no expression can spell.

use super::cel_dialect::{Outcome, problem};
use super::duration::parse_exact_duration;
use super::re2;
use super::time::parse_time;
use super::time_zone::Zone;
use cel::common::ast::{CallExpr, Expr};
use cel::common::types::{CelBool, CelDuration, CelString, CelTimestamp, DYN_TYPE};
use cel::common::value::CowVal;
use cel::{DeclarationError, Env, ExecutionError, IdedExpr};

const READ_DURATION: &str = "@readDuration";
const READ_TIME: &str = "@readTime";
const IN_UTC: &str = "@inUtc";
const IN_ZONE: &str = "@inZone";
const MATCHES: &str = "@matches";

/// The methods that give a part of a timestamp, in UTC or in the zone that is their argument.
pub(super) const TIME_ACCESSORS: [&str; 10] = [
    "getFullYear",
    "getMonth",
    "getDayOfYear",
    "getDayOfMonth",
    "getDate",
    "getDayOfWeek",
    "getHours",
    "getMinutes",
    "getSeconds",
    "getMilliseconds",
];

pub(super) fn declare(env: &mut Env) -> Result<(), DeclarationError> {
    env.add_overload(READ_DURATION, READ_DURATION, vec![DYN_TYPE], read_duration)?;
    env.add_overload(READ_TIME, READ_TIME, vec![DYN_TYPE], read_time)?;
    env.add_overload(IN_UTC, IN_UTC, vec![DYN_TYPE], in_utc)?;
    env.add_overload(IN_ZONE, IN_ZONE, vec![DYN_TYPE, DYN_TYPE], in_zone)?;
    env.add_overload(MATCHES, MATCHES, vec![DYN_TYPE, DYN_TYPE], matches)
}

/// A call with the wrong number of arguments is left for the library to refuse.
pub(super) fn redirect(call: &mut CallExpr) {
    match (
        call.func_name.as_str(),
        call.target.as_deref_mut(),
        call.args.as_mut_slice(),
    ) {
        ("duration", None, [text]) => pass_through(READ_DURATION, text, None),
        ("timestamp", None, [text]) => pass_through(READ_TIME, text, None),
        ("matches", None, [_, _]) => call.func_name = MATCHES.into(),
        ("matches", Some(text), [_]) => {
            call.args.insert(0, std::mem::take(text));
            call.target = None;
            call.func_name = MATCHES.into();
        }
        (name, Some(time), []) if TIME_ACCESSORS.contains(&name) => pass_through(IN_UTC, time, None),
        (name, Some(time), [_]) if TIME_ACCESSORS.contains(&name) => pass_through(IN_ZONE, time, call.args.pop()),
        _ => {}
    }
}

/// Makes `value` into `function(value)`, or `function(value, second)`.
fn pass_through(function: &str, value: &mut IdedExpr, second: Option<IdedExpr>) {
    let mut args = vec![std::mem::take(value)];
    if let Some(second) = second {
        args.push(second);
    }
    value.expr = Expr::Call(CallExpr {
        func_name: function.into(),
        target: None,
        args,
    });
}

/// Why a call with this text as its last argument is bound to fail, if it is.
pub(super) fn refusal_of(function: &str, text: &str) -> Option<String> {
    match function {
        "duration" => parse_exact_duration(text).err(),
        "timestamp" => parse_time(text).err(),
        "matches" => re2::compile(text).err(),
        _ if TIME_ACCESSORS.contains(&function) => Zone::parse(text).err(),
        _ => None,
    }
}

fn exactly<'b, 'v, const N: usize>(arguments: Vec<CowVal<'b, 'v>>) -> Result<[CowVal<'b, 'v>; N], ExecutionError> {
    arguments
        .try_into()
        .map_err(|_| ExecutionError::MissingArgumentOrTarget)
}

fn read_duration<'b, 'v>(arguments: Vec<CowVal<'b, 'v>>) -> Outcome<'b, 'v> {
    let [value] = exactly(arguments)?;
    let Some(text) = value.downcast_ref::<CelString>() else {
        return Ok(value);
    };
    Ok(CowVal::owned(CelDuration::from(
        parse_exact_duration(text.inner()).map_err(problem)?,
    )))
}

fn read_time<'b, 'v>(arguments: Vec<CowVal<'b, 'v>>) -> Outcome<'b, 'v> {
    let [value] = exactly(arguments)?;
    let Some(text) = value.downcast_ref::<CelString>() else {
        return Ok(value);
    };
    Ok(CowVal::owned(CelTimestamp::from(
        parse_time(text.inner()).map_err(problem)?,
    )))
}

/// Durations have some of the same accessors, and go through as they are.
fn in_utc<'b, 'v>(arguments: Vec<CowVal<'b, 'v>>) -> Outcome<'b, 'v> {
    let [value] = exactly(arguments)?;
    let Some(time) = value.downcast_ref::<CelTimestamp>() else {
        return Ok(value);
    };
    Ok(CowVal::owned(CelTimestamp::from(time.inner().to_utc().fixed_offset())))
}

fn in_zone<'b, 'v>(arguments: Vec<CowVal<'b, 'v>>) -> Outcome<'b, 'v> {
    let [time, zone] = exactly(arguments)?;
    let (Some(time), Some(zone)) = (time.downcast_ref::<CelTimestamp>(), zone.downcast_ref::<CelString>()) else {
        return Err(unfit(
            "a part of a time needs a timestamp and the name of a zone",
            &time,
            &zone,
        ));
    };
    let zone = Zone::parse(zone.inner()).map_err(problem)?;
    Ok(CowVal::owned(CelTimestamp::from(zone.view(*time.inner()))))
}

fn matches<'b, 'v>(arguments: Vec<CowVal<'b, 'v>>) -> Outcome<'b, 'v> {
    let [text, pattern] = exactly(arguments)?;
    let (Some(text), Some(pattern)) = (text.downcast_ref::<CelString>(), pattern.downcast_ref::<CelString>()) else {
        return Err(unfit("`matches` needs two strings", &text, &pattern));
    };
    let regex = re2::compile(pattern.inner()).map_err(problem)?;
    Ok(CowVal::owned(CelBool::from(regex.is_match(text.inner()))))
}

fn unfit(need: &str, first: &CowVal, second: &CowVal) -> ExecutionError {
    problem(format!(
        "{need}, not {} and {}",
        first.get_type().name(),
        second.get_type().name()
    ))
}
