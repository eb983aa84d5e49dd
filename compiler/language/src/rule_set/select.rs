//! Walks a tree with a case.

use super::{Rule, Tree};
use crate::data::{EvaluationError, Evaluator};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::collections::BTreeMap;

/// The variable that holds the whole case, for fields whose names CEL cannot spell.
pub const CASE: &str = "case";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    /// The rules that were tried, in order.
    pub path: Vec<Test>,
    /// The last of them that held.
    pub fired: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Test {
    pub rule: u32,
    pub when: String,
    pub holds: bool,
    /// Why the condition could not be evaluated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// What conditions and templates read of a case, for an [`Evaluator`]. Anything but an object has no fields.
pub fn variables(case: &[u8]) -> impl Fn(&str) -> Option<Bytes> {
    let (whole, fields) = match serde_json::from_slice::<BTreeMap<String, &RawValue>>(case) {
        Ok(fields) => (case, fields),
        Err(_) => (&b"{}"[..], BTreeMap::new()),
    };
    move |name| match name {
        CASE => Some(Bytes::copy_from_slice(whole)),
        _ => fields
            .get(name)
            .map(|json| Bytes::copy_from_slice(json.get().as_bytes())),
    }
}

impl Tree {
    /// `case` is a JSON object, whose fields are the variables. A condition that cannot be evaluated does not hold.
    pub fn select(&self, case: &[u8]) -> Verdict {
        self.walk(case).0
    }

    /// Also gives the index and the level at which one more rule would be tried next.
    pub(super) fn walk(&self, case: &[u8]) -> (Verdict, usize, usize) {
        let lookup = variables(case);
        let mut evaluator = Evaluator::new(&lookup);
        let mut verdict = Verdict::default();
        let mut level = 0;
        for (index, rule) in self.rules.iter().enumerate() {
            if rule.level < level {
                return (verdict, index, level);
            }
            if rule.level == level {
                let test = rule.test(&mut evaluator);
                if test.holds {
                    (verdict.fired, level) = (Some(rule.id), level + 1);
                }
                verdict.path.push(test);
            }
        }
        (verdict, self.rules.len(), level)
    }
}

impl Rule {
    pub(super) fn test_on(&self, case: &serde_json::Value) -> Test {
        self.test(&mut Evaluator::new(&variables(case.to_string().as_bytes())))
    }

    fn test(&self, evaluator: &mut Evaluator) -> Test {
        let outcome = self.when.as_ref().map_or(Ok(true), |when| evaluator.holds(when));
        Test {
            rule: self.id,
            when: self.when.as_ref().map_or("true".into(), ToString::to_string),
            holds: outcome == Ok(true),
            error: outcome
                .err()
                .map(|(EvaluationError::Failed { cause, .. } | EvaluationError::TooLarge(cause))| cause),
        }
    }
}
