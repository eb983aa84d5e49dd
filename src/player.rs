//! Drives the reference interpreter for `play`. Calls, `wait`s and `receive`s are items that the user starts
//! and completes, and everything else happens by itself.

use bytes::Bytes;
use selfserv_language::data::{Evaluator, Template, is_negative_duration, parse_value};
use selfserv_language::definition::{Definition, Kind, ROOT};
use selfserv_language::reference::{Decision, Fault, Machine, Move, Part, Path};
use selfserv_language::tables::{Event, Pause};
use selfserv_yawl::id_of;
use serde_json::{Map, Value, json};
use std::time::UNIX_EPOCH;

/// A definition that takes more steps than this with nothing for the user to do is looping.
const MAX_STEPS: usize = 200_000;

#[derive(Clone)]
pub struct Player<'d> {
    definition: &'d Definition,
    machine: Machine<'d>,
    clock: Option<i64>,
    is_looping: bool,
    /// The `wait`s that have ended by themselves since the last command.
    just_ended: Vec<Value>,
}

/// Whether a description has all that a command says of it.
fn fits(description: &Value, wanted: &Value) -> bool {
    let keys = ["scope", "net", "task", "instance", "rule"];
    wanted["task"].is_string()
        && keys
            .iter()
            .all(|key| wanted.get(key).is_none_or(|value| description[key] == *value))
}

fn text(value: &Value) -> Bytes {
    value.to_string().into()
}

impl<'d> Player<'d> {
    pub fn new(definition: &'d Definition, input: Bytes, clock: Option<i64>) -> Self {
        let mut player = Self {
            definition,
            machine: Machine::new(definition, "play", input, true),
            clock,
            is_looping: false,
            just_ended: Vec::new(),
        };
        let now = || UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as i64);
        player.machine.clock = clock.unwrap_or_else(now);
        player.settle();
        player
    }

    fn is_item(&self, path: &[Part]) -> bool {
        matches!(
            self.machine.state(path).kind,
            Kind::Call(_) | Kind::Wait(_) | Kind::Receive { .. }
        )
    }

    /// Whether an item is a `wait` whose end had passed when it began.
    fn is_over(&self, path: &[Part], time: &Bytes) -> bool {
        let Kind::Wait(pause) = &self.machine.state(path).kind else {
            return false;
        };
        let time = parse_value(time).unwrap_or_default();
        match pause {
            Pause::For(_) => time.as_str().is_some_and(is_negative_duration),
            Pause::Until(_) => self
                .clock
                .is_some_and(|now| pause.end(&time, now).is_ok_and(|end| end <= now)),
        }
    }

    /// Goes as far as it can with no word from the user.
    fn settle(&mut self) {
        self.just_ended.clear();
        for _ in 0..MAX_STEPS {
            self.machine.log.clear();
            let is_automatic = |next: &Move| match next {
                Move::Start { visit, .. } => !self.is_item(visit) || self.machine.is_signalled(visit),
                // In YAWL the rest of a case goes on while one of its nets is stuck.
                Move::Deadlock(_) => self.definition.imported.is_none(),
                other => !matches!(other, Move::Timer { .. }),
            };
            let over = self
                .machine
                .items()
                .find(|(path, time)| self.is_over(path, time))
                .map(|(path, _)| path.clone());
            // In YAWL, what has begun is finished first, and a composite task then goes before an empty one.
            let precedence = |next: &Move| match next {
                Move::Start { visit, .. } if self.definition.imported.is_some() => {
                    1 + u8::from(!self.machine.state(visit).is_scope())
                }
                _ => 0,
            };
            match (
                self.machine
                    .moves()
                    .into_iter()
                    .filter(is_automatic)
                    .min_by_key(precedence),
                over,
            ) {
                (Some(next), _) => self.machine.make(&next),
                (None, Some(wait)) => {
                    self.just_ended.push(self.describe(&wait));
                    self.machine.complete(&wait, Ok(text(&Value::Null)));
                }
                (None, None) => return,
            }
        }
        self.is_looping = true;
    }

    /// `{scope, net, task}`, with `instance` for work.
    fn describe(&self, path: &[Part]) -> Value {
        let mut scope = String::new();
        let mut net = &self.definition.states[ROOT].regions()[0].name.text;
        let mut task = None;
        let mut instance = None;
        for part in path {
            match *part {
                Part::State(id) => {
                    if let Some(outer) = task.replace(id).filter(|outer| *outer != ROOT) {
                        let outer = &self.definition.states[outer];
                        scope += &format!("/{}#{}", id_of(&outer.name.text), instance.unwrap_or(1));
                        net = outer
                            .regions()
                            .get(self.definition.states[id].region)
                            .map_or(&outer.name.text, |region| &region.name.text);
                    }
                    instance = None;
                }
                Part::Work(index) | Part::Handler(index) => instance = Some(index + 1),
            }
        }
        let mut description =
            json!({"scope": scope, "net": id_of(net), "task": id_of(&self.machine.state(path).name.text)});
        if let Some(instance) = instance {
            description["instance"] = instance.into();
        }
        description
    }

    fn enabled(&self) -> Vec<(Value, Move)> {
        let starts = self.machine.moves().into_iter().filter_map(|next| {
            let Move::Start { visit, .. } = &next else { return None };
            Some((self.describe(visit), next))
        });
        let mut starts: Vec<_> = starts.collect();
        starts.dedup_by(|later, earlier| later.0 == earlier.0);
        starts
    }

    fn running(&self) -> Vec<(Value, Path)> {
        let describe = |(path, request): (&Path, &Bytes)| {
            let mut description = self.describe(path);
            description["input"] = parse_value(request).unwrap_or_default();
            (description, path.clone())
        };
        self.machine
            .items()
            .filter(|_| self.machine.now.outcome.is_none())
            .map(describe)
            .collect()
    }

    /// Each with the moves that its running out makes.
    fn timers(&self) -> Vec<(Value, Vec<Move>)> {
        let mut timers = Vec::new();
        for next in self.machine.moves() {
            let (visit, rule, moves) = match &next {
                Move::Timer {
                    visit,
                    rule: Some(rule),
                } if self.lacks_expiry(visit, *rule) => continue,
                Move::Timer { visit, rule } => (visit, *rule, vec![next.clone()]),
                // An imported task has one rule, which is its timer's.
                Move::Start { visit, .. } if self.is_timed_while_enabled(visit) => (
                    visit,
                    Some(0),
                    vec![
                        next.clone(),
                        Move::Timer {
                            visit: visit.clone(),
                            rule: Some(0),
                        },
                    ],
                ),
                _ => continue,
            };
            let mut description = self.describe(visit);
            description["rule"] = rule
                .map_or("timeout".into(), |rule| {
                    self.machine.state(visit).rules[rule].event.to_string()
                })
                .into();
            timers.push((description, moves));
        }
        timers.dedup_by(|later, earlier| later.0 == earlier.0);
        timers
    }

    /// An imported task whose timer variable is empty, or cannot be read, has no timer.
    fn lacks_expiry(&self, visit: &[Part], rule: usize) -> bool {
        matches!(&self.machine.state(visit).rules[rule].event, Event::At(expiry) if self.value_of(expiry).is_null())
    }

    fn is_timed_while_enabled(&self, visit: &[Part]) -> bool {
        self.machine
            .state(visit)
            .expiry
            .as_ref()
            .is_some_and(|expiry| !self.value_of(expiry).is_null())
    }

    fn value_of(&self, template: &Template) -> Value {
        let lookup = |name: &str| {
            self.machine
                .variables()
                .find(|(known, _)| *known == name)
                .map(|(_, json)| json.clone())
        };
        parse_value(&Evaluator::new(&lookup).render_or_null(template)).unwrap_or_default()
    }

    fn incidents(&self) -> Vec<(Value, Path)> {
        self.machine
            .incidents()
            .map(|rule| (self.describe(&rule[..rule.len() - 1]), rule.clone()))
            .collect()
    }

    /// The variables, or those of a specification's root net as XML.
    fn data(&self) -> Value {
        let Some(imported) = &self.definition.imported else {
            let variables = self
                .machine
                .variables()
                .map(|(name, json)| (name.into(), parse_value(json).unwrap_or_default()));
            return variables.collect::<Map<_, _>>().into();
        };
        self.value_of(&imported.data)
    }

    pub fn state(&self) -> Value {
        fn sorted<T>(list: Vec<(Value, T)>) -> Vec<Value> {
            let mut list: Vec<Value> = list.into_iter().map(|(description, _)| description).collect();
            list.sort_by_key(|it| {
                (
                    it["scope"].as_str().map(str::to_owned),
                    it["task"].as_str().map(str::to_owned),
                    it["instance"].as_u64(),
                )
            });
            list
        }
        let value = |json: &Bytes| parse_value(json).unwrap_or_default();
        let enabled = sorted(self.enabled());
        let running = sorted(self.running());
        let (status, outcome) = match &self.machine.now.outcome {
            None if self.is_looping => (
                "error",
                Some((
                    "fault",
                    json!({"type": "loop", "message": "it goes round for ever without waiting"}),
                )),
            ),
            None if self.definition.imported.is_some() && enabled.is_empty() && running.is_empty() => (
                "deadlocked",
                Some(("fault", json!({"type": "deadlock", "message": "no task can start"}))),
            ),
            None => ("running", None),
            Some(Ok(output)) => ("completed", Some(("output", value(output)))),
            Some(Err(fault)) if fault.kind == "cancelled" => ("cancelled", None),
            Some(Err(fault)) => (
                if fault.kind == "deadlock" {
                    "deadlocked"
                } else {
                    "error"
                },
                Some(("fault", value(&fault.json))),
            ),
        };
        let mut state = json!({"status": status, "enabled": enabled, "running": running, "data": self.data()});
        if let Some((key, value)) = outcome {
            state[key] = value;
        }
        let undone = self.machine.undone.iter().map(|(id, _)| &self.definition.states[*id]);
        let undone = undone
            .filter(|state| state.undo.is_some())
            .map(|state| state.name.text.as_str().into())
            .collect();
        for (key, list) in [
            ("timers", sorted(self.timers())),
            ("incidents", sorted(self.incidents())),
            ("undone", undone),
        ] {
            if !list.is_empty() {
                state[key] = list.into();
            }
        }
        state
    }

    /// Carries out one command, or says why not and changes nothing.
    pub fn obey(&mut self, command: &Value) -> Result<(), String> {
        fn pick<T>(list: Vec<(Value, T)>, wanted: &Value, what: &str) -> Result<T, String> {
            let found = list.into_iter().find(|(description, _)| fits(description, wanted));
            found
                .map(|(_, found)| found)
                .ok_or_else(|| format!("{} is not {what}", wanted.get("task").unwrap_or(wanted)))
        }
        let verbs = [
            "start", "complete", "fail", "signal", "timer", "add", "close", "resolve",
        ];
        let (verb, subject) = verbs
            .into_iter()
            .find_map(|verb| Some((verb, command.get(verb)?)))
            .ok_or(format!("a command is one of {}", verbs.join(", ")))?;
        // Whoever starts a `wait` and then completes it need not know that it was over already.
        let is_running = || self.running().iter().any(|(description, _)| fits(description, subject));
        if verb == "complete" && self.just_ended.iter().any(|wait| fits(wait, subject)) && !is_running() {
            self.just_ended.clear();
            return Ok(());
        }
        if self.machine.now.outcome.is_some() {
            return Err("the instance has ended".into());
        }
        match verb {
            "start" => self.machine.make(&pick(self.enabled(), subject, "enabled")?),
            "timer" => {
                for next in pick(self.timers(), subject, "a state with such a timer")? {
                    self.machine.make(&next);
                }
            }
            "complete" => self
                .machine
                .complete(&pick(self.running(), subject, "running")?, Ok(text(&command["output"]))),
            "fail" => {
                let work = pick(self.running(), subject, "running")?;
                let kind = command["type"].as_str().ok_or("the fault's `type` is missing")?;
                self.machine.complete(
                    &work,
                    Err(Fault::new(
                        kind,
                        "",
                        command["data"].clone(),
                        &self.machine.state(&work).name.text,
                    )),
                );
            }
            "resolve" => {
                let decision = match command["decision"].as_str() {
                    Some("retry") => Decision::Retry,
                    Some("skip" | "complete") => Decision::Complete(text(&command["output"])),
                    Some("fail") => Decision::Fail,
                    _ => return Err("the `decision` is retry, skip, complete or fail".into()),
                };
                self.machine
                    .decide(&pick(self.incidents(), subject, "a state with an incident")?, decision);
            }
            "signal" => self.machine.signal(
                subject.as_str().ok_or("a signal's name is text")?,
                text(&command["payload"]),
            ),
            _ => {
                let growing = self
                    .machine
                    .growing()
                    .map(|visit| (self.describe(visit), visit.clone()))
                    .collect();
                let element = (verb == "add").then(|| text(&command["element"]));
                if !self
                    .machine
                    .extend(&pick(growing, subject, "a running `each`")?, element)
                {
                    return Err("it takes no more elements".into());
                }
            }
        }
        self.settle();
        Ok(())
    }
}
