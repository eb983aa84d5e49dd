//! Who may use the API, and which services a peer may use.

use super::CHAIN;
use crate::cli::outcome;
use crate::harness::{Api, Mesh, NODES, Reply, selfserv, until};
use selfserv_proto::api::{self, selfserv_client::SelfservClient};
use serde_json::json;

const ROLES: [&str; 4] = ["read", "run", "operate", "deploy"];

fn token(role: &str) -> String {
    format!("token-of-the-{role}-role")
}

async fn with_tokens(definition: &str) -> Mesh {
    let mut mesh = Mesh::new(definition).await;
    for role in ROLES.iter() {
        mesh.file["nodes"]["home"]["tokens"][role] = json!({"token": token(role), "roles": [role]});
    }
    mesh
}

#[tokio::test]
async fn every_route_needs_the_roles_that_the_document_names() {
    let mut mesh = with_tokens("").await;
    mesh.file["nodes"]
        .as_object_mut()
        .unwrap()
        .retain(|name, _| name == "home");
    mesh.secure();
    mesh.start(&["home"]).await;
    let document = mesh.home.get("/openapi.json").await.json;
    let mut guarded = 0;
    for (path, item) in document["paths"].as_object().unwrap() {
        for (method, operation) in item.as_object().unwrap().iter().filter(|(key, _)| *key != "parameters") {
            let code = async |api: &Api| {
                api.try_send(&method.to_uppercase(), &path.replace(['{', '}'], ""), &[], "")
                    .await
                    .unwrap()
            };
            let needed: Vec<_> = operation["security"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| &it["token"][0])
                .collect();
            for stranger in [mesh.home.clone(), mesh.home.showing("token-of-somebody-else")] {
                assert_eq!(code(&stranger).await.code == 401, !needed.is_empty(), "{method} {path}");
            }
            for role in ROLES {
                let answer = code(&mesh.home.showing(&token(role))).await;
                assert_eq!(
                    answer.text.contains("lacks the role"),
                    !needed.is_empty() && !needed.contains(&&json!(role)),
                    "{role}: {method} {path}"
                );
                assert!(
                    answer.code != 405 && !answer.text.contains("there is no route"),
                    "{method} {path}"
                );
            }
            guarded += usize::from(!needed.is_empty());
        }
    }
    let open: Vec<_> = document["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|(_, it)| it.to_string().contains(r#""security":[]"#))
        .collect();
    // A callback's URL is its own credential, and `caller` tells the console whether to ask for a token.
    let may_be_open =
        |path: &str| !path.starts_with("/v1/") || path.starts_with("/v1/callbacks/") || path == "/v1/caller";
    assert!(
        guarded > 20 && open.iter().all(|(path, _)| may_be_open(path)),
        "{open:?}"
    );
    assert_eq!(mesh.home.get("/v1/unknown").await.headers["www-authenticate"], "Bearer");
    let plain = Api::at(mesh.home.address.clone()).get("/healthz").await;
    assert!(plain.code == 400 && plain.text.contains("only HTTPS"));
}

#[tokio::test]
async fn commands_and_grpc_show_tokens_and_a_decision_names_its_token() {
    let definition = "{service: s, states: {work: {call: a/work, on: [{fault: any, do: [freeze]}]}}}";
    let mut mesh = with_tokens(definition).await;
    mesh.services.script("work", [Reply::fault("doubt")]);
    mesh.start(&["home", "a"]).await;
    mesh.home.showing(&token("deploy")).deploy(definition).await;
    let mut client = SelfservClient::connect(format!("http://{}", mesh.home.address))
        .await
        .unwrap();
    let start = |role: Option<&str>| {
        let mut request = tonic::Request::new(api::StartRequest {
            service: "s".into(),
            ..Default::default()
        });
        role.map(|role| {
            request
                .metadata_mut()
                .insert("authorization", format!("Bearer {}", token(role)).parse().unwrap())
        });
        request
    };
    assert_eq!(
        client.start(start(None)).await.unwrap_err().code(),
        tonic::Code::Unauthenticated
    );
    assert_eq!(
        client.start(start(Some("read"))).await.unwrap_err().code(),
        tonic::Code::PermissionDenied
    );
    let id = client.start(start(Some("run"))).await.unwrap().into_inner().id;

    let reader = mesh.home.showing(&token("read"));
    until("the incident", async || reader.status(&id).await == "frozen").await;
    let resolve = |role: &str| {
        let arguments = ["resolve", &id, "skip", "--by", "deploy", "--server", &mesh.home.address];
        outcome(
            selfserv(&mesh.path(""))
                .args(arguments)
                .env("SELFSERV_TOKEN", token(role)),
        )
    };
    assert!(resolve("run").2.contains("the token `run` lacks the role `operate`"));
    assert_eq!(resolve("operate").0, 0);
    reader
        .until_rows("select resolved_by from incidents", json!([["operate (deploy)"]]))
        .await;
    until("the audit line", async || {
        mesh.log("home").contains("`operate` asked POST")
    })
    .await;
    assert!(!mesh.log("home").contains("token-of-"));
}

#[tokio::test]
async fn an_open_api_on_loopback_refuses_foreign_hosts_and_origins() {
    let mut mesh = Mesh::new("").await;
    mesh.start(&["home"]).await;
    let own = format!("http://{}", mesh.home.address);
    for (header, value, code) in [
        ("host", "attacker.example", 403),
        ("host", "127.0.0.1.attacker.example:80", 403),
        ("host", "localhost:1", 200),
        ("host", "[::1]:7400", 200),
        ("origin", "http://attacker.example", 403),
        ("origin", "http://127.0.0.1:1", 403),
        ("origin", "null", 403),
        ("origin", &own, 200),
    ] {
        let answer = mesh
            .home
            .try_send("POST", "/v1/query", &[(header, value)], r#"{"sql": "select 1"}"#)
            .await
            .unwrap();
        assert_eq!(answer.code, code, "{header}: {value}");
    }
    assert_eq!(mesh.home.metric("requests_denied_total").await, 5);
}

#[tokio::test]
async fn a_provider_says_who_may_use_which_of_its_services() {
    let mut mesh = Mesh::new(&format!("{CHAIN} b/private")).await;
    mesh.file["nodes"]["b"]["allow"] = json!({"home": ["two"]});
    mesh.offer("home/any", "community: {members: [b/private]}");
    mesh.start(&NODES).await;
    mesh.home.deploy(CHAIN).await;
    assert_eq!(mesh.home.result(json!(1)).await, 1);
    for (node, call, reason) in [
        ("home", "b/private", "allow `home` to use `private`"),
        ("home", "b/absent", "use `absent`"),
        ("a", "b/two", "allow `a` to use `two`"),
    ] {
        let refused = mesh
            .api(node)
            .post(
                "/v1/services",
                format!("{{service: t, states: {{only: {{call: {call}}}}}}}"),
            )
            .await;
        assert!(refused.code == 403 && refused.text.contains(reason), "{}", refused.text);
    }
    let catalogue = mesh.home.get("/v1/catalogue").await.json;
    assert_eq!(
        catalogue["nodes"][2]["services"].as_array().unwrap().len(),
        1,
        "{catalogue}"
    );

    // Nor through a community, nor with tables that were installed while it was allowed.
    mesh.kill("b");
    mesh.file["nodes"]["b"]["allow"] = json!({"a": "all"});
    mesh.start(&["b"]).await;
    assert!(
        mesh.home.fault(json!(2)).await["message"]
            .as_str()
            .unwrap()
            .contains("no longer allows")
    );
    mesh.home.deploy("{service: s, states: {only: {call: home/any}}}").await;
    assert!(
        mesh.home.fault(json!(3)).await["message"]
            .as_str()
            .unwrap()
            .contains("does not allow `home` to use `private`")
    );
    assert_eq!(
        (mesh.services.calls("two").len(), mesh.services.calls("private").len()),
        (1, 0)
    );
}
