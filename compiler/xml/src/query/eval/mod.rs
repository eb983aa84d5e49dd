//! Evaluation, within a budget of steps and of stack.

mod build;
mod flwor;
mod nodes;
mod operators;
mod path;

pub use path::node_of;

use super::ast::{Expr, Function, Module, Typing};
use super::library::{Builtin, Pattern};
use super::value::{Atom, Value, truth};
use super::{Context, MAX_BYTES, Outcome};
use std::{collections::BTreeMap, rc::Rc};

const MAX_STEPS: usize = 5_000_000;
const MAX_ITEMS: usize = 500_000;
const MAX_NESTING: usize = 300;

pub type Sequence = Vec<Value>;
/// Saxon evaluates a variable when it is used, so an error in one that is not used is none.
type Binding = Rc<Outcome<Sequence>>;

#[derive(Clone, Copy)]
pub struct Focus<'a> {
    pub item: &'a Value,
    pub position: usize,
    pub size: usize,
}

pub struct Machine<'a> {
    module: &'a Module,
    nodes: Vec<nodes::Entry<'a>>,
    variables: Vec<Option<Binding>>,
    steps: usize,
    depth: usize,
    pub now: i64,
    pub patterns: BTreeMap<(String, String), Rc<Pattern>>,
}

pub fn one(atom: Atom) -> Sequence {
    vec![Value::Atom(atom)]
}

pub fn check_items(count: usize) -> Outcome<()> {
    if count > MAX_ITEMS {
        Err(format!("a sequence has more than {MAX_ITEMS} items"))
    } else {
        Ok(())
    }
}

pub fn check_bytes(count: usize) -> Outcome<()> {
    if count > MAX_BYTES {
        Err(format!("a value is larger than {} MiB", MAX_BYTES >> 20))
    } else {
        Ok(())
    }
}

pub fn focused(focus: Option<Focus<'_>>) -> Outcome<Focus<'_>> {
    focus.ok_or_else(|| "there is no context item inside a function; pass it as an argument".into())
}

impl<'a> Machine<'a> {
    pub fn new(module: &'a Module, context: &Context<'a>) -> Self {
        let nodes = Vec::with_capacity(32);
        let variables = vec![None; module.slots];
        let mut machine = Self {
            module,
            nodes,
            variables,
            steps: 0,
            depth: 0,
            now: context.now,
            patterns: BTreeMap::new(),
        };
        machine.plant(nodes::Data::Document(context.root));
        machine
    }

    pub fn run(&mut self) -> Outcome<Sequence> {
        let focus = Some(Focus {
            item: &Value::Node(0),
            position: 1,
            size: 1,
        });
        for (slot, value) in &self.module.globals {
            self.variables[*slot] = Some(Rc::new(self.eval(value, focus)));
        }
        self.eval(&self.module.body, focus)
    }

    /// Once it has failed it always does, so a postponed error cannot hide that.
    pub fn spend(&mut self, steps: usize) -> Outcome<()> {
        self.steps = self.steps.saturating_add(steps);
        if self.steps > MAX_STEPS {
            Err(format!("the query takes more than {MAX_STEPS} steps"))
        } else {
            Ok(())
        }
    }

    fn eval(&mut self, expr: &Expr, focus: Option<Focus>) -> Outcome<Sequence> {
        self.spend(1)?;
        if self.depth >= MAX_NESTING {
            return Err(format!("calls and expressions are nested more than {MAX_NESTING} deep"));
        }
        self.depth += 1;
        // Every arm is one call, since an unoptimised frame has room for the temporaries of all of them.
        let outcome = match expr {
            Expr::Literal(atom) => Ok(one((**atom).clone())),
            Expr::Sequence(items) => self.sequence(items, focus),
            Expr::Variable(slot) => self.variable(*slot),
            Expr::Context => focused(focus).map(|focus| vec![focus.item.clone()]),
            Expr::Root => self.document(focus),
            Expr::Step(axis, test, predicates) => self.step(*axis, test, predicates, focus),
            Expr::Filter(base, predicates) => self.filtered(base, predicates, focus),
            Expr::Path(steps) => self.path(steps, true, focus),
            Expr::Map(steps) => self.path(steps, false, focus),
            Expr::Chain(first, rest) => self.chain(first, rest, focus),
            Expr::If(arms, otherwise) => self.conditional(arms, otherwise, focus),
            Expr::Flwor(clauses, body) => self.flwor(clauses, body, focus),
            Expr::Quantified {
                is_every,
                clauses,
                test,
            } => self.quantified(*is_every, clauses, test, focus),
            Expr::Typed(value, typing, target) => {
                self.eval(value, focus).and_then(|it| self.typed(it, *typing, target))
            }
            Expr::Builtin(builtin, arguments) => self.builtin(builtin, arguments, focus),
            Expr::Call(number, arguments) => self.call(&self.module.functions[*number], arguments, focus),
            Expr::Element(name, parts) => self.element(name, parts, focus),
            Expr::Attribute(name, parts) => self.attribute(name, parts, focus),
            Expr::Text(value) => self.text(value, focus),
        };
        self.depth -= 1;
        outcome.and_then(|values| {
            check_items(values.len())
                .and_then(|()| self.spend(values.len()))
                .map(|()| values)
        })
    }

    fn test(&mut self, expr: &Expr, focus: Option<Focus>) -> Outcome<bool> {
        truth(&self.eval(expr, focus)?)
    }

    fn sequence(&mut self, items: &[Expr], focus: Option<Focus>) -> Outcome<Sequence> {
        let mut all = Vec::new();
        for item in items {
            all.append(&mut self.eval(item, focus)?);
            check_items(all.len())?;
        }
        Ok(all)
    }

    fn variable(&self, slot: usize) -> Outcome<Sequence> {
        self.variables[slot]
            .as_deref()
            .ok_or("a variable is used before it has a value")?
            .clone()
    }

    fn conditional(&mut self, arms: &[(Expr, Expr)], otherwise: &Expr, focus: Option<Focus>) -> Outcome<Sequence> {
        for (test, then) in arms {
            if self.test(test, focus)? {
                return self.eval(then, focus);
            }
        }
        self.eval(otherwise, focus)
    }

    fn each(&mut self, all: &[Expr], focus: Option<Focus>) -> Outcome<Vec<Sequence>> {
        let mut values = Vec::with_capacity(all.len());
        for expr in all {
            values.push(self.eval(expr, focus)?);
        }
        Ok(values)
    }

    fn builtin(&mut self, builtin: &Builtin, arguments: &[Expr], focus: Option<Focus>) -> Outcome<Sequence> {
        let arguments = self.each(arguments, focus)?;
        builtin.call(self, arguments, focus)
    }

    fn call(&mut self, function: &Function, arguments: &[Expr], focus: Option<Focus>) -> Outcome<Sequence> {
        let arguments = self.each(arguments, focus)?;
        // The caller may be the same function, and need its variables afterwards.
        let saved = self.variables[function.slots.clone()].to_vec();
        let outcome = self
            .pass(function, arguments)
            .and_then(|()| self.eval(&function.body, None));
        self.variables[function.slots.clone()].clone_from_slice(&saved);
        outcome
    }

    fn pass(&mut self, function: &Function, arguments: Vec<Sequence>) -> Outcome<()> {
        self.spend(function.slots.len())?;
        for ((slot, declared), mut values) in function.slots.clone().zip(&function.parameters).zip(arguments) {
            if let Some(declared) = declared {
                values = self.typed(values, Typing::Convert, declared)?;
            }
            self.variables[slot] = Some(Rc::new(Ok(values)));
        }
        Ok(())
    }

    pub fn atom(&mut self, value: &Value) -> Outcome<Atom> {
        let atom = match value {
            Value::Node(node) => Atom::Untyped(self.string_of(*node)?),
            Value::Atom(atom) => atom.clone(),
        };
        self.spend(atom.weight()).map(|()| atom)
    }

    pub fn atoms(&mut self, values: &[Value]) -> Outcome<Vec<Atom>> {
        values.iter().map(|value| self.atom(value)).collect()
    }

    pub fn optional(&mut self, values: &[Value]) -> Outcome<Option<Atom>> {
        match values {
            [] => Ok(None),
            [value] => self.atom(value).map(Some),
            _ => Err(format!("expected at most one item, but got {}", values.len())),
        }
    }

    pub fn join(&mut self, values: &[Value], separator: &str) -> Outcome<String> {
        let mut text = String::new();
        for (index, value) in values.iter().enumerate() {
            text.push_str(if index > 0 { separator } else { "" });
            text.push_str(&self.atom(value)?.to_string());
            check_bytes(text.len())?;
        }
        self.spend(text.len() / 16).map(|()| text)
    }
}
