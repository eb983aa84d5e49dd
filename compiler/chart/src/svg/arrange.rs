//! Sizes states from the inside out, and lays out each region. It recurses only as deep as scopes nest.

use super::face::{Face, PLACE_SIZE, gate_size};
use super::markup::Font;
use crate::layout::{self, Item, Layout, Link, Point, Role, Size};
use crate::model::{Edge, EdgeKind, Node, Region, Shape};
use crate::{palette, text};

pub const LABEL: Font = Font {
    class: "label",
    size: 11,
    is_bold: false,
    colour: palette::MUTED,
};
pub const REGION_NAME: Font = Font {
    class: "region-name",
    size: 11,
    is_bold: true,
    colour: palette::MUTED,
};
pub const REGION_PADDING: i64 = 16;
pub const REGION_HEADER: i64 = 18;
/// Between a state and those attached to it, and between two of those.
pub const ATTACHMENT_GAP: i64 = 36;
const ATTACHMENT_SPACE: i64 = 8;

/// A state with all that is inside it and attached to it. Offsets are from the top left of its box.
pub struct Block<'a> {
    pub node: &'a Node,
    pub face: Face,
    pub item: Item,
    pub columns: Vec<Column<'a>>,
    pub attached: Vec<(Point, Block<'a>)>,
}

/// A region's share of its scope.
pub struct Column<'a> {
    pub left: i64,
    pub offset: Point,
    pub flow: Flow<'a>,
}

pub struct Flow<'a> {
    pub region: &'a Region,
    pub blocks: Vec<Block<'a>>,
    pub layout: Layout,
}

pub fn label_size(label: &str) -> Size {
    Size::new(LABEL.width(label) + 10, 18)
}

pub fn region_name(region: &Region) -> Option<String> {
    region.name.as_ref().map(|name| text::shorten(name, text::LINE))
}

impl<'a> Flow<'a> {
    pub fn of(region: &'a Region) -> Self {
        let blocks: Vec<Block> = region.nodes.iter().map(Block::of).collect();
        let items: Vec<Item> = blocks.iter().map(|block| block.item).collect();
        let links: Vec<Link> = region.edges.iter().map(link).collect();
        Self {
            region,
            blocks,
            layout: layout::layout(&items, &links),
        }
    }
}

fn link(edge: &Edge) -> Link {
    let role = match edge.kind {
        EdgeKind::Flow => Role::Main,
        EdgeKind::Goto => Role::Side,
        EdgeKind::Back => Role::Return,
        EdgeKind::Cancel => Role::Free,
    };
    Link {
        from: edge.from,
        to: edge.to,
        role,
        label: edge.short_label().as_deref().map(label_size),
    }
}

impl<'a> Block<'a> {
    pub fn of(node: &'a Node) -> Self {
        let face = Face::of(node);
        let round = |size, annex| Item {
            size: Size::new(size, size),
            is_round: true,
            has_one_port: node.is_terminal(),
            annex: Size::new(annex, 0),
            ..Item::default()
        };
        let item = match node.shape {
            Shape::Start => round(14, 0),
            Shape::End => round(22, 0),
            Shape::Exit => round(22, LABEL.width("exit") + 6),
            Shape::Place => round(PLACE_SIZE, face.name_width()),
            _ => {
                let crown = gate_size(node.join.as_deref());
                let foot = gate_size(node.split);
                Item {
                    size: face.size,
                    crown,
                    foot,
                    ..Item::default()
                }
            }
        };
        let mut block = Self {
            node,
            face,
            item,
            columns: Vec::new(),
            attached: Vec::new(),
        };
        block.add_regions();
        block.add_attached();
        block
    }

    fn add_regions(&mut self) {
        let flows: Vec<Flow> = self.node.regions.iter().map(Flow::of).collect();
        let needed = |flow: &Flow| {
            let name = region_name(flow.region).map_or(0, |name| REGION_NAME.width(&name));
            flow.layout.size.width.max(name) + 2 * REGION_PADDING
        };
        let header = self.face.size;
        // A wide header leaves room that the regions share.
        let spare = (header.width - flows.iter().map(needed).sum::<i64>()).max(0) / (flows.len() as i64).max(1);
        let mut left = 0;
        for flow in flows {
            let width = needed(&flow) + spare;
            let size = flow.layout.size;
            let top = header.height + if flow.region.name.is_some() { REGION_HEADER } else { -8 };
            self.columns.push(Column {
                left,
                offset: Point::new(left + (width - size.width) / 2, top),
                flow,
            });
            left += width;
            let height = self.item.size.height.max(top + size.height + 8 + self.item.foot.height);
            self.item.size = Size::new(header.width.max(left + left % 2), height + height % 2);
        }
    }

    fn add_attached(&mut self) {
        let size = self.item.size;
        let mut top = 0;
        for block in self.node.attached.iter().map(Block::of) {
            let extent = block.extent();
            if self.node.attached.len() == 1 && self.node.shape != Shape::Scope {
                top = (size.height - extent.height).max(0) / 2;
            }
            self.attached
                .push((Point::new(size.width + ATTACHMENT_GAP, top), block));
            self.item.annex = Size::new(
                self.item.annex.width.max(ATTACHMENT_GAP + extent.width),
                top + extent.height,
            );
            top += extent.height + ATTACHMENT_SPACE;
        }
    }

    /// With what is attached.
    pub fn extent(&self) -> Size {
        let Item { size, annex, .. } = self.item;
        Size::new(size.width + annex.width, size.height.max(annex.height))
    }
}
