//! Lists, reports, exports and positions, on real nodes.

use crate::cli::outcome;
use crate::harness::{Api, Mesh, Reply, selfserv, until};
use serde_json::{Value, json};

const FORK: &str = "
service: s
states:
  first: {call: a/first, with: '${ input }', as: x, undo: {call: a/unfirst}, next: both}
  both:
    parallel:
      left: {states: {slow: {call: b/slow, timeout: 1h}}}
      right: {states: {quick: {call: c/quick, next: rest}, rest: {wait: '${ input.?rest.orValue(\"0s\") }'}}}
    next: [{when: 'has(input.odd)', to: never}, {to: last}]
  never: {call: c/never}
  last: {call: a/last}";

/// Each as `state activity node`.
pub async fn places(api: &Api, id: &str) -> Vec<String> {
    let position = api.get(&format!("/v1/instances/{id}/position")).await.json;
    let place = |it: &Value| {
        ["state", "activity", "node"]
            .map(|key| it[key].as_str().unwrap())
            .join(" ")
    };
    let mut places: Vec<String> = position["states"].as_array().unwrap().iter().map(place).collect();
    places.sort();
    places
}

fn column(rows: &Value, key: impl serde_json::value::Index + Copy) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[key].clone()).collect()
}

#[tokio::test]
async fn a_running_instance_is_found_by_asking_its_nodes_and_one_that_is_silent_is_named() {
    let mut mesh = Mesh::with(FORK).await;
    mesh.services.hold("slow");
    let id = mesh.home.start(json!({"rest": "1h"})).await;
    until("both branches", async || {
        places(&mesh.home, &id).await == ["rest waiting c", "slow calling b"]
    })
    .await;
    let path = format!("/v1/instances/{id}/position");
    let position = mesh.home.get(&path).await.json;
    let rest = position["states"]
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["state"] == "rest")
        .unwrap();
    assert_eq!(
        rest["until"].as_i64().unwrap() - rest["since"].as_i64().unwrap(),
        3_600_000
    );
    // No part of the trace is missing, and none is there twice.
    until("the report of the undo record", async || {
        let carried = mesh.home.get(&path).await.json;
        let stored = mesh.home.rows("select state from executions").await;
        (column(&carried["executions"], "state"), stored) == (json!(["quick"]), json!([["first"]]))
    })
    .await;
    // Only the wrapper's node is told.
    assert_eq!(mesh.api("b").get(&path).await.code, 404);

    mesh.kill("b");
    let said = mesh.tool(&["where", &id, "--server", &mesh.home.address]);
    assert!(
        said.contains("`b` did not answer") && said.contains("rest ") && !said.contains("calling"),
        "{said}"
    );
    assert_eq!(
        column(&mesh.home.get(&path).await.json["unanswered"], "node"),
        json!(["b"])
    );
    mesh.start(&["b"]).await;
    mesh.services.hold("unfirst");
    mesh.home.command(&id, "cancel").await;
    until("the undo", async || {
        places(&mesh.home, &id).await == ["first undoing a"]
    })
    .await;
    mesh.services.release("unfirst");
    mesh.home.end(&id).await;
    assert!(places(&mesh.home, &id).await.is_empty());
}

#[tokio::test]
async fn a_position_shows_signals_joins_freezes_and_incidents_and_no_secret() {
    let definition = "
service: s
secret: [card]
states:
  pay: {call: a/pay, with: {number: '${ input.card }'}, split: and, next: [choice, meet]}
  choice: {place: true, next: [yes_please, too_late]}
  yes_please: {receive: yes, next: risky}
  too_late: {wait: 1h, next: risky}
  risky: {call: b/risky, on: [{fault: any, do: [freeze]}], next: meet}
  meet: {join: and, call: c/meet}";
    let mesh = Mesh::with(definition).await;
    mesh.services.script("risky", [Reply::fault("broken")]);
    let id = mesh.home.start(json!({"card": "4242-4242"})).await;
    let is_at = async |expected: &[&str]| until("its place", async || places(&mesh.home, &id).await == expected).await;
    is_at(&[
        "choice queued home",
        "meet queued c",
        "too_late waiting home",
        "yes_please receiving home",
    ])
    .await;
    let position = mesh.home.get(&format!("/v1/instances/{id}/position")).await;
    assert!(
        position.json["executions"][0]["state"] == "pay" && !position.text.contains("4242"),
        "{}",
        position.text
    );
    mesh.home.signal(&id, "yes", json!(null)).await;
    is_at(&["meet held c", "risky incident home"]).await;
}

#[tokio::test]
async fn lists_reports_and_exports_come_from_real_runs_by_route_and_by_command() {
    let mesh = Mesh::with(FORK).await;
    mesh.services.hold("slow");
    let slow = mesh.home.start(json!({"trip": {"city": "=Lyon & co"}})).await;
    mesh.services.called("quick").await;
    until("the quick branch", async || {
        !places(&mesh.home, &slow).await.iter().any(|it| it.ends_with(" c"))
    })
    .await;
    mesh.services.quiet(&["last"]).await;
    mesh.services.release("slow");
    mesh.home.end(&slow).await;
    mesh.services.script("last", [Reply::fault("closed")]);
    let failed = mesh.home.run(json!({"trip": {"city": "Oslo"}})).await["id"].clone();
    let run = |arguments: &[&str]| {
        outcome(
            selfserv(&mesh.path(""))
                .args(arguments)
                .args(["--server", &mesh.home.address]),
        )
    };
    let json = |arguments: &[&str]| serde_json::from_str::<Value>(&run(&[arguments, &["--json"]].concat()).1).unwrap();

    assert_eq!(
        column(&json(&["instances", "--since", "1h"])["instances"], "id"),
        json!([failed, slow])
    );
    assert_eq!(
        column(
            &json(&["instances", "--input", "trip.city==Lyon & co"])["instances"],
            "id"
        ),
        json!([slow])
    );
    let page = json(&["instances", "--limit", "1"]);
    assert_eq!(
        page["instances"][0]["fault"],
        json!({"type": "closed", "state": "last"})
    );
    let (_, table, _) = run(&["instances", "--after", page["next"].as_str().unwrap()]);
    assert!(
        table.lines().count() == 2 && table.contains(&slow) && table.contains("Z "),
        "{table}"
    );

    let path = json(&["report", "critical_path", &format!("instance={slow}")]);
    assert_eq!(column(&path["rows"], 0), json!(["first", "slow", "last"]));
    assert_eq!(json(&["report", "slowest", "service=s"])["rows"][0][0], "b/slow");
    assert_eq!(
        json(&["report", "invoked", "order=least"])["rows"][0],
        json!(["c/never", 0, 0])
    );
    assert_eq!(
        json(&["report", "faults"])["rows"][0].as_array().unwrap()[..5],
        json!(["closed", "last", "a/last", 1, 1]).as_array().unwrap()[..]
    );
    let cards = mesh.home.get("/v1/reports/providers?format=csv").await.text;
    assert!(
        cards.contains("\r\n\"a\",\"a/first\",2,0,0,1,1,") && cards.contains("\"a/last\",2,1,0,0,0.5,"),
        "{cards}"
    );
    let listed = run(&["report"]).1;
    for report in mesh.home.get("/v1/reports").await.json["reports"].as_array().unwrap() {
        let name = report["name"].as_str().unwrap();
        let needs = report["parameters"][0]["required"] == true;
        assert!(
            listed.contains(name) && run(&["report", name]).0 == i32::from(needs),
            "{name}"
        );
    }
    assert_eq!(mesh.home.get("/v1/reports/fastest").await.code, 404);
    assert_eq!(mesh.home.get("/v1/instances?statsu=failed").await.code, 400);

    let cities = "select input ->> '$.trip.city' as city, -version as n from instances order by started_at";
    assert_eq!(
        run(&["query", cities, "--format", "csv"]).1,
        "\"city\",\"n\"\r\n\"'=Lyon & co\",-1\r\n\"Oslo\",-1\r\n"
    );
    let xes = run(&["export", "--status", "failed"]).1;
    assert!(
        xes.matches("<trace>").count() == 1 && xes.contains("undo first") && xes.ends_with("</log>\n"),
        "{xes}"
    );
    assert!(run(&["export", "--from", "noon"]).2.contains("`from` is not a time"));
}

#[tokio::test]
async fn a_nested_instance_s_freeze_is_in_its_parent_s_reports() {
    let mut mesh = Mesh::new("a/x b/y").await;
    mesh.start(&crate::harness::NODES).await;
    mesh.api("a")
        .deploy("{service: inner, states: {wait: {receive: go}}}")
        .await;
    mesh.home.deploy("{service: s, states: {nest: {call: a/inner}}}").await;
    let id = mesh.home.start(json!({})).await;
    until("the child", async || {
        places(&mesh.home, &id).await == ["nest calling a"]
    })
    .await;
    let child = mesh.home.get(&format!("/v1/instances/{id}/position")).await.json["states"][0]["child"].clone();
    let child = child.as_str().unwrap();
    let a = mesh.api("a");
    a.freeze(child).await;
    mesh.services.quiet(&["x"]).await;
    a.command(child, "cancel").await;
    mesh.home.end(&id).await;
    let frozen = mesh.home.get("/v1/reports/while_frozen").await.json["rows"].clone();
    assert_eq!(
        (column(&frozen, 0), column(&frozen, 2)),
        (json!([id]), json!(["running"]))
    );
    let found = mesh
        .home
        .get("/v1/reports/sequence?pattern=running,frozen%3E1ms,failed")
        .await
        .json["rows"]
        .clone();
    assert_eq!(column(&found, 1), json!(["a/inner"]));
}

#[tokio::test]
async fn every_version_can_be_read_and_drawn_even_once_it_is_retired() {
    let mut mesh = Mesh::with(FORK).await;
    mesh.home
        .deploy("{service: s, input: {type: object}, states: {only: {receive: go, on: [{signal: stop, to: end}]}}}")
        .await;
    mesh.tool(&["retire", "s", "1", "--wait", "--server", &mesh.home.address]);
    mesh.kill("home");
    mesh.start(&["home"]).await;
    let old = mesh.home.get("/v1/services/s?version=1").await.json;
    let new = mesh.home.get("/v1/services/s").await.json;
    assert_eq!(
        (
            &old["source"],
            &old["providers"],
            &old["tables"]["coordinators"][1]["node"]
        ),
        (&json!(FORK), &json!(["a", "b", "c"]), &json!("a"))
    );
    assert_eq!(
        (&new["version"], &new["signals"], &new["input"]),
        (&json!(2), &json!(["go", "stop"]), &json!({"type": "object"}))
    );
    std::fs::write(mesh.path("fork.yaml"), FORK).unwrap();
    for (format, start) in [("svg", "<svg"), ("dot", "digraph"), ("mermaid", "flowchart")] {
        let served = mesh
            .home
            .get(&format!("/v1/services/s/graph?version=1&format={format}"))
            .await
            .text;
        assert!(served.contains(start) && served.contains("b/slow"), "{served}");
        assert_eq!(
            mesh.tool(&["graph", "fork.yaml", "--format", format]).trim(),
            served.trim()
        );
    }
    for path in ["s?version=3", "t", "t/graph", "s/advice/nothing"] {
        assert_eq!(mesh.home.get(&format!("/v1/services/{path}")).await.code, 404, "{path}");
    }
}

#[tokio::test]
async fn queries_that_never_end_keep_nobody_from_instances_lists_or_traces() {
    let mesh = Mesh::with(FORK).await;
    let endless =
        json!({"sql": "with recursive n(x) as (select 1 union all select x + 1 from n) select count(*) from n"});
    let queries: Vec<_> = (0..4)
        .map(|_| {
            let api = mesh.api("home");
            let body = endless.to_string();
            tokio::spawn(async move { api.post("/v1/query", body).await })
        })
        .collect();
    let tasks = format!("/proc/{}/task", mesh.pid("home").as_raw_nonzero());
    let running = || {
        let names = std::fs::read_dir(&tasks).into_iter().flatten().flatten();
        names
            .filter(|task| std::fs::read_to_string(task.path().join("comm")).is_ok_and(|name| name == "query\n"))
            .count()
    };
    until("the queries", async || running() == 4 || !cfg!(target_os = "linux")).await;
    let id = mesh.home.run(json!({})).await["id"].as_str().unwrap().to_owned();
    assert_eq!(
        mesh.home.get("/v1/instances").await.json["instances"][0]["status"],
        "completed"
    );
    assert_eq!(mesh.home.get(&format!("/v1/instances/{id}/trace")).await.code, 200);
    assert!(queries.iter().all(|query| !query.is_finished()));
}

#[tokio::test]
async fn a_call_that_timed_out_is_on_the_critical_path_and_counts_against_its_provider() {
    let mesh =
        Mesh::with("{service: s, states: {first: {call: a/first, next: slow}, slow: {call: b/slow, timeout: 2s}}}")
            .await;
    mesh.services.hold("slow");
    let id = mesh.home.run(json!({})).await["id"].as_str().unwrap().to_owned();
    let report = async |name: &str| mesh.home.get(&format!("/v1/reports/{name}")).await.json["rows"].clone();
    let path = report(&format!("critical_path?instance={id}")).await;
    assert_eq!(
        (column(&path, 0), column(&path, 1)),
        (json!(["first", "slow", "slow"]), json!(["call", "call", "fault"]))
    );
    assert_eq!(column(&report("providers").await, 3), json!([0, 1]));
    assert_eq!(column(&report("faults").await, 2), json!(["b/slow"]));

    let retry = "{service: s, states: {slow: {call: b/slow, timeout: 1s, on: [{fault: timeout, do: [{retry: 1}]}]}}}";
    mesh.home.deploy(retry).await;
    let id = mesh.home.run(json!({})).await["id"].as_str().unwrap().to_owned();
    let path = report(&format!("critical_path?instance={id}")).await;
    assert_eq!(column(&path, 1), json!(["call", "fault", "call", "fault"]));
}
