//! A provider that has been taken over. The tests speak for it through Kafka, where they can also read its inbox.

use super::CHAIN;
use crate::harness::{NODES, until};
use crate::kafka::Cluster;
use prost::Message as _;
use selfserv_proto::flow::{self, Envelope, Header, Parent, envelope::Message};
use serde_json::json;

#[tokio::test]
async fn a_provider_cannot_start_stop_or_steer_what_the_tables_give_to_others() {
    let cluster = Cluster::new();
    let mesh = cluster.mesh_with(CHAIN, &NODES).await;
    mesh.home.result(json!(0)).await;
    let to_c = Envelope::decode(&cluster.read("c.inbox").await[0].value[..])
        .unwrap()
        .message
        .unwrap();
    mesh.services.hold("two");
    let id = mesh.home.start(json!(1)).await;
    mesh.services.called_times("two", 2).await;
    let record = cluster
        .read("b.inbox")
        .await
        .into_iter()
        .find(|record| record.key == id)
        .unwrap();
    let Envelope {
        header: Some(header),
        message: Some(to_b),
        ..
    } = Envelope::decode(&record.value[..]).unwrap()
    else {
        panic!()
    };
    let Message::Notification(flow::Notification {
        token: Some(token), to, ..
    }) = &to_b
    else {
        panic!()
    };

    let invented = format!(
        "0{}",
        id[1..].replacen(|_| true, if id[1..].starts_with('7') { "8" } else { "7" }, 1)
    );
    let call = Some(flow::CallId {
        path: token.path.clone(),
        coordinator: *to,
        serial: 1,
    });
    let invocation = flow::Invocation {
        id: call.clone(),
        service: "two".into(),
        ..Default::default()
    };
    let undo = flow::undo_record::Undo {
        provider: "c".into(),
        service: "three".into(),
        ..Default::default()
    };
    let undo_records = vec![flow::UndoRecord {
        kind: Some(flow::undo_record::Kind::Undo(undo)),
        ..Default::default()
    }];
    let parent = Some(Parent {
        node: "a".into(),
        instance: id.clone(),
        call: None,
    });
    let start = Message::StartChild(flow::StartChild {
        parent: parent.clone(),
        ..Default::default()
    });
    let cancel = Message::ControlChild(flow::ControlChild {
        order: flow::control_child::Order::Cancel.into(),
        parent,
    });
    let sweep = Message::Sweep(flow::Sweep {
        path: token.path.clone(),
        warrants: header.warrants.clone(),
        ..Default::default()
    });
    let by_name = Header {
        wrapper: "home".into(),
        service: "s".into(),
        ..Header::default()
    };
    let attempts = [
        ("b", &invented, &header, to_b.clone()),
        ("c", &id, &header, to_c),
        ("b", &id, &header, Message::Invocation(invocation.clone())),
        (
            "b",
            &id,
            &header,
            Message::Invocation(flow::Invocation {
                undoing: Some(Default::default()),
                ..invocation
            }),
        ),
        (
            "b",
            &id,
            &header,
            Message::Reply(flow::Reply {
                id: call,
                result: "666".into(),
                ..Default::default()
            }),
        ),
        ("b", &id, &header, Message::Freeze(Default::default())),
        ("b", &id, &header, sweep.clone()),
        ("home", &id, &header, sweep),
        ("home", &id, &header, cancel),
        (
            "home",
            &id,
            &header,
            Message::Report(flow::Report {
                undo_records,
                ..Default::default()
            }),
        ),
        ("home", &invented, &header, start.clone()),
        ("home", &invented, &by_name, start),
    ];
    for (epoch, (to, instance, header, message)) in attempts.iter().cloned().enumerate() {
        let envelope = Envelope {
            instance: instance.clone(),
            header: Some(header.clone()),
            message: Some(message),
            happened_at: None,
        };
        let refused = async || mesh.api(to).metric("messages_refused_total").await;
        let link = format!("1 {epoch} 1 1");
        let before = refused().await;
        let stamp = [("selfserv-from", "a"), ("selfserv-link", &link)];
        cluster
            .write(
                &format!("{to}.inbox"),
                record.partition,
                instance,
                envelope.encode_to_vec(),
                &stamp,
            )
            .await;
        until(&format!("the refusal of {envelope:?}"), async || {
            refused().await == before + 1
        })
        .await;
    }
    mesh.services.release("two");
    assert_eq!(mesh.home.output(&id).await, 1);
    assert_eq!(
        [mesh.services.calls("two"), mesh.services.calls("three")],
        [[0, 1], [0, 1]]
    );
    assert_eq!(mesh.home.rows("select count(*) from instances").await, json!([[2]]));
}

#[tokio::test]
async fn over_kafka_a_name_in_a_header_proves_nothing() {
    let cluster = Cluster::new();
    let mut mesh = cluster.mesh(CHAIN, &NODES).await;
    mesh.secure();
    mesh.start(&NODES).await;
    mesh.home.deploy(CHAIN).await;
    assert_eq!(mesh.home.result(json!(1)).await, 1);
    let signed = cluster.read("b.inbox").await.remove(0);
    let with = |name: &str, value: Option<&str>| {
        let headers = signed.raw_headers.iter().filter(|(known, _)| known != name).cloned();
        headers
            .chain(value.map(|value| (name.into(), value.into())))
            .collect::<Vec<_>>()
    };
    let altered = [&signed.value[..], &[0xf8, 1, 1]].concat();
    for (count, (node, value, headers, reason)) in [
        ("b", &signed.value, with("selfserv-signature", None), "it is not signed"),
        (
            "b",
            &signed.value,
            with("selfserv-from", Some("home")),
            "its certificate is not that of `home`",
        ),
        (
            "b",
            &signed.value,
            with("selfserv-link", Some("1 5 1 1")),
            "its signature does not fit",
        ),
        ("b", &altered, signed.raw_headers.clone(), "its signature does not fit"),
    ]
    .into_iter()
    .enumerate()
    {
        cluster
            .write_raw(&format!("{node}.inbox"), signed.partition, &signed.key, value, &headers)
            .await;
        let dead = cluster.until_read(&format!("{node}.dead"), count + 1).await;
        assert!(
            dead[count].headers["selfserv-reason"].contains(reason),
            "{reason}: {:?}",
            dead[count].headers["selfserv-reason"]
        );
    }
    // Nor can a question be moved to another node's topic.
    let question = cluster
        .read("b.control")
        .await
        .into_iter()
        .find(|it| it.raw_headers.iter().any(|it| it.1 == b"question"))
        .unwrap();
    cluster
        .write_raw("c.control", 0, &question.key, &question.value, &question.raw_headers)
        .await;
    assert!(cluster.until_read("c.dead", 1).await[0].headers["selfserv-reason"].contains("signature does not fit"));
    assert_eq!(mesh.services.requests("two").len(), 1);
}
