//! The commands that read traces.

use super::remote::{route, show};
use crate::cli::{Advise, Filter, Period, Table, TableFormat, TraceCommand};
use crate::client::{Client, escaped};
use crate::output::{note, print, write};
use crate::table::{cell, layout};
use crate::timeline;
use anyhow::{Context, Result};
use selfserv_language::data::format_duration;
use selfserv_tracestore::{Answer, format_time};
use serde_json::Value;
use std::io::Write;

type Pairs = Vec<(String, Option<String>)>;

pub async fn execute(command: TraceCommand) -> Result<()> {
    match command {
        TraceCommand::Instances {
            filter,
            limit,
            after,
            table,
        } => {
            let paging = [
                ("limit".into(), limit.map(|limit| limit.to_string())),
                ("after".into(), after),
            ];
            let path = url("/v1/instances", pairs_of(filter).into_iter().chain(paging));
            let page = Client::new(&table.server)?.get(&path, None).await?;
            let columns = [
                "id",
                "service",
                "version",
                "status",
                "started_at",
                "duration_ms",
                "input_preview",
            ];
            present(&table, &page, &pick(&page["instances"], &columns), true);
            if let Some(next) = page["next"].as_str() {
                note(format_args!("there may be more: add --after {}", cell(&next.into())));
            }
        }
        TraceCommand::Trace(instance) => {
            let trace = Client::new(&instance.server)?
                .get(&route(&instance, "/trace"), None)
                .await?;
            show(&instance.server, &trace, timeline::render);
        }
        TraceCommand::Where(instance) => {
            let position = Client::new(&instance.server)?
                .get(&route(&instance, "/position"), None)
                .await?;
            show(&instance.server, &position, describe_position);
        }
        TraceCommand::Report { name: None, table, .. } => show(
            &table.server,
            &Client::new(&table.server)?.get("/v1/reports", None).await?,
            describe_reports,
        ),
        TraceCommand::Report {
            name: Some(name),
            parameters,
            table,
        } => {
            let path = url(
                &format!("/v1/reports/{}", escaped(&name)),
                parameters.into_iter().map(|(name, value)| (name, Some(value))),
            );
            let report = Client::new(&table.server)?.get(&path, None).await?;
            present(&table, &report, &answer_in(&report), true);
            if report["truncated"] == true {
                note("there are more rows than `limit`");
            }
        }
        TraceCommand::Query { sql, table } => {
            let answer = Client::new(&table.server)?.query(&sql).await?;
            present(&table, &answer, &answer_in(&answer), false);
        }
        TraceCommand::Export { filter, events, server } => {
            let path = url(
                "/v1/export",
                pairs_of(filter).into_iter().chain([("events".into(), events)]),
            );
            Client::new(&server)?.download(&path, &mut std::io::stdout()).await?;
        }
        TraceCommand::Advise(arguments) => advise(arguments).await?,
    }
    Ok(())
}

fn url(path: &str, pairs: impl IntoIterator<Item = (String, Option<String>)>) -> String {
    let pairs = pairs
        .into_iter()
        .filter_map(|(name, value)| Some(format!("{}={}", escaped(&name), escaped(&value?))));
    format!("{path}?{}", pairs.collect::<Vec<_>>().join("&"))
}

fn pairs_of(
    Filter {
        service,
        version,
        status,
        period: Period { from, to },
        input,
    }: Filter,
) -> Pairs {
    let named = [
        ("service", service),
        ("version", version),
        ("status", status),
        ("from", from),
        ("to", to),
    ];
    let field =
        |(path, value): (String, String)| (format!("input.{path}").trim_end_matches('.').to_owned(), Some(value));
    named
        .into_iter()
        .map(|(name, value)| (name.into(), value))
        .chain(input.into_iter().map(field))
        .collect()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn answer_in(json: &Value) -> Answer {
    let columns = items(&json["columns"])
        .map(|name| name.as_str().unwrap_or_default().into())
        .collect();
    Answer {
        columns,
        rows: items(&json["rows"]).map(|row| items(row).cloned().collect()).collect(),
    }
}

fn pick(objects: &Value, columns: &[&str]) -> Answer {
    let rows = items(objects)
        .map(|object| columns.iter().map(|column| object[column].clone()).collect())
        .collect();
    Answer {
        columns: columns.iter().map(|column| (*column).into()).collect(),
        rows,
    }
}

/// Only where the product has named the columns does `_at` mean a time.
fn present(table: &Table, json: &Value, answer: &Answer, has_times: bool) {
    match table.format {
        _ if table.server.json => print(json),
        _ if table.csv => write(answer.to_csv()),
        TableFormat::Json => print(json),
        TableFormat::Csv => write(answer.to_csv()),
        TableFormat::Table => print(tabulate(answer, has_times)),
    }
}

fn tabulate(Answer { columns, rows }: &Answer, has_times: bool) -> String {
    let is_time = |name: &str| has_times && (name.ends_with("_at") || ["since", "until"].contains(&name));
    let shown = |(name, value): (&String, &Value)| {
        value
            .as_i64()
            .filter(|_| is_time(name))
            .map_or_else(|| cell(value), format_time)
    };
    let heading = columns.iter().map(|name| cell(&name.as_str().into())).collect();
    let lines: Vec<Vec<String>> = [heading]
        .into_iter()
        .chain(rows.iter().map(|row| columns.iter().zip(row).map(shown).collect()))
        .collect();
    let is_numeric = |(index, name): (usize, &String)| {
        !is_time(name) && rows.iter().any(|row| row.get(index).is_some_and(Value::is_number))
    };
    let numeric: Vec<bool> = columns.iter().enumerate().map(is_numeric).collect();
    layout(&lines, |column| numeric[column])
}

fn describe_position(position: &Value) -> String {
    let mut text = format!("{} is {}", cell(&position["instance"]), cell(&position["status"]));
    let states = pick(
        &position["states"],
        &["state", "node", "activity", "count", "since", "until", "child"],
    );
    if !states.rows.is_empty() {
        text += &format!("\n{}", tabulate(&states, true));
    }
    for silent in items(&position["unanswered"]) {
        text += &format!(
            "\n`{}` did not answer: {}",
            cell(&silent["node"]),
            cell(&silent["problem"])
        );
    }
    text
}

fn describe_reports(reports: &Value) -> String {
    let parameter = |it: &Value| {
        let choices: Vec<String> = items(&it["choices"]).map(cell).collect();
        let choices = if choices.is_empty() || it["name"] == "status" {
            String::new()
        } else {
            format!("={}", choices.join("|"))
        };
        if it["required"] == true {
            cell(&it["name"]) + &choices
        } else {
            format!("[{}{choices}]", cell(&it["name"]))
        }
    };
    let report = |it: &Value| {
        let parameters: Vec<String> = items(&it["parameters"]).map(parameter).collect();
        format!(
            "{} {}\n    {}",
            cell(&it["name"]),
            parameters.join(" "),
            cell(&it["description"])
        )
    };
    items(&reports["reports"]).map(report).collect::<Vec<_>>().join("\n")
}

async fn advise(
    Advise {
        service,
        version,
        threshold,
        period: Period { from, to },
        show: shown,
        out,
        server,
    }: Advise,
) -> Result<()> {
    let pairs = [
        ("version", version),
        ("threshold", threshold.map(|it| it.to_string())),
        ("from", from),
        ("to", to),
    ];
    let chosen = shown.as_ref().map_or(String::new(), |id| format!("/{}", escaped(id)));
    let path = url(
        &format!("/v1/services/{}/advice{chosen}", escaped(&service)),
        pairs.map(|(name, value)| (name.into(), value)),
    );
    let answer = Client::new(&server)?.get(&path, None).await?;
    match (answer["definition"].as_str(), out) {
        (Some(definition), Some(path)) => std::fs::File::create_new(&path)
            .and_then(|mut file| file.write_all(definition.as_bytes()))
            .with_context(|| format!("cannot write {}", path.display()))?,
        (Some(definition), None) => show(&server, &answer, |_| definition.trim_end().into()),
        (None, _) => show(&server, &answer, describe_advice),
    }
    Ok(())
}

fn describe_advice(answer: &Value) -> String {
    let one = |it: &Value| {
        let times = &it["frequency"];
        let instances = &it["instances"];
        let undos = &it["needless_undos"];
        let calls = &it["needless_calls"];
        let time = format_duration(it["needless_ms"].as_u64().unwrap_or(0));
        format!(
            "{}\n    {}\n    seen {times} times in {instances} instances; needless: {undos} undos, {calls} calls, {time}\n",
            cell(&it["id"]),
            cell(&it["summary"])
        )
    };
    let all: String = items(&answer["advice"]).map(one).collect();
    let which = if answer["truncated"] == true { "the latest " } else { "" };
    let count = &answer["instances"];
    let basis = format!(
        "{which}{count} ended instances of {} v{}",
        cell(&answer["service"]),
        answer["version"]
    );
    match all.is_empty() {
        true => format!("no pattern has been seen {} times in {basis}", answer["threshold"]),
        false => format!("{all}from {basis}; --show ID prints the restructured definition"),
    }
}
