//! Tallies the recoveries of many instances, and finds the patterns in the tallies.

use crate::firing::{Firing, firings};
use crate::outline::{Outline, Relation, States};
use crate::part::{Part, causes, steered};
use crate::summary::Finding;
use crate::work::{Cost, Costs, Work};
use crate::{Advice, MERGED, Pattern, Step};
use selfserv_language::definition::{Definition, StateId};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

/// One recovery in this many may go another way, and the pattern still holds.
const STRAY: u64 = 10;
/// These bound the memory, whatever the traces hold.
const MAX_COURSES: usize = 256;
const MAX_FAULTS: usize = 32;

pub struct Miner {
    outline: Outline,
    /// By the state that has the rule.
    tallies: BTreeMap<StateId, BTreeMap<Course, Tally>>,
}

/// How a recovery went.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Course {
    /// Nothing shows that it needed more than the states that failed.
    Local(States),
    /// The recovery of one state took in these others.
    Reaching { failed: StateId, needed: States },
}

#[derive(Default)]
struct Tally {
    frequency: u64,
    instances: u64,
    faults: BTreeSet<String>,
    retried: bool,
    discarded: BTreeMap<StateId, Cost>,
    /// Attempts that a wider recovery then threw away.
    futile: Work,
}

type Firings = BTreeMap<StateId, Vec<Firing>>;

impl Miner {
    pub fn new(definition: &Definition) -> Self {
        Self {
            outline: Outline::new(definition),
            tallies: BTreeMap::new(),
        }
    }

    /// Takes the rows of one ended instance, in the order of the trace.
    pub fn add(&mut self, steps: &[Step]) {
        let outline = &self.outline;
        let all = firings(outline, steps);
        let costs = Costs::new(outline, steps);
        for (&owner, own) in &all {
            let tallies = self.tallies.entry(owner).or_default();
            for (mut course, firings) in courses(outline, own, &all) {
                if tallies.len() >= MAX_COURSES && !tallies.contains_key(&course) {
                    course = Course::Local([owner].into());
                }
                let futile = futile(outline, &costs, &course, &firings, &all);
                let tally = tallies.entry(course).or_default();
                tally.frequency += firings.len() as u64;
                tally.instances += 1;
                tally.futile += futile;
                for firing in &firings {
                    tally.retried |= firing.retries > 0;
                    if tally.faults.len() < MAX_FAULTS {
                        tally.faults.insert(firing.fault.clone());
                    }
                }
                for (state, cost) in costs.discarded(outline, owner, &firings) {
                    let sum = tally.discarded.entry(state).or_default();
                    sum.all += cost.all;
                    sum.of_other_rounds += cost.of_other_rounds;
                }
            }
        }
    }

    /// The patterns seen at least `threshold` times, most wasteful first.
    pub fn advice(&self, threshold: u64) -> Vec<Advice> {
        let all = self
            .tallies
            .iter()
            .flat_map(|(owner, own)| own.iter().map(move |it| (*owner, it)));
        let merges: Vec<Finding> = all
            .filter_map(|(owner, (course, tally))| self.merge(owner, course, tally))
            .collect();
        // A scope that cannot recover alone gains nothing from being split.
        let alone = self
            .tallies
            .keys()
            .filter(|owner| merges.iter().all(|merge| merge.failed != Some(**owner)));
        let splits: Vec<Finding> = alone.filter_map(|owner| self.split(*owner)).collect();
        let frequent = splits
            .iter()
            .chain(&merges)
            .filter(|finding| finding.frequency >= threshold);
        let mut advice: Vec<Advice> = frequent.map(|finding| finding.advice(&self.outline)).collect();
        advice.sort_by_cached_key(|it| {
            let rows = it.needless_undos.saturating_add(it.needless_calls);
            (Reverse((rows, it.needless_ms, it.frequency)), it.id.clone())
        });
        advice
    }

    fn local(&self, owner: StateId) -> impl Iterator<Item = (&States, &Tally)> {
        self.tallies
            .get(&owner)
            .into_iter()
            .flatten()
            .filter_map(|(course, tally)| match course {
                Course::Local(origins) => Some((origins, tally)),
                Course::Reaching { .. } => None,
            })
    }

    fn split(&self, owner: StateId) -> Option<Finding> {
        let outline = &self.outline;
        // Its faults come from one side, as they did before, but that side is known to need the other.
        if outline
            .name(owner)
            .trim_end_matches(|it: char| it.is_ascii_digit())
            .ends_with(&format!("_{MERGED}"))
        {
            return None;
        }
        let total: u64 = self.tallies.get(&owner)?.values().map(|tally| tally.frequency).sum();
        let mut local: Vec<_> = self.local(owner).collect();
        local.sort_by_key(|(_, tally)| Reverse(tally.frequency));
        let mut seeds = States::new();
        let mut covered = 0;
        let mut faults = BTreeSet::new();
        for (origins, tally) in &local {
            if total - covered > total / STRAY {
                seeds.extend(
                    origins
                        .iter()
                        .flat_map(|origin| causes(outline, owner, *origin, &tally.faults)),
                );
                faults.extend(tally.faults.iter().cloned());
                covered += tally.frequency;
            }
        }
        seeds.extend(steered(outline, owner, &faults));
        let part = Part::around(outline, owner, &seeds, &faults)?;
        if total - covered > total / STRAY || part.is_all_of(outline, owner) {
            return None;
        }
        let inside = outline.family(part.members.iter().copied());
        let own: Vec<&Tally> = local
            .iter()
            .filter(|(origins, _)| origins.is_subset(&inside))
            .map(|it| it.1)
            .collect();
        Some(self.finding(split_pattern(outline, owner, &part, &inside), owner, &part, &own))
    }

    fn merge(&self, owner: StateId, course: &Course, tally: &Tally) -> Option<Finding> {
        let (outline, Course::Reaching { failed, needed }) = (&self.outline, course) else {
            return None;
        };
        // When the rule is further out, the state's own retries were also tallied where they led nowhere.
        let by_itself: u64 = self.local(*failed).map(|(_, tally)| tally.frequency).sum();
        let from_here = |origins: &States| origins.iter().any(|origin| outline.is_within(*origin, *failed));
        let others = if owner == *failed {
            by_itself
        } else {
            let alone: u64 = self
                .local(owner)
                .filter(|it| from_here(it.0))
                .map(|(_, tally)| tally.frequency)
                .sum();
            alone + by_itself.saturating_sub(tally.frequency)
        };
        if others > (others + tally.frequency) / STRAY {
            return None;
        }
        let seeds = needed | &[*failed].into();
        let part = match outline[owner].parent.filter(|_| owner == *failed) {
            Some(scope) => Part::stretch(outline, scope, &seeds),
            None => Part::around(
                outline,
                owner,
                &(&seeds | &steered(outline, owner, &tally.faults)),
                &tally.faults,
            ),
        }?;
        if owner != *failed && part.is_all_of(outline, owner) && tally.futile.calls == 0 && tally.futile.undos == 0 {
            return None;
        }
        let is_needed = |state: StateId| needed.iter().any(|needed| outline.is_within(*needed, state));
        let around = outline.surroundings(*failed, part.scope);
        let is_parallel = around
            .iter()
            .any(|(state, relation)| *relation == Relation::Parallel && is_needed(*state));
        let pattern = if is_parallel {
            Pattern::ParallelMerge
        } else {
            Pattern::SequentialMerge
        };
        Some(Finding {
            failed: Some(*failed),
            needed: needed.clone(),
            ..self.finding(pattern, owner, &part, &[tally])
        })
    }

    /// Sums up the tallies. What they discarded outside the part was needless.
    fn finding(&self, pattern: Pattern, owner: StateId, part: &Part, tallies: &[&Tally]) -> Finding {
        let outline = &self.outline;
        let inside = outline.family(part.members.iter().copied());
        // These cannot have run in the attempt that failed, so their rows are of other visits.
        let around = outline.surroundings(part.anchor(), owner).into_iter();
        let unrun = outline.family(
            around
                .filter(|it| matches!(it.1, Relation::After | Relation::Alternative))
                .map(|it| it.0),
        );
        let has_rounds = outline.repeats_in(part.scope, owner);
        let mut needless = Work::default();
        for tally in tallies {
            needless += tally.futile;
            for (state, cost) in &tally.discarded {
                needless += match (inside.contains(state), has_rounds) {
                    (true, true) => cost.of_other_rounds,
                    (true, false) => Work::default(),
                    (false, false) if unrun.contains(state) && !outline.repeats_in(part.anchor(), owner) => continue,
                    (false, _) => cost.all,
                };
            }
        }
        Finding {
            pattern,
            owner,
            failed: None,
            needed: States::new(),
            members: part.members.clone(),
            faults: tallies.iter().flat_map(|tally| tally.faults.iter().cloned()).collect(),
            frequency: tallies.iter().map(|tally| tally.frequency).sum(),
            instances: tallies.iter().map(|tally| tally.instances).sum(),
            retried: tallies.iter().any(|tally| tally.retried),
            needless,
        }
    }
}

/// Groups one state's firings in an instance. The local ones are one group, so that the instance counts once.
fn courses<'a>(outline: &Outline, own: &'a [Firing], all: &Firings) -> BTreeMap<Course, Vec<&'a Firing>> {
    let (mut groups, mut local) = (BTreeMap::<Course, Vec<&Firing>>::new(), Vec::new());
    for firing in own {
        match reach(outline, firing, all).filter(|(_, needed)| !needed.is_empty()) {
            Some((failed, needed)) => groups
                .entry(Course::Reaching { failed, needed })
                .or_default()
                .push(firing),
            None => local.push(firing),
        }
    }
    if !local.is_empty() {
        let origins = local
            .iter()
            .flat_map(|firing| firing.origins.iter().chain(&firing.named))
            .copied()
            .collect();
        groups.insert(Course::Local(origins), local);
    }
    groups
}

/// The state that failed, and the others that its recovery is seen to need.
fn reach(outline: &Outline, firing: &Firing, all: &Firings) -> Option<(StateId, States)> {
    let owner = firing.owner;
    let origin = *firing.origins.first()?;
    let ran = |(state, relation): &(StateId, Relation)| {
        matches!(relation, Relation::Before | Relation::Parallel) && outline.has_task(*state)
    };
    if let Some(checkpoint) = firing.back {
        let since = outline.downstream(checkpoint, |state| state != owner);
        let undone = outline.siblings(owner).into_iter().filter(ran).map(|it| it.0);
        return Some((
            owner,
            undone
                .filter(|state| *state != checkpoint && since.contains(state))
                .collect(),
        ));
    }
    let apart = |named: &StateId| !outline.is_within(origin, *named) && !outline.is_within(*named, origin);
    let named: States = firing.named.iter().copied().filter(apart).collect();
    if !named.is_empty() {
        let scope = outline.scope_around(&(&named | &[origin].into()))?;
        return Some((outline.child_towards(scope, origin)?, named));
    }
    // A state that has retried in vain needs more than itself, and the nearest work is the likeliest.
    let has_retried = |state: &StateId| {
        let mut own = all.get(state).into_iter().flatten();
        own.any(|inner| inner.retries > 0 && inner.fault == firing.fault && inner.origins.contains(&origin))
    };
    let failed = outline
        .outwards(origin)
        .take_while(|state| *state != owner)
        .filter(has_retried)
        .last()?;
    let nearest = |state: StateId| {
        let earlier = outline.upstream([state], |it| it == state || !outline.has_task(it));
        let siblings = outline.siblings(state).into_iter().filter(ran);
        let (beside, before): (Vec<_>, Vec<_>) = siblings.partition(|it| it.1 == Relation::Parallel);
        let before: States = before.iter().map(|it| it.0).filter(|it| earlier.contains(it)).collect();
        let found = if beside.is_empty() {
            before
        } else {
            beside.iter().map(|it| it.0).collect()
        };
        (!found.is_empty()).then_some((failed, found))
    };
    outline
        .outwards(failed)
        .take_while(|state| *state != owner && firing.retries > 0)
        .find_map(nearest)
}

/// The failed state's own retries, and what was redone only to be undone by a retry.
fn futile(outline: &Outline, costs: &Costs, course: &Course, firings: &[&Firing], all: &Firings) -> Work {
    let Course::Reaching { failed, needed } = course else {
        return Work::default();
    };
    let mut work = Work::default();
    let retries = if firings.iter().any(|firing| firing.owner == *failed) {
        firings.iter().map(|firing| firing.retries).sum()
    } else {
        all.get(failed)
            .into_iter()
            .flatten()
            .take(firings.len())
            .map(|firing| firing.retries)
            .sum()
    };
    work += costs.attempts_at(outline, *failed, retries);
    for state in needed {
        let redone = firings
            .iter()
            .filter(|firing| firing.retries > 0 && firing.redone.contains(state));
        work += costs.attempts_at(outline, *state, redone.count() as u64);
    }
    work
}

fn split_pattern(outline: &Outline, owner: StateId, part: &Part, inside: &States) -> Pattern {
    let mut around = outline.surroundings(part.anchor(), owner);
    around.retain(|(state, _)| !inside.contains(state) && outline.has_task(*state));
    let tasks = |wanted| {
        let states = around.iter().filter(|(_, relation)| *relation == wanted).map(|it| it.0);
        outline
            .family(states)
            .into_iter()
            .filter(|state| outline.is_task(*state))
            .count()
    };
    match (tasks(Relation::Parallel), tasks(Relation::Alternative)) {
        (1.., _) => Pattern::ParallelSplit,
        (_, 1..) => Pattern::AlternativeSplit,
        _ if tasks(Relation::Before) < tasks(Relation::After) => Pattern::UpperSequentialSplit,
        _ => Pattern::LowerSequentialSplit,
    }
}
