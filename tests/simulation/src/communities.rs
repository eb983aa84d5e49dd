//! Puts communities into a generated definition, and checks what their members were really asked to do.

use super::evidence::{Record, acts_and_then_refuses};
use super::recovery::regions_of;
use selfserv_community::{Charter, Community, read};
use selfserv_coordinator::{CallOrder, Outcome, id::member_mark};
use selfserv_language::definition::Definition;
use selfserv_proto::split_service;
use selfserv_proto::trace::{Execution, Status, candidate};
use serde_json::Value;
use std::sync::LazyLock;

/// Between them they have local, remote, composite and nested members.
const CHARTERS: [(&str, &str); 3] = [
    (
        "home/pool",
        "{members: [a/work, b/work, c/work, home/work], lost_after: 300ms, rest: {after: 2, for: 100ms}}",
    ),
    (
        "a/guild",
        "{members: [c/nested, home/pool, b/work], select: random, lost_after: 300ms, accept_within: 300ms}",
    ),
    (
        "b/market",
        "{members: [{service: a/work, bid: quote}, {service: c/work, bid: quote}, {service: home/work, price: 90}],
          select: {english: {deadline: 200ms, reserve: 95, step: 10, rounds: 3}}, lost_after: 300ms}",
    ),
];

static READ: LazyLock<[(&str, Charter); 3]> =
    LazyLock::new(|| CHARTERS.map(|(name, charter)| (name, read::charter(name, charter).unwrap())));

pub(super) fn hosted_by(node: &str) -> Option<(&'static str, Community)> {
    let (name, charter) = READ.iter().find(|(name, _)| split_service(name).0 == node)?;
    Some((
        split_service(name).1,
        Community::founded(name, charter.clone()).unwrap(),
    ))
}

pub(super) fn is_community(service: &str) -> bool {
    CHARTERS.iter().any(|(name, _)| split_service(name).1 == service)
}

/// Every third seed has communities, and a node whose service answers through callbacks.
pub(super) fn are_in(seed: u64) -> bool {
    seed.is_multiple_of(3)
}

pub(super) fn add_to(definition: &mut Value, seed: u64) {
    if are_in(seed) {
        replace_providers(definition, &mut fastrand::Rng::with_seed(seed.rotate_left(16)));
    }
}

fn replace_providers(scope: &mut Value, random: &mut fastrand::Rng) {
    for state in regions_of(scope).into_iter().flat_map(|region| region.values_mut()) {
        replace_providers(state, random);
        if state["call"].as_str().is_some_and(|call| call.ends_with("/work")) && random.u8(..4) > 0 {
            state["call"] = CHARTERS[random.usize(..CHARTERS.len())].0.into();
            // The composite member would take an undo for more work.
            if state.get("undo").is_some() && state["call"] != "a/guild" && random.u8(..4) > 0 {
                state["undo"]["call"] = state["call"].clone();
            }
        }
    }
}

/// A request that reached a service.
pub(super) struct Performed {
    pub node: &'static str,
    pub order: CallOrder,
    pub outcome: Outcome,
}

pub(super) fn is_members_work(key: &str) -> bool {
    key.contains("-m") && !key.contains("-bid")
}

/// A key without what members add to it.
pub(super) fn stem(key: &str) -> &str {
    key.split("-m").next().unwrap_or(key)
}

/// For one instance. With `in_full`, all of it was to be undone. Gives what the run had in it.
pub(super) fn judge(
    definition: &Definition,
    (instance, record): (&str, &Record),
    performed: &[Performed],
    (in_full, keeps_work): (bool, bool),
) -> Result<Vec<&'static str>, String> {
    let key_of = |row: &Execution| format!("{instance}-{}", row.key);
    let rows: Vec<&Execution> = record.executions.values().filter(|row| row.kind == "call").collect();
    for row in rows
        .iter()
        .filter(|row| row.status() == Status::Completed && !row.member.is_empty() && row.child.is_empty())
    {
        let is_its =
            |it: &&Performed| it.order.idempotency_key == key_of(row) && it.node == split_service(&row.member).0;
        if !performed
            .iter()
            .filter(is_its)
            .any(|it| it.outcome.as_ref() == Ok(&row.output))
        {
            return Err(format!(
                "`{}` has a result that its member did not give: {row:?}",
                row.state
            ));
        }
    }
    let mut seen = Vec::new();
    for work in performed
        .iter()
        .filter(|it| it.order.idempotency_key.starts_with(instance))
    {
        let key = &work.order.idempotency_key;
        if !is_members_work(key) || key.contains("-undo") {
            continue;
        }
        let attempts: Vec<_> = rows.iter().filter(|row| stem(&key_of(row)) == stem(key)).collect();
        let was_given = |it: &selfserv_proto::trace::Candidate| {
            use candidate::Outcome::{Chosen, InDoubt, Unavailable};
            key.ends_with(&member_mark(&it.member)) && matches!(it.outcome(), Chosen | InDoubt | Unavailable)
        };
        let last = attempts
            .iter()
            .max_by_key(|row| (row.started_at, row.ended_at, row.status() != Status::Cancelled));
        let Some(last) = last.filter(|_| attempts.iter().flat_map(|row| &row.candidates).any(was_given)) else {
            return Err(format!(
                "`{}` ran {key}, which the trace does not say that it was given",
                work.node
            ));
        };
        let id = definition
            .states
            .iter()
            .position(|state| state.name.text == last.state && state.call().is_some())
            .unwrap();
        let undos: Vec<&Performed> = performed
            .iter()
            .filter(|it| it.order.undoes.as_ref() == Some(key))
            .collect();
        let is_passed_over = key_of(last) != *key;
        if is_passed_over {
            seen.push("fail-over");
        }
        let Some(undo) = &definition.states[id].undo else {
            continue;
        };
        if is_community(&undo.call.service) && undos.iter().any(|undo| undo.node != work.node) {
            return Err(format!(
                "the undo of `{}` did not go to the member that did the work",
                last.state
            ));
        }
        let mut same = performed.iter().filter(|it| it.order.idempotency_key == *key);
        let has_effect = same
            .all(|it| acts_and_then_refuses(&it.order) || it.outcome.as_ref().err().is_none_or(|fault| fault.in_doubt));
        let may_be_covered = definition
            .ancestors(id)
            .any(|outer| definition.states[outer].undo.is_some());
        if has_effect && (is_passed_over || in_full) && !keeps_work && !may_be_covered {
            if is_passed_over {
                seen.push("stray undone");
            }
            if undos.is_empty() {
                return Err(format!(
                    "`{}` may have done {key} for `{}`, and was never undone",
                    work.node, last.state
                ));
            }
        }
    }
    let candidates = || rows.iter().flat_map(|row| &row.candidates);
    if candidates().any(|it| it.outcome() == candidate::Outcome::NotAccepted) {
        seen.push("not accepted");
    }
    if candidates().any(|it| it.bids.len() > 1) {
        seen.push("bidding");
    }
    Ok(seen)
}
