//! `human` states. On the people's node, `items` keeps each item in the fact of its call, so that one partition orders all
//! that is done to it, and a sweep withdraws it. After a place, a coordinator has an `offering` out before its state starts.

mod items;
mod offering;

pub use items::sheet;
