//! The calls that were under way when the node stopped. They may have been aborted meanwhile, and a repeat would then
//! only race with its own undo. So each waits until the node that could have aborted it has been heard from.

use super::deadlines::RECHECK_MS;
use super::{CallEvent, Partition};
use crate::persistence::Result;
use selfserv_community::Market;
use selfserv_coordinator::{CallOrder, Facts, has_call_under_way, key};
use selfserv_proto::facts::Instance;
use selfserv_proto::flow::Header;
use selfserv_wrapper::Input;
use std::collections::BTreeMap;

#[derive(Default)]
pub(super) struct Repeats {
    /// By the node that they wait for.
    held: BTreeMap<String, Vec<CallOrder>>,
    restarted_at: i64,
    /// When to look at them again. Nothing once all have gone.
    pub due: Option<i64>,
}

impl<E: Market> Partition<E> {
    pub(super) fn restart_instances(&mut self, now: i64) -> Result<()> {
        for instance in self.instances.busy() {
            let overseer = self.instances.with(&instance, now, overseer_of)?;
            let earlier = self.released.calls.len();
            self.step(&instance, None, Input::Restart, (now, now))?;
            for event in self.released.calls.split_off(earlier) {
                match event {
                    CallEvent::Start(order) if order.is_repeat => {
                        self.repeats.held.entry(overseer.clone()).or_default().push(order);
                        (self.repeats.restarted_at, self.repeats.due) = (now, Some(now));
                    }
                    other => self.released.calls.push(other),
                }
            }
        }
        Ok(())
    }

    /// For the end of a tick, when this node's own deadlines have had their turn.
    pub(super) fn release_repeats(&mut self, now: i64) -> Result<()> {
        if self.repeats.due.is_none_or(|due| due > now) {
            return Ok(());
        }
        let mut repeats = Vec::new();
        for (node, orders) in std::mem::take(&mut self.repeats.held) {
            let beside = orders.first().map_or("", |order| &order.instance);
            if node != self.settings.node && !self.has_heard_node(&node, beside, self.repeats.restarted_at, now) {
                self.repeats.held.insert(node, orders);
                continue;
            }
            for order in orders {
                if self
                    .instances
                    .with(&order.instance, now, |facts| has_call_under_way(facts, &order.id))?
                {
                    repeats.push(CallEvent::Start(order));
                }
            }
        }
        // They are older than any call of this tick.
        self.released.calls.splice(..0, repeats);
        self.repeats.due = (!self.repeats.held.is_empty()).then_some(now + RECHECK_MS);
        Ok(())
    }
}

/// The wrapper's node, or on that node, the node of the instance's parent if it has one.
fn overseer_of(facts: &Facts) -> String {
    let parent = facts
        .get::<Instance>(key::INSTANCE)
        .and_then(|instance| instance.parent.as_ref());
    let wrapper = || facts.get::<Header>(key::HEADER).map(|header| header.wrapper.clone());
    parent
        .map(|parent| parent.node.clone())
        .or_else(wrapper)
        .unwrap_or_default()
}
