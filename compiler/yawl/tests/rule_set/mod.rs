//! The import of `.xrs` files.

use selfserv_language::rule_set::{Kind, RuleSet};
use selfserv_language::source::{self, Diagnostics, Source};
use serde_json::{Value, json};

fn import(bytes: impl AsRef<[u8]>) -> (Option<RuleSet>, String) {
    let source = Source::new("rules/Old Depot.xrs", bytes.as_ref());
    let mut diagnostics = Diagnostics::default();
    let set = selfserv_yawl::read_rule_set(&source, &mut diagnostics);
    if let Some(set) = &set {
        let written = Source::new("set.yaml", set.to_source().as_bytes());
        let mut problems = Diagnostics::default();
        let again = source::parse(&written, &mut problems).and_then(|it| RuleSet::read(&written, &it, &mut problems));
        assert_eq!(json!(again), json!(set), "{}", problems.render(&written, false));
    }
    (set, diagnostics.render(&source, false))
}

fn sound(bytes: impl AsRef<[u8]>) -> RuleSet {
    let (set, report) = import(bytes);
    set.unwrap_or_else(|| panic!("{report}"))
}

fn node(id: i32, [if_true, if_false]: [i32; 2], condition: &str, rest: &str) -> String {
    let condition = selfserv_xml::escape(condition, false);
    let links = format!("<trueChild>{if_true}</trueChild>\n<falseChild>{if_false}</falseChild>");
    format!("<ruleNode>\n<id>{id}</id>\n{links}\n<condition>{condition}</condition>\n{rest}\n</ruleNode>\n")
}

fn step(index: u8, action: &str, target: &str) -> String {
    format!("<step index=\"{index}\"><action>{action}</action><target>{target}</target></step>")
}

/// The usual root, and one rule.
fn nodes(condition: &str, conclusion: &str) -> String {
    node(0, [1, -1], "True", "<conclusion>null</conclusion><cornerstone/>")
        + &node(
            1,
            [-1, -1],
            condition,
            &format!("<conclusion>{conclusion}</conclusion>"),
        )
}

fn timeout(nodes: &str) -> String {
    format!("<spec uri=\"Depot.yawl\"><timeout>\n<task name=\"Load\">\n{nodes}</task>\n</timeout></spec>")
}

fn sample() -> String {
    let steps = [
        step(3, "continue", "workitem"),
        step(1, "suspend", "case"),
        step(2, "compensate", "Repack;Call Driver"),
    ];
    let case =
        "<Kg>12</Kg><Zip>007</Zip><Ref type='string'>12</Ref><Wet>False</Wet><Box><W>1.5</W><W>2</W></Box><Note/>";
    let first = format!(
        "<conclusion>{}</conclusion>\n<cornerstone>{case}</cornerstone>",
        steps.join("\n")
    );
    let second = "<conclusion><_1><action>remove</action><target>ancestorCases</target></_1></conclusion>";
    timeout(
        &[
            node(40, [41, -1], "true", ""),
            node(
                43,
                [-1, -1],
                "Wet = true",
                &format!("<conclusion>{}</conclusion>", step(1, "fail", "workitem")),
            ),
            node(
                41,
                [47, 43],
                "Kg > 10",
                &format!("{first}\n<description>Too heavy</description>"),
            ),
            node(47, [-1, -1], "Kg > (Limit * 2)", second),
        ]
        .concat(),
    )
}

#[test]
fn ids_branches_steps_and_cornerstones_are_kept() {
    let expected = r#"rule_set: Depot_rules
trees:
  - on: timeout
    state: Load
    rules:
      - id: 41
        description: "Too heavy"
        when: "double(Kg) > 10.0"
        do: [{suspend: instance}, {compensate: [Repack, Call_Driver]}, {continue: item}]
        case: {Kg: 12, Zip: "007", Ref: "12", Wet: false, Box: {W: [1.5, 2]}, Note: ""}
        except:
          - id: 47
            when: "double(Kg) > double(Limit) * 2.0"
            do: [{remove: ancestors}]
      - id: 43
        when: "string(Wet).lowerAscii() == 'true'"
        do: [fail]
"#;
    assert_eq!(sound(sample()).to_source(), expected);
    let utf16: Vec<u8> = format!("\u{feff}{}", sample())
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    assert_eq!(sound(utf16).to_source(), expected);
}

#[test]
fn every_kind_of_tree_is_found() {
    let bare = nodes("trigger = \"Strike\" | trigger = Flood", "");
    let task = format!("<task name=\"Load\">{bare}</task>");
    let set = sound(format!(
        "<process name=\"depot\"><selection>{task}</selection><constraints><case><pre>{bare}</pre><post>{task}</post></case>\
         <item><pre>{task}</pre><post>{task}</post></item></constraints><external><case>{bare}</case><item>{task}</item>\
         </external><timeout>{task}</timeout><abort>{task}</abort><resourceUnavailable>{task}</resourceUnavailable>\
         <violation>{task}</violation></process>"
    ));
    for kind in Kind::ALL {
        let tree = set
            .tree(kind, if kind.is_for_instance() { "" } else { "Load" })
            .unwrap();
        assert_eq!(tree.triggers(), ["Strike", "Flood"]);
    }
    assert_eq!((set.name.as_str(), set.trees.len()), ("depot_rules", 11));
}

#[test]
fn the_first_layout_has_bare_names_and_a_root_may_conclude() {
    let nodes = node(0, [1, -1], "True", "<conclusion>ByPost</conclusion>")
        + &node(1, [-1, -1], "Urgent = true", "<conclusion>ByCourier.xml</conclusion>");
    let set = sound(format!("<spec><task name=\"Deliver\">{nodes}</task></spec>"));
    let tree = set.tree(Kind::Selection, "Deliver").unwrap();
    assert_eq!(
        (tree.select(b"{}").fired, tree.select(br#"{"Urgent": true}"#).fired),
        (Some(2), Some(1))
    );
    assert_eq!(
        (set.name.as_str(), Vec::from_iter(set.worklets())),
        ("Old_Depot_rules", vec!["ByCourier", "ByPost"])
    );
}

#[test]
fn conditions_mean_what_they_do_in_yawl() {
    let case: Value = json!({
        "n": 7, "m": "7.0", "ten": "10", "yes": true, "said": "True", "no": false, "who": "Ann", "same": "Ann",
        "Größe": 3, "in": "it's", "case": 1, "list": 2, "empty": "", "x": 1, "y": "4", "v": 7,
    });
    let holding = "n = 7;m = 7;n = m;v = n;ten > n;n / 2 = 3.5;n - 2 - 1 = 4;n - (2 - 1) = 6;1 + 2 * 3 = n;n > -(1 - 2);\
        n / 0 > 1;yes;said = TRUE;yes = said;no != true;yes & said;who = Ann;Ann = who;who = same;who != Bob;who = \"Ann\";\
        absent != \"Ann\";n = \"7\";Größe < 4;in = \"it's\";case + list = 3;empty = nodata;empty = \"\";!yes & no;\
        yes & (!no);yes = n > 1;n > 1 = ten > 1;max(x, y) = 4;min(x,y) = 1;true();hasTimerExpired(this);isNotCompleted(this)";
    let failing = "n != m;ten < n;who = ann;who = Bob;who != same;absent > 1;absent = true;who > 1;who != 1;no;\
        yes | yes & no;!no | yes;!(n = 7);m = \"7\";false()";
    for (conditions, expected) in [(holding, Some(1)), (failing, None)] {
        for condition in conditions.split(';') {
            let verdict = sound(timeout(&nodes(condition, ""))).trees[0].select(case.to_string().as_bytes());
            assert_eq!(verdict.fired, expected, "{condition}: {verdict:?}");
        }
    }
}

#[test]
fn what_cannot_be_translated_is_an_error_at_its_line() {
    let deep = format!("{}a{}", "(".repeat(17), ")".repeat(17));
    for (condition, expected) in [
        ("{/data/n > 1}", "XQuery"),
        ("cost(case()) > 5", "call of `cost`"),
        ("max(a, b) > 5", "call of `max`"),
        ("a == 1", "`=` does not fit"),
        ("a & !b", "can only start"),
        ("a < \"b\"", "text where it needs a number"),
        ("a + 1", "a number where it needs true or false"),
        ("a = \"b", "never closed"),
        ("a = 1.2.3", "`1.2.3` does not fit"),
        ("a.b = 1", "`.` does not fit"),
        ("", "ends too soon"),
        (&deep, "16 levels"),
        (&["a = b"; 40].join("|"), "too large for CEL"),
    ] {
        let (set, report) = import(timeout(&nodes(condition, "")));
        assert!(
            set.is_none() && report.contains(expected) && report.contains(".xrs:14:1"),
            "{condition}\n{report}"
        );
    }
    let chain = |links: fn(i32) -> [i32; 2], length| (0..length).map(|id| node(id, links(id + 1), "a", "")).collect();
    for (nodes, expected) in [
        (
            nodes("a", &step(1, "rollback", "workitem")),
            "`rollback` is not supported",
        ),
        (nodes("a", &step(1, "restart", "case")), "cannot have the target"),
        (nodes("a", &step(1, "compensate", "")), "names no worklet"),
        (
            nodes("a", &step(1, "fail", "workitem").repeat(2)),
            "no number of its own",
        ),
        (nodes("a", "Repack"), "bare name"),
        (node(0, [0, -1], "a", ""), "reached twice"),
        (node(0, [9, -1], "a", ""), "no node `9`"),
        (node(0, [-1, -1], "a", "").repeat(2), "another node 0"),
        (chain(|next| [next, -1], 30), "24 levels"),
        (chain(|next| [-1, next], 1100), "1000 rules"),
    ] {
        let (set, report) = import(timeout(&nodes));
        assert!(set.is_none() && report.contains(expected), "{expected}\n{report}");
    }
    assert!(import("<spec><timeouts/></spec>").1.contains("no <timeouts> in <spec>"));
    assert!(import("<specificationSet/>").1.contains("no YAWL rule set"));
}

#[test]
fn no_change_to_a_rule_set_makes_it_panic() {
    let sample = sample();
    let mut accepted = 0;
    let mut refused = 0;
    let words: Vec<&str> = "a é 1 .5 \"x\" \" ( ) ! = != < + - * & | true max( this , \\ '"
        .split(' ')
        .collect();
    for seed in 0..1500 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut lines = sample.lines().collect::<Vec<_>>();
        let at = random.usize(..lines.len());
        let other = lines[random.usize(..lines.len())];
        let condition: String = (0..random.u8(1..6))
            .map(|_| words[random.usize(..words.len())])
            .collect();
        match random.u8(..3) {
            0 => drop(lines.remove(at)),
            _ => lines[at] = other,
        }
        let (set, report) = import(if seed % 3 == 0 {
            lines.join("\n")
        } else {
            timeout(&nodes(&condition, ""))
        });
        assert_eq!(set.is_none(), report.contains("error: "), "seed {seed}");
        assert!(!report.contains("CEL"), "seed {seed}\n{report}");
        *if set.is_some() { &mut accepted } else { &mut refused } += 1;
    }
    assert!(accepted > 100 && refused > 100, "{accepted} and {refused}");
}
