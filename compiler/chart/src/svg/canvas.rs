//! Draws arranged states and edges, in absolute coordinates.

use super::arrange::{
    ATTACHMENT_GAP, Block, Flow, LABEL, REGION_HEADER, REGION_NAME, REGION_PADDING, label_size, region_name,
};
use super::markup::{Font, Markup, escape};
use crate::layout::Point;
use crate::model::{EdgeKind, Node, Shape};
use crate::palette;

/// Its three sheets go into the picture in this order.
#[derive(Default)]
pub struct Canvas<'a> {
    pub providers: &'a [String],
    pub containers: Markup,
    pub edges: Markup,
    pub leaves: Markup,
}

impl Canvas<'_> {
    /// `ground` is the colour behind it, which its labels take.
    pub fn flow(&mut self, flow: &Flow, origin: Point, ground: &str) {
        for (block, centre) in flow.blocks.iter().zip(&flow.layout.centres) {
            let size = block.item.size;
            let centre = origin + *centre;
            if block.node.is_terminal() {
                self.terminal(block.node, centre, size.width / 2);
            } else {
                self.block(block, centre + Point::new(-size.width / 2, -size.height / 2));
            }
        }
        for (edge, route) in flow.region.edges.iter().zip(&flow.layout.routes) {
            let points = route.points.iter().map(|point| origin + *point).collect();
            self.open_edge(&flow.region.nodes[edge.from], &flow.region.nodes[edge.to], edge.kind);
            if let Some(label) = &edge.label {
                self.edges.title(std::slice::from_ref(label));
            }
            self.line(edge.kind, points);
            if let Some((label, centre)) = edge.short_label().zip(route.label) {
                let size = label_size(&label);
                let centre = origin + centre;
                let corner = centre + Point::new(-size.width / 2, -size.height / 2);
                let font = if edge.kind == EdgeKind::Flow {
                    LABEL
                } else {
                    Font {
                        colour: palette::RULE,
                        ..LABEL
                    }
                };
                self.edges
                    .rect("label-back", corner, size, &format!(r#"rx="4" fill="{ground}""#));
                self.edges.centred(font, centre, &label);
            }
            self.edges.raw("</g>\n");
        }
    }

    pub fn block(&mut self, block: &Block, at: Point) {
        let size = block.item.size;
        let header = block.face.size.height;
        let sheet = if block.node.shape == Shape::Scope {
            &mut self.containers
        } else {
            &mut self.leaves
        };
        block.face.draw(sheet, block.node, self.providers, at, size);
        for column in &block.columns {
            let corner = at + Point::new(column.left, header);
            if column.left > 0 {
                let data = format!("M{} {}v{}", corner.x, corner.y, size.height - header - 10);
                let paint = format!(r#"fill="none" stroke="{}" stroke-dasharray="5 4""#, palette::BORDER);
                self.containers.path("divider", &data, &paint);
            }
            if let Some(name) = region_name(column.flow.region) {
                self.containers.text(
                    REGION_NAME,
                    corner + Point::new(REGION_PADDING, REGION_HEADER / 2),
                    &name,
                );
            }
            self.flow(&column.flow, at + column.offset, palette::PANEL);
        }
        let mut first = None;
        for (offset, inline) in &block.attached {
            let end = at + *offset + Point::new(0, inline.face.size.height / 2);
            let start = *first.get_or_insert(Point::new(at.x + size.width, end.y.min(at.y + size.height - 12)));
            let trunk = start.x + ATTACHMENT_GAP / 3;
            let bends = [Point::new(trunk, start.y), Point::new(trunk, end.y)]
                .into_iter()
                .filter(|_| start.y != end.y);
            self.open_edge(block.node, inline.node, EdgeKind::Goto);
            self.line(EdgeKind::Goto, [start].into_iter().chain(bends).chain([end]).collect());
            self.edges.raw("</g>\n");
            self.block(inline, at + *offset);
        }
    }

    fn open_edge(&mut self, from: &Node, to: &Node, kind: EdgeKind) {
        let class = match kind {
            EdgeKind::Flow => "edge",
            EdgeKind::Goto | EdgeKind::Back => "edge rule",
            EdgeKind::Cancel => "edge cancel",
        };
        let from = escape(&from.name);
        let to = escape(&to.name);
        self.edges
            .raw(&format!(r#"<g class="{class}" data-from="{from}" data-to="{to}">"#));
    }

    fn line(&mut self, kind: EdgeKind, points: Vec<Point>) {
        let (colour, dashes) = match kind {
            EdgeKind::Flow => (palette::LINE, ""),
            EdgeKind::Goto | EdgeKind::Back => (palette::RULE, r#" stroke-dasharray="5 4""#),
            EdgeKind::Cancel => (palette::CANCEL, r#" stroke-dasharray="0.5 4" stroke-linecap="round""#),
        };
        self.edges.arrow(points, colour, dashes);
    }

    /// One filled path, so that a single `fill` recolours it.
    fn terminal(&mut self, node: &Node, centre @ Point { x, y }: Point, radius: i64) {
        let disc = |r: i64| format!("M{} {y}a{r} {r} 0 1 0 {d} 0a{r} {r} 0 1 0 -{d} 0Z", x - r, d = 2 * r);
        let data = match node.shape {
            Shape::Start => disc(radius),
            Shape::End => disc(radius) + &disc(radius - 2) + &disc(radius - 5),
            _ => disc(radius) + &format!("M{} {}h8v8h-8Z", x - 4, y - 4),
        };
        let paint = format!(r#"fill="{}" fill-rule="evenodd""#, palette::INK);
        self.leaves.path(&format!("terminal {}", node.name), &data, &paint);
        if node.shape == Shape::Exit {
            self.leaves.text(
                Font {
                    is_bold: false,
                    ..REGION_NAME
                },
                centre + Point::new(radius + 6, 0),
                "exit",
            );
        }
        self.leaves.raw("\n");
    }
}
