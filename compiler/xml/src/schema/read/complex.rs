//! Reading complex types. A base type is copied into those derived from it.

use super::{
    Reader, YAWL,
    declarations::weight,
    each,
    groups::{Attributes, weight_of},
    parts, setting,
};
use crate::{
    Element,
    schema::{
        builtin::Builtin,
        content::Model,
        model::{Complex, Definition, Kind, Particle, Ref, Term, Types, UNBOUNDED, Wildcard},
        short,
    },
};

fn is_attribute(part: &&Element) -> bool {
    ["attribute", "attributeGroup", "anyAttribute"].contains(&part.name.as_str())
}

/// An extension's content after its base's. Joining sequences keeps a long line of extensions shallow.
fn joined(base: Vec<Particle>, own: Vec<Particle>) -> Vec<Particle> {
    if base.len() <= 1 || own.len() <= 1 {
        return if own.len() > 1 { own } else { base };
    }
    let mut count = 0;
    let mut members = Vec::new();
    for particles in [base, own] {
        let (added, skipped) = match particles[0] {
            Particle {
                term: Term::Sequence(count),
                min: 1,
                max: 1,
            } => (count, 1),
            _ => (1, 0),
        };
        count += added;
        members.extend(particles.into_iter().skip(skipped));
    }
    [Particle {
        term: Term::Sequence(count),
        min: 1,
        max: 1,
    }]
    .into_iter()
    .chain(members)
    .collect()
}

impl<'a> Reader<'a> {
    pub(super) fn is_mixed(&mut self, source: &Element) -> Option<bool> {
        self.flag(
            source
                .child("complexContent")
                .filter(|it| it.attribute("mixed").is_some())
                .unwrap_or(source),
            "mixed",
        )
    }

    pub(super) fn complex_type(&mut self, source: &'a Element) -> Option<Definition> {
        self.check_spelling(source)?;
        let derived = parts(source)
            .next()
            .filter(|it| ["simpleContent", "complexContent"].contains(&it.name.as_str()));
        let (body, base) = match derived.map(|derived| (derived, parts(derived).next())) {
            None => (source, Some(Complex::default())),
            Some((derived, Some(way))) if ["extension", "restriction"].contains(&way.name.as_str()) => {
                each(
                    parts(source)
                        .skip(1)
                        .chain(parts(derived).skip(1))
                        .map(|part| self.misplaced::<()>(part)),
                )?;
                (way, self.base(way, derived.name == "simpleContent"))
            }
            Some((derived, _)) => return self.fail(derived, "an `extension` or a `restriction` is needed here"),
        };
        let attributes = self.attributes(parts(body).filter(is_attribute));
        let is_extension = body.name == "extension";
        let mut rest = parts(body).filter(|part| !is_attribute(part));
        let mut complex;
        if derived.is_some_and(|derived| derived.name == "simpleContent") {
            complex = base?;
            if is_extension {
                each(rest.map(|part| self.misplaced::<()>(part)))?;
            } else {
                let inner = body.child("simpleType").map(|inner| self.refer(inner));
                let text = self.force_simple(inner.or(complex.text).unwrap_or_default(), body)?;
                let restriction = self.restriction(text, rest.filter(|part| part.name != "simpleType"))?;
                complex.text = Some(self.define(restriction, body)?);
            }
            complex.content = Model::default();
        } else {
            let own = match rest.next() {
                Some(part) if ["element", "any"].contains(&part.name.as_str()) => self.misplaced(part),
                Some(part) => self.particle(part),
                None => Some(Vec::new()),
            };
            each(rest.map(|part| self.misplaced::<()>(part)))?;
            let own = own?;
            complex = base?;
            if complex.text.is_some() && (own.len() > 1 || !is_extension) {
                return self.fail(body, "the base type has simple content, so this needs `simpleContent`");
            }
            let inherited = if is_extension {
                complex.content.particles
            } else {
                Vec::new()
            };
            complex.content = self.told(body, Model::try_from(joined(inherited, own)))?;
            complex.mixed = self.is_mixed(source)? || is_extension && complex.mixed;
        }
        let Attributes { mut declared, wildcard } = attributes?;
        for inherited in complex.attributes {
            let own = declared
                .entry(inherited.name.clone())
                .or_insert_with(|| Some(inherited.clone()));
            if is_extension && own.get_or_insert_with(|| inherited.clone()) != &inherited {
                return self.fail(
                    body,
                    format!("the base type already has the attribute `{}`", short(&inherited.name)),
                );
            }
        }
        Some(Definition::Complex(Box::new(Complex {
            attributes: declared.into_values().flatten().collect(),
            any_attribute: wildcard.or(complex.any_attribute.filter(|_| is_extension)),
            r#abstract: self.flag(source, "abstract")?,
            unchecked: YAWL.elements().any(|global| std::ptr::eq(global, source)),
            ..complex
        })))
    }

    /// A copy of the base type, as a complex one.
    fn base(&mut self, way: &'a Element, is_simple: bool) -> Option<Complex> {
        let Some(name) = setting(way, "base") else {
            return self.fail(way, format!("`{}` needs a `base`", way.name));
        };
        let of = self.type_named(name, way)?;
        let of = self.has_room().and_then(|()| self.force(of, way))?;
        let base = match Types(&self.definitions).kind(of) {
            Kind::Complex(base) if !is_simple || base.text.is_some() || base.mixed && way.name == "restriction" => {
                base.clone()
            }
            Kind::Simple if is_simple => Complex {
                text: Some(of),
                ..Complex::default()
            },
            Kind::Any if way.name == "restriction" => Complex {
                text: is_simple.then_some(Ref::Builtin(Builtin::AnySimpleType)),
                ..Complex::default()
            },
            Kind::Any if !is_simple => {
                let any = Particle {
                    term: Term::Any(Wildcard::Skip),
                    min: 0,
                    max: UNBOUNDED,
                };
                let content = Model::try_from(vec![
                    Particle {
                        term: Term::Sequence(1),
                        min: 1,
                        max: 1,
                    },
                    any,
                ])
                .ok()?;
                Complex {
                    content,
                    mixed: true,
                    any_attribute: Some(Wildcard::Skip),
                    ..Complex::default()
                }
            }
            _ if is_simple => return self.fail(way, "`simpleContent` needs a base type that holds only text"),
            _ => return self.fail(way, "`complexContent` needs a complex base type"),
        };
        self.make_room(
            way,
            weight_of(&base.content.particles) + base.attributes.iter().map(weight).sum::<usize>(),
        )?;
        Some(base)
    }
}
