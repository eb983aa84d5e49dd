//! No query or data makes it panic, overflow its stack or go on for long.

use super::{NOW, cases, data, run};
use fastrand::Rng;
use selfserv_xml::query::{Context, Query};
use selfserv_xml::{Element, MAX_DEPTH};

/// Three quarters of the stack that it is promised, so that its callers have some.
fn on_a_small_stack(work: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new()
        .stack_size(1536 << 10)
        .spawn(work)
        .unwrap()
        .join()
        .unwrap();
}

const NESTINGS: [(&str, &str); 14] = [
    ("(", ")"),
    ("<a>", "</a>"),
    ("<a>{", "}</a>"),
    ("<a b='{", "}'/>"),
    ("element a {", "}"),
    ("count(", ")"),
    ("/Net[", "]"),
    ("-(", ") cast as xs:integer"),
    ("0 or 1 and 1 = 1 + 1 * count(", ")"),
    ("for $a in ", " return 1"),
    ("for $a in 1 order by ", " return 1"),
    ("if (1) then ", " else 1"),
    ("switch (1) case ", " return 1 default return 1"),
    ("(", " => count() => count())"),
];

#[test]
fn nesting_works_up_to_its_bound() {
    on_a_small_stack(|| {
        for (open, close) in NESTINGS {
            let nest = |depth| format!("{}1{}", open.repeat(depth), close.repeat(depth));
            let deepest = (1..200)
                .map_while(|depth| Query::parse(&nest(depth)).ok().zip(Some(depth)))
                .last()
                .unwrap();
            let (query, depth) = deepest;
            assert!(
                depth >= 15 && query.children_read().is_some() == (open != "/Net["),
                "{open}: {depth}"
            );
            assert_eq!(run(&nest(15), &data()).err(), None, "{open}");
            let error = query
                .evaluate(&Context {
                    root: &data(),
                    now: NOW,
                })
                .err();
            assert!(error.is_none_or(|error| error.contains("nested")), "{open}");
            assert!(run(&nest(depth + 1), &data()).unwrap_err().contains("nested"), "{open}");
            assert!(run(&nest(3000), &data()).unwrap_err().contains("nested"), "{open}");
        }
    });
}

#[test]
fn endless_recursion_is_an_error() {
    on_a_small_stack(|| {
        for (open, close) in NESTINGS
            .into_iter()
            .filter(|(open, _)| !["<a>", "/Net["].contains(open))
        {
            let body = format!("{}local:f(){}", open.repeat(8), close.repeat(8)).replace("0 or 1 and ", "");
            let text = format!("declare function local:f() {{ {body} }}; local:f()");
            assert!(run(&text, &data()).unwrap_err().contains("nested"), "{open}");
        }
        // The heaviest work, at the greatest depth.
        let pattern = format!("{}a{}", "(".repeat(19), ")".repeat(19));
        let text = format!(
            "declare function local:f($n) {{ for $a in 1 order by (matches('a', '{pattern}' || $n idiv 9), local:f($n + 1)) return 1 }}; local:f(0)"
        );
        assert!(run(&text, &data()).unwrap_err().contains("nested"));
    });
}

#[test]
fn long_chains_are_not_nesting() {
    on_a_small_stack(|| {
        let table = [
            ("", "1 + ", "1"),
            ("", "-", "1"),
            ("", "if (0) then 0 else ", "1"),
            ("1", "[1]", ""),
            ("", "./", "1"),
        ];
        for (start, link, end) in table {
            assert_eq!(
                run(&format!("{start}{}{end}", link.repeat(5000)), &data()).map(|it| it.len()),
                Ok(1),
                "{link}"
            );
        }
    });
}

#[test]
fn what_is_too_much_is_named() {
    let doubling = |first: &str, next: &str, count| {
        format!(
            "let $a := {first} {} return $a",
            format!("let $a := {next} ").repeat(count)
        )
    };
    let table = [
        (" ".repeat(300_000), "KiB"),
        (
            format!("<a {}/>", (0..300).map(|it| format!("a{it}='' ")).collect::<String>()),
            "attributes",
        ),
        ("<a>{(1 to 300) ! attribute {'a' || .} {}}</a>".into(), "attributes"),
        ("1 to 9999999999".into(), "items"),
        ("(1 to 9000) = (10000 to 19000)".into(), "steps"),
        ("for $a in 1 to 9000 return count(1 to 9000)".into(), "steps"),
        (doubling("1", "($a, $a)", 40), "items"),
        (doubling("'x'", "concat($a, $a)", 40), "MiB"),
        (doubling("<a/>", "<a>{$a, $a}</a>", 40), "MiB"),
        (doubling("<a/>", "<a>{$a}</a>", MAX_DEPTH), "nested"),
        (doubling("99", "$a * $a", 40), "digits"),
        (
            format!("let $b := {} return (1 to 9) ! $b", doubling("'x'", "$a || $a", 20)),
            "MiB",
        ),
        ("matches('a', '((a{99}){99}){99}')".into(), "size limit"),
        (
            "current-date() + xs:dayTimeDuration('P99999999999D')".into(),
            "out of range",
        ),
    ];
    for (text, words) in table {
        let error = run(&text, &data()).expect_err(words);
        assert!(error.contains(words), "{text:.60}: {error}");
    }
}

#[test]
fn data_may_be_as_deep_as_a_document() {
    let nest = |depth| (1..depth).fold(Element::with_text("a", "x"), |inner, _| Element::new("a", [inner]));
    for text in ["string(/)", "/a", "deep-equal(/a, /a)"] {
        assert_eq!(run(text, &nest(MAX_DEPTH)).err(), None, "{text}");
        assert!(
            run(text, &nest(MAX_DEPTH + 1)).unwrap_err().contains("nested"),
            "{text}"
        );
    }
}

#[test]
fn garbled_queries_never_panic() {
    let texts: Vec<Vec<char>> = cases().map(|(text, _)| text.chars().collect()).collect();
    let oddities = [
        "é",
        "😀",
        "-",
        "0",
        "()",
        "99999999999999999999",
        "e308",
        "'",
        "{",
        "&",
        ":",
        "[",
        "<",
        "\\",
    ];
    let mut rng = Rng::with_seed(2);
    let root = data();
    let mut evaluated = 0;
    for _ in 0..10_000 {
        let mut text = rng.choice(&texts).unwrap().clone();
        let other = rng.choice(&texts).unwrap();
        let at = rng.usize(..text.len());
        let from = rng.usize(..other.len());
        let patch: Vec<char> = match rng.bool() {
            true => other[from..].iter().take(rng.usize(..8)).copied().collect(),
            false => rng.choice(oddities).unwrap().chars().collect(),
        };
        text.splice(at..text.len().min(at + rng.usize(..3)), patch);
        let text = String::from_iter(text);
        match Query::parse(&text) {
            Ok(query) => evaluated += usize::from(query.evaluate(&Context { root: &root, now: NOW }).is_ok()),
            Err(problem) => assert!(text.is_char_boundary(problem.offset), "{text}: {problem:?}"),
        }
    }
    assert!(evaluated > 1000, "{evaluated}");
}
