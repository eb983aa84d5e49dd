//! Adds undos, conditions and recovery rules to a generated definition, and makes more of its calls fail.

use serde_json::{Map, Value, json};

struct Decorator {
    random: fastrand::Rng,
    names: usize,
}

/// Every other seed's definition is left as it is.
pub(super) fn add_to(definition: &mut Value, seed: u64) {
    if seed % 2 == 1 {
        let mut decorator = Decorator {
            random: fastrand::Rng::with_seed(seed.rotate_left(32)),
            names: 1000,
        };
        decorator.regions(definition);
        decorator.scope_rules(definition);
        if decorator.chance(2) {
            add_rule(
                definition,
                json!({"fault": "any", "do": decorator.pick(&[json!("skip"), json!(["undo", "skip"]), json!([{"retry": 1}, "skip"])])}),
            );
        }
    }
}

fn add_rule(state: &mut Value, rule: Value) {
    match state["on"].as_array_mut() {
        Some(rules) => rules.insert(0, rule),
        None => state["on"] = json!([rule]),
    }
}

pub(super) fn regions_of(state: &mut Value) -> Vec<&mut Map<String, Value>> {
    let regions = match state.get("parallel").is_some() {
        true => state["parallel"].as_object_mut().unwrap().values_mut().collect(),
        false => vec![state],
    };
    regions
        .into_iter()
        .filter_map(|region| region.get_mut("states")?.as_object_mut())
        .collect()
}

/// The states inside that `undo` and `redo` may name.
fn nameable(state: &mut Value) -> Vec<String> {
    let mut names = Vec::new();
    if state.get("each").is_none() {
        for (name, inner) in regions_of(state)
            .into_iter()
            .flatten()
            .filter(|(_, inner)| inner.get("place").is_none())
        {
            names.extend(nameable(inner).into_iter().chain([name.clone()]));
        }
    }
    names
}

impl Decorator {
    fn chance(&mut self, one_in: u8) -> bool {
        self.random.u8(..one_in) == 0
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }

    fn number(&mut self) -> usize {
        self.names += 1;
        self.names
    }

    fn provider(&mut self) -> &'static str {
        self.pick(&["a/work", "b/work", "c/work", "home/work"])
    }

    fn undo(&mut self) -> Value {
        let behaviour = if self.chance(8) { "shaky" } else { "steady" };
        json!({"call": self.provider(), "with": [behaviour, self.number(), "${ result }", self.pick(&["${ x }", "${ x }", "${ result + 1 }", "", "", "", "", ""])]})
    }

    fn substitute(&mut self) -> Value {
        let mut call =
            json!({"call": self.provider(), "with": [self.pick(&["steady", "shaky"]), self.number(), "${ y }"]});
        if !self.chance(3) {
            call["undo"] = self.undo();
        }
        let first = format!("s{}", self.number());
        let second = format!("s{}", self.number());
        if self.chance(5) {
            call["next"] = second.as_str().into();
            return json!({"states": {first: call, second: {"call": self.provider(), "with": ["shaky", self.number()]}}, "result": 5});
        }
        call
    }

    fn regions(&mut self, scope: &mut Value) {
        for region in regions_of(scope) {
            let leads_to = |state: &Value, name: &str| {
                state.get("place").is_none() && state["next"].to_string().contains(&format!("\"{name}\""))
            };
            for name in region.keys().cloned().collect::<Vec<_>>() {
                let earlier = region
                    .iter()
                    .find(|(other, state)| **other != name && leads_to(state, &name));
                let earlier = earlier.map(|(other, _)| other.clone());
                self.state(&mut region[&name], earlier);
            }
        }
    }

    fn state(&mut self, state: &mut Value, earlier: Option<String>) {
        let is_call = state.get("call").is_some();
        let is_scope = !regions_of(state).is_empty();
        if !is_call && !is_scope {
            if state.get("receive").is_some_and(Value::is_string) && state.get("each").is_none() && self.chance(4) {
                state["ensures"] = "result % 3 != 0".into();
                add_rule(state, json!({"fault": "postcondition", "do": [{"retry": 1}, "freeze"]}));
            }
            return;
        }
        self.regions(state);
        if is_call && state["call"] != "c/nested" && self.chance(3) && state["with"].is_string() {
            state["with"] = state["with"].as_str().unwrap().replace("steady", "shaky").into();
        }
        if if is_call { !self.chance(3) } else { self.chance(3) } {
            state["undo"] = self.undo();
        }
        if self.chance(15) {
            state["requires"] = "x % 3 != 0".into();
        }
        if self.chance(12) {
            state["ensures"] = if is_call && state.get("each").is_none() {
                "result % 3 != 0"
            } else {
                "y % 3 != 0"
            }
            .into();
        }
        if self.chance(if is_scope { 2 } else { 3 }) {
            let rule = self.rule(earlier);
            add_rule(state, rule);
            if self.chance(5) {
                state["timeout"] = self.pick(&["10ms", "100ms"]).into();
            }
        }
        if is_scope {
            self.scope_rules(state);
        }
    }

    fn scope_rules(&mut self, scope: &mut Value) {
        let names = nameable(scope);
        if !names.is_empty() && self.chance(4) {
            let name = self.pick(&names);
            let actions = self.pick(&[
                json!({"undo": name}),
                json!({"redo": name}),
                json!([{"undo": name}, {"redo": name}]),
            ]);
            add_rule(
                scope,
                json!({"signal": format!("event{}", self.number()), "do": actions}),
            );
        }
    }

    fn rule(&mut self, earlier: Option<String>) -> Value {
        let mut rule = match self.random.u8(..8) {
            0 => json!({"signal": format!("event{}", self.number())}),
            1 => json!({"after": self.pick(&["10ms", "100ms"])}),
            2 => json!({"fault": ["refused", "timeout"]}),
            _ => json!({"fault": "any"}),
        };
        let mut actions = Vec::new();
        for _ in 0..self.pick(&[0, 1, 1, 2, 2, 3]) {
            actions.push(match (self.random.u8(..12), &earlier) {
                (0..3, _) => json!({"retry": self.random.u8(1..3)}),
                (3..5, _) => json!({"instead": self.substitute()}),
                (5, _) => json!({"race": [self.substitute(), self.substitute()]}),
                (6 | 7, Some(earlier)) => json!({"back": earlier}),
                (8, _) => json!({"switch": [{"when": "z % 2 == 0", "do": "undo"}, {"do": {"retry": 1}}]}),
                _ => json!("undo"),
            });
        }
        if actions
            .iter()
            .any(|action| action.get("retry").or(action.get("instead")).is_some())
            && self.chance(6)
        {
            rule["ensures"] = "y % 2 == 1 || result == 5".into();
        }
        if actions.is_empty() || rule.get("fault").is_none() || !self.chance(3) {
            let skip = json!({"skip": {"result": 3}});
            let rare = [
                json!({"raise": "other"}),
                json!({"goto": "end"}),
                json!("rollback"),
                json!("cancel"),
            ];
            let other = self.pick(&rare);
            actions.push(self.pick(&[skip.clone(), skip, json!("freeze"), other.clone(), other]));
        }
        rule["do"] = actions.into();
        rule
    }
}
