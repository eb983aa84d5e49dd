//! Every state can run, and from every state there is a way to finish. Guards count as free choices.

use crate::definition::{Definition, Kind, Region, State, StateId, Target, Transition};
use crate::source::{Diagnostic, Diagnostics, Severity};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

pub(super) fn check(definition: &Definition, diagnostics: &mut Diagnostics) {
    for region in definition.states.iter().flat_map(State::regions) {
        for mut problem in problems(definition, region) {
            if !definition.verify {
                problem.severity = Severity::Warning;
            }
            diagnostics.push(problem);
        }
    }
}

/// The transitions that can be taken, and those hidden behind one that always is.
fn transitions(state: &State) -> (&[Transition], &[Transition]) {
    let open = state.next.iter().position(|transition| transition.when.is_none());
    state.next.split_at(open.map_or(state.next.len(), |at| at + 1))
}

fn targets(state: &State) -> Vec<Target> {
    let onward = match state.kind {
        Kind::Fail(_) => vec![Target::End],
        _ => transitions(state).0.iter().map(|transition| transition.to).collect(),
    };
    onward.into_iter().chain(state.escapes()).collect()
}

fn problems(definition: &Definition, region: &Region) -> Vec<Diagnostic> {
    let states = &definition.states;
    let all_targets = |id: &StateId| states[*id].next.iter().map(|next| next.to).chain(states[*id].escapes());
    if region.states.iter().flat_map(all_targets).any(|target| target == Target::Unknown) {
        return Vec::new();
    }
    let mut came_from = BTreeMap::from([(region.start, None)]);
    let mut predecessors = BTreeMap::<StateId, Vec<StateId>>::new();
    let (mut order, mut finishing) = (Vec::new(), Vec::new());
    let mut queue = VecDeque::from([region.start]);
    while let Some(id) = queue.pop_front() {
        order.push(id);
        for target in targets(&states[id]) {
            let Target::State(next) = target else {
                finishing.push(id);
                continue;
            };
            predecessors.entry(next).or_default().push(id);
            came_from.entry(next).or_insert_with(|| {
                queue.push_back(next);
                Some(id)
            });
        }
    }
    let mut can_finish = BTreeSet::new();
    while let Some(id) = finishing.pop() {
        if can_finish.insert(id) {
            finishing.extend(predecessors.get(&id).into_iter().flatten());
        }
    }
    let dead = region.states.iter().filter(|id| !came_from.contains_key(id));
    let mut problems: Vec<_> = dead.map(|id| never_runs(definition, region, *id)).collect();
    let is_left = |scope: StateId| states[scope].timeout.is_some() || states[scope].escapes().next().is_some();
    let is_left_from_outside = definition.ancestors(region.start).any(is_left);
    if let Some(&trap) = order.iter().find(|id| !can_finish.contains(id) && !is_left_from_outside) {
        let run = std::iter::successors(Some(trap), |id| came_from[id]);
        let mut run: Vec<&str> = run.map(|id| states[id].name.text.as_str()).collect();
        run.reverse();
        problems.push(
            Diagnostic::error(
                format!("there is no way to finish after `{}`", states[trap].name.text),
                states[trap].name.span,
            )
            .hint(format!("the shortest run that gets here is {}; add a transition to `end`", run.join(" → "))),
        );
    }
    problems
}

fn never_runs(definition: &Definition, region: &Region, id: StateId) -> Diagnostic {
    let name = &definition.states[id].name;
    let problem = Diagnostic::error(format!("the state `{}` can never run", name.text), name.span);
    for (open, hidden) in region.states.iter().map(|other| transitions(&definition.states[*other])) {
        if let Some(always) = open.last().filter(|_| hidden.iter().any(|next| next.to == Target::State(id))) {
            return problem
                .related(always.span, "this transition is always taken")
                .hint("the first entry of `next` that holds is taken, so give the earlier ones a `when`");
        }
    }
    problem.hint(format!("states run in the order of `next`, not of the file; add `next: {}` to one", name.text))
}
