//! Reports on status histories.

use super::pattern::Pattern;
use super::{Request, Rows, cell};
use crate::index::{Run, Step};
use selfserv_proto::trace::Status;
use serde_json::json;
use std::collections::BTreeMap;

/// The instance itself, its calls, or both.
fn subjects<'r, 'a>(of: &str, run: &'r Run<'_, 'a>) -> impl Iterator<Item = &'r Step<'a>> + use<'r, 'a> {
    let has_whole = matches!(of, "instances" | "all");
    let takes_nested = of != "elementary";
    let steps = if of == "instances" { &[] } else { run.steps };
    let calls = steps
        .iter()
        .filter(move |it| it.label.kind == "call" && (takes_nested || !it.label.is_nested));
    has_whole.then_some(&run.whole).into_iter().chain(calls)
}

pub(super) fn while_frozen(request: &Request) -> Rows {
    let scan = request.scan;
    let wanted = request.text("constituent");
    let mut rows = Vec::new();
    let mut history = Vec::new();
    scan.runs(|run| {
        let mut frozen = Vec::new();
        let is_wanted =
            |step: &&Step| step.life.paused_row != 0 && ["", step.label.state, step.label.service].contains(&wanted);
        for step in run.steps.iter().filter(is_wanted) {
            scan.history(step, &mut history)?;
            frozen.extend(
                history
                    .iter()
                    .filter(|it| it.status == Status::Frozen)
                    .filter_map(|it| Some((it.from, it.to?))),
            );
        }
        if frozen.is_empty() {
            return Ok(true);
        }
        frozen.sort_unstable();
        frozen.dedup_by(|later, earlier| {
            let overlaps = later.0 <= earlier.1;
            earlier.1 = if overlaps { earlier.1.max(later.1) } else { earlier.1 };
            overlaps
        });
        scan.history(&run.whole, &mut history)?;
        let id = scan.id_of(run.number)?;
        for (start, end) in frozen {
            let first = history.partition_point(|period| period.to.is_some_and(|to| to <= start));
            for period in history[first..].iter().take_while(|period| period.from < end) {
                let from = period.from.max(start);
                let to = period.to.map_or(end, |to| to.min(end));
                let row = || {
                    vec![
                        id.clone(),
                        cell(run.whole.label.service),
                        cell(period.status.name()),
                        json!(from),
                        json!(to),
                    ]
                };
                rows.extend((from < to).then(row));
            }
        }
        Ok(rows.len() <= request.limit)
    })?;
    Ok(rows)
}

pub(super) fn first_time(request: &Request) -> Rows {
    let scan = request.scan;
    let of = request.text("of");
    let wanted = Status::named(request.text("in"));
    // By labels, which are quick to compare, and only at the end by names.
    let mut firsts = BTreeMap::new();
    let mut history = Vec::new();
    scan.runs(|run| {
        for step in subjects(of, &run) {
            scan.history(step, &mut history)?;
            let first = firsts.entry((run.whole.label_id, step.label_id)).or_insert([None; 5]);
            for period in history
                .iter()
                .filter(|period| wanted.is_none_or(|status| status == period.status))
            {
                let first: &mut Option<(i64, i64)> = &mut first[period.status as usize];
                *first = Some(first.map_or((period.from, run.number), |first| first.min((period.from, run.number))));
            }
        }
        Ok(true)
    })?;
    let mut named = BTreeMap::new();
    for ((whole, step), firsts) in firsts {
        let constituent = if whole == step { "" } else { scan.labels[step].service };
        for (status, first) in (0..)
            .zip(firsts)
            .filter_map(|(status, first)| Some((Status::try_from(status).ok()?, first?)))
        {
            let earliest = named
                .entry((scan.labels[whole].service, constituent, status))
                .or_insert(first);
            *earliest = first.min(*earliest);
        }
    }
    let row = |((service, constituent, status), (at, instance)): ((_, _, Status), (i64, _))| {
        Ok(vec![
            cell(service),
            cell(constituent),
            cell(status.name()),
            json!(at),
            scan.id_of(instance)?,
        ])
    };
    named.into_iter().take(request.limit + 1).map(row).collect()
}

pub(super) fn sequence(request: &Request) -> Rows {
    let scan = request.scan;
    let of = request.text("of");
    let pattern = Pattern::parse(request.text("pattern"))?;
    let mut rows = Vec::new();
    let mut history = Vec::new();
    scan.runs(|run| {
        for step in subjects(of, &run) {
            scan.history(step, &mut history)?;
            if let Some((from, to)) = pattern.find(&history, request.arguments.now) {
                let names = [step.label.service, step.label.state, step.label.provider].map(cell);
                rows.push(
                    [scan.id_of(run.number)?]
                        .into_iter()
                        .chain(names)
                        .chain([json!(from), json!(to)])
                        .collect(),
                );
            }
        }
        Ok(rows.len() <= request.limit)
    })?;
    Ok(rows)
}
