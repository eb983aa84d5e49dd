//! From a <cornerstone> to a case with typed values.

use super::{list, map, node};
use selfserv_language::source::{Node, Value};
use selfserv_xml::Element;
use serde_json::Number;
use std::collections::BTreeMap;

const TEXT_TYPES: &str = "string normalizedString token language Name NCName NMTOKEN anyURI hexBinary gYear";
const NUMBER_TYPES: &str = "decimal double float integer long int short byte positiveInteger negativeInteger \
    nonPositiveInteger nonNegativeInteger unsignedLong unsignedInt unsignedShort unsignedByte";

/// Elements become fields, and those of one name a list.
pub(super) fn read(element: &Element) -> Node {
    let mut fields: BTreeMap<&str, Vec<Node>> = BTreeMap::new();
    for child in element.elements() {
        fields.entry(&child.name).or_default().push(read(child));
    }
    if fields.is_empty() {
        return node(element, leaf(element));
    }
    let in_order = element.elements().filter_map(|child| {
        let mut values = fields.remove(child.name.as_str())?;
        Some((
            child.name.as_str(),
            if values.len() == 1 {
                values.pop()?
            } else {
                list(child, values)
            },
        ))
    });
    map(element, in_order)
}

/// Older files name no types, and the specification's own types are not at hand, so those values go by their looks.
fn leaf(element: &Element) -> Value {
    let text = element.text();
    let of = element
        .attribute("type")
        .and_then(|it| it.rsplit(':').next())
        .unwrap_or("?");
    let is_among = |types: &str| types.split(' ').any(|name| name == of);
    let typed = match text.trim().to_lowercase().as_str() {
        _ if is_among(TEXT_TYPES) => None,
        "true" => Some(Value::Bool(true)),
        "false" => Some(Value::Bool(false)),
        digit @ ("1" | "0") if of == "boolean" => Some(Value::Bool(digit == "1")),
        digits if is_among(NUMBER_TYPES) => {
            let whole = digits.parse::<i64>().ok().map(Number::from);
            whole
                .or_else(|| Number::from_f64(digits.parse().ok()?))
                .map(Value::Number)
        }
        // JSON's own syntax leaves `007` as text, and so must be what has too many digits for a number.
        digits => digits
            .parse::<Number>()
            .ok()
            .filter(|it| !it.is_f64() || digits.contains('.'))
            .map(Value::Number),
    };
    typed.unwrap_or(Value::Text(text))
}
