//! Gives a member the work, watches over it, and takes its answer.

use super::Referrer;
use crate::history::Conduct;
use crate::read;
use bytes::Bytes;
use selfserv_coordinator::{Effect, Redactor, id};
use selfserv_language::data::Template;
use selfserv_proto::facts::referral::Stage;
use selfserv_proto::flow::{ChildNews, Route, StartChild, Undoing, control_child::Order, envelope::Message};
use selfserv_proto::split_service;
use selfserv_proto::trace::{Candidate, Fault, Status, Summary, candidate::Outcome};

/// A member at work is checked on after a quarter of the time that it has had, within these bounds.
const CHECKS_MS: (i64, i64) = (1000, 60_000);
/// For when somebody is waiting to hear that the member has stopped.
pub(super) const QUICK_CHECK_MS: i64 = 250;
/// Work that has gone on for this long may have been lost with its node's disk.
const CONFIRM_AFTER_MS: i64 = 5000;
const MAX_INNER_CANDIDATES: usize = 256;
const MAX_DOUBTS: usize = 1024;

impl Referrer<'_, '_> {
    /// To the member that has accepted.
    pub(super) fn give_work(&mut self) {
        let member = self.engagement().member;
        let seat = self.community.seat(&member);
        self.state.terms = seat
            .filter(|seat| seat.terms.result.is_some())
            .map(|seat| seat.membership.terms.clone())
            .unwrap_or_default();
        let template = seat.and_then(|seat| seat.terms.request.clone());
        let mapped = template.map(|template| self.map(&member, &Bytes::new(), |evaluator| evaluator.render(&template)));
        match mapped.unwrap_or_else(|| Ok(self.commission.input.clone())) {
            Ok(request) => self.start_child(request, self.commission.undoing.clone()),
            Err(error) => {
                self.mark(&member, Outcome::Ineligible, &format!("its `with`: {error}"));
                self.release(None);
                self.proceed();
            }
        }
    }

    /// No policy applies, and the member need not accept: the undo waits for it if need be.
    pub(super) fn send_undo_to_doer(&mut self) {
        let undoing = self.commission.undoing.clone().unwrap_or_default();
        let members = undoing.route.as_ref().map_or(&[][..], |route| &route.members);
        let unknown = || format!("it is not known which member of `{}` did the work", self.community.name);
        let found = members
            .first()
            .ok_or_else(unknown)
            .and_then(|doer| Ok((doer, self.community.undoer(doer)?)));
        let (doer, seat) = match found {
            Ok(found) => found,
            Err(why) => return self.fail(Fault::new("no_provider", why)),
        };
        let member = seat.membership.member.clone();
        let own = seat.terms.undo.clone().filter(|_| member == *doer);
        let (service, template) = own.unwrap_or_else(|| (member.clone(), seat.terms.request.clone()));
        self.state.candidates = vec![Candidate {
            community: self.community.name.clone(),
            member: member.clone(),
            ..Candidate::default()
        }];
        self.state.engagement = Some(self.new_engagement(&member, &service));
        let route = Some(Route {
            members: members[1..].to_vec(),
            undoes_itself: false,
        });
        self.start_child(
            self.request_or_nulls(&member, template.as_ref()),
            Some(Undoing { route, ..undoing }),
        );
    }

    /// For an undo, which may lack the result, and for a call for bids, which lacks the bid.
    pub(super) fn request_or_nulls(&self, member: &str, template: Option<&Template>) -> Bytes {
        let mapped = template.map(|it| self.map(member, &Bytes::new(), |evaluator| evaluator.render_or_null(it)));
        mapped.unwrap_or_else(|| self.commission.input.clone())
    }

    /// By way of the member that is at work. `inner` is from that one, if it is a community.
    fn route_through(&self, inner: Option<Route>) -> Route {
        let engagement = self.engagement();
        let has_undo = self
            .community
            .seat(&engagement.member)
            .is_some_and(|seat| seat.terms.undo.is_some());
        let inner = inner.unwrap_or(Route {
            members: Vec::new(),
            undoes_itself: engagement.is_composite,
        });
        Route {
            members: [vec![engagement.member], inner.members].concat(),
            undoes_itself: inner.undoes_itself && !has_undo,
        }
    }

    fn start_child(&mut self, input: Bytes, undoing: Option<Undoing>) {
        let engagement = self.engagement();
        let route = self.route_through(None);
        let state = &mut self.state;
        let earlier = state.route.replace(route);
        state
            .doubts
            .extend(earlier.filter(|_| std::mem::take(&mut state.is_route_in_doubt)));
        state.lost_since = None;
        let mut start = StartChild {
            input,
            undoing,
            ..self.commission.clone()
        };
        start.via.push(self.community.name.clone());
        if start.undoing.is_none() {
            start.idempotency_key += &id::member_mark(&engagement.member);
        }
        self.mark(&engagement.member, Outcome::Chosen, "");
        self.community.note_busy(&engagement.member, self.turn.instance);
        self.ask(&engagement, |parent| {
            Message::StartChild(StartChild { parent, ..start })
        });
        self.enter(Stage::Working, Some(CHECKS_MS.0));
    }

    pub(super) fn member_reported(&mut self, news: ChildNews) {
        let ChildNews {
            summary,
            route,
            doubts,
            candidates,
            has_undo_log,
            is_left_waiting,
            ..
        } = news;
        let mut summary = summary.unwrap_or_default();
        let member = self.engagement().member;
        if !summary.status().has_ended() {
            return self.confirm_freeze();
        }
        // A composite service has undone what was in doubt inside it, and says nothing of what a cancel has left.
        if !summary.id.is_empty() && route.is_none() {
            let is_cut_short = summary.status() == Status::Cancelled && self.state.cancel.is_some();
            if let Some(fault) = &mut summary.fault {
                fault.in_doubt = false;
            }
            summary.fault = summary.fault.or(is_cut_short.then(|| Fault {
                in_doubt: true,
                ..Fault::default()
            }));
        }
        let doubts: Vec<Route> = doubts
            .into_iter()
            .take(MAX_DOUBTS)
            .map(|it| self.route_through(Some(it)))
            .collect();
        self.state.doubts.extend(doubts);
        self.state.route = Some(self.route_through(route));
        let room = MAX_INNER_CANDIDATES.saturating_sub(self.state.inner_candidates.len());
        self.state.inner_candidates.extend(candidates.into_iter().take(room));
        let fault = summary.fault.clone().unwrap_or_default();
        if ["unavailable", "no_provider"].contains(&fault.r#type.as_str()) && self.state.cancel.is_none() {
            // A community that has nobody for this request is in good health.
            self.release((fault.r#type == "unavailable").then_some(Conduct::Failed));
            return self.pass_over(fault);
        }
        self.release(match fault.r#type.as_str() {
            "bad_reply" | "too_large" => Some(Conduct::Failed),
            _ if is_left_waiting => None,
            _ if summary.status() == Status::Cancelled => Some(Conduct::Aborted(self.turn.now - self.state.since)),
            _ => Some(Conduct::Answered(self.turn.now - self.state.since)),
        });
        if summary.status() == Status::Completed && self.commission.undoing.is_none() {
            let mapped = self.result_of(&member, summary.output.clone());
            summary = Summary {
                id: summary.id,
                pauses: summary.pauses,
                ..Summary::of(mapped)
            };
        }
        self.finish(ChildNews {
            summary: Some(summary),
            has_undo_log,
            is_left_waiting,
            ..ChildNews::default()
        });
    }

    /// By the terms on which the member was given the work, which it may have changed since.
    fn result_of(&mut self, member: &str, result: Bytes) -> Result<Bytes, Fault> {
        let own = match self.community.seat(member) {
            _ if self.state.terms.is_empty() => None,
            Some(seat) if seat.membership.terms == self.state.terms => seat.terms.result.clone(),
            _ => read::terms(member, &self.state.terms)
                .ok()
                .and_then(|terms| terms.result),
        };
        let mapped = own
            .iter()
            .chain(&self.community.charter.result)
            .try_fold(result.clone(), |result, template| {
                self.map(member, &result, |evaluator| evaluator.render(template))
            });
        // A mapping may be there to keep part of the reply from the caller, and its error may quote that part.
        mapped.map_err(|error| {
            let mut redactor = Redactor::new(self.turn.header.secret_fields.clone());
            redactor.remember(self.commission.secrets.clone());
            redactor.learn(&self.commission.input, false);
            redactor.learn(&result, false);
            let mut cause = error.to_string();
            redactor.clean_text(&mut cause);
            let message = serde_json::json!({"bad_reply": member, "cause": cause})
                .to_string()
                .into();
            self.effects.push(Effect::Alert {
                state: self.turn.header.service.clone(),
                message,
            });
            let message = format!("the reply of `{member}` does not fit `result`; the community's node has logged why");
            Fault {
                in_doubt: true,
                ..Fault::new("bad_reply", message)
            }
        })
    }

    fn pass_over(&mut self, fault: Fault) {
        let outcome = match fault.r#type.as_str() {
            _ if fault.in_doubt => Outcome::InDoubt,
            "no_provider" => Outcome::Ineligible,
            _ => Outcome::Unavailable,
        };
        self.mark(&self.engagement().member, outcome, &fault.message);
        self.state.is_route_in_doubt = fault.in_doubt;
        // Nothing could take back an undo that has been done twice.
        match &self.commission.undoing {
            Some(undoing) if undoing.route.is_some() || fault.in_doubt => self.fail(fault),
            _ => self.proceed(),
        }
    }

    pub(super) fn check_on_member(&mut self) {
        let engagement = self.engagement();
        let now = self.turn.now;
        if self.state.is_frozen && !self.state.is_freezing && self.state.cancel.is_none() {
            return self.due = None;
        }
        let is_lost = self.is_out_of_reach(&engagement.service);
        let lost_since = self.state.lost_since.unwrap_or(now);
        self.state.lost_since = is_lost.then_some(lost_since);
        let is_awaited = self.state.is_freezing || (self.state.cancel.is_some() && !is_lost);
        let usual = ((now - self.state.lost_since.unwrap_or(self.state.since)) / 4).clamp(CHECKS_MS.0, CHECKS_MS.1);
        self.due = Some(now + if is_awaited { QUICK_CHECK_MS } else { usual });
        if !is_lost {
            let is_remote = split_service(&engagement.service).0 != self.market.node();
            if is_remote && now - self.state.since >= CONFIRM_AFTER_MS {
                self.order(&engagement, Order::Confirm);
            }
            return;
        }
        self.confirm_freeze();
        let market = self.market;
        let limit = lost_since.saturating_add(self.community.charter.lost_after);
        match self.commission.undoing.clone() {
            Some(undoing) if undoing.is_passed_over => {
                // Nobody will be left to resume it.
                if self.state.is_frozen {
                    self.order(&engagement, Order::Resume);
                }
                self.release(None);
                let summary = Some(Summary::of(Ok(Bytes::new())));
                self.finish(ChildNews {
                    summary,
                    is_left_waiting: true,
                    ..ChildNews::default()
                });
            }
            Some(_) => {}
            None if engagement.is_community => {}
            None if self.state.cancel.is_some() => {
                self.order(
                    &engagement,
                    if self.state.cancel() == Order::Stop {
                        Order::Forget
                    } else {
                        Order::Revoke
                    },
                );
                self.release(None);
                self.state.is_route_in_doubt = true;
                self.end_cancelled();
            }
            None if now < limit => self.due = self.due.min(Some(limit)),
            // With nobody else to ask, the best hope is that the node comes back to its work.
            None if self
                .next_member(|member| !market.has_given_up_on(split_service(member).0))
                .is_none() => {}
            None => {
                self.order(&engagement, Order::Revoke);
                self.release(Some(Conduct::Failed));
                let message = "its node went out of reach after it had accepted";
                self.pass_over(Fault {
                    in_doubt: true,
                    ..Fault::new("unavailable", message)
                });
            }
        }
    }
}
