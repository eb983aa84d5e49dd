//! Files as other tools save them, and files that are wrong.

use super::*;
use crate::cli::outcome;

fn sample() -> String {
    let show = mappings("starting", &[("word", "<word>{/Net/word/text()}</word>")]);
    let elements = [
        task("A xor xor", "c at 0 if /Net/word; out default", &show),
        condition("c", "B"),
        task("B xor and", "out", ""),
    ];
    specification(&[
        net(
            "Net",
            &[variable("localVariable word string", &initial("café"))],
            "A",
            &elements,
        ),
        work("A", &[variable("inputParam word string", "")]),
    ])
}

fn check(files: &[(&str, &[u8])]) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files.iter() {
        std::fs::write(folder.path().join(name), content).unwrap();
    }
    let (code, out, said) = outcome(selfserv(folder.path()).args(["check", files[0].0]));
    (code, out + &said)
}

#[test]
fn the_declared_encoding_and_a_byte_order_mark_are_honoured() {
    let declaring = |label| sample().replace("UTF-8", label).replace('\n', "\r\n");
    let latin: Vec<u8> = declaring("ISO-8859-1").chars().map(|it| it as u8).collect();
    let wide = |text: String, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    let entity = sample().replace("café", "&drink;").replace(
        "<specificationSet",
        "<!DOCTYPE s [<!ENTITY drink 'caf&#233;'>]><specificationSet",
    );
    for file in [
        latin.clone(),
        format!("\u{feff}{}", declaring("windows-1252")).into(),
        format!("\n  {}", sample()).into(),
        wide(format!("\u{feff}{}", declaring("UTF-16")), u16::to_le_bytes),
        wide(declaring("UTF-16"), u16::to_be_bytes),
        entity.into(),
    ] {
        assert_eq!(
            Case::begin(&file, &[]).start("A").inputs(),
            ["<A><word>café</word></A>"]
        );
    }
    let mislabelled: Vec<u8> = sample().chars().map(|it| it as u8).collect();
    let (code, said) = check(&[("s.xml", &mislabelled)]);
    assert!(
        code == 1 && said.contains("not UTF-8") && said.contains("s.xml:4:"),
        "{said}"
    );
}

#[test]
fn each_mistake_is_named_with_its_line() {
    let doctype = |entities: &str| format!("<!DOCTYPE s [{entities}]><specificationSet");
    let laughs = doctype(r#"<!ENTITY a "aaaaaaaaaa"><!ENTITY b "&a;&a;&a;&a;">"#);
    let wide =
        doctype(&format!(r#"<!ENTITY a "{}">"#, "a".repeat(100_000))) + &format!(" note=\"{}\"", "&a;".repeat(100));
    for (old, new, code, line, said) in [
        (
            "<specificationSet",
            doctype(r#"<!ENTITY x SYSTEM "secret.txt">"#),
            1,
            2,
            "external entities are never read",
        ),
        ("<specificationSet", laughs, 1, 2, "no other entities"),
        ("<specificationSet", wide, 1, 2, "more than 4 MiB"),
        ("<condition", "<x>".repeat(20_000), 1, 8, "nested more than 100 deep"),
        ("</condition>", "</conditon>".into(), 1, 8, "not well-formed"),
        (
            r#"Ref id="B""#,
            r#"Ref id="BB""#.into(),
            1,
            8,
            "no task or condition `BB`",
        ),
        (r#"Ref id="B""#, r#"Ref id="out""#.into(), 1, 8, "must lead to a task"),
        (
            r#"Ref id="c""#,
            r#"Ref id="in""#.into(),
            1,
            7,
            "into an input condition",
        ),
        (
            r#"<task id="B""#,
            r#"<task id="A""#.into(),
            1,
            9,
            "another task or condition `A`",
        ),
        (
            r#"<split code="and""#,
            r#"<split code="all""#.into(),
            1,
            9,
            "`and`, `or` or `xor`",
        ),
        (r#"To id="B""#, r#"To id="Z""#.into(), 1, 9, "no decomposition `Z`"),
        (r#"isRootNet="true""#, String::new(), 1, 3, "no root net"),
        (
            "/Net/word</predicate>",
            "</predicate>".into(),
            1,
            7,
            "needs a predicate",
        ),
        (
            "/Net/word</predicate>",
            "timer(B)='expired'</predicate>".into(),
            0,
            7,
            "no task `B` with a timer",
        ),
        (
            r#"<decomposesTo id="B"/>"#,
            r#"<timer><duration>soon</duration></timer><decomposesTo id="B"/>"#.into(),
            1,
            9,
            "`soon` is not a duration",
        ),
        // YAWL itself runs these until they are reached.
        (
            "/Net/word</predicate>",
            "doc('secret.txt')</predicate>".into(),
            0,
            7,
            "doc",
        ),
        ("<type>string", "<type>Text".into(), 0, 4, "Text"),
        (
            r#"<task id="B">"#,
            r#"<task id="B"><magic/>"#.into(),
            0,
            9,
            "<magic> in <task> is not supported",
        ),
        (
            r#"<task id="B">"#,
            format!(
                "{}<task id=\"B\">",
                task("lost xor and", "out", "")
                    .replace("To id=\"lost", "To id=\"B")
                    .trim()
            ),
            0,
            9,
            "never run",
        ),
    ] {
        let (exit, text) = check(&[("s.yawl", sample().replacen(old, &new, 1).as_bytes())]);
        assert!(
            exit == code && text.contains(said) && text.contains(&format!("s.yawl:{line}:")),
            "{said}: {text:.1500}"
        );
    }
    assert!(check(&[("s.xml", b"<html/>")]).1.contains("no YAWL specification"));
}

#[test]
fn mistakes_in_bindings_are_shown_in_their_own_file() {
    let with = |bindings: &str| {
        check(&[
            ("s.yawl", sample().as_bytes()),
            ("s.bindings.yaml", bindings.as_bytes()),
        ])
    };
    assert_eq!(with("default: a/b"), (0, "s.yawl: ok, sound\n".into()));
    assert!(with("tasks: {A: a/b}").1.contains("no service is bound to `B`"));
    for (bindings, said, place) in [
        ("default: a/b\ntasks:\n  AA: a/b", "no atomic decomposition `AA`", "3:3"),
        ("tasks:\n  A: nowhere", "node/service", "2:6"),
        ("default: {call: a/b, format: yaml}", "`json`", "1:30"),
        ("task: {}", "did you mean `tasks`", "1:1"),
    ] {
        let (code, text) = with(bindings);
        assert!(
            code == 1 && text.contains(said) && text.contains(&format!("s.bindings.yaml:{place}")),
            "{text}"
        );
    }
}

#[test]
fn case_data_that_is_refused_is_called_by_its_own_format() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("s.yawl"), sample()).unwrap();
    let large = format!("<Net>{}</Net>", "x".repeat(4 << 20));
    for (data, format) in [
        (&b"<Net>caf\xe9</Net>"[..], "XML"),
        (large.as_bytes(), "XML"),
        (b"{oops", "JSON"),
    ] {
        std::fs::write(folder.path().join("data"), data).unwrap();
        let (code, _, said) = outcome(selfserv(folder.path()).args(["play", "s.yawl", "--input", "@data"]));
        assert!(
            code == 2 && said.contains(&format!("the input is not acceptable {format}: ")),
            "{said}"
        );
    }
}
