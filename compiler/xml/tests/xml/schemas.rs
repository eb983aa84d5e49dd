mod bounds;
mod json;
mod problems;
mod properties;
mod validation;

use selfserv_xml::{
    Element, Problem,
    schema::{Schema, Type},
};
use serde_json::Value;

fn xml(text: &str) -> Element {
    Element::parse(text).unwrap_or_else(|problem| panic!("{text}: {problem:?}"))
}

fn read(body: &str) -> (Schema, Vec<Problem>) {
    Schema::read(&xml(&format!("<schema>{body}</schema>")))
}

/// A built-in type by its name, or the `T` of a schema. `base: facets` is short for a restriction.
fn type_of(source: &str) -> Type {
    let body = match source.split_once(": ") {
        _ if source.starts_with('<') => source.into(),
        Some((base, facets)) => {
            format!("<simpleType name='T'><restriction base='xs:{base}'>{facets}</restriction></simpleType>")
        }
        None => return Schema::default().type_named(source).unwrap(),
    };
    let (schema, problems) = read(&body);
    assert_eq!(problems, [], "{source}");
    schema.element_named("T").or_else(|_| schema.type_named("T")).unwrap()
}

/// A whole `<v>`, or its content.
fn value_of(text: &str) -> Element {
    if text.starts_with("<v ") {
        xml(text)
    } else {
        xml(&format!("<v>{text}</v>"))
    }
}

/// The rows of `cases.txt`: a type, and values with whether they are valid.
fn cases() -> Vec<(String, Vec<(bool, &'static str)>)> {
    let mut cases = Vec::<(String, Vec<_>)>::new();
    for line in include_str!("schemas/cases.txt")
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
    {
        match (line.split_at(2), cases.last_mut()) {
            (("= ", source), _) => cases.push((source.into(), Vec::new())),
            (("  ", more), Some((source, _))) => source.push_str(more),
            ((sign, values), Some((_, known))) => known.extend(values.split('|').map(|value| (sign == "+ ", value))),
            _ => panic!("{line}"),
        }
    }
    cases
}

/// What must hold for all valid XML.
fn assert_round_trip(of: &Type, element: &Element, context: &str) {
    let json: Value = serde_json::from_str(&of.to_json(element).to_string()).unwrap();
    let context = format!("{context}\n{element}\n{json}");
    let back = of
        .from_json("v", &json)
        .unwrap_or_else(|why| panic!("{context}\n{why}"));
    assert_eq!(of.validate(&xml(&back.to_string())), Ok(()), "{context}\n{back}");
    assert_eq!(of.to_json(&back), json, "{context}\n{back}");
    assert!(accepts(&of.json_schema(), &json), "{context}\n{}", of.json_schema());
}

/// As much of JSON Schema as `json_schema` writes.
fn accepts(schema: &Value, value: &Value) -> bool {
    let list = |rule: &Value| rule.as_array().cloned().unwrap_or_else(|| vec![rule.clone()]);
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    let entries = || value.as_object().into_iter().flatten();
    let is_matched = |key: &str| {
        let mut patterns = schema["patternProperties"]
            .as_object()
            .into_iter()
            .flat_map(|it| it.keys());
        patterns.any(|pattern| regex::Regex::new(pattern).unwrap().is_match(key))
    };
    schema
        .as_object()
        .unwrap()
        .iter()
        .all(|(keyword, rule)| match keyword.as_str() {
            "type" => list(rule)
                .iter()
                .any(|it| it == kind || it == "integer" && value.is_i64()),
            "enum" => list(rule).contains(value),
            "anyOf" => list(rule).iter().any(|option| accepts(option, value)),
            "minimum" => value.as_f64().is_none_or(|it| Some(it) >= rule.as_f64()),
            "maximum" => value.as_f64().is_none_or(|it| Some(it) <= rule.as_f64()),
            "maxLength" => value
                .as_str()
                .is_none_or(|it| Some(it.chars().count() as u64) <= rule.as_u64()),
            "items" => value.as_array().into_iter().flatten().all(|item| accepts(rule, item)),
            "required" => !value.is_object() || list(rule).iter().all(|key| value.get(key.as_str().unwrap()).is_some()),
            "properties" => entries().all(|(key, value)| rule.get(key).is_none_or(|schema| accepts(schema, value))),
            "additionalProperties" => {
                rule == true || entries().all(|(key, _)| schema["properties"].get(key).is_some() || is_matched(key))
            }
            "description" | "patternProperties" => true,
            _ => panic!("{keyword}"),
        })
}
