//! The commands and their arguments.

mod traces;
mod work;

pub use traces::{Advise, Filter, Period, Table, TableFormat, TraceCommand};
pub use work::{AddRule, Work, WorkCommand};

use clap::{Args, Parser, Subcommand, ValueEnum};
use selfserv_language::source::is_name;
use std::path::PathBuf;
use std::time::Duration;

/// Runs one business process across several organisations, with no central engine.
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit codes: 0 success, 1 the definition, the instance or the request failed, 2 wrong usage."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Start a mesh in this process, deploy the files, and run one instance of the last
    Run(Run),
    /// Report every problem in definitions, policy sets, rule sets and YAWL specifications, asking no node
    Check {
        #[arg(required = true)]
        files: Vec<PathBuf>,
        #[command(flatten)]
        bindings: Bindings,
        /// Print the problems as JSON
        #[arg(long)]
        json: bool,
    },
    /// Show each coordinator's node, precondition table and postprocessing table
    Explain {
        file: PathBuf,
        #[command(flatten)]
        bindings: Bindings,
        /// The node that it would be deployed to [default: as for `run`]
        #[arg(long)]
        node: Option<String>,
        /// Print the tables as JSON
        #[arg(long)]
        json: bool,
    },
    /// Draw a definition's statechart
    Graph {
        file: PathBuf,
        #[command(flatten)]
        bindings: Bindings,
        #[arg(long, value_enum, default_value = "svg")]
        format: Drawing,
    },
    /// Step through a definition by hand, with no services and no timers
    Play(Play),
    /// Run all the nodes of a mesh in one process
    Up(Serve),
    /// Run one node of a mesh
    Node {
        /// The node's name in the mesh file
        #[arg(long)]
        name: String,
        #[command(flatten)]
        serve: Serve,
    },
    /// Make a small project that runs
    Init {
        /// It is made if need be
        #[arg(default_value = ".")]
        folder: PathBuf,
    },
    /// Make a certificate authority, and a certificate for each node of a mesh
    Pki(Pki),
    /// Write, for each provider, a folder with what it needs to run its node and nothing of the others'
    Bundle {
        /// The mesh file with every node filled in
        #[arg(long, value_name = "FILE", default_value = "mesh.yaml")]
        mesh: PathBuf,
        /// It gets a folder for each node
        #[arg(long, value_name = "DIR", default_value = "bundles")]
        out: PathBuf,
        /// [default: all]
        nodes: Vec<String>,
    },
    /// Copy a data folder, even while its node runs
    Backup {
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
        /// A new or empty folder
        to: PathBuf,
    },
    /// Make a data folder from a backup
    Restore {
        backup: PathBuf,
        /// A new or empty folder
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
    },
    /// Print the script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Print the JSON Schema of a file format, for editors
    Schema { format: Format },
    #[command(flatten)]
    Client(ClientCommand),
    #[command(flatten)]
    Traces(TraceCommand),
    #[command(flatten)]
    Work(WorkCommand),
}

#[derive(Subcommand)]
pub enum ClientCommand {
    /// Deploy definitions, policy sets and rule sets to a node, in order
    Deploy {
        #[arg(required = true)]
        files: Vec<PathBuf>,
        #[command(flatten)]
        bindings: Bindings,
        #[command(flatten)]
        server: Server,
    },
    /// Start an instance, and print its id
    Start {
        service: String,
        /// JSON, `@FILE`, or `-` for standard input [default: {}]
        #[arg(long, value_name = "JSON", allow_hyphen_values = true)]
        input: Option<String>,
        #[command(flatten)]
        wait: Wait,
        #[command(flatten)]
        server: Server,
    },
    /// Show an instance's status and output, or with no id, how every node of the mesh is doing
    Status {
        /// The instance's id
        id: Option<String>,
        #[command(flatten)]
        server: Server,
        #[command(flatten)]
        wait: Wait,
    },
    /// List the versions of a service that have not been retired
    Versions {
        service: String,
        #[command(flatten)]
        server: Server,
    },
    /// Start no more instances of a version, and drop it from every node once they have ended
    Retire {
        service: String,
        /// As `3` or `v3`
        #[arg(value_parser = |text: &str| text.trim_start_matches('v').parse::<u32>())]
        version: u32,
        /// Keep asking until it is retired, at most this long
        #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = "1h", value_parser = duration)]
        wait: Option<Duration>,
        #[command(flatten)]
        server: Server,
    },
    /// Send a signal to an instance
    Signal {
        #[command(flatten)]
        instance: Instance,
        /// The signal's name
        name: String,
        /// JSON, `@FILE`, or `-` for standard input [default: null]
        #[arg(allow_negative_numbers = true)]
        payload: Option<String>,
    },
    /// Add an element to a running state whose `each` is dynamic
    AddElement {
        #[command(flatten)]
        instance: Instance,
        /// The state's name
        state: String,
        /// JSON, `@FILE`, or `-` for standard input
        #[arg(allow_negative_numbers = true)]
        element: String,
    },
    /// Let no more elements be added to a state
    CloseElements {
        #[command(flatten)]
        instance: Instance,
        /// The state's name
        state: String,
    },
    /// Let calls under way finish, and start nothing new
    Freeze(Instance),
    /// Let a frozen instance go on, and retry whatever has an open incident
    Resume(Instance),
    /// Abort an instance, and undo its completed work
    Cancel {
        #[command(flatten)]
        instance: Instance,
        /// Leave completed work as it is
        #[arg(long)]
        no_undo: bool,
    },
    /// List the open incidents
    Incidents(Server),
    /// Decide an incident, so that its instance goes on
    Resolve(Resolve),
    /// List what every node of the mesh offers, with the members of its communities
    #[command(visible_alias = "catalog")]
    Catalogue(Server),
    /// Make a service a member of a community, or change its terms
    Join {
        #[command(flatten)]
        member: Member,
        /// JSON, `@FILE` with YAML or JSON, or `-`: when, attributes, price, bid, with, result, undo, lease
        /// [default: those that it has]
        #[arg(long, value_name = "JSON")]
        terms: Option<String>,
    },
    /// Give a member no new requests
    Drain {
        #[command(flatten)]
        member: Member,
        /// Wait for the requests that it has to end, at most this long
        #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = "1h", value_parser = duration)]
        wait: Option<Duration>,
    },
    /// Take a service out of a community
    Leave(Member),
}

#[derive(Args)]
pub struct Run {
    #[arg(required = true)]
    pub files: Vec<PathBuf>,
    /// JSON, `@FILE`, or `-` for standard input [default: the first of the input schema's `examples`, else {}]
    #[arg(long, value_name = "JSON", allow_hyphen_values = true)]
    pub input: Option<String>,
    #[command(flatten)]
    pub bindings: Bindings,
    /// [default: mesh.yaml beside the last file, else one node]
    #[arg(long, value_name = "FILE")]
    pub mesh: Option<PathBuf>,
    /// Send a signal straight after the start. May be repeated
    #[arg(long = "signal", value_name = "NAME[=JSON]")]
    pub signals: Vec<String>,
}

#[derive(Args, Default)]
pub struct Bindings {
    /// For a YAWL specification: which services do its tasks [default: NAME.bindings.yaml beside it]
    #[arg(long = "bindings", id = "bindings", value_name = "FILE")]
    pub file: Option<PathBuf>,
}

#[derive(Args)]
pub struct Play {
    pub file: PathBuf,
    /// Read commands and write states as lines of JSON
    #[arg(long)]
    pub json: bool,
    /// JSON, XML for a YAWL specification, or `@FILE` [default: as for `run`]
    #[arg(long, value_name = "DATA", allow_hyphen_values = true)]
    pub input: Option<String>,
    /// The time now, with its offset. A `wait` until then or earlier ends by itself
    #[arg(long, value_name = "TIME", value_parser = instant)]
    pub clock: Option<i64>,
}

#[derive(Args)]
pub struct Resolve {
    #[command(flatten)]
    pub instance: Instance,
    #[arg(value_parser = ["retry", "skip", "complete", "fail"])]
    pub decision: String,
    /// Which incident, if several are open
    #[arg(long, value_name = "NUMBER")]
    pub incident: Option<u64>,
    /// For retry: the corrected request of the call. JSON, `@FILE`, or `-`
    #[arg(long, value_name = "JSON", allow_hyphen_values = true)]
    pub input: Option<String>,
    /// For complete: the state's result
    #[arg(long, value_name = "JSON", allow_hyphen_values = true)]
    pub result: Option<String>,
    /// For retry: other values of variables for this attempt, as an object
    #[arg(long, value_name = "JSON")]
    pub set: Option<String>,
    /// For fail: the type of the fault [default: the incident's own]
    #[arg(long, value_name = "TYPE")]
    pub fault: Option<String>,
    /// Who has decided, for the trace
    #[arg(long, value_name = "NAME", env = "USER", hide_env_values = true)]
    pub by: Option<String>,
    /// Why, for the trace
    #[arg(long, value_name = "TEXT")]
    pub note: Option<String>,
}

#[derive(Args)]
pub struct Serve {
    /// The mesh file
    #[arg(long, value_name = "FILE")]
    pub mesh: PathBuf,
    /// The folder for journals and traces. It is made if need be
    #[arg(long, value_name = "DIR")]
    pub data: PathBuf,
    /// Talk and listen beyond loopback even with no TLS or no tokens
    #[arg(long)]
    pub insecure: bool,
}

#[derive(Args)]
pub struct Pki {
    /// The mesh file, whose `tls` says where the files go
    #[arg(long, value_name = "FILE", default_value = "mesh.yaml")]
    pub mesh: PathBuf,
    /// [default: all]
    pub nodes: Vec<String>,
    /// Replace the nodes' certificates and keys. Running nodes take up the new ones
    #[arg(long)]
    pub renew: bool,
    /// How long the nodes' certificates last
    #[arg(long, default_value_t = 365, value_parser = clap::value_parser!(i64).range(1..=3650))]
    pub days: i64,
    /// Another name or address by which clients reach the nodes' APIs. May be repeated
    #[arg(long = "host", value_name = "NAME")]
    pub hosts: Vec<String>,
}

#[derive(Args)]
pub struct Server {
    /// The node's API
    #[arg(long = "server", env = "SELFSERV_SERVER", default_value = "http://127.0.0.1:7400")]
    pub url: String,
    /// The token to show it
    #[arg(long, env = "SELFSERV_TOKEN", hide_env_values = true)]
    pub token: Option<String>,
    /// The authority that has issued its certificate [default: the system's]
    #[arg(long, env = "SELFSERV_CA", value_name = "FILE")]
    pub ca: Option<PathBuf>,
    /// A command that changes something counts once, however often it is run with the same key
    #[arg(long, visible_alias = "idempotency-key")]
    pub key: Option<String>,
    /// Print the node's answer as JSON, where it would be laid out for reading
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Instance {
    /// The instance's id
    pub id: String,
    #[command(flatten)]
    pub server: Server,
}

#[derive(Args)]
pub struct Member {
    /// As `node/name`
    #[arg(value_parser = service)]
    pub community: String,
    /// As `node/name`. The server must be its node, or the community's
    #[arg(value_parser = service)]
    pub service: String,
    #[command(flatten)]
    pub server: Server,
}

#[derive(Args)]
pub struct Wait {
    /// Wait for the instance to end, at most this long
    #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = "1h", value_parser = duration)]
    pub wait: Option<Duration>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    Definition,
    Policies,
    Rules,
    Mesh,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Drawing {
    Svg,
    Dot,
    Mermaid,
}

fn duration(text: &str) -> Result<Duration, String> {
    selfserv_language::data::parse_duration(text).map(Duration::from_millis)
}

fn service(text: &str) -> Result<String, String> {
    let is_whole = text
        .split_once('/')
        .is_some_and(|(node, name)| is_name(node) && is_name(name));
    if is_whole {
        Ok(text.into())
    } else {
        Err("write it as `node/name`".into())
    }
}

fn instant(text: &str) -> Result<i64, String> {
    selfserv_language::data::parse_instant(&text.into())
}
