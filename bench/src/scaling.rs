//! What ten times the size costs, in time and in bytes written to disks and sockets, on four nodes.

use crate::client::post_many;
use crate::cluster::{Cluster, NAMES};
use crate::process::Process;
use crate::throughput::START;
use crate::{Options, median};
use anyhow::{Result, ensure};
use serde_json::{Map, Value, json};
use std::net::SocketAddr;
use std::time::Instant;

/// How many instances carry a payload.
const LOADS: usize = 30;

#[derive(Clone, Copy, Debug)]
enum Size {
    Instances,
    Rounds,
    States,
    Payload,
}

pub async fn report(options: &Options, service: SocketAddr) -> Result<()> {
    println!("| ten times the | from | time | bytes |\n|---|---|---|---|");
    for (size, small) in [
        (Size::Instances, 5000),
        (Size::Rounds, 500),
        (Size::States, 900),
        (Size::Payload, 100_000),
    ] {
        let mut costs = [Vec::new(), Vec::new()];
        for _ in 0..options.runs {
            for (costs, amount) in costs.iter_mut().zip([small, 10 * small]) {
                costs.push(cost(options, service, size, amount).await?);
            }
        }
        let [[time, bytes], [long_time, many_bytes]] =
            costs.map(|runs| [0, 1].map(|part| median(runs.iter().map(|run| run[part]).collect())));
        let name = format!("{size:?}").to_lowercase();
        let ratios = (long_time / time, many_bytes / bytes);
        println!(
            "| {name} | {small} | {time:.2} to {long_time:.2} s, {:.1} times | {bytes:.1} to {many_bytes:.1} MB, {:.1} times |",
            ratios.0, ratios.1
        );
    }
    Ok(())
}

/// A sequence of calls at the three providers in turn, each given the result of the one before.
pub fn chain(service: &str, length: usize) -> Value {
    let state = |at: usize| {
        let next = if at + 1 < length {
            format!("s{}", at + 1)
        } else {
            "end".into()
        };
        (
            format!("s{at}"),
            json!({"call": format!("{}/{service}", NAMES[1 + at % 3]), "with": "${ x }", "as": "x", "next": next}),
        )
    };
    json!({"service": "chain", "vars": {"x": "${ input }"}, "output": "${ x }", "states": (0..length).map(state).collect::<Map<_, _>>()})
}

/// Seconds and megabytes. Deploying is part of it.
async fn cost(options: &Options, service: SocketAddr, size: Size, amount: usize) -> Result<[f64; 2]> {
    let cluster = Cluster::start(4, &options.layout, service).await?;
    let start = Instant::now();
    let before = cluster.sum(Process::bytes_written)?;
    let run = async |definition: Value, input: Value, expected: Value, times: usize| {
        cluster.deploy(&definition).await?;
        let mut connection = cluster.connect().await?;
        let input = input.to_string();
        for _ in 0..times {
            let answer = connection.post("/v1/services/chain/instances?wait=10m", &input).await?;
            ensure!(
                answer["output"] == expected,
                "wrong answer: {:.300}",
                answer.to_string()
            );
            // A node refuses starts while its repository is behind.
            cluster.rows("select 1").await?;
        }
        Ok(())
    };
    let calls = match size {
        Size::Instances => {
            let check = |n, answer: Value| {
                if answer["output"]["n"] == n + 3 {
                    Ok(None::<()>)
                } else {
                    anyhow::bail!("wrong answer: {answer}")
                }
            };
            post_many(cluster.api, START, (amount, options.clients), check)
                .await
                .map(|_| 3 * amount)
        }
        Size::Rounds => {
            let mut definition = chain("add", 3);
            definition["states"]["s2"]["next"] = json!([{"when": format!("x.n < {}", 3 * amount), "to": "s0"}, "end"]);
            run(definition, json!({"n": 0}), json!({"n": 3 * amount}), 1)
                .await
                .map(|()| 3 * amount)
        }
        Size::States => run(chain("add", amount), json!({"n": 0}), json!({"n": amount}), 1)
            .await
            .map(|()| amount),
        Size::Payload => {
            let payload = json!({"text": noise(amount)});
            run(chain("echo", 3), payload.clone(), payload, LOADS)
                .await
                .map(|()| 3 * LOADS)
        }
    }?;
    cluster.rows("select 1").await?;
    let cost = [
        start.elapsed().as_secs_f64(),
        (cluster.sum(Process::bytes_written)? - before) / 1e6,
    ];
    let stored = cluster.rows("select count(*) from executions").await?;
    ensure!(
        stored == json!([[calls]]),
        "{calls} calls were made, and the repository has {stored}"
    );
    Ok(cost)
}

/// Text that compresses little.
pub fn noise(bytes: usize) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    (0..bytes).map(|_| random.alphanumeric()).collect()
}
