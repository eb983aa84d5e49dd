//! How a node stops, and how it or another replica goes on.

use super::{Event, NODES, Node, World};
use crate::replicas::Witnessed;
use selfserv_engine::persistence::{Journal, SharedJournal, StorageError};
use selfserv_engine::{Partition, Settings};

impl World {
    /// With no `length`, it is down for a random time.
    pub(super) fn crash(&mut self, number: usize, length: Option<i64>) {
        let node = &mut self.nodes[number];
        let Some(partition) = node.partition.take() else { return };
        if partition.pending_bytes() > 0 {
            self.mishaps.insert("lost steps");
        }
        (node.life, node.is_committing, node.next_tick) = (node.life + 1, false, None);
        node.receipts.clear();
        match node.logs {
            Some(_) => {
                node.paused.push_back(partition);
                node.instance_store = Default::default();
            }
            None => node.disk.crash(&mut self.random),
        }
        let is_scripted = self.script.is_some();
        if let Some(script) = &mut self.script {
            script.calls.retain(|_, (at, _)| *at != number);
        }
        // An unanswered start, callback or keyed command is tried again, and other commands are given up.
        let repeated = std::mem::take(&mut node.requests)
            .into_iter()
            .filter(|it| is_scripted || !matches!(it, Event::Command(..)));
        for request in repeated {
            self.soon(request);
        }
        let length = length.unwrap_or_else(|| self.outage());
        for other in 0..NODES.len() {
            self.cut((other, number), 0, length + 1);
            self.cut((number, other), self.pace, length + 1);
            self.links.entry((number, other)).or_default().unconfirmed.clear();
        }
        self.after(length, Event::Restart(number));
    }

    pub(super) fn restart(&mut self, number: usize) {
        // A process cannot know for how long its peers were away before it started.
        for (_, since) in self
            .reach
            .down_since
            .borrow_mut()
            .iter_mut()
            .filter(|(link, _)| link.0 == number)
        {
            *since = self.now;
        }
        let Node {
            view,
            disk,
            instance_store,
            logs,
            paused,
            ..
        } = &mut self.nodes[number];
        view.restart(self.now);
        let settings = Settings {
            checkpoint_bytes: self.random.u64(500..8000),
            idle_ms: self.pace,
            resident: 1,
            ..Settings::for_node(NODES[number])
        };
        let journal: Box<dyn Journal> = match logs {
            Some(logs) => Box::new(Witnessed(SharedJournal::claim(logs.clone()).unwrap(), disk.clone())),
            None => Box::new(disk.clone()),
        };
        let partition = Partition::recover(
            settings,
            view.clone(),
            journal,
            Box::new(instance_store.clone()),
            self.now,
        );
        if !paused.is_empty() {
            self.soon(Event::Wake(number));
        }
        self.nodes[number].partition = Some(partition.unwrap());
        self.commit(number);
    }

    /// Whatever it tries, it must be refused, and what it leaves in the log must mislead no later owner.
    pub(super) fn wake(&mut self, number: usize) {
        let mut former = self.nodes[number].paused.pop_front().unwrap();
        let has_steps = former.pending_bytes() > 0;
        let outcome = match self.random.u8(..4) {
            0 => former.uphold(),
            _ => {
                former.set_inbox_offset(1);
                former.commit(self.now).map(drop)
            }
        };
        match outcome {
            Ok(()) => self
                .evidence
                .violations
                .push(format!("a former owner of `{}` was not fenced", NODES[number])),
            Err(StorageError::Superseded(_)) if has_steps => {
                self.mishaps.insert("fenced steps");
                if self.random.bool() {
                    self.soon(Event::Crash(number));
                }
            }
            Err(_) => {}
        }
    }
}
