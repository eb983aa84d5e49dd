//! `status` for the whole mesh, `versions` and `retire`.

use super::remote::show;
use crate::cli::Server;
use crate::client::{Client, escaped};
use crate::table::{cell, layout};
use anyhow::{Result, bail};
use bytes::Bytes;
use serde_json::Value;
use std::time::{Duration, Instant};

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Fails if a node is down or not ready, for the sake of scripts.
pub async fn status(server: &Server) -> Result<()> {
    let status = Client::new(server)?.get("/v1/status", None).await?;
    show(server, &status, tabulate);
    match items(&status["nodes"]).filter(|node| node["ready"] != true).count() {
        0 => Ok(()),
        count => bail!("{count} of {} nodes cannot work", items(&status["nodes"]).count()),
    }
}

fn tabulate(status: &Value) -> String {
    let mut rows = vec![
        ["node", "state", "selfserv", "waiting to be sent", "deployments"]
            .map(String::from)
            .into(),
    ];
    let mut problems = String::new();
    for node in items(&status["nodes"]) {
        let state = if node["ready"] == true {
            "ready"
        } else if node["up"] == true {
            "not ready"
        } else {
            "down"
        };
        let backlog = |link: &Value| {
            format!(
                "{} B to {}{}",
                cell(&link["backlog_bytes"]),
                cell(&link["to"]),
                if link["up"] == true { "" } else { " (link down)" }
            )
        };
        let backlogs: Vec<String> = items(&node["links"])
            .filter(|link| link["backlog_bytes"] != 0)
            .map(backlog)
            .collect();
        let deployments: Vec<String> = items(&node["deployments"])
            .map(|it| format!("{} v{}", cell(&it["service"]), cell(&it["version"])))
            .collect();
        let backlogs = if backlogs.is_empty() && node["up"] == true {
            "nothing".into()
        } else {
            backlogs.join(", ")
        };
        rows.push(vec![
            cell(&node["node"]),
            state.into(),
            cell(&node["version"]),
            backlogs,
            deployments.join(", "),
        ]);
        if !node["problem"].is_null() {
            problems.push_str(&format!("\n{}: {}", cell(&node["node"]), cell(&node["problem"])));
        }
    }
    layout(&rows, |_| false) + &problems
}

pub async fn versions(service: &str, server: &Server) -> Result<()> {
    let versions = Client::new(server)?
        .get(&format!("/v1/services/{}/versions", escaped(service)), None)
        .await?;
    let line = |it: &Value| {
        format!(
            "v{}{}",
            cell(&it["version"]),
            if it["current"] == true { " (current)" } else { "" }
        )
    };
    show(server, &versions, |all| {
        items(&all["versions"]).map(line).collect::<Vec<_>>().join("\n")
    });
    Ok(())
}

pub async fn retire(service: &str, version: u32, wait: Option<Duration>, server: &Server) -> Result<()> {
    let client = Client::new(server)?;
    let since = Instant::now();
    let path = format!("/v1/services/{}/versions/{version}", escaped(service));
    loop {
        let outcome = client.command(http::Method::DELETE, &path, Bytes::new(), None).await?;
        if outcome["retired"] == true {
            show(server, &outcome, |_| format!("{service} v{version} is retired"));
            return Ok(());
        }
        if since.elapsed() >= wait.unwrap_or_default() {
            if server.json {
                show(server, &outcome, Value::to_string);
            }
            bail!(
                "{service} v{version} gets no new instances, and is waiting for {}; ask again, or use --wait",
                cell(&outcome["waiting_for"])
            );
        }
        tokio::time::sleep((since.elapsed() / 10).clamp(Duration::from_millis(200), Duration::from_secs(10))).await;
    }
}
