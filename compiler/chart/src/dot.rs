//! Writes a chart for Graphviz. Scopes and regions are clusters.

use crate::model::{Chart, EdgeKind, Node, Region, Shape};
use crate::palette::{self, BORDER, CANCEL, INK, LINE, MUTED, PANEL, PAPER, RULE};
use crate::text;

/// Graphviz refuses a string of more than 16 KiB.
const TOOLTIP_COLUMNS: usize = 2000;

#[derive(Default)]
struct Writer {
    out: String,
    depth: usize,
}

pub fn write(chart: &Chart) -> String {
    let mut writer = Writer::default();
    let name = quote(std::slice::from_ref(&chart.name));
    writer.open(&format!("digraph {name}"));
    writer.line(&format!(
        r#"graph [label={name}, labelloc=t, labeljust=l, compound=true, fontname=Helvetica, fontsize=12, fontcolor="{INK}"]"#
    ));
    writer.line(&format!(
        r#"node [shape=box, style="rounded,filled", fillcolor="{PAPER}", color="{BORDER}", fontname=Helvetica, fontsize=11, fontcolor="{INK}", margin="0.16,0.08"]"#
    ));
    writer.line(&format!(
        r#"edge [color="{LINE}", arrowsize=0.7, fontname=Helvetica, fontsize=10, fontcolor="{MUTED}"]"#
    ));
    for node in &chart.rules {
        writer.node(node);
    }
    if let Some(region) = &chart.flow {
        writer.region(region);
    }
    writer.close();
    writer.out
}

impl Writer {
    fn line(&mut self, line: &str) {
        self.out.extend([&"  ".repeat(self.depth), line, "\n"]);
    }

    fn open(&mut self, head: &str) {
        self.line(&format!("{head} {{"));
        self.depth += 1;
    }

    fn close(&mut self) {
        self.depth -= 1;
        self.line("}");
    }

    fn region(&mut self, region: &Region) {
        for node in &region.nodes {
            self.node(node);
        }
        for edge in &region.edges {
            let label = edge.short_label().map(|label| {
                format!(
                    "label={}, labeltooltip={}",
                    quote(&[label]),
                    tooltip(edge.label.as_slice())
                )
            });
            self.edge(&region.nodes[edge.from], &region.nodes[edge.to], edge.kind, label);
        }
    }

    fn node(&mut self, node: &Node) {
        let label = quote(&[node.heading(), node.short_notes()].concat());
        let words = format!("label={label}, tooltip={}", tooltip(&node.tooltip()));
        let dashed = if node.inline || node.shape == Shape::Rules {
            ",dashed"
        } else {
            ""
        };
        let mark = format!(r#"label="", style=filled, fixedsize=true, width=0.16, color="{INK}", fillcolor="{INK}""#);
        let attributes = match node.shape {
            Shape::Start => format!("shape=circle, {mark}"),
            Shape::End => format!("shape=doublecircle, {mark}"),
            Shape::Exit => format!(r#"shape=square, xlabel="exit", {mark}"#),
            Shape::Place => format!(r#"shape=circle, style=filled, margin=0.02, color="{LINE}", {words}"#),
            _ => match node.provider.map(|index| palette::PROVIDERS[palette::slot(index)]) {
                Some(colour) => {
                    format!(r#"{words}, style="rounded,filled{dashed}", color="{colour}", fillcolor="{colour}18""#)
                }
                None if node.shape == Shape::Scope => {
                    format!(r#"{words}, style="rounded,filled{dashed}", color="{BORDER}", fillcolor="{PANEL}""#)
                }
                None => format!(r#"{words}, style="rounded,filled{dashed}""#),
            },
        };
        if node.shape == Shape::Scope {
            self.scope(node, &attributes);
        } else {
            self.line(&format!("n{} [{attributes}]", node.id));
        }
        for inline in &node.attached {
            self.node(inline);
            self.edge(node, inline, EdgeKind::Goto, None);
        }
    }

    fn scope(&mut self, node: &Node, attributes: &str) {
        self.open(&format!("subgraph cluster_{}", node.id));
        self.line(&format!("graph [{attributes}]"));
        for (index, region) in node.regions.iter().enumerate() {
            let Some(name) = &region.name else {
                self.region(region);
                continue;
            };
            let name = quote(&[text::shorten(name, text::LINE)]);
            self.open(&format!("subgraph cluster_{}_{index}", node.id));
            self.line(&format!(
                r#"graph [label={name}, tooltip={name}, style="rounded,dashed"]"#
            ));
            self.region(region);
            self.close();
        }
        self.close();
    }

    fn edge(&mut self, from: &Node, to: &Node, kind: EdgeKind, label: Option<String>) {
        let mut attributes = Vec::from_iter(label);
        attributes.extend(match kind {
            EdgeKind::Flow => None,
            EdgeKind::Goto | EdgeKind::Back => Some(format!(r#"style=dashed, color="{RULE}", fontcolor="{RULE}""#)),
            EdgeKind::Cancel => Some(format!(r#"style=dotted, color="{CANCEL}", constraint=false"#)),
        });
        if kind == EdgeKind::Back {
            attributes.push("constraint=false".into());
        }
        // An edge cannot end at a cluster, only be cut off there, and not even that for a self-loop.
        for (key, node) in [("ltail", from), ("lhead", to)] {
            if node.shape == Shape::Scope && from.id != to.id {
                attributes.push(format!("{key}=cluster_{}", node.id));
            }
        }
        let attributes = if attributes.is_empty() {
            String::new()
        } else {
            format!(" [{}]", attributes.join(", "))
        };
        let head = to.regions.first().and_then(|region| region.nodes.first()).unwrap_or(to);
        self.line(&format!("n{} -> n{}{attributes}", tail(from).id, head.id));
    }
}

/// What stands for a scope when an edge leaves it: the last node of its largest region, which is likely the lowest.
fn tail(node: &Node) -> &Node {
    node.regions
        .iter()
        .max_by_key(|region| region.nodes.len())
        .and_then(|it| it.nodes.last())
        .map_or(node, tail)
}

fn tooltip(lines: &[String]) -> String {
    quote(&[text::shorten(&lines.join("; "), TOOLTIP_COLUMNS)])
}

/// Graphviz reads backslashes and entities inside strings.
fn quote(lines: &[String]) -> String {
    let escape = |line: &String| {
        text::clean(line)
            .replace('\\', r"\\")
            .replace('"', "\\\"")
            .replace('&', "&amp;")
    };
    format!("\"{}\"", lines.iter().map(escape).collect::<Vec<_>>().join(r"\n"))
}
