//! Puts a pattern that was found into names and words.

use crate::outline::{Outline, States};
use crate::work::Work;
use crate::{Advice, Pattern};
use selfserv_language::definition::{ROOT, StateId};
use std::collections::BTreeSet;

/// How many names a sentence lists.
const MAX_LISTED: usize = 4;

pub struct Finding {
    pub pattern: Pattern,
    pub owner: StateId,
    /// For a merge, the state that fails and those that its recovery needs.
    pub failed: Option<StateId>,
    pub needed: States,
    pub members: States,
    pub faults: BTreeSet<String>,
    pub frequency: u64,
    pub instances: u64,
    pub retried: bool,
    pub needless: Work,
}

impl Finding {
    pub fn advice(&self, outline: &Outline) -> Advice {
        let name = |state: StateId| outline.name(state).to_owned();
        let failed = self.failed.filter(|failed| *failed != self.owner);
        let scopes: Vec<String> = [self.owner]
            .into_iter()
            .chain(failed)
            .chain(self.needed.clone())
            .map(name)
            .collect();
        let states: Vec<String> = self.members.iter().copied().map(name).collect();
        // A scope has one split at most, but may have several merges.
        let told_apart_by = scopes.iter().chain(states.first().filter(|_| !self.pattern.is_merge()));
        Advice {
            id: told_apart_by.fold(self.pattern.name().into(), |id, name| {
                format!("{id}:{}", url_safe(name))
            }),
            pattern: self.pattern,
            summary: self.summary(outline),
            scopes,
            states,
            faults: self.faults.iter().cloned().collect(),
            frequency: self.frequency,
            instances: self.instances,
            needless_undos: self.needless.undos,
            needless_calls: self.needless.calls,
            needless_ms: self.needless.ms,
        }
    }

    fn summary(&self, outline: &Outline) -> String {
        let owner = if self.owner == ROOT {
            "the top level".into()
        } else {
            list(outline, &[self.owner].into())
        };
        let members = list(outline, &self.members);
        let times = counted(self.frequency, "time");
        let cost = match self.needless {
            Work { undos: 0, calls: 0, .. } => String::new(),
            Work { undos, calls, .. } => {
                format!(
                    ", at the cost of {} and {}",
                    counted(undos, "needless undo"),
                    counted(calls, "needless call")
                )
            }
        };
        if let Some(failed) = self.failed {
            let side = if self.pattern == Pattern::ParallelMerge {
                "beside"
            } else {
                "before"
            };
            let failed = outline.name(failed);
            let needed = list(outline, &self.needed);
            return format!(
                "Recovery from faults in `{failed}` took in {needed} {side} it {times}{cost}. \
                 Let them recover together, as one scope."
            );
        }
        let place = match self.pattern {
            Pattern::UpperSequentialSplit => "near its start",
            Pattern::LowerSequentialSplit => "near its end",
            Pattern::ParallelSplit => "beside other work",
            _ => "on one of its alternative paths",
        };
        let (done, change) = match self.retried {
            true => ("retried", "Retry only that part"),
            false => ("undone", "If the rest may stand without it, undo only that part"),
        };
        format!("All of {owner} was {done} {times} for faults in {members}, {place}{cost}. {change}.")
    }
}

fn counted(count: u64, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}

fn list(outline: &Outline, states: &States) -> String {
    let mut names: Vec<_> = states
        .iter()
        .take(MAX_LISTED)
        .map(|state| format!("`{}`", outline.name(*state)))
        .collect();
    if states.len() > MAX_LISTED {
        names.push(format!("{} more", states.len() - MAX_LISTED));
    }
    match names.split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} and {last}", others.join(", ")),
        _ => names.concat(),
    }
}

/// Names may have any letters. `~` marks their bytes, since a `%` would be decoded on the way.
fn url_safe(name: &str) -> String {
    let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
    name.bytes()
        .map(|byte| {
            if is_safe(byte) {
                char::from(byte).into()
            } else {
                format!("~{byte:02x}")
            }
        })
        .collect()
}
