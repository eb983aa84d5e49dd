//! SQLite's own versions of these take time by the product of their arguments' lengths, and cannot be interrupted.

use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, Error, Result};
use std::collections::BTreeSet;

fn text(context: &Context, index: usize) -> Option<String> {
    match context.get_raw(index) {
        ValueRef::Null => None,
        ValueRef::Integer(number) => Some(number.to_string()),
        ValueRef::Real(number) => Some(format!("{number:?}")),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Some(String::from_utf8_lossy(bytes).into()),
    }
}

pub(crate) fn replace_slow_ones(connection: &Connection, longest: usize) -> Result<()> {
    let define = |name: &str, count: usize, function: fn(&[String], usize) -> Option<Value>| {
        let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC | FunctionFlags::SQLITE_INNOCUOUS;
        connection.create_scalar_function(name, count as i32, flags, move |context| {
            let Some(texts) = (0..count).map(|index| text(context, index)).collect::<Option<Vec<_>>>() else {
                return Ok(Value::Null);
            };
            function(&texts, longest).ok_or_else(|| Error::UserFunctionError("string or blob too big".into()))
        })
    };
    define("instr", 2, |it, _| {
        Some(Value::Integer(
            it[0]
                .find(&it[1])
                .map_or(0, |at| it[0][..at].chars().count() as i64 + 1),
        ))
    })?;
    define("replace", 3, |it, longest| match it[1].as_str() {
        "" => Some(it[0].clone().into()),
        old => (it[0].matches(old).count().saturating_mul(it[2].len()) <= longest)
            .then(|| it[0].replace(old, &it[2]).into()),
    })?;
    define("ltrim", 2, |it, _| {
        Some(it[0].trim_start_matches(among(&it[1])).to_owned().into())
    })?;
    define("rtrim", 2, |it, _| {
        Some(it[0].trim_end_matches(among(&it[1])).to_owned().into())
    })?;
    define("trim", 2, |it, _| {
        Some(it[0].trim_matches(among(&it[1])).to_owned().into())
    })
}

fn among(characters: &str) -> impl Fn(char) -> bool {
    let mut set = BTreeSet::new();
    set.extend(characters.chars());
    move |character| set.contains(&character)
}
