//! Puts items in layers, and cuts links into segments between neighbouring layers, at dummy vertices.

use super::{Item, Link, Role};

/// How far a self-loop reaches beyond whatever it goes around, and the space beside its label.
pub const LOOP_REACH: i64 = 24;
pub const LOOP_SPACE: i64 = 4;
/// Dummies allowed in any graph, and for each item and link. Without a bound they grow with the square.
const DUMMIES: usize = 2000;
const DUMMIES_EACH: usize = 3;

#[derive(Default)]
pub struct Vertex {
    pub layer: usize,
    /// Its place in the layer.
    pub position: usize,
    /// How far it reaches from its centre.
    pub left: i64,
    pub right: i64,
    pub top: i64,
    pub bottom: i64,
    pub up: Vec<Segment>,
    pub down: Vec<Segment>,
}

#[derive(Clone, Copy)]
pub struct Segment {
    /// The vertex at its other end.
    pub to: usize,
    pub role: Role,
}

/// The vertices of a link, from the top down. Where it skips layers, it goes round by the margin.
#[derive(Default)]
pub struct Chain {
    pub vertices: Vec<usize>,
    pub points_up: bool,
    pub label: Option<usize>,
    /// It is a main link that points down.
    pub is_main: bool,
}

pub struct Graph {
    /// The items, and then the dummies.
    pub vertices: Vec<Vertex>,
    pub items: usize,
    pub layers: Vec<Vec<usize>>,
    /// One for each link.
    pub chains: Vec<Chain>,
}

impl Graph {
    pub fn new(items: &[Item], links: &[Link], ranks: &[usize]) -> Self {
        let layer_of = layers_of_ranks(links, ranks);
        let vertex = |(item, rank): (&Item, &usize)| Vertex {
            layer: layer_of[*rank],
            left: item.size.width / 2,
            right: item.size.width / 2 + item.annex.width,
            top: item.size.height / 2 + item.crown.height,
            bottom: (item.size.height / 2 + item.foot.height).max(item.annex.height - item.size.height / 2),
            ..Vertex::default()
        };
        let vertices: Vec<_> = items.iter().zip(ranks).map(vertex).collect();
        let layers = vec![Vec::new(); layer_of.last().map_or(0, |last| last + 1)];
        let mut graph = Self {
            vertices,
            items: items.len(),
            layers,
            chains: Vec::new(),
        };
        for (link, is_direct) in links.iter().zip(graph.affordable(links)) {
            let chain = graph.chain(link, is_direct);
            graph.chains.push(chain);
        }
        graph
    }

    pub fn is_dummy(&self, vertex: usize) -> bool {
        vertex >= self.items
    }

    /// Which links get their dummies: the shortest first.
    fn affordable(&self, links: &[Link]) -> Vec<bool> {
        let cost = |link: &Link| {
            self.vertices[link.from]
                .layer
                .abs_diff(self.vertices[link.to].layer)
                .saturating_sub(1)
        };
        let mut by_cost: Vec<usize> = (0..links.len()).collect();
        by_cost.sort_by_key(|link| cost(&links[*link]));
        let budget = DUMMIES + DUMMIES_EACH * (self.items + links.len());
        let mut spent = 0;
        let mut affordable = vec![false; links.len()];
        for link in by_cost {
            spent += cost(&links[link]);
            affordable[link] = spent <= budget;
        }
        affordable
    }

    fn chain(&mut self, link: &Link, is_direct: bool) -> Chain {
        if link.from == link.to {
            self.vertices[link.from].left += LOOP_REACH + link.label.map_or(0, |label| label.width + LOOP_SPACE);
            return Chain::default();
        }
        let points_up = self.vertices[link.from].layer > self.vertices[link.to].layer;
        let (upper, lower) = if points_up {
            (link.to, link.from)
        } else {
            (link.from, link.to)
        };
        let first = self.vertices[upper].layer + 1;
        let last = self.vertices[lower].layer;
        let label_layer = link
            .label
            .filter(|_| first < last)
            .map(|_| if points_up { last - 1 } else { first });
        let layers: Vec<usize> = if is_direct {
            (first..last).collect()
        } else {
            label_layer.into_iter().collect()
        };
        let role = if link.role == Role::Main && points_up {
            Role::Return
        } else {
            link.role
        };
        let mut chain = Chain {
            vertices: vec![upper],
            points_up,
            label: None,
            is_main: role == Role::Main,
        };
        for layer in layers {
            let label = link.label.filter(|_| label_layer == Some(layer));
            let (across, tall) = label.map_or((0, 0), |size| (size.width / 2, size.height / 2));
            chain.label = chain.label.or(label.map(|_| self.vertices.len()));
            chain.vertices.push(self.vertices.len());
            self.vertices.push(Vertex {
                layer,
                left: across,
                right: across,
                top: tall,
                bottom: tall,
                ..Vertex::default()
            });
        }
        chain.vertices.push(lower);
        for pair in chain.vertices.windows(2) {
            if self.vertices[pair[0]].layer + 1 == self.vertices[pair[1]].layer {
                self.vertices[pair[0]].down.push(Segment { to: pair[1], role });
                self.vertices[pair[1]].up.push(Segment { to: pair[0], role });
            }
        }
        chain
    }
}

/// A label is next to its link's source, in a layer between two ranks that exists only if it is needed.
fn layers_of_ranks(links: &[Link], ranks: &[usize]) -> Vec<usize> {
    let mut labels_below = vec![false; ranks.iter().max().map_or(0, |last| last + 1)];
    for link in links.iter().filter(|link| link.label.is_some()) {
        let from = ranks[link.from];
        let to = ranks[link.to];
        if from != to {
            labels_below[if from < to { from } else { from - 1 }] = true;
        }
    }
    let mut next = 0;
    let layer = |has_labels: bool| {
        let layer = next;
        next += 1 + usize::from(has_labels);
        layer
    };
    labels_below.into_iter().map(layer).collect()
}
