//! Simple types: facets, lists and unions.

use super::{
    atom::Atom,
    builtin::{Builtin, WhiteSpace, words},
    listed,
    model::{Definition, Fuel, Ref, Types, is_default},
    pattern, short,
};
use regex::Regex;
use serde::{Deserialize, Serialize};
use std::{
    cmp::Ordering::{self, Equal, Greater, Less},
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, OnceLock},
};

/// How many types a simple type may be made of, counting each use. This bounds all recursion over one.
const MAX_PARTS: usize = 64;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Facets {
    #[serde(skip_serializing_if = "is_default")]
    pub enumeration: Vec<String>,
    /// One of them must match.
    #[serde(skip_serializing_if = "is_default")]
    pub patterns: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub white_space: Option<WhiteSpace>,
    #[serde(skip_serializing_if = "is_default")]
    pub limits: BTreeMap<Limit, String>,
    #[serde(skip)]
    pub prepared: OnceLock<Arc<Prepared>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Limit {
    Length,
    MinLength,
    MaxLength,
    TotalDigits,
    FractionDigits,
    MinInclusive,
    MinExclusive,
    MaxInclusive,
    MaxExclusive,
}

impl Limit {
    /// How what is measured may compare with the limit, and the words for that.
    fn rule(self) -> (&'static [Ordering], &'static str, &'static str) {
        match self {
            Self::Length => (&[Equal], "a length of ", ""),
            Self::MinLength => (&[Equal, Greater], "a length of at least ", ""),
            Self::MaxLength => (&[Equal, Less], "a length of at most ", ""),
            Self::TotalDigits => (&[Equal, Less], "at most ", " digits"),
            Self::FractionDigits => (&[Equal, Less], "at most ", " digits after the point"),
            Self::MinInclusive => (&[Equal, Greater], "at least ", ""),
            Self::MinExclusive => (&[Greater], "more than ", ""),
            Self::MaxInclusive => (&[Equal, Less], "at most ", ""),
            Self::MaxExclusive => (&[Less], "less than ", ""),
        }
    }
}

/// The facets, parsed once.
#[derive(Debug, Default)]
pub struct Prepared {
    enumeration: BTreeSet<Atom>,
    patterns: Vec<Regex>,
    counts: Vec<(Limit, usize)>,
    bounds: Vec<(Limit, Atom)>,
}

/// What a simple type is beneath its restrictions.
#[derive(Clone, Copy)]
pub enum Variety<'a> {
    Atomic(Builtin),
    List(Ref),
    Union(&'a [Ref]),
}

impl<'a> Types<'a> {
    pub fn variety(self, of: Ref) -> Variety<'a> {
        match (of, self.definition(of)) {
            (Ref::Builtin(it), _) => it
                .item()
                .map_or(Variety::Atomic(it), |item| Variety::List(Ref::Builtin(item))),
            (_, Some(Definition::Restriction(base, _))) => self.variety(*base),
            (_, Some(Definition::List(item))) => Variety::List(*item),
            (_, Some(Definition::Union(members))) => Variety::Union(members),
            _ => Variety::Atomic(Builtin::AnySimpleType),
        }
    }

    /// Those of each restriction, the most derived first.
    pub fn facets(self, mut of: Ref) -> impl Iterator<Item = &'a Facets> + Clone {
        std::iter::from_fn(move || {
            let Definition::Restriction(base, facets) = self.definition(of)? else {
                return None;
            };
            of = *base;
            Some(&**facets)
        })
    }

    pub fn white_space(self, of: Ref) -> WhiteSpace {
        match self.variety(of) {
            Variety::Atomic(it) => self
                .facets(of)
                .find_map(|facets| facets.white_space)
                .unwrap_or(it.white_space()),
            Variety::List(_) => WhiteSpace::Collapse,
            Variety::Union(_) => WhiteSpace::Preserve,
        }
    }

    /// The first member of a union that takes the text.
    pub fn member(self, members: &[Ref], text: &str) -> Option<(Ref, Atom)> {
        members
            .iter()
            .find_map(|member| Some((*member, self.value(*member, text).ok()?)))
    }

    /// The value of a text, or what was expected.
    pub fn value(self, of: Ref, text: &str) -> Result<Atom, String> {
        let mut text = self.white_space(of).apply(text);
        let mut root = of;
        while let Some(Definition::Restriction(base, _)) = self.definition(root) {
            root = *base;
        }
        let value = match (root, self.variety(root)) {
            (Ref::Builtin(it), _) | (_, Variety::Atomic(it)) => {
                it.parse(&text).ok_or_else(|| format!("a valid xs:{}", it.name()))?
            }
            (_, Variety::List(item)) => {
                let items = words(&text)
                    .map(|word| self.value(item, word))
                    .collect::<Result<_, _>>();
                Atom::List(items.map_err(|expected| format!("a list, each item {expected}"))?)
            }
            (_, Variety::Union(members)) => {
                let (member, value) = self
                    .member(members, &text)
                    .ok_or("a value of one of the union's types")?;
                text = self.white_space(member).apply(&text).into_owned().into();
                value
            }
        };
        // XML Schema gives qualified names no length.
        let has_length = !matches!(root, Ref::Builtin(Builtin::QName | Builtin::Notation));
        self.facets(of)
            .try_for_each(|facets| facets.check(&text, &value, has_length))?;
        Ok(value)
    }

    /// Checks that a type is simple, finite and sound, and parses its facets. Nothing else here may come before it.
    pub fn prepare(self, of: Ref, budget: &mut Fuel) -> Result<(), String> {
        self.prepare_part(of, budget, &mut Fuel(MAX_PARTS + 1))
    }

    fn prepare_part(self, of: Ref, budget: &mut Fuel, parts: &mut Fuel) -> Result<(), String> {
        if !parts.spend(1) {
            return Err(format!("a simple type may be made of at most {MAX_PARTS} types"));
        }
        match self.definition(of) {
            None if matches!(of, Ref::Builtin(it) if it != Builtin::AnyType) => Ok(()),
            Some(Definition::Union(members)) => members.iter().try_for_each(|it| self.prepare_part(*it, budget, parts)),
            Some(Definition::List(item)) => {
                self.prepare_part(*item, budget, parts)?;
                if self.has_lists(*item) {
                    Err("the items of a list cannot be lists".into())
                } else {
                    Ok(())
                }
            }
            Some(Definition::Restriction(base, facets)) => {
                self.prepare_part(*base, budget, parts)?;
                if facets.prepared.get().is_none() {
                    _ = facets.prepared.set(Arc::new(facets.parse(self, *base, budget)?));
                }
                Ok(())
            }
            _ => Err("a simple type is needed here".into()),
        }
    }

    pub fn has_lists(self, of: Ref) -> bool {
        match self.variety(of) {
            Variety::Atomic(_) => false,
            Variety::List(_) => true,
            Variety::Union(members) => members.iter().any(|member| self.has_lists(*member)),
        }
    }
}

impl Facets {
    pub fn parse(&self, types: Types, base: Ref, budget: &mut Fuel) -> Result<Prepared, String> {
        let mut prepared = Prepared::default();
        let misfit =
            |text: &str, expected: &str| format!("the facet's value is `{}`; expected {expected}", short(text));
        for text in &self.enumeration {
            prepared
                .enumeration
                .insert(types.value(base, text).map_err(|expected| misfit(text, &expected))?);
        }
        prepared.patterns = self
            .patterns
            .iter()
            .map(|it| pattern::compile(it, budget))
            .collect::<Result<_, _>>()?;
        if self.white_space.is_some_and(|own| own < types.white_space(base)) {
            return Err("`whiteSpace` cannot keep more than the base type does".into());
        }
        for (limit, text) in &self.limits {
            let text = text.trim();
            match (*limit, types.variety(base)) {
                (limit, Variety::Atomic(it)) if limit >= Limit::MinInclusive && it.is_ordered() => {
                    let bound = it
                        .parse(text)
                        .ok_or_else(|| misfit(text, &format!("a valid xs:{}", it.name())))?;
                    prepared.bounds.push((limit, bound));
                    continue;
                }
                (Limit::TotalDigits | Limit::FractionDigits, Variety::Atomic(it))
                    if it == Builtin::Decimal || it.range().is_some() => {}
                (limit, Variety::List(_)) if limit <= Limit::MaxLength => {}
                (limit, Variety::Atomic(it))
                    if limit <= Limit::MaxLength && !it.is_ordered() && it != Builtin::Boolean => {}
                _ => {
                    return Err(
                        format!("{} does not apply to this base type", serde_json::json!(limit)).replace('"', "`")
                    );
                }
            }
            prepared
                .counts
                .push((*limit, text.parse().map_err(|_| misfit(text, "a count"))?));
        }
        Ok(prepared)
    }

    fn check(&self, text: &str, value: &Atom, has_length: bool) -> Result<(), String> {
        let Some(prepared) = self.prepared.get() else {
            return Ok(());
        };
        if !prepared.enumeration.is_empty() && !prepared.enumeration.contains(value) {
            return Err(listed(self.enumeration.iter().map(String::as_str)));
        }
        if !prepared.patterns.is_empty() && !prepared.patterns.iter().any(|pattern| pattern.is_match(text)) {
            return Err(format!(
                "a match of {}",
                listed(self.patterns.iter().map(String::as_str))
            ));
        }
        let counts = prepared.counts.iter().filter_map(|(limit, count)| {
            let measure = match (limit, value) {
                (Limit::TotalDigits, Atom::Decimal(it)) => it.whole.len() + it.fraction.len(),
                (Limit::FractionDigits, Atom::Decimal(it)) => it.fraction.len(),
                _ => value.length().filter(|_| has_length)?,
            };
            Some((limit, Some(measure.cmp(count))))
        });
        for (limit, order) in counts.chain(
            prepared
                .bounds
                .iter()
                .map(|(limit, bound)| (limit, value.compare(bound))),
        ) {
            let (allowed, before, after) = limit.rule();
            if !order.is_some_and(|order| allowed.contains(&order)) {
                return Err(format!("{before}{}{after}", short(&self.limits[limit])));
            }
        }
        Ok(())
    }
}
