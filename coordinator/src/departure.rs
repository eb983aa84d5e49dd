//! How a visit ends, and what that does to the state's siblings.

use crate::route::threads_for;
use crate::site::Site;
use crate::token::TokenExt;
use crate::{key, path};
use bytes::Bytes;
use selfserv_language::tables::{Coordinator, Split, Step, StepId, Work};
use selfserv_proto::facts::{Visit, Waiting};
use selfserv_proto::flow::Token;
use selfserv_proto::trace::{Fault, Status};

impl<'a> Site<'a, '_> {
    pub(crate) fn split_of(&self, coordinator: &Coordinator) -> &'a Split {
        match &self.plan.steps[coordinator.route] {
            Step::Split(split) => split,
            _ => unreachable!("the compiler makes every route start with a split, and `Plan::decode` checks it"),
        }
    }

    /// Leaves a state that has completed, by the transitions that it has taken.
    pub(crate) fn depart(&mut self, mut token: Token, id: u32, coordinator: &Coordinator, onward: Vec<StepId>) {
        for target in &coordinator.cancels {
            self.cancel(&mut token, *target, id);
        }
        let path = token.path.clone();
        self.vacate(&path, id, coordinator);
        self.follow_all(
            threads_for(token, self.split_of(coordinator), onward),
            &coordinator.state,
        );
        for target in &coordinator.completes {
            // What it cancels in turn includes the tokens that have just been sent.
            self.deliver_local();
            self.force(&path, *target);
        }
        for target in &coordinator.closes {
            self.close_elements(&path, *target);
        }
    }

    /// Lets whatever waited for the end of a visit try again.
    pub(crate) fn vacate(&mut self, path: &Bytes, id: u32, coordinator: &Coordinator) {
        self.end_won_offering(path, id, coordinator);
        if !self.facts.has(&key::visit(path, id)) {
            self.release_locks(path, id, &coordinator.entry);
        }
        if coordinator.watch.is_some()
            || coordinator
                .entry
                .inputs
                .iter()
                .any(|queue| self.first_token(path, *queue).is_some())
        {
            self.startable.push_back((path.clone(), id));
        }
        self.wake_others(path, coordinator);
    }

    pub(crate) fn fail_state(&mut self, token: Token, id: u32, coordinator: &Coordinator, fault: Fault) {
        self.end_offering(&token.path, id, coordinator);
        if path::has_company(&token.path) {
            // It counts as busy until the sweep comes, so that its failure lets nothing else start.
            self.facts.put(
                key::visit(&token.path, id),
                Visit {
                    coordinator: id,
                    ..Visit::default()
                },
            );
        } else {
            self.release_locks(&token.path, id, &coordinator.entry);
        }
        self.raise(token, fault, &coordinator.state);
    }

    /// Aborts a sibling and removes its tokens. Their shares and traces go on with `survivor`.
    pub(crate) fn cancel(&mut self, survivor: &mut Token, id: u32, by: u32) {
        let Some(coordinator) = self.plan.coordinators.get(&id) else {
            return;
        };
        let path = survivor.path.clone();
        let is_own = |queue: &&u32| **queue == id || !self.plan.coordinators.contains_key(queue);
        let keys: Vec<_> = coordinator
            .entry
            .inputs
            .iter()
            .filter(is_own)
            .flat_map(|queue| self.facts.keys_under(&key::waiting(&path, *queue)))
            .collect();
        let mut removed: Vec<Token> = keys
            .iter()
            .filter_map(|key| self.facts.take::<Waiting>(key)?.token)
            .collect();
        self.facts.take_any(&key::owed(&path, id));
        if id == by {
            // A state that names itself clears its edges. Elements that outlast it go on.
        } else if let Some(scope) = self.load_scope(&path, id) {
            removed.push(self.abort_scope(scope));
        } else if let Some(mut visit) = self.facts.take::<Visit>(&key::visit(&path, id))
            && let Some(token) = visit.token.take()
        {
            self.trace_visit(survivor, &visit, Status::Cancelled, &Ok(Bytes::new()));
            removed.push(token);
        }
        for token in removed {
            survivor.merge(Token {
                variables: Vec::new(),
                ..token
            });
            self.send_trace_ahead_if_large(survivor);
        }
        self.vacate(&path, id, coordinator);
        // It, or what takes from it, may have been waiting for a time or a signal.
        if coordinator.entry.trigger.is_some() || matches!(coordinator.work, Work::Place(_)) {
            self.startable.push_back((path, id));
        }
    }

    /// Makes an active sibling complete now, with the result null.
    fn force(&mut self, path: &[u8], id: u32) {
        let key = key::visit(path, id);
        if self
            .facts
            .get::<Visit>(&key)
            .is_none_or(|visit| visit.interrupted || visit.token.is_none())
        {
            return;
        }
        if let Some(scope) = self.load_scope(path, id) {
            self.skip(scope, Bytes::new());
        } else if let Some(visit) = self.facts.take::<Visit>(&key) {
            self.force_basic(visit);
        }
    }
}
