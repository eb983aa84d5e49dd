use super::{assert_round_trip, cases, type_of, value_of, xml};
use fastrand::Rng;
use regex::Regex;
use selfserv_xml::{
    Element,
    schema::{Schema, Type},
};
use serde_json::json;

/// A content model, and the same as a regular expression over the letters that name its elements.
fn particle(rng: &mut Rng, depth: usize) -> (String, String) {
    let min = [0, 1, 1, 2][rng.usize(..4)];
    let max = if rng.u8(..5) == 0 {
        String::new()
    } else {
        (min.max(1) + rng.usize(..3) / 2).to_string()
    };
    let counts = format!(
        "minOccurs='{min}' maxOccurs='{}'",
        if max.is_empty() { "unbounded" } else { &max }
    );
    if depth > 2 || depth > 0 && rng.bool() {
        let name = rng.char('a'..='d');
        return (
            format!("<element name='{name}' type='xs:string' {counts}/>"),
            format!("{name}{{{min},{max}}}"),
        );
    }
    let (kind, between) = if rng.bool() { ("sequence", "") } else { ("choice", "|") };
    let (members, expressions): (String, Vec<_>) = (0..rng.usize(1..4)).map(|_| particle(rng, depth + 1)).unzip();
    (
        format!("<{kind} {counts}>{members}</{kind}>"),
        format!("({}){{{min},{max}}}", expressions.join(between)),
    )
}

#[test]
fn content_models_agree_with_regular_expressions_and_survive_json() {
    let mut valid = 0;
    for seed in 0..400 {
        let rng = &mut Rng::with_seed(seed);
        let (model, expression) = particle(rng, 0);
        let of = type_of(&format!("<complexType name='T'>{model}</complexType>"));
        let regex = Regex::new(&format!("^{expression}$")).unwrap();
        assert_eq!(of.validate(&of.blank("v")), Ok(()), "{expression}");
        for _ in 0..60 {
            let names: String = (0..rng.usize(..7)).map(|_| rng.char('a'..='d')).collect();
            let element = Element::new("v", names.chars().map(|name| Element::new(&name.to_string(), [])));
            assert_eq!(
                of.validate(&element).is_ok(),
                regex.is_match(&names),
                "{expression}: {names}"
            );
            if regex.is_match(&names) {
                assert_round_trip(&of, &element, &expression);
                valid += 1;
            }
        }
    }
    assert!(valid > 2000, "{valid}");
}

/// Puts another of the text's own words, or a troublesome one, in the place of a word.
fn garbled(rng: &mut Rng, text: &str, words: &Regex) -> String {
    let found: Vec<_> = words.find_iter(text).collect();
    let others = [
        "0",
        "1",
        "2",
        "4294967295",
        "",
        "T",
        "é",
        "anyType",
        "string",
        "all",
        "list",
        "choice",
    ];
    let other = if rng.bool() {
        rng.choice(&found).unwrap().as_str()
    } else {
        rng.choice(others).unwrap()
    };
    let mut text = text.to_string();
    text.replace_range(rng.choice(&found).unwrap().range(), other);
    text
}

fn exercise(of: &Type, values: &[(bool, &str)], context: &str) {
    for element in values.iter().map(|(_, text)| value_of(text)).chain([of.blank("v")]) {
        if let Ok(back) = of.from_json("v", &of.to_json(&element)) {
            assert_eq!(xml(&back.to_string()), back, "{context}");
            assert!(
                of.validate(&element).is_err() || of.validate(&back).is_ok(),
                "{context}\n{element}\n{back}"
            );
        }
    }
    assert!(of.json_schema().is_object());
}

#[test]
fn garbled_schemas_and_stored_types_are_refused_or_work() {
    let rng = &mut Rng::with_seed(1);
    let words = Regex::new(r"\w+").unwrap();
    let mut working = [0, 0];
    for (source, values) in cases()
        .iter()
        .filter(|(source, _)| source.contains('<') && !source.contains("pattern"))
    {
        let stored = json!(type_of(source)).to_string();
        for _ in 0..60 {
            let text = garbled(rng, &stored, &words);
            if let Ok(of) = serde_json::from_str::<Type>(&text) {
                exercise(&of, values, &text);
                working[0] += 1;
            }
            let text = format!("<schema>{}</schema>", garbled(rng, source, &words));
            if let Some(of) = Element::parse(&text)
                .ok()
                .and_then(|it| Schema::read(&it).0.type_named("T").ok())
            {
                exercise(&serde_json::from_value(json!(of)).expect(&text), values, &text);
                working[1] += 1;
            }
        }
    }
    assert!(working.iter().all(|count| *count > 50), "{working:?}");
}
