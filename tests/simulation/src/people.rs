//! Generated definitions with `human` states and rule sets. The reference interpreter has no rule sets, so these runs
//! are held to all else: every instance and item ends exactly once, the gate refuses nothing, and nothing is left behind.

use super::recovery::{self, regions_of};
use super::{NESTED, World, checked, generator, seeds, services};
use selfserv_language::compile;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

const USUAL_SEEDS: &str = "0..600";

struct Staffer {
    random: fastrand::Rng,
    trees: Vec<Value>,
}

impl Staffer {
    fn pick(&mut self, choices: Value) -> Value {
        self.random.choice(choices.as_array().unwrap()).unwrap().clone()
    }

    fn staff(&mut self, scope: &mut Value) {
        for (name, state) in regions_of(scope)
            .into_iter()
            .flatten()
            .filter(|(_, state)| state.get("place").is_none())
        {
            self.staff(state);
            let host = state["call"]
                .as_str()
                .and_then(|call| call.strip_suffix("/work"))
                .map(str::to_owned);
            if let Some(host) = host.filter(|_| self.random.bool()) {
                state.as_object_mut().unwrap().remove("call");
                let allocate = self.pick(json!(["person", "round_robin"]));
                let start = self.pick(json!(["person", "system"]));
                state["human"] = json!({"at": host, "offer": "everyone", "allocate": allocate, "start": start});
            }
            if state.is_object() && self.random.u8(..3) == 0 {
                state["rules"] = json!({"set": "rules", "writes": self.pick(json!([[], ["x"]]))});
                self.plant(Some(name));
            }
        }
    }

    fn plant(&mut self, state: Option<&str>) {
        let compensate = json!({"compensate": [{"service": "worklet", "with": ["steady", 1]}, {"service": "worklet", "with": ["shaky", 2]}]});
        let reach = if state.is_some() {
            self.pick(json!(["item", "instance"]))
        } else {
            json!("instance")
        };
        let pause = json!([{"suspend": reach}, compensate, {"continue": reach}]);
        let kinds: &[&str] = match state {
            Some(_) => &[
                "precondition",
                "postcondition",
                "trigger",
                "timeout",
                "abort",
                "unavailable",
                "selection",
            ],
            None => &["instance_precondition", "instance_postcondition", "instance_trigger"],
        };
        for kind in kinds {
            let rule = match (*kind, state) {
                _ if self.random.u8(..3) == 0 => continue,
                ("selection", _) => json!({"worklet": "worklet", "when": "has(case.request) && input % 3 == 0"}),
                (_, None) => json!({"do": self.pick(json!([pause, pause, compensate, [{"suspend": reach}]]))}),
                // Only a trigger comes a bounded number of times.
                ("trigger", _) => {
                    json!({"do": self.pick(json!([pause, "restart", ["restart", compensate], {"remove": reach}, "complete"]))})
                }
                ("precondition" | "postcondition", _) => {
                    json!({"do": self.pick(json!([pause, compensate, [{"suspend": reach}]]))})
                }
                _ => {
                    json!({"do": self.pick(json!([pause, [{"remove": reach}, compensate], "fail", {"complete": {"result": 4}}]))})
                }
            };
            let mut tree = json!({"on": kind, "rules": [rule]});
            if let Some(state) = state {
                tree["state"] = state.into();
            }
            self.trees.push(tree);
        }
    }
}

fn simulate(seed: u64, definition: &Value, rules: &Value) -> Result<Vec<String>, String> {
    let [service, nested] = services(&checked(&definition.to_string())?, &checked(NESTED)?);
    let at_home = |text: &str| Ok::<_, String>(compile(&checked(text)?, "home", 1, &|_| false).with_keys(b"secret"));
    let worklet = at_home(&NESTED.replace("service: nested", "service: worklet"))?;
    World::new(seed, [service, nested, worklet, at_home(&rules.to_string())?]).run_staffed()
}

#[test]
fn with_people_and_rule_sets_every_run_ends_once_and_leaves_nothing() {
    let (mut tally, mut failures, range) = (BTreeMap::<String, usize>::new(), Vec::new(), seeds(USUAL_SEEDS));
    let mut work = || {
        for seed in range.clone() {
            let mut definition = generator::definition(seed);
            let mut staffer = Staffer {
                random: fastrand::Rng::with_seed(seed ^ 0x5eed),
                trees: Vec::new(),
            };
            recovery::add_to(&mut definition, seed);
            if seed.is_multiple_of(4) {
                definition["rules"] = json!({"set": "rules", "writes": "x"});
                staffer.plant(None);
            }
            staffer.staff(&mut definition);
            let rules = json!({"rule_set": "rules", "trees": staffer.trees});
            match catch_unwind(AssertUnwindSafe(|| simulate(seed, &definition, &rules)))
                .unwrap_or(Err("it panicked".into()))
            {
                Ok(seen) => seen.into_iter().for_each(|what| *tally.entry(what).or_default() += 1),
                Err(why) => {
                    println!("seed {seed}: {:.100}", why.lines().next().unwrap_or_default());
                    failures.push((
                        definition.to_string().len(),
                        seed,
                        format!("{why:.6000}\n{definition}\n{rules}"),
                    ));
                }
            }
        }
    };
    std::thread::scope(|scope| {
        drop(
            std::thread::Builder::new()
                .stack_size(selfserv_engine::STACK_BYTES)
                .spawn_scoped(scope, &mut work)
                .unwrap(),
        )
    });
    println!("{tally:?}");
    if let Some((_, seed, why)) = failures.iter().min() {
        panic!(
            "{} seeds fail. The smallest is\nSELFSERV_SEEDS={seed}..{}\n{why}",
            failures.len(),
            seed + 1
        );
    }
    for what in [
        "completed",
        "failed",
        "cancelled",
        "complete",
        "withdraw",
        "confirm",
        "freeze",
    ]
    .into_iter()
    .filter(|_| range.clone().count() > 500)
    {
        assert!(tally.get(what) > Some(&2), "too few runs had `{what}`");
    }
}
