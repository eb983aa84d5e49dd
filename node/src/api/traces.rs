//! What a client can ask of the traces.

use crate::node::Node;
use crate::problem::Problem;
use crate::repository::{QUERY_TIME, problem_of};
use futures_util::stream::{self, Stream};
use selfserv_language::definition::Kind;
use selfserv_tracestore::{Answer, Arguments, Constituent, Export, is_report};
use serde_json::{Value, json};

/// Names and values, as in the query of a URL.
pub(crate) type Parameters = Vec<(String, String)>;

pub(super) fn arguments(pairs: Parameters) -> Arguments {
    Arguments {
        pairs,
        now: crate::now(),
    }
}

impl Node {
    /// Read-only SQL over the trace tables.
    pub async fn query(&self, sql: &str) -> Result<Answer, Problem> {
        let sql = sql.to_owned();
        self.traces()
            .await?
            .query(move |reader| reader.query(&sql, QUERY_TIME))
            .await
    }

    /// An instance's executions, notifications and status history, as far as they have reached the repository.
    pub async fn trace(&self, id: &str) -> Result<Value, Problem> {
        let wanted = id.to_owned();
        self.traces()
            .await?
            .view(move |reader| reader.trace(&wanted))
            .await?
            .ok_or_else(|| self.unknown_instance(id))
    }

    /// `{instances, next}`, newest first.
    pub(crate) async fn instances(&self, filter: Parameters) -> Result<Value, Problem> {
        self.traces()
            .await?
            .view(|reader| reader.list(&arguments(filter)))
            .await
    }

    /// `{columns, rows, truncated}`
    pub(crate) async fn report(&self, name: &str, parameters: Parameters) -> Result<Value, Problem> {
        let (answer, is_truncated) = self.report_table(name, parameters).await?;
        Ok(json!({"columns": answer.columns, "rows": answer.rows, "truncated": is_truncated}))
    }

    pub(super) async fn report_table(&self, name: &str, parameters: Parameters) -> Result<(Answer, bool), Problem> {
        is_report(name).map_err(|error| crate::problem::ProblemKind::NotFound.because(error.to_string()))?;
        self.refresh().await?;
        let node = self.clone();
        let name = name.to_owned();
        let arguments = arguments(parameters);
        let run = move |reader: selfserv_tracestore::Reader| {
            let constituents = if name == "invoked" {
                node.constituents(&arguments)
            } else {
                Vec::new()
            };
            reader.report(&name, arguments, &constituents, QUERY_TIME)
        };
        self.traces().await?.query(run).await
    }

    /// The calls in the version that is asked about, or else in the current one.
    fn constituents(&self, arguments: &Arguments) -> Vec<Constituent> {
        let version = arguments.number("version", 1..=u32::MAX).ok().flatten();
        let mut plans = self.parts.catalogue.all_published();
        plans.retain(|plan| !plan.is_set() && arguments.text("service").is_none_or(|service| service == plan.service));
        let mut constituents = Vec::new();
        for deployed in plans
            .iter()
            .filter_map(|plan| self.deployed(&plan.service, version).ok())
        {
            for state in &deployed.checked.definition.states {
                let Kind::Call(call) = &state.kind else { continue };
                constituents.push(Constituent {
                    state: state.name.text.clone(),
                    service: format!("{}/{}", call.node, call.service),
                });
            }
        }
        constituents
    }

    /// The pieces of an XES document.
    pub(crate) fn export(
        &self,
        filter: Parameters,
    ) -> Result<impl Stream<Item = Result<String, Problem>> + use<>, Problem> {
        let node = self.clone();
        let export = Export::new(&arguments(filter)).map_err(problem_of)?;
        Ok(stream::try_unfold(Some(export), move |export| {
            let node = node.clone();
            async move {
                let Some(export) = export else { return Ok(None) };
                node.traces()
                    .await?
                    .query(move |reader| export.next_piece(&reader))
                    .await
                    .map(Some)
            }
        }))
    }
}
