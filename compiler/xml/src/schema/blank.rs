//! A neutral value of a type.

use super::{
    builtin::Builtin,
    model::{Complex, Declaration, Fuel, Kind, Ref, Term, Types, Wildcard},
    pattern,
    simple::{Limit, Variety},
    time::parse_date_time,
};
use crate::{Content, Element, MAX_DEPTH};
use base64::{Engine, engine::general_purpose::STANDARD};
use std::collections::BTreeMap;

/// Of elements and groups together.
const MAX_NESTING: usize = 2 * MAX_DEPTH - 2;
const MAX_LENGTH: usize = 10_000;

pub fn blank(types: Types, declaration: &Declaration, name: &str) -> Element {
    let mut blanker = Blanker {
        types,
        open: Vec::new(),
        texts: BTreeMap::new(),
        room: Fuel(1 << 20),
    };
    blanker.element(declaration, name, 0).0
}

struct Blanker<'a> {
    types: Types<'a>,
    open: Vec<Ref>,
    /// What `search` found for each definition.
    texts: BTreeMap<usize, Option<String>>,
    /// About the bytes left.
    room: Fuel,
}

impl Blanker<'_> {
    /// With whether it is valid, so that a choice can try its next branch.
    fn element(&mut self, declaration: &Declaration, name: &str, depth: usize) -> (Element, bool) {
        let mut element = Element::new(name, []);
        let is_valid = match self.types.kind(declaration.of) {
            Kind::Complex(complex) => self.complex(declaration, complex, &mut element, depth),
            _ => self
                .text(declaration, declaration.of)
                .map(|text| element.push_text(&text))
                .is_some(),
        };
        if !is_valid && declaration.nillable && !declaration.fixed {
            element.children.clear();
            element.attributes.push(("nil".into(), "true".into()));
            return (element, true);
        }
        (element, is_valid)
    }

    fn complex(&mut self, declaration: &Declaration, complex: &Complex, element: &mut Element, depth: usize) -> bool {
        let mut is_valid = self.room.spend(complex.attributes.len()) && !complex.r#abstract;
        for attribute in complex.attributes.iter().filter(|attribute| attribute.required) {
            let text = self
                .text(attribute, attribute.of)
                .filter(|_| self.room.spend(attribute.name.len()));
            is_valid &= text
                .map(|text| element.attributes.push((attribute.name.clone(), text)))
                .is_some();
        }
        if let Some(of) = complex.text {
            return self
                .text(declaration, of)
                .map(|text| element.push_text(&text))
                .is_some()
                && is_valid;
        }
        if complex.content.may_be_empty() || self.open.contains(&declaration.of) {
            return is_valid && complex.content.may_be_empty();
        }
        self.open.push(declaration.of);
        is_valid &= self.particle(complex, 0, &mut element.children, depth + 1);
        self.open.pop();
        is_valid
    }

    fn particle(&mut self, complex: &Complex, at: usize, out: &mut Vec<Content>, depth: usize) -> bool {
        let node = &complex.content.nodes[at];
        let mut is_valid = true;
        for _ in 0..node.least {
            if depth > MAX_NESTING || self.open.len() >= MAX_DEPTH || !self.room.spend(16 + node.members.len()) {
                return false;
            }
            is_valid &= match &complex.content.particles[at].term {
                Term::Element(declaration) => self.child(declaration, out, depth),
                Term::Any(wildcard @ Wildcard::Strict(_)) => self
                    .types
                    .globals(*wildcard)
                    .first()
                    .is_some_and(|global| self.child(global, out, depth)),
                Term::Any(_) => self.child(
                    &Declaration {
                        name: "any".into(),
                        ..Declaration::default()
                    },
                    out,
                    depth,
                ),
                Term::Choice(_) => node.members.iter().any(|member| {
                    let before = out.len();
                    let is_valid = self.particle(complex, *member, out, depth + 1);
                    out.truncate(if is_valid { out.len() } else { before });
                    is_valid
                }),
                _ => {
                    node.members
                        .iter()
                        .filter(|member| !self.particle(complex, **member, out, depth + 1))
                        .count()
                        == 0
                }
            };
        }
        is_valid
    }

    fn child(&mut self, declaration: &Declaration, out: &mut Vec<Content>, depth: usize) -> bool {
        self.room.spend(declaration.name.len());
        let (child, is_valid) = self.element(declaration, &declaration.name, depth);
        out.push(Content::Element(child));
        is_valid
    }

    fn text(&mut self, declaration: &Declaration, of: Ref) -> Option<String> {
        let text = match of {
            _ if self.room.0 == 0 => None,
            _ if declaration.value.is_some() => declaration.value.clone(),
            Ref::Builtin(_) => search(self.types, of),
            Ref::Defined(id) => self.texts.entry(id).or_insert_with(|| search(self.types, of)).clone(),
        };
        text.filter(|text| self.room.spend(text.len()))
    }
}

/// The first valid text of those that the facets suggest.
fn search(types: Types, of: Ref) -> Option<String> {
    let facets = types.facets(of);
    let limits = || facets.clone().flat_map(|facets| &facets.limits);
    let length = limits()
        .filter(|(limit, _)| **limit <= Limit::MinLength)
        .filter_map(|(_, it)| it.parse().ok())
        .max();
    let length = length.unwrap_or(0).min(MAX_LENGTH);
    let bounds: Vec<_> = limits()
        .filter(|(limit, _)| **limit >= Limit::MinInclusive)
        .map(|(_, it)| it)
        .collect();
    let mut guesses = Vec::new();
    match types.variety(of) {
        Variety::Atomic(Builtin::HexBinary) => guesses.push("00".repeat(length)),
        Variety::Atomic(Builtin::Base64Binary) => guesses.push(STANDARD.encode(vec![0; length])),
        Variety::Atomic(builtin) => guesses.extend([builtin.sample().into(), "a".repeat(length)]),
        Variety::List(item) => {
            let item = search(types, item).filter(|it| (1..=MAX_LENGTH).contains(&(it.len() * length.max(1))));
            guesses.extend([
                String::new(),
                vec![item.as_deref().unwrap_or("a"); length.max(1)].join(" "),
            ]);
        }
        Variety::Union(members) => guesses.extend(members.iter().filter_map(|member| search(types, *member))),
    }
    // An exclusive bound is no value itself, so try beside it and between.
    let numbers: Vec<f64> = bounds.iter().filter_map(|bound| bound.parse().ok()).collect();
    let between = numbers.windows(2).map(|pair| f64::midpoint(pair[0], pair[1]));
    guesses.extend(bounds.iter().map(|bound| bound.to_string()));
    guesses.extend(
        numbers
            .iter()
            .flat_map(|it| [it + 1.0, it - 1.0])
            .chain(between)
            .map(|it| it.to_string()),
    );
    for time in bounds.iter().filter_map(|bound| parse_date_time(bound)) {
        let days =
            [86_400_000, -86_400_000].map(|day| chrono::DateTime::from_timestamp_millis(time.saturating_add(day)));
        for day in days.into_iter().flatten() {
            guesses.extend([day.date_naive().to_string(), format!("{:?}", day.naive_utc())]);
        }
    }
    let enumerated = facets.clone().flat_map(|facets| facets.enumeration.iter().cloned());
    let samples = facets
        .clone()
        .flat_map(|facets| &facets.patterns)
        .take(8)
        .filter_map(|it| pattern::sample(it));
    enumerated
        .chain(guesses)
        .chain(samples)
        .find(|text| types.value(of, text).is_ok())
}
