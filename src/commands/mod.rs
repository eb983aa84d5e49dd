//! What each command does.

mod bundle;
mod communities;
mod incidents;
mod init;
mod inspect;
mod mesh;
mod pki;
mod play;
mod remote;
mod rules;
mod run;
mod serve;
mod traces;
mod work;

use crate::cli::{Cli, Command};
use crate::output::print;
use clap::CommandFactory;
use selfserv_node::Hosting;

pub async fn execute(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Run(arguments) => run::run(arguments).await,
        Command::Check { files, bindings, json } => inspect::check(&files, &bindings, json),
        Command::Explain {
            file,
            bindings,
            node,
            json,
        } => inspect::explain(&file, &bindings, node, json),
        Command::Graph { file, bindings, format } => inspect::graph(&file, &bindings, format),
        Command::Play(arguments) => play::play(&arguments),
        Command::Init { folder } => init::init(&folder),
        Command::Pki(arguments) => pki::pki(&arguments),
        Command::Bundle { mesh, out, nodes } => bundle::bundle(&mesh, &out, &nodes),
        Command::Backup { data, to } => copied(selfserv_node::back_up(&data, &to)?, &to),
        Command::Restore { backup, data } => copied(selfserv_node::restore(&backup, &data)?, &data),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "selfserv", &mut script);
            print(String::from_utf8_lossy(&script));
            Ok(())
        }
        Command::Schema { format } => inspect::schema(format),
        Command::Up(arguments) => serve::serve(&arguments, Hosting::All).await,
        Command::Node { name, serve } => serve::serve(&serve, Hosting::One(&name)).await,
        Command::Traces(command) => traces::execute(command).await,
        Command::Work(command) => work::execute(command).await,
        Command::Client(command) => remote::execute(command).await,
    }
}

fn copied(nodes: usize, to: &std::path::Path) -> anyhow::Result<()> {
    print(format_args!(
        "{} has the data of {nodes} node{}",
        to.display(),
        if nodes == 1 { "" } else { "s" }
    ));
    Ok(())
}
