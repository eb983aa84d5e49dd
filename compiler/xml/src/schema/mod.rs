//! XML Schema 1.0: the types of variables, their validation, and their values as JSON. See `docs/xml-types.md`.

mod atom;
mod blank;
mod builtin;
mod content;
mod json;
mod model;
mod pattern;
mod read;
mod simple;
mod stored;
mod time;
mod validate;

pub use time::{parse_date_time, parse_duration};

use crate::{Element, Problem};
use builtin::Builtin;
use model::{Declaration, Definition, Ref, Types};
use serde_json::Value;
use std::{collections::BTreeMap, sync::Arc};
use stored::Table;

/// The default has only the built-in types.
#[derive(Default)]
pub struct Schema {
    definitions: Vec<Definition>,
    types: BTreeMap<String, Ref>,
    /// `None` has a problem.
    elements: BTreeMap<String, Option<Declaration>>,
}

impl Schema {
    /// A type with a problem, or that depends on one, cannot be had from the result.
    pub fn read(schema: &Element) -> (Schema, Vec<Problem>) {
        read::read(schema)
    }

    pub fn type_named(&self, name: &str) -> Result<Type, String> {
        let name = name.trim();
        let (may_be_own, local) = split_name(name);
        let (definitions, of, name_of_builtin) = if let Some(own) = self.types.get(local).filter(|_| may_be_own) {
            (&self.definitions, *own, None)
        } else if let Some(builtin) = Builtin::named(local) {
            (&self.definitions, Ref::Builtin(builtin), Some(local))
        } else if let Some(of) = read::yawl().types.get(local) {
            (&read::yawl().definitions, *of, Some(local))
        } else {
            return Err(no_such_type(name, self.types.contains_key(local)));
        };
        let table = Table::reached(
            definitions,
            Declaration {
                of,
                ..Declaration::default()
            },
        );
        let table = table.ok_or_else(|| has_problem("type", name))?;
        Ok(Type(Arc::new(Table {
            name: name_of_builtin.map(String::from),
            ..table
        })))
    }

    /// The type of a global element, with the element's default, fixed value and nillability.
    pub fn element_named(&self, name: &str) -> Result<Type, String> {
        let name = name.trim();
        let found = self.elements.get(split_name(name).1);
        let found = found.ok_or_else(|| format!("the schema declares no global element `{}`", short(name)))?;
        let root = found.clone().map(|root| Declaration {
            name: String::new(),
            ..root
        });
        let table = root.and_then(|root| Table::reached(&self.definitions, root));
        Ok(Type(Arc::new(table.ok_or_else(|| has_problem("element", name))?)))
    }
}

/// A type with all that it reaches, and nothing else.
#[derive(Clone, Debug)]
pub struct Type(Arc<Table>);

impl Type {
    pub fn any() -> Type {
        Type(Arc::new(Table {
            name: Some("anyType".into()),
            root: Declaration::default(),
            types: Vec::new(),
        }))
    }

    /// The element's own name is not checked.
    pub fn validate(&self, element: &Element) -> Result<(), String> {
        validate::validate(self.types(), &self.0.root, element)
    }

    /// What does not fit the type is given as text.
    pub fn to_json(&self, element: &Element) -> Value {
        json::to_json(self.types(), &self.0.root, element)
    }

    /// Puts the children in the schema's order, and does not validate.
    pub fn from_json(&self, name: &str, value: &Value) -> Result<Element, String> {
        json::from_json(self.types(), &self.0.root, name, value)
    }

    /// Accepts all that `to_json` gives for valid XML, and has no `$ref`.
    pub fn json_schema(&self) -> Value {
        json::describe(self.types(), &self.0.root)
    }

    /// A neutral value, valid where one can be found.
    pub fn blank(&self, name: &str) -> Element {
        blank::blank(self.types(), &self.0.root, name)
    }

    fn types(&self) -> Types<'_> {
        Types(&self.0.types)
    }
}

/// Whether a qualified name may mean something of the schema's own, and its local part.
fn split_name(name: &str) -> (bool, &str) {
    name.split_once(':').map_or((true, name), |(prefix, local)| {
        (!["xs", "xsd"].contains(&prefix), local)
    })
}

fn no_such_type(name: &str, is_own: bool) -> String {
    let hint = if is_own {
        "; the schema's own type of that name takes no such prefix"
    } else {
        ""
    };
    match split_name(name).0 {
        true => format!(
            "the type `{}` is neither built in nor declared in the schema",
            short(name)
        ),
        false => format!("`{}` is not a built-in type of XML Schema 1.0{hint}", short(name)),
    }
}

fn has_problem(kind: &str, name: &str) -> String {
    format!(
        "the {kind} `{}` has a problem in the schema, or depends on something that has",
        short(name)
    )
}

/// For messages, which must not grow with the data.
fn short(text: &str) -> String {
    text.char_indices()
        .nth(60)
        .map_or_else(|| text.into(), |(end, _)| format!("{}…", &text[..end]))
}

/// The first few, as in "`a`, `b` or `c`".
fn listed<'a>(items: impl IntoIterator<Item = &'a str>) -> String {
    let mut items: Vec<_> = items
        .into_iter()
        .take(11)
        .map(|item| format!("`{}`", short(item)))
        .collect();
    let is_cut = items.len() > 10;
    match items.pop() {
        Some(_) if is_cut => format!("{}, …", items.join(", ")),
        Some(last) if !items.is_empty() => format!("{} or {last}", items.join(", ")),
        last => last.unwrap_or_else(|| "nothing".into()),
    }
}
