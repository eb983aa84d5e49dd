//! A specification under the rules of an `.xrs` file.

use super::people::staffed;
use super::*;

/// A condition, and the action and target of each step.
type Node<'a> = (&'a str, &'a [(&'a str, &'a str)]);

/// Each node is the `else` of the one before.
fn tree(nodes: &[Node]) -> String {
    let node = |(at, (condition, steps)): (usize, &Node)| {
        let step = |(index, (action, target)): (usize, &(&str, &str))| {
            format!(
                r#"<step index="{}"><action>{action}</action><target>{target}</target></step>"#,
                index + 1
            )
        };
        let steps = steps.iter().enumerate().map(step).collect::<String>();
        let next = if at + 1 < nodes.len() { at as i32 + 2 } else { -1 };
        format!(
            "<ruleNode><id>{}</id><parent>{at}</parent><trueChild>-1</trueChild><falseChild>{next}</falseChild><condition>{}</condition><conclusion>{steps}</conclusion></ruleNode>",
            at + 1,
            escaped(condition)
        )
    };
    let root = "<ruleNode><id>0</id><parent>-1</parent><trueChild>1</trueChild><falseChild>-1</falseChild><condition>True</condition><conclusion>null</conclusion></ruleNode>";
    root.to_owned() + &nodes.iter().enumerate().map(node).collect::<String>()
}

#[tokio::test]
async fn each_instance_of_a_task_gets_a_worklet_of_its_own() {
    let each = r#"<minimum>1</minimum><maximum>9</maximum><threshold>9</threshold><creationMode code="static"/>
        <miDataInput><expression query="/Net/all"/><splittingExpression query="/all/*"/><formalInputParam>n</formalInputParam></miDataInput>"#;
    let parts = [
        net(
            "Net",
            &[variable(
                "localVariable all anyType",
                &initial("<n>1</n><n>5</n><n>2</n>"),
            )],
            "Do",
            &[task("Do xor and", "out", each)],
        ),
        work(
            "Do",
            &[
                variable("inputParam n long", ""),
                r#"<yawlService id="http://example.org/workletService/ib"/>"#.into(),
            ],
        ),
    ];
    let worklet =
        |name: &str| format!("{{service: {name}, states: {{w: {{call: b/{name}, with: '${{ input.n }}'}}}}}}");
    let rules = tree(&[("n > 4", &[("select", "large")]), ("n > 0", &[("select", "small")])]);
    let rules = format!(r#"<spec uri="s"><selection><task name="Do">{rules}</task></selection></spec>"#);
    let files = [
        ("l.yaml", worklet("large")),
        ("m.yaml", worklet("small")),
        ("s.xrs", rules),
        ("s.yawl", specification(&parts)),
    ];
    let (mesh, ..) = staffed(&files, "rules: s_rules # b/large b/small").await;
    mesh.home.result(json!({})).await;
    assert_eq!(
        (mesh.services.calls("large"), mesh.services.calls("small").len()),
        (vec![json!(5)], 2)
    );
}

#[tokio::test]
async fn worklets_stand_in_and_compensate_with_data_mapped_by_name() {
    let copy = |from: &str, name: &str| format!("<{name}>{{/{from}/{name}/text()}}</{name}>");
    let both = ["inputParam dose long", "outputParam dose long"].map(|it| variable(it, ""));
    let worklet = |name: &str, factor: u32| {
        let double = mappings(
            "starting",
            &[("dose", &format!("<dose>{{/Net/dose * {factor}}}</dose>"))],
        ) + &mappings("completed", &[("dose", &copy("Work", "dose"))]);
        let inputs = [&both[..], &[variable("inputParam absent string", "")]].concat();
        let parts = [
            net("Net", &inputs, "Work", &[task("Work xor and", "out", &double)]),
            work("Work", &both),
        ];
        let head = format!("uri=\"{name}\"><metaData><identifier>UID_{name}</identifier></metaData>");
        specification(&parts).replace("uri=\"s.yawl\">", &head) + "<?selfserv-bindings own\ndefault: b/echo\n?>\n"
    };
    let passes = |task: &str| {
        mappings("starting", &[("dose", &copy("Net", "dose"))])
            + &mappings("completed", &[("dose", &copy(task, "dose"))])
    };
    let timer = "<timer><trigger>OnEnabled</trigger><duration>PT0.01S</duration></timer>";
    let elements = [
        task("Treat xor and", "Check", &passes("Treat")),
        task("Check xor and", "Wait", &passes("Check")),
        task("Wait xor and", "out", timer),
    ];
    let parts = [
        net(
            "Net",
            &[&both[..], &[variable("inputParam Fever boolean", "")]].concat(),
            "Treat",
            &elements,
        ),
        work(
            "Treat",
            &[
                &both[..],
                &[r#"<yawlService id="http://example.org/workletService/ib"/>"#.into()],
            ]
            .concat(),
        ),
        work("Check", &both),
    ];
    let rules = format!(
        r#"<spec uri="s"><selection><task name="Treat">{}</task></selection><constraints><item><pre><task name="Check">{}</task></pre></item></constraints>
        <timeout><task name="Wait">{}</task></timeout></spec>"#,
        tree(&[("Fever = true", &[("select", "UID_twice")])]),
        tree(&[
            ("dose > 100", &[("remove", "workitem")]),
            (
                "dose < 10",
                &[
                    ("suspend", "workitem"),
                    ("compensate", "UID_tenfold"),
                    ("continue", "workitem")
                ]
            )
        ]),
        tree(&[("dose = 60", &[("compensate", "UID_twice")])]),
    );
    let files = [
        ("twice.yawl", worklet("twice", 2)),
        ("tenfold.yawl", worklet("tenfold", 10)),
        ("s.xrs", rules),
        ("s.yawl", specification(&parts)),
    ];
    let (mesh, desk, _) = staffed(&files, "{people: a, rules: s_rules, tasks: {Check: b/echo}}").await;
    assert_eq!(
        mesh.home.result(json!({"dose": 3, "Fever": true})).await,
        json!({"dose": 120})
    );
    assert_eq!(
        mesh.services.calls("echo"),
        [6, 60, 60, 120].map(|dose| json!({"dose": dose}))
    );
    // With no worklet the task is for people, and an item that is removed leads to nothing more.
    let id = mesh.home.start(json!({"dose": 3, "Fever": false})).await;
    desk.finish("ann", &desk.item(&id, "Treat").await, json!({"form": {"dose": 500}}))
        .await;
    assert_eq!(
        (mesh.home.output(&id).await, mesh.services.calls("echo").len()),
        (json!({"dose": 500}), 4)
    );
}
