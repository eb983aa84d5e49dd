//! A trace document as a timeline: one line for each execution, with nested instances indented.

use crate::table::{cell, layout};
use selfserv_language::data::format_duration;
use serde_json::Value;
use std::collections::BTreeMap;

const BAR_WIDTH: i64 = 24;
const ABOUT_RULES: [&str; 5] = ["rule", "action", "fault", "incident", "undo"];

struct Timeline {
    start: i64,
    length: i64,
    rows: Vec<Vec<String>>,
}

fn list<'a>(trace: &'a Value, part: &str) -> &'a [Value] {
    trace[part].as_array().map_or(&[], Vec::as_slice)
}

fn time(row: &Value, column: &str) -> i64 {
    row[column].as_i64().unwrap_or_default()
}

fn duration(milliseconds: i64) -> String {
    match milliseconds.max(0) as u64 {
        short @ ..1000 => format_duration(short),
        medium @ ..60_000 => format!("{:.2}s", medium as f64 / 1000.0),
        long => format_duration(long - long % 1000),
    }
}

pub fn render(trace: &Value) -> String {
    let instance = &trace["instance"];
    let start = time(instance, "started_at");
    let end = list(trace, "executions")
        .iter()
        .chain([instance])
        .map(|row| time(row, "ended_at"))
        .max()
        .unwrap_or(start);
    let heading = ["at", "took", "", "state", "work", "on", "status", "then notified"]
        .map(str::to_owned)
        .to_vec();
    let mut timeline = Timeline {
        start,
        length: (end - start).max(1),
        rows: vec![heading],
    };
    timeline.add(trace, "");
    let took = instance["duration_ms"]
        .as_i64()
        .map_or(String::new(), |length| format!(" in {}", duration(length)));
    let service = cell(&instance["service"]);
    let id = cell(&instance["id"]);
    let status = cell(&instance["status"]);
    let mut lines = vec![
        format!("{service} v{} {id}: {status}{took}", instance["version"]),
        String::new(),
    ];
    lines.push(layout(&timeline.rows, |column| column < 2));
    for span in list(trace, "statuses")
        .iter()
        .filter(|span| span["execution"].is_null() && span["status"] == "frozen")
    {
        let length = span["to_at"].as_i64().map_or(String::new(), |to| {
            format!(" for {}", duration(to - time(span, "from_at")))
        });
        lines.push(format!("frozen at {}{length}", duration(time(span, "from_at") - start)));
    }
    if instance["ended_at"].is_null() {
        lines.push("Partial traces travel with the instance, so most of this one arrives when it ends. `selfserv where` finds it.".into());
    }
    if trace["truncated"] == true {
        lines.push("The trace is longer than this; `selfserv query` reaches all of it.".into());
    }
    lines.join("\n")
}

/// For each execution, the other states that its own went on to. An owner or an arbiter sends those notifications
/// a little later than the work ends, so each goes with the last work of its state that had ended by then.
fn notified_after(trace: &Value) -> Vec<Vec<String>> {
    let executions = list(trace, "executions");
    let mut endings = BTreeMap::new();
    for (at, execution) in executions.iter().enumerate() {
        if execution["status"] != "cancelled" && !ABOUT_RULES.iter().any(|kind| execution["kind"] == *kind) {
            endings.insert((execution["state"].as_str(), time(execution, "ended_at")), at);
        }
    }
    let mut notified = vec![Vec::new(); executions.len()];
    for sent in list(trace, "notifications")
        .iter()
        .filter(|sent| sent["from_state"] != sent["to_state"])
    {
        let state = sent["from_state"].as_str();
        let target = cell(&sent["to_state"]);
        if let Some((_, at)) = endings
            .range((state, i64::MIN)..=(state, time(sent, "sent_at")))
            .next_back()
            && !notified[*at].contains(&target)
        {
            notified[*at].push(target);
        }
    }
    notified
}

impl Timeline {
    fn add(&mut self, trace: &Value, indent: &str) {
        for (execution, notified) in list(trace, "executions").iter().zip(notified_after(trace)) {
            let from = time(execution, "started_at");
            let to = time(execution, "ended_at");
            let work = match (cell(&execution["kind"]), cell(&execution["service"])) {
                (kind, service) if kind == "call" => service,
                (kind, name) if kind == "action" => {
                    format!("{name} {:.60}", cell(&execution["input"])).trim_end().into()
                }
                (kind, name) if kind == "incident" => {
                    format!("incident: {name} by {}", cell(&execution["input"]["by"]))
                }
                (kind, service) => format!("{kind} {service}").trim_end().into(),
            };
            let fault = execution["fault"]
                .get("type")
                .map_or(String::new(), |kind| format!(" ({})", cell(kind)));
            self.rows.push(vec![
                duration(from - self.start),
                duration(to - from),
                self.bar(from, to),
                format!("{indent}{}", cell(&execution["state"])),
                work,
                cell(&execution["provider"]),
                format!("{}{fault}", cell(&execution["status"])),
                notified.join(", "),
            ]);
            self.add_candidates(trace, execution, indent);
            if let Some(child) = list(trace, "children")
                .iter()
                .find(|child| child["instance"]["id"] == execution["child"] && execution["kind"] == "call")
            {
                self.add(child, &format!("{indent}  "));
            }
        }
    }

    /// Those that a community asked, or that bid.
    fn add_candidates(&mut self, trace: &Value, execution: &Value, indent: &str) {
        let of_execution = |part: &str| {
            let rows = list(trace, part);
            let id = |row: &Value| row["execution"].as_i64();
            let first = rows.partition_point(|row| id(row) < execution["id"].as_i64());
            &rows[first..rows.partition_point(|row| id(row) <= execution["id"].as_i64())]
        };
        for candidate in of_execution("candidates") {
            let is_own = |bid: &&Value| ["community", "member"].iter().all(|key| bid[key] == candidate[key]);
            let bids: Vec<String> = of_execution("bids")
                .iter()
                .filter(is_own)
                .map(|bid| cell(&bid["price"]))
                .collect();
            let outcome = match cell(&candidate["outcome"]).replace('_', " ") {
                outcome if outcome != "not needed" => outcome,
                _ if bids.is_empty() => continue,
                _ => "outbid".into(),
            };
            let work = if bids.is_empty() {
                String::new()
            } else {
                format!("bid {}", bids.join(", "))
            };
            let member = format!("{indent}  {}", cell(&candidate["member"]));
            self.rows.push(
                ["", "", "", &member, &work, "", &outcome, ""]
                    .map(str::to_owned)
                    .to_vec(),
            );
        }
    }

    fn bar(&self, from: i64, to: i64) -> String {
        let column =
            |at: i64| (at.saturating_sub(self.start).saturating_mul(BAR_WIDTH) / self.length).clamp(0, BAR_WIDTH);
        let first = column(from).min(BAR_WIDTH - 1);
        (0..BAR_WIDTH)
            .map(|at| {
                if at == first || (first..column(to)).contains(&at) {
                    '█'
                } else {
                    '·'
                }
            })
            .collect()
    }
}
