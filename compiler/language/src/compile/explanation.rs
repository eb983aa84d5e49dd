//! The tables in the notation of the Self-Serv paper: `ready(a) ∧ ready(b) [condition]` for
//! preconditions and `[condition]/notify(c)` for postprocessing.

use super::Network;
use super::arbiters::Group;
use super::liveness::Liveness;
use super::routes::Leaf;
use crate::data::Expression;
use crate::definition::{Action, ROOT, StateId};
use crate::tables::{CoordinatorId, Join, QueueId, SplitMode, Step, StepId, Trigger, Work};
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

#[derive(Debug, Serialize)]
pub struct Explanation {
    pub service: String,
    pub coordinators: Vec<CoordinatorTables>,
    pub arbiters: Vec<Arbiter>,
}

#[derive(Debug, Serialize)]
pub struct CoordinatorTables {
    pub state: String,
    pub node: String,
    pub kind: &'static str,
    /// The service that a call invokes.
    pub service: Option<String>,
    pub preconditions: Vec<Precondition>,
    pub postprocessing: Vec<Postprocessing>,
    /// What else its completion does, such as `cancel(x)`.
    pub actions: Vec<String>,
    /// Its conditions, its undo and its rules.
    pub recovery: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Precondition {
    pub event: String,
    pub condition: String,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Postprocessing {
    /// For an owner: what makes it send this.
    pub event: Option<String>,
    pub condition: String,
    pub notify: String,
    pub node: String,
    /// The variables that are live on this edge.
    pub carries: BTreeSet<String>,
}

#[derive(Debug, Serialize)]
pub struct Arbiter {
    pub node: String,
    pub states: BTreeSet<String>,
    pub reasons: Vec<String>,
}

/// One way through a route.
struct Path {
    conditions: Vec<String>,
    leaf: Leaf,
}

struct Explainer<'a> {
    network: &'a Network<'a>,
    liveness: Liveness<'a>,
    /// For each coordinator, what can put a token on each of its edges, or end its activations.
    preconditions: BTreeMap<StateId, Vec<(Option<QueueId>, Precondition)>>,
    /// For each join, the events that can end each of its regions.
    arrivals: BTreeMap<CoordinatorId, BTreeMap<Option<usize>, Vec<String>>>,
}

impl Explanation {
    pub(super) fn new(network: &Network) -> Self {
        let liveness = Liveness::new(network);
        let mut explainer = Explainer {
            network,
            liveness,
            preconditions: BTreeMap::new(),
            arrivals: BTreeMap::new(),
        };
        let mut ids: Vec<StateId> = network.routes.coordinators.keys().copied().collect();
        ids.sort_by_key(|id| (*id != ROOT, network.definition.states[*id].name.span));
        let mut coordinators: Vec<_> = ids.iter().map(|id| explainer.coordinator(*id)).collect();
        // An inner join feeds an outer one, whose route was built first.
        let mut joins: Vec<_> = network.routes.joins().into_iter().collect();
        joins.sort_by_key(|(_, route)| std::cmp::Reverse(*route));
        for (join, route) in joins {
            explainer.join(join, route);
        }
        for (tables, id) in coordinators.iter_mut().zip(&ids) {
            tables.preconditions = explainer.entry(*id);
        }
        // A place that only one state takes from decides nothing.
        let decides = |group: &&Group| {
            group
                .members
                .iter()
                .filter(|id| !network.definition.states[**id].is_place())
                .count()
                > 1
        };
        let arbiters = network.placement.arbiters.iter().filter(decides).map(|group| Arbiter {
            node: group
                .members
                .first()
                .map(|member| network.node(*member).into())
                .unwrap_or_default(),
            states: group
                .members
                .iter()
                .map(|member| explainer.name(*member).into())
                .collect(),
            reasons: group.reasons.clone(),
        });
        Self {
            service: network.definition.name.text.clone(),
            coordinators,
            arbiters: arbiters.collect(),
        }
    }
}

impl Explainer<'_> {
    fn name(&self, id: StateId) -> &str {
        &self.network.definition.states[id].name.text
    }

    fn coordinator(&mut self, id: StateId) -> CoordinatorTables {
        let coordinator = &self.network.routes.coordinators[&id];
        let mut routes = vec![(None, Vec::new(), coordinator.route)];
        if let Work::Own(owner) = &coordinator.work {
            routes = vec![
                (Some("start".into()), Vec::new(), owner.body),
                (Some("done".into()), Vec::new(), coordinator.route),
            ];
            routes.extend(
                owner
                    .policies
                    .iter()
                    .map(|policies| (Some("policy".into()), Vec::new(), policies.route)),
            );
            for rule in &owner.rules {
                for step in rule.inlines().chain(rule.escapes()) {
                    routes.push((
                        Some(rule.event.to_string()),
                        rule.when.iter().map(holds).collect(),
                        step,
                    ));
                }
            }
        }
        if let Join::First {
            absorb, cancels: None, ..
        } = coordinator.entry.join
        {
            routes.push((Some("late token".into()), Vec::new(), absorb));
        }
        let mut postprocessing = Vec::new();
        for (event, conditions, route) in routes {
            for path in self.paths(route, conditions) {
                self.arrive(format!("ready({})", self.name(id)), &[], path.leaf);
                for (node, recipients) in self.network.recipients(path.leaf) {
                    postprocessing.extend(recipients.into_iter().map(|recipient| Postprocessing {
                        event: event.clone(),
                        condition: conjunction(&path.conditions),
                        notify: self.name(recipient).into(),
                        node: node.into(),
                        carries: self.liveness.carried(path.leaf, node),
                    }));
                }
            }
        }
        let (kind, service) = match &coordinator.work {
            Work::Call { provider, service, .. } => (coordinator.work.kind(), Some(format!("{provider}/{service}"))),
            Work::Own(_) if id == ROOT => ("wrapper", None),
            other => match coordinator.entry.trigger {
                Some(Trigger::Signal { .. }) if !matches!(other, Work::Own(_)) => ("receive", None),
                Some(Trigger::Time(_)) if !matches!(other, Work::Own(_)) => ("wait", None),
                _ => (other.kind(), None),
            },
        };
        let state = coordinator.state.clone();
        let node = self.network.node(id).into();
        let effects = [
            ("cancel", &coordinator.cancels),
            ("complete", &coordinator.completes),
            ("close", &coordinator.closes),
        ];
        let actions = effects
            .iter()
            .flat_map(|(verb, targets)| targets.iter().map(move |target| (verb, *target as StateId)));
        let actions = actions
            .map(|(verb, target)| format!("{verb}({})", self.name(target)))
            .collect();
        let recovery = self.recovery(id);
        CoordinatorTables {
            state,
            node,
            kind,
            service,
            preconditions: Vec::new(),
            postprocessing,
            actions,
            recovery,
        }
    }

    fn recovery(&self, id: StateId) -> Vec<String> {
        let states = &self.network.definition.states;
        let state = &states[id];
        let conditions = [("requires", &state.requires), ("ensures", &state.ensures)];
        let conditions = conditions
            .into_iter()
            .filter_map(|(key, condition)| Some(format!("{key} {}", condition.as_ref()?)));
        let undo = state
            .undo
            .iter()
            .map(|undo| format!("undone by {}/{}", undo.call.node, undo.call.service));
        let action = |action: &Action| match (action, action.named()) {
            (Action::Retry(retry), _) => Some(format!("retry({})", retry.times)),
            (Action::Back { checkpoint, .. }, _) => Some(format!("back({checkpoint})")),
            (Action::Jump { unless, .. }, _) => unless.as_ref().map(|condition| format!("case [{condition}]")),
            (_, Some(named)) => Some(format!("{}({})", action.name(), states[*named].name.text)),
            _ => Some(action.name().into()),
        };
        let of_set = self
            .network
            .definition
            .policy_set
            .iter()
            .filter(|_| id == ROOT)
            .flat_map(|set| &set.rules);
        let rules = state.rules.iter().chain(of_set).map(|rule| {
            let actions: Vec<String> = rule.actions.iter().filter_map(action).collect();
            let policy = rule
                .policy
                .as_ref()
                .map_or(String::new(), |policy| format!("  from {policy}"));
            let condition = conjunction(&Vec::from_iter(rule.when.iter().map(holds)));
            format!("{} [{condition}]/{}{policy}", rule.event, actions.join(", "))
        });
        let sets = state
            .policies
            .iter()
            .flat_map(|it| &it.sets)
            .map(|set| format!("then the policy set {}", set.text));
        conditions.chain(undo).chain(rules).chain(sets).collect()
    }

    fn join(&mut self, join: CoordinatorId, route: StepId) {
        let mut regions = self.arrivals.remove(&join).unwrap_or_default();
        let event = match regions.remove(&None) {
            Some(branches) => format!("all taken of ({})", branches.join(", ")),
            None if self.network.definition.states[join as StateId].regions().len() == 1 => {
                format!("all threads at {}", either(regions.into_values().flatten().collect()))
            }
            None => regions.into_values().map(either).collect::<Vec<_>>().join(" ∧ "),
        };
        for path in self.paths(route, Vec::new()) {
            self.arrive(event.clone(), &path.conditions, path.leaf);
        }
    }

    /// A state's precondition table: one row for each way in, or one for the whole of its join.
    fn entry(&mut self, id: StateId) -> Vec<Precondition> {
        let network = self.network;
        let entry = &self.network.routes.coordinators[&id].entry;
        let (tokens, done): (Vec<_>, Vec<_>) = self
            .preconditions
            .remove(&id)
            .unwrap_or_default()
            .into_iter()
            .partition(|(edge, _)| edge.is_some());
        let on_edge = |edge: &QueueId| {
            let rows = tokens
                .iter()
                .filter(|(queue, _)| *queue == Some(*edge))
                .map(|(_, row)| guarded(&row.event, &row.condition));
            either(rows.collect())
        };
        let edges = || entry.inputs.iter().map(on_edge).collect::<Vec<_>>();
        let event = match &entry.join {
            Join::Any => None,
            Join::All => Some(edges().join(" ∧ ")),
            Join::Threads(count) => Some(format!("{count} × {}", either(edges()))),
            Join::First {
                count, cancels: None, ..
            } => Some(format!("first {count} of ({})", edges().join(", "))),
            Join::First { count, .. } => Some(format!(
                "first {count} of ({}), cancelling the rest",
                edges().join(", ")
            )),
            Join::Or(_) => Some(format!("all that can come of ({})", edges().join(", "))),
        };
        let mut rows: Vec<Precondition> = match event {
            Some(event) => vec![Precondition {
                event,
                condition: conjunction(&[]),
            }],
            None => tokens.into_iter().map(|(_, row)| row).collect(),
        };
        let trigger = entry.trigger.iter().map(|trigger| match trigger {
            Trigger::Signal { name, .. } => format!("signal({name})"),
            Trigger::Time(pause) => format!("time({})", pause.template()),
            Trigger::Person { node, .. } => format!("started({node})"),
        });
        let trigger = trigger.map(|trigger| match &entry.expiry {
            Some(expiry) => format!("({trigger} ∨ time({expiry}))"),
            None => trigger,
        });
        let milestone = network.definition.states[id]
            .during
            .map(|milestone| format!("during({})", self.name(milestone)));
        for also in trigger
            .chain(milestone)
            .chain(entry.locks.iter().map(|lock| format!("free({lock})")))
        {
            for row in rows.iter_mut() {
                row.event = format!("{} ∧ {also}", row.event);
            }
        }
        rows.into_iter().chain(done.into_iter().map(|(_, row)| row)).collect()
    }

    /// Notes that `event` leads to `leaf` under these conditions.
    fn arrive(&mut self, event: String, conditions: &[String], leaf: Leaf) {
        match leaf {
            Leaf::Start(id, _) | Leaf::Done(id) => {
                let edge = if let Leaf::Start(_, queue) = leaf {
                    Some(queue)
                } else {
                    None
                };
                push_new(
                    self.preconditions.entry(id).or_default(),
                    (
                        edge,
                        Precondition {
                            event,
                            condition: conjunction(conditions),
                        },
                    ),
                );
            }
            Leaf::Meet { region, .. } => {
                push_new(
                    self.arrivals
                        .entry(leaf.address())
                        .or_default()
                        .entry(region)
                        .or_default(),
                    guarded(&event, &conjunction(conditions)),
                );
            }
        }
    }

    fn paths(&self, step: StepId, conditions: Vec<String>) -> Vec<Path> {
        let mut paths = Vec::new();
        match &self.network.routes.steps[step] {
            Step::Finish(_) => {}
            Step::Notify(leaf) => paths.push(Path {
                conditions,
                leaf: *leaf,
            }),
            Step::Fork { branches, .. } => {
                paths.extend(
                    branches
                        .iter()
                        .flat_map(|branch| self.paths(*branch, conditions.clone())),
                );
            }
            Step::Split(split) => {
                let mut none_earlier = Vec::new();
                for arm in &split.arms {
                    let is_exclusive = split.mode == SplitMode::Xor || arm.otherwise;
                    let earlier = none_earlier.iter().filter(|_| is_exclusive);
                    paths.extend(
                        self.paths(
                            arm.then,
                            conditions
                                .iter()
                                .chain(earlier)
                                .cloned()
                                .chain(arm.when.iter().map(holds))
                                .collect(),
                        ),
                    );
                    none_earlier.extend(arm.when.iter().map(|when| format!("!({when})")));
                }
            }
        }
        paths
    }
}

fn push_new<T: PartialEq>(items: &mut Vec<T>, item: T) {
    if !items.contains(&item) {
        items.push(item);
    }
}

fn either(events: Vec<String>) -> String {
    match &events[..] {
        [only] => only.clone(),
        _ => format!("({})", events.join(" ∨ ")),
    }
}

fn guarded(event: &str, condition: &str) -> String {
    if condition == conjunction(&[]) {
        event.into()
    } else {
        format!("({event})[{condition}]")
    }
}

fn holds(condition: &Expression) -> String {
    let text = condition.to_string();
    if text.contains("||") || text.contains('?') {
        format!("({text})")
    } else {
        text
    }
}

fn conjunction(conditions: &[String]) -> String {
    if conditions.is_empty() {
        "true".into()
    } else {
        conditions.join(" && ")
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for tables in &self.coordinators {
            let work = tables
                .service
                .as_ref()
                .map_or(tables.kind.into(), |service| format!("call {service}"));
            writeln!(out, "{} on {} ({work})", tables.state, tables.node)?;
            for Precondition { event, condition } in &tables.preconditions {
                writeln!(out, "  pre   {event} [{condition}]")?;
            }
            for row in &tables.postprocessing {
                let event = row.event.as_ref().map_or(String::new(), |event| format!("{event} "));
                let carries: Vec<&str> = row.carries.iter().map(String::as_str).collect();
                let carries = if carries.is_empty() {
                    String::new()
                } else {
                    format!("  carrying {}", carries.join(", "))
                };
                writeln!(
                    out,
                    "  post  {event}[{}]/notify({}){carries}",
                    row.condition, row.notify
                )?;
            }
            tables
                .actions
                .iter()
                .try_for_each(|action| writeln!(out, "  post  [true]/{action}"))?;
            tables
                .recovery
                .iter()
                .try_for_each(|line| writeln!(out, "  rule  {line}"))?;
            writeln!(out)?;
        }
        if self.arbiters.is_empty() {
            writeln!(out, "No state needs an arbiter.")?;
        }
        for Arbiter { node, states, reasons } in &self.arbiters {
            let states: Vec<&str> = states.iter().map(String::as_str).collect();
            writeln!(
                out,
                "{node} is the arbiter of {}, because {}.",
                states.join(", "),
                reasons.join(", and ")
            )?;
        }
        Ok(())
    }
}
