//! Resourcing, on real nodes.

use super::*;
use crate::cli::outcome;
use crate::harness::{Desk, Mesh, from_yaml};

/// Also gives the warnings. The files are deployed in order, and the last has the bindings.
pub async fn staffed(files: &[(&str, String)], bindings: &str) -> (Mesh, Desk, String) {
    let mut mesh = Mesh::new(bindings).await;
    mesh.file["nodes"]["a"]["people"] = from_yaml(crate::people::PEOPLE);
    mesh.start(&["home", "a", "b"]).await;
    std::fs::write(mesh.path("s.bindings.yaml"), bindings).unwrap();
    for (name, text) in files.iter() {
        std::fs::write(mesh.path(name), text).unwrap();
    }
    let names = files.iter().map(|(name, _)| name);
    let (code, _, warnings) = outcome(
        selfserv(&mesh.path(""))
            .arg("deploy")
            .args(names)
            .args(["--server", &mesh.home.address]),
    );
    assert_eq!(code, 0, "{warnings}");
    let desk = mesh.desk("a");
    (mesh, desk, warnings)
}

fn resourcing(set: &str, rest: &str) -> String {
    format!(r#"<resourcing><offer initiator="system">{set}</offer>{rest}</resourcing>"#)
}

fn named(kind: &str, name: &str, key: &str, value: &str) -> String {
    format!(
        "<{kind}s><{kind}><name>{name}</name><params><param><key>{key}</key><value>{}</value></param></params></{kind}></{kind}s>",
        escaped(value)
    )
}

#[tokio::test]
async fn resourcing_becomes_offers_constraints_allocation_and_privileges() {
    let clerks =
        |more: &str| format!("<distributionSet><initialSet><role>RO-1</role></initialSet>{more}</distributionSet>");
    let system = r#"<allocate initiator="system"><allocator><name>CheapestResource</name></allocator></allocate><start initiator="system"/>"#;
    let skips = "<privileges><privilege><name>canSkip</name><allowall>true</allowall></privilege></privileges>";
    let by_variable = "<distributionSet><initialSet><participant>PA-9</participant><param><name>who</name><refers>participant</refers></param></initialSet></distributionSet>";
    let total = |task: &str| {
        mappings(
            "completed",
            &[("total", &format!("<total>{{/{task}/total/text()}}</total>"))],
        )
    };
    let elements = [
        task(
            "Draft xor and",
            "Sign",
            &(total("Draft")
                + &resourcing(
                    &clerks(&named(
                        "filter",
                        "CapabilityFilter",
                        "Capability",
                        "latin | law & french",
                    )),
                    "",
                )),
        ),
        task(
            "Sign xor and",
            "File",
            &resourcing(
                &clerks(&named("constraint", "SeparationOfDuties", "familiarTask", "Draft")),
                system,
            ),
        ),
        task(
            "File xor and",
            "Tell",
            &resourcing(r#"<familiarParticipant taskID="Draft"/>"#, skips),
        ),
        task("Tell xor and", "Loose", &resourcing(by_variable, "")),
        task(
            "Loose xor and",
            "Robot",
            r#"<resourcing><offer initiator="user"/></resourcing>"#,
        ),
        task("Robot xor and", "out", ""),
    ];
    let variables = ["inputParam who string", "outputParam total long"].map(|it| variable(it, ""));
    let parts = [
        net("Net", &variables, "Draft", &elements),
        work("Draft", &variables[1..]),
        work("File", &[variable("outputParam note string", "")]),
        work(
            "Robot",
            &["<externalInteraction>automated</externalInteraction>".into()],
        ),
    ];
    let bindings = "{people: a, default: b/robot, names: {RO-1: clerk, PA-9: dee}}";
    let (mesh, desk, warnings) = staffed(&[("s.yawl", specification(&parts))], bindings).await;
    assert!(warnings.contains("`CheapestResource` is not supported"), "{warnings}");
    let id = mesh.home.start(json!({"who": "eve, cho"})).await;
    let draft = desk.item(&id, "Draft").await;
    assert_eq!((&draft["offered_to"], &draft["allows"]), (&json!(["ann"]), &json!([])));
    desk.does("ann", "start", &draft).await;
    desk.refuses(
        "ann",
        "complete",
        &draft,
        json!({"form": {"total": "many"}}),
        400,
        "many",
    )
    .await;
    desk.act("ann", "complete", &draft, json!({"form": {"total": 12}}))
        .await;
    desk.does("bob", "complete", &desk.item(&id, "Sign").await).await;
    let file = desk.item(&id, "File").await;
    assert_eq!(file["offered_to"], json!(["ann"]));
    desk.does("ann", "claim", &file).await;
    desk.does("ann", "skip", &file).await;
    let tell = desk.item(&id, "Tell").await;
    assert_eq!(tell["offered_to"], json!(["cho", "dee", "eve"]));
    desk.finish("eve", &tell, json!({})).await;
    let loose = desk.item(&id, "Loose").await;
    desk.act("dee", "allocate", &loose, json!({"to": "cho"})).await;
    desk.finish("cho", &loose, json!({})).await;
    assert_eq!(
        (mesh.home.output(&id).await, mesh.services.take_story()),
        (json!({"total": 12}), "robot".into())
    );
}

#[tokio::test]
async fn people_make_a_deferred_choice_and_a_timer_runs_from_the_offer_or_the_start() {
    let timer = |trigger: &str| format!("<timer><trigger>{trigger}</trigger><duration>PT0.05S</duration></timer>");
    let elements = [
        task("Yes xor and", "Offered", ""),
        task("No xor and", "out", ""),
        task("Offered xor and", "Begun", &timer("OnEnabled")),
        task("Begun xor and", "out", &timer("OnExecuting")),
    ];
    let (mesh, desk, _) = staffed(
        &[("s.yawl", specification(&[net("Net", &[], "Yes; No", &elements)]))],
        "people: a",
    )
    .await;
    let id = mesh.home.start(json!({})).await;
    let no = desk.item(&id, "No").await;
    desk.finish("ann", &desk.item(&id, "Yes").await, json!({})).await;
    desk.until_is(&no, "status", json!("withdrawn")).await;
    let begun = desk.item(&id, "Begun").await;
    mesh.services.quiet(&[]).await;
    assert_eq!(desk.sheet(&begun).await["status"], "offered");
    desk.try_act("ann", "start", &begun, json!({})).await;
    mesh.home.output(&id).await;
}

/// `Timed` has the timer in the variable `limit`, and is in a choice with `Other`. The output says how it ended.
fn timed_choice() -> String {
    let verdict = |text: &str| mappings("completed", &[("how", &format!("<how>{text}</how>"))]);
    let elements = [
        task(
            "Timed xor xor",
            "Late at 0 if timer(Timed)='expired'; out default",
            "<timer><netparam>limit</netparam></timer>",
        ),
        task("Other xor and", "out", ""),
        task("Late xor and", "out", &verdict("late")),
    ];
    let variables = ["inputParam limit YTimerType", "outputParam how string"].map(|it| variable(it, ""));
    let robot = work("Late", &["<externalInteraction>automated</externalInteraction>".into()]);
    specification(&[net("Net", &variables, "Timed; Other", &elements), robot])
}

fn limit(trigger: &str, expiry: &str) -> Value {
    json!({"limit": {"trigger": trigger, "expiry": expiry}})
}

#[tokio::test]
async fn a_timer_variable_s_own_trigger_says_whether_it_runs_on_offer_and_decides_the_choice() {
    let (mesh, desk, warnings) = staffed(&[("s.yawl", timed_choice())], "{people: a, default: b/robot}").await;
    assert!(!warnings.contains("timer"), "{warnings}");

    let on_offer = mesh.home.start(limit("OnEnabled", "PT1S")).await;
    assert_eq!(mesh.home.output(&on_offer).await, json!({"how": "late"}));
    let items = "select state, status from work_items order by state";
    mesh.api("a")
        .until_rows(items, json!([["Other", "withdrawn"], ["Timed", "withdrawn"]]))
        .await;

    let executing = mesh.home.start(limit("OnExecuting", "PT0.05S")).await;
    let timed = desk.item(&executing, "Timed").await;
    mesh.services.quiet(&[]).await;
    assert_eq!(desk.sheet(&timed).await["status"], "offered");
    desk.try_act("ann", "start", &timed, json!({})).await;
    assert_eq!(mesh.home.output(&executing).await, json!({"how": "late"}));

    for state in ["Timed", "Other"] {
        let id = mesh.home.start(limit("OnEnabled", "PT1H")).await;
        desk.finish("ann", &desk.item(&id, state).await, json!({})).await;
        assert_ne!(mesh.home.output(&id).await, json!({"how": "late"}));
    }
}

#[tokio::test]
async fn a_timer_that_began_on_offer_is_not_started_again_with_its_task() {
    let (mesh, desk, _) = staffed(&[("s.yawl", timed_choice())], "{people: a, default: b/robot}").await;
    let id = mesh.home.start(limit("OnEnabled", "PT8S")).await;
    let timed = desk.item(&id, "Timed").await;
    tokio::time::sleep(std::time::Duration::from_secs(4)).await;
    desk.does("ann", "start", &timed).await;
    assert_eq!(mesh.home.output(&id).await, json!({"how": "late"}));
    let since_start = "select rule.ended_at - call.started_at < 8000 from executions rule, executions call
        where rule.kind = 'rule' and call.kind = 'human'";
    assert_eq!(mesh.home.rows(since_start).await, json!([[1]]));
}

#[tokio::test]
async fn the_trace_says_at_once_and_once_that_an_expiry_cannot_be_read() {
    let (mesh, desk, _) = staffed(&[("s.yawl", timed_choice())], "{people: a, default: b/robot}").await;
    for trigger in ["OnEnabled", "OnExecuting"] {
        let id = mesh.home.start(limit(trigger, "P1S")).await;
        let faults = format!("select state from executions where instance = '{id}' and fault like '%no deadline%P1S%'");
        let timed = desk.item(&id, "Timed").await;
        mesh.home
            .until_rows(
                &faults,
                if trigger == "OnEnabled" {
                    json!([["Timed"]])
                } else {
                    json!([])
                },
            )
            .await;
        desk.does("ann", "start", &timed).await;
        mesh.home.until_rows(&faults, json!([["Timed"]])).await;
        desk.does("ann", "complete", &timed).await;
        mesh.home.output(&id).await;
        assert_eq!(mesh.home.rows(&faults).await, json!([["Timed"]]));
    }
}
