//! Who may do an item, and which of them gets it.

use crate::brief::{Allocation, Offer};
use crate::{Hand, Job, Person, Tally};
use bytes::Bytes;
use selfserv_language::data::{Evaluator, Expression};
use selfserv_language::tables::human::{ITEM, PERSON};
use selfserv_proto::trace::Fault;
use selfserv_proto::work::item::Status;
use serde_json::json;

impl Job<'_> {
    /// Offers or allocates it as its brief says, to the people `chosen` if an administrator has named some.
    pub(crate) fn route(&mut self, action: &str, by: &str, chosen: Option<Vec<String>>) {
        let is_by_hand = chosen.is_some();
        // Whatever goes wrong, an administrator can still have it done.
        let outcome = chosen.map_or_else(|| self.pool(), Ok).and_then(|pool| {
            self.item.pool = pool;
            self.distribute(action, by, is_by_hand)
        });
        if let Err(cause) = outcome {
            self.leave_unoffered(action, by, &cause);
        }
    }

    pub(crate) fn distribute(&mut self, action: &str, by: &str, is_by_hand: bool) -> Result<(), String> {
        self.item.offered_to = self.unbarred()?;
        if self.item.offered_to.is_empty() {
            return Err("nobody may do it".into());
        }
        let allocation = if is_by_hand {
            Allocation::Person
        } else {
            self.brief.allocate
        };
        // A habit must not make a deferred choice that the person has not seen.
        let takers = if action == "create" && !self.item.is_tentative {
            self.office.takers(&self.item)?
        } else {
            Vec::new()
        };
        let taker = takers.into_iter().find(|(person, habit)| {
            self.item.offered_to.contains(person) && (habit != "pile" || self.item.allows.contains(habit))
        });
        match (taker, allocation) {
            (Some((person, _)), _) => self.allocate(action, by, &person, true),
            (_, Allocation::Person) => self.change(action, by, Status::Offered, ""),
            (_, Allocation::Administrator) => self.change(action, by, Status::Unoffered, ""),
            _ => self.allocate(action, by, &self.choose(allocation)?, false),
        }
        Ok(())
    }

    pub(crate) fn leave_unoffered(&mut self, action: &str, by: &str, cause: &str) {
        self.item.offered_to.clear();
        self.change(action, by, Status::Unoffered, "");
        if self.brief.unoffered.as_deref() == Some("fail") && !self.item.is_tentative {
            self.end(
                "fail",
                "",
                Err(Fault::new(
                    "unavailable",
                    format!("`{}` cannot be offered: {cause}", self.item.state),
                )),
            );
        }
    }

    pub(crate) fn allocate(&mut self, action: &str, by: &str, person: &str, is_habit: bool) {
        let starts = is_habit || self.brief.start.as_deref() == Some("system");
        if starts && self.check_restrictions(person, false).is_ok() {
            self.start(action, by, person);
        } else {
            self.change(action, by, Status::Allocated, person);
        }
    }

    /// Ties go to whoever has gone longest without one.
    fn choose(&self, allocation: Allocation) -> Result<String, String> {
        let people = &self.item.offered_to;
        let tallies = self.office.tallies(&self.item.task())?;
        let rank = |person: &&String| {
            let Tally {
                queue,
                completed,
                given_at,
            } = tallies.get(*person).copied().unwrap_or_default();
            let measure = match allocation {
                Allocation::ShortestQueue => queue,
                Allocation::MostExperienced => -completed,
                Allocation::LeastExperienced => completed,
                _ => 0,
            };
            (measure, given_at)
        };
        let chosen = match allocation {
            Allocation::Random => people.get(self.office.draw(people.len())),
            _ => people.iter().min_by_key(rank),
        };
        Ok(chosen.cloned().unwrap_or_default())
    }

    fn pool(&self) -> Result<Vec<String>, String> {
        let brief = &self.brief;
        let everyone = Offer::default();
        let Some(offer) = brief
            .offer
            .as_ref()
            .or((!brief.same_as.is_empty()).then_some(&everyone))
        else {
            return Ok(Vec::new());
        };
        let mut pool: Vec<&Person> = self
            .office
            .people()
            .all()
            .filter(|person| self.is_named(offer, person))
            .collect();
        let familiar: Vec<Hand> = self
            .hands_of(&brief.same_as)?
            .into_iter()
            .filter(|hand| hand.is_done)
            .collect();
        // If none of those states has been done, there is nobody to retain.
        if !familiar.is_empty() || brief.offer.is_none() {
            pool.retain(|person| familiar.iter().any(|hand| hand.person == person.id));
        }
        if let Some(when) = &offer.when {
            let condition = Expression::parse(when).map_err(|error| error.message)?;
            let tallies = self.office.tallies(&self.item.task())?;
            let current = std::cell::RefCell::new(Bytes::new());
            let lookup = |name: &str| {
                (name == ITEM)
                    .then(|| self.data.clone())
                    .or((name == PERSON).then(|| current.borrow().clone()))
            };
            let mut evaluator = Evaluator::new(&lookup);
            pool.retain(|person| {
                let mut known = json!(person);
                let tally = tallies.get(&person.id).copied().unwrap_or_default();
                (known["queue"], known["completed"]) = (tally.queue.into(), tally.completed.into());
                current.replace(known.to_string().into());
                evaluator.forget(PERSON);
                // One who lacks an attribute does not qualify.
                evaluator.holds(&condition).unwrap_or(false)
            });
        }
        Ok(pool.into_iter().map(|person| person.id.clone()).collect())
    }

    fn is_named(&self, offer: &Offer, person: &Person) -> bool {
        let among =
            |names: &Option<Vec<String>>, test: &dyn Fn(&String) -> bool| Some(names.as_ref()?.iter().any(test));
        let ways = [
            among(&offer.people, &|id| *id == person.id),
            among(&offer.roles, &|role| person.roles.contains(role)),
            among(&offer.positions, &|position| person.position.as_ref() == Some(position)),
            among(&offer.reports_to, &|manager| {
                self.office.people().is_under(&person.id, manager)
            }),
        ];
        (ways.contains(&Some(true)) || !ways.contains(&Some(false)))
            && offer
                .capabilities
                .iter()
                .flatten()
                .all(|needed| person.capabilities.contains(needed))
    }

    fn hands_of(&self, states: &[String]) -> Result<Vec<Hand>, String> {
        let mut hands = if states.is_empty() {
            Vec::new()
        } else {
            self.office.hands(&self.item.instance)?
        };
        hands.retain(|hand| hand.item != self.item.id && states.contains(&hand.state));
        Ok(hands)
    }

    pub(crate) fn rivals(&self) -> Result<Vec<Hand>, String> {
        self.hands_of(&self.brief.not_by)
    }

    fn unbarred(&self) -> Result<Vec<String>, String> {
        let rivals = self.rivals()?;
        Ok(self
            .item
            .pool
            .iter()
            .filter(|person| rivals.iter().all(|hand| hand.person != **person))
            .cloned()
            .collect())
    }

    /// For when another item of the instance has changed hands.
    pub fn review_offer(&mut self) {
        let is_open = !self.item.pool.is_empty() && matches!(self.item.status(), Status::Offered | Status::Unoffered);
        if is_open && self.unbarred().is_ok_and(|people| people != self.item.offered_to) {
            // It is left to wait even if its brief says to fail, since the other may yet be released.
            if self
                .distribute("review", "", self.item.status() == Status::Offered)
                .is_err()
            {
                self.change("review", "", Status::Unoffered, "");
            }
        }
    }
}
