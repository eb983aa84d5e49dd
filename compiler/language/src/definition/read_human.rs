//! Reads `human`. The state is a call of its node's people, with a *brief*: a template that says what to ask of whom.

use super::read::{DefinitionReader, keys};
use super::read_flow::one_or_many;
use super::{Call, Kind, StateId};
use crate::data::Template;
use crate::source::{Diagnostic, Fields, Named, Node, Value};
use crate::tables::human::{ALLOCATIONS, ALLOWABLE, ITEM, PEOPLE, PERSON};

/// A state that `not_by` or `same_as` names.
pub(super) struct Kin {
    name: Named,
    named_by: StateId,
    is_rival: bool,
}

impl DefinitionReader<'_> {
    pub fn human(&mut self, id: StateId, node: &Node, state: Fields) -> Option<Call> {
        let request = self.request(state);
        let fields = self.fields(node, "`human`", keys::HUMAN)?;
        let mut brief = Vec::new();
        for key in keys::HUMAN.iter().filter(|key| **key != "at") {
            brief.extend(
                fields
                    .get(key)
                    .and_then(|node| Some((key.to_string(), self.part_of_brief(id, key, node)?))),
            );
        }
        let form = fields
            .get("form")
            .filter(|form| form.to_json()["type"].as_str().is_some_and(|it| it != "object"));
        if let Some(form) = form.filter(|_| fields.get("decisions").or(fields.get("signed")).is_some()) {
            self.reader.error(
                "this form must be an object",
                form.span,
                "`decisions` and `signed` add a field to it",
            );
        }
        let at = self
            .reader
            .required(fields, "at", "bank")
            .and_then(|at| self.reader.name(at, "a node"))?;
        let brief = Some(Template::Map(brief));
        Some(Call {
            node: at.text,
            service: PEOPLE.into(),
            request,
            brief,
            span: at.span,
            reply: None,
        })
    }

    fn part_of_brief(&mut self, id: StateId, key: &str, node: &Node) -> Option<Template> {
        let json = match key {
            "title" | "instructions" => return self.reader.text(node, "text").map(|_| self.template(node)),
            "offer" => return self.offer(node),
            "form" => self.schema("form", node)?.into(),
            "signed" => self.reader.text(node, "the name of a field")?.into(),
            "allocate" => self.word_among(node, ALLOCATIONS)?.into(),
            "start" => self.word_among(node, &["person", "system"])?.into(),
            "unoffered" => self.word_among(node, &["wait", "fail"])?.into(),
            "allow" => one_or_many(node)
                .iter()
                .filter_map(|word| self.word_among(word, ALLOWABLE))
                .collect(),
            "decisions" => one_or_many(node)
                .iter()
                .filter_map(|name| self.reader.text(name, "a decision"))
                .collect(),
            _ => {
                let names: Vec<Named> = one_or_many(node)
                    .iter()
                    .filter_map(|it| self.reader.name(it, "a state"))
                    .collect();
                self.kin.extend(names.iter().map(|name| Kin {
                    name: name.clone(),
                    named_by: id,
                    is_rival: key == "not_by",
                }));
                names.into_iter().map(|name| name.text).collect()
            }
        };
        Some(Template::constant(json))
    }

    fn word_among(&mut self, node: &Node, words: &[&'static str]) -> Option<&'static str> {
        self.reader
            .choice(node, &words.iter().map(|word| (*word, *word)).collect::<Vec<_>>())
    }

    fn offer(&mut self, node: &Node) -> Option<Template> {
        if matches!(&node.value, Value::Text(word) if word == "everyone") {
            return Some(Template::Map(Vec::new()));
        }
        let fields = self.fields(node, "`offer`", keys::OFFER)?;
        let mut offer = Vec::new();
        for entry in keys::OFFER.iter().filter_map(|key| fields.entry(key)) {
            let part = if entry.key == "when" {
                // The people's node evaluates it, and has nothing else of the instance.
                let mut reads = Vec::new();
                let condition = self.reader.expression(&entry.node, &mut reads);
                self.reader.allow_only(reads, &[PERSON, ITEM]);
                Template::Literal(condition.map(String::from).into())
            } else {
                for name in one_or_many(&entry.node).iter() {
                    _ = self.reader.text(name, "a name, or a list of names");
                }
                self.template(&entry.node)
            };
            offer.push((entry.key.clone(), part));
        }
        Some(Template::Map(offer))
    }

    pub fn resolve_kin(&mut self) {
        for Kin {
            name,
            named_by,
            is_rival,
        } in std::mem::take(&mut self.kin)
        {
            let Some(host) = self.states[named_by].call().map(|call| call.node.clone()) else {
                continue;
            };
            let is_there = |id: &&StateId| self.states[**id].human().is_some_and(|call| call.node == host);
            let Some(&other) = self.names.get(&name.text).filter(is_there) else {
                let problem =
                    Diagnostic::error(format!("`{}` is not a `human` state at `{host}`", name.text), name.span);
                let known = self
                    .names
                    .iter()
                    .filter(|(_, id)| is_there(id))
                    .map(|(name, _)| name.as_str());
                self.reader.report(
                    problem
                        .hint("a node knows only its own people")
                        .suggest(&name.text, known),
                );
                continue;
            };
            // Either may be taken first.
            let own = self.states[named_by].name.text.clone();
            if let (true, Kind::Call(call)) = (is_rival && other != named_by, &mut self.states[other].kind) {
                call.bar(&own);
            }
        }
    }
}

impl Call {
    /// Keeps a `human` state from whoever has or has done another.
    pub fn bar(&mut self, rival: &str) {
        let Some(Template::Map(brief)) = &mut self.brief else {
            return;
        };
        let rival = Template::Literal(rival.into());
        match brief.iter_mut().find(|(key, _)| key == "not_by") {
            Some((_, Template::List(rivals))) => rivals.push(rival),
            _ => brief.push(("not_by".into(), Template::List(vec![rival]))),
        }
    }
}
