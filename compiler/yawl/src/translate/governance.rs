//! Puts tasks and the root net under a rule set. Its trees see a net's variables in JSON, by their own names.

use super::data::{Store, View, template};
use super::tasks::Job;
use super::{Translator, id_of};
use crate::specification::Decomposition;
use selfserv_language::data::{Template, builtin};
use selfserv_language::definition::{Action, Attachment, Kind, ROOT, Rule, State, StateId, Target, Transition};
use selfserv_language::source::Named;
use selfserv_language::tables::{Adapter, Event, Governance};
use selfserv_xml::mapping::{Format, Mapping, Outcome};

impl Translator<'_> {
    /// With `is_part`, the state is one instance of its task, and changes no variable of the net.
    pub(super) fn govern_task(&mut self, job: &Job, id: StateId, written: &View, is_part: bool) {
        if self.bindings.rules.is_none() {
            return;
        }
        let mut adapter = self.adapter(job.decomposition, job.store, written);
        if is_part {
            (adapter.case_after, adapter.intake) = (adapter.case.clone(), Vec::new());
        }
        if is_part || job.task.instances.is_none() {
            adapter.case.push(template(
                "input".into(),
                Mapping::Request(self.request(job, |_| true), Format::Json),
            ));
            adapter.reply = Some(self.reply(job, Outcome::Partial(builtin::RESULT.into()), true));
        }
        // As in YAWL, nothing more happens on the path of an item that has been removed.
        let event = Event::Fault(vec!["removed".into()]);
        let actions = vec![Action::Goto(Target::End)];
        self.states[id].rules.push(Rule {
            event,
            actions,
            when: None,
            ensures: None,
            policy: None,
        });
        self.attach(id, adapter, Some(&job.decomposition.id.text));
    }

    pub(super) fn govern_instance(&mut self, root: &Decomposition, store: &Store) {
        let mut adapter = self.adapter(root, store, &store.view());
        // The variables have no values until the net has begun.
        adapter.case.insert(0, Template::variable(builtin::INPUT));
        self.attach(ROOT, adapter, None);
    }

    fn adapter(&self, decomposition: &Decomposition, store: &Store, after: &View) -> Adapter {
        let variables = store.variables();
        let signature = self.signature(decomposition, &variables);
        let data = |view: &View| {
            template(
                "data".into(),
                Mapping::Output {
                    net: view.whole(),
                    signature: signature.clone(),
                    format: Format::Json,
                },
            )
        };
        let intake = variables.iter().map(|variable| {
            let name = store.engine_name(&variable.parameter.name);
            let parameter = Box::new(variable.parameter.clone());
            (
                name.clone(),
                template(
                    name.clone(),
                    Mapping::Adopt {
                        from: builtin::RESULT.into(),
                        parameter,
                        otherwise: name,
                    },
                ),
            )
        });
        Adapter {
            case: vec![data(&store.view())],
            case_after: vec![data(after)],
            reply: None,
            intake: intake.collect(),
        }
    }

    fn attach(&mut self, id: StateId, adapter: Adapter, decomposition: Option<&str>) {
        let Some(Named { text: set, span }) = self.bindings.rules.clone() else {
            return;
        };
        let state = &self.states[id];
        let consultant = self.states.len();
        let governance = Governance {
            set,
            // Older rule files name a task by its decomposition.
            states: [id_of(&state.name.text)]
                .into_iter()
                .chain(decomposition)
                .map(str::to_owned)
                .collect(),
            writes: adapter.intake.iter().map(|(name, _)| name.clone()).collect(),
            has_work: !matches!(state.kind, Kind::Empty),
            adapter: Some(adapter),
        };
        let name = Named {
            text: format!("{}.worklet", state.name.text),
            span,
        };
        let next = vec![Transition::to(Target::End, span)];
        self.states.push(State {
            name,
            parent: Some(id),
            inline: true,
            kind: Kind::Consult,
            next,
            ..State::default()
        });
        self.states[id].policies = Some(Attachment {
            sets: Vec::new(),
            rule_set: Some((span, governance)),
            consultant,
            in_reach: Vec::new(),
        });
    }
}
