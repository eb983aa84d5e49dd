//! Draws the statecharts of selfserv.
