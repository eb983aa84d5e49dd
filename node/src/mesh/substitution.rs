//! `${env:NAME}` and `${file:PATH}` in a mesh file.

use super::read::MeshReader;
use selfserv_language::source::{Entry, Node, Span, Value, decode};
use std::io::Read;

const MAX_SECRET_BYTES: u64 = 64 << 10;

impl MeshReader<'_> {
    /// What has been put in is added to [`Self::substituted`].
    pub(super) fn expand(&mut self, node: &Node) -> Node {
        let value = match &node.value {
            Value::Text(text) => self.expand_text(text, node.span).map_or(Value::Invalid, Value::Text),
            Value::List(items) => Value::List(items.iter().map(|item| self.expand(item)).collect()),
            Value::Map(entries) => Value::Map(
                entries.iter().map(|entry| Entry { node: self.expand(&entry.node), ..entry.clone() }).collect(),
            ),
            other => other.clone(),
        };
        Node { value, span: node.span }
    }

    fn expand_text(&mut self, text: &str, span: Span) -> Option<String> {
        let mut parts = text.split("${");
        let mut expanded = parts.next()?.to_owned();
        let mut escaped = expanded.ends_with('$');
        for part in parts {
            let (inside, rest) = part.split_once('}').filter(|_| !escaped).unwrap_or_default();
            let value = match inside.trim_start().split_once(':') {
                Some(("env", name)) => Some(self.variable(name.trim(), span)?),
                Some(("file", path)) => Some(self.file(path.trim(), span)?),
                _ => None,
            };
            match &value {
                // What comes from outside is data, even in a template.
                Some(value) => expanded.extend([&value.replace("${", "$${"), rest]),
                None => expanded.extend(["${", part]),
            }
            self.substituted.extend(value);
            escaped = part.ends_with('$');
        }
        Some(expanded)
    }

    fn variable(&mut self, name: &str, span: Span) -> Option<String> {
        let value = (self.environment)(name);
        if value.is_none() {
            self.reader.error(format!("the environment variable `{name}` is not set"), span, "export it first");
        }
        value
    }

    /// Without the line ending that editors add.
    fn file(&mut self, path: &str, span: Span) -> Option<String> {
        let (path, mut bytes) = (self.folder.join(path), Vec::new());
        let read = std::fs::File::open(&path).and_then(|file| file.take(MAX_SECRET_BYTES + 1).read_to_end(&mut bytes));
        let text = match read {
            Err(error) => Err(error.to_string()),
            Ok(length) if length as u64 > MAX_SECRET_BYTES => Err(format!("it is over {} KiB", MAX_SECRET_BYTES >> 10)),
            Ok(_) => decode(&bytes).map_err(|error| error.to_string()),
        };
        let hint = "a relative path starts at the folder of the mesh file";
        let text =
            text.map_err(|cause| self.reader.error(format!("cannot read {}: {cause}", path.display()), span, hint));
        Some(text.ok()?.trim_end_matches(['\r', '\n']).into())
    }
}
