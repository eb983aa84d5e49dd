//! One person at each node, who does whatever item comes, and someone who raises exceptions.

use super::{Event, HOME, World};
use crate::evidence::service;
use prost::Message;
use selfserv_coordinator::CallOrder;
use selfserv_language::source::{Reader, Source, parse};
use selfserv_language::tables::{WRAPPER, Work};
use selfserv_proto::facts::{Call, Raise, fact};
use selfserv_proto::flow::Header;
use selfserv_proto::trace::{Summary, Update};
use selfserv_proto::work::{self, Actor, Item, Order, item::Status};
use selfserv_worklist::{Hand, Office, People, Tally};
use selfserv_wrapper::Command;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

const PERSON: &str = "ann";

/// With one person there is nothing to remember.
pub(super) struct OnePerson;

impl Office for OnePerson {
    fn people(&self) -> &People {
        static PEOPLE: LazyLock<People> = LazyLock::new(|| {
            let source = Source::new("", format!("{PERSON}: {{}}").as_bytes());
            let mut diagnostics = Default::default();
            let tree = parse(&source, &mut diagnostics).unwrap();
            People::read(&mut Reader::new(&source, &mut diagnostics), &tree, |_, _| {})
        });
        &PEOPLE
    }

    fn hands(&self, _: &str) -> Result<Vec<Hand>, String> {
        Ok(Vec::new())
    }

    fn tallies(&self, _: &str) -> Result<BTreeMap<String, Tally>, String> {
        Ok(BTreeMap::new())
    }

    fn takers(&self, _: &Item) -> Result<Vec<(String, String)>, String> {
        Ok(Vec::new())
    }

    fn oldest(&self, _: &str, _: Status) -> Result<Vec<String>, String> {
        Ok(Vec::new())
    }

    fn draw(&self, _: usize) -> usize {
        0
    }

    fn note(&self, _: &mut work::Event) {}
}

/// What the repositories have been told.
#[derive(Default)]
pub(super) struct Records {
    items: BTreeMap<(usize, String), Vec<work::Event>>,
    ends: BTreeMap<String, Summary>,
}

impl World {
    /// Gives the endings and the actions that the run had in it.
    pub fn run_staffed(mut self) -> Result<Vec<String>, String> {
        self.records = Some(Records::default());
        let plan = self.nodes[HOME].view.plans[0].clone();
        for (id, coordinator) in plan
            .coordinators
            .iter()
            .filter(|(_, it)| matches!(&it.work, Work::Own(owner) if owner.governance().is_some()))
        {
            for _ in 0..3 {
                let state = if *id == WRAPPER {
                    String::new()
                } else {
                    coordinator.state.clone()
                };
                let raise = Raise {
                    kind: "trigger".into(),
                    state,
                    ..Raise::default()
                };
                let at = self.random.i64(2..self.pace * 25);
                self.after(at, Event::Command(self.instances[0].clone(), Command::Raise(raise)));
            }
        }
        self.run()?;
        let Records { items, ends } = self.records.take().unwrap_or_default();
        if let Some(events) = items.values().find(|events| {
            !events
                .last()
                .is_some_and(|last| last.item.as_ref().unwrap().status().has_ended())
        }) {
            return Err(format!("an item stays on a list\n{events:?}"));
        }
        let endings = self.instances.iter().map(|id| {
            ends.get(id)
                .map(|end| end.status().name().to_owned())
                .ok_or("an instance never ended")
        });
        let actions: BTreeSet<String> = items.into_values().flatten().map(|event| event.action).collect();
        Ok(endings
            .collect::<Result<Vec<_>, _>>()?
            .into_iter()
            .chain(actions)
            .collect())
    }

    /// An update may come again after a crash, and must then be the same.
    pub(super) fn note_for_staff(&mut self, node: usize, update: bytes::Bytes) {
        let Some(records) = &mut self.records else { return };
        let Update { summary, work, .. } = Update::decode(update).unwrap();
        if let Some(end) = summary.filter(|summary| summary.status().has_ended())
            && records
                .ends
                .insert(end.id.clone(), end.clone())
                .is_some_and(|earlier| earlier != end)
        {
            self.evidence.violations.push("an instance ended twice".into());
        }
        let Some((item, event)) = work.and_then(|event| Some((event.item.clone()?, event))) else {
            return;
        };
        let events = records.items.entry((node, item.id.clone())).or_default();
        let is_open = events
            .last()
            .is_none_or(|last| !last.item.as_ref().unwrap().status().has_ended());
        if events.len() + 1 == item.revision as usize && is_open {
            events.push(event);
            if self.random.u8(..4) > 0 {
                self.soon(Event::Work {
                    node,
                    instance: item.instance,
                    item: item.id,
                });
            }
        } else if events.get(item.revision as usize - 1) != Some(&event) {
            self.evidence.violations.push(format!(
                "an item's events do not follow each other\n{events:?}\n{event:?}"
            ));
        }
    }

    /// The items that the person could get on with.
    pub(super) fn open_items(&mut self) -> Vec<Event> {
        let at = |node| {
            self.leftovers(node)
                .into_iter()
                .map(move |(instance, fact)| (node, instance, fact))
        };
        let open = (0..super::NODES.len())
            .flat_map(at)
            .filter_map(|(node, instance, fact)| match fact {
                fact::Kind::Call(Call { item: Some(item), .. })
                    if !item.is_frozen && item.status() != Status::Starting =>
                {
                    Some(Event::Work {
                        node,
                        instance,
                        item: item.id,
                    })
                }
                _ => None,
            });
        open.collect()
    }

    /// The person answers as the service would have.
    pub(super) fn work(&mut self, node: usize, instance: &str, id: &str) {
        let now = self.now;
        let Some(sheet) = self.nodes[node]
            .partition
            .as_mut()
            .and_then(|it| it.sheet(instance, id, now).unwrap())
        else {
            return;
        };
        let invocation = Some(selfserv_proto::flow::Invocation {
            request: sheet.data,
            ..Default::default()
        });
        let call = Call {
            invocation,
            idempotency_key: id.into(),
            ..Call::default()
        };
        let (action, form) = match (
            sheet.item.unwrap().status(),
            service(&CallOrder::new(id, &Header::default(), &call).unwrap()),
        ) {
            (Status::Started, Ok(form)) => ("complete", form),
            (Status::Started, Err(_)) => ("fail", Default::default()),
            _ => ("start", Default::default()),
        };
        let actor = Some(Actor {
            name: PERSON.into(),
            is_person: true,
            is_administrator: false,
        });
        let order = Order {
            item: id.into(),
            action: action.into(),
            actor,
            form,
            ..Order::default()
        };
        self.act(node, |partition| {
            partition.command(instance, Command::Work(order), now).unwrap()
        });
    }
}
