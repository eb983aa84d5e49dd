//! Rounds of bidding, after which the candidates stand in the order of their bids.
//!
//! A sealed-bid auction is one round with a secret reserve. An English one opens at the reserve, and goes
//! on for as long as somebody who is not leading stays in.

use super::choosing::is_untried;
use super::{Referrer, answers};
use crate::charter::{AuctionRules, Policy};
use bytes::Bytes;
use selfserv_coordinator::id;
use selfserv_language::data::parse_value;
use selfserv_proto::amount;
use selfserv_proto::facts::{Auction, referral::Stage};
use selfserv_proto::flow::{ChildNews, StartChild, control_child::Order, envelope::Message};
use selfserv_proto::trace::{Bid, Candidate, Fault, Status, candidate::Outcome};
use serde_json::Value;

pub(super) fn standing_bid(candidate: &Candidate) -> Option<f64> {
    candidate.bids.iter().rfind(|bid| bid.is_valid).map(|bid| bid.price)
}

impl AuctionRules {
    /// Lower is better.
    fn cost(&self, price: f64) -> f64 {
        if self.highest_wins { 0.0 - price } else { price }
    }

    /// Rounded, so that a step of 0.1 from 0.3 asks for 0.2.
    fn next_limit(&self, standing: f64) -> f64 {
        let limit = self.cost(self.cost(standing) - self.step.unwrap_or(0.0));
        if limit.abs() < 1e6 {
            (limit * 1e9).round() / 1e9
        } else {
            limit
        }
    }
}

impl Referrer<'_, '_> {
    /// The policy can change while an auction is open, if the node restarts.
    fn rules(&self) -> Option<AuctionRules> {
        if let Policy::Auction(rules) = &self.community.charter.policy {
            Some(rules.clone())
        } else {
            None
        }
    }

    pub(super) fn open_auction(&mut self) {
        let Some(rules) = self.rules() else { return };
        let reserve = rules
            .reserve
            .as_ref()
            .map(|reserve| self.map("", &Bytes::new(), |it| it.render(reserve)));
        let limit = match reserve
            .transpose()
            .map(|json| parse_value(&json.unwrap_or_default()).unwrap_or_default())
        {
            Ok(value) if value.is_null() => Ok(None),
            Ok(value) => (value.as_f64().or_else(|| value.as_str()?.trim().parse().ok()).map(Some))
                .ok_or_else(|| format!("{:.80} is not a number", value.to_string())),
            Err(error) => Err(error.to_string()),
        };
        match limit {
            Ok(limit) => {
                self.extend_shortlist();
                let bidders = self
                    .state
                    .candidates
                    .iter()
                    .filter(|it| is_untried(it))
                    .map(|it| it.member.clone());
                let mut bidders: Vec<String> = bidders.collect();
                // One that rests or is away would only keep the others waiting, or win and fail.
                let is_fit = |member: &String| {
                    !self.is_out_of_reach(member)
                        && self
                            .community
                            .seat(member)
                            .is_some_and(|seat| !seat.history.is_resting(self.turn.now))
                };
                if bidders.iter().any(is_fit) {
                    let unfit: Vec<String> = bidders.extract_if(.., |member| !is_fit(member)).collect();
                    for member in unfit.iter() {
                        self.mark(member, Outcome::NoBid, "it is resting or out of reach");
                    }
                }
                self.open_round(
                    &rules,
                    Auction {
                        round: 1,
                        limit,
                        awaited: Vec::new(),
                    },
                    None,
                    bidders,
                );
            }
            Err(cause) => self.fail(Fault::new(
                "expression",
                format!("the `reserve` of `{}`: {cause}", self.community.name),
            )),
        }
    }

    fn open_round(&mut self, rules: &AuctionRules, auction: Auction, standing: Option<f64>, bidders: Vec<String>) {
        let round = auction.round;
        let limit = auction.limit.filter(|_| rules.step.is_some());
        self.state.auction = Some(auction);
        self.enter(Stage::Bidding, Some(rules.deadline));
        for member in bidders {
            let Some(terms) = self.community.seat(&member).map(|seat| seat.terms.clone()) else {
                continue;
            };
            let Some(service) = &terms.bid else {
                // A declared price is its first bid and its last.
                if let Some(price) = terms.price.filter(|_| round == 1) {
                    self.enter_bid(&member, price);
                }
                continue;
            };
            let request = self.request_or_nulls(&member, terms.request.as_ref());
            let standing = serde_json::json!(standing.map(amount));
            let limit = serde_json::json!(limit.map(amount));
            let request = if request.is_empty() {
                "null".into()
            } else {
                String::from_utf8_lossy(&request)
            };
            let input =
                format!(r#"{{"request":{request},"round":{round},"standing":{standing},"limit":{limit}}}"#).into();
            let engagement = self.new_engagement(&member, service);
            let mark = id::member_mark(&member);
            let idempotency_key = format!("{}{mark}-bid{}", self.commission.idempotency_key, engagement.serial);
            let caller = self.commission.caller.clone();
            let mut via = self.commission.via.clone();
            via.push(self.community.name.clone());
            let start = StartChild {
                input,
                idempotency_key,
                caller,
                via,
                secrets: self.commission.secrets.clone(),
                ..StartChild::default()
            };
            self.ask(&engagement, |parent| {
                Message::StartChild(StartChild { parent, ..start })
            });
            if let Some(auction) = &mut self.state.auction {
                auction.awaited.push(engagement.clone());
            }
        }
        self.close_round_if_complete();
    }

    pub(super) fn bid_came(&mut self, from: &str, news: &ChildNews) {
        let (Some(auction), Some(summary)) = (&mut self.state.auction, &news.summary) else {
            return;
        };
        let at = auction
            .awaited
            .iter()
            .position(|engagement| answers(engagement, from, &news.call));
        let Some(at) = at.filter(|_| summary.status().has_ended()) else {
            return;
        };
        let member = auction.awaited.remove(at).member;
        let reply = parse_value(&summary.output).unwrap_or_default();
        let price = if reply.is_object() { &reply["price"] } else { &reply };
        match (price.as_f64().filter(|price| *price >= 0.0), &summary.fault) {
            (Some(price), _) if summary.status() == Status::Completed => self.enter_bid(&member, price),
            (_, Some(fault)) => self.drop_out(&member, &format!("{}: {}", fault.r#type, fault.message)),
            _ if reply.is_null() || reply.get("price").is_some_and(Value::is_null) => {
                self.drop_out(&member, "it dropped out")
            }
            _ => self.drop_out(
                &member,
                &format!("its bid, {:.80}, is not a price or {{price}}", reply.to_string()),
            ),
        }
        self.close_round_if_complete();
    }

    fn enter_bid(&mut self, member: &str, price: f64) {
        let (Some(rules), Some(&Auction { round, limit, .. })) = (self.rules(), self.state.auction.as_ref()) else {
            return;
        };
        let is_valid = limit.is_none_or(|limit| rules.cost(price) <= rules.cost(limit));
        if let Some(it) = self.candidate(member) {
            it.bids.push(Bid { round, price, is_valid });
        }
        if !is_valid {
            let missed = if round == 1 {
                "meet the reserve"
            } else {
                "beat the standing bid"
            };
            self.drop_out(member, &format!("its bid of {price} does not {missed}"));
        }
    }

    /// Any earlier bid of its still stands, in case those who beat it fail.
    fn drop_out(&mut self, member: &str, reason: &str) {
        let has_bid = self
            .candidate(member)
            .is_some_and(|candidate| standing_bid(candidate).is_some());
        self.mark(
            member,
            if has_bid { Outcome::NotNeeded } else { Outcome::NoBid },
            reason,
        );
    }

    pub(super) fn withdraw_invitations(&mut self) -> Vec<String> {
        let awaited = self
            .state
            .auction
            .as_mut()
            .map(|auction| std::mem::take(&mut auction.awaited))
            .unwrap_or_default();
        for engagement in awaited.iter() {
            self.order(engagement, Order::Cancel);
        }
        awaited.into_iter().map(|engagement| engagement.member).collect()
    }

    fn close_round_if_complete(&mut self) {
        if self
            .state
            .auction
            .as_ref()
            .is_some_and(|auction| auction.awaited.is_empty())
        {
            self.close_round();
        }
    }

    pub(super) fn close_round(&mut self) {
        for member in self.withdraw_invitations() {
            self.drop_out(&member, "it did not bid before the deadline");
        }
        let (Some(rules), Some(round)) = (self.rules(), self.state.auction.as_ref().map(|auction| auction.round))
        else {
            return self.proceed();
        };
        let cost = |candidate: &Candidate| standing_bid(candidate).map_or(f64::INFINITY, |price| rules.cost(price));
        self.state
            .candidates
            .sort_by(|one, other| cost(one).total_cmp(&cost(other)));
        let standing = self.state.candidates.first().and_then(standing_bid);
        let limit = standing
            .map(|standing| rules.next_limit(standing))
            .filter(|limit| *limit >= 0.0);
        let can_bid = |member: &str| {
            self.community
                .present(member)
                .is_some_and(|seat| seat.terms.bid.is_some())
        };
        let rivals = self
            .state
            .candidates
            .iter()
            .skip(1)
            .filter(|it| is_untried(it) && it.reason.is_empty());
        let rivals: Vec<String> = rivals
            .filter(|it| can_bid(&it.member))
            .map(|it| it.member.clone())
            .collect();
        if round >= rules.rounds || rivals.is_empty() || limit.is_none() {
            return self.proceed();
        }
        self.open_round(
            &rules,
            Auction {
                round: round + 1,
                limit,
                awaited: Vec::new(),
            },
            standing,
            rivals,
        );
    }
}
