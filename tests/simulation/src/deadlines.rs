//! Owners that are down or frozen across a deadline. The reference interpreter has no time, so these runs have
//! answers at known times, and are held to who must have won.

use super::world::{Outage, Request};
use super::{World, checked, communities, seeds};
use selfserv_language::compile;
use selfserv_language::definition::Call;
use selfserv_proto::trace::Summary;

const USUAL_SEEDS: &str = "0..60";
const DEADLINE: i64 = 3000;
const WORK: &str = "with: [steady, work], undo: {call: b/work, with: [steady, undo]}";
/// On the wrapper's own node, so that it is down with it.
const NESTED: &str = "{service: nested, states: {inner: {call: a/work, with: '${ input }'}}}";

const RACE: &str = "fork: {split: and, next: [one, timer]},
    one: {call: a/work, WORK, cancels: [timer]},
    timer: {wait: 3s, cancels: [one], next: late},
    late: {fail: timeout}";
/// Its wait begins only when the token has got there, so an answer that is just late may be in time.
const ON_THE_PROVIDER: &str = "states: {RACE}";

/// Each fails with `timeout` unless the request `work` is answered within three seconds.
const TIMED: [&str; 9] = [
    "states: {one: {call: a/work, WORK, timeout: 3s}}",
    "placement: central, states: {one: {call: a/work, WORK, timeout: 3s}}",
    "timeout: 3s, states: {first: {call: b/work, next: one}, one: {call: a/work, WORK}}",
    "states: {one: {call: a/work, WORK, on: [{after: 3s, do: [{raise: timeout}]}]}}",
    "states: {both: {timeout: 3s, parallel: {l: {states: {one: {call: a/work, WORK}}}, r: {states: {two: {call: b/work}}}}}}",
    "states: {one: {call: home/nested, WORK, timeout: 3s}}",
    "states: {one: {call: home/pool, WORK, timeout: 3s}}",
    "placement: central, states: {RACE}",
    ON_THE_PROVIDER,
];

fn run(seed: u64, states: &str, outages: &[Outage], answers: &[(&str, i64)]) -> (Summary, Vec<Request>) {
    let definition = format!(
        "{{service: s, verify: false, {}}}",
        states.replace("RACE", RACE).replace("WORK", WORK)
    );
    let is_composite = |call: &Call| call.service == "nested" || communities::is_community(&call.service);
    let service = |text: &str| compile(&checked(text).unwrap(), "home", 1, &is_composite).with_keys(b"secret");
    let world = World::new(seed, [service(&definition), service(NESTED)]);
    world
        .run_through(outages, answers)
        .unwrap_or_else(|why| panic!("seed {seed}, {outages:?}: {why}\n{definition}"))
}

fn has(requests: &[Request], name: &str) -> bool {
    requests.iter().any(|(request, _)| request == name)
}

fn in_big_stack(test: fn(u64, fastrand::Rng)) {
    // The other seeds have services that answer through callbacks, at times of their own.
    let seeds = seeds(USUAL_SEEDS).filter(|seed| !communities::are_in(*seed));
    let work = move || {
        seeds
            .into_iter()
            .for_each(|seed| test(seed, fastrand::Rng::with_seed(seed)))
    };
    std::thread::Builder::new()
        .stack_size(selfserv_engine::STACK_BYTES)
        .spawn(work)
        .unwrap()
        .join()
        .unwrap();
}

#[test]
fn an_answer_wins_if_and_only_if_it_was_given_before_the_deadline() {
    in_big_stack(|seed, mut random| {
        for states in TIMED {
            let from = random.i64(1200..2900);
            let until = random.i64(3001..9000);
            let outages = [
                Outage::Down {
                    node: "home",
                    from,
                    until,
                },
                Outage::Frozen { from, until },
            ];
            let outages = &outages[random.usize(..3)..];
            let outages = &outages[..outages.len().min(1)];
            let margins = [-1500, -40, -1, 1500, 7000, 1, 40];
            let margins = if states == ON_THE_PROVIDER {
                &margins[..5]
            } else {
                &margins
            };
            let answered = DEADLINE + random.choice(margins).unwrap();
            let (end, requests) = run(seed, states, outages, &[("work", answered)]);
            // A member on the wrapper's node is down with it, and cannot answer.
            if requests.contains(&("work".into(), "home")) {
                continue;
            }
            let outcome = (
                end.fault.as_ref().map(|fault| fault.r#type.as_str()),
                has(&requests, "undo"),
            );
            let expected = if answered < DEADLINE {
                (None, false)
            } else {
                (Some("timeout"), true)
            };
            assert_eq!(
                outcome, expected,
                "seed {seed}, answered at {answered}, {outages:?}\n{states}"
            );
        }
    });
}

#[test]
fn a_deadline_stands_if_the_provider_is_out_of_reach_and_the_work_is_undone() {
    in_big_stack(|seed, _| {
        let outages = [
            Outage::Down {
                node: "home",
                from: 1000,
                until: 5000,
            },
            Outage::Down {
                node: "a",
                from: 2500,
                until: 20_000,
            },
        ];
        let states = "states: {one: {call: a/work, WORK, timeout: 3s, on: [{fault: timeout, to: tell}]},
            tell: {call: b/work, with: [steady, tell], next: stop}, stop: {fail: late}}";
        let (end, requests) = run(seed, states, &outages, &[("work", 2000)]);
        let names: Vec<&str> = requests.iter().map(|(name, _)| name.as_str()).collect();
        assert_eq!(
            (end.fault.unwrap().r#type.as_str(), &names[..]),
            ("late", &["work", "tell", "undo"][..]),
            "seed {seed}"
        );
    });
}

#[test]
fn a_restarted_provider_repeats_a_call_only_if_it_has_not_been_aborted_meanwhile() {
    in_big_stack(|seed, _| {
        let down = |node, until| Outage::Down {
            node,
            from: 1200,
            until,
        };
        for (states, outages, expected) in [
            (TIMED[0], vec![down("a", 8000)], "work undo"),
            (TIMED[5], vec![down("a", 8000)], "work undo"),
            (
                "states: {one: {call: home/work, WORK, timeout: 3s}}",
                vec![down("home", 8000)],
                "work undo",
            ),
            (
                "states: {one: {call: a/work, WORK}}",
                vec![down("a", 8000)],
                "work work",
            ),
            (
                "states: {one: {call: a/work, WORK, next: two}, two: {call: b/work, with: [steady, next]}}",
                vec![down("a", 2000), down("home", 60_000)],
                "work work next",
            ),
        ] {
            let (end, requests) = run(seed, states, &outages, &[("work", 9000)]);
            let names: Vec<&str> = requests.iter().map(|(name, _)| name.as_str()).collect();
            assert_eq!(names.join(" "), expected, "seed {seed}, {outages:?}\n{states}\n{end:?}");
        }
    });
}

#[test]
fn timers_that_came_due_together_act_in_order_and_each_gets_its_time() {
    const REMIND: &str = "{after: 2s, do: [{run: {call: b/work, with: [steady, remind]}}, {run: {wait: 10ms}},
        {run: {call: a/work, with: [steady, again]}}]}";
    const DROP: &str = "drop: {call: b/work, with: [steady, drop]}";
    in_big_stack(|seed, mut random| {
        let from = random.i64(1200..1900);
        let until = random.i64(4001..9000);
        let outage = if random.bool() {
            Outage::Down {
                node: "home",
                from,
                until,
            }
        } else {
            Outage::Frozen { from, until }
        };
        let timed_call =
            format!("states: {{one: {{call: a/work, WORK, on: [{{after: 4s, to: drop}}, {REMIND}]}}, {DROP}}}");
        let inside = format!("states: {{one: {{receive: paid, on: [{REMIND}]}}}}");
        for (states, answered, expected) in [
            (
                format!("states: {{one: {{receive: paid, on: [{REMIND}, {{after: 4s, to: drop}}]}}, {DROP}}}"),
                0,
                "remind again drop",
            ),
            (
                format!("states: {{all: {{{inside}, on: [{{after: 4s, to: drop}}]}}, {DROP}}}"),
                0,
                "remind again drop",
            ),
            (timed_call.clone(), 1999, "work"),
            (timed_call.clone(), 3000, "work remind again"),
            (timed_call, 4001, "work remind again drop"),
        ] {
            let (_, requests) = run(seed, &states, &[outage], &[("work", answered)]);
            let names: Vec<&str> = requests.iter().map(|(name, _)| name.as_str()).collect();
            assert_eq!(
                names.join(" "),
                expected,
                "seed {seed}, answered at {answered}, {outage:?}\n{states}"
            );
        }
    });
}
