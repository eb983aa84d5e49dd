//! Which work gets undone. It says nothing of how: a scope's own `undo` counts as undoing what is inside.

use super::rules::Reaction;
use super::{Machine, Outcome, Part, Path, Work, above, state_of};
use crate::data::NULL;
use crate::definition::StateId;
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet};

/// Each entry is labelled with the innermost visit or work that it belongs to and that has not been repeated.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Ledger {
    /// By tag.
    deeds: BTreeMap<usize, Deed>,
    checkpoints: BTreeMap<(Path, String), Checkpoint>,
}

#[derive(Clone, Debug, Hash)]
struct Deed {
    label: Path,
    state: StateId,
}

#[derive(Clone, Debug, Hash)]
struct Checkpoint {
    result: Bytes,
    earlier: BTreeSet<usize>,
    /// The siblings that were still busy with what an earlier completion had led to.
    overlapped: BTreeSet<StateId>,
    returns: BTreeMap<(StateId, usize, usize), u32>,
}

impl Ledger {
    /// Something begins at this path, so what is labelled with it belongs to an earlier time.
    pub fn put_away(&mut self, path: &[Part]) {
        self.deeds
            .values_mut()
            .filter(|deed| deed.label.starts_with(path))
            .for_each(|deed| deed.label = above(path).into());
        let (old, current): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.checkpoints).into_iter().partition(|((label, _), _)| label.starts_with(path));
        self.checkpoints.extend(current);
        self.checkpoints
            .extend(old.into_iter().map(|((_, name), checkpoint)| ((above(path).into(), name), checkpoint)));
    }
}

impl Machine<'_> {
    pub(super) fn note_call(&mut self, work: &[Part]) {
        self.now.ledger.deeds.insert(self.tag, Deed { label: work.into(), state: state_of(work) });
        self.tag += 1;
    }

    /// A call that has failed has done nothing, unless it may have got through.
    pub(super) fn note_end(&mut self, work: &[Part], outcome: &Outcome) {
        if outcome.as_ref().is_err_and(|fault| !fault.in_doubt)
            && matches!(self.now.works.get(work), Some(Work::Item(_)))
        {
            self.now.ledger.deeds.retain(|_, deed| deed.label != work);
        }
    }

    pub(super) fn note_checkpoint(&mut self, visit: &[Part], result: Bytes) {
        let (earlier, name) = (self.now.ledger.deeds.keys().copied().collect(), self.state(visit).name.text.clone());
        let (region, now) = (above(visit), &mut self.now);
        let tokens = now.tokens.keys().filter(|(path, _)| path == region).map(|(_, spot)| spot.holder());
        let visits = now.visits.keys().filter(|other| above(other) == region && *other != visit).map(|it| state_of(it));
        let key = (region.into(), name);
        let overlapped = tokens.chain(visits).filter(|_| now.ledger.checkpoints.contains_key(&key)).collect();
        now.ledger.checkpoints.insert(key, Checkpoint { result, earlier, overlapped, returns: BTreeMap::new() });
    }

    fn undo(&mut self, is_wanted: impl Fn(usize, &Deed) -> bool) {
        let (undone, kept): (BTreeMap<_, _>, _) =
            std::mem::take(&mut self.now.ledger.deeds).into_iter().partition(|(tag, deed)| is_wanted(*tag, deed));
        self.now.ledger.deeds = kept;
        self.undone.extend(undone.into_iter().rev().map(|(tag, deed)| (deed.state, tag)));
    }

    fn undo_labelled(&mut self, is_wanted: impl Fn(&Path) -> bool) {
        self.undo(|_, deed| is_wanted(&deed.label));
        self.now.ledger.checkpoints.retain(|(label, _), _| !is_wanted(label));
    }

    pub(super) fn undo_within(&mut self, path: &[Part]) {
        self.undo_labelled(|label| label.starts_with(path));
    }

    /// Before a retry. What rules have run stays, as does a single piece of work.
    pub(super) fn undo_attempt(&mut self, visit: &[Part]) {
        let state = self.state(visit);
        if state.is_scope() || state.each.is_some() || state.repeats() {
            self.undo_labelled(|label| {
                label.starts_with(visit) && !matches!(label.get(visit.len()), Some(Part::Handler(_)))
            });
        }
    }

    pub(super) fn undo_completed(&mut self, visit: &[Part], state: StateId) {
        let (definition, names) = (self.definition, self.definition.names_within(&[state]));
        let running: BTreeSet<Path> = self.items().map(|(work, _)| work.clone()).collect();
        self.undo(|_, deed| {
            deed.label.starts_with(visit)
                && !running.contains(&deed.label)
                && names.contains(&definition.states[deed.state].name.text)
        });
    }

    /// What a `redo` has done counts as done where the state first ran.
    pub(super) fn refile(&mut self, copy: &[Part], visit: &[Part], state: StateId) {
        let (name, ledger) = (&self.definition.states[state].name.text, &mut self.now.ledger);
        let result = ledger.checkpoints.remove(&(above(copy).into(), name.clone())).map(|checkpoint| checkpoint.result);
        ledger.checkpoints.retain(|(label, _), _| !label.starts_with(copy));
        let first_runs =
            ledger.checkpoints.iter_mut().filter(|((label, other), _)| label.starts_with(visit) && other == name);
        let Some(((home, _), checkpoint)) = first_runs.max_by_key(|((label, _), _)| label.len()) else { return };
        result.into_iter().for_each(|result| checkpoint.result = result);
        ledger
            .deeds
            .values_mut()
            .filter(|deed| deed.label.starts_with(copy))
            .for_each(|deed| deed.label.clone_from(home));
    }

    pub(super) fn has_completed(&self, visit: &[Part], state: StateId) -> bool {
        let name = &self.definition.states[state].name.text;
        self.now.ledger.checkpoints.keys().any(|(label, other)| label.starts_with(visit) && other == name)
    }

    /// For the state that has taken over a checkpoint's transitions, and has its name.
    pub(super) fn checkpoint_result(&self, visit: &[Part]) -> Bytes {
        let key = (above(visit).into(), self.state(visit).name.text.clone());
        self.now.ledger.checkpoints.get(&key).map_or(NULL, |checkpoint| checkpoint.result.clone())
    }

    /// Counts a `back`. False if there is no such checkpoint, or the action has been used up.
    pub(super) fn return_to(&mut self, visit: &[Part], name: &str, reaction: &Reaction, times: u32) -> bool {
        let Some(checkpoint) = self.now.ledger.checkpoints.get_mut(&(above(visit).into(), name.into())) else {
            return false;
        };
        let count = checkpoint.returns.entry((state_of(visit), reaction.rule, reaction.action)).or_default();
        let is_left = *count < times;
        *count += u32::from(is_left);
        is_left
    }

    pub(super) fn rewind(&mut self, work: &[Part], checkpoint: StateId, states: &[StateId]) {
        let (definition, names) = (self.definition, self.definition.names_within(states));
        let own = &definition.states[checkpoint].name.text;
        let Some(Checkpoint { earlier, overlapped, .. }) =
            self.now.ledger.checkpoints.get(&(work.into(), own.clone())).cloned()
        else {
            return;
        };
        let before = self.undone.len();
        self.undo(|tag, deed| {
            deed.label.starts_with(work)
                && !earlier.contains(&tag)
                && names.contains(&definition.states[deed.state].name.text)
        });
        if overlapped.iter().any(|state| states.contains(state) || definition.states[*state].name.text == *own) {
            self.doubtful.extend(self.undone[before..].iter().map(|(_, tag)| tag));
        }
        self.now
            .ledger
            .checkpoints
            .retain(|(label, name), _| !label.starts_with(work) || name == own || !names.contains(name));
    }
}
