//! A task's work: the call or the scope, what it is given, and what its result is made into.

use super::data::{Store, View, expression, template, untyped};
use super::{Translator, id_of};
use crate::bindings::{Binding, Start};
use crate::specification::{self, Count, Decomposition, Instances, Task, Variable, written_by};
use selfserv_language::data::{Template, builtin};
use selfserv_language::definition::{Action, Call, Each, Kind, Region, Rule, StateId, Target, Transition};
use selfserv_language::source::{Diagnostic, Named};
use selfserv_language::tables::{Bounds, Event, Growth, Pause, Trigger};
use selfserv_xml::mapping::{
    Argument, Expiry, Filling, Format, GATHERED, Incoming, Mapping, Outcome, Reply, Request, Source, Update,
};

/// Stands for the node of a decomposition that has no binding.
const UNBOUND: &str = "unbound";
/// YAWL starts all the instances of a task at once.
const CONCURRENCY: u64 = 10_000;

/// One task in one copy of its net.
pub(super) struct Job<'j> {
    pub task: &'j Task,
    pub decomposition: &'j Decomposition,
    pub store: &'j Store<'j>,
    /// The variable that has an instance's own part.
    part: String,
}

impl<'a> Translator<'a> {
    /// Gives the net's variables as its split sees them.
    pub(super) fn task<'s>(&mut self, task: &'s Task, id: StateId, store: &'s Store, depth: usize) -> Option<View<'s>>
    where
        'a: 's,
    {
        let Some(index) = task.decomposition else {
            return Some(store.view());
        };
        let decomposition = &self.specification.decompositions[index];
        let part = format!("{}/#part", self.states[id].name.text);
        let job = Job {
            task,
            decomposition,
            store,
            part,
        };
        for input in decomposition.inputs.iter().filter(|input| job.filling(input).is_none()) {
            let message = format!(
                "`{}` has no mapping for the input `{}`",
                task.id.text, input.parameter.name
            );
            self.diagnostics
                .push(Diagnostic::warning(message, task.id.span).hint("it is left out"));
        }
        // A worklet is selected for each instance of a task, so those need a state of their own.
        let is_selected_apart = task.instances.is_some() && decomposition.is_worklet() && self.bindings.rules.is_some();
        let work = if is_selected_apart { self.state_inside(id) } else { id };
        if decomposition.net.is_none() {
            self.atomic(&job, work);
        } else if depth < self.deepest {
            let incoming = Incoming::Request(self.request(&job, |_| true));
            let (region, inner) = self.net(index, id, incoming, depth + 1)?;
            let result = Some(self.reply(&job, Outcome::Subnet(inner.document_of(&decomposition.outputs)), false));
            self.states[id].kind = Kind::Scope {
                regions: vec![region],
                result,
            };
        } else {
            let why = format!("nets are nested more than {} deep", self.deepest);
            self.states[id].requires = Some(expression("room for another level".into(), Mapping::Refuse(why)));
        }
        self.states[id].each = task.instances.as_ref().map(|instances| job.each(instances));
        let written = self.written(&job);
        self.govern_task(&job, work, &written, is_selected_apart);
        Some(written)
    }

    fn state_inside(&mut self, outer: StateId) -> StateId {
        let name = self.states[outer].name.clone();
        let inner = self.declare(
            &Named {
                text: id_of(&name.text).into(),
                span: name.span,
            },
            Some(outer),
        );
        self.states[inner].next = vec![Transition::to(Target::End, name.span)];
        self.states[outer].kind = Kind::Scope {
            regions: vec![Region {
                name,
                start: inner,
                states: vec![inner],
            }],
            result: None,
        };
        inner
    }

    fn atomic(&mut self, job: &Job, id: StateId) {
        let Job {
            task, decomposition, ..
        } = job;
        let name = &job.decomposition.id;
        let binding = self.bindings.of(decomposition).cloned();
        // It is always a worklet.
        if binding.is_none() && self.bindings.rules.is_some() && decomposition.is_worklet() {
            return;
        }
        let binding = binding.unwrap_or_else(|| {
            self.unbound
                .extend(Some(name.clone()).filter(|name| !self.unbound.contains(name)));
            Binding {
                node: UNBOUND.into(),
                service: name.text.clone(),
                span: name.span,
                format: Format::Xml,
                ..Binding::default()
            }
        });
        let Binding {
            node,
            service,
            span,
            format,
            start,
        } = binding;
        let request = template(
            format!("input({})", task.id.text),
            Mapping::Request(self.request(job, |_| true), format),
        );
        let brief = (start == Start::Person).then(|| self.brief(job, id));
        let outcome = if brief.is_some() {
            Outcome::Partial
        } else {
            Outcome::Answer
        };
        let reply = Some(self.reply(job, outcome(builtin::RESULT.into()), format == Format::Json));
        self.states[id].kind = Kind::Call(Call {
            node,
            service,
            request,
            reply,
            brief,
            span,
        });
        if let Some(timer) = &task.timer {
            let (label, expiry) = match &timer.expiry {
                specification::Expiry::Written(text) => (text, Expiry::Written(text.clone())),
                specification::Expiry::Variable(name) => (name, Expiry::Variable(job.store.engine_name(name))),
            };
            let deadline = template(label.clone(), Mapping::Deadline(expiry.clone()));
            if decomposition.is_automated && start != Start::Person {
                self.states[id].trigger = Some(Trigger::Time(Pause::Until(deadline)));
            } else {
                let while_enabled = match expiry {
                    Expiry::Variable(name) => Some(Expiry::VariableIfOnEnabled(name)),
                    written => Some(written).filter(|_| timer.runs_while_enabled),
                };
                self.states[id].expiry = while_enabled.map(|expiry| template(label.clone(), Mapping::Deadline(expiry)));
                let actions = vec![Action::Skip(self.reply(job, Outcome::Expired, true))];
                self.states[id].rules = vec![Rule {
                    event: Event::At(deadline),
                    when: None,
                    ensures: None,
                    actions,
                    policy: None,
                }];
            }
            if start == Start::Signal && decomposition.is_automated {
                let message = format!(
                    "the timer of `{}` does not run while the task waits for its signal",
                    task.id.text
                );
                self.diagnostics
                    .push(Diagnostic::warning(message, timer.span).related(span, "it is bound here"));
            }
        }
        if start == Start::Signal {
            self.states[id].trigger = Some(Trigger::Signal {
                name: self.states[id].name.text.clone(),
                buffered: false,
            });
        }
    }

    pub(super) fn request(&self, job: &Job, is_wanted: impl Fn(&Variable) -> bool) -> Request {
        let argument = |input: &Variable| {
            Some(Argument {
                parameter: input.parameter.clone(),
                filling: job.filling(input)?,
            })
        };
        let arguments: Vec<Argument> = job
            .decomposition
            .inputs
            .iter()
            .filter(|input| is_wanted(input))
            .filter_map(argument)
            .collect();
        let queries = arguments.iter().filter_map(|it| {
            if let Filling::Query(query) = &it.filling {
                Some(query)
            } else {
                None
            }
        });
        Request {
            net: job.store.view().document_for(queries),
            root: self.specification.root_element(job.decomposition).into(),
            is_checked: self.specification.is_typed && !job.decomposition.skips_input_checks,
            arguments,
        }
    }

    pub(super) fn reply(&self, job: &Job, outcome: Outcome, keeps_inputs: bool) -> Template {
        let Job {
            task, decomposition, ..
        } = job;
        let net = job.store.net;
        let update = |mapping: &specification::Mapping| {
            let target = net
                .variable(&mapping.to.text)
                .map_or_else(|| untyped(&mapping.to.text), |it| it.parameter.clone());
            Update {
                query: mapping.query.clone(),
                writes: mapping.writes(),
                target: Some(target),
            }
        };
        let parts = task.instances.iter().flat_map(|it| &it.gathering);
        let parts = parts.map(|(part, _)| Update {
            query: part.query.clone(),
            writes: GATHERED.into(),
            target: None,
        });
        let is_output = |input: &Variable| {
            decomposition
                .outputs
                .iter()
                .any(|it| it.parameter.name == input.parameter.name)
        };
        let reply = Reply {
            signature: self.signature(decomposition, &decomposition.outputs),
            unchanged: Some(self.request(job, is_output))
                .filter(|request| keeps_inputs && !request.arguments.is_empty()),
            updates: task.outputs.iter().map(update).chain(parts).collect(),
            outcome,
        };
        template(format!("output({})", task.id.text), Mapping::Reply(reply))
    }

    fn written<'s>(
        &self,
        Job {
            task,
            decomposition,
            store,
            ..
        }: &Job<'s>,
    ) -> View<'s> {
        let mut view = store.view();
        let field = |name: String| (name.clone(), Source::Field(builtin::RESULT.into(), name));
        view.written
            .extend(task.outputs.iter().map(|mapping| field(mapping.writes())));
        if let Some((part, joining)) = task
            .instances
            .as_ref()
            .and_then(|instances| instances.gathering.as_ref())
        {
            let target = store
                .net
                .variable(&part.to.text)
                .map_or_else(|| untyped(&part.to.text), |it| it.parameter.clone());
            let source = Source::Gathered {
                variable: builtin::RESULT.into(),
                root: self.specification.root_element(decomposition).into(),
                query: joining.clone(),
                target: Box::new(target),
                is_checked: self.specification.is_typed,
            };
            view.written.insert(written_by(joining, &part.to), source);
        }
        view
    }
}

impl Job<'_> {
    fn filling(&self, input: &Variable) -> Option<Filling> {
        let is_for_it = |mapping: &&specification::Mapping| mapping.to.text == input.parameter.name;
        let part = self
            .task
            .instances
            .iter()
            .map(|it| &it.whole)
            .find(is_for_it)
            .map(|_| Filling::Part(self.part.clone()));
        part.or_else(|| {
            self.task
                .inputs
                .iter()
                .rfind(is_for_it)
                .map(|mapping| Filling::Query(mapping.query.clone()))
        })
    }

    fn each(&self, instances: &Instances) -> Each {
        let view = self.store.view();
        let whole = &instances.whole.query;
        let count = |count: &Count, least: u64| match count {
            Count::Fixed(number) => Template::Literal((*number).max(least).into()),
            Count::Query(query) => template(
                query.to_string(),
                Mapping::Count {
                    net: view.document_for([query]),
                    query: query.clone(),
                },
            ),
        };
        let split = Mapping::Split {
            net: view.document_for([whole]),
            whole: whole.clone(),
            parts: instances.splitting.clone(),
        };
        let bounds = Bounds {
            concurrency: Some(Template::Literal(CONCURRENCY.into())),
            min: Some(count(&instances.minimum, 0)),
            max: Some(count(&instances.maximum, 0)),
            threshold: Some(count(&instances.threshold, 1)),
            finishes_rest: false,
            gathers_as_completed: true,
            growth: if instances.is_dynamic {
                Growth::WhileRunning
            } else {
                Growth::Fixed
            },
        };
        Each {
            items: template(whole.to_string(), split),
            item: self.part.clone(),
            bounds,
        }
    }
}
