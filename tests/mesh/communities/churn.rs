//! A composite service keeps working while its providers come and go.

use super::{change, launch, prepare, text};
use crate::harness::until;
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const INSTANCES: u64 = 5000;
const BOOK: &str = "{service: s, output: '${ x }', states: {
    book: {call: home/hotels, with: '${ input }', as: x, undo: {call: home/hotels, with: '${ input }'}}}}";
const MEMBERS: [(&str, &str); 3] = [("a", "north"), ("b", "south"), ("c", "east")];

#[tokio::test]
async fn no_instance_fails_while_members_join_leave_and_are_killed() {
    let mesh = prepare(
        "{admit: any, lost_after: 100ms}",
        "a/north b/south c/east a/undo b/undo c/undo",
    )
    .await;
    let mut mesh = launch(mesh, BOOK).await;
    let apis: BTreeMap<_, _> = MEMBERS
        .map(|(node, name)| (node, (mesh.api(node), format!("{node}/{name}"))))
        .into();
    let tell = async |action: &str, node: &str| {
        let answer = change(
            &apis[node].0,
            action,
            "home/hotels",
            &apis[node].1,
            "{undo: undo, lease: 20s}",
        )
        .await;
        assert_eq!(answer.code, 200, "{}", answer.text);
    };
    tell("join", "a").await;

    // Starts go on only as far as they are allowed, so that every change happens under load.
    let next = Arc::new(AtomicU64::new(0));
    let allowed = Arc::new(AtomicU64::new(0));
    let client = |_| {
        let home = mesh.home.clone();
        let next = next.clone();
        let allowed = allowed.clone();
        async move {
            for number in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|it| *it < INSTANCES) {
                while number >= allowed.load(Relaxed) {
                    tokio::time::sleep(std::time::Duration::from_millis(5)).await;
                }
                let answer = home
                    .post("/v1/services/s/instances?wait=100ms", number.to_string())
                    .await;
                assert!(answer.code < 300, "{}", answer.text);
            }
        }
    };
    let clients: tokio::task::JoinSet<_> = (0..16).map(client).collect();
    let steps = [
        "join b",
        "join c",
        "kill a",
        "start a",
        "leave b",
        "kill c",
        "join b",
        "drain a",
        "start c",
        "join a",
        "kill b",
        "outlast b",
        "start b",
        "leave a",
        "kill c",
        "start c",
    ];
    for (step, number) in steps.into_iter().zip(1..) {
        let (action, node) = step.split_once(' ').unwrap();
        let name = MEMBERS.iter().find(|member| member.0 == node).unwrap().1;
        allowed.store(number * 300, Relaxed);
        until("progress", async || next.load(Relaxed) >= number * 300).await;
        let count = mesh.services.requests(name).len();
        if action == "kill" {
            mesh.services.hold(name);
        }
        allowed.store(number * 300 + 150, Relaxed);
        match (action, node) {
            ("kill", node) => {
                // The one that stays away dies with work in hand. The others may be resting just now.
                until("a request", async || {
                    node != "b" || mesh.services.requests(name).len() > count
                })
                .await;
                mesh.kill(node);
                mesh.services.release(name);
            }
            ("outlast", _) => {
                mesh.home
                    .until_rows("select count(*) from instances where status = 'running'", json!([[0]]))
                    .await
            }
            ("start", node) => mesh.start(&[node]).await,
            (action, node) => tell(action, node).await,
        }
    }
    allowed.store(INSTANCES, Relaxed);
    clients.join_all().await;
    mesh.home
        .until_rows("select count(*) from instances where status = 'running'", json!([[0]]))
        .await;
    let outcomes = mesh
        .home
        .rows("select status, output = input, count(distinct input) from instances group by 1, 2")
        .await;
    assert_eq!(outcomes, json!([["completed", 1, INSTANCES]]));

    // Each request is left booked exactly once.
    let chosen = mesh
        .home
        .rows("select idempotency_key from executions where kind = 'call'")
        .await;
    let chosen: BTreeSet<String> = chosen
        .as_array()
        .unwrap()
        .iter()
        .map(|row| text(&row[0]).into())
        .collect();
    let standing = || {
        let undos = mesh.services.requests("undo");
        let undone: BTreeSet<&str> = undos
            .iter()
            .map(|undo| undo.headers["selfserv-undoes"].to_str().unwrap())
            .collect();
        let made = MEMBERS
            .iter()
            .flat_map(|(_, name)| mesh.services.requests(name))
            .map(|request| request.key);
        made.filter(|key| !undone.contains(key.as_str()))
            .collect::<BTreeSet<_>>()
    };
    until("the last undos", async || standing() == chosen).await;
    assert!(chosen.len() as u64 == INSTANCES && !mesh.services.requests("undo").is_empty());
    assert_eq!(
        mesh.home.rows("select count(distinct provider) from executions").await,
        json!([[3]])
    );
}
