//! What a chart shows, in no particular format: the definition as it was written, without its helper states.

mod build;
mod describe;

use crate::text;

const MAX_NOTES: usize = 6;

pub struct Chart {
    pub name: String,
    pub description: Option<String>,
    pub providers: Vec<String>,
    /// The cards for the top level's rules, or for the policies of a set.
    pub rules: Vec<Node>,
    /// A policy set has none.
    pub flow: Option<Region>,
}

#[derive(Default)]
pub struct Node {
    /// Unique in the chart.
    pub id: usize,
    /// What the trace calls it.
    pub name: String,
    /// What the picture calls it.
    pub caption: String,
    pub shape: Shape,
    pub inline: bool,
    pub detail: Option<String>,
    /// An index into [`Chart::providers`].
    pub provider: Option<usize>,
    pub join: Option<String>,
    pub split: Option<&'static str>,
    pub marks: Vec<Mark>,
    /// A line for each rule, and for each tie to a sibling.
    pub notes: Vec<String>,
    pub regions: Vec<Region>,
    /// The inline states of its rules.
    pub attached: Vec<Node>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Shape {
    #[default]
    Card,
    Scope,
    Place,
    Rules,
    Start,
    End,
    Exit,
}

pub struct Mark {
    pub short: String,
    pub full: String,
}

pub struct Region {
    /// Only those of a `parallel` have one.
    pub name: Option<String>,
    /// The start mark is first, and `end` and `exit` are last.
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
}

/// Its ends are indexes into [`Region::nodes`].
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edge {
    pub from: usize,
    pub to: usize,
    pub kind: EdgeKind,
    pub label: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum EdgeKind {
    Flow,
    Goto,
    Back,
    /// `cancels`, `completes` or `closes`.
    Cancel,
}

impl Node {
    pub fn is_terminal(&self) -> bool {
        matches!(self.shape, Shape::Start | Shape::End | Shape::Exit)
    }

    pub fn short_notes(&self) -> Vec<String> {
        let shown = if self.notes.len() > MAX_NOTES {
            MAX_NOTES - 1
        } else {
            self.notes.len()
        };
        let rest = (shown < self.notes.len()).then(|| format!("and {} more", self.notes.len() - shown));
        self.notes[..shown]
            .iter()
            .map(|note| text::shorten(note, text::LINE + 12))
            .chain(rest)
            .collect()
    }

    /// Its name and what it does, for formats that have only lines of text.
    pub fn heading(&self) -> Vec<String> {
        let marks = self.marks.iter().map(|mark| format!("[{}]", mark.short));
        let join = self.join.iter().map(|join| format!("[join {join}]"));
        let marks: Vec<_> = join
            .chain(marks)
            .chain(self.split.map(|split| format!("[split {split}]")))
            .collect();
        let names = [&self.caption]
            .into_iter()
            .chain(&self.detail)
            .map(|line| text::shorten(line, text::LINE));
        names.chain((!marks.is_empty()).then(|| marks.join(" "))).collect()
    }

    /// All that is said of it, unshortened.
    pub fn tooltip(&self) -> Vec<String> {
        let marks = self.marks.iter().map(|mark| &mark.full);
        let lines = [&self.caption]
            .into_iter()
            .chain(&self.detail)
            .chain(marks)
            .chain(&self.notes);
        lines.map(|line| text::clean(line)).collect()
    }
}

impl Edge {
    pub fn short_label(&self) -> Option<String> {
        self.label.as_ref().map(|label| text::shorten(label, text::LABEL))
    }
}
