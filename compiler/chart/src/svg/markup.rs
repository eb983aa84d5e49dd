//! The elements that a picture is made of. All text is escaped here.

use crate::layout::{Point, Size};
use crate::text;

const ARROW_LENGTH: i64 = 8;
const ARROW_HALF_WIDTH: i64 = 4;
const BEND: i64 = 8;

#[derive(Clone, Copy)]
pub struct Font {
    pub class: &'static str,
    pub size: i64,
    pub is_bold: bool,
    pub colour: &'static str,
}

impl Font {
    pub fn width(self, content: &str) -> i64 {
        let plain = text::width(content, self.size);
        if self.is_bold { plain + plain / 16 * 2 } else { plain }
    }
}

#[derive(Default)]
pub struct Markup(pub String);

pub fn escape(content: &str) -> String {
    text::clean(content)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

impl Markup {
    pub fn raw(&mut self, markup: &str) {
        self.0.push_str(markup);
    }

    pub fn title(&mut self, lines: &[String]) {
        let lines: Vec<String> = lines.iter().map(|line| escape(line)).collect();
        self.raw(&format!("<title>{}</title>", lines.join("&#10;")));
    }

    pub fn rect(&mut self, class: &str, Point { x, y }: Point, Size { width, height }: Size, paint: &str) {
        self.raw(&format!(
            r#"<rect class="{class}" x="{x}" y="{y}" width="{width}" height="{height}" {paint}/>"#
        ));
    }

    pub fn path(&mut self, class: &str, data: &str, paint: &str) {
        self.raw(&format!(r#"<path class="{class}" d="{data}" {paint}/>"#));
    }

    /// `at` is the middle of its left end.
    pub fn text(&mut self, font: Font, at: Point, content: &str) {
        self.anchored(font, at, content, "");
    }

    pub fn centred(&mut self, font: Font, at: Point, content: &str) {
        self.anchored(font, at, content, r#" text-anchor="middle""#);
    }

    fn anchored(
        &mut self,
        Font {
            class,
            size,
            is_bold,
            colour,
        }: Font,
        at: Point,
        content: &str,
        anchor: &str,
    ) {
        // Renderers differ on `dominant-baseline`, so the baseline is worked out here.
        let x = at.x;
        let y = at.y + (size + 1) / 3;
        let content = escape(content);
        let weight = if is_bold { r#" font-weight="600""# } else { "" };
        self.raw(&format!(
            r#"<text class="{class}" x="{x}" y="{y}" font-size="{size}"{weight} fill="{colour}"{anchor}>{content}</text>"#
        ));
    }

    /// A line through the points of a route, and its arrow.
    pub fn arrow(&mut self, mut points: Vec<Point>, colour: &str, dashes: &str) {
        let [.., before, tip] = points[..] else { return };
        let back = step(tip, before, 1);
        let last = points.len() - 1;
        let base = step(tip, before, ARROW_LENGTH);
        let across = ARROW_HALF_WIDTH;
        let dx = (back.y - tip.y) * across;
        let dy = (back.x - tip.x) * across;
        points[last] = step(tip, before, ARROW_LENGTH - 1);
        self.path(
            "line",
            &line(&points),
            &format!(r#"fill="none" stroke="{colour}" stroke-width="1.5"{dashes}"#),
        );
        let head = format!(
            "M{} {}L{} {}L{} {}Z",
            tip.x,
            tip.y,
            base.x + dx,
            base.y + dy,
            base.x - dx,
            base.y - dy
        );
        self.path("arrow", &head, &format!(r#"fill="{colour}""#));
    }
}

fn step(from: Point, towards: Point, length: i64) -> Point {
    from + Point::new(
        (towards.x - from.x).signum() * length,
        (towards.y - from.y).signum() * length,
    )
}

/// A slanted stretch becomes an S, and a right angle is rounded.
fn line(points: &[Point]) -> String {
    let mut data = format!("M{} {}", points[0].x, points[0].y);
    let length = |a: Point, b: Point| (a.x - b.x).abs() + (a.y - b.y).abs();
    for (at, pair) in points.windows(2).enumerate() {
        let from = pair[0];
        let to @ Point { x, y } = pair[1];
        let turn = points
            .get(at + 2)
            .filter(|next| (from.y == y && next.x == x) || (from.x == x && next.y == y));
        data += &if from.x != x && from.y != y {
            let middle = (from.y + y) / 2;
            format!("C{} {middle} {x} {middle} {x} {y}", from.x)
        } else if let Some(&next) = turn {
            let radius = BEND.min(length(from, to) / 2).min(length(to, next) / 2);
            let into = step(to, from, radius);
            let out = step(to, next, radius);
            format!("L{} {}Q{x} {y} {} {}", into.x, into.y, out.x, out.y)
        } else {
            format!("L{x} {y}")
        };
    }
    data
}
