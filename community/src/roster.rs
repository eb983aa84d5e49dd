//! Who is in a community, and who has been.

use crate::charter::{Charter, Terms};
use crate::enrolment::is_present;
use crate::history::{Conduct, History};
use crate::read;
use bytes::Bytes;
use selfserv_coordinator::id;
use selfserv_language::data::Part;
use selfserv_proto::peer::{Membership, membership::Standing};
use selfserv_proto::{amount, split_service};
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// As many former members are remembered too, for the undos that may still go to them.
pub(crate) const MAX_MEMBERS: usize = 10_000;

#[derive(Clone, Debug)]
pub struct Community {
    /// As `node/name`.
    pub(crate) name: String,
    pub(crate) charter: Charter,
    /// The listed ones in their order, then the others as they joined.
    pub(crate) seats: Vec<Seat>,
    places: BTreeMap<String, usize>,
    former: BTreeMap<String, Seat>,
    /// Counts those that have come or gone, which keeps them in order.
    moves: usize,
    /// The place at which members that are otherwise equal are next considered.
    pub(crate) turn: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct Seat {
    pub membership: Membership,
    pub terms: Box<Terms>,
    /// A copy of that in the terms, since a choice reads that of every member.
    pub price: Option<f64>,
    pub history: History,
    pub expires_at: Option<i64>,
    /// Its share of the `rank` formula, until its history changes.
    pub parts: Option<Vec<Part>>,
    order: usize,
}

impl Seat {
    pub fn has_expired(&self, now: i64) -> bool {
        self.expires_at.is_some_and(|at| now >= at)
    }

    pub(crate) fn takes_work(&self, now: i64) -> bool {
        self.membership.standing == Standing::Active as i32 && !self.has_expired(now)
    }

    pub fn node(&self) -> &str {
        split_service(&self.membership.member).0
    }

    /// What expressions see as `member`.
    pub(crate) fn profile(&self) -> Bytes {
        let service = &self.membership.member;
        let attributes = &self.terms.attributes;
        let price = self.price.map(amount);
        json!({"service": service, "node": self.node(), "price": price, "attributes": attributes})
            .to_string()
            .into()
    }

    fn to_json(&self, now: i64) -> Value {
        let status = match self.membership.standing() {
            Standing::Left => "left",
            Standing::Removed => "removed",
            _ if self.has_expired(now) => "expired",
            Standing::Draining => "draining",
            Standing::Active if self.history.is_resting(now) => "resting",
            Standing::Active => "active",
        };
        json!({
            "service": self.membership.member, "status": status, "listed": self.membership.is_listed,
            "expires_at": self.expires_at, "history": self.history.to_json(),
            "terms": serde_json::from_str::<Value>(&self.membership.terms).unwrap_or_default(),
        })
    }
}

impl Community {
    /// It has no members until they are applied, the listed ones too.
    pub fn new(name: &str, charter: Charter) -> Self {
        let (seats, places, former) = Default::default();
        Self {
            name: name.into(),
            moves: charter.listed.len(),
            charter,
            seats,
            places,
            former,
            turn: 0,
        }
    }

    /// With the listed members, and no past.
    pub fn founded(name: &str, charter: Charter) -> Result<Self, String> {
        let mut community = Self::new(name, charter);
        community
            .charter
            .listed
            .clone()
            .into_iter()
            .try_for_each(|member| community.apply(member, 0))?;
        Ok(community)
    }

    pub fn listed(&self) -> &[Membership] {
        &self.charter.listed
    }

    pub(crate) fn present(&self, member: &str) -> Option<&Seat> {
        self.seats.get(*self.places.get(member)?)
    }

    /// Present or former.
    pub(crate) fn seat(&self, member: &str) -> Option<&Seat> {
        self.present(member).or_else(|| self.former.get(member))
    }

    pub fn membership(&self, member: &str) -> Option<&Membership> {
        self.seat(member).map(|seat| &seat.membership)
    }

    /// All that is known, in an order in which applying it gives the same roster.
    pub fn memberships(&self) -> Vec<Membership> {
        let mut former: Vec<&Seat> = self.former.values().collect();
        former.sort_by_key(|seat| seat.order);
        former
            .into_iter()
            .chain(&self.seats)
            .map(|seat| seat.membership.clone())
            .collect()
    }

    pub fn members(&self) -> impl Iterator<Item = &str> {
        self.seats.iter().map(|seat| seat.membership.member.as_str())
    }

    /// Makes a change that has been decided and stored. Any lease starts now.
    pub fn apply(&mut self, membership: Membership, now: i64) -> Result<(), String> {
        let name = membership.member.clone();
        let stays = is_present(&membership);
        let expires_at = (membership.lease_ms > 0 && stays).then(|| now.saturating_add_unsigned(membership.lease_ms));
        let place = self.places.get(&name).copied();
        if let Some(seat) = place
            .map(|place| &mut self.seats[place])
            .filter(|seat| seat.membership == membership)
        {
            if seat.has_expired(now) {
                seat.history.wake();
            }
            seat.expires_at = expires_at;
            return Ok(());
        }
        let terms = Box::new(read::terms(&name, &membership.terms)?);
        let old = place
            .map(|place| self.seats.remove(place))
            .or_else(|| self.former.remove(&name));
        self.places.remove(&name);
        self.moves += 1;
        let in_file = self
            .charter
            .listed
            .iter()
            .position(|listed| stays && listed.member == name);
        let order = in_file.or(old.as_ref().filter(|_| stays && place.is_some()).map(|old| old.order));
        let mut history = old.map(|old| old.history).unwrap_or_default();
        history.wake();
        let order = order.unwrap_or(self.moves);
        let seat = Seat {
            membership,
            price: terms.price,
            terms,
            history,
            expires_at,
            parts: None,
            order,
        };
        let at = if stays {
            self.seats.partition_point(|other| other.order < order)
        } else {
            self.seats.len()
        };
        if stays {
            self.seats.insert(at, seat);
        } else {
            self.remember(seat);
        }
        for (at, seat) in self.seats.iter().enumerate().skip(place.unwrap_or(at).min(at)) {
            match self.places.get_mut(&seat.membership.member) {
                Some(place) => *place = at,
                None => drop(self.places.insert(seat.membership.member.clone(), at)),
            }
        }
        Ok(())
    }

    fn remember(&mut self, seat: Seat) {
        if self.former.len() >= MAX_MEMBERS
            && let Some(oldest) = self.former.values().min_by_key(|seat| seat.order)
        {
            self.former.remove(&oldest.membership.member.clone());
        }
        self.former.insert(seat.membership.member.clone(), seat);
    }

    fn observe(&mut self, member: &str, change: impl FnOnce(&mut History)) {
        let present = self.places.get(member).map(|place| &mut self.seats[*place]);
        if let Some(seat) = present.or_else(|| self.former.get_mut(member)) {
            change(&mut seat.history);
            seat.parts = None;
        }
    }

    pub fn end_rest(&mut self, member: &str) {
        self.observe(member, History::wake);
    }

    pub fn note_choice(&mut self, member: &str, now: i64) {
        let rest = self.charter.rest;
        self.observe(member, |history| history.note_choice(rest, now));
    }

    pub fn note_busy(&mut self, member: &str, referral: &str) {
        self.observe(member, |history| {
            history.busy.extend([id::digest(&[referral.as_bytes()])])
        });
    }

    pub fn note_end(&mut self, member: &str, referral: &str, conduct: Option<Conduct>, now: i64) {
        let rest = self.charter.rest;
        self.observe(member, |history| {
            history.busy.remove(&id::digest(&[referral.as_bytes()]));
            if let Some(conduct) = conduct {
                history.note(conduct, rest, now);
            }
        });
    }

    /// Who undoes the work of `doer`: itself, or if this is another community, its one member on the same node.
    pub(crate) fn undoer(&self, doer: &str) -> Result<&Seat, String> {
        if let Some(seat) = self.seat(doer) {
            return Ok(seat);
        }
        let node = split_service(doer).0;
        let name = &self.name;
        let mut beside: Vec<&Seat> = self.seats.iter().filter(|seat| seat.node() == node).collect();
        if beside.is_empty() {
            beside = self.former.values().filter(|seat| seat.node() == node).collect();
        }
        match beside[..] {
            [only] => Ok(only),
            [] => Err(format!(
                "`{doer}` did the work, and `{name}` has no member on `{node}` to undo it"
            )),
            _ => Err(format!(
                "`{doer}` did the work, and `{name}` has several members on `{node}`; give `{doer}` an `undo` in its own community"
            )),
        }
    }

    pub fn describe_member(&self, member: &str, now: i64) -> Value {
        self.seat(member).map(|seat| seat.to_json(now)).unwrap_or_default()
    }

    pub fn to_json(&self, now: i64) -> Value {
        let members: Value = self.seats.iter().map(|seat| seat.to_json(now)).collect();
        let admit = self.charter.admits.as_ref().map_or(json!("any"), |nodes| json!(nodes));
        json!({"select": self.charter.policy.name(), "admit": admit, "members": members})
    }
}
