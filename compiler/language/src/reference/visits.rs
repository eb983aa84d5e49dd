//! A visit from its start to its transitions: rounds, elements and work.

use super::{Fault, Machine, Outcome, Part, Path, Stage, Visit, Work, above, below, state_of};
use crate::data::{Expression, NULL, Template, builtin, message_of, parse_value, split_list};
use crate::definition::{Each, Kind, ROOT, StateId, Target};
use crate::tables::{Growth, Pause, SplitMode};
use bytes::Bytes;
use std::collections::BTreeMap;

#[derive(Clone, Debug, Hash)]
pub(super) struct Elements {
    items: Vec<Bytes>,
    /// What the private variables were outside, when the state began.
    inherited: Vec<(String, Bytes)>,
    started: usize,
    /// By their places in the list that it gives.
    results: BTreeMap<usize, Bytes>,
    concurrency: usize,
    max: usize,
    threshold: usize,
    growth: Growth,
    has_reported: bool,
}

impl Elements {
    pub fn has_room(&self) -> bool {
        self.started < self.items.len() && self.started - self.results.len() < self.concurrency
    }
}

impl Machine<'_> {
    pub(super) fn set_stage(&mut self, visit: &[Part], stage: Stage) {
        self.now
            .visits
            .entry(visit.into())
            .and_modify(|visit| visit.stage = stage);
    }

    fn elements(&mut self, visit: &[Part]) -> Option<&mut Elements> {
        self.now.visits.get_mut(visit)?.elements.as_mut()
    }

    /// A fault of the visit's own, which its rules will see.
    fn fail_inside(&mut self, visit: &[Part], fault: Fault) {
        self.now.faults.insert((below(visit, Part::Work(0)), fault));
    }

    /// A condition that does not hold is a fault of this type.
    pub(super) fn test(
        &self,
        at: &[Part],
        result: Option<&Bytes>,
        condition: &Option<Expression>,
        kind: &str,
    ) -> Result<(), Fault> {
        if self.holds(at, result, condition)? {
            Ok(())
        } else {
            Err(self.fault(at, kind, "a condition does not hold"))
        }
    }

    pub(super) fn described_fault(&self, at: &[Part], template: &Template) -> Result<Fault, Fault> {
        let json = parse_value(&self.render(at, template)?).unwrap_or_default();
        let kind = json["type"].as_str().filter(|kind| !kind.is_empty());
        let kind = kind.ok_or_else(|| self.fault(at, "expression", "the `type` of a fault must be text"))?;
        Ok(Fault::new(
            kind,
            &message_of(&json),
            json["data"].clone(),
            &self.state(at).name.text,
        ))
    }

    pub(super) fn begin(&mut self, visit: &Path) {
        let state = self.state(visit);
        let is_first = self.now.visits[visit].rounds == 0;
        self.set_stage(visit, Stage::Running);
        let may_start = self.test(
            visit,
            None,
            if is_first { &state.requires } else { &None },
            "precondition",
        );
        let runs = may_start.and_then(|()| self.holds(visit, None, if is_first { &state.repeat_while } else { &None }));
        let begun = runs.and_then(|runs| {
            match &state.each {
                _ if !runs => self.set_stage(visit, Stage::Completed(NULL)),
                None => drop(self.now.works.insert(below(visit, Part::Work(0)), Work::Unopened)),
                Some(each) => {
                    let elements = Some(self.list(visit, each)?);
                    self.now
                        .visits
                        .entry(visit.clone())
                        .and_modify(|visit| visit.elements = elements);
                    self.review(visit);
                }
            }
            Ok(())
        });
        begun.unwrap_or_else(|fault| self.fail_inside(visit, fault));
    }

    fn list(&self, visit: &Path, each: &Each) -> Result<Elements, Fault> {
        let mut items = split_list(&self.render(visit, &each.items)?)
            .ok_or_else(|| self.fault(visit, "expression", "`each` needs a list"))?;
        let number = |bound: &Option<Template>, least: u64, default: usize| {
            let Some(template) = bound else { return Ok(default) };
            let number = parse_value(&self.render(visit, template)?)
                .ok()
                .and_then(|value| value.as_u64());
            number
                .filter(|number| *number >= least)
                .map(|number| number as usize)
                .ok_or_else(|| self.fault(visit, "expression", "a bound must be a whole number"))
        };
        let bounds = &each.bounds;
        let min = number(&bounds.min, 0, 0)?;
        let max = number(&bounds.max, 0, usize::MAX)?;
        if !(min..=max).contains(&items.len()) {
            return Err(self.fault(visit, "bounds", "the list is shorter than `min` or longer than `max`"));
        }
        let added = if self.state(visit).repeats() {
            &[]
        } else {
            &self.now.visits[visit].added[..]
        };
        items.extend(added.iter().flatten().cloned());
        let inherit = |name: &str| (name.to_owned(), self.read(visit, name).unwrap_or(NULL));
        Ok(Elements {
            inherited: self.private_to(self.state(visit)).into_iter().map(inherit).collect(),
            concurrency: number(&bounds.concurrency, 1, 64)?,
            threshold: number(&bounds.threshold, 1, usize::MAX)?,
            growth: if added.contains(&None) {
                Growth::Fixed
            } else {
                bounds.growth
            },
            started: 0,
            results: BTreeMap::new(),
            has_reported: false,
            items,
            max,
        })
    }

    pub(super) fn launch(&mut self, visit: &Path) {
        let (Some(each), Some(elements)) = (&self.state(visit).each, self.elements(visit)) else {
            return;
        };
        let index = elements.started;
        let work = below(visit, Part::Work(elements.started));
        elements.started += 1;
        let given = [
            (each.item.clone(), elements.items[index].clone()),
            (builtin::INDEX.into(), index.to_string().into()),
        ];
        for (name, value) in elements.inherited.clone().into_iter().chain(given) {
            self.write(&work, &name, value);
        }
        self.now.works.insert(work, Work::Unopened);
    }

    /// Adds an element to a running `each`, or with none, closes it. False if that cannot be done now.
    pub fn extend(&mut self, visit: &[Part], element: Option<Bytes>) -> bool {
        let Some(elements) = self.elements(visit) else {
            return false;
        };
        match element.clone() {
            None => elements.growth = Growth::Fixed,
            Some(_) if elements.growth == Growth::Fixed || elements.items.len() >= elements.max => return false,
            Some(element) => elements.items.push(element),
        }
        self.now
            .visits
            .entry(visit.into())
            .and_modify(|visit| visit.added.push(element));
        self.review(visit);
        true
    }

    /// The visits that have elements.
    pub fn growing(&self) -> impl Iterator<Item = &Path> {
        self.now
            .visits
            .iter()
            .filter(|(_, visit)| visit.elements.is_some())
            .map(|(path, _)| path)
    }

    /// What a call would send, if it were opened now and that went well.
    pub fn request(&self, work: &[Part]) -> Option<Bytes> {
        let Kind::Call(call) = &self.state(work).kind else {
            return None;
        };
        self.render(work, &call.request).ok()
    }

    /// The duration or the time that a `wait` is for.
    fn time_of(&self, work: &[Part], pause: &Pause) -> Result<Bytes, Fault> {
        let time = self.render(work, pause.template())?;
        let end = parse_value(&time).and_then(|value| pause.end(&value, self.clock));
        end.map(|_| time)
            .map_err(|cause| self.fault(work, "expression", &cause))
    }

    pub(super) fn open(&mut self, work: &Path) {
        let state = self.state(work);
        self.now.undo_log.put_away(work);
        let opened = match &state.kind {
            Kind::Call(call) => self.render(work, &call.request).map(Work::Item),
            Kind::Wait(pause) => self.time_of(work, pause).map(Work::Item),
            Kind::Receive { signal, .. } => Ok(Work::Item(serde_json::Value::from(signal.as_str()).to_string().into())),
            Kind::Scope { regions, .. } => {
                for region in regions.iter() {
                    self.send(work, None, Target::State(region.start));
                }
                Ok(Work::Scope)
            }
            Kind::Fail(template) => self.described_fault(work, template).and_then(Err),
            Kind::Set(assignments) => {
                self.log.push((state_of(work), "set"));
                let outcome = self.assign(work, work, None, assignments).map(|()| NULL);
                return self.complete(work, outcome);
            }
            Kind::Empty | Kind::Place | Kind::Consult => return self.complete(work, Ok(NULL)),
            Kind::Pass => return self.complete(work, Ok(self.checkpoint_result(above(work)))),
            Kind::Rewind { checkpoint, states } => {
                self.rewind(above(above(work)), *checkpoint, states);
                return self.complete(work, Ok(NULL));
            }
        };
        if opened.is_ok() && state.call().is_some() {
            self.note_call(work);
        }
        match opened {
            Ok(opened) => drop(self.now.works.insert(work.clone(), opened)),
            Err(fault) => self.complete(work, Err(fault)),
        }
    }

    pub(super) fn close(&mut self, work: &Path) {
        let Kind::Scope { result, .. } = &self.state(work).kind else {
            return;
        };
        let outcome = result.as_ref().map_or(Ok(NULL), |result| self.render(work, result));
        self.complete(work, outcome);
    }

    /// Ends some work. For one of [`Self::items`], this is how its outcome comes in.
    pub fn complete(&mut self, work: &[Part], outcome: Outcome) {
        self.note_end(work, &outcome);
        let outcome = outcome.and_then(|reply| self.result_of(work, reply));
        let outcome = outcome.and_then(|result| self.prepare_undo(work, &result).map(|()| result));
        let (visit, result) = match outcome {
            Ok(result) => (above(work), result),
            Err(fault) => {
                self.now.works.insert(work.into(), Work::Failed);
                return self.now.faults.extend([(work.into(), fault)]);
            }
        };
        self.stop(work);
        self.now.store.keep(work, visit);
        let as_completed = self
            .state(visit)
            .each
            .as_ref()
            .is_some_and(|each| each.bounds.gathers_as_completed);
        match (self.elements(visit), work.last()) {
            (Some(elements), Some(Part::Work(index))) => {
                elements
                    .results
                    .insert(if as_completed { elements.results.len() } else { *index }, result);
                self.review(visit);
            }
            _ => self.end_round(visit, result),
        }
    }

    /// Completes an `each` that has enough results.
    fn review(&mut self, visit: &[Part]) {
        let finishes_rest = self
            .state(visit)
            .each
            .as_ref()
            .is_some_and(|each| each.bounds.finishes_rest);
        let Some(elements) = self.elements(visit) else { return };
        let all_done = elements.results.len() == elements.items.len();
        if elements.has_reported {
            if all_done && self.now.visits[visit].stage == Stage::Lingering {
                self.now.visits.remove(visit);
            }
            return;
        }
        if !(all_done && elements.growth != Growth::UntilClosed) && elements.results.len() < elements.threshold {
            return;
        }
        let results: Vec<&[u8]> = elements.results.values().map(|result| &result[..]).collect();
        let result = [b"[", &results.join(&b","[..])[..], b"]"].concat().into();
        (elements.has_reported, elements.growth) = (true, Growth::Fixed);
        if all_done || !finishes_rest {
            (0..elements.started).for_each(|index| self.abort(&below(visit, Part::Work(index))));
            self.now
                .visits
                .entry(visit.into())
                .and_modify(|visit| visit.elements = None);
        }
        self.end_round(visit, result);
    }

    fn end_round(&mut self, visit: &[Part], result: Bytes) {
        let state = self.state(visit);
        if !state.repeats() {
            return self.set_stage(visit, Stage::Completed(result));
        }
        self.now.visits.entry(visit.into()).and_modify(|visit| visit.rounds = 1);
        if let Some(name) = &state.store {
            self.write(visit, name, result.clone());
        }
        let test = |condition| self.holds(visit, Some(&result), condition);
        let is_enough = if state.repeat_until.is_some() {
            test(&state.repeat_until)
        } else {
            Ok(false)
        };
        match is_enough.and_then(|is_enough| Ok(!is_enough && test(&state.repeat_while)?)) {
            Ok(again) => self.set_stage(
                visit,
                if again {
                    Stage::Entered
                } else {
                    Stage::Completed(result)
                },
            ),
            Err(fault) => self.fail_inside(visit, fault),
        }
    }

    pub(super) fn leave(&mut self, visit: &Path) {
        let state = self.state(visit);
        let Visit { stage, retrying, .. } = self.now.visits[visit].clone();
        let result = match stage {
            Stage::Completed(result) => result,
            Stage::Replaced(result) => return self.leave_with(visit, result),
            _ => return,
        };
        for name in state.store.iter().filter(|_| !state.repeats()) {
            self.write(visit, name, result.clone());
        }
        let passed = self.test(visit, Some(&result), &state.ensures, "postcondition");
        let passed = passed.and_then(|()| retrying.map_or(Ok(()), |rule| self.test_for_rule(visit, rule, &result)));
        match passed.and_then(|()| self.choose(visit, &result)) {
            Ok(targets) => self.depart(visit, targets, result),
            Err(fault) => self.handle(&below(visit, Part::Work(0)), fault),
        }
    }

    /// Leaves with a result that its own work has not given.
    fn leave_with(&mut self, visit: &Path, result: Bytes) {
        for name in self.state(visit).store.iter() {
            self.write(visit, name, result.clone());
        }
        match self.choose(visit, &result) {
            Ok(targets) => self.depart(visit, targets, result),
            Err(fault) if matches!(self.now.visits[visit].stage, Stage::Replaced(_)) => self.fail(visit, fault),
            Err(fault) => self.hand_on(visit, fault),
        }
    }

    pub(super) fn skip(&mut self, visit: &Path, result: Bytes) {
        self.interrupt(visit);
        self.now.store.discard(visit);
        self.leave_with(visit, result);
    }

    /// Takes the transitions. Gives a target for each token.
    fn choose(&mut self, visit: &Path, result: &Bytes) -> Result<Vec<Target>, Fault> {
        let state = self.state(visit);
        let mut taken = Vec::new();
        for next in state.next.iter().filter(|next| !next.otherwise) {
            if self.holds(visit, Some(result), &next.when)? {
                taken.push(next);
                if state.split == SplitMode::Xor {
                    break;
                }
            }
        }
        if taken.is_empty() {
            taken.push(
                state
                    .next
                    .iter()
                    .find(|next| next.otherwise)
                    .ok_or_else(|| self.fault(visit, "no_transition", "no transition applies"))?,
            );
        }
        taken
            .iter()
            .try_for_each(|next| self.assign(visit, visit, Some(result), &next.set))?;
        Ok(taken.iter().flat_map(|next| vec![next.to; next.threads]).collect())
    }

    fn depart(&mut self, visit: &Path, targets: Vec<Target>, result: Bytes) {
        let state = self.state(visit);
        let work = above(visit);
        if state.is_checkpoint {
            self.note_checkpoint(visit, result.clone());
        }
        let is_running = |elements: &Elements| elements.results.len() < elements.items.len();
        self.now.store.keep(visit, work);
        if self.now.visits[visit].elements.as_ref().is_some_and(is_running) {
            self.set_stage(visit, Stage::Lingering);
        } else {
            self.now.visits.remove(visit);
        }
        for &other in &state.cancels {
            if other == state_of(visit) {
                self.remove_tokens(work, other)
            } else {
                self.cancel(work, other)
            }
        }
        self.go_on(visit, &targets, result);
        for other in &state.completes {
            self.force(work, *other);
        }
        for other in &state.closes {
            self.extend(&below(work, Part::State(*other)), None);
        }
    }

    /// What follows a visit that has been left.
    pub(super) fn go_on(&mut self, visit: &Path, targets: &[Target], result: Bytes) {
        let id = state_of(visit);
        let around = above(visit);
        match around.last() {
            _ if id == ROOT => self.now.outcome = Some(self.render(visit, &self.definition.output)),
            Some(Part::Handler(_)) => self.inline_done(visit, result),
            _ => targets.iter().for_each(|to| self.send(around, Some(id), *to)),
        }
    }

    fn force(&mut self, work: &[Part], id: StateId) {
        let visit = below(work, Part::State(id));
        if self.now.visits.get(&visit).is_some_and(|visit| visit.is_active()) {
            self.skip(&visit, NULL);
        }
    }
}
