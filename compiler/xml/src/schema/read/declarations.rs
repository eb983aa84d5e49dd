//! Reading elements, attributes and wildcards.

use super::{Reader, Source, each, parts, setting};
use crate::{
    Element,
    schema::{
        builtin::{Builtin, words},
        model::{Declaration, Definition, Ref, Types, Wildcard},
        short,
    },
};

/// About the bytes that a copy takes.
pub fn weight(declaration: &Declaration) -> usize {
    128 + declaration.name.len() + declaration.value.as_ref().map_or(0, String::len)
}

impl<'a> Reader<'a> {
    /// A local element or attribute, which may refer to a global one.
    pub(super) fn local(&mut self, source: &'a Element) -> Option<Declaration> {
        let Some(name) = setting(source, "ref") else {
            return self.declaration(source);
        };
        if source.attribute("name").or(source.attribute("type")).is_some() || parts(source).next().is_some() {
            return self.fail(source, "a `ref` cannot have a name or a type beside it");
        }
        let global = match name.strip_prefix("xml:").filter(|_| source.name == "attribute") {
            Some(name @ ("lang" | "space" | "base" | "id")) => Declaration {
                name: name.into(),
                of: Ref::Builtin(Builtin::String),
                ..Declaration::default()
            },
            _ => {
                let global = self.target(source)?;
                self.make_room(source, 128 * (global.children.len() + global.attributes.len()))?;
                self.declaration(global)?
            }
        };
        self.with_value(source, global)
    }

    pub(super) fn declaration(&mut self, source: &'a Element) -> Option<Declaration> {
        self.check_spelling(source)?;
        let is_element = source.name == "element";
        let is_type = |part: &&Element| part.name == "simpleType" || is_element && part.name == "complexType";
        let mut is_sound = each(
            parts(source)
                .filter(|it| !is_type(it))
                .map(|it| self.misplaced::<()>(it)),
        )
        .is_some();
        if source.attribute("substitutionGroup").is_some() || self.flag(source, "abstract")? {
            self.fail::<()>(source, "substitution groups and abstract elements are not supported");
            is_sound = false;
        }
        let mut inner = parts(source).filter(is_type);
        let of = match (setting(source, "type"), inner.next(), inner.next()) {
            (Some(name), None, _) => self.type_named(name, source),
            (None, Some(inner), None) => Some(self.refer(inner)),
            (None, None, _) => Some(Ref::Builtin(if is_element {
                Builtin::AnyType
            } else {
                Builtin::AnySimpleType
            })),
            _ => self.fail(source, format!("this `{}` has more than one type", source.name)),
        };
        let of = if is_element {
            of
        } else {
            of.and_then(|of| self.force_simple(of, source))
        };
        let name = self.name(source);
        let nillable = self.flag(source, "nillable");
        let declaration = Declaration {
            name: name?.into(),
            of: of?,
            nillable: nillable?,
            ..Declaration::default()
        };
        self.with_value(source, declaration).filter(|_| is_sound)
    }

    fn with_value(&mut self, source: &'a Element, declaration: Declaration) -> Option<Declaration> {
        let (value, fixed) = match (source.attribute("default"), source.attribute("fixed")) {
            (Some(_), Some(_)) => return self.fail(source, "`default` and `fixed` exclude each other"),
            (Some(value), _) => (value, false),
            (_, Some(value)) => (value, true),
            _ => return self.make_room(source, weight(&declaration)).map(|()| declaration),
        };
        self.make_room(source, weight(&declaration) + value.len())?;
        // A type with elements in it may be the one being read, so it is judged by its looks.
        match self
            .source(declaration.of)
            .filter(|it| it.name == "complexType" && it.child("simpleContent").is_none())
        {
            Some(complex) if self.is_mixed(complex)? => {}
            Some(_) => {
                return self.fail(
                    source,
                    "only an element that holds text can have a default or fixed value",
                );
            }
            None => {
                let of = self.force(declaration.of, source)?;
                let types = Types(&self.definitions);
                let refusal = |expected| format!("the value is `{}`; expected {expected}", short(value));
                let checked = types.value(types.of_text(of), value).map_err(refusal);
                self.told(source, checked)?;
            }
        }
        Some(Declaration {
            value: Some(value.into()),
            fixed,
            ..declaration
        })
    }

    pub(super) fn wildcard(&mut self, source: &Element, kind: &'static str) -> Option<Wildcard> {
        // The tree has no namespaces, and nothing here declares what is in a foreign one.
        let is_own = |namespace| ["##any", "##local", "##targetNamespace"].contains(&namespace);
        let is_foreign = !words(source.attribute("namespace").unwrap_or("##any")).any(is_own);
        let wildcard = match setting(source, "processContents").unwrap_or("strict") {
            "skip" => return Some(Wildcard::Skip),
            "lax" | "strict" if is_foreign => return Some(Wildcard::Skip),
            "lax" => Wildcard::Lax,
            "strict" => Wildcard::Strict,
            other => return self.fail(source, format!("`{}` is not `strict`, `lax` or `skip`", short(other))),
        };
        let globals = self
            .wild
            .get(kind)
            .copied()
            .unwrap_or_else(|| self.add(Source::Globals(kind)));
        self.wild.insert(kind, globals);
        Some(wildcard(globals))
    }

    pub(super) fn all_globals(&mut self, kind: &str) -> Option<Definition> {
        let sources: Vec<_> = self
            .globals
            .iter()
            .filter(|(key, _)| key.0 == kind)
            .map(|(_, it)| *it)
            .collect();
        each(sources.into_iter().map(|source| self.declaration(source))).map(Definition::Globals)
    }
}
