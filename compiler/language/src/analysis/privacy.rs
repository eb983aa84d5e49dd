//! What an element of an `each` writes is its own, so reading it anywhere else gives null.

use crate::definition::{Definition, ROOT, StateId};
use crate::source::{Diagnostic, Diagnostics};
use std::collections::{BTreeMap, BTreeSet};

pub(super) fn report(definition: &Definition, diagnostics: &mut Diagnostics) {
    // For each variable, the `each` states in whose elements it is written. Nothing stands for the instance.
    let mut homes = BTreeMap::<&str, BTreeSet<Option<StateId>>>::new();
    for (name, _) in &definition.vars {
        homes.entry(name).or_default().extend([None]);
    }
    for (id, state) in definition.states.iter().enumerate() {
        let home = definition.enclosing_each(id).next();
        for name in definition.own_uses(id).writes {
            homes.entry(name).or_default().extend([home]);
        }
        if let Some(each) = &state.each {
            homes.entry(&each.item).or_default().extend([Some(id)]);
        }
    }
    for (id, state) in definition.states.iter().enumerate() {
        let mut reads = definition.own_uses(id).reads;
        reads.extend(definition.output.reads().into_iter().filter(|_| id == ROOT));
        for (name, homes) in reads.into_iter().filter_map(|name| Some((name, homes.get(name)?))) {
            let is_seen =
                homes.contains(&None) || definition.enclosing_each(id).any(|each| homes.contains(&Some(each)));
            if let Some(Some(each)) = homes.first().filter(|_| !is_seen) {
                let reader = if id == ROOT {
                    "the top level".into()
                } else {
                    format!("`{}`", state.name.text)
                };
                let warning = Diagnostic::warning(
                    format!("{reader} reads `{name}`, which is null outside the elements of an `each`"),
                    state.name.span,
                );
                let hint = "make it part of each element's result, and keep the list of those with `as`";
                diagnostics.push(
                    warning
                        .related(definition.states[*each].name.span, "only its elements have it")
                        .hint(hint),
                );
            }
        }
    }
}
