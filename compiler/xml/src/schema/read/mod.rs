//! From a `<schema>` to definitions. An element refers to its type by number, and the type is read later, so only
//! derivations and groups recurse.

mod complex;
mod declarations;
mod groups;
mod simple;

use super::{
    Schema,
    builtin::{Builtin, is_name},
    model::{Definition, Fuel, Particle, Ref},
    no_such_type, pattern, short, split_name,
};
use crate::{Element, Problem};
use groups::Attributes;
use std::{collections::BTreeMap, sync::LazyLock};

/// Of derivations, groups and references to groups together.
const MAX_NESTING: usize = 64;
/// About the bytes that copies of groups, base types and global declarations may take.
const MAX_COPIED: usize = 32 << 20;

static YAWL: LazyLock<Element> = LazyLock::new(|| Element::parse(include_str!("yawl.xsd")).unwrap_or_default());

/// YAWL's own types.
pub fn yawl() -> &'static Schema {
    static SCHEMA: LazyLock<Schema> = LazyLock::new(|| read(&YAWL).0);
    &SCHEMA
}

/// The name of a global's kind, with both kinds of type as `type`, and its own name.
type Key<'a> = (&'a str, &'a str);

/// A method that gives `None` has told why in `problems`, or depends on something that has.
struct Reader<'a> {
    globals: BTreeMap<Key<'a>, &'a Element>,
    definitions: Vec<Definition>,
    /// For each definition.
    sources: Vec<(Source<'a>, Progress)>,
    /// By the address of the source, since built trees have no offsets.
    ids: BTreeMap<*const Element, usize>,
    groups: BTreeMap<*const Element, Option<Vec<Particle>>>,
    attribute_groups: BTreeMap<*const Element, Option<Attributes>>,
    /// The groups being read.
    open: Vec<*const Element>,
    /// The definitions of all global elements and of all global attributes, once a wildcard needs them.
    wild: BTreeMap<&'static str, Ref>,
    depth: usize,
    room: Fuel,
    pattern_budget: Fuel,
    problems: Vec<Problem>,
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Type(&'a Element),
    Globals(&'static str),
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Waiting,
    Reading,
    Done,
}

pub fn read(schema: &Element) -> (Schema, Vec<Problem>) {
    let mut reader = Reader {
        globals: BTreeMap::new(),
        definitions: Vec::new(),
        sources: Vec::new(),
        ids: BTreeMap::new(),
        groups: BTreeMap::new(),
        attribute_groups: BTreeMap::new(),
        open: Vec::new(),
        wild: BTreeMap::new(),
        depth: 0,
        room: Fuel(MAX_COPIED),
        pattern_budget: pattern::budget(),
        problems: Vec::new(),
    };
    let globals: Vec<_> = parts(schema)
        .filter_map(|global| Some((reader.register(global)?, global)))
        .collect();
    let mut result = Schema::default();
    for ((kind, name), global) in globals {
        match kind {
            "type" => _ = result.types.insert(name.into(), reader.refer(global)),
            "element" => _ = result.elements.insert(name.into(), reader.declaration(global)),
            "attribute" => _ = reader.declaration(global),
            "group" => _ = reader.group(global, global),
            _ => _ = reader.attribute_group(global, global),
        }
    }
    let mut id = 0;
    while id < reader.sources.len() {
        reader.force(Ref::Defined(id), schema);
        id += 1;
    }
    result.definitions = reader.definitions;
    reader
        .problems
        .sort_by(|a, b| (a.offset, &a.message).cmp(&(b.offset, &b.message)));
    reader.problems.dedup();
    (result, reader.problems)
}

/// The children that mean something.
fn parts(element: &Element) -> impl Iterator<Item = &Element> + Clone {
    element.elements().filter(|child| child.name != "annotation")
}

fn setting<'a>(element: &'a Element, name: &str) -> Option<&'a str> {
    element.attribute(name).map(str::trim)
}

/// Goes on after a failure, so that every problem is told.
fn each<T>(results: impl Iterator<Item = Option<T>>) -> Option<Vec<T>> {
    results.collect::<Vec<_>>().into_iter().collect()
}

impl<'a> Reader<'a> {
    fn fail<T>(&mut self, at: &Element, message: impl Into<String>) -> Option<T> {
        self.problems.push(Problem::at(at.offset, message));
        None
    }

    fn told<T>(&mut self, at: &Element, result: Result<T, String>) -> Option<T> {
        result.map_or_else(|message| self.fail(at, message), Some)
    }

    fn misplaced<T>(&mut self, part: &Element) -> Option<T> {
        let name = short(&part.name);
        let message = match name.as_str() {
            "import" | "include" | "redefine" | "override" => {
                format!("`{name}` is not supported, and nothing is fetched; declare the types in this schema")
            }
            "key" | "keyref" | "unique" => format!("the identity constraint `{name}` is not supported"),
            _ => format!("`{name}` has no place here in XML Schema 1.0"),
        };
        self.fail(part, message)
    }

    /// A misspelt `maxOccurs` must not pass as the default. Other attributes may be another vocabulary's.
    fn check_spelling(&mut self, element: &Element) -> Option<()> {
        const KNOWN: [&str; 9] = [
            "minOccurs",
            "maxOccurs",
            "type",
            "nillable",
            "default",
            "fixed",
            "use",
            "mixed",
            "processContents",
        ];
        let slip = element.attributes.iter().find_map(|(name, _)| {
            let is_near = |known: &&str| {
                [*known, known.trim_end_matches('s')]
                    .iter()
                    .any(|it| it.eq_ignore_ascii_case(name))
            };
            Some((name, KNOWN.into_iter().find(is_near).filter(|known| known != name)?))
        });
        slip.map_or(Some(()), |(name, known)| {
            self.fail(element, format!("`{name}` is unknown; write `{known}`"))
        })
    }

    fn flag(&mut self, element: &Element, name: &str) -> Option<bool> {
        match setting(element, name) {
            None | Some("false" | "0") => Some(false),
            Some("true" | "1") => Some(true),
            Some(other) => self.fail(
                element,
                format!("`{name}` is `{}`; expected `true` or `false`", short(other)),
            ),
        }
    }

    fn name(&mut self, element: &'a Element) -> Option<&'a str> {
        match setting(element, "name") {
            Some(name) if is_name(name) => Some(name),
            Some(name) => self.fail(element, format!("`{}` is not an XML name", short(name))),
            None => self.fail(element, format!("this `{}` needs a `name`", element.name)),
        }
    }

    fn register(&mut self, global: &'a Element) -> Option<Key<'a>> {
        let kind = match global.name.as_str() {
            "simpleType" | "complexType" => "type",
            kind @ ("element" | "attribute" | "group" | "attributeGroup") => kind,
            "notation" => return None,
            _ => return self.misplaced(global),
        };
        let key = (kind, self.name(global)?);
        if self.globals.contains_key(&key) {
            return self.fail(global, format!("the {kind} `{}` is declared twice", short(key.1)));
        }
        self.globals.insert(key, global);
        Some(key)
    }

    /// The global that an element's `ref` names.
    fn target(&mut self, user: &'a Element) -> Option<&'a Element> {
        let kind = user.name.as_str();
        let Some(name) = setting(user, "ref") else {
            return self.fail(user, format!("this `{kind}` needs a `ref`"));
        };
        let found = self.globals.get(&(kind, split_name(name).1)).copied();
        found.or_else(|| self.fail(user, format!("the schema declares no global {kind} `{}`", short(name))))
    }

    fn type_named(&mut self, name: &'a str, user: &Element) -> Option<Ref> {
        let (may_be_own, local) = split_name(name);
        let own = self.globals.get(&("type", local)).copied();
        let of_yawl = || YAWL.elements().find(|global| global.attribute("name") == Some(local));
        match (own.filter(|_| may_be_own), Builtin::named(local)) {
            (None, Some(builtin)) => Some(Ref::Builtin(builtin)),
            (source, _) => match source.or_else(of_yawl) {
                Some(source) => Some(self.refer(source)),
                None => self.fail(user, no_such_type(name, own.is_some())),
            },
        }
    }

    /// The number of a type, which need not be read yet.
    fn refer(&mut self, source: &'a Element) -> Ref {
        let id = *self.ids.entry(source).or_insert(self.sources.len());
        if id == self.sources.len() {
            self.add(Source::Type(source))
        } else {
            Ref::Defined(id)
        }
    }

    fn add(&mut self, source: Source<'a>) -> Ref {
        self.sources.push((source, Progress::Waiting));
        self.definitions.push(Definition::Missing);
        Ref::Defined(self.sources.len() - 1)
    }

    /// Reads a type now, for `user` to build on.
    fn force(&mut self, of: Ref, user: &Element) -> Option<Ref> {
        let Ref::Defined(id) = of else { return Some(of) };
        match self.sources[id] {
            (_, Progress::Reading) => return self.fail(user, "this type is derived from itself"),
            (_, Progress::Done) => {}
            (source, Progress::Waiting) => {
                self.sources[id].1 = Progress::Reading;
                let definition = self.nested(user, |reader| match source {
                    Source::Type(source) if source.name == "simpleType" => reader.simple_type(source),
                    Source::Type(source) => reader.complex_type(source),
                    Source::Globals(kind) => reader.all_globals(kind),
                });
                self.sources[id].1 = Progress::Done;
                self.settle(
                    id,
                    definition?,
                    if let Source::Type(source) = source {
                        source
                    } else {
                        user
                    },
                );
            }
        }
        (!matches!(self.definitions[id], Definition::Missing)).then_some(of)
    }

    fn nested<T>(&mut self, at: &Element, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        if self.depth >= MAX_NESTING {
            return self.fail(
                at,
                format!("derivations and groups are nested more than {MAX_NESTING} deep here"),
            );
        }
        self.depth += 1;
        let result = read(self);
        self.depth -= 1;
        result
    }

    /// Only the first place that finds no room is told.
    fn make_room(&mut self, at: &Element, bytes: usize) -> Option<()> {
        self.has_room()?;
        if self.room.spend(bytes) {
            Some(())
        } else {
            self.fail(at, "the schema is too large once it is expanded")
        }
    }

    /// To ask before weighing something, which takes time too.
    fn has_room(&self) -> Option<()> {
        (self.room.0 > 0).then_some(())
    }
}
