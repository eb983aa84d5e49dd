//! Named reports: questions about the traces that need no SQL.

mod calls;
mod catalogue;
mod critical_path;
mod instances;
mod interruptions;
mod pattern;
mod statuses;
mod tally;

pub use catalogue::describe_reports;

use crate::arguments::{Arguments, invalid, unknown};
use crate::filter::Filter;
use crate::index::Scan;
use crate::{Answer, QueryError, Reader};
use catalogue::REPORTS;
use serde_json::Value;
use std::time::Duration;

const MAX_LIMIT: u32 = 10_000;

/// A report may give one more than its limit, to show that there are more.
type Rows = Result<Vec<Vec<Value>>, QueryError>;

/// A call that a deployed definition has, whether or not it has ever been made.
#[derive(Clone, Debug)]
pub struct Constituent {
    pub state: String,
    /// As `node/name`.
    pub service: String,
}

struct Request<'a> {
    scan: &'a Scan<'a>,
    /// They have been checked, and have their defaults.
    arguments: &'a Arguments,
    constituents: &'a [Constituent],
    limit: usize,
}

impl Request<'_> {
    fn text(&self, name: &str) -> &str {
        self.arguments.text(name).unwrap_or_default()
    }
}

pub fn is_report(name: &str) -> Result<(), QueryError> {
    let names = REPORTS.each_ref().map(|report| report.name);
    if names.contains(&name.replace('-', "_").as_str()) {
        Ok(())
    } else {
        unknown("report", name, &names)
    }
}

impl Reader {
    /// Also says whether rows have been left out.
    pub fn report(
        &self,
        name: &str,
        mut arguments: Arguments,
        constituents: &[Constituent],
        time_limit: Duration,
    ) -> Result<(Answer, bool), QueryError> {
        let Some(report) = REPORTS.iter().find(|report| report.name == name.replace('-', "_")) else {
            return is_report(name).map(|()| Default::default());
        };
        arguments.allow_only(&report.parameters().map(|parameter| parameter.name).collect::<Vec<_>>())?;
        arguments.pairs.retain(|(_, value)| !value.trim().is_empty());
        for parameter in report.parameters() {
            match (arguments.text(parameter.name), parameter.default) {
                (None, _) if parameter.is_required => {
                    return invalid(format!(
                        "`{}` needs `{}`. {}",
                        report.name, parameter.name, parameter.description
                    ));
                }
                (None, Some(default)) => arguments.pairs.push((parameter.name.into(), default.into())),
                _ if !parameter.choices.is_empty() => drop(arguments.choice(parameter.name, parameter.choices)?),
                _ => {}
            }
        }
        let limit = arguments.number("limit", 1..=MAX_LIMIT)?.unwrap_or(MAX_LIMIT) as usize;
        let mut rows = self.scan(&Filter::new(&arguments)?, time_limit, |scan| {
            (report.run)(&Request {
                scan,
                arguments: &arguments,
                constituents,
                limit,
            })
        })?;
        let is_truncated = rows.len() > limit;
        rows.truncate(limit);
        Ok((
            Answer {
                columns: report.columns.split(' ').map(str::to_owned).collect(),
                rows,
            },
            is_truncated,
        ))
    }
}

/// Null for empty text.
fn cell(text: &str) -> Value {
    if text.is_empty() { Value::Null } else { text.into() }
}

/// To as many decimals as are of use. Null if there is nothing to divide by.
fn ratio(part: f64, whole: f64, decimals: i32) -> Value {
    let scale = 10f64.powi(decimals);
    if whole > 0.0 {
        selfserv_proto::amount((part / whole * scale).round() / scale)
    } else {
        Value::Null
    }
}
