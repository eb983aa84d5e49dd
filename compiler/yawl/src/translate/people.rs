//! A task's resourcing, as the brief of a `human` state.

use super::data::{expression, template};
use super::tasks::Job;
use super::{Translator, id_of};
use crate::specification::{span_of, text_of};
use selfserv_language::data::Template;
use selfserv_language::definition::{Kind, StateId};
use selfserv_language::source::Diagnostic;
use selfserv_xml::Element;
use selfserv_xml::mapping::{Mapping, Outcome, Reply, Script};
use serde_json::{Map, Value, json};

const PRIVILEGES: [(&str, &str); 7] = [
    ("canDeallocate", "release"),
    ("canDelegate", "delegate"),
    ("canReallocateStateless", "reallocate"),
    ("canReallocateStateful", "reallocate_with_draft"),
    ("canSuspend", "suspend"),
    ("canSkip", "skip"),
    ("canPile", "pile"),
];
const ALLOCATORS: [(&str, &str); 6] = [
    ("RandomChoice", "random"),
    ("Random", "random"),
    ("ShortestQueue", "shortest_queue"),
    ("RoundRobinByTime", "round_robin"),
    ("RoundRobinByExperience", "most_experienced"),
    ("RoundRobinByLeastFrequency", "least_experienced"),
];

type Brief = Vec<(String, Template)>;

/// What is left to do for a `human` state once all states have their names.
pub(super) struct Pending {
    state: StateId,
    rivals: Vec<String>,
    /// Its timer may run from when someone starts it, so the state must not start before.
    waits_for_start: bool,
}

fn under<'e>(element: &'e Element, path: &[&'static str]) -> Vec<&'e Element> {
    path.iter().fold(vec![element], |all, name| {
        all.into_iter()
            .flat_map(|it| it.elements().filter(|child| child.name == *name))
            .collect()
    })
}

fn is_by_system(resourcing: &Element, step: &str) -> bool {
    resourcing
        .child(step)
        .is_some_and(|it| it.attribute("initiator") == Some("system"))
}

/// The keys and values of a filter or a constraint.
fn parameters(element: &Element) -> Vec<(String, String)> {
    under(element, &["params", "param"])
        .into_iter()
        .filter_map(|it| text_of(it, "key").zip(text_of(it, "value")))
        .collect()
}

impl Translator<'_> {
    pub(super) fn brief(&mut self, job: &Job, id: StateId) -> Template {
        let Job {
            task, decomposition, ..
        } = job;
        let outputs = || decomposition.outputs.iter().map(|variable| &variable.parameter);
        let properties: Map<_, _> = outputs().map(|it| (it.name.clone(), it.of.json_schema())).collect();
        let is_given = |name: &str| decomposition.inputs.iter().any(|input| input.parameter.name == name);
        let required: Vec<_> = outputs()
            .filter(|it| !it.is_optional && it.default.is_none() && !is_given(&it.name))
            .map(|it| &it.name)
            .collect();
        let form =
            json!({"type": "object", "properties": properties, "required": required, "additionalProperties": false});
        let title = task.name.clone().unwrap_or(task.id.text.clone());
        let mut brief = vec![
            ("title".into(), Template::Literal(title.into())),
            ("form".into(), Template::constant(form)),
        ];
        let outcome = Outcome::Partial("form".into());
        let signature = self.signature(decomposition, &decomposition.outputs);
        let types = expression(
            "form".into(),
            Mapping::Reply(Reply {
                outcome,
                signature,
                unchanged: None,
                updates: Vec::new(),
            }),
        );
        brief.push(("types".into(), Template::Literal(String::from(types).into())));
        let waits_for_start = task.timer.as_ref().is_some_and(|timer| !timer.runs_while_enabled);
        let mut pending = Pending {
            state: id,
            rivals: Vec::new(),
            waits_for_start,
        };
        match &task.resourcing {
            // Before YAWL had resourcing, all work was anybody's.
            None => brief.push(("offer".into(), Template::Map(Vec::new()))),
            Some(resourcing) => {
                let mut allowed = self.privileges(resourcing);
                if is_by_system(resourcing, "offer") {
                    brief.push(self.offer(job, id, resourcing));
                    for constraint in under(resourcing, &["offer", "distributionSet", "constraints", "constraint"]) {
                        match text_of(constraint, "name").unwrap_or_default().as_str() {
                            "SeparationOfDuties" => pending
                                .rivals
                                .extend(parameters(constraint).iter().map(|it| self.beside(id, &it.1))),
                            "PiledExecution" => allowed.push("pile"),
                            _ => self.pass_over(constraint, "it has no effect"),
                        }
                    }
                }
                brief.extend(self.initiative(resourcing));
                brief.push(("allow".into(), Template::constant(allowed.into())));
                for it in under(resourcing, &["secondary"]) {
                    self.pass_over(it, "nothing is reserved");
                }
            }
        }
        self.humans.push(pending);
        Template::Map(brief)
    }

    fn pass_over(&mut self, element: &Element, hint: &str) {
        let name = text_of(element, "name")
            .map(|name| format!(" `{name:.64}`"))
            .unwrap_or_default();
        self.diagnostics.push(
            Diagnostic::warning(
                format!("the <{}>{name} is not supported", element.name),
                span_of(element),
            )
            .hint(hint),
        );
    }

    fn local_name(&self, id: &str) -> String {
        self.bindings
            .names
            .get(id.trim())
            .map_or(id.trim(), String::as_str)
            .into()
    }

    /// The state of another task, in the same copy of the net if it is there.
    fn beside(&self, state: StateId, task: &str) -> String {
        let siblings = self
            .states
            .iter()
            .filter(|other| other.parent == self.states[state].parent);
        siblings
            .map(|other| other.name.text.as_str())
            .find(|name| id_of(name) == task)
            .unwrap_or(task)
            .into()
    }

    fn privileges(&mut self, resourcing: &Element) -> Vec<&'static str> {
        let mut allowed = Vec::new();
        for privilege in under(resourcing, &["privileges", "privilege"]) {
            let known = PRIVILEGES
                .iter()
                .find(|(name, _)| text_of(privilege, "name").as_deref() == Some(name));
            match (known, privilege.child("set")) {
                (Some((_, action)), _) if text_of(privilege, "allowall").as_deref() == Some("true") => {
                    allowed.push(*action)
                }
                (Some(_), None) => {}
                (Some(_), Some(set)) => self.pass_over(
                    set,
                    "an action is allowed to all or to none, so nobody has this privilege",
                ),
                (None, _) => self.pass_over(privilege, "it has no effect"),
            }
        }
        allowed
    }

    fn initiative(&mut self, resourcing: &Element) -> Brief {
        let allocator = under(resourcing, &["allocate", "allocator"]).pop();
        let allocation = is_by_system(resourcing, "allocate").then(|| {
            let name = allocator.and_then(|it| text_of(it, "name"));
            let known = ALLOCATORS.iter().find(|(known, _)| name.as_deref() == Some(known));
            if let Some(it) = allocator.filter(|_| known.is_none()) {
                self.pass_over(it, "people get items in turn");
            }
            ("allocate", known.map_or("round_robin", |(_, allocation)| allocation))
        });
        let parts = allocation
            .into_iter()
            .chain(is_by_system(resourcing, "start").then_some(("start", "system")));
        parts
            .map(|(key, word)| (key.into(), Template::Literal(word.into())))
            .collect()
    }

    fn offer(&mut self, job: &Job, id: StateId, resourcing: &Element) -> (String, Template) {
        if let Some(task) = under(resourcing, &["offer", "familiarParticipant"])
            .pop()
            .and_then(|it| it.attribute("taskID"))
        {
            return ("same_as".into(), Template::constant(json!([self.beside(id, task)])));
        }
        let set = |kind| under(resourcing, &["offer", "distributionSet", "initialSet", kind]);
        let mut offer = Brief::new();
        for (key, kind) in [("people", "participant"), ("roles", "role")] {
            let listed = set(kind)
                .into_iter()
                .map(|it| Template::Literal(self.local_name(&it.text()).into()));
            let variables = set("param")
                .into_iter()
                .filter(|it| text_of(it, "refers").as_deref() == Some(kind));
            let computed = variables.filter_map(|it| text_of(it, "name")).map(|name| {
                let mapped = job
                    .task
                    .inputs
                    .iter()
                    .rfind(|mapping| mapping.to.text == name)
                    .map(|it| it.query.clone());
                let query = mapped.unwrap_or_else(|| Script::from(format!("/*/{name}")));
                template(
                    name,
                    Mapping::Names {
                        net: job.store.view().document_for([&query]),
                        query,
                    },
                )
            });
            offer.push((key.into(), Template::List(listed.chain(computed).collect())));
        }
        let filters = under(resourcing, &["offer", "distributionSet", "filters", "filter"]);
        let conditions: Vec<String> = filters.into_iter().flat_map(|filter| self.conditions(filter)).collect();
        if !conditions.is_empty() {
            offer.push(("when".into(), Template::Literal(conditions.join(" && ").into())));
        }
        ("offer".into(), Template::Map(offer))
    }

    /// In CEL. YAWL applies `&` and `|` from left to right.
    fn conditions(&mut self, filter: &Element) -> Vec<String> {
        let condition = |(key, names): (String, String)| {
            let test = match key.as_str() {
                _ if names.contains("${") => return None,
                "Capability" => "in person.capabilities",
                "Position" => "== person.position",
                "OrgGroup" => "== person.attributes.group",
                _ => return None,
            };
            let mut tests = names
                .split(['&', '|'])
                .map(|name| format!("{} {test}", Value::from(self.local_name(name))));
            let first = tests.next()?;
            Some(
                names
                    .matches(['&', '|'])
                    .zip(tests)
                    .fold(first, |all, (sign, test)| format!("({all} {sign}{sign} {test})")),
            )
        };
        let conditions = parameters(filter)
            .into_iter()
            .map(condition)
            .collect::<Option<Vec<_>>>()
            .filter(|all| !all.is_empty());
        conditions.unwrap_or_else(|| {
            self.pass_over(filter, "nobody passes it, so an administrator has to offer the item");
            vec!["false".into()]
        })
    }

    pub(super) fn finish_humans(&mut self) {
        let humans = std::mem::take(&mut self.humans);
        for Pending { state, rivals, .. } in &humans {
            for rival in rivals {
                let own = self.states[*state].name.text.clone();
                let other = self.states.iter().position(|it| it.name.text == *rival);
                for (id, name) in [(*state, rival)].into_iter().chain(other.zip(Some(&own))) {
                    if let Kind::Call(call) = &mut self.states[id].kind {
                        call.bar(name);
                    }
                }
            }
        }
        for Pending { state, .. } in humans.iter().filter(|it| it.waits_for_start) {
            self.states[*state].trigger = self.states[*state].call().and_then(|call| call.as_trigger(true));
        }
    }
}
