//! The facts that have a time, and the order in which they act.
//!
//! An outage must not change who won, so things act in the order in which they happened, and not in that of their
//! arrival. A timer that races with work is a *deadline*, and that work is its *rival*. A deadline waits until its node
//! has heard from the `holders` of its rivals, `late` news from them waits for the deadline, and a rule that was
//! `delayed` gets the time that it would have had.

mod delayed;
mod holders;
mod late;
mod rivals;

pub use holders::Holders;

use crate::key::{self, Key};
use crate::site::{START_EFFORT, STEP_EFFORT, Site};
use bytes::Bytes;
use selfserv_proto::facts::{Alarm, fact};

/// How often a timer that is due looks whether its state is still held.
const HELD_ALARM_MS: i64 = 200;

/// Why the earliest timer has not acted, although it is due.
#[derive(Debug)]
pub enum Obstacle {
    /// It may act once the node has all that the holders had said by the time `due`.
    Unheard { deadline: Key, due: i64, holders: Holders },
    /// It would abort a rule that has not had its time.
    DelayedRule,
}

impl Site<'_, '_> {
    /// Attends to the facts whose time has come. The node has heard all that the deadline `cleared` waits for.
    pub fn wake(&mut self, cleared: Option<&[u8]>) {
        while self.effort < STEP_EFFORT && !self.is_frozen() {
            let Some((due, key)) = self.next_to_act() else { break };
            let holders = self.holders_for(&key);
            if !holders.is_empty() && cleared != Some(&key) {
                self.output.obstacle = Some(Obstacle::Unheard {
                    deadline: key,
                    due,
                    holders,
                });
                break;
            }
            self.turn.happened_at = due;
            self.act_on_timer(key, due);
            self.effort += START_EFFORT / 4;
            self.run();
        }
    }

    /// The earliest timer that is due. While that waits for a delayed rule, only the rule's own timers may act.
    fn next_to_act(&mut self) -> Option<(i64, Key)> {
        let mut inside = Bytes::new();
        loop {
            let mut due_timers = self.facts.timers().take_while(|(due, _)| *due <= self.turn.now);
            let Some((due, key)) = due_timers.find(|(_, key)| key != key::INSTANCE && key.starts_with(&inside)) else {
                self.output.obstacle = (!inside.is_empty()).then_some(Obstacle::DelayedRule);
                return None;
            };
            match self.delayed_rule_in_way(key, *due) {
                Some(rule) if rule.len() > inside.len() => inside = rule,
                _ => return Some((*due, key.clone())),
            }
        }
    }

    fn act_on_timer(&mut self, key: Key, due: i64) {
        match self.facts.take_any(&key) {
            Some(fact::Kind::Nudge(nudge)) => self.startable.push_back((nudge.path, nudge.coordinator)),
            Some(fact::Kind::Visit(visit)) => self.complete(visit, Ok(Bytes::new())),
            Some(fact::Kind::Alarm(alarm)) if self.is_held(&alarm.path, alarm.coordinator) => {
                let alarm = Alarm {
                    set_for: alarm.set_for.or(Some(due)),
                    ..alarm
                };
                self.facts.put_due(key, alarm, Some(self.turn.now + HELD_ALARM_MS));
            }
            Some(fact::Kind::Alarm(alarm)) => self.alarm(alarm),
            Some(fact::Kind::Signal(signal)) => self.dispatch(signal),
            Some(fact::Kind::Call(call)) => self.overdue(call),
            Some(fact::Kind::LateMessage(late)) => self.take_up(late),
            _ => {}
        }
    }

    /// For the end of a hold: the alarms that it has put off get their own times back, and so their order.
    pub(crate) fn restore_alarms(&mut self, prefix: &[u8]) {
        let put_off = self
            .facts
            .under::<Alarm>(prefix)
            .filter(|(_, alarm)| alarm.set_for.is_some());
        let put_off: Vec<(Key, Alarm)> = put_off.map(|(key, alarm)| (key.clone(), alarm.clone())).collect();
        for (key, mut alarm) in put_off {
            let due = alarm.set_for.take();
            self.facts.put_due(key, alarm, due);
        }
    }

    /// Whether something that happened before this moment has yet to act.
    pub(crate) fn is_behind(&self, moment: i64) -> bool {
        let earliest = self.facts.timers().find(|(_, key)| key != key::INSTANCE);
        earliest.is_some_and(|(due, _)| *due < moment)
    }
}
