//! A net's conditions and flows, as places and transitions.

use super::Translator;
use super::data::{Store, View, expression, template};
use super::timers::Timers;
use crate::bindings::Start;
use crate::specification::{self, Net, Task};
use selfserv_language::data::Expression;
use selfserv_language::definition::{Join, Kind, Region, StateId, Target, Transition};
use selfserv_language::source::{Diagnostic, Named};
use selfserv_language::tables::SplitMode;
use selfserv_xml::mapping::{Incoming, Mapping, Predicate, Source};
use std::collections::{BTreeMap, BTreeSet};

/// The conditions that must be places. The others are just edges into the one task that takes from them, which
/// leaves the compiler free to pass tokens straight from provider to provider.
fn places_in(net: &Net) -> BTreeSet<usize> {
    let cancelled: BTreeSet<usize> = net.tasks.iter().flat_map(|task| task.cancelled_tasks.clone()).collect();
    let mut places: BTreeSet<usize> = net
        .tasks
        .iter()
        .flat_map(|task| task.cancelled_conditions.clone())
        .collect();
    let (mut givers, mut edges) = (vec![0; net.conditions.len()], BTreeMap::<_, Vec<usize>>::new());
    for (from, flow) in net
        .tasks
        .iter()
        .enumerate()
        .flat_map(|(from, task)| task.flows.iter().map(move |flow| (from, flow)))
    {
        givers[flow.to] += 1;
        for to in net.conditions[flow.to].takers.iter() {
            edges.entry((from, *to)).or_default().push(flow.to);
        }
    }
    givers[net.input] = 1;
    // A join tells its inputs apart by the states that they come from.
    let joins = |task: usize| net.tasks[task].join != Join::Xor;
    places.extend(
        edges
            .into_iter()
            .filter(|((_, to), via)| via.len() > 1 && joins(*to))
            .flat_map(|(_, via)| via),
    );
    for (index, condition) in net
        .conditions
        .iter()
        .enumerate()
        .filter(|(index, _)| *index != net.output)
    {
        // Cancelling a state would also take the tokens on its edges, and YAWL leaves those.
        let is_edge = matches!(condition.takers[..], [task] if !cancelled.contains(&task) && (givers[index] == 1 || !joins(task)));
        if !is_edge {
            places.insert(index);
        }
    }
    places
}

impl<'a> Translator<'a> {
    /// A new copy of a net, as the region of `parent`.
    pub(super) fn net(
        &mut self,
        index: usize,
        parent: StateId,
        incoming: Incoming,
        depth: usize,
    ) -> Option<(Region, Store<'a>)> {
        let decomposition = &self.specification.decompositions[index];
        let net = decomposition.net.as_ref()?;
        let parent = Some(parent);
        let store = Store::new(
            self.unique(false, &decomposition.id.text),
            self.specification.root_element(decomposition),
            net,
        );
        let timers = Timers::new(net, &store, self);
        let first = self.states.len();
        let input = &net.conditions[net.input];
        let tasks: Vec<StateId> = net.tasks.iter().map(|task| self.declare(&task.id, parent)).collect();
        let is_blank = store.variables().is_empty() && timers.is_empty();
        let begin = (!is_blank).then(|| self.declare(&input.id, parent));
        let places: BTreeMap<usize, StateId> = places_in(net)
            .into_iter()
            .map(|it| (it, self.declare(&net.conditions[it].id, parent)))
            .collect();
        let states = (first..self.states.len()).collect();
        let target = |condition: usize| match (places.get(&condition), net.conditions[condition].takers.first()) {
            (Some(place), _) => Target::State(*place),
            (None, Some(task)) => Target::State(tasks[*task]),
            (None, None) => Target::Exit,
        };
        for (condition, place) in &places {
            let takers = self.by_precedence(net, &net.conditions[*condition]);
            let span = self.states[*place].name.span;
            self.states[*place].kind = Kind::Place;
            self.states[*place].next = takers
                .into_iter()
                .map(|task| Transition::to(Target::State(tasks[task]), span))
                .collect();
        }
        for (number, (task, id)) in net.tasks.iter().zip(&tasks).enumerate() {
            let view = self.task(task, *id, &store, depth)?;
            let transition = |(position, flow): (usize, &specification::Flow)| Transition {
                when: guard(task, position, &view, &|other| timers.seen_from(number, other)),
                set: view
                    .assignments()
                    .chain(timers.assignments(Some(number), flow.to))
                    .collect(),
                ..Transition::to(target(flow.to), flow.span)
            };
            let state = &mut self.states[*id];
            (state.join, state.split, state.next) = (
                task.join,
                task.split,
                task.flows.iter().enumerate().map(transition).collect(),
            );
            let cancelled = task
                .cancelled_tasks
                .iter()
                .map(|it| tasks[*it])
                .chain(task.cancelled_conditions.iter().map(|it| places[it]));
            state.cancels = cancelled.collect::<BTreeSet<_>>().into_iter().collect();
        }
        let Target::State(mut start) = target(net.input) else {
            return None;
        };
        if let Some(begin) = begin {
            let signature = self.signature(decomposition, &decomposition.inputs);
            let firsts = store.engine_name("#first");
            let initial = net
                .variables
                .iter()
                .map(|variable| variable.initial.to_string())
                .collect();
            let values = template(
                format!("input({})", decomposition.id.text),
                Mapping::Begin {
                    incoming,
                    signature,
                    initial,
                },
            );
            let field = |name: String| (name.clone(), Source::Field(firsts.clone(), name));
            let view = View {
                store: &store,
                written: store
                    .variables()
                    .into_iter()
                    .map(|it| field(it.parameter.name))
                    .collect(),
            };
            let set = view.assignments().chain(timers.assignments(None, net.input)).collect();
            self.states[begin].next = vec![Transition {
                set,
                ..Transition::to(Target::State(start), input.id.span)
            }];
            (self.states[begin].kind, start) = (Kind::Set(vec![(firsts.clone(), values)]), begin);
        }
        Some((
            Region {
                name: Named {
                    text: store.prefix.clone(),
                    span: decomposition.id.span,
                },
                start,
                states,
            },
            store,
        ))
    }

    /// Composite tasks win a choice, and then empty ones.
    fn by_precedence(&mut self, net: &Net, condition: &specification::Condition) -> Vec<usize> {
        let specification = self.specification;
        let mut takers = condition.takers.clone();
        takers.sort_by_key(|task| {
            (
                specification.subnet_of(&net.tasks[*task]).is_none(),
                net.tasks[*task].decomposition.is_some(),
            )
        });
        let is_eager = |task: &&Task| {
            let atomic = task
                .decomposition
                .map(|it| &specification.decompositions[it])
                .filter(|it| it.net.is_none());
            let is_called =
                |it: &&specification::Decomposition| self.bindings.of(it).is_some_and(|it| it.start == Start::Enabled);
            task.join == Join::Xor
                && atomic
                    .filter(is_called)
                    .is_some_and(|it| !it.is_automated || task.timer.is_none())
        };
        if let [first, second, ..] = takers
            .iter()
            .map(|task| &net.tasks[*task])
            .filter(is_eager)
            .collect::<Vec<_>>()[..]
        {
            let message = format!(
                "`{}` starts as soon as it can, so `{}` hardly ever gets this token",
                first.id.text, second.id.text
            );
            let warning = Diagnostic::warning(message, condition.id.span);
            self.diagnostics
                .push(warning.hint("to let the outside choose, bind them with `start: signal`"));
        }
        takers
    }
}

/// Even a flow that is always taken has one if others follow it, since YAWL's OR-joins count on those too.
fn guard(
    task: &Task,
    position: usize,
    view: &View,
    timer: &dyn Fn(usize) -> selfserv_xml::mapping::TimerState,
) -> Option<Expression> {
    let flow = &task.flows[position];
    let earlier = &task.flows[..position];
    let is_last = position + 1 == task.flows.len();
    if task.split == SplitMode::And
        || (flow.is_default
            && is_last
            && (task.split == SplitMode::Xor || earlier.is_empty() && flow.predicate.is_none()))
    {
        return None;
    }
    let translated = |flow: &specification::Flow| {
        flow.predicate.as_ref().map(|predicate| match predicate {
            specification::Predicate::Query(query) => Predicate::Query(query.clone()),
            specification::Predicate::Timer {
                task,
                state,
                is_negated,
            } => Predicate::Timer {
                timer: timer(*task),
                state: state.clone(),
                is_negated: *is_negated,
            },
        })
    };
    let rivals = flow.is_default.then(|| {
        earlier
            .iter()
            .filter(|_| task.split == SplitMode::Or)
            .filter_map(translated)
            .collect::<Vec<_>>()
    });
    let predicate = translated(flow);
    let queries = predicate.iter().chain(rivals.iter().flatten()).filter_map(|it| {
        if let Predicate::Query(query) = it {
            Some(query)
        } else {
            None
        }
    });
    let net = view.document_for(queries);
    let written = predicate.iter().map(|predicate| match predicate {
        Predicate::Query(query) => query.to_string(),
        Predicate::Timer { state, is_negated, .. } => {
            format!("timer {} {state}", if *is_negated { "is not" } else { "is" })
        }
    });
    let label = written
        .chain(flow.is_default.then(|| "by default".into()))
        .collect::<Vec<_>>()
        .join(", or ");
    Some(expression(label, Mapping::Holds { net, predicate, rivals }))
}
