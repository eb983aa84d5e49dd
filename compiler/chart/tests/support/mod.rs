//! Definitions to draw, and ways to look at what is drawn.

pub mod geometry;
pub mod samples;
pub mod xml;
