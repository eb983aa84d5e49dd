//! The client, who sends signals, decides incidents, and in the end looks for what is left behind.

use super::{Event, HOME, NODES, Node, World};
use prost::Message;
use selfserv_coordinator::{Decision, Resolution, id};
use selfserv_engine::persistence::InstanceStore;
use selfserv_language::tables::{self, Growth, Trigger, Work};
use selfserv_proto::facts::{Fact, Signal, fact};
use selfserv_proto::replica::CommandKey;
use selfserv_wrapper::Command;

impl World {
    /// What a coordinator would hear from a client. With `all`, also what it does not wait for.
    pub(super) fn commands_for(&mut self, coordinator: &tables::Coordinator, all: bool) -> Vec<Command> {
        let payload = bytes::Bytes::from(self.random.u8(..100).to_string());
        let mut commands = Vec::new();
        let mut names: Vec<&String> = coordinator
            .entry
            .trigger
            .iter()
            .filter_map(|trigger| {
                if let Trigger::Signal { name, .. } = trigger {
                    Some(name)
                } else {
                    None
                }
            })
            .collect();
        match &coordinator.work {
            Work::Receive { signal, .. } => names.push(signal),
            Work::Own(owner) => {
                names.extend(owner.rules.iter().filter(|_| all).filter_map(|rule| {
                    if let tables::Event::Signal(name) = &rule.event {
                        Some(name)
                    } else {
                        None
                    }
                }));
                if owner
                    .each
                    .as_ref()
                    .is_some_and(|each| each.bounds.growth != Growth::Fixed)
                {
                    commands.push(Command::Extend {
                        state: coordinator.state.clone(),
                        element: all.then(|| payload.clone()),
                    });
                }
            }
            _ => {}
        }
        commands
            .into_iter()
            .chain(names.into_iter().map(|name| {
                Command::Signal(Signal {
                    name: name.clone(),
                    payload: payload.clone(),
                })
            }))
            .collect()
    }

    pub(super) fn perhaps_keyed(&mut self, instance: &str, command: Command) -> Event {
        if self.random.bool() {
            return Event::Command(instance.into(), command);
        }
        let id = id::of_key(instance, "", &self.scheduled.to_be_bytes());
        Event::Keyed(
            instance.into(),
            command,
            CommandKey {
                id,
                ..CommandKey::default()
            },
        )
    }

    pub(super) fn send_keyed(&mut self, instance: String, command: Command, key: CommandKey) {
        let now = self.now;
        if self
            .act(HOME, |partition| {
                partition.command_under(&key, &instance, command.clone(), now).unwrap()
            })
            .is_none()
        {
            self.nodes[HOME].requests.push(Event::Keyed(instance, command, key));
        }
    }

    /// The story is told of it only once, so a repeat that counted would make a run that the reference does not allow.
    pub(super) fn repeat(&mut self, instance: &str, command: Command, key: &CommandKey) {
        let now = self.now;
        self.mishaps.insert("repeated command");
        if let Some(refusal) = self.act(HOME, |partition| {
            partition.command_under(key, instance, command, now).unwrap()
        }) {
            self.evidence
                .violations
                .push(format!("a repeated command was refused: {refusal:?}"));
        }
    }

    /// All that each node holds, once nothing is happening.
    pub(super) fn leftovers(&mut self, node: usize) -> Vec<(String, fact::Kind)> {
        let Node {
            partition,
            instance_store,
            ..
        } = &mut self.nodes[node];
        partition.as_mut().unwrap().evict(self.now + 1_000_000).unwrap();
        let stored = instance_store.scan().map(Result::unwrap);
        let facts = stored.flat_map(|stored| {
            stored
                .facts
                .into_iter()
                .map(move |change| (stored.instance.clone(), change.fact))
        });
        facts
            .map(|(instance, fact)| (instance, Fact::decode(fact).unwrap().kind.unwrap()))
            .collect()
    }

    /// Gives a waiting instance one thing that it waits for. False when all have ended and left nothing behind.
    pub(super) fn prompt(&mut self) -> Result<bool, String> {
        let facts = self.leftovers(HOME);
        let plan = self.nodes[HOME].view.plans[0].clone();
        let mut wanted = Vec::new();
        for (instance, fact) in facts
            .iter()
            .filter(|(instance, _)| self.instances.contains(instance))
            .collect::<Vec<_>>()
        {
            let commands = match fact {
                fact::Kind::Frozen(_) => {
                    let open = facts
                        .iter()
                        .filter(|(other, _)| other == instance)
                        .filter_map(|(_, fact)| match fact {
                            fact::Kind::OpenIncident(open) => open.incident.as_ref(),
                            _ => None,
                        });
                    let decisions = [
                        Decision::Retry(Default::default()),
                        Decision::Skip,
                        Decision::Complete("4".into()),
                        Decision::Fail(None),
                    ];
                    let resolutions =
                        open.flat_map(|incident| decisions.clone().map(|decision| (incident.number, decision)));
                    let resolutions = resolutions.map(|(number, decision)| {
                        Command::Resolve(Resolution {
                            incident: Some(number),
                            decision,
                            by: "test".into(),
                            details: "{}".into(),
                        })
                    });
                    wanted = resolutions
                        .chain([Command::Resume])
                        .map(|command| (instance.clone(), command))
                        .collect();
                    break;
                }
                fact::Kind::Visit(visit) if plan.coordinators[&visit.coordinator].entry.trigger.is_none() => {
                    self.commands_for(&plan.coordinators[&visit.coordinator], false)
                }
                fact::Kind::Nudge(nudge) => self.commands_for(&plan.coordinators[&nudge.coordinator], false),
                _ => Vec::new(),
            };
            wanted.extend(commands.into_iter().map(|command| (instance.clone(), command)));
        }
        let mut wanted: Vec<Event> = wanted
            .into_iter()
            .map(|(instance, command)| Event::Command(instance, command))
            .collect();
        wanted.extend(if self.records.is_some() {
            self.open_items()
        } else {
            Vec::new()
        });
        if !wanted.is_empty() {
            let event = wanted.swap_remove(self.random.usize(..wanted.len()));
            self.after(1, event);
            return Ok(true);
        }
        for (node, name) in NODES.iter().enumerate() {
            let shown = self.nodes[node]
                .view
                .community
                .as_ref()
                .map(|(_, it)| it.lock().unwrap().to_json(self.now));
            if shown
                .iter()
                .flat_map(|it| it["members"].as_array())
                .flatten()
                .any(|it| it["history"]["busy"] != 0)
            {
                return Err(format!("a member of the community on `{name}` stays busy"));
            }
            let left = self.leftovers(node);
            let partition = self.nodes[node].partition.as_ref().unwrap();
            if !left.is_empty()
                || partition.resident_instances() > 0
                || partition.backlogs().any(|(_, bytes)| bytes > 0)
            {
                let has_ended = self
                    .evidence
                    .records
                    .values()
                    .all(|record| record.input.is_empty() || !record.ends.is_empty());
                return Err(format!(
                    "{} on `{name}`\n{left:?}",
                    if has_ended {
                        "state is left behind"
                    } else {
                        "an instance hangs"
                    }
                ));
            }
        }
        Ok(false)
    }
}
