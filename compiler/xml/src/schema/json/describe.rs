//! A JSON Schema of what `to_json` gives for valid XML. It may accept more, never less.

use super::{ORDER, TEXT, scalar};
use crate::schema::{
    builtin::Builtin,
    content::ANY,
    model::{Complex, Declaration, Fuel, Kind, Ref, Term, Types},
    simple::{Limit, Variety},
};
use serde_json::{Map, Value, json};
use std::collections::BTreeSet;

/// Each takes up to five levels of JSON, of the 128 that `serde_json` reads.
const MAX_LEVELS: usize = 16;

pub fn describe(types: Types, declaration: &Declaration) -> Value {
    Describer {
        types,
        open: Vec::new(),
        room: Fuel(1 << 20),
    }
    .element(declaration)
}

struct Describer<'a> {
    types: Types<'a>,
    open: Vec<Ref>,
    /// About the bytes left, since a type is spelled out at each use.
    room: Fuel,
}

fn or_null(mut schema: Value) -> Value {
    match schema.get_mut("type") {
        Some(Value::Array(types)) if types.contains(&json!("null")) => {}
        Some(Value::Array(types)) => types.push("null".into()),
        Some(single) => *single = json!([single, "null"]),
        None => {}
    }
    for (key, null) in [("enum", Value::Null), ("anyOf", json!({"type": "null"}))] {
        if let Some(Value::Array(options)) = schema.get_mut(key)
            && !options.contains(&null)
        {
            options.push(null);
        }
    }
    schema
}

impl Describer<'_> {
    fn element(&mut self, declaration: &Declaration) -> Value {
        let of = declaration.of;
        let schema = match self.types.kind(of) {
            _ if !self.room.spend(64) || self.open.contains(&of) || self.open.len() >= MAX_LEVELS => json!({}),
            Kind::Any => json!({}),
            Kind::Simple => self.simple(of),
            Kind::Complex(complex) => {
                self.open.push(of);
                let schema = self.complex(complex, declaration.nillable);
                self.open.pop();
                if complex.unchecked {
                    json!({"anyOf": [schema, {}]})
                } else {
                    schema
                }
            }
        };
        if declaration.nillable { or_null(schema) } else { schema }
    }

    fn complex(&mut self, complex: &Complex, is_nillable: bool) -> Value {
        let model = &complex.content;
        let mut properties = Map::new();
        let mut required = Vec::new();
        let names = model
            .fields
            .keys()
            .chain(complex.attributes.iter().map(|attribute| &attribute.name));
        if !self.room.spend(names.map(|name| 16 + name.len()).sum()) {
            return json!({});
        }
        match complex.text {
            Some(of) if complex.attributes.is_empty() && complex.any_attribute.is_none() => return self.simple(of),
            Some(of) => _ = properties.insert(TEXT.into(), self.simple(of)),
            None if complex.mixed => _ = properties.insert(TEXT.into(), json!({"type": "string"})),
            None => {}
        }
        for attribute in &complex.attributes {
            let key = format!("@{}", attribute.name);
            if attribute.required {
                required.push(key.clone());
            }
            properties.insert(key, self.simple(attribute.of));
        }
        let nillable: BTreeSet<_> = model
            .declarations()
            .filter(|it| it.nillable)
            .map(|it| &it.name)
            .collect();
        let has_wildcard = model.fields.contains_key(ANY);
        for (key, field) in model.fields_in_order() {
            let schema = match model.declaration(field.at) {
                Some(it) if nillable.contains(&it.name) => or_null(self.element(it)),
                Some(it) => self.element(it),
                None => json!({"type": "string"}),
            };
            let schema = if field.repeats || key == ANY {
                json!({"type": "array", "items": schema})
            } else {
                schema
            };
            properties.insert(key.into(), schema);
            if field.is_required && !is_nillable && key != ANY {
                required.push(key.to_string());
            }
        }
        // Keys that few values have are left out of `properties`, where a form would show them.
        let is_leaf = |term: &Term| matches!(term, Term::Element(_) | Term::Any(_));
        let is_plain = model.particles.iter().all(|it| is_leaf(&it.term) || it.max == 1)
            && model.particles.iter().filter(|it| is_leaf(&it.term)).count() == model.fields.len();
        let mut rare = Map::new();
        if !is_plain || has_wildcard {
            rare.insert(format!("^{ORDER}$"), json!({"type": "array"}));
        }
        if is_nillable {
            rare.insert("^@nil$".into(), json!({}));
        }
        rare.extend(complex.any_attribute.map(|_| ("^@".into(), json!({}))));
        let mut schema = json!({"type": "object", "properties": properties, "additionalProperties": has_wildcard});
        if !required.is_empty() {
            schema["required"] = required.into();
        }
        if !rare.is_empty() {
            schema["patternProperties"] = rare.into();
        }
        schema
    }

    fn simple(&mut self, of: Ref) -> Value {
        let types = self.types;
        let has_pattern = types.facets(of).any(|facets| !facets.patterns.is_empty());
        let schema = match types.variety(of) {
            _ if !self.room.spend(32) => json!({}),
            Variety::Atomic(builtin) => self.atomic(of, builtin, has_pattern),
            Variety::List(item) if has_pattern => json!({"type": ["array", "string"], "items": self.simple(item)}),
            Variety::List(item) => json!({"type": "array", "items": self.simple(item)}),
            // Which member a value has, and whether it keeps that as a number, depends on its spelling.
            Variety::Union(_) if types.has_lists(of) => json!({"type": ["string", "number", "boolean", "array"]}),
            Variety::Union(_) => json!({"type": ["string", "number", "boolean"]}),
        };
        if types.value(of, "").is_ok() && scalar::to_json(types, of, "").is_null() {
            or_null(schema)
        } else {
            schema
        }
    }

    fn atomic(&mut self, of: Ref, builtin: Builtin, has_pattern: bool) -> Value {
        let types = self.types;
        let limit = |limits: &[Limit]| {
            let text = types
                .facets(of)
                .find_map(|facets| limits.iter().find_map(|limit| facets.limits.get(limit)));
            text?
                .parse::<f64>()
                .ok()
                .filter(|number| number.abs() <= scalar::MAX_EXACT as f64)
        };
        let number = |it: f64| if it.fract() == 0.0 { json!(it as i64) } else { json!(it) };
        let mut schema = json!({"type": "string"});
        if builtin == Builtin::Boolean {
            schema["type"] = if has_pattern {
                json!(["boolean", "string"])
            } else {
                json!("boolean")
            };
        } else if let Some((least, most)) = builtin.range() {
            let exact = |it: i128| Some(it as f64).filter(|it| it.abs() <= scalar::MAX_EXACT as f64);
            let least = limit(&[Limit::MinInclusive, Limit::MinExclusive]).or(exact(least));
            let most = limit(&[Limit::MaxInclusive, Limit::MaxExclusive]).or(exact(most));
            let is_exact = least.is_some() && most.is_some() && !has_pattern;
            schema["type"] = if is_exact {
                json!("integer")
            } else {
                json!(["integer", "string"])
            };
            for (key, bound) in [("minimum", least), ("maximum", most)] {
                if let Some(bound) = bound {
                    schema[key] = number(bound);
                }
            }
        } else if matches!(builtin, Builtin::Decimal | Builtin::Double | Builtin::Float) {
            schema["type"] = json!(["number", "string"]);
            let least = ("minimum", [Limit::MinInclusive, Limit::MinExclusive]);
            // An xs:float is compared after rounding, which JSON Schema would not do.
            for (key, limits) in [least, ("maximum", [Limit::MaxInclusive, Limit::MaxExclusive])] {
                if let Some(it) = limit(&limits).filter(|_| builtin != Builtin::Float) {
                    schema[key] = number(it);
                }
            }
        } else if !builtin.is_text() {
            schema["description"] = format!("xs:{}, such as {}", builtin.name(), json!(builtin.sample())).into();
        } else if let Some(most) = limit(&[Limit::Length, Limit::MaxLength]).filter(|_| builtin < Builtin::QName) {
            schema["maxLength"] = number(most);
        }
        // Other types have several spellings of one value.
        let has_one_spelling = builtin.is_text() || builtin.range().is_some() && schema["type"] == "integer";
        if let Some(facets) = types
            .facets(of)
            .find(|facets| has_one_spelling && !facets.enumeration.is_empty())
            && self.room.spend(facets.enumeration.iter().map(|it| 4 + it.len()).sum())
        {
            let values = facets.enumeration.iter().filter(|text| types.value(of, text).is_ok());
            schema["enum"] = values.map(|text| scalar::to_json(types, of, text)).collect();
        }
        schema
    }
}
