//! The tables in the notation of the Self-Serv paper: `ready(a) ∧ ready(b) [condition]` for
//! preconditions and `[condition]/notify(c)` for postprocessing.

use super::Network;
use super::liveness::Liveness;
use super::routes::Leaf;
use crate::data::Expression;
use crate::definition::{ROOT, StateId};
use crate::tables::{Action, Step, StepId, Work};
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
    network: &'a Network,
    liveness: Liveness<'a>,
    preconditions: BTreeMap<StateId, Vec<Precondition>>,
    /// For each join, the events that can end each of its regions.
    arrivals: BTreeMap<StateId, BTreeMap<usize, Vec<String>>>,
}

impl Explanation {
    pub(super) fn new(network: &Network) -> Self {
        let liveness = Liveness::new(network);
        let mut explainer = Explainer { network, liveness, preconditions: BTreeMap::new(), arrivals: BTreeMap::new() };
        let mut ids: Vec<StateId> = network.routes.coordinators.keys().copied().collect();
        ids.sort_by_key(|id| (*id != ROOT, network.definition.states[*id].name.span));
        let mut coordinators: Vec<_> = ids.iter().map(|id| explainer.coordinator(*id)).collect();
        // An inner join feeds an outer one, whose route was built first.
        let mut joins: Vec<_> = network.routes.joins().into_iter().collect();
        joins.sort_by_key(|(_, route)| std::cmp::Reverse(*route));
        joins.into_iter().for_each(|(scope, route)| explainer.join(scope, route));
        for (tables, id) in coordinators.iter_mut().zip(&ids) {
            tables.preconditions = explainer.preconditions.remove(id).unwrap_or_default();
        }
        let arbiters = network.placement.arbiters.iter().map(|group| Arbiter {
            node: group.members.first().map(|member| network.node(*member).into()).unwrap_or_default(),
            states: group.members.iter().map(|member| explainer.name(*member).into()).collect(),
            reasons: group.reasons.clone(),
        });
        Self { service: network.definition.name.text.clone(), coordinators, arbiters: arbiters.collect() }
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
            for rule in &owner.rules {
                for action in &rule.actions {
                    if let Action::Goto(step) | Action::Run(step) = action {
                        routes.push((Some(rule.event.to_string()), rule.when.iter().map(holds).collect(), *step));
                    }
                }
            }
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
            Work::Call { provider, service, .. } => ("call", Some(format!("{provider}/{service}"))),
            Work::Own(_) if id == ROOT => ("wrapper", None),
            other => (other.kind(), None),
        };
        let (state, node) = (coordinator.state.clone(), self.network.node(id).into());
        CoordinatorTables { state, node, kind, service, preconditions: Vec::new(), postprocessing }
    }

    fn join(&mut self, scope: StateId, route: StepId) {
        let regions = self.arrivals.remove(&scope).unwrap_or_default();
        let either = |events: Vec<String>| match &events[..] {
            [only] => only.clone(),
            _ => format!("({})", events.join(" ∨ ")),
        };
        let event = regions.into_values().map(either).collect::<Vec<_>>().join(" ∧ ");
        for path in self.paths(route, Vec::new()) {
            self.arrive(event.clone(), &path.conditions, path.leaf);
        }
    }

    /// Notes that `event` leads to `leaf` under these conditions.
    fn arrive(&mut self, event: String, conditions: &[String], leaf: Leaf) {
        match leaf {
            Leaf::Start(id) | Leaf::Done(id) => {
                push_new(
                    self.preconditions.entry(id).or_default(),
                    Precondition { event, condition: conjunction(conditions) },
                );
            }
            Leaf::Meet { scope, region, .. } => {
                let event =
                    if conditions.is_empty() { event } else { format!("({event})[{}]", conjunction(conditions)) };
                push_new(self.arrivals.entry(scope).or_default().entry(region).or_default(), event);
            }
        }
    }

    fn paths(&self, step: StepId, mut conditions: Vec<String>) -> Vec<Path> {
        let mut paths = Vec::new();
        match &self.network.routes.steps[step] {
            Step::Finish(_) => {}
            Step::Notify(leaf) => paths.push(Path { conditions, leaf: *leaf }),
            Step::Fork { branches, .. } => {
                paths.extend(branches.iter().flat_map(|branch| self.paths(*branch, conditions.clone())));
            }
            Step::Split(split) => {
                for arm in &split.arms {
                    paths.extend(
                        self.paths(arm.then, conditions.iter().cloned().chain(arm.when.iter().map(holds)).collect()),
                    );
                    let Some(when) = &arm.when else { break };
                    conditions.push(format!("!({when})"));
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

fn holds(condition: &Expression) -> String {
    let text = condition.to_string();
    if text.contains("||") || text.contains('?') { format!("({text})") } else { text }
}

fn conjunction(conditions: &[String]) -> String {
    if conditions.is_empty() { "true".into() } else { conditions.join(" && ") }
}

impl fmt::Display for Explanation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for tables in &self.coordinators {
            let work = tables.service.as_ref().map_or(tables.kind.into(), |service| format!("call {service}"));
            writeln!(out, "{} on {} ({work})", tables.state, tables.node)?;
            for Precondition { event, condition } in &tables.preconditions {
                writeln!(out, "  pre   {event} [{condition}]")?;
            }
            for row in &tables.postprocessing {
                let event = row.event.as_ref().map_or(String::new(), |event| format!("{event} "));
                let carries: Vec<&str> = row.carries.iter().map(String::as_str).collect();
                let carries =
                    if carries.is_empty() { String::new() } else { format!("  carrying {}", carries.join(", ")) };
                writeln!(out, "  post  {event}[{}]/notify({}){carries}", row.condition, row.notify)?;
            }
            writeln!(out)?;
        }
        if self.arbiters.is_empty() {
            writeln!(out, "No state needs an arbiter.")?;
        }
        for Arbiter { node, states, reasons } in &self.arbiters {
            let states: Vec<&str> = states.iter().map(String::as_str).collect();
            writeln!(out, "{node} is the arbiter of {}, because {}.", states.join(", "), reasons.join(", and "))?;
        }
        Ok(())
    }
}
