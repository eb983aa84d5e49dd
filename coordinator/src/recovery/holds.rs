//! While a completed state is undone or redone, what comes after it is held: calls under way may finish,
//! but none of those states starts and none of their timers fires. Other branches go on.

use super::jobs::job_key;
use crate::exlets::exception_of;
use crate::key;
use crate::owner::Scope;
use crate::site::Site;
use selfserv_language::tables::{Selection, Work};
use selfserv_proto::facts::{Activation, Holding, Job, Nudge, Reaction, Waiter, job::Reach};
use selfserv_proto::flow::{Held, Hold, Release, envelope::Message};

impl Site<'_, '_> {
    /// Holds a state's successors until the action is over. The rule resumes when a job with this reach has ended.
    pub(crate) fn hold_and_resume(&mut self, scope: Scope, reaction: Reaction, state: &Selection, reach: Reach) {
        let number = self.turn.next_serial();
        let range = scope.range();
        // An interrupted scope has nothing running, and its sweep brings in its undo records.
        let nodes: Vec<String> = state
            .nodes
            .union(&state.keepers)
            .filter(|_| !scope.visit.interrupted)
            .cloned()
            .collect();
        for node in &nodes {
            self.send(
                node,
                Message::Hold(Hold {
                    number,
                    prefix: range.prefix.clone(),
                    coordinators: state.successors.clone(),
                    is_total: false,
                }),
            );
        }
        let owner = Waiter {
            path: scope.token.path.clone(),
            coordinator: scope.id,
            ..Waiter::default()
        };
        self.facts.put(
            key::numbered(key::HOLDINGS.into(), number),
            Holding {
                number,
                owner: Some(owner),
                nodes: nodes.clone(),
                ..Holding::default()
            },
        );
        let states = state.states.iter().cloned().collect();
        let keepers = state.keepers.iter().cloned().collect();
        let job = Job {
            number,
            range: Some(range),
            reach: reach.into(),
            states,
            awaiting: nodes,
            keepers,
            ..Job::default()
        };
        self.park_for(
            scope,
            Reaction {
                hold: number,
                ..reaction
            },
            job,
        );
    }

    pub(crate) fn held(&mut self, from: &str, number: u64) {
        if let Some(mut job) = self.facts.take::<Job>(&job_key(number)) {
            job.awaiting.retain(|node| node != from);
            self.facts.put(job_key(number), job);
        }
    }

    /// Ends the holds whose actions are over, however that came about. False if there were none.
    pub(super) fn release_stale_holds(&mut self) -> bool {
        let is_in_use = |holding: &Holding| {
            let Some(owner) = &holding.owner else { return true };
            let rules = key::activations(&owner.path, owner.coordinator);
            let suspends = |it: &Reaction| {
                exception_of(it).is_some_and(|it| it.suspended.values().any(|hold| *hold == holding.number))
            };
            let has_it = |activation: &Activation| {
                activation
                    .reaction
                    .as_ref()
                    .is_some_and(|it| it.hold == holding.number || suspends(it))
            };
            self.facts.has(&job_key(holding.number)) || self.facts.under::<Activation>(&rules).any(|(_, it)| has_it(it))
        };
        let stale = self
            .facts
            .under::<Holding>(key::HOLDINGS)
            .filter(|(_, holding)| !is_in_use(holding));
        let stale: Vec<_> = stale.map(|(key, _)| key.clone()).collect();
        for key in stale.iter() {
            for holding in self.facts.take(key).into_iter() {
                self.end_holding(holding);
            }
        }
        !stale.is_empty()
    }

    pub(crate) fn end_holding(
        &mut self,
        Holding {
            number,
            nodes,
            continuation,
            ..
        }: Holding,
    ) {
        for node in nodes.iter() {
            self.send(node, Message::Release(Release { number }));
        }
        if !continuation.is_empty() {
            self.broadcast_aside(continuation);
        }
    }

    pub(crate) fn hold(&mut self, hold: Hold) {
        self.tell_wrapper(Message::Held(Held { number: hold.number }));
        self.facts.put(key::numbered(key::HOLDS.into(), hold.number), hold);
        self.review_frozen_items();
    }

    pub(crate) fn release(&mut self, number: u64) {
        let Some(hold) = self.facts.take::<Hold>(&key::numbered(key::HOLDS.into(), number)) else {
            return;
        };
        let kept_back = self
            .facts
            .under::<Nudge>(&hold.prefix)
            .filter(|(_, it)| self.holds_back(&hold, &it.path, it.coordinator));
        let kept_back: Vec<_> = kept_back
            .map(|(_, nudge)| (nudge.path.clone(), nudge.coordinator))
            .collect();
        self.startable.extend(kept_back);
        self.restore_alarms(&hold.prefix);
        self.review_frozen_items();
    }

    fn holds_back(&self, hold: &Hold, path: &[u8], coordinator: u32) -> bool {
        let runs_worklets = || {
            self.plan
                .coordinators
                .get(&coordinator)
                .is_some_and(|it| matches!(it.work, Work::Consult))
        };
        path.starts_with(&hold.prefix)
            && (hold.coordinators.binary_search(&coordinator).is_ok() || (hold.is_total && !runs_worklets()))
    }

    pub(crate) fn is_held(&self, path: &[u8], coordinator: u32) -> bool {
        self.facts
            .under::<Hold>(key::HOLDS)
            .any(|(_, hold)| self.holds_back(hold, path, coordinator))
    }
}
