//! One node's people, and how they stand to each other.

use selfserv_language::source::{Diagnostic, Entry, Fields, Node, Reader, Value};
use serde::Serialize;
use std::collections::BTreeMap;

const MAX_PEOPLE: usize = 10_000;
const PRIVILEGES: [&str; 3] = ["administer", "pile", "chain"];
const RESTRICTIONS: [&str; 2] = ["in_order", "one_at_a_time"];

#[rustfmt::skip]
pub const PERSON_KEYS: &[&str] = &[
    "name", "roles", "capabilities", "position", "reports_to", "attributes", "privileges", "restrictions", "token", "sha256",
];

#[derive(Clone, Debug, Default, Serialize)]
pub struct Person {
    pub id: String,
    pub name: String,
    pub roles: Vec<String>,
    pub capabilities: Vec<String>,
    pub position: Option<String>,
    pub reports_to: Option<String>,
    pub attributes: serde_json::Value,
    pub privileges: Vec<&'static str>,
    pub restrictions: Vec<&'static str>,
}

/// Nobody reports to themselves, however indirectly.
#[derive(Clone, Debug, Default)]
pub struct People(BTreeMap<String, Person>);

impl People {
    /// `credentials` is given each person's entry, to find their token in.
    pub fn read<'n>(reader: &mut Reader, node: &'n Node, mut credentials: impl FnMut(&'n Entry, Fields<'n>)) -> Self {
        let entries = reader.map(node, "a map from ids to people").unwrap_or_default();
        let mut people = Self::default();
        if !(1..=MAX_PEOPLE).contains(&entries.len()) {
            reader.error(
                format!("a node has 1 to {MAX_PEOPLE} people"),
                node.span,
                "write one like `ann: {roles: [clerk]}`",
            );
            return people;
        }
        for entry in entries {
            reader.check_name(&entry.key, entry.key_span, "a person");
            let Some(fields) = reader.fields(&entry.node, "a person", PERSON_KEYS) else {
                continue;
            };
            let person = read_person(reader, &entry.key, fields);
            if let Some((manager, node)) = person.reports_to.as_ref().zip(fields.get("reports_to")) {
                if entries.iter().all(|other| other.key != *manager) {
                    let problem = Diagnostic::error(format!("there is no person `{manager}`"), node.span);
                    reader.report(problem.suggest(manager, entries.iter().map(|other| other.key.as_str())));
                } else if *manager == person.id || people.is_under(manager, &person.id) {
                    reader.error(
                        "these people report to each other",
                        node.span,
                        "a reporting line must end",
                    );
                    continue;
                }
            }
            credentials(entry, fields);
            people.0.insert(entry.key.clone(), person);
        }
        people
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, id: &str) -> Option<&Person> {
        self.0.get(id)
    }

    /// In the order of their ids.
    pub fn all(&self) -> impl Iterator<Item = &Person> {
        self.0.values()
    }

    /// Whether anybody answers to this name under that key of an offer.
    pub fn include(&self, key: &str, name: &str) -> bool {
        let has = |list: &[String]| list.iter().any(|it| it == name);
        match key {
            "roles" => self.all().any(|person| has(&person.roles)),
            "capabilities" => self.all().any(|person| has(&person.capabilities)),
            "positions" => self.all().any(|person| person.position.as_deref() == Some(name)),
            _ => self.get(name).is_some(),
        }
    }

    /// Whether one reports to the other, directly or not.
    pub fn is_under(&self, person: &str, manager: &str) -> bool {
        let above = |id: &str| self.get(id)?.reports_to.as_deref();
        std::iter::successors(above(person), |id| above(id)).any(|id| id == manager)
    }
}

fn read_person(reader: &mut Reader, id: &str, fields: Fields) -> Person {
    let list = |key: &str| match fields.get(key) {
        Some(Node {
            value: Value::List(items),
            ..
        }) => &items[..],
        other => other.map(std::slice::from_ref).unwrap_or_default(),
    };
    let mut texts = |key| {
        list(key)
            .iter()
            .filter_map(|it| reader.text(it, "a name"))
            .map(str::to_owned)
            .collect()
    };
    let roles = texts("roles");
    let capabilities = texts("capabilities");
    let mut text = |key| {
        fields
            .get(key)
            .and_then(|node| reader.text(node, "text"))
            .map(str::to_owned)
    };
    let name = text("name").unwrap_or(id.into());
    let position = text("position");
    let reports_to = text("reports_to");
    let mut words = |key, known: &[&'static str]| {
        let choices: Vec<_> = known.iter().map(|word| (*word, *word)).collect();
        list(key)
            .iter()
            .filter_map(|word| reader.choice(word, &choices))
            .collect()
    };
    let privileges = words("privileges", &PRIVILEGES);
    let restrictions = words("restrictions", &RESTRICTIONS);
    let attributes = fields
        .get("attributes")
        .filter(|node| reader.map(node, "a map").is_some());
    let attributes = attributes.map_or(serde_json::json!({}), Node::to_json);
    Person {
        id: id.into(),
        name,
        roles,
        capabilities,
        position,
        reports_to,
        attributes,
        privileges,
        restrictions,
    }
}
