//! A task by itself: its mappings, its instances and its timer.

use super::read::{Reader, span_of, text_of};
use super::{Count, Expiry, Instances, Mapping, Net, Task, Timer};
use selfserv_language::definition::Join;
use selfserv_language::source::{Diagnostic, Named};
use selfserv_language::tables::SplitMode;
use selfserv_xml::Element;
use selfserv_xml::mapping::{self, Script};

impl Reader<'_> {
    /// Its flows and cancellation set are left for the net.
    pub fn task(&mut self, id: Named, element: &Element, net: &Net) -> Option<Task> {
        self.expect_only(
            element,
            "flowsInto join split removesTokens removesTokensFromFlow startingMappings completedMappings timer decomposesTo \
             minimum maximum threshold creationMode miDataInput miDataOutput resourcing customForm enablementMappings \
             configuration defaultConfiguration inputLogData outputLogData",
        );
        let join = self.code(element, "join", [Join::And, Join::Or, Join::Xor]);
        let split = self.code(element, "split", [SplitMode::And, SplitMode::Or, SplitMode::Xor]);
        let decomposition = element
            .child("decomposesTo")
            .map(|reference| self.decomposition_of(reference));
        let mut task = Task {
            id,
            name: text_of(element, "name"),
            join: join?,
            split: split?,
            flows: Vec::new(),
            cancelled_tasks: Vec::new(),
            cancelled_conditions: Vec::new(),
            decomposition: None,
            inputs: Vec::new(),
            outputs: Vec::new(),
            instances: None,
            timer: None,
            resourcing: element.child("resourcing").cloned(),
        };
        // An empty task does nothing with data or time, whatever it says.
        let Some(decomposition) = decomposition else {
            let message = "a timer on a task with no decomposition is not supported";
            if let Some(timer) = element.child("timer") {
                self.warn(timer, message.into(), "it causes no delay");
            }
            return Some(task);
        };
        let (index, is_net) = decomposition?;
        task.decomposition = Some(index);
        (task.inputs, task.outputs) = (
            self.mappings(element, "startingMappings"),
            self.mappings(element, "completedMappings"),
        );
        match element.child("maximum").map(|_| self.instances(element)) {
            Some(Some(Instances {
                maximum: Count::Fixed(..=1),
                whole,
                gathering,
                ..
            })) => {
                task.inputs.push(whole);
                task.outputs.extend(gathering.map(|(part, _)| part));
            }
            Some(instances) => task.instances = Some(instances?),
            None => {}
        }
        match element.child("timer") {
            Some(timer) if is_net || task.instances.is_some() => self.warn(
                timer,
                "a timer on a composite or multiple-instance task is not supported".into(),
                "it never expires",
            ),
            timer => task.timer = timer.and_then(|timer| self.timer(timer, net)),
        }
        let gathered = task.instances.iter().flat_map(|it| &it.gathering).map(|(part, _)| part);
        for Mapping { to, .. } in task
            .outputs
            .iter()
            .chain(gathered)
            .filter(|it| self.is_typed && net.variable(&it.to.text).is_none())
            .collect::<Vec<_>>()
        {
            let problem = Diagnostic::error(format!("this net has no variable `{}`", to.text), to.span);
            self.diagnostics
                .push(problem.suggest(&to.text, net.variables.iter().map(|it| it.parameter.name.as_str())));
        }
        Some(task)
    }

    fn code<T: Copy>(&mut self, task: &Element, kind: &str, [and, or, xor]: [T; 3]) -> Option<T> {
        let element = self.required(task, kind)?;
        match element.attribute("code").map(str::trim) {
            Some("and") => return Some(and),
            Some("or") => return Some(or),
            Some("xor") => return Some(xor),
            _ => self.error(element, format!("the `code` of a <{kind}> is `and`, `or` or `xor`")),
        }
        None
    }

    fn decomposition_of(&mut self, reference: &Element) -> Option<(usize, bool)> {
        let id = self.id(reference)?;
        let found = self.decompositions.get(&id.text).copied();
        if found.is_none() {
            let problem = Diagnostic::error(format!("there is no decomposition `{}`", id.text), id.span);
            let problem = problem.suggest(&id.text, self.decompositions.keys().map(String::as_str).take(1000));
            self.diagnostics.push(problem);
        }
        found
    }

    pub fn script(&mut self, element: &Element, text: &str) -> Script {
        // Early editors wrote an apostrophe like this.
        let script = Script::from(text.trim().replace("$apos;", "'"));
        if let Err(problem) = &script.parsed {
            self.warn(
                element,
                format!("cannot use `{script}`: {}", problem.message),
                "an instance that gets here fails",
            );
        }
        script
    }

    fn query(&mut self, element: &Element, child: &str) -> Option<Script> {
        let holder = self.required(element, child)?;
        Some(self.script(holder, holder.attribute("query").unwrap_or_default()))
    }

    fn mapping(&mut self, element: &Element, query: &str, to: &str) -> Option<Mapping> {
        let query = self.query(element, query);
        let to = self.required(element, to)?;
        Some(Mapping {
            query: query?,
            to: Named {
                text: to.text().trim().into(),
                span: span_of(to),
            },
        })
    }

    fn mappings(&mut self, task: &Element, kind: &str) -> Vec<Mapping> {
        let all = task
            .elements()
            .filter(|it| it.name == kind)
            .flat_map(|it| it.all("mapping"));
        all.filter_map(|mapping| self.mapping(mapping, "expression", "mapsTo"))
            .collect()
    }

    fn count(&mut self, task: &Element, kind: &str) -> Option<Count> {
        let element = self.required(task, kind)?;
        let text = element.text();
        Some(
            text.trim()
                .parse()
                .map_or_else(|_| Count::Query(self.script(element, &text)), Count::Fixed),
        )
    }

    fn instances(&mut self, task: &Element) -> Option<Instances> {
        let [minimum, maximum, threshold] = ["minimum", "maximum", "threshold"].map(|kind| self.count(task, kind));
        let input = self.required(task, "miDataInput")?;
        let gathering = task.child("miDataOutput").and_then(|output| {
            let part = self.mapping(output, "formalOutputExpression", "resultAppliedToLocalVariable");
            part.zip(self.query(output, "outputJoiningExpression"))
        });
        Some(Instances {
            is_dynamic: task.child("creationMode").and_then(|mode| mode.attribute("code")) == Some("dynamic"),
            whole: self.mapping(input, "expression", "formalInputParam")?,
            splitting: self.query(input, "splittingExpression")?,
            minimum: minimum?,
            maximum: maximum?,
            threshold: threshold?,
            gathering,
        })
    }

    fn timer(&mut self, element: &Element, net: &Net) -> Option<Timer> {
        self.expect_only(element, "trigger duration expiry durationparams netparam workdays");
        if text_of(element, "workdays").is_some_and(|it| it == "true") {
            self.warn(
                element,
                "a timer of work days only is not supported".into(),
                "it counts every day",
            );
        }
        let runs_while_enabled = text_of(element, "trigger").is_none_or(|trigger| trigger != "OnExecuting");
        let timer = |expiry| {
            Some(Timer {
                expiry,
                runs_while_enabled,
                span: span_of(element),
            })
        };
        if let Some(name) = text_of(element, "netparam") {
            if net.variable(&name).is_none() {
                self.warn(
                    element,
                    format!("this net has no variable `{name:.64}`"),
                    "the task has no timer",
                );
                return None;
            }
            return Some(Timer {
                expiry: Expiry::Variable(name),
                runs_while_enabled: false,
                span: span_of(element),
            });
        }
        let written = text_of(element, "duration")
            .or_else(|| text_of(element, "expiry"))
            .or_else(|| in_units(element.child("durationparams")?));
        let deadline =
            |text: &String| mapping::Mapping::Deadline(mapping::Expiry::Written(text.clone())).evaluate(&|_| 0.into());
        match written.as_ref().map(deadline) {
            Some(Ok(_)) => return timer(Expiry::Written(written?)),
            Some(Err(why)) => self.error(element, why),
            None => self.error(
                element,
                "this timer needs a <duration>, an <expiry>, whole <durationparams> or a <netparam>".into(),
            ),
        }
        None
    }
}

/// So many ticks of an interval, as a duration.
fn in_units(parameters: &Element) -> Option<String> {
    let ticks: u32 = text_of(parameters, "ticks")?.parse().ok()?;
    Some(match text_of(parameters, "interval")?.as_str() {
        "YEAR" => format!("P{ticks}Y"),
        "MONTH" => format!("P{ticks}M"),
        "WEEK" => format!("P{}D", u64::from(ticks) * 7),
        "DAY" => format!("P{ticks}D"),
        "HOUR" => format!("PT{ticks}H"),
        "MIN" => format!("PT{ticks}M"),
        "SEC" => format!("PT{ticks}S"),
        "MSEC" => format!("PT{}.{:03}S", ticks / 1000, ticks % 1000),
        _ => return None,
    })
}
