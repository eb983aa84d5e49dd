//! What can be seen of a deployed definition: its text, its tables, its chart, and advice on its scopes.

use super::traces::{Parameters, arguments};
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use crate::repository::{QUERY_TIME, problem_of};
use selfserv_advice::{Advice, Miner, Step, restructure};
use selfserv_language::Checked;
use selfserv_language::definition::Kind;
use selfserv_language::source::Source;
use selfserv_language::tables::{Event, Trigger};
use serde_json::{Value, json};
use std::collections::BTreeSet;

const USUAL_THRESHOLD: u32 = 3;

pub(super) struct Deployed {
    version: u32,
    source: Source,
    pub checked: Checked,
}

/// Checks that there are no parameters but `version` and these.
fn version_in(parameters: &Parameters, others: &[&str]) -> Result<Option<u32>, Problem> {
    let arguments = arguments(parameters.clone());
    let version = arguments
        .allow_only(&[&["version"], others].concat())
        .and_then(|()| arguments.number("version", 1..=u32::MAX));
    version.map_err(problem_of)
}

impl Node {
    /// The latest version unless another is named. Blocks while it is checked again.
    pub(super) fn deployed(&self, service: &str, version: Option<u32>) -> Result<Deployed, Problem> {
        let latest = self.parts.catalogue.next_version(service) - 1;
        let version = version.unwrap_or(latest);
        let text = self
            .parts
            .catalogue
            .source(service, version)
            .ok_or_else(|| match latest {
                0 => self.unknown_service(service),
                _ => ProblemKind::NotFound.because(format!("`{service}` has no version {version}")),
            })?;
        let source = Source::new(service, text.as_bytes());
        let (checked, diagnostics) = selfserv_yawl::load(&source);
        let checked = checked.ok_or_else(|| Problem::about(ProblemKind::InvalidDefinition, &source, &diagnostics))?;
        Ok(Deployed {
            version,
            source,
            checked,
        })
    }

    /// Checking a definition can take seconds, so this takes its turn among the queries.
    async fn look_at<T: Send + 'static>(
        &self,
        service: &str,
        version: Option<u32>,
        look: impl FnOnce(&Node, Deployed, selfserv_tracestore::Reader) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        self.refresh().await?;
        let node = self.clone();
        let service = service.to_owned();
        let look = move |reader| {
            Ok(node
                .deployed(&service, version)
                .and_then(|deployed| look(&node, deployed, reader)))
        };
        self.traces().await?.query(look).await?
    }

    /// `{service, version, policy_set, description, input, source, nodes, providers, signals, tables}`
    pub(crate) async fn definition(&self, service: &str, parameters: Parameters) -> Result<Value, Problem> {
        self.look_at(service, version_in(&parameters, &[])?, |node, Deployed { version, source, checked }, _| {
            let definition = &checked.definition;
            let tables = selfserv_language::explain(&checked, node.name());
            let mut signals = BTreeSet::new();
            for state in &definition.states {
                signals.extend(
                    state
                        .rules
                        .iter()
                        .filter_map(|rule| if let Event::Signal(name) = &rule.event { Some(name) } else { None }),
                );
                if let Kind::Receive { signal, .. } = &state.kind {
                    signals.insert(signal);
                }
            }
            signals.extend(definition.states.iter().filter_map(|state| {
                if let Some(Trigger::Signal { name, .. }) = &state.trigger { Some(name) } else { None }
            }));
            let nodes: BTreeSet<&str> =
                definition.calls().map(|call| call.node.as_str()).chain([node.name()]).collect();
            Ok(json!({
                "service": definition.name.text, "version": version, "policy_set": definition.policy_set.is_some(),
                "rule_set": definition.rule_set.is_some(),
                "description": definition.description, "input": definition.input, "source": source.text, "nodes": nodes,
                "providers": selfserv_chart::providers(definition), "signals": signals, "tables": tables,
            }))
        })
        .await
    }

    /// Its media type, and the drawing.
    pub(crate) async fn graph(&self, service: &str, parameters: Parameters) -> Result<(&'static str, String), Problem> {
        let version = version_in(&parameters, &["format"])?;
        let arguments = arguments(parameters);
        let (media_type, draw): (_, fn(&_) -> String) = match arguments
            .choice("format", &["svg", "dot", "mermaid"])
            .map_err(problem_of)?
        {
            Some("dot") => ("text/vnd.graphviz; charset=utf-8", selfserv_chart::dot),
            Some("mermaid") => ("text/vnd.mermaid; charset=utf-8", selfserv_chart::mermaid),
            _ => ("image/svg+xml", selfserv_chart::svg),
        };
        self.look_at(service, version, move |_, deployed, _| {
            Ok((media_type, draw(&deployed.checked.definition)))
        })
        .await
    }

    /// `{service, version, threshold, instances, truncated, advice}`
    pub(crate) async fn advice(&self, service: &str, parameters: Parameters) -> Result<Value, Problem> {
        let version = version_in(&parameters, &["threshold", "from", "to"])?;
        let threshold = arguments(parameters.clone())
            .number("threshold", 1..=u32::MAX)
            .map_err(problem_of)?
            .unwrap_or(USUAL_THRESHOLD);
        self.look_at(service, version, move |_, deployed, reader| {
            let (advice, instances, is_truncated) = mine(&deployed, &reader, parameters, threshold)?;
            Ok(json!({
                "service": deployed.checked.definition.name.text, "version": deployed.version, "threshold": threshold,
                "instances": instances, "truncated": is_truncated, "advice": advice,
            }))
        })
        .await
    }

    /// The text of the definition once it has taken this advice. Nothing is deployed.
    pub(crate) async fn restructured(
        &self,
        service: &str,
        id: &str,
        parameters: Parameters,
    ) -> Result<String, Problem> {
        let version = version_in(&parameters, &["threshold", "from", "to"])?;
        let id = id.to_owned();
        self.look_at(service, version, move |_, deployed, reader| {
            let advice = mine(&deployed, &reader, parameters, 1)?
                .0
                .into_iter()
                .find(|advice| advice.id == id);
            let advice = advice
                .ok_or_else(|| ProblemKind::NotFound.because(format!("the traces give no advice `{id:.200}`")))?;
            restructure(&deployed.source, &advice).map_err(|why| ProblemKind::Conflict.because(why))
        })
        .await
    }
}

fn mine(
    deployed: &Deployed,
    reader: &selfserv_tracestore::Reader,
    mut filter: Parameters,
    threshold: u32,
) -> Result<(Vec<Advice>, u64, bool), Problem> {
    let definition = &deployed.checked.definition;
    filter.retain(|(name, _)| name != "version");
    filter.extend([
        ("service".into(), definition.name.text.clone()),
        ("version".into(), deployed.version.to_string()),
    ]);
    let mut miner = Miner::new(definition);
    let add = |rows: Vec<Value>| {
        miner.add(
            &rows
                .into_iter()
                .filter_map(|row| serde_json::from_value(row).ok())
                .collect::<Vec<Step>>(),
        )
    };
    let (instances, is_truncated) = reader
        .recoveries(&arguments(filter), QUERY_TIME / 2, add)
        .map_err(problem_of)?;
    Ok((miner.advice(threshold.into()), instances, is_truncated))
}
