//! Programs as services.

use super::{RELAY, assert_fault, assert_secret_is_kept, launch, turn_to};
use crate::harness::{Mesh, until};
use serde_json::json;

/// Does as its request says.
const SCRIPT: &str = r#"
read -r request
case $request in
  '"env"') printf '["%s", "%s", "%s", "%s", "%s"]' "$1" "$TEST_SECRET" "$KEY" "$SELFSERV_IDEMPOTENCY_KEY" "${PWD##*/}" ;;
  '"nothing"') ;;
  '"garbage"') echo '<html>' ;;
  '"flood"') yes ;;
  '"refuse"') echo '{"type": "sold_out"}'; exit 3 ;;
  '"crash"') echo "cannot log in with $KEY" >&2; exit 2 ;;
  '"busy"') echo "$SELFSERV_IDEMPOTENCY_KEY" >> keys; [ "$(wc -l < keys)" -gt 2 ] || exit 75; echo 1 ;;
  '"killed"') kill -9 $$ ;;
  '"detach"') setsid sh -c 'touch gone; while [ -e gone ]; do sleep 0.1; done' & until [ -e gone ]; do sleep 0.01; done; echo 3 ;;
  '"hang"') echo stuck >&2; sleep 600 & echo "$$ $!" > pids.new; mv pids.new pids; wait ;;
  '"litter"') sleep 600 & echo "$!" > pids; echo 2 ;;
esac
"#;

async fn mesh_with(options: &str) -> Mesh {
    let mut mesh = Mesh::new("").await;
    std::fs::create_dir(mesh.path("work")).unwrap();
    std::fs::write(mesh.path("work/service.sh"), SCRIPT).unwrap();
    let common = "exec: [sh, service.sh, '$(id); *'], dir: work, env: {KEY: '${env:TEST_SECRET}'}, backoff: 1ms";
    mesh.offer("a/one", &format!("{{{common}, {options}}}"));
    mesh.offer("a/cat", "{exec: [cat]}");
    mesh.offer("a/deaf", "{exec: [echo, 7, true, '']}");
    std::os::unix::fs::symlink("/bin/sh", mesh.path("vanishing")).unwrap();
    mesh.offer("a/missing", "{exec: [./vanishing], attempts: 1}");
    launch(&mut mesh, RELAY).await;
    mesh
}

/// Waits for the processes that the script has noted to end.
async fn all_have_ended(mesh: &Mesh) {
    let pids = std::fs::read_to_string(mesh.path("work/pids")).unwrap();
    let runs =
        |pid: &str| std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "));
    assert!(!pids.trim().is_empty());
    until("the process group to end", async || !pids.split_whitespace().any(runs)).await;
}

#[tokio::test]
async fn each_way_to_exit_is_a_result_or_a_fault() {
    let mesh = mesh_with("attempts: 3").await;
    let id = mesh.home.start(json!("env")).await;
    let seen = mesh.home.output(&id).await;
    let key = mesh.home.rows("select idempotency_key from executions").await;
    assert_eq!(seen, json!(["$(id); *", "", "[redacted]", key[0][0], "work"]));
    assert_eq!(
        (
            mesh.home.result(json!("nothing")).await,
            mesh.home.result(json!("busy")).await
        ),
        (json!(null), json!(1))
    );
    let keys = std::fs::read_to_string(mesh.path("work/keys")).unwrap();
    assert_eq!(
        keys,
        keys.lines()
            .take(1)
            .map(|key| format!("{key}\n").repeat(3))
            .collect::<String>()
    );
    for (request, kind, words) in [
        ("garbage", "bad_reply", "not JSON"),
        ("flood", "too_large", "4 MiB"),
        ("refuse", "sold_out", "exited with 3"),
        ("crash", "exit.2", "exited with 2"),
        ("killed", "unavailable", "3 of 3 attempts: it was ended by signal: 9"),
    ] {
        assert_fault(&mesh.home.fault(json!(request)).await, kind, words);
    }
    until("the log", async || {
        mesh.log("a").contains("cannot log in with [redacted]")
    })
    .await;
    assert_secret_is_kept(&mesh).await;

    // More than a pipe holds, in both directions at once.
    let large = json!("x".repeat(1 << 20));
    turn_to(&mesh, "cat").await;
    assert!(mesh.home.result(large.clone()).await == large);
    turn_to(&mesh, "deaf").await;
    assert_eq!(mesh.home.fault(large).await["data"], "7 true \n");
    turn_to(&mesh, "missing").await;
    std::fs::remove_file(mesh.path("vanishing")).unwrap();
    assert_fault(
        &mesh.home.fault(json!({})).await,
        "unavailable",
        "cannot be started: No such file",
    );
}

#[tokio::test]
async fn the_process_group_is_ended_on_a_timeout() {
    let mesh = mesh_with("timeout: 1s, attempts: 1").await;
    assert_fault(
        &mesh.home.fault(json!("hang")).await,
        "unavailable",
        "no answer within 1s",
    );
    until("the log", async || mesh.log("a").contains("stuck")).await;
    all_have_ended(&mesh).await;
}

#[tokio::test]
async fn the_process_group_is_ended_on_a_cancel_and_when_the_program_exits() {
    let mesh = mesh_with("attempts: 1").await;
    let id = mesh.home.start(json!("hang")).await;
    until("the program", async || mesh.path("work/pids").exists()).await;
    mesh.home.command(&id, "cancel").await;
    all_have_ended(&mesh).await;
    assert_eq!(mesh.home.result(json!("litter")).await, 2);
    all_have_ended(&mesh).await;
    assert_eq!(mesh.home.result(json!("detach")).await, 3);
}
