//! Communities across nodes. `home/hotels` is the community, unless a test says otherwise.

mod auctions;
mod churn;
mod fail_over;
mod membership;
mod undoing;

use crate::harness::{Answer, Api, Mesh, NODES};
use serde_json::Value;

const BOOK: &str = "{service: s, output: '${ x }', states: {book: {call: home/hotels, with: '${ input }', as: x}}}";

/// Not started yet. The members' services are scripted ones, which are tried once.
async fn prepare(community: &str, others: &str) -> Mesh {
    let mut mesh = Mesh::new(&format!("{community} {others}")).await;
    for node in NODES {
        let services = mesh.file["nodes"][node]["services"].as_object_mut().unwrap();
        for service in services.values_mut() {
            service["attempts"] = 1.into();
        }
    }
    mesh.offer("home/hotels", &format!("{{community: {community}}}"));
    mesh
}

async fn launch(mut mesh: Mesh, definition: &str) -> Mesh {
    mesh.start(&NODES).await;
    mesh.home.deploy(definition).await;
    mesh
}

async fn mesh_with(community: &str, definition: &str) -> Mesh {
    launch(prepare(community, definition).await, definition).await
}

/// `action` is `join`, `drain` or `leave`.
async fn change(api: &Api, action: &str, community: &str, member: &str, terms: &str) -> Answer {
    let (method, rest) = [
        ("join", ("PUT", "")),
        ("drain", ("POST", "/drain")),
        ("leave", ("DELETE", "")),
    ]
    .into_iter()
    .find_map(|(name, request)| (name == action).then_some(request))
    .unwrap();
    api.try_send(
        method,
        &format!("/v1/communities/{community}/members/{member}{rest}"),
        &[],
        terms.to_owned(),
    )
    .await
    .unwrap()
}

/// Each member of `home/hotels` with its status.
async fn roster(mesh: &Mesh) -> String {
    let catalogue = mesh.home.get("/v1/catalogue").await.json;
    let hotels = catalogue["nodes"][0]["services"]
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["service"] == "home/hotels");
    let members = hotels.unwrap()["community"]["members"].as_array().unwrap().iter();
    members
        .map(|it| format!("{} {}", text(&it["service"]), text(&it["status"])))
        .collect::<Vec<_>>()
        .join(", ")
}

/// Each candidate of the instance's calls with its outcome.
async fn candidates(mesh: &Mesh, id: &str) -> String {
    mesh.home.end(id).await;
    let sql = format!(
        "select group_concat(c.member || ' ' || outcome, ', ' order by e.started_at, position)
         from candidates c join executions e on e.id = execution where c.instance = '{id}' and kind = 'call'"
    );
    text(&mesh.home.rows(&sql).await[0][0]).into()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
