//! The states of the timers that predicates ask about. Each is a variable, which the tasks around the timed one write.

use super::Translator;
use super::data::{Store, template};
use crate::specification::{Net, Predicate};
use selfserv_language::data::{Template, builtin};
use selfserv_language::definition::Join;
use selfserv_language::source::Diagnostic;
use selfserv_xml::mapping::{Mapping, TimerState};
use std::collections::BTreeMap;

pub(super) struct Timers<'a> {
    net: &'a Net,
    /// By task: its variable, and whether its timer is a delay.
    asked: BTreeMap<usize, (String, bool)>,
}

impl<'a> Timers<'a> {
    pub fn new(net: &'a Net, store: &Store, translator: &mut Translator) -> Self {
        let mut asked = BTreeMap::new();
        for flow in net.tasks.iter().flat_map(|task| &task.flows) {
            let Some(Predicate::Timer { task: index, state, .. }) = &flow.predicate else {
                continue;
            };
            let task = &net.tasks[*index];
            let is_delay = task
                .decomposition
                .is_some_and(|it| translator.specification.decompositions[it].is_automated);
            asked.insert(
                *index,
                (store.engine_name(&format!("#timer {}", task.id.text)), is_delay),
            );
            let inputs = net
                .conditions
                .iter()
                .filter(|condition| condition.takers.contains(index));
            if task.join != Join::Xor && inputs.count() > 1 && ["active", "dormant"].contains(&state.as_str()) {
                let message = format!(
                    "the timer of `{}` counts as active from its first token, though its join may wait for more",
                    task.id.text
                );
                translator.diagnostics.push(Diagnostic::warning(message, flow.span));
            }
        }
        Self { net, asked }
    }

    pub fn is_empty(&self) -> bool {
        self.asked.is_empty()
    }

    /// The state of the timer of `timed`, as the task `leaving` completes.
    pub fn seen_from(&self, leaving: usize, timed: usize) -> TimerState {
        let task = &self.net.tasks[leaving];
        let (variable, is_delay) = self.asked[&timed].clone();
        let mut inputs = self
            .net
            .conditions
            .iter()
            .enumerate()
            .filter(|(_, condition)| condition.takers.contains(&timed));
        let stops_it = task.cancelled_tasks.contains(&timed)
            || inputs.any(|(index, input)| {
                input.takers.contains(&leaving) || (is_delay && task.cancelled_conditions.contains(&index))
            });
        match leaving == timed {
            true if is_delay => TimerState::Expired,
            true => TimerState::Ended(builtin::RESULT.into()),
            false if stops_it => TimerState::Stopped(variable),
            false => TimerState::Stored(variable),
        }
    }

    /// For a token that goes to a condition, from a task or as the net begins.
    pub fn assignments(&self, leaving: Option<usize>, to: usize) -> impl Iterator<Item = (String, Template)> {
        self.asked.iter().filter_map(move |(timed, (variable, _))| {
            let value = match leaving.map(|leaving| self.seen_from(leaving, *timed)) {
                _ if self.net.conditions[to].takers.contains(timed) => Template::Literal("active".into()),
                None => Template::Literal("dormant".into()),
                Some(TimerState::Stored(_)) => return None,
                Some(state) => template("timer".into(), Mapping::Timer(state)),
            };
            Some((variable.clone(), value))
        })
    }
}
