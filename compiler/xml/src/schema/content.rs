//! Content models, and matching children against them. Occurrences are counted, never unrolled.

use super::{
    builtin::is_name,
    listed,
    model::{Declaration, Fuel, Particle, Term, UNBOUNDED},
    short,
};
use serde::{Deserialize, Serialize, Serializer};
use std::collections::BTreeMap;

pub const MAX_PARTICLES: usize = 5000;
const MAX_NESTING: usize = 32;
/// Stands for the children that a wildcard takes.
pub const ANY: &str = "#any";

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "Vec<Particle>")]
pub struct Model {
    /// The first is the whole.
    pub particles: Vec<Particle>,
    pub nodes: Vec<Node>,
    pub fields: BTreeMap<String, Field>,
}

/// What is derived about the particle of the same index.
#[derive(Clone, Debug, Default)]
pub struct Node {
    parent: Option<usize>,
    next: Option<usize>,
    pub members: Vec<usize>,
    /// Its minimum, or 0 if one occurrence may be empty.
    pub least: u32,
}

/// The children of one name.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    /// The first particle with the name.
    pub at: usize,
    pub is_required: bool,
    pub repeats: bool,
}

/// The particle that took the last child, and the occurrence that each particle from the whole down to it is in.
type State = (usize, Vec<u32>);

impl Serialize for Model {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.particles.serialize(serializer)
    }
}

impl TryFrom<Vec<Particle>> for Model {
    type Error = String;

    fn try_from(particles: Vec<Particle>) -> Result<Self, String> {
        if particles.len() > MAX_PARTICLES {
            return Err(format!("a type may have at most {MAX_PARTICLES} elements and groups"));
        }
        let mut model = Self {
            particles,
            ..Self::default()
        };
        if !model.is_empty() {
            model.fields = model.index(None, 0)?;
        }
        if model.nodes.len() < model.particles.len() {
            Err("there are particles left over".into())
        } else {
            Ok(model)
        }
    }
}

impl Model {
    pub fn is_empty(&self) -> bool {
        self.particles.is_empty()
    }

    pub fn may_be_empty(&self) -> bool {
        self.nodes.first().is_none_or(|whole| whole.least == 0)
    }

    pub fn declaration(&self, at: usize) -> Option<&Declaration> {
        if let Term::Element(declaration) = &self.particles[at].term {
            Some(declaration)
        } else {
            None
        }
    }

    pub fn declarations(&self) -> impl Iterator<Item = &Declaration> {
        (0..self.particles.len()).filter_map(|at| self.declaration(at))
    }

    /// The field that a particle fills, unless it is a group.
    pub fn key(&self, at: usize) -> Option<&str> {
        let wildcard = matches!(self.particles[at].term, Term::Any(_)).then_some(ANY);
        self.declaration(at)
            .map(|declaration| declaration.name.as_str())
            .or(wildcard)
    }

    pub fn fields_in_order(&self) -> Vec<(&str, Field)> {
        let mut fields: Vec<_> = self
            .fields
            .iter()
            .map(|(name, field)| (name.as_str(), *field))
            .collect();
        fields.sort_by_key(|(_, field)| field.at);
        fields
    }

    /// Makes the nodes of the next particle and its members, and gives their fields.
    fn index(&mut self, parent: Option<usize>, depth: usize) -> Result<BTreeMap<String, Field>, String> {
        let at = self.nodes.len();
        let Particle { ref term, min, max } = *self.particles.get(at).ok_or("a group lacks members")?;
        let is_in_all = parent.is_some_and(|parent| matches!(self.particles[parent].term, Term::All(_)));
        let (count, is_choice) = match term {
            _ if depth > MAX_NESTING => return Err(format!("groups may be nested at most {MAX_NESTING} deep")),
            _ if min > max || max == 0 => return Err("`minOccurs` is more than `maxOccurs`".into()),
            Term::Element(it) if !is_name(&it.name) => return Err("an element's name is not an XML name".into()),
            Term::Element(_) if max == 1 => (0, false),
            _ if is_in_all => return Err("`all` may hold only elements that occur at most once".into()),
            Term::All(_) if depth > 0 || max > 1 => return Err("`all` must be the whole content, once".into()),
            Term::Element(_) | Term::Any(_) => (0, false),
            Term::Sequence(count) | Term::All(count) => (*count, false),
            Term::Choice(count) => (*count, true),
        };
        self.nodes.push(Node {
            parent,
            ..Node::default()
        });
        let own = self.key(at).map(|key| {
            (
                key.to_string(),
                Field {
                    at,
                    is_required: true,
                    repeats: false,
                },
            )
        });
        let mut fields = BTreeMap::from_iter(own);
        let mut requirers = BTreeMap::<usize, usize>::new();
        for _ in 0..count {
            let member = self.nodes.len();
            for (name, field) in self.index(Some(at), depth + 1)? {
                let known = fields.entry(name).or_insert(field);
                let [first, other] = [known.at, field.at].map(|at| self.declaration(at).map(|it| it.of));
                if first != other {
                    let name = short(self.key(field.at).unwrap_or_default());
                    return Err(format!(
                        "two elements named `{name}` in one type must have the same named type"
                    ));
                }
                known.repeats |= field.repeats || known.at != field.at && !is_choice;
                *requirers.entry(known.at).or_default() += usize::from(field.is_required);
            }
            if let Some(&previous) = self.nodes[at].members.last() {
                self.nodes[previous].next = Some(member);
            }
            self.nodes[at].members.push(member);
        }
        for field in fields.values_mut() {
            let enough = if is_choice { count } else { 1 };
            field.is_required = min > 0 && requirers.get(&field.at).is_none_or(|count| *count >= enough);
            field.repeats |= max > 1;
        }
        let optional = self.nodes[at]
            .members
            .iter()
            .filter(|member| self.nodes[**member].least == 0)
            .count();
        let may_be_empty = self.key(at).is_none() && (optional == count || is_choice && optional > 0);
        self.nodes[at].least = if may_be_empty { 0 } else { min };
        Ok(fields)
    }

    /// The particle that takes each child, or the index at which they stop fitting and what was expected there.
    pub fn assign(&self, names: &[&str], fuel: &mut Fuel) -> Result<Vec<usize>, (usize, String)> {
        if matches!(self.particles.first(), Some(Particle { term: Term::All(_), .. })) {
            return self.assign_all(names, fuel);
        }
        let mut states = None;
        let mut taken = Vec::with_capacity(names.len());
        let expected = |states: Option<&[State]>, fuel: &mut Fuel| {
            let mut keys: Vec<_> = self
                .step(states, None, fuel)
                .0
                .iter()
                .filter_map(|it| self.key(it.0))
                .collect();
            keys.dedup();
            match fuel.0 {
                0 => "less: checking this content takes too many steps".into(),
                _ if keys.is_empty() => "no more elements".into(),
                _ => listed(keys).replace("`#any`", "any element"),
            }
        };
        for (index, name) in names.iter().enumerate() {
            let (next, _) = self.step(states.as_deref(), Some(name), fuel);
            let best = next
                .iter()
                .map(|state| state.0)
                .min_by_key(|at| self.declaration(*at).is_none());
            taken.push(best.ok_or_else(|| (index, expected(states.as_deref(), fuel)))?);
            states = Some(next);
        }
        let (_, may_end) = self.step(states.as_deref(), Some(""), fuel);
        if may_end {
            Ok(taken)
        } else {
            Err((names.len(), expected(states.as_deref(), fuel)))
        }
    }

    fn assign_all(&self, names: &[&str], fuel: &mut Fuel) -> Result<Vec<usize>, (usize, String)> {
        if names.is_empty() && self.may_be_empty() {
            return Ok(Vec::new());
        }
        if !fuel.spend(self.nodes.len()) {
            return Err((0, "less: checking this content takes too many steps".into()));
        }
        let mut is_seen = vec![false; self.nodes.len()];
        let mut taken = Vec::new();
        let unseen = |is_seen: &[bool], least| -> Vec<_> {
            let left = (1..is_seen.len()).filter(|at| !is_seen[*at] && self.nodes[*at].least >= least);
            left.filter_map(|at| self.key(at)).collect()
        };
        for (index, name) in names.iter().enumerate() {
            let field = self.fields.get(*name).filter(|field| !is_seen[field.at]);
            let at = field.ok_or_else(|| (index, listed(unseen(&is_seen, 0))))?.at;
            is_seen[at] = true;
            taken.push(at);
        }
        let missing = unseen(&is_seen, 1);
        if missing.is_empty() {
            Ok(taken)
        } else {
            Err((names.len(), listed(missing)))
        }
    }

    /// Where a child of this name, or of any, leads from these states or the start; and whether the content may end.
    fn step(&self, states: Option<&[State]>, name: Option<&str>, fuel: &mut Fuel) -> (Vec<State>, bool) {
        let mut step = Step {
            model: self,
            name,
            fuel,
            found: Vec::new(),
        };
        let may_end = match states {
            Some(states) => states.iter().filter(|state| step.leave((*state).clone())).count() > 0,
            None if self.is_empty() => true,
            None => {
                step.enter(0, 1, &mut Vec::new());
                self.may_be_empty()
            }
        };
        (step.found, may_end)
    }

    /// Whether all that may follow `other` may follow `this`. Dropping such states keeps nested counts cheap.
    fn covers(&self, this: &State, other: &State) -> bool {
        let path = std::iter::successors(Some(this.0), |at| self.nodes[*at].parent);
        this.0 == other.0
            && path
                .zip(this.1.iter().zip(&other.1).rev())
                .all(|(at, (this, other))| match self.particles[at].max {
                    UNBOUNDED => this >= other,
                    _ => this == other || (self.nodes[at].least..*other).contains(this),
                })
    }
}

struct Step<'a> {
    model: &'a Model,
    name: Option<&'a str>,
    fuel: &'a mut Fuel,
    found: Vec<State>,
}

impl Step<'_> {
    /// Tries each way on from a state, and tells whether the end is one.
    fn leave(&mut self, (mut at, mut counts): State) -> bool {
        let Model { particles, nodes, .. } = self.model;
        while let Some(count) = counts.pop() {
            let node = &nodes[at];
            match particles[at].max {
                UNBOUNDED => self.enter(at, count.saturating_add(1).min(node.least.max(1)), &mut counts),
                max if count < max => self.enter(at, count + 1, &mut counts),
                _ => {}
            }
            if count < node.least {
                return false;
            }
            at = node.parent.unwrap_or_default();
            if matches!(particles[at].term, Term::Sequence(_)) && !self.enter_run(node.next, &mut counts) {
                return false;
            }
        }
        true
    }

    /// Enters the members of a sequence up to a required one, and tells whether there is none.
    fn enter_run(&mut self, first: Option<usize>, counts: &mut Vec<u32>) -> bool {
        let nodes = &self.model.nodes;
        std::iter::successors(first, |at| nodes[*at].next).all(|at| {
            self.enter(at, 1, counts);
            nodes[at].least == 0 && self.fuel.0 > 0
        })
    }

    fn enter(&mut self, at: usize, count: u32, counts: &mut Vec<u32>) {
        if !self.fuel.spend(1) {
            return;
        }
        let model = self.model;
        let members = &self.model.nodes[at].members;
        counts.push(count);
        match &model.particles[at].term {
            Term::Sequence(_) | Term::All(_) => _ = self.enter_run(members.first().copied(), counts),
            Term::Choice(_) => members.iter().for_each(|member| self.enter(*member, 1, counts)),
            Term::Element(declaration) if self.name.is_some_and(|name| name != declaration.name) => {}
            Term::Element(_) | Term::Any(_) => {
                let state = (at, counts.clone());
                self.fuel.spend((1 + self.found.len()) * counts.len());
                if !self.found.iter().any(|known| model.covers(known, &state)) {
                    self.found.retain(|known| !model.covers(&state, known));
                    self.found.push(state);
                }
            }
        }
        counts.pop();
    }
}
