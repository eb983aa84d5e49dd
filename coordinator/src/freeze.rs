//! While an instance is frozen, calls under way may finish and tokens still arrive, but no state
//! starts and no timer or signal takes effect.

use crate::key;
use crate::site::Site;
use selfserv_proto::facts::{Call, Frozen, notice::Event};
use selfserv_proto::flow::{Stopped, control_child::Order, envelope::Message};

impl Site<'_, '_> {
    pub(crate) fn is_frozen(&self) -> bool {
        self.facts.has(key::FROZEN)
    }

    pub(crate) fn freeze(&mut self, round: u64) {
        let is_news = !self.is_frozen();
        self.facts.put(key::FROZEN.into(), Frozen { round, answered: false });
        // A node that has been away gets a token and the freeze after it together.
        let released = self.turn.released;
        for call in self.take_calls(|call| {
            call.serial > released && call.started_at.is_some() && call.child.is_empty() && call.item.is_none()
        }) {
            self.hold_back(call);
        }
        if is_news {
            self.give_notices(Event::Freeze);
            self.review_frozen_items();
        }
        for mut call in self.take_calls(has_running_child) {
            self.order_child(&call, Order::Freeze);
            call.freezing = true;
            self.store_call(call);
        }
        self.answer_freeze();
    }

    /// Tells the wrapper that this node has stopped, once its nested instances have too.
    pub(crate) fn answer_freeze(&mut self) {
        let Some(&Frozen { round, answered: false }) = self.facts.get(key::FROZEN) else {
            return;
        };
        if self.facts.in_activations::<Call>().all(|(_, call)| !call.freezing) {
            self.facts.put(key::FROZEN.into(), Frozen { round, answered: true });
            self.tell_wrapper(Message::Stopped(Stopped { round }));
        }
    }

    pub(crate) fn resume(&mut self) {
        if self.facts.take::<Frozen>(key::FROZEN).is_some() {
            self.give_notices(Event::Resume);
            self.review_frozen_items();
        }
        for call in self.take_calls(|call| call.started_at.is_none() || has_running_child(call)) {
            if call.started_at.is_none() {
                self.start_call(call);
            } else {
                self.order_child(&call, Order::Resume);
                self.store_call(Call {
                    freezing: false,
                    ..call
                });
            }
        }
        self.wake(None);
        self.resume_jobs();
    }

    fn take_calls(&mut self, wanted: impl Fn(&Call) -> bool) -> Vec<Call> {
        let calls = self
            .facts
            .in_activations::<Call>()
            .filter(|(_, call)| !call.abandoned && wanted(call));
        let keys: Vec<_> = calls.map(|(key, _)| key.clone()).collect();
        keys.iter().filter_map(|key| self.facts.take(key)).collect()
    }
}

/// One that has completed and is being undone counts as a call under way.
fn has_running_child(call: &Call) -> bool {
    let undoing = call
        .invocation
        .as_ref()
        .and_then(|invocation| invocation.undoing.as_ref());
    !call.child.is_empty() && undoing.is_none_or(|undoing| undoing.nested.is_empty())
}
