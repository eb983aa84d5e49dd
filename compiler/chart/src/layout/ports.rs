//! Chooses where links meet items. Main links share the middle of a side, and each other link has a spot beside them.

use super::layers::Graph;
use super::{Item, Point, Size};

const SPACING: i64 = 22;
/// Keeps a port off a rounded corner.
const CORNER: i64 = 12;

struct End {
    link: usize,
    /// 0 for the first vertex of the chain, and 1 for the last.
    which: usize,
    /// The `x` that the link heads for.
    towards: i64,
    is_main: bool,
    is_long: bool,
}

/// For each link, the ports at the first and the last vertex of its chain, from the centres of those.
pub fn ports(items: &[Item], graph: &Graph, xs: &[i64]) -> Vec<[Point; 2]> {
    let mut sides: Vec<[Vec<End>; 2]> = items.iter().map(|_| Default::default()).collect();
    for (link, chain) in graph
        .chains
        .iter()
        .enumerate()
        .filter(|(_, chain)| !chain.vertices.is_empty())
    {
        let ids = &chain.vertices;
        let last = chain.vertices.len() - 1;
        for (which, (own, other)) in [(ids[0], ids[1]), (ids[last], ids[last - 1])].into_iter().enumerate() {
            let here = graph.vertices[own].layer;
            let there = graph.vertices[other].layer;
            let towards = if here.abs_diff(there) > 1 { i64::MAX } else { xs[other] };
            sides[own][usize::from(there >= here)].push(End {
                link,
                which,
                towards,
                is_main: chain.is_main,
                is_long: last > 1,
            });
        }
    }
    let mut ports = vec![[Point::default(); 2]; graph.chains.len()];
    for ((item, x), [top, bottom]) in items.iter().zip(xs).zip(sides) {
        for (mut ends, cap, sign) in [(top, item.crown, -1), (bottom, item.foot, 1)] {
            ends.sort_by_key(|end| end.towards);
            let (middle, others) = share_middle(&ends, item, cap);
            for end in &middle {
                ports[end.link][end.which] = Point::new(0, sign * (item.size.height / 2 + cap.height));
            }
            let pivot = middle.get(middle.len() / 2).map_or(*x, |end| end.towards);
            let (mut left, right): (Vec<&End>, Vec<&End>) = others.into_iter().partition(|end| end.towards < pivot);
            left.reverse();
            let reach = if item.is_round {
                item.size.width / 3
            } else {
                item.size.width / 2 - CORNER
            };
            let clear = (cap.width / 2).min(reach);
            for (ends, direction) in [(left, -1), (right, 1)] {
                let room = (reach - clear).min(SPACING * ends.len() as i64);
                for (end, nth) in ends.iter().zip(1..) {
                    let mut offset = clear + room * nth / ends.len() as i64;
                    // The outermost may move out, and so run straight to a dummy.
                    if nth == ends.len() as i64 && end.is_long {
                        offset = (direction * end.towards.saturating_sub(*x)).min(reach).max(offset);
                    }
                    let depth = if item.is_round {
                        on_circle(item, offset)
                    } else {
                        item.size.height / 2
                    };
                    ports[end.link][end.which] = Point::new(direction * offset, sign * depth);
                }
            }
        }
    }
    ports
}

/// Parts the ends of one side, which are in order, into those that meet in its middle and the others.
fn share_middle<'a>(ends: &'a [End], item: &Item, cap: Size) -> (Vec<&'a End>, Vec<&'a End>) {
    if item.has_one_port || (ends.len() == 1 && cap.width == 0) {
        return (ends.iter().collect(), Vec::new());
    }
    if cap.width > 0 {
        return ends.iter().partition(|end| end.is_main);
    }
    // Main links on the far side of another link would have to cross it.
    let runs: Vec<&[End]> = ends.split(|end| !end.is_main).filter(|run| !run.is_empty()).collect();
    let run = runs.get(runs.len() / 2).copied().unwrap_or_default();
    ends.iter()
        .partition(|end| run.as_ptr_range().contains(&std::ptr::from_ref(*end)))
}

/// How far a round item's outline is from one axis, at this distance from the other.
pub fn on_circle(item: &Item, offset: i64) -> i64 {
    ((item.size.width / 2).pow(2) - offset.pow(2)).max(0).isqrt()
}
