use crate::{Repository, arguments, summary, update};
use selfserv_proto::trace::Status::{Completed, Failed, Frozen, Running};
use serde_json::{Value, json};

fn all_pages(repository: &Repository, query: &str) -> Value {
    let mut ids = Vec::new();
    let mut after = String::new();
    loop {
        let page = repository
            .reader()
            .list(&arguments(&format!("{query}&limit=37&after={after}")))
            .unwrap();
        ids.extend(
            page["instances"]
                .as_array()
                .unwrap()
                .iter()
                .map(|instance| json!([instance["id"]])),
        );
        let Some(next) = page["next"].as_str() else {
            return ids.into();
        };
        after = next.into();
    }
}

#[test]
fn pages_have_what_sql_finds_once_each_however_the_instances_arrived() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut updates = Vec::new();
    for number in 0..900 {
        // Many start in the same millisecond, and some arrive long after their time.
        let at = 10_000
            + if number % 50 == 0 {
                random.i64(0..300)
            } else {
                number / 3
            };
        let history = [
            (Running, at),
            (
                [Completed, Completed, Failed, Frozen, Running][random.usize(..5)],
                at + 1,
            ),
        ];
        let padding = "x".repeat(if number == 300 { 20_000 } else { 0 });
        let city = ["Lyon", "Besançon", "a \"b\""][random.usize(..3)];
        let input = json!({"order": number, "trip": {"city": city}, "tags": [number % 7, true], "padding": padding})
            .to_string();
        let input = if number % 2 == 0 {
            input.replace('ç', "\\u00e7")
        } else {
            input
        };
        updates.push(update(
            summary(&format!("i{}", random.u64(..)), ["s", "t"][random.usize(..2)], &history),
            &input,
            vec![],
            "",
        ));
    }
    let repository = Repository::of(&updates);
    for (query, condition) in [
        ("", "true"),
        ("service=t&status=failed", "service = 't' and status = 'failed'"),
        ("status=frozen", "status = 'frozen'"),
        (
            "status=running&version=v1&service=s",
            "status = 'running' and service = 's'",
        ),
        (
            "from=10100&to=1970-01-01T00:00:10.2Z",
            "started_at between 10100 and 10199",
        ),
        ("input.order=300", "input ->> 'order' = 300"),
        ("input.order=899&input.tags=true", "input ->> 'order' = 899"),
        (
            "input.trip.city=Besançon&input.tags=3",
            "input ->> '$.trip.city' = 'Besançon' and input ->> '$.tags[0]' = 3",
        ),
        ("input.trip.city=a \"b\"", "input ->> '$.trip.city' = 'a \"b\"'"),
    ] {
        let expected = repository.sql(&format!(
            "select id from instances where {condition} order by started_at desc, id desc"
        ));
        assert!(
            expected != json!([]) && all_pages(&repository, query) == expected,
            "{query}"
        );
    }
    for query in [
        "service=u",
        "version=2",
        "input.trip.city=Lyo",
        "input.city=Lyon",
        "from=1s",
    ] {
        assert_eq!(all_pages(&repository, query), json!([]), "{query}");
    }
    for (query, said) in [
        ("statsu=failed", "did you mean `status`"),
        ("state=failed", "there are `service`"),
        ("status=done", "unknown `status`"),
        ("after=x", "`next`"),
    ] {
        assert!(
            repository
                .reader()
                .list(&arguments(query))
                .unwrap_err()
                .to_string()
                .contains(said),
            "{query}"
        );
    }
}

#[test]
fn a_number_is_found_however_it_is_spelt_and_text_only_as_it_is() {
    for (value, found, missed) in [
        ("1.0", &["1.0", "1", "1.00", "1e0"][..], &["1.5", "01", "10"][..]),
        ("1", &["1", "1.0"], &["1."]),
        ("-2.50", &["-2.5", "-2.50"], &["2.5"]),
        (r#""1.0""#, &["1.0"], &["1", "1.00"]),
        (r#""1""#, &["1"], &["1.0"]),
    ] {
        let input = format!(r#"{{"k":{value}}}"#);
        let repository = Repository::of(&[update(summary("i", "s", &[(Running, 0)]), &input, vec![], "")]);
        for asked in found.iter().chain(missed) {
            let is_found = all_pages(&repository, &format!("input.k={asked}")) == json!([["i"]]);
            assert_eq!(is_found, found.contains(asked), "{value} by {asked}");
        }
    }
}
