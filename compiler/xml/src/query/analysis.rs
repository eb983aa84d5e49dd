//! What can be known of a query without its data.

use super::ast::{Axis, Clause, Expr, Module, Test};
use std::collections::BTreeSet;

/// Which nodes of the given document a value may hold. Constructed nodes are copies, so they count as none.
#[derive(Clone, Copy, Default)]
struct Reach {
    document: bool,
    root: bool,
    /// The least depth of any other node. It is 1 for a child of the root, whose name has been noted by then.
    depth: Option<usize>,
}

const DOCUMENT: Reach = Reach {
    document: true,
    root: false,
    depth: None,
};
/// The worst that may pass into or out of a declared function.
const CHILD: Reach = Reach {
    document: false,
    root: false,
    depth: Some(1),
};

impl Reach {
    fn or(self, other: Self) -> Self {
        let depth = self.depth.into_iter().chain(other.depth).min();
        Self {
            document: self.document || other.document,
            root: self.root || other.root,
            depth,
        }
    }
}

/// Its methods give `None` as soon as any child may matter.
struct Reader {
    names: BTreeSet<String>,
    variables: Vec<Reach>,
}

pub fn children_read(module: &Module) -> Option<BTreeSet<String>> {
    let mut reader = Reader {
        names: BTreeSet::new(),
        variables: vec![CHILD; module.slots],
    };
    for (slot, value) in &module.globals {
        reader.variables[*slot] = reader.reach(value, DOCUMENT)?;
    }
    reader.consume(module.functions.iter().map(|function| &function.body), Reach::default())?;
    reader.consume([&module.body], DOCUMENT)?;
    Some(reader.names)
}

impl Reader {
    /// For values that are looked at, not only walked through: the root's value is that of all its children.
    fn consume<'a>(&mut self, all: impl IntoIterator<Item = &'a Expr>, focus: Reach) -> Option<Reach> {
        self.any(all, focus).filter(|reach| !reach.document && !reach.root)
    }

    fn any<'a>(&mut self, all: impl IntoIterator<Item = &'a Expr>, focus: Reach) -> Option<Reach> {
        let mut reach = Reach::default();
        for expr in all {
            reach = reach.or(self.reach(expr, focus)?);
        }
        Some(reach)
    }

    fn reach(&mut self, expr: &Expr, focus: Reach) -> Option<Reach> {
        match expr {
            Expr::Literal(_) => Some(Reach::default()),
            Expr::Sequence(items) => self.any(items, focus),
            Expr::Variable(slot) => Some(self.variables[*slot]),
            Expr::Context => Some(focus),
            Expr::Root => Some(DOCUMENT),
            Expr::Step(axis, test, predicates) => {
                let reach = self.step(*axis, test, focus)?;
                self.consume(predicates, reach).and(Some(reach))
            }
            Expr::Filter(base, predicates) => {
                let reach = self.reach(base, focus)?;
                self.consume(predicates, reach).and(Some(reach))
            }
            Expr::Path(steps) | Expr::Map(steps) => steps.iter().try_fold(focus, |focus, step| self.reach(step, focus)),
            Expr::Chain(first, rest) => self.consume(rest.iter().map(|(_, next)| next).chain([&**first]), focus),
            Expr::If(arms, otherwise) => {
                self.consume(arms.iter().map(|(test, _)| test), focus)?;
                self.any(arms.iter().map(|(_, then)| then).chain([&**otherwise]), focus)
            }
            Expr::Flwor(clauses, body) => self.bind(clauses, focus).and_then(|()| self.reach(body, focus)),
            Expr::Quantified { clauses, test, .. } => {
                self.bind(clauses, focus).and_then(|()| self.consume([&**test], focus))
            }
            Expr::Typed(value, ..) => self.consume([&**value], focus),
            // `root` is the only one that gives nodes which it was not given.
            Expr::Builtin(builtin, arguments) if builtin.name == "root" => {
                self.any(arguments, focus).and(Some(DOCUMENT))
            }
            Expr::Builtin(_, arguments) => self.consume(arguments, focus),
            Expr::Call(_, arguments) => self.consume(arguments, focus).and(Some(CHILD)),
            Expr::Element(name, parts) | Expr::Attribute(name, parts) => self
                .consume(parts.iter().chain([&**name]), focus)
                .and(Some(Reach::default())),
            Expr::Text(value) => self.consume([&**value], focus).and(Some(Reach::default())),
        }
    }

    fn bind(&mut self, clauses: &[Clause], focus: Reach) -> Option<()> {
        for clause in clauses {
            match clause {
                Clause::For { slot, source, .. } | Clause::Let(slot, source) => {
                    self.variables[*slot] = self.reach(source, focus)?;
                }
                Clause::Where(test) => _ = self.consume([test], focus)?,
                Clause::Order(keys) => _ = self.consume(keys.iter().map(|key| &key.value), focus)?,
            }
        }
        Some(())
    }

    fn step(&mut self, axis: Axis, test: &Test, from: Reach) -> Option<Reach> {
        let inside = |depth| Reach {
            depth,
            ..Reach::default()
        };
        let deeper = inside(from.depth.map(|depth| depth + 1));
        match (axis, test) {
            (Axis::Itself, _) => Some(from),
            (Axis::Child, Test::Element(Some(name))) if from.root => {
                self.names.insert(name.to_string());
                Some(Reach {
                    root: from.document,
                    ..CHILD
                })
            }
            (Axis::Child, _) if !from.root => Some(Reach {
                root: from.document,
                ..deeper
            }),
            _ if from.document || from.root => None,
            _ if from.depth.is_none() => Some(from),
            (Axis::Attribute | Axis::Descendant, _) => Some(deeper),
            (Axis::DescendantOrSelf, _) => Some(from),
            _ if from.depth == Some(1) => None,
            (Axis::Parent, _) => Some(inside(from.depth.map(|depth| depth - 1))),
            (Axis::FollowingSibling | Axis::PrecedingSibling, _) => Some(from),
            _ => None,
        }
    }
}

pub fn result_name(module: &Module) -> Option<String> {
    name_of(&module.body, &mut vec![None; module.slots]).map(String::from)
}

fn name_of<'a>(expr: &'a Expr, variables: &mut [Option<&'a str>]) -> Option<&'a str> {
    match expr {
        Expr::Element(name, _) => name.as_string()?.trim().rsplit(':').next(),
        Expr::Step(_, Test::Element(name), _) => name.as_deref(),
        Expr::Variable(slot) => variables[*slot],
        Expr::Filter(base, _) => name_of(base, variables),
        Expr::Path(steps) | Expr::Map(steps) => name_of(steps.last()?, variables),
        Expr::If(arms, otherwise) => {
            let name = name_of(otherwise, variables)?;
            arms.iter()
                .all(|(_, then)| name_of(then, variables) == Some(name))
                .then_some(name)
        }
        Expr::Flwor(clauses, body) => {
            for clause in clauses {
                if let Clause::For { slot, source, .. } | Clause::Let(slot, source) = clause {
                    variables[*slot] = name_of(source, variables);
                }
            }
            name_of(body, variables)
        }
        _ => None,
    }
}
