//! Several processes with one node's name.

use super::{Cluster, Replica, until_shared};
use crate::harness::{Api, Desk, Mesh, Reply, until};
use crate::traces::places;
use prost::Message;
use rustix::process::Signal;
use selfserv_proto::replica::JournalRecord;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

async fn replicated(cluster: &Cluster, definition: &str, nodes: &[&str]) -> Mesh {
    let mut mesh = cluster.mesh(definition, nodes).await;
    mesh.file["kafka"]["takeover"] = "6s".into();
    mesh.file["kafka"]["snapshot_bytes"] = 20_000.into();
    mesh
}

/// Starts instances with keys, through any replica, and asks again until it gets an answer.
#[derive(Default)]
struct Load {
    apis: Mutex<Vec<Api>>,
    acknowledged: Mutex<BTreeMap<u64, String>>,
    is_over: AtomicBool,
}

impl Load {
    async fn client(self: Arc<Self>, numbers: impl Iterator<Item = u64>) {
        for number in numbers.take_while(|_| !self.is_over.load(Relaxed)) {
            let key = number.to_string();
            let id = loop {
                tokio::time::sleep(Duration::from_millis(100)).await;
                let api = fastrand::choice(self.apis.lock().unwrap().clone()).unwrap();
                let headers = [("idempotency-key", &*key)];
                let start = api.try_send("POST", "/v1/services/s/instances", &headers, key.clone());
                if let Ok(Some(answer)) = tokio::time::timeout(Duration::from_secs(2), start).await {
                    assert!(matches!(answer.code, 200 | 202 | 503), "{}", answer.text);
                    if let Some(id) = answer.json["id"].as_str() {
                        break id.to_owned();
                    }
                }
            };
            self.acknowledged.lock().unwrap().insert(number, id);
        }
    }

    async fn goes_on(&self) {
        let count = || self.acknowledged.lock().unwrap().len();
        let before = count();
        until("more starts", async || count() >= before + 40).await;
    }
}

#[tokio::test]
async fn no_instance_is_lost_or_doubled_while_replicas_die_pause_and_join() {
    let definition = "
service: s
output: ${ z }
states:
  one: {call: home/one, with: '${ input }', as: x, next: pause}
  pause: {wait: 500ms, next: two}
  two: {call: a/two, with: '${ x }', as: y, next: three}
  three: {call: home/three, with: '${ y }', as: z}";
    let cluster = Cluster::new();
    let mut mesh = replicated(&cluster, definition, &["home", "a"]).await;
    ["one", "three"]
        .into_iter()
        .for_each(|name| mesh.offer(&format!("home/{name}"), &format!("http: URL/{name}")));
    let [killed, paused, steady] = [0, 1, 2].map(|number| Replica::start(&mut mesh, "home", number));
    mesh.start(&["a"]).await;
    until_shared(&[&killed, &paused, &steady]).await;
    killed.api.deploy(definition).await;
    let load = Arc::new(Load::default());
    load.apis
        .lock()
        .unwrap()
        .extend([&killed, &paused, &steady].map(|replica| replica.api.clone()));
    let clients: Vec<_> = (0..6)
        .map(|first| tokio::spawn(load.clone().client((first..).step_by(6))))
        .collect();

    load.goes_on().await;
    mesh.kill(&killed.name);
    std::fs::remove_dir_all(mesh.path(&killed.name)).unwrap();
    until_shared(&[&paused, &steady]).await;
    killed.restart(&mut mesh);
    load.goes_on().await;
    mesh.send(&paused.name, Signal::STOP);
    until_shared(&[&killed, &steady]).await;
    load.goes_on().await;
    mesh.send(&paused.name, Signal::CONT);
    until("the fence", async || {
        mesh.log(&paused.name).contains("has let go of partition")
    })
    .await;
    let added = Replica::start(&mut mesh, "home", 3);
    load.apis.lock().unwrap().push(added.api.clone());
    until_shared(&[&killed, &paused, &steady, &added]).await;
    load.goes_on().await;
    load.is_over.store(true, Relaxed);
    for client in clients {
        client.await.unwrap();
    }

    let acknowledged = load.acknowledged.lock().unwrap().clone();
    let count = acknowledged.len();
    added
        .api
        .until_rows(
            "select count(*) from instances where ended_at is not null",
            json!([[count]]),
        )
        .await;
    let whole =
        "select i.id, i.output, (select count(*) from executions where instance = i.id and status = 'completed'),
        (select count(*) from notifications where instance = i.id) from instances i order by cast(i.input as integer)";
    let expected: Value = acknowledged
        .iter()
        .map(|(number, id)| json!([id, number.to_string(), 4, 5]))
        .collect();
    for replica in [&killed, &paused, &steady, &added] {
        assert_eq!(replica.api.rows(whole).await, expected, "{}", replica.name);
    }
    for service in ["one", "two", "three"] {
        assert_eq!(
            mesh.services.calls(service).len(),
            count,
            "`{service}` gets one key for each instance"
        );
    }
    // A repeat of an update has the same place in its link.
    let traces = cluster.read("home.traces").await;
    let ends = traces.iter().filter(|it| {
        it.headers
            .get("selfserv-status")
            .is_some_and(|status| status != "running")
    });
    let ends: BTreeSet<_> = ends
        .map(|it| (&it.key, it.partition, it.headers["selfserv-link"].split(' ').nth(2)))
        .collect();
    assert_eq!(ends.len(), count);
    let journal = cluster.read("home.journal").await;
    let has_snapshot = |it: &super::Record| {
        JournalRecord::decode(&it.value[..])
            .unwrap()
            .base
            .is_some_and(|base| base.position > 0)
    };
    assert!(journal.iter().any(has_snapshot));
}

#[tokio::test]
async fn any_replica_serves_any_request_and_an_empty_one_carries_on_alone() {
    let definition = "
service: s
output: ${ [member, task, word] }
states:
  book: {call: home/any, with: '${ input }', as: member, undo: {call: home/unbook, with: '${ input }'}, next: work}
  work: {call: home/task, with: '${ input }', as: task, next: listen}
  listen: {receive: word, as: word, next: check}
  check: {call: home/check, on: [{fault: doubt, do: [freeze]}]}";
    let cluster = Cluster::new();
    let mut mesh = replicated(&cluster, definition, &["home", "a"]).await;
    mesh.offer("home/any", "community: {admit: [a], accept_within: 1m}");
    mesh.offer("home/task", "pull: {lease: 5m}");
    mesh.offer("a/book", "reply: from a");
    ["unbook", "check"]
        .into_iter()
        .for_each(|name| mesh.offer(&format!("home/{name}"), &format!("http: URL/{name}")));
    mesh.services.script("check", [Reply::fault("doubt")]);
    let [first, second] = [0, 1].map(|number| Replica::start(&mut mesh, "home", number));
    let provider = Replica::start(&mut mesh, "a", 0);
    until_shared(&[&first, &second]).await;
    until_shared(&[&provider]).await;
    first.api.deploy(definition).await;
    let joined = provider
        .api
        .try_send("PUT", "/v1/communities/home/any/members/a/book", &[], "")
        .await
        .unwrap();
    assert_eq!(joined.code, 200, "{}", joined.text);

    // A replica starts instances in its own partitions, so everything that `first` is asked is an errand.
    let mut ids = Vec::new();
    for number in 0..3 {
        ids.push(second.api.start(json!(number)).await);
        let task = first.api.post("/v1/queues/task/claim?wait=60s", "").await.json;
        let Some(callback) = task["callback"].as_str() else {
            panic!(
                "no task for {}",
                second.api.get(&format!("/v1/instances/{}", ids[number])).await.text
            )
        };
        assert_eq!(
            first.api.post(&format!("{callback}/heartbeat"), "").await.json["lease_ms"],
            300_000
        );
        assert_eq!(first.api.post(callback, task["request"].to_string()).await.code, 204);
        assert_eq!(first.api.post(callback, "").await.code, 410);
    }
    until("its position", async || {
        places(&first.api, &ids[0]).await == ["listen receiving home"]
    })
    .await;
    assert_eq!(
        first.api.get(&format!("/v1/instances/{}/position", ids[0])).await.json["unanswered"],
        json!([])
    );
    assert_eq!(
        first.api.get("/v1/instances?input=1").await.json["instances"][0]["id"],
        ids[1]
    );
    assert_eq!(first.api.get("/v1/services/s").await.json["source"], definition);
    first.api.freeze(&ids[0]).await;
    first.api.command(&ids[0], "resume").await;
    first.api.signal(&ids[0], "word", json!("hi")).await;
    until("the incident", async || {
        first.api.get("/v1/incidents").await.text.contains(&ids[0])
    })
    .await;
    first.api.command(&ids[0], "incidents/skip").await;
    assert_eq!(first.api.output(&ids[0]).await, json!(["from a", 0, "hi"]));
    assert_eq!(
        first
            .api
            .rows("select count(*) from instances where status = 'completed'")
            .await,
        json!([[1]])
    );
    assert_eq!(
        first
            .api
            .post(&format!("/v1/instances/{}/signals/word", ids[0]), "")
            .await
            .code,
        409
    );
    assert_eq!(
        first.api.get("/v1/instances/00000000000000000000000000").await.code,
        404
    );

    // One that restarts goes on with its partitions before the group has missed it.
    mesh.kill(&provider.name);
    mesh.file["kafka"]["takeover"] = "5m".into();
    provider.restart(&mut mesh);
    until_shared(&[&provider]).await;
    mesh.file["kafka"]["takeover"] = "6s".into();

    [&first, &second].iter().for_each(|replica| mesh.kill(&replica.name));
    let heir = Replica::start(&mut mesh, "home", 2);
    until_shared(&[&heir]).await;
    assert_eq!(heir.api.output(&ids[0]).await, json!(["from a", 0, "hi"]));
    mesh.services.script("check", [Reply::default()]);
    heir.api.signal(&ids[1], "word", json!("late")).await;
    assert_eq!(heir.api.output(&ids[1]).await, json!(["from a", 1, "late"]));
    heir.api.command(&ids[2], "cancel").await;
    assert_eq!(heir.api.end(&ids[2]).await["status"], "cancelled");
    assert_eq!(mesh.services.calls("unbook"), [2]);
    heir.api.start(json!(3)).await;
    assert_eq!(
        heir.api.post("/v1/queues/task/claim?wait=60s", "").await.json["request"],
        3
    );
}

#[tokio::test]
async fn any_replica_serves_the_worklist_and_one_with_an_empty_disk_knows_who_has_done_what() {
    let definition = "
service: s
states:
  one: {human: {at: home, offer: everyone}, with: '${ input }', next: two}
  two: {human: {at: home, offer: everyone}, next: three}
  three: {human: {at: home, offer: everyone, not_by: one}}";
    let cluster = Cluster::new();
    let mut mesh = replicated(&cluster, definition, &["home"]).await;
    mesh.file["nodes"]["home"]["people"] = json!({"ann": {}, "bob": {}});
    let [first, second] = [0, 1].map(|number| Replica::start(&mut mesh, "home", number));
    until_shared(&[&first, &second]).await;
    first.api.deploy(definition).await;
    let here = Desk(first.api.clone());
    let there = Desk(second.api.clone());
    let mut ids = Vec::new();
    for (number, api) in [&first.api, &second.api].into_iter().enumerate() {
        let id = api.start(json!(number)).await;
        let item = here.item(&id, "one").await;
        let (ann, bob) = tokio::join!(
            here.try_act("ann", "claim", &item, json!({})),
            there.try_act("bob", "claim", &item, json!({}))
        );
        assert_eq!(ann.code + bob.code, 200 + 409, "{} {}", ann.text, bob.text);
        let (winner, loser) = if ann.code == 200 {
            ("ann", "bob")
        } else {
            ("bob", "ann")
        };
        assert_eq!(there.does(winner, "start", &item).await["data"], number);
        here.does(winner, "complete", &item).await;
        ids.push((id, loser));
    }
    [&first, &second]
        .into_iter()
        .for_each(|replica| mesh.kill(&replica.name));
    let fresh = Replica::start(&mut mesh, "home", 2);
    until_shared(&[&fresh]).await;
    let desk = Desk(fresh.api.clone());
    for (id, loser) in ids {
        desk.finish("ann", &desk.item(&id, "two").await, json!({})).await;
        assert_eq!(desk.item(&id, "three").await["offered_to"], json!([loser]));
    }
}

#[tokio::test]
async fn a_key_holds_at_every_replica_and_after_the_one_that_took_it_has_gone() {
    use crate::idempotency::{TILL, keyed};
    let cluster = Cluster::new();
    let mut mesh = replicated(&cluster, TILL, &["home"]).await;
    let [first, second] = [0, 1].map(|number| Replica::start(&mut mesh, "home", number));
    until_shared(&[&first, &second]).await;
    let older = TILL.replace("paid: 0", "paid: 100");
    keyed(&first.api, "k", "/v1/services", &older).await;
    first.api.deploy(TILL).await;
    // A replica starts an instance in a partition of its own.
    let id = first.api.start(json!({})).await;
    let payment = format!("/v1/instances/{id}/signals/payment");
    for replica in [&second, &first] {
        assert_eq!(keyed(&replica.api, "k", &payment, "40").await.code, 202);
        assert_eq!(keyed(&replica.api, "k", &payment, "41").await.code, 422);
        assert_eq!(
            keyed(&replica.api, "k", "/v1/services", &older).await.json["version"],
            1
        );
    }
    mesh.kill(&first.name);
    until_shared(&[&second]).await;
    assert_eq!(keyed(&second.api, "k", &payment, "40").await.code, 202);
    assert_eq!(keyed(&second.api, "k", "/v1/services", &older).await.json["version"], 1);
    second.api.signal(&id, "close", json!(null)).await;
    assert_eq!(second.api.output(&id).await, 40);
}
