//! The benchmarks. Each checks its answers, and prints a table for docs/performance.md.

mod client;
mod cluster;
mod each;
mod history;
mod placement;
mod process;
mod restate;
mod scaling;
mod selection;
mod soak;
mod throughput;
mod traces;
mod waiting;
mod worklist;

use anyhow::Result;
use axum::{Router, body::Bytes, extract::DefaultBodyLimit, routing::post, serve::ListenerExt};
use clap::{Parser, ValueEnum};
use cluster::Layout;
use std::net::SocketAddr;

// As in the node, whose code some benchmarks run in this process.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Benchmark {
    /// Three durable HTTP calls in sequence
    Throughput,
    /// A node with 1,000,000 waiting instances
    Waiting,
    /// Ten times the instances, rounds, states and payload
    Scaling,
    /// Coordinators with their providers against all on one node, over slow links
    Placement,
    /// `each` over long lists
    Each,
    /// A community's choice among 1,000 members
    Selection,
    /// Lists and reports over 1,000,000 stored instances
    Traces,
    /// A worklist of 100,000 items
    Worklist,
    /// 30 minutes of load with kills
    Soak,
    /// All of those, with Restate and with Kafka, in about 45 minutes
    All,
}

#[derive(Parser)]
struct Options {
    #[arg(default_value = "throughput")]
    benchmark: Benchmark,
    /// Clients at once
    #[arg(long, default_value_t = 64)]
    clients: usize,
    /// The length of each throughput run
    #[arg(long, default_value_t = 10)]
    seconds: u64,
    /// A throughput is the median of this many runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// 1 for one node, 4 for a process for the wrapper and one for each call [default: both]
    #[arg(long, value_parser = ["1", "4"])]
    nodes: Option<String>,
    /// Measure Restate's throughput too
    #[arg(long)]
    restate: bool,
    /// For waiting, traces and worklist: how many
    #[arg(long, value_parser = clap::value_parser!(u32).range(10_000..))]
    count: Option<u32>,
    /// The length of the soak
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..))]
    minutes: u64,
    #[command(flatten)]
    layout: Layout,
}

// One thread, which leaves the rest of the machine to the engine.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let mut options = Options::parse();
    let service = trivial_service().await?;
    let wanted = options.benchmark;
    options.restate |= wanted == Benchmark::All;
    for benchmark in Benchmark::value_variants()
        .iter()
        .filter(|it| **it != Benchmark::All && [**it, Benchmark::All].contains(&wanted))
    {
        println!("\n## {benchmark:?}\n");
        match benchmark {
            Benchmark::Waiting => waiting::report(&options, options.count.unwrap_or(1_000_000), service).await,
            Benchmark::Scaling => scaling::report(&options, service).await,
            Benchmark::Placement => placement::report(&options.layout, service).await,
            Benchmark::Each => each::report(&options.layout, service).await,
            Benchmark::Selection => selection::report(),
            Benchmark::Traces => traces::report(&options, options.count.unwrap_or(1_000_000), service).await,
            Benchmark::Worklist => worklist::report(&options, options.count.unwrap_or(100_000), service).await,
            Benchmark::Soak => soak::report(&options, service).await,
            Benchmark::Throughput | Benchmark::All => throughput::report(&options, service).await,
        }?;
    }
    Ok(())
}

/// Answers `{"n": N}` with `{"n": N + 1}`, and at `/echo` with whatever it is sent.
async fn trivial_service() -> Result<SocketAddr> {
    let increment = async |body: Bytes| {
        let request: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
        format!("{{\"n\":{}}}", request["n"].as_u64().unwrap_or_default() + 1)
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap_or(()));
    let routes = Router::new().route("/", post(increment)).route(
        "/echo",
        post(async |body: Bytes| body).layer(DefaultBodyLimit::disable()),
    );
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(address)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}
