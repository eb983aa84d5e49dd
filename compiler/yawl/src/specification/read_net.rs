//! A net's conditions, tasks, flows and cancellation sets.

use super::read::{Reader, span_of};
use super::{Condition, Flow, Net, Predicate, Task, Variable};
use selfserv_language::source::{Diagnostic, Named};
use selfserv_language::tables::SplitMode;
use selfserv_xml::Element;
use std::collections::BTreeMap;

const TIMER_STATES: [&str; 4] = ["dormant", "active", "closed", "expired"];

#[derive(Clone, Copy, PartialEq)]
enum Vertex {
    Condition(usize),
    Task(usize),
}

struct NetReader<'r, 'a> {
    reader: &'r mut Reader<'a>,
    net: Net,
    vertices: BTreeMap<String, Vertex>,
    /// The condition between two tasks that a flow joins.
    implied: BTreeMap<(usize, usize), usize>,
}

impl Reader<'_> {
    pub fn net(&mut self, decomposition: &Element, variables: Vec<Variable>) -> Option<Net> {
        let elements = self.required(decomposition, "processControlElements")?;
        self.expect_only(elements, "inputCondition outputCondition condition task");
        let ends = ["inputCondition", "outputCondition"].map(|kind| {
            for extra in elements.all(kind).skip(1) {
                self.error(extra, format!("a net has only one <{kind}>"));
            }
            self.required(elements, kind)
        });
        let conditions: Vec<&Element> = [ends[0]?, ends[1]?]
            .into_iter()
            .chain(elements.all("condition"))
            .collect();
        let net = Net {
            variables,
            conditions: Vec::new(),
            tasks: Vec::new(),
            input: 0,
            output: 1,
        };
        let mut this = NetReader {
            reader: self,
            net,
            vertices: BTreeMap::new(),
            implied: BTreeMap::new(),
        };
        let mut is_whole = true;
        for element in &conditions {
            this.reader.expect_only(element, "flowsInto");
            let id = this.declare(element, Vertex::Condition(this.net.conditions.len()));
            is_whole &= id
                .map(|id| this.net.conditions.push(Condition { id, takers: Vec::new() }))
                .is_some();
        }
        for element in elements.all("task") {
            let id = this.declare(element, Vertex::Task(this.net.tasks.len()));
            is_whole &= id
                .and_then(|id| this.reader.task(id, element, &this.net))
                .map(|task| this.net.tasks.push(task))
                .is_some();
        }
        is_whole.then_some(())?;
        for (index, element) in conditions.iter().enumerate() {
            this.flows_of_condition(index, element);
        }
        for (index, element) in elements.all("task").enumerate() {
            this.flows_of_task(index, element);
        }
        for (index, element) in elements.all("task").enumerate() {
            this.cancellations(index, element);
        }
        Some(this.net)
    }
}

impl NetReader<'_, '_> {
    fn declare(&mut self, element: &Element, vertex: Vertex) -> Option<Named> {
        let id = self.reader.id(element)?;
        if self.vertices.insert(id.text.clone(), vertex).is_some() {
            self.reader
                .error(element, format!("this net has another task or condition `{}`", id.text));
        }
        Some(id)
    }

    fn resolve(&mut self, reference: &Element) -> Option<Vertex> {
        let id = self.reader.id(reference)?;
        let found = self.vertices.get(&id.text).copied();
        if found.is_none() {
            let problem = Diagnostic::error(format!("this net has no task or condition `{}`", id.text), id.span);
            let choices = self
                .vertices
                .keys()
                .map(String::as_str)
                .take_while(|_| !self.reader.diagnostics.is_full());
            let problem = problem.suggest(&id.text, choices);
            self.reader.diagnostics.push(problem);
        }
        found
    }

    /// A second flow to the same place replaces the first, as it does in YAWL.
    fn targets<'e>(&mut self, element: &'e Element) -> Vec<(Vertex, &'e Element)> {
        if element.child("flowsInto").is_none() && element.name != "outputCondition" {
            self.reader.error(
                element,
                format!("no flow leaves this <{}>, so the net could not end", element.name),
            );
        }
        let mut targets: Vec<(Vertex, &Element)> = Vec::new();
        for flow in element.all("flowsInto") {
            self.reader.expect_only(flow, "nextElementRef predicate isDefaultFlow");
            match self
                .reader
                .required(flow, "nextElementRef")
                .and_then(|reference| self.resolve(reference))
            {
                Some(to) if to == Vertex::Condition(self.net.input) => self
                    .reader
                    .error(flow, "no flow may lead into an input condition".into()),
                Some(to) => {
                    targets.retain(|(earlier, _)| *earlier != to);
                    targets.push((to, flow));
                }
                None => {}
            }
        }
        targets
    }

    fn flows_of_condition(&mut self, index: usize, element: &Element) {
        for (to, flow) in self.targets(element) {
            match to {
                _ if index == self.net.output => {
                    self.reader.error(flow, "no flow may leave an output condition".into())
                }
                Vertex::Condition(_) => self
                    .reader
                    .error(flow, "a flow from a condition must lead to a task".into()),
                Vertex::Task(task) => self.net.conditions[index].takers.push(task),
            }
            if let Some(choice) = flow.child("predicate").or(flow.child("isDefaultFlow")) {
                self.reader.warn(
                    choice,
                    "this has no effect on a flow from a condition".into(),
                    "the first task to start takes the token",
                );
            }
        }
    }

    fn flows_of_task(&mut self, index: usize, element: &Element) {
        let targets = self.targets(element);
        let split = self.net.tasks[index].split;
        let mut flows = Vec::new();
        for (to, flow) in &targets {
            let to = match *to {
                Vertex::Condition(condition) => condition,
                Vertex::Task(task) => {
                    let text = format!(
                        "{:.58}→{:.58}",
                        self.net.tasks[index].id.text, self.net.tasks[task].id.text
                    );
                    self.implied.insert((index, task), self.net.conditions.len());
                    self.net.conditions.push(Condition {
                        id: Named {
                            text,
                            span: span_of(flow),
                        },
                        takers: vec![task],
                    });
                    self.net.conditions.len() - 1
                }
            };
            let written = flow.child("predicate").filter(|it| !it.text().trim().is_empty());
            let is_default = flow.child("isDefaultFlow").is_some() || (written.is_none() && targets.len() == 1);
            if written.is_none() && !is_default && split != SplitMode::And {
                self.reader.error(
                    flow,
                    "a flow from an XOR- or OR-split needs a predicate, or must be the default".into(),
                );
            }
            let ordering = flow
                .child("predicate")
                .and_then(|it| it.attribute("ordering")?.trim().parse::<i64>().ok());
            let is_tested = split == SplitMode::Or || (split == SplitMode::Xor && !is_default);
            let predicate = written.filter(|_| is_tested).map(|written| self.predicate(written));
            flows.push((
                (ordering.unwrap_or(i64::MAX), is_default),
                Flow {
                    to,
                    predicate,
                    is_default,
                    span: span_of(flow),
                },
            ));
        }
        if split != SplitMode::And && !flows.is_empty() && flows.iter().all(|(_, flow)| !flow.is_default) {
            self.reader.warn(
                element,
                "this split has no default flow".into(),
                "if no predicate holds, it raises `no_transition`",
            );
        }
        flows.sort_by_key(|(order, _)| *order);
        self.net.tasks[index].flows = flows.into_iter().map(|(_, flow)| flow).collect();
    }

    fn predicate(&mut self, element: &Element) -> Predicate {
        let text = element.text();
        let Some(rest) = text.trim().strip_prefix("timer(") else {
            return Predicate::Query(self.reader.script(element, &text));
        };
        let (name, test) = rest.rsplit_once(')').unwrap_or_default();
        let is_negated = test.trim_start().starts_with('!');
        let name = name.trim();
        let state = test
            .trim_start()
            .trim_start_matches('!')
            .strip_prefix('=')
            .map(|it| it.trim().trim_matches(['\'', '"']).to_lowercase());
        let is_named =
            |task: &Task| task.timer.is_some() && (task.id.text == name || task.name.as_deref() == Some(name));
        let message = match (
            self.net.tasks.iter().position(is_named),
            state.filter(|it| TIMER_STATES.contains(&it.as_str())),
        ) {
            (Some(task), Some(state)) => {
                return Predicate::Timer {
                    task,
                    state,
                    is_negated,
                };
            }
            (_, None) => format!(
                "a timer predicate is like `timer(Task)='expired'`, with one of {}",
                TIMER_STATES.join(", ")
            ),
            (None, _) => format!("this net has no task `{name:.64}` with a timer"),
        };
        self.reader.warn(element, message, "an instance that gets here fails");
        Predicate::Query(text.trim().to_owned().into())
    }

    fn cancellations(&mut self, index: usize, element: &Element) {
        let mut cancelled: Vec<Vertex> = element
            .all("removesTokens")
            .filter_map(|reference| self.resolve(reference))
            .collect();
        for flow in element.all("removesTokensFromFlow") {
            let ends = ["flowSource", "flowDestination"]
                .map(|end| self.reader.required(flow, end).and_then(|it| self.resolve(it)));
            match ends {
                [Some(Vertex::Task(from)), Some(Vertex::Task(to))] if self.implied.contains_key(&(from, to)) => {
                    cancelled.push(Vertex::Condition(self.implied[&(from, to)]))
                }
                [Some(_), Some(_)] => self.reader.warn(
                    flow,
                    "this is not a flow from one task to another".into(),
                    "it holds no tokens, so nothing is removed",
                ),
                _ => {}
            }
        }
        for vertex in cancelled {
            match vertex {
                Vertex::Task(task) if task != index => self.net.tasks[index].cancelled_tasks.push(task),
                Vertex::Condition(condition) if condition != self.net.output => {
                    self.net.tasks[index].cancelled_conditions.push(condition)
                }
                _ => {}
            }
        }
    }
}
