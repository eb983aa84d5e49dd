//! Times a node's answers about a large repository, and what asking does to the instances that it runs meanwhile.

use crate::client::Connection;
use crate::cluster::Cluster;
use crate::history::{self, LENGTH, START, Totals, id_of};
use crate::throughput::{self, load};
use crate::{Options, median};
use anyhow::{Result, ensure};
use serde_json::Value;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// A path, how to count what its answer has, and what that must come to.
type Question = (String, fn(&Value) -> u64, std::ops::RangeInclusive<u64>);

fn length(list: &Value) -> u64 {
    list.as_array().map_or(0, Vec::len) as u64
}

fn sum<const COLUMN: usize>(report: &Value) -> u64 {
    report["rows"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(|row| row[COLUMN].as_u64())
        .sum()
}

fn questions(count: u32, totals: &Totals) -> Vec<Question> {
    let middle = id_of(count / 2 + 3);
    let ended = u64::from(count) - totals.unended;
    let page = |filter: &str, range| -> Question {
        (
            format!("/v1/instances?{filter}"),
            |page| length(&page["instances"]),
            range,
        )
    };
    let report = |name: &str, count, total| -> Question { (format!("/v1/reports/{name}"), count, total..=total) };
    let rows: fn(&Value) -> u64 = |report| length(&report["rows"]);
    vec![
        (
            format!("/v1/instances/{middle}/trace"),
            |trace| length(&trace["executions"]),
            1..=9,
        ),
        page("", 50..=50),
        page("service=travel&status=failed", 50..=50),
        page("status=running", 1..=50),
        page("service=rare", 1..=50),
        page(&format!("to={}", START + LENGTH / 10), 50..=50),
        page("input.trip.city=city7", 1..=50),
        page("input.customer=c77", 0..=50),
        page("input.order=12", 1..=1),
        page("input.order=none", 0..=0),
        page("status=failed&input.trip.city=city7", 0..=50),
        report("activity", sum::<2>, count.into()),
        report("slowest", sum::<1>, totals.calls),
        report("invoked", sum::<1>, totals.calls),
        report("providers", sum::<2>, totals.calls),
        report("faults", sum::<3>, totals.faults),
        report("variants?limit=1000", sum::<3>, ended),
        report("while_frozen?limit=10000", rows, totals.long_freezes),
        (String::from("/v1/reports/first_time?of=all&in=cancelled"), rows, 2..=6),
        report(
            "sequence?limit=10000&pattern=running,frozen%3E30m,cancelled",
            rows,
            2 * totals.long_freezes,
        ),
        (format!("/v1/reports/critical_path?instance={middle}"), rows, 1..=9),
    ]
}

pub async fn report(options: &Options, count: u32, service: SocketAddr) -> Result<()> {
    let mut totals = Totals::default();
    let fill = |_: &str, _: &mut serde_json::Value, folder: &std::path::Path| {
        let file = folder.join("traces.sqlite");
        let start = Instant::now();
        totals = history::store(&file, count)?;
        let each = start.elapsed().as_secs_f64() * 1e6 / f64::from(count);
        let megabytes = file.metadata()?.len() / 1_000_000;
        println!(
            "{count} instances with {} calls: {each:.0} µs each to store, {megabytes} MB\n",
            totals.calls
        );
        Ok(())
    };
    let cluster = Cluster::start_with(1, &options.layout, service, fill).await?;
    let mut connection = Connection::open(cluster.api).await?;
    println!("| request | median | slowest |\n|---|---|---|");
    for (path, measure, expected) in questions(count, &totals) {
        let mut times = Vec::new();
        for _ in 0..if path.contains("/reports/") { 5 } else { 21 } {
            let start = Instant::now();
            let answer = connection.get(&path).await?;
            times.push(start.elapsed().as_secs_f64() * 1000.0);
            ensure!(
                expected.contains(&measure(&answer)),
                "{path} gave {}, not {expected:?}",
                measure(&answer)
            );
        }
        println!(
            "| `{path}` | {:.1} ms | {:.1} ms |",
            median(times.clone()),
            times.into_iter().fold(0.0, f64::max)
        );
    }
    println!(
        "\n| meanwhile, without a pause | instances/s, {} clients | p50, one client | p99, one client | answers |\n|---|---|---|---|---|",
        options.clients
    );
    load(cluster.api, throughput::START, options.clients, Duration::from_secs(1)).await?;
    let sql = r#"{"sql": "select count(*) from execution_rows where id < 2000000 and output like '%77%'"}"#;
    for what in ["nothing", "the report `providers`", "SQL that scans a table"] {
        let api = cluster.api;
        let length = Duration::from_secs(options.seconds);
        let end = Instant::now() + length * 3 / 2;
        let ask = async {
            let mut connection = Connection::open(api).await?;
            let mut answers = 0;
            while what != "nothing" && Instant::now() < end {
                if what.starts_with("SQL") {
                    connection.post("/v1/query", sql).await?
                } else {
                    connection.get("/v1/reports/providers").await?
                };
                answers += 1;
            }
            Ok(answers)
        };
        let run = async {
            anyhow::Ok((
                load(api, throughput::START, 1, length / 2).await?,
                load(api, throughput::START, options.clients, length).await?,
            ))
        };
        let (answers, (mut alone, together)) = tokio::try_join!(ask, run)?;
        alone.sort_by(f64::total_cmp);
        let rate = together.len() as f64 / length.as_secs_f64();
        let [p50, p99] = [50, 99].map(|it| alone[alone.len() * it / 100]);
        println!("| {what} | {rate:.0} | {p50:.2} ms | {p99:.2} ms | {answers} |");
    }
    Ok(())
}
