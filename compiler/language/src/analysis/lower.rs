//! Rewrites a definition into fewer forms, so that one mechanism serves several keys.
//!
//! Afterwards only scopes have rules or `each`, nothing has `while` or `until`, and a place leads only to
//! states that can take its token. A state keeps its id and its ties to its siblings; the states that are
//! made for its work have its name.

use crate::definition::{Definition, Kind, Region, Rule, State, StateId, Target, Transition};
use crate::net::Net;
use crate::tables::{Shape, Trigger};

pub(super) fn expand(written: &Definition) -> Definition {
    let mut definition = written.clone();
    for (id, _) in written.states.iter().enumerate().filter(|(_, state)| state.is_place()) {
        expand_place(&mut definition, id);
    }
    for (id, state) in written.states.iter().enumerate() {
        definition.states[id].shape = match state.kind {
            Kind::Scope { .. } => Shape::Scope,
            _ if state.each.is_some() || state.repeats() => Shape::Repeated,
            Kind::Call(_) => Shape::Call,
            _ => Shape::Other,
        };
        let work = if state.repeats() {
            expand_loop(&mut definition, id)
        } else {
            id
        };
        if state.each.is_some() || (state.has_rules() && !definition.states[id].is_scope()) {
            wrap(&mut definition, work);
        }
    }
    definition
}

/// Gives an owner's scope to what must be aborted from outside: a sweep is the one way to stop work on another node.
pub(super) fn enclose_abortable(definition: &mut Definition, nets: &[Net]) {
    for net in nets {
        for (id, _) in net.tasks.iter().enumerate() {
            for target in net.aborted_by(id) {
                let state = net.tasks[target].state;
                if matches!(definition.states[state].kind, Kind::Call(_)) {
                    wrap(definition, state);
                }
            }
        }
        let member = &definition.states[net.tasks[0].state];
        if let Some(scope) = member
            .parent
            .filter(|scope| definition.states[*scope].regions().len() > 1)
            && (net.exits_early() || net.verdict.leaves_traces)
        {
            let region = member.region;
            enclose_region(definition, scope, region);
        }
    }
}

/// A state with no work, in the same region as `beside` and with its name.
fn add_beside(definition: &mut Definition, beside: StateId, next: Vec<Transition>) -> StateId {
    let id = definition.states.len();
    let State {
        name, parent, region, ..
    } = definition.states[beside].clone();
    if let Some(Kind::Scope { regions, .. }) = parent.map(|parent| &mut definition.states[parent].kind) {
        regions[region].states.push(id);
    }
    definition.states.push(State {
        name,
        parent,
        region,
        next,
        ..State::default()
    });
    id
}

fn expand_place(definition: &mut Definition, place: StateId) {
    for (index, transition) in definition.states[place].next.clone().into_iter().enumerate() {
        match transition.to {
            Target::Unknown => {}
            Target::State(id) if !definition.states[id].is_place() => {
                let state = &mut definition.states[id];
                if let Some(call) = state.human() {
                    let offer = call.as_trigger(state.each.is_none());
                    state.trigger = state.trigger.take().or(offer);
                    continue;
                }
                let trigger = match state.kind.clone() {
                    _ if state.each.is_some() || state.repeats() => continue,
                    Kind::Receive { signal, buffered } => Trigger::Signal { name: signal, buffered },
                    Kind::Wait(pause) => Trigger::Time(pause),
                    _ => continue,
                };
                state.trigger = Some(trigger);
                // A retry has to wait again, so the work stays, and its first attempt is given the result.
                if state.policies.is_none() && !state.rules.iter().any(Rule::may_retry) {
                    state.kind = Kind::Pass;
                }
            }
            _ => {
                definition.states[place].next[index].to = Target::State(add_beside(definition, place, vec![transition]))
            }
        }
    }
}

/// Returns the state that does one round.
fn expand_loop(definition: &mut Definition, id: StateId) -> StateId {
    let round = wrap(definition, id);
    let outer = &mut definition.states[id];
    let each = outer.each.take();
    let store = outer.store.take();
    let span = outer.name.span;
    outer.spare_store.clone_from(&store);
    let repeat_while = outer.repeat_while.take();
    let repeat_until = outer.repeat_until.take();
    let end = Transition::to(Target::End, span);
    let again = Transition {
        when: repeat_while.clone(),
        ..Transition::to(Target::State(round), span)
    };
    let enough = repeat_until.map(|until| Transition {
        when: Some(until),
        ..end.clone()
    });
    let state = &mut definition.states[round];
    (state.each, state.store) = (each, store);
    state.next = enough.into_iter().chain([again.clone(), end.clone()]).collect();
    if repeat_while.is_some() {
        let test = add_beside(definition, round, vec![again, end]);
        if let Kind::Scope { regions, .. } = &mut definition.states[id].kind {
            regions[0].start = test;
        }
    }
    round
}

/// Adds a state of this kind as the only one of a new region of `outer`.
fn add_inner(definition: &mut Definition, outer: StateId, region: usize, kind: Kind) -> Region {
    let id = definition.states.len();
    let name = definition.states[outer].name.clone();
    let next = vec![Transition::to(Target::End, name.span)];
    let state = State {
        name: name.clone(),
        parent: Some(outer),
        region,
        kind,
        next,
        ..State::default()
    };
    for (index, region) in state.regions().iter().enumerate() {
        for child in &region.states {
            (definition.states[*child].parent, definition.states[*child].region) = (Some(id), index);
        }
    }
    definition.states.push(state);
    Region {
        name,
        start: id,
        states: vec![id],
    }
}

/// Turns a state into a scope around a new state that does its work, and returns the new one.
fn wrap(definition: &mut Definition, outer: StateId) -> StateId {
    let kind = std::mem::take(&mut definition.states[outer].kind);
    let region = add_inner(definition, outer, 0, kind);
    let inner = region.start;
    definition.states[inner].undo = definition.states[outer].undo.take();
    definition.states[outer].kind = Kind::Scope {
        regions: vec![region],
        result: None,
    };
    inner
}

fn enclose_region(definition: &mut Definition, scope: StateId, index: usize) {
    let region = definition.states[scope].regions()[index].clone();
    let enclosing = add_inner(
        definition,
        scope,
        index,
        Kind::Scope {
            regions: vec![region],
            result: Some(Default::default()),
        },
    );
    if let Kind::Scope { regions, .. } = &mut definition.states[scope].kind {
        regions[index] = enclosing;
    }
}
