//! Finds the next member, and has it accept before it gets the request. An offer starts nothing, so a
//! member that is passed over for not accepting can never run the request late, whatever its clock says.

use super::Referrer;
use crate::charter::Policy;
use crate::history::Conduct;
use crate::selection::Occasion;
use crate::step::acceptance;
use selfserv_coordinator::id;
use selfserv_language::data::format_duration;
use selfserv_proto::facts::{Engagement, referral::Stage};
use selfserv_proto::flow::{Acceptance, Offer, envelope::Message};
use selfserv_proto::split_service;
use selfserv_proto::trace::{Candidate, Fault, candidate::Outcome};

/// No more are shortlisted for one request once there are this many.
const MAX_CANDIDATES: usize = 64;

impl Referrer<'_, '_> {
    /// Goes on from a point at which no member is being asked.
    pub(super) fn proceed(&mut self) {
        self.state.engagement = None;
        if self.state.is_frozen {
            self.enter(Stage::Held, None);
            return self.confirm_freeze();
        }
        if self
            .commission
            .undoing
            .as_ref()
            .is_some_and(|undoing| undoing.route.is_some())
        {
            return self.send_undo_to_doer();
        }
        if matches!(self.community.charter.policy, Policy::Auction(_)) && self.state.auction.is_none() {
            return self.open_auction();
        }
        let Some(member) = self.next_member(|_| true) else {
            return self.give_up();
        };
        let engagement = self.new_engagement(&member, &member);
        self.community.note_choice(&member, self.turn.now);
        self.community.note_busy(&member, self.turn.instance);
        self.state.engagement = Some(engagement.clone());
        self.enter(Stage::Offering, Some(self.community.charter.accept_within));
        match split_service(&member) {
            (node, service) if node == self.market.node() => self.take_answer(acceptance(self.market, service)),
            _ => self.ask(&engagement, |parent| Message::Offer(Offer { parent })),
        }
    }

    /// Adds the next few candidates. False if none of them qualifies.
    pub(super) fn extend_shortlist(&mut self) -> bool {
        let known = &self.state.candidates;
        let via = &self.commission.via;
        let own = self.community.name.clone();
        let occasion = Occasion {
            request: &self.commission.input,
            now: self.turn.now,
            seed: id::digest(&[self.turn.instance.as_bytes(), &known.len().to_be_bytes()]) as u64,
            // Joins that race can make a cycle which neither of them saw.
            is_excluded: &|member| {
                member == own || via.iter().any(|it| it == member) || known.iter().any(|it| it.member == member)
            },
            is_out_of_reach: &|node| self.market.has_given_up_on(node),
        };
        let mut more = self.community.shortlist(&occasion, known.is_empty());
        more.retain(|candidate| known.is_empty() || is_untried(candidate));
        let has_more = more.iter().any(is_untried);
        self.state.candidates.extend(more);
        self.state
            .candidates
            .sort_by_key(|candidate| candidate.outcome() == Outcome::Ineligible);
        has_more
    }

    pub(super) fn next_member(&mut self, is_wanted: impl Fn(&str) -> bool) -> Option<String> {
        loop {
            for candidate in self
                .state
                .candidates
                .iter_mut()
                .filter(|candidate| is_untried(candidate))
            {
                if !self
                    .community
                    .present(&candidate.member)
                    .is_some_and(|seat| seat.takes_work(self.turn.now))
                {
                    candidate.set_outcome(Outcome::Ineligible);
                    candidate.reason = "it has stopped taking requests since it was shortlisted".into();
                } else if is_wanted(&candidate.member) {
                    return Some(candidate.member.clone());
                }
            }
            if self.state.auction.is_some() || self.state.candidates.len() >= MAX_CANDIDATES || !self.extend_shortlist()
            {
                return None;
            }
        }
    }

    pub(super) fn offer_answered(&mut self, from: &str, answer: Acceptance) {
        if self.state.stage() == Stage::Offering && self.is_answer(from, &answer.call) {
            self.take_answer(answer);
        }
    }

    fn take_answer(
        &mut self,
        Acceptance {
            refusal,
            is_community,
            is_composite,
            ..
        }: Acceptance,
    ) {
        if refusal.is_empty() {
            self.state.engagement = Some(Engagement {
                is_community,
                is_composite,
                ..self.engagement()
            });
            return self.give_work();
        }
        self.mark(&self.engagement().member, Outcome::NotAccepted, &refusal);
        self.release(Some(Conduct::Failed));
        self.proceed();
    }

    /// The node's other members would only take as long again.
    pub(super) fn offer_expired(&mut self) {
        let member = self.engagement().member;
        let node = split_service(&member).0;
        let time = format_duration(self.community.charter.accept_within as u64);
        let reason = format!("`{node}` did not accept within {time}");
        for candidate in self
            .state
            .candidates
            .iter_mut()
            .filter(|it| is_untried(it) && split_service(&it.member).0 == node)
        {
            (candidate.outcome, candidate.reason) = (Outcome::NotAccepted.into(), reason.clone());
        }
        self.take_answer(Acceptance {
            refusal: reason,
            ..Acceptance::default()
        });
    }

    pub(super) fn give_up(&mut self) {
        let was_asked = |it: &&Candidate| {
            matches!(
                it.outcome(),
                Outcome::NotAccepted | Outcome::Unavailable | Outcome::InDoubt
            )
        };
        let name = &self.community.name;
        let all = &self.state.candidates;
        let reasons = |candidates: &mut dyn Iterator<Item = &Candidate>| -> String {
            candidates
                .take(3)
                .map(|it| format!("; `{}`: {}", it.member, it.reason))
                .collect()
        };
        let fault = if all.iter().any(|it| was_asked(&it)) {
            let reasons = reasons(&mut all.iter().filter(was_asked));
            Fault::new("unavailable", format!("no member of `{name}` is available{reasons}"))
        } else if all.iter().all(is_untried) {
            let why = match self.community.members().count() {
                0 => "has no members",
                _ => "has only members that are draining or expired, or that this request has come through",
            };
            Fault::new("no_provider", format!("`{name}` {why}"))
        } else {
            let reasons = reasons(&mut all.iter().filter(|it| !is_untried(it)));
            let what = if all.iter().any(|it| it.outcome() == Outcome::NoBid) {
                "has made a valid bid"
            } else {
                "qualifies"
            };
            Fault::new("no_provider", format!("no member of `{name}` {what}{reasons}"))
        };
        self.fail(fault);
    }
}

pub(super) fn is_untried(candidate: &Candidate) -> bool {
    candidate.outcome() == Outcome::NotNeeded
}
