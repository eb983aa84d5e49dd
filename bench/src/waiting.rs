//! A node with very many instances that wait for a signal, each with a timer.

use crate::client::post_many;
use crate::cluster::Cluster;
use crate::process::persist;
use crate::throughput::rate;
use crate::{Options, median};
use anyhow::{Result, ensure};
use serde_json::json;
use std::net::SocketAddr;
use std::time::Instant;

pub async fn report(options: &Options, count: u32, service: SocketAddr) -> Result<()> {
    let mut full = Cluster::start(1, &options.layout, service).await?;
    let waits = json!({"receive": "go", "as": "word", "timeout": "30d"});
    full.deploy(&json!({"service": "waits", "output": "${ input.n + word }", "states": {"wait": waits}}))
        .await?;
    let (start, sample) = (Instant::now(), |n: usize, mut answer: serde_json::Value| {
        Ok(n.is_multiple_of(1000).then(|| (n, answer["id"].take())))
    });
    let sample = post_many(
        full.api,
        "/v1/services/waits/instances",
        (count as usize, options.clients),
        sample,
    )
    .await?;
    let seconds = start.elapsed().as_secs_f64();

    let empty = Cluster::start(1, &options.layout, service).await?;
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..options.runs {
        rates[0].push(rate(&full, options).await?.0);
        rates[1].push(rate(&empty, options).await?.0);
    }
    let [of_full, of_empty] = rates.map(median);
    let megabytes = full.peak_megabytes()?;

    let start = Instant::now();
    full.restart(0)?;
    persist("the restart", async || full.connect().await?.text("/readyz").await).await?;
    let restart = start.elapsed().as_secs_f64();
    let mut connection = full.connect().await?;
    for (n, id) in &sample {
        let route = format!("/v1/instances/{}", id.as_str().unwrap_or_default());
        connection.post(&format!("{route}/signals/go"), "1").await?;
        let answer = connection.get(&format!("{route}?wait=30s")).await?;
        ensure!(answer["output"] == n + 1, "wrong answer for {n}: {answer}");
    }
    let running = full
        .rows("select count(*) from instances where ended_at is null")
        .await?;
    ensure!(
        running == json!([[count as usize - sample.len()]]),
        "{running} instances are waiting"
    );
    println!(
        "| waiting instances | started in | peak memory | ready after SIGKILL | peak after that | instances/s | on an empty node | on disk |\n|---|---|---|---|---|---|---|---|"
    );
    let after = full.peak_megabytes()?;
    let disk = full.disk_megabytes();
    println!(
        "| {count} | {seconds:.0} s | {megabytes:.0} MB | {restart:.2} s | {after:.0} MB | {of_full:.0} | {of_empty:.0} | {disk:.0} MB |"
    );
    Ok(())
}
