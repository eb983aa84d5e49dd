//! From XML to JSON.

use super::{ORDER, TEXT, XML, arrange::arrange, parse_markup, scalar};
use crate::{
    Element, MAX_DEPTH,
    schema::{
        builtin::words,
        content::{ANY, Model},
        model::{Complex, Declaration, Fuel, Kind, Types, find},
        validate::{is_instance_attribute, is_nil},
    },
};
use serde_json::{Map, Value};
use std::collections::BTreeMap;

pub fn to_json(types: Types, declaration: &Declaration, element: &Element) -> Value {
    Converter {
        types,
        fuel: Fuel::for_conversion(),
        room: Fuel(64 << 20),
    }
    .element(declaration, element, 1)
}

/// Text alone stays plain, unless it would be read back as markup.
fn untyped(element: &Element) -> Value {
    let text = element.text();
    if element.elements().next().is_none() && parse_markup(&text).is_none() {
        text
    } else {
        element.content()
    }
    .into()
}

struct Converter<'a> {
    types: Types<'a>,
    fuel: Fuel,
    /// The bytes that defaults and empty arrays may add, since the data's size does not bound them.
    room: Fuel,
}

impl Converter<'_> {
    fn element(&mut self, declaration: &Declaration, element: &Element, depth: usize) -> Value {
        let has_elements = element.elements().next().is_some();
        let is_nil = is_nil(declaration, element) && element.children.is_empty();
        match self.types.kind(declaration.of) {
            _ if depth > MAX_DEPTH => element.content().into(),
            Kind::Complex(complex) => self.complex(declaration, complex, element, depth),
            _ if is_nil => Value::Null,
            Kind::Any if element.attributes.is_empty() => untyped(element),
            Kind::Any => {
                let attributes = element
                    .attributes
                    .iter()
                    .map(|(name, it)| (format!("@{name}"), it.as_str().into()));
                attributes
                    .chain([(XML.into(), untyped(element))])
                    .collect::<Map<_, _>>()
                    .into()
            }
            Kind::Simple if has_elements => element.content().into(),
            Kind::Simple => scalar::to_json(self.types, declaration.of, &self.text(declaration, element)),
        }
    }

    fn text(&mut self, declaration: &Declaration, element: &Element) -> String {
        let added = declaration
            .value
            .as_ref()
            .filter(|_| element.children.is_empty())
            .map_or(0, String::len);
        if self.room.spend(added) {
            declaration.or_default(element.text())
        } else {
            element.text()
        }
    }

    fn attributes(&self, declaration: &Declaration, complex: &Complex, element: &Element) -> Map<String, Value> {
        let entries = element.attributes.iter().filter_map(|(name, text)| {
            let value = match find(&complex.attributes, name) {
                Some(attribute) => scalar::to_json(self.types, attribute.of, text),
                None if is_instance_attribute(declaration, name) => return None,
                None => text.as_str().into(),
            };
            Some((format!("@{name}"), value))
        });
        entries.collect()
    }

    fn complex(&mut self, declaration: &Declaration, complex: &Complex, element: &Element, depth: usize) -> Value {
        let mut object = self.attributes(declaration, complex, element);
        if is_nil(declaration, element) && element.children.is_empty() {
            if object.is_empty() {
                return Value::Null;
            }
            object.entry("@nil").or_insert(true.into());
            return object.into();
        }
        let text = self.text(declaration, element);
        if let Some(of) = complex.text {
            let has_elements = element.elements().next().is_some();
            let value = if has_elements {
                element.content().into()
            } else {
                scalar::to_json(self.types, of, &text)
            };
            if object.is_empty() && complex.attributes.is_empty() && complex.any_attribute.is_none() {
                return value;
            }
            object.insert(TEXT.into(), value);
            return object.into();
        }
        if words(&text).next().is_some() {
            object.insert(TEXT.into(), text.into());
        }
        self.children(&complex.content, element, depth, &mut object);
        if object.is_empty() && !complex.content.may_be_empty() {
            Value::Null
        } else {
            object.into()
        }
    }

    fn children(&mut self, model: &Model, element: &Element, depth: usize, object: &mut Map<String, Value>) {
        let names: Vec<_> = element.elements().map(|child| child.name.as_str()).collect();
        let taken = model.assign(&names, &mut self.fuel).ok();
        let (mut keys, mut values) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (index, child) in element.elements().enumerate() {
            let at = taken
                .as_ref()
                .map(|taken| taken[index])
                .or(model.fields.get(&child.name).map(|field| field.at));
            let (key, value) = match at.and_then(|at| model.declaration(at)) {
                Some(declaration) => (declaration.name.as_str(), self.element(declaration, child, depth + 1)),
                None => (ANY, child.to_string().into()),
            };
            keys.push(key);
            values.entry(key).or_default().push(value);
        }
        let counts = values.iter().map(|(key, values)| (*key, values.len())).collect();
        let needs_order = taken.is_some() && !arrange(model, &counts, Some(&keys), &mut self.fuel).1;
        if self.fuel.spend(model.fields.len()) {
            for (key, field) in model.fields_in_order() {
                if values.contains_key(key) || field.repeats && key != ANY && self.room.spend(64 + key.len()) {
                    object.insert(key.into(), Value::Array(Vec::new()));
                }
            }
        }
        for (key, mut values) in values {
            let is_array = key == ANY || values.len() > 1 || model.fields.get(key).is_some_and(|field| field.repeats);
            object.insert(key.into(), if is_array { values.into() } else { values.remove(0) });
        }
        if needs_order {
            object.insert(ORDER.into(), keys.into());
        }
    }
}
