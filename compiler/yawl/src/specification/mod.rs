//! A specification as it was written, with its references resolved.

mod read;
mod read_net;
mod read_task;
mod read_variables;

pub(crate) use read::{read, span_of, text_of};

use selfserv_language::definition::Join;
use selfserv_language::source::{Named, Span};
use selfserv_language::tables::SplitMode;
use selfserv_xml::Element;
use selfserv_xml::mapping::{Parameter, Script};

pub(crate) struct Specification {
    pub uri: Named,
    pub identifier: Option<String>,
    pub description: Option<String>,
    /// From Beta 4 on, types are checked and a document's root is named after its decomposition.
    pub is_typed: bool,
    pub decompositions: Vec<Decomposition>,
    pub root: usize,
}

pub(crate) struct Decomposition {
    pub id: Named,
    pub inputs: Vec<Variable>,
    pub outputs: Vec<Variable>,
    pub is_automated: bool,
    /// The address of the service that YAWL would give it to, if not to people.
    pub custom_service: Option<String>,
    pub skips_input_checks: bool,
    pub net: Option<Net>,
}

#[derive(Clone)]
pub(crate) struct Variable {
    pub parameter: Parameter,
    pub initial: Element,
}

pub(crate) struct Net {
    /// Its parameters too, each once.
    pub variables: Vec<Variable>,
    /// Those that are only implied by a flow from one task to another are here too.
    pub conditions: Vec<Condition>,
    pub tasks: Vec<Task>,
    /// Indices into `conditions`.
    pub input: usize,
    pub output: usize,
}

pub(crate) struct Condition {
    pub id: Named,
    /// The tasks that it leads to.
    pub takers: Vec<usize>,
}

pub(crate) struct Task {
    pub id: Named,
    pub name: Option<String>,
    pub join: Join,
    pub split: SplitMode,
    /// In the order in which they are tried.
    pub flows: Vec<Flow>,
    pub cancelled_tasks: Vec<usize>,
    pub cancelled_conditions: Vec<usize>,
    pub decomposition: Option<usize>,
    pub inputs: Vec<Mapping>,
    pub outputs: Vec<Mapping>,
    pub instances: Option<Instances>,
    pub timer: Option<Timer>,
    /// It is read only if people are to do the task.
    pub resourcing: Option<Element>,
}

pub(crate) struct Flow {
    /// A condition.
    pub to: usize,
    pub predicate: Option<Predicate>,
    pub is_default: bool,
    pub span: Span,
}

pub(crate) enum Predicate {
    Query(Script),
    Timer {
        task: usize,
        state: String,
        is_negated: bool,
    },
}

pub(crate) struct Mapping {
    pub query: Script,
    pub to: Named,
}

pub(crate) struct Instances {
    pub minimum: Count,
    pub maximum: Count,
    pub threshold: Count,
    pub is_dynamic: bool,
    /// What is split, and the parameter that gets each part.
    pub whole: Mapping,
    pub splitting: Script,
    /// What each instance contributes with the variable that gets the whole, and the query that joins them.
    pub gathering: Option<(Mapping, Script)>,
}

pub(crate) enum Count {
    Fixed(u64),
    Query(Script),
}

pub(crate) struct Timer {
    pub expiry: Expiry,
    /// It is sure to run from when its task is enabled. A variable has a trigger of its own.
    pub runs_while_enabled: bool,
    pub span: Span,
}

pub(crate) enum Expiry {
    Written(String),
    Variable(String),
}

impl Specification {
    pub fn root_element<'a>(&self, decomposition: &'a Decomposition) -> &'a str {
        if self.is_typed { &decomposition.id.text } else { "data" }
    }

    pub fn subnet_of(&self, task: &Task) -> Option<usize> {
        task.decomposition
            .filter(|index| self.decompositions[*index].net.is_some())
    }
}

impl Decomposition {
    pub fn is_worklet(&self) -> bool {
        self.custom_service
            .as_ref()
            .is_some_and(|address| address.contains("workletService"))
    }

    /// YAWL gives people a task for which it finds no worklet.
    pub fn is_manual(&self) -> bool {
        !self.is_automated && (self.custom_service.is_none() || self.is_worklet())
    }
}

impl Net {
    pub fn variable(&self, name: &str) -> Option<&Variable> {
        self.variables.iter().find(|variable| variable.parameter.name == name)
    }
}

impl Mapping {
    /// YAWL goes by the name of the element that the query gives.
    pub fn writes(&self) -> String {
        written_by(&self.query, &self.to)
    }
}

pub(crate) fn written_by(query: &Script, declared: &Named) -> String {
    query
        .parsed
        .as_ref()
        .ok()
        .and_then(|query| query.result_name())
        .unwrap_or_else(|| declared.text.clone())
}
