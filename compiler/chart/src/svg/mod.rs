//! Writes a chart as SVG: its name, the top level's rules, the flow and a legend, one under the other.
//!
//! The console inserts this under a strict content security policy, so there are only presentation attributes.

mod arrange;
mod canvas;
mod face;
mod markup;

use crate::layout::{Point, Size};
use crate::model::Chart;
use crate::{palette, text};
use arrange::{Block, Flow};
use canvas::Canvas;
use face::DETAIL;
use markup::{Font, Markup};

const HEADING: Font = Font {
    class: "region-name heading",
    size: 15,
    is_bold: true,
    colour: palette::INK,
};
const MARGIN: i64 = 24;
const SPACE: i64 = 14;
/// The legend may make a picture this wide before it wraps.
const LEGEND_WIDTH: i64 = 320;
const LEGEND_ROW: i64 = 20;

pub fn write(chart: &Chart) -> String {
    let heading = text::shorten(&chart.name, text::LINE);
    let rules: Vec<Block> = chart.rules.iter().map(Block::of).collect();
    let flow = chart.flow.as_ref().map(Flow::of);
    let legend: Vec<String> = chart
        .providers
        .iter()
        .map(|name| text::shorten(name, text::LINE))
        .collect();
    let widths = (rules.iter().map(|block| block.extent().width))
        .chain(flow.iter().map(|flow| flow.layout.size.width))
        .chain(legend.iter().map(|name| entry_width(name)))
        .chain([legend
            .iter()
            .map(|name| entry_width(name))
            .sum::<i64>()
            .min(LEGEND_WIDTH)]);
    let width = widths.fold(HEADING.width(&heading), i64::max);

    let mut canvas = Canvas {
        providers: &chart.providers,
        ..Canvas::default()
    };
    canvas.leaves.text(HEADING, Point::new(MARGIN, MARGIN + 4), &heading);
    let mut y = MARGIN + 10 + SPACE;
    for block in &rules {
        canvas.block(block, Point::new(MARGIN, y));
        y += block.extent().height + SPACE;
    }
    if let Some(flow) = &flow {
        canvas.flow(
            flow,
            Point::new(MARGIN + (width - flow.layout.size.width) / 2, y),
            palette::PAPER,
        );
        y += flow.layout.size.height + SPACE;
    }
    y += draw_legend(&mut canvas.leaves, &legend, Point::new(MARGIN, y), width);

    let size @ Size { width, height } = Size::new(width + 2 * MARGIN, y + MARGIN - 8);
    let mut out = Markup(format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" class="chart" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" font-family="Inter, system-ui, sans-serif">"#
    ));
    out.title(
        &[&chart.name]
            .into_iter()
            .chain(&chart.description)
            .cloned()
            .collect::<Vec<_>>(),
    );
    out.rect(
        "backdrop",
        Point::default(),
        size,
        &format!(r#"fill="{}""#, palette::PAPER),
    );
    out.0.extend([
        "\n",
        &canvas.containers.0,
        &canvas.edges.0,
        &canvas.leaves.0,
        "</svg>\n",
    ]);
    out.0
}

fn entry_width(name: &str) -> i64 {
    DETAIL.width(name) + 30
}

/// Gives its height.
fn draw_legend(out: &mut Markup, names: &[String], origin: Point, width: i64) -> i64 {
    let mut x = width;
    let mut height = 0;
    for (index, name) in names.iter().enumerate() {
        if x + entry_width(name) > width {
            (x, height) = (0, height + LEGEND_ROW);
        }
        let at = origin + Point::new(x, height - LEGEND_ROW / 2);
        let slot = palette::slot(index);
        out.raw(&format!(r#"<g class="legend p{slot}">"#));
        let paint = format!(r#"rx="3" fill="{}""#, palette::PROVIDERS[slot]);
        out.rect("stripe", at + Point::new(0, -5), Size::new(10, 10), &paint);
        out.text(DETAIL, at + Point::new(15, 0), name);
        out.raw("</g>\n");
        x += entry_width(name);
    }
    height
}
