//! A type on its own, and the checks on one that is read back. A built-in type is stored as its name.

use super::{
    Schema, Type,
    builtin::is_name,
    model::{Declaration, Definition, Ref, Types},
    pattern,
};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{Error, MapAccess, Visitor, value::MapAccessDeserializer},
};
use std::{collections::BTreeMap, fmt, sync::Arc};

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    /// Of a built-in type.
    #[serde(skip)]
    pub name: Option<String>,
    pub root: Declaration,
    pub types: Vec<Definition>,
}

impl Table {
    /// Copies what `root` reaches, unless some of that has a problem.
    pub fn reached(all: &[Definition], mut root: Declaration) -> Option<Self> {
        let mut order = Vec::new();
        let mut ids = BTreeMap::new();
        let mut types = Vec::new();
        let mut renumber = |of: &mut Ref, order: &mut Vec<usize>| {
            if let Ref::Defined(id) = of {
                *id = *ids.entry(*id).or_insert_with(|| {
                    order.push(*id);
                    order.len() - 1
                });
            }
        };
        renumber(&mut root.of, &mut order);
        while let Some(id) = order.get(types.len()) {
            let mut definition = all.get(*id).filter(|it| !matches!(it, Definition::Missing))?.clone();
            for of in definition.references() {
                renumber(of, &mut order);
            }
            types.push(definition);
        }
        Some(Self {
            name: None,
            root,
            types,
        })
    }

    /// What the rest of the module relies on: references lead somewhere, and simple types end.
    fn check(&mut self) -> Result<(), String> {
        let count = self.types.len();
        let is_dangling = |of: &mut Ref| matches!(of, Ref::Defined(id) if *id >= count);
        if self
            .types
            .iter_mut()
            .flat_map(Definition::references)
            .chain([&mut self.root.of])
            .any(is_dangling)
        {
            return Err("it refers to a type that it does not hold".into());
        }
        let types = Types(&self.types);
        let budget = &mut pattern::budget();
        for (id, definition) in self.types.iter().enumerate() {
            let declarations = match definition {
                Definition::Globals(globals) => globals,
                Definition::Complex(complex) => {
                    let mut simple = complex
                        .attributes
                        .iter()
                        .map(|attribute| attribute.of)
                        .chain(complex.text);
                    simple.try_for_each(|of| types.prepare(of, budget))?;
                    &complex.attributes
                }
                _ => {
                    types.prepare(Ref::Defined(id), budget)?;
                    continue;
                }
            };
            if !declarations.is_sorted_by(|a, b| a.name < b.name) || !declarations.iter().all(|it| is_name(&it.name)) {
                return Err("its declarations are not XML names in order".into());
            }
        }
        let mut all = self.types.iter().flat_map(Definition::declarations).chain([&self.root]);
        let is_sound = all.all(|it| {
            it.value
                .as_ref()
                .is_none_or(|value| types.value(types.of_text(it.of), value).is_ok())
        });
        if is_sound {
            Ok(())
        } else {
            Err("a default or fixed value does not fit its type".into())
        }
    }
}

impl Serialize for Type {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0.name {
            Some(name) => name.serialize(serializer),
            None => self.0.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Type {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NameOrTable)
    }
}

struct NameOrTable;

impl<'de> Visitor<'de> for NameOrTable {
    type Value = Type;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("the name of a built-in XML type, or a table of types")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<Type, E> {
        Schema::default().type_named(name).map_err(E::custom)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Type, A::Error> {
        let mut table = Table::deserialize(MapAccessDeserializer::new(map))?;
        table
            .check()
            .map_err(|why| A::Error::custom(format!("this XML type is damaged: {why}")))?;
        Ok(Type(Arc::new(table)))
    }
}
