//! Constructing nodes, and turning the result into items.

use super::nodes::{Data, too_deep};
use super::{Focus, Machine, Sequence, check_bytes};
use crate::query::ast::Expr;
use crate::query::value::{Atom, Value, is_name_character, is_name_start, is_space};
use crate::query::{Item, MAX_ATTRIBUTES, Outcome};
use crate::{Content, Element, MAX_DEPTH};
use std::{mem, rc::Rc, sync::Arc};

pub struct Built<'a> {
    pub name: Arc<str>,
    /// Attributes, then children.
    pub members: Vec<Data<'a>>,
    size: Size,
    /// Text at the end that more text may still join.
    open_text: String,
}

#[derive(Clone, Copy, Default)]
struct Size {
    bytes: usize,
    depth: usize,
}

impl Size {
    fn of_tags(name: &str) -> Self {
        Self {
            bytes: 2 * name.len() + 5,
            depth: 1,
        }
    }

    fn hold(&mut self, inner: Self) -> Outcome<()> {
        *self = Self {
            bytes: self.bytes + inner.bytes,
            depth: self.depth.max(inner.depth + 1),
        };
        if self.depth > MAX_DEPTH {
            Err(too_deep())
        } else {
            check_bytes(self.bytes)
        }
    }
}

impl<'a> Built<'a> {
    fn add_text(&mut self, text: &str) -> Outcome<()> {
        self.open_text.push_str(text);
        self.size.hold(Size {
            bytes: text.len(),
            depth: 0,
        })
    }

    fn end_text(&mut self) {
        if !self.open_text.is_empty() {
            self.members.push(Data::Text(mem::take(&mut self.open_text).into()));
        }
    }

    fn add(&mut self, data: Data<'a>, size: Size) -> Outcome<()> {
        self.end_text();
        if let Data::Attribute(name, _) = &data {
            if self
                .members
                .last()
                .is_some_and(|last| !matches!(last, Data::Attribute(..)))
            {
                return Err(format!(
                    "the attribute `{name}` comes after the content of `{}`",
                    self.name
                ));
            }
            if self.members.iter().any(|member| member.name() == &**name) {
                return Err(format!("`{}` gets the attribute `{name}` twice", self.name));
            }
            if self.members.len() == MAX_ATTRIBUTES {
                return Err(format!("an element may have at most {MAX_ATTRIBUTES} attributes"));
            }
        }
        self.members.push(if let Data::Document(root) = data {
            Data::Given(root)
        } else {
            data
        });
        self.size.hold(size)
    }
}

impl<'a> Machine<'a> {
    pub(super) fn element(&mut self, name: &Expr, parts: &[Expr], focus: Option<Focus>) -> Outcome<Sequence> {
        let name = self.name(name, focus)?;
        let mut built = Built {
            size: Size::of_tags(&name),
            name,
            members: Vec::new(),
            open_text: String::new(),
        };
        for part in parts {
            let values = self.eval(part, focus)?;
            self.fill(&mut built, &values)?;
        }
        built.end_text();
        self.spend(4)?;
        Ok(vec![Value::Node(self.plant(Data::Built(Rc::new(built))))])
    }

    fn fill(&mut self, built: &mut Built<'a>, values: &[Value]) -> Outcome<()> {
        for (index, value) in values.iter().enumerate() {
            match value {
                Value::Node(node) if !matches!(self.nodes[*node].data, Data::Text(_)) => {
                    let data = self.nodes[*node].data.clone();
                    let size = self.measure(&data)?;
                    built.add(data, size)?;
                }
                _ => {
                    if index > 0 && matches!(values[index - 1..=index], [Value::Atom(_), Value::Atom(_)]) {
                        built.add_text(" ")?;
                    }
                    built.add_text(&self.atom(value)?.to_string())?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn attribute(&mut self, name: &Expr, parts: &[Expr], focus: Option<Focus>) -> Outcome<Sequence> {
        let name = self.name(name, focus)?;
        let mut text = String::new();
        if &*name == "xmlns" {
            return Err("an attribute cannot be named `xmlns`".into());
        }
        for part in parts {
            let values = self.eval(part, focus)?;
            text.push_str(&self.join(&values, " ")?);
            check_bytes(text.len())?;
        }
        Ok(vec![Value::Node(self.plant(Data::Attribute(name, text.into())))])
    }

    pub(super) fn text(&mut self, value: &Expr, focus: Option<Focus>) -> Outcome<Sequence> {
        let values = self.eval(value, focus)?;
        let text = Data::Text(self.join(&values, " ")?.into());
        Ok(if values.is_empty() {
            values
        } else {
            vec![Value::Node(self.plant(text))]
        })
    }

    fn name(&mut self, name: &Expr, focus: Option<Focus>) -> Outcome<Arc<str>> {
        let values = self.eval(name, focus)?;
        let atom = self.optional(&values)?.unwrap_or_else(|| Atom::string(""));
        let is_name = |name: &&str| name.starts_with(is_name_start) && name.chars().all(is_name_character);
        let name = atom.as_str().map(|name| name.trim_matches(is_space)).filter(is_name);
        name.map(Arc::from)
            .ok_or_else(|| format!("{} is not a name without a prefix", atom.describe()))
    }

    fn measure(&mut self, data: &Data) -> Outcome<Size> {
        match data {
            Data::Document(element) | Data::Given(element) => self.measure_given(element, 1),
            Data::Built(built) => Ok(built.size),
            Data::Attribute(name, value) => self.spend(8).map(|()| Size {
                bytes: name.len() + value.len() + 4,
                depth: 0,
            }),
            Data::Text(text) => Ok(Size {
                bytes: text.len(),
                depth: 0,
            }),
        }
    }

    fn measure_given(&mut self, element: &Element, depth: usize) -> Outcome<Size> {
        if depth > MAX_DEPTH {
            return Err(too_deep());
        }
        self.spend(1 + element.attributes.len())?;
        let mut size = Size::of_tags(&element.name);
        size.bytes += element
            .attributes
            .iter()
            .map(|(name, value)| name.len() + value.len() + 4)
            .sum::<usize>();
        for child in &element.children {
            size.hold(match child {
                Content::Element(inner) => self.measure_given(inner, depth + 1)?,
                Content::Text(text) => Size {
                    bytes: text.len(),
                    depth: 0,
                },
            })?;
        }
        Ok(size)
    }

    pub fn export(&mut self, values: &[Value]) -> Outcome<Vec<Item>> {
        let mut bytes = 0;
        let export = |value: &Value| {
            let (size, item) = match value {
                Value::Node(node) => {
                    let data = self.nodes[*node].data.clone();
                    (self.measure(&data)?.bytes, item_of(&data))
                }
                Value::Atom(atom) => {
                    let text = atom.to_string();
                    (text.len(), Item::Text(text))
                }
            };
            bytes += size;
            check_bytes(bytes).map(|()| item)
        };
        values.iter().map(export).collect()
    }
}

fn item_of(data: &Data) -> Item {
    match data {
        Data::Document(element) | Data::Given(element) => Item::Element((*element).clone()),
        Data::Attribute(_, text) | Data::Text(text) => Item::Text(text.to_string()),
        Data::Built(built) => {
            let mut element = Element::new(&built.name, []);
            for member in &built.members {
                match (member, item_of(member)) {
                    (Data::Attribute(name, _), Item::Text(value)) => element.attributes.push((name.to_string(), value)),
                    (_, Item::Text(text)) => element.children.push(Content::Text(text)),
                    (_, Item::Element(child)) => element.children.push(Content::Element(child)),
                }
            }
            Item::Element(element)
        }
    }
}
