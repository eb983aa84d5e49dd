//! Locks cannot deadlock as long as no two are taken in both orders. A state takes all of its own at once.

use crate::definition::Definition;
use crate::source::{Diagnostic, Diagnostics, Named};
use std::collections::BTreeSet;

pub(super) fn report(definition: &Definition, diagnostics: &mut Diagnostics) {
    let mut nestings: Vec<(&Named, &Named)> = Vec::new();
    for (id, state) in definition.states.iter().enumerate() {
        for inner in &state.locks {
            nestings.extend(
                definition
                    .ancestors(id)
                    .flat_map(|outer| &definition.states[outer].locks)
                    .map(|outer| (outer, inner)),
            );
        }
    }
    for (outer, inner) in &nestings {
        let mut taken = BTreeSet::from([&inner.text]);
        let mut open = vec![&inner.text];
        while let Some(held) = open.pop() {
            let under = nestings
                .iter()
                .filter(|(outer, _)| outer.text == *held)
                .map(|(_, inner)| &inner.text);
            open.extend(under.filter(|lock| taken.insert(lock)));
        }
        if taken.contains(&outer.text) {
            let hint = if outer.text == inner.text {
                "a lock cannot be taken twice; remove one"
            } else {
                "elsewhere they are taken the other way round; keep to one order, or take both on one state"
            };
            let problem = Diagnostic::error(
                format!("taking the lock `{}` here can deadlock", inner.text),
                inner.span,
            );
            diagnostics.push(problem.related(outer.span, "while this one is held").hint(hint));
        }
    }
}
