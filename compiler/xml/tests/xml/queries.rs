//! XQuery, through its public interface.

mod analysis;
mod bounds;
mod refusals;

use selfserv_xml::Element;
use selfserv_xml::query::{Context, Item, Query};

/// 2030-01-15T12:00:00Z.
const NOW: i64 = 1_894_708_800_000;

fn data() -> Element {
    Element::parse(include_str!("queries/data.xml")).unwrap()
}

/// Each query of the table, with what Saxon gives for it.
fn cases() -> impl Iterator<Item = (&'static str, &'static str)> {
    let lines = include_str!("queries/cases.txt")
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'));
    lines.map(|line| line.split_once(" ==> ").unwrap())
}

fn run(text: &str, root: &Element) -> Result<Vec<Item>, String> {
    Query::parse(text)
        .map_err(|problem| problem.message)?
        .evaluate(&Context { root, now: NOW })
}

fn spell(outcome: &Result<Vec<Item>, String>) -> String {
    let spell = |item: &Item| match item {
        Item::Element(element) => element.to_string(),
        Item::Text(text) => format!("[{text}]"),
    };
    match outcome {
        Ok(items) if items.is_empty() => "nothing".into(),
        Ok(items) => items.iter().map(spell).collect(),
        Err(_) => "error".into(),
    }
}

#[test]
fn queries_give_what_saxon_gives() {
    let root = data();
    let mut wrong = Vec::new();
    for (text, expected) in cases() {
        assert_eq!(Query::parse(text).err(), None, "{text}");
        let outcome = run(text, &root);
        if spell(&outcome) != expected {
            wrong.push(format!(
                "{text}\n  expected {expected}\n   but got {} {:?}",
                spell(&outcome),
                outcome.err()
            ));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn a_predicate_is_the_effective_boolean_value() {
    let table = [
        ("/Net/flag", Some(true)),
        ("/Net/flag/text()", Some(true)),
        ("/Net/none/text()", Some(false)),
        ("/Net/flag = 'true'", Some(false)),
        ("'false'", Some(true)),
        ("0.0", Some(false)),
        ("number(/Net/who)", Some(false)),
        ("1, 2", None),
        ("current-date()", None),
    ];
    for (text, expected) in table {
        assert_eq!(
            Query::parse(text)
                .unwrap()
                .holds(&Context {
                    root: &data(),
                    now: NOW
                })
                .ok(),
            expected,
            "{text}"
        );
    }
}

#[test]
fn a_document_is_given_as_its_root_element() {
    assert_eq!(run("/", &data()), Ok(vec![Item::Element(data())]));
}

#[test]
fn names_lose_their_namespaces() {
    let text = r#"<p:x xmlns:p="urn:p" xmlns="urn:q" xsi:nil="true">{/*/*:n}</p:x>"#;
    assert_eq!(spell(&run(text, &data())), r#"<x nil="true"><n>7</n></x>"#);
}

#[test]
fn a_query_can_be_shared_between_threads() {
    let query = Query::parse("/Net/n = 7").unwrap();
    let holds = || {
        query.holds(&Context {
            root: &data(),
            now: NOW,
        })
    };
    assert_eq!(std::thread::scope(|scope| scope.spawn(holds).join().unwrap()), Ok(true));
}
