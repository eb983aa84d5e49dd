//! Paths, axes and predicates.

use super::{Focus, Machine, Sequence, check_items, focused};
use crate::query::Outcome;
use crate::query::ast::{Axis, Expr, Test};
use crate::query::value::{Atom, Node, Value, truth};

pub fn node_of(value: &Value) -> Outcome<Node> {
    match value {
        Value::Node(node) => Ok(*node),
        Value::Atom(atom) => Err(format!("expected a node, but got {}", atom.describe())),
    }
}

impl Machine<'_> {
    pub(super) fn document(&mut self, focus: Option<Focus>) -> Outcome<Sequence> {
        match self.lineage(node_of(focused(focus)?.item)?).last() {
            Some(0) => Ok(vec![Value::Node(0)]),
            _ => Err("a path cannot start with `/` inside a constructed element, which has no document".into()),
        }
    }

    /// Steps joined by `/`, or else by `!`.
    pub(super) fn path(&mut self, steps: &[Expr], is_of_nodes: bool, focus: Option<Focus>) -> Outcome<Sequence> {
        let mut values = self.eval(&steps[0], focus)?;
        // While no node is inside another, their children come out in document order.
        let mut are_apart = values.len() < 2;
        for step in &steps[1..] {
            let mut next = Vec::new();
            for (index, item) in values.iter().enumerate() {
                if is_of_nodes {
                    node_of(item)?;
                }
                next.append(&mut self.eval(
                    step,
                    Some(Focus {
                        item,
                        position: index + 1,
                        size: values.len(),
                    }),
                )?);
                check_items(next.len())?;
            }
            are_apart = next.len() < 2 || are_apart && matches!(step, Expr::Step(Axis::Child | Axis::Attribute, ..));
            let is_sorted = are_apart || values.len() == 1 && matches!(step, Expr::Step(..));
            values = if is_of_nodes && !is_sorted {
                self.in_order(next)?
            } else {
                next
            };
        }
        Ok(values)
    }

    fn in_order(&mut self, values: Sequence) -> Outcome<Sequence> {
        if values.iter().all(|value| matches!(value, Value::Atom(_))) {
            return Ok(values);
        }
        Ok(self
            .sort(values.iter().map(node_of).collect::<Outcome<_>>()?)?
            .into_iter()
            .map(Value::Node)
            .collect())
    }

    pub(super) fn step(
        &mut self,
        axis: Axis,
        test: &Test,
        predicates: &[Expr],
        focus: Option<Focus>,
    ) -> Outcome<Sequence> {
        let found = self.select(axis, test, focus)?;
        let mut found = self.filter(found, predicates)?;
        if axis.is_reverse() {
            found.reverse();
        }
        Ok(found)
    }

    pub(super) fn filtered(&mut self, base: &Expr, predicates: &[Expr], focus: Option<Focus>) -> Outcome<Sequence> {
        let values = self.eval(base, focus)?;
        self.filter(values, predicates)
    }

    fn filter(&mut self, mut values: Sequence, predicates: &[Expr]) -> Outcome<Sequence> {
        for predicate in predicates {
            let size = values.len();
            let mut kept = Vec::new();
            let mut verdict = Vec::new();
            // `$list[$i]` in a loop would otherwise use up the steps.
            let is_constant = matches!(predicate, Expr::Literal(_) | Expr::Variable(_));
            self.spend(size / 4)?;
            for (index, item) in values.into_iter().enumerate() {
                if index == 0 || !is_constant {
                    verdict = self.eval(
                        predicate,
                        Some(Focus {
                            item: &item,
                            position: index + 1,
                            size,
                        }),
                    )?;
                }
                if selects(&verdict, index + 1)? {
                    kept.push(item);
                }
            }
            values = kept;
        }
        Ok(values)
    }

    /// The nodes on an axis that pass a test, nearest first.
    fn select(&mut self, axis: Axis, test: &Test, focus: Option<Focus>) -> Outcome<Sequence> {
        let node = node_of(focused(focus)?.item)?;
        let mut found = Vec::new();
        match axis {
            Axis::Child => found.extend(self.children(node)?),
            Axis::Attribute => found.extend(self.members(node)?.filter(|member| self.is_attribute(*member))),
            Axis::Itself => found.push(node),
            Axis::Descendant => self
                .children(node)?
                .try_for_each(|child| self.subtree(child, &mut found))?,
            Axis::DescendantOrSelf => self.subtree(node, &mut found)?,
            Axis::Parent => found.extend(self.nodes[node].parent),
            Axis::Ancestor => found.extend(self.lineage(node).skip(1)),
            Axis::AncestorOrSelf => found.extend(self.lineage(node)),
            Axis::FollowingSibling | Axis::PrecedingSibling if self.is_attribute(node) => {}
            Axis::FollowingSibling | Axis::PrecedingSibling => found = self.siblings(node, axis.is_reverse())?,
            Axis::Following | Axis::Preceding => {
                for ancestor in self.lineage(node).collect::<Vec<_>>() {
                    for sibling in self.siblings(ancestor, axis.is_reverse())? {
                        let start = found.len();
                        self.subtree(sibling, &mut found)?;
                        if axis.is_reverse() {
                            found[start..].reverse();
                        }
                    }
                }
            }
        }
        self.spend(found.len() / 8)?;
        Ok(found
            .into_iter()
            .filter(|node| self.nodes[*node].data.passes(test))
            .map(Value::Node)
            .collect())
    }

    fn siblings(&mut self, node: Node, is_before: bool) -> Outcome<Vec<Node>> {
        let all = self.nodes[node]
            .parent
            .map_or(Ok(0..0), |parent| self.children(parent))?;
        Ok(if is_before {
            all.rev().filter(|it| *it < node).collect()
        } else {
            all.filter(|it| *it > node).collect()
        })
    }
}

fn selects(verdict: &[Value], position: usize) -> Outcome<bool> {
    match verdict {
        [Value::Atom(Atom::Integer(number) | Atom::Decimal(number))] => Ok(number.whole() == Some(position as i128)),
        [Value::Atom(atom @ (Atom::Float(_) | Atom::Double(_)))] => Ok(atom.double() == Some(position as f64)),
        _ => truth(verdict),
    }
}
