//! Moves recovery from a scope to the part of it that needs it. Faults from elsewhere are treated as before.

use super::document::{Document, actions, is_bare, one_of, variant, verb};
use super::enclose::{check_ties, enclose};
use crate::MERGED;
use crate::outline::{Outline, Relation, States, catches};
use crate::part::{Part, Shape};
use selfserv_language::definition::{Action, Kind, Rule, StateId};
use selfserv_language::tables::Event;
use serde_json::{Value, json};
use std::collections::BTreeSet;

/// For a merge, `failed` is the state that cannot recover alone.
pub fn move_rules(
    document: &mut Document,
    owner: StateId,
    seeds: &States,
    faults: &BTreeSet<String>,
    failed: Option<StateId>,
) -> Result<(), String> {
    let outline = document.outline;
    let name = document.outline.name(owner);
    let part = Part::around(outline, owner, seeds, faults).ok_or_else(|| format!("the states are not in `{name}`"))?;
    let recovers = |rule: &Rule| {
        let undoes = |action: &Action| matches!(action, Action::Retry(_) | Action::Undo(_) | Action::Redo { .. });
        catches(rule, faults) && rule.actions.iter().any(undoes)
    };
    if !outline[owner].rules.iter().any(recovers) {
        return Err(format!(
            "`{name}` has no rule that retries, undoes or redoes for these faults"
        ));
    }
    let is_all = part.is_all_of(outline, owner);
    let before = document.root.clone();
    if let Some(failed) = failed.filter(|_| outline[owner].rules.iter().any(|it| recovers(it) && retries(it))) {
        document.drop_retries(failed, faults)?;
    }
    let mut outer = Vec::new();
    let mut inner = Vec::new();
    let mut passed = Vec::new();
    for (written, rule) in document.rules(owner)?.into_iter().zip(&outline[owner].rules) {
        if !recovers(rule) {
            passed.extend(fault_types(rule));
            outer.push(written);
            continue;
        }
        let (recovery, rest) = divide(&written, name)?;
        if is_all {
            outer.push(variant(&written, None, [recovery, rest].concat()));
            continue;
        }
        check_movable(outline, owner, &part, rule)?;
        if !retries(rule) {
            check_skippable(outline, owner, &part, &recovery)?;
        }
        let mut moved = variant(&written, None, recovery);
        let mut condition = document.arises_in(&part.members);
        if let Some(types) = unclaimed(rule, &passed, faults, name)? {
            condition = format!("{condition} && {}", one_of("fault.type", types.iter().copied()));
            moved["fault"] = types.into();
        }
        inner.push(moved);
        if retries(rule) {
            // What the part could not get over is not retried all over again.
            if !rest.is_empty() {
                outer.push(variant(&written, Some(&condition), rest));
            }
            outer.push(variant(&written, Some(&format!("!({condition})")), actions(&written)));
        } else {
            outer.push(written);
        }
    }
    document.set_rules(owner, outer)?;
    match part.shape {
        _ if is_all && document.root == before => Err(format!(
            "`{name}` is already the smallest scope around these states, and its rule cannot be made simpler"
        )),
        _ if is_all => Ok(()),
        Shape::Stretch { entry } if part.members.len() == 1 && recovers_alone(outline, entry, &inner) => {
            let rules = [document.rules(entry)?, inner].concat();
            document.set_rules(entry, rules)
        }
        _ => {
            check_ties(outline, &part, None)?;
            enclose(document, &part, if failed.is_some() { MERGED } else { "part" }, inner)
        }
    }
}

fn retries(rule: &Rule) -> bool {
    rule.actions.iter().any(|action| matches!(action, Action::Retry(_)))
}

pub fn fault_types(rule: &Rule) -> Vec<&str> {
    if let Event::Fault(types) = &rule.event {
        types.iter().map(String::as_str).collect()
    } else {
        Vec::new()
    }
}

/// Whether the rules do on the state itself what they would on a scope around it, which is then not needed.
fn recovers_alone(outline: &Outline, state: StateId, rules: &[Value]) -> bool {
    let state = &outline[state];
    let has_own = state.policies.is_some() || state.rules.iter().any(|rule| !fault_types(rule).is_empty());
    let is_inner = |action: &Value| {
        action
            .get("undo")
            .is_some_and(|it| it.is_string() && *it != *state.name.text)
    };
    let only_retries = rules
        .iter()
        .flat_map(actions)
        .all(|it| ["retry", "alert"].contains(&verb(&it)) || is_inner(&it));
    // A retry of a call does not undo an attempt that fails `ensures`.
    matches!(state.kind, Kind::Call(_) | Kind::Scope { .. } | Kind::Receive { .. })
        && !has_own
        && only_retries
        && (state.is_scope() || state.ensures.is_none())
}

/// A rule's actions up to its last retry, and those for when that has not helped.
fn divide(rule: &Value, owner: &str) -> Result<(Vec<Value>, Vec<Value>), String> {
    let mut recovery = actions(rule);
    let retry = recovery.iter().rposition(|action| verb(action) == "retry");
    let rest = recovery.split_off(retry.map_or(recovery.len(), |at| at + 1));
    let is_movable = |action: &&Value| match verb(action) {
        "retry" | "undo" | "redo" | "alert" | "set" | "run" => true,
        "switch" => false,
        _ => retry.is_none(),
    };
    if let Some(action) = recovery.iter().find(|action| !is_movable(action)) {
        return Err(format!(
            "the rule of `{owner}` has a `{}` that would mean something else further in",
            verb(action)
        ));
    }
    if retry.is_some() {
        // The retry repeats it anyway. An `undo` of it costs nothing more, and still says that it is needed.
        for state in recovery
            .iter()
            .filter_map(|action| action.get("redo").cloned())
            .collect::<Vec<_>>()
        {
            let undo = json!({"undo": state});
            let at = recovery
                .iter()
                .position(|action| action.get("redo") == Some(&state))
                .unwrap_or(0);
            let replacement = (!recovery.contains(&undo)).then_some(undo);
            recovery.splice(at..=at, replacement);
        }
    }
    Ok((recovery, rest))
}

/// The types that are left to a rule by those before it, unless that is all of its own.
fn unclaimed<'a>(
    rule: &'a Rule,
    passed: &[&str],
    faults: &'a BTreeSet<String>,
    owner: &str,
) -> Result<Option<Vec<&'a str>>, String> {
    let own = fault_types(rule);
    let is_claimed = |kind: &str| passed.contains(&kind) || passed.contains(&"any");
    let is_any = own.contains(&"any");
    if passed.is_empty() || !(is_any || own.iter().any(|kind| is_claimed(kind))) {
        return Ok(None);
    }
    if let Some(fault) = faults
        .iter()
        .find(|fault| rule.event.matches_fault(fault) && is_claimed(fault))
    {
        return Err(format!(
            "an earlier rule of `{owner}` also takes `{fault}`, and would no longer come first"
        ));
    }
    let types = if is_any {
        faults.iter().map(String::as_str).collect()
    } else {
        own
    };
    Ok(Some(types.into_iter().filter(|kind| !is_claimed(kind)).collect()))
}

fn check_movable(outline: &Outline, owner: StateId, part: &Part, rule: &Rule) -> Result<(), String> {
    let name = outline.name(owner);
    if rule.ensures.is_some() {
        return Err(format!(
            "the rule of `{name}` has an `ensures`, which tests the result of the whole"
        ));
    }
    // On the scope, the rule sees the variables as they were before it. Further in it would see later values.
    let inside = outline.all_within(&outline.children(owner).collect());
    let written: BTreeSet<&str> = inside.iter().flat_map(|state| outline.writes(*state)).collect();
    let mut read = BTreeSet::new();
    rule.each_expression(&mut |expression| read.extend(expression.reads().iter().cloned()));
    if let Some(variable) = read.iter().find(|variable| written.contains(variable.as_str())) {
        return Err(format!(
            "the rule of `{name}` reads `{variable}`, which would have another value further in"
        ));
    }
    let mut scopes = outline
        .outwards(part.scope)
        .take_while(|it| *it != owner)
        .chain([owner]);
    let mut lead = rule
        .actions
        .iter()
        .take_while(|action| !matches!(action, Action::Retry(_)));
    if scopes.any(|scope| outline[scope].each.is_some())
        && lead.any(|action| matches!(action, Action::Set(_) | Action::Run(_)))
    {
        return Err(format!(
            "what the rule of `{name}` assigns would be private to one element of an `each`"
        ));
    }
    Ok(())
}

/// Without a retry the part is given up, so nothing in the scope may count on it.
fn check_skippable(outline: &Outline, owner: StateId, part: &Part, actions: &[Value]) -> Result<(), String> {
    let name = outline.name(owner);
    if !actions.last().is_some_and(|last| verb(last) == "skip" && is_bare(last)) {
        return Err(format!(
            "the rule of `{name}` neither retries nor ends in a plain `skip`, so it is about the whole"
        ));
    }
    let mut later = outline
        .surroundings(part.anchor(), owner)
        .into_iter()
        .filter(|it| it.1 == Relation::After);
    if let Some((state, _)) = later.find(|(state, _)| !part.members.contains(state)) {
        return Err(format!(
            "`{}` would run although the states before it were undone",
            outline.name(state)
        ));
    }
    let counts_on_it = |scope: &StateId| {
        let scope = &outline[*scope];
        scope.store.is_some() || scope.undo.is_some() || scope.ensures.is_some()
    };
    match outline
        .outwards(part.scope)
        .take_while(|it| *it != owner)
        .chain([owner])
        .find(counts_on_it)
    {
        Some(scope) => Err(format!(
            "the `as`, `undo` or `ensures` of `{}` counts on all its work",
            outline.name(scope)
        )),
        None => Ok(()),
    }
}
