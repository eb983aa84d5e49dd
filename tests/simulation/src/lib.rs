//! Deterministic simulation of the real partitions, coordinators and wrappers.
//!
//! Each seed gives a definition and a placement (`generator`, `recovery`, `communities`), and a `world` with delays, duplicates, cut
//! links, full disks and crashes that lose unsynced writes (`disk`), or
//! hand-overs between `replicas`. What the nodes journal is the
//! `evidence`, and the run must be one that the reference interpreter allows (`conformance`, `undoing`).
//!
//! `SELFSERV_SEEDS=A..B` picks the seeds. The same world also replays recorded `cases` of YAWL specifications, has `people`, and times `deadlines`.

#![cfg(test)]

mod cases;
mod communities;
mod conformance;
mod deadlines;
mod disk;
mod evidence;
mod garbling;
mod generator;
mod people;
mod recovery;
mod replicas;
mod shortcuts;
mod undoing;
mod world;

use conformance::Verdict;
use selfserv_language::definition::Call;
use selfserv_language::source::Source;
use selfserv_language::{Checked, Compiled, Soundness, compile, load};
use selfserv_proto::trace::Status;
use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, MutexGuard, PoisonError};
use undoing::Fate;
use world::World;

const USUAL_SEEDS: &str = "0..2000";
/// Rare cases that go with the usual seeds: two attempts in one instant, a stray's undo that is frozen, strays of a `redo`, `back` among threads,
/// and a `fail` before a place.
const RARE_SEEDS: [u64; 10] = [
    91065, 11913, 67719, 83673, 116847, 116187, 130533, 199689, 151287, 45192,
];
/// A run with too many orders to try. It has passed every other check, and may be at most one in 500.
const UNDECIDED: &str = "undecided";

/// A composite constituent that behaves like the elementary services.
const NESTED: &str = "
service: nested
output: ${ x }
states: {inner: {call: b/work, with: '${ input }', as: x, undo: {call: a/work, with: [steady, 0, '${ x }']}}}";

fn seeds(usual: &str) -> Range<u64> {
    let seeds = std::env::var("SELFSERV_SEEDS").unwrap_or(usual.into());
    let (first, end) = seeds.split_once("..").expect("SELFSERV_SEEDS is written A..B");
    first.parse().unwrap()..end.parse().unwrap()
}

fn checked(text: &str) -> Result<Checked, String> {
    let source = Source::new("generated", text.as_bytes());
    let (checked, diagnostics) = load(&source);
    checked.ok_or_else(|| diagnostics.render(&source, false))
}

fn services(started: &Checked, nested: &Checked) -> [Compiled; 2] {
    let is_composite = |call: &Call| call.service == "nested" || communities::is_community(&call.service);
    [
        compile(started, "home", 1, &is_composite),
        compile(nested, "c", 1, &|_| false),
    ]
    .map(|it| it.with_keys(b"secret"))
}

/// Gives what the run had in it, for the tally.
fn simulate(seed: u64, definition: &serde_json::Value, nested: &Checked) -> Result<Vec<String>, String> {
    let service = checked(&definition.to_string())?;
    let services = services(&service, nested);
    let shared = services[0]
        .plans
        .values()
        .flat_map(|plan| plan.scopes.values())
        .flat_map(|scope| scope.shared.clone())
        .collect();
    let mut world = World::new(seed, services);
    world.run()?;
    let stories = world.stories([&service.definition, &nested.definition])?;
    let mut tally = world
        .mishaps
        .iter()
        .map(|mishap| (*mishap).to_owned())
        .collect::<Vec<_>>();
    for mut story in stories {
        if world.keeps_work {
            for call in &mut story.calls {
                call.fate = Fate::Either;
            }
        }
        if service.soundness == Soundness::Sound && story.deadlocked {
            return Err("`check` called it sound, and it deadlocked".into());
        }
        match conformance::explain(&service.definition, &story, &shared) {
            Verdict::Allowed => {}
            Verdict::Forbidden => return Err(format!("the reference does not allow this run\n{story:#?}")),
            Verdict::Undecided => {
                println!("seed {seed}: the search for a run of the reference gave up");
                tally.push(UNDECIDED.into());
            }
        }
        tally.push(story.summary.status().name().into());
        let has = |fate: Fate| story.calls.iter().any(|call| call.fate == fate);
        if has(Fate::Undone) && has(Fate::Kept) {
            tally.push("partly undone".into());
        }
        if !story.decisions.is_empty() {
            tally.push("incident".into());
        }
        if story.deadlocked {
            tally.push("deadlock".into());
        }
    }
    tally.push(format!("{:?}", service.soundness));
    Ok(tally)
}

/// A panic fails its own seed, so a poisoned lock has nothing to add.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[test]
fn every_run_is_one_that_the_reference_allows() {
    let Range { start: first, end } = seeds(USUAL_SEEDS);
    let are_usual = std::env::var_os("SELFSERV_SEEDS").is_none();
    let next = Mutex::new((first..end).chain(RARE_SEEDS.into_iter().filter(|_| are_usual)));
    let tally = Mutex::new(BTreeMap::<String, u64>::new());
    let failures = Mutex::new(Vec::new());
    let work = || {
        let nested = checked(NESTED).unwrap();
        for seed in std::iter::from_fn(|| next.lock().unwrap().next()) {
            let mut definition = generator::definition(seed);
            recovery::add_to(&mut definition, seed);
            communities::add_to(&mut definition, seed);
            match catch_unwind(AssertUnwindSafe(|| simulate(seed, &definition, &nested)))
                .unwrap_or(Err("it panicked".into()))
            {
                Ok(seen) => seen
                    .into_iter()
                    .for_each(|what| *tally.lock().unwrap().entry(what).or_default() += 1),
                Err(why) => {
                    println!("seed {seed}: {:.100}", why.lines().next().unwrap_or_default());
                    failures
                        .lock()
                        .unwrap()
                        .push((definition.to_string().len(), seed, format!("{why}\n{definition}")))
                }
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            std::thread::Builder::new()
                .stack_size(selfserv_engine::STACK_BYTES)
                .spawn_scoped(scope, work)
                .unwrap();
        }
    });
    let tally = tally.into_inner().unwrap();
    let mut failures = failures.into_inner().unwrap();
    println!("{tally:?}");
    failures.sort();
    if let Some((_, seed, why)) = failures.first() {
        panic!(
            "{} seeds fail. The smallest is\nSELFSERV_SEEDS={seed}..{}\n{why}",
            failures.len(),
            seed + 1
        );
    }
    assert!(
        tally.get(UNDECIDED) <= Some(&((end - first) / 500)),
        "too many runs were undecided"
    );
    // A generator that had gone tame would pass anything.
    let endings = [Status::Completed, Status::Failed, Status::Cancelled].map(Status::name);
    for what in endings
        .into_iter()
        .chain(world::MISHAPS)
        .chain(["deadlock", "partly undone", "incident", "Sound", "Flawed"])
        .chain(["fail-over", "stray undone", "not accepted", "bidding"])
        .filter(|_| are_usual)
    {
        assert!(tally.get(what) > Some(&20), "too few runs had `{what}`");
    }
}
