//! Who may join, drain and leave. This only decides: the node stores a change, and then applies it.

use crate::read;
use crate::roster::{Community, MAX_MEMBERS};
use selfserv_proto::peer::{Membership, membership::Standing};
use selfserv_proto::split_service;

/// Who asks for a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Applicant {
    Owner,
    Member,
    /// The member's node, repeating what was last asked there.
    Renewal,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Objection {
    NotAdmitted(String),
    NoMember(String),
    Conflict(String),
    BadTerms(String),
    Full(String),
}

pub fn is_present(membership: &Membership) -> bool {
    matches!(membership.standing(), Standing::Active | Standing::Draining)
}

impl Community {
    /// The memberships to apply, of which the last is the applicant's. A join with empty terms keeps those that it had.
    pub fn decide(&self, asked: Membership, by: Applicant, now: i64) -> Result<Vec<Membership>, Objection> {
        let name = &self.name;
        let member = &asked.member;
        let known = self.membership(member);
        let standing = match (asked.standing(), known.map(Membership::standing), by) {
            (Standing::Active | Standing::Draining, Some(Standing::Removed), Applicant::Renewal) => {
                return Err(Objection::NotAdmitted(format!(
                    "the owner of `{name}` has removed `{member}`"
                )));
            }
            (Standing::Active, Some(Standing::Draining), Applicant::Renewal) => Standing::Draining,
            (Standing::Left | Standing::Removed, Some(_), Applicant::Owner) => Standing::Removed,
            (Standing::Left | Standing::Removed, Some(Standing::Removed), _) => Standing::Removed,
            (Standing::Left | Standing::Removed, Some(_), _) => Standing::Left,
            (Standing::Active, ..) => Standing::Active,
            (Standing::Draining, Some(Standing::Active | Standing::Draining), _) => Standing::Draining,
            (Standing::Draining, None, Applicant::Renewal) => Standing::Draining,
            _ => return Err(Objection::NoMember(format!("`{member}` is not a member of `{name}`"))),
        };
        let is_joining = asked.standing() == Standing::Active || known.is_none();
        let decided = match known {
            Some(known) if !is_joining => known.clone(),
            Some(known) if known.is_listed => {
                if known.standing() == Standing::Removed && by != Applicant::Owner {
                    return Err(Objection::NotAdmitted(format!(
                        "the owner of `{name}` has removed `{member}`"
                    )));
                }
                if !["", "{}", &known.terms].contains(&asked.terms.as_str()) {
                    let why =
                        format!("the mesh file of the owner of `{name}` lists `{member}`, so its terms are set there");
                    return Err(Objection::Conflict(why));
                }
                known.clone()
            }
            Some(known) if is_present(known) && asked.terms.is_empty() => known.clone(),
            Some(known) if is_present(known) && known.lease_ms > 0 && by == Applicant::Owner => {
                let why = format!("`{member}` has joined through its own node, so its terms are set there");
                return Err(Objection::Conflict(why));
            }
            _ if asked.terms.is_empty() => self.admit(
                Membership {
                    terms: known.map_or("{}".into(), |known| known.terms.clone()),
                    ..asked
                },
                by,
            )?,
            _ => self.admit(asked, by)?,
        };
        let mut changes = self.make_room(&decided, now)?;
        changes.push(Membership {
            standing: standing.into(),
            ..decided
        });
        Ok(changes)
    }

    pub fn admits(&self, node: &str) -> bool {
        self.charter.admits.as_ref().is_none_or(|nodes| nodes.contains(node))
    }

    fn admit(&self, asked: Membership, by: Applicant) -> Result<Membership, Objection> {
        let node = split_service(&asked.member).0;
        if by != Applicant::Owner && !self.admits(node) {
            let why = format!(
                "`{}` does not admit the node `{node}`; its owner can add it to `admit`",
                self.name
            );
            return Err(Objection::NotAdmitted(why));
        }
        if self
            .membership(&asked.member)
            .is_none_or(|known| known.terms != asked.terms)
        {
            read::terms(&asked.member, &asked.terms).map_err(Objection::BadTerms)?;
        }
        // Nobody would renew a lease on what the owner adds.
        let lease_ms = if by == Applicant::Owner {
            0
        } else {
            asked.lease_ms.max(1)
        };
        Ok(Membership {
            community: self.name.clone(),
            is_listed: false,
            lease_ms,
            ..asked
        })
    }

    /// In a full community, a member whose lease has run out gives way.
    fn make_room(&self, newcomer: &Membership, now: i64) -> Result<Vec<Membership>, Objection> {
        if self.seats.len() < MAX_MEMBERS || self.present(&newcomer.member).is_some() || !is_present(newcomer) {
            return Ok(Vec::new());
        }
        let expired = self.seats.iter().find(|seat| seat.has_expired(now));
        let gone = expired.map(|seat| Membership {
            standing: Standing::Left.into(),
            ..seat.membership.clone()
        });
        gone.map(|gone| vec![gone])
            .ok_or_else(|| Objection::Full(format!("`{}` has {MAX_MEMBERS} members", self.name)))
    }
}
