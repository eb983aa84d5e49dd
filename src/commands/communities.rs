//! `catalogue`, `join`, `drain` and `leave`.

use super::remote::show;
use crate::cli::Member;
use crate::client::{Client, escaped};
use crate::files;
use crate::table::{cell, layout};
use anyhow::{Result, bail};
use bytes::Bytes;
use serde_json::Value;
use std::time::{Duration, Instant};

fn route(member: &Member, rest: &str) -> String {
    let path = |service: &str| {
        service
            .split('/')
            .map(|name| format!("/{}", escaped(name)))
            .collect::<String>()
    };
    format!(
        "/v1/communities{}/members{}{rest}",
        path(&member.community),
        path(&member.service)
    )
}

async fn change(member: &Member, method: &str, rest: &str, body: Bytes) -> Result<Value> {
    Client::new(&member.server)?
        .command(method.parse()?, &route(member, rest), body, None)
        .await
}

fn busy(answer: &Value) -> u64 {
    answer["history"]["busy"].as_u64().unwrap_or(0)
}

fn report(member: &Member, answer: &Value) {
    show(&member.server, answer, |answer| {
        let detail = match (answer["problem"].as_str(), busy(answer)) {
            (Some(_), _) => format!(" to tell the owner, as soon as it can ({})", cell(&answer["problem"])),
            (None, 0) => String::new(),
            (None, count) => format!(", with {count} under way"),
        };
        format!(
            "{} in {}: {}{detail}",
            member.service,
            member.community,
            cell(&answer["status"])
        )
    });
}

pub async fn join(member: &Member, terms: Option<&str>) -> Result<()> {
    let terms = terms.map(files::argument).transpose()?.unwrap_or_default();
    change(member, "PUT", "", terms.into())
        .await
        .map(|answer| report(member, &answer))
}

pub async fn leave(member: &Member) -> Result<()> {
    change(member, "DELETE", "", Bytes::new())
        .await
        .map(|answer| report(member, &answer))
}

pub async fn drain(member: &Member, wait: Option<Duration>) -> Result<()> {
    let started = Instant::now();
    let mut answer = change(member, "POST", "/drain", Bytes::new()).await?;
    loop {
        let is_drained = busy(&answer) == 0 && answer["problem"].is_null();
        if is_drained || wait.is_none_or(|wait| started.elapsed() >= wait) {
            report(member, &answer);
            if wait.is_some() && !is_drained {
                bail!("`{}` has not drained yet", member.service);
            }
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
        answer = Client::new(&member.server)?
            .poll(http::Method::POST, &route(member, "/drain"))
            .await?;
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn tabulate(catalogue: &Value) -> String {
    let mut rows = vec![["service", "kind", "status", "about"].map(str::to_owned).to_vec()];
    let mut notes = Vec::new();
    for node in list(&catalogue["nodes"]) {
        for service in list(&node["services"]) {
            let kind = match (&service["community"]["select"], &service["version"]) {
                (Value::String(_), _) => format!("community, {}", cell(&service["community"]["select"])),
                (_, Value::Number(version)) => format!("composite v{version}"),
                _ => cell(&service["kind"]),
            };
            rows.push(vec![
                cell(&service["service"]),
                kind,
                String::new(),
                cell(&service["description"]),
            ]);
            for member in list(&service["community"]["members"]) {
                let name = format!("  {}", cell(&member["service"]));
                rows.push(vec![
                    name,
                    "member".into(),
                    cell(&member["status"]),
                    about_member(member),
                ]);
            }
        }
        if !node["problem"].is_null() {
            notes.push(format!(
                "`{}` did not answer: {}",
                cell(&node["node"]),
                cell(&node["problem"])
            ));
        }
        for own in list(&node["memberships"])
            .iter()
            .filter(|own| !own["problem"].is_null())
        {
            let [service, community, problem] = ["service", "community", "problem"].map(|key| cell(&own[key]));
            notes.push(format!(
                "`{service}` cannot get or keep its place in `{community}`: {problem}"
            ));
        }
    }
    [vec![layout(&rows, |_| false)], notes].concat().join("\n")
}

fn about_member(member: &Value) -> String {
    let history = &member["history"];
    let price = Some(&member["terms"]["price"]).filter(|price| !price.is_null());
    let counts = ["calls", "failures", "busy"]
        .into_iter()
        .filter(|key| history[key].as_u64() > Some(0));
    let parts = counts.map(|key| format!("{key} {}", history[key]));
    price
        .map(|price| format!("price {}", cell(price)))
        .into_iter()
        .chain(parts)
        .collect::<Vec<_>>()
        .join(", ")
}
