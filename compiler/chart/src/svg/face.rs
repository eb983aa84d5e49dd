//! The text and marks of one state: how much room they need, and how they are drawn.

use super::markup::{Font, Markup, escape};
use crate::layout::{Point, Size};
use crate::model::{Node, Shape};
use crate::{palette, text};

const NAME: Font = Font {
    class: "name",
    size: 13,
    is_bold: true,
    colour: palette::INK,
};
pub const DETAIL: Font = Font {
    class: "detail",
    size: 11,
    is_bold: false,
    colour: palette::MUTED,
};
const MARK: Font = Font {
    class: "mark",
    size: 10,
    is_bold: false,
    colour: palette::INK,
};
const NOTE: Font = Font {
    class: "mark note",
    size: 10,
    is_bold: false,
    colour: palette::RULE,
};
const GATE: Font = Font {
    class: "mark gate",
    size: 10,
    is_bold: true,
    colour: palette::PAPER,
};
const INDENT: i64 = 16;
const RADIUS: i64 = 8;
const PILL_HEIGHT: i64 = 16;
const PILL_SPACE: i64 = 4;
/// Marks wrap onto another row past this.
const MARKS_WIDTH: i64 = 240;
pub const PLACE_SIZE: i64 = 34;

pub struct Face {
    /// Each with the middle of its left end, from the top left of the box.
    lines: Vec<(Font, Point, String)>,
    pills: Vec<(Point, String)>,
    pub size: Size,
}

fn pill(font: Font, content: &str) -> Size {
    Size::new(font.width(content) + 12, PILL_HEIGHT)
}

/// How far the badge of a join or a split sticks out of its box.
pub fn gate_size(gate: Option<&str>) -> Size {
    gate.map_or_else(Size::default, |gate| Size::new(pill(GATE, gate).width, PILL_HEIGHT / 2))
}

impl Face {
    pub fn of(node: &Node) -> Self {
        let (name, padding) = if node.inline {
            (Font { size: 11, ..NAME }, 6)
        } else {
            (NAME, 10)
        };
        let size = Size::new(0, padding + if node.join.is_some() { 3 } else { 0 });
        let mut face = Self {
            lines: Vec::new(),
            pills: Vec::new(),
            size,
        };
        face.add_line(name, text::shorten(&node.caption, text::LINE));
        if let Some(detail) = &node.detail {
            face.add_line(DETAIL, text::shorten(detail, text::LINE));
        }
        let mut x = MARKS_WIDTH;
        for mark in &node.marks {
            let width = pill(MARK, &mark.short).width;
            if x + width > MARKS_WIDTH {
                (x, face.size.height) = (0, face.size.height + PILL_HEIGHT + PILL_SPACE);
            }
            face.pills.push((
                Point::new(INDENT + x, face.size.height - PILL_HEIGHT),
                mark.short.clone(),
            ));
            face.size.width = face.size.width.max(x + width);
            x += width + PILL_SPACE;
        }
        face.size.height += if node.notes.is_empty() { 0 } else { 4 };
        for note in node.short_notes() {
            face.add_line(NOTE, note);
        }
        let least = (if node.inline { 96 } else { 132 }).max(gate_size(node.join.as_deref()).width + 64);
        let height = face.size.height + padding + if node.split.is_some() { 3 } else { 0 };
        face.size = Size::new((face.size.width + 2 * INDENT).max(least), height + height % 2);
        face
    }

    fn add_line(&mut self, font: Font, content: String) {
        let height = font.size + 5;
        self.size = Size::new(self.size.width.max(font.width(&content)), self.size.height + height);
        self.lines
            .push((font, Point::new(INDENT, self.size.height - height / 2), content));
    }

    /// The room that a place's name needs beside its circle.
    pub fn name_width(&self) -> i64 {
        self.lines.first().map_or(0, |(font, _, name)| font.width(name) + 8)
    }

    pub fn draw(&self, out: &mut Markup, node: &Node, providers: &[String], at: Point, size: Size) {
        open(out, node, providers);
        if node.shape == Shape::Place {
            let radius = size.width / 2;
            let centre = at + Point::new(size.width / 2, size.height / 2);
            let paper = palette::PAPER;
            let line = palette::LINE;
            let Point { x, y } = centre;
            out.raw(&format!(
                r#"<circle class="box" cx="{x}" cy="{y}" r="{radius}" fill="{paper}" stroke="{line}" stroke-width="2"/>"#
            ));
            for (font, _, name) in &self.lines {
                out.text(*font, centre + Point::new(radius + 8, 0), name);
            }
            return out.raw("</g>\n");
        }
        let (fill, radius) = if node.shape == Shape::Card {
            (palette::PAPER, RADIUS)
        } else {
            (palette::PANEL, 12)
        };
        let dashes = if node.inline || node.shape == Shape::Rules {
            r#" stroke-dasharray="4 3""#
        } else {
            ""
        };
        let paint = format!(
            r#"rx="{radius}" fill="{fill}" stroke="{}" stroke-width="1.25"{dashes}"#,
            palette::BORDER
        );
        out.rect("box", at, size, &paint);
        if let Some(provider) = node.provider {
            // The left edge of the box, with its rounded corners.
            let x = at.x + 5;
            let y = at.y;
            let side = size.height - 2 * RADIUS;
            let data = format!("M{x} {y}.6a8 8 0 0 0 -5 7.4v{side}a8 8 0 0 0 5 7.4Z");
            out.path(
                "stripe",
                &data,
                &format!(r#"fill="{}""#, palette::PROVIDERS[palette::slot(provider)]),
            );
        }
        for (font, offset, content) in &self.lines {
            out.text(*font, at + *offset, content);
        }
        for (offset, content) in &self.pills {
            draw_pill(out, "badge", MARK, palette::BADGE, at + *offset, content);
        }
        for (class, gate, y) in [("join", node.join.as_deref(), 0), ("split", node.split, size.height)] {
            let Some(gate) = gate else { continue };
            let corner = at + Point::new((size.width - pill(GATE, gate).width) / 2, y - PILL_HEIGHT / 2);
            draw_pill(out, &format!("badge gate {class}"), GATE, palette::INK, corner, gate);
        }
        out.raw("</g>\n");
    }
}

fn open(out: &mut Markup, node: &Node, providers: &[String]) {
    let shape = match node.shape {
        Shape::Scope => " scope",
        Shape::Place => " place",
        Shape::Rules => " rules",
        _ => "",
    };
    let inline = if node.inline { " inline" } else { "" };
    let name = escape(&node.name);
    let (colour, provider) = node.provider.map_or_else(Default::default, |index| {
        (
            format!(" p{}", palette::slot(index)),
            format!(r#" data-provider="{}""#, escape(&providers[index])),
        )
    });
    out.raw(&format!(
        r#"<g class="state{shape}{inline}{colour}" data-state="{name}"{provider}>"#
    ));
    out.title(&node.tooltip());
}

fn draw_pill(out: &mut Markup, class: &str, font: Font, fill: &str, at: Point, content: &str) {
    let size = pill(font, content);
    out.rect(class, at, size, &format!(r#"rx="{}" fill="{fill}""#, PILL_HEIGHT / 2));
    out.centred(font, at + Point::new(size.width / 2, size.height / 2), content);
}
