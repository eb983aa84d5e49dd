//! Searches for a run of the reference interpreter that explains what a mesh did.
//!
//! It must make exactly the calls that the providers saw, with the same requests, and end the same way. It
//! must respect real time: a call that began before another ended cannot have depended on that one's result.
//! And it may run no `set`, `wait`, `receive` or rule more often than the trace shows.

use super::evidence::{self, Story, Told};
use selfserv_language::definition::{Definition, Kind};
use selfserv_language::reference::{Fault, Machine, Move, Path};
use selfserv_proto::trace::Status;
use std::collections::{BTreeMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};

const MAX_CONFIGURATIONS: usize = 20_000;

#[derive(Clone)]
struct Attempt<'a> {
    machine: Machine<'a>,
    /// Which of the story's calls each of the machine's is. None for one that was aborted before it was made.
    calls: BTreeMap<Path, Option<usize>>,
    made: Vec<bool>,
    told: usize,
    rows: BTreeMap<(&'a str, &'static str), usize>,
}

#[derive(Clone)]
enum Choice {
    Move(Move),
    End(Path),
    Tell(Option<Path>),
}

pub(super) fn explain(definition: &Definition, story: &Story) -> Result<(), String> {
    let machine = Machine::new(definition, &story.summary.id, story.input.clone(), false);
    let first = Attempt {
        machine,
        calls: BTreeMap::new(),
        made: vec![false; story.calls.len()],
        told: 0,
        rows: BTreeMap::new(),
    };
    let (mut seen, mut furthest) = (HashSet::new(), 0);
    let mut stack = vec![(first.choices(story), first)];
    while let Some((choices, attempt)) = stack.last_mut() {
        if attempt.has_explained(story) {
            return Ok(());
        }
        furthest = furthest.max(attempt.made.iter().filter(|made| **made).count());
        let Some(choice) = choices.pop() else {
            stack.pop();
            continue;
        };
        let next =
            attempt.after(&choice, definition, story).into_iter().rev().filter(|next| seen.insert(next.fingerprint()));
        stack.extend(next.map(|next| (next.choices(story), next)).collect::<Vec<_>>());
        if seen.len() > MAX_CONFIGURATIONS {
            return Err(format!("no run of the reference was found in {MAX_CONFIGURATIONS} configurations"));
        }
    }
    Err(format!("the reference does not allow this run: it can make {furthest} of the {} calls", story.calls.len()))
}

impl<'a> Attempt<'a> {
    fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        (&self.machine.now, &self.calls, &self.made, self.told, &self.rows).hash(&mut hasher);
        hasher.finish()
    }

    fn has_explained(&self, story: &Story) -> bool {
        let summary = &story.summary;
        self.made.iter().all(|made| *made)
            && match (summary.status(), &self.machine.now.outcome) {
                (Status::Completed, Some(Ok(output))) => *output == summary.output,
                (Status::Failed, Some(Err(fault))) => {
                    summary.fault.as_ref().is_some_and(|ours| ours.r#type == fault.kind)
                }
                (status, _) => status == Status::Cancelled,
            }
    }

    /// The likeliest last: what needs nothing from outside, and then the rest in the order of the story.
    fn choices(&self, story: &Story) -> Vec<Choice> {
        if self.machine.now.outcome.is_some() {
            return Vec::new();
        }
        let mut choices: Vec<(usize, Choice)> = Vec::new();
        for next in self.machine.moves() {
            let rank = match next {
                Move::Timer { .. } => usize::MAX,
                Move::Handle { .. } | Move::Exit { .. } => 2,
                Move::Leave(_) | Move::Close(_) => 1,
                _ => 0,
            };
            choices.push((rank, Choice::Move(next)));
        }
        let first_unmade =
            story.calls.iter().zip(&self.made).filter(|(_, made)| !**made).map(|(call, _)| call.started).min();
        for (path, _) in self.machine.items() {
            let ended = match self.machine.state(path).kind {
                Kind::Wait(_) => Some(usize::MAX - 1),
                _ => self
                    .calls
                    .get(path)
                    .copied()
                    .flatten()
                    .map(|call| story.calls[call].ended)
                    .filter(|ended| *ended <= first_unmade.unwrap_or(usize::MAX - 1)),
            };
            choices.extend(ended.map(|ended| (ended.saturating_add(3), Choice::End(path.clone()))));
        }
        match story.told.get(self.told) {
            Some((at, Told::Signal(..))) => choices.push((at + 3, Choice::Tell(None))),
            Some((at, Told::Extend(state, _))) => {
                let visits = self.machine.growing().filter(|visit| self.machine.state(visit).name.text == *state);
                choices.extend(visits.map(|visit| (at + 3, Choice::Tell(Some(visit.clone())))));
            }
            None => {}
        }
        choices.sort_by_key(|(rank, _)| *rank);
        choices.into_iter().rev().map(|(_, choice)| choice).collect()
    }

    /// The likeliest first.
    fn after(&self, choice: &Choice, definition: &'a Definition, story: &Story) -> Vec<Self> {
        let mut next = self.clone();
        let machine = &mut next.machine;
        match choice {
            Choice::Move(chosen) => machine.make(chosen),
            Choice::End(path) => match next.calls.remove(path).flatten() {
                Some(call) => {
                    let as_fault =
                        |fault: selfserv_proto::trace::Fault| Fault::new(&fault.r#type, "", Default::default(), "");
                    machine.complete(path, evidence::service(&story.calls[call].request).map_err(as_fault));
                }
                None => {
                    machine.log.push((selfserv_language::reference::state_of(path), "wait"));
                    machine.complete(path, Ok("null".into()));
                }
            },
            Choice::Tell(visit) => {
                next.told += 1;
                match (&story.told[self.told].1, visit) {
                    (Told::Signal(name, payload), _) => machine.signal(name, payload.clone()),
                    (Told::Extend(_, element), Some(visit)) if machine.extend(visit, element.clone()) => {}
                    (Told::Extend(..), _) => return Vec::new(),
                }
            }
        }
        for (state, kind) in std::mem::take(&mut machine.log) {
            let name = definition.states[state].name.text.as_str();
            let count = next.rows.entry((name, kind)).or_default();
            *count += 1;
            if Some(&*count) > story.rows.get(&(name.into(), kind.into())) {
                return Vec::new();
            }
        }
        next.calls.retain(|path, _| machine.items().any(|(item, _)| item == path));
        let is_new = |(path, _): &(&Path, _)| {
            matches!(machine.state(path).kind, Kind::Call(_)) && !next.calls.contains_key(*path)
        };
        let Some((path, request)) = machine.items().find(is_new).map(|(path, request)| (path.clone(), request.clone()))
        else {
            return vec![next];
        };
        let state = &machine.state(&path).name.text;
        let matches = (0..story.calls.len()).filter(|call| {
            !self.made[*call] && story.calls[*call].state == *state && story.calls[*call].request == request
        });
        let as_call = |call: Option<usize>| {
            let mut next = next.clone();
            next.calls.insert(path.clone(), call);
            call.into_iter().for_each(|call| next.made[call] = true);
            next
        };
        matches.map(Some).chain(story.has_aborted.then_some(None)).map(as_call).collect()
    }
}
