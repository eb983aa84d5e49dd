//! Writes a chart as a Mermaid flowchart, which unlike its state diagram has dashed edges.
//!
//! Identifiers are numbers, so that no name can be taken for a keyword.

use crate::model::{Chart, EdgeKind, Node, Region, Shape};
use crate::palette::{self, BORDER, CANCEL, INK, LINE, PANEL, PAPER, RULE};
use crate::text;

#[derive(Default)]
struct Writer {
    out: String,
    depth: usize,
    /// Mermaid styles an edge by its number.
    edges: Vec<EdgeKind>,
}

pub fn write(chart: &Chart) -> String {
    let mut writer = Writer {
        out: "flowchart TB\n".into(),
        depth: 1,
        ..Writer::default()
    };
    for node in &chart.rules {
        writer.node(node);
    }
    if let Some(region) = &chart.flow {
        writer.region(region);
    }
    writer.line(&format!("classDef plain fill:{PAPER},stroke:{LINE},color:{INK}"));
    writer.line(&format!("classDef terminal fill:{INK},stroke:{INK},color:{PAPER}"));
    for (slot, colour) in palette::PROVIDERS.iter().enumerate().take(chart.providers.len()) {
        writer.line(&format!(
            "classDef p{slot} fill:{PAPER},stroke:{colour},stroke-width:2px,color:{INK}"
        ));
    }
    writer.style_edges(&[EdgeKind::Goto, EdgeKind::Back], RULE, "6 4");
    writer.style_edges(&[EdgeKind::Cancel], CANCEL, "2 4");
    writer.out
}

impl Writer {
    fn line(&mut self, line: &str) {
        self.out.extend([&"  ".repeat(self.depth), line, "\n"]);
    }

    fn subgraph(&mut self, id: &str, title: &str, style: &str, body: impl FnOnce(&mut Self)) {
        self.line(&format!("subgraph {id}[{}]", quote(&[title.into()])));
        self.depth += 1;
        self.line("direction TB");
        body(self);
        self.depth -= 1;
        self.line("end");
        self.line(&format!("style {id} fill:{PANEL},stroke:{BORDER},color:{INK}{style}"));
    }

    fn region(&mut self, region: &Region) {
        for node in &region.nodes {
            self.node(node);
        }
        for edge in &region.edges {
            self.edge(
                &region.nodes[edge.from],
                &region.nodes[edge.to],
                edge.kind,
                edge.short_label(),
            );
        }
    }

    fn node(&mut self, node: &Node) {
        let id = node.id;
        let label = quote(&[node.heading(), node.short_notes()].concat());
        let class = node
            .provider
            .map_or("plain".into(), |index| format!("p{}", palette::slot(index)));
        match node.shape {
            Shape::Scope => self.scope(node),
            Shape::Start => self.line(&format!("n{id}((\" \")):::terminal")),
            Shape::End | Shape::Exit => self.line(&format!("n{id}(({label})):::terminal")),
            Shape::Place => self.line(&format!("n{id}(({label})):::{class}")),
            Shape::Card | Shape::Rules => self.line(&format!("n{id}({label}):::{class}")),
        }
        for inline in &node.attached {
            self.node(inline);
            self.edge(node, inline, EdgeKind::Goto, None);
        }
    }

    /// A subgraph's title has room for one short line, so its marks and notes go in a node inside it.
    fn scope(&mut self, node: &Node) {
        let id = node.id;
        let lines = [node.heading(), node.short_notes()].concat();
        self.subgraph(&format!("n{id}"), &lines[0], "", |this| {
            if lines.len() > 1 {
                this.line(&format!("n{id}_notes>{}]:::plain", quote(&lines[1..])));
            }
            for (index, region) in node.regions.iter().enumerate() {
                match &region.name {
                    Some(name) => {
                        let id = format!("n{id}_{index}");
                        let name = text::shorten(name, text::LINE);
                        this.subgraph(&id, &name, ",stroke-dasharray:5 4", |this| this.region(region));
                    }
                    None => this.region(region),
                }
            }
        });
    }

    fn edge(&mut self, from: &Node, to: &Node, kind: EdgeKind, label: Option<String>) {
        let arrow = if kind == EdgeKind::Flow { "-->" } else { "-.->" };
        let label = label.map(|label| format!("|{}|", quote(&[label]))).unwrap_or_default();
        self.line(&format!("n{} {arrow}{label} n{}", from.id, to.id));
        self.edges.push(kind);
    }

    fn style_edges(&mut self, kinds: &[EdgeKind], colour: &str, dashes: &str) {
        let numbers = (0..self.edges.len()).filter(|number| kinds.contains(&self.edges[*number]));
        let numbers: Vec<String> = numbers.map(|number| number.to_string()).collect();
        if !numbers.is_empty() {
            self.line(&format!(
                "linkStyle {} stroke:{colour},stroke-dasharray:{dashes}",
                numbers.join(",")
            ));
        }
    }
}

fn quote(lines: &[String]) -> String {
    format!(
        "\"{}\"",
        lines.iter().map(|line| escape(line)).collect::<Vec<_>>().join("<br>")
    )
}

/// A quoted label is still read as HTML, Markdown and directives, so all but harmless characters become entities.
fn escape(line: &str) -> String {
    let characters: Vec<char> = text::clean(line).chars().collect();
    let is_letter = |at: usize| characters.get(at).is_some_and(|it| it.is_alphanumeric());
    let mut out = String::new();
    for (at, &character) in characters.iter().enumerate() {
        let is_harmless = match character {
            '_' | '.' | '-' => at > 0 && is_letter(at - 1) && is_letter(at + 1),
            // The lexer takes `direction TB` anywhere in a line for the statement.
            ' ' => !out.ends_with("direction"),
            '/' | ',' | '\'' | '=' | '?' | '·' | '→' | '…' => true,
            _ => character.is_alphanumeric(),
        };
        if is_harmless {
            out.push(character)
        } else {
            out += &format!("#{};", u32::from(character))
        }
        // Even as entities these pairs are a line break and Mermaid's own markers, so a word joiner parts them.
        if matches!(
            characters[at..],
            ['\\', 'n', ..] | ['\u{fb02}', '°', ..] | ['¶', 'ß', ..]
        ) {
            out += "#8288;";
        }
    }
    out
}
