//! Puts a part into a new scope, without changing a run that has no faults.

use super::document::{Document, Fields, fields, is_name, retarget};
use crate::outline::{Outline, Relation, States};
use crate::part::{Part, Shape, Way, way_out};
use selfserv_language::definition::{Action, Join, State, StateId, Target, Transition};
use selfserv_language::tables::SplitMode;
use serde_json::{Value, json};
use std::collections::BTreeSet;

/// The new scope gets `rules`, and a name that ends in `suffix`. [`check_ties`] comes first.
pub fn enclose(document: &mut Document, part: &Part, suffix: &str, rules: Vec<Value>) -> Result<(), String> {
    match &part.shape {
        Shape::Stretch { entry } => stretch(document, part, *entry, suffix, rules),
        Shape::Branches(regions) => branches(document, part, regions, suffix, rules),
    }
}

fn branches(
    document: &mut Document,
    part: &Part,
    regions: &BTreeSet<usize>,
    suffix: &str,
    rules: Vec<Value>,
) -> Result<(), String> {
    let all: Vec<String> = document.outline[part.scope]
        .regions()
        .iter()
        .map(|it| it.name.text.clone())
        .collect();
    let moved: Vec<&str> = regions
        .iter()
        .filter_map(|index| all.get(*index))
        .map(String::as_str)
        .collect();
    let stem = moved.join("_").replace(|it: char| !it.is_alphanumeric(), "_");
    let name = document.fresh_name(&stem, suffix, &all);
    let parallel = fields(document.state(part.scope)?.get_mut("parallel"))?;
    let inner: Fields = moved
        .iter()
        .filter_map(|region| parallel.shift_remove_entry(*region))
        .collect();
    let region = json!({"states": {&name: {"parallel": inner, "on": rules}}});
    parallel.shift_insert(regions.first().copied().unwrap_or(0).min(parallel.len()), name, region);
    Ok(())
}

fn stretch(
    document: &mut Document,
    part: &Part,
    entry: StateId,
    suffix: &str,
    rules: Vec<Value>,
) -> Result<(), String> {
    let outline = document.outline;
    let members = &part.members;
    let first = outline.name(entry);
    let way = way_out(outline, members)
        .ok_or_else(|| format!("the states from `{first}` on have several ways out, which one scope cannot have"))?;
    check_entry(outline, members, entry)?;
    check_tokens(outline, members)?;
    check_exits(outline, members, entry)?;

    let name = document.fresh_name(first, suffix, &[]);
    let mut scope = Fields::new();
    scope.extend(document.state(entry)?.shift_remove_entry("join"));
    if members.first() != Some(&entry) {
        scope.insert("start".into(), first.into());
    }
    scope.extend([("states".into(), Value::Null), ("on".into(), rules.into())]);
    lead_out(document, members, &way, &mut scope)?;
    for earlier in outline.previous[entry].difference(members) {
        retarget(document.state(*earlier)?, first, &name);
    }

    let region = document.region_of(entry)?;
    let states = fields(region.get_mut("states"))?;
    let is_member = |key: &String| outline.named(key).is_some_and(|state| members.contains(&state));
    let position = states.keys().position(is_member).unwrap_or(0);
    let inner: Fields = members
        .iter()
        .filter_map(|state| states.shift_remove_entry(outline.name(*state)))
        .collect();
    scope.insert("states".into(), inner.into());
    states.shift_insert(position.min(states.len()), name.clone(), scope.into());
    if region.get("start").is_some_and(|start| is_name(start, first)) {
        region.insert("start".into(), name.into());
    }
    Ok(())
}

/// Hands the members' ways out to the scope.
fn lead_out(document: &mut Document, members: &States, way: &Way, scope: &mut Fields) -> Result<(), String> {
    let outline = document.outline;
    match *way {
        Way::To(Target::End | Target::Unknown) => {}
        Way::To(target) => {
            let to = if let Target::State(to) = target {
                outline.name(to)
            } else {
                "exit"
            };
            for member in members {
                retarget(document.state(*member)?, to, "end");
            }
            scope.insert("next".into(), to.into());
            // The scope now does the waiting.
            if let Target::State(to) = target
                && outline.previous[to].is_subset(members)
                && matches!(outline[to].join, Join::And | Join::Or)
            {
                document.state(to)?.shift_remove("join");
            }
        }
        Way::Through(last) => {
            if outline
                .pieces(last)
                .flat_map(|piece| &outline[piece].next)
                .any(reads_result)
            {
                let name = outline.name(last);
                let variable = outline[last].store.as_ref().ok_or_else(|| {
                    format!(
                        "the transitions of `{name}` read its `result`, which a scope around it lacks; give it an `as`"
                    )
                })?;
                scope.insert("result".into(), format!("${{ {variable} }}").into());
            }
            let state = document.state(last)?;
            scope.extend(
                ["split", "next"]
                    .into_iter()
                    .filter_map(|key| state.shift_remove_entry(key)),
            );
        }
    }
    Ok(())
}

fn reads_result(transition: &Transition) -> bool {
    transition
        .when
        .iter()
        .flat_map(|when| when.reads())
        .any(|name| name == "result")
        || transition
            .set
            .iter()
            .any(|(_, template)| template.reads().contains("result"))
}

fn check_entry(outline: &Outline, members: &States, entry: StateId) -> Result<(), String> {
    let name = outline.name(entry);
    if let Some(place) = outline.previous[entry]
        .difference(members)
        .find(|state| outline[**state].is_place())
    {
        let place = outline.name(*place);
        return Err(format!(
            "`{name}` competes for the tokens of the place `{place}`, and a scope would take them at once"
        ));
    }
    if outline[entry].join != Join::Xor && !outline.previous[entry].is_disjoint(members) {
        return Err(format!(
            "the join of `{name}` has edges from both sides of the new scope"
        ));
    }
    // A place leaves its token to the first state that can start, and the end of a scope always can.
    let leads_out = |state: &&StateId| outline.successors(**state).any(|next| !members.contains(&next));
    match members
        .iter()
        .filter(|state| outline[**state].is_place())
        .find(leads_out)
    {
        Some(place) => Err(format!(
            "the place `{}` leads out of the new scope",
            outline.name(*place)
        )),
        None => Ok(()),
    }
}

/// A scope has one visit at a time and ends with its last thread, so it would hold up threads that overlap.
fn check_tokens(outline: &Outline, members: &States) -> Result<(), String> {
    let way_in = outline.upstream(members.iter().copied(), |_| true);
    let refuse = |state| {
        Err(format!(
            "several threads may pass `{}`, and a scope would hold them up",
            outline.name(state)
        ))
    };
    if let Some(state) = members
        .iter()
        .find(|it| matches!(outline[**it].join, Join::First { .. } | Join::Threads(_)))
        && !outline.previous[*state].is_disjoint(members)
    {
        return refuse(*state);
    }
    for &fork in way_in.iter().filter(|state| outline.forks[**state]) {
        if outline.pieces(fork).any(|piece| doubles(&outline[piece])) {
            return refuse(fork);
        }
        // Wherever two branches first meet, a join must make one thread of them.
        let mut seen = States::new();
        for first in outline.successors(fork) {
            let branch = outline.downstream(first, |state| state != fork);
            let is_one_sided = |state: &StateId| *state == fork || branch.contains(state) != seen.contains(state);
            let mut meetings = branch
                .intersection(&seen)
                .filter(|it| outline.previous[**it].iter().any(is_one_sided));
            // A branch that loops back alone starts the others again while they may still run.
            let laps = (!seen.is_empty() && branch.contains(&fork) != seen.contains(&fork)).then_some(&fork);
            if let Some(state) = meetings
                .find(|it| outline[**it].join == Join::Xor && way_in.contains(it))
                .or(laps)
            {
                return refuse(*state);
            }
            seen.extend(branch);
        }
    }
    Ok(())
}

/// Whether it may put several tokens on one edge.
fn doubles(state: &State) -> bool {
    let is_twice = |next: &Transition| {
        matches!(next.to, Target::State(_)) && state.next.iter().filter(|other| other.to == next.to).count() > 1
    };
    state
        .next
        .iter()
        .any(|next| next.threads > 1 || (state.split != SplitMode::Xor && is_twice(next)))
}

/// These keys name siblings, so they cannot cross the edge of a scope. The `back` of `merging` is about to go.
pub fn check_ties(outline: &Outline, part: &Part, merging: Option<StateId>) -> Result<(), String> {
    for id in outline.children(part.scope) {
        let state = &outline[id];
        let lists = [
            ("cancels", &state.cancels),
            ("completes", &state.completes),
            ("closes", &state.closes),
        ];
        let named = lists
            .into_iter()
            .flat_map(|(key, states)| states.iter().map(move |it| (key, outline.name(*it))));
        let checkpoints = state.actions().filter_map(|action| match action {
            Action::Back { checkpoint, .. } => Some(("back", checkpoint.as_str())),
            _ => None,
        });
        let is_inside = part.members.contains(&id);
        for (key, other) in named
            .chain(state.during.map(|it| ("during", outline.name(it))))
            .chain(checkpoints)
        {
            let is_replaced = key == "back" && merging == Some(id);
            if !is_replaced
                && outline
                    .named(other)
                    .is_some_and(|other| part.members.contains(&other) != is_inside)
            {
                let name = outline.name(id);
                return Err(format!(
                    "the `{key}` of `{name}` names `{other}`, which would no longer be its sibling"
                ));
            }
        }
        let after = || outline.downstream(part.anchor(), |_| true);
        if matches!(state.join, Join::First { cancels_rest: true, .. }) && !is_inside && after().contains(&id) {
            return Err(format!(
                "the join of `{}` cancels the new scope, whose writes would be lost",
                outline.name(id)
            ));
        }
    }
    Ok(())
}

/// An aborted scope loses all its writes, where loose states would have kept those that they had made.
fn check_exits(outline: &Outline, members: &States, entry: StateId) -> Result<(), String> {
    let is_beside = |(state, relation): &(StateId, Relation)| {
        *relation == Relation::Parallel && outline[*state].region == outline[entry].region && !members.contains(state)
    };
    let beside = outline.siblings(entry).into_iter().filter(is_beside).map(|it| it.0);
    // A join that needs only some of its edges can be passed while the members still run.
    let waits = |state: StateId| matches!(outline[state].join, Join::And | Join::Or);
    let mut racing = beside.flat_map(|state| outline.downstream(state, |it| it == state || !waits(it)));
    let after = outline.downstream(entry, |_| true);
    match racing.find(|it| outline.next[*it].contains(&Target::Exit) && !(waits(*it) && after.contains(it))) {
        Some(state) if members.len() > 1 => Err(format!(
            "the `exit` of `{}` could abort the new scope, whose writes would be lost",
            outline.name(state)
        )),
        _ => Ok(()),
    }
}
