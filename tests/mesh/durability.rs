//! Crashes, full disks and stops.

use crate::harness::{Api, Mesh, NODES, until};
use rustix::process::Signal;
use serde_json::json;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const WORK: &str = "{service: s, output: '${ z }', states: {
    one: {call: a/one, with: '${ input.n }', as: n, next: both},
    both: {next: [{when: 'x % 2 == 0', to: even}, odd], parallel: {
        left: {states: {two: {call: b/two, with: '${ n }', as: x}}},
        right: {states: {pause: {wait: 20ms, next: nest}, nest: {call: home/inner, with: '${ n }', as: y}}}}},
    even: {call: a/last, with: '${ [x, y] }', as: z}, odd: {call: c/last, with: '${ [x, y] }', as: z}}}";
const INNER: &str =
    "{service: inner, output: '${ x }', states: {three: {call: c/three, with: '${ input * 2 }', as: x}}}";

/// Starts instances until told to stop, and gives the number and id of each that was acknowledged.
async fn start_many(home: Api, next: Arc<AtomicU64>, stop: Arc<AtomicBool>) -> Vec<(u64, String)> {
    let mut acknowledged = Vec::new();
    while !stop.load(Relaxed) {
        let n = next.fetch_add(1, Relaxed);
        if let Some(answer) = home
            .try_send(
                "POST",
                "/v1/services/s/instances?wait=30ms",
                &[],
                json!({"n": n}).to_string(),
            )
            .await
        {
            assert!(answer.code < 300, "{}", answer.text);
            acknowledged.push((n, answer.json["id"].as_str().unwrap().into()));
        } else {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
    acknowledged
}

#[tokio::test]
async fn under_load_and_sigkill_every_acknowledged_start_ends_once_with_a_whole_trace() {
    let mut mesh = Mesh::new(&format!("{WORK} {INNER}")).await;
    mesh.start(&NODES).await;
    mesh.home.deploy(INNER).await;
    mesh.home.deploy(WORK).await;
    let next = Arc::new(AtomicU64::new(0));
    let stop = Arc::new(AtomicBool::new(false));
    let clients: tokio::task::JoinSet<_> = (0..6)
        .map(|_| start_many(mesh.home.clone(), next.clone(), stop.clone()))
        .collect();
    let victims: [&[&str]; 8] = [
        &["a"],
        &["home"],
        &["b"],
        &["c"],
        &["a", "b"],
        &NODES,
        &["home", "c"],
        &["b"],
    ];
    for victims in victims {
        let so_far = mesh.services.requests("last").len();
        until("progress", async || mesh.services.requests("last").len() > so_far + 30).await;
        for node in victims.iter() {
            mesh.kill(node);
        }
        mesh.start(victims).await;
    }
    stop.store(true, Relaxed);
    let acknowledged: BTreeMap<u64, String> = clients.join_all().await.into_iter().flatten().collect();
    assert!(acknowledged.len() > 200);
    for (n, id) in &acknowledged {
        assert_eq!(mesh.home.output(id).await, json!([n, n * 2]));
    }

    // A start whose answer was lost to a kill may have run too. It is held to the same standard.
    mesh.home
        .until_rows(
            "select count(*) from instances where status != 'completed'",
            json!([[0]]),
        )
        .await;
    let started = mesh
        .home
        .rows("select count(*), count(distinct input) from instances where service = 's'")
        .await;
    let count = started[0][0].as_u64().unwrap();
    assert_eq!(started, json!([[count, count]]));
    let shapes = "select service, (select count(*) from executions where instance = i.id),
        (select count(*) from notifications where instance = i.id), count(*) from instances i group by 1, 2, 3";
    assert_eq!(
        mesh.home.rows(shapes).await,
        json!([["inner", 1, 2, count], ["s", 5, 9, count]])
    );
    for service in ["one", "two", "three", "last"] {
        assert_eq!(
            mesh.services.calls(service).len() as u64,
            count,
            "keys sent to {service}"
        );
    }
}

#[tokio::test]
async fn sigterm_lets_a_call_finish_so_that_it_is_not_repeated() {
    let mut mesh = Mesh::with("{service: s, states: {one: {call: a/one, next: two}, two: {call: a/two}}}").await;
    mesh.services.hold("one");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("one").await;
    mesh.send("a", Signal::TERM);
    until("draining", async || mesh.api("a").get("/readyz").await.code == 503).await;
    assert_eq!(mesh.api("a").get("/healthz").await.code, 200);
    mesh.services.release("one");
    assert!(mesh.exit_of("a").await.success());
    assert!(mesh.services.requests("two").is_empty());
    mesh.start(&["a"]).await;
    mesh.home.output(&id).await;
    assert_eq!(
        (mesh.services.requests("one").len(), mesh.services.requests("two").len()),
        (1, 1)
    );
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_stops_acknowledgements_and_loses_nothing() {
    use rustix::process::{Resource, Rlimit, prlimit};
    let mut mesh = Mesh::new("").await;
    mesh.file["partitions"] = 1.into();
    mesh.start(&["home"]).await;
    mesh.home
        .deploy("{service: s, output: '${ size(input) }', states: {gate: {receive: go}}}")
        .await;
    let limit_files = |mesh: &Mesh, current| {
        prlimit(
            Some(mesh.pid("home")),
            Resource::Fsize,
            Rlimit { current, maximum: None },
        )
        .unwrap()
    };
    let mut acknowledged = Vec::new();
    // First space comes back while the node runs, and then only after it has been killed.
    for is_killed in [false, true] {
        limit_files(
            &mesh,
            Some(
                std::fs::metadata(mesh.path("home/journal-0/00000000000000000000.log"))
                    .unwrap()
                    .len()
                    + 1_000_000,
            ),
        );
        let refusal = loop {
            let answer = mesh
                .home
                .post("/v1/services/s/instances", json!("x".repeat(50_000)).to_string())
                .await;
            match answer.json["id"].as_str() {
                Some(id) => acknowledged.push(id.to_owned()),
                None => break answer,
            }
            assert!(acknowledged.len() < 100, "the limit was passed");
        };
        assert!(
            refusal.code == 503 && refusal.text.contains("cannot be written"),
            "{}",
            refusal.text
        );
        assert_eq!(mesh.home.get("/readyz").await.code, 503);
        assert_eq!(mesh.home.status(&acknowledged[0]).await, "running");
        if is_killed {
            mesh.kill("home");
            mesh.start(&["home"]).await;
        } else {
            limit_files(&mesh, None);
            mesh.home.until_ready().await;
        }
    }
    for id in &acknowledged {
        mesh.home.signal(id, "go", json!(null)).await;
        assert_eq!(mesh.home.output(id).await, 50_000);
    }
}

#[tokio::test]
async fn a_torn_tail_or_lost_derived_state_is_mended_and_other_damage_stops_the_node() {
    let mut mesh = Mesh::new("").await;
    mesh.file["partitions"] = 1.into();
    mesh.start(&["home"]).await;
    mesh.home.deploy("{service: s, states: {gate: {receive: go}}}").await;
    let id = mesh.home.start(json!({})).await;
    mesh.send("home", Signal::TERM);
    assert!(mesh.exit_of("home").await.success());
    let journal = mesh.path("home/journal-0/00000000000000000000.log");
    let sound = std::fs::read(&journal).unwrap();

    let mut damaged = sound.clone();
    damaged[sound.len() / 2] ^= 1;
    std::fs::write(&journal, damaged).unwrap();
    let refusal = mesh.command("home", "home").output().unwrap();
    let said = String::from_utf8(refusal.stderr).unwrap();
    assert!(
        refusal.status.code() == Some(1) && said.contains("00000000000000000000.log is damaged"),
        "{said}"
    );

    std::fs::write(&journal, [&sound[..], b"half a frame of something"].concat()).unwrap();
    std::fs::remove_dir_all(mesh.path("home/derived-0")).unwrap();
    mesh.start(&["home"]).await;
    mesh.home.signal(&id, "go", json!(null)).await;
    mesh.home.output(&id).await;
}

#[tokio::test]
async fn links_that_are_cut_and_healed_under_load_lose_and_repeat_nothing() {
    let definition = "{service: s, output: '${ z }', states: {one: {call: a/one, with: '${ input }', as: x, next: two},
        two: {call: b/two, with: '${ x }', as: y, next: three}, three: {call: c/three, with: '${ y }', as: z}}}";
    let mut mesh = Mesh::new(definition).await;
    let mut relays = Vec::new();
    mesh.secure();
    for (from, to) in [("home", "a"), ("a", "b"), ("b", "c"), ("c", "home")] {
        let relay = crate::harness::Relay::to(mesh.file["nodes"][to]["peer"].as_str().unwrap()).await;
        mesh.start_with(from, |own| own["nodes"][to]["peer"] = relay.address().into())
            .await;
        relays.push(relay);
    }
    mesh.home.deploy(definition).await;
    let mut random = fastrand::Rng::with_seed(7);
    let mut ids = Vec::new();
    for number in 0..400 {
        if number % 5 == 0 {
            relays[random.usize(..4)].set_cut(random.u8(..3) == 0);
        }
        ids.push(mesh.home.start(json!(number)).await);
    }
    relays[1].set_cut(true);
    relays[0].set_cut(false);
    ids.push(mesh.home.start(json!(400)).await);
    let is_held_up = |link: &serde_json::Value| link["to"] == "b" && link["up"] == false && link["backlog_bytes"] != 0;
    until("the backlog", async || {
        mesh.home.get("/v1/status").await.json["nodes"][1]["links"]
            .as_array()
            .is_some_and(|it| it.iter().any(is_held_up))
    })
    .await;
    for relay in relays.iter() {
        relay.set_cut(false);
    }
    for (id, number) in ids.iter().zip(0..) {
        assert_eq!(mesh.home.output(id).await, number);
    }
    assert_eq!(
        ["one", "two", "three"].map(|service| mesh.services.requests(service).len()),
        [401; 3]
    );
    let whole = "select (select count(*) from executions), (select count(*) from notifications)";
    assert_eq!(mesh.home.rows(whole).await, json!([[401 * 3, 401 * 4]]));
}
