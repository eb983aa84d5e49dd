//! Reading simple types.

use super::{Progress, Reader, Source, each, parts, setting};
use crate::{
    Element,
    schema::{
        builtin::words,
        model::{Definition, Fuel, Kind, Ref, Types},
        short,
        simple::{Facets, Limit},
    },
};
use serde_json::{from_value, json};

impl<'a> Reader<'a> {
    /// Keeps a definition if it is sound.
    pub(super) fn settle(&mut self, id: usize, definition: Definition, source: &Element) -> Option<()> {
        let is_simple = !matches!(definition, Definition::Complex(_) | Definition::Globals(_));
        self.definitions[id] = definition;
        let prepared = is_simple.then(|| Types(&self.definitions).prepare(Ref::Defined(id), &mut self.pattern_budget));
        let Some(Err(message)) = prepared else { return Some(()) };
        self.definitions[id] = Definition::Missing;
        self.fail(source, message)
    }

    /// A type that has no `simpleType` of its own.
    pub(super) fn define(&mut self, definition: Definition, source: &'a Element) -> Option<Ref> {
        let id = self.sources.len();
        let of = self.add(Source::Type(source));
        self.sources[id].1 = Progress::Done;
        self.settle(id, definition, source).map(|()| of)
    }

    pub(super) fn force_simple(&mut self, of: Ref, user: &Element) -> Option<Ref> {
        // A complex type may be the one being read, which is no cycle.
        let is_complex = self.source(of).is_some_and(|source| source.name == "complexType");
        if is_complex || matches!(Types(&self.definitions).kind(of), Kind::Any) {
            return self.fail(user, "a simple type is needed here");
        }
        self.force(of, user)
    }

    pub(super) fn source(&self, of: Ref) -> Option<&'a Element> {
        let Ref::Defined(id) = of else { return None };
        if let Source::Type(source) = self.sources[id].0 {
            Some(source)
        } else {
            None
        }
    }

    pub(super) fn simple_type(&mut self, source: &'a Element) -> Option<Definition> {
        let Some(way) = parts(source).next() else {
            return self.fail(source, "a `simpleType` needs a `restriction`, `list` or `union`");
        };
        let is_inner = |part: &&Element| part.name == "simpleType";
        let strays = parts(way).filter(|part| way.name != "restriction" && !is_inner(part));
        each(
            parts(source)
                .skip(1)
                .chain(strays)
                .map(|part| self.misplaced::<()>(part)),
        )?;
        match way.name.as_str() {
            "restriction" => {
                let base = self.named_or_inner(way, "base")?;
                self.restriction(base, parts(way).filter(|part| !is_inner(part)))
            }
            "list" => self.named_or_inner(way, "itemType").map(Definition::List),
            "union" => {
                let names = words(way.attribute("memberTypes").unwrap_or_default());
                let mut members = each(names.map(|name| self.type_named(name, way)))?;
                members.extend(parts(way).map(|inner| self.refer(inner)));
                if members.is_empty() {
                    return self.fail(way, "a `union` needs member types");
                }
                each(members.into_iter().map(|member| self.force_simple(member, way))).map(Definition::Union)
            }
            _ => self.misplaced(way),
        }
    }

    fn named_or_inner(&mut self, way: &'a Element, attribute: &str) -> Option<Ref> {
        let mut inner = way.all("simpleType");
        let of = match (setting(way, attribute), inner.next(), inner.next()) {
            (Some(name), None, _) => self.type_named(name, way)?,
            (None, Some(inner), None) => self.refer(inner),
            _ => {
                return self.fail(
                    way,
                    format!("a `{}` needs either `{attribute}` or one `simpleType`", way.name),
                );
            }
        };
        self.force_simple(of, way)
    }

    pub(super) fn restriction(&mut self, base: Ref, parts: impl Iterator<Item = &'a Element>) -> Option<Definition> {
        let mut facets = Facets::default();
        each(parts.map(|part| self.facet(base, part, &mut facets)))?;
        Some(Definition::Restriction(base, Box::new(facets)))
    }

    fn facet(&mut self, base: Ref, part: &Element, facets: &mut Facets) -> Option<()> {
        let name = part.name.as_str();
        let limit = from_value::<Limit>(json!(part.name)).ok();
        if limit.is_none() && !["enumeration", "pattern", "whiteSpace"].contains(&name) {
            return self.misplaced(part);
        }
        let Some(value) = part.attribute("value") else {
            return self.fail(part, format!("`{name}` needs a `value`"));
        };
        // Each is tried alone, so that a problem has the place of its facet.
        let mut alone = Facets::default();
        match (name, limit) {
            (_, Some(limit)) if facets.limits.contains_key(&limit) => {
                return self.fail(part, format!("`{name}` is given twice"));
            }
            (_, Some(limit)) => _ = alone.limits.insert(limit, value.trim().into()),
            ("enumeration", _) => alone.enumeration.push(value.into()),
            ("pattern", _) => alone.patterns.push(value.into()),
            _ => {
                let refusal = |_| format!("`{}` is not `preserve`, `replace` or `collapse`", short(value));
                alone.white_space = Some(self.told(part, from_value(json!(value.trim())).map_err(refusal))?);
            }
        }
        let before = self.pattern_budget.0;
        let mut trial = Fuel(before);
        let parsed = alone.parse(Types(&self.definitions), base, &mut trial);
        // A good pattern is paid for when its type is settled.
        if parsed.is_err() {
            self.pattern_budget.0 = trial.0;
        }
        self.told(part, parsed)?;
        self.make_room(part, (before - trial.0) / 16)?;
        facets.enumeration.append(&mut alone.enumeration);
        facets.patterns.append(&mut alone.patterns);
        facets.limits.append(&mut alone.limits);
        facets.white_space = alone.white_space.or(facets.white_space);
        Some(())
    }
}
