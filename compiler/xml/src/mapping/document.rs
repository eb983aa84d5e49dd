//! A net's data as the document that its queries see.

use super::{GATHERED, Lookup, NOW, Parameter};
use crate::Element;
use crate::query::{Context, Item, Query};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// A query as it was written. One that cannot be parsed fails only when it is evaluated, as it does in YAWL.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub struct Script {
    text: String,
    pub parsed: Result<Query, crate::Problem>,
}

impl From<String> for Script {
    fn from(text: String) -> Self {
        Self {
            parsed: Query::parse(&text),
            text,
        }
    }
}

impl From<Script> for String {
    fn from(script: Script) -> String {
        script.text
    }
}

impl std::fmt::Display for Script {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let line = self.text.split_whitespace().collect::<Vec<_>>().join(" ");
        if line.chars().count() > 120 {
            write!(out, "{line:.119}…")
        } else {
            out.write_str(&line)
        }
    }
}

impl Script {
    fn run<T>(
        &self,
        root: &Element,
        lookup: Lookup,
        run: fn(&Query, &Context) -> Result<T, String>,
    ) -> Result<T, String> {
        let query = self
            .parsed
            .as_ref()
            .map_err(|problem| format!("{}, in `{self}`", problem.message))?;
        let now = if query.reads_clock() {
            lookup(NOW).as_i64().unwrap_or_default()
        } else {
            0
        };
        run(query, &Context { root, now }).map_err(|cause| format!("{cause}, in `{self}`"))
    }

    pub(super) fn holds(&self, root: &Element, lookup: Lookup) -> Result<bool, String> {
        self.run(root, lookup, Query::holds)
    }

    pub(super) fn items(&self, root: &Element, lookup: Lookup) -> Result<Vec<Item>, String> {
        self.run(root, lookup, Query::evaluate)
    }

    /// That of the first item.
    pub(super) fn text(&self, root: &Element, lookup: Lookup) -> Result<String, String> {
        Ok(match self.items(root, lookup)?.into_iter().next() {
            Some(Item::Element(element)) => element.text(),
            Some(Item::Text(text)) => text,
            None => String::new(),
        })
    }

    pub(super) fn element(&self, root: &Element, lookup: Lookup) -> Result<Element, String> {
        let mut items = self.items(root, lookup)?;
        items.retain(|item| !matches!(item, Item::Text(text) if text.trim().is_empty()));
        match <[Item; 1]>::try_from(items) {
            Ok([Item::Element(element)]) => Ok(element),
            Ok(_) => Err(format!("`{self}` gives text, and not an element")),
            Err(items) => Err(format!("`{self}` gives {} items, and not one element", items.len())),
        }
    }
}

/// Where one variable of a net has its value. While a task is being left, that may still be in its result.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Source {
    Variable(String),
    /// In an object, or in the last of a list of them.
    Field(String, String),
    /// Joined from a list with the replies of a task's instances.
    Gathered {
        variable: String,
        root: String,
        query: Script,
        target: Box<Parameter>,
        is_checked: bool,
    },
}

pub(super) fn element_in(value: &Value) -> Result<Option<Element>, String> {
    value
        .as_str()
        .map(|xml| Element::parse(xml).map_err(|problem| problem.message))
        .transpose()
}

impl Source {
    pub(super) fn variable(&self) -> &str {
        let (Self::Variable(variable) | Self::Field(variable, _) | Self::Gathered { variable, .. }) = self;
        variable
    }

    pub(super) fn element(&self, lookup: Lookup) -> Result<Option<Element>, String> {
        let value = lookup(self.variable());
        match self {
            Self::Variable(_) => element_in(&value),
            Self::Field(_, name) => element_in(&value.as_array().and_then(|list| list.last()).unwrap_or(&value)[name]),
            Self::Gathered {
                root,
                query,
                target,
                is_checked,
                ..
            } => {
                let parts = value
                    .as_array()
                    .into_iter()
                    .flatten()
                    .filter_map(|reply| element_in(&reply[GATHERED]).transpose());
                let joined = query.element(&Element::new(root, parts.collect::<Result<Vec<_>, _>>()?), lookup)?;
                target.check(&joined, *is_checked).map(|()| Some(joined))
            }
        }
    }
}

/// It has only the variables that its queries can read.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Document {
    pub root: String,
    pub variables: Vec<Source>,
}

impl Document {
    pub(super) fn element(&self, lookup: Lookup) -> Result<Element, String> {
        let variables = self
            .variables
            .iter()
            .filter_map(|source| source.element(lookup).transpose());
        Ok(Element::new(&self.root, variables.collect::<Result<Vec<_>, _>>()?))
    }

    pub(super) fn reads(&self) -> impl Iterator<Item = &str> {
        self.variables.iter().map(Source::variable)
    }
}
