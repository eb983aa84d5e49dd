//! Messages and traces through topics.

use super::{Cluster, PARTITIONS};
use crate::harness::{Reply, until};
use prost::Message;
use selfserv_proto::flow::Envelope;
use selfserv_proto::trace::Update;
use serde_json::json;

const CHAIN: &str = "
service: s
output: ${ y }
states:
  one: {call: a/one, with: '${ input }', as: x, undo: {call: a/unone}, next: two}
  two: {call: b/two, with: '${ x }', as: y}";

#[tokio::test]
async fn messages_and_traces_go_through_topics_from_which_the_repository_is_rebuilt() {
    let cluster = Cluster::new();
    let mut mesh = cluster.mesh_with(CHAIN, &["home", "a", "b"]).await;
    let trace = "4bf92f3577b34da6a3ce929d0e0e4736";
    let headers = [
        ("traceparent", &*format!("00-{trace}-00f067aa0ba902b7-01")),
        ("idempotency-key", "once"),
    ];
    let start = async |home: &crate::harness::Api| {
        home.try_send("POST", "/v1/services/s/instances?wait=60s", &headers, "7")
            .await
            .unwrap()
            .json
    };
    let instance = start(&mesh.home).await;
    assert_eq!(instance["output"], 7, "{instance}");
    let id = instance["id"].as_str().unwrap();

    let [notification] = &cluster.read("b.inbox").await[..] else {
        panic!("`b` gets one message")
    };
    assert_eq!((&*notification.key, &*notification.headers["selfserv-from"]), (id, "a"));
    assert!(notification.headers["traceparent"].contains(trace));
    assert_eq!(Envelope::decode(&notification.value[..]).unwrap().instance, id);
    let calls = "select state, provider from executions order by started_at";
    assert_eq!(mesh.home.rows(calls).await, json!([["one", "a"], ["two", "b"]]));
    let last = cluster.read("home.traces").await.pop().unwrap();
    assert_eq!((&*last.key, &*last.headers["selfserv-status"]), (id, "completed"));
    assert_eq!(Update::decode(&last.value[..]).unwrap().summary.unwrap().output, "7");

    // The second start moves the instance out of the journal's outbox, so that only the topic has it.
    assert_eq!(mesh.home.result(json!(8)).await, 8);
    mesh.kill("home");
    for file in ["", "-wal", "-shm"] {
        let _ = std::fs::remove_file(mesh.path(&format!("home/traces.sqlite{file}")));
    }
    mesh.start(&["home"]).await;
    assert_eq!(start(&mesh.home).await, instance);
    assert_eq!(mesh.home.rows("select count(*) from executions").await, json!([[4]]));
    assert_eq!(mesh.services.calls("one"), [7, 8]);
}

#[tokio::test]
async fn a_node_that_is_down_is_not_waited_for_and_does_its_part_when_it_returns() {
    let cluster = Cluster::new();
    let mut mesh = cluster.mesh_with(CHAIN, &["home", "a", "b"]).await;
    mesh.kill("b");
    let refused = mesh
        .home
        .post("/v1/services", CHAIN.replace("service: s", "service: t"))
        .await;
    assert!(
        refused.code == 424 && refused.text.contains("`b` is unreachable"),
        "{}",
        refused.text
    );
    let kept = mesh.home.start(json!(1)).await;
    let frozen = mesh.home.start(json!(2)).await;
    cluster.until_read("b.inbox", 2).await;
    mesh.home.freeze(&frozen).await;
    mesh.kill("a");
    mesh.start(&["b"]).await;
    assert_eq!(mesh.home.output(&kept).await, 1);
    mesh.home.command(&frozen, "resume").await;
    assert_eq!(mesh.home.output(&frozen).await, 2);

    // A restarted node sends again what it has not noted as confirmed, and only the old folder can tell that for a repeat.
    mesh.start(&["a"]).await;
    let a = mesh.api("a");
    until("the repeats", async || {
        a.metric("partitions").await == PARTITIONS as u64 && a.metric("outbox_bytes{to=\"b\"}").await == 0
    })
    .await;

    // With a new folder a node goes on from the offsets that it has stored, and repeats nothing.
    let stored = async || {
        let config = cluster.config.clone();
        let topic = cluster.topic("b.inbox");
        tokio::task::spawn_blocking(move || super::stored_offsets(config, &topic))
            .await
            .unwrap()
    };
    until("the offsets", async || {
        stored().await == cluster.read("b.inbox").await.len() as i64
    })
    .await;
    mesh.kill("b");
    std::fs::remove_dir_all(mesh.path("b")).unwrap();
    mesh.start(&["b"]).await;
    mesh.home.deploy(CHAIN).await;
    assert_eq!(mesh.home.result(json!(3)).await, 3);
    assert_eq!(mesh.services.requests("two").len(), 3);
}

#[tokio::test]
async fn what_cannot_be_decoded_is_a_dead_letter_and_blocks_nothing() {
    let cluster = Cluster::new();
    let mesh = cluster.mesh_with(CHAIN, &["home", "a", "b"]).await;
    let stamp = |from, link| [("selfserv-from", from), ("selfserv-link", link)];
    for partition in 0..PARTITIONS {
        cluster
            .write("a.inbox", partition, "k", "junk", &[("own", "kept")])
            .await;
    }
    cluster
        .write("a.inbox", 0, "", [0xff; 9], &stamp("home", "1 5 900 900"))
        .await;
    cluster.write("a.inbox", 0, "", "", &stamp("stranger", "1 5 1 1")).await;
    cluster.write("a.inbox", 0, "", "", &stamp("home", "2 5 1 1")).await;
    cluster.write("a.control", 0, "", "junk", &[]).await;
    cluster
        .write("a.traces", 0, "", [0xff; 9], &stamp("a", "1 5 1 1"))
        .await;
    let dead = cluster.until_read("a.dead", 9).await;
    for (reason, topic, count) in [
        ("no `selfserv-from` header", "a.inbox", 4),
        ("not an Envelope", "a.inbox", 1),
        ("does not list the node `stranger`", "a.inbox", 1),
        ("peer format 2", "a.inbox", 1),
        ("neither a question nor an answer", "a.control", 1),
        ("not an Update", "a.traces", 1),
    ] {
        let found: Vec<_> = dead
            .iter()
            .filter(|it| it.headers["selfserv-reason"].contains(reason))
            .collect();
        assert!(
            found.len() == count && found[0].headers["selfserv-topic"] == cluster.topic(topic),
            "{reason}: {dead:?}"
        );
    }
    let first = dead.iter().find(|it| it.key == "k").unwrap();
    assert_eq!(
        (
            &first.value[..],
            &*first.headers["own"],
            &*first.headers["selfserv-offset"]
        ),
        (&b"junk"[..], "kept", "0")
    );
    for number in 0..12 {
        assert_eq!(mesh.home.result(json!(number)).await, number);
    }
    assert_eq!(mesh.api("a").metric("dead_letters_total").await, 9);
}

#[tokio::test]
async fn data_over_the_limit_is_a_fault_and_a_trace_over_it_goes_in_pieces() {
    let cluster = Cluster::new();
    let mut mesh = cluster.mesh(CHAIN, &["home", "a", "b"]).await;
    mesh.file["kafka"]["settings"] = json!({"message.max.bytes": 50_000});
    mesh.start(&["home", "a", "b"]).await;
    mesh.home.deploy(CHAIN).await;
    let text = |bytes: usize| json!("x".repeat(bytes));
    assert_eq!(mesh.home.result(text(40_000)).await, text(40_000));
    let lengths = "select length(input), length(output) from executions";
    assert_eq!(
        mesh.home.rows(lengths).await,
        json!([[40_002, 40_002], [40_002, 40_002]])
    );
    assert!(
        cluster
            .read("home.inbox")
            .await
            .iter()
            .any(|record| record.headers.contains_key("selfserv-piece"))
    );

    let fault = mesh.home.fault(text(60_000)).await;
    assert!(
        fault["type"] == "too_large" && fault["message"].as_str().unwrap().contains("the broker takes"),
        "{fault}"
    );
    // It is raised at the provider, whose work is then undone.
    mesh.services.script("one", [Reply::of(200, &text(60_000).to_string())]);
    assert_eq!(mesh.home.fault(json!(1)).await["type"], "too_large");
    assert_eq!(
        (mesh.services.calls("unone").len(), mesh.services.calls("two").len()),
        (1, 1)
    );
}

#[tokio::test]
async fn communities_take_members_and_fail_over_with_no_addresses() {
    let definition = "{service: s, output: '${ x }', states: {ask: {call: home/any, with: 1, as: x}}}";
    let cluster = Cluster::new();
    let mut mesh = cluster.mesh(definition, &["home", "a", "b"]).await;
    mesh.offer(
        "home/any",
        "community: {members: [a/work], admit: [b], select: first, accept_within: 10s}",
    );
    mesh.offer("a/work", "reply: a");
    mesh.offer("b/work", "{reply: b, joins: [home/any]}");
    mesh.start(&["home", "a", "b"]).await;
    mesh.home.deploy(definition).await;
    until("the member", async || {
        mesh.home.get("/v1/catalogue").await.text.matches("b/work").count() == 2
    })
    .await;
    until("the first member's answer", async || {
        mesh.home.result(json!({})).await == "a"
    })
    .await;
    mesh.kill("a");
    assert_eq!(mesh.home.result(json!({})).await, "b");
}

#[tokio::test]
async fn an_outage_of_the_owner_does_not_change_who_won() {
    let cluster = Cluster::new();
    let mut mesh = cluster.mesh_with(crate::deadlines::TIMED, &["home", "a"]).await;
    crate::deadlines::answer_on_both_sides_of_the_deadline(&mut mesh).await;
}
