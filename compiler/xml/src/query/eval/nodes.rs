//! Nodes: trees with identity and order. Children are listed when first asked for, so unread data costs nothing.

use super::{Machine, build::Built};
use crate::query::value::Node;
use crate::query::{Outcome, ast::Test};
use crate::{Content, Element, MAX_DEPTH};
use std::{ops::Range, rc::Rc, sync::Arc};

/// What a node holds. Copies of a node share it.
#[derive(Clone)]
pub enum Data<'a> {
    Document(&'a Element),
    Given(&'a Element),
    Built(Rc<Built<'a>>),
    Attribute(Arc<str>, Arc<str>),
    Text(Arc<str>),
}

pub struct Entry<'a> {
    pub data: Data<'a>,
    pub parent: Option<Node>,
    depth: usize,
    /// Its attributes and then its children. Siblings are numbered in a row, so their numbers give their order.
    members: Option<Range<Node>>,
}

pub fn too_deep() -> String {
    format!("elements are nested more than {MAX_DEPTH} deep")
}

impl<'a> Data<'a> {
    pub fn name(&self) -> &str {
        match self {
            Self::Given(element) => &element.name,
            Self::Built(built) => &built.name,
            Self::Attribute(name, _) => name,
            Self::Document(_) | Self::Text(_) => "",
        }
    }

    pub fn passes(&self, test: &Test) -> bool {
        match (test, self) {
            (Test::Node, _) | (Test::Document, Self::Document(_)) | (Test::Text, Self::Text(_)) => true,
            (Test::Element(name), Self::Given(_) | Self::Built(_)) | (Test::Attribute(name), Self::Attribute(..)) => {
                name.as_deref().is_none_or(|name| name == self.name())
            }
            _ => false,
        }
    }

    fn members(&self) -> Vec<Self> {
        match self {
            Self::Document(root) => vec![Self::Given(root)],
            Self::Given(element) => {
                let attribute = |(name, value): &(String, String)| Self::Attribute((**name).into(), (**value).into());
                let child = |child: &'a Content| match child {
                    Content::Element(element) => Self::Given(element),
                    Content::Text(text) => Self::Text((**text).into()),
                };
                element
                    .attributes
                    .iter()
                    .map(attribute)
                    .chain(element.children.iter().map(child))
                    .collect()
            }
            Self::Built(built) => built.members.clone(),
            Self::Attribute(..) | Self::Text(_) => Vec::new(),
        }
    }
}

impl<'a> Machine<'a> {
    /// Starts a new tree.
    pub(super) fn plant(&mut self, data: Data<'a>) -> Node {
        self.nodes.push(Entry {
            data,
            parent: None,
            depth: 0,
            members: None,
        });
        self.nodes.len() - 1
    }

    pub(super) fn members(&mut self, node: Node) -> Outcome<Range<Node>> {
        if self.nodes[node].members.is_none() {
            let start = self.nodes.len();
            let depth = self.nodes[node].depth + 1;
            let members = self.nodes[node].data.members();
            // A document is above the deepest element, and text below it.
            if depth > MAX_DEPTH + 1 && !members.is_empty() {
                return Err(too_deep());
            }
            self.spend(4 * members.len())?;
            self.nodes.extend(members.into_iter().map(|data| Entry {
                data,
                parent: Some(node),
                depth,
                members: None,
            }));
            self.nodes[node].members = Some(start..self.nodes.len());
        }
        let members = self.nodes[node].members.clone().unwrap_or_default();
        self.spend(1 + members.len() / 4).map(|()| members)
    }

    pub(super) fn is_attribute(&self, node: Node) -> bool {
        matches!(self.nodes[node].data, Data::Attribute(..))
    }

    pub fn children(&mut self, node: Node) -> Outcome<Range<Node>> {
        let members = self.members(node)?;
        Ok(members.start + members.clone().take_while(|member| self.is_attribute(*member)).count()..members.end)
    }

    /// Adds the node and its descendants, in document order.
    pub(super) fn subtree(&mut self, node: Node, found: &mut Vec<Node>) -> Outcome<()> {
        let mut waiting = vec![node];
        while let Some(next) = waiting.pop() {
            found.push(next);
            waiting.extend(self.children(next)?.rev());
        }
        Ok(())
    }

    /// The node and its ancestors, nearest first.
    pub fn lineage(&self, node: Node) -> impl Iterator<Item = Node> {
        std::iter::successors(Some(node), |node| self.nodes[*node].parent)
    }

    pub fn name_of(&self, node: Node) -> &str {
        self.nodes[node].data.name()
    }

    pub(super) fn string_of(&mut self, node: Node) -> Outcome<Arc<str>> {
        if let Data::Text(text) | Data::Attribute(_, text) = &self.nodes[node].data {
            return Ok(text.clone());
        }
        let mut all = Vec::new();
        let mut whole = String::new();
        self.subtree(node, &mut all)?;
        for node in all {
            if let Data::Text(text) = &self.nodes[node].data {
                whole.push_str(text);
            }
        }
        Ok(whole.into())
    }

    /// What sorts in document order.
    pub(super) fn place(&mut self, node: Node) -> Outcome<Vec<Node>> {
        let mut place: Vec<Node> = self.lineage(node).collect();
        place.reverse();
        self.spend(1 + place.len() / 2).map(|()| place)
    }

    /// Puts them in document order, each once.
    pub(super) fn sort(&mut self, nodes: Vec<Node>) -> Outcome<Vec<Node>> {
        let mut places = nodes
            .into_iter()
            .map(|node| self.place(node))
            .collect::<Outcome<Vec<_>>>()?;
        places.sort();
        places.dedup();
        Ok(places.into_iter().filter_map(|place| place.last().copied()).collect())
    }

    pub fn are_alike(&mut self, left: Node, right: Node) -> Outcome<bool> {
        let mut waiting = vec![(left, right)];
        while let Some((left, right)) = waiting.pop() {
            let first = self.outline(left)?;
            let second = self.outline(right)?;
            let left = self.children(left)?;
            let right = self.children(right)?;
            if first != second || left.len() != right.len() {
                return Ok(false);
            }
            waiting.extend(left.zip(right));
        }
        Ok(true)
    }

    /// The name and own text of a node, then those of its attributes in a fixed order.
    fn outline(&mut self, node: Node) -> Outcome<Vec<(String, Option<Arc<str>>)>> {
        let members = self.members(node)?;
        let children = self.children(node)?;
        let describe = |node: Node| match &self.nodes[node].data {
            data @ (Data::Text(text) | Data::Attribute(_, text)) => (data.name().to_string(), Some(text.clone())),
            data => (data.name().to_string(), None),
        };
        let mut outline: Vec<_> = [node]
            .into_iter()
            .chain(members.start..children.start)
            .map(describe)
            .collect();
        outline[1..].sort();
        let bytes = outline
            .iter()
            .map(|(name, text)| 32 + name.len() + text.as_deref().map_or(0, str::len));
        self.spend(bytes.sum::<usize>() / 16).map(|()| outline)
    }
}
