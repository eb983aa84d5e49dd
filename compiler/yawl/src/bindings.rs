//! Says which service does each decomposition. The text is YAML, and travels at the end of its specification.

use crate::specification::{Decomposition, Specification};
use selfserv_language::source::{
    BINDINGS_MARK, Diagnostic, Diagnostics, Named, Node, Reader, Source, Span, Value, is_name, parse,
};
use selfserv_language::tables::human::PEOPLE;
use selfserv_xml::mapping::Format;
use std::collections::BTreeMap;

#[derive(Clone, Debug, Default)]
pub struct Bindings {
    pub service: Option<Named>,
    /// By the id of a decomposition.
    pub tasks: Vec<(Named, Binding)>,
    pub default: Option<Binding>,
    /// For the manual tasks that `tasks` does not name.
    pub people: Option<Binding>,
    /// What the people's node calls the participants, roles and the like that the specification names.
    pub names: BTreeMap<String, String>,
    /// The rule set for every task, and for the instance.
    pub rules: Option<Named>,
    /// The output has all the root net's variables, and not just its output parameters.
    pub outputs_variables: bool,
    pub output_format: Format,
}

#[derive(Clone, Debug, Default)]
pub struct Binding {
    pub node: String,
    pub service: String,
    pub span: Span,
    pub format: Format,
    pub start: Start,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Start {
    #[default]
    Enabled,
    /// It stays enabled until a signal with its name comes.
    Signal,
    /// It is an item for the node's people.
    Person,
}

const FORMATS: [(&str, Format); 2] = [("json", Format::Json), ("xml", Format::Xml)];

/// One source with both, in which each part's problems are still shown in its own file.
pub fn attach_bindings(specification: Source, bindings: &Source) -> Result<Source, String> {
    if let Some(problem) = &bindings.unreadable {
        return Err(format!("{}: {}", bindings.name, problem.message));
    } else if bindings.text.contains("?>") || bindings.text.contains(BINDINGS_MARK) {
        return Err(format!("{} cannot have `?>` in it", bindings.name));
    }
    let name = bindings.name.replace(['\n', '?'], "_");
    let text = format!(
        "{}\n{BINDINGS_MARK} {name}\n{}\n?>\n",
        specification.text.trim_end(),
        bindings.text.trim_end()
    );
    Ok(Source { text, ..specification })
}

pub(crate) fn read(source: &Source, diagnostics: &mut Diagnostics) -> Bindings {
    // They come after the document, so that nothing in a comment or a value passes for them.
    let last = source
        .text
        .trim_end()
        .strip_suffix("?>")
        .and_then(|text| Some((text, text.rfind(BINDINGS_MARK)?)));
    let Some((text, mark)) = last else {
        return Bindings::default();
    };
    let start = text[mark..].find('\n').map_or(text.len(), |end| mark + end + 1);
    // With blanks before it, its places are those in the whole.
    let padding = if start > 0 {
        " ".repeat(start - 1) + "\n"
    } else {
        String::new()
    };
    let part = Source {
        text: padding + &text[start..],
        ..source.clone()
    };
    let Some(tree) = parse(&part, diagnostics) else {
        return Bindings::default();
    };
    read_tree(&mut Reader::new(&part, diagnostics), &tree).unwrap_or_default()
}

fn read_tree(reader: &mut Reader, tree: &Node) -> Option<Bindings> {
    let fields = reader.fields(
        tree,
        "the bindings",
        &[
            "service",
            "tasks",
            "default",
            "people",
            "names",
            "rules",
            "output",
            "output_format",
        ],
    )?;
    let entries = fields
        .get("tasks")
        .and_then(|tasks| reader.map(tasks, "a map from decompositions to services"));
    let tasks = entries.into_iter().flatten().filter_map(|entry| {
        Some((
            Named {
                text: entry.key.clone(),
                span: entry.key_span,
            },
            read_binding(reader, &entry.node)?,
        ))
    });
    let tasks = tasks.collect();
    let names = fields
        .get("names")
        .and_then(|names| reader.map(names, "a map from the specification's ids to names"));
    let names = names
        .into_iter()
        .flatten()
        .filter_map(|it| Some((it.key.clone(), reader.text(&it.node, "a name")?.into())));
    Some(Bindings {
        tasks,
        names: names.collect(),
        people: fields.get("people").and_then(|node| read_people(reader, node)),
        rules: fields.get("rules").and_then(|name| reader.name(name, "a rule set")),
        service: fields.get("service").and_then(|name| reader.name(name, "a service")),
        default: fields.get("default").and_then(|binding| read_binding(reader, binding)),
        outputs_variables: fields
            .get("output")
            .and_then(|it| reader.choice(it, &[("parameters", false), ("variables", true)]))
            .unwrap_or(false),
        output_format: fields
            .get("output_format")
            .and_then(|it| reader.choice(it, &FORMATS))
            .unwrap_or_default(),
    })
}

fn read_people(reader: &mut Reader, node: &Node) -> Option<Binding> {
    let Named { text: node, span } = reader.name(node, "a node")?;
    Some(Binding {
        node,
        service: PEOPLE.into(),
        span,
        format: Format::Json,
        start: Start::Person,
    })
}

fn read_binding(reader: &mut Reader, node: &Node) -> Option<Binding> {
    let mut binding = Binding::default();
    let mut call = node;
    if matches!(node.value, Value::Map(_)) {
        let fields = reader.fields(node, "a binding", &["call", "format", "start", "people"])?;
        if let Some(people) = fields.get("people") {
            for key in ["call", "format", "start"].into_iter() {
                _ = reader.one_of(fields, &["people", key], "remove one");
            }
            return read_people(reader, people);
        }
        let starts = [("enabled", Start::Enabled), ("signal", Start::Signal)];
        binding.format = fields
            .get("format")
            .and_then(|it| reader.choice(it, &FORMATS))
            .unwrap_or_default();
        binding.start = fields
            .get("start")
            .and_then(|it| reader.choice(it, &starts))
            .unwrap_or_default();
        call = reader.required(fields, "call", "bank/approve")?;
    }
    let Some((node, service)) = reader
        .text(call, "`node/service`")?
        .split_once('/')
        .filter(|it| is_name(it.0) && is_name(it.1))
    else {
        reader.error("this is not a service", call.span, "write it as `node/service`");
        return None;
    };
    Some(Binding {
        node: node.into(),
        service: service.into(),
        span: call.span,
        ..binding
    })
}

impl Bindings {
    pub(crate) fn of(&self, decomposition: &Decomposition) -> Option<&Binding> {
        let own = self
            .tasks
            .iter()
            .find(|(id, _)| id.text == decomposition.id.text)
            .map(|(_, binding)| binding);
        own.or(self.people.as_ref().filter(|_| decomposition.is_manual()))
            .or(self.default.as_ref())
    }

    pub(crate) fn report_strangers(&self, specification: &Specification, diagnostics: &mut Diagnostics) {
        let atomic = || {
            specification
                .decompositions
                .iter()
                .filter(|it| it.net.is_none())
                .map(|it| it.id.text.as_str())
        };
        for (id, _) in self
            .tasks
            .iter()
            .filter(|(id, _)| atomic().all(|known| known != id.text))
        {
            let message = format!("the specification has no atomic decomposition `{}`", id.text);
            diagnostics.push(Diagnostic::error(message, id.span).suggest(&id.text, atomic()));
        }
    }
}
