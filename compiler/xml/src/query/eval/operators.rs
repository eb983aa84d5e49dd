//! Operators on sequences.

use super::{Focus, Machine, Sequence, check_items, node_of, one};
use crate::query::Outcome;
use crate::query::ast::{Expr, ItemType, Operator, SequenceType, Typing};
use crate::query::value::{Atom, Comparison, Decimal, Type, Value, truth};
use std::collections::BTreeSet;

impl Machine<'_> {
    pub(super) fn chain(&mut self, first: &Expr, rest: &[(Operator, Expr)], focus: Option<Focus>) -> Outcome<Sequence> {
        let mut left = self.eval(first, focus)?;
        for (operator, right) in rest {
            let is_or = *operator == Operator::Or;
            left = if (is_or || *operator == Operator::And) && truth(&left)? == is_or {
                self.spend(1).map(|()| one(Atom::Boolean(is_or)))
            } else {
                self.eval(right, focus)
                    .and_then(|right| self.operate(*operator, &left, &right))
            }?;
        }
        Ok(left)
    }

    fn operate(&mut self, operator: Operator, left: &[Value], right: &[Value]) -> Outcome<Sequence> {
        let atom = match operator {
            Operator::Or | Operator::And => Some(Atom::Boolean(truth(right)?)),
            Operator::General(comparison) => Some(Atom::Boolean(self.any_pair(comparison, left, right)?)),
            Operator::Value(comparison) => match self.pair(left, right)? {
                Some((left, right)) => Some(Atom::Boolean(comparison.of_values(&left, &right)?)),
                None => None,
            },
            Operator::Node(comparison) => match (left, right) {
                ([], _) | (_, []) => None,
                ([left], [right]) => {
                    let order = self.place(node_of(left)?)?.cmp(&self.place(node_of(right)?)?);
                    Some(Atom::Boolean(comparison.accepts(order)))
                }
                _ => return Err("`is`, `<<` and `>>` compare one node with another".into()),
            },
            Operator::Concatenate => {
                let atoms = [self.optional(left)?, self.optional(right)?];
                Some(Atom::string(&self.join(
                    &atoms.into_iter().flatten().map(Value::Atom).collect::<Sequence>(),
                    "",
                )?))
            }
            Operator::Arithmetic(arithmetic) => {
                self.spend(4)?;
                self.pair(left, right)?
                    .map(|(left, right)| arithmetic.apply(left, right))
                    .transpose()?
            }
            Operator::Range => return self.range(left, right),
            Operator::Union | Operator::Intersect | Operator::Except => return self.combine(operator, left, right),
        };
        Ok(atom.map(one).unwrap_or_default())
    }

    fn pair(&mut self, left: &[Value], right: &[Value]) -> Outcome<Option<(Atom, Atom)>> {
        Ok(self.optional(left)?.zip(self.optional(right)?))
    }

    fn any_pair(&mut self, comparison: Comparison, left: &[Value], right: &[Value]) -> Outcome<bool> {
        let right = self.atoms(right)?;
        for left in self.atoms(left)? {
            for right in &right {
                self.spend(left.weight().max(right.weight()))?;
                if comparison.in_general(&left, right)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn range(&mut self, from: &[Value], to: &[Value]) -> Outcome<Sequence> {
        let Some((from, to)) = self.pair(from, to)? else {
            return Ok(Vec::new());
        };
        let bound = |atom: Atom| {
            let number = atom.convert(Type::Integer)?.exact().and_then(Decimal::whole);
            number
                .and_then(|it| i64::try_from(it).ok())
                .ok_or(String::from("the end of a range is too large"))
        };
        let range = bound(from)?..=bound(to)?;
        check_items(range.size_hint().0)?;
        self.spend(range.size_hint().0)?;
        Ok(range.map(|number| Value::Atom(Atom::integer(number))).collect())
    }

    fn combine(&mut self, operator: Operator, left: &[Value], right: &[Value]) -> Outcome<Sequence> {
        let set = |values: &[Value]| values.iter().map(node_of).collect::<Outcome<BTreeSet<_>>>();
        self.spend(left.len() + right.len())?;
        let left = set(left)?;
        let right = set(right)?;
        let nodes = match operator {
            Operator::Union => &left | &right,
            Operator::Intersect => &left & &right,
            _ => &left - &right,
        };
        Ok(self
            .sort(nodes.into_iter().collect())?
            .into_iter()
            .map(Value::Node)
            .collect())
    }

    pub(super) fn typed(&mut self, mut values: Sequence, typing: Typing, target: &SequenceType) -> Outcome<Sequence> {
        let is_counted = (target.least..=target.most).contains(&values.len());
        if let ItemType::Atomic(kind) = target.item
            && is_counted
            && !matches!(typing, Typing::Instance | Typing::Treat)
        {
            let change = |atom: Atom| {
                if typing == Typing::Convert {
                    atom.convert(kind)
                } else {
                    atom.cast(kind)
                }
            };
            self.spend(4 * values.len())?;
            let changed: Outcome<_> = self
                .atoms(&values)?
                .into_iter()
                .map(|it| change(it).map(Value::Atom))
                .collect();
            return if typing == Typing::Castable {
                Ok(one(Atom::Boolean(changed.is_ok())))
            } else {
                changed
            };
        }
        let fits = |value: &Value| match (&target.item, value) {
            (ItemType::Any, _) => true,
            (ItemType::Node(test), Value::Node(node)) => self.nodes[*node].data.passes(test),
            (ItemType::Atomic(kind), Value::Atom(atom)) => atom.is_a(*kind),
            _ => false,
        };
        let is_instance = is_counted && values.iter().all(fits);
        if matches!(typing, Typing::Instance | Typing::Castable) {
            values = one(Atom::Boolean(is_instance));
        } else if !is_instance {
            let kind = if is_counted { " of another type" } else { "" };
            return Err(format!(
                "expected {}, but got {} item(s){kind}",
                target.spelling,
                values.len()
            ));
        }
        Ok(values)
    }
}
