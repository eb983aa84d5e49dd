//! Which timers are deadlines, and what each races with.

use crate::site::Site;
use crate::{key, path};
use bytes::Bytes;
use selfserv_language::tables::Work;
use selfserv_proto::facts::{Alarm, Nudge, Offering, Visit};

pub(super) enum Rival<'a> {
    /// The work inside an owner, whose visit is at this path.
    Scope { path: Bytes, owner: u32 },
    /// A person at this node, who may take the token at this path.
    Person { path: Bytes, node: &'a str },
}

impl Rival<'_> {
    /// Whether news from this activation is the rival's.
    pub fn covers(&self, activation: &[u8]) -> bool {
        match self {
            Self::Scope { path, owner } => activation.starts_with(&path::owned_by(path, *owner)),
            Self::Person { path, .. } => path == activation,
        }
    }
}

impl<'a> Site<'a, '_> {
    /// There are none unless the fact is a `timeout`, an `after` rule, or a `wait` that decides a choice or ends a sibling.
    pub(super) fn rivals_of(&self, timer: &[u8]) -> Vec<Rival<'a>> {
        if let Some(alarm) = self.facts.get::<Alarm>(timer) {
            if alarm.parked != 0 || self.is_held(&alarm.path, alarm.coordinator) {
                return Vec::new();
            }
            return vec![Rival::Scope {
                path: alarm.path.clone(),
                owner: alarm.coordinator,
            }];
        }
        if let Some(Visit {
            token: Some(token),
            coordinator,
            ..
        }) = self.facts.get(timer)
        {
            return self.siblings_ended_by(&token.path, *coordinator);
        }
        let Some(Nudge { path, coordinator, .. }) = self.facts.get(timer) else {
            return Vec::new();
        };
        if self
            .plan
            .coordinators
            .get(coordinator)
            .is_none_or(|it| it.entry.trigger.is_none())
        {
            return Vec::new();
        }
        let mut rivals = self.siblings_ended_by(path, *coordinator);
        for (_, offering) in self.facts.under::<Offering>(&key::offerings(path)) {
            let offered = offering
                .id
                .as_ref()
                .and_then(|id| self.plan.coordinators.get(&id.coordinator));
            if let Some(node) = offered.and_then(|it| it.offers_at()).filter(|_| !offering.is_answered) {
                rivals.push(Rival::Person {
                    path: path.clone(),
                    node,
                });
            }
        }
        rivals
    }

    /// Work on another node that can be ended from outside always has an owner here.
    fn siblings_ended_by(&self, path: &Bytes, id: u32) -> Vec<Rival<'a>> {
        let Some(coordinator) = self.plan.coordinators.get(&id) else {
            return Vec::new();
        };
        let is_owner =
            |sibling: &&u32| matches!(self.plan.coordinators.get(sibling), Some(it) if matches!(it.work, Work::Own(_)));
        let ended = coordinator
            .cancels
            .iter()
            .chain(&coordinator.completes)
            .filter(is_owner);
        ended
            .map(|owner| Rival::Scope {
                path: path.clone(),
                owner: *owner,
            })
            .collect()
    }
}
