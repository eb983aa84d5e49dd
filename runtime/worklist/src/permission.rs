//! Who may do what with an item.

use crate::{Job, People};
use selfserv_proto::work::item::Status::{self, Allocated, Offered, Started, Suspended, Unoffered};
use selfserv_proto::work::{Actor, Item};

#[rustfmt::skip]
pub const ACTIONS: &[&str] = &[
    "claim", "start", "save", "complete", "release", "delegate", "reallocate", "suspend", "resume", "skip", "fail",
    "pile", "chain", "offer", "allocate",
];

#[derive(Clone, Debug, PartialEq)]
pub enum Objection {
    Forbidden(String),
    /// The item is not at a point where the action applies.
    Untimely(String),
    /// What was given with the action is wrong.
    Unfit(String),
    /// The records that it takes to decide cannot be read.
    Unknowable(String),
}

pub fn may_see(item: &Item, actor: &Actor, people: &People) -> bool {
    may_oversee(item, actor, people) || (actor.is_person && item.pool.contains(&actor.name))
}

/// Only these see its draft.
pub fn may_oversee(item: &Item, actor: &Actor, people: &People) -> bool {
    let is_theirs = || item.person == actor.name || people.is_under(&item.person, &actor.name);
    actor.is_administrator || (actor.is_person && is_theirs())
}

/// As far as the item alone tells.
pub fn open_actions(item: &Item, actor: &Actor, people: &People) -> Vec<&'static str> {
    ACTIONS
        .iter()
        .copied()
        .filter(|action| check(item, action, actor, people).is_ok())
        .collect()
}

pub(crate) fn check(item: &Item, action: &str, actor: &Actor, people: &People) -> Result<(), Objection> {
    let status = item.status();
    let name = &actor.name;
    let forbid = |why: String| Err(Objection::Forbidden(why));
    let from: &[Status] = match action {
        "claim" => &[Offered],
        "start" => &[Offered, Allocated],
        "delegate" => &[Allocated],
        "save" | "complete" | "suspend" | "reallocate" => &[Started],
        "resume" => &[Suspended],
        "skip" | "fail" if item.is_tentative => &[Started],
        "release" | "skip" | "fail" => &[Allocated, Started],
        "pile" | "chain" => &[Offered, Allocated, Started],
        _ => &[Unoffered, Offered, Allocated, Started, Suspended],
    };
    let person = people.get(name).filter(|_| actor.is_person);
    match (action, person) {
        ("offer" | "allocate", _) if !actor.is_administrator => {
            return forbid(format!("only an administrator may `{action}`"));
        }
        ("offer" | "allocate", _) => {}
        (_, None) => return forbid(format!("only a person may `{action}`: sign in as one")),
        _ if item.holder().is_some_and(|holder| holder != name) => {
            return Err(Objection::Untimely(format!("`{}` has this item", item.person)));
        }
        _ if status == Offered && !item.offered_to.contains(name) => {
            return forbid(format!("it is not offered to `{name}`"));
        }
        ("pile" | "chain", Some(person)) if !person.privileges.contains(&action) => {
            return forbid(format!("`{name}` lacks the privilege `{action}`"));
        }
        _ => {}
    }
    let allows = |wanted: &str| item.allows.iter().any(|allowed| allowed.starts_with(wanted));
    if ["release", "delegate", "reallocate", "suspend", "pile", "skip"].contains(&action) && !allows(action) {
        return forbid(format!("`{}` does not allow `{action}`", item.state));
    }
    if !from.contains(&status) {
        let from: Vec<String> = from.iter().map(|status| status.name()).collect();
        return Err(Objection::Untimely(format!(
            "the item is {}, and `{action}` is for one that is {}",
            status.name(),
            from.join(" or ")
        )));
    }
    if item.is_frozen && action != "save" {
        return Err(Objection::Untimely("the item's instance is frozen or suspended".into()));
    }
    Ok(())
}

impl Job<'_> {
    /// Not even an administrator may override this.
    pub(crate) fn check_four_eyes(&self, person: &str) -> Result<(), Objection> {
        match self
            .rivals()
            .map_err(Objection::Unknowable)?
            .into_iter()
            .find(|hand| hand.person == person)
        {
            Some(hand) => Err(Objection::Forbidden(format!(
                "`{person}` has taken `{}` in this instance, so someone else must do this",
                hand.state
            ))),
            None => Ok(()),
        }
    }

    pub(crate) fn check_restrictions(&self, person: &str, is_resuming: bool) -> Result<(), Objection> {
        for restriction in self
            .office
            .people()
            .get(person)
            .iter()
            .flat_map(|person| &person.restrictions)
        {
            let (status, why) = match *restriction {
                "in_order" if is_resuming => continue,
                "in_order" => (Allocated, "starts items in order, and has yet to start"),
                _ => (Started, "does one item at a time, and has started"),
            };
            let first = self
                .office
                .oldest(person, status)
                .map_err(Objection::Unknowable)?
                .into_iter()
                .next();
            if let Some(other) = first.filter(|other| *other != self.item.id) {
                return Err(Objection::Untimely(format!("`{person}` {why} {other}")));
            }
        }
        Ok(())
    }
}
