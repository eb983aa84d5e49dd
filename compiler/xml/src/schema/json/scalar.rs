//! Simple values as JSON, and back.

use crate::schema::{
    atom::Atom,
    builtin::{Builtin, words},
    model::{Ref, Types},
    simple::Variety,
};
use serde_json::Value;

/// Many readers of a JSON Schema hold its bounds as `f64`s.
pub const MAX_EXACT: i64 = (1 << 53) - 1;

pub fn to_json(types: Types, of: Ref, text: &str) -> Value {
    let Ok(atom) = types.value(of, text) else {
        let is_text = matches!(types.variety(of), Variety::Atomic(builtin) if builtin.is_text());
        return if is_text || words(text).next().is_some() {
            text.into()
        } else {
            Value::Null
        };
    };
    // A pattern may insist on `007`, and a union may read another spelling as another member.
    let value = typed(types, of, text, &atom);
    let is_kept = spell(types, of, &value).is_some_and(|back| back == text || types.value(of, &back) == Ok(atom));
    if is_kept { value } else { text.into() }
}

fn typed(types: Types, of: Ref, text: &str, atom: &Atom) -> Value {
    let text = types.white_space(of).apply(text);
    let number = match (types.variety(of), atom) {
        (Variety::Union(members), _) => types
            .member(members, &text)
            .map(|(member, _)| typed(types, member, &text, atom)),
        (Variety::List(item), _) => Some(words(&text).map(|word| to_json(types, item, word)).collect()),
        (Variety::Atomic(builtin), _) if text.is_empty() && !builtin.is_text() => Some(Value::Null),
        (_, Atom::Boolean(value)) => Some((*value).into()),
        (_, Atom::Float(_)) => text.parse::<f64>().ok().filter(|it| it.is_finite()).map(Value::from),
        (_, Atom::Decimal(decimal)) => match decimal.to_string() {
            digits if decimal.fraction.is_empty() => digits.parse::<i64>().ok().map(Value::from),
            digits => digits
                .parse::<f64>()
                .ok()
                .filter(|it| it.to_string() == digits)
                .map(Value::from),
        },
        _ => None,
    };
    number.unwrap_or_else(|| text.into())
}

/// `None` for an object, and for an array that is not a list of words.
pub fn spell(types: Types, of: Ref, value: &Value) -> Option<String> {
    match (value, types.variety(of)) {
        (Value::Null, _) => Some(String::new()),
        (Value::Bool(value), _) => Some(value.to_string()),
        (Value::String(text), _) => Some(text.clone()),
        (Value::Number(number), Variety::Atomic(Builtin::Float | Builtin::Double)) => Some(number.to_string()),
        // Decimals and integers have no exponent, and integers no `.0`.
        (Value::Number(number), _) if number.is_f64() => number.as_f64().map(|number| number.to_string()),
        (Value::Number(number), _) => Some(number.to_string()),
        (Value::Array(items), variety) if types.has_lists(of) => {
            let item = if let Variety::List(item) = variety {
                item
            } else {
                Ref::default()
            };
            let word = |it| spell(types, item, it).filter(|it| words(it).count() == 1);
            Some(items.iter().map(word).collect::<Option<Vec<_>>>()?.join(" "))
        }
        _ => None,
    }
}
