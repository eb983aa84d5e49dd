//! Turns a definition into a chart, folding away the states that were added for `back`, `goto`, `redo` and policies.

use super::{Chart, Edge, EdgeKind, Node, Region, Shape, describe};
use selfserv_language::definition::{self, Action, Definition, Kind, ROOT, Rule, State, StateId, Target};
use std::collections::{BTreeMap, BTreeSet};

/// With more than this many, a state's dotted lines would hide the flow. Its note still names them.
const MAX_CANCEL_EDGES: usize = 8;

struct Builder<'a> {
    states: &'a [State],
    providers: BTreeMap<&'a str, usize>,
    nodes: usize,
}

impl Chart {
    pub fn of(definition: &Definition) -> Self {
        let providers = crate::providers(definition);
        let numbers = providers.iter().map(String::as_str).zip(0..).collect();
        let mut builder = Builder {
            states: &definition.states,
            providers: numbers,
            nodes: 0,
        };
        let root = &definition.states[ROOT];
        let (rules, flow) = match &definition.policy_set {
            Some(set) => (builder.policies(&set.rules), None),
            None => (
                root.has_rules().then(|| builder.top_rules(root)).into_iter().collect(),
                root.regions().first().map(|region| builder.region(region, None)),
            ),
        };
        Self {
            name: definition.name.text.clone(),
            description: definition.description.clone(),
            providers,
            rules,
            flow,
        }
    }
}

impl<'a> Builder<'a> {
    fn node(&mut self, name: &str, shape: Shape) -> Node {
        self.nodes += 1;
        Node {
            id: self.nodes,
            name: name.into(),
            caption: name.into(),
            shape,
            ..Node::default()
        }
    }

    fn top_rules(&mut self, root: &State) -> Node {
        Node {
            caption: "whole service".into(),
            marks: describe::marks(root),
            notes: describe::notes(root, self.states),
            attached: self.inlines(&root.rules),
            ..self.node(&root.name.text, Shape::Rules)
        }
    }

    fn policies(&mut self, rules: &[Rule]) -> Vec<Node> {
        let mut policies: Vec<(&str, Vec<Rule>)> = Vec::new();
        let mut positions = BTreeMap::new();
        for rule in rules {
            let name = rule.policy.as_deref().unwrap_or_default();
            let at = *positions.entry(name).or_insert(policies.len());
            if at == policies.len() {
                policies.push((name, Vec::new()));
            }
            policies[at].1.push(rule.clone());
        }
        let card = |(name, rules): (&str, Vec<Rule>)| Node {
            caption: name.rsplit('/').next().unwrap_or(name).into(),
            detail: rules.first().map(|rule| format!("on {}", describe::event(&rule.event))),
            notes: rules
                .iter()
                .map(|rule| describe::policy_rule(rule, self.states))
                .collect(),
            attached: self.inlines(&rules),
            ..self.node(name, Shape::Rules)
        };
        policies.into_iter().map(card).collect()
    }

    fn state(&mut self, id: StateId) -> Node {
        let state = &self.states[id];
        let shape = match state.kind {
            Kind::Scope { .. } => Shape::Scope,
            Kind::Place => Shape::Place,
            _ => Shape::Card,
        };
        let node = self.node(&state.name.text, shape);
        // The one region of `states` has its scope's name.
        let name = |region: &definition::Region| (region.name != state.name).then(|| region.name.text.clone());
        Node {
            detail: describe::detail(state),
            provider: state
                .call()
                .and_then(|call| self.providers.get(call.node.as_str()).copied()),
            join: describe::join(state.join),
            split: describe::split(self.onward(state).split),
            marks: describe::marks(state),
            notes: describe::notes(state, self.states),
            regions: state
                .regions()
                .iter()
                .map(|region| self.region(region, name(region)))
                .collect(),
            attached: self.inlines(&state.rules),
            ..node
        }
    }

    /// The copy that a `redo` runs is left out, since its original is in the picture.
    fn inlines(&mut self, rules: &[Rule]) -> Vec<Node> {
        let mut nodes = Vec::new();
        for rule in rules {
            for action in rule
                .actions
                .iter()
                .filter(|action| !matches!(action, Action::Redo { .. }))
            {
                for id in action.inlines() {
                    let caption = format!("{} · {}", action.name(), describe::event(&rule.event));
                    nodes.push(Node {
                        caption,
                        inline: true,
                        ..self.state(*id)
                    });
                }
            }
        }
        nodes
    }

    /// The state that holds this one's transitions: the target of a `back` has handed them to a helper.
    fn onward(&self, state: &'a State) -> &'a State {
        match state.next.first().map(|next| next.to) {
            Some(Target::State(id)) if matches!(self.states[id].kind, Kind::Pass) => &self.states[id],
            _ => state,
        }
    }

    fn region(&mut self, region: &definition::Region, name: Option<String>) -> Region {
        // A helper has the name of a written state, and is listed after it.
        let mut names = BTreeMap::new();
        let mut written = Vec::new();
        for id in &region.states {
            names.entry(self.states[*id].name.text.as_str()).or_insert_with(|| {
                written.push(*id);
                *id
            });
        }
        let mut nodes = vec![self.node("start", Shape::Start)];
        nodes.extend(written.iter().map(|id| self.state(*id)));
        let positions: BTreeMap<StateId, usize> = written.iter().copied().zip(1..).collect();

        let mut ways = vec![(0, Target::State(region.start), EdgeKind::Flow, None)];
        for (id, from) in written.iter().zip(1..) {
            let own = self.ways(&self.states[*id], &names);
            ways.extend(own.into_iter().map(|(to, kind, label)| (from, to, kind, label)));
        }
        let mut terminal = |target: Target, name: &str, shape: Shape| {
            ways.iter().any(|way| way.1 == target).then(|| {
                nodes.push(self.node(name, shape));
                nodes.len() - 1
            })
        };
        let end = terminal(Target::End, "end", Shape::End);
        let exit = terminal(Target::Exit, "exit", Shape::Exit);
        let edges = ways.into_iter().filter_map(|(from, target, kind, label)| {
            let to = match target {
                Target::State(id) => positions.get(&id).copied(),
                Target::End => end,
                Target::Exit => exit,
                Target::Unknown => None,
            };
            Some(Edge {
                from,
                to: to?,
                kind,
                label,
            })
        });
        let mut seen = BTreeSet::new();
        Region {
            name,
            edges: edges.filter(|edge| seen.insert(edge.clone())).collect(),
            nodes,
        }
    }

    fn ways(&self, state: &'a State, names: &BTreeMap<&str, StateId>) -> Vec<(Target, EdgeKind, Option<String>)> {
        let is_helper = |id: StateId| names.get(self.states[id].name.text.as_str()) != Some(&id);
        let mut ways = Vec::new();
        // A `fail` never leaves by its `next`, unless a rule completes it.
        let completes = |action: &Action| matches!(action, Action::Skip(_) | Action::Instead(_) | Action::Freeze);
        let onward = self.onward(state);
        let is_dead_end = matches!(state.kind, Kind::Fail(_))
            && state.policies.is_none()
            && !state.actions().any(completes)
            && onward.next.iter().all(|next| next.to == Target::End);
        if !is_dead_end {
            ways.extend(
                onward
                    .next
                    .iter()
                    .map(|next| (next.to, EdgeKind::Flow, describe::transition(next))),
            );
        }
        for rule in &state.rules {
            let label = describe::trigger(rule);
            for action in &rule.actions {
                match action {
                    Action::Goto(Target::State(fork)) if is_helper(*fork) => {
                        let branches = &self.states[*fork].next;
                        ways.extend(
                            branches
                                .iter()
                                .map(|next| (next.to, EdgeKind::Goto, Some(label.clone()))),
                        );
                    }
                    Action::Goto(to) => ways.push((*to, EdgeKind::Goto, Some(label.clone()))),
                    Action::Back { checkpoint, .. } => {
                        let to = names
                            .get(checkpoint.as_str())
                            .map_or(Target::Unknown, |id| Target::State(*id));
                        ways.push((to, EdgeKind::Back, Some(format!("back on {label}"))));
                    }
                    _ => {}
                }
            }
        }
        let affected = state.cancels.iter().chain(&state.completes).chain(&state.closes);
        let affected: Vec<_> = affected.filter(|id| !is_helper(**id)).collect();
        if affected.len() <= MAX_CANCEL_EDGES {
            ways.extend(
                affected
                    .into_iter()
                    .map(|id| (Target::State(*id), EdgeKind::Cancel, None)),
            );
        }
        ways
    }
}
