//! Orders each layer so that few segments cross: barycentre sweeps, each followed by swaps of neighbours.

use super::Role;
use super::layers::{Graph, Segment, Vertex};

const ATTEMPTS: usize = 12;
const SWEEPS: usize = 8;
/// Vertices and segments visited by all sweeps together. Large graphs get fewer.
const SWEEP_BUDGET: usize = 400_000;
/// Weighing a swap is quadratic in the vertices' segments.
const MAX_SWAP_PAIRS: usize = 256;
const SWAP_ROUNDS: usize = 3;

pub fn reduce_crossings(graph: &mut Graph) {
    order_depth_first(graph, 0);
    let size: usize = graph.vertices.iter().map(|vertex| 1 + vertex.down.len()).sum();
    let mut best = graph.layers.clone();
    let mut fewest = crossings(graph);
    for turn in 0..(SWEEP_BUDGET / size.max(1)).min(ATTEMPTS * SWEEPS) {
        if fewest == 0 {
            break;
        }
        let attempt = turn / SWEEPS;
        let sweep = turn % SWEEPS;
        // Sweeps seldom move a long link to the other side of a branch, and a fresh start can.
        if attempt > 0 && sweep == 0 {
            order_depth_first(graph, attempt as u64);
        }
        let count = graph.layers.len();
        let downwards = sweep.is_multiple_of(2);
        for step in 1..count {
            sort_layer(graph, if downwards { step } else { count - 1 - step }, downwards);
        }
        // Swaps that gain nothing are a way out of a local minimum.
        swap_neighbours(graph, sweep % 4 >= 2);
        let found = crossings(graph);
        if found < fewest {
            (best, fewest) = (graph.layers.clone(), found);
        }
    }
    graph.layers = best;
    (0..graph.layers.len()).for_each(|layer| renumber(graph, layer));
}

/// A free link would rather cross others than disturb them.
fn weight(segment: &Segment) -> u64 {
    if segment.role == Role::Free { 1 } else { 8 }
}

/// This leaves a tree with no crossing. Attempt 0 keeps branches as they were written, and the others shuffle them.
fn order_depth_first(graph: &mut Graph, attempt: u64) {
    graph.layers.iter_mut().for_each(Vec::clear);
    let mut seen = vec![false; graph.vertices.len()];
    let mut open: Vec<usize> = (0..graph.vertices.len()).rev().collect();
    while let Some(id) = open.pop() {
        if std::mem::replace(&mut seen[id], true) {
            continue;
        }
        let vertex = &mut graph.vertices[id];
        vertex.position = graph.layers[vertex.layer].len();
        graph.layers[vertex.layer].push(id);
        let followed = vertex
            .down
            .iter()
            .filter(|it| it.role != Role::Free || it.to >= graph.items);
        let first = open.len();
        open.extend(followed.rev().map(|segment| segment.to));
        if attempt > 0 {
            open[first..].sort_by_key(|id| scramble(attempt << 32 | *id as u64));
        }
    }
}

fn scramble(number: u64) -> u64 {
    (0..2).fold(number, |bits, _| {
        (bits ^ bits >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    })
}

fn renumber(graph: &mut Graph, layer: usize) {
    for (position, id) in graph.layers[layer].iter().enumerate() {
        graph.vertices[*id].position = position;
    }
}

/// A vertex with no neighbour on that side stays where it is.
fn sort_layer(graph: &mut Graph, layer: usize, by_upper: bool) {
    let mut slots = Vec::new();
    let mut moving = Vec::new();
    for (slot, &id) in graph.layers[layer].iter().enumerate() {
        let segments = if by_upper {
            &graph.vertices[id].up
        } else {
            &graph.vertices[id].down
        };
        let sum: u64 = segments
            .iter()
            .map(|it| weight(it) * graph.vertices[it.to].position as u64)
            .sum();
        if let Some(barycentre) = (sum * 1024).checked_div(segments.iter().map(weight).sum()) {
            slots.push(slot);
            moving.push((barycentre, id));
        }
    }
    moving.sort_by_key(|(barycentre, _)| *barycentre);
    for (slot, (_, id)) in slots.into_iter().zip(moving) {
        graph.layers[layer][slot] = id;
    }
    renumber(graph, layer);
}

fn swap_neighbours(graph: &mut Graph, on_ties: bool) {
    let Graph { vertices, layers, .. } = graph;
    for _ in 0..SWAP_ROUNDS {
        let mut gained = false;
        for layer in layers.iter_mut() {
            for at in 1..layer.len() {
                let left = &vertices[layer[at - 1]];
                let right = &vertices[layer[at]];
                if left.up.len() * right.up.len() + left.down.len() * right.down.len() > MAX_SWAP_PAIRS {
                    continue;
                }
                let now = pair_crossings(vertices, left, right);
                let swapped = pair_crossings(vertices, right, left);
                if swapped < now || (on_ties && now > 0 && swapped == now) {
                    gained |= swapped < now;
                    layer.swap(at - 1, at);
                    (vertices[layer[at - 1]].position, vertices[layer[at]].position) = (at - 1, at);
                }
            }
        }
        if !gained {
            break;
        }
    }
}

fn pair_crossings(vertices: &[Vertex], left: &Vertex, right: &Vertex) -> u64 {
    let mut total = 0;
    for (ours, theirs) in [(&left.up, &right.up), (&left.down, &right.down)] {
        for our in ours {
            for their in theirs {
                if vertices[our.to].position > vertices[their.to].position {
                    total += weight(our) * weight(their);
                }
            }
        }
    }
    total
}

/// Counts with a Fenwick tree of the lower ends seen so far, numbered from the right.
fn crossings(graph: &Graph) -> u64 {
    let mut total = 0;
    for pair in graph.layers.windows(2) {
        let mut tree = vec![0; pair[1].len() + 1];
        let index = |segment: &Segment| pair[1].len() - graph.vertices[segment.to].position;
        for segments in pair[0].iter().map(|id| &graph.vertices[*id].down) {
            for segment in segments {
                let mut at = index(segment) - 1;
                while at > 0 {
                    total += tree[at] * weight(segment);
                    at &= at - 1;
                }
            }
            for segment in segments {
                let mut at = index(segment);
                while at < tree.len() {
                    tree[at] += weight(segment);
                    at += 1 << at.trailing_zeros();
                }
            }
        }
    }
    total
}
