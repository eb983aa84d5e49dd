//! Routes one input for an instance that has no tables: a community's referral, or a member's call.

use crate::referral::Referrer;
use crate::roster::Community;
use selfserv_coordinator::{CallNews, Effect, Facts, Holders, Site, Surroundings, Turn, answer_for_lost_child, key};
use selfserv_language::tables::Plan;
use selfserv_proto::facts::{Referral, referral::Stage};
use selfserv_proto::flow::{Acceptance, CallId, Offer, envelope::Message};
use selfserv_proto::split_service;
use std::sync::Mutex;

/// What a referral may ask of its node, besides what any step may.
pub trait Market: Surroundings {
    fn node(&self) -> &str;
    /// By its name on this node.
    fn community(&self, service: &str) -> Option<&Mutex<Community>>;
    /// Whether the mesh file lists it.
    fn knows(&self, node: &str) -> bool;
    /// Why the node would not take a request for one of its services now.
    fn refusal(&self, service: &str) -> Option<String>;
}

#[derive(Debug)]
#[allow(clippy::large_enum_variant)] // Passed straight on, never stored.
pub enum Input<'a> {
    Message { from: &'a str, message: Message },
    Call(CallId, CallNews),
    Wake,
    Restart,
}

pub fn handle(market: &dyn Market, facts: &mut Facts, turn: &mut Turn, input: Input) -> Vec<Effect> {
    if let Input::Message {
        from,
        message: Message::Offer(offer),
    } = input
    {
        return Vec::from_iter(answer_offer(market, &turn.header.service, from, offer));
    }
    if !facts.has(key::HEADER) {
        facts.put(key::HEADER.into(), turn.header.clone());
    }
    let is_start = matches!(
        input,
        Input::Message {
            message: Message::StartChild(_),
            ..
        }
    );
    let effects = if facts.has(key::REFERRAL) || (is_start && market.is_community(&turn.header.service)) {
        Referrer::step(market, facts, turn, input)
    } else {
        work_as_member(market.node(), facts, turn, input)
    };
    if facts.len() == 1 {
        facts.take_any(key::HEADER);
    }
    effects
}

/// Who has the work that a referral has given out. A member's own call has no holders.
pub fn holders(node: &str, facts: &Facts) -> Holders {
    let mut holders = Holders::default();
    let working = facts
        .get::<Referral>(key::REFERRAL)
        .filter(|referral| referral.stage() == Stage::Working);
    if let Some(engagement) = working.and_then(|referral| referral.engagement.as_ref()) {
        match split_service(&engagement.service).0 {
            own if own == node => holders.children.push(engagement.child.clone()),
            other => _ = holders.nodes.insert(other.into()),
        }
    }
    holders
}

pub(crate) fn acceptance(market: &dyn Market, service: &str) -> Acceptance {
    Acceptance {
        call: None,
        refusal: market.refusal(service).unwrap_or_default(),
        is_community: market.is_community(service),
        is_composite: market.composite(service).is_some(),
    }
}

fn answer_offer(market: &dyn Market, service: &str, from: &str, offer: Offer) -> Option<Effect> {
    let parent = offer.parent?;
    let refusal = format!("`{}` does not allow `{from}` to use `{service}`", market.node());
    let answer = if market.allows(from, service) {
        acceptance(market, service)
    } else {
        Acceptance {
            refusal,
            ..Acceptance::default()
        }
    };
    let message = Message::Acceptance(Acceptance {
        call: parent.call,
        ..answer
    });
    Some(Effect::send(from, &parent.instance, None, message))
}

fn work_as_member(node: &str, facts: &mut Facts, turn: &mut Turn, input: Input) -> Vec<Effect> {
    let instance = turn.instance;
    let is_new = facts.len() == 1;
    let plan = Plan {
        node: node.into(),
        wrapper_node: node.into(),
        ..Plan::default()
    };
    let mut site = Site::new(&plan, facts, turn);
    let mut lost = None;
    match input {
        Input::Message {
            message: Message::StartChild(start),
            ..
        } if is_new => site.start_as_member(start),
        Input::Message {
            message: Message::ControlChild(control),
            ..
        } => {
            if !site.obey_as_member(control.order()) {
                lost = answer_for_lost_child(node, instance, &control);
            }
        }
        Input::Message {
            message: Message::Acceptance(_),
            ..
        } => site.repeat_calls(|call| call.parent.is_some()),
        Input::Message { .. } => {}
        Input::Restart => site.restart_as_member(),
        Input::Call(id, news) => site.call_news(&id, news),
        Input::Wake => site.wake(None),
    }
    site.finish().effects.into_iter().chain(lost).collect()
}
