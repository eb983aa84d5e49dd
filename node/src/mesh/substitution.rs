//! `${env:NAME}` and `${file:PATH}` in a mesh file.

use super::read::MeshReader;
use crate::bindings::encoded;
use percent_encoding::percent_decode_str;
use selfserv_language::source::{Entry, Node, Span, Value, decode};
use std::io::Read;

const MAX_SECRET_BYTES: u64 = 64 << 10;

/// A shorter text turns up in honest replies.
const SHORTEST_SECRET: usize = 6;
/// The same for one word of a secret, such as the token after `Bearer`.
const SHORTEST_WORD: usize = 8;

/// Where a value is used, which says whether what is put into it is secret.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Usage {
    Public,
    /// Only its query is.
    Url,
    /// Only what comes from a file is.
    Arguments,
    Confidential,
}

impl MeshReader<'_> {
    /// Any secrets that are put in are added to [`Self::secrets`].
    pub(super) fn expand(&mut self, node: &Node, usage: Usage) -> Node {
        let value = match &node.value {
            Value::Text(text) => self
                .expand_text(text, node.span, usage)
                .map_or(Value::Invalid, Value::Text),
            Value::List(items) => Value::List(items.iter().map(|item| self.expand(item, usage)).collect()),
            Value::Map(entries) => Value::Map(
                entries
                    .iter()
                    .map(|entry| Entry {
                        node: self.expand(&entry.node, usage),
                        ..entry.clone()
                    })
                    .collect(),
            ),
            other => other.clone(),
        };
        Node { value, span: node.span }
    }

    fn expand_text(&mut self, text: &str, span: Span, usage: Usage) -> Option<String> {
        let mut parts = text.split("${");
        let mut expanded = parts.next()?.to_owned();
        let mut escaped = expanded.ends_with('$');
        for part in parts {
            let (inside, rest) = part.split_once('}').filter(|_| !escaped).unwrap_or_default();
            let (value, is_from_file) = match inside.trim_start().split_once(':') {
                Some(("env", name)) => (Some(self.variable(name.trim(), span)?), false),
                Some(("file", path)) => (Some(self.file(path.trim(), span)?), true),
                _ => (None, false),
            };
            match value {
                Some(value) if usage == Usage::Url && expanded.contains('?') => {
                    self.keep_secret(&value);
                    expanded.extend([&encoded(&value).to_string(), rest]);
                }
                Some(value) => {
                    let query = value
                        .split_once('?')
                        .filter(|_| usage == Usage::Url)
                        .map_or("", |(_, query)| query);
                    for (_, parameter) in query.split('&').filter_map(|pair| pair.split_once('=')) {
                        self.keep_secret(&percent_decode_str(parameter).decode_utf8_lossy());
                    }
                    if usage == Usage::Confidential || (is_from_file && usage != Usage::Public) {
                        self.keep_secret(&value);
                    }
                    // What comes from outside is data, even in a template.
                    expanded.extend([&value.replace("${", "$${"), rest]);
                }
                None => expanded.extend(["${", part]),
            }
            escaped = part.ends_with('$');
        }
        Some(expanded)
    }

    fn keep_secret(&mut self, value: &str) {
        let words = value.split_whitespace().filter(|word| word.len() >= SHORTEST_WORD);
        self.secrets.extend(
            words
                .chain([value.trim()])
                .filter(|it| it.len() >= SHORTEST_SECRET)
                .map(str::to_owned),
        );
    }

    fn variable(&mut self, name: &str, span: Span) -> Option<String> {
        let value = (self.environment)(name);
        if value.is_none() {
            let hint = if name.contains(':') {
                "there are no default values"
            } else {
                "export it first"
            };
            self.reader
                .error(format!("the environment variable `{name}` is not set"), span, hint);
        }
        value
    }

    /// Without the line ending that editors add.
    fn file(&mut self, path: &str, span: Span) -> Option<String> {
        let path = self.folder.join(path);
        let mut bytes = Vec::new();
        let read = std::fs::File::open(&path).and_then(|file| file.take(MAX_SECRET_BYTES + 1).read_to_end(&mut bytes));
        let text = match read {
            Err(error) => Err(error.to_string()),
            Ok(length) if length as u64 > MAX_SECRET_BYTES => Err(format!("it is over {} KiB", MAX_SECRET_BYTES >> 10)),
            Ok(_) => decode(&bytes).map_err(|error| error.to_string()),
        };
        let hint = if path.is_file() {
            "it should hold one short text"
        } else {
            "a relative path starts at the folder of the mesh file"
        };
        let text = text.map_err(|cause| {
            self.reader
                .error(format!("cannot read {}: {cause}", path.display()), span, hint)
        });
        Some(text.ok()?.trim_end_matches(['\r', '\n']).into())
    }
}
