//! Times the three-call workload: a request starts a flow and waits for it, the flow makes three HTTP
//! calls in sequence, every step is durable, and the trace is stored.

use crate::client::Connection;
use crate::cluster::Cluster;
use crate::restate::{self, Restate};
use crate::{Options, median};
use anyhow::{Result, ensure};
use serde_json::json;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

pub const START: &str = "/v1/services/three/instances?wait=30s";

struct Figures {
    per_second: f64,
    one_client_ms: f64,
    megabytes: f64,
}

pub async fn report(options: &Options, service: SocketAddr) -> Result<()> {
    let is_wanted = |nodes: &usize| options.nodes.as_ref().is_none_or(|only| *only == nodes.to_string());
    let engines = [1, 4]
        .into_iter()
        .filter(is_wanted)
        .map(Some)
        .chain(options.restate.then_some(None));
    let mut rows: Vec<(Option<usize>, Vec<Figures>)> = engines.map(|engine| (engine, Vec::new())).collect();
    // In turn, so that a slow spell of the machine falls on all alike.
    for _ in 0..options.runs {
        for (engine, runs) in &mut rows {
            runs.push(match engine {
                Some(nodes) => of_selfserv(options, *nodes, service).await?,
                None => of_restate(options, service).await?,
            });
        }
    }
    println!(
        "| | instances/s, {} clients | each run | p50, one client | peak memory |\n|---|---|---|---|---|",
        options.clients
    );
    for (engine, runs) in rows {
        let of = |figure: fn(&Figures) -> f64| median(runs.iter().map(figure).collect());
        let rate = of(|run| run.per_second);
        let latency = of(|run| run.one_client_ms);
        let memory = of(|run| run.megabytes);
        let name = engine.map_or("Restate", |nodes| if nodes == 1 { "one node" } else { "four nodes" });
        let each = runs
            .iter()
            .map(|run| format!("{:.0}", run.per_second))
            .collect::<Vec<_>>()
            .join(", ");
        println!("| {name} | {rate:.0} | {each} | {latency:.2} ms | {memory:.0} MB |");
    }
    Ok(())
}

/// Instances a second, and how many they were. Storing their traces is inside the timing.
pub async fn rate(cluster: &Cluster, options: &Options) -> Result<(f64, usize)> {
    let start = Instant::now();
    let count = load(
        cluster.api,
        START,
        options.clients,
        Duration::from_secs(options.seconds),
    )
    .await?
    .len();
    cluster.rows("select 1").await?;
    Ok((count as f64 / start.elapsed().as_secs_f64(), count))
}

async fn of_selfserv(options: &Options, nodes: usize, service: SocketAddr) -> Result<Figures> {
    let cluster = Cluster::start(nodes, &options.layout, service).await?;
    let (one_client_ms, earlier) = warm_up(cluster.api, START, options).await?;
    let (per_second, together) = rate(&cluster, options).await?;
    let megabytes = cluster.peak_megabytes()?;
    let count = earlier + together;
    let stored = cluster
        .rows("select (select count(*) from instances where status = 'completed'), count(*) from executions")
        .await?;
    ensure!(
        stored == json!([[count, count * 3]]),
        "{count} instances ran, and the repository has {stored}"
    );
    Ok(Figures {
        per_second,
        one_client_ms,
        megabytes,
    })
}

async fn of_restate(options: &Options, service: SocketAddr) -> Result<Figures> {
    let engine = Restate::start(service).await?;
    let (one_client_ms, _) = warm_up(engine.ingress, restate::START, options).await?;
    let start = Instant::now();
    let count = load(
        engine.ingress,
        restate::START,
        options.clients,
        Duration::from_secs(options.seconds),
    )
    .await?
    .len();
    Ok(Figures {
        per_second: count as f64 / start.elapsed().as_secs_f64(),
        one_client_ms,
        megabytes: engine.server.peak_megabytes()?,
    })
}

/// Ends with one client alone. Gives its median latency, and how many instances there were in all.
async fn warm_up(api: SocketAddr, path: &'static str, options: &Options) -> Result<(f64, usize)> {
    let together = load(api, path, options.clients, Duration::from_secs(2)).await?;
    let alone = load(api, path, 1, Duration::from_secs(2)).await?;
    Ok((median(alone.clone()), together.len() + alone.len()))
}

/// Each instance's latency, in milliseconds. Every answer is checked.
pub async fn load(api: SocketAddr, path: &'static str, clients: usize, length: Duration) -> Result<Vec<f64>> {
    let end = Instant::now() + length;
    let client = || async move {
        let mut connection = Connection::open(api).await?;
        let mut latencies = Vec::new();
        while Instant::now() < end {
            let n = latencies.len();
            let start = Instant::now();
            let answer = connection.post(path, &format!("{{\"n\":{n}}}")).await?;
            latencies.push(start.elapsed().as_secs_f64() * 1000.0);
            ensure!(answer["output"]["n"] == n + 3, "wrong answer for {n}: {answer}");
        }
        Ok(latencies)
    };
    let clients: tokio::task::JoinSet<_> = (0..clients).map(|_| client()).collect();
    Ok(clients
        .join_all()
        .await
        .into_iter()
        .collect::<Result<Vec<_>>>()?
        .concat())
}
