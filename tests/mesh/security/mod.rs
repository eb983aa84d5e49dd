//! What a node refuses, and what it keeps to itself.

mod access;
mod impostors;
mod limits;
mod need_to_know;
mod tls;

/// Each provider gets what the one before it gave.
const CHAIN: &str = "
service: s
output: ${ z }
states:
  one: {call: a/one, with: '${ input }', as: x, undo: {call: a/unone}, next: two}
  two: {call: b/two, with: '${ x }', as: y, next: three}
  three: {call: c/three, with: '${ y }', as: z}";
