//! Reads from one instance's rows which fault rules fired, and how far their recovery reached.
//!
//! Only the order of one state's own `rule` and `action` rows is relied on, since one node stamps them all.

use crate::Step;
use crate::outline::{Outline, States};
use selfserv_language::definition::StateId;
use selfserv_language::tables::Event;
use std::collections::BTreeMap;

/// How many of a state's latest firings an action may belong to. The elements of an `each` fire side by side.
const MAX_OPEN: usize = 64;

#[derive(Default)]
pub struct Firing {
    /// The state that has the rule.
    pub owner: StateId,
    /// Where its fault arose, and those of its further attempts. The owner stands for an unknown place.
    pub origins: States,
    pub fault: String,
    pub retries: u64,
    /// When it last retried or undid.
    pub at: i64,
    /// It undid all of the owner's work.
    pub undid: bool,
    /// The checkpoint that it went back to.
    pub back: Option<StateId>,
    /// What it undid or redid by name, and what it redid.
    pub named: States,
    pub redone: States,
    has_acted: bool,
    event: Option<Event>,
}

impl Firing {
    fn recovers(&self) -> bool {
        self.retries > 0 || self.undid || self.back.is_some() || !self.named.is_empty()
    }

    fn take(&mut self, outline: &Outline, step: &Step) {
        let state = |key: &str| step.input[key].as_str().and_then(|name| outline.named(name));
        let inner = state("state").filter(|inner| *inner != self.owner && outline.is_within(*inner, self.owner));
        self.has_acted = true;
        match step.service.as_deref().unwrap_or_default() {
            "retry" => (self.retries, self.at) = (self.retries + 1, step.started_at),
            "back" => self.back = state("to").filter(|to| outline[*to].parent == outline[self.owner].parent),
            // After its retries a rule is giving up, which says nothing of what a new attempt needs.
            _ if self.retries > 0 => {}
            "undo" if step.input["state"].is_null() => (self.undid, self.at) = (true, step.started_at),
            "undo" => self.named.extend(inner),
            "redo" if step.input["had_completed"] != false => {
                self.named.extend(inner);
                self.redone.extend(inner);
            }
            _ => {}
        }
    }
}

/// The firings that retried, undid, redid or went back, by owner.
pub fn firings(outline: &Outline, steps: &[Step]) -> BTreeMap<StateId, Vec<Firing>> {
    let failures = failures(outline, steps);
    let mut by_name = BTreeMap::<&str, Vec<Option<Firing>>>::new();
    for step in steps {
        match step.kind.as_str() {
            "rule" => by_name
                .entry(&step.state)
                .or_default()
                .push(begin(outline, step, &failures)),
            "action" => {
                let own = by_name
                    .get_mut(step.state.as_str())
                    .map_or(&mut [][..], Vec::as_mut_slice);
                if let Some(Some(firing)) = acting(own, step).map(|index| &mut own[index]) {
                    firing.take(outline, step);
                }
            }
            _ => {}
        }
    }
    let all: Vec<Firing> = by_name.into_values().flatten().flatten().collect();
    let mut caught = BTreeMap::<StateId, States>::new();
    for firing in &all {
        for origin in &firing.origins {
            _ = caught.entry(*origin).or_default().insert(firing.owner);
        }
    }
    let mut found = BTreeMap::<StateId, Vec<Firing>>::new();
    for mut firing in all.into_iter().filter(Firing::recovers) {
        // A second retry has no `rule` row, so its fault is one that no rule further in has had.
        if let Some(event) = firing.event.as_ref().filter(|_| firing.retries > 1) {
            let is_inner = |other: &StateId| *other != firing.owner && outline.is_within(*other, firing.owner);
            let own = failures.keys().filter(|(state, fault)| {
                outline.is_within(*state, firing.owner)
                    && event.matches_fault(fault)
                    && !caught.get(state).is_some_and(|owners| owners.iter().any(is_inner))
            });
            firing.origins.extend(own.map(|(state, _)| *state));
        }
        found.entry(firing.owner).or_default().push(firing);
    }
    found
}

/// One row for each state and type of fault.
type Failures<'a> = BTreeMap<(StateId, &'a str), &'a Step>;

fn failures<'a>(outline: &Outline, steps: &'a [Step]) -> Failures<'a> {
    let failed = steps
        .iter()
        .filter(|step| step.status == "failed" && step.kind != "undo");
    failed
        .filter_map(|step| Some(((outline.named(&step.state)?, step.fault["type"].as_str()?), step)))
        .collect()
}

/// Nothing for a signal, a timer or a rule that this definition does not have.
fn begin(outline: &Outline, step: &Step, failures: &Failures) -> Option<Firing> {
    let fault = step.fault["type"].as_str()?;
    let (owner, rule) = outline.owners(&step.state).find_map(|owner| {
        let mut rules = outline[owner]
            .rules
            .iter()
            .filter(|rule| rule.event.matches_fault(fault));
        Some((
            owner,
            rules.find(|rule| {
                step.service
                    .as_ref()
                    .is_none_or(|event| *event == rule.event.to_string())
            })?,
        ))
    })?;
    let named = step.fault["state"].as_str().and_then(|name| outline.named(name));
    let shown = failures
        .iter()
        .filter(|(_, row)| row.fault == step.fault)
        .map(|((state, _), _)| *state);
    let origin = named
        .into_iter()
        .chain(shown)
        .find(|origin| outline.is_within(*origin, owner))
        .unwrap_or(owner);
    let event = Some(rule.event.clone());
    Some(Firing {
        owner,
        origins: [origin].into(),
        fault: fault.into(),
        event,
        ..Firing::default()
    })
}

/// Which of a state's firings an action belongs to.
fn acting(firings: &[Option<Firing>], action: &Step) -> Option<usize> {
    let is_next = |firing: &Firing| match action.service.as_deref() {
        _ if !firing.has_acted => true,
        Some("retry") => action.input["retry"].as_u64() == Some(firing.retries + 1),
        Some("back") => firing.back.is_none(),
        _ => false,
    };
    let latest = firings.len().checked_sub(1)?;
    let is_numbered = matches!(action.service.as_deref(), Some("retry" | "back"));
    // The first retry after a signal is that rule's, though an earlier one may not have retried.
    if !is_numbered || (firings[latest].is_none() && action.input["retry"].as_u64().is_none_or(|count| count == 1)) {
        return Some(latest);
    }
    let mut open = (0..=latest).rev().take(MAX_OPEN);
    Some(
        open.find(|index| firings[*index].as_ref().is_some_and(is_next))
            .unwrap_or(latest),
    )
}
