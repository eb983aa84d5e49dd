//! The published schemas, the examples and the definitions in the docs agree with the code.

use crate::cli::outcome;
use crate::harness::selfserv;
use selfserv_language::source::{self, Diagnostics, Source};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

fn schema(format: &str) -> Value {
    serde_json::from_str(&outcome(selfserv(Path::new(".")).args(["schema", format])).1).unwrap()
}

pub fn files_under(path: PathBuf) -> Vec<PathBuf> {
    match std::fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files_under(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

#[test]
fn the_schemas_have_exactly_the_keys_that_are_read() {
    use selfserv_language::definition::keys as definition;
    use selfserv_node::mesh::keys as mesh;
    for (format, pointer, keys) in [
        ("definition", "", definition::TOP),
        ("definition", "/$defs/region", definition::REGION),
        ("definition", "/$defs/state", definition::STATE),
        ("definition", "/$defs/transition/anyOf/1", definition::TRANSITION),
        ("definition", "/$defs/each", definition::EACH),
        ("definition", "/$defs/rule", definition::RULE),
        ("definition", "/$defs/action/anyOf/1", definition::ACTION),
        ("definition", "/$defs/retry", definition::RETRY),
        ("definition", "/$defs/state/properties/undo", definition::UNDO),
        ("definition", "/$defs/human", definition::HUMAN),
        ("definition", "/$defs/offer", definition::OFFER),
        ("definition", "/$defs/rules/anyOf/1", definition::RULES),
        ("mesh", "/$defs/person", mesh::PERSON),
        ("policies", "", definition::POLICY_SET),
        ("policies", "/$defs/policy", definition::POLICY),
        ("policies", "/$defs/policy_rule", definition::POLICY_RULE),
        ("mesh", "", mesh::TOP),
        ("mesh", "/$defs/node", mesh::NODE),
        ("mesh", "/$defs/service", mesh::SERVICE),
        ("mesh", "/$defs/callback", mesh::CALLBACK),
        ("mesh", "/$defs/kafka", mesh::KAFKA),
        ("mesh", "/$defs/kafka_tls", mesh::KAFKA_TLS),
        ("mesh", "/$defs/tls", mesh::TLS),
        ("mesh", "/$defs/token", mesh::TOKEN),
        ("mesh", "/$defs/node_kafka", mesh::NODE_KAFKA),
        ("mesh", "/$defs/sasl", mesh::SASL),
        ("mesh", "/$defs/kafka_binding", mesh::KAFKA_BINDING),
        ("mesh", "/$defs/trigger", mesh::TRIGGER),
        ("mesh", "/$defs/community", mesh::CHARTER),
        ("mesh", "/$defs/member", mesh::MEMBER),
        ("mesh", "/$defs/join", mesh::JOIN),
        ("mesh", "/$defs/policy", mesh::POLICY),
        ("mesh", "/$defs/quality", mesh::QUALITY),
        ("mesh", "/$defs/sealed_bid", mesh::SEALED_BID),
        ("mesh", "/$defs/english", mesh::ENGLISH),
    ] {
        let schema = schema(format);
        let listed: BTreeSet<&str> = schema.pointer(pointer).unwrap()["properties"]
            .as_object()
            .unwrap()
            .keys()
            .map(String::as_str)
            .collect();
        assert_eq!(listed, keys.iter().copied().collect(), "{format} {pointer}");
    }
    assert!(!jsonschema::is_valid(
        &schema("definition"),
        &json!({"service": "s", "states": {"a": {"wait": 5}}})
    ));
    assert!(!jsonschema::is_valid(
        &schema("mesh"),
        &json!({"nodes": {"a": {"peer": "localhost"}}})
    ));
}

#[test]
fn every_example_and_every_whole_file_in_the_docs_is_valid() {
    let [definition_schema, policies_schema, rules_schema, mesh_schema] =
        ["definition", "policies", "rules", "mesh"].map(schema);
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut definitions = 0;
    let mut meshes = 0;
    for path in ["examples", "docs", "README.md"]
        .into_iter()
        .flat_map(|name| files_under(root.join(name)))
    {
        if path.extension().is_some_and(|extension| extension == "png") {
            continue;
        }
        let text = std::fs::read_to_string(&path).unwrap();
        let blocks = match path.extension().unwrap().to_str() {
            Some("yaml") => vec![text.as_str()],
            _ => text
                .split("```yaml\n")
                .skip(1)
                .map(|block| block.split("```").next().unwrap())
                .collect(),
        };
        for block in blocks {
            let source = Source::new(path.display().to_string(), block.as_bytes());
            let json = source::parse(&source, &mut Diagnostics::default())
                .unwrap_or_else(|| panic!("{block}"))
                .to_json();
            let (diagnostics, schema) = if json.get("service").and(json.get("states")).is_some() {
                definitions += 1;
                (selfserv_language::load(&source).1, &definition_schema)
            } else if json.get("policy_set").is_some() {
                (selfserv_language::load(&source).1, &policies_schema)
            } else if json.get("rule_set").is_some() {
                (selfserv_language::load(&source).1, &rules_schema)
            } else if json.get("nodes").is_some() {
                meshes += 1;
                (
                    selfserv_node::mesh::read(
                        &source,
                        &|name| {
                            Some(
                                if name == "API" {
                                    "127.0.0.1:7400"
                                } else {
                                    "http://127.0.0.1:9000"
                                }
                                .into(),
                            )
                        },
                        &|_| true,
                    )
                    .1,
                    &mesh_schema,
                )
            } else {
                continue;
            };
            assert_eq!(diagnostics.error_count(), 0, "{}", diagnostics.render(&source, false));
            jsonschema::validate(schema, &json).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        }
    }
    assert!(definitions > 2 && meshes > 1);
}

#[test]
fn each_resource_and_data_pattern_that_is_supported_names_a_test_that_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let tests: String = files_under(root.join("tests/mesh"))
        .iter()
        .map(|it| std::fs::read_to_string(it).unwrap())
        .collect();
    let page = std::fs::read_to_string(root.join("docs/resource-and-data-patterns.md")).unwrap();
    let rows = page
        .lines()
        .map(|line| line.split('|').map(str::trim).collect::<Vec<_>>());
    let rows: Vec<_> = rows
        .filter(|cells| cells.get(1).is_some_and(|number| number.parse::<u8>().is_ok()))
        .collect();
    assert_eq!(rows.len(), 43 + 40);
    for cells in rows.iter().filter(|cells| cells[3] != "no") {
        assert!(
            tests.contains(&format!("fn {}()", cells[5].trim_matches('`'))),
            "{cells:?}"
        );
    }
}
