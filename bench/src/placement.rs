//! What having no centre buys: one definition under both placements, with every link slowed by a relay.

use crate::client::Connection;
use crate::cluster::{Cluster, Layout, NAMES};
use crate::median;
use crate::scaling::{chain, noise};
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, tcp};
use tokio::time::Instant;

/// Each way.
const DELAY: Duration = Duration::from_millis(20);
const PAYLOAD_BYTES: usize = 100_000;
const INSTANCES: usize = 21;

/// The bytes that have gone in or out of each node.
type Traffic = Arc<[AtomicUsize; 4]>;

pub async fn report(layout: &Layout, service: SocketAddr) -> Result<()> {
    println!(
        "| calls | placement | p50 | busiest node | its messages | its bytes | all messages |\n|---|---|---|---|---|---|---|"
    );
    for (calls, placement) in [3, 9]
        .into_iter()
        .flat_map(|calls| [(calls, "providers"), (calls, "central")])
    {
        let traffic = Traffic::default();
        let cluster = Cluster::start_with(4, layout, service, |name, mesh, _| {
            let own = NAMES.iter().position(|known| *known == name).context("no such node")?;
            for (other, name) in NAMES.iter().enumerate().filter(|(other, _)| *other != own) {
                let peer = &mut mesh["nodes"][name]["peer"];
                *peer = json!(relay(
                    serde_json::from_value(peer.take())?,
                    traffic.clone(),
                    [own, other]
                )?);
            }
            Ok(())
        });
        let cluster = cluster.await?;
        let mut definition = chain("echo", calls);
        let payload = json!({"text": noise(PAYLOAD_BYTES)});
        definition["placement"] = placement.into();
        cluster.deploy(&definition).await?;
        let mut connection = cluster.connect().await?;
        let mut times = Vec::new();
        for bytes in traffic.iter() {
            bytes.store(0, Relaxed);
        }
        for _ in 0..INSTANCES {
            let start = Instant::now();
            let answer = connection
                .post("/v1/services/chain/instances?wait=30s", &payload.to_string())
                .await?;
            ensure!(answer["output"] == payload, "wrong answer: {:.300}", answer.to_string());
            times.push(start.elapsed().as_secs_f64() * 1000.0);
        }
        let mut loads = Vec::new();
        for ((api, bytes), name) in cluster.apis.iter().zip(&*traffic).zip(NAMES) {
            let metrics = Connection::open(*api).await?.text("/metrics").await?;
            let count = |name| {
                metrics
                    .lines()
                    .find_map(|line| line.strip_prefix(name)?.trim().parse::<usize>().ok())
                    .context("no such metric")
            };
            let messages = count("selfserv_messages_sent_total")? + count("selfserv_messages_received_total")?;
            loads.push((bytes.load(Relaxed) / INSTANCES, messages / INSTANCES, name));
        }
        let (bytes, messages, name) = loads.iter().max().context("no nodes")?;
        let all = loads.iter().map(|load| load.1).sum::<usize>() / 2;
        println!(
            "| {calls} | {placement} | {:.0} ms | {name} | {messages} | {} KB | {all} |",
            median(times),
            bytes / 1000
        );
    }
    Ok(())
}

fn relay(target: SocketAddr, traffic: Traffic, ends: [usize; 2]) -> Result<SocketAddr> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?;
    let listener = TcpListener::from_std(listener)?;
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let Ok(far) = TcpStream::connect(target).await else {
                continue;
            };
            [&near, &far]
                .into_iter()
                .for_each(|stream| drop(stream.set_nodelay(true)));
            let near = near.into_split();
            let far = far.into_split();
            for (from, to) in [(near.0, far.1), (far.0, near.1)].into_iter() {
                drop(tokio::spawn(pass(from, to, traffic.clone(), ends)));
            }
        }
    });
    Ok(address)
}

/// It delays, and does not limit the rate. What it holds is bounded by the peers' own windows.
async fn pass(mut from: tcp::OwnedReadHalf, mut to: tcp::OwnedWriteHalf, traffic: Traffic, ends: [usize; 2]) {
    let (queue, mut on_the_way) = tokio::sync::mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
    tokio::spawn(async move {
        while let Some((due, bytes)) = on_the_way.recv().await {
            tokio::time::sleep_until(due).await;
            let Ok(()) = to.write_all(&bytes).await else { return };
        }
    });
    let mut buffer = vec![0; 1 << 18];
    while let Ok(count @ 1..) = from.read(&mut buffer).await {
        for node in ends.iter() {
            _ = traffic[*node].fetch_add(count, Relaxed);
        }
        let Ok(()) = queue.send((Instant::now() + DELAY, buffer[..count].to_vec())) else {
            return;
        };
    }
}
