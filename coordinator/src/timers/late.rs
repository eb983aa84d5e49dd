//! News of something that happened after a deadline can arrive before that has acted. It then waits among the timers,
//! at the time when it happened.

use crate::key;
use crate::path::{self, Opener};
use crate::site::Site;
use selfserv_proto::facts::LateMessage;
use selfserv_proto::flow::{Envelope, envelope::Message};

impl Site<'_, '_> {
    /// Whether a message from this activation must wait for a deadline.
    pub(crate) fn is_late(&self, from: &str, message: &Message, activation: &[u8]) -> bool {
        let is_news = match message {
            Message::Reply(_) => true,
            // A token between two coordinators of this node only follows from what has been let through.
            Message::Notification(_) | Message::Escalation(_) => from != self.plan.node,
            _ => false,
        };
        let happened_at = self.turn.happened_at;
        if !is_news || !self.is_behind(happened_at) {
            return false;
        }
        let mut delay = None;
        for frame in path::frames(activation).rev() {
            let mut lists = vec![key::visits(frame.path), key::nudges(frame.path)];
            if frame.opener == Opener::Owner {
                lists.push(key::alarms(frame.outer, frame.scope));
                delay = delay.or(self.delay_of(&frame));
            }
            for timer in lists.iter().flat_map(|list| self.facts.keys_under(list)) {
                let Some(due) = self.facts.due(&timer) else { continue };
                let due = delay.map_or(due, |delay| super::delayed::put_off(due, delay));
                if due < happened_at && self.rivals_of(&timer).iter().any(|rival| rival.covers(activation)) {
                    return true;
                }
            }
        }
        false
    }

    /// It lies inside its activation, so the sweep that a deadline begins takes it away.
    pub(crate) fn put_aside(&mut self, from: &str, message: Message, activation: &[u8]) {
        let key = key::numbered(key::late_messages(activation), self.turn.next_serial());
        let envelope = Envelope {
            message: Some(message),
            ..Envelope::default()
        };
        let late = LateMessage {
            from: from.into(),
            envelope: Some(envelope),
        };
        self.facts.put_due(key, late, Some(self.turn.happened_at));
    }

    pub(super) fn take_up(&mut self, late: LateMessage) {
        if let Some(message) = late.envelope.and_then(|envelope| envelope.message) {
            self.take_message(&late.from, message);
        }
    }
}
