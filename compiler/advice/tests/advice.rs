//! What the miner makes of traces. Real nodes and traces are in the tests of the mesh.

mod flows;
mod rewrites;

use selfserv_advice::{Advice, Miner, Pattern, Step};
use selfserv_language::definition::Definition;
use selfserv_language::source::Source;
use serde_json::json;

const CHAIN: &str = "
service: s
states:
  r:
    states:
      a: {call: n/a, next: b}
      b: {call: n/b, next: c}
      c: {call: n/c, next: d}
      d: {call: n/d}
    on: [{fault: busy, do: [{retry: 3}]}]
";

fn source(text: &str) -> Source {
    Source::new("s.yaml", text.as_bytes())
}

fn definition(text: &str) -> Definition {
    let (checked, diagnostics) = selfserv_language::load(&source(text));
    checked
        .unwrap_or_else(|| panic!("{}", diagnostics.render(&source(text), false)))
        .definition
}

/// `a` is a call, `a!` one that fails, `-a` an undo, `r?` a rule, and `r:retry=1` an action. Each takes 10 ms.
fn trace(story: &str) -> Vec<Step> {
    let mut fault = json!(null);
    let row = |(index, word): (usize, &str)| {
        let started_at = 10 * index as i64;
        let step = |state: &str, kind: &str| Step {
            state: state.into(),
            kind: kind.into(),
            status: "completed".into(),
            started_at,
            ended_at: started_at + 10,
            ..Step::default()
        };
        if let Some(state) = word.strip_suffix('!') {
            fault = json!({"type": "busy", "state": state});
            Step {
                status: "failed".into(),
                fault: fault.clone(),
                ..step(state, "call")
            }
        } else if let Some(state) = word.strip_suffix('?') {
            Step {
                fault: fault.clone(),
                ..step(state, "rule")
            }
        } else if let Some((state, action)) = word.split_once(':') {
            let (name, input) = match action.split_once('=') {
                Some(("retry", count)) => ("retry", json!({"retry": count.parse::<u64>().unwrap()})),
                Some(("back", to)) => ("back", json!({"to": to})),
                Some((name, state)) => (name, json!({"state": state})),
                None => (action, json!(null)),
            };
            Step {
                service: Some(name.into()),
                input,
                ..step(state, "action")
            }
        } else {
            word.strip_prefix('-')
                .map_or_else(|| step(word, "call"), |state| step(state, "undo"))
        }
    };
    story.split_whitespace().enumerate().map(row).collect()
}

fn miner(text: &str, stories: &[(usize, &str)]) -> Miner {
    let mut miner = Miner::new(&definition(text));
    for (times, story) in stories {
        (0..*times).for_each(|_| miner.add(&trace(story)));
    }
    miner
}

fn only(text: &str, story: &str) -> Advice {
    let all = miner(text, &[(1, story)]).advice(1);
    assert_eq!(all.len(), 1, "{all:?}\n{text}");
    all[0].clone()
}

fn ids(miner: &Miner) -> Vec<String> {
    miner.advice(1).into_iter().map(|advice| advice.id).collect()
}

const LAST_FAILS: &str = "a b c d! r? r:retry=1 -c -b -a a b c d";
const FIRST_FAILS: &str = "a! r? r:retry=1 a b c d";

#[test]
fn a_pattern_is_advised_from_the_threshold_on() {
    let miner = miner(CHAIN, &[(3, LAST_FAILS)]);
    assert!(miner.advice(4).is_empty());
    assert_eq!(
        json!(miner.advice(3)),
        json!([{
            "id": "lower_sequential_split:r:d", "pattern": "lower_sequential_split",
            "scopes": ["r"], "states": ["d"], "faults": ["busy"], "frequency": 3, "instances": 3,
            "needless_undos": 9, "needless_calls": 9, "needless_ms": 180,
            "summary": "All of `r` was retried 3 times for faults in `d`, near its end, \
                        at the cost of 9 needless undos and 9 needless calls. Retry only that part.",
        }])
    );
    assert!(Miner::new(&definition(CHAIN)).advice(0).is_empty());
}

#[test]
fn a_fault_at_the_start_wastes_nothing() {
    let advice = only(CHAIN, FIRST_FAILS);
    assert_eq!(
        (advice.pattern, advice.needless_undos, advice.needless_calls),
        (Pattern::UpperSequentialSplit, 0, 0)
    );
}

#[test]
fn faults_all_over_a_scope_give_no_advice() {
    assert!(ids(&miner(CHAIN, &[(5, LAST_FAILS), (5, FIRST_FAILS)])).is_empty());
    // The second fault has no `rule` row.
    assert!(
        ids(&miner(
            CHAIN,
            &[(5, "a b c d! r? r:retry=1 -c -b -a a! r:retry=2 a b c d")]
        ))
        .is_empty()
    );
    // A timeout or a postcondition of the scope itself.
    assert!(ids(&miner(CHAIN, &[(5, "a b c d r! r? r:retry=1 -d -c -b -a a b c d")])).is_empty());
}

#[test]
fn one_recovery_in_ten_may_stray() {
    let advice = miner(CHAIN, &[(9, LAST_FAILS), (1, FIRST_FAILS)]).advice(1);
    assert_eq!((&advice[0].states[..], advice[0].frequency), (&["d".to_owned()][..], 9));
    assert!(ids(&miner(CHAIN, &[(8, LAST_FAILS), (1, FIRST_FAILS)])).is_empty());
}

#[test]
fn the_part_spans_all_the_states_that_fail() {
    let advice = &miner(CHAIN, &[(2, LAST_FAILS), (2, "a b! r? r:retry=1 -a a b c d")]).advice(1)[0];
    assert_eq!(advice.states, ["b", "c", "d"]);
    assert_eq!(
        (advice.frequency, advice.needless_undos, advice.needless_calls),
        (4, 4, 4)
    );
}

#[test]
fn the_part_has_what_a_new_attempt_depends_on() {
    let judged = CHAIN.replace("d: {call: n/d}", "d: {fail: busy}");
    assert_eq!(only(&judged, LAST_FAILS).states, ["c", "d"]);
    let guarded = judged
        .replace("n/b,", "n/b, as: offer,")
        .replace("next: d", "next: [{when: offer.bad, to: d}, end]");
    assert_eq!(only(&guarded, LAST_FAILS).states, ["b", "c", "d"]);
    let steered = CHAIN.replace("[{retry", "[{set: {cheap: true}}, {retry");
    assert_eq!(
        only(&steered.replace("n/b,", "n/b, with: '${ cheap }',"), LAST_FAILS).states,
        ["b", "c", "d"]
    );
    assert!(
        ids(&miner(
            &steered.replace("n/a,", "n/a, with: '${ cheap }',"),
            &[(3, LAST_FAILS)]
        ))
        .is_empty()
    );
}

#[test]
fn the_last_undoing_of_a_failure_is_not_needless() {
    let advice = only(
        CHAIN,
        "a b c d! r? r:retry=1 -c -b -a a b c d! r:retry=2 -c -b -a a b c d! -c -b -a",
    );
    assert_eq!(
        (advice.frequency, advice.needless_undos, advice.needless_calls),
        (1, 6, 6)
    );
}

#[test]
fn clocks_that_differ_change_no_count() {
    for skew in [-45, 45] {
        let mut steps = trace(LAST_FAILS);
        for step in steps.iter_mut().filter(|step| step.state != "r") {
            (step.started_at, step.ended_at) = (step.started_at + skew, step.ended_at + skew);
        }
        steps.sort_by_key(|step| step.started_at);
        let mut miner = Miner::new(&definition(CHAIN));
        miner.add(&steps);
        assert_eq!(json!(miner.advice(1)), json!([only(CHAIN, LAST_FAILS)]));
    }
}

#[test]
fn elements_that_recover_side_by_side_are_each_counted() {
    let text = "
service: s
states:
  all:
    each: {in: input, as: item}
    states:
      r: {states: {a: {call: n/a, next: b}, b: {call: n/b}}, on: [{fault: any, do: [{retry: 1}]}]}
";
    let advice = only(text, "a a a b b! b! r? r? r:retry=1 r:retry=1 -a -a a a b b");
    assert_eq!(
        (
            advice.frequency,
            advice.instances,
            advice.needless_undos,
            advice.needless_calls
        ),
        (2, 1, 2, 2)
    );
}

#[test]
fn the_most_wasteful_comes_first() {
    let text = format!(
        "{CHAIN}    next: größe
  größe: {{states: {{x: {{call: n/x, next: y}}, y: {{call: n/y}}}}, on: [{{fault: any, do: [retry]}}]}}"
    );
    let miner = miner(&text, &[(2, "x y! größe? größe:retry=1 -x x y"), (1, LAST_FAILS)]);
    assert_eq!(
        ids(&miner),
        ["lower_sequential_split:r:d", "lower_sequential_split:gr~c3~b6~c3~9fe:y"]
    );
}

const BACK: &str = "
service: s
states:
  order: {call: n/order, next: quote}
  quote: {call: n/quote, as: price, next: pay}
  pay: {call: n/pay, on: [{fault: busy, do: [{retry: 1}, {back: order}]}]}
";
const GOES_BACK: &str = "order quote pay! pay? pay:retry=1 pay! pay:back=order -quote quote pay";

#[test]
fn a_merge_needs_recovery_that_nearly_always_reaches_out() {
    let advice = only(BACK, GOES_BACK);
    assert_eq!(
        (advice.id.as_str(), advice.needless_calls),
        ("sequential_merge:pay:quote", 1)
    );
    assert!(
        ids(&miner(
            BACK,
            &[(5, GOES_BACK), (5, "order quote pay! pay? pay:retry=1 pay")]
        ))
        .is_empty()
    );
    let near = BACK.replace("back: order", "back: quote");
    assert!(ids(&miner(&near, &[(5, "order quote pay! pay? pay:back=quote pay")])).is_empty());
}

#[test]
fn rules_that_neither_undo_nor_repeat_give_no_advice() {
    assert!(
        ids(&miner(
            &CHAIN.replace("{retry: 3}", "skip"),
            &[(5, "a b c d! r? r:skip")]
        ))
        .is_empty()
    );
    let called_off = CHAIN.replace("fault: busy, do: [{retry: 3}]", "signal: again, do: [{retry: 3}, skip]");
    assert!(ids(&miner(&called_off, &[(5, "a b r? r:retry=1 -b -a a b c d")])).is_empty());
}

#[test]
fn absurd_rows_are_survived() {
    let mut miner = Miner::new(&definition(CHAIN));
    miner.add(&[]);
    miner.add(&[Step::default()]);
    miner.add(&trace(
        "r:retry=9 zz zz! zz? zz:retry=1 wrapper? wrapper:back=r a? a:redo=r -zz",
    ));
    assert!(miner.advice(0).is_empty());
    let mut steps = trace(LAST_FAILS);
    for step in steps.iter_mut() {
        (step.started_at, step.ended_at) = (i64::MIN, i64::MAX);
    }
    miner.add(&steps);
    for step in steps.iter_mut() {
        (step.started_at, step.ended_at) = (i64::MAX, i64::MIN);
    }
    miner.add(&steps);
    assert_eq!(
        (miner.advice(2)[0].needless_calls, miner.advice(2)[0].needless_ms),
        (6, i64::MAX)
    );
}
