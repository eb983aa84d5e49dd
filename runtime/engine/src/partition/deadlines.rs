//! Wakes an instance, and finds out whether a deadline that has come may act.

use super::Partition;
use crate::persistence::Result;
use prost::Message as _;
use selfserv_community::Market;
use selfserv_coordinator::{Facts, Holders, Obstacle, id, key};
use selfserv_proto::facts::{Referral, referral::Stage};
use selfserv_proto::flow::{CallId, Envelope, Header, Offer, Parent, envelope::Message};
use selfserv_proto::store::Step;
use selfserv_wrapper::Input;

/// How often an instance that waits is looked at again, if nothing happens to it.
pub(super) const RECHECK_MS: i64 = 250;
/// How many of its deadlines act before other instances get a turn.
const DEADLINES_PER_TURN: usize = 16;

impl<E: Market> Partition<E> {
    pub(super) fn wake(&mut self, instance: &str, now: i64) -> Result<()> {
        let mut input = Input::Wake;
        self.inquiries.waiting.remove(instance);
        for _ in 0..DEADLINES_PER_TURN {
            match self.step(instance, None, input, (now, now))?.obstacle {
                None => break,
                Some(Obstacle::DelayedRule) => return self.instances.postpone(instance, now + RECHECK_MS, now),
                Some(Obstacle::Unheard { deadline, due, holders }) => {
                    if !self.has_heard_from(holders, instance, due, now)? {
                        self.inquiries.waiting.insert(instance.into());
                        return self.instances.postpone(instance, now + RECHECK_MS, now);
                    }
                    input = Input::Cleared(deadline);
                }
            }
        }
        Ok(())
    }

    /// Whether all that they had said by the time `due` has come in, or is not worth waiting for. Asks those who need asking.
    fn has_heard_from(&mut self, mut holders: Holders, instance: &str, due: i64, now: i64) -> Result<bool> {
        let mut has_heard = true;
        while let Some(child) = holders.children.pop() {
            match self
                .instances
                .with(&child, now, |facts| holders_of(&self.environment, facts))?
            {
                Some(inner) => {
                    holders.nodes.extend(inner.nodes);
                    holders.children.extend(inner.children);
                }
                // An order to it, or its answer, may be on the way from one instance of this partition to another.
                None => has_heard &= self.links.first_for(&self.settings.node).is_none(),
            }
        }
        for node in &holders.nodes {
            has_heard &= self.has_heard_node(node, instance, due, now);
        }
        Ok(has_heard)
    }

    /// The same for one peer. `beside` is any instance of this partition.
    pub(super) fn has_heard_node(&mut self, node: &str, beside: &str, due: i64, now: i64) -> bool {
        if self.environment.has_given_up_on(node) || self.inquiries.has_heard(node, due, self.settings.silence_ms, now)
        {
            return true;
        }
        if !self.inquiries.is_open(node) {
            self.inquire(node, beside, now);
        }
        false
    }

    /// An offer of nothing starts nothing, and nodes of every release answer it.
    fn inquire(&mut self, node: &str, beside: &str, now: i64) {
        self.serial += 1;
        self.inquiries.open(node, self.serial, now);
        let instance = id::of_nobody(beside);
        let call = Some(CallId {
            serial: self.serial,
            ..CallId::default()
        });
        let parent = Some(Parent {
            node: self.settings.node.clone(),
            instance: instance.clone(),
            call,
        });
        let envelope = Envelope {
            instance: instance.clone(),
            header: Some(Header::default()),
            message: Some(Message::Offer(Offer { parent })),
            happened_at: None,
        };
        let sent = vec![self.links.send(node, envelope.encode_to_vec().into())];
        self.record(Step {
            instance,
            changes: Vec::new(),
            sent,
        });
    }

    /// For the end of a tick, when what nested instances had to pass on to their parents has gone out too.
    pub(super) fn answer_inquiries(&mut self, now: i64) -> Result<()> {
        for (from, (instance, offer)) in std::mem::take(&mut self.inquiries.to_answer) {
            let input = Input::Message {
                from: &from,
                message: Message::Offer(offer),
            };
            self.step(&instance, Some(Header::default()), input, (now, now))?;
        }
        Ok(())
    }

    pub(super) fn inquiry_answered(&mut self, from: &str, call: Option<CallId>, now: i64) -> Result<()> {
        if self.inquiries.close(from, call.map_or(0, |call| call.serial)) {
            self.repeats.due = self.repeats.due.and(Some(now));
            for instance in std::mem::take(&mut self.inquiries.waiting) {
                self.instances.postpone(&instance, i64::MIN, now)?;
            }
        }
        Ok(())
    }
}

/// Nothing unless the child is at work.
fn holders_of(market: &dyn Market, facts: &Facts) -> Option<Holders> {
    let header = facts.get::<Header>(key::HEADER)?;
    let is_dormant = facts
        .get::<Referral>(key::REFERRAL)
        .is_some_and(|referral| referral.stage() == Stage::Dormant);
    if is_dormant || facts.has(key::DORMANT) || facts.has(key::FROZEN) {
        return None;
    }
    Some(match market.plan(&header.deployment) {
        Some(plan) => Holders::of_instance(&plan, facts),
        None => selfserv_community::holders(market.node(), facts),
    })
}
