//! The commands for people's work, for rule sets, and for events.

use super::{Instance, Server};
use clap::{Args, Subcommand};

#[derive(Subcommand)]
pub enum WorkCommand {
    /// List work items, show one, or act on one
    Work(Work),
    /// List a node's people
    People(Server),
    /// Print the events of instances and work items, as lines of JSON
    Events {
        /// An event's `cursor`, or `now` [default: from the oldest]
        #[arg(long, value_name = "CURSOR")]
        after: Option<String>,
        /// Go on as more come
        #[arg(long, short)]
        follow: bool,
        #[command(flatten)]
        server: Server,
    },
    /// Tell an instance's rule set that something has happened
    Raise {
        #[command(flatten)]
        instance: Instance,
        /// What has happened, which rules read as `trigger`
        trigger: String,
        /// The active state that it concerns [default: the instance as a whole]
        #[arg(long)]
        state: Option<String>,
        /// It is a violation of a constraint on that state's data
        #[arg(long, requires = "state")]
        violation: bool,
        /// JSON, `@FILE`, or `-`, which rules read as `details`
        #[arg(long, value_name = "JSON", allow_hyphen_values = true)]
        details: Option<String>,
        /// Ask no tree, and run these primitives, written in YAML: `restart`, or `{complete: {result: 5}}`
        #[arg(long = "do", id = "handler", value_name = "PRIMITIVES")]
        handler: Option<String>,
        /// Ask no tree, and change these variables, as an object
        #[arg(long, value_name = "JSON")]
        set: Option<String>,
    },
    /// Show which rules have fired in an instance, and how its data differ from their cornerstone cases
    Selections(Instance),
    /// Add a rule, as an exception to the one that last fired in an instance
    AddRule(AddRule),
    /// Ask an instance's rule trees again, and replace a running worklet if they now select another
    ReplaceWorklet {
        #[command(flatten)]
        instance: Instance,
        /// [default: every active state]
        state: Option<String>,
    },
}

#[derive(Args)]
pub struct Work {
    /// The item's id. With none, a list
    pub item: Option<String>,
    /// What to do with it
    #[arg(value_parser = [
        "claim", "start", "save", "complete", "release", "delegate", "reallocate", "suspend", "resume", "skip", "fail",
        "pile", "unpile", "chain", "unchain", "offer", "allocate",
    ])]
    pub action: Option<String>,
    /// Who you are, on a node with no tokens [default: an administrator]
    #[arg(long = "as", env = "SELFSERV_PERSON", value_name = "PERSON")]
    pub person: Option<String>,
    /// For a list: offered, allocated, started, suspended, team, unoffered or all
    #[arg(long, conflicts_with = "item")]
    pub queue: Option<String>,
    /// For a list: only the items of this instance
    #[arg(long, value_name = "ID", conflicts_with = "item")]
    pub instance: Option<String>,
    /// For a list: the next page
    #[arg(long, value_name = "CURSOR", conflicts_with = "item")]
    pub after: Option<String>,
    /// For save and complete: JSON, `@FILE`, or `-` [default: what was saved]
    #[arg(long, value_name = "JSON", requires = "action", allow_hyphen_values = true)]
    pub form: Option<String>,
    /// For complete
    #[arg(long, requires = "action")]
    pub decision: Option<String>,
    /// For delegate, reallocate, allocate and offer. For the last it may be repeated
    #[arg(long, value_name = "PERSON", requires = "action")]
    pub to: Vec<String>,
    /// For reallocate and allocate: hand over the saved form too
    #[arg(long, requires = "action")]
    pub keep: bool,
    /// For fail: why
    #[arg(long, value_name = "TEXT", requires = "action")]
    pub message: Option<String>,
    #[command(flatten)]
    pub server: Server,
}

#[derive(Args)]
pub struct AddRule {
    #[command(flatten)]
    pub instance: Instance,
    /// A condition that holds for this instance, and not for the cornerstone case of the rule that fired
    #[arg(long, value_name = "CEL")]
    pub when: String,
    /// The service to select
    #[arg(
        long,
        value_name = "NAME",
        required_unless_present = "handler",
        conflicts_with = "handler"
    )]
    pub worklet: Option<String>,
    /// The handler, in YAML: `[{suspend: item}, {compensate: refund}, {continue: item}]`
    #[arg(long = "do", id = "handler", value_name = "PRIMITIVES")]
    pub handler: Option<String>,
    /// Why
    #[arg(long, value_name = "TEXT")]
    pub description: Option<String>,
    /// Whose tree [default: that which was asked last]
    #[arg(long)]
    pub state: Option<String>,
    /// Which of its trees
    #[arg(long, value_name = "KIND")]
    pub on: Option<String>,
    /// Have this instance ask the tree again, and so replace what it is running
    #[arg(long)]
    pub replace: bool,
}
