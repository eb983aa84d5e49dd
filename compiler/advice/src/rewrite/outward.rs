//! Turns a state's `back` into a `retry` of a new scope around it and what it went back over.

use super::document::{Document, actions, is_bare, variant, verb};
use super::enclose::{check_ties, enclose};
use super::inward::fault_types;
use crate::MERGED;
use crate::outline::{Outline, States, catches};
use crate::part::Part;
use selfserv_language::definition::{Action, Kind, Rule, StateId, Target};
use serde_json::{Value, json};
use std::collections::BTreeSet;

pub fn move_rules(
    document: &mut Document,
    owner: StateId,
    seeds: &States,
    faults: &BTreeSet<String>,
) -> Result<(), String> {
    let outline = document.outline;
    let name = document.outline.name(owner);
    let is_beside = |seed: &StateId| outline.start_beside(*seed) == outline.start_beside(owner);
    let scope = outline[owner].parent.filter(|_| seeds.iter().all(is_beside));
    let part = scope.and_then(|scope| Part::stretch(outline, scope, seeds));
    let part = part.ok_or_else(|| format!("the states are not siblings of `{name}`"))?;
    check_fresh_start(outline, &part)?;
    let mut kept = Vec::new();
    let mut moved = Vec::new();
    let mut taken = Vec::new();
    for (written, rule) in document.rules(owner)?.into_iter().zip(&outline[owner].rules) {
        let back = rule.actions.iter().find_map(|action| match action {
            Action::Back { checkpoint, times, .. } => Some((outline.named(checkpoint)?, *times)),
            _ => None,
        });
        match back {
            Some((checkpoint, times)) if catches(rule, faults) => {
                check_checkpoint(outline, &part, checkpoint)?;
                let actions = as_retry(outline, owner, &part, &written, times)?;
                moved.push(variant(&written, Some(&document.arises_in(&[owner].into())), actions));
                taken.extend(fault_types(rule));
                check_reads(outline, &part, rule, name)?;
            }
            Some(_) => {
                return Err(format!(
                    "another rule of `{name}` also goes `back`, and would have to cross the scope"
                ));
            }
            None if fault_types(rule).iter().any(|kind| overlaps(kind, &taken)) => {
                return Err(format!(
                    "a later rule of `{name}` takes the same faults, and would then come first"
                ));
            }
            None => kept.push(written),
        }
    }
    if moved.is_empty() {
        return Err(format!("`{name}` has no rule that goes `back` for these faults"));
    }
    if outline[owner].policies.is_some() {
        return Err(format!(
            "the policies of `{name}` would get its faults before the rule does"
        ));
    }
    document.set_rules(owner, kept)?;
    check_ties(outline, &part, Some(owner))?;
    enclose(document, &part, MERGED, moved)
}

fn overlaps(kind: &str, taken: &[&str]) -> bool {
    taken
        .iter()
        .any(|other| *other == kind || *other == "any" || kind == "any")
}

/// The state's own retries are left out, since the traces show them to lead nowhere.
fn as_retry(outline: &Outline, owner: StateId, part: &Part, rule: &Value, times: u32) -> Result<Vec<Value>, String> {
    let name = outline.name(owner);
    let mut changed = Vec::new();
    let mut is_past = false;
    for action in actions(rule) {
        let is_plain = is_bare(&action);
        match (verb(&action), is_past) {
            ("retry", false) => continue,
            ("undo", false) if is_plain => continue,
            ("back", false) => {
                is_past = true;
                changed.push(json!({"retry": times}));
                continue;
            }
            ("alert" | "set" | "run", _) | ("rollback" | "cancel" | "raise" | "freeze", true) => {}
            ("skip", true) if is_plain && is_last(outline, part, owner) => check_unread(outline, owner, part)?,
            (verb, _) => {
                return Err(format!(
                    "the `{verb}` in the rule of `{name}` would mean something else further out"
                ));
            }
        }
        changed.push(action);
    }
    Ok(changed)
}

/// Whether skipping the whole part leads where skipping the state did.
fn is_last(outline: &Outline, part: &Part, owner: StateId) -> bool {
    let leaves = |target: &Target| !matches!(target, Target::State(to) if part.members.contains(to));
    let is_alone = part
        .members
        .iter()
        .all(|member| *member == owner || !outline.forks[*member]);
    is_alone && outline.next[owner].iter().all(leaves) && outline[owner].next.iter().all(|next| next.set.is_empty())
}

/// A retry starts at the entry, which must be where `back` resumed.
fn check_checkpoint(outline: &Outline, part: &Part, checkpoint: StateId) -> Result<(), String> {
    let name = outline.name(checkpoint);
    let entry = part.anchor();
    if part.members.contains(&checkpoint) && (checkpoint != entry || !matches!(outline[checkpoint].kind, Kind::Empty)) {
        return Err(format!(
            "a retry would repeat `{name}`, which `back` does not; let an empty state after it branch"
        ));
    }
    if !part.members.contains(&checkpoint) {
        let between = outline.upstream([entry], |state| state != checkpoint);
        let is_idle = |state: &StateId| matches!(outline[*state].kind, Kind::Empty) && !outline.forks[*state];
        if let Some(state) = between
            .iter()
            .find(|it| ![entry, checkpoint].contains(it) && !is_idle(it))
        {
            return Err(format!("`{}` would be left out of the retry", outline.name(*state)));
        }
    }
    Ok(())
}

/// `back` keeps the variables and a retry resets them, which shows only if one is used before it is written.
fn check_fresh_start(outline: &Outline, part: &Part) -> Result<(), String> {
    for writer in outline.family(part.members.iter().copied()) {
        let mut earlier = States::new();
        for state in outline.outwards(writer).take_while(|state| *state != part.scope) {
            let before = outline.upstream([state], |it| it != part.anchor());
            earlier.extend(outline.family(before.into_iter().filter(|it| *it != state)));
        }
        let own = match &outline[writer].kind {
            Kind::Set(assignments) => assignments.iter().flat_map(|(_, template)| template.reads()).collect(),
            Kind::Call(call) => call.request.reads(),
            _ => BTreeSet::new(),
        };
        let is_used = |variable: &&str| {
            own.contains(variable)
                || earlier
                    .iter()
                    .any(|it| outline.definition.variables_of(*it).contains(variable))
        };
        if let Some(variable) = outline.writes(writer).into_iter().find(is_used) {
            return Err(format!(
                "`back` keeps `{variable}` from one attempt to the next, and a retry would reset it"
            ));
        }
    }
    Ok(())
}

/// What the members other than the owner write. It is discarded when the new scope fails.
fn discarded<'a>(outline: &'a Outline, part: &Part, owner: &str) -> BTreeSet<&'a str> {
    let others = part
        .members
        .iter()
        .copied()
        .filter(|member| outline.name(*member) != owner)
        .collect();
    outline
        .all_within(&others)
        .into_iter()
        .flat_map(|state| outline.writes(state))
        .collect()
}

fn check_reads(outline: &Outline, part: &Part, rule: &Rule, owner: &str) -> Result<(), String> {
    let mut read = BTreeSet::new();
    rule.each_expression(&mut |expression| read.extend(expression.reads().iter().cloned()));
    let inlines = rule.inlines().flat_map(|inline| outline.definition.family(inline));
    read.extend(
        inlines
            .flat_map(|state| outline.definition.variables_of(state))
            .map(str::to_owned),
    );
    match discarded(outline, part, owner)
        .into_iter()
        .find(|variable| read.contains(*variable))
    {
        Some(variable) => Err(format!(
            "the rule of `{owner}` reads `{variable}`, which is discarded further out"
        )),
        None => Ok(()),
    }
}

fn check_unread(outline: &Outline, owner: StateId, part: &Part) -> Result<(), String> {
    let definition = &outline.definition;
    let inside = outline.all_within(&part.members);
    let outside = (0..definition.states.len()).filter(|state| !inside.contains(state) || *state == owner);
    let mut used = definition.output.reads();
    used.extend(outside.flat_map(|state| definition.variables_of(state)));
    match discarded(outline, part, outline.name(owner)).intersection(&used).next() {
        Some(variable) => Err(format!(
            "a `skip` of the merged scope would discard `{variable}`, which is used later"
        )),
        None => Ok(()),
    }
}
