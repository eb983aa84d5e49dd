//! From XML to a [`Specification`], with every problem named at its place.

use super::{Decomposition, Specification};
use selfserv_language::source::{Diagnostic, Diagnostics, Named, Source, Span};
use selfserv_xml::Element;
use selfserv_xml::schema::Schema;
use std::collections::BTreeMap;

const VERSIONS: [&str; 11] = [
    "Beta 2", "Beta 3", "Beta 4", "Beta 5", "Beta 6", "Beta 7.1", "2.0", "2.1", "2.2", "3.0", "4.0",
];
const MAX_ID_BYTES: usize = 120;

pub(super) struct Reader<'a> {
    pub diagnostics: &'a mut Diagnostics,
    pub schema: Schema,
    pub is_typed: bool,
    /// Each one's index, and whether it is a net.
    pub decompositions: BTreeMap<String, (usize, bool)>,
}

pub(crate) fn span_of(element: &Element) -> Span {
    Span::new(element.offset, element.offset + 1 + element.name.len())
}

/// The trimmed text of a child, unless that is missing or blank.
pub(crate) fn text_of(element: &Element, child: &str) -> Option<String> {
    Some(element.child(child)?.text().trim().to_owned()).filter(|text| !text.is_empty())
}

pub(crate) fn read(source: &Source, diagnostics: &mut Diagnostics) -> Option<Specification> {
    let parsed = source.unreadable.clone().map_or(Ok(()), Err).and_then(|()| {
        Element::parse(&source.text).map_err(|it| Diagnostic::error(it.message, Span::new(it.offset, it.offset + 1)))
    });
    let document = parsed.map_err(|problem| diagnostics.push(problem)).ok()?;
    Reader {
        diagnostics,
        schema: Schema::default(),
        is_typed: true,
        decompositions: BTreeMap::new(),
    }
    .document(&document)
}

impl Reader<'_> {
    pub fn error(&mut self, element: &Element, message: String) {
        self.diagnostics.push(Diagnostic::error(message, span_of(element)));
    }

    pub fn warn(&mut self, element: &Element, message: String, hint: &str) {
        self.diagnostics
            .push(Diagnostic::warning(message, span_of(element)).hint(hint));
    }

    pub fn required<'e>(&mut self, element: &'e Element, child: &str) -> Option<&'e Element> {
        let found = element.child(child);
        if found.is_none() {
            self.error(element, format!("this <{}> has no <{child}>", element.name));
        }
        found
    }

    pub fn id(&mut self, element: &Element) -> Option<Named> {
        let id = element.attribute("id").map(str::trim).unwrap_or_default();
        if id.is_empty() || id.len() > MAX_ID_BYTES || id.contains(|it: char| it.is_control() || "~#".contains(it)) {
            self.error(
                element,
                format!(
                    "this <{}> needs an `id` of 1 to {MAX_ID_BYTES} printable bytes, with no `~` or `#`",
                    element.name
                ),
            );
            return None;
        }
        Some(Named {
            text: id.into(),
            span: span_of(element),
        })
    }

    /// `known` is separated by spaces, and includes what only concerns YAWL's editor, forms and logs.
    pub fn expect_only(&mut self, element: &Element, known: &str) {
        let is_known = |child: &&Element| {
            known
                .split(' ')
                .chain(["name", "documentation"])
                .any(|name| name == child.name)
        };
        for child in element.elements().filter(|child| !is_known(child)) {
            self.warn(
                child,
                format!("<{}> in <{}> is not supported", child.name, element.name),
                "it has no effect",
            );
        }
    }

    fn document(&mut self, document: &Element) -> Option<Specification> {
        if document.name != "specificationSet" {
            self.error(
                document,
                format!(
                    "this is XML, but no YAWL specification: it is a <{:.64}>, not a <specificationSet>",
                    document.name
                ),
            );
            return None;
        }
        let version = document.attribute("version").map_or(VERSIONS[0], str::trim);
        if !VERSIONS.contains(&version) {
            self.warn(
                document,
                format!("the schema version `{version:.32}` is unknown"),
                "it is read as 4.0",
            );
        }
        self.is_typed = !VERSIONS[..2].contains(&version);
        let specification = self.required(document, "specification")?;
        for other in document.all("specification").skip(1) {
            self.warn(
                other,
                "only the first specification of a file is read".into(),
                "give this one a file of its own",
            );
        }
        self.expect_only(specification, "metaData schema decomposition rootNet");
        if let Some((schema, problems)) = specification.child("schema").map(Schema::read) {
            self.schema = schema;
            for problem in problems.into_iter().filter(|_| self.is_typed) {
                let warning = Diagnostic::warning(problem.message, Span::new(problem.offset, problem.offset + 1));
                self.diagnostics
                    .push(warning.hint("a value that depends on this is a fault"));
            }
        }
        let (elements, root) = self.declare(specification)?;
        let decompositions: Vec<_> = elements
            .into_iter()
            .map(|(id, element)| self.decomposition(id, element))
            .collect();
        let description = [
            specification
                .child("metaData")
                .and_then(|it| text_of(it, "description")),
            text_of(specification, "documentation"),
        ];
        let uri = specification.attribute("uri").unwrap_or_default();
        Some(Specification {
            uri: Named {
                text: uri.into(),
                span: span_of(specification),
            },
            identifier: specification.child("metaData").and_then(|it| text_of(it, "identifier")),
            description: description
                .into_iter()
                .flatten()
                .find(|text| !text.starts_with("No description")),
            is_typed: self.is_typed,
            decompositions: decompositions.into_iter().collect::<Option<_>>()?,
            root,
        })
    }

    /// The decompositions, and which is the root net.
    fn declare<'e>(&mut self, specification: &'e Element) -> Option<(Vec<(Named, &'e Element)>, usize)> {
        let mut all = Vec::new();
        let mut root = None;
        for element in specification
            .elements()
            .filter(|it| it.name == "decomposition" || it.name == "rootNet")
        {
            let Some(id) = self.id(element) else { continue };
            let is_root = element.name == "rootNet"
                || matches!(element.attribute("isRootNet").map(str::trim), Some("true" | "1"));
            let is_net = is_root
                || element.child("processControlElements").is_some()
                || element.attribute("type").is_some_and(|it| it.ends_with("NetFactsType"));
            if self
                .decompositions
                .insert(id.text.clone(), (all.len(), is_net))
                .is_some()
            {
                self.error(element, format!("there is another decomposition `{}`", id.text));
            } else if is_root && root.replace(all.len()).is_some() {
                self.error(element, "there is another root net".into());
            }
            all.push((id, element));
        }
        if root.is_none() {
            self.error(specification, "this specification has no root net".into());
        }
        Some((all, root?))
    }

    fn decomposition(&mut self, id: Named, element: &Element) -> Option<Decomposition> {
        self.expect_only(
            element,
            "inputParam outputParam localVariable processControlElements externalInteraction codelet yawlService \
             outputExpression enablementParam logPredicate",
        );
        let inputs = self.variables(element, "inputParam");
        let outputs = self.variables(element, "outputParam");
        let net = if self.decompositions[&id.text].1 {
            let mut variables = inputs.clone();
            for variable in self
                .variables(element, "localVariable")
                .into_iter()
                .chain(outputs.clone())
            {
                variables.extend(
                    Some(variable).filter(|it| variables.iter().all(|known| known.parameter.name != it.parameter.name)),
                );
            }
            Some(self.net(element, variables)?)
        } else {
            None
        };
        Some(Decomposition {
            is_automated: text_of(element, "externalInteraction").is_some_and(|it| it == "automated"),
            custom_service: element
                .child("yawlService")
                .and_then(|it| it.attribute("id"))
                .map(str::to_owned),
            skips_input_checks: element
                .attribute("skipOutboundSchemaValidation")
                .is_some_and(|it| it.eq_ignore_ascii_case("true")),
            id,
            inputs,
            outputs,
            net,
        })
    }
}
