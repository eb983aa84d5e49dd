//! How deep subnets are copied. A net that contains itself is copied for as many levels as fit.

use crate::specification::Specification;
use selfserv_language::source::{Diagnostic, Diagnostics};

const MAX_DEPTH: usize = 32;
/// Tasks, conditions and variables, over all copies.
const MAX_SIZE: usize = 10_000;
/// Every copy is checked and compiled, so recursion gets less.
const RECURSIVE_SIZE: usize = 1500;

pub(super) fn depth_for(specification: &Specification, diagnostics: &mut Diagnostics) -> Option<usize> {
    let all = &specification.decompositions;
    let root = &specification.decompositions[specification.root];
    // For each depth, the root net's size with its subnets down to there.
    let mut sizes = Vec::new();
    let mut below = vec![0usize; all.len()];
    for _ in 0..=MAX_DEPTH + 1 {
        let size_of = |net: &crate::specification::Net| {
            let own = net.tasks.len() + net.conditions.len() + net.variables.len();
            net.tasks
                .iter()
                .filter_map(|task| specification.subnet_of(task))
                .fold(own, |size, subnet| size.saturating_add(below[subnet]))
        };
        below = all
            .iter()
            .map(|decomposition| decomposition.net.as_ref().map_or(0, size_of))
            .collect();
        sizes.push(below[specification.root]);
    }
    let is_finite = sizes[MAX_DEPTH] == sizes[MAX_DEPTH + 1] && sizes[MAX_DEPTH] < usize::MAX;
    let fitting = |most: usize| sizes[..=MAX_DEPTH].iter().rposition(|size| *size <= most);
    let depth = match is_finite {
        true => fitting(MAX_SIZE).filter(|depth| *depth == MAX_DEPTH),
        false => fitting(RECURSIVE_SIZE).max(fitting(MAX_SIZE).map(|depth| depth.min(4))),
    };
    match depth {
        None => diagnostics.push(Diagnostic::error(
            format!("with a copy of a subnet for each task that uses it, this has over {MAX_SIZE} tasks, conditions and variables"),
            root.id.span,
        )),
        Some(depth) if !is_finite => diagnostics.push(
            Diagnostic::warning(format!("its nets contain themselves, and are followed {depth} levels down"), root.id.span)
                .hint("an instance that goes deeper fails"),
        ),
        Some(_) => {}
    }
    depth
}
