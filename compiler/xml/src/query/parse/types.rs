//! Types, and the tests that nodes are put to.

use super::{Parsed, Parser, unsupported};
use crate::Problem;
use crate::query::ast::{Axis, Expr, ItemType, SequenceType, Test, Typing};
use crate::query::value::Type;

const TYPINGS: [([&str; 2], Typing); 4] = [
    (["cast", "as"], Typing::Cast),
    (["castable", "as"], Typing::Castable),
    (["treat", "as"], Typing::Treat),
    (["instance", "of"], Typing::Instance),
];

pub fn typed(value: Expr, typing: Typing, target: Option<SequenceType>) -> Expr {
    match target {
        Some(target) => Expr::Typed(Box::new(value), typing, Box::new(target)),
        None => value,
    }
}

pub fn atomic(at: usize, name: &str) -> Parsed<Type> {
    Type::named(name).ok_or_else(|| Problem::at(at, format!("the type `{name}` is unknown or not supported")))
}

pub fn castable(at: usize, target: Type) -> Parsed<Type> {
    if matches!(target, Type::Any | Type::Numeric) {
        Err(unsupported(at, "a cast to this type"))
    } else {
        Ok(target)
    }
}

impl Parser<'_> {
    pub(super) fn typings(&mut self, mut value: Expr) -> Parsed<Expr> {
        for (words, typing) in TYPINGS {
            if self.eat_all(&words) {
                let is_cast = matches!(typing, Typing::Cast | Typing::Castable);
                let at = self.skip();
                let target = self.sequence_type(is_cast)?;
                match target.item {
                    ItemType::Atomic(kind) if is_cast => _ = castable(at, kind)?,
                    _ if is_cast => return Err(Problem::at(at, "a cast needs an atomic type, such as `xs:integer`")),
                    // Values do not remember that they were of a derived type.
                    ItemType::Atomic(kind) if typing == Typing::Instance && kind.is_derived() => {
                        return Err(unsupported(at, &format!("`instance of {}`", target.spelling)));
                    }
                    _ => {}
                }
                value = typed(value, typing, Some(target));
            }
        }
        Ok(value)
    }

    pub(super) fn declared_type(&mut self) -> Parsed<Option<SequenceType>> {
        self.eat("as").then(|| self.sequence_type(false)).transpose()
    }

    fn sequence_type(&mut self, is_single: bool) -> Parsed<SequenceType> {
        let at = self.skip();
        let is_empty = self.eat_all(&["empty-sequence", "(", ")"]);
        let item = if is_empty || self.eat_all(&["item", "(", ")"]) {
            ItemType::Any
        } else if let Some(test) = self.kind_test()? {
            ItemType::Node(test)
        } else {
            ItemType::Atomic(atomic(at, self.name()?)?)
        };
        let (least, most) = match () {
            () if is_empty => (0, 0),
            () if self.eat("?") => (0, 1),
            () if !is_single && self.eat("*") => (0, usize::MAX),
            () if !is_single && self.eat("+") => (1, usize::MAX),
            () => (1, 1),
        };
        Ok(SequenceType {
            item,
            least,
            most,
            spelling: format!("{:.60}", self.text[at..self.at].trim()),
        })
    }

    pub(super) fn kind_test(&mut self) -> Parsed<Option<Test>> {
        let kinds = [
            "text",
            "node",
            "element",
            "attribute",
            "document-node",
            "comment",
            "processing-instruction",
        ];
        let test = match kinds.into_iter().find(|kind| self.eat_all(&[kind, "("])) {
            None => return Ok(None),
            Some("text") => Test::Text,
            Some("node") => Test::Node,
            Some("document-node") => Test::Document,
            Some("element") if self.sees(&[")"]) => Test::Element(None),
            Some("element") => self.name_test(Axis::Child)?,
            Some("attribute") if self.sees(&[")"]) => Test::Attribute(None),
            Some("attribute") => self.name_test(Axis::Attribute)?,
            Some(_) => Test::Nothing,
        };
        if self.sees(&[","]) {
            return Err(unsupported(self.at, "a test of a node's schema type"));
        }
        self.expect(")").map(|()| Some(test))
    }

    pub(super) fn name_test(&mut self, axis: Axis) -> Parsed<Test> {
        let at = self.skip();
        let is_in_any_namespace = self.take("*:");
        let name = if !is_in_any_namespace && self.take("*") {
            None
        } else {
            Some(self.name()?)
        };
        if name.is_some_and(|name| name.contains(':')) || self.rest().starts_with(":*") {
            return Err(unsupported(
                at,
                "a name with a prefix in a path (the data has no namespaces)",
            ));
        }
        if name.is_some() && self.rest().starts_with('#') {
            return Err(unsupported(at, "a reference to a function"));
        }
        if axis == Axis::Attribute {
            return Ok(Test::Attribute(name.map(Box::from)));
        }
        if self.is_in_default_namespace && name.is_some() && !is_in_any_namespace {
            return Err(unsupported(
                at,
                "a path inside an element with `xmlns` (the data has no namespaces)",
            ));
        }
        Ok(Test::Element(name.map(Box::from)))
    }
}
