//! Reports on instances as wholes: when they ran, what went wrong in them, and which ways they took.

use super::tally::{Groups, Occurrences};
use super::{Request, Rows, cell, ratio};
use crate::index::{Run, Step};
use selfserv_proto::trace::Status;
use serde_json::{Value, json};
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

const MAX_PERIODS: i64 = 60;
const PERIOD_SECONDS: [i64; 14] = [
    1, 2, 5, 15, 30, 60, 300, 900, 1800, 3600, 10_800, 21_600, 43_200, 86_400,
];
/// Further variants are counted together, as are any once the steps of those kept add up to the second.
const MAX_VARIANTS: usize = 100_000;
const MAX_VARIANT_STEPS: usize = 2_000_000;
const MAX_SHOWN_STEPS: usize = 200;

pub(super) fn activity(request: &Request) -> Rows {
    let filter = request.scan.filter;
    let all = "SELECT min(first_start), max(last_start) FROM block_rows";
    let (Some(first), Some(last)): (Option<i64>, Option<i64>) =
        request.scan.connection.query_row(all, [], |row| row.try_into())?
    else {
        return Ok(Vec::new());
    };
    // A time that was asked for is shown whole, however much of it is empty.
    let last = match (filter.from, filter.to) {
        (i64::MIN, i64::MAX) => last,
        (_, to) => last.max(request.arguments.now).min(to.saturating_sub(1)),
    };
    let first = if filter.from == i64::MIN {
        first
    } else {
        filter.from.max(0)
    };
    let needed = last.saturating_sub(first) / (MAX_PERIODS - 1) / 1000 + 1;
    let period = 1000
        * PERIOD_SECONDS
            .into_iter()
            .find(|it| *it >= needed)
            .unwrap_or(needed - needed % 86_400 + 86_400);
    let mut counts: BTreeMap<i64, [u64; 5]> = (first / period..=last / period).map(|it| (it, [0; 5])).collect();
    request.scan.each_run(|Run { whole, .. }| {
        counts.entry(whole.life.started_at / period).or_default()[whole.label.status as usize] += 1;
    })?;
    let row = |(index, counts): (i64, [u64; 5])| {
        let head = [
            json!(index * period),
            json!((index + 1) * period),
            json!(counts.iter().sum::<u64>()),
        ];
        head.into_iter().chain(counts.map(Value::from)).collect()
    };
    Ok(counts.into_iter().map(row).collect())
}

pub(super) fn faults(request: &Request) -> Rows {
    let mut groups = Groups::<_, (Occurrences, (i64, i64))>::new();
    request.scan.each_run(|run| {
        let mut called: Option<BTreeMap<&str, &str>> = None;
        for step in run
            .steps
            .iter()
            .filter(|it| it.label.status == Status::Failed && !it.label.fault.is_empty())
        {
            let key = |service| ((step.label.fault, step.label.state, service), run.whole.label.service);
            let (occurrences, latest) = if step.is_timeout() {
                // Its row is the owner's, and names no service.
                let calls = run.steps.iter().filter(|it| it.label.kind == "call");
                let called = called.get_or_insert_with(|| calls.map(|it| (it.label.state, it.label.service)).collect());
                groups.of_key(key(called.get(step.label.state).copied().unwrap_or_default()))
            } else {
                groups.of_within(run.whole.label_id, step, || key(step.label.service))
            };
            occurrences.add(run.number);
            *latest = (*latest).max((step.life.ended_at.unwrap_or_default(), run.number));
        }
    })?;
    let rows = groups
        .sorted(|(it, _)| Reverse(it.times))
        .into_iter()
        .take(request.limit + 1);
    rows.map(|(key @ ((fault, state, service), _), (it, (at, instance)))| {
        let state = groups.told_apart(state, key);
        let example = request.scan.id_of(*instance)?;
        Ok(vec![
            cell(fault),
            cell(&state),
            cell(service),
            json!(it.times),
            json!(it.instances),
            json!(at),
            example,
        ])
    })
    .collect()
}

struct Variant<'a> {
    example: Step<'a>,
    number: i64,
    path: String,
    instances: u64,
    total: f64,
}

fn is_work(step: &&Step) -> bool {
    !["rule", "action", "signal", "incident"].contains(&step.label.kind)
}

fn name_of(step: &Step) -> String {
    let prefix = if step.label.kind == "undo" { "undo " } else { "" };
    match step.label.status {
        Status::Completed => format!("{prefix}{}", step.label.state),
        status => format!("{prefix}{} ({})", step.label.state, status.name()),
    }
}

/// Each step once, in the order of their first starts.
fn path_of(run: &Run) -> String {
    let mut steps: Vec<&Step> = run.steps.iter().filter(is_work).collect();
    steps.sort_by_key(|step| step.life.started_at);
    let mut found = BTreeMap::new();
    for (order, step) in steps.into_iter().enumerate() {
        found
            .entry(name_of(step))
            .and_modify(|(_, mark)| *mark = "+")
            .or_insert((order, ""));
    }
    let mut names: Vec<_> = found
        .into_iter()
        .map(|(name, (order, mark))| (order, name + mark))
        .collect();
    names.sort();
    let more = (names.len() > MAX_SHOWN_STEPS).then_some("…");
    names
        .iter()
        .take(MAX_SHOWN_STEPS)
        .map(|(_, name)| name.as_str())
        .chain(more)
        .collect::<Vec<_>>()
        .join(" → ")
}

pub(super) fn variants(request: &Request) -> Rows {
    let (mut names, mut key) = (Groups::<_, ()>::new(), Vec::new());
    let (mut variants, mut kept_steps, mut totals) = (HashMap::<Vec<usize>, Variant>::new(), 0, BTreeMap::new());
    request.scan.each_run(|run| {
        let Run { whole, number, .. } = run;
        if whole.life.ended_at.is_none() {
            return;
        }
        *totals.entry(whole.label.service).or_insert(0u64) += 1;
        key.clear();
        key.extend(
            run.steps
                .iter()
                .filter(is_work)
                .map(|step| 2 * names.index_for(step, || name_of(step))),
        );
        key.sort_unstable();
        key.dedup_by(|again, first| {
            *first |= usize::from(*again == *first & !1);
            *again == *first & !1
        });
        key.push(names.index_for(&whole, || {
            format!("{}/{}", whole.label.service, whole.label.status.name())
        }));
        if !variants.contains_key(&key) {
            let is_full = variants.len() >= MAX_VARIANTS || kept_steps >= MAX_VARIANT_STEPS;
            if is_full {
                key = vec![key[key.len() - 1], usize::MAX];
            }
            kept_steps += key.len();
            let path = || if is_full { "(other)".into() } else { path_of(&run) };
            variants.entry(key.clone()).or_insert_with(|| Variant {
                example: whole,
                number,
                path: path(),
                instances: 0,
                total: 0.0,
            });
        }
        if let Some(variant) = variants.get_mut(&key) {
            (variant.instances, variant.total) = (variant.instances + 1, variant.total + whole.duration() as f64);
        }
    })?;
    let mut variants: Vec<Variant> = variants.into_values().collect();
    variants.sort_by_key(|variant| Reverse((variant.instances, variant.number)));
    let row = |Variant {
                   example: Step { label, .. },
                   number,
                   path,
                   instances,
                   total,
               }| {
        let share = ratio(instances as f64, totals[label.service] as f64, 4);
        let mean = ratio(total, instances as f64, 1);
        let example = request.scan.id_of(number)?;
        Ok(vec![
            cell(label.service),
            json!(path),
            cell(label.status.name()),
            json!(instances),
            share,
            mean,
            example,
        ])
    };
    variants.into_iter().take(request.limit + 1).map(row).collect()
}
