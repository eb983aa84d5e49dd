//! Reports on the calls that instances have made.

use super::interruptions::Timeouts;
use super::tally::{Durations, Groups, Occurrences};
use super::{Request, Rows, ratio};
use crate::QueryError;
use crate::index::{Label, Step};
use selfserv_proto::split_service;
use selfserv_proto::trace::Status;
use serde_json::json;
use std::cmp::Reverse;
use std::collections::BTreeSet;

fn name_of<'a>(by: &str, call: &Label<'a>) -> &'a str {
    match by {
        "state" => call.state,
        "provider" => call.provider,
        _ => call.service,
    }
}

/// A state is one of its own composite service, which is the second part of the key.
fn by_constituent<'a, V: Default>(
    request: &Request<'a>,
    mut add: impl FnMut(&mut V, i64, &Step<'a>),
) -> Result<Groups<(&'a str, &'a str), V>, QueryError> {
    let by = request.text("by");
    let takes_nested = request.text("calls") == "all";
    let mut groups = Groups::new();
    request.scan.each_run(|run| {
        let (context, owner) = if by == "state" {
            (run.whole.label_id, run.whole.label.service)
        } else {
            (0, "")
        };
        for call in run
            .steps
            .iter()
            .filter(|it| it.label.kind == "call" && (takes_nested || !it.label.is_nested))
        {
            add(
                groups.of_within(context, call, || (name_of(by, call.label), owner)),
                run.number,
                call,
            );
        }
    })?;
    Ok(groups)
}

pub(super) fn slowest(request: &Request) -> Rows {
    let groups = by_constituent(request, |durations: &mut Durations, _, call| {
        durations.add(call.duration())
    })?;
    // Floats that are not negative are ordered as their bits are.
    let rows = groups
        .sorted(|it| Reverse((it.total / it.count as f64).to_bits()))
        .into_iter()
        .map(|(key, it)| {
            vec![
                json!(groups.told_apart(key.0, key)),
                json!(it.count),
                ratio(it.total, it.count as f64, 1),
                json!(it.percentile(95)),
                json!(it.longest),
            ]
        });
    Ok(rows.collect())
}

pub(super) fn invoked(request: &Request) -> Rows {
    let mut is_seen = vec![false; request.scan.labels.len()];
    let mut groups = by_constituent(request, |calls: &mut Occurrences, instance, call| {
        calls.add(instance);
        is_seen[call.label_id] = true;
    })?;
    let seen = request.scan.labels.iter().zip(is_seen).filter(|(_, is_seen)| *is_seen);
    let called: BTreeSet<_> = seen.map(|(label, _)| (label.state, label.service)).collect();
    let is_elementary = request.text("calls") == "elementary";
    let nested: Vec<&str> = request
        .scan
        .labels
        .iter()
        .filter(|it| it.is_nested)
        .map(|it| it.service)
        .collect();
    for known in request.constituents {
        let state = known.state.as_str();
        let service = known.service.as_str();
        if !(called.contains(&(state, service)) || is_elementary && nested.contains(&service)) {
            let label = Label {
                state,
                service,
                provider: split_service(service).0,
                ..Label::default()
            };
            let by = request.text("by");
            let owner = request.text("service");
            groups.index_of((name_of(by, &label), if by == "state" { owner } else { "" }));
        }
    }
    let sign = if request.text("order") == "least" { 1 } else { -1 };
    let rows = groups.sorted(|it| sign * it.times as i64).into_iter();
    Ok(rows
        .map(|(key, it)| {
            vec![
                json!(groups.told_apart(key.0, key)),
                json!(it.times),
                json!(it.instances),
            ]
        })
        .collect())
}

#[derive(Default)]
struct Scorecard {
    /// Of the calls that got an outcome or timed out. How long a cancelled one ran says nothing of its provider.
    answered: Durations,
    failed: u64,
    cancelled: u64,
    undone: u64,
}

pub(super) fn providers(request: &Request) -> Rows {
    let (mut groups, mut undone) = (Groups::<_, Scorecard>::new(), Groups::<_, u64>::new());
    request.scan.each_run(|run| {
        let is_undo = |step: &&Step| step.label.kind == "undo" && step.label.status == Status::Completed;
        // An undo names the service that reverses the work, so it is counted for its state's calls.
        let mut undos: Vec<_> = run
            .steps
            .iter()
            .filter(is_undo)
            .map(|undo| undone.index_for(undo, || undo.label.state))
            .collect();
        undos.sort_unstable();
        let timeouts: Timeouts = run
            .steps
            .iter()
            .filter(|it| it.is_timeout())
            .map(|it| (it.label.state, it.life.started_at))
            .collect();
        let has_timed_out = |call: &Step| {
            timeouts
                .of(
                    call.label.state,
                    call.life.started_at,
                    call.life.ended_at.unwrap_or_default(),
                )
                .is_some()
        };
        for may_have_worked in [true, false] {
            let calls = run.steps.iter().filter(|step| step.label.kind == "call");
            for call in calls.filter(|call| (call.label.status == Status::Completed) == may_have_worked) {
                let card = groups.of(call, || (call.label.provider, call.label.service));
                let status = match call.label.status {
                    Status::Cancelled if has_timed_out(call) => Status::Failed,
                    status => status,
                };
                match status {
                    Status::Cancelled => card.cancelled += 1,
                    _ => card.answered.add(call.duration()),
                }
                card.failed += u64::from(status == Status::Failed);
                if !undos.is_empty() {
                    let state = undone.index_for(call, || call.label.state);
                    let end = undos.partition_point(|undo| *undo <= state);
                    if end > 0 && undos[end - 1] == state {
                        undos.remove(end - 1);
                        card.undone += 1;
                    }
                }
            }
        }
    })?;
    let row = |((provider, service), card): (&(&str, &str), &Scorecard)| {
        let Scorecard {
            answered,
            failed,
            cancelled,
            undone,
        } = card;
        let mut row = vec![json!(provider), json!(service)];
        row.extend([answered.count + cancelled, *failed, *cancelled, *undone].map(|count| json!(count)));
        row.push(ratio((answered.count - failed) as f64, answered.count as f64, 4));
        row.extend([50, 95, 99].map(|percent| json!(answered.percentile(percent))));
        row.push(json!((answered.count > 0).then_some(answered.longest)));
        row
    };
    Ok(groups.sorted(|_| ()).into_iter().map(row).collect())
}
