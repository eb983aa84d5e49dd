//! Constructors of elements, attributes and text, both direct and computed.

use super::{Parsed, Parser, unsupported};
use crate::Problem;
use crate::query::value::is_space;
use crate::query::{MAX_ATTRIBUTES, ast::Expr};

/// Literal text that has been read since the last tag or brace.
#[derive(Default)]
struct Run {
    text: String,
    /// Space alone is dropped, unless it was written as a reference or in CDATA.
    is_kept: bool,
}

impl Run {
    fn end(&mut self, parts: &mut Vec<Expr>, keeps_space: bool) {
        let Self { text, is_kept } = std::mem::take(self);
        if !text.is_empty() && (is_kept || keeps_space || !text.chars().all(is_space)) {
            parts.push(Expr::string(&text));
        }
    }
}

impl<'a> Parser<'a> {
    pub(super) fn sees_computed(&mut self) -> bool {
        let start = self.skip();
        let is_there = if self.eat("element") || self.eat("attribute") {
            self.eat("{") || self.name().is_ok() && self.eat("{")
        } else {
            ["text", "ordered", "unordered"]
                .iter()
                .any(|word| self.eat_all(&[word, "{"]))
        };
        self.at = start;
        is_there
    }

    pub(super) fn computed(&mut self) -> Parsed<Expr> {
        let kind = self.name()?;
        if self.eat("{") {
            let inner = self.until("}")?;
            return match kind {
                "text" => Ok(Expr::Text(Box::new(inner))),
                "ordered" | "unordered" => Ok(inner),
                _ => self.computed_content(kind, inner),
            };
        }
        let at = self.at;
        let name = self.name()?;
        let name = self.local(at, name)?;
        self.computed_content(kind, name)
    }

    fn computed_content(&mut self, kind: &str, name: Expr) -> Parsed<Expr> {
        self.expect("{")?;
        let name = Box::new(name);
        let parts = vec![self.until("}")?];
        Ok(if kind == "element" {
            Expr::Element(name, parts)
        } else {
            Expr::Attribute(name, parts)
        })
    }

    fn local(&self, at: usize, name: &str) -> Parsed<Expr> {
        match name.split_once(':') {
            None => Ok(Expr::string(name)),
            Some((prefix, local)) if self.prefixes.contains(&prefix) => Ok(Expr::string(local)),
            Some((prefix, _)) => Err(Problem::at(at, format!("the prefix `{prefix}` is not declared"))),
        }
    }

    pub(super) fn direct(&mut self) -> Parsed<Expr> {
        self.enter()?;
        let start = self.at;
        let prefixes = self.prefixes.len();
        let was_in_namespace = self.is_in_default_namespace;
        self.at += 1;
        let name = self.name()?;
        let mut parts = self.attributes()?;
        let local = Box::new(self.local(start + 1, name)?);
        if !self.take("/>") {
            self.at += 1;
            self.content(&mut parts)?;
            self.end_tag(start, name)?;
        }
        self.prefixes.truncate(prefixes);
        self.is_in_default_namespace = was_in_namespace;
        self.leave(Expr::Element(local, parts))
    }

    fn end_tag(&mut self, start: usize, name: &str) -> Parsed<()> {
        let at = self.at;
        if !self.take("</") {
            return Err(Problem::at(start, format!("`<{name}>` is not closed")));
        }
        if self.name()? != name {
            return Err(Problem::at(
                at,
                format!("expected `</{name}>`, but found `{}>`", &self.text[at..self.at]),
            ));
        }
        self.skip_space();
        if self.take(">") {
            Ok(())
        } else {
            Err(self.expected("`>`"))
        }
    }

    /// Stops before the `>` or `/>`.
    fn attributes(&mut self) -> Parsed<Vec<Expr>> {
        let mut attributes: Vec<(usize, &str, Vec<Expr>)> = Vec::new();
        for count in 0.. {
            let before = self.at;
            self.skip_space();
            if self.rest().starts_with('>') || self.rest().starts_with("/>") {
                break;
            }
            if self.at == before {
                return Err(self.expected("`>` or an attribute"));
            }
            if count == MAX_ATTRIBUTES {
                return Err(Problem::at(
                    self.at,
                    format!("an element may have at most {MAX_ATTRIBUTES} attributes"),
                ));
            }
            let at = self.at;
            let name = self.name()?;
            if attributes.iter().any(|(_, known, _)| *known == name) {
                return Err(Problem::at(at, format!("the attribute `{name}` is given twice")));
            }
            self.expect("=")?;
            let value = self.attribute_value()?;
            if name == "xmlns" || name.starts_with("xmlns:") {
                let is_late = attributes
                    .iter()
                    .flat_map(|(.., value)| value)
                    .any(|part| part.as_string().is_none());
                self.namespace_attribute(at, name, &value, is_late)?;
            } else {
                attributes.push((at, name, value));
            }
        }
        let build = |(at, name, value)| Ok(Expr::Attribute(Box::new(self.local(at, name)?), value));
        attributes.into_iter().map(build).collect()
    }

    fn namespace_attribute(&mut self, at: usize, name: &'a str, value: &[Expr], is_late: bool) -> Parsed<()> {
        let address: Option<String> = value.iter().map(Expr::as_string).collect();
        let address = address.ok_or_else(|| Problem::at(at, "a namespace cannot be computed"))?;
        match name.strip_prefix("xmlns:") {
            Some(prefix) => return self.bind_prefix(at, prefix, &address),
            // It would change the meaning of paths that have been read already.
            None if is_late && !address.is_empty() => {
                return Err(unsupported(at, "`xmlns` after a computed attribute"));
            }
            None => self.is_in_default_namespace = !address.is_empty(),
        }
        Ok(())
    }

    fn attribute_value(&mut self) -> Parsed<Vec<Expr>> {
        self.skip_space();
        let start = self.at;
        let mut parts = Vec::new();
        let mut run = Run::default();
        let quote = ["'", "\""]
            .into_iter()
            .find(|quote| self.take(quote))
            .ok_or_else(|| self.expected("a quote"))?;
        loop {
            if self.take(quote) {
                if !self.take(quote) {
                    run.end(&mut parts, true);
                    return Ok(parts);
                }
                run.text.push_str(quote);
            } else if self.opens_brace() {
                run.end(&mut parts, true);
                parts.push(self.until("}")?);
            } else if !self.escape(&mut run)? {
                match self.character() {
                    None | Some('<') => return Err(Problem::at(start, "this value is not closed, or has a `<` in it")),
                    Some(character) => run.text.push(if is_space(character) { ' ' } else { character }),
                }
            }
        }
    }

    fn opens_brace(&mut self) -> bool {
        !self.rest().starts_with("{{") && self.take("{")
    }

    /// Takes a doubled brace or a reference, if one is here.
    fn escape(&mut self, run: &mut Run) -> Parsed<bool> {
        let character = match self.rest().as_bytes() {
            [b'&', ..] => self.reference()?,
            _ if self.take("{{") => '{',
            _ if self.take("}}") => '}',
            [b'}', ..] => return Err(Problem::at(self.at, "this `}` closes nothing; write it as `}}`")),
            _ => return Ok(false),
        };
        run.text.push(character);
        run.is_kept = true;
        Ok(true)
    }

    /// Stops before the end tag.
    fn content(&mut self, parts: &mut Vec<Expr>) -> Parsed<()> {
        let mut run = Run::default();
        loop {
            self.literal_content(&mut run)?;
            run.end(parts, self.keeps_boundary_space);
            if self.rest().is_empty() || self.rest().starts_with("</") {
                return Ok(());
            }
            if self.section("<!--", "-->")?.is_none() && self.section("<?", "?>")?.is_none() {
                parts.push(if self.take("{") { self.until("}") } else { self.direct() }?);
            }
        }
    }

    fn literal_content(&mut self, run: &mut Run) -> Parsed<()> {
        loop {
            if let Some(text) = self.section("<![CDATA[", "]]>")? {
                run.text.push_str(&text.replace("\r\n", "\n").replace('\r', "\n"));
                run.is_kept = true;
            } else if !self.escape(run)? {
                if self.rest().is_empty() || self.rest().starts_with(['<', '{']) {
                    return Ok(());
                }
                run.text.extend(self.character());
            }
        }
    }

    fn section(&mut self, open: &str, close: &str) -> Parsed<Option<&'a str>> {
        let Some(rest) = self.rest().strip_prefix(open) else {
            return Ok(None);
        };
        let length = rest
            .find(close)
            .ok_or_else(|| Problem::at(self.at, format!("`{open}` is not closed")))?;
        self.at += open.len() + length + close.len();
        Ok(Some(&rest[..length]))
    }
}
