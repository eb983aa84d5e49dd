//! Reads the actions of a rule.

use super::read::{DefinitionReader, keys};
use super::read_flow::one_or_many;
use super::resolve::{Purpose, Reference};
use super::{Action, Kind, ROOT, StateId, Target, Transition};
use crate::data::Template;
use crate::source::{Diagnostic, Fields, Named, Node, Span, Value};
use crate::tables::{Retry, SplitMode};

const MAX_TIMES: u64 = 1_000_000;
const MAX_CONTENDERS: usize = 64;
/// The actions that are a word on their own, or may be.
const WORDS: [&str; 7] = ["skip", "raise", "rollback", "cancel", "freeze", "undo", "retry"];
/// With no `delay`, a retry starts soon and backs off.
const BRISK_RETRY: Retry = Retry {
    times: 1,
    delay: 25,
    backoff: 2.0,
    max_delay: 5000,
};
const LONGEST_DELAY: u64 = 24 * 3600 * 1000;

type Actions = Vec<(Action, Span)>;

impl DefinitionReader<'_> {
    pub fn actions(&mut self, fields: Fields, owner: StateId) -> Option<Actions> {
        let hint = "`to: x` is short for `do: [{goto: x}]`, so put the `goto` last in `do`";
        let Some((key, node)) = self.reader.one_of(fields, &["to", "do"], hint) else {
            self.reader.error(
                "this rule does nothing",
                fields.span,
                "add `to: state` or `do: [actions]`",
            );
            return None;
        };
        if key == "to" {
            return Some(vec![(Action::Goto(self.destination(node, owner)?), node.span)]);
        }
        let mut actions = Actions::new();
        self.add_actions(node, owner, &mut actions).then_some(actions)
    }

    /// False if some could not be read.
    fn add_actions(&mut self, list: &Node, owner: StateId, actions: &mut Actions) -> bool {
        let results: Vec<_> = one_or_many(list)
            .iter()
            .map(|node| self.add_action(node, owner, actions))
            .collect();
        results.iter().all(Option::is_some)
    }

    fn add_action(&mut self, node: &Node, owner: StateId, actions: &mut Actions) -> Option<()> {
        let nothing = Node {
            value: Value::Null,
            span: node.span,
        };
        let (key, argument) = match &node.value {
            Value::Text(word) => (self.word(word, node.span)?, &nothing),
            _ => {
                let fields = self.fields(node, "an action", keys::ACTION)?;
                if fields.is_empty() {
                    self.reader.error(
                        "this action is empty",
                        node.span,
                        "write one, such as `skip` or `retry: 3`",
                    );
                }
                self.reader
                    .one_of(fields, keys::ACTION, "make each action an item of its own in `do`")?
            }
        };
        if key == "switch" {
            return self.add_switch(argument, owner, actions);
        }
        let action = self.action(key, argument, owner)?;
        actions.push((action, node.span));
        Some(())
    }

    fn word<'w>(&mut self, word: &'w str, span: Span) -> Option<&'w str> {
        if WORDS.contains(&word) {
            return Some(word);
        }
        self.reader.report(if keys::ACTION.contains(&word) {
            Diagnostic::error(format!("`{word}` needs more than its name"), span).hint(format!("write `{{{word}: …}}`"))
        } else {
            Diagnostic::error(format!("there is no action `{word}`"), span).suggest(word, keys::ACTION.iter().copied())
        });
        None
    }

    fn action(&mut self, key: &str, node: &Node, owner: StateId) -> Option<Action> {
        let is_bare = matches!(node.value, Value::Null);
        if self.is_policy_set
            && owner == ROOT
            && (["goto", "back", "redo", "set"].contains(&key) || (key == "undo" && !is_bare))
        {
            let hint = "it depends on one definition's states or variables, so it belongs in an `on` rule there";
            self.reader
                .error(format!("a policy cannot have this `{key}`"), node.span, hint);
            return None;
        }
        Some(match key {
            "goto" => Action::Goto(self.destination(node, owner)?),
            "set" => Action::Set(self.assignments(node)),
            "run" => Action::Run(self.inline(node, owner, "run")?),
            "alert" => Action::Alert(self.template(node)),
            "retry" => Action::Retry(self.retry(node)?),
            "instead" => Action::Instead(vec![self.substitute(node, owner)?]),
            "race" => self.race(node, owner)?,
            "skip" => {
                let result = self.fields(node, "`skip`", &["result"])?.get("result");
                Action::Skip(result.map_or_else(Template::default, |result| self.template(result)))
            }
            "back" => self.back(node, owner)?,
            "raise" if is_bare => Action::Raise(None),
            "raise" => Action::Raise(Some(self.fault(node, "`raise`")?)),
            "cancel" => {
                let undo = self.fields(node, "`cancel`", &["undo"])?.get("undo");
                Action::Cancel {
                    undoes: undo.map_or(Some(true), |undo| self.reader.flag(undo))?,
                }
            }
            "undo" if is_bare => Action::Undo(None),
            "undo" => Action::Undo(Some(self.refer(node, owner, Purpose::Undo)?)),
            "redo" => {
                let pending = self.refer(node, owner, Purpose::Redo)?;
                Action::Redo {
                    state: pending,
                    copy: pending,
                }
            }
            "rollback" if is_bare => Action::Rollback,
            "freeze" if is_bare => Action::Freeze,
            _ => return self.reader.mismatch(node, &format!("`{key}` on its own")),
        })
    }

    /// Gives the reference's number, which stands in for the state until it is resolved.
    fn refer(&mut self, node: &Node, owner: StateId, purpose: Purpose) -> Option<usize> {
        let name = self.reader.name(node, "a state")?;
        self.references.push(Reference { name, owner, purpose });
        Some(self.references.len() - 1)
    }

    /// One target, or several that are all started.
    fn destination(&mut self, node: &Node, owner: StateId) -> Option<Target> {
        let mut next: Vec<Transition> = one_or_many(node)
            .iter()
            .map(|name| Transition::to(self.target(name, owner), name.span))
            .collect();
        if next.is_empty() {
            return self.reader.mismatch(node, "a state's name, or several");
        }
        if next.len() == 1 || owner == ROOT || self.states[owner].inline {
            return next.pop().map(|only| only.to);
        }
        let fork = self.add_sibling(owner)?;
        (self.states[fork].split, self.states[fork].next) = (SplitMode::And, next);
        Some(Target::State(fork))
    }

    fn retry(&mut self, node: &Node) -> Option<Retry> {
        match node.value {
            Value::Null => return Some(BRISK_RETRY),
            Value::Map(_) => {}
            _ => {
                return Some(Retry {
                    times: self.reader.count(node, 0..=MAX_TIMES)? as u32,
                    ..BRISK_RETRY
                });
            }
        }
        let fields = self.fields(node, "`retry`", keys::RETRY)?;
        let mut duration = |key| fields.get(key).and_then(|node| self.reader.duration(node));
        let delay = duration("delay");
        let max_delay = duration("max_delay");
        let backoff = fields.get("backoff").and_then(|node| {
            let factor = node.to_json().as_f64().filter(|factor| (1.0..=1000.0).contains(factor));
            factor.or_else(|| {
                self.reader
                    .mismatch(node, "the factor by which the delay grows, from 1 to 1000")
            })
        });
        let usual = delay.map_or(BRISK_RETRY, |delay| Retry {
            times: 1,
            delay,
            backoff: 1.0,
            max_delay: LONGEST_DELAY.max(2 * delay),
        });
        let times = self.reader.required(fields, "times", "3")?;
        Some(Retry {
            times: self.reader.count(times, 0..=MAX_TIMES)? as u32,
            backoff: backoff.unwrap_or(usual.backoff),
            max_delay: max_delay.unwrap_or(usual.max_delay),
            ..usual
        })
    }

    fn back(&mut self, node: &Node, owner: StateId) -> Option<Action> {
        let (name, times) = match node.value {
            Value::Map(_) => {
                let fields = self.fields(node, "`back`", &["to", "times"])?;
                let times = fields
                    .get("times")
                    .and_then(|times| self.reader.count(times, 0..=MAX_TIMES));
                (self.reader.required(fields, "to", "order_placed")?, times.unwrap_or(1))
            }
            _ => (node, 1),
        };
        if owner == ROOT || self.states[owner].inline {
            self.reader.error(
                "this state has no siblings to go back to",
                node.span,
                "`retry` starts it again",
            );
            return None;
        }
        let checkpoint = self.sibling(name, owner)?;
        let way = self.add_sibling(owner)?;
        self.refer(name, owner, Purpose::Back { checkpoint, way })?;
        let checkpoint = self.states[checkpoint].name.text.clone();
        Some(Action::Back {
            checkpoint,
            times: times as u32,
            way: Target::State(way),
        })
    }

    fn race(&mut self, node: &Node, owner: StateId) -> Option<Action> {
        let nodes = one_or_many(node);
        if !(2..=MAX_CONTENDERS).contains(&nodes.len()) {
            let message = format!("`race` takes a list of 2 to {MAX_CONTENDERS} states");
            self.reader.error(message, node.span, "for one, write `instead`");
            return None;
        }
        let contenders: Vec<_> = nodes.iter().map(|node| self.substitute(node, owner)).collect();
        contenders.into_iter().collect::<Option<_>>().map(Action::Instead)
    }

    /// Each case jumps past its actions unless it holds, and then past the other cases.
    fn add_switch(&mut self, node: &Node, owner: StateId, actions: &mut Actions) -> Option<()> {
        let mut exits = Vec::new();
        let mut is_whole = true;
        for case in one_or_many(node) {
            let fields = self.fields(case, "a case of `switch`", &["when", "do"])?;
            let test = actions.len();
            let when = fields.get("when").map(|when| self.condition(when));
            actions.extend(when.clone().map(|when| {
                (
                    Action::Jump {
                        unless: Some(when),
                        to: 0,
                    },
                    case.span,
                )
            }));
            is_whole &= self
                .reader
                .required(fields, "do", "[skip]")
                .is_some_and(|list| self.add_actions(list, owner, actions));
            exits.push(actions.len());
            actions.push((Action::Jump { unless: None, to: 0 }, case.span));
            if when.is_some() {
                actions[test].0 = Action::Jump {
                    unless: when,
                    to: actions.len(),
                };
            }
        }
        let end = actions.len();
        for exit in exits {
            actions[exit].0 = Action::Jump { unless: None, to: end }
        }
        is_whole.then_some(())
    }

    /// A call that says nothing else takes over the request of the call that it stands in for.
    fn substitute(&mut self, node: &Node, owner: StateId) -> Option<StateId> {
        let id = self.inline(node, owner, "instead")?;
        let has_request = matches!(&node.value, Value::Map(entries) if entries.iter().any(|entry| entry.key == "with"));
        let original = self.states[owner].call().cloned();
        let each = self.states[owner].each.clone();
        let state = &mut self.states[id];
        if let (Kind::Call(call), Some(original), false) = (&mut state.kind, original, has_request) {
            call.request = original.request;
            if let Some(mut each) = each.filter(|_| state.each.is_none()) {
                each.bounds.finishes_rest = false;
                state.each = Some(each);
                if let Some(undo) = &mut state.undo {
                    undo.store = None;
                }
            }
        }
        Some(id)
    }

    fn inline(&mut self, node: &Node, owner: StateId, role: &str) -> Option<StateId> {
        let stem = format!("{}.{role}", self.states[owner].name.text);
        let earlier = self.states[owner..]
            .iter()
            .filter(|it| it.parent == Some(owner) && it.name.text.starts_with(&stem));
        let text = format!("{stem}{}", earlier.count() + 1);
        let id = self.declare(Named { text, span: node.span }, Some(owner))?;
        self.states[id].inline = true;
        let outer = std::mem::replace(&mut self.siblings, 0..0);
        self.state(id, node);
        self.siblings = outer;
        Some(id)
    }
}
