//! What is known of a query without its data.

use super::{cases, data, run};
use fastrand::Rng;
use selfserv_xml::{Element, query::Query};

#[test]
fn the_children_that_are_read_are_named() {
    let table = [
        ("<x>{1}</x>", Some("")),
        ("<x>{/Net/a/text()}{/*/b/*}</x>", Some("a b")),
        ("Net/a//c[. = /Net/b]", Some("a b")),
        (
            "for $i in /Net/a/* where $i/c > /Net/b order by $i/d return $i/../e",
            Some("a b"),
        ),
        ("let $n := /Net return $n/a + $n[c]/b", Some("a b c")),
        ("/Net/(a | b)", Some("a b")),
        ("/Net/a/b/following-sibling::c", Some("a")),
        ("<y>{/Net/a}</y>/a/..", Some("a")),
        ("declare function local:f($x) { $x/c }; local:f(/Net/a)", Some("a")),
        ("declare function local:f($x) { $x/.. }; local:f(/Net/a)", None),
        ("//a", None),
        ("/Net/*", None),
        ("/Net", None),
        ("string()", None),
        ("/Net[. = 'x']/a", None),
        ("/Net/a/..", None),
        ("/Net/a//..", None),
        ("/Net/a/following-sibling::b", None),
        ("/Net/a/b/ancestor::*", None),
        ("root(/Net/a)", None),
    ];
    for (text, expected) in table {
        let names = Query::parse(text)
            .unwrap()
            .children_read()
            .map(|names| Vec::from_iter(names).join(" "));
        assert_eq!(names.as_deref(), expected, "{text}");
    }
}

#[test]
fn the_result_is_named_if_the_data_cannot_change_its_name() {
    let table = [
        ("(<x>{1}</x>)", Some("x")),
        ("element x {1}", Some("x")),
        ("element {/Net/a} {1}", None),
        ("if (1) then <x/> else if (2) then /Net/x else <x/>", Some("x")),
        ("if (1) then <x/> else <y/>", None),
        ("let $a := <x/> return $a", Some("x")),
        ("for $a in /Net/* return <x/>", Some("x")),
        ("/Net/x[1]", Some("x")),
        ("/Net/x/text()", None),
        ("/Net/@x", None),
        ("<x/>, <y/>", None),
    ];
    for (text, expected) in table {
        assert_eq!(Query::parse(text).unwrap().result_name().as_deref(), expected, "{text}");
    }
}

#[test]
fn reading_the_clock_is_noticed() {
    let table = [
        ("<x>{fn:current-time()}</x>", true),
        ("declare function local:f() { current-date() }; local:f()", true),
        ("<x>current-date()</x>", false),
    ];
    for (text, expected) in table {
        assert_eq!(Query::parse(text).unwrap().reads_clock(), expected, "{text}");
    }
}

/// In a form, `E` stands for an expression, `S` for a step and `N` for a name.
fn generate(rng: &mut Rng, symbol: char, depth: usize) -> String {
    let forms = match symbol {
        'N' => "a;b;c",
        'S' if depth == 0 => "N;*;..",
        'S' => {
            "N;N;N;*;*;..;.;text();node();/N;S[E];S[1];S[last()];(E);following-sibling::*;preceding-sibling::N;\
             ancestor::*;following::N;preceding::*;descendant-or-self::*;self::N;parent::N;root();@*"
        }
        'E' if depth == 0 => "/r/N;/*/N/N;/r/N/*/*;$v;.;/r;N",
        'E' => {
            "/r/N/S;/*/N/*/S;(E)/S;(E)/S/S;(E, E);(E | E);(E)[E];reverse(E);(E) ! (E);<a>{E}</a>;(E)[count(E) > 1];\
             (for $v in E return E);(let $v := E return E);(if (E) then E else E);(E)[E = E];local:f(E);\
             (E)[some $v in E satisfies E];(for $v in E where E order by string(($v/S)[1]) return $v)"
        }
        _ => return symbol.into(),
    };
    let form = rng.choice(forms.split(';').collect::<Vec<_>>()).unwrap();
    form.chars()
        .map(|symbol| generate(rng, symbol, depth.saturating_sub(1)))
        .collect()
}

fn tree(rng: &mut Rng, name: &str, depth: usize) -> Element {
    if depth == 0 {
        return Element::with_text(name, &rng.u8(..3).to_string());
    }
    let child = |_| {
        let name = generate(rng, 'N', 0);
        tree(rng, &name, depth - 1)
    };
    Element::new(name, (0..depth + 1).map(child))
}

/// Whether there was anything to remove.
fn check_soundness(text: &str, root: &Element) -> bool {
    let Some(names) = Query::parse(text).expect(text).children_read() else {
        return false;
    };
    let part = Element::new(
        &root.name,
        root.elements().filter(|child| names.contains(&child.name)).cloned(),
    );
    assert_eq!(run(text, &part), run(text, root), "{text} on {root}");
    part != *root
}

#[test]
fn removing_the_children_that_are_not_read_changes_nothing() {
    assert!(cases().filter(|(text, _)| check_soundness(text, &data())).count() > 100);
    let mut rng = Rng::with_seed(1);
    let mut telling = 0;
    for round in 0..6000 {
        let step = generate(&mut rng, 'S', 0);
        let body = generate(&mut rng, 'E', 1 + round % 3);
        let text = format!("declare variable $v := /r/a; declare function local:f($p) {{ $p/{step} }}; {body}");
        telling += usize::from(check_soundness(&text, &tree(&mut rng, "r", 3)));
    }
    assert!(telling > 500, "{telling}");
}
