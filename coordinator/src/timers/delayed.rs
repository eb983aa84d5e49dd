//! After an outage or a freeze, events that were far apart are all due at once. The second must not abort the rule of
//! the first before that has had the time between them.

use super::rivals::Rival;
use crate::key;
use crate::path::{self, Frame, Opener};
use crate::site::{Site, activation_of};
use bytes::Bytes;
use selfserv_language::tables::Work;
use selfserv_proto::facts::{Activation, Alarm, Delay, LateMessage, Signal};

/// A node that has just started has yet to reach its peers, so a rule gets this long however close the next event was.
const SHORTEST_ALLOWANCE_MS: i64 = 2000;
/// What is overdue is not held up for longer by a rule that waits for a person, or for a node that is down.
const LONGEST_ALLOWANCE_MS: i64 = 30_000;

/// When an event of the time `due` may abort a rule that had this delay.
pub(super) fn put_off(due: i64, delay: Delay) -> i64 {
    let shortest = if due <= delay.taken_up_at {
        SHORTEST_ALLOWANCE_MS
    } else {
        0
    };
    let allowance = due
        .saturating_sub(delay.happened_at)
        .clamp(shortest, LONGEST_ALLOWANCE_MS);
    due.max(delay.taken_up_at.saturating_add(allowance))
}

fn delay_in(activation: &Activation) -> Option<Delay> {
    activation
        .reaction
        .as_ref()?
        .delay
        .filter(|_| crate::owner::has_threads(activation))
}

impl Site<'_, '_> {
    /// That of the event in hand, if it has had any.
    pub(crate) fn current_delay(&self) -> Option<Delay> {
        let happened_at = self.turn.happened_at;
        let taken_up_at = self.turn.now;
        (happened_at < taken_up_at).then_some(Delay {
            happened_at,
            taken_up_at,
        })
    }

    /// For the frame of a rule's inline state.
    pub(super) fn delay_of(&self, frame: &Frame) -> Option<Delay> {
        delay_in(
            self.facts
                .get(&key::numbered(key::activations(frame.outer, frame.scope), frame.number))?,
        )
    }

    /// The path of an inline state that the timer would abort too soon.
    pub(super) fn delayed_rule_in_way(&self, timer: &[u8], due: i64) -> Option<Bytes> {
        let needs_time =
            |activation: &Activation| delay_in(activation).is_some_and(|it| put_off(due, it) > self.turn.now);
        for (path, owner) in self.scopes_aborted_by(timer) {
            let own_list = key::activations(&path, owner);
            let inside = path::owned_by(&path, owner);
            let mut activations = self
                .facts
                .under::<Activation>(&own_list)
                .chain(self.facts.under(&inside));
            if let Some((key, _)) = activations.find(|(_, activation)| needs_time(activation)) {
                let (path, owner, serial) = key::parts_of_activation(key)?;
                return Some(path::push(path, Opener::Owner, owner, serial));
            }
        }
        None
    }

    /// Each as the path of its owner's visit, and that owner.
    fn scopes_aborted_by(&self, timer: &[u8]) -> Vec<(Bytes, u32)> {
        if let Some(signal) = self.facts.get::<Signal>(timer) {
            return self.scopes_interrupted_by(&signal.name);
        }
        if let Some(late) = self.facts.get::<LateMessage>(timer) {
            let message = late.envelope.as_ref().and_then(|envelope| envelope.message.as_ref());
            let frame = message.and_then(activation_of).and_then(|path| path::owner_frame(path));
            // What a rule's own state says is no threat to it.
            let frame = frame.filter(|frame| self.delay_of(frame).is_none());
            return Vec::from_iter(frame.map(|frame| (Bytes::copy_from_slice(frame.outer), frame.scope)));
        }
        if self
            .facts
            .get::<Alarm>(timer)
            .is_some_and(|alarm| self.lets_work_carry_on(alarm))
        {
            return Vec::new();
        }
        let scope = |rival| match rival {
            Rival::Scope { path, owner } => Some((path, owner)),
            Rival::Person { .. } => None,
        };
        self.rivals_of(timer).into_iter().filter_map(scope).collect()
    }

    fn lets_work_carry_on(&self, alarm: &Alarm) -> bool {
        let Some(Work::Own(owner)) = self.plan.coordinators.get(&alarm.coordinator).map(|it| &it.work) else {
            return false;
        };
        alarm
            .rule
            .and_then(|rule| owner.rules.get(rule as usize))
            .is_some_and(|rule| !rule.interrupts())
    }
}
