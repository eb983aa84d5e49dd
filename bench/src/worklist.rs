//! Times the opening of a worklist that is long. Each item is of an instance of its own, started through the API.

use crate::client::post_many;
use crate::cluster::Cluster;
use crate::{Options, median};
use anyhow::{Result, ensure};
use serde_json::json;
use std::net::SocketAddr;
use std::time::Instant;

const PEOPLE: usize = 50;
const TRIES: usize = 21;

pub async fn report(options: &Options, count: u32, service: SocketAddr) -> Result<()> {
    let person = |number: usize| (format!("p{number}"), json!({"roles": format!("team{}", number % 10)}));
    let staff = |_: &str, mesh: &mut serde_json::Value, _: &std::path::Path| {
        mesh["nodes"]["home"]["people"] = (0..PEOPLE).map(person).collect();
        Ok(())
    };
    let cluster = Cluster::start_with(1, &options.layout, service, staff).await?;
    let mut connection = cluster.connect().await?;
    // Each is offered to its own team and to `p0`, whose list thus has them all, from ten audiences.
    let offer = json!({"people": "p0", "roles": "team${ input.n % 10 }"});
    let human = json!({"at": "home", "title": "Check ${ input.n }", "offer": offer, "form": {"required": ["ok"]}});
    connection
        .post(
            "/v1/services",
            &json!({"service": "check", "states": {"check": {"human": human, "with": "${ input }"}}}).to_string(),
        )
        .await?;
    let start = Instant::now();
    post_many(
        cluster.api,
        "/v1/services/check/instances",
        (count as usize, options.clients),
        |_, _| Ok(None::<()>),
    )
    .await?;
    let page = connection.get("/v1/work?as=p0&limit=1000").await?;
    ensure!(
        page["counts"]["offered"] == count,
        "the list has {} items",
        page["counts"]
    );
    println!(
        "{count} items were offered in {:.1} s.\n\n| | median | slowest |\n|---|---|---|",
        start.elapsed().as_secs_f64()
    );
    let later = format!("?as=p0&after={}", page["next"].as_str().unwrap_or_default());
    let id = |number: usize| {
        page["items"][number]
            .get("id")
            .and_then(|id| id.as_str())
            .unwrap_or_default()
    };
    let lists = [
        ("a person's first page", "?as=p0"),
        ("newest first", "?as=p0&order=newest"),
        ("a later page", &later),
        ("the administrator's", ""),
    ];
    for (name, query) in lists {
        time(name, async |_| {
            Ok(connection.get(&format!("/v1/work{query}")).await?["items"][49].is_object())
        })
        .await?;
    }
    time("one item", async |n| {
        Ok(connection.get(&format!("/v1/work/{}?as=p0", id(n))).await?["data"]["n"].is_number())
    })
    .await?;
    time("starting one", async |n| {
        Ok(connection.post(&format!("/v1/work/{}/start?as=p0", id(n)), "").await?["status"] == "started")
    })
    .await?;
    println!("\nPeak memory: {:.0} MB", cluster.peak_megabytes()?);
    Ok(())
}

async fn time(name: &str, mut ask: impl AsyncFnMut(usize) -> Result<bool>) -> Result<()> {
    let mut times = Vec::new();
    for number in 0..TRIES {
        let start = Instant::now();
        ensure!(ask(number).await?, "wrong answer for {name}");
        times.push(start.elapsed().as_secs_f64() * 1000.0);
    }
    let slowest = times.iter().copied().fold(0.0, f64::max);
    println!("| {name} | {:.1} ms | {slowest:.1} ms |", median(times));
    Ok(())
}
