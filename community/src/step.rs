//! Routes one input for an instance that has no tables: a community's referral, or a member's call.

use crate::referral::Referrer;
use crate::roster::Community;
use selfserv_coordinator::{CallNews, Effect, Facts, Site, Surroundings, Turn, answer_for_lost_child, key};
use selfserv_language::tables::Plan;
use selfserv_proto::flow::{Acceptance, CallId, Envelope, Offer, envelope::Message};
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
    if let Input::Message { from, message: Message::Offer(offer) } = input {
        return Vec::from_iter(answer_offer(market, &turn.header.service, from, offer));
    }
    if !facts.has(key::HEADER) {
        facts.put(key::HEADER.into(), turn.header.clone());
    }
    let is_start = matches!(input, Input::Message { message: Message::StartChild(_), .. });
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
        Acceptance { refusal, ..Acceptance::default() }
    };
    let message = Some(Message::Acceptance(Acceptance { call: parent.call, ..answer }));
    Some(Effect::Send { node: from.into(), envelope: Envelope { instance: parent.instance, header: None, message } })
}

fn work_as_member(node: &str, facts: &mut Facts, turn: &mut Turn, input: Input) -> Vec<Effect> {
    let (instance, is_new) = (turn.instance, facts.len() == 1);
    let plan = Plan { node: node.into(), wrapper_node: node.into(), ..Plan::default() };
    let (mut site, mut lost) = (Site::new(&plan, facts, turn), None);
    match input {
        Input::Message { message: Message::StartChild(start), .. } if is_new => site.start_as_member(start),
        Input::Message { message: Message::ControlChild(control), .. } => {
            if !site.obey_as_member(control.order()) {
                lost = answer_for_lost_child(node, instance, &control);
            }
        }
        Input::Message { message: Message::Acceptance(_), .. } => site.repeat_calls(|call| call.parent.is_some()),
        Input::Message { .. } => {}
        Input::Restart => site.restart_as_member(),
        Input::Call(id, news) => site.call_news(&id, news),
        Input::Wake => site.wake(),
    }
    site.finish().effects.into_iter().chain(lost).collect()
}
