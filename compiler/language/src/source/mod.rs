//! From the bytes of a user's file to a tree that knows where each part was written.
//! Definitions and mesh files share this.

mod diagnostic;
mod invisible;
mod pasted;
mod reader;
mod text;
mod yaml;

pub use diagnostic::{Diagnostic, Diagnostics, Severity, Span, closest};
pub use reader::{Fields, Named, Reader, is_name};
pub use text::{BINDINGS_MARK, MAX_FILE_BYTES, Source, decode};
pub use yaml::{Entry, Node, Value, parse};

pub(crate) use invisible::Invisible;
pub(crate) use pasted::is_fence;
