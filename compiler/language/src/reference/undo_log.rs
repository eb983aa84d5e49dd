//! Which work gets undone. It says nothing of how: a scope's own `undo` counts as undoing what is inside.

use super::rules::Reaction;
use super::{Machine, Outcome, Part, Path, Work, above, state_of};
use crate::data::NULL;
use crate::definition::StateId;
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet};

/// Each entry is labelled with the innermost visit or work that it belongs to and that has not been repeated.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct UndoLog {
    /// By tag.
    undo_records: BTreeMap<usize, UndoRecord>,
    checkpoints: BTreeMap<(Path, String), Checkpoint>,
}

#[derive(Clone, Debug, Hash)]
struct UndoRecord {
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

impl UndoLog {
    /// Something begins at this path, so what is labelled with it belongs to an earlier time.
    pub fn put_away(&mut self, path: &[Part]) {
        for undo_record in self
            .undo_records
            .values_mut()
            .filter(|undo_record| undo_record.label.starts_with(path))
        {
            undo_record.label = above(path).into();
        }
        let (old, current): (Vec<_>, Vec<_>) = std::mem::take(&mut self.checkpoints)
            .into_iter()
            .partition(|((label, _), _)| label.starts_with(path));
        self.checkpoints.extend(current);
        self.checkpoints.extend(
            old.into_iter()
                .map(|((_, name), checkpoint)| ((above(path).into(), name), checkpoint)),
        );
    }
}

impl Machine<'_> {
    pub(super) fn note_call(&mut self, work: &[Part]) {
        self.now.undo_log.undo_records.insert(
            self.tag,
            UndoRecord {
                label: work.into(),
                state: state_of(work),
            },
        );
        self.tag += 1;
    }

    /// A call that has failed has done nothing, unless it may have got through.
    pub(super) fn note_end(&mut self, work: &[Part], outcome: &Outcome) {
        if outcome.as_ref().is_err_and(|fault| !fault.in_doubt)
            && matches!(self.now.works.get(work), Some(Work::Item(_)))
        {
            self.now
                .undo_log
                .undo_records
                .retain(|_, undo_record| undo_record.label != work);
        }
    }

    pub(super) fn note_checkpoint(&mut self, visit: &[Part], result: Bytes) {
        let earlier = self.now.undo_log.undo_records.keys().copied().collect();
        let name = self.state(visit).name.text.clone();
        let region = above(visit);
        let now = &mut self.now;
        let tokens = now
            .tokens
            .keys()
            .filter(|(path, _)| path == region)
            .map(|(_, spot)| spot.holder());
        let visits = now
            .visits
            .keys()
            .filter(|other| above(other) == region && *other != visit)
            .map(|it| state_of(it));
        let key = (region.into(), name);
        let overlapped = tokens
            .chain(visits)
            .filter(|_| now.undo_log.checkpoints.contains_key(&key))
            .collect();
        now.undo_log.checkpoints.insert(
            key,
            Checkpoint {
                result,
                earlier,
                overlapped,
                returns: BTreeMap::new(),
            },
        );
    }

    fn undo(&mut self, is_wanted: impl Fn(usize, &UndoRecord) -> bool) {
        let (undone, kept): (BTreeMap<_, _>, _) = std::mem::take(&mut self.now.undo_log.undo_records)
            .into_iter()
            .partition(|(tag, undo_record)| is_wanted(*tag, undo_record));
        self.now.undo_log.undo_records = kept;
        self.undone.extend(
            undone
                .into_iter()
                .rev()
                .map(|(tag, undo_record)| (undo_record.state, tag)),
        );
    }

    fn undo_labelled(&mut self, is_wanted: impl Fn(&Path) -> bool) {
        self.undo(|_, undo_record| is_wanted(&undo_record.label));
        self.now.undo_log.checkpoints.retain(|(label, _), _| !is_wanted(label));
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
        let definition = self.definition;
        let names = self.definition.names_within(&[state]);
        let running: BTreeSet<Path> = self.items().map(|(work, _)| work.clone()).collect();
        self.undo(|_, undo_record| {
            undo_record.label.starts_with(visit)
                && !running.contains(&undo_record.label)
                && names.contains(&definition.states[undo_record.state].name.text)
        });
    }

    /// What a `redo` has done counts as done where the state first ran.
    pub(super) fn refile(&mut self, copy: &[Part], visit: &[Part], state: StateId) {
        let name = &self.definition.states[state].name.text;
        let undo_log = &mut self.now.undo_log;
        let result = undo_log
            .checkpoints
            .remove(&(above(copy).into(), name.clone()))
            .map(|checkpoint| checkpoint.result);
        undo_log.checkpoints.retain(|(label, _), _| !label.starts_with(copy));
        let first_runs = undo_log
            .checkpoints
            .iter_mut()
            .filter(|((label, other), _)| label.starts_with(visit) && other == name);
        let Some(((home, _), checkpoint)) = first_runs.max_by_key(|((label, _), _)| label.len()) else {
            return;
        };
        if let Some(result) = result {
            checkpoint.result = result;
        }
        for undo_record in undo_log
            .undo_records
            .values_mut()
            .filter(|undo_record| undo_record.label.starts_with(copy))
        {
            undo_record.label.clone_from(home);
        }
    }

    pub(super) fn has_completed(&self, visit: &[Part], state: StateId) -> bool {
        let name = &self.definition.states[state].name.text;
        self.now
            .undo_log
            .checkpoints
            .keys()
            .any(|(label, other)| label.starts_with(visit) && other == name)
    }

    /// For the state that has taken over a checkpoint's transitions, and has its name.
    pub(super) fn checkpoint_result(&self, visit: &[Part]) -> Bytes {
        let key = (above(visit).into(), self.state(visit).name.text.clone());
        self.now
            .undo_log
            .checkpoints
            .get(&key)
            .map_or(NULL, |checkpoint| checkpoint.result.clone())
    }

    /// Counts a `back`. False if there is no such checkpoint, or the action has been used up.
    pub(super) fn return_to(&mut self, visit: &[Part], name: &str, reaction: &Reaction, times: u32) -> bool {
        let Some(checkpoint) = self
            .now
            .undo_log
            .checkpoints
            .get_mut(&(above(visit).into(), name.into()))
        else {
            return false;
        };
        let count = checkpoint
            .returns
            .entry((state_of(visit), reaction.rule, reaction.action))
            .or_default();
        let is_left = *count < times;
        *count += u32::from(is_left);
        is_left
    }

    pub(super) fn rewind(&mut self, work: &[Part], checkpoint: StateId, states: &[StateId]) {
        let definition = self.definition;
        let names = self.definition.names_within(states);
        let own = &definition.states[checkpoint].name.text;
        let Some(Checkpoint {
            earlier, overlapped, ..
        }) = self.now.undo_log.checkpoints.get(&(work.into(), own.clone())).cloned()
        else {
            return;
        };
        let before = self.undone.len();
        self.undo(|tag, undo_record| {
            undo_record.label.starts_with(work)
                && !earlier.contains(&tag)
                && names.contains(&definition.states[undo_record.state].name.text)
        });
        if overlapped
            .iter()
            .any(|state| states.contains(state) || definition.states[*state].name.text == *own)
        {
            self.doubtful.extend(self.undone[before..].iter().map(|(_, tag)| tag));
        }
        self.now
            .undo_log
            .checkpoints
            .retain(|(label, name), _| !label.starts_with(work) || name == own || !names.contains(name));
    }
}
