//! Grows a tree by one rule, for a case that it got wrong.

use super::{Kind, Rule, RuleSet, Test, Tree, differences, is_state, nests_within, read, write};
use super::{MAX_LEVELS, MAX_RULES, MAX_SOURCE_BYTES, MAX_STATE_BYTES, MAX_TREES, MAX_VALUE_DEPTH};
use crate::source::{self, Diagnostics, Reader, Source};
use serde_json::Value;

const KEYS: &[&str] = &["when", "worklet", "do", "description"];
/// How many problems, or differing fields, a refusal names.
const MAX_NAMED: usize = 10;

impl RuleSet {
    /// Puts `rule` where a traversal of `case` ends, with `case` as its cornerstone, and gives its id. A refusal
    /// changes nothing.
    pub fn add(&mut self, kind: Kind, state: &str, case: &Value, rule: &Value) -> Result<u32, String> {
        check_place(kind, state)?;
        if !case.is_object() {
            return Err("the case must be an object, whose fields are the variables".into());
        }
        if !nests_within(case, MAX_VALUE_DEPTH) {
            return Err(format!("the case is nested more than {MAX_VALUE_DEPTH} levels deep"));
        }
        let rule = read_rule(rule, kind)?;
        let mut grown = self.clone();
        let at = self
            .trees
            .iter()
            .position(|tree| tree.kind == kind && tree.state == state)
            .unwrap_or_else(|| {
                grown.trees.push(Tree {
                    kind,
                    state: state.into(),
                    rules: Vec::new(),
                });
                self.trees.len()
            });
        if grown.trees.len() > MAX_TREES {
            return Err(format!("a set may have at most {MAX_TREES} trees"));
        }
        let id = grown.trees[at].add(rule, case)?;
        if grown.to_source().len() > MAX_SOURCE_BYTES {
            let limit = MAX_SOURCE_BYTES >> 20;
            return Err(format!(
                "with this rule and its case, the set would be larger than the limit of {limit} MiB"
            ));
        }
        *self = grown;
        Ok(id)
    }
}

impl Tree {
    fn add(&mut self, rule: Rule, case: &Value) -> Result<u32, String> {
        let Test { when, holds, error, .. } = rule.test_on(case);
        if !holds {
            let cause = error.map(|error| format!(": {error}")).unwrap_or_default();
            return Err(format!("`{when}` does not hold for this case{cause}"));
        }
        let (verdict, index, level) = self.walk(case.to_string().as_bytes());
        if let Some(Rule {
            id,
            case: Some(cornerstone),
            ..
        }) = verdict.fired.and_then(|id| self.rule(id))
            && rule.test_on(cornerstone).holds
        {
            let advice = advice(cornerstone, case);
            return Err(format!(
                "`{when}` also holds for the cornerstone case of rule {id}, which fired; {advice}"
            ));
        }
        if level >= MAX_LEVELS {
            return Err(format!("a tree may have at most {MAX_LEVELS} levels of rules"));
        }
        if self.rules.len() >= MAX_RULES {
            return Err(format!("a tree may have at most {MAX_RULES} rules"));
        }
        let highest = self.rules.iter().map(|rule| rule.id).max().unwrap_or(0);
        let id = highest
            .checked_add(1)
            .ok_or_else(|| format!("there is no id after {highest}; renumber the rules"))?;
        self.rules.insert(
            index,
            Rule {
                id,
                level,
                case: Some(case.clone()),
                ..rule
            },
        );
        Ok(id)
    }
}

fn check_place(kind: Kind, state: &str) -> Result<(), String> {
    match kind.is_for_instance() {
        true if !state.is_empty() => Err(format!("an `{}` tree is for no one state", kind.name())),
        false if !is_state(state) => Err(format!(
            "a tree for `{}` needs a state, of 1 to {MAX_STATE_BYTES} printable bytes",
            kind.name()
        )),
        _ => Ok(()),
    }
}

/// Goes by way of text, so that the rule meets the same checks as one in a file.
pub fn read_rule(json: &Value, kind: Kind) -> Result<Rule, String> {
    if !json.is_object() {
        return Err("the rule must be an object, with `when` and either `worklet` or `do`".into());
    }
    let source = Source::new("rule", write::inline(json).as_bytes());
    let mut diagnostics = Diagnostics::default();
    let rule = source::parse(&source, &mut diagnostics).and_then(|node| {
        let reader = &mut Reader::new(&source, &mut diagnostics);
        reader
            .fields(&node, "a new rule", KEYS)
            .map(|fields| read::rule(reader, fields, kind))
    });
    rule.filter(|_| diagnostics.error_count() == 0).ok_or_else(|| {
        let problems = diagnostics.iter().take(MAX_NAMED).map(|problem| match &problem.hint {
            Some(hint) => format!("{:.300} ({hint:.300})", problem.message),
            None => format!("{:.300}", problem.message),
        });
        format!("the rule is faulty: {}", problems.collect::<Vec<_>>().join("; "))
    })
}

fn advice(cornerstone: &Value, case: &Value) -> String {
    let found = differences(cornerstone, case);
    let spell = |it: &Value| {
        format!(
            "`{}` ({} there, {} here)",
            it["field"].as_str().unwrap_or_default(),
            it["cornerstone"],
            it["case"]
        )
    };
    let named: Vec<String> = found.iter().take(MAX_NAMED).map(spell).collect();
    match found.len() {
        0 => "the two cases are the same, so change that rule instead".into(),
        1..=MAX_NAMED => format!("test a field in which they differ: {}", named.join(", ")),
        _ => format!("test a field in which they differ: {}, …", named.join(", ")),
    }
}
