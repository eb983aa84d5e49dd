//! Idempotency keys that one version has seen, and the other is given again.

use crate::mixed_mesh::MixedMesh;
use crate::setups::WRAPPER_UPGRADED;

async fn start_under(mesh: &MixedMesh, key: &str) -> String {
    let headers = [("idempotency-key", key)];
    let answer = mesh
        .home
        .try_send("POST", "/v1/services/s/instances", &headers, "{}")
        .await
        .unwrap();
    answer.json["id"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_key_that_the_release_saw_in_quotes_finds_its_instance_in_either_spelling() {
    let scenario = async |mesh: &mut MixedMesh| {
        mesh.launch("a/one").await;
        mesh.home
            .deploy("{service: s, states: {one: {call: a/one, next: end_it}, end_it: {receive: go}}}")
            .await;
        let ended = start_under(mesh, r#""ended""#).await;
        mesh.home.signal(&ended, "go", ().into()).await;
        mesh.home.end(&ended).await;
        let running = start_under(mesh, r#""running""#).await;
        let bare = start_under(mesh, "bare").await;
        let twins = [start_under(mesh, r#""twin""#).await, start_under(mesh, "twin").await];
        assert_ne!(twins[0], twins[1], "the release takes them for two keys");

        mesh.upgrade_here().await;

        for (key, id) in [("ended", ended), ("running", running), ("bare", bare)] {
            assert_eq!(start_under(mesh, key).await, id);
            assert_eq!(start_under(mesh, &format!("\"{key}\"")).await, id);
        }
        assert_eq!(
            [start_under(mesh, r#""twin""#).await, start_under(mesh, "twin").await],
            twins
        );
    };
    WRAPPER_UPGRADED.run(scenario).await;
}
