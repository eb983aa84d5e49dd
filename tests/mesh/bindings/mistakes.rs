//! Services that a mesh file describes wrongly.

use crate::cli::{folder_with, outcome};
use crate::harness::selfserv;

#[test]
fn each_mistake_is_named_and_no_secret_is_shown() {
    for (service, words) in [
        (
            "{http: 'http://${ input.host }/x'}",
            "host and port of a URL cannot depend on the request",
        ),
        (
            "{http: 'http://example.org${ input.rest }'}",
            "host and port of a URL cannot depend on the request",
        ),
        (
            "{http: '${ input.url }'}",
            "host and port of a URL cannot depend on the request",
        ),
        ("{http: 'http://h/${ city }'}", "perhaps `input.city`"),
        ("{http: 'http://u:${env:LINES}@h/'}", "this is not an HTTP URL"),
        (
            "{http: 'http://h/', headers: {Host: other}}",
            "the node sets `Host` itself",
        ),
        (
            "{http: 'http://h/', headers: {X-Key: '${env:LINES}'}}",
            "a header is one line",
        ),
        (
            "{http: 'http://h/', headers: {X-Key: '${file:nowhere}'}}",
            "nowhere: No such file",
        ),
        ("{http: 'http://h/', method: FETCH}", "`FETCH` is not a choice"),
        ("{http: 'http://h/', timeout: 0s}", "a duration above 0"),
        ("{http: 'http://h/', callback: true}", "give the node an `api` address"),
        (
            "{http: 'https://h/', ca: s.yaml}",
            "s.yaml as its `ca`: it has no certificate",
        ),
        ("{grpc: 'http://h:1'}", "`method` is missing"),
        (
            "{grpc: 'http://h:1', method: a.B/C, descriptors: s.yaml}",
            "protoc --include_imports",
        ),
        ("{http: 'http://h:99999/'}", "this is not an HTTP URL"),
        ("{http: 'http://h/', headers: {X-Key: '${TOKEN}'}}", "`${env:NAME}`"),
        ("{http: 'http://h/', retries: 3}", "it goes under `attempts`"),
        ("{exec: ['ls -l']}", "`ls -l` is not a program"),
        ("{exec: [ls], dir: nowhere}", "nowhere, is not a folder"),
        ("{community: {select: rank}}", "with its expression"),
        (
            "{community: {select: {rank: history.relability}}}",
            "did you mean `reliability`?",
        ),
        ("{exec: 'ls -l'}", "there is no shell"),
        ("{exec: [ls, '${ input.folder }']}", "cannot depend on the request"),
        ("{exec: [ls], query: {a: 1}}", "it goes with `http`"),
        ("{community: {members: [n/x]}}", "n/x → n/x"),
        ("{community: {members: [book]}}", "write `node/book`"),
        ("{community: {members: [far/book]}}", "the mesh has no node `far`"),
        ("{community: {members: [n/y, n/y]}}", "listed twice"),
        (
            "{community: {members: [{service: n/y, bid: m/quote}]}}",
            "only services of its own node",
        ),
        (
            "{community: {members: [{service: n/y, when: 'stars > 3'}]}}",
            "there is no `stars` here",
        ),
        (
            "{community: {members: [{service: n/y, price: cheap}]}}",
            "a number from 0",
        ),
        ("{community: {select: round-robin}}", "did you mean `round_robin`?"),
        ("{community: {select: {sealed_bid: {step: 5}}}}", "has no key `step`"),
        ("{community: {members: [m/pool]}}", "m/pool → n/x → m/pool"),
        ("{reply: 1, joins: [n/y]}", "`n/y` is not a community"),
        (
            "{reply: 1, joins: [{community: m/pool, lease: 1ms}]}",
            "this lease is out of range",
        ),
    ] {
        let pool = if service.contains("members: [m/pool]") {
            "{members: [n/x]}"
        } else {
            "{}"
        };
        let mesh = format!(
            "nodes: {{n: {{services: {{x: {service}, y: {{reply: 1}}}}}}, m: {{services: {{pool: {{community: {pool}}}}}}}}}"
        );
        let folder = folder_with(&[("mesh.yaml", &mesh), ("s.yaml", "{service: s, states: {a: }}")]);
        let (code, _, errors) = outcome(
            selfserv(folder.path())
                .args(["run", "s.yaml"])
                .env("LINES", "hidden\nhidden"),
        );
        assert!(
            code == 1 && errors.contains(words) && !errors.contains("hidden"),
            "{service}\n{errors}"
        );
    }
}
