//! Times one `each` over a long list, whose elements make one call each on another node.

use crate::client::Connection;
use crate::cluster::{Cluster, Layout};
use anyhow::{Result, ensure};
use serde_json::json;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

const START: &str = "/v1/services/many/instances";

pub async fn report(layout: &Layout, service: SocketAddr) -> Result<()> {
    println!(
        "| elements | time | per element | peak memory | to cancel | with every call undone |\n|---|---|---|---|---|---|"
    );
    for count in [25_000, 50_000, 100_000] {
        let cluster = Cluster::start(4, layout, service).await?;
        let mut connection = Connection::open(cluster.api).await?;
        let definition = json!({"service": "many", "output": "${ all }", "states": {
            "add": {"each": {"in": "input"}, "call": "a/add", "with": {"n": "${ item }"}, "as": "all"},
        }});
        connection.post("/v1/services", &definition.to_string()).await?;
        let input = json!(Vec::from_iter(0..count)).to_string();

        let start = Instant::now();
        let answer = connection.post(&format!("{START}?wait=10m"), &input).await?;
        let stored = connection
            .post("/v1/query", r#"{"sql": "select count(*) from executions"}"#)
            .await?;
        let seconds = start.elapsed().as_secs_f64();
        let megabytes = cluster.peak_megabytes()?;
        let expected = json!(Vec::from_iter((1..=count).map(|n| json!({"n": n}))));
        ensure!(
            answer["output"] == expected,
            "wrong answer: {:.300}",
            answer.to_string()
        );
        ensure!(
            stored["rows"] == json!([[count]]),
            "{count} calls were made, and the repository has {stored}"
        );

        let id = connection.post(START, &input).await?["id"]
            .as_str()
            .unwrap_or_default()
            .to_owned();
        tokio::time::sleep(Duration::from_secs_f64(seconds / 2.0)).await;
        let start = Instant::now();
        let answer = connection
            .post(&format!("/v1/instances/{id}/cancel?wait=1m"), "")
            .await?;
        ensure!(
            answer["status"] == "cancelled",
            "it was not cancelled: {:.300}",
            answer.to_string()
        );
        let each = seconds * 1e6 / f64::from(count);
        let cancel = start.elapsed().as_millis();
        let undone = time_undoing(&mut connection, count, &input).await?;
        println!("| {count} | {seconds:.2} s | {each:.0} µs | {megabytes:.0} MB | {cancel} ms | {undone:.2} s |");
    }
    Ok(())
}

/// Seconds from the start to the end of an instance that fails once all its elements have completed.
async fn time_undoing(connection: &mut Connection, count: u32, input: &str) -> Result<f64> {
    let undo = json!({"call": "a/add", "with": "${ result }"});
    let definition = json!({"service": "many", "states": {
        "add": {"each": {"in": "input"}, "call": "a/add", "with": {"n": "${ item }"}, "undo": undo, "next": "stop"},
        "stop": {"fail": "stopped"},
    }});
    connection.post("/v1/services", &definition.to_string()).await?;
    let start = Instant::now();
    let answer = connection.post(&format!("{START}?wait=10m"), input).await?;
    let stored = connection
        .post(
            "/v1/query",
            r#"{"sql": "select count(*) from executions where kind = 'undo'"}"#,
        )
        .await?;
    ensure!(
        answer["fault"]["type"] == "stopped",
        "wrong answer: {:.300}",
        answer.to_string()
    );
    ensure!(
        stored["rows"] == json!([[count]]),
        "{count} calls were to be undone, and the repository has {stored}"
    );
    Ok(start.elapsed().as_secs_f64())
}
