//! The definition as plain data, and the small edits that the rewrites share.

use crate::outline::{Outline, States, catches};
use selfserv_language::definition::{Action, State, StateId};
use serde_json::{Map, Value, json};
use std::collections::BTreeSet;

pub type Fields = Map<String, Value>;

/// Leaves room for a number within the limit on names.
const MAX_STEM_BYTES: usize = 48;

/// States are found where the outline has them, so moving them must be the last edit.
pub struct Document<'a> {
    pub outline: &'a Outline,
    pub root: Value,
}

impl<'a> Document<'a> {
    pub fn new(outline: &'a Outline, root: Value) -> Self {
        Self { outline, root }
    }

    pub fn state(&mut self, state: StateId) -> Result<&mut Fields, String> {
        let name = self.outline.name(state);
        match self.outline[state].parent {
            None => fields(Some(&mut self.root)),
            Some(_) => fields(fields(self.region_of(state)?.get_mut("states"))?.get_mut(name)),
        }
    }

    /// The map that has the `states` in which a state is listed.
    pub fn region_of(&mut self, state: StateId) -> Result<&mut Fields, String> {
        let State { parent, region, .. } = self.outline[state];
        let scope = self.state(parent.ok_or("the top level is in no region")?)?;
        if !scope.contains_key("parallel") {
            return Ok(scope);
        }
        fields(fields(scope.get_mut("parallel"))?.values_mut().nth(region))
    }

    /// One for each rule in the outline.
    pub fn rules(&mut self, state: StateId) -> Result<Vec<Value>, String> {
        Ok(listed(self.state(state)?.get("on")))
    }

    pub fn set_rules(&mut self, state: StateId, rules: Vec<Value>) -> Result<(), String> {
        let state = self.state(state)?;
        if rules.is_empty() {
            state.shift_remove("on")
        } else {
            state.insert("on".into(), rules.into())
        };
        Ok(())
    }

    /// Takes the retries out of a state's rules for these faults, and with them a rule that does nothing else.
    pub fn drop_retries(&mut self, state: StateId, faults: &BTreeSet<String>) -> Result<(), String> {
        let mut kept = Vec::new();
        for (mut written, rule) in self.rules(state)?.into_iter().zip(&self.outline[state].rules) {
            if !catches(rule, faults) || !rule.actions.iter().any(|action| matches!(action, Action::Retry(_))) {
                kept.push(written);
                continue;
            }
            let mut rest = actions(&written);
            rest.retain(|action| verb(action) != "retry");
            // For the rule's other faults, nothing shows that retrying is in vain.
            let is_unseen = |kind: &Value| {
                kind.as_str()
                    .is_some_and(|kind| kind != "any" && !faults.contains(kind))
            };
            let (unseen, seen): (Vec<_>, Vec<_>) = listed(written.get("fault")).into_iter().partition(is_unseen);
            if !unseen.is_empty() {
                kept.push(written.clone());
                if let Some(rule) = kept.last_mut() {
                    rule["fault"] = unseen.clone().into();
                }
                written["fault"] = seen.into();
            }
            if !rest.is_empty() {
                written["do"] = rest.into();
                kept.push(written);
            }
        }
        self.set_rules(state, kept)
    }

    /// A name that no state has, nor any of `taken`.
    pub fn fresh_name(&self, stem: &str, suffix: &str, taken: &[String]) -> String {
        let stem: String = stem
            .char_indices()
            .take_while(|(at, _)| *at < MAX_STEM_BYTES)
            .map(|it| it.1)
            .collect();
        let number = |count: usize| if count == 1 { String::new() } else { count.to_string() };
        let mut names = (1..).map(|count| format!("{stem}_{suffix}{}", number(count)));
        names
            .find(|name| self.outline.named(name).is_none() && !taken.contains(name))
            .unwrap_or_default()
    }

    /// A condition that holds for the faults that arise in these states.
    pub fn arises_in(&self, states: &States) -> String {
        let all = self.outline.all_within(states);
        let names: BTreeSet<&str> = all.iter().map(|state| self.outline.name(*state)).collect();
        one_of("fault.state", names)
    }
}

/// An empty state may be written as nothing.
pub fn fields(value: Option<&mut Value>) -> Result<&mut Fields, String> {
    let value = value.ok_or("a state is not where the definition was read to have it")?;
    if value.is_null() {
        *value = json!({});
    }
    value
        .as_object_mut()
        .ok_or_else(|| "a state is not written as a map".into())
}

/// Most lists may be written as their only item.
pub fn listed(value: Option<&Value>) -> Vec<Value> {
    match value {
        Some(Value::Array(items)) => items.clone(),
        None | Some(Value::Null) => Vec::new(),
        Some(only) => vec![only.clone()],
    }
}

fn items(value: Option<&mut Value>) -> &mut [Value] {
    match value {
        Some(Value::Array(items)) => items,
        Some(only) => std::slice::from_mut(only),
        None => &mut [],
    }
}

pub fn actions(rule: &Value) -> Vec<Value> {
    listed(rule.get("do"))
}

pub fn verb(action: &Value) -> &str {
    action
        .as_str()
        .or_else(|| action.as_object()?.keys().next().map(String::as_str))
        .unwrap_or_default()
}

pub fn is_bare(action: &Value) -> bool {
    action.get(verb(action)).is_none_or(Value::is_null)
}

pub fn one_of<'a>(subject: &str, choices: impl IntoIterator<Item = &'a str>) -> String {
    let quoted = |text: &str| match text.chars().all(|it| it.is_alphanumeric() || "_-.".contains(it)) {
        true => format!("'{text}'"),
        false => Value::from(text).to_string(),
    };
    format!(
        "{subject} in [{}]",
        choices.into_iter().map(quoted).collect::<Vec<_>>().join(", ")
    )
}

/// The rule with other actions, and perhaps one more condition.
pub fn variant(rule: &Value, condition: Option<&str>, actions: Vec<Value>) -> Value {
    let mut variant = rule.as_object().cloned().unwrap_or_default();
    if let Some(condition) = condition {
        let own = rule
            .get("when")
            .map(|when| when.as_str().map_or_else(|| when.to_string(), str::to_owned));
        // The line break ends any comment in the expression.
        let close = |own: &str| if own.contains("//") { "\n)" } else { ")" };
        let both = own.map_or_else(
            || condition.into(),
            |own| format!("{condition} && ({}{}", own.trim(), close(&own)),
        );
        variant.insert("when".into(), both.into());
    }
    variant.shift_remove("do");
    variant.insert("do".into(), actions.into());
    variant.into()
}

/// Makes a state's transitions and `goto`s that lead to `from` lead to `to`.
pub fn retarget(state: &mut Fields, from: &str, to: &str) {
    redirect(state.get_mut("next"), from, to);
    if to == "end" && state.get("next").is_some_and(|next| next == "end") {
        state.shift_remove("next");
    }
    for rule in items(state.get_mut("on")) {
        redirect(rule.get_mut("to"), from, to);
        redirect_actions(rule.get_mut("do"), from, to);
    }
}

fn redirect_actions(actions: Option<&mut Value>, from: &str, to: &str) {
    for action in items(actions) {
        redirect(action.get_mut("goto"), from, to);
        for case in items(action.get_mut("switch")).iter_mut() {
            redirect_actions(case.get_mut("do"), from, to);
        }
    }
}

fn redirect(targets: Option<&mut Value>, from: &str, to: &str) {
    for target in items(targets) {
        if target.is_object() {
            redirect(target.get_mut("to"), from, to);
        } else if is_name(target, from) {
            *target = to.into();
        }
    }
}

/// A name such as `1` may be written as a number.
pub fn is_name(value: &Value, name: &str) -> bool {
    value.as_str().map_or_else(
        || value.as_u64().is_some_and(|number| name.parse() == Ok(number)),
        |text| text == name,
    )
}
