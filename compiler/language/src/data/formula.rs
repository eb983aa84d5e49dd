//! One expression that scores many items for each request.
//!
//! CEL evaluates the branches that read only the request, once per request, and those that read only an item, once
//! per change of the item. That leaves a few operators on scalars for each pair, which are applied here. Whenever
//! their answer is not plain, the caller asks CEL for the whole.

use super::{Evaluator, Expression};
use cel::IdedExpr;
use cel::common::ast::{EntryExpr, Expr, operators};
use std::cmp::Ordering;
use std::sync::Arc;

/// Larger ints lose digits as doubles.
const EXACT: u64 = 1 << 53;

#[derive(Debug)]
pub struct Formula {
    root: Term,
    of_request: Vec<Expression>,
    of_item: Vec<Expression>,
}

/// The value of a branch.
#[derive(Clone, Debug)]
pub struct Part(Option<Scalar<Arc<String>>>);

#[derive(Clone, Copy, Debug)]
enum Scalar<Text> {
    Int(i64),
    Double(f64),
    Bool(bool),
    Text(Text),
}

#[derive(Debug)]
enum Term {
    Request(usize),
    Item(usize),
    Binary(Operator, Box<[Term; 2]>),
    Choice(Box<[Term; 3]>),
    Negative(Box<Term>),
    Unknown,
}

#[derive(Clone, Copy, Debug)]
enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    /// Holds for less, equal and greater as given.
    Compare([bool; 3]),
    And,
    Or,
}

fn operator(name: &str) -> Option<Operator> {
    Some(match name {
        "@add" => Operator::Add,
        "@subtract" => Operator::Subtract,
        "@multiply" => Operator::Multiply,
        "@divide" => Operator::Divide,
        operators::LESS => Operator::Compare([true, false, false]),
        operators::LESS_EQUALS => Operator::Compare([true, true, false]),
        operators::EQUALS => Operator::Compare([false, true, false]),
        operators::NOT_EQUALS => Operator::Compare([true, false, true]),
        operators::GREATER_EQUALS => Operator::Compare([false, true, true]),
        operators::GREATER => Operator::Compare([false, false, true]),
        operators::LOGICAL_AND => Operator::And,
        operators::LOGICAL_OR => Operator::Or,
        _ => return None,
    })
}

fn mentions(tree: &IdedExpr, name: &str) -> bool {
    let inside = |tree: &IdedExpr| mentions(tree, name);
    match &tree.expr {
        Expr::Ident(found) => found == name,
        Expr::Unspecified | Expr::Literal(_) | Expr::Struct(_) => false,
        Expr::Select(select) => inside(&select.operand),
        Expr::Call(call) => call.target.as_deref().into_iter().chain(&call.args).any(inside),
        Expr::List(list) => list.elements.iter().any(inside),
        Expr::Map(map) => (map.entries.iter())
            .any(|entry| matches!(&entry.expr, EntryExpr::MapEntry(it) if inside(&it.key) || inside(&it.value))),
        Expr::Comprehension(it) => [&it.iter_range, &it.accu_init, &it.loop_cond, &it.loop_step, &it.result]
            .into_iter()
            .any(inside),
    }
}

impl Formula {
    /// Every variable but `request` belongs to the item.
    pub fn new(expression: &Expression, request: &str) -> Self {
        let mut formula = Self {
            root: Term::Unknown,
            of_request: Vec::new(),
            of_item: Vec::new(),
        };
        formula.root = formula.split(expression, expression.tree(), request);
        formula
    }

    fn split(&mut self, whole: &Expression, tree: &IdedExpr, request: &str) -> Term {
        let reads: Vec<String> = whole
            .reads()
            .iter()
            .filter(|name| mentions(tree, name))
            .cloned()
            .collect();
        if reads.iter().all(|name| name == request) {
            self.of_request.push(whole.branch(tree, reads));
            return Term::Request(self.of_request.len() - 1);
        }
        if reads.iter().all(|name| name != request) {
            self.of_item.push(whole.branch(tree, reads));
            return Term::Item(self.of_item.len() - 1);
        }
        let Expr::Call(call) = &tree.expr else {
            return Term::Unknown;
        };
        let mut split = |tree| self.split(whole, tree, request);
        match (call.func_name.as_str(), operator(&call.func_name), &call.args[..]) {
            (_, Some(operator), [left, right]) => Term::Binary(operator, Box::new([left, right].map(split))),
            (operators::CONDITIONAL, _, [test, yes, no]) => Term::Choice(Box::new([test, yes, no].map(split))),
            (operators::NEGATE, _, [operand]) => Term::Negative(Box::new(split(operand))),
            _ => Term::Unknown,
        }
    }

    pub fn parts_of_request(&self, evaluator: &mut Evaluator) -> Vec<Part> {
        parts(&self.of_request, evaluator)
    }

    pub fn parts_of_item(&self, evaluator: &mut Evaluator) -> Vec<Part> {
        parts(&self.of_item, evaluator)
    }

    /// Nothing if the value is not a number, or only CEL can tell.
    pub fn score(&self, request: &[Part], item: &[Part]) -> Option<f64> {
        match self.root.value(request, item)? {
            Scalar::Int(int) => Some(int as f64),
            Scalar::Double(double) => Some(double).filter(|double| double.is_finite()),
            Scalar::Bool(_) | Scalar::Text(_) => None,
        }
    }
}

fn parts(branches: &[Expression], evaluator: &mut Evaluator) -> Vec<Part> {
    let scalar = |branch| match evaluator.evaluate(branch).ok()? {
        cel::Value::Int(int) => Some(Scalar::Int(int)),
        cel::Value::Float(double) => Some(Scalar::Double(double)),
        cel::Value::Bool(flag) => Some(Scalar::Bool(flag)),
        cel::Value::String(text) => Some(Scalar::Text(text)),
        _ => None,
    };
    branches.iter().map(scalar).map(Part).collect()
}

impl Part {
    fn value(&self) -> Option<Scalar<&String>> {
        Some(match self.0.as_ref()? {
            Scalar::Int(int) => Scalar::Int(*int),
            Scalar::Double(double) => Scalar::Double(*double),
            Scalar::Bool(flag) => Scalar::Bool(*flag),
            Scalar::Text(text) => Scalar::Text(&**text),
        })
    }
}

impl Term {
    fn value<'a>(&self, request: &'a [Part], item: &'a [Part]) -> Option<Scalar<&'a String>> {
        match self {
            Self::Request(at) => request.get(*at)?.value(),
            Self::Item(at) => item.get(*at)?.value(),
            Self::Binary(operator, terms) => apply(
                *operator,
                terms[0].value(request, item)?,
                terms[1].value(request, item)?,
            ),
            Self::Choice(terms) => match terms[0].value(request, item)? {
                Scalar::Bool(holds) => terms[if holds { 1 } else { 2 }].value(request, item),
                _ => None,
            },
            Self::Negative(term) => match term.value(request, item)? {
                Scalar::Int(int) => int.checked_neg().map(Scalar::Int),
                Scalar::Double(double) => Some(Scalar::Double(-double)),
                _ => None,
            },
            Self::Unknown => None,
        }
    }
}

fn apply<'a>(operator: Operator, left: Scalar<&String>, right: Scalar<&String>) -> Option<Scalar<&'a String>> {
    use {Operator::*, Scalar::*};
    let double = |scalar| match scalar {
        Int(int) if int.unsigned_abs() <= EXACT => Some(int as f64),
        Double(double) => Some(double),
        _ => None,
    };
    let verdict = |holds: [bool; 3], order: Ordering| Bool(holds[(order as i8 + 1) as usize]);
    Some(match (operator, left, right) {
        (And, Bool(left), Bool(right)) => Bool(left && right),
        (Or, Bool(left), Bool(right)) => Bool(left || right),
        (And | Or, ..) => return None,
        (Compare(holds), Text(left), Text(right)) => verdict(holds, left.cmp(right)),
        (Compare(holds), Int(left), Int(right)) => verdict(holds, left.cmp(&right)),
        (Compare(holds), ..) => verdict(holds, double(left)?.partial_cmp(&double(right)?)?),
        (Add, Int(left), Int(right)) => Int(left.checked_add(right)?),
        (Subtract, Int(left), Int(right)) => Int(left.checked_sub(right)?),
        (Multiply, Int(left), Int(right)) => Int(left.checked_mul(right)?),
        (Divide, Int(left), Int(right)) => Int(left.checked_div(right)?),
        (Add, ..) => Double(double(left)? + double(right)?),
        (Subtract, ..) => Double(double(left)? - double(right)?),
        (Multiply, ..) => Double(double(left)? * double(right)?),
        (Divide, ..) => Double(double(left)? / double(right)?),
    })
}
