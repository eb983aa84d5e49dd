//! Operators, by precedence, down to those that join the steps of a path.

use super::{Parsed, Parser};
use crate::Problem;
use crate::query::ast::{Axis, Expr, Operator, Test};
use crate::query::value::{Arithmetic::*, Atom, Comparison::*, is_name_start};

const COMPARISON: u8 = 3;
const RANGE: u8 = 5;

/// A symbol comes before any that is the start of it.
const OPERATORS: [(&str, u8, Operator); 29] = [
    ("or", 1, Operator::Or),
    ("and", 2, Operator::And),
    ("is", COMPARISON, Operator::Node(Equal)),
    ("<<", COMPARISON, Operator::Node(Less)),
    (">>", COMPARISON, Operator::Node(Greater)),
    ("=", COMPARISON, Operator::General(Equal)),
    ("!=", COMPARISON, Operator::General(Unequal)),
    ("<=", COMPARISON, Operator::General(AtMost)),
    (">=", COMPARISON, Operator::General(AtLeast)),
    ("<", COMPARISON, Operator::General(Less)),
    (">", COMPARISON, Operator::General(Greater)),
    ("eq", COMPARISON, Operator::Value(Equal)),
    ("ne", COMPARISON, Operator::Value(Unequal)),
    ("le", COMPARISON, Operator::Value(AtMost)),
    ("ge", COMPARISON, Operator::Value(AtLeast)),
    ("lt", COMPARISON, Operator::Value(Less)),
    ("gt", COMPARISON, Operator::Value(Greater)),
    ("||", 4, Operator::Concatenate),
    ("to", RANGE, Operator::Range),
    ("+", 6, Operator::Arithmetic(Add)),
    ("-", 6, Operator::Arithmetic(Subtract)),
    ("*", 7, Operator::Arithmetic(Multiply)),
    ("div", 7, Operator::Arithmetic(Divide)),
    ("idiv", 7, Operator::Arithmetic(Quotient)),
    ("mod", 7, Operator::Arithmetic(Remainder)),
    ("|", 8, Operator::Union),
    ("union", 8, Operator::Union),
    ("intersect", 9, Operator::Intersect),
    ("except", 9, Operator::Except),
];

impl Parser<'_> {
    /// Operands and those operators that bind more tightly than `above`.
    pub(super) fn operators(&mut self, above: u8) -> Parsed<Expr> {
        let first = self.operand()?;
        let mut rest = Vec::new();
        let mut last = 0;
        while let Some((level, operator)) = self.operator(above, last)? {
            self.enter()?;
            let operand = self.operators(level)?;
            rest.push((operator, self.leave(operand)?));
            last = level;
        }
        Ok(if rest.is_empty() {
            first
        } else {
            Expr::Chain(Box::new(first), rest)
        })
    }

    fn operator(&mut self, above: u8, last: u8) -> Parsed<Option<(u8, Operator)>> {
        let at = self.skip();
        match OPERATORS.iter().find(|(token, ..)| self.eat(token)) {
            Some((token, level @ (COMPARISON | RANGE), _)) if *level == last => Err(Problem::at(
                at,
                format!("`{token}` cannot be chained; use `and` or parentheses"),
            )),
            Some((_, level, operator)) if *level > above => Ok(Some((*level, *operator))),
            _ => {
                self.at = at;
                Ok(None)
            }
        }
    }

    fn operand(&mut self) -> Parsed<Expr> {
        let mut sign = None;
        while let Some((_, factor)) = [("-", -1), ("+", 1)].into_iter().find(|(token, _)| self.eat(token)) {
            sign = Some(sign.unwrap_or(1) * factor);
        }
        let mut paths = vec![self.path()?];
        while !self.sees(&["!="]) && self.eat("!") {
            paths.push(self.path()?);
        }
        let value = if paths.len() == 1 {
            paths.remove(0)
        } else {
            Expr::Map(paths)
        };
        self.suffixes(value, sign)
    }

    fn suffixes(&mut self, mut value: Expr, sign: Option<i64>) -> Parsed<Expr> {
        if let Some(sign) = sign {
            // Multiplying, unlike subtracting from zero, gives `-0` for a double.
            let factor = Expr::Literal(Box::new(Atom::integer(sign)));
            value = Expr::Chain(Box::new(value), vec![(Operator::Arithmetic(Multiply), factor)]);
        }
        let depth = self.depth;
        while self.eat("=>") {
            // Each arrow puts all before it one level deeper, which only a count over the whole query can bound.
            self.arrows += 1;
            self.depth = depth + self.arrows;
            self.enter()?;
            let at = self.skip();
            let name = self.name()?;
            value = self.call(at, name, vec![value])?;
        }
        self.depth = depth;
        self.typings(value)
    }

    fn path(&mut self) -> Parsed<Expr> {
        let mut steps = Vec::new();
        if !self.sees(&["/"]) {
            steps.push(self.step()?);
        } else if self.is_lone_slash() {
            return Ok(Expr::Root);
        } else {
            steps.push(Expr::Root);
        }
        while self.eat("/") {
            let is_deep = self.take("/");
            let step = self.step()?;
            push_step(&mut steps, step, is_deep);
        }
        Ok(if steps.len() == 1 {
            steps.remove(0)
        } else {
            Expr::Path(steps)
        })
    }

    /// Takes the slash if no step follows it.
    fn is_lone_slash(&mut self) -> bool {
        let start = self.at;
        self.at += 1;
        self.skip();
        let goes_on = self
            .rest()
            .starts_with(|it| is_name_start(it) || "/*@.($<'\"0123456789".contains(it));
        self.at = if goes_on { start } else { self.at };
        !goes_on
    }
}

fn push_step(steps: &mut Vec<Expr>, step: Expr, is_deep: bool) {
    match step {
        Expr::Step(Axis::Child, test, predicates) if is_deep && predicates.is_empty() => {
            steps.push(Expr::Step(Axis::Descendant, test, predicates));
        }
        _ if is_deep => steps.extend([Expr::Step(Axis::DescendantOrSelf, Test::Node, Vec::new()), step]),
        _ => steps.push(step),
    }
}
