//! The expressions that start with a keyword: FLWOR, quantifiers, `if` and `switch`.

use super::{Parsed, Parser, types::typed, unsupported};
use crate::query::ast::{Clause, Expr, Key, Operator, SequenceType, Typing};
use crate::query::library::Builtin;

const REFUSED: [(&[&str], &str); 8] = [
    (&["typeswitch", "("], "`typeswitch`"),
    (&["try", "{"], "`try`"),
    (&["validate", "{"], "`validate`"),
    (&["for", "tumbling"], "a window clause"),
    (&["for", "sliding"], "a window clause"),
    (&["group", "by"], "`group by`"),
    (&["count", "$"], "the `count` clause"),
    (&["allowing", "empty"], "`allowing empty`"),
];

impl Parser<'_> {
    pub(super) fn expression(&mut self) -> Parsed<Expr> {
        let mut items = vec![self.single()?];
        while self.eat(",") {
            items.push(self.single()?);
        }
        Ok(if items.len() == 1 {
            items.remove(0)
        } else {
            Expr::Sequence(items)
        })
    }

    /// An expression, or nothing, and then `end`.
    pub(super) fn until(&mut self, end: &str) -> Parsed<Expr> {
        if self.eat(end) {
            return Ok(Expr::Sequence(Vec::new()));
        }
        let inner = self.expression()?;
        self.expect(end).map(|()| inner)
    }

    pub(super) fn single(&mut self) -> Parsed<Expr> {
        self.enter()?;
        self.refuse_keywords()?;
        let scope = self.scope.len();
        let parsed = if self.sees(&["for", "$"]) || self.sees(&["let", "$"]) {
            self.flwor()
        } else if self.sees(&["some", "$"]) || self.sees(&["every", "$"]) {
            self.quantified()
        } else if self.sees(&["if", "("]) {
            self.conditional()
        } else if self.eat_all(&["switch", "("]) {
            self.switch()
        } else {
            self.operators(0)
        };
        self.scope.truncate(scope);
        self.leave(parsed?)
    }

    fn refuse_keywords(&mut self) -> Parsed<()> {
        REFUSED
            .iter()
            .find(|(words, _)| self.sees(words))
            .map_or(Ok(()), |(_, what)| Err(unsupported(self.at, what)))
    }

    fn conditional(&mut self) -> Parsed<Expr> {
        let mut arms = Vec::new();
        while self.eat_all(&["if", "("]) {
            let test = self.expression()?;
            self.expect(")").and_then(|()| self.expect("then"))?;
            arms.push((test, self.single()?));
            self.expect("else")?;
        }
        Ok(Expr::If(arms, Box::new(self.single()?)))
    }

    /// It is a `let` and an `if` on `deep-equal`, which compares as `switch` does.
    fn switch(&mut self) -> Parsed<Expr> {
        let call = |name, arguments| Expr::Builtin(Builtin::core(name), arguments);
        let atom = |value| call("data", vec![call("zero-or-one", vec![value])]);
        let subject = atom(self.until(")")?);
        let slot = self.declare("");
        let mut arms = Vec::new();
        while arms.is_empty() || !self.eat("default") {
            let mut cases = Vec::new();
            self.expect("case")?;
            while cases.is_empty() || self.eat("case") {
                cases.push(call("deep-equal", vec![Expr::Variable(slot), atom(self.single()?)]));
            }
            self.expect("return")?;
            let first = Box::new(cases.remove(0));
            let others = cases.into_iter().map(|case| (Operator::Or, case)).collect();
            arms.push((Expr::Chain(first, others), self.single()?));
        }
        self.expect("return")?;
        Ok(Expr::Flwor(
            vec![Clause::Let(slot, subject)],
            Box::new(Expr::If(arms, Box::new(self.single()?))),
        ))
    }

    fn quantified(&mut self) -> Parsed<Expr> {
        let is_every = !self.eat("some") && self.eat("every");
        let mut clauses = Vec::new();
        self.list(&mut clauses, Self::iteration)?;
        self.expect("satisfies")?;
        Ok(Expr::Quantified {
            is_every,
            clauses,
            test: Box::new(self.single()?),
        })
    }

    fn flwor(&mut self) -> Parsed<Expr> {
        let mut clauses = Vec::new();
        loop {
            self.refuse_keywords()?;
            if self.eat("for") {
                self.list(&mut clauses, Self::iteration)?;
            } else if self.eat("let") {
                self.list(&mut clauses, Self::assignment)?;
            } else if self.eat("where") {
                clauses.push(Clause::Where(self.single()?));
            } else if self.eat_all(&["order", "by"]) || self.eat_all(&["stable", "order", "by"]) {
                let mut keys = Vec::new();
                self.list(&mut keys, Self::key)?;
                clauses.push(Clause::Order(keys));
            } else {
                self.expect("return")?;
                return Ok(Expr::Flwor(clauses, Box::new(self.single()?)));
            }
        }
    }

    pub(super) fn list<T>(&mut self, items: &mut Vec<T>, item: fn(&mut Self) -> Parsed<T>) -> Parsed<()> {
        loop {
            items.push(item(self)?);
            if !self.eat(",") {
                return Ok(());
            }
        }
    }

    fn iteration(&mut self) -> Parsed<Clause> {
        let name = self.variable_name()?;
        let declared = self.declared_type()?.map(|each| SequenceType {
            least: 0,
            most: usize::MAX,
            ..each
        });
        self.refuse_keywords()?;
        let position = if self.eat("at") {
            Some(self.variable_name()?)
        } else {
            None
        };
        self.expect("in")?;
        let source = typed(self.single()?, Typing::Treat, declared);
        Ok(Clause::For {
            slot: self.declare(name),
            position: position.map(|name| self.declare(name)),
            source,
        })
    }

    fn assignment(&mut self) -> Parsed<Clause> {
        let name = self.variable_name()?;
        let declared = self.declared_type()?;
        self.expect(":=")?;
        let value = typed(self.single()?, Typing::Treat, declared);
        Ok(Clause::Let(self.declare(name), value))
    }

    fn key(&mut self) -> Parsed<Key> {
        let value = self.single()?;
        let is_descending = !self.eat("ascending") && self.eat("descending");
        let is_empty_greatest = !self.eat_all(&["empty", "least"]) && self.eat_all(&["empty", "greatest"]);
        if self.sees(&["collation"]) {
            return Err(unsupported(self.at, "a collation"));
        }
        Ok(Key {
            value,
            is_descending,
            is_empty_greatest,
        })
    }
}
