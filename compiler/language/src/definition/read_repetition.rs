//! Reads `each`, `while` and `until`.

use super::read::{DefinitionReader, keys};
use super::{Each, StateId};
use crate::data::{Template, builtin};
use crate::source::{Diagnostic, Fields, Node, Value};
use crate::tables::{Bounds, Growth};

impl DefinitionReader<'_> {
    pub fn repetition(&mut self, fields: Fields, id: StateId) {
        self.states[id].each = fields.get("each").and_then(|each| self.each(each));
        let mut test = |key| {
            fields
                .get(key)
                .map(|test| self.with_reach(Some(builtin::RESULT), |this| this.condition(test)))
        };
        (self.states[id].repeat_while, self.states[id].repeat_until) = (test("while"), test("until"));
        let state = &self.states[id];
        let reads_result = state
            .repeat_while
            .iter()
            .flat_map(|test| test.paths())
            .any(|path| path.len() > 1 && path[0] == builtin::RESULT);
        if let Some(test) = fields
            .get("while")
            .filter(|test| reads_result && !test.to_json().to_string().contains("null"))
        {
            let warning = Diagnostic::warning(
                "`while` is tested before the first round too, when `result` is null",
                test.span,
            );
            self.reader
                .report(warning.hint("`until` is tested only after each round"));
        }
        let outlasts = state.each.as_ref().is_some_and(|each| each.bounds.finishes_rest);
        if let Some(entry) = fields
            .entry("each")
            .filter(|_| outlasts && (state.repeats() || state.inline))
        {
            let hint = "the rest needs a region to finish in: put the state inside one with `states`";
            self.reader.error(
                "`rest: finish` cannot go with `while`, `until` or `run`",
                entry.key_span,
                hint,
            );
        }
    }

    fn each(&mut self, node: &Node) -> Option<Each> {
        let fields = self.fields(node, "`each`", keys::EACH)?;
        let name = fields
            .get("as")
            .and_then(|name| Some((self.reader.text(name, "the name of a variable")?, name.span)));
        let (name, span) = name.unwrap_or(("item", node.span));
        let item = self.variable(name, span);
        let bounds = Bounds {
            concurrency: self.bound(fields, "concurrency", 1),
            min: self.bound(fields, "min", 0),
            max: self.bound(fields, "max", 0),
            threshold: self.bound(fields, "threshold", 1),
            gathers_as_completed: false,
            finishes_rest: fields
                .get("rest")
                .and_then(|rest| self.rest(rest, fields))
                .unwrap_or(false),
            growth: fields
                .get("dynamic")
                .and_then(|dynamic| self.growth(dynamic))
                .unwrap_or_default(),
        };
        let number = |bound: &Option<Template>| {
            if let Some(Template::Literal(number)) = bound {
                number.as_u64()
            } else {
                None
            }
        };
        if number(&bounds.min)
            .zip(number(&bounds.max))
            .is_some_and(|(min, max)| min > max)
        {
            self.reader
                .error("`min` is greater than `max`", node.span, "no list can satisfy both");
        }
        let items = self.reader.required(fields, "in", "input.items")?;
        let items = match items.value {
            Value::List(_) => self.template(items),
            _ => Template::Value(self.condition(items)),
        };
        Some(Each { items, item, bounds })
    }

    fn bound(&mut self, fields: Fields, key: &str, least: u64) -> Option<Template> {
        let node = fields.get(key)?;
        if !matches!(&node.value, Value::Text(text) if text.contains("${")) {
            self.reader.count(node, least..=u32::MAX.into())?;
        }
        Some(self.template(node))
    }

    fn rest(&mut self, node: &Node, fields: Fields) -> Option<bool> {
        if fields.get("threshold").is_none() {
            self.reader.error(
                "without a `threshold` there is no rest",
                node.span,
                "add one, or remove `rest`",
            );
        }
        self.reader.choice(node, &[("cancel", false), ("finish", true)])
    }

    fn growth(&mut self, node: &Node) -> Option<Growth> {
        match node.value {
            Value::Bool(true) => Some(Growth::WhileRunning),
            Value::Bool(false) => Some(Growth::Fixed),
            _ => self.reader.choice(
                node,
                &[("until_closed", Growth::UntilClosed), ("true", Growth::WhileRunning)],
            ),
        }
    }
}
