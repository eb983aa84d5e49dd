//! Choosing a worklet, and teaching the tree.

use super::{add_rule, governed, incident};
use crate::harness::Reply;
use serde_json::json;

const CLINIC: &str = "
rule_set: r
trees:
  - on: selection
    state: treat
    rules:
      - when: input.fever
        worklet: w_cool
        case: {input: {fever: true, age: 30}}
        except: [{when: input.age < 2, worklet: {service: w_ward, with: {age: '${ input.age }'}}}]
      - {when: input.age > 90, worklet: missing}
---
service: s
output: ${ cure }
states:
  treat: {call: a/usual, with: {of: '${ input.age }'}, as: cure, rules: r, next: bill}
  bill: {call: a/bill}";

#[tokio::test]
async fn the_tree_picks_a_worklet_or_leaves_the_state_s_own_work() {
    let mesh = governed(CLINIC).await;
    for name in ["cool", "ward", "usual"].into_iter() {
        mesh.services.script(name, [Reply::of(200, &json!(name).to_string())]);
    }
    for (fever, age, cure) in [(true, 40, "cool"), (true, 1, "ward"), (false, 1, "usual")] {
        assert_eq!(mesh.home.result(json!({"fever": fever, "age": age})).await, cure);
    }
    assert_eq!(
        [mesh.services.calls("cool"), mesh.services.calls("ward")].concat(),
        [json!({"of": 40}), json!({"age": 1})]
    );
    let paths = "select output ->> 'fired', (select group_concat(value ->> 'rule' || ':' || (value ->> 'holds'), ' ') from json_each(output, '$.path'))
                 from executions where kind = 'selection' order by started_at";
    assert_eq!(
        mesh.home.rows(paths).await,
        json!([[1, "1:1 2:0"], [2, "1:1 2:1"], [null, "1:0 3:0"]])
    );
    // A later fault undoes the worklet's work.
    mesh.services.take_story();
    mesh.services.script("bill", [Reply::fault("broke")]);
    mesh.home.fault(json!({"fever": true, "age": 40})).await;
    assert_eq!(mesh.services.take_story(), "cool bill uncool");
    let fault = incident(&mesh, &mesh.home.start(json!({"fever": false, "age": 95})).await).await;
    assert_eq!(fault["message"], "the worklet `missing` is not deployed on `home`");
    assert!(
        mesh.home
            .post("/v1/services/r/instances", "{}")
            .await
            .text
            .contains("is a rule set")
    );
}

#[tokio::test]
async fn a_rule_is_not_fitted_to_a_redacted_secret_and_replace_needs_no_state() {
    let mesh = governed(&CLINIC.replace("service: s", "service: s\nsecret: code")).await;
    mesh.services.hold("cool");
    let id = mesh.home.start(json!({"fever": true, "age": 80, "code": "4711"})).await;
    mesh.services.called("cool").await;
    let add = async |when: &str| {
        add_rule(
            &mesh,
            json!({"instance": id, "rule": {"when": when, "worklet": "w_ward"}}),
        )
        .await
    };
    for when in ["input.code == '[redacted]'", "input.code == '4711'"] {
        let refused = add(when).await;
        assert!(
            refused.code == 422 && refused.text.contains("secret fields"),
            "{}",
            refused.text
        );
    }
    assert_eq!(add("input.age > 75").await.json["exception_to"], 1);
    mesh.tool(&["replace-worklet", &id, "--server", &mesh.home.address]);
    mesh.home.output(&id).await;
    assert_eq!(mesh.services.take_story(), "cool uncool ward bill");
}

#[tokio::test]
async fn trees_that_can_never_fire_are_warned_of() {
    let mesh = governed(CLINIC).await;
    let (set, service) = CLINIC.split_once("---").unwrap();
    let deploy = async |text: String| mesh.home.post("/v1/services", text).await.json["warnings"].to_string();
    assert!(!deploy(set.into()).await.contains("never asked"));
    assert!(
        deploy(set.replace("when: input.fever", "when: inptu.fever"))
            .await
            .contains("the rule's own `case`")
    );
    assert!(
        deploy(service.replace("treat:", "cure:"))
            .await
            .contains("a state `treat` with `rules: r`")
    );
    assert!(
        deploy(set.replace("treat", "cuer"))
            .await
            .contains("did you mean `cure`")
    );
}

#[tokio::test]
async fn a_rule_is_added_where_one_was_wrong_and_replaces_the_running_worklet() {
    let mut mesh = governed(CLINIC).await;
    mesh.services.hold("cool");
    let id = mesh.home.start(json!({"fever": true, "age": 80})).await;
    mesh.services.called("cool").await;
    let selection = mesh.home.get(&format!("/v1/instances/{id}/selections")).await.json["selections"][0].take();
    assert!(
        selection["differences"]
            .as_array()
            .unwrap()
            .contains(&json!({"field": "input.age", "cornerstone": 30, "case": 80})),
        "{selection}"
    );
    let again = mesh
        .home
        .post(
            &format!("/v1/instances/{id}/exceptions"),
            r#"{"on": "selection", "state": "treat"}"#,
        )
        .await;
    assert!(
        again.code == 409 && again.text.contains("running already"),
        "{}",
        again.text
    );
    for (when, why) in [
        ("input.age > 10", "cornerstone"),
        ("input.age > 99", "does not hold"),
        ("input.age >", "CEL"),
    ] {
        let refused = add_rule(
            &mesh,
            json!({"instance": id, "rule": {"when": when, "worklet": "w_ward"}}),
        )
        .await;
        assert!(refused.code == 422 && refused.text.contains(why), "{}", refused.text);
    }
    let server = ["--server", &mesh.home.address.clone()];
    assert!(
        mesh.tool(&[&["selections", &id], &server[..]].concat())
            .contains("treat, selection: rule 1 of r v1")
    );
    let said = mesh.tool(
        &[
            &[
                "add-rule",
                &id,
                "--when",
                "input.age > 75",
                "--worklet",
                "w_ward",
                "--replace",
            ],
            &server[..],
        ]
        .concat(),
    );
    assert!(
        said.contains("r v2 has rule 4, as an exception to rule 1")
            && said.contains("input.age")
            && said.contains("has taken it up"),
        "{said}"
    );
    mesh.home.output(&id).await;
    assert_eq!(mesh.services.take_story(), "cool uncool ward bill");
    mesh.services.release("cool");
    mesh.kill("home");
    mesh.start(&["home"]).await;
    for age in [77, 50] {
        mesh.home.result(json!({"fever": true, "age": age})).await;
    }
    assert_eq!(mesh.services.take_story(), "ward bill cool bill");
    // What it prints can be kept, and deployed again.
    let source = mesh.home.get("/v1/rule-sets/r").await.json["source"].take();
    assert_eq!(mesh.home.deploy(source.as_str().unwrap()).await["version"], 2);
    assert!(
        !mesh.home.deploy(source.as_str().unwrap()).await["warnings"]
            .to_string()
            .contains("drops")
    );
    let older = mesh.home.deploy(CLINIC.split_once("---").unwrap().0).await["warnings"].to_string();
    assert!(older.contains("this drops 1 of the rules of version 2"), "{older}");
    assert_eq!(mesh.home.get("/v1/services/r?version=2").await.json["source"], source);
}

#[tokio::test]
async fn a_state_with_no_work_of_its_own_waits_for_its_first_rule() {
    let mesh = governed(
        "{service: s, description: w_new, secret: pin, output: '${ x.input.n }', states: {open: {rules: r, as: x}}}",
    )
    .await;
    let id = mesh.home.start(json!({"n": 3, "pin": "24680"})).await;
    assert_eq!(incident(&mesh, &id).await["type"], "no_rule");
    let added = add_rule(
        &mesh,
        json!({"instance": id, "rule": {"when": "input.n == 3", "worklet": "w_new"}, "replace": true}),
    )
    .await;
    assert_eq!(
        (&added.json["version"], &added.json["replaced"]),
        (&json!(1), &json!(true)),
        "{}",
        added.text
    );
    assert_eq!(mesh.home.output(&id).await, 3);
    let set = mesh.home.get("/v1/rule-sets/r").await.text;
    assert!(
        set.contains(r#"case: {input: {\"n\": 3}}"#) && !set.contains("24680"),
        "{set}"
    );
}
