//! Reading groups of elements and of attributes. A named group is read once, and copied into its users.

use super::{Reader, declarations::weight, each, parts, setting};
use crate::{
    Element,
    schema::{
        builtin::Builtin,
        content::MAX_PARTICLES,
        model::{Declaration, Particle, Term, UNBOUNDED, Wildcard},
        short,
    },
};
use std::collections::BTreeMap;

#[derive(Clone, Default)]
pub struct Attributes {
    /// `None` is prohibited.
    pub declared: BTreeMap<String, Option<Declaration>>,
    pub wildcard: Option<Wildcard>,
}

pub fn weight_of(particles: &[Particle]) -> usize {
    particles
        .iter()
        .map(|it| {
            if let Term::Element(declaration) = &it.term {
                weight(declaration)
            } else {
                128
            }
        })
        .sum()
}

impl<'a> Reader<'a> {
    fn occurs(&mut self, source: &Element, name: &str) -> Option<u32> {
        match setting(source, name) {
            None => Some(1),
            Some("unbounded") if name == "maxOccurs" => Some(UNBOUNDED),
            // No data has as many children as a count that is too large to hold.
            Some(text) if Builtin::NonNegativeInteger.parse(text).is_some() => {
                Some(text.trim_start_matches('-').parse().unwrap_or(UNBOUNDED))
            }
            Some(text) => self.fail(source, format!("`{name}` is `{}`; expected a count", short(text))),
        }
    }

    /// A particle and its members, or nothing if it may not occur.
    pub(super) fn particle(&mut self, source: &'a Element) -> Option<Vec<Particle>> {
        self.check_spelling(source)?;
        let min = self.occurs(source, "minOccurs");
        let max = self.occurs(source, "maxOccurs");
        let single = |term| vec![Particle { term, min: 1, max: 1 }];
        let mut particles = match source.name.as_str() {
            "element" => single(Term::Element(self.local(source)?)),
            "any" => single(Term::Any(self.wildcard(source, "element")?)),
            "group" => self.target(source).and_then(|group| self.group(group, source))?,
            kind @ ("sequence" | "choice" | "all") => {
                let members = self.nested(source, |reader| each(parts(source).map(|part| reader.particle(part))))?;
                let count = members.iter().filter(|member| !member.is_empty()).count();
                let mut particles = single(match kind {
                    "sequence" => Term::Sequence(count),
                    "choice" => Term::Choice(count),
                    _ => Term::All(count),
                });
                particles.extend(members.into_iter().flatten());
                particles
            }
            _ => return self.misplaced(source),
        };
        match (min?, max?, particles.first_mut()) {
            (min, max, _) if min > max => return self.fail(source, "`minOccurs` is more than `maxOccurs`"),
            (min, max @ 1.., Some(whole)) => (whole.min, whole.max) = (min, max),
            _ => particles.clear(),
        }
        if particles.len() > MAX_PARTICLES {
            return self.fail(
                source,
                format!("a type may have at most {MAX_PARTICLES} elements and groups"),
            );
        }
        Some(particles)
    }

    /// Reads a group that is not known yet, unless it is being read.
    fn opened<T>(&mut self, group: &Element, user: &Element, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        if self.open.contains(&std::ptr::from_ref(group)) {
            return self.fail(user, "this group contains itself");
        }
        self.open.push(group);
        let result = self.nested(user, read);
        self.open.pop();
        result
    }

    pub(super) fn group(&mut self, group: &'a Element, user: &Element) -> Option<Vec<Particle>> {
        self.has_room()?;
        let key = std::ptr::from_ref(group);
        if !self.groups.contains_key(&key) {
            let read = self.opened(group, user, |reader| match parts(group).collect::<Vec<_>>()[..] {
                [only] if ["sequence", "choice", "all"].contains(&only.name.as_str()) => reader.particle(only),
                _ => reader.fail(group, "a `group` needs one `sequence`, `choice` or `all`"),
            });
            self.groups.insert(key, read);
        }
        self.make_room(user, weight_of(self.groups[&key].as_ref()?))?;
        self.groups[&key].clone()
    }

    pub(super) fn attribute_group(&mut self, group: &'a Element, user: &Element) -> Option<Attributes> {
        self.has_room()?;
        let key = std::ptr::from_ref(group);
        if !self.attribute_groups.contains_key(&key) {
            let read = self.opened(group, user, |reader| reader.attributes(parts(group)));
            self.attribute_groups.insert(key, read);
        }
        let declared = &self.attribute_groups[&key].as_ref()?.declared;
        self.make_room(
            user,
            declared
                .iter()
                .map(|(name, it)| name.len() + it.as_ref().map_or(128, weight))
                .sum(),
        )?;
        self.attribute_groups[&key].clone()
    }

    pub(super) fn attributes(&mut self, parts: impl Iterator<Item = &'a Element>) -> Option<Attributes> {
        let mut all = Attributes::default();
        each(parts.map(|part| {
            let added = match part.name.as_str() {
                "attribute" => self.attribute(part)?,
                "attributeGroup" => self.target(part).and_then(|group| self.attribute_group(group, part))?,
                "anyAttribute" => {
                    all.wildcard = Some(self.wildcard(part, "attribute")?);
                    return Some(());
                }
                _ => return self.misplaced(part),
            };
            all.wildcard = all.wildcard.or(added.wildcard);
            for (name, declaration) in added.declared {
                if *all.declared.entry(name.clone()).or_insert_with(|| declaration.clone()) != declaration {
                    return self.fail(part, format!("the attribute `{}` is declared twice", short(&name)));
                }
            }
            Some(())
        }))?;
        Some(all)
    }

    fn attribute(&mut self, source: &'a Element) -> Option<Attributes> {
        let declaration = self.local(source)?;
        let name = declaration.name.clone();
        let declaration = match setting(source, "use").unwrap_or("optional") {
            "optional" => Some(declaration),
            "required" => Some(Declaration {
                required: true,
                ..declaration
            }),
            "prohibited" => None,
            other => {
                return self.fail(
                    source,
                    format!("`{}` is not `optional`, `required` or `prohibited`", short(other)),
                );
            }
        };
        Some(Attributes {
            declared: [(name, declaration)].into(),
            wildcard: None,
        })
    }
}
