//! Ripple-down rule sets: reading, selecting, growing and writing them.

use selfserv_language::rule_set::{Kind, MAX_LEVELS, RuleSet, differences, keys};
use selfserv_language::source::{self, Diagnostics, Source};
use serde_json::{Value, json};

const SAMPLE: &str = r#"
rule_set: depot_rules
description: What the depot does when things go wrong
trees:
  - on: precondition
    state: load
    rules:
      - when: "weight > limit"
        do: [{suspend: item}, {compensate: [repack, {service: notify, with: {kg: "${ weight }"}}]}, {continue: item}]
        case: {weight: 12, limit: 10, cargo: {kind: sand}}
        except:
          - {id: 1, when: "weight > limit * 2", do: {remove: instance}, except: {when: "escorted"}}
          - {when: "cargo.kind == 'hay'", do: {complete: {result: {loaded: false}}}}
      - {when: "case['axle-count'] > 5", do: [restart, complete, fail]}
  - on: selection
    state: deliver
    rules:
      - {when: "urgent", worklet: {service: courier, with: null}}
      - {worklet: post}
  - on: instance_trigger
    rules:
      - {when: "trigger == 'strike' || 'flood' == trigger", do: {suspend: all}}
      - {when: "trigger in ['fire', 'strike'] && site == 'north'", do: {remove: ancestors}}
"#;

fn read(text: &str) -> (Option<RuleSet>, String) {
    let source = Source::new("rules.yaml", text.as_bytes());
    let mut diagnostics = Diagnostics::default();
    let set = source::parse(&source, &mut diagnostics).and_then(|tree| RuleSet::read(&source, &tree, &mut diagnostics));
    (set, diagnostics.render(&source, false))
}

fn sound(text: &str) -> RuleSet {
    let (set, report) = read(text);
    set.unwrap_or_else(|| panic!("{report}"))
}

fn fired(set: &RuleSet, case: &Value) -> Option<u32> {
    set.tree(Kind::Precondition, "load")
        .unwrap()
        .select(case.to_string().as_bytes())
        .fired
}

fn assert_reads_back(set: &RuleSet) {
    assert_eq!(json!(sound(&set.to_source())), json!(set));
    let stored: RuleSet = serde_json::from_str(&json!(set).to_string()).unwrap();
    assert_eq!(stored.to_source(), set.to_source());
}

#[test]
fn the_last_rule_that_holds_on_the_path_fires() {
    let set = sound(SAMPLE);
    for (case, rule) in [
        (json!({"weight": 5, "limit": 10}), None),
        (json!({"weight": 12, "limit": 10}), Some(2)),
        (json!({"weight": 12, "limit": 10, "axle-count": 6}), Some(2)),
        (json!({"weight": 25, "limit": 10, "cargo": {"kind": "hay"}}), Some(1)),
        (json!({"weight": 25, "limit": 10, "escorted": true}), Some(3)),
        (
            json!({"weight": 12, "limit": 10, "escorted": true, "cargo": {"kind": "hay"}}),
            Some(4),
        ),
        (json!({"axle-count": 6}), Some(5)),
        (json!([1]), None),
    ] {
        assert_eq!(fired(&set, &case), rule, "{case}");
    }
    assert!(
        set.tree(Kind::Precondition, "load")
            .unwrap()
            .rule(3)
            .unwrap()
            .handler
            .is_empty()
    );
    assert_eq!(Vec::from_iter(set.worklets()), ["courier", "notify", "post", "repack"]);
    assert_eq!(
        set.tree(Kind::InstanceTrigger, "").unwrap().triggers(),
        ["strike", "flood", "fire"]
    );
}

#[test]
fn the_path_says_why_a_condition_could_not_be_evaluated() {
    let verdict = json!(
        sound(SAMPLE)
            .tree(Kind::Selection, "deliver")
            .unwrap()
            .select(br#"{"urgent": 3}"#)
    );
    let first = json!({"rule": 1, "when": "urgent", "holds": false, "error": "it gives int, not true or false"});
    assert_eq!(
        verdict,
        json!({"path": [first, {"rule": 2, "when": "true", "holds": true}], "fired": 2})
    );
}

#[test]
fn faulty_sets_are_refused_with_the_cause() {
    for (trees, expected) in [
        ("{on: timeot, state: a, rules: []}", "did you mean `timeout`?"),
        ("{on: timeout, rules: []}", "`state` is missing"),
        ("{on: instance_trigger, state: a, rules: []}", "is for no one state"),
        (
            "[{on: abort, state: a, rules: []}, {on: abort, state: a, rules: []}]",
            "another `abort` tree for `a`",
        ),
        ("{on: abort, state: a, rules: {worklet: w}}", "has `do`, not `worklet`"),
        (
            "{on: selection, state: a, rules: {do: fail}}",
            "has `worklet`, not `do`",
        ),
        (
            "{on: abort, state: a, rules: {id: 1, except: {id: 1}}}",
            "another rule 1",
        ),
        ("{on: abort, state: a, rules: {id: 0}}", "out of range"),
        (
            "{on: abort, state: a, rules: {when: 'a = 1'}}",
            "CEL compares with `==`",
        ),
        ("{on: abort, state: a, rules: {case: 3}}", "the case as a map"),
        ("{on: abort, state: a, rules: {do: suspend}}", "one of `item`"),
        ("{on: abort, state: a, rules: {do: {fail: item}}}", "`fail` on its own"),
        (
            "{on: abort, state: a, rules: {do: {compensate: []}}}",
            "names no worklet",
        ),
        (
            "{on: abort, state: a, rules: {do: {suspend: item, remove: item}}}",
            "one primitive in each",
        ),
        (
            "{on: instance_trigger, rules: {do: {remove: item}}}",
            "no item to act on",
        ),
        ("{on: instance_precondition, rules: {do: restart}}", "no item to act on"),
    ] {
        let (set, report) = read(&format!("rule_set: s\ntrees: {trees}"));
        assert!(set.is_none() && report.contains(expected), "{trees}\n{report}");
    }
    let (set, report) = read("rule_set: s\ntrees: {on: abort, state: a, rules: [{do: fail}, {when: late}]}");
    assert!(set.is_some() && report.contains("never tried"), "{report}");
}

#[test]
fn a_new_rule_is_an_exception_to_the_one_that_fired() {
    let mut set = sound(SAMPLE);
    let case = json!({"weight": 12, "limit": 10.0, "cargo": {"kind": "glass"}});
    let mut add = |rule: Value| set.add(Kind::Precondition, "load", &case, &rule);
    for (rule, expected) in [
        (json!({"when": "weight > 100"}), "does not hold for this case"),
        (json!({"when": "cargo.colour == 'red'"}), "no field `colour`"),
        (
            json!({"when": "weight > 11"}),
            r#"differ: `cargo.kind` ("sand" there, "glass" here)"#,
        ),
        (json!({"do": "fail"}), "cornerstone case of rule 2"),
        (json!({"when": "true", "do": "restrat"}), "did you mean `restart`?"),
        (json!({"when": "true", "except": []}), "no key `except`"),
        (json!("fail"), "must be an object"),
    ] {
        let refusal = add(rule).unwrap_err();
        assert!(refusal.contains(expected), "{refusal}");
    }
    assert_eq!(add(json!({"when": "cargo.kind == 'glass'", "do": "fail"})), Ok(6));
    assert!(
        add(json!({"when": "true"}))
            .unwrap_err()
            .contains("the two cases are the same")
    );
    assert_eq!(fired(&set, &case), Some(6));
    assert_eq!(
        fired(&set, &json!({"weight": 12, "limit": 10, "cargo": {"kind": "sand"}})),
        Some(2)
    );
    assert_eq!(
        fired(&set, &json!({"weight": 1, "limit": 10, "cargo": {"kind": "glass"}})),
        None
    );
    assert_eq!(set.add(Kind::Timeout, "load", &case, &json!({"do": "restart"})), Ok(1));
    assert!(set.add(Kind::Timeout, "", &case, &json!({})).is_err());
    assert!(set.add(Kind::InstanceTrigger, "load", &case, &json!({})).is_err());
    assert_reads_back(&set);
}

#[test]
fn the_deepest_set_reads_back_and_grows_no_further() {
    let nested = |levels| (0..levels).fold(json!(1), |inner, _| json!([inner]));
    let mut set = sound("{rule_set: s, trees: []}");
    let mut add = |n: usize, in_case, in_request| {
        let handler = json!({"compensate": ["a", {"service": "b", "with": nested(in_request)}]});
        let rule = json!({"when": format!("n >= {n}"), "do": handler});
        set.add(Kind::Abort, "a", &json!({"n": n, "deep": nested(in_case)}), &rule)
    };
    assert!(add(0, 40, 0).unwrap_err().contains("40 levels") && add(0, 0, 41).unwrap_err().contains("40 levels"));
    (0..MAX_LEVELS).for_each(|n| assert_eq!(add(n, 39, 40), Ok(n as u32 + 1)));
    assert!(add(MAX_LEVELS, 0, 0).unwrap_err().contains("24 levels of rules"));
    let large = json!({"text": "x".repeat(2 << 20)});
    assert!(
        set.add(Kind::Abort, "b", &large, &json!({}))
            .unwrap_err()
            .contains("2 MiB")
    );
    assert_eq!(set.trees.len(), 1);
    assert_reads_back(&set);
}

#[test]
fn differences_are_leaves_and_bounded() {
    let found = differences(
        &json!({"a": {"b": 1, "c": [1, 2]}, "d": 1}),
        &json!({"a": {"b": 1.0, "c": [1]}, "e": {"f": 2}}),
    );
    let leaf = |field: &str, old: Value, new: Value| json!({"field": field, "cornerstone": old, "case": new});
    let null = || Value::Null;
    assert_eq!(
        found,
        [
            leaf("a.c[1]", json!(2), null()),
            leaf("d", json!(1), null()),
            leaf("e.f", null(), json!(2))
        ]
    );
    let many = differences(&json!({}), &json!({"list": vec!["é".repeat(1000); 500]}));
    assert!(many.len() == 100 && many[0].to_string().len() < 600);
}

fn awkward_text(random: &mut fastrand::Rng) -> String {
    let pieces = "a|null|True|on|<<|~|1|0x1|1e3|.inf|nan|-|: | #| |\"|'|\\|\n|\r|\t|\0|\u{7f}|\u{85}|\u{a0}|\u{2028}|\u{feff}|\u{ffff}|😀|{|]|,|&|*|!|?|$|${|---";
    let pieces: Vec<&str> = pieces.split('|').collect();
    let text: String = (0..random.usize(..4))
        .map(|_| pieces[random.usize(..pieces.len())])
        .collect();
    text.repeat(if random.u8(..20) == 0 { random.usize(..1200) } else { 1 })
}

fn awkward_value(random: &mut fastrand::Rng, levels: u8) -> Value {
    match random.u8(..if levels == 0 { 5 } else { 7 }) {
        0 => [json!(null), json!(true), json!(u64::MAX), json!(i64::MIN), json!(1.0)][random.usize(..5)].clone(),
        1 => json!(f64::from_bits(random.u64(..))),
        2..5 => awkward_text(random).into(),
        5 => (0..random.u8(..3)).map(|_| awkward_value(random, levels - 1)).collect(),
        _ => (0..random.u8(..3))
            .map(|_| (awkward_text(random), awkward_value(random, levels - 1)))
            .collect(),
    }
}

#[test]
fn a_grown_set_keeps_its_cornerstones_and_reads_back_whatever_they_hold() {
    let mut added = 0;
    for seed in 0..60 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let mut set = sound(SAMPLE);
        let state = format!("s{}", awkward_text(random));
        set.description = Some(awkward_text(random));
        for _ in 0..12 {
            let n = random.u8(..);
            let divisor = random.u8(2..6);
            let case = json!({"n": n, awkward_text(random): awkward_value(random, 3)});
            let handler = json!({"complete": {"result": awkward_value(random, 2)}});
            let when = format!("n % {divisor} == {}", n % divisor);
            let rule = json!({"when": when, "do": handler, "description": awkward_text(random)});
            let Ok(id) = set.add(Kind::Violation, &state, &case, &rule) else {
                continue;
            };
            let tree = set.tree(Kind::Violation, &state).unwrap();
            assert_eq!(tree.select(case.to_string().as_bytes()).fired, Some(id), "seed {seed}");
            for rule in tree.rules() {
                let fired = tree.select(json!(rule.case).to_string().as_bytes()).fired;
                assert_eq!(fired, Some(rule.id), "seed {seed}");
            }
            added += 1;
        }
        assert_reads_back(&set);
    }
    assert!(added > 200, "{added}");
}

#[test]
fn no_change_to_a_set_makes_it_panic() {
    let mut accepted = 0;
    let mut refused = 0;
    for seed in 0..500 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let mut words: Vec<String> = SAMPLE.split(' ').map(str::to_owned).collect();
        let at = random.usize(..words.len());
        let other = words[random.usize(..words.len())].clone();
        words[at] = if random.bool() { other } else { awkward_text(random) };
        let (set, report) = read(&words.join(" "));
        assert!(set.is_some() || report.contains("error: "), "seed {seed}");
        refused += usize::from(set.is_none());
        let Some(set) = set else { continue };
        for tree in &set.trees {
            drop((tree.select(awkward_text(random).as_bytes()), tree.triggers()));
        }
        assert_reads_back(&set);
        accepted += 1;
    }
    assert!(accepted > 30 && refused > 100, "{accepted} and {refused}");
}

#[test]
fn the_schema_has_the_keys_and_kinds_of_the_reader() {
    let schema: Value = serde_json::from_str(include_str!("../../../../schemas/rules.schema.json")).unwrap();
    let parts = [
        ("", keys::SET),
        ("/$defs/tree", keys::TREE),
        ("/$defs/ripple_rule", keys::RULE),
    ];
    for (place, known) in parts.into_iter().chain([("/$defs/worklet/anyOf/1", keys::WORKLET)]) {
        let listed = schema.pointer(place).unwrap()["properties"].as_object().unwrap();
        assert!(
            listed.len() == known.len() && known.iter().all(|key| listed.contains_key(*key)),
            "{place}"
        );
    }
    assert_eq!(schema["$defs"]["tree"]["properties"]["on"]["enum"], json!(Kind::ALL));
    assert!(
        Kind::ALL
            .iter()
            .all(|kind| json!(kind) == kind.name() && Kind::named(kind.name()) == Some(*kind))
    );
    for text in [SAMPLE.into(), sound(SAMPLE).to_source()] {
        let tree = source::parse(&Source::new("rules.yaml", text.as_bytes()), &mut Diagnostics::default()).unwrap();
        assert!(RuleSet::is_in(&tree) && jsonschema::is_valid(&schema, &tree.to_json()));
    }
}
