//! The parent's orders: a referral obeys them as a nested instance would, and passes them on to its member.

use super::Referrer;
use super::working::QUICK_CHECK_MS;
use selfserv_proto::facts::{Engagement, referral::Stage};
use selfserv_proto::flow::{ChildNews, ControlChild, control_child::Order};
use selfserv_proto::trace::{Fault, Status, Summary};

impl Referrer<'_, '_> {
    pub(super) fn obey(&mut self, control: ControlChild) {
        let order = control.order();
        let engagement = self.engagement();
        match (self.state.stage(), order) {
            (Stage::Dormant | Stage::Undoing, Order::Undo | Order::UndoPastFailure) => {
                let engagement = Engagement {
                    serial: self.turn.next_serial(),
                    ..engagement
                };
                self.order(&engagement, order);
                (self.state.engagement, self.state.parent) = (Some(engagement), control.parent);
                self.enter(Stage::Undoing, None);
            }
            (Stage::Dormant | Stage::Undoing, Order::Forget | Order::Revoke) => {
                self.order(&engagement, order);
                self.has_ended = true;
            }
            (Stage::Dormant | Stage::Undoing, _) => {}
            (_, Order::Undo | Order::UndoPastFailure | Order::Forget | Order::Confirm) => {}
            (Stage::Working, _) => {
                match order {
                    Order::Freeze => (self.state.is_frozen, self.state.is_freezing) = (true, true),
                    Order::Resume => (self.state.is_frozen, self.state.is_freezing) = (false, false),
                    _ => self.state.set_cancel(order),
                }
                self.order(&engagement, order);
                self.due = Some(self.turn.now + QUICK_CHECK_MS);
            }
            (_, Order::Freeze) => {
                (self.state.is_frozen, self.state.is_freezing) = (true, true);
                self.stop_asking();
                self.proceed();
            }
            (Stage::Held, Order::Resume) => {
                self.state.is_frozen = false;
                self.proceed();
            }
            (_, Order::Resume) => {}
            (_, Order::Cancel | Order::Stop | Order::Revoke) => {
                self.stop_asking();
                self.end_cancelled();
            }
        }
    }

    /// An auction that is cut short is held afresh.
    fn stop_asking(&mut self) {
        self.release(None);
        if self.state.stage() == Stage::Bidding {
            self.withdraw_invitations();
            (self.state.auction, self.state.candidates) = (None, Vec::new());
        }
    }

    pub(super) fn confirm_freeze(&mut self) {
        if std::mem::take(&mut self.state.is_freezing) {
            self.tell(ChildNews {
                summary: Some(Summary::with_status(Status::Frozen)),
                ..ChildNews::default()
            });
        }
    }

    pub(super) fn end_cancelled(&mut self) {
        let fault = Some(Fault {
            in_doubt: self.state.is_route_in_doubt,
            ..Fault::default()
        });
        let summary = Some(Summary {
            fault,
            ..Summary::with_status(Status::Cancelled)
        });
        self.finish(ChildNews {
            summary,
            ..ChildNews::default()
        });
    }

    /// After a failure, the parent may ask again.
    pub(super) fn undo_ended(&mut self, news: ChildNews) {
        self.has_ended = news
            .summary
            .as_ref()
            .is_some_and(|summary| summary.status() == Status::Completed);
        self.enter(Stage::Dormant, None);
        let mut route = news.route.unwrap_or_default();
        route.members.insert(0, self.engagement().member);
        self.tell(ChildNews {
            summary: news.summary,
            route: Some(route),
            ..ChildNews::default()
        });
    }
}
