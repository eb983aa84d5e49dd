//! Searches for a run of the reference interpreter that explains what a mesh did.
//!
//! It must make exactly the calls that the providers saw, with the same requests, and end the same way. It
//! must respect real time: a call that began before another ended cannot have depended on that one's result.
//! And it may run no `set`, `wait`, `receive`, rule or timeout more often than the trace shows. It must undo
//! the calls that were undone, and no others.

use super::evidence::{Call, Ending, Story, Told};
use super::shortcuts::Shortcuts;
use super::undoing::Fate;
use selfserv_language::definition::{Definition, Kind};
use selfserv_language::reference::{Decision, Fault, Machine, Move, Part, Path, state_of};
use selfserv_proto::trace::Status;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};

const MAX_CONFIGURATIONS: usize = 20_000;
const NEVER: i64 = i64::MAX / 2;

#[derive(Clone)]
struct Attempt<'a> {
    machine: Machine<'a>,
    story: &'a Story,
    /// Which of the story's calls each of the machine's is.
    calls: BTreeMap<Path, usize>,
    made: Vec<bool>,
    undone: Vec<bool>,
    told: usize,
    rows: BTreeMap<(&'a str, &'static str), usize>,
}

#[derive(PartialEq)]
pub(super) enum Verdict {
    Allowed,
    /// Every order was tried.
    Forbidden,
    /// The search ran out of budget.
    Undecided,
}

enum Choice {
    Move(Move),
    /// Opens a call, as this one of the story's.
    Call(Path, usize),
    End(Path),
    Tell(Option<Path>),
    Decide(Path),
}

/// `shared` is what the compiler takes for the shared variables, and only guides the search.
pub(super) fn explain(definition: &Definition, story: &Story, shared: &BTreeSet<String>) -> Verdict {
    let machine = Machine::new(definition, &story.summary.id, story.input.clone(), false);
    let first = Attempt {
        machine,
        story,
        calls: BTreeMap::new(),
        made: vec![false; story.calls.len()],
        undone: vec![false; story.calls.len()],
        told: 0,
        rows: BTreeMap::new(),
    };
    let shortcuts = Shortcuts::new(definition, story, shared);
    let mut verdicts = [Some(&shortcuts), None]
        .into_iter()
        .map(|shortcuts| search(first.clone(), shortcuts));
    let otherwise = || {
        if first.machine.has_guessed() {
            Verdict::Undecided
        } else {
            Verdict::Forbidden
        }
    };
    verdicts
        .find(|verdict| *verdict != Verdict::Forbidden)
        .unwrap_or_else(otherwise)
}

/// Tries the runs with the fewest departures from the likeliest order first. Most departures make no
/// difference, and soon lead to a configuration that has been seen.
fn search(first: Attempt, shortcuts: Option<&Shortcuts>) -> Verdict {
    let mut seen = HashSet::new();
    let mut furthest = 0;
    let mut serial = 0;
    let mut open = BTreeMap::new();
    let mut next = Some((0, first));
    while seen.len() < MAX_CONFIGURATIONS {
        if let Some((mut departures, attempt)) = next.take() {
            if attempt.has_explained() {
                return Verdict::Allowed;
            }
            if attempt.progress() > furthest {
                (furthest, departures) = (attempt.progress(), 0);
            }
            serial += 1;
            open.insert(
                (departures, Reverse((attempt.progress(), serial))),
                (attempt.choices(shortcuts), attempt),
            );
        }
        let Some(((departures, rank), (mut choices, attempt))) = open.pop_first() else {
            return Verdict::Forbidden;
        };
        let found = std::iter::from_fn(|| choices.pop()).find_map(|choice| attempt.after(&choice));
        next = found
            .filter(|found| seen.insert(found.fingerprint()))
            .map(|found| (departures, found));
        if !choices.is_empty() {
            open.insert((departures + 1, rank), (choices, attempt));
        }
    }
    Verdict::Undecided
}

impl<'a> Attempt<'a> {
    fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        (
            &self.machine.now,
            &self.calls,
            &self.made,
            &self.undone,
            self.told,
            &self.rows,
        )
            .hash(&mut hasher);
        hasher.finish()
    }

    fn progress(&self) -> usize {
        self.made.iter().filter(|made| **made).count()
    }

    fn has_explained(&self) -> bool {
        let summary = &self.story.summary;
        self.made.iter().all(|made| *made)
            && match (summary.status(), &self.machine.now.outcome) {
                (Status::Completed, Some(Ok(output))) => {
                    let mut fates = self.story.calls.iter().zip(&self.undone);
                    *output == summary.output && fates.all(|(call, undone)| *undone || call.fate != Fate::Undone)
                }
                (Status::Failed, Some(Err(fault))) => {
                    summary.fault.as_ref().is_some_and(|ours| ours.r#type == fault.kind)
                }
                (status, _) => status == Status::Cancelled,
            }
    }

    fn unmade(&self) -> impl Iterator<Item = (usize, &'a Call)> {
        self.story
            .calls
            .iter()
            .enumerate()
            .filter(|(index, _)| !self.made[*index])
    }

    /// When the trace shows the next row of this kind for a state.
    fn next_row(&self, path: &[Part], kind: &'static str) -> i64 {
        let name = self.machine.state(path).name.text.as_str();
        let times = self.story.rows.get(&(name.into(), kind.into()));
        times
            .and_then(|times| times.get(self.rows.get(&(name, kind)).copied().unwrap_or(0)))
            .copied()
            .unwrap_or(NEVER)
    }

    fn next_decision(&self, rule: &[Part]) -> Option<&'a (i64, String)> {
        let name = self.machine.state(rule).name.text.as_str();
        self.story
            .decisions
            .get(name)?
            .get(self.rows.get(&(name, "decision")).copied().unwrap_or(0))
    }

    /// When the mesh most likely did this.
    fn time_of(&self, next: &Move) -> i64 {
        match next {
            Move::Start { visit: path, .. } | Move::Open(path) | Move::Begin(path) => {
                let state = self.machine.state(path);
                match state.kind {
                    _ if state.each.is_some() && !matches!(next, Move::Open(_)) => 0,
                    Kind::Call(_) => self
                        .unmade()
                        .find(|(_, call)| call.state == state.name.text)
                        .map_or(NEVER, |(_, call)| call.times.0),
                    Kind::Set(_) => self.next_row(path, "set"),
                    Kind::Wait(_) => self.next_row(path, "wait"),
                    _ => 0,
                }
            }
            Move::Take(work) => self.next_row(work, "receive"),
            Move::Timer { visit, rule: Some(_) } => self.next_row(visit, "rule"),
            Move::Timer { visit, .. } => self.next_row(visit, "timeout"),
            Move::Handle { .. } | Move::Exit { .. } => self
                .unmade()
                .map(|(_, call)| call.times.0 + 1)
                .min()
                .unwrap_or(NEVER - 1000),
            _ => 0,
        }
    }

    /// The likeliest last.
    fn choices(&self, shortcuts: Option<&Shortcuts>) -> Vec<Choice> {
        let machine = &self.machine;
        let story = self.story;
        let mut choices: Vec<(i64, Choice)> = Vec::new();
        for next in machine.moves() {
            let request = if let Move::Open(work) = &next {
                machine.request(work)
            } else {
                None
            };
            match (&next, request) {
                (Move::Open(work), Some(request)) => {
                    let name = &machine.state(work).name.text;
                    let own: Vec<_> = self.unmade().filter(|(_, call)| call.state == *name).collect();
                    let mut matching = own
                        .iter()
                        .filter(|(_, call)| call.request == request)
                        .map(|(index, call)| (call.times.0, Choice::Call(work.clone(), *index)));
                    if own.len() == 1
                        && shortcuts.is_some()
                        && !story.has_aborted
                        && let Some((_, only)) = matching.next()
                    {
                        return vec![only];
                    }
                    choices.extend(matching);
                }
                _ if shortcuts.is_some_and(|shortcuts| shortcuts.may_make_at_once(&next)) => {
                    return vec![Choice::Move(next)];
                }
                _ => choices.push((self.time_of(&next), Choice::Move(next))),
            }
        }
        let first_unmade = self
            .unmade()
            .map(|(_, call)| call.started)
            .min()
            .unwrap_or(usize::MAX - 1);
        for (work, _) in machine.items().filter(|_| machine.now.outcome.is_none()) {
            let time = match machine.state(work).kind {
                Kind::Wait(_) => Some(self.next_row(work, "wait")).filter(|time| *time != NEVER),
                _ => self
                    .calls
                    .get(work)
                    .map(|call| &story.calls[*call])
                    .filter(|call| call.was_answered && call.ended <= first_unmade)
                    .map(|call| call.times.1),
            };
            if time.is_some() && shortcuts.is_some_and(|shortcuts| shortcuts.may_end_at_once(work)) {
                return vec![Choice::End(work.clone())];
            }
            choices.extend(time.map(|time| (time, Choice::End(work.clone()))));
        }
        match story.told.get(self.told).filter(|_| machine.now.outcome.is_none()) {
            Some((at, Told::Signal(..))) => choices.push((*at, Choice::Tell(None))),
            Some((at, Told::Extend(state, _))) => {
                let visits = machine
                    .growing()
                    .filter(|visit| machine.state(visit).name.text == *state);
                choices.extend(visits.map(|visit| (*at, Choice::Tell(Some(visit.clone())))));
            }
            None => {}
        }
        for rule in machine.incidents() {
            choices.extend(
                self.next_decision(rule)
                    .map(|(at, _)| (*at, Choice::Decide(rule.clone()))),
            );
        }
        choices.sort_by_key(|(time, _)| *time);
        choices.into_iter().rev().map(|(_, choice)| choice).collect()
    }

    /// Nothing if the story rules it out.
    fn after(&self, choice: &Choice) -> Option<Self> {
        let mut next = self.clone();
        let story = self.story;
        let machine = &mut next.machine;
        match choice {
            Choice::Move(chosen) => machine.make(chosen),
            Choice::Call(work, call) => {
                machine.tag = *call;
                machine.make(&Move::Open(work.clone()));
                next.calls.insert(work.clone(), *call);
                next.made[*call] = true;
            }
            Choice::End(work) => match next.calls.remove(work) {
                Some(call) => {
                    let as_fault = |fault: selfserv_proto::trace::Fault| {
                        let fault = Fault::new(&fault.r#type, "", Default::default(), "");
                        Fault {
                            in_doubt: fault.in_doubt || story.calls[call].ending == Ending::InDoubt,
                            ..fault
                        }
                    };
                    machine.complete(work, story.calls[call].outcome.clone().map_err(as_fault));
                }
                None => {
                    machine.log.push((state_of(work), "wait"));
                    machine.complete(work, Ok("null".into()));
                }
            },
            Choice::Decide(rule) => {
                *next
                    .rows
                    .entry((machine.state(rule).name.text.as_str(), "decision"))
                    .or_default() += 1;
                let decision = match self.next_decision(rule)?.1.as_str() {
                    "retry" => Decision::Retry,
                    "skip" => Decision::Complete("null".into()),
                    "complete" => Decision::Complete("4".into()),
                    _ => Decision::Fail,
                };
                machine.decide(rule, decision);
            }
            Choice::Tell(visit) => {
                next.told += 1;
                match &story.told[self.told].1 {
                    Told::Signal(name, payload) => machine.signal(name, payload.clone()),
                    Told::Extend(_, element) => machine.extend(visit.as_ref()?, element.clone()).then_some(())?,
                }
            }
        }
        for (state, kind) in std::mem::take(&mut machine.log) {
            let name = machine.state(&[Part::State(state)]).name.text.as_str();
            let count = next.rows.entry((name, kind)).or_default();
            story.rows.get(&(name.into(), kind.into()))?.get(*count)?;
            *count += 1;
        }
        let doubtful = std::mem::take(&mut machine.doubtful);
        for (_, call) in std::mem::take(&mut machine.undone) {
            next.undone[call] = (story.calls[call].fate != Fate::Kept || doubtful.contains(&call)).then_some(true)?;
        }
        next.calls
            .retain(|work, _| machine.items().any(|(item, _)| item == work));
        Some(next)
    }
}
