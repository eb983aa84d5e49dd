//! One request to a community, from its arrival to its answer.
//!
//! `choosing` finds the next member, by an `auction` if need be, and makes it an offer. `working` gives it the
//! request once it has accepted, and waits. `control` passes on the parent's orders.

mod auction;
mod choosing;
mod control;
mod working;

use crate::charter::{BID, Charter, MEMBER};
use crate::history::Conduct;
use crate::roster::{Community, Seat};
use crate::step::{Input, Market};
use bytes::Bytes;
use selfserv_coordinator::{Effect, Facts, Turn, id, key, tell_parent};
use selfserv_language::data::Evaluator;
use selfserv_language::data::builtin::{INPUT, RESULT};
use selfserv_proto::facts::{Engagement, Referral, referral::Stage};
use selfserv_proto::flow::{CallId, ChildNews, ControlChild, Header, Parent, StartChild};
use selfserv_proto::flow::{control_child::Order, envelope::Message};
use selfserv_proto::trace::{Candidate, Fault, Summary, candidate::Outcome};
use selfserv_proto::{amount, split_service};
use std::sync::PoisonError;

pub(crate) struct Referrer<'a, 't> {
    market: &'a dyn Market,
    turn: &'a mut Turn<'t>,
    community: &'a mut Community,
    commission: StartChild,
    state: Referral,
    due: Option<i64>,
    has_ended: bool,
    effects: Vec<Effect>,
}

impl<'t> Referrer<'_, 't> {
    pub fn step(market: &dyn Market, facts: &mut Facts, turn: &mut Turn<'t>, input: Input) -> Vec<Effect> {
        let due = facts.due(key::REFERRAL);
        let known = facts.get::<Referral>(key::REFERRAL).cloned();
        let commission = match (&known, &input) {
            (
                None,
                Input::Message {
                    message: Message::StartChild(start),
                    ..
                },
            ) => start.clone(),
            _ => facts.get(key::COMMISSION).cloned().unwrap_or_default(),
        };
        // If the community has gone from the mesh file, what is under way still gets to its end.
        let mut guard = market
            .community(&turn.header.service)
            .map(|it| it.lock().unwrap_or_else(PoisonError::into_inner));
        let mut disbanded = None;
        let name = || format!("{}/{}", market.node(), turn.header.service);
        let community = guard
            .as_deref_mut()
            .unwrap_or_else(|| disbanded.insert(Community::new(&name(), Charter::default())));
        let state = known.clone().unwrap_or_else(|| Referral {
            parent: commission.parent.clone(),
            ..Referral::default()
        });
        let mut referrer = Referrer {
            market,
            turn,
            community,
            commission,
            state,
            due,
            has_ended: false,
            effects: Vec::new(),
        };
        match input {
            _ if known.is_none() => referrer.proceed(),
            Input::Message {
                from,
                message: Message::Acceptance(answer),
            } => referrer.offer_answered(from, answer),
            Input::Message {
                from,
                message: Message::ChildNews(news),
            } => referrer.hear(from, news),
            Input::Message {
                message: Message::ControlChild(control),
                ..
            } => referrer.obey(control),
            Input::Wake => referrer.wake(),
            Input::Restart => referrer.restart(),
            Input::Message { .. } | Input::Call(..) => {}
        }
        let Referrer {
            commission,
            state,
            due: next_due,
            has_ended,
            effects,
            ..
        } = referrer;
        if has_ended || state.stage() == Stage::Dormant {
            facts.take_any(key::COMMISSION);
        } else if known.is_none() {
            facts.put(key::COMMISSION.into(), commission);
        }
        if has_ended {
            facts.take_any(key::REFERRAL);
        } else if known.as_ref() != Some(&state) || next_due != due {
            facts.put_due(key::REFERRAL.into(), state, next_due);
        }
        effects
    }

    fn hear(&mut self, from: &str, news: ChildNews) {
        match self.state.stage() {
            Stage::Bidding => self.bid_came(from, &news),
            Stage::Working if self.is_answer(from, &news.call) => self.member_reported(news),
            Stage::Undoing if self.is_answer(from, &news.call) => self.undo_ended(news),
            _ => {}
        }
    }

    fn wake(&mut self) {
        match self.state.stage() {
            Stage::Bidding => self.close_round(),
            Stage::Offering => self.offer_expired(),
            Stage::Working => self.check_on_member(),
            Stage::Held | Stage::Dormant | Stage::Undoing => self.due = None,
        }
    }

    /// A member is not blamed for the time during which nobody was listening.
    fn restart(&mut self) {
        self.community.note_busy(&self.engagement().member, self.turn.instance);
        self.state.lost_since = None;
        if let stage @ (Stage::Bidding | Stage::Offering) = self.state.stage() {
            self.enter(stage, self.due.map(|due| due - self.state.since));
        }
    }

    fn enter(&mut self, stage: Stage, wait: Option<i64>) {
        self.state.set_stage(stage);
        (self.state.since, self.due) = (self.turn.now, wait.map(|wait| self.turn.now.saturating_add(wait)));
    }

    fn new_engagement(&mut self, member: &str, service: &str) -> Engagement {
        let serial = self.turn.next_serial();
        let child = id::child(self.turn.instance, self.market.node(), serial, self.turn.now);
        Engagement {
            member: member.into(),
            service: service.into(),
            child,
            serial,
            ..Engagement::default()
        }
    }

    fn engagement(&self) -> Engagement {
        self.state.engagement.clone().unwrap_or_default()
    }

    fn is_answer(&self, from: &str, call: &Option<CallId>) -> bool {
        self.state
            .engagement
            .as_ref()
            .is_some_and(|engagement| answers(engagement, from, call))
    }

    fn is_out_of_reach(&self, service: &str) -> bool {
        self.market.has_given_up_on(split_service(service).0)
    }

    /// Sends something that the member's node answers.
    fn ask(&mut self, engagement: &Engagement, message: impl FnOnce(Option<Parent>) -> Message) {
        let here = self.market.node();
        let (node, service) = split_service(&engagement.service);
        let call = Some(CallId {
            serial: engagement.serial,
            ..CallId::default()
        });
        let message = message(Some(Parent {
            node: here.into(),
            instance: self.turn.instance.into(),
            call,
        }));
        let header = Header {
            service: service.into(),
            wrapper: node.into(),
            ..self.turn.header.clone()
        };
        self.effects
            .push(Effect::send(node, &engagement.child, Some(header), message));
    }

    fn order(&mut self, engagement: &Engagement, order: Order) {
        self.ask(engagement, |parent| {
            Message::ControlChild(ControlChild {
                order: order.into(),
                parent,
            })
        });
    }

    fn candidate(&mut self, member: &str) -> Option<&mut Candidate> {
        self.state
            .candidates
            .iter_mut()
            .find(|candidate| candidate.member == member)
    }

    fn mark(&mut self, member: &str, outcome: Outcome, reason: &str) {
        if let Some(candidate) = self.candidate(member) {
            (candidate.outcome, candidate.reason) = (outcome.into(), format!("{reason:.500}"));
        }
    }

    /// The member is no longer busy with this request.
    fn release(&mut self, conduct: Option<Conduct>) {
        self.community
            .note_end(&self.engagement().member, self.turn.instance, conduct, self.turn.now);
    }

    /// Evaluates a mapping for a member.
    fn map<T>(&self, member: &str, result: &Bytes, render: impl FnOnce(&mut Evaluator) -> T) -> T {
        let candidate = self
            .state
            .candidates
            .iter()
            .find(|candidate| candidate.member == member);
        let lookup = |name: &str| match name {
            INPUT => Some(self.commission.input.clone()),
            RESULT => Some(result.clone()),
            MEMBER => self.community.seat(member).map(Seat::profile),
            BID => candidate
                .and_then(auction::standing_bid)
                .map(|price| amount(price).to_string().into()),
            _ => None,
        };
        render(&mut Evaluator::new(&lookup))
    }

    fn tell(&mut self, news: ChildNews) {
        self.effects
            .extend(self.state.parent.as_ref().map(|parent| tell_parent(parent, news)));
    }

    /// Answers the call. Only a member that has kept an undo log is remembered after that.
    fn finish(&mut self, news: ChildNews) {
        let Referral {
            candidates,
            inner_candidates,
            route,
            doubts,
            engagement,
            parent,
            ..
        } = std::mem::take(&mut self.state);
        (self.state.engagement, self.state.parent, self.has_ended) = (engagement, parent, !news.has_undo_log);
        self.enter(Stage::Dormant, None);
        self.tell(ChildNews {
            candidates: [candidates, inner_candidates].concat(),
            route,
            doubts,
            ..news
        });
    }

    /// Ends with no member at work.
    fn fail(&mut self, fault: Fault) {
        let summary = Summary::of(Err(Fault {
            in_doubt: self.state.is_route_in_doubt,
            ..fault
        }));
        self.finish(ChildNews {
            summary: Some(summary),
            ..ChildNews::default()
        });
    }
}

fn answers(engagement: &Engagement, from: &str, call: &Option<CallId>) -> bool {
    call.as_ref().is_some_and(|call| call.serial == engagement.serial) && split_service(&engagement.service).0 == from
}
