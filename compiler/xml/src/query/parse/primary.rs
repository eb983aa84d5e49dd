//! The steps of a path: axes, literals, variables and calls.

use super::{Parsed, Parser, types, unsupported};
use crate::Problem;
use crate::query::ast::{Axis, Expr, ItemType, SequenceType, Test, Typing};
use crate::query::library::{Builtin, Pattern};
use crate::query::value::{Atom, Type, is_name_start};

/// Each is compiled to check it, which takes time.
const MAX_PATTERNS: usize = 100;

const AXES: [(&str, Axis); 12] = [
    ("child", Axis::Child),
    ("attribute", Axis::Attribute),
    ("self", Axis::Itself),
    ("descendant", Axis::Descendant),
    ("descendant-or-self", Axis::DescendantOrSelf),
    ("parent", Axis::Parent),
    ("ancestor", Axis::Ancestor),
    ("ancestor-or-self", Axis::AncestorOrSelf),
    ("following-sibling", Axis::FollowingSibling),
    ("preceding-sibling", Axis::PrecedingSibling),
    ("following", Axis::Following),
    ("preceding", Axis::Preceding),
];

const REFUSED: [(&[&str], &str); 12] = [
    (&["map", "{"], "a map"),
    (&["array", "{"], "an array"),
    (&["["], "an array"),
    (&["function", "("], "an inline function"),
    (&["namespace", "::"], "the namespace axis"),
    (&["document", "{"], "a document constructor"),
    (&["comment", "{"], "a computed comment"),
    (&["<!--"], "a comment outside an element"),
    (&["<?"], "a processing instruction outside an element"),
    (&["(#"], "a pragma"),
    (&["``["], "a string constructor"),
    (&["Q", "{"], "a name with a namespace"),
];

impl<'a> Parser<'a> {
    pub(super) fn step(&mut self) -> Parsed<Expr> {
        let base = match self.axis_step()? {
            Some((axis, test)) => return Ok(Expr::Step(axis, test, self.predicates()?)),
            None => self.primary()?,
        };
        let predicates = self.predicates()?;
        Ok(if predicates.is_empty() {
            base
        } else {
            Expr::Filter(Box::new(base), predicates)
        })
    }

    fn predicates(&mut self) -> Parsed<Vec<Expr>> {
        let mut predicates = Vec::new();
        while self.eat("[") {
            predicates.push(self.expression()?);
            self.expect("]")?;
        }
        Ok(predicates)
    }

    fn axis_step(&mut self) -> Parsed<Option<(Axis, Test)>> {
        if let Some((_, what)) = REFUSED.iter().find(|(words, _)| self.sees(words)) {
            return Err(unsupported(self.at, what));
        }
        if self.eat("..") {
            return Ok(Some((Axis::Parent, Test::Node)));
        }
        let named = AXES
            .iter()
            .find(|(name, _)| self.eat_all(&[name, "::"]))
            .map(|(_, axis)| *axis);
        if let Some(axis) = named.or_else(|| self.eat("@").then_some(Axis::Attribute)) {
            let test = self.kind_test()?.map_or_else(|| self.name_test(axis), Ok)?;
            return Ok(Some((axis, test)));
        }
        if let Some(test) = self.kind_test()? {
            return Ok(Some((
                if matches!(test, Test::Attribute(_)) {
                    Axis::Attribute
                } else {
                    Axis::Child
                },
                test,
            )));
        }
        let start = self.skip();
        let is_name = self.rest().starts_with(is_name_start) && !self.sees_computed();
        let is_test = self.rest().starts_with('*') || is_name && self.name().is_ok() && !self.eat("(");
        self.at = start;
        Ok(if is_test {
            Some((Axis::Child, self.name_test(Axis::Child)?))
        } else {
            None
        })
    }

    fn primary(&mut self) -> Parsed<Expr> {
        let at = self.skip();
        match self.rest().as_bytes() {
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => self.number(),
            [b'"' | b'\'', ..] => self.string().map(|text| Expr::string(&text)),
            [b'$', ..] => self.variable(),
            [b'<', ..] => self.direct(),
            _ if self.take(".") => Ok(Expr::Context),
            _ if self.take("(") => self.until(")"),
            _ if self.sees_computed() => self.computed(),
            _ => match self.name() {
                Ok(name) => self.call(at, name, Vec::new()),
                Err(_) => Err(self.expected("an expression")),
            },
        }
    }

    fn variable(&mut self) -> Parsed<Expr> {
        let at = self.at;
        let name = self.variable_name()?;
        let found = self
            .scope
            .iter()
            .rfind(|(known, _)| *known == name)
            .map(|(_, slot)| Expr::Variable(*slot));
        if self.sees(&["("]) || self.sees(&["?"]) {
            return Err(unsupported(at, "a function, map or array in a variable"));
        }
        found.ok_or_else(|| Problem::at(at, format!("the variable `${name}` is not declared")))
    }

    fn number(&mut self) -> Parsed<Expr> {
        let start = self.at;
        let mut kind = Type::Integer;
        let digits = |parser: &mut Self| parser.at += parser.rest().bytes().take_while(u8::is_ascii_digit).count();
        digits(self);
        if self.take(".") {
            kind = Type::Decimal;
            digits(self);
        }
        if self.take("e") || self.take("E") {
            kind = Type::Double;
            _ = self.take("+") || self.take("-");
            digits(self);
        }
        if self.rest().starts_with(is_name_start) {
            return Err(self.expected("a space after the number"));
        }
        let number = Atom::string(&self.text[start..self.at]).cast(kind);
        number
            .map(|number| Expr::Literal(Box::new(number)))
            .map_err(|message| Problem::at(start, message))
    }

    pub(super) fn call(&mut self, at: usize, name: &'a str, mut arguments: Vec<Expr>) -> Parsed<Expr> {
        if ["if", "switch", "typeswitch"].contains(&name) {
            return Err(Problem::at(at, format!("`{name}` needs parentheses around it here")));
        }
        self.expect("(")?;
        if !self.eat(")") {
            self.list(&mut arguments, Self::single)?;
            self.expect(")")?;
        }
        self.resolve(at, name, arguments)
    }

    fn resolve(&mut self, at: usize, name: &'a str, mut arguments: Vec<Expr>) -> Parsed<Expr> {
        if self.is_own_function(name) {
            return Ok(Expr::Call(self.function_number(at, name, arguments.len()), arguments));
        }
        if name.starts_with("xs:") {
            let item = ItemType::Atomic(types::castable(at, types::atomic(at, name)?)?);
            let target = SequenceType {
                item,
                least: 0,
                most: 1,
                spelling: name.into(),
            };
            let only = arguments.pop().filter(|_| arguments.is_empty());
            let only = only.ok_or_else(|| Problem::at(at, format!("`{name}` takes 1 argument")))?;
            return Ok(types::typed(only, Typing::Cast, Some(target)));
        }
        let name = name.strip_prefix("fn:").unwrap_or(name);
        let builtin = Builtin::find(name, arguments.len()).map_err(|message| Problem::at(at, message))?;
        if arguments.is_empty() && builtin.defaults_to_context {
            arguments.push(match name {
                "string-length" | "normalize-space" => Expr::Builtin(Builtin::core("string"), vec![Expr::Context]),
                _ => Expr::Context,
            });
        }
        self.reads_clock |= name.starts_with("current-");
        self.check_pattern(name, &arguments)
            .and_then(|()| builtin.check(&arguments))
            .map_err(|it| Problem::at(at, it))?;
        Ok(Expr::Builtin(builtin, arguments))
    }

    fn check_pattern(&mut self, name: &str, arguments: &[Expr]) -> Result<(), String> {
        let flags = match name {
            "matches" | "tokenize" => arguments.get(2),
            "replace" => arguments.get(3),
            _ => return Ok(()),
        };
        let pattern = arguments.get(1).and_then(Expr::as_string);
        let flags = flags.map_or(Some(""), Expr::as_string);
        match pattern.zip(flags) {
            Some((pattern, flags)) if self.patterns.insert((pattern.into(), flags.into())) => {
                if self.patterns.len() > MAX_PATTERNS {
                    return Err(format!("a query may have at most {MAX_PATTERNS} regular expressions"));
                }
                Pattern::new(pattern, flags).map(drop)
            }
            _ => Ok(()),
        }
    }
}
