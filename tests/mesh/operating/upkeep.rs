//! Retiring versions, backups and retention.

use crate::cli::outcome;
use crate::documents::files_under;
use crate::harness::{Mesh, NODES, selfserv, until};
use rustix::process::Signal;
use serde_json::json;
use std::fs;

pub(super) const WAITING: &str = "
service: s
output: ${ [x, y] }
states:
  one: {call: a/one, with: '${ input }', as: x, undo: {call: a/unone, with: '${ input }'}, next: wait}
  wait: {receive: go, next: two}
  two: {call: a/two, with: '${ x }', as: y}";

#[tokio::test]
async fn a_version_is_retired_everywhere_once_its_instances_have_ended() {
    let mut mesh = Mesh::with(WAITING).await;
    let old = mesh.home.start(json!(1)).await;
    mesh.home.deploy(&WAITING.replace("[x, y]", "y")).await;
    let retire = |mesh: &Mesh, version| {
        outcome(selfserv(&mesh.path("")).args(["retire", "s", version, "--server", &mesh.home.address]))
    };
    mesh.services.called("one").await;
    // After a clean stop the instance is in the instance store, and not in memory.
    mesh.send("home", Signal::TERM);
    mesh.exit_of("home").await;
    mesh.start(&["home"]).await;
    assert!(retire(&mesh, "1").2.contains("is waiting for 1 instance;"));
    mesh.home.signal(&old, "go", json!(null)).await;
    assert_eq!(mesh.home.output(&old).await, json!([1, 1]));
    mesh.kill("a");
    assert!(retire(&mesh, "1").2.contains("`a`, which is out of reach"));
    mesh.start(&["a"]).await;
    assert_eq!(
        mesh.tool(&["retire", "s", "1", "--wait", "--server", &mesh.home.address])
            .trim(),
        "s v1 is retired"
    );
    assert_eq!(
        mesh.tool(&["versions", "s", "--server", &mesh.home.address]).trim(),
        "v2 (current)"
    );
    assert_eq!(
        mesh.home.get("/v1/status").await.json["nodes"][1]["deployments"],
        json!([{"service": "home/s", "version": 2}])
    );

    assert_eq!((retire(&mesh, "v1").0, retire(&mesh, "3").0), (0, 1));
    mesh.api("b")
        .deploy("{service: user, states: {use: {call: home/s}}}")
        .await;
    assert!(retire(&mesh, "2").2.contains("which `b/user` v1 uses"));
    mesh.tool(&["retire", "user", "1", "--server", &mesh.api("b").address]);
    assert_eq!(retire(&mesh, "2").0, 0);
    mesh.kill("home");
    mesh.start(&["home"]).await;
    assert_eq!(mesh.home.post("/v1/services/s/instances", "").await.code, 404);
    assert_eq!(mesh.home.output(&old).await, json!([1, 1]));
    assert_eq!(mesh.home.deploy(WAITING).await["version"], 3);
}

#[tokio::test]
async fn a_backup_taken_under_load_has_all_that_was_acknowledged_before_it() {
    let mut mesh = Mesh::with(WAITING).await;
    let ended = mesh.home.start(json!("ended")).await;
    let waiting = mesh.home.start(json!("waiting")).await;
    mesh.home.signal(&ended, "go", json!(null)).await;
    mesh.home.end(&ended).await;
    mesh.home
        .until_rows("select count(*) from executions where state = 'one'", json!([[2]]))
        .await;
    let mut backup = selfserv(&mesh.path(""))
        .args(["backup", "--data", "home", "copy"])
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    while backup.try_wait().unwrap().is_none() {
        mesh.home.start(json!("meanwhile")).await;
    }
    assert!(backup.wait().unwrap().success());
    let late = mesh.home.start(json!("late")).await;
    until("the late call", async || {
        mesh.services.calls("one").contains(&json!("late"))
    })
    .await;
    mesh.kill("home");
    assert!(
        outcome(selfserv(&mesh.path("")).args(["restore", "copy", "--data", "home"]))
            .2
            .contains("nothing is overwritten")
    );
    fs::remove_dir_all(mesh.path("home")).unwrap();
    let refusal = |arguments: &[&str]| outcome(selfserv(&mesh.path("")).args(arguments)).2;
    assert!(refusal(&["backup", "--data", "a", "a/inner"]).contains("is inside"));
    for file in files_under(mesh.path("copy")) {
        let whole = fs::read(&file).unwrap();
        let name = file.file_name().unwrap().to_str().unwrap();
        fs::write(&file, [&whole[..whole.len() / 2], b"x"].concat()).unwrap();
        assert!(refusal(&["restore", "copy", "--data", "home"]).contains(name), "{name}");
        fs::remove_file(&file).unwrap();
        assert!(
            refusal(&["restore", "copy", "--data", "home"]).contains(&format!("{name} is missing")),
            "{name}"
        );
        fs::write(&file, whole).unwrap();
    }
    mesh.tool(&["restore", "copy", "--data", "home"]);
    mesh.start(&["home"]).await;
    assert_eq!(mesh.home.output(&ended).await, json!(["ended", "ended"]));
    assert_eq!(mesh.home.get(&format!("/v1/instances/{late}")).await.code, 404);
    // Its links number their messages from where the backup was, and `a` must not take them for repeats.
    for (id, input) in [(waiting, "waiting"), (mesh.home.start(json!("new")).await, "new")] {
        mesh.home.signal(&id, "go", json!(null)).await;
        assert_eq!(mesh.home.output(&id).await, json!([input, input]));
    }
}

#[tokio::test]
async fn retention_deletes_ended_instances_and_no_running_one() {
    let mut mesh = Mesh::new(WAITING).await;
    mesh.file["nodes"]["home"]["retention"] = "1s".into();
    mesh.start(&NODES[..2]).await;
    mesh.home.deploy(WAITING).await;
    let running = mesh.home.start(json!(1)).await;
    let ended = mesh.home.start(json!(2)).await;
    mesh.home.signal(&ended, "go", json!(null)).await;
    mesh.home
        .until_rows("select id from instances", json!([[running]]))
        .await;
    assert_eq!(mesh.services.calls("two"), [2]);
    let strays = "select count(*) from execution_rows where instance not in (select n from instance_rows)";
    assert_eq!(mesh.home.rows(strays).await, json!([[0]]));
    assert_eq!(mesh.home.get(&format!("/v1/instances/{ended}")).await.code, 404);
}
