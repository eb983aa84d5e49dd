//! What must hold of every picture, measured on the SVG itself.

use super::xml::Element;
use selfserv_language::definition::{Action, Definition, Kind, ROOT};
use std::collections::{BTreeMap, BTreeSet};

/// Of a larger picture's edges, a sample is held against every box.
const MAX_EDGES: usize = 120;

pub type Point = (f64, f64);

#[derive(Clone, Copy, Debug)]
pub struct Area {
    pub left: f64,
    pub top: f64,
    pub right: f64,
    pub bottom: f64,
}

impl Area {
    pub fn of(shape: &Element) -> Self {
        if shape.tag == "circle" {
            let [x, y, r] = ["cx", "cy", "r"].map(|key| shape.number(key));
            return Self {
                left: x - r,
                top: y - r,
                right: x + r,
                bottom: y + r,
            };
        }
        let [x, y, width, height] = ["x", "y", "width", "height"].map(|key| shape.number(key));
        Self {
            left: x,
            top: y,
            right: x + width,
            bottom: y + height,
        }
    }

    fn between(a: Point, b: Point) -> Self {
        Self {
            left: a.0.min(b.0),
            top: a.1.min(b.1),
            right: a.0.max(b.0),
            bottom: a.1.max(b.1),
        }
    }

    fn meets(&self, other: &Self) -> bool {
        self.left < other.right && other.left < self.right && self.top < other.bottom && other.top < self.bottom
    }

    fn holds(&self, other: &Self) -> bool {
        self.left <= other.left && other.right <= self.right && self.top <= other.top && other.bottom <= self.bottom
    }

    fn touches(&self, (x, y): Point) -> bool {
        // The badge of a join or a split stands between a box and its edges.
        (self.left..=self.right).contains(&x) && (self.top - 8.0..=self.bottom + 8.0).contains(&y)
    }
}

/// A path as a polyline.
pub fn trace(path: &Element) -> Vec<Point> {
    let mut points: Vec<Point> = Vec::new();
    for command in path
        .get("d")
        .split(['M', 'L', 'Q', 'C', 'Z'])
        .filter(|it| !it.is_empty())
    {
        let numbers: Vec<f64> = command.split(' ').map(|it| it.parse().unwrap()).collect();
        let controls: Vec<Point> = points
            .last()
            .copied()
            .into_iter()
            .chain(numbers.chunks(2).map(|it| (it[0], it[1])))
            .collect();
        let steps = if controls.len() > 2 { 7 } else { 1 };
        for t in (1..=steps).map(|step| f64::from(step) / f64::from(steps)) {
            let mut row = controls.clone();
            while row.len() > 1 {
                row = row
                    .windows(2)
                    .map(|it| (it[0].0 + (it[1].0 - it[0].0) * t, it[0].1 + (it[1].1 - it[0].1) * t))
                    .collect();
            }
            points.push(row[0]);
        }
    }
    points
}

/// The pairs of edges that cross.
pub fn crossings(picture: &Element) -> usize {
    let lines: Vec<Vec<Point>> = picture.all("edge").map(|edge| trace(edge.one("line"))).collect();
    let side = |s: &[Point], p: Point| (s[1].0 - s[0].0) * (p.1 - s[0].1) - (s[1].1 - s[0].1) * (p.0 - s[0].0);
    let straddles = |a: &[Point], b: &[Point]| side(a, b[0]) * side(a, b[1]) < -1e-6;
    let cross = |a: &[Point], b: &[Point]| {
        a.windows(2)
            .any(|a| b.windows(2).any(|b| straddles(a, b) && straddles(b, a)))
    };
    (0..lines.len())
        .map(|at| lines[..at].iter().filter(|other| cross(&lines[at], other)).count())
        .sum()
}

/// Each state that the file has, with the scopes around it. Helpers and copies repeat an earlier state's name.
fn written(definition: &Definition) -> BTreeMap<&str, BTreeSet<&str>> {
    let states = &definition.states;
    let copies = states
        .iter()
        .flat_map(|state| state.actions())
        .filter_map(|action| match action {
            Action::Redo { copy, .. } => Some(definition.family(*copy)),
            _ => None,
        });
    let copies: BTreeSet<usize> = copies.flatten().collect();
    let mut found = BTreeMap::new();
    for id in (1..states.len()).filter(|id| !copies.contains(id) && !matches!(states[*id].kind, Kind::Consult)) {
        let inside = [id]
            .into_iter()
            .chain(definition.ancestors(id))
            .filter(|it| !states[*it].inline);
        let scopes = inside.filter_map(|it| states[it].parent).filter(|it| *it != ROOT);
        found
            .entry(states[id].name.text.as_str())
            .or_insert(scopes.map(|it| states[it].name.text.as_str()).collect());
    }
    if definition.policy_set.is_some() {
        found.remove(definition.name.text.as_str());
    }
    found
}

pub fn check(definition: &Definition) -> Element {
    let picture = Element::parse(&selfserv_chart::svg(definition));
    let service = &definition.name.text;
    let written = written(definition);
    let mut drawn: Vec<&str> = picture
        .all("state")
        .filter(|it| !it.is("rules"))
        .map(|it| it.get("data-state"))
        .collect();
    drawn.sort_unstable();
    assert!(drawn.iter().eq(written.keys()), "{service} shows {drawn:?}");

    let boxes: BTreeMap<&str, Area> = picture
        .all("state")
        .map(|state| (state.get("data-state"), Area::of(state.one("box"))))
        .collect();
    let is_in = |inner: &str, scope: &str| written.get(inner).is_some_and(|scopes| scopes.contains(scope));
    let page = Area::of(picture.one("backdrop"));
    for (name, scopes) in &written {
        assert!(
            scopes.iter().all(|scope| boxes[scope].holds(&boxes[name])),
            "{service}: {name} is outside its scope"
        );
    }
    // A label takes up room as a box does, in the scopes of its edge.
    let labels = picture
        .all("edge")
        .flat_map(|edge| edge.all("label-back").map(|it| (edge.get("data-from"), Area::of(it))));
    let mut areas: Vec<(&str, Area)> = boxes.iter().map(|(name, area)| (*name, *area)).chain(labels).collect();
    areas.sort_by(|a, b| a.1.top.total_cmp(&b.1.top));
    for (at, (name, area)) in areas.iter().enumerate() {
        assert!(page.holds(area), "{service}: {name} is off the page");
        for (other, theirs) in areas[at + 1..].iter().take_while(|it| it.1.top < area.bottom) {
            assert!(
                !area.meets(theirs) || is_in(other, name),
                "{service}: {name} overlaps {other}"
            );
        }
    }

    let circles: BTreeSet<&str> = picture.all("place").map(|it| it.get("data-state")).collect();
    for edge in picture.all("edge").step_by(picture.all("edge").count() / MAX_EDGES + 1) {
        let from = edge.get("data-from");
        let to = edge.get("data-to");
        let line = trace(edge.one("line"));
        assert!(
            from == "start" || boxes[from].touches(line[0]),
            "{service}: {from} → {to} starts in the air"
        );
        let tip = trace(edge.one("arrow"))[0];
        assert!(
            ["end", "exit"].contains(&to) || boxes[to].touches(tip),
            "{service}: {from} → {to} ends in the air"
        );
        let pieces: Vec<Area> = line.windows(2).map(|it| Area::between(it[0], it[1])).collect();
        assert!(
            pieces.iter().all(|piece| page.holds(piece)),
            "{service}: {from} → {to} is off the page"
        );
        let (top, bottom) = line.iter().fold((f64::MAX, 0.0f64), |(top, bottom), it| {
            (top.min(it.1), bottom.max(it.1))
        });
        for (name, area) in boxes.iter().filter(|(_, area)| area.top < bottom && top < area.bottom) {
            let is_related =
                || is_in(from, name) || is_in(to, name) || ([from, to].contains(name) && circles.contains(name));
            assert!(
                !pieces.iter().any(|it| it.meets(area)) || is_related(),
                "{service}: {from} → {to} goes through {name}"
            );
        }
    }
    picture
}
