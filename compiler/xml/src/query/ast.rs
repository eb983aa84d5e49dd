//! A parsed query. Whatever can be chained is a flat list, so that only real nesting costs stack.

use super::library::Builtin;
use super::value::{Arithmetic, Atom, Comparison, Type};
use std::ops::Range;

/// Every declaration of a variable has its own.
pub type Slot = usize;

#[derive(Debug)]
pub struct Module {
    pub globals: Vec<(Slot, Expr)>,
    pub functions: Vec<Function>,
    pub body: Expr,
    pub slots: usize,
    pub reads_clock: bool,
}

#[derive(Debug)]
pub struct Function {
    pub parameters: Vec<Option<SequenceType>>,
    /// Those of its parameters, then those of the variables in its body.
    pub slots: Range<Slot>,
    pub body: Expr,
}

#[derive(Debug)]
pub enum Expr {
    Literal(Box<Atom>),
    Sequence(Vec<Expr>),
    Variable(Slot),
    Context,
    Root,
    Step(Axis, Test, Vec<Expr>),
    Filter(Box<Expr>, Vec<Expr>),
    Path(Vec<Expr>),
    /// The operator `!`.
    Map(Vec<Expr>),
    /// Applied from left to right.
    Chain(Box<Expr>, Vec<(Operator, Expr)>),
    If(Vec<(Expr, Expr)>, Box<Expr>),
    Flwor(Vec<Clause>, Box<Expr>),
    Quantified {
        is_every: bool,
        clauses: Vec<Clause>,
        test: Box<Expr>,
    },
    Typed(Box<Expr>, Typing, Box<SequenceType>),
    Builtin(Builtin, Vec<Expr>),
    Call(usize, Vec<Expr>),
    /// A name and the parts of the content.
    Element(Box<Expr>, Vec<Expr>),
    Attribute(Box<Expr>, Vec<Expr>),
    Text(Box<Expr>),
}

impl Expr {
    pub fn string(text: &str) -> Self {
        Self::Literal(Box::new(Atom::string(text)))
    }

    pub fn as_string(&self) -> Option<&str> {
        if let Self::Literal(atom) = self {
            atom.as_str()
        } else {
            None
        }
    }
}

#[derive(Debug)]
pub enum Clause {
    For {
        slot: Slot,
        position: Option<Slot>,
        source: Expr,
    },
    Let(Slot, Expr),
    Where(Expr),
    Order(Vec<Key>),
}

#[derive(Debug)]
pub struct Key {
    pub value: Expr,
    pub is_descending: bool,
    pub is_empty_greatest: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operator {
    Or,
    And,
    General(Comparison),
    Value(Comparison),
    /// `is`, `<<` and `>>`.
    Node(Comparison),
    Concatenate,
    Range,
    Arithmetic(Arithmetic),
    Union,
    Intersect,
    Except,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Typing {
    Cast,
    Castable,
    Instance,
    Treat,
    /// What is done to the arguments and results of declared functions.
    Convert,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Axis {
    Child,
    Attribute,
    Itself,
    Descendant,
    DescendantOrSelf,
    Parent,
    Ancestor,
    AncestorOrSelf,
    FollowingSibling,
    PrecedingSibling,
    Following,
    Preceding,
}

impl Axis {
    pub fn is_reverse(self) -> bool {
        matches!(
            self,
            Self::Ancestor | Self::AncestorOrSelf | Self::PrecedingSibling | Self::Preceding
        )
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Test {
    Node,
    Document,
    Element(Option<Box<str>>),
    Attribute(Option<Box<str>>),
    Text,
    /// Comments and processing instructions, which the tree does not keep.
    Nothing,
}

#[derive(Clone, Debug)]
pub enum ItemType {
    Any,
    Node(Test),
    Atomic(Type),
}

#[derive(Clone, Debug)]
pub struct SequenceType {
    pub item: ItemType,
    pub least: usize,
    pub most: usize,
    /// For messages.
    pub spelling: String,
}
