//! From JSON to XML.

use super::{ORDER, TEXT, XML, arrange::arrange, parse_content, parse_markup, scalar};
use crate::{
    Content, Element, MAX_DEPTH,
    schema::{
        builtin::is_name,
        content::{ANY, Field},
        listed,
        model::{Complex, Declaration, Fuel, Kind, Ref, Types, find},
        short,
        validate::Fault,
    },
};
use serde_json::{Map, Value};
use std::collections::{BTreeMap, VecDeque};

/// The parser reads no more than this.
const MAX_ATTRIBUTES: usize = 256;

pub fn from_json(types: Types, declaration: &Declaration, name: &str, value: &Value) -> Result<Element, String> {
    Builder {
        types,
        fuel: Fuel::for_conversion(),
    }
    .element(declaration, name, value, 1)
    .map_err(|fault| fault.told(name))
}

fn misfit(value: &Value, expected: &str) -> Fault {
    let found = match value {
        Value::Array(_) => "an array".into(),
        Value::Object(_) => "an object".into(),
        _ => format!("`{}`", short(&value.to_string())),
    };
    Fault::new(format!("is {found}; expected {expected}"))
}

fn too_deep() -> Fault {
    Fault::new(format!("is nested more than {MAX_DEPTH} deep"))
}

fn height(element: &Element) -> usize {
    1 + element.elements().map(height).max().unwrap_or(0)
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// The elements in XML text that is given for a wildcard.
fn wild(value: &Value, depth: usize) -> Result<VecDeque<Element>, Fault> {
    let mut elements = VecDeque::new();
    for item in items(value).iter().filter(|item| !item.is_null()) {
        let holder = item
            .as_str()
            .and_then(parse_content)
            .filter(|holder| holder.text().trim().is_empty());
        let holder = holder.ok_or_else(|| misfit(item, "an element as XML text"))?;
        if depth + height(&holder) - 1 > MAX_DEPTH {
            return Err(too_deep());
        }
        elements.extend(holder.elements().cloned());
    }
    Ok(elements)
}

struct Builder<'a> {
    types: Types<'a>,
    fuel: Fuel,
}

impl Builder<'_> {
    fn element(
        &mut self,
        declaration: &Declaration,
        name: &str,
        value: &Value,
        depth: usize,
    ) -> Result<Element, Fault> {
        let mut element = Element::new(name, []);
        match (self.types.kind(declaration.of), value) {
            _ if depth > MAX_DEPTH => return Err(too_deep()),
            (_, Value::Null) if declaration.nillable && !declaration.fixed => {
                element.attributes.push(("nil".into(), "true".into()));
            }
            (_, Value::Null) => {}
            (Kind::Simple, _) => element.push_text(&self.text(declaration.of, value)?),
            (Kind::Any, _) => self.untyped(&mut element, value, depth)?,
            (Kind::Complex(complex), Value::Object(object)) => {
                self.complex(declaration, complex, &mut element, object, depth)?;
            }
            (Kind::Complex(complex), _) if complex.text.is_some() || complex.mixed => {
                element.push_text(&self.text(complex.text.unwrap_or_default(), value)?);
            }
            (Kind::Complex(_), _) => return Err(misfit(value, "an object")),
        }
        Ok(element)
    }

    fn text(&self, of: Ref, value: &Value) -> Result<String, Fault> {
        let expected = || {
            if self.types.has_lists(of) {
                "an array of items without spaces"
            } else {
                "a single value"
            }
        };
        scalar::spell(self.types, of, value).ok_or_else(|| misfit(value, expected()))
    }

    fn attribute(&self, element: &mut Element, name: &str, of: Ref, value: &Value) -> Result<(), Fault> {
        if !is_name(name) || name == "xmlns" {
            return Err(Fault::new("is not an XML name for an attribute"));
        } else if element.attributes.len() >= MAX_ATTRIBUTES {
            return Err(Fault::new(format!(
                "is one more than the {MAX_ATTRIBUTES} attributes that an element may have"
            )));
        }
        if !value.is_null() || self.is_null_when_empty(of) {
            element.attributes.push((name.into(), self.text(of, value)?));
        }
        Ok(())
    }

    /// Whether null may have come from a valid empty value. Any other null stands for absence.
    fn is_null_when_empty(&self, of: Ref) -> bool {
        let of = self.types.of_text(of);
        self.types.value(of, "").is_ok() && scalar::to_json(self.types, of, "").is_null()
    }

    fn untyped(&mut self, element: &mut Element, value: &Value, depth: usize) -> Result<(), Fault> {
        let Value::Object(object) = value else {
            return self.markup(element, value, depth);
        };
        for (key, value) in object {
            let done = match (key.as_str(), key.strip_prefix('@')) {
                (_, Some(name)) => self.attribute(element, name, Ref::default(), value),
                (TEXT, _) => self.text(Ref::default(), value).map(|text| element.push_text(&text)),
                (XML, _) => self.markup(element, value, depth),
                _ if !is_name(key) => Err(Fault::new("is not an XML name")),
                _ => items(value).iter().try_for_each(|item| {
                    let child = self.element(&Declaration::default(), key, item, depth + 1)?;
                    element.children.push(Content::Element(child));
                    Ok(())
                }),
            };
            done.map_err(|fault| fault.within(key))?;
        }
        Ok(())
    }

    fn markup(&self, element: &mut Element, value: &Value, depth: usize) -> Result<(), Fault> {
        let text = self.text(Ref::default(), value)?;
        let holder = parse_markup(&text).unwrap_or_else(|| Element::with_text("", &text));
        if depth + height(&holder) - 1 > MAX_DEPTH {
            return Err(too_deep());
        }
        for child in holder.children {
            match child {
                Content::Text(text) => element.push_text(&text),
                child => element.children.push(child),
            }
        }
        Ok(())
    }

    fn complex(
        &mut self,
        declaration: &Declaration,
        complex: &Complex,
        element: &mut Element,
        object: &Map<String, Value>,
        depth: usize,
    ) -> Result<(), Fault> {
        let (model, mut children) = (&complex.content, BTreeMap::<&str, VecDeque<Element>>::new());
        let has_wildcard = model.fields.contains_key(ANY);
        for (key, value) in object {
            let within = |fault: Fault| fault.within(key);
            let field = model
                .fields
                .get(key)
                .and_then(|field| Some((*field, model.declaration(field.at)?)));
            if let Some((field, declaration)) = field {
                children.insert(key, self.field(field, declaration, value, depth + 1)?);
            } else if let Some(name) = key.strip_prefix('@') {
                let is_open =
                    complex.any_attribute.is_some() || complex.unchecked || name == "nil" && declaration.nillable;
                let of = find(&complex.attributes, name)
                    .map(|it| it.of)
                    .or(is_open.then(Ref::default));
                self.attribute(element, name, of.ok_or_else(|| unknown(complex, key))?, value)
                    .map_err(within)?;
            } else if key == TEXT && (complex.text.is_some() || complex.mixed || complex.unchecked) {
                element.push_text(&self.text(complex.text.unwrap_or_default(), value).map_err(within)?);
            } else if key == ANY && (has_wildcard || complex.unchecked) {
                children
                    .entry(ANY)
                    .or_default()
                    .extend(wild(value, depth).map_err(within)?);
            } else if has_wildcard && is_name(key) {
                for item in items(value) {
                    let child = self
                        .element(&Declaration::default(), key, item, depth + 1)
                        .map_err(within)?;
                    children.entry(ANY).or_default().push_back(child);
                }
            } else if key != ORDER {
                return Err(unknown(complex, key));
            }
        }
        // An order that no longer covers the children is followed as far as it goes.
        for key in object.get(ORDER).map_or(&[][..], items) {
            let key = key
                .as_str()
                .ok_or_else(|| misfit(key, "the key of a child").within(ORDER))?;
            element.children.extend(
                children
                    .get_mut(key)
                    .and_then(VecDeque::pop_front)
                    .map(Content::Element),
            );
        }
        let counts = children.iter().map(|(key, children)| (*key, children.len())).collect();
        for key in arrange(model, &counts, None, &mut self.fuel).0 {
            element.children.extend(
                children
                    .get_mut(key)
                    .and_then(VecDeque::pop_front)
                    .map(Content::Element),
            );
        }
        Ok(())
    }

    fn field(
        &mut self,
        field: Field,
        of: &Declaration,
        value: &Value,
        depth: usize,
    ) -> Result<VecDeque<Element>, Fault> {
        let is_absent =
            value.is_null() && (field.repeats || !field.is_required && !of.nillable && !self.is_null_when_empty(of.of));
        let items = match value {
            _ if is_absent => &[],
            _ if field.repeats => items(value),
            _ => std::slice::from_ref(value),
        };
        let mut elements = VecDeque::new();
        for (index, item) in items.iter().enumerate() {
            let step = || {
                if field.repeats {
                    format!("{}[{}]", of.name, index + 1)
                } else {
                    of.name.clone()
                }
            };
            elements.push_back(
                self.element(of, &of.name, item, depth)
                    .map_err(|fault| fault.within(&step()))?,
            );
        }
        Ok(elements)
    }
}

fn unknown(complex: &Complex, key: &str) -> Fault {
    let fields = complex
        .content
        .fields_in_order()
        .into_iter()
        .map(|(name, _)| name.to_string());
    let attributes = complex
        .attributes
        .iter()
        .map(|attribute| format!("@{}", attribute.name));
    let text = (complex.text.is_some() || complex.mixed).then(|| TEXT.to_string());
    let known: Vec<_> = fields.chain(attributes).chain(text).collect();
    Fault::new(format!(
        "is an unknown key; expected {}",
        listed(known.iter().map(String::as_str))
    ))
    .within(key)
}
