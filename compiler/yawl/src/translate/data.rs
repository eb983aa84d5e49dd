//! A net's variables as variables of the instance, and the documents that are made of them.

use super::Translator;
use crate::specification::{Decomposition, Net, Task, Variable, written_by};
use selfserv_language::data::{Expression, Template};
use selfserv_xml::Element;
use selfserv_xml::mapping::{Document, Mapping, Parameter, Script, Signature, Source};
use selfserv_xml::schema::Type;
use std::collections::{BTreeMap, BTreeSet};

pub(super) fn expression(label: String, mapping: Mapping) -> Expression {
    Expression::of_mapping(label, mapping)
}

pub(super) fn template(label: String, mapping: Mapping) -> Template {
    Template::Value(expression(label, mapping))
}

/// The variables of one copy of a net.
pub(super) struct Store<'a> {
    pub prefix: String,
    pub root: &'a str,
    pub net: &'a Net,
    /// Those that are not declared, and that a mapping brings into being by the name of its element.
    undeclared: BTreeSet<String>,
}

fn written_by_task(task: &Task) -> impl Iterator<Item = String> {
    let gathered = task
        .instances
        .iter()
        .flat_map(|it| &it.gathering)
        .map(|(part, joining)| written_by(joining, &part.to));
    task.outputs.iter().map(|mapping| mapping.writes()).chain(gathered)
}

pub(super) fn untyped(name: &str) -> Parameter {
    Parameter {
        name: name.into(),
        of: Type::any(),
        is_mandatory: false,
        is_optional: false,
        default: None,
        flaw: None,
    }
}

impl<'a> Store<'a> {
    pub fn new(prefix: String, root: &'a str, net: &'a Net) -> Self {
        let undeclared = net
            .tasks
            .iter()
            .flat_map(written_by_task)
            .filter(|name| net.variable(name).is_none())
            .collect();
        Self {
            prefix,
            root,
            net,
            undeclared,
        }
    }

    pub fn engine_name(&self, name: &str) -> String {
        format!("{}/{name}", self.prefix)
    }

    pub fn variables(&self) -> Vec<Variable> {
        let undeclared = self.undeclared.iter().map(|name| Variable {
            parameter: untyped(name),
            initial: Element::new(name, []),
        });
        self.net.variables.iter().cloned().chain(undeclared).collect()
    }

    pub fn document_of(&self, variables: &[Variable]) -> Document {
        let source = |variable: &Variable| Source::Variable(self.engine_name(&variable.parameter.name));
        Document {
            root: self.root.into(),
            variables: variables.iter().map(source).collect(),
        }
    }

    pub fn view(&self) -> View<'_> {
        View {
            store: self,
            written: BTreeMap::new(),
        }
    }
}

/// A net's variables at a moment when some have new values that are yet to be assigned.
pub(super) struct View<'s> {
    pub store: &'s Store<'s>,
    pub written: BTreeMap<String, Source>,
}

impl View<'_> {
    /// With only what these can read, so that no other variable has to travel or be shared.
    pub fn document_for<'q>(&self, queries: impl IntoIterator<Item = &'q Script>) -> Document {
        let reads = queries
            .into_iter()
            .flat_map(|query| &query.parsed)
            .map(|query| query.children_read());
        let reads: Option<Vec<BTreeSet<String>>> = reads.collect();
        self.document_with(|name| {
            reads
                .as_ref()
                .is_none_or(|reads| reads.iter().any(|read| read.contains(name)))
        })
    }

    fn document_with(&self, is_wanted: impl Fn(&str) -> bool) -> Document {
        let names = self
            .store
            .net
            .variables
            .iter()
            .map(|variable| &variable.parameter.name)
            .chain(&self.store.undeclared);
        let names = names.filter(|name| is_wanted(name));
        let source = |name: &String| {
            self.written
                .get(name)
                .cloned()
                .unwrap_or_else(|| Source::Variable(self.store.engine_name(name)))
        };
        Document {
            root: self.store.root.into(),
            variables: names.map(source).collect(),
        }
    }

    pub fn whole(&self) -> Document {
        self.document_with(|_| true)
    }

    pub fn assignments(&self) -> impl Iterator<Item = (String, Template)> {
        self.written.iter().map(|(name, source)| {
            (
                self.store.engine_name(name),
                template(name.clone(), Mapping::Take(source.clone())),
            )
        })
    }
}

impl Translator<'_> {
    pub(super) fn signature(&self, decomposition: &Decomposition, variables: &[Variable]) -> Signature {
        Signature {
            root: self.specification.root_element(decomposition).into(),
            parameters: variables.iter().map(|variable| variable.parameter.clone()).collect(),
            is_checked: self.specification.is_typed,
        }
    }
}
