//! A steady load on four nodes under retention, one of which is killed every two minutes.

use crate::Options;
use crate::client::Connection;
use crate::cluster::Cluster;
use crate::process::{Process, persist};
use crate::throughput::START;
use anyhow::{Result, ensure};
use std::net::SocketAddr;
use std::time::Duration;
use tokio::time::{Instant, interval, sleep_until};

const CLIENTS: u64 = 50;
const PER_SECOND: u64 = 500;
const MINUTE: Duration = Duration::from_secs(60);

pub async fn report(options: &Options, service: SocketAddr) -> Result<()> {
    let mut cluster = Cluster::start_with(4, &options.layout, service, |name, mesh, _| {
        mesh["nodes"][name]["retention"] = "1m".into();
        Ok(())
    })
    .await?;
    let api = cluster.api;
    let start = Instant::now();
    let count = options.minutes * 60 * PER_SECOND;
    let clients: tokio::task::JoinSet<_> = (0..CLIENTS)
        .map(|first| client(api, (first..count).step_by(CLIENTS as usize)))
        .collect();
    let mut samples = Vec::new();
    let mut kills = 0;
    for tick in 1..=options.minutes as u32 * 12 {
        sleep_until(start + MINUTE / 12 * tick).await;
        samples.push((cluster.sum(Process::megabytes)?, cluster.disk_megabytes()));
        // The providers take turns. The wrapper's node, which holds the most, is killed once, so that a leak there would show.
        let victim = if tick == 18 {
            Some(0)
        } else {
            tick.is_multiple_of(24).then_some(1 + tick as usize / 24 % 3)
        };
        victim.into_iter().try_for_each(|node| cluster.restart(node))?;
        kills += victim.iter().count();
    }
    clients.join_all().await.into_iter().collect::<Result<()>>()?;
    let odd = cluster
        .rows("select count(*) from instances where status != 'completed'")
        .await?;
    ensure!(odd[0][0] == 0, "{odd} instances have not completed");
    println!(
        "{count} instances and {kills} kills, with every answer right.\n\n| up to minute | most memory | most on disk |\n|---|---|---|"
    );
    for (part, samples) in (1..).zip(samples.chunks(60)) {
        let (memory, disk) = samples.iter().fold((0.0_f64, 0.0_f64), |most, sample| {
            (most.0.max(sample.0), most.1.max(sample.1))
        });
        println!("| {} | {memory:.0} MB | {disk:.0} MB |", options.minutes.min(part * 5));
    }
    Ok(())
}

/// Asks again under the same key until it has an answer, and catches up afterwards.
async fn client(api: SocketAddr, numbers: impl Iterator<Item = u64>) -> Result<()> {
    let mut pace = interval(Duration::from_millis(1000 * CLIENTS / PER_SECOND));
    let mut kept = None::<Connection>;
    for n in numbers {
        pace.tick().await;
        let deadline = Instant::now() + MINUTE;
        let answer = loop {
            let mut connection = match kept.take() {
                Some(connection) => connection,
                None => persist("the node", async move || Connection::open(api).await).await?,
            };
            match connection
                .post_with(START, &format!("idempotency-key: {n}\r\n"), &format!("{{\"n\":{n}}}"))
                .await
            {
                Ok(answer) => {
                    kept = Some(connection);
                    break answer;
                }
                Err(error) => ensure!(Instant::now() < deadline, error),
            }
        };
        ensure!(answer["output"]["n"] == n + 3, "wrong answer for {n}: {answer}");
    }
    Ok(())
}
