//! A node needs no folder but its own, as in a container with a read-only root.

use crate::documents::files_under;
use crate::harness::{Mesh, selfserv, until};
use serde_json::json;
use std::fs;
use std::process::Command;
use std::time::Duration;
use tokio::task::JoinSet;

/// Sorts 20 MB, which is more than SQLite keeps in memory.
const LARGE_SORT: &str = "
with recursive numbers(n) as (select 1 union all select n + 1 from numbers where n < 2000)
select count(*) from (select distinct printf('%10000d', n) as text from numbers order by text desc)";

/// Mounting the system's temporary folders read-only would take privileges. In their place SQLite is offered one
/// that it chooses, since `access` lets any process write to its own, and in which no file can be made.
fn without_a_temporary_folder(mut command: Command) -> Command {
    command.env("TMPDIR", "/proc/self/fd").env_remove("SQLITE_TMPDIR");
    command
}

async fn start_home(mesh: &mut Mesh) {
    let command = without_a_temporary_folder(mesh.command("home", "home"));
    mesh.spawn("home", command);
    mesh.home.until_ready().await;
}

fn temporary_files_in(mesh: &Mesh, folder: &str) -> usize {
    files_under(mesh.path(folder))
        .iter()
        .filter(|file| file.to_string_lossy().contains("/etilqs_"))
        .count()
}

#[tokio::test]
async fn retention_deletes_many_instances_at_once() {
    let mut mesh = Mesh::new("").await;
    mesh.start(&["home"]).await;
    mesh.home.deploy("{service: s, states: {only: }}").await;
    // So many that SQLite needs a file for the journal of the statement that deletes their events.
    let mut clients = JoinSet::new();
    for _ in 0..15 {
        let home = mesh.home.clone();
        clients.spawn(async move {
            for _ in 0..100 {
                home.start(json!({})).await;
            }
        });
    }
    clients.join_all().await;
    mesh.home
        .until_rows(
            "select count(*) from instances where status = 'completed'",
            json!([[1500]]),
        )
        .await;
    mesh.kill("home");

    // All of them must be due in the first pass.
    tokio::time::sleep(Duration::from_secs(1)).await;
    mesh.file["nodes"]["home"]["retention"] = "1s".into();
    start_home(&mut mesh).await;
    until("the deletion", async || {
        assert!(!mesh.log("home").contains("cannot be"));
        mesh.home.rows("select count(*) from instances").await == json!([[0]])
    })
    .await;
}

#[tokio::test]
async fn a_large_query_is_answered_and_no_temporary_file_stays_or_is_backed_up() {
    let mut mesh = Mesh::new("").await;
    start_home(&mut mesh).await;
    assert_eq!(mesh.home.rows(LARGE_SORT).await, json!([[2000]]));
    assert_eq!(temporary_files_in(&mesh, "home"), 0);

    // This is what a kill leaves if it comes just as SQLite makes a file.
    mesh.kill("home");
    fs::write(mesh.path("home/etilqs_0123456789abcdef"), "").unwrap();
    for arguments in [
        ["backup", "--data", "home", "copy"],
        ["restore", "copy", "--data", "restored"],
    ] {
        let output = without_a_temporary_folder(selfserv(&mesh.path("")))
            .args(arguments)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        assert_eq!(temporary_files_in(&mesh, arguments[3]), 0);
    }
    assert_eq!(temporary_files_in(&mesh, "home"), 1);
    start_home(&mut mesh).await;
    assert_eq!(temporary_files_in(&mesh, "home"), 0);
}

#[tokio::test]
async fn every_node_of_one_process_answers_a_large_query() {
    let mut mesh = Mesh::new("").await;
    mesh.write_file("mesh.json", &mesh.file);
    let mut command = without_a_temporary_folder(selfserv(&mesh.path("")));
    command.args(["up", "--mesh", "mesh.json", "--data", "the mesh's data"]);
    mesh.spawn("up", command);
    for node in ["home", "c"] {
        mesh.api(node).until_ready().await;
        assert_eq!(mesh.api(node).rows(LARGE_SORT).await, json!([[2000]]));
    }
}

#[tokio::test]
async fn sqlite_s_own_variable_chooses_another_folder() {
    let mut mesh = Mesh::new("").await;
    let chosen = mesh.path("").canonicalize().unwrap().join("chosen");
    fs::create_dir(&chosen).unwrap();
    let mut command = mesh.command("home", "home");
    command.env("SQLITE_TMPDIR", &chosen);
    mesh.spawn("home", command);
    mesh.home.until_ready().await;

    // The files have no names, so they show only among the process's open files, while a query runs.
    let open_files = format!("/proc/{}/fd", mesh.pid("home").as_raw_nonzero());
    let has_a_file_there = async || {
        let mut descriptors = fs::read_dir(&open_files).unwrap().flatten();
        descriptors.any(|descriptor| {
            descriptor
                .path()
                .read_link()
                .is_ok_and(|file| file.starts_with(&chosen))
        })
    };
    let query_for_ever = async {
        loop {
            assert_eq!(mesh.home.rows(LARGE_SORT).await, json!([[2000]]));
        }
    };
    tokio::select! {
        () = until("a file in the chosen folder", has_a_file_there) => {}
        () = query_for_ever => {}
    }
}
