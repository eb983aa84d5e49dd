//! Puts what exploring a region found into the user's words.

use super::Analysis;
use crate::Soundness;
use crate::definition::{Join, Kind, State, Target};
use crate::net::{Flaw, MAX_FREE_GUARDS, MAX_MARKINGS, Net, SpotId, TaskId, possible_transitions};
use crate::source::{Diagnostic, Diagnostics, Severity};
use crate::tables::{Event, SplitMode};

struct Region<'a> {
    analysis: &'a Analysis,
    net: &'a Net,
}

pub(super) fn report(analysis: &Analysis, net: &Net, diagnostics: &mut Diagnostics) -> Soundness {
    let region = Region { analysis, net };
    // A region with a name that is wrong would only give follow-on errors.
    let is_broken = |state: &State| {
        state
            .next
            .iter()
            .map(|next| next.to)
            .chain(state.escapes())
            .any(|to| to == Target::Unknown)
    };
    if region.tasks().any(|task| is_broken(region.state(task))) {
        return Soundness::Flawed;
    }
    for warning in region.vicious_circles() {
        diagnostics.push(warning);
    }
    let problems: Vec<Diagnostic> = region
        .flaw()
        .into_iter()
        .chain(region.dead_states())
        .chain(region.hollow_joins())
        .collect();
    let soundness = if problems.is_empty() {
        Soundness::Sound
    } else {
        Soundness::Flawed
    };
    let severity = if analysis.definition.verify {
        Severity::Error
    } else {
        Severity::Warning
    };
    for problem in problems {
        diagnostics.push(Diagnostic { severity, ..problem });
    }
    if net.verdict.is_complete || soundness == Soundness::Flawed {
        return soundness;
    }
    let message = match net.verdict.too_wide {
        Some(split) => format!(
            "this region is not verified: `{}` has over {MAX_FREE_GUARDS} guards, and its branches meet",
            region.name(split)
        ),
        None => format!("this region is not verified: its tokens can pile up, or it has over {MAX_MARKINGS} markings"),
    };
    let hint =
        "nested scopes are verified one by one, so move a part into one; if this gets stuck, it raises `deadlock`";
    diagnostics
        .push(Diagnostic::warning(message, analysis.definition.states[analysis.scope_of(net)].name.span).hint(hint));
    Soundness::NotVerified
}

impl Region<'_> {
    fn tasks(&self) -> std::ops::Range<TaskId> {
        0..self.net.tasks.len()
    }

    fn state(&self, task: TaskId) -> &State {
        &self.analysis.definition.states[self.net.tasks[task].state]
    }

    fn name(&self, task: TaskId) -> &str {
        &self.state(task).name.text
    }

    fn run(&self, run: &[TaskId], last: TaskId) -> String {
        let mut names: Vec<&str> = run.iter().chain([&last]).map(|task| self.name(*task)).collect();
        // The states that a rule leaves through have the name of its own.
        names.dedup();
        let is_any = matches!(self.net.verdict.flaw, Some(Flaw::Deadlock { is_shortest: false, .. }));
        let which = if is_any { "one" } else { "the shortest" };
        format!("{which} run that gets here is {}", names.join(" → "))
    }

    fn flaw(&self) -> Option<Diagnostic> {
        let definition = &self.analysis.definition;
        match self.net.verdict.flaw.as_ref()? {
            Flaw::Deadlock { run, tokens, .. } => self.deadlock(run, tokens),
            Flaw::NoWayOut { run, state } => {
                let mut around = definition.ancestors(self.net.tasks[*state].state);
                let is_left_from_outside = around.any(|scope| {
                    let is_aborted = |(net, task): (&Net, TaskId)| net.may_be_aborted(task);
                    let state = &definition.states[scope];
                    let has_threshold = state.each.as_ref().is_some_and(|each| each.bounds.threshold.is_some());
                    state.timeout.is_some()
                        || state
                            .rules
                            .iter()
                            .any(|rule| rule.interrupts() && !matches!(rule.event, Event::Fault(_)))
                        || state.escapes().next().is_some()
                        || has_threshold
                        || self.analysis.place_of(scope).is_some_and(is_aborted)
                });
                let message = format!("there is no way to finish after `{}`", self.name(*state));
                let hint = format!("{}; add a transition to `end`", self.run(run, *state));
                (!is_left_from_outside).then(|| Diagnostic::error(message, self.state(*state).name.span).hint(hint))
            }
        }
    }

    fn deadlock(&self, run: &[TaskId], tokens: &[SpotId]) -> Option<Diagnostic> {
        let net = self.net;
        let id = *tokens.iter().find_map(|spot| net.spots[*spot].consumers.first())?;
        let task = &net.tasks[id];
        let sources = |spot: SpotId| match net.spots[spot].holder.filter(|holder| *holder != id) {
            Some(place) => vec![place],
            None => net.spots[spot].producers.clone(),
        };
        let is_missing = |(index, input): &(usize, &SpotId)| {
            !tokens.contains(input)
                && task
                    .owed
                    .get(*index)
                    .is_none_or(|owed| tokens.contains(owed) || !task.owed.iter().any(|any| tokens.contains(any)))
        };
        let missing: Vec<TaskId> = task
            .inputs
            .iter()
            .enumerate()
            .filter(is_missing)
            .flat_map(|(_, input)| sources(*input))
            .collect();
        let (waits_for, advice) = match (task.join, task.during) {
            (_, Some(milestone)) if !tokens.contains(&net.tasks[milestone].busy) => (
                format!("its milestone `{}`", self.name(milestone)),
                "put a place before it, with another way on".into(),
            ),
            (Join::Threads(count), _) => (
                format!("{count} threads, and fewer come"),
                "make the two numbers agree".into(),
            ),
            (Join::Or, _) => (
                "a thread that is stuck too".into(),
                "look at the other joins on the way".into(),
            ),
            (Join::First { count, .. }, _) if count > task.inputs.len() => (
                format!("{count} edges, and it has {}", task.inputs.len()),
                "lower `first`".into(),
            ),
            _ => {
                let names: Vec<String> = missing
                    .iter()
                    .take(5)
                    .map(|source| format!("`{}`", self.name(*source)))
                    .collect();
                let from = if names.is_empty() {
                    "the region's start".into()
                } else {
                    names.join(", ")
                };
                let is_chosen =
                    |task: &TaskId| net.tasks[*task].split != SplitMode::And && net.tasks[*task].outs.len() > 1;
                let advice = run.iter().rfind(|task| is_chosen(task)).map_or(
                    "`join: or` waits only for what can still come".into(),
                    |choice| {
                        format!(
                            "`{}` does not take every transition: use `split: and` there, or `join: or` here",
                            self.name(*choice)
                        )
                    },
                );
                (format!("a token from {from}"), advice)
            }
        };
        let problem = Diagnostic::error(
            format!("deadlock: `{}` waits for ever for {waits_for}", self.name(id)),
            self.state(id).name.span,
        );
        let problem = missing.iter().take(3).fold(problem, |problem, source| {
            problem.related(self.state(*source).name.span, "no token comes from here")
        });
        Some(problem.hint(format!("{}\n{advice}", self.run(run, id))))
    }

    fn dead_states(&self) -> impl Iterator<Item = Diagnostic> {
        let net = self.net;
        let verdict = &self.net.verdict;
        let first = net.spots[net.start].holder;
        let connected = net.search(first, |from| net.successors(from));
        // What a deadlock or an unfinished search did not get to may well be alive.
        let is_certain = verdict.is_complete && !matches!(verdict.flaw, Some(Flaw::Deadlock { .. }));
        let is_dead = move |task: &TaskId| {
            !verdict.ran.has(*task) && Some(*task) != first && (is_certain || !connected.has(*task))
        };
        self.tasks().filter(is_dead).map(|task| self.never_runs(task))
    }

    fn never_runs(&self, task: TaskId) -> Diagnostic {
        let name = &self.state(task).name;
        let id = self.net.tasks[task].state;
        let problem = Diagnostic::error(format!("the state `{}` can never run", name.text), name.span);
        for (open, hidden) in self.tasks().map(|other| possible_transitions(self.state(other))) {
            let always = open.iter().find(|next| next.when.is_none());
            if let Some(always) = always.filter(|_| hidden.iter().any(|next| next.to == Target::State(id))) {
                let hint = "give that one a `when`, or write `split: and` to take them all";
                return problem
                    .related(always.span, "this transition is always taken")
                    .hint(hint);
            }
        }
        problem.hint(match self.net.predecessors(task).next() {
            None => format!(
                "states run in the order of `next`, not of the file; add `next: {}` to one",
                name.text
            ),
            Some(_) => "in no run does it get the tokens that it needs".into(),
        })
    }

    /// A transition that can never be taken is no edge, so an AND-join would start without the branch that it ends.
    fn hollow_joins(&self) -> impl Iterator<Item = Diagnostic> {
        let transitions = self
            .tasks()
            .flat_map(|from| self.state(from).next.iter().map(move |next| (from, next)));
        transitions.filter_map(|(from, next)| {
            let Target::State(to) = next.to else { return None };
            let source = self.state(from);
            let join = &self.analysis.definition.states[to];
            let hint = match source.kind {
                _ if join.join != Join::And || !self.net.verdict.ran.has(self.net.task(to)) => return None,
                Kind::Fail(_) => "a `fail` takes no transition; remove its `next`",
                _ if possible_transitions(source).0.iter().any(|open| open.to == next.to) => return None,
                _ => "another of its transitions is always taken; give that a `when`, or write `split: and`",
            };
            let message = format!(
                "`{}` joins a transition from `{}` that can never be taken",
                join.name.text, source.name.text
            );
            Some(Diagnostic::error(message, next.span).hint(hint))
        })
    }

    /// Pairs of OR-joins of which each may wait for a token that has to pass the other.
    fn vicious_circles(&self) -> impl Iterator<Item = Diagnostic> {
        let net = self.net;
        let joins: Vec<_> = self
            .tasks()
            .filter(|task| net.tasks[*task].join == Join::Or)
            .map(|task| (task, net.upstream(task)))
            .collect();
        let mut warnings = Vec::new();
        for (at, (one, above_one)) in joins.iter().enumerate() {
            let beside = net.alongside(net.tasks[*one].inputs.iter().copied());
            for (other, above_other) in &joins[at + 1..] {
                if above_one.has(*other)
                    && above_other.has(*one)
                    && net.tasks[*other].inputs.iter().any(|input| beside.has(*input))
                {
                    let message = format!(
                        "the OR-joins `{}` and `{}` can wait on each other",
                        self.name(*one),
                        self.name(*other)
                    );
                    let warning = Diagnostic::warning(message, self.state(*one).name.span)
                        .related(self.state(*other).name.span, "the other");
                    warnings.push(warning.hint(
                        "each waits for any token that could come through the other; make one an `xor` or `and` join",
                    ));
                }
            }
        }
        warnings.into_iter()
    }
}
