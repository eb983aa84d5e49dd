//! Certificates between peers.

use super::CHAIN;
use crate::cli::outcome;
use crate::harness::{Mesh, NODES, Relay, until};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair};
use serde_json::json;
use std::fs;

async fn secured() -> Mesh {
    let mut mesh = Mesh::new(CHAIN).await;
    mesh.secure();
    mesh
}

#[tokio::test]
async fn certificates_and_then_the_authority_are_replaced_with_no_restart() {
    let mut mesh = secured().await;
    let relay = Relay::to(mesh.file["nodes"]["a"]["peer"].as_str().unwrap()).await;
    mesh.start(&NODES[1..]).await;
    mesh.start_with("home", |own| own["nodes"]["a"]["peer"] = relay.address().into())
        .await;
    mesh.home.deploy(CHAIN).await;
    assert_eq!(mesh.home.result(json!("in the clear")).await, "in the clear");
    assert!(!relay.has_seen("in the clear") && relay.has_seen("h2"));

    let expiry = async || mesh.api("a").metric("certificate_expiry_timestamp_seconds").await;
    let before = expiry().await;
    let old = fs::read_to_string(mesh.path("pki/ca.pem")).unwrap();
    let loads = |count| {
        NODES
            .iter()
            .all(|node| mesh.log(node).matches("has loaded new TLS files").count() >= count)
    };
    fs::write(mesh.path("pki/a.pem"), "half written").unwrap();
    until("the complaint", async || {
        mesh.log("a").contains("are not in use: cannot use")
    })
    .await;
    assert_eq!(mesh.home.result(json!(1)).await, 1);
    mesh.tool(&["pki", "--mesh", "mesh.json", "--renew", "--days", "400"]);
    until("the new certificates", async || loads(1)).await;
    assert_eq!((expiry().await - before) / 86_400, 35);

    ["ca.pem", "ca.key"]
        .iter()
        .for_each(|file| fs::remove_file(mesh.path("pki").join(file)).unwrap());
    mesh.tool(&["pki", "--mesh", "mesh.json", "--renew"]);
    until("the new authority", async || loads(2)).await;
    assert_eq!(mesh.api("home").result(json!(2)).await, 2);
    assert!(
        mesh.home.try_send("GET", "/healthz", &[], "").await.is_none(),
        "a client of {old}"
    );
}

#[tokio::test]
async fn a_node_is_who_its_certificate_says() {
    let mut mesh = secured().await;
    mesh.start(&["home", "c"]).await;
    // `a` has been taken over, and sets up as `b` with its own key.
    mesh.start_with("b", |own| {
        own["nodes"]["a"]["tls"] = json!({"name": "elsewhere"});
        own["nodes"]["b"]["tls"] = json!({"name": "a", "certificate": "pki/a.pem", "key": "pki/a.key"});
    })
    .await;
    let own = "{service: s, states: {only: {call: c/three}}}";
    let refused = mesh.api("b").post("/v1/services", own).await;
    assert!(
        refused.code == 424 && refused.text.contains("its certificate is not that of `b`"),
        "{}",
        refused.text
    );
    let deceived = mesh.home.post("/v1/services", own.replace("c/three", "b/two")).await;
    assert!(
        deceived.code == 424 && deceived.text.contains("not valid for name"),
        "{}",
        deceived.text
    );

    // Nor does it help to have the right name from another authority, or to have no TLS.
    mesh.kill("b");
    mesh.write_file("other.json", &json!({"tls": "other", "nodes": {"b": {}}}));
    mesh.tool(&["pki", "--mesh", "other.json"]);
    let foreign = json!({"ca": "other/ca.pem", "certificate": "other/b.pem", "key": "other/b.key"});
    mesh.start_with("b", |own| own["nodes"]["b"]["tls"] = foreign).await;
    let address = mesh.api("b").address;
    let refused = crate::harness::Api::trusting(address.clone(), Some(&mesh.path("other/ca.pem")))
        .post("/v1/services", own)
        .await;
    assert_eq!(refused.code, 424, "{}", refused.text);
    mesh.kill("b");
    mesh.start_with("b", |own| drop(own.as_object_mut().unwrap().remove("tls")))
        .await;
    assert_eq!(
        crate::harness::Api::at(address).post("/v1/services", own).await.code,
        424
    );
    assert_eq!(
        mesh.api("c").get("/v1/status").await.json["nodes"][0]["deployments"],
        json!([])
    );
}

#[tokio::test]
async fn a_company_s_own_certificate_works_and_an_unfit_one_is_refused_at_the_start() {
    let mut mesh = secured().await;
    let authority = |name: &str| {
        let mut parameters = CertificateParams::default();
        parameters.distinguished_name.push(DnType::CommonName, name);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        (
            parameters,
            KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap(),
        )
    };
    let root = authority("root");
    let issuing = authority("issuing");
    let root = CertifiedIssuer::self_signed(root.0, root.1).unwrap();
    let issuing = CertifiedIssuer::signed_by(issuing.0, issuing.1, &root).unwrap();
    let key = KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let mut parameters = CertificateParams::new(["mesh.b.example".into()]).unwrap();
    parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let chain = parameters.signed_by(&key, &issuing).unwrap().pem() + &issuing.pem();
    parameters.not_after = rcgen::date_time_ymd(2020, 1, 1);
    let expired = parameters.signed_by(&key, &issuing).unwrap().pem() + &issuing.pem();
    let files = [
        ("root.der", root.der().to_vec()),
        ("b.crt", chain.replace('\n', "\r\n").into()),
        ("b.key", key.serialize_pem().into()),
        ("old.crt", expired.into()),
    ];
    for (name, bytes) in files.iter() {
        fs::write(mesh.path(name), bytes).unwrap();
    }
    let sound = json!({"name": "mesh.b.example", "ca": "root.der", "certificate": "b.crt", "key": "b.key"});
    for (key, value, reason) in [
        ("certificate", "old.crt", "expired"),
        ("name", "b.example", "not valid for name"),
        ("ca", "pki/ca.pem", "not issued by that node's `ca`"),
        ("key", "pki/b.key", "does not go with the key"),
        ("key", "b.crt", "has no private key"),
        ("key", "none.key", "`selfserv pki` makes"),
        ("name", "a", "two nodes would both be `a`"),
    ] {
        mesh.file["nodes"]["b"]["tls"] = sound.clone();
        mesh.file["nodes"]["b"]["tls"][key] = value.into();
        let (code, _, said) = outcome(&mut mesh.command("b", "b"));
        assert!(code == 1 && said.contains(reason), "{reason}: {said}");
    }
    mesh.file["nodes"]["b"]["tls"] = sound;
    mesh.start(&["home", "a", "c"]).await;
    mesh.start_with("b", |_| ()).await;
    mesh.home.deploy(CHAIN).await;
    assert_eq!(mesh.home.result(json!(1)).await, 1);
}

/// The addresses are reserved for documentation. No machine has them, so nothing can listen there.
#[tokio::test]
async fn beyond_loopback_a_node_needs_tls_and_tokens_or_insecure() {
    let mut mesh = secured().await;
    let secure = mesh.file.clone();
    let tokens = json!({"t": {"token": "0123456789abcdef", "roles": "read"}});
    for (has_tls, node, key, value, reason) in [
        (
            false,
            "home",
            "api",
            "192.0.2.1:7400",
            "listen on 192.0.2.1:7400: beyond loopback a node needs TLS",
        ),
        (
            false,
            "home",
            "peer",
            "192.0.2.1:7401",
            "listen on 192.0.2.1:7401: beyond loopback a node needs TLS",
        ),
        (
            false,
            "home",
            "listen",
            "192.0.2.1",
            "listen on 192.0.2.1: beyond loopback a node needs TLS",
        ),
        (true, "home", "api", "192.0.2.1:7400", "an API needs tokens"),
        (true, "home", "listen", "192.0.2.1", "an API needs tokens"),
    ] {
        mesh.file = secure.clone();
        mesh.file
            .as_object_mut()
            .unwrap()
            .retain(|key, _| has_tls || key != "tls");
        mesh.file["nodes"][node][key] = value.into();
        let (code, _, said) = outcome(&mut mesh.command("home", "home"));
        assert!(
            code == 1 && said.contains(reason) && !mesh.path("home").exists(),
            "{reason}: {said}"
        );
        assert!(
            outcome(mesh.command("home", "tried").arg("--insecure"))
                .2
                .contains("cannot listen on")
        );
        mesh.file["nodes"]["home"]["tokens"] = tokens.clone();
        assert_eq!(
            outcome(&mut mesh.command("home", "tried"))
                .2
                .contains("cannot listen on"),
            has_tls
        );
    }
}
