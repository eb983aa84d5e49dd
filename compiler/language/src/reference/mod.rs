//! The meaning of a definition: a small-step interpreter over the states as they were written, with one
//! store, no nodes and no time. It shares nothing with the compiler or the coordinators but expressions.
//!
//! It is nondeterministic. [`Machine::moves`] lists what may happen next, and whoever drives it chooses:
//! a person in `selfserv play`, or a search for the run that explains what a mesh did.

mod actions;
mod or_join;
mod rules;
mod store;
mod tokens;
mod undo_log;
mod visits;

use crate::data::builtin;
use crate::definition::{Definition, Kind, ROOT, State, StateId, Target};
pub use actions::Decision;
use bytes::Bytes;
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
pub use tokens::Spot;

/// A visit is at `…, State`, its work at `…, State, Work`, and the states of a scope are below its work.
pub type Path = Vec<Part>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    State(StateId),
    /// The index of an element, or 0.
    Work(usize),
    /// A rule that is running an inline state.
    Handler(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fault {
    pub kind: String,
    /// `{type, message, data, state}`
    pub json: Bytes,
    /// The call that it ends may have been carried out all the same.
    pub in_doubt: bool,
}

pub type Outcome = Result<Bytes, Fault>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Move {
    /// A state takes its tokens. `from` says which, where its join lets it choose.
    Start { visit: Path, from: Option<Spot> },
    /// A partial join ends a late thread.
    Absorb { visit: Path, from: Spot },
    /// A place hands a token straight to `end`, `exit` or another place.
    Drain { place: Path, to: Target },
    /// A visit begins a round of its work.
    Begin(Path),
    /// An `each` starts its next element.
    Launch(Path),
    /// Work evaluates its templates.
    Open(Path),
    /// A `receive` takes a signal.
    Take(Path),
    /// A region that has reached `exit` aborts the rest.
    Exit { work: Path, region: usize },
    /// A region of this scope has a token, and nothing in it can move.
    Deadlock(Path),
    /// A scope whose threads have all ended gives its result.
    Close(Path),
    /// A fault gets to the visit around it.
    Handle { from: Path, fault: Fault },
    /// A completed state takes its transitions.
    Leave(Path),
    /// A rule goes on after a pause, or after some undoing.
    Resume(Path),
    /// An `after` rule's time comes, or with none, the `timeout`.
    Timer { visit: Path, rule: Option<usize> },
}

#[derive(Clone)]
pub struct Machine<'d> {
    definition: &'d Definition,
    instance: &'d str,
    /// Whoever drives it may end a `receive` with no signal.
    by_hand: bool,
    sources: Rc<[BTreeSet<StateId>]>,
    outlooks: Rc<RefCell<or_join::Outlooks>>,
    /// What mappings take the time to be, in Unix milliseconds.
    pub clock: i64,
    pub now: Configuration,
    /// The `set`s, `receive`s, rules and timeouts that have happened, for the driver to drain.
    pub log: Vec<(StateId, &'static str)>,
    /// What the driver calls the next piece of work that is opened. It goes up by itself.
    pub tag: usize,
    /// The work that has been undone, latest first within each undoing, for the driver to drain.
    pub undone: Vec<(StateId, usize)>,
    /// Of those, the tags of work that `back` undoes only if the checkpoint's latest completion led to it. Tokens here
    /// have no history, so this cannot tell when an earlier completion's threads were running too.
    pub doubtful: Vec<usize>,
}

/// All that the future depends on.
#[derive(Clone, Debug, Default, Hash)]
pub struct Configuration {
    tokens: BTreeMap<(Path, Spot), usize>,
    /// The edges on which a partial join has yet to absorb a token.
    owed: BTreeSet<(Path, Spot)>,
    exits: BTreeSet<(Path, usize)>,
    visits: BTreeMap<Path, Visit>,
    works: BTreeMap<Path, Work>,
    handlers: BTreeMap<Path, rules::Reaction>,
    /// Raised, and not yet noticed by the visit around them.
    faults: BTreeSet<(Path, Fault)>,
    signals: Vec<(String, Bytes)>,
    store: store::Store,
    undo_log: undo_log::UndoLog,
    pub outcome: Option<Outcome>,
}

#[derive(Clone, Debug, Default, Hash)]
struct Visit {
    stage: Stage,
    timers_fired: BTreeSet<usize>,
    rounds: usize,
    elements: Option<visits::Elements>,
    /// What has been added to its `each`, which a retry keeps. Nothing stands for the closing.
    added: Vec<Option<Bytes>>,
    /// By rule and action.
    retries: BTreeMap<(usize, usize), u32>,
    /// The rule whose `retry` this attempt is.
    retrying: Option<rules::Reaction>,
}

#[derive(Clone, Debug, Default, PartialEq, Hash)]
enum Stage {
    #[default]
    Entered,
    Running,
    Completed(Bytes),
    /// Its rules are in force, while one of them waits to retry or runs a substitute.
    Recovering,
    /// A substitute has given this result.
    Replaced(Bytes),
    /// Its work has been aborted, and a rule is deciding what follows.
    Interrupted,
    /// It stays, so that nothing starts in its place before its scope is aborted.
    Failed,
    /// It has been left, and elements past its threshold are still running.
    Lingering,
}

#[derive(Clone, Debug, PartialEq, Hash)]
enum Work {
    Unopened,
    /// A call, `wait` or `receive`, with its request.
    Item(Bytes),
    Scope,
    Failed,
}

fn below(path: &[Part], part: Part) -> Path {
    path.iter().copied().chain([part]).collect()
}

fn above(path: &[Part]) -> &[Part] {
    path.split_last().map_or(path, |(_, above)| above)
}

/// The innermost state of a path.
pub fn state_of(path: &[Part]) -> StateId {
    path.iter()
        .rev()
        .find_map(|part| if let Part::State(id) = part { Some(*id) } else { None })
        .unwrap_or(ROOT)
}

impl Fault {
    pub fn new(kind: &str, message: &str, data: serde_json::Value, state: &str) -> Self {
        let json = serde_json::json!({"type": kind, "message": message, "data": data, "state": state});
        Self {
            kind: kind.into(),
            json: json.to_string().into(),
            in_doubt: kind == "unavailable",
        }
    }
}

impl<'d> Machine<'d> {
    pub fn new(definition: &'d Definition, instance: &'d str, input: Bytes, by_hand: bool) -> Self {
        let sources = tokens::sources_in(&definition.states).into();
        let (outlooks, now) = Default::default();
        let mut machine = Self {
            definition,
            instance,
            by_hand,
            sources,
            outlooks,
            now,
            clock: 0,
            log: Vec::new(),
            tag: 0,
            undone: Vec::new(),
            doubtful: Vec::new(),
        };
        let top = vec![Part::State(ROOT)];
        machine.write(&[], builtin::INPUT, input);
        match machine.assign(&top, &[], None, &definition.vars) {
            Ok(()) => drop(machine.now.visits.insert(top, Visit::default())),
            Err(fault) => machine.now.outcome = Some(Err(fault)),
        }
        machine
    }

    pub fn state(&self, path: &[Part]) -> &'d State {
        &self.definition.states[state_of(path)]
    }

    /// The calls, `wait`s and `receive`s that are under way, with their requests.
    pub fn items(&self) -> impl Iterator<Item = (&Path, &Bytes)> {
        self.now.works.iter().filter_map(|(path, work)| {
            if let Work::Item(request) = work {
                Some((path, request))
            } else {
                None
            }
        })
    }

    /// Everything that can happen with no word from outside.
    pub fn moves(&self) -> Vec<Move> {
        let now = &self.now;
        if now.outcome.is_some() {
            return Vec::new();
        }
        let mut moves: Vec<Move> = now
            .faults
            .iter()
            .map(|(from, fault)| Move::Handle {
                from: from.clone(),
                fault: fault.clone(),
            })
            .collect();
        moves.extend(now.exits.iter().map(|(work, region)| Move::Exit {
            work: work.clone(),
            region: *region,
        }));
        moves.extend(
            now.handlers
                .iter()
                .filter(|(_, it)| it.wait == rules::Wait::Moment)
                .map(|(at, _)| Move::Resume(at.clone())),
        );
        for (path, visit) in &now.visits {
            match &visit.stage {
                Stage::Entered => moves.push(Move::Begin(path.clone())),
                Stage::Completed(_) | Stage::Replaced(_)
                    if !now.handlers.keys().any(|handler| above(handler) == path) =>
                {
                    moves.push(Move::Leave(path.clone()))
                }
                _ => {}
            }
            moves.extend(
                visit
                    .elements
                    .as_ref()
                    .filter(|elements| elements.has_room())
                    .map(|_| Move::Launch(path.clone())),
            );
            let state = self.state(path);
            let timers = (0..state.rules.len())
                .filter(|rule| state.rules[*rule].event.is_timer() && !visit.timers_fired.contains(rule));
            let is_attempt = !matches!(visit.stage, Stage::Recovering | Stage::Replaced(_));
            let timers = timers
                .map(Some)
                .chain(state.timeout.filter(|_| is_attempt).map(|_| None))
                .filter(|_| visit.is_active());
            moves.extend(timers.map(|rule| Move::Timer {
                visit: path.clone(),
                rule,
            }));
        }
        for (path, work) in &now.works {
            match (work, &self.state(path).kind) {
                (Work::Unopened, _) => moves.push(Move::Open(path.clone())),
                (Work::Item(_), Kind::Receive { signal, .. }) if self.has_signal(signal) => {
                    moves.push(Move::Take(path.clone()))
                }
                (Work::Scope, _) => self.moves_in_scope(path, &mut moves),
                _ => {}
            }
        }
        moves
    }

    /// Makes one of [`Self::moves`].
    pub fn make(&mut self, chosen: &Move) {
        match chosen {
            Move::Start { visit, from } => self.start(visit, *from),
            Move::Absorb { visit, from } => self.absorb(visit, *from),
            Move::Drain { place, to } => self.drain(place, *to),
            Move::Begin(visit) => self.begin(visit),
            Move::Launch(visit) => self.launch(visit),
            Move::Open(work) => self.open(work),
            Move::Take(work) => self.take_signal(work),
            Move::Exit { work, region } => self.exit(work, *region),
            Move::Deadlock(work) => self.deadlock(work),
            Move::Close(work) => self.close(work),
            Move::Handle { from, fault } => self.handle(from, fault.clone()),
            Move::Leave(visit) => self.leave(visit),
            Move::Resume(handler) => _ = self.run_rules(handler, self.now.handlers[handler].clone()),
            Move::Timer { visit, rule } => self.timer(visit, *rule),
        }
    }

    /// Removes all that is at or below a path, except what it has written.
    fn stop(&mut self, path: &[Part]) {
        let now = &mut self.now;
        now.tokens.retain(|(at, _), _| !at.starts_with(path));
        now.owed.retain(|(at, _)| !at.starts_with(path));
        now.exits.retain(|(at, _)| !at.starts_with(path));
        now.visits.retain(|at, _| !at.starts_with(path));
        now.works.retain(|at, _| !at.starts_with(path));
        now.handlers.retain(|at, _| !at.starts_with(path));
        now.faults.retain(|(at, _)| !at.starts_with(path));
    }

    fn abort(&mut self, path: &[Part]) {
        self.stop(path);
        self.now.store.discard(path);
    }

    fn fault(&self, path: &[Part], kind: &str, message: &str) -> Fault {
        Fault::new(kind, message, serde_json::Value::Null, &self.state(path).name.text)
    }
}

impl Visit {
    /// Whether its rules are in force.
    fn is_active(&self) -> bool {
        matches!(
            self.stage,
            Stage::Entered | Stage::Running | Stage::Completed(_) | Stage::Recovering | Stage::Replaced(_)
        )
    }
}
