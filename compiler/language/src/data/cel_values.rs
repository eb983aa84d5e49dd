//! JSON to CEL and back.

use super::duration::format_exact_duration;
use base64::Engine;
use cel::common::types::{CelBool, CelDouble, CelInt, CelList, CelMap, CelMapKey, CelNull, CelString, CelUInt};
use cel::common::value::Val;
use cel::objects::{Key, OptionalValue};
use serde_json::Value;
use std::collections::BTreeMap;

/// Integers become CEL ints. Only those too large for one become unsigned.
pub(super) fn from_json(json: Value) -> Box<dyn Val> {
    match json {
        Value::Null => Box::new(CelNull),
        Value::Bool(flag) => Box::new(CelBool::from(flag)),
        Value::Number(number) => match (number.as_i64(), number.as_u64()) {
            (Some(int), _) => Box::new(CelInt::from(int)),
            (None, Some(unsigned)) => Box::new(CelUInt::from(unsigned)),
            (None, None) => Box::new(CelDouble::from(number.as_f64().unwrap_or_default())),
        },
        Value::String(text) => Box::new(CelString::from(text)),
        Value::Array(items) => Box::new(CelList::from(items.into_iter().map(from_json).collect::<Vec<_>>())),
        Value::Object(entries) => {
            let entries = entries
                .into_iter()
                .map(|(key, value)| (CelMapKey::from(key), from_json(value)));
            // CEL's own map type. Its order never shows: keys are sorted wherever they are listed.
            #[allow(clippy::disallowed_types)]
            Box::new(CelMap::from(entries.collect::<std::collections::HashMap<_, _>>()))
        }
    }
}

pub(super) fn to_json(value: &cel::Value) -> Result<Value, String> {
    Ok(match value {
        cel::Value::Null => Value::Null,
        cel::Value::Bool(flag) => (*flag).into(),
        cel::Value::Int(int) => (*int).into(),
        cel::Value::UInt(unsigned) => (*unsigned).into(),
        cel::Value::Float(double) if double.is_finite() => (*double).into(),
        cel::Value::Float(double) => return Err(format!("it gives {double}, which JSON cannot hold")),
        cel::Value::String(text) => text.as_str().into(),
        cel::Value::Bytes(bytes) => base64::engine::general_purpose::STANDARD
            .encode(bytes.as_slice())
            .into(),
        cel::Value::Timestamp(at) => at.to_rfc3339_opts(chrono::SecondsFormat::AutoSi, true).into(),
        cel::Value::Duration(length) => format_exact_duration(*length).into(),
        cel::Value::List(items) => items.iter().map(to_json).collect::<Result<_, _>>()?,
        cel::Value::Map(map) => {
            let sorted: BTreeMap<&Key, _> = map.map.iter().collect();
            let entry = |(key, value): (&Key, _)| Ok((key.to_string(), to_json(value)?));
            Value::Object(sorted.into_iter().map(entry).collect::<Result<_, String>>()?)
        }
        cel::Value::Opaque(opaque) => match opaque.downcast_ref::<OptionalValue>() {
            Some(optional) => optional.value().map_or(Ok(Value::Null), to_json)?,
            None => {
                return Err(format!(
                    "it gives a {}, which JSON cannot hold",
                    opaque.runtime_type_name()
                ));
            }
        },
        other => return Err(format!("it gives a {}, which JSON cannot hold", other.type_of())),
    })
}
