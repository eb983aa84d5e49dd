//! What each action does to an item. One that is refused changes nothing.

use crate::permission::check;
use crate::{Job, Objection};
use bytes::Bytes;
use selfserv_language::source::closest;
use selfserv_proto::trace::Fault;
use selfserv_proto::work::{Actor, Order, item::Status};

impl Job<'_> {
    pub fn act(&mut self, order: &Order) -> Result<(), Objection> {
        let actor = order.actor.clone().unwrap_or_default();
        let action = order.action.as_str();
        check(&self.item, action, &actor, self.office.people())?;
        let by = actor.name.as_str();
        let _turn = self.office.take_turn();
        match action {
            "claim" => {
                self.check_four_eyes(by)?;
                self.allocate(action, by, by, false);
            }
            "pile" | "chain" if self.item.status() == Status::Started => self.stay(action, by, Status::Started),
            "start" | "pile" | "chain" => {
                self.check_four_eyes(by)?;
                self.check_restrictions(by, false)?;
                self.start(action, by, by);
            }
            "suspend" => self.stay(action, by, Status::Suspended),
            "resume" => {
                self.check_restrictions(by, true)?;
                self.stay(action, by, Status::Started);
            }
            "save" => self.draft = order.form.clone(),
            "complete" => {
                self.check_four_eyes(by)?;
                let form = if order.form.is_empty() {
                    &self.draft
                } else {
                    &order.form
                };
                let result = self.brief.result(form, &order.decision, by).map_err(Objection::Unfit)?;
                self.end(action, by, Ok(result.to_string().into()));
            }
            "skip" => self.end(action, by, Ok(Bytes::new())),
            "fail" => {
                let message = if order.message.is_empty() {
                    "the person has given no reason"
                } else {
                    &order.message
                };
                self.end(action, by, Err(Fault::new("declined", message)));
            }
            "release" => self.release(by),
            "offer" => {
                order.to.iter().try_for_each(|person| self.check_recipient(person))?;
                self.draft.clear();
                self.route(action, by, Some(order.to.clone()).filter(|people| !people.is_empty()));
            }
            "delegate" | "reallocate" | "allocate" => self.hand_over(order, &actor)?,
            _ => return Err(Objection::Unfit(format!("there is no action `{action:.64}`"))),
        }
        Ok(())
    }

    /// Where the system allocates, it would only give the item back.
    fn release(&mut self, by: &str) {
        if self.brief.allocate != Default::default() {
            self.item.pool.retain(|person| person != by);
        }
        self.draft.clear();
        if let Err(cause) = self.distribute("release", by, false) {
            self.leave_unoffered("release", by, &cause);
        }
    }

    fn check_recipient(&self, person: &str) -> Result<(), Objection> {
        let people = self.office.people();
        if people.get(person).is_none() {
            let meant = closest(person, people.all().map(|known| known.id.as_str()));
            let hint = meant
                .map(|meant| format!("; did you mean `{meant}`?"))
                .unwrap_or_default();
            return Err(Objection::Unfit(format!("there is no person `{person:.64}`{hint}")));
        }
        self.check_four_eyes(person)
    }

    fn hand_over(&mut self, order: &Order, actor: &Actor) -> Result<(), Objection> {
        let action = order.action.as_str();
        let by = actor.name.as_str();
        let [to] = &order.to[..] else {
            return Err(Objection::Unfit(format!("`{action}` needs one person as `to`")));
        };
        self.check_recipient(to)?;
        let needed = if order.keeps_draft {
            "reallocate_with_draft"
        } else {
            "reallocate"
        };
        if action == "reallocate" && !self.item.allows.iter().any(|allowed| allowed == needed) {
            return Err(Objection::Forbidden(format!(
                "`{}` does not allow `{needed}`",
                self.item.state
            )));
        }
        if action != "allocate" && !self.item.pool.contains(to) && !self.office.people().is_under(to, by) {
            return Err(Objection::Forbidden(format!(
                "`{to}` is not among those who may do it, and does not report to `{by}`"
            )));
        }
        if !order.keeps_draft {
            self.draft.clear();
        }
        self.allocate(action, by, to, action == "reallocate");
        Ok(())
    }
}
