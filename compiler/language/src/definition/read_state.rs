//! Reads a state and its kind.

use super::read::{DefinitionReader, keys};
use super::{Call, Kind, Region, StateId, Undo};
use crate::data::{LIKELY_SECONDS, Template, builtin, format_duration, parse_instant};
use crate::source::{Diagnostic, Fields, Named, Node, Value};
use crate::tables::Pause;

const KINDS: [&str; 9] = [
    "call", "human", "states", "parallel", "wait", "receive", "set", "fail", "place",
];
/// Keys that only some kinds take.
const COMPANIONS: [(&str, &[&str]); 3] = [
    ("with", &["call", "human"]),
    ("start", &["states"]),
    ("result", &["states", "parallel"]),
];

impl DefinitionReader<'_> {
    pub fn state(&mut self, id: StateId, node: &Node) {
        let Some(fields) = self.fields(node, "a state", keys::STATE) else {
            return self.unknown_transitions(id);
        };
        let kind = self
            .reader
            .one_of(fields, &KINDS, "a state does one thing; split it into two states");
        for (key, kinds) in COMPANIONS {
            if let Some(entry) = fields
                .entry(key)
                .filter(|_| !kinds.iter().any(|kind| fields.get(kind).is_some()))
            {
                let hint = format!("it belongs to a state with `{}`", kinds.join("` or `"));
                self.reader
                    .error(format!("`{key}` means nothing in this state"), entry.key_span, hint);
            }
        }
        self.repetition(fields, id);
        let index = fields.get("each").map(|_| builtin::INDEX);
        let kind = self.with_reach(index, |this| {
            kind.and_then(|(key, node)| this.kind(id, key, node, fields))
        });
        self.states[id].kind = kind.unwrap_or_default();
        self.states[id].store = fields.get("as").and_then(|node| {
            let name = self.reader.text(node, "the name of a variable")?;
            Some(self.variable(name, node.span))
        });
        self.states[id].requires = fields.get("requires").map(|requires| self.condition(requires));
        self.with_reach(Some(builtin::RESULT), |this| {
            this.states[id].ensures = fields.get("ensures").map(|ensures| this.condition(ensures));
            this.states[id].undo = fields
                .get("undo")
                .and_then(|undo| this.with_reach(index, |this| this.undo(undo, id)));
        });
        self.routing(fields, id);
        self.supervision(fields, id);
    }

    fn undo(&mut self, node: &Node, id: StateId) -> Option<Undo> {
        let fields = self.fields(node, "`undo`", keys::UNDO)?;
        let service = self.reader.required(fields, "call", "airline/refund")?;
        let call = self.call(service, fields)?;
        let state = &self.states[id];
        Some(Undo {
            call,
            store: state.store.clone().filter(|_| state.each.is_none()),
        })
    }

    fn kind(&mut self, id: StateId, key: &str, node: &Node, fields: Fields) -> Option<Kind> {
        match key {
            "call" => self.call(node, fields).map(Kind::Call),
            "human" => self.human(id, node, fields).map(Kind::Call),
            "wait" => self.pause(node).map(Kind::Wait),
            "receive" => self.receive(node),
            "set" => Some(Kind::Set(self.assignments(node))),
            "fail" => self.fault(node, "`fail`").map(Kind::Fail),
            "place" => self.reader.flag(node)?.then(|| self.place(fields)),
            _ => {
                let name = self.states[id].name.clone();
                let regions = if key == "states" {
                    self.region(name, fields, id)
                } else {
                    self.parallel(node, id)
                };
                let result = fields
                    .get("result")
                    .map(|result| self.template(result))
                    .unwrap_or_default();
                Some(Kind::Scope {
                    regions,
                    result: Some(result),
                })
            }
        }
    }

    fn call(&mut self, node: &Node, fields: Fields) -> Option<Call> {
        let request = self.request(fields);
        let text = self.reader.text(node, "`node/service`, such as `airline/book`")?;
        let Some((provider, service)) = text.split_once('/').filter(|_| !text.contains("://")) else {
            let hint = "write `node/service`, such as `airline/book`; addresses belong in the mesh file";
            self.reader.error(
                format!("`{text}` does not name a node and its service"),
                node.span,
                hint,
            );
            return None;
        };
        let valid = self.reader.check_name(provider, node.span, "a node")
            & self.reader.check_name(service, node.span, "a service");
        valid.then(|| Call {
            node: provider.into(),
            service: service.into(),
            request,
            span: node.span,
            ..Call::default()
        })
    }

    pub fn request(&mut self, fields: Fields) -> Template {
        fields
            .get("with")
            .map_or(Template::Map(Vec::new()), |with| self.template(with))
    }

    fn place(&mut self, fields: Fields) -> Kind {
        let foreign = keys::STATE
            .iter()
            .filter(|key| !KINDS.contains(key) && !["next", "description"].contains(key));
        for entry in foreign.filter_map(|key| fields.entry(key)) {
            let hint = "a place only holds tokens; put it on a state before or after";
            self.reader
                .error(format!("a place has no `{}`", entry.key), entry.key_span, hint);
        }
        Kind::Place
    }

    fn parallel(&mut self, node: &Node, id: StateId) -> Vec<Region> {
        let expected = "a map of named regions, as in `{left: {states: …}, right: {states: …}}`";
        let Some(entries) = self.reader.map(node, expected) else {
            return Vec::new();
        };
        if entries.is_empty() {
            self.reader
                .error("`parallel` has no regions", node.span, format!("write {expected}"));
        }
        let mut regions = Vec::new();
        for entry in entries {
            if let Some(fields) = self.fields(&entry.node, "a region", keys::REGION) {
                regions.extend(self.region(
                    Named {
                        text: entry.key.clone(),
                        span: entry.key_span,
                    },
                    fields,
                    id,
                ));
            }
        }
        for (index, region) in regions.iter().enumerate() {
            for member in &region.states {
                self.states[*member].region = index;
            }
        }
        regions
    }

    fn pause(&mut self, node: &Node) -> Option<Pause> {
        match &node.value {
            Value::Text(text) if text.contains("${") => Some(Pause::For(self.template(node))),
            Value::Map(_) => {
                let fields = self.fields(node, "`wait`", &["until"])?;
                let until = self.reader.required(fields, "until", "\"${ input.deadline }\"")?;
                let template = self.template(until);
                if let Template::Literal(instant) = &template
                    && !instant.is_null()
                {
                    self.check_instant(instant, until);
                }
                Some(Pause::Until(template))
            }
            _ => Some(Pause::For(Template::Literal(
                format_duration(self.reader.duration(node)?).into(),
            ))),
        }
    }

    fn check_instant(&mut self, instant: &serde_json::Value, node: &Node) {
        let hint = "give the date, the time and the zone";
        if let Err(cause) = parse_instant(instant) {
            self.reader.error(cause, node.span, hint);
        } else if instant
            .as_f64()
            .is_some_and(|number| 0.0 < number && number < LIKELY_SECONDS.start)
        {
            let message = format!("as Unix milliseconds {instant} is in 1970, so this ends at once");
            self.reader.report(Diagnostic::warning(message, node.span).hint(hint));
        }
    }

    fn receive(&mut self, node: &Node) -> Option<Kind> {
        let (name, buffered) = match node.value {
            Value::Map(_) => {
                let fields = self.fields(node, "`receive`", &["signal", "buffered"])?;
                let buffered = fields.get("buffered").and_then(|flag| self.reader.flag(flag));
                (
                    self.reader.required(fields, "signal", "payment")?,
                    buffered.unwrap_or(true),
                )
            }
            _ => (node, true),
        };
        Some(Kind::Receive {
            signal: self.reader.name(name, "a signal")?.text,
            buffered,
        })
    }

    /// A template that renders to `{type, message, data}`.
    pub fn fault(&mut self, node: &Node, what: &str) -> Option<Template> {
        if matches!(node.value, Value::Text(_)) {
            return Some(Template::Map(vec![("type".into(), self.template(node))]));
        }
        let fields = self.fields(node, what, &["type", "message", "data"])?;
        if let Some(kind) = self.reader.required(fields, "type", "sold_out") {
            self.reader.text(kind, "the fault's type, such as `sold_out`");
        }
        Some(self.template(node))
    }
}
