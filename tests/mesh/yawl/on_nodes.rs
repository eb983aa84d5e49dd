//! Specifications whose tasks are bound to real services on several nodes.

use super::*;
use crate::cli::{outcome, project};
use crate::harness::{Mesh, Reply, until};
use crate::traces::places;

async fn deployed(parts: &[String], bindings: &str) -> Mesh {
    let mut mesh = Mesh::new(bindings).await;
    mesh.start(&crate::harness::NODES).await;
    std::fs::write(mesh.path("s.yawl"), specification(parts)).unwrap();
    std::fs::write(mesh.path("other.yaml"), bindings).unwrap();
    mesh.tool(&[
        "deploy",
        "s.yawl",
        "--bindings",
        "other.yaml",
        "--server",
        &mesh.home.address,
    ]);
    mesh
}

#[tokio::test]
async fn tasks_speak_json_or_xml_by_their_types_and_go_from_provider_to_provider() {
    let pass = |task: &str, name: &str| {
        mappings(
            "starting",
            &[(name, &format!("<{name}>{{/Net/{name}/text()}}</{name}>"))],
        ) + &mappings(
            "completed",
            &[("total", &format!("<total>{{/{task}/total/text()}}</total>"))],
        )
    };
    let variables = [
        "inputParam count long",
        "inputParam private string",
        "outputParam total decimal",
    ]
    .map(|it| variable(it, ""));
    let elements = [
        task("A xor and", "c", &pass("A", "count")),
        condition("c", "B"),
        task("B xor and", "C", &pass("B", "total")),
        task("C xor and", "out", &pass("C", "total")),
    ];
    let both = ["inputParam total decimal", "outputParam total decimal"].map(|it| variable(it, ""));
    let parts = [
        net("Net", &variables, "A", &elements),
        work("A", &[variable("inputParam count long", ""), both[1].clone()]),
        work("B", &both),
        work("C", &both),
    ];
    let mut mesh = deployed(&parts, "tasks: {A: a/price, B: {call: b/tax, format: xml}, C: c/file}").await;
    mesh.services
        .script("price", [Reply::of(200, r#"{"total": 2.5, "unasked": true}"#)]);
    mesh.services
        .script("tax", [Reply::of(200, r#""<B><total>3.25</total></B>""#)]);
    // It leaves out the parameter that it has not changed.
    mesh.services.script("file", [Reply::of(200, "{}")]);
    let start = "/v1/services/s/instances?wait=60s";
    assert_eq!(
        mesh.home
            .post(start, "<Net><count>9007199254740993</count><private>x</private></Net>")
            .await
            .json["output"],
        json!({"total": 3.25})
    );
    assert_eq!(
        ["price", "tax", "file"].map(|name| mesh.services.calls(name).remove(0)),
        [
            json!({"count": 9007199254740993u64}),
            json!("<B><total>2.5</total></B>"),
            json!({"total": 3.25})
        ]
    );
    let hops = mesh.home.rows("select from_node, to_node from notifications where from_node != to_node order by sent_at, from_node = 'home' desc, 1").await;
    assert_eq!(hops, json!([["home", "a"], ["a", "b"], ["b", "c"], ["c", "home"]]));
    assert_eq!(
        mesh.home.get("/v1/instances?input.private=x").await.json["instances"][0]["status"],
        "completed"
    );
    let tables = mesh.home.get("/v1/services/s").await.json;
    assert_eq!(tables["input"]["properties"]["private"]["type"], "string");
    let of_a = tables["tables"]["coordinators"]
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["state"] == "A")
        .unwrap();
    assert_eq!(of_a["postprocessing"][0]["carries"], json!(["Net/total"]));

    // The tables and the text outlast a restart.
    for node in ["home", "b"] {
        mesh.kill(node);
        mesh.start(&[node]).await;
    }
    assert_eq!(
        mesh.home.result(json!({"count": 1, "private": ""})).await,
        json!({"total": 3.25})
    );
    assert!(mesh.home.get("/v1/services/s/graph").await.text.contains("b/tax"));
    for body in [
        r#"{"count": "many", "private": ""}"#,
        "<Net><count>1</count></Net>",
        "<Net>",
    ] {
        assert_eq!(mesh.home.post(start, body).await.code, 422, "{body}");
    }
    mesh.services.script("price", [Reply::of(200, r#"{"total": "dear"}"#)]);
    let fault = mesh.home.fault(json!({"count": 1, "private": ""})).await;
    assert!(
        fault["state"] == "A" && fault["message"].as_str().unwrap().contains("dear"),
        "{fault}"
    );
    let unbound = mesh.home.post("/v1/services", specification(&parts)).await;
    assert!(
        unbound.code == 422 && unbound.text.contains("no service is bound to `A`, `B`, `C`"),
        "{}",
        unbound.text
    );
}

#[tokio::test]
async fn results_are_gathered_in_the_order_of_their_coming() {
    let mut mesh = Mesh::new("a/x").await;
    mesh.offer("a/double", "pull: {}");
    mesh.start(&["home", "a"]).await;
    mesh.home
        .deploy(
            &(specification(&[data::for_each("1 2 3", ["1", "5", "2"], "static")])
                + "<?selfserv-bindings\ndefault: a/double\n?>"),
        )
        .await;
    let id = mesh.home.start(json!({})).await;
    let a = mesh.api("a");
    let mut tasks = Vec::new();
    for _ in 0..3 {
        tasks.push(a.post("/v1/queues/double/claim?wait=60s", "").await.json);
    }
    for item in [3, 1] {
        let task = tasks.iter().find(|task| task["request"]["item"] == item).unwrap();
        a.post(
            task["callback"].as_str().unwrap(),
            json!({"twice": 2 * item}).to_string(),
        )
        .await;
    }
    assert_eq!(mesh.home.output(&id).await, json!({"done": {"item": [6, 2]}}));
}

#[tokio::test]
async fn timers_end_manual_tasks_and_delay_automated_ones_by_duration_date_or_variable() {
    let timer = |inside: &str| format!("<timer>{inside}</timer>");
    let on = |trigger: &str, rest: &str| timer(&format!("<trigger>{trigger}</trigger>{rest}"));
    let elements = [
        task(
            "byDuration xor and",
            "byDate",
            &on(
                "OnExecuting",
                "<durationparams><ticks>200</ticks><interval>MSEC</interval></durationparams>",
            ),
        ),
        task(
            "byDate xor and",
            "byVariable",
            &on("OnEnabled", "<expiry>1000000000000</expiry>"),
        ),
        task(
            "byVariable xor xor",
            "choice at 0 if timer(byVariable)='expired'; out default",
            &timer("<netparam>limit</netparam>"),
        ),
        condition("choice", "answer; giveUp"),
        task("answer xor and", "out", ""),
        task("giveUp xor and", "out", &timer("<netparam>patience</netparam>")),
    ];
    let variables = ["inputParam limit YTimerType", "inputParam patience YTimerType"].map(|it| variable(it, ""));
    let parts = [
        net("Net", &variables, "byDuration", &elements),
        work(
            "giveUp",
            &["<externalInteraction>automated</externalInteraction>".into()],
        ),
    ];
    let mesh = deployed(
        &parts,
        "{default: a/slow, tasks: {giveUp: b/quit, answer: {call: c/answer, start: signal}}}",
    )
    .await;
    mesh.services.hold("slow");
    let input = |patience| json!({"limit": {"trigger": "OnEnabled", "expiry": "PT0.1S"}, "patience": {"trigger": "OnEnabled", "expiry": patience}});
    let impatient = mesh.home.start(input("PT0.3S")).await;
    let patient = mesh.home.start(input("P1M")).await;
    mesh.home.output(&impatient).await;
    let waited = mesh
        .home
        .rows("select duration_ms >= 300 from executions where state = 'giveUp' and kind = 'wait'")
        .await;
    let rules = mesh
        .home
        .rows(&format!(
            "select state from executions where kind = 'rule' and instance = '{impatient}' order by id"
        ))
        .await;
    assert_eq!(
        (waited, rules),
        (json!([[1]]), json!([["byDuration"], ["byDate"], ["byVariable"]]))
    );
    until("the choice", async || {
        places(&mesh.home, &patient).await == ["answer receiving home", "choice queued home", "giveUp waiting home"]
    })
    .await;
    mesh.home.signal(&patient, "answer", json!(null)).await;
    mesh.home.output(&patient).await;
    assert_eq!(["quit", "answer"].map(|name| mesh.services.calls(name).len()), [1, 1]);
}

#[test]
fn the_example_runs_and_is_explained_and_drawn() {
    let run = |arguments: &[&str]| outcome(selfserv(&project().join("examples/yawl")).args(arguments));
    let (code, output, timeline) = run(&["run", "claim.yawl", "--input", "@claim.xml"]);
    assert_eq!(
        (code, serde_json::from_str(&output).ok()),
        (0, Some(json!({"paid": 1150, "verdict": "approved"}))),
        "{timeline}"
    );
    assert_eq!(run(&["check", "claim.yawl"]).1, "claim.yawl: ok, sound\n");
    assert!(
        run(&["explain", "claim.yawl"])
            .1
            .contains("number(/Claim/total) > 1000")
    );
    assert!(
        run(&["graph", "claim.yawl", "--format", "dot"])
            .1
            .contains("garage/estimate")
    );
}

#[tokio::test]
async fn numbers_of_any_length_keep_their_digits_in_case_data_and_replies() {
    let whole = "123456789012345678901234567890";
    let fraction = "1.00000000000000000001";
    let rest = mappings("starting", &[("n", "<n>{/Net/n/text()}</n>")])
        + &mappings("completed", &[("d", "<d>{/A/d/text()}</d>")]);
    let variables = ["inputParam n integer", "outputParam d decimal"].map(|it| variable(it, ""));
    let parts = [
        net("Net", &variables, "A", &[task("A xor and", "out", &rest)]),
        work("A", &variables),
    ];
    let mesh = deployed(&parts, "default: a/price").await;
    mesh.services
        .script("price", [Reply::of(200, &format!(r#"{{"d": {fraction}}}"#))]);
    let start = async |n: &str| {
        mesh.home
            .post("/v1/services/s/instances?wait=60s", format!(r#"{{"n": {n}}}"#))
            .await
    };
    assert_eq!(start(whole).await.json["output"], json!({"d": fraction}));
    assert_eq!(mesh.services.calls("price"), [json!({"n": whole})]);
    assert_eq!(start(fraction).await.code, 422);

    let mut case = Case::begin(
        specification(&parts).as_bytes(),
        &["--input", &format!(r#"{{"n": {whole}}}"#)],
    );
    let command = format!(r#"{{"complete": {{"task": "A"}}, "output": {{"d": {fraction}}}}}"#);
    assert_eq!(
        case.start("A").ask(command).data(),
        format!("<Net><n>{whole}</n><d>{fraction}</d></Net>")
    );
}

#[tokio::test]
async fn an_output_that_is_left_out_keeps_its_input_even_if_that_was_empty() {
    let all = [
        ("full", "int", initial("2"), ""),
        ("number", "int", String::new(), ""),
        ("text", "string", String::new(), ""),
        ("filled", "int", String::new(), "<defaultValue>5</defaultValue>"),
    ];
    let mut variables = Vec::new();
    let mut parameters = Vec::new();
    for (name, of, first, default) in &all {
        let declared = |kind: &str, rest: &str| variable(&format!("{kind} {name} {of}"), rest);
        variables.extend([declared("localVariable", first), declared("outputParam", "")]);
        parameters.extend([declared("inputParam", ""), declared("outputParam", default)]);
    }
    let copy = |kind: &str, from: &str| {
        let queries = all
            .each_ref()
            .map(|(name, ..)| (*name, format!("<{name}>{{/{from}/{name}/text()}}</{name}>")));
        mappings(kind, &queries.each_ref().map(|(name, query)| (*name, query.as_str())))
    };
    let rest = copy("starting", "Net") + &copy("completed", "A");
    let parts = [
        net("Net", &variables, "A", &[task("A xor and", "out", &rest)]),
        work("A", &parameters),
    ];
    let mesh = deployed(&parts, "default: a/keep").await;
    mesh.services.script("keep", [Reply::of(200, "{}")]);
    assert_eq!(
        mesh.home.result(json!({})).await,
        json!({"full": 2, "number": null, "text": "", "filled": 5})
    );
    assert_eq!(mesh.services.calls("keep"), [json!({"full": 2})]);
}
