//! The smallest piece of a scope that holds some states and could be a scope itself.

use crate::outline::{Outline, Relation, States, catches};
use selfserv_language::definition::{Action, Join, StateId, Target};
use std::collections::{BTreeSet, VecDeque};

/// How many states are tried as the end of a stretch before it is taken to the end of its region.
const MAX_ENDS: usize = 64;
/// The faults that come from the data as it stands, and so would come again.
const DATA_FAULTS: [&str; 3] = ["precondition", "expression", "bounds"];

pub struct Part {
    /// The scope whose children the members are.
    pub scope: StateId,
    pub members: States,
    pub shape: Shape,
}

pub enum Shape {
    /// States of one region, which control enters at one place.
    Stretch { entry: StateId },
    /// Whole regions of a `parallel`.
    Branches(BTreeSet<usize>),
}

/// How control leaves a stretch.
pub enum Way {
    /// All its ways out lead here.
    To(Target),
    /// This state runs last, and has all the ways out.
    Through(StateId),
}

impl Part {
    /// Nothing unless all the seeds are inside `owner`.
    pub fn around(outline: &Outline, owner: StateId, seeds: &States, faults: &BTreeSet<String>) -> Option<Self> {
        // A scope that has its own say about these faults must keep having it first, so it stays whole.
        let has_say = |state: &StateId| {
            outline[*state].policies.is_some() || outline[*state].rules.iter().any(|rule| catches(rule, faults))
        };
        let lift = |seed: &StateId| {
            let outermost = outline
                .outwards(*seed)
                .take_while(|it| *it != owner)
                .filter(has_say)
                .last();
            (*seed != owner && outline.is_within(*seed, owner)).then_some(outermost.unwrap_or(*seed))
        };
        let seeds: States = seeds.iter().map(lift).collect::<Option<_>>()?;
        let scope = outline.scope_around(&seeds)?;
        let seeds: States = seeds
            .iter()
            .filter_map(|seed| outline.child_towards(scope, *seed))
            .collect();
        let regions: BTreeSet<usize> = seeds.iter().map(|seed| outline[*seed].region).collect();
        if regions.len() == 1 {
            Self::stretch(outline, scope, &seeds)
        } else if regions.len() == outline[scope].regions().len() && scope != owner {
            Self::stretch(outline, outline[scope].parent?, &[scope].into())
        } else {
            let members = outline
                .children(scope)
                .filter(|child| regions.contains(&outline[*child].region))
                .collect();
            Some(Self {
                scope,
                members,
                shape: Shape::Branches(regions),
            })
        }
    }

    /// The seeds are siblings in one region.
    pub fn stretch(outline: &Outline, scope: StateId, seeds: &States) -> Option<Self> {
        let (entry, members) = span(outline, seeds)?;
        let part = |(entry, members)| Self {
            scope,
            members,
            shape: Shape::Stretch { entry },
        };
        if members.len() == 1 || way_out(outline, &members).is_some() {
            return Some(part((entry, members)));
        }
        let mut open = members.iter().copied().collect::<VecDeque<_>>();
        let mut seen = members.clone();
        while let Some(state) = open.pop_front().filter(|_| seen.len() < members.len() + MAX_ENDS) {
            for end in outline.successors(state).filter(|end| seen.insert(*end)) {
                let longer = span(outline, &(&members | &[end].into()))?;
                if way_out(outline, &longer.1).is_some() {
                    return Some(part(longer));
                }
                open.push_back(end);
            }
        }
        span(outline, &outline.downstream(entry, |_| true)).map(part)
    }

    /// A member that stands to everything outside the part as the part does.
    pub fn anchor(&self) -> StateId {
        match self.shape {
            Shape::Stretch { entry } => entry,
            Shape::Branches(_) => self.members.first().copied().unwrap_or(self.scope),
        }
    }

    /// Whether it has all the tasks of `owner`.
    pub fn is_all_of(&self, outline: &Outline, owner: StateId) -> bool {
        let inside = outline.family(self.members.iter().copied());
        outline
            .family([owner])
            .difference(&inside)
            .all(|state| !outline.is_task(*state))
    }
}

/// The nearest state that all paths to the seeds go through, and what lies between it and them.
fn span(outline: &Outline, seeds: &States) -> Option<(StateId, States)> {
    let first = *seeds.first()?;
    let start = outline.start_beside(first)?;
    let mut open = VecDeque::from([first]);
    let mut seen = States::from([first]);
    let entry = loop {
        let Some(state) = open.pop_front() else { break start };
        let without = outline.downstream(start, |it| it != state);
        if seeds.iter().all(|seed| *seed == state || !without.contains(seed)) {
            break state;
        }
        open.extend(outline.previous[state].iter().filter(|earlier| seen.insert(**earlier)));
    };
    let mut members = outline.upstream(seeds.iter().copied(), |it| it != entry);
    members.insert(entry);
    if members.len() > 1 {
        // A `fail` that only these states lead to is no way out.
        let ends = members.iter().flat_map(|state| outline.successors(*state));
        let own = ends.filter(|end| outline.next[*end].is_empty() && outline.previous[*end].is_subset(&members));
        members.extend(own.collect::<Vec<_>>());
    }
    Some((entry, members))
}

/// Nothing if a scope around these states could not send on the same tokens as they do.
pub fn way_out(outline: &Outline, members: &States) -> Option<Way> {
    let is_outside = |target: &Target| !matches!(target, Target::State(to) if members.contains(to));
    let leavers: Vec<StateId> = members
        .iter()
        .copied()
        .filter(|it| outline.next[*it].iter().any(is_outside))
        .collect();
    let mut targets = leavers
        .iter()
        .flat_map(|state| &outline.next[*state])
        .copied()
        .filter(is_outside);
    let Some(target) = targets.next() else {
        return Some(Way::To(Target::End));
    };
    let forks = members.iter().any(|state| outline.forks[*state]);
    let gathers = match target {
        Target::State(to) if forks => matches!(outline[to].join, Join::And | Join::Or),
        Target::State(to) => leavers.len() == 1 || matches!(outline[to].join, Join::Xor | Join::Or),
        Target::End => true,
        Target::Exit | Target::Unknown => !forks,
    };
    if gathers && targets.all(|other| other == target) {
        return Some(Way::To(target));
    }
    let [last] = leavers[..] else { return None };
    let has_goto = outline[last].actions().any(|action| matches!(action, Action::Goto(_)));
    let is_last = outline.next[last].iter().all(is_outside) && !has_goto && !outline[last].is_place();
    is_last.then_some(Way::Through(last))
}

/// The states of `owner` that must run again for a fault at `origin` to have a chance of not recurring.
pub fn causes(outline: &Outline, owner: StateId, origin: StateId, faults: &BTreeSet<String>) -> States {
    let mut found = States::from([origin]);
    if outline.has_task(origin) && !DATA_FAULTS.iter().any(|fault| faults.contains(*fault)) {
        return found;
    }
    let mut tested = outline.definition.variables_of(origin);
    for state in outline.outwards(origin).take_while(|state| *state != owner) {
        let way = outline.upstream([state], |it| it == state || !outline.has_task(it));
        let guards = way.iter().filter(|it| **it != state).flat_map(|it| &outline[*it].next);
        tested.extend(
            guards
                .flat_map(|next| &next.when)
                .flat_map(|when| when.reads())
                .map(String::as_str),
        );
        found.extend(way.iter().filter(|it| **it != state && outline.has_task(**it)));
        if found.len() > 1 {
            break;
        }
    }
    let earlier = outline
        .surroundings(origin, owner)
        .into_iter()
        .filter(|it| it.1 == Relation::Before);
    let writers = outline.family(earlier.map(|it| it.0)).into_iter();
    found.extend(writers.filter(|it| !outline.writes(*it).is_disjoint(&tested)));
    found
}

/// The states of `owner` that use what its rules assign before they retry. Repeating those is the rules' purpose.
pub fn steered(outline: &Outline, owner: StateId, faults: &BTreeSet<String>) -> States {
    let mut assigned = BTreeSet::new();
    for rule in outline[owner].rules.iter().filter(|rule| catches(rule, faults)) {
        let retry = rule
            .actions
            .iter()
            .position(|action| matches!(action, Action::Retry(_)));
        for action in &rule.actions[..retry.unwrap_or(0)] {
            match action {
                Action::Set(assignments) => assigned.extend(assignments.iter().map(|(name, _)| name.as_str())),
                Action::Run(inline) => {
                    assigned.extend(
                        outline
                            .definition
                            .family(*inline)
                            .into_iter()
                            .flat_map(|it| outline.writes(it)),
                    );
                }
                _ => {}
            }
        }
    }
    let uses = |state: &StateId| !outline.definition.variables_of(*state).is_disjoint(&assigned);
    let inside = outline.family([owner]).into_iter().filter(|state| *state != owner);
    inside.filter(uses).collect()
}
