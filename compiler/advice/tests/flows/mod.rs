//! Splits generated flows, and has the reference interpreter compare every run without faults, before and after.

use super::{definition, miner, source};
use selfserv_advice::restructure;
use selfserv_language::reference::Machine;
use serde_json::{Value, json};
use std::collections::BTreeSet;

const FLOWS: usize = 2000;
const STATES: usize = 6;
/// Longer runs are compared only this far, since threads that multiply have too many orders.
const MAX_CALLS: usize = 9;

struct Dice(u64);

impl Dice {
    fn roll(&mut self, sides: usize) -> usize {
        self.0 = self
            .0
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        (self.0 >> 33) as usize % sides
    }
}

fn state(index: usize, dice: &mut Dice) -> Value {
    let later = |step: usize| {
        if index + step < STATES {
            format!("s{}", index + step)
        } else {
            "end".into()
        }
    };
    let near = later(1 + dice.roll(4) / 3);
    let far = later(2 + dice.roll(2));
    let guarded = json!({"when": format!("input[{}]", dice.roll(2)), "to": far});
    let again = json!({"when": "again == null", "set": {"again": 1}, "to": format!("s{}", dice.roll(index + 1))});
    let (split, next) = match dice.roll(12) {
        0..=2 => ("and", json!([near, far])),
        3 | 4 => ("xor", json!([guarded, near])),
        5 => ("or", json!([guarded, near])),
        6 => ("xor", json!([again, near])),
        7 => ("xor", json!(["end", "exit"][dice.roll(2)])),
        _ => ("xor", json!(near)),
    };
    let join = ["xor", "xor", "xor", "or", "or", "and"][dice.roll(6)];
    json!({"call": "n/x", "with": index, "as": format!("v{index}"), "split": split, "next": next, "join": join})
}

/// Each order in which the calls can complete, with the output.
fn runs(mut machine: Machine, story: String, found: &mut BTreeSet<String>) {
    while let Some(next) = machine.moves().first() {
        machine.make(next);
    }
    if let Some(outcome) = &machine.now.outcome {
        found.insert(format!("{story}{outcome:?}"));
        return;
    }
    if story.matches(' ').count() == MAX_CALLS {
        found.insert(story);
        return;
    }
    for (work, request) in machine.items() {
        let mut next = machine.clone();
        next.complete(work, Ok(request.clone()));
        runs(next, format!("{story}{} ", machine.state(work).name.text), found);
    }
}

fn all_runs(text: &str) -> BTreeSet<String> {
    let definition = definition(text);
    let mut found = BTreeSet::new();
    for input in ["[true,true]", "[true,false]", "[false,true]", "[false,false]"] {
        runs(
            Machine::new(&definition, "i", input.into(), false),
            input.into(),
            &mut found,
        );
    }
    found
}

#[test]
fn a_split_keeps_every_run_without_faults() {
    let mut dice = Dice(1);
    let mut compared = 0;
    for _ in 0..FLOWS {
        let states: serde_json::Map<_, _> = (0..STATES).map(|at| (format!("s{at}"), state(at, &mut dice))).collect();
        let output: Vec<String> = (0..STATES).map(|index| format!("${{ v{index} }}")).collect();
        let on = json!({"fault": "busy", "do": {"retry": 2}});
        let text = json!({"service": "s", "output": output, "on": on, "states": states}).to_string();
        if selfserv_language::load(&source(&text)).0.is_none() {
            continue;
        }
        let one = dice.roll(STATES);
        let other = dice.roll(STATES);
        let story = format!("s{one}! wrapper? wrapper:retry=1 s{other}! wrapper:retry=2");
        for advice in miner(&text, &[(1, &story)]).advice(1) {
            match restructure(&source(&text), &advice) {
                Ok(new) => {
                    let before = all_runs(&text);
                    let after = all_runs(&new);
                    assert_eq!(before.symmetric_difference(&after).next(), None, "{text}\n{new}");
                    compared += usize::from(advice.states.len() > 1);
                }
                Err(reason) => assert!(!reason.contains("`check`"), "{reason}\n{text}\n{:?}", advice.states),
            }
        }
    }
    assert!(compared > 100, "only {compared} new scopes");
}
