//! Draws the statecharts of selfserv. No I/O, and the same definition always gives the same text.
//!
//! `model` says what is shown, and `svg`, `dot` and `mermaid` write it. `layout` knows only boxes and links.

mod dot;
mod layout;
mod mermaid;
mod model;
mod palette;
mod svg;
mod text;

use model::Chart;
use selfserv_language::definition::Definition;
use std::collections::BTreeSet;

/// A standalone picture, with no styles, scripts or references. `docs/charts.md` lists its classes.
pub fn svg(definition: &Definition) -> String {
    svg::write(&Chart::of(definition))
}

/// A Graphviz `digraph`.
pub fn dot(definition: &Definition) -> String {
    dot::write(&Chart::of(definition))
}

/// A Mermaid `flowchart`.
pub fn mermaid(definition: &Definition) -> String {
    mermaid::write(&Chart::of(definition))
}

/// The nodes of its calls and undos, as the file first mentions them. A node's position gives its colour.
pub fn providers(definition: &Definition) -> Vec<String> {
    let mut calls: Vec<_> = definition.calls().collect();
    calls.sort_by_key(|call| call.span.start);
    let mut seen = BTreeSet::new();
    calls
        .iter()
        .filter(|call| seen.insert(&call.node))
        .map(|call| call.node.clone())
        .collect()
}
