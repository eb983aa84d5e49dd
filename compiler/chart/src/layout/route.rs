//! Gives each layer its `y`, and each link its points. A link moves sideways only in the empty gap between two layers.

use super::layers::{Chain, Graph, LOOP_REACH, LOOP_SPACE};
use super::ports::{on_circle, ports};
use super::position::extent;
use super::{Item, Layout, Link, Point, Route, Size};
use std::collections::BTreeMap;

/// A link is straight for this far outside a layer of items, which is room for its arrow.
const STUB: i64 = 9;
const GAP: i64 = 16;
/// A gap grows with how far its links move sideways, up to this.
const MAX_GAP: i64 = 140;
const LANES: usize = 24;
const LANE_SPACING: i64 = 10;

/// What a layer occupies.
#[derive(Clone, Copy)]
struct Band {
    top: i64,
    middle: i64,
    bottom: i64,
}

struct Router<'a> {
    items: &'a [Item],
    graph: &'a Graph,
    xs: &'a [i64],
    bands: Vec<Band>,
    /// Where the lanes start, and the lane of each item that links go to by the margin.
    margin: i64,
    lanes: BTreeMap<usize, usize>,
    /// For each item, how many self-loops it has so far and how far they reach.
    loops: Vec<(i64, i64)>,
}

pub fn finish(items: &[Item], links: &[Link], graph: &Graph, xs: &[i64]) -> Layout {
    let bands = bands(graph, xs);
    let margin = extent(graph, xs).1;
    let loops = vec![(0, 0); items.len()];
    let mut router = Router {
        items,
        graph,
        xs,
        bands,
        margin,
        lanes: BTreeMap::new(),
        loops,
    };
    let route = |((link, chain), ports): ((&Link, &Chain), [Point; 2])| match chain.vertices[..] {
        [] => router.self_loop(link),
        [from, to] if graph.vertices[from].layer == graph.vertices[to].layer => router.flat(from, to, ports),
        _ => router.across(link, chain, ports),
    };
    let routes: Vec<Route> = links
        .iter()
        .zip(&graph.chains)
        .zip(ports(items, graph, xs))
        .map(route)
        .collect();
    let mut size = Size::new(margin, router.bands.last().map_or(0, |band| band.bottom));
    for point in routes.iter().flat_map(|route| &route.points) {
        size = Size::new(size.width.max(point.x), size.height.max(point.y));
    }
    Layout {
        size,
        centres: (0..items.len()).map(|item| router.centre(item)).collect(),
        routes,
    }
}

fn bands(graph: &Graph, xs: &[i64]) -> Vec<Band> {
    let mut top = 0;
    let band = |layer: &Vec<usize>| {
        let mut above = 0;
        let mut below = 0;
        let mut sideways = 0;
        for &id in layer {
            let vertex = &graph.vertices[id];
            let stub = if graph.is_dummy(id) { 0 } else { STUB };
            (above, below) = (above.max(vertex.top + stub), below.max(vertex.bottom + stub));
            sideways = vertex
                .down
                .iter()
                .map(|segment| (xs[segment.to] - xs[id]).abs())
                .fold(sideways, i64::max);
        }
        let band = Band {
            top,
            middle: top + above,
            bottom: top + above + below,
        };
        top = band.bottom + (GAP + sideways / 5).min(MAX_GAP);
        band
    };
    graph.layers.iter().map(band).collect()
}

impl Router<'_> {
    fn band(&self, vertex: usize) -> Band {
        self.bands[self.graph.vertices[vertex].layer]
    }

    fn centre(&self, vertex: usize) -> Point {
        Point::new(self.xs[vertex], self.band(vertex).middle)
    }

    fn across(&mut self, link: &Link, chain: &Chain, ports: [Point; 2]) -> Route {
        let ids = &chain.vertices;
        let last = chain.vertices.len() - 1;
        let start = self.centre(ids[0]) + ports[0];
        let end = self.centre(ids[last]) + ports[1];
        let x = |at: usize| match at {
            0 => start.x,
            _ if at == last => end.x,
            _ => self.xs[ids[at]],
        };
        let mut points = vec![start];
        for at in 1..=last {
            let leave = self.band(ids[at - 1]).bottom;
            let enter = self.band(ids[at]).top;
            if self.graph.vertices[ids[at - 1]].layer + 1 < self.graph.vertices[ids[at]].layer {
                let next = self.lanes.len() % LANES;
                let lane = self.margin + LANE_SPACING * (2 + *self.lanes.entry(link.to).or_insert(next) as i64);
                let leave = leave + GAP / 3;
                let enter = enter - GAP / 3;
                let corners = [(x(at - 1), leave), (lane, leave), (lane, enter), (x(at), enter)];
                points.extend(corners.map(|(x, y)| Point::new(x, y)));
            } else if x(at - 1) != x(at) {
                points.extend([Point::new(x(at - 1), leave), Point::new(x(at), enter)]);
            }
        }
        points.push(end);
        points.dedup();
        if chain.points_up {
            points.reverse();
        }
        Route {
            points,
            label: chain.label.map(|vertex| self.centre(vertex)),
        }
    }

    /// Straight across if nothing is in between, and otherwise underneath.
    fn flat(&self, from: usize, to: usize, ports: [Point; 2]) -> Route {
        let (left, right) = if self.xs[from] < self.xs[to] {
            (from, to)
        } else {
            (to, from)
        };
        let vertices = &self.graph.vertices;
        let half = |item: usize| self.items[item].size.width / 2;
        let apart = (vertices[right].position - vertices[left].position) as i64;
        let points = if apart == 1 && vertices[left].right == half(left) && vertices[right].left == half(right) {
            let side = |item| self.centre(item) + Point::new(if item == left { half(item) } else { -half(item) }, 0);
            vec![side(from), side(to)]
        } else {
            let start = self.centre(from) + ports[0];
            let end = self.centre(to) + ports[1];
            let y = self.band(from).bottom + (4 + 3 * apart).min(GAP - 2);
            vec![start, Point::new(start.x, y), Point::new(end.x, y), end]
        };
        Route { points, label: None }
    }

    /// On the left, around the item's earlier loops and their labels.
    fn self_loop(&mut self, link: &Link) -> Route {
        let item = &self.items[link.from];
        let centre = self.centre(link.from);
        let (count, reach) = &mut self.loops[link.from];
        let rise = (10 + 5 * *count).min(item.size.height / 2 - 3);
        let near = -if item.is_round {
            on_circle(item, rise)
        } else {
            item.size.width / 2
        };
        let far = -(item.size.width / 2 + *reach + LOOP_REACH);
        *count += 1;
        *reach += LOOP_REACH + link.label.map_or(0, |label| label.width + LOOP_SPACE);
        Route {
            points: [(near, rise), (far, rise), (far, -rise), (near, -rise)]
                .map(|(x, y)| centre + Point::new(x, y))
                .into(),
            label: link
                .label
                .map(|label| centre + Point::new(far - LOOP_SPACE - label.width / 2, 0)),
        }
    }
}
