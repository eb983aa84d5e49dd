//! A `human` state in a deferred choice. Its item is on offer while a token is there for it, by a tentative call that is
//! answered when someone starts the item. The arbiter then decides as it does for a signal, so no race needs the people's node.

use crate::key::{self, Key};
use crate::site::Site;
use bytes::Bytes;
use selfserv_language::tables::{Coordinator, Trigger, human::PEOPLE};
use selfserv_proto::facts::Offering;
use selfserv_proto::flow::{CallId, Invocation, Token, envelope::Message};

impl Site<'_, '_> {
    /// Whether the state may take the token at `first`. `view` has the variables of all that it would take.
    pub(crate) fn is_chosen_by_person(
        &mut self,
        id: u32,
        coordinator: &Coordinator,
        first: &Key,
        view: &Token,
    ) -> bool {
        let key = key::offering(&view.path, id);
        if let Some(offering) = self
            .facts
            .get::<Offering>(&key)
            .filter(|it| it.token == *first)
            .cloned()
        {
            if offering.is_answered {
                self.facts.put(
                    key,
                    Offering {
                        has_won: true,
                        ..offering.clone()
                    },
                );
            }
            return offering.is_answered;
        }
        self.end_offering(&view.path, id, coordinator);
        let Some(Trigger::Person { node, request, brief }) = &coordinator.entry.trigger else {
            return true;
        };
        // What cannot be evaluated is a fault only if the state is chosen.
        let mut render = |template| self.evaluate_with(view, None, &Bytes::new(), |it| Ok(it.render_or_null(template)));
        let request = render(request).unwrap_or_default();
        let brief = render(brief).unwrap_or_default();
        let fits = self
            .check_size("the request", request.len() + brief.len(), node)
            .is_ok();
        if fits {
            let id = Some(CallId {
                path: view.path.clone(),
                coordinator: id,
                serial: self.turn.next_serial(),
            });
            self.facts.put(
                key,
                Offering {
                    id: id.clone(),
                    token: first.clone().into(),
                    ..Offering::default()
                },
            );
            let state = coordinator.state.clone();
            let service = PEOPLE.into();
            let invocation = Invocation {
                id,
                state,
                service,
                request,
                brief,
                is_tentative: true,
                ..Invocation::default()
            };
            self.send(node, Message::Invocation(invocation));
        }
        !fits
    }

    /// A fault counts as a start, and the state's own call then meets it.
    pub(crate) fn offering_answered(&mut self, id: &CallId) {
        let key = key::offering(&id.path, id.coordinator);
        let Some(offering) = self
            .facts
            .get::<Offering>(&key)
            .filter(|it| it.id.as_ref() == Some(id))
            .cloned()
        else {
            return;
        };
        self.facts.put(
            key,
            Offering {
                is_answered: true,
                ..offering
            },
        );
        self.startable.push_back((id.path.clone(), id.coordinator));
    }

    /// One that has won is ended only with its state, in case that never makes the call which takes over the item.
    pub(crate) fn end_offering(&mut self, path: &[u8], id: u32, coordinator: &Coordinator) {
        if let Some(node) = coordinator.offers_at()
            && let Some(Offering { id: Some(id), .. }) = self.facts.take(&key::offering(path, id))
        {
            self.send(node, Message::Withdraw(id));
        }
    }

    pub(crate) fn end_won_offering(&mut self, path: &[u8], id: u32, coordinator: &Coordinator) {
        if coordinator.offers_at().is_some()
            && self
                .facts
                .get::<Offering>(&key::offering(path, id))
                .is_some_and(|it| it.has_won)
        {
            self.end_offering(path, id, coordinator);
        }
    }
}
