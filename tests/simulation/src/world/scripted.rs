//! A world whose services answer only when a test says so, with what it says.

use super::{Event, HOME, NODES, World};
use bytes::Bytes;
use prost::Message;
use selfserv_coordinator::{CallNews, CallOrder};
use selfserv_engine::CallEvent;
use selfserv_language::Compiled;
use selfserv_proto::facts::Signal;
use selfserv_proto::trace::{Summary, Update};
use selfserv_wrapper::Command;
use std::collections::BTreeMap;

#[derive(Default)]
pub(crate) struct Script {
    pub input: Bytes,
    /// The calls under way, by their idempotency keys, each with its node.
    pub calls: BTreeMap<String, (usize, CallOrder)>,
    pub end: Option<Summary>,
}

impl Script {
    pub(super) fn note_call(&mut self, node: usize, event: CallEvent) {
        match event {
            CallEvent::Start(order) => drop(self.calls.insert(order.idempotency_key.clone(), (node, order))),
            CallEvent::Abandon(_, id) => self.calls.retain(|_, (at, order)| *at != node || order.id != id),
        }
    }

    pub(super) fn note_update(&mut self, update: Bytes) {
        self.end = Update::decode(update)
            .unwrap()
            .summary
            .filter(|it| it.ended_at.is_some())
            .or(self.end.take());
    }
}

impl World {
    /// Starts one instance, and lets it go as far as it can.
    pub fn scripted(seed: u64, service: Compiled, input: Bytes) -> Self {
        let mut world = Self {
            script: Some(Script {
                input,
                ..Script::default()
            }),
            ..Self::new(seed, [service])
        };
        (0..NODES.len()).for_each(|node| world.after(0, Event::Restart(node)));
        world.instances.truncate(1);
        world.after(1, Event::Start(world.instances[0].clone()));
        world.settle();
        world
    }

    pub fn script(&self) -> &Script {
        self.script.as_ref().unwrap()
    }

    fn settle(&mut self) {
        if !self.is_calm && self.random.u8(..4) == 0 {
            let link = (self.random.usize(..NODES.len()), self.random.usize(..NODES.len()));
            let length = self.outage();
            let mishap = if self.random.bool() {
                Event::Crash(link.0)
            } else {
                Event::Cut { link, length }
            };
            self.soon(mishap);
        }
        for _ in 0..super::MAX_EVENTS {
            let Some(((at, _), event)) = self.events.pop_first() else {
                return assert_eq!(self.evidence.violations, [""; 0]);
            };
            self.now = at;
            self.reach.now.set(at);
            self.happen(event);
        }
        panic!("it does not come to rest");
    }

    pub fn signal(&mut self, name: String) {
        let signal = Command::Signal(Signal {
            name,
            payload: "null".into(),
        });
        self.after(0, Event::Command(self.instances[0].clone(), signal));
        self.settle();
    }

    /// As often as a crash makes the node ask again.
    pub fn answer(&mut self, key: &str, reply: &Bytes) {
        while let Some((node, order)) = self.script.as_mut().unwrap().calls.remove(key) {
            let now = self.now;
            let news = CallNews::Ended(Ok(reply.clone()));
            self.act(node, |partition| {
                partition.call_news(&order.instance, order.id, news, now, now).unwrap()
            });
            self.settle();
        }
    }

    /// Each state that waits for its signal, once for each activation.
    pub fn awaiting(&mut self) -> Vec<String> {
        let found = self.nodes[HOME]
            .partition
            .as_mut()
            .unwrap()
            .whereabouts(&self.instances[0], self.now)
            .unwrap();
        let waiting = found
            .presences
            .into_iter()
            .filter(|presence| presence.activity == "receiving");
        waiting
            .flat_map(|presence| vec![presence.state; presence.count as usize])
            .collect()
    }

    pub fn is_empty(&mut self) -> bool {
        (0..NODES.len()).all(|node| self.leftovers(node).is_empty())
    }
}
