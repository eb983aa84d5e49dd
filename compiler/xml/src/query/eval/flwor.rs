//! FLWOR expressions and quantifiers, as a table of bindings that each clause works on in turn.

use super::{Binding, Focus, Machine, Sequence, check_items, one};
use crate::query::Outcome;
use crate::query::ast::{Clause, Expr, Key, Slot};
use crate::query::value::{Atom, Type};
use std::{cmp::Ordering, rc::Rc};

type Row = Vec<(Slot, Binding)>;

impl Machine<'_> {
    pub(super) fn flwor(&mut self, clauses: &[Clause], body: &Expr, focus: Option<Focus>) -> Outcome<Sequence> {
        let mut all = Vec::new();
        for row in self.rows(clauses, focus)? {
            self.load(&row)?;
            all.append(&mut self.eval(body, focus)?);
            check_items(all.len())?;
        }
        Ok(all)
    }

    pub(super) fn quantified(
        &mut self,
        is_every: bool,
        clauses: &[Clause],
        test: &Expr,
        focus: Option<Focus>,
    ) -> Outcome<Sequence> {
        for row in self.rows(clauses, focus)? {
            self.load(&row)?;
            if self.test(test, focus)? != is_every {
                return Ok(one(Atom::Boolean(!is_every)));
            }
        }
        Ok(one(Atom::Boolean(is_every)))
    }

    fn load(&mut self, row: &Row) -> Outcome<()> {
        for (slot, binding) in row {
            self.variables[*slot] = Some(binding.clone());
        }
        self.spend(row.len())
    }

    fn rows(&mut self, clauses: &[Clause], focus: Option<Focus>) -> Outcome<Vec<Row>> {
        let mut rows = vec![Row::new()];
        for clause in clauses {
            let mut next = Vec::new();
            let mut ranks = Vec::new();
            self.spend(1)?;
            for mut row in rows {
                self.load(&row)?;
                match clause {
                    Clause::For { slot, position, source } => {
                        let values = self.eval(source, focus)?;
                        self.multiply(&row, *slot, *position, values, &mut next)?;
                        continue;
                    }
                    Clause::Let(slot, value) => row.push((*slot, Rc::new(self.eval(value, focus)))),
                    Clause::Where(test) if !self.test(test, focus)? => continue,
                    Clause::Where(_) => {}
                    Clause::Order(keys) => ranks.push(self.rank(keys, focus)?),
                }
                next.push(row);
            }
            rows = if let Clause::Order(keys) = clause {
                self.ordered(next, ranks, keys)?
            } else {
                next
            };
        }
        Ok(rows)
    }

    fn multiply(
        &mut self,
        row: &Row,
        slot: Slot,
        position: Option<Slot>,
        values: Sequence,
        rows: &mut Vec<Row>,
    ) -> Outcome<()> {
        check_items(rows.len() + values.len())?;
        self.spend(values.len() * (row.len() + 4))?;
        for (index, value) in values.into_iter().enumerate() {
            let position = position.map(|slot| (slot, Rc::new(Ok(one(Atom::count(index + 1))))));
            rows.push(
                row.iter()
                    .cloned()
                    .chain([(slot, Rc::new(Ok(vec![value])))])
                    .chain(position)
                    .collect(),
            );
        }
        Ok(())
    }

    fn rank(&mut self, keys: &[Key], focus: Option<Focus>) -> Outcome<Vec<Option<Atom>>> {
        let mut rank = Vec::new();
        for key in keys {
            let values = self.eval(&key.value, focus)?;
            rank.push(self.optional(&values)?);
        }
        Ok(rank)
    }

    fn ordered(&mut self, rows: Vec<Row>, mut ranks: Vec<Vec<Option<Atom>>>, keys: &[Key]) -> Outcome<Vec<Row>> {
        // Sorting may panic unless the order is total, so each column is first brought to one type.
        for column in 0..keys.len() {
            let has = |kind: &Type| {
                ranks
                    .iter()
                    .any(|rank| rank[column].as_ref().is_some_and(|it| it.kind() == *kind))
            };
            let widest = [Type::Double, Type::Float].into_iter().find(has);
            let mut first = None;
            for atom in ranks.iter_mut().filter_map(|rank| rank[column].as_mut()) {
                atom.order(first.get_or_insert_with(|| atom.clone()))?;
                self.spend(atom.weight() * rows.len().ilog2() as usize / 2)?;
                if let Some(widest) = widest {
                    *atom = atom.cast(widest)?;
                }
            }
        }
        let mut ranked: Vec<_> = ranks.into_iter().zip(rows).collect();
        ranked.sort_by(|(left, _), (right, _)| {
            let mut orders = keys
                .iter()
                .zip(left.iter().zip(right))
                .map(|(key, (left, right))| compare(key, left, right));
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        });
        Ok(ranked.into_iter().map(|(_, row)| row).collect())
    }
}

fn compare(key: &Key, left: &Option<Atom>, right: &Option<Atom>) -> Ordering {
    let class = |atom: &Option<Atom>| atom.as_ref().map_or(0, |atom| if atom.is_nan() { 1 } else { 2 });
    let classes = if key.is_empty_greatest {
        class(right).cmp(&class(left))
    } else {
        class(left).cmp(&class(right))
    };
    let order = left
        .as_ref()
        .zip(right.as_ref())
        .and_then(|(left, right)| left.order(right).ok()?)
        .unwrap_or(classes);
    if key.is_descending { order.reverse() } else { order }
}
