//! The commands that read traces.

use super::{Instance, Server};
use clap::{Args, Subcommand, ValueEnum};
use std::path::PathBuf;

#[derive(Subcommand)]
pub enum TraceCommand {
    /// List instances, newest first
    #[command(visible_alias = "list")]
    Instances {
        #[command(flatten)]
        filter: Filter,
        /// How many to show [default: 50]
        #[arg(long)]
        limit: Option<u32>,
        /// Go on from where an earlier page has ended
        #[arg(long, value_name = "NEXT")]
        after: Option<String>,
        #[command(flatten)]
        table: Table,
    },
    /// Show an instance's timeline
    Trace(Instance),
    /// Ask a running instance's nodes where it is now
    Where(Instance),
    /// Answer a named question about the traces, or with no name, list them
    Report {
        name: Option<String>,
        /// Such as `service=travel` or `pattern='running, frozen > 30m, cancelled'`
        #[arg(value_name = "PARAMETER=VALUE", value_parser = pair)]
        parameters: Vec<(String, String)>,
        #[command(flatten)]
        table: Table,
    },
    /// Run SQL over the tables instances, executions, statuses, notifications, incidents, candidates, bids, work_items and work_events
    Query {
        /// One statement
        #[arg(allow_hyphen_values = true)]
        sql: String,
        #[command(flatten)]
        table: Table,
    },
    /// Print traces as an XES event log, for process mining
    Export {
        #[command(flatten)]
        filter: Filter,
        /// With `both`, an execution has an event for its start too
        #[arg(long, value_parser = ["ends", "both"])]
        events: Option<String>,
        #[command(flatten)]
        server: Server,
    },
    /// Say where the traces show that a service's scopes should be split or merged
    Advise(Advise),
}

#[derive(Args)]
pub struct Advise {
    pub service: String,
    /// [default: the latest]
    #[arg(long)]
    pub version: Option<String>,
    /// How often a pattern must have been seen [default: 3]
    #[arg(long, value_name = "TIMES")]
    pub threshold: Option<u32>,
    #[command(flatten)]
    pub period: Period,
    /// Print the definition that takes this advice. Nothing is deployed
    #[arg(long, value_name = "ID")]
    pub show: Option<String>,
    /// Write that definition to a new file instead
    #[arg(long, value_name = "FILE", requires = "show")]
    pub out: Option<PathBuf>,
    #[command(flatten)]
    pub server: Server,
}

#[derive(Args)]
pub struct Filter {
    #[arg(long)]
    pub service: Option<String>,
    #[arg(long)]
    pub version: Option<String>,
    #[arg(long, value_parser = ["running", "frozen", "completed", "failed", "cancelled"])]
    pub status: Option<String>,
    #[command(flatten)]
    pub period: Period,
    /// A value in the input, such as `trip.city=Lyon`. May be repeated
    #[arg(long, value_name = "FIELD=VALUE", value_parser = pair)]
    pub input: Vec<(String, String)>,
}

#[derive(Args)]
pub struct Period {
    /// Only instances started since then: a date, an RFC 3339 time, Unix milliseconds, or an age like `24h`
    #[arg(long, visible_alias = "since", value_name = "TIME")]
    pub from: Option<String>,
    /// Only instances started before then
    #[arg(long, visible_alias = "until", value_name = "TIME")]
    pub to: Option<String>,
}

#[derive(Args)]
pub struct Table {
    #[arg(long, value_enum, default_value = "table", conflicts_with = "json")]
    pub format: TableFormat,
    /// The same as `--format csv`
    #[arg(long, conflicts_with_all = ["json", "format"])]
    pub csv: bool,
    #[command(flatten)]
    pub server: Server,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum TableFormat {
    Table,
    Json,
    Csv,
}

fn pair(text: &str) -> Result<(String, String), String> {
    text.split_once('=')
        .map(|(name, value)| (name.into(), value.into()))
        .ok_or("write it as `name=value`".into())
}
