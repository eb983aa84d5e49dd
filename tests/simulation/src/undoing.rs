//! Checks the undos that the providers saw, against the calls that they saw.
//!
//! This much holds of any run: nothing is undone twice or without having been done, an instance that fails or
//! is cancelled has everything undone, and the order is the reverse. Which calls the other instances undo is
//! for the reference interpreter to say, and each call's [`Fate`] is what it is held to.

use super::communities::stem;
use super::evidence::{Call, Ending, Record};
use selfserv_language::definition::{Action, Definition, Kind, Region, State, StateId, Target};
use selfserv_language::tables::SplitMode;
use selfserv_proto::flow::{UndoRecord, undo_record};
use std::collections::BTreeSet;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Fate {
    /// There was nothing to undo, or no telling.
    #[default]
    Either,
    Undone,
    Kept,
}

/// `in_full` says that the whole instance was to be undone.
pub(super) fn judge(definition: &Definition, record: &Record, in_full: bool) -> Result<Vec<Fate>, String> {
    let state_named = |name: &str| {
        definition
            .states
            .iter()
            .position(|state| state.name.text == name && state.call().is_some())
    };
    let names_states = definition
        .states
        .iter()
        .flat_map(State::actions)
        .any(|action| matches!(action, Action::Undo(Some(_))));
    let mut fates = Vec::new();
    let mut reversed: Vec<(StateId, &Call, Vec<&Call>)> = Vec::new();
    for call in &record.calls {
        // `communities` judges those that have not completed at the first attempt, member by member.
        let is_retried = record
            .calls
            .iter()
            .filter(|other| stem(&other.key) == stem(&call.key))
            .count()
            > 1;
        let is_plain = !call.is_referred || (call.ending == Ending::Completed && !is_retried);
        let Some(id) = state_named(&call.state).filter(|_| is_plain) else {
            fates.push(Fate::Either);
            continue;
        };
        // Attempts with one key are one piece of work. A refusal of one says nothing of the others.
        let attempts: Vec<&Call> = record.calls.iter().filter(|other| other.key == call.key).collect();
        let may_be_done = attempts
            .iter()
            .any(|attempt| matches!(attempt.ending, Ending::Completed | Ending::InDoubt));
        let direct: Vec<&Call> = record.undos.iter().filter(|undo| undo.undoes == call.key).collect();
        let nested = record
            .undos
            .iter()
            .filter(|undo| !call.child.is_empty() && undo.child == call.child);
        let has_own_undo = definition.states[id].undo.is_some() && may_be_done;
        if !direct.is_empty() && !has_own_undo {
            return Err(format!("`{}` was undone, and had done nothing: {call:?}", call.state));
        }
        let is_refused = |key: &&str| {
            direct
                .iter()
                .any(|undo| undo.key == *key && undo.ending == Ending::Refused)
        };
        let keys: BTreeSet<&str> = direct
            .iter()
            .map(|undo| undo.key.as_str())
            .filter(|key| !is_refused(key))
            .collect();
        if keys.len() > 1 || direct.iter().filter(|undo| undo.ending == Ending::Completed).count() > 1 {
            return Err(format!("`{}` was undone more than once: {direct:?}", call.state));
        }
        if let (Some(undo), [only]) = (direct.first(), &attempts[..]) {
            let sent = serde_json::from_slice::<serde_json::Value>(&undo.request).unwrap()[2].to_string();
            let result = only
                .outcome
                .clone()
                .ok()
                .filter(|_| only.ending == Ending::Completed)
                .unwrap_or("null".into());
            if sent.as_bytes() != result {
                return Err(format!("the undo of `{}` did not get its result: {undo:?}", call.state));
            }
        }
        let covers = |undo_record: &UndoRecord| matches!(&undo_record.kind, Some(undo_record::Kind::Undo(it)) if it.covers && !it.is_of_call);
        let completed = record.undos.iter().filter(|undo| undo.ending == Ending::Completed);
        let covering = completed
            .filter_map(|undo| record.reversal(undo))
            .filter(|(_, undo_record)| covers(undo_record) && record.filed_at(call).starts_with(&undo_record.path));
        let covering: Vec<u64> = covering.map(|(job, _)| job).collect();
        let is_covered = !covering.is_empty();
        let undos = direct.into_iter().chain(nested).collect::<Vec<_>>();
        if undos
            .iter()
            .filter_map(|undo| record.reversal(undo))
            .any(|(job, _)| covering.contains(&job))
        {
            return Err(format!("`{}` was undone by itself and with its scope", call.state));
        }
        let is_undoable = has_own_undo || (!call.child.is_empty() && call.ending == Ending::Completed);
        fates.push(
            match (
                is_undoable && call.ending != Ending::NotMade,
                is_covered || !undos.is_empty(),
            ) {
                (false, _) => Fate::Either,
                (true, false) if in_full => return Err(format!("`{}` was never undone: {call:?}", call.state)),
                _ if attempts.len() > 1 && (!call.child.is_empty() || call.ending == Ending::Refused) => Fate::Either,
                _ if is_open_to_others(definition, id) || (names_states && record.end_of(call) < call.ended) => {
                    Fate::Either
                }
                _ if names_states && attempts.iter().any(|it| it.ending == Ending::InDoubt) => Fate::Either,
                (true, true) => Fate::Undone,
                (true, false) => Fate::Kept,
            },
        );
        if !undos.is_empty() && attempts.len() == 1 && !record.is_stray(call) {
            reversed.push((id, call, undos));
        }
    }
    for (first, earlier, its_undos) in &reversed {
        for (second, later, undos) in reversed
            .iter()
            .filter(|(_, later, _)| record.end_of(earlier) <= later.started)
        {
            let is_once = |call: &Call| record.calls.iter().filter(|other| other.state == call.state).count() == 1;
            let job = |undo: &Call| record.reversal(undo).map(|(job, _)| job);
            if is_sequential(definition, *first, *second, is_once(earlier) && is_once(later))
                && job(its_undos[0]) == job(undos[0])
                && undos.iter().any(|undo| undo.ended > its_undos[0].started)
                && earlier.key != later.key
            {
                return Err(format!(
                    "`{}` was undone before `{}`, which came after it",
                    earlier.state, later.state
                ));
            }
        }
    }
    Ok(fates)
}

/// Whether a `back` may undo the state, and a thread may also get there past the checkpoint. The mesh then
/// undoes what the checkpoint has led to, which the reference, with no notion of cause, cannot tell.
fn is_open_to_others(definition: &Definition, id: StateId) -> bool {
    let states = &definition.states;
    states.iter().any(|rewind| {
        let Kind::Rewind {
            checkpoint,
            states: since,
        } = &rewind.kind
        else {
            return false;
        };
        let region = &states[rewind.parent.unwrap()].regions()[rewind.region];
        let mut reached = BTreeSet::new();
        let mut open = vec![region.start];
        while let Some(at) = open.pop() {
            if states[at].name != states[*checkpoint].name && reached.insert(at) {
                let targets = states[at].next.iter().map(|next| next.to).chain(states[at].escapes());
                open.extend(targets.filter_map(|to| if let Target::State(to) = to { Some(to) } else { None }));
            }
        }
        let is_shared = |state: StateId| since.contains(&state) && reached.contains(&state);
        !is_plain(definition, region) && definition.ancestors(id).chain([id]).any(is_shared)
    })
}

/// Whether a region has one thread.
fn is_plain(definition: &Definition, region: &Region) -> bool {
    let forks = |state: &State| {
        state.split != SplitMode::Xor
            || state.next.iter().any(|next| next.threads > 1)
            || state.each.as_ref().is_some_and(|each| each.bounds.finishes_rest)
    };
    !region.states.iter().any(|id| forks(&definition.states[*id]))
}

/// Whether one state's call, if it ended before the other's began, must have led to it.
fn is_sequential(definition: &Definition, one: StateId, other: StateId, each_ran_once: bool) -> bool {
    let states = &definition.states;
    let line = |id: StateId| [id].into_iter().chain(definition.ancestors(id)).collect::<Vec<_>>();
    let is_redone = |id: &StateId| {
        states
            .iter()
            .flat_map(State::actions)
            .any(|it| matches!(it, Action::Redo { state, .. } if state == id))
    };
    let ours = line(one);
    let theirs = line(other);
    let is_single = |id: &StateId| match &states[*id].kind {
        Kind::Scope { regions, .. } => {
            regions.len() == 1 && is_plain(definition, &regions[0]) && states[*id].each.is_none()
        }
        _ => states[*id].each.is_none(),
    };
    let mut common = ours
        .iter()
        .filter(|id| theirs.contains(id))
        .take(if each_ran_once { 1 } else { usize::MAX });
    common.all(is_single)
        && !ours
            .iter()
            .chain(&theirs)
            .any(|id| states[*id].inline || is_redone(id) || (states[*id].each.is_some() && !each_ran_once))
}
