//! Test threads have stacks of 2 MiB.

use super::{assert_round_trip, read, type_of, value_of};
use selfserv_xml::schema::Type;
use serde_json::json;

/// `T0` uses `T1`, and so on to the last.
fn chain(count: usize, link: &str, last: &str) -> String {
    let named = |text: &str, at: usize| {
        text.replace("THIS", &format!("T{at}"))
            .replace("NEXT", &format!("T{}", at + 1))
    };
    (0..count)
        .map(|at| named(link, at))
        .chain([named(last, count)])
        .collect()
}

#[test]
fn long_and_doubling_chains_are_refused() {
    let int = "<simpleType name='THIS'><restriction base='xs:int'/></simpleType>";
    let empty = "<complexType name='THIS'/>";
    let group = "<group name='THIS'><sequence><element name='a'/></sequence></group>";
    for (count, link, last) in [
        (
            3000,
            "<simpleType name='THIS'><restriction base='NEXT'/></simpleType>",
            int,
        ),
        (
            50,
            "<simpleType name='THIS'><union memberTypes='NEXT NEXT'/></simpleType>",
            int,
        ),
        (
            3000,
            "<complexType name='THIS'><complexContent><extension base='NEXT'/></complexContent></complexType>",
            empty,
        ),
        (
            25,
            "<group name='THIS'><sequence><group ref='NEXT'/><group ref='NEXT'/></sequence></group>",
            group,
        ),
        (
            3000,
            "<group name='THIS'><choice><group ref='NEXT'/></choice></group>",
            group,
        ),
        (
            3000,
            "<attributeGroup name='THIS'><attributeGroup ref='NEXT'/></attributeGroup>",
            "<attributeGroup name='THIS'/>",
        ),
    ] {
        let (_, problems) = read(&chain(count, link, last));
        let is_bound = |message: &str| message.contains("at most") || message.contains("nested more");
        assert!(
            !problems.is_empty() && problems.iter().all(|it| is_bound(&it.message)),
            "{link}: {:?}",
            problems.first()
        );
    }
}

#[test]
fn many_copies_of_a_large_group_are_refused_once() {
    let members: String = (0..4000).map(|at| format!("<element name='e{at}'/>")).collect();
    let users = chain(
        20_000,
        "<group name='THIS'><choice><group ref='G'/></choice></group>",
        "",
    );
    let (_, problems) = read(&format!("<group name='G'><choice>{members}</choice></group>{users}"));
    let messages: Vec<_> = problems.iter().map(|problem| problem.message.as_str()).collect();
    assert_eq!(messages, ["the schema is too large once it is expanded"]);
}

#[test]
fn types_that_double_give_bounded_results() {
    let pair = "<element name='a' type='NEXT'/><element name='b' type='NEXT' minOccurs='999999' maxOccurs='999999'/>";
    let link = format!("<complexType name='THIS'><sequence>{pair}</sequence></complexType>");
    let of = read(&chain(3000, &link, "<complexType name='THIS'/>"))
        .0
        .type_named("T0")
        .unwrap();
    assert!(of.json_schema().to_string().len() < 4 << 20);
    assert!(value_of(&of.blank("v").content()).to_string().len() < 4 << 20);
}

#[test]
fn large_and_nested_counts_are_cheap() {
    let nested = |counts: &str| {
        let open = format!("<sequence {counts}>").repeat(4);
        let close = "</sequence>".repeat(4);
        type_of(&format!(
            "<complexType name='T'>{open}<element name='a' {counts}/>{close}</complexType>"
        ))
    };
    let many = |count| value_of(&"<a/>".repeat(count));
    assert_round_trip(&nested("maxOccurs='99999999999'"), &many(5000), "");
    assert_eq!(nested("minOccurs='0' maxOccurs='4'").validate(&many(1024)), Ok(()));
    assert!(nested("minOccurs='0' maxOccurs='4'").validate(&many(1025)).is_err());
}

#[test]
fn the_deepest_data_fits_the_stack() {
    let open = "<choice>".repeat(30);
    let close = "</choice>".repeat(30);
    let of = type_of(&format!(
        "<complexType name='T'>{open}<element name='t' type='T' minOccurs='0'/>{close}</complexType>"
    ));
    let deep = value_of(&("<t>".repeat(99) + &"</t>".repeat(99)));
    assert_round_trip(&of, &deep, "");
    for of in [of.clone(), Type::any()] {
        let too_deep = (0..100).fold(json!({}), |inner, _| json!({"t": inner}));
        assert!(
            of.from_json("v", &too_deep)
                .unwrap_err()
                .contains("nested more than 100")
        );
    }
}

#[test]
fn damaged_stored_types_are_refused() {
    let content = |particles| json!([{"complex": {"content": particles}}]);
    for types in [
        json!([]),
        json!([{"list": 0}]),
        json!([{"restriction": [1, {}]}, {"union": [0]}]),
        json!([{"restriction": ["string", {"patterns": ["("]}]}]),
        json!([{"restriction": ["int", {"limits": {"minInclusive": "x"}}]}]),
        json!([{"complex": {"text": 0}}]),
        json!([{"complex": {"attributes": [{"name": "a b", "type": "int"}]}}]),
        json!(["missing"]),
        content(json!([{"sequence": u64::MAX}])),
        content(json!([{"element": {"name": "<"}}])),
        content(json!([{"element": {"name": "a", "type": "int", "value": "x"}}])),
        content(json!([{"any": "skip"}, {"any": "skip"}])),
        content(json!(vec![json!({"choice": 1}); 4000])),
    ] {
        assert!(
            serde_json::from_value::<Type>(json!({"root": {"type": 0}, "types": types})).is_err(),
            "{types}"
        );
    }
    assert!(serde_json::from_value::<Type>(json!("nothing")).is_err());
}
