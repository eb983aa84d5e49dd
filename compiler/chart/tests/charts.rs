//! Draws definitions through the public functions, and measures the results.

mod support;

use selfserv_chart::{dot, mermaid, providers, svg};
use selfserv_language::definition::Definition;
use support::geometry::{Area, check, crossings, trace};
use support::samples::{examples, load, random, service};
use support::xml::Element;

fn lines(states: &str) -> Definition {
    service("test", states.lines().map(|line| line.trim().to_owned()))
}

/// Each as `class: from > to`, and then its label.
fn edges(picture: &Element) -> Vec<String> {
    let describe = |edge: &Element| {
        let class = edge.get("class");
        let from = edge.get("data-from");
        let to = edge.get("data-to");
        format!("{class}: {from} > {to} {}", edge.texts("label").concat())
            .trim()
            .to_owned()
    };
    picture.all("edge").map(describe).collect()
}

#[test]
fn examples_are_drawn_cleanly_and_the_same_each_time() {
    for (definition, again) in examples().iter().zip(examples()) {
        let picture = check(definition);
        for draw in [svg, dot, mermaid] {
            assert_eq!(draw(definition), draw(&again));
        }
        let count = picture.all("edge").count();
        let dot = dot(definition);
        let mermaid = mermaid(definition);
        assert_eq!(dot.matches(" -> n").count(), count);
        assert_eq!(
            mermaid.matches(" -->").count() + mermaid.matches(" -.->").count(),
            count
        );
    }
}

#[test]
fn pictures_keep_to_what_the_console_expects() {
    for definition in examples() {
        let picture = Element::parse(&svg(&definition));
        let providers = providers(&definition);
        assert!(picture.is("chart") && picture.get("role") == "img" && picture.children[1].is("backdrop"));
        assert_eq!(
            picture.get("viewBox"),
            format!("0 0 {} {}", picture.get("width"), picture.get("height"))
        );
        for element in picture.children.iter().flat_map(|it| it.children.iter().chain([it])) {
            assert!(["title", "g", "rect", "circle", "path", "text"].contains(&element.tag.as_str()));
            assert!(
                element
                    .attributes
                    .keys()
                    .all(|key| key != "style" && !key.contains("href"))
            );
            assert!(element.children.iter().all(|child| child.tag != "g"));
        }
        let sheet = |it: &Element| ["scope", "edge", "state"].iter().position(|class| it.is(class));
        assert!(picture.children.iter().filter_map(sheet).is_sorted());
        for call in picture.all("state").filter(|it| !it.get("data-provider").is_empty()) {
            let index = providers.iter().position(|it| it == call.get("data-provider")).unwrap();
            assert!(call.is(&format!("p{}", index % 8)));
            let legend = picture.all("legend").nth(index).unwrap();
            assert_eq!(legend.one("stripe").get("fill"), call.one("stripe").get("fill"));
            assert_eq!(legend.one("detail").text, providers[index]);
        }
    }
}

#[test]
fn providers_come_as_the_file_mentions_them() {
    let definition =
        lines("a: {states: {b: {call: y/s, undo: {call: z/s}}}, next: c}\nc: {call: x/s, next: d}\nd: {call: y/t}");
    assert_eq!(providers(&definition), ["y", "z", "x"]);
}

#[test]
fn random_graphs_are_drawn_cleanly() {
    (0..60).for_each(|seed| drop(check(&random(seed, true))));
}

#[test]
fn without_cycles_every_transition_goes_down() {
    for seed in 100..140 {
        for edge in check(&random(seed, false))
            .all("edge")
            .filter(|edge| edge.get("class") == "edge")
        {
            assert!(
                trace(edge.one("line")).is_sorted_by(|a, b| a.1 <= b.1),
                "seed {seed}: {edge:?}"
            );
        }
    }
}

#[test]
fn crossings_that_can_be_avoided_are() {
    // In the order written, the branches of `a` and `c` cross those of `b`.
    let tangled = "s: {split: and, next: [a, b, c]}\na: {next: x}\nb: {next: y}\nc: {next: x}\nx: {join: and}\ny: {}";
    assert_eq!(crossings(&check(&lines(tangled))), 0);
    let cycles = examples()
        .into_iter()
        .find(|it| it.name.text == "arbitrary_cycles")
        .unwrap();
    assert_eq!(crossings(&check(&cycles)), 0);
    let complete =
        "s: {split: and, next: [a, b]}\na: {split: and, next: [x, y]}\nb: {split: and, next: [x, y]}\nx: {}\ny: {}";
    assert_eq!(crossings(&check(&lines(complete))), 1);
}

#[test]
fn a_chain_stays_straight_beside_rules_and_loops() {
    let picture = check(&lines(
        "a: {call: n/a_long_name_of_a_service, next: b, on: [{fault: any, to: end}]}
         b: {wait: 1s, next: [{when: input.again, to: b}, c], cancels: a}
         c: {call: n/s, on: [{fault: any, do: [{instead: {call: m/s}}, {back: a}]}]}",
    ));
    let middles = ["a", "b", "c"]
        .map(|name| Area::of(picture.state(name).one("box")))
        .map(|it| it.left + it.right);
    assert_eq!(middles, [middles[0]; 3]);
}

#[test]
fn helper_states_are_folded_into_what_was_written() {
    let picture = check(&lines(
        "a: {call: n/s, split: and, next: [b, c]}
         b: {call: n/s, cancels: a, on: [{fault: late, do: [{back: a}]}, {signal: stop, do: [undo, {goto: [c, d]}]}]}
         c: {states: {inner: {call: n/s}}, policies: careful, on: [{signal: again, do: [{redo: inner}]}]}
         d: {fail: stopped}",
    ));
    let expected = [
        "edge: start > inner",
        "edge: inner > end",
        "edge: start > a",
        "edge: a > b",
        "edge: a > c",
        "edge: b > end",
        "edge rule: b > a back on late",
        "edge rule: b > c signal stop",
        "edge rule: b > d signal stop",
        "edge cancel: b > a",
        "edge: c > end",
    ];
    assert_eq!(edges(&picture), expected);
    assert_eq!(picture.state("a").texts("mark"), ["AND"]);
    assert_eq!(
        picture.state("b").texts("mark"),
        ["cancels a", "on late → back a", "on signal stop → undo, goto c, d"]
    );
    assert_eq!(
        picture.state("c").texts("mark"),
        ["on signal again → redo inner", "policies careful"]
    );
}

#[test]
fn cards_say_what_their_states_do() {
    let picture = check(&load(
        "service: test\ntimeout: 1h\non: [{after: 5m, do: [{run: {call: mail/remind}}]}]\nstates:
          a: {call: n/s, each: {in: input.all}, undo: {call: n/u}, timeout: 5s, split: and, next: [b, c]}
          b: {wait: 5s, next: d}
          c: {receive: go, until: result.ok, next: d}
          d: {join: {first: 1}, set: {x: 1}, next: e}
          e: {fail: {type: sold_out}}",
    ));
    let details = ["a", "b", "c", "d", "e", "wrapper.run1"].map(|name| picture.state(name).one("detail").text.as_str());
    assert_eq!(
        details,
        ["n/s", "wait 5s", "receive go", "set x", "fail sold_out", "mail/remind"]
    );
    assert_eq!(
        picture.state("a").texts("mark"),
        ["each item", "timeout 5s", "undo", "AND"]
    );
    assert_eq!(picture.state("c").texts("mark"), ["until result.ok"]);
    assert_eq!(picture.state("d").texts("mark"), ["first 1"]);
    assert_eq!(picture.one("rules").texts("mark"), ["after 5m → run", "timeout 1h"]);
    assert_eq!(picture.one("inline").one("name").text, "run · after 5m");
}

#[test]
fn users_text_stays_text() {
    let definition = load(
        r#"{service: graph, description: "</title><script>\u0001\uffff", states: {
          subgraph: {next: [{when: "input.a == '\"<b>&lt;\\\\N%%|`#1;'", to: click}, {when: "input.b ==\n'direction LR'", to: click}]},
          click: {fail: "\"]\nend\u0007\u202e\\"}}}"#,
    );
    let picture = check(&definition);
    assert_eq!(picture.children[0].text, "graph\n</title><script>\u{fffd}\u{fffd}");
    assert_eq!(
        edges(&picture)[1],
        r#"edge: subgraph > click input.a == '"<b>&lt;\\N%%|`#1;'"#
    );
    assert_eq!(
        picture.state("click").one("detail").text,
        "fail \"] end\u{fffd}\u{fffd}\\"
    );
    assert!(dot(&definition).contains(r#"label="input.a == '\"<b>&amp;lt;\\\\N%%|`#1;'""#));
    assert!(mermaid(&lines(r"a: {fail: 'x\ny'}")).contains("x#92;#8288;ny"));
    let mermaid = mermaid(&definition);
    assert!(mermaid.contains("|\"input.a == '#34;#60;b#62;#38;lt#59;#92;#92;N#37;#37;#124;#96;#35;1#59;'\"|"));
    assert!(mermaid.contains("'direction#32;LR'") && mermaid.contains("(\"click<br>fail #34;#93; end"));
}

#[test]
fn long_text_is_cut_and_wide_text_gets_room() {
    let guard = format!("input.a == '{}'", "x".repeat(3000));
    let wide = "確".repeat(20);
    let picture = check(&lines(&format!("{wide}: {{next: [{{when: \"{guard}\", to: end}}]}}")));
    let edge = picture.all("edge").nth(1).unwrap();
    assert!(edge.one("label").text.ends_with('…') && edge.one("label").text.chars().count() <= 36);
    assert_eq!(edge.children[0].text, guard);
    let state = picture.state(&wide);
    assert!(state.one("box").number("width") > 20.0 * state.one("name").number("font-size"));
}

/// The size of the output stands in for time, which a busy machine would make unreliable.
fn check_large(definition: &Definition) {
    let parts = check(definition).children.len();
    for draw in [svg, dot, mermaid] {
        assert!(draw(definition).len() < 1000 * parts);
    }
}

#[test]
fn the_longest_chain_with_a_long_edge_from_every_state() {
    let state = |at| format!("s{at}: {{next: [{{when: input.stop, to: end}}, s{}]}}", at + 1);
    check_large(&service("chain", (1..10_000).map(state).chain(["s10000: {}".into()])));
}

#[test]
fn a_wide_fork() {
    let names: Vec<String> = (0..1000).map(|at| format!("s{at}")).collect();
    let fork = format!("fork: {{split: and, next: [{}]}}", names.join(", "));
    let branches = names
        .iter()
        .map(|name| format!("{name}: {{call: {name}/s, next: join}}"));
    check_large(&service(
        "fork",
        [fork].into_iter().chain(branches).chain(["join: {join: and}".into()]),
    ));
}

#[test]
fn many_long_edges_in_both_directions() {
    let mut rng = fastrand::Rng::with_seed(1);
    let state = |at| {
        let [to, cancels] = [(); 2].map(|_| rng.usize(..2000));
        format!(
            "s{at}: {{cancels: s{cancels}, next: [{{when: input.jump, to: s{to}}}, s{}]}}",
            at + 1
        )
    };
    check_large(&service("tangle", (0..2000).map(state).chain(["s2000: {}".into()])));
}

#[test]
fn deep_nesting() {
    let nested = (0..30).fold("leaf: {call: n/s}".into(), |inner: String, at| {
        format!("s{at}: {{states: {{{inner}}}}}")
    });
    check_large(&service("deep", [nested]));
}
