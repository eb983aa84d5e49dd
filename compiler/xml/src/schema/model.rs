//! Types as data. The serialised form of all this is a lasting format: add to it, and rename nothing.

use super::{builtin::Builtin, content::Model, simple::Facets};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Ref {
    Builtin(Builtin),
    Defined(usize),
}

impl Default for Ref {
    fn default() -> Self {
        Self::Builtin(Builtin::AnyType)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub enum Definition {
    Restriction(Ref, Box<Facets>),
    List(Ref),
    Union(Vec<Ref>),
    Complex(Box<Complex>),
    /// The global elements or attributes that a wildcard checks against, sorted by name.
    Globals(Vec<Declaration>),
    /// Not read yet, or with a problem. No `Type` holds one.
    #[serde(skip)]
    Missing,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Complex {
    #[serde(skip_serializing_if = "Model::is_empty")]
    pub content: Model,
    /// The type of simple content.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub text: Option<Ref>,
    /// Sorted by name.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub attributes: Vec<Declaration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub any_attribute: Option<Wildcard>,
    #[serde(skip_serializing_if = "is_default")]
    pub mixed: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub r#abstract: bool,
    /// One of YAWL's own, which shape JSON but accept anything.
    #[serde(skip_serializing_if = "is_default")]
    pub unchecked: bool,
}

/// Of an element or an attribute.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Declaration {
    #[serde(skip_serializing_if = "is_default")]
    pub name: String,
    #[serde(rename = "type", skip_serializing_if = "is_default")]
    pub of: Ref,
    /// The default, or the fixed value.
    #[serde(skip_serializing_if = "is_default")]
    pub value: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub fixed: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub nillable: bool,
    /// Only of attributes.
    #[serde(skip_serializing_if = "is_default")]
    pub required: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Wildcard {
    Skip,
    Lax(Ref),
    Strict(Ref),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Particle {
    #[serde(flatten)]
    pub term: Term,
    #[serde(default = "one", skip_serializing_if = "is_one")]
    pub min: u32,
    /// `UNBOUNDED` for no bound.
    #[serde(default = "one", skip_serializing_if = "is_one")]
    pub max: u32,
}

pub const UNBOUNDED: u32 = u32::MAX;

/// A group holds the number of its members, which follow it. So nested groups do not nest when stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Term {
    Element(Declaration),
    Any(Wildcard),
    Sequence(usize),
    Choice(usize),
    All(usize),
}

pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

fn one() -> u32 {
    1
}

fn is_one(count: &u32) -> bool {
    *count == 1
}

pub fn find<'a>(sorted: &'a [Declaration], name: &str) -> Option<&'a Declaration> {
    sorted
        .binary_search_by(|it| it.name.as_str().cmp(name))
        .ok()
        .map(|at| &sorted[at])
}

impl Declaration {
    pub fn fixed_value(&self) -> Option<&str> {
        self.value.as_deref().filter(|_| self.fixed)
    }

    /// An element with no text at all has the default.
    pub fn or_default(&self, text: String) -> String {
        self.value.clone().filter(|_| text.is_empty()).unwrap_or(text)
    }
}

impl Wildcard {
    pub fn globals(&mut self) -> Option<&mut Ref> {
        if let Self::Lax(globals) | Self::Strict(globals) = self {
            Some(globals)
        } else {
            None
        }
    }
}

impl Definition {
    pub fn declarations(&self) -> Vec<&Declaration> {
        match self {
            Self::Globals(globals) => globals.iter().collect(),
            Self::Complex(complex) => complex.content.declarations().chain(&complex.attributes).collect(),
            _ => Vec::new(),
        }
    }

    pub fn references(&mut self) -> Vec<&mut Ref> {
        match self {
            Self::Restriction(of, _) | Self::List(of) => vec![of],
            Self::Union(members) => members.iter_mut().collect(),
            Self::Globals(globals) => globals.iter_mut().map(|global| &mut global.of).collect(),
            Self::Complex(complex) => {
                let Complex {
                    content,
                    text,
                    attributes,
                    any_attribute,
                    ..
                } = &mut **complex;
                let in_content = content
                    .particles
                    .iter_mut()
                    .filter_map(|particle| match &mut particle.term {
                        Term::Element(declaration) => Some(&mut declaration.of),
                        Term::Any(wildcard) => wildcard.globals(),
                        _ => None,
                    });
                let in_attributes = attributes.iter_mut().map(|attribute| &mut attribute.of);
                let in_wildcard = any_attribute.as_mut().and_then(Wildcard::globals);
                in_content.chain(text).chain(in_attributes).chain(in_wildcard).collect()
            }
            Self::Missing => Vec::new(),
        }
    }
}

/// What a `Ref` is looked up in.
#[derive(Clone, Copy)]
pub struct Types<'a>(pub &'a [Definition]);

pub enum Kind<'a> {
    Any,
    Simple,
    Complex(&'a Complex),
}

impl<'a> Types<'a> {
    pub fn definition(self, of: Ref) -> Option<&'a Definition> {
        if let Ref::Defined(id) = of {
            self.0.get(id)
        } else {
            None
        }
    }

    pub fn kind(self, of: Ref) -> Kind<'a> {
        match self.definition(of) {
            Some(Definition::Complex(complex)) => Kind::Complex(complex),
            _ if of == Ref::default() => Kind::Any,
            _ => Kind::Simple,
        }
    }

    /// The type of an element's own text.
    pub fn of_text(self, of: Ref) -> Ref {
        if let Kind::Complex(complex) = self.kind(of) {
            complex.text.unwrap_or_default()
        } else {
            of
        }
    }

    pub fn globals(self, mut wildcard: Wildcard) -> &'a [Declaration] {
        match wildcard.globals().and_then(|globals| self.definition(*globals)) {
            Some(Definition::Globals(globals)) => globals,
            _ => &[],
        }
    }
}

/// The steps that one call may still take. A schema and data can multiply each other's size.
pub struct Fuel(pub usize);

impl Default for Fuel {
    fn default() -> Self {
        Self(50_000_000)
    }
}

impl Fuel {
    /// A conversion goes over the children several times, and must not run dry where validation does not.
    pub fn for_conversion() -> Self {
        Self(8 * Self::default().0)
    }

    /// Whether there was enough.
    pub fn spend(&mut self, steps: usize) -> bool {
        self.0 = self.0.saturating_sub(steps);
        self.0 > 0
    }
}
