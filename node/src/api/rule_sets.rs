//! Raising exceptions, and adding a rule where one was wrong. A set with a new rule is deployed as a new version.

use super::extract::bad_request;
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use selfserv_coordinator::REDACTED;
use selfserv_language::data::parse_value;
use selfserv_language::rule_set::{Kind, RuleSet, differences, read_rule};
use selfserv_language::source::Source;
use selfserv_proto::facts::Raise;
use selfserv_proto::trace::Summary;
use selfserv_wrapper::Command;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use std::time::Duration;

const MAX_TRIGGER_BYTES: usize = 256;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Raising {
    on: Option<String>,
    state: String,
    trigger: String,
    details: Option<Value>,
    r#do: Option<Value>,
    set: Option<serde_json::Map<String, Value>>,
}

/// The case is that of an instance's latest selection, or else is given.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Amendment {
    rule: Value,
    instance: Option<String>,
    state: Option<String>,
    on: Option<String>,
    case: Option<Value>,
    replace: bool,
}

/// A rule must not be fitted to the mark that stands for a secret. Says whether there was one.
fn drop_redacted(value: &mut Value) -> bool {
    match value {
        Value::Object(fields) => {
            let before = fields.len();
            fields.retain(|_, field| field != REDACTED);
            fields.values_mut().map(drop_redacted).fold(false, |any, it| any | it) | (fields.len() < before)
        }
        Value::Array(items) => items.iter_mut().map(drop_redacted).fold(false, |any, it| any | it),
        _ => false,
    }
}

impl Node {
    fn read_object<T: DeserializeOwned + Default>(&self, body: &[u8]) -> Result<T, Problem> {
        let read = |json: bytes::Bytes| serde_json::from_value(parse_value(&json)?).map_err(|error| error.to_string());
        self.payload("body", body)?
            .map_or(Ok(T::default()), read)
            .map_err(|cause| bad_request(format!("the body: {cause:.300}")))
    }

    /// `body` has `trigger`, and may have `state`, `details` and `on`. An operator's may have `do` and `set`, in the place of a rule.
    pub(crate) async fn raise(&self, id: &str, body: &[u8], is_operator: bool) -> Result<Summary, Problem> {
        let Raising {
            on,
            state,
            trigger,
            details,
            r#do,
            set,
        } = self.read_object(body)?;
        let handler = match (r#do, &set) {
            (None, None) => Default::default(),
            _ if !is_operator => return Err(ProblemKind::Forbidden.because("`do` and `set` need the role `operate`")),
            _ if on.as_deref().is_some_and(|on| on != "trigger") => {
                return Err(bad_request("`do` and `set` take no `on`"));
            }
            (primitives, _) => {
                let kind = if state.is_empty() {
                    Kind::InstanceTrigger
                } else {
                    Kind::Trigger
                };
                let rule =
                    read_rule(&primitives.map_or(json!({}), |it| json!({"do": it})), kind).map_err(bad_request)?;
                json!(rule.handler).to_string().into()
            }
        };
        let set = set.map(|set| Value::Object(set).to_string().into()).unwrap_or_default();
        let kind = on.unwrap_or(Kind::Trigger.name().into());
        match Kind::named(&kind) {
            Some(Kind::Trigger) if !(1..=MAX_TRIGGER_BYTES).contains(&trigger.len()) => {
                return Err(bad_request(format!(
                    "`trigger` says what has happened, in 1 to {MAX_TRIGGER_BYTES} bytes"
                )));
            }
            Some(Kind::Violation) if state.is_empty() => return Err(bad_request("a violation needs a `state`")),
            Some(Kind::Trigger | Kind::Violation | Kind::Selection) => {}
            _ => {
                return Err(bad_request(
                    "`on` is `trigger`, `violation`, or `selection` to replace a worklet",
                ));
            }
        }
        let data = details.map(|details| details.to_string().into()).unwrap_or_default();
        self.command(
            id,
            Command::Raise(Raise {
                kind,
                state,
                trigger,
                data,
                handler,
                set,
            }),
            Duration::ZERO,
        )
        .await
    }

    fn rule_set(&self, name: &str) -> Option<RuleSet> {
        self.parts.catalogue.published(name)?.rule_set().cloned()
    }

    /// `{selections}`: each time that a tree was asked, with how the case differs from the cornerstone of the rule that fired.
    pub(crate) async fn selections(&self, id: &str) -> Result<Value, Problem> {
        self.instance(id, Duration::ZERO).await?;
        self.refresh().await?;
        let instance = id.to_owned();
        let plans = self.parts.catalogue.all();
        let mut selections = self
            .traces()
            .await?
            .view(move |reader| reader.selections(&instance))
            .await?;
        for selection in &mut selections {
            let is_its = |plan: &&std::sync::Arc<selfserv_language::tables::Plan>| {
                selection["rule_set"] == plan.service.as_str() && selection["version"] == plan.version
            };
            let rule = plans.iter().filter(is_its).find_map(|plan| {
                let tree = plan.rule_set()?.tree(
                    Kind::named(selection["on"].as_str()?)?,
                    selection["tree"].as_str().unwrap_or_default(),
                )?;
                tree.rule(selection["fired"].as_u64()?.try_into().ok()?)
            });
            let cornerstone = rule.and_then(|rule| rule.case.clone());
            selection["differences"] = cornerstone
                .as_ref()
                .map(|it| differences(it, &selection["case"]))
                .into();
            selection["cornerstone"] = cornerstone.into();
        }
        Ok(json!({"selections": selections}))
    }

    /// `{rule_set, version, trees}`, each tree with the triggers that it knows.
    pub(super) async fn describe_rules(&self, name: &str) -> Result<Value, Problem> {
        self.refresh().await?;
        let plan = self
            .parts
            .catalogue
            .published(name)
            .filter(|plan| plan.rule_set().is_some());
        let plan = plan
            .ok_or_else(|| ProblemKind::NotFound.because(format!("`{}` has no rule set `{name:.128}`", self.name())))?;
        let trees = plan.rule_set().into_iter().flat_map(|set| &set.trees);
        let trees: Vec<Value> = trees.map(|it| json!({"on": it.kind.name(), "state": Some(&it.state).filter(|it| !it.is_empty()), "triggers": it.triggers()})).collect();
        Ok(
            json!({"rule_set": name, "version": plan.version, "trees": trees, "source": plan.rule_set().map(RuleSet::to_source)}),
        )
    }

    async fn selection_to_amend(&self, name: &str, amendment: &Amendment) -> Result<Value, Problem> {
        let Amendment {
            instance,
            state,
            on,
            case,
            replace,
            ..
        } = amendment;
        match (instance, case, on) {
            (None, Some(case @ Value::Object(_)), Some(on)) if !replace => {
                Ok(json!({"on": on, "tree": state, "case": case}))
            }
            (Some(id), None, _) => {
                let is_meant = |it: &&Value| {
                    it["rule_set"] == name
                        && state
                            .iter()
                            .all(|state| it["state"] == **state || it["tree"] == **state)
                        && on.iter().all(|on| it["on"] == **on)
                };
                let all = self.selections(id).await?;
                let latest = all["selections"]
                    .as_array()
                    .and_then(|all| all.iter().rfind(is_meant))
                    .cloned();
                latest.ok_or_else(|| {
                    ProblemKind::NotFound
                        .because(format!("no such tree of `{name:.128}` has been asked in that instance"))
                })
            }
            _ => Err(bad_request(
                "give `instance`, or else `on`, `state` and a `case` object; `replace` needs `instance`",
            )),
        }
    }

    /// `{rule_set, version, rule, exception_to, differences, replaced}`
    pub(crate) async fn add_rule(&self, name: &str, body: &[u8]) -> Result<Value, Problem> {
        let amendment = self.read_object(body)?;
        let set = name.to_owned();
        self.once(&format!("add-rule {name}"), body, async move |node| {
            node.amend(&set, amendment).await
        })
        .await
    }

    async fn amend(&self, name: &str, amendment: Amendment) -> Result<Value, Problem> {
        let mut selection = self.selection_to_amend(name, &amendment).await?;
        let has_secrets = amendment.instance.is_some() && drop_redacted(&mut selection["case"]);
        let refusal = move |why: String| {
            let advice = "; the trace lacks this case's secret fields, so give `case` to write a rule that needs them";
            ProblemKind::InvalidInput.because(why + if has_secrets { advice } else { "" })
        };
        let kind = Kind::named(selection["on"].as_str().unwrap_or_default());
        let kind =
            kind.ok_or_else(|| bad_request(format!("`on` is one of {}", Kind::ALL.map(Kind::name).join(", "))))?;
        let state = selection["tree"].as_str().unwrap_or_default();
        let case = &selection["case"];
        let mut account = Value::Null;
        let amended = || {
            let mut set = self.rule_set(name).unwrap_or(RuleSet {
                name: name.into(),
                description: None,
                trees: Vec::new(),
            });
            let fired = set
                .tree(kind, state)
                .and_then(|tree| tree.rule(tree.select(case.to_string().as_bytes()).fired?))
                .cloned();
            if has_secrets && selection["fired"] != json!(fired.as_ref().map(|it| it.id)) {
                return Err(refusal("the tree does not lead to the rule that fired".into()));
            }
            let rule = set.add(kind, state, case, &amendment.rule).map_err(refusal)?;
            let differences = fired
                .as_ref()
                .and_then(|fired| Some(differences(fired.case.as_ref()?, case)));
            account = json!({"rule_set": name, "rule": rule, "exception_to": fired.map(|it| it.id), "differences": differences});
            Ok(Source::new(format!("{name}.yaml"), set.to_source().as_bytes()))
        };
        let deployment = self.deploy_in_turn(amended).await?;
        (account["version"], account["warnings"], account["replaced"]) =
            (deployment.version.into(), deployment.warnings.into(), false.into());
        if let Some(id) = amendment.instance.filter(|_| amendment.replace) {
            // The rule stands whether or not the instance is still where it was.
            match self
                .reconsider(&id, selection["state"].as_str().unwrap_or_default())
                .await
            {
                Ok(_) => account["replaced"] = true.into(),
                Err(problem) => account["not_replaced"] = problem.detail.into(),
            }
        }
        Ok(account)
    }

    async fn reconsider(&self, id: &str, state: &str) -> Result<Summary, Problem> {
        let summary = self.instance(id, Duration::ZERO).await?;
        if let Some(incident) = summary
            .incidents
            .iter()
            .rfind(|it| it.kind == "exception" && it.state == state)
        {
            return self
                .resolve(
                    id,
                    Some(incident.number),
                    "retry",
                    br#"{"by": "a new rule"}"#,
                    Duration::ZERO,
                )
                .await;
        }
        let state = if state == "wrapper" {
            String::new()
        } else {
            state.into()
        };
        self.command(
            id,
            Command::Raise(Raise {
                kind: Kind::Selection.name().into(),
                state,
                ..Raise::default()
            }),
            Duration::ZERO,
        )
        .await
    }
}
