//! An elementary service at work for a community. Its node may have no tables for the instance that has
//! called, so the call is a child of the referral, with the same orders and news as a nested instance.

use crate::children::tell_parent;
use crate::key;
use crate::provider::is_under_way;
use crate::site::{Effect, Outcome, Site};
use selfserv_proto::facts::Call;
use selfserv_proto::flow::{CallId, ChildNews, Invocation, Parent, StartChild, Token, control_child::Order};
use selfserv_proto::flow::{Header, Offer, envelope::Message};
use selfserv_proto::trace::{Status, Summary};

impl Site<'_, '_> {
    pub fn start_as_member(&mut self, start: StartChild) {
        let StartChild {
            parent,
            input,
            idempotency_key,
            undoing,
            secrets,
            follows_doubt,
            ..
        } = start;
        let id = Some(CallId::default());
        let service = self.turn.header.service.clone();
        let invocation = Some(Invocation {
            id,
            service,
            request: input,
            undoing,
            secrets,
            ..Invocation::default()
        });
        let started_at = Some(self.turn.now);
        let serial = self.turn.next_serial();
        let call = Call {
            invocation,
            parent,
            idempotency_key,
            started_at,
            serial,
            follows_doubt,
            ..Call::default()
        };
        self.start_elementary(call);
    }

    /// The community may have passed this member over meanwhile. So the request waits until its node has
    /// answered an offer, since that answer comes after any order that is on its way. Nobody takes back an undo.
    pub fn restart_as_member(&mut self) {
        let is_work = |call: &Call| {
            call.invocation
                .as_ref()
                .is_some_and(|invocation| invocation.undoing.is_none())
        };
        let call = self
            .facts
            .get::<Call>(&key::call(&CallId::default()))
            .filter(|it| is_under_way(it) && is_work(it));
        if let Some(Parent { node, instance, .. }) = call.and_then(|call| call.parent.clone()) {
            let parent = Some(Parent {
                node: self.plan.node.clone(),
                instance: self.turn.instance.into(),
                call: None,
            });
            let offer = Message::Offer(Offer { parent });
            self.output
                .effects
                .push(Effect::send(&node, &instance, Some(Header::default()), offer));
        }
        self.repeat_calls(|call| call.parent.is_none() || !is_work(call));
    }

    /// False if there is no call.
    pub fn obey_as_member(&mut self, order: Order) -> bool {
        let key = key::call(&CallId::default());
        let Some(parent) = self.facts.get::<Call>(&key).and_then(|call| call.parent.clone()) else {
            return false;
        };
        match order {
            Order::Freeze => {
                self.freeze(0);
                let summary = Some(Summary::with_status(Status::Frozen));
                self.output.effects.push(tell_parent(
                    &parent,
                    ChildNews {
                        summary,
                        ..ChildNews::default()
                    },
                ));
            }
            Order::Resume => self.resume(),
            Order::Cancel | Order::Stop | Order::Revoke => {
                self.facts.take_any(key::FROZEN);
                if let Some(call) = self.facts.take(&key) {
                    self.abandon(call, &mut Token::default());
                }
            }
            Order::Undo | Order::UndoPastFailure | Order::Forget | Order::Confirm => {}
        }
        true
    }

    pub(crate) fn answer_referral(&mut self, call: &Call, parent: &Parent, outcome: Outcome) {
        self.facts.take_any(key::FROZEN);
        // The referral may have stopped waiting for this one, and then nobody else would know.
        let undoing = call
            .invocation
            .as_ref()
            .and_then(|invocation| invocation.undoing.as_ref());
        if let (Some(undoing), Err(fault)) = (undoing.filter(|undoing| undoing.is_passed_over), &outcome) {
            let message = serde_json::json!({"undo_failed": undoing.undoes, "fault": fault.r#type})
                .to_string()
                .into();
            self.output.effects.push(Effect::Alert {
                state: self.turn.header.service.clone(),
                message,
            });
        }
        let summary = Some(Summary::of(outcome));
        self.output.effects.push(tell_parent(
            parent,
            ChildNews {
                summary,
                ..ChildNews::default()
            },
        ));
    }
}
