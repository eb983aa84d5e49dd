//! The one store. Each write is labelled with where it was made, so that an abort can discard it.

use super::{Fault, Machine, Part, Path, rules::Happening};
use crate::data::{EvaluationError, Evaluator, Expression, Template, builtin};
use crate::definition::{Action, Kind, State, StateId};
use crate::tables::Assignments;
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet};

/// By the element that a variable is private to, if any, and its name. The last write stands.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Store(BTreeMap<(Path, String), Vec<(Path, Bytes)>>);

impl Store {
    pub fn discard(&mut self, inside: &[Part]) {
        for writes in self.0.values_mut() {
            writes.retain(|(label, _)| !label.starts_with(inside));
        }
        self.0.retain(|_, writes| !writes.is_empty());
    }

    pub fn discard_exactly(&mut self, label: &[Part]) {
        for writes in self.0.values_mut() {
            writes.retain(|(other, _)| other != label);
        }
        self.0.retain(|_, writes| !writes.is_empty());
    }

    /// What was written in something that has completed now counts as written in `outside`.
    pub fn keep(&mut self, inside: &[Part], outside: &[Part]) {
        // An element's own variables end with it. Those of an element that outlasts its state stay as they are.
        self.0.retain(|(element, _), _| element != inside);
        for (_, writes) in self
            .0
            .iter_mut()
            .filter(|((element, _), _)| !element.starts_with(inside))
        {
            for (label, value) in std::mem::take(writes) {
                push(
                    writes,
                    if label.starts_with(inside) {
                        outside.into()
                    } else {
                        label
                    },
                    value,
                );
            }
        }
    }
}

fn push(writes: &mut Vec<(Path, Bytes)>, label: Path, value: Bytes) {
    writes.retain(|(earlier, _)| !earlier.starts_with(&label));
    writes.push((label, value));
}

impl<'d> Machine<'d> {
    /// The variables that are private to each element of an `each`: all that its work writes.
    pub(super) fn private_to(&self, state: &'d State) -> BTreeSet<&'d str> {
        let Some(each) = &state.each else {
            return BTreeSet::new();
        };
        let mut names = BTreeSet::from([each.item.as_str(), builtin::INDEX]);
        self.written_by_work(state, &mut names);
        names
    }

    fn written_by_work(&self, state: &'d State, names: &mut BTreeSet<&'d str>) {
        if let Kind::Set(assignments) = &state.kind {
            names.extend(assignments.iter().map(|(name, _)| name.as_str()));
        }
        for inner in state.regions().iter().flat_map(|region| &region.states) {
            self.written_by(*inner, names);
        }
    }

    fn written_by(&self, id: StateId, names: &mut BTreeSet<&'d str>) {
        let state = &self.definition.states[id];
        names.extend(
            state
                .next
                .iter()
                .flat_map(|next| &next.set)
                .map(|(name, _)| name.as_str())
                .chain(state.store.as_deref()),
        );
        for action in state.rules.iter().flat_map(|rule| &rule.actions) {
            match action {
                Action::Set(assignments) => names.extend(assignments.iter().map(|(name, _)| name.as_str())),
                other => other
                    .inlines()
                    .iter()
                    .for_each(|inline| self.written_by(*inline, names)),
            }
        }
        if state.each.is_none() {
            self.written_by_work(state, names);
        }
    }

    fn key(&self, at: &[Part], name: &str) -> (Path, String) {
        let mut around = (0..=at.len()).rev().map(|length| &at[..length]);
        let element = around.find(|path| {
            matches!(path.last(), Some(Part::Work(_))) && self.private_to(self.state(path)).contains(name)
        });
        (element.unwrap_or_default().into(), name.into())
    }

    pub(super) fn read(&self, at: &[Part], name: &str) -> Option<Bytes> {
        let mut events = (0..=at.len())
            .rev()
            .filter_map(|length| self.now.handlers.get(&at[..length]))
            .map(|reaction| &reaction.event);
        match name {
            builtin::INSTANCE => Some(serde_json::json!({"id": self.instance}).to_string().into()),
            builtin::NOW => Some(self.clock.to_string().into()),
            builtin::SIGNAL => events.find_map(|event| {
                if let Happening::Signal(_, payload) = event {
                    Some(payload.clone())
                } else {
                    None
                }
            }),
            builtin::FAULT => events.find_map(|event| {
                if let Happening::Fault(fault) = event {
                    Some(fault.json.clone())
                } else {
                    None
                }
            }),
            _ => Some(self.now.store.0.get(&self.key(at, name))?.last()?.1.clone()),
        }
    }

    pub(super) fn write(&mut self, label: &[Part], name: &str, value: Bytes) {
        let key = self.key(label, name);
        push(self.now.store.0.entry(key).or_default(), label.into(), value);
    }

    /// The variables of the instance as a whole.
    pub fn variables(&self) -> impl Iterator<Item = (&str, &Bytes)> {
        let outermost = self.now.store.0.iter().filter(|((element, _), _)| element.is_empty());
        outermost.filter_map(|((_, name), writes)| Some((name.as_str(), &writes.last()?.1)))
    }

    fn evaluate<T>(
        &self,
        at: &[Part],
        result: Option<&Bytes>,
        work: impl FnOnce(&mut Evaluator) -> Result<T, EvaluationError>,
    ) -> Result<T, Fault> {
        let lookup = |name: &str| {
            if name == builtin::RESULT {
                result.cloned()
            } else {
                self.read(at, name)
            }
        };
        work(&mut Evaluator::new(&lookup)).map_err(|error| self.fault(at, error.fault_type(), &error.to_string()))
    }

    pub(super) fn render(&self, at: &[Part], template: &Template) -> Result<Bytes, Fault> {
        self.evaluate(at, None, |evaluator| evaluator.render(template))
    }

    pub(super) fn result_of(&self, work: &[Part], reply: Bytes) -> Result<Bytes, Fault> {
        let Some(template) = self.state(work).call().and_then(|call| call.reply.as_ref()) else {
            return Ok(reply);
        };
        self.evaluate(work, Some(&reply), |evaluator| evaluator.render(template))
    }

    /// Evaluates the request of the work's `undo`, for the fault that this may be.
    pub(super) fn prepare_undo(&self, work: &[Part], result: &Bytes) -> Result<(), Fault> {
        let Some(undo) = &self.state(work).undo else {
            return Ok(());
        };
        let is_result = |name: &str| name == builtin::RESULT || undo.store.as_deref() == Some(name);
        let lookup = |name: &str| {
            if is_result(name) {
                Some(result.clone())
            } else {
                self.read(work, name)
            }
        };
        let request = Evaluator::new(&lookup).render(&undo.call.request);
        request
            .map(drop)
            .map_err(|error| self.fault(work, error.fault_type(), &error.to_string()))
    }

    pub(super) fn holds(
        &self,
        at: &[Part],
        result: Option<&Bytes>,
        condition: &Option<Expression>,
    ) -> Result<bool, Fault> {
        condition.as_ref().map_or(Ok(true), |condition| {
            self.evaluate(at, result, |evaluator| evaluator.holds(condition))
        })
    }

    pub(super) fn assign(
        &mut self,
        at: &[Part],
        label: &[Part],
        result: Option<&Bytes>,
        assignments: &Assignments,
    ) -> Result<(), Fault> {
        let values: Vec<Bytes> = self.evaluate(at, result, |evaluator| {
            assignments.iter().map(|(_, value)| evaluator.render(value)).collect()
        })?;
        for ((name, _), value) in assignments.iter().zip(values) {
            self.write(label, name, value);
        }
        Ok(())
    }
}
