//! Which reports there are, and what each takes.

use super::{Request, Rows, calls, critical_path, instances, statuses};
use crate::filter::STATUSES;
use serde_json::{Value, json};

pub(super) struct Report {
    pub name: &'static str,
    title: &'static str,
    description: &'static str,
    pub columns: &'static str,
    parameters: &'static [&'static [Parameter]],
    pub run: fn(&Request) -> Rows,
}

pub(super) struct Parameter {
    pub name: &'static str,
    pub description: &'static str,
    pub choices: &'static [&'static str],
    pub default: Option<&'static str>,
    pub is_required: bool,
}

const fn optional(name: &'static str, description: &'static str) -> Parameter {
    Parameter {
        name,
        description,
        choices: &[],
        default: None,
        is_required: false,
    }
}

const fn required(name: &'static str, description: &'static str) -> Parameter {
    Parameter {
        is_required: true,
        ..optional(name, description)
    }
}

/// The first is the default.
const fn choice(name: &'static str, description: &'static str, choices: &'static [&'static str]) -> Parameter {
    Parameter {
        choices,
        default: Some(choices[0]),
        ..optional(name, description)
    }
}

const INSTANCES: &[Parameter] = &[
    optional("service", "Only instances of this service"),
    optional("version", "Only instances of this version"),
    Parameter {
        choices: STATUSES,
        ..optional("status", "Only instances that now have this status")
    },
    optional(
        "from",
        "Only instances started since this time, or within an age like 24h",
    ),
    optional("to", "Only instances started before this time"),
];
const LIMIT: &[Parameter] = &[Parameter {
    default: Some("100"),
    ..optional("limit", "The most rows")
}];
const CONSTITUENTS: &[Parameter] = &[
    choice(
        "by",
        "What counts as one constituent",
        &["service", "state", "provider"],
    ),
    choice(
        "calls",
        "With `elementary`, calls of composite services are left out",
        &["all", "elementary"],
    ),
];

pub(super) const REPORTS: [Report; 10] = [
    Report {
        name: "activity",
        title: "Activity",
        description: "How many instances started in each period, and what has become of them",
        columns: "from_at to_at started running frozen completed failed cancelled",
        parameters: &[INSTANCES],
        run: instances::activity,
    },
    Report {
        name: "slowest",
        title: "Slowest constituents",
        description: "The called services that take longest on average",
        columns: "constituent calls mean_ms p95_ms max_ms",
        parameters: &[CONSTITUENTS, INSTANCES, LIMIT],
        run: calls::slowest,
    },
    Report {
        name: "invoked",
        title: "Most and least invoked",
        description: "How often each constituent has been called, with those that never have",
        columns: "constituent calls instances",
        parameters: &[
            &[choice("order", "Which come first", &["most", "least"])],
            CONSTITUENTS,
            INSTANCES,
            LIMIT,
        ],
        run: calls::invoked,
    },
    Report {
        name: "providers",
        title: "Provider scorecards",
        description: "Each provider's outcomes and latency, by the service that was called",
        columns: "provider service calls failed cancelled undone success p50_ms p95_ms p99_ms max_ms",
        parameters: &[INSTANCES, LIMIT],
        run: calls::providers,
    },
    Report {
        name: "faults",
        title: "Commonest faults",
        description: "The faults that were raised, whether or not a rule settled them",
        columns: "type state service occurrences instances last_at example",
        parameters: &[INSTANCES, LIMIT],
        run: instances::faults,
    },
    Report {
        name: "variants",
        title: "Path variants",
        description: "The ways that ended instances have taken, leaving aside the order of parallel work. A + marks a state that ran twice or more",
        columns: "service path status instances share mean_ms example",
        parameters: &[INSTANCES, LIMIT],
        run: instances::variants,
    },
    Report {
        name: "critical_path",
        title: "Critical path",
        description: "The chain of work that decided how long one instance took",
        columns: "state kind service provider status started_at waited_ms duration_ms share",
        parameters: &[&[required("instance", "The instance's id")]],
        run: critical_path::critical_path,
    },
    Report {
        name: "while_frozen",
        title: "While a constituent was frozen",
        description: "Each instance's own status history, for the times when a composite service that it called was frozen",
        columns: "instance service status from_at to_at",
        parameters: &[
            &[optional("constituent", "Only this state, or this service as node/name")],
            INSTANCES,
            LIMIT,
        ],
        run: statuses::while_frozen,
    },
    Report {
        name: "first_time",
        title: "First time in a status",
        description: "When an instance of each service, or each constituent, first had a status",
        columns: "service constituent status first_at instance",
        parameters: &[
            &[
                Parameter {
                    choices: STATUSES,
                    ..optional("in", "Only the first time in this status")
                },
                choice(
                    "of",
                    "Whose status",
                    &["instances", "constituents", "elementary", "all"],
                ),
            ],
            INSTANCES,
            LIMIT,
        ],
        run: statuses::first_time,
    },
    Report {
        name: "sequence",
        title: "Status sequences",
        description: "The instances and calls whose status history has a pattern in it",
        columns: "instance service state provider from_at to_at",
        parameters: &[
            &[
                required("pattern", "Statuses in a row, like: running, frozen > 30m, cancelled"),
                choice(
                    "of",
                    "Whose status",
                    &["all", "instances", "constituents", "elementary"],
                ),
            ],
            INSTANCES,
            LIMIT,
        ],
        run: statuses::sequence,
    },
];

impl Report {
    pub fn parameters(&self) -> impl Iterator<Item = &'static Parameter> {
        self.parameters.iter().copied().flatten()
    }
}

/// `{reports}`
pub fn describe_reports() -> Value {
    let parameter = |it: &Parameter| {
        let choices = Some(it.choices).filter(|choices| !choices.is_empty());
        json!({"name": it.name, "description": it.description, "choices": choices, "default": it.default, "required": it.is_required})
    };
    let report = |it: &Report| {
        let parameters: Value = it.parameters().map(parameter).collect();
        json!({"name": it.name, "title": it.title, "description": it.description, "parameters": parameters})
    };
    json!({"reports": REPORTS.iter().map(report).collect::<Value>()})
}
