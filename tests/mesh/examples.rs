//! The examples that have services of their own.

#[allow(dead_code)]
#[path = "../../examples/embedded/main.rs"]
mod embedded;
#[allow(dead_code)]
#[path = "../../examples/travel/services.rs"]
mod travel;

use crate::cli::{folder_with, outcome, project};
use crate::harness::selfserv;
use serde_json::{Value, json};

fn run(arguments: &[&str]) -> (Value, String) {
    let (_, output, timeline) = outcome(selfserv(project()).arg("run").args(arguments));
    (serde_json::from_str(&output).unwrap_or_default(), timeline)
}

#[test]
fn the_auction_goes_to_the_carrier_that_stays_in_longest() {
    let freight = |input: Value| run(&["examples/auction/freight.yaml", "--input", &input.to_string()]);
    let (output, timeline) = freight(json!({"km": 400, "value": 20000, "budget": 700}));
    assert_eq!(
        (&output["carrier"], &output["insurer"]),
        (&json!("rail"), &json!("mutual")),
        "{timeline}"
    );
    assert!(
        (450.0..=540.0).contains(&(output["total"].as_f64().unwrap() - 125.0)),
        "{timeline}"
    );
    assert!(
        timeline
            .lines()
            .any(|line| line.contains("van/haul") && line.contains("bid 700") && line.contains("outbid"))
    );
    let (output, timeline) = freight(json!({"km": 100, "value": 40000, "budget": 150}));
    assert_eq!(
        (&output["carrier"], &output["insurer"]),
        (&json!("road"), &json!("flat")),
        "{timeline}"
    );
    let (_, timeline) = freight(json!({"km": 400, "value": 900000, "budget": 700}));
    assert!(
        timeline.contains("`no_provider`")
            && timeline
                .lines()
                .any(|line| line.contains("undo") && line.contains(" rail ")),
        "{timeline}"
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_travel_example_runs_against_its_http_services() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let text = std::fs::read_to_string(project().join("examples/travel/mesh-http.yaml")).unwrap();
    let folder = folder_with(&[(
        "mesh.yaml",
        &text.replace("127.0.0.1:7490", &listener.local_addr().unwrap().to_string()),
    )]);
    tokio::spawn(axum::serve(listener, travel::router()).into_future());
    let trip = |city: &str| {
        let mesh = folder.path().join("mesh.yaml");
        let input = json!({"city": city, "nights": 2}).to_string();
        run(&[
            "examples/travel/travel.yaml",
            "--mesh",
            mesh.to_str().unwrap(),
            "--input",
            &input,
        ])
    };
    let (output, timeline) = trip("São Paulo");
    assert_eq!(
        (&output["hotel"], &output["total"]),
        (&json!("Grand São Paulo"), &json!(801.0)),
        "{timeline}"
    );
    assert_eq!(output["events"]["tickets"], json!(["São Paulo Opera, row F"]));
    assert_eq!(trip("Venice").0["hotel"], "1 Canal Street, Venice");
    assert!(trip("Atlantis").1.contains("`no_flight`: nothing flies there"));
}

#[tokio::test]
async fn the_embedded_node_calls_its_function() {
    let order = async |input| serde_json::from_str::<Value>(&embedded::order(input).await.unwrap()).unwrap();
    assert_eq!(order(r#"{"items": 3}"#).await["output"], json!({"total": 36}));
    assert_eq!(order(r#"{"items": 0}"#).await["fault"]["type"], "bad_quantity");
}
