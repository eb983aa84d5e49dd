//! Gives each vertex its `x`, after Brandes and Köpf: vertices line up with a median neighbour, once from each corner,
//! and the four results are balanced.

use super::Role;
use super::layers::{Graph, Segment};
use std::collections::BTreeSet;

const ITEM_GAP: i64 = 32;
const DUMMY_GAP: i64 = 18;

/// The leftmost thing starts at 0.
pub fn positions(graph: &Graph) -> Vec<i64> {
    let conflicts = conflicts(graph);
    let corners = [(true, true), (true, false), (false, true), (false, false)];
    let mut results = corners.map(|(from_top, from_left)| {
        let blocks = align(graph, &conflicts, from_top, from_left);
        compact(graph, &blocks, from_left)
    });
    let bounds = [0, 1, 2, 3].map(|corner| extent(graph, &results[corner]));
    let narrowest = bounds
        .into_iter()
        .min_by_key(|(left, right)| right - left)
        .unwrap_or_default();
    for ((xs, (left, right)), (_, from_left)) in results.iter_mut().zip(bounds).zip(corners) {
        let shift = if from_left {
            narrowest.0 - left
        } else {
            narrowest.1 - right
        };
        for x in xs.iter_mut() {
            *x += shift;
        }
    }
    let balance = |id: usize| {
        let mut four = [0, 1, 2, 3].map(|corner| results[corner][id]);
        four.sort_unstable();
        (four[1] + four[2]).div_euclid(2)
    };
    let xs: Vec<i64> = (0..graph.vertices.len()).map(balance).collect();
    let (left, _) = extent(graph, &xs);
    xs.into_iter().map(|x| x - left).collect()
}

pub fn extent(graph: &Graph, xs: &[i64]) -> (i64, i64) {
    let left = graph.vertices.iter().zip(xs).map(|(vertex, x)| x - vertex.left).min();
    let right = graph.vertices.iter().zip(xs).map(|(vertex, x)| x + vertex.right).max();
    (left.unwrap_or(0), right.unwrap_or(0))
}

/// The segments, as upper and lower vertex, that cross the middle of a long link and must let it stay straight.
fn conflicts(graph: &Graph) -> BTreeSet<(usize, usize)> {
    let inner = |id: usize| {
        let above = graph.vertices[id].up.first().filter(|it| it.role != Role::Free)?;
        (graph.is_dummy(id) && graph.is_dummy(above.to)).then(|| graph.vertices[above.to].position)
    };
    let mut conflicts = BTreeSet::new();
    for layer in &graph.layers {
        let mut low = 0;
        for run in layer.split_inclusive(|id| inner(*id).is_some()) {
            let high = run.last().and_then(|id| inner(*id)).unwrap_or(usize::MAX);
            for &id in run.iter().filter(|id| inner(**id).is_none()) {
                let crossing = graph.vertices[id]
                    .up
                    .iter()
                    .filter(|it| !(low..=high).contains(&graph.vertices[it.to].position));
                conflicts.extend(crossing.map(|segment| (segment.to, id)));
            }
            low = high;
        }
    }
    conflicts
}

/// For each vertex, the first of those that it lines up with.
fn align(graph: &Graph, conflicts: &BTreeSet<(usize, usize)>, from_top: bool, from_left: bool) -> Vec<usize> {
    let priority = |segment: &Segment| match segment.role {
        Role::Main => 2,
        Role::Side | Role::Return => 1,
        Role::Free => 0,
    };
    let sides = |id: usize| {
        let vertex = &graph.vertices[id];
        if from_top {
            (&vertex.up, &vertex.down)
        } else {
            (&vertex.down, &vertex.up)
        }
    };
    let best = |segments: &[Segment]| segments.iter().map(priority).max();
    let best_onward: Vec<_> = (0..graph.vertices.len()).map(|id| best(sides(id).1)).collect();
    let place = |id: usize| graph.vertices[id].position as i64 * if from_left { 1 } else { -1 };
    let mut blocks: Vec<usize> = (0..graph.vertices.len()).collect();
    for layer in directed(&graph.layers, from_top) {
        let mut taken = i64::MIN;
        for &id in directed(layer, from_left) {
            // A segment counts only if neither end has a more important one on that side.
            let segments = sides(id).0;
            let wanted = best(sides(id).0);
            let counts = |it: &&Segment| Some(priority(it)) == wanted && best_onward[it.to] == wanted;
            let mut neighbours: Vec<usize> = segments.iter().filter(counts).map(|it| it.to).collect();
            neighbours.sort_unstable_by_key(|id| place(*id));
            let Some(last) = neighbours.len().checked_sub(1) else {
                continue;
            };
            let is_free = |other: &usize| {
                place(*other) > taken && !conflicts.contains(&if from_top { (*other, id) } else { (id, *other) })
            };
            if let Some(other) = [neighbours[last / 2], neighbours[last.div_ceil(2)]]
                .into_iter()
                .find(is_free)
            {
                (blocks[id], taken) = (blocks[other], place(other));
            }
        }
    }
    blocks
}

/// Packs the blocks towards one side, then draws the loose ones back to their neighbours.
fn compact(graph: &Graph, blocks: &[usize], from_left: bool) -> Vec<i64> {
    let mut beyond = vec![Vec::new(); blocks.len()];
    let mut waiting = vec![0; blocks.len()];
    for pair in graph.layers.iter().flat_map(|layer| layer.windows(2)) {
        let gap = if graph.is_dummy(pair[0]) || graph.is_dummy(pair[1]) {
            DUMMY_GAP
        } else {
            ITEM_GAP
        };
        let distance = graph.vertices[pair[0]].right + gap + graph.vertices[pair[1]].left;
        let (near, far) = if from_left {
            (pair[0], pair[1])
        } else {
            (pair[1], pair[0])
        };
        beyond[blocks[near]].push((blocks[far], distance));
        waiting[blocks[far]] += 1;
    }
    let mut order: Vec<usize> = (0..blocks.len())
        .filter(|id| blocks[*id] == *id && waiting[*id] == 0)
        .collect();
    let mut xs = vec![0; blocks.len()];
    let mut next = 0;
    while let Some(&block) = order.get(next) {
        for &(far, distance) in &beyond[block] {
            xs[far] = xs[far].max(xs[block] + distance);
            waiting[far] -= 1;
            if waiting[far] == 0 {
                order.push(far);
            }
        }
        next += 1;
    }
    for &block in order.iter().rev() {
        xs[block] = beyond[block]
            .iter()
            .map(|(far, distance)| xs[*far] - distance)
            .min()
            .unwrap_or(xs[block]);
    }
    blocks
        .iter()
        .map(|block| if from_left { xs[*block] } else { -xs[*block] })
        .collect()
}

fn directed<T>(items: &[T], forwards: bool) -> impl Iterator<Item = &T> {
    (0..items.len()).map(move |at| &items[if forwards { at } else { items.len() - 1 - at }])
}
