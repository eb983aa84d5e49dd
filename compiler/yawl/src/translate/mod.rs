//! From a specification to a definition. A net becomes a region, a task a state, and a composite task a scope with its
//! own copy of its subnet. A net's variables become variables of the instance, under names that no other copy has.

mod data;
mod flow;
mod governance;
mod nesting;
mod people;
mod tasks;
mod timers;

use crate::bindings::Bindings;
use crate::specification::{Specification, Variable};
use data::template;
use selfserv_language::data::{InputSchema, builtin};
use selfserv_language::definition::{Definition, Imported, Kind, ROOT, State, StateId, Target, Transition};
use selfserv_language::source::{Diagnostics, Named};
use selfserv_xml::mapping::{Format, Incoming, Mapping};
use serde_json::{Map, json};
use std::collections::BTreeMap;

/// Ids are unique only within a net, and a net may be copied. A name that has been taken gets this and a number.
const COPY_MARK: char = '~';

/// The id that a state, or a net, has in its specification.
pub fn id_of(name: &str) -> &str {
    name.split(COPY_MARK).next().unwrap_or(name)
}

struct Translator<'a> {
    specification: &'a Specification,
    bindings: &'a Bindings,
    diagnostics: &'a mut Diagnostics,
    states: Vec<State>,
    /// How often each has been given out, to a state or to a net.
    names: BTreeMap<(bool, String), usize>,
    unbound: Vec<Named>,
    humans: Vec<people::Pending>,
    /// How deep subnets are copied.
    deepest: usize,
}

pub(crate) fn translate(
    specification: &Specification,
    bindings: &Bindings,
    diagnostics: &mut Diagnostics,
) -> Option<Definition> {
    let deepest = nesting::depth_for(specification, diagnostics)?;
    let (states, names, unbound, humans) = Default::default();
    let mut translator = Translator {
        specification,
        bindings,
        diagnostics,
        states,
        names,
        unbound,
        humans,
        deepest,
    };
    let root = &specification.decompositions[specification.root];
    // These are the trace's name for the top level, and a chart's for the two ends.
    let top = translator.declare(
        &Named {
            text: "wrapper".into(),
            span: root.id.span,
        },
        None,
    );
    ["start", "end", "exit"]
        .into_iter()
        .for_each(|name| drop(translator.unique(true, name)));
    let (region, store) = translator.net(specification.root, top, Incoming::Case(builtin::INPUT.into()), 0)?;
    translator.states[ROOT].kind = Kind::Scope {
        regions: vec![region],
        result: None,
    };
    translator.states[ROOT].next = vec![Transition::to(Target::End, root.id.span)];
    translator.finish_humans();
    translator.govern_instance(root, &store);
    let output = |variables: &[Variable], format| {
        let mapping = Mapping::Output {
            net: store.document_of(variables),
            signature: translator.signature(root, variables),
            format,
        };
        template(format!("output({})", root.id.text), mapping)
    };
    let variables = store.variables();
    let admit = Mapping::Admit {
        variable: builtin::INPUT.into(),
        signature: translator.signature(root, &root.inputs),
    };
    Some(Definition {
        name: bindings
            .service
            .clone()
            .unwrap_or_else(|| service_name(&specification.uri)),
        description: specification.description.clone(),
        input: input_schema(&root.inputs),
        vars: Vec::new(),
        output: output(
            if bindings.outputs_variables {
                &variables
            } else {
                &root.outputs
            },
            bindings.output_format,
        ),
        verify: false,
        is_central: false,
        secret: Default::default(),
        policy_set: None,
        rule_set: None,
        imported: Some(Imported {
            admission: template("case data".into(), admit),
            data: output(&variables, Format::Xml),
            identifier: specification.identifier.clone(),
            unbound: translator.unbound,
        }),
        states: translator.states,
    })
}

impl Translator<'_> {
    fn unique(&mut self, is_state: bool, id: &str) -> String {
        let count = self.names.entry((is_state, id.into())).or_default();
        *count += 1;
        if *count == 1 {
            id.into()
        } else {
            format!("{id}{COPY_MARK}{count}")
        }
    }

    fn declare(&mut self, id: &Named, parent: Option<StateId>) -> StateId {
        let name = Named {
            text: self.unique(true, &id.text),
            span: id.span,
        };
        self.states.push(State {
            name,
            parent,
            ..State::default()
        });
        self.states.len() - 1
    }
}

/// The last part of the URI, without its extension.
pub(crate) fn service_name(uri: &Named) -> Named {
    let file = uri.text.rsplit(['/', '\\']).next().unwrap_or_default();
    let stem = [".yawl", ".xml", ".ywl"]
        .iter()
        .find_map(|extension| file.strip_suffix(extension))
        .unwrap_or(file);
    let words: Vec<&str> = stem
        .split(|it: char| !it.is_alphanumeric() && !"_-.".contains(it))
        .filter(|it| !it.is_empty())
        .collect();
    let mut text = words.join("_").trim_start_matches(['-', '.']).to_owned();
    while text.len() > 128 {
        text.pop();
    }
    Named {
        text: if text.is_empty() { "specification".into() } else { text },
        span: uri.span,
    }
}

/// For forms and catalogues. It is the admission that decides.
fn input_schema(parameters: &[Variable]) -> Option<InputSchema> {
    let parameters = || parameters.iter().map(|variable| &variable.parameter);
    let properties: Map<_, _> = parameters().map(|it| (it.name.clone(), it.of.json_schema())).collect();
    let required: Vec<&String> = parameters().filter(|it| !it.is_optional).map(|it| &it.name).collect();
    json!({"type": "object", "properties": properties, "required": required, "additionalProperties": false})
        .try_into()
        .ok()
}
