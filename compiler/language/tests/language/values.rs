use crate::with_node_stack;
use selfserv_language::data::{EvaluationError, Evaluator, Template, format_duration, parse_duration};
use selfserv_language::source::{self, Diagnostics, Source};
use serde_json::{Value, json};

const X: &str = r#"{"id":9007199254741017,"big":18446744073709551615,"n":2,"price":1.25,"text":"${ 1 + 1 }","z":null,"m":{"b":1,"c":2,"a":3}}"#;

fn render(template: impl Into<Value>) -> Result<String, EvaluationError> {
    let lookup = |name: &str| matches!(name, "x" | "list").then(|| X.into());
    let template = Template::try_from(template.into()).unwrap();
    // What a provider evaluates has been through the stored form.
    let template: Template = serde_json::from_value(json!(template)).unwrap();
    Evaluator::new(&lookup)
        .render(&template)
        .map(|json| String::from_utf8(json.into()).unwrap())
}

#[test]
fn templates_give_these_values() {
    for (template, expected) in [
        ("${ x }", X),
        ("${ x.id + 1 }", "9007199254741018"),
        ("${ x.big - 1 }", "18446744073709551614"),
        ("${ x.n * x.price }", "2.5"),
        ("${ x.price + 1 }", "2.25"),
        ("${ 7 / x.n }", "3"),
        ("${ 7.0 / x.n }", "3.5"),
        ("${ x.n > x.price && x.n == 2.0 }", "true"),
        ("${ [1, 2].map(i, i * 0.5) }", "[0.5,1.0]"),
        ("${ x.text }", r#""${ 1 + 1 }""#),
        ("$${ x }", r#""${ x }""#),
        ("$5 $${ a } ${ x.n }$", r#""$5 ${ a } 2$""#),
        (" ${ x.n }", r#"" 2""#),
        ("${ x.n }${ x.n }", r#""22""#),
        ("${ x.z } ${ [1, 'a'] } ${ 'b' }", r#""null [1,\"a\"] b""#),
        ("${ {'k': '}'}.k }", r#""}""#),
        ("${ x.m.map(key, key) }", r#"["a","b","c"]"#),
        ("${ {'b': 1, 'a': 2} }", r#"{"a":2,"b":1}"#),
        ("${ unset }", "null"),
        ("${ unset == null }", "true"),
        ("${ has(x.nope) ? 1 : x.?nope.orValue(2) }", "2"),
        ("${ type(x.n) == int }", "true"),
        ("${ list.n }", "2"),
        ("${ math.greatest(1, x.n) }", "2"),
        ("${ ['a', 'b'].join('-').upperAscii() }", r#""A-B""#),
        (
            "${ timestamp('2030-01-01T00:00:00Z') + duration('90m') }",
            r#""2030-01-01T01:30:00Z""#,
        ),
    ] {
        assert_eq!(render(template).as_deref(), Ok(expected), "{template}");
    }
    assert_eq!(
        render(json!({"z": ["${ x.n }", true], "a\"": 1.5})).unwrap(),
        r#"{"z":[2,true],"a\"":1.5}"#
    );
}

#[test]
fn what_cannot_be_evaluated_says_why() {
    with_node_stack(|| {
        for (template, cause) in [
            ("${ x.nope }", "there is no field `nope`"),
            ("${ x.n / 0 }", "division by zero"),
            ("${ x.n + 'a' }", "`+` does not apply to int and string"),
            ("${ x.z + 1 }", "`+` does not apply to null_type and int"),
            ("${ 1.0 / 0.0 }", "JSON cannot hold"),
            ("${ 9223372036854775807 + x.n }", "Overflow"),
            ("${ [1][x.n] }", "out of bounds"),
            (
                "${ lists.range(2000).map(a, lists.range(2000).size() + lists.range(2000).filter(b, false).size()) }",
                "visits more",
            ),
            ("${ lists.range(9000000000) }", "range"),
        ] {
            let error = render(template).unwrap_err();
            assert!(
                error.to_string().contains(cause) && error.fault_type() == "expression",
                "{template}: {error}"
            );
        }
        assert_eq!(render(vec!["${ x }"; 40_000]).unwrap_err().fault_type(), "too_large");
        assert_eq!(render(format!("${{ x.n{} }}", " + 1".repeat(95))).unwrap(), "97");
    });
}

#[test]
fn yaml_scalars_keep_their_meaning() {
    let source = Source::new(
        "",
        b"[NO, on, 01234, 1e3, -7, 0x1F, 1_000, '5', !!str 5, ~, True, 12:30, 1.10, nan, 99999999999999999999]",
    );
    let tree = source::parse(&source, &mut Diagnostics::default()).unwrap();
    let expected = json!([
        "NO",
        "on",
        "01234",
        1000.0,
        -7,
        31,
        "1_000",
        "5",
        "5",
        null,
        true,
        "12:30",
        1.1,
        "nan",
        "99999999999999999999"
    ]);
    assert_eq!(tree.to_json(), expected);
}

#[test]
fn durations_are_read_and_written() {
    for (text, milliseconds) in [
        ("0ms", 0),
        ("250ms", 250),
        ("30s", 30_000),
        ("1h 30m", 5_400_000),
        ("7d", 604_800_000),
    ] {
        assert_eq!(
            (parse_duration(text), format_duration(milliseconds)),
            (Ok(milliseconds), text.into())
        );
    }
    assert_eq!(parse_duration("1m1.5s"), Ok(61_500));
    for text in ["", "5", "s", "-1s", "1.2.3s", "1y", "99999999d"] {
        assert!(parse_duration(text).is_err(), "{text}");
    }
}

#[test]
fn a_formula_agrees_with_cel_wherever_it_answers() {
    use selfserv_language::data::{Evaluator, Expression, Formula};
    fn term(random: &mut fastrand::Rng, depth: u32) -> String {
        let operators = [
            "+", "-", "*", "/", "%", "<", "<=", "==", "!=", ">=", ">", "&&", "||", "+", "-", "*",
        ];
        let leaves = [
            "input[0]",
            "input[1]",
            "item[0]",
            "item[1]",
            "2",
            "0.5",
            "[1].map(input, input)[0]",
        ];
        match random.u8(..if depth == 0 { 1 } else { 9 }) {
            0 => random.choice(leaves).unwrap().into(),
            1 => format!("-({})", term(random, depth - 1)),
            2..5 => {
                let test = format!(
                    "{} {} {}",
                    term(random, 0),
                    operators[random.usize(5..13)],
                    term(random, depth - 1)
                );
                format!("({test} ? {} : {})", term(random, depth - 1), term(random, 0))
            }
            _ => format!(
                "({} {} {})",
                term(random, depth - 1),
                random.choice(operators).unwrap(),
                term(random, depth - 1)
            ),
        }
    }
    let values = [
        "0",
        "1",
        "-7",
        "3",
        "2.0",
        "-0.25",
        "1e308",
        "9007199254740993",
        "-9223372036854775808",
        "true",
        "false",
        "null",
        "\"a\"",
        "\"b\"",
    ];
    let mut random = fastrand::Rng::with_seed(5);
    let mut answered = 0;
    for _ in 0..1000 {
        let expression = Expression::parse(&term(&mut random, 2)).unwrap();
        let formula = Formula::new(&expression, "input");
        for _ in 0..20 {
            let mut pair = || {
                format!(
                    "[{}, {}]",
                    random.choice(values).unwrap(),
                    random.choice(values).unwrap()
                )
            };
            let input = pair();
            let item = pair();
            let lookup = |name: &str| Some(if name == "input" { input.clone() } else { item.clone() }.into());
            let evaluator = &mut Evaluator::new(&lookup);
            if let Some(score) = formula.score(&formula.parts_of_request(evaluator), &formula.parts_of_item(evaluator))
            {
                let expected = evaluator.value(&expression).ok().and_then(|value| value.as_f64());
                assert_eq!(Some(score), expected, "{expression} with {input} and {item}");
                answered += 1;
            }
        }
    }
    assert!(answered > 4000, "{answered}");
}
#[test]
fn json_from_outside_keeps_the_digits_that_parsing_would_round() {
    use selfserv_language::data::{accept_json, parse_exact};
    for (given, kept, is_long) in [
        ("18446744073709551615", "18446744073709551615", false),
        ("0.30000000000000004", "0.30000000000000004", false),
        ("1.50000000000000000000", "1.5", false),
        ("0.00000000000000000000", "0.0", false),
        ("18446744073709551617", "18446744073709551617", true),
        ("-9223372036854775809", "-9223372036854775809", true),
        ("9007199254740993.0", "9007199254740993", false),
        ("1.000000000000000000010", "1.00000000000000000001", true),
        ("-1.2345678901234567891E-3", "-0.0012345678901234567891", true),
        ("1.2345678901234567891e+21", "1234567890123456789100", true),
        ("1e-999", "1e-999", true),
    ] {
        let around = |number: &str| format!(r#"{{"a\"{given}":[true,"{given}\\",{number}],"b":{{}}}}"#);
        let json = accept_json(around(&format!(" {given} ")).as_bytes()).unwrap().unwrap();
        assert_eq!(json, around(kept));
        let exact = parse_exact(&json).unwrap();
        assert_eq!(exact[format!("a\"{given}")][2].as_str(), is_long.then_some(kept));
    }
    assert!(parse_exact(b"{18446744073709551617: 1}").is_err());
}
