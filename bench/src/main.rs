//! Times the three-call workload: a request starts a flow and waits for it, the flow makes three HTTP
//! calls in sequence, every step is durable, and the trace is stored.

mod client;
mod cluster;
mod each;
mod history;
mod selection;
mod traces;
mod worklist;

use anyhow::{Result, ensure};
use axum::{Router, body::Bytes, routing::post, serve::ListenerExt};
use clap::Parser;
use client::Connection;
use cluster::{Cluster, Layout};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

#[derive(Parser)]
struct Options {
    /// Clients at once, for the throughput figure
    #[arg(long, default_value_t = 64)]
    clients: usize,
    /// The length of each throughput run
    #[arg(long, default_value_t = 10)]
    seconds: u64,
    /// Each figure is the median of this many runs, each on a new data folder
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// 1 for one node, 4 for a process for the wrapper and one for each call [default: both]
    #[arg(long, value_parser = ["1", "4"])]
    nodes: Option<String>,
    #[command(flatten)]
    layout: Layout,
    /// Time `each` over long lists instead
    #[arg(long)]
    each: bool,
    /// Time a community's choice of member instead
    #[arg(long)]
    selection: bool,
    /// Time a worklist of this many items instead
    #[arg(long, value_name = "ITEMS", num_args = 0..=1, default_missing_value = "100000", value_parser = clap::value_parser!(u32).range(1000..))]
    worklist: Option<u32>,
    /// Time lists and reports over this many stored instances instead
    #[arg(long, value_name = "INSTANCES", num_args = 0..=1, default_missing_value = "1000000", value_parser = clap::value_parser!(u32).range(10_000..))]
    traces: Option<u32>,
}

struct Figures {
    per_second: f64,
    one_client_ms: f64,
    megabytes: f64,
}

// One thread, which leaves the rest of the machine to the engine.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    if options.selection {
        return selection::report();
    }
    let service = trivial_service().await?;
    if let Some(count) = options.traces {
        return traces::report(&options, count, service).await;
    }
    if let Some(count) = options.worklist {
        return worklist::report(&options, count, service).await;
    }
    if options.each {
        return each::report(&options.layout, service).await;
    }
    println!("| nodes | instances/s, {} clients | p50, one client | peak memory |\n|---|---|---|---|", options.clients);
    for nodes in
        [1, 4].into_iter().filter(|nodes: &usize| options.nodes.as_ref().is_none_or(|only| *only == nodes.to_string()))
    {
        let mut runs = Vec::new();
        for _ in 0..options.runs {
            runs.push(measure(&options, nodes, service).await?);
        }
        let of = |figure: fn(&Figures) -> f64| median(runs.iter().map(figure).collect());
        let (rate, latency, memory) = (of(|run| run.per_second), of(|run| run.one_client_ms), of(|run| run.megabytes));
        println!("| {nodes} | {rate:.0} | {latency:.2} ms | {memory:.0} MB |");
    }
    Ok(())
}

/// Answers `{"n": N}` with `{"n": N + 1}`.
async fn trivial_service() -> Result<SocketAddr> {
    let increment = async |body: Bytes| {
        let request: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
        format!("{{\"n\":{}}}", request["n"].as_u64().unwrap_or_default() + 1)
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap_or(()));
    tokio::spawn(axum::serve(listener, Router::new().route("/", post(increment))).into_future());
    Ok(address)
}

async fn measure(options: &Options, nodes: usize, service: SocketAddr) -> Result<Figures> {
    let cluster = Cluster::start(nodes, &options.layout, service).await?;
    let warm_up = load(cluster.api, options.clients, Duration::from_secs(1)).await?;
    let alone = load(cluster.api, 1, Duration::from_secs(2)).await?;
    let start = Instant::now();
    let together = load(cluster.api, options.clients, Duration::from_secs(options.seconds)).await?;
    // A query waits for the repository, so storing the traces is inside the timing.
    let mut connection = Connection::open(cluster.api).await?;
    connection.post("/v1/query", r#"{"sql": "select 1"}"#).await?;
    let per_second = together.len() as f64 / start.elapsed().as_secs_f64();
    let megabytes = cluster.peak_megabytes()?;
    let sql = "select (select count(*) from instances where status = 'completed'), count(*) from executions";
    let stored = connection.post("/v1/query", &serde_json::json!({"sql": sql}).to_string()).await?;
    let count = warm_up.len() + alone.len() + together.len();
    ensure!(
        stored["rows"] == serde_json::json!([[count, count * 3]]),
        "{count} instances ran, and the repository has {stored}"
    );
    Ok(Figures { per_second, one_client_ms: median(alone), megabytes })
}

/// Each instance's latency, in milliseconds. Every answer is checked.
async fn load(api: SocketAddr, clients: usize, length: Duration) -> Result<Vec<f64>> {
    let end = Instant::now() + length;
    let client = || async move {
        let (mut connection, mut latencies) = (Connection::open(api).await?, Vec::new());
        while Instant::now() < end {
            let (n, start) = (latencies.len(), Instant::now());
            let answer = connection.post("/v1/services/three/instances?wait=30s", &format!("{{\"n\":{n}}}")).await?;
            latencies.push(start.elapsed().as_secs_f64() * 1000.0);
            ensure!(answer["output"]["n"] == n + 3, "wrong answer for {n}: {answer}");
        }
        Ok(latencies)
    };
    let clients: tokio::task::JoinSet<_> = (0..clients).map(|_| client()).collect();
    Ok(clients.join_all().await.into_iter().collect::<Result<Vec<_>>>()?.concat())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}
