//! The XQuery of mappings and predicates. `docs/xquery.md` says how much of the language that is.

mod analysis;
mod ast;
mod eval;
mod library;
mod parse;
mod value;

use crate::{Element, Problem};
use std::{collections::BTreeSet, sync::Arc};

/// The most that a string, a constructed element or a whole result may hold.
const MAX_BYTES: usize = 4 << 20;
/// As many as `Element::parse` would read back.
const MAX_ATTRIBUTES: usize = 256;

type Outcome<T> = Result<T, String>;

#[derive(Clone, Debug)]
pub struct Query(Arc<ast::Module>);

/// An item that is no element is given as its string value, and a document as its root element.
#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    Element(Element),
    Text(String),
}

pub struct Context<'a> {
    /// The context item is the document around it.
    pub root: &'a Element,
    /// Milliseconds since 1970, in UTC.
    pub now: i64,
}

impl Query {
    pub fn parse(text: &str) -> Result<Query, Problem> {
        parse::module(text).map(|module| Self(Arc::new(module)))
    }

    pub fn evaluate(&self, context: &Context) -> Result<Vec<Item>, String> {
        let mut machine = eval::Machine::new(&self.0, context);
        let values = machine.run()?;
        machine.export(&values)
    }

    /// `boolean(…)` of the query.
    pub fn holds(&self, context: &Context) -> Result<bool, String> {
        value::truth(&eval::Machine::new(&self.0, context).run()?)
    }

    /// The names of the root element's children on which the result can depend; `None` if any may.
    pub fn children_read(&self) -> Option<BTreeSet<String>> {
        analysis::children_read(&self.0)
    }

    /// The name of the element that it gives, if that is the same whatever the data.
    pub fn result_name(&self) -> Option<String> {
        analysis::result_name(&self.0)
    }

    pub fn reads_clock(&self) -> bool {
        self.0.reads_clock
    }
}
