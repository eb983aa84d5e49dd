//! Reads the top level of a definition, and keeps track of its variables.

use super::read_human::Kin;
use super::resolve::Reference;
use super::{Definition, Kind, ROOT, State, StateId, Target, Transition};
use crate::data::{Expression, InputSchema, Template, builtin};
use crate::source::{Diagnostic, Diagnostics, Entry, Fields, Named, Node, Reader, Source, Span, Value};
use crate::tables::Assignments;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

const MAX_STATES: usize = 10_000;
const MAX_VARIABLES: usize = 1000;

/// The keys of each part of a definition. The published JSON Schema is tested against them.
pub mod keys {
    pub const TOP: &[&str] = &[
        "service",
        "states",
        "start",
        "description",
        "input",
        "output",
        "vars",
        "verify",
        "placement",
        "secret",
        "on",
        "policies",
        "rules",
        "timeout",
        "$schema",
    ];
    pub const REGION: &[&str] = &["states", "start", "description"];
    pub const STATE: &[&str] = &[
        "call",
        "states",
        "parallel",
        "wait",
        "receive",
        "set",
        "fail",
        "place",
        "human",
        "with",
        "start",
        "result",
        "as",
        "next",
        "split",
        "join",
        "cancels",
        "completes",
        "closes",
        "during",
        "lock",
        "each",
        "while",
        "until",
        "on",
        "policies",
        "rules",
        "timeout",
        "requires",
        "ensures",
        "undo",
        "description",
    ];
    pub const EACH: &[&str] = &["in", "as", "concurrency", "min", "max", "threshold", "rest", "dynamic"];
    pub const JOIN: &[&str] = &["first", "rest", "threads"];
    pub const TRANSITION: &[&str] = &["to", "when", "set", "otherwise", "threads"];
    pub const RULE: &[&str] = &["signal", "after", "fault", "when", "ensures", "to", "do", "description"];
    pub const ACTION: &[&str] = &[
        "retry", "instead", "race", "skip", "goto", "back", "raise", "rollback", "cancel", "freeze", "undo", "redo",
        "run", "set", "alert", "switch",
    ];
    pub const POLICY_SET: &[&str] = &["policy_set", "policies", "combine", "description", "$schema"];
    pub const POLICY: &[&str] = &["fault", "rules", "priority", "otherwise", "description"];
    pub const POLICY_RULE: &[&str] = &["do", "when", "requires", "ensures", "priority", "description"];
    pub const RETRY: &[&str] = &["times", "delay", "backoff", "max_delay"];
    pub const UNDO: &[&str] = &["call", "with"];
    #[rustfmt::skip]
    pub const HUMAN: &[&str] = &[
        "at", "title", "instructions", "form", "decisions", "signed",
        "offer", "not_by", "same_as", "allocate", "start", "allow", "unoffered",
    ];
    pub const OFFER: &[&str] = &["people", "roles", "positions", "reports_to", "capabilities", "when"];
    pub const RULES: &[&str] = &["set", "writes"];
}

const CEL_KEYWORDS: [&str; 21] = [
    "as",
    "break",
    "const",
    "continue",
    "else",
    "false",
    "for",
    "function",
    "if",
    "import",
    "in",
    "let",
    "loop",
    "namespace",
    "null",
    "package",
    "return",
    "true",
    "var",
    "void",
    "while",
];

pub(super) struct DefinitionReader<'a> {
    pub reader: Reader<'a>,
    pub states: Vec<State>,
    pub names: BTreeMap<String, StateId>,
    /// The built-in names that mean something here, beyond `input` and `instance`.
    pub reach: Vec<&'static str>,
    /// Names that were no sibling's, reported once every state is known.
    pub strays: Vec<(Named, StateId, Range<StateId>)>,
    /// The states of the region being read.
    pub siblings: Range<StateId>,
    /// What actions name that can be resolved only once every state is known.
    pub references: Vec<Reference>,
    /// States that actions have added, each with the one whose region it belongs in.
    pub added: Vec<(StateId, StateId)>,
    /// The states that `human` states name, which are checked once every state is known.
    pub kin: Vec<Kin>,
    /// The file is a policy set, whose rules are read as if they were the top level's.
    pub is_policy_set: bool,
    /// The variables that `rules` let handlers write.
    pub governed: Vec<Named>,
    reads: Vec<Named>,
    writes: BTreeSet<String>,
}

pub(crate) fn read(source: &Source, tree: &Node, diagnostics: &mut Diagnostics) -> Option<Definition> {
    let mut reader = DefinitionReader {
        reader: Reader::new(source, diagnostics),
        states: Vec::new(),
        names: BTreeMap::new(),
        reach: Vec::new(),
        strays: Vec::new(),
        siblings: 0..0,
        references: Vec::new(),
        added: Vec::new(),
        kin: Vec::new(),
        is_policy_set: matches!(&tree.value, Value::Map(entries) if entries.iter().any(|entry| entry.key == "policy_set")),
        governed: Vec::new(),
        reads: Vec::new(),
        writes: BTreeSet::new(),
    };
    let definition = if reader.is_policy_set {
        reader.policy_set(tree)
    } else {
        reader.top(tree)
    };
    for attachment in reader.states.iter_mut().filter_map(|state| state.policies.as_mut()) {
        let names = reader
            .writes
            .iter()
            .map(String::as_str)
            .chain([builtin::INPUT, builtin::INDEX]);
        attachment.in_reach = names.map(|name| vec![name.to_owned()]).collect();
    }
    reader.resolve_kin();
    reader.resolve_references();
    reader.report_strays();
    reader.report_unwritten();
    reader.report_misspelt_writes();
    definition.map(|definition| Definition {
        states: reader.states,
        ..definition
    })
}

impl DefinitionReader<'_> {
    fn top(&mut self, tree: &Node) -> Option<Definition> {
        if matches!(tree.value, Value::Null) {
            self.reader.error(
                "the file is empty",
                tree.span,
                "a definition needs `service` and `states`",
            );
            return None;
        }
        if matches!(&tree.value, Value::Map(entries) if entries.iter().any(|entry| entry.key == "nodes") && entries.iter().all(|entry| entry.key != "states"))
        {
            self.reader.error(
                "this is a mesh file, not a definition",
                tree.span,
                "give it with `--mesh`",
            );
            return None;
        }
        let fields = self.fields(tree, "a definition", keys::TOP)?;
        let name = self
            .reader
            .required(fields, "service", "travel")
            .and_then(|name| self.reader.name(name, "a service"));
        let name = name.unwrap_or_default();
        self.declare(
            Named {
                text: "wrapper".into(),
                span: name.span,
            },
            None,
        )?;
        self.states[ROOT].kind = Kind::Scope {
            regions: self.region(name.clone(), fields, ROOT),
            result: None,
        };
        self.states[ROOT].next = vec![Transition::to(Target::End, name.span)];
        self.supervision(fields, ROOT);
        Some(Definition {
            description: fields
                .get("description")
                .and_then(|node| Some(node.to_json().as_str()?.trim().into())),
            input: fields.get("input").and_then(|schema| self.schema("input", schema)),
            vars: fields
                .get("vars")
                .map(|vars| self.initial_values(vars))
                .unwrap_or_default(),
            output: fields
                .get("output")
                .map(|output| self.template(output))
                .unwrap_or_default(),
            verify: fields
                .get("verify")
                .and_then(|verify| self.reader.flag(verify))
                .unwrap_or(true),
            is_central: fields
                .get("placement")
                .and_then(|it| self.reader.choice(it, &[("providers", false), ("central", true)]))
                == Some(true),
            secret: fields
                .get("secret")
                .map(|names| self.secret_fields(names))
                .unwrap_or_default(),
            states: Vec::new(),
            policy_set: None,
            rule_set: None,
            imported: None,
            name,
        })
    }

    fn secret_fields(&mut self, node: &Node) -> BTreeSet<String> {
        let items = if let Value::List(items) = &node.value {
            &items[..]
        } else {
            std::slice::from_ref(node)
        };
        let mut names = BTreeSet::new();
        for item in items {
            let Some(name) = self.reader.text(item, "the name of a field or a variable") else {
                continue;
            };
            if let Some((_, last)) = name.rsplit_once('.') {
                let hint = format!("write `{last}`: a field of that name is secret wherever it is");
                self.reader.error("this is a path, not a name", item.span, hint);
            }
            names.insert(name.to_lowercase());
        }
        names
    }

    pub fn declare(&mut self, name: Named, parent: Option<StateId>) -> Option<StateId> {
        if self.states.len() > MAX_STATES {
            let message = format!("a definition may have at most {MAX_STATES} states");
            self.reader
                .error(message, Span::default(), "move some into another service and call it");
            return None;
        }
        self.states.push(State {
            name,
            parent,
            ..State::default()
        });
        Some(self.states.len() - 1)
    }

    pub fn fields<'n>(&mut self, node: &'n Node, what: &str, known: &'n [&'n str]) -> Option<Fields<'n>> {
        self.reader.fields(node, what, known)
    }

    pub fn schema(&mut self, key: &str, node: &Node) -> Option<InputSchema> {
        if let Value::Map(entries) = &node.value
            && let Some(entry) = entries.iter().find(|entry| is_field_with_type(entry))
        {
            let hint = format!(
                "fields go under `properties`, as in `{{properties: {{{}: {{type: string}}}}}}`",
                entry.key
            );
            self.reader.report(
                Diagnostic::warning(format!("JSON Schema ignores `{}` here", entry.key), entry.key_span).hint(hint),
            );
        }
        let report = |cause| {
            let hint = "write a self-contained JSON Schema, such as `{type: object, required: [city]}`";
            self.reader
                .error(format!("`{key}` is not a valid JSON Schema: {cause}"), node.span, hint);
        };
        InputSchema::try_from(node.to_json()).map_err(report).ok()
    }

    fn initial_values(&mut self, node: &Node) -> Assignments {
        let known = self.reads.len();
        let vars = self.assignments(node);
        for read in self.reads.split_off(known) {
            let message = format!("`{}` has no value yet when `vars` is evaluated", read.text);
            self.reader.error(
                message,
                read.span,
                "initial values may read `input`; use a `set` state for more",
            );
        }
        vars
    }

    pub fn template(&mut self, node: &Node) -> Template {
        let mut reads = Vec::new();
        let template = self.reader.template(node, &mut reads);
        self.note_reads(reads);
        template
    }

    /// A faulty condition still counts as one, so that no state looks unreachable because of it.
    pub fn condition(&mut self, node: &Node) -> Expression {
        let mut reads = Vec::new();
        let expression = self.reader.expression(node, &mut reads);
        self.note_reads(reads);
        expression.unwrap_or_else(|| Expression::variable(builtin::INPUT))
    }

    pub fn assignments(&mut self, node: &Node) -> Assignments {
        let entries = self
            .reader
            .map(node, "a map from variable names to values")
            .unwrap_or_default();
        entries
            .iter()
            .map(|entry| (self.variable(&entry.key, entry.key_span), self.template(&entry.node)))
            .collect()
    }

    /// Reads with one more built-in name in reach.
    pub fn with_reach<T>(&mut self, name: Option<&'static str>, read: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.reach.len();
        self.reach.extend(name);
        let value = read(self);
        self.reach.truncate(outer);
        value
    }

    /// A variable that is written here.
    pub fn variable(&mut self, name: &str, span: Span) -> String {
        let well_formed = name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
            && name
                .chars()
                .all(|character| character.is_ascii_alphanumeric() || character == '_');
        if builtin::ALL.contains(&name) || CEL_KEYWORDS.contains(&name) {
            self.reader.error(
                format!("`{name}` is reserved, so it cannot be assigned"),
                span,
                "choose another name",
            );
        } else if !well_formed {
            let hint = "use ASCII letters, digits and `_`, and do not start with a digit";
            self.reader
                .error(format!("`{name}` cannot be the name of a variable"), span, hint);
        }
        if self.writes.insert(name.into()) && self.writes.len() == MAX_VARIABLES + 1 {
            let message = format!("a definition may have at most {MAX_VARIABLES} variables");
            self.reader.error(message, span, "gather related values in one map");
        }
        name.into()
    }

    pub fn note_reads(&mut self, reads: Vec<Named>) {
        for read in reads {
            let place = match read.text.as_str() {
                builtin::INPUT | builtin::INSTANCE => continue,
                name if self.reach.contains(&name) => continue,
                builtin::RESULT => "in a state's `next`, `ensures` and `undo`; keep it for later with `as`",
                builtin::SIGNAL => "in a rule for a signal; a `receive` state keeps its payload with `as`",
                builtin::FAULT => "in a rule for a fault",
                builtin::INDEX => "inside a state with `each`",
                _ => {
                    self.reads.push(read);
                    continue;
                }
            };
            self.reader.error(
                format!("`{}` means nothing here", read.text),
                read.span,
                format!("it can be read {place}"),
            );
        }
    }

    /// Takes out the reads of variables that this file does not write.
    pub fn take_unwritten(&mut self) -> Vec<Named> {
        self.reads
            .extract_if(.., |read| !self.writes.contains(&read.text))
            .collect()
    }

    /// Rules may be all that reads a variable, so only one that is nearly another's name is suspect.
    fn report_misspelt_writes(&mut self) {
        let read: BTreeSet<&str> = self.reads.iter().map(|it| it.text.as_str()).collect();
        for name in self.governed.iter().filter(|it| !read.contains(it.text.as_str())) {
            if !self.reader.diagnostics.is_full()
                && let Some(meant) = crate::source::closest(&name.text, read.iter().copied())
            {
                let warning =
                    Diagnostic::warning(format!("nothing here reads the variable `{}`", name.text), name.span);
                self.reader.report(warning.hint(format!("did you mean `{meant}`?")));
            }
        }
    }

    fn report_unwritten(&mut self) {
        for read in self.reads.iter().filter(|read| !self.writes.contains(&read.text)) {
            let problem = Diagnostic::error(format!("nothing writes the variable `{}`", read.text), read.span);
            let known = self
                .writes
                .iter()
                .map(String::as_str)
                .chain([builtin::INPUT, builtin::INSTANCE]);
            let meant = (!self.reader.diagnostics.is_full()).then(|| crate::source::closest(&read.text, known));
            self.reader.report(problem.hint(match meant.flatten() {
                _ if self.names.contains_key(&read.text) => {
                    format!("`{0}` is a state; give it `as: {0}` to keep its result", read.text)
                }
                Some(meant) => format!("did you mean `{meant}`?"),
                None => format!(
                    "write it with `as`, `set` or `vars`; a field of the input is `input.{}`",
                    read.text
                ),
            }));
        }
    }
}

/// `city: string` or `city: {type: string}`, where the top of a schema was expected.
fn is_field_with_type(entry: &Entry) -> bool {
    const KEYWORDS: [&str; 18] = [
        "type",
        "title",
        "description",
        "const",
        "default",
        "properties",
        "items",
        "additionalProperties",
        "not",
        "if",
        "then",
        "else",
        "contains",
        "propertyNames",
        "unevaluatedProperties",
        "unevaluatedItems",
        "additionalItems",
        "contentSchema",
    ];
    let json = entry.node.to_json();
    let named = json.as_str().or(json["type"].as_str());
    !KEYWORDS.contains(&entry.key.as_str())
        && named.is_some_and(|it| ["string", "integer", "number", "boolean", "array", "object"].contains(&it))
}
