//! Makes definitions: well-formed pieces, then random changes that may well make them unsound. Every loop
//! counts its rounds, so every run ends.

use serde_json::{Map, Value, json};

const VARIABLES: [&str; 3] = ["x", "y", "z"];

struct Generator {
    random: fastrand::Rng,
    names: usize,
    /// How many more pieces of flow to aim for.
    room: i32,
    vars: Map<String, Value>,
    is_locked: bool,
    in_each: bool,
}

/// A region under construction. It is built from its end, so a state may lead to any that is there already.
type States = Vec<(String, Value)>;

pub(super) fn definition(seed: u64) -> Value {
    let mut random = fastrand::Rng::with_seed(seed);
    let vars = json!({"x": "${ input }", "y": 1, "z": 2, "list": []})
        .as_object()
        .cloned()
        .unwrap();
    let mut generator = Generator {
        room: random.i32(2..9),
        random,
        names: 0,
        vars,
        is_locked: false,
        in_each: false,
    };
    let mut top = generator.region();
    if generator.chance(6) {
        top["on"] = generator.rules(&Vec::new());
    }
    let read: Vec<&str> = ["x", "y", "z", "list"]
        .into_iter()
        .filter(|_| generator.chance(2))
        .collect();
    top["output"] = format!("${{ [{}] }}", read.join(", ")).into();
    (top["service"], top["verify"], top["vars"]) = ("s".into(), false.into(), generator.vars.into());
    top
}

impl Generator {
    fn chance(&mut self, one_in: u8) -> bool {
        self.random.u8(..one_in) == 0
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }

    fn name(&mut self, prefix: &str) -> String {
        self.names += 1;
        format!("{prefix}{}", self.names)
    }

    fn variable(&mut self) -> &'static str {
        self.pick(&VARIABLES)
    }

    fn guard(&mut self) -> String {
        format!("{} % 2 == {}", self.variable(), self.random.u8(..2))
    }

    fn sum(&mut self) -> Value {
        format!("${{ {} + {} + 1 }}", self.variable(), self.variable()).into()
    }

    fn delay(&mut self) -> String {
        self.pick(&["1ms", "10ms", "30ms", "100ms", "300ms", "1h"]).into()
    }

    fn counter(&mut self) -> String {
        let name = self.name("n");
        self.vars.insert(name.clone(), 0.into());
        name
    }

    fn region(&mut self) -> Value {
        let mut states = States::new();
        let start = self.flow(&mut states, "end");
        for _ in 0..self.pick(&[0, 0, 1, 1, 2, 3]) {
            self.disturb(&mut states);
        }
        json!({"start": start, "states": states.into_iter().rev().collect::<Map<_, _>>()})
    }

    fn add(&mut self, states: &mut States, state: Value) -> String {
        let name = self.name("s");
        states.push((name.clone(), state));
        name
    }

    /// A state that does something or only routes, with these keys.
    fn step(&mut self, states: &mut States, keys: Value) -> String {
        let mut state = if self.chance(3) { json!({}) } else { self.task(states) };
        state
            .as_object_mut()
            .unwrap()
            .extend(keys.as_object().cloned().unwrap());
        self.add(states, state)
    }

    fn branches(&mut self, states: &mut States, next: &str) -> Vec<String> {
        (0..self.pick(&[2, 2, 3])).map(|_| self.flow(states, next)).collect()
    }

    /// Some flow that leads to `next`, and the name of its first state.
    fn flow(&mut self, states: &mut States, next: &str) -> String {
        self.room -= 1;
        match if self.room <= 0 { 0 } else { self.random.u8(..22) } {
            0..4 => {
                let mut task = self.task(states);
                task["next"] = next.into();
                self.add(states, task)
            }
            4..8 => {
                let rest = self.flow(states, next);
                self.flow(states, &rest)
            }
            8 => {
                let branches = self.branches(states, next);
                let when = self.guard();
                let set = json!({self.variable(): self.sum()});
                self.step(
                    states,
                    json!({"next": [{"when": when, "to": branches[0], "set": set}, branches[1]], "join": "xor"}),
                )
            }
            9..15 => {
                let partial = json!({"first": self.random.u8(1..3), "rest": self.pick(&["finish", "cancel"])});
                let join = self.pick(&[
                    "and".into(),
                    "or".into(),
                    "or".into(),
                    "or".into(),
                    "xor".into(),
                    partial.clone(),
                    partial,
                ]);
                let meeting = self.step(states, json!({"join": join, "next": next}));
                let mut branches = self.branches(states, &meeting);
                if self.chance(3) {
                    let when = self.guard();
                    let away = if self.chance(2) {
                        "end".into()
                    } else {
                        self.flow(states, "end")
                    };
                    branches[0] = self.step(states, json!({"next": [{"when": when, "to": branches[0]}, away]}));
                }
                self.fork(states, branches, join == "or")
            }
            15 => {
                let ending = self.pick(&["end", "exit"]);
                let branches = vec![self.flow(states, next), self.flow(states, ending)];
                self.fork(states, branches, true)
            }
            16 => {
                let join = if self.chance(3) {
                    json!("xor")
                } else {
                    json!({"threads": 2})
                };
                let merge = self.step(states, json!({"join": join, "next": next}));
                let body = self.flow(states, &merge);
                self.step(states, json!({"next": [{"to": body, "threads": 2}]}))
            }
            17 | 18 => {
                let test = self.step(states, json!({}));
                let at = states.len() - 1;
                let counter = self.counter();
                let body = self.flow(states, &test);
                let again = json!({"when": format!("{counter} < 1"), "to": body, "set": {&counter: format!("${{ {counter} + 1 }}")}});
                states[at].1["next"] = json!([again, next]);
                body
            }
            19 => self.deferred_choice(states, next),
            20 => {
                // A milestone, with a way round it for when it has passed.
                let delay = self.delay();
                let onward = self.flow(states, next);
                let timer = self.add(states, json!({"wait": delay, "next": onward}));
                let milestone = self.add(states, json!({"place": true, "next": timer}));
                let ask = self.step(states, json!({"during": milestone}));
                let refuse = self.step(states, json!({}));
                let choice = self.add(states, json!({"place": true, "next": [ask, refuse]}));
                let branches = vec![milestone, self.flow(states, &choice)];
                self.fork(states, branches, false)
            }
            _ => {
                // Two states that take turns with the token in a place.
                let last = self.step(states, json!({"join": "and", "next": next}));
                let at = states.len();
                let turn = self.add(states, json!({"place": true}));
                let users: Vec<String> = (0..2)
                    .map(|_| self.step(states, json!({"join": "and", "split": "and", "next": [last, turn]})))
                    .collect();
                states[at].1["next"] = json!([users[0], users[1], last]);
                let fork = self.fork(states, [users, vec![turn]].concat(), false);
                // No edge leaves a `fail`, so a `goto` into the place would set its users going round for ever.
                states.last_mut().unwrap().1.as_object_mut().unwrap().remove("fail");
                fork
            }
        }
    }

    fn fork(&mut self, states: &mut States, branches: Vec<String>, may_choose: bool) -> String {
        if !may_choose || self.chance(2) {
            return self.step(states, json!({"split": "and", "next": branches}));
        }
        let mut next: Vec<Value> = branches[1..]
            .iter()
            .map(|to| json!({"when": self.guard(), "to": to}))
            .collect();
        next.push(if self.chance(2) {
            json!({"to": branches[0], "otherwise": true})
        } else {
            json!({"to": branches[0], "set": {self.variable(): self.sum()}})
        });
        if next.iter().all(|next| next.get("otherwise").is_none()) && self.chance(2) {
            next.last_mut().unwrap()["when"] = self.guard().into();
            next.push(json!({"to": self.pick(&branches), "otherwise": true}));
        }
        self.step(states, json!({"split": "or", "next": next}))
    }

    fn deferred_choice(&mut self, states: &mut States, next: &str) -> String {
        let mut consumers = Vec::new();
        for branch in self.branches(states, next) {
            let mut state = match self.random.u8(..7) {
                0..3 => json!({"wait": self.delay()}),
                3..6 => self.receive(),
                _ => self.call(),
            };
            if self.chance(5) {
                state["on"] = self.rules(states);
            }
            state["next"] = branch.into();
            consumers.push(self.add(states, state));
        }
        self.add(states, json!({"place": true, "next": consumers}))
    }

    fn receive(&mut self) -> Value {
        let signal = if self.chance(3) && !self.in_each {
            json!({"signal": self.name("now"), "buffered": false})
        } else {
            self.pick(&["p", "q"]).into()
        };
        json!({"receive": signal, "as": self.variable()})
    }

    fn call(&mut self) -> Value {
        let provider = self.pick(&[
            "a/work",
            "b/work",
            "c/work",
            "a/work",
            "b/work",
            "c/work",
            "home/work",
            "c/nested",
        ]);
        let mut read: Vec<&str> = ["x", "y", "z", "list"].into_iter().filter(|_| self.chance(4)).collect();
        read.extend(["item", "index"].into_iter().filter(|_| self.in_each));
        let behaviour = if self.chance(8) { "flaky" } else { "steady" };
        let mut call = json!({"call": provider, "with": format!("${{ ['{behaviour}', {}, {}] }}", self.name(""), read.join(", ")).replace(", ]", "]")});
        if self.chance(2) {
            call["as"] = self.variable().into();
        }
        call
    }

    fn task(&mut self, states: &States) -> Value {
        let was_locked = self.is_locked;
        let was_in_each = self.in_each;
        let locks = !was_locked && self.chance(12);
        let repeats = self.chance(8) && !was_in_each;
        (self.is_locked, self.in_each) = (was_locked || locks, was_in_each || repeats);
        let mut state = match self.random.u8(..if self.room > 0 { 20 } else { 15 }) {
            0..10 => self.call(),
            10 | 11 => json!({"set": {self.variable(): self.sum()}}),
            12 => json!({"wait": self.delay()}),
            13 => self.receive(),
            14 if self.chance(3) => json!({"fail": "broken"}),
            14 => self.counting_loop(repeats),
            15..18 => self.region(),
            _ => json!({"parallel": {"left": self.region(), "right": self.region()}}),
        };
        if (state.get("states").is_some() || state.get("parallel").is_some()) && self.chance(2) {
            (state["result"], state["as"]) = (self.sum(), self.variable().into());
        }
        self.in_each = was_in_each;
        if repeats {
            (state["each"], state["as"]) = (self.each(), "list".into());
        }
        if self.chance(7) {
            state["on"] = self.rules(states);
        }
        if self.chance(25) {
            state["timeout"] = self.delay().into();
        }
        if locks {
            state["lock"] = self.pick(&[json!("m"), json!("m"), json!(["m", "k"]), json!("k")]);
        }
        self.is_locked = was_locked;
        state
    }

    fn counting_loop(&mut self, in_each: bool) -> Value {
        let counter = self.counter();
        let more = format!("${{ {counter} + 1 }}");
        let mut state = match self.chance(2) {
            true => json!({"set": {&counter: more}}),
            false => json!({"call": self.pick(&["a/work", "b/work"]), "with": ["echo", more], "as": counter}),
        };
        match self.chance(2) {
            _ if in_each => {}
            true => state["while"] = format!("{counter} < 2").into(),
            false => state["until"] = format!("{counter} >= 2").into(),
        }
        state
    }

    fn each(&mut self) -> Value {
        let mut each = json!({"in": self.pick(&["[x, 7]", "[1, 2]", "[1, 2, y]", "[]", "[z]"])});
        match self.random.u8(..8) {
            0 => each["concurrency"] = 1.into(),
            1..4 => {
                (each["threshold"], each["rest"]) =
                    (self.random.u8(1..3).into(), self.pick(&["cancel", "finish"]).into())
            }
            4 => each["dynamic"] = self.pick(&[true.into(), "until_closed".into()]),
            5 if self.chance(4) => each["max"] = 2.into(),
            _ => {}
        }
        each
    }

    fn rules(&mut self, states: &States) -> Value {
        let mut rules = Vec::new();
        for _ in 0..self.pick(&[1, 1, 2]) {
            let (mut rule, event) = match self.random.u8(..3) {
                0 => (json!({"signal": self.name("event")}), "signal"),
                1 => (json!({"after": self.delay()}), "1"),
                _ => (json!({"fault": "any"}), "size(fault.type)"),
            };
            let mut actions = Vec::new();
            if self.chance(2) {
                actions.push(json!({"set": {self.variable(): format!("${{ {} + {event} }}", self.variable())}}));
            }
            if self.chance(2) {
                let inline = if self.room > 0 && self.chance(5) {
                    self.region()
                } else {
                    self.call()
                };
                actions.push(json!({"run": inline}));
            }
            if actions.is_empty() || self.chance(2) {
                actions.push(json!({"goto": self.earlier(states, states.len())}));
            }
            if self.chance(5) {
                rule["when"] = self.guard().into();
            }
            rule["do"] = actions.into();
            rules.push(rule);
        }
        rules.into()
    }

    /// The name of one of the first `count` states, or `end`.
    fn earlier(&mut self, states: &States, count: usize) -> String {
        if count == 0 || self.chance(3) {
            "end".into()
        } else {
            states[self.random.usize(..count)].0.clone()
        }
    }

    fn disturb(&mut self, states: &mut States) {
        let at = self.random.usize(..states.len());
        let (other, other_state) = self.pick(states);
        let earlier = self.earlier(states, at);
        let when = self.guard();
        let state = &mut states[at].1;
        if state.get("place").is_some() {
            return;
        }
        let mut next = state["next"]
            .as_array()
            .cloned()
            .unwrap_or_else(|| vec![state["next"].as_str().unwrap_or("end").into()]);
        match self.random.u8(..9) {
            0..3 => state["cancels"] = json!([other, if earlier == "end" { &other } else { &earlier }]),
            3 if other_state["each"].get("dynamic").is_some() => state["closes"] = other.into(),
            3 if other_state.get("place").is_none() && other_state.get("as").is_none() => {
                state["completes"] = other.into()
            }
            // A state that takes from a place and puts back would go round for ever with any other join.
            4 if state["join"] != "and" || state["split"] != "and" => {
                state["join"] = self.pick(&[
                    "or".into(),
                    "or".into(),
                    "and".into(),
                    "xor".into(),
                    json!({"first": 1}),
                ])
            }
            5 if state["split"] == "and" => next.push(earlier.into()),
            5 | 6 if state["split"] != "and" => next.insert(0, json!({"when": when, "to": earlier})),
            7 if state["split"] != "and" => next.insert(0, json!({"when": when, "to": "exit"})),
            8 if next.len() == 1 => {
                next.push(earlier.into());
                state["split"] = "and".into();
            }
            _ => {}
        }
        state["next"] = next.into();
    }
}
