//! Whether an element fits its type.

use super::{
    builtin::{SPACES, words},
    model::{Complex, Declaration, Fuel, Kind, Ref, Term, Types, Wildcard, find},
    short,
};
use crate::{Element, MAX_DEPTH};

/// A message, and the steps to its place from the inside out.
pub struct Fault(Vec<String>, String);

impl Fault {
    pub fn new(message: impl Into<String>) -> Self {
        Self(Vec::new(), message.into())
    }

    pub fn within(mut self, step: &str) -> Self {
        self.0.push(short(step));
        self
    }

    pub fn told(self, root: &str) -> String {
        let Self(mut steps, message) = self.within(root);
        steps.reverse();
        format!("`{}` {message}", steps.join("/"))
    }
}

pub fn validate(types: Types, declaration: &Declaration, element: &Element) -> Result<(), String> {
    let mut validator = Validator {
        types,
        fuel: Fuel::default(),
    };
    validator
        .element(declaration, element, 1)
        .map_err(|fault| fault.told(&element.name))
}

pub fn is_nil(declaration: &Declaration, element: &Element) -> bool {
    declaration.nillable
        && matches!(
            element.attribute("nil").map(|it| it.trim_matches(SPACES)),
            Some("true" | "1")
        )
}

/// Whether an attribute is taken to be in the `xsi` namespace, which the tree does not tell.
pub fn is_instance_attribute(declaration: &Declaration, name: &str) -> bool {
    name == "nil" && declaration.nillable || ["schemaLocation", "noNamespaceSchemaLocation"].contains(&name)
}

struct Validator<'a> {
    types: Types<'a>,
    fuel: Fuel,
}

impl<'a> Validator<'a> {
    fn element(&mut self, declaration: &Declaration, element: &Element, depth: usize) -> Result<(), Fault> {
        let complex = match self.types.kind(declaration.of) {
            _ if depth > MAX_DEPTH => return Err(Fault::new(format!("is nested more than {MAX_DEPTH} deep"))),
            Kind::Any => return fixed_text(declaration, element),
            Kind::Complex(complex) if complex.unchecked => return Ok(()),
            Kind::Complex(complex) if complex.r#abstract => return Err(Fault::new("has an abstract type")),
            Kind::Complex(complex) => Some(complex),
            Kind::Simple => None,
        };
        self.attributes(declaration, complex, element)?;
        if is_nil(declaration, element) {
            let is_fine = element.children.is_empty() && !declaration.fixed;
            return if is_fine {
                Ok(())
            } else {
                Err(Fault::new("is nil, so it can have no content or fixed value"))
            };
        }
        match complex {
            Some(complex) if complex.text.is_none() => {
                fixed_text(declaration, element)?;
                self.children(complex, element, depth)
            }
            _ => match element.elements().next() {
                Some(child) => Err(Fault::new(format!(
                    "has the element `{}`; expected only text",
                    short(&child.name)
                ))),
                None => {
                    let of = complex.and_then(|complex| complex.text).unwrap_or(declaration.of);
                    self.text(of, declaration, &declaration.or_default(element.text()))
                }
            },
        }
    }

    fn text(&mut self, of: Ref, declaration: &Declaration, text: &str) -> Result<(), Fault> {
        if !self
            .fuel
            .spend(1 + text.len() + declaration.fixed_value().map_or(0, str::len))
        {
            return Err(Fault::new("takes too many steps to check"));
        }
        let value = self.types.value(of, text).map_err(|expected| misfit(text, &expected))?;
        match declaration.fixed_value() {
            Some(fixed) if self.types.value(of, fixed) != Ok(value) => {
                Err(misfit(text, &format!("`{}`", short(fixed))))
            }
            _ => Ok(()),
        }
    }

    fn attributes(&mut self, owner: &Declaration, complex: Option<&Complex>, element: &Element) -> Result<(), Fault> {
        let declared = complex.map_or(&[][..], |complex| &complex.attributes);
        for (name, value) in &element.attributes {
            let checked = match (find(declared, name), complex.and_then(|complex| complex.any_attribute)) {
                (Some(declaration), _) => self.text(declaration.of, declaration, value),
                _ if is_instance_attribute(owner, name) => {
                    let is_fine = name != "nil" || ["true", "false", "1", "0"].contains(&value.trim_matches(SPACES));
                    if is_fine {
                        Ok(())
                    } else {
                        Err(misfit(value, "a valid xs:boolean"))
                    }
                }
                (_, Some(wildcard)) => self
                    .global(wildcard, name)
                    .and_then(|it| it.map_or(Ok(()), |it| self.text(it.of, it, value))),
                _ if name == "type" => Err(Fault::new("is not a declared attribute, and xsi:type is not supported")),
                _ => Err(Fault::new("is not a declared attribute")),
            };
            checked.map_err(|fault| fault.within(&format!("@{name}")))?;
        }
        if !self.fuel.spend(declared.len()) {
            return Err(Fault::new("takes too many steps to check"));
        }
        let missing = declared
            .iter()
            .find(|it| it.required && element.attribute(&it.name).is_none());
        missing.map_or(Ok(()), |it| {
            Err(Fault::new(format!("lacks the attribute `{}`", short(&it.name))))
        })
    }

    fn global(&self, wildcard: Wildcard, name: &str) -> Result<Option<&'a Declaration>, Fault> {
        match (find(self.types.globals(wildcard), name), wildcard) {
            (None, Wildcard::Strict(_)) => Err(Fault::new("has no global declaration, which a strict wildcard needs")),
            (found, _) => Ok(found),
        }
    }

    fn children(&mut self, complex: &Complex, element: &Element, depth: usize) -> Result<(), Fault> {
        let text = element.text();
        if !complex.mixed && words(&text).next().is_some() {
            return Err(Fault::new(format!(
                "has the text `{}`; expected only elements",
                short(text.trim())
            )));
        }
        let names: Vec<_> = element.elements().map(|child| child.name.as_str()).collect();
        let taken = complex
            .content
            .assign(&names, &mut self.fuel)
            .map_err(|(index, expected)| {
                let found = names.get(index).map_or("ends too early".into(), |it| {
                    format!("has `{}` out of place", short(it))
                });
                Fault::new(format!("{found}; expected {expected}"))
            })?;
        for (index, (child, at)) in element.elements().zip(taken).enumerate() {
            let checked = match &complex.content.particles[at].term {
                Term::Element(declaration) => self.element(declaration, child, depth + 1),
                Term::Any(wildcard) => self.wild(*wildcard, child, depth + 1),
                _ => Ok(()),
            };
            checked.map_err(|fault| fault.within(&step_to(&names, index)))?;
        }
        Ok(())
    }

    fn wild(&mut self, wildcard: Wildcard, element: &Element, depth: usize) -> Result<(), Fault> {
        match self.global(wildcard, &element.name)? {
            Some(declaration) => self.element(declaration, element, depth),
            None if wildcard == Wildcard::Skip || depth >= MAX_DEPTH => Ok(()),
            None => element.elements().try_for_each(|child| {
                self.wild(wildcard, child, depth + 1)
                    .map_err(|fault| fault.within(&child.name))
            }),
        }
    }
}

/// Where there is no simple type, a fixed value is compared as it is written.
fn fixed_text(declaration: &Declaration, element: &Element) -> Result<(), Fault> {
    match declaration.fixed_value() {
        Some(fixed) if element.elements().next().is_some() || declaration.or_default(element.text()) != fixed => {
            Err(misfit(&element.text(), &format!("only `{}`", short(fixed))))
        }
        _ => Ok(()),
    }
}

fn misfit(text: &str, expected: &str) -> Fault {
    let found = if text.is_empty() {
        "empty".into()
    } else {
        format!("`{}`", short(text))
    };
    Fault::new(format!("is {found}; expected {expected}"))
}

fn step_to(names: &[&str], index: usize) -> String {
    let count = |names_seen: &[&str]| names_seen.iter().filter(|name| **name == names[index]).count();
    if count(names) > 1 {
        format!("{}[{}]", names[index], count(&names[..=index]))
    } else {
        names[index].into()
    }
}
