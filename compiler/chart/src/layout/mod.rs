//! A layered (Sugiyama) layout of boxes and links, from top to bottom, in whole pixels.
//!
//! `rank` → `layers` → `order` → `position` → `route`. Nothing here recurses.

mod layers;
mod order;
mod ports;
mod position;
mod rank;
mod route;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Point {
    pub x: i64,
    pub y: i64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Size {
    pub width: i64,
    pub height: i64,
}

#[derive(Clone, Copy, Default)]
pub struct Item {
    pub size: Size,
    pub is_round: bool,
    /// It is so small that all links meet it in the middle.
    pub has_one_port: bool,
    /// Room kept free to its right, from its top down.
    pub annex: Size,
    /// What sits on the middle of its top and of its bottom. The height is how far that sticks out.
    pub crown: Size,
    pub foot: Size,
}

#[derive(Clone, Copy)]
pub struct Link {
    pub from: usize,
    pub to: usize,
    pub role: Role,
    pub label: Option<Size>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Points down if it can, and is kept straight.
    Main,
    /// Points down if it can, and gives way to the main ones.
    Side,
    /// Points up if it can.
    Return,
    /// Has no say in the ranks, and no label.
    Free,
}

#[derive(Default)]
pub struct Layout {
    pub size: Size,
    /// One for each item.
    pub centres: Vec<Point>,
    /// One for each link.
    pub routes: Vec<Route>,
}

/// Two points in a row that differ in both `x` and `y` have only empty space in the rectangle between them.
#[derive(Default)]
pub struct Route {
    pub points: Vec<Point>,
    /// The centre of the label.
    pub label: Option<Point>,
}

impl Point {
    pub fn new(x: i64, y: i64) -> Self {
        Self { x, y }
    }
}

impl std::ops::Add for Point {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self::new(self.x + other.x, self.y + other.y)
    }
}

impl Size {
    pub fn new(width: i64, height: i64) -> Self {
        Self { width, height }
    }
}

/// The flow starts at the first item.
pub fn layout(items: &[Item], links: &[Link]) -> Layout {
    let ranks = rank::ranks(items.len(), links);
    let mut graph = layers::Graph::new(items, links, &ranks);
    order::reduce_crossings(&mut graph);
    let xs = position::positions(&graph);
    route::finish(items, links, &graph, &xs)
}
