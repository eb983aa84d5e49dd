//! Nodes are upgraded one after the other, while clients go on starting instances.

use crate::harness::{Api, Mesh, NODES, PATIENCE, Port, current_binary, until};
use crate::mixed_mesh::{assert_refused_nothing, assert_runs, offer_scripted, stop, until_all_is_delivered, use_kafka};
use crate::releases::RELEASES;
use rustix::process::Signal;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::task::JoinSet;

const CLIENTS: usize = 4;
/// Between two requests of a client.
const PAUSE: Duration = Duration::from_millis(50);
const SERVICES: &str = "a/one b/left c/right a/last";
const DIAMOND: &str = "
service: s
output: ${ total }
states:
  one: {call: a/one, with: '${ input }', as: x, split: and, next: [left, right]}
  left: {call: b/left, with: '${ x * 2 }', as: l, timeout: 1h, next: last}
  right: {call: c/right, with: '${ x * 3 }', as: r, next: last}
  last: {join: and, call: a/last, with: '${ l + r }', as: total}";

/// Clients that start instances with keys, through any of the APIs, and ask again until they get an answer.
#[derive(Default)]
struct Load {
    apis: Vec<Api>,
    next_number: AtomicU64,
    acknowledged: Mutex<BTreeMap<u64, String>>,
    is_over: AtomicBool,
}

impl Load {
    fn begin(apis: Vec<Api>) -> (Arc<Self>, JoinSet<()>) {
        let load = Arc::new(Self {
            apis,
            ..Self::default()
        });
        let mut clients = JoinSet::new();
        for _ in 0..CLIENTS {
            clients.spawn(load.clone().client());
        }
        (load, clients)
    }

    async fn client(self: Arc<Self>) {
        while !self.is_over.load(Relaxed) {
            let number = self.next_number.fetch_add(1, Relaxed);
            let id = self.start(number).await;
            self.acknowledged.lock().unwrap().insert(number, id);
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn start(&self, number: u64) -> String {
        let key = number.to_string();
        let headers = [("idempotency-key", key.as_str())];
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            let api = fastrand::choice(&self.apis).unwrap();
            if let Some(answer) = api
                .try_send("POST", "/v1/services/s/instances", &headers, key.clone())
                .await
            {
                assert!(matches!(answer.code, 200 | 202 | 503), "{}", answer.text);
                if let Some(id) = answer.json["id"].as_str() {
                    return id.to_owned();
                }
            }
            tokio::time::sleep(PAUSE).await;
        }
        panic!("no node has taken start {number}");
    }

    async fn goes_on(&self) {
        let count = || self.acknowledged.lock().unwrap().len();
        let before = count();
        until("more starts", async || count() >= before + 20).await;
    }

    async fn assert_each_instance_ran_once(&self, mesh: &Mesh) {
        let acknowledged = self.acknowledged.lock().unwrap().clone();
        let count = acknowledged.len();
        let traces = "select id, status, output,
            (select group_concat(state || ' ' || status, ', ' order by state) from executions where instance = i.id),
            (select count(*) from notifications where instance = i.id and to_state = 'last')
            from instances i order by cast(input as integer)";
        let whole = "last completed, left completed, one completed, right completed";
        let expected: Value = acknowledged
            .iter()
            .map(|(number, id)| json!([id, "completed", (number * 5).to_string(), whole, 2]))
            .collect();
        for api in &self.apis {
            api.until_rows(
                "select count(*) from instances where ended_at is not null",
                json!([[count]]),
            )
            .await;
            assert_eq!(api.rows(traces).await, expected);
        }
        for service in ["one", "left", "right", "last"] {
            assert_eq!(
                mesh.services.calls(service).len(),
                count,
                "`{service}` gets one key for each instance"
            );
        }
        assert_eq!(
            self.start(0).await,
            acknowledged[&0],
            "a key from before the upgrades finds its instance"
        );
    }
}

async fn released_mesh(release: &Path) -> Mesh {
    let mut mesh = Mesh::new("").await;
    offer_scripted(&mut mesh, SERVICES);
    for node in NODES {
        mesh.use_binary(node, release);
    }
    mesh
}

async fn upgrade_in_turn(order: [&str; 4], signal: Signal) {
    for release in RELEASES.iter() {
        let mut mesh = released_mesh(release).await;
        mesh.start(&NODES).await;
        mesh.home.deploy(DIAMOND).await;
        let (load, clients) = Load::begin(vec![mesh.home.clone()]);
        load.goes_on().await;
        for node in order {
            assert_runs(&mesh, node, release);
            stop(&mut mesh, node, signal).await;
            mesh.use_binary(node, current_binary());
            mesh.start(&[node]).await;
            load.goes_on().await;
        }
        load.is_over.store(true, Relaxed);
        clients.join_all().await;

        load.assert_each_instance_ran_once(&mesh).await;
        for node in NODES {
            until_all_is_delivered(&mesh.api(node)).await;
        }
        for node in NODES {
            assert_runs(&mesh, node, current_binary());
            assert_refused_nothing(&mesh, node, &mesh.api(node)).await;
        }
    }
}

#[tokio::test]
async fn nodes_are_killed_and_upgraded_with_the_wrapper_first() {
    upgrade_in_turn(["home", "a", "b", "c"], Signal::KILL).await;
}

#[tokio::test]
async fn nodes_are_stopped_and_upgraded_with_the_wrapper_last() {
    upgrade_in_turn(["c", "b", "a", "home"], Signal::TERM).await;
}

fn start_replica(mesh: &mut Mesh, name: &str, api: &Api, binary: &Path) {
    mesh.use_binary(name, binary);
    let mut command = mesh.command("home", name);
    command.env("API", &api.address);
    mesh.spawn(name, command);
}

async fn until_partitions_are_shared(apis: &[Api; 2]) {
    for api in apis {
        api.until_ready().await;
    }
    until("the partitions to be shared", async || {
        apis[0].metric("partitions").await == 2 && apis[1].metric("partitions").await == 2
    })
    .await;
}

#[tokio::test]
async fn replicas_of_both_versions_take_over_each_other_s_journals() {
    for release in RELEASES.iter() {
        let mut mesh = released_mesh(release).await;
        let _broker = use_kafka(&mut mesh);
        mesh.file["kafka"]["takeover"] = "6s".into();
        // Small, so that each version also reads the other's snapshots.
        mesh.file["kafka"]["snapshot_bytes"] = 20_000.into();
        mesh.file["nodes"]["home"]["replicas"] = true.into();
        mesh.file["nodes"]["home"]["api"] = "${env:API}".into();
        mesh.use_binary("c", current_binary());
        let ports = [Port::free(), Port::free()];
        let apis = ports.each_ref().map(|port| Api::at(port.address()));
        let [older, newer] = &apis;
        start_replica(&mut mesh, "older", older, release);
        start_replica(&mut mesh, "newer", newer, current_binary());
        mesh.start(&NODES[1..]).await;
        until_partitions_are_shared(&apis).await;
        newer.deploy(DIAMOND).await;
        let (load, clients) = Load::begin(apis.to_vec());
        load.goes_on().await;

        // The release takes over what the current version has written.
        stop(&mut mesh, "newer", Signal::KILL).await;
        until("the takeover", async || older.metric("partitions").await == 4).await;
        load.goes_on().await;
        assert_runs(&mesh, "older", release);

        // The current version then takes over from the release, one replica on the release's own folder.
        stop(&mut mesh, "older", Signal::TERM).await;
        start_replica(&mut mesh, "older", older, current_binary());
        start_replica(&mut mesh, "newer", newer, current_binary());
        until_partitions_are_shared(&apis).await;
        load.goes_on().await;
        load.is_over.store(true, Relaxed);
        clients.join_all().await;

        load.assert_each_instance_ran_once(&mesh).await;
        assert_refused_nothing(&mesh, "older", older).await;
        assert_refused_nothing(&mesh, "newer", newer).await;
        for node in &NODES[1..] {
            assert_refused_nothing(&mesh, node, &mesh.api(node)).await;
        }
    }
}
