//! Replays recorded cases of YAWL specifications on the simulated mesh, with their tasks spread over three providers.
//!
//! A task that is in no choice, and that the case always starts at once, starts by itself. Any other waits for a signal, which
//! stands for the person who chose it. No timer expires. `SELFSERV_YAWL_CASES` names other folders' parent.

use super::world::World;
use bytes::Bytes;
use selfserv_language::definition::{Definition, Kind, ROOT, StateId, Target};
use selfserv_language::source::{Diagnostics, Source};
use selfserv_language::tables::Trigger;
use selfserv_language::{check, compile};
use selfserv_proto::trace::Status;
use selfserv_xml::Element;
use selfserv_yawl::{Binding, Bindings, Format, id_of, import};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

fn items(list: &Value) -> impl Iterator<Item = &Value> + Clone {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// Names, order and text, without attributes or indentation.
fn tree(element: &Element) -> Value {
    json!([
        element.name,
        Some(element.text()).filter(|it| !it.trim().is_empty()),
        element.elements().map(tree).collect::<Value>()
    ])
}

fn tree_in(xml: &Value) -> Value {
    tree(&Element::parse(text(xml)).unwrap())
}

/// An item's state, and the signal that starts it.
fn state_of(definition: &Definition, item: &Value) -> (StateId, String) {
    let within = |scope: StateId, id: &str| {
        let states = &definition.states[scope].regions()[0].states;
        *states
            .iter()
            .find(|state| id_of(&definition.states[**state].name.text) == id)
            .unwrap()
    };
    let mut scope = ROOT;
    let mut element = String::new();
    for (task, number) in text(&item["scope"]).split('/').filter_map(|part| part.rsplit_once('#')) {
        scope = within(scope, task);
        element = if definition.states[scope].each.is_some() {
            format!("#{number}")
        } else {
            element
        };
    }
    let state = within(scope, text(&item["task"]));
    (state, format!("{}{element}", definition.states[state].name.text))
}

/// Also gives the states that wait for a signal.
fn prepare(source: &Source, run: &Value) -> (Definition, BTreeSet<StateId>) {
    let default = Some(Binding {
        format: Format::Xml,
        ..Binding::default()
    });
    let bind = |it: &mut Bindings| {
        *it = Bindings {
            default,
            outputs_variables: true,
            output_format: Format::Xml,
            ..Bindings::default()
        }
    };
    let mut definition = import(source, bind, &mut Diagnostics::default()).unwrap();
    let is_started = |item: &Value, step: &Value| ["scope", "task"].iter().all(|key| item[key] == step["start"][key]);
    let passed_over =
        items(&run["steps"]).flat_map(|step| items(&step["enabled"]).filter(move |item| !is_started(item, step)));
    let mut waiting: BTreeSet<StateId> = passed_over
        .chain(items(&run["finalEnabled"]))
        .map(|item| state_of(&definition, item).0)
        .collect();
    let choices = definition
        .states
        .iter()
        .filter(|state| state.is_place() && state.next.len() > 1);
    waiting.extend(choices.flat_map(|place| &place.next).filter_map(|next| {
        if let Target::State(id) = next.to {
            Some(id)
        } else {
            None
        }
    }));
    for (id, state) in definition.states.iter_mut().enumerate() {
        let Kind::Call(call) = &mut state.kind else { continue };
        (call.node, call.service) = (["a", "b", "c"][id % 3].into(), id.to_string());
        state.trigger = waiting.contains(&id).then(|| Trigger::Signal {
            name: state.name.text.clone(),
            buffered: false,
        });
        state.rules.clear();
        state.expiry = None;
    }
    (definition, waiting)
}

struct Replay {
    definition: Definition,
    waiting: BTreeSet<StateId>,
    world: World,
    /// The idempotency key of each instance that has been started, by its scope, task and number.
    keys: BTreeMap<String, String>,
}

fn name_of(item: &Value, instance: &Value) -> String {
    json!([item["scope"], item["task"], instance]).to_string()
}

impl Replay {
    fn expect(&mut self, enabled: &Value, running: &Value) {
        let states = items(enabled).map(|item| state_of(&self.definition, item).0);
        let (waiting, eager): (Vec<StateId>, Vec<StateId>) = states.partition(|state| self.waiting.contains(state));
        let mut names: Vec<&str> = waiting
            .iter()
            .map(|state| self.definition.states[*state].name.text.as_str())
            .collect();
        names.sort();
        assert_eq!(self.world.awaiting(), names, "enabled");
        let calls = self
            .world
            .script()
            .calls
            .iter()
            .filter(|(_, (_, order))| !eager.contains(&order.service.parse().unwrap()));
        let keys = items(running).filter(|item| !eager.contains(&state_of(&self.definition, item).0));
        let keys: BTreeSet<&String> = keys.map(|item| &self.keys[&name_of(item, &item["instance"])]).collect();
        assert_eq!(calls.map(|(key, _)| key).collect::<BTreeSet<_>>(), keys, "running");
    }

    fn start(&mut self, item: &Value) {
        let (state, signal) = state_of(&self.definition, item);
        if self.waiting.contains(&state) {
            self.world.signal(signal);
        }
        for (number, input) in (1..).zip(items(&item["inputs"])) {
            let calls = self
                .world
                .script()
                .calls
                .iter()
                .filter(|(key, _)| !self.keys.values().any(|known| known == *key));
            let mut calls = calls.filter(|(_, (_, order))| order.service == state.to_string());
            let found = calls
                .find(|(_, (_, order))| tree_in(&serde_json::from_slice(&order.request).unwrap()) == tree_in(input));
            self.keys.insert(
                name_of(item, &json!(number)),
                found.unwrap_or_else(|| panic!("no call has {input}")).0.clone(),
            );
        }
    }

    fn play(&mut self, run: &Value) {
        for step in items(&run["steps"]) {
            // A task that starts by itself has already failed.
            if self.world.script().end.is_some() && step["start"].is_object() && step["start"]["inputs"].is_null() {
                break;
            }
            self.expect(&step["enabled"], &step["running"]);
            if let Some(item) = step.get("start") {
                self.start(item);
            }
            if let Some(item) = step.get("complete") {
                self.world.answer(
                    &self.keys[&name_of(item, &item["instance"])],
                    &item["output"].to_string().into(),
                );
            }
        }
        let end = self.world.script().end.clone();
        let fault = end
            .as_ref()
            .and_then(|end| end.fault.as_ref())
            .map(|fault| fault.r#type.as_str());
        let outcome = match (end.as_ref().map(|end| end.status()), fault) {
            (None, _) => "step-limit",
            (Some(Status::Completed), _) => "completed",
            (_, Some("deadlock")) => "deadlocked",
            (_, Some("expression" | "bounds")) => "data-error",
            _ => "something else",
        };
        assert_eq!(outcome, run["outcome"], "{end:?}");
        let Some(end) = end else {
            return self.expect(&run["finalEnabled"], &run["finalRunning"]);
        };
        assert!(
            self.world.is_empty() && self.world.script().calls.is_empty(),
            "something is left behind"
        );
        if outcome == "completed" {
            let variables = |xml: &Value| items(&tree_in(xml)[2]).map(Value::to_string).collect::<BTreeSet<_>>();
            assert_eq!(
                variables(&serde_json::from_slice(&end.output).unwrap()),
                variables(&run["finalData"])
            );
        }
    }
}

fn replay(source: &Source, run: &Value, seed: u64) -> BTreeSet<&'static str> {
    let (definition, waiting) = prepare(source, run);
    let checked = check(definition.clone(), &mut Diagnostics::default()).unwrap();
    let service = compile(&checked, "home", 1, &|_| false).with_keys(b"secret");
    let world = World::scripted(seed, service, Bytes::from(run["caseData"].to_string()));
    let mut replay = Replay {
        definition,
        waiting,
        world,
        keys: BTreeMap::new(),
    };
    replay.play(run);
    replay.world.mishaps
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut files: Vec<PathBuf> = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    files.sort();
    files
}

#[test]
fn recorded_cases_end_on_a_mesh_as_they_did_in_one_engine() {
    let other = std::env::var_os("SELFSERV_YAWL_CASES").map(PathBuf::from);
    let (seeds, parent) = other.map_or(
        (12, Path::new(env!("CARGO_MANIFEST_DIR")).join("../../examples")),
        |it| (1, it),
    );
    let mut count = 0;
    let mut failures = Vec::new();
    let mut mishaps = BTreeSet::new();
    for folder in files_in(&parent)
        .into_iter()
        .filter(|folder| folder.join("runs.json").exists())
    {
        let cases: Value = serde_json::from_slice(&std::fs::read(folder.join("runs.json")).unwrap()).unwrap();
        let file = files_in(&folder)
            .into_iter()
            .find(|file| file.extension().is_some_and(|it| it == "yawl"))
            .unwrap();
        let mut source = Source::new("case", &std::fs::read(file).unwrap());
        // Virtual time goes on, and the cases' clock stood still.
        for part in ["date", "time", "dateTime"] {
            let fixed = format!("xs:{part}(xs:dateTime(&apos;{}&apos;))", text(&cases["clock"]));
            source.text = source
                .text
                .replace(&format!("fn:current-{part}()"), &fixed)
                .replace(&format!("current-{part}()"), &fixed);
        }
        for (number, run) in (1..).zip(items(&cases["runs"])) {
            for _ in 0..seeds {
                count += 1;
                match catch_unwind(AssertUnwindSafe(|| replay(&source, run, count))) {
                    Ok(seen) => mishaps.extend(seen),
                    Err(_) => failures.push(format!("{} run {number}, seed {count}", folder.display())),
                }
            }
        }
    }
    println!("{count} replays, {} failed, with {mishaps:?}", failures.len());
    assert!(count > 0 && failures.is_empty(), "{failures:#?}");
    assert!(
        mishaps.contains("cut link") && mishaps.contains("lost effects"),
        "{mishaps:?}"
    );
}
