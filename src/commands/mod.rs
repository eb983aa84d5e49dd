//! What each command does.

mod communities;
mod incidents;
mod inspect;
mod play;
mod remote;
mod run;
mod serve;

use crate::cli::Command;
use selfserv_node::Hosting;

pub async fn execute(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Run(arguments) => run::run(arguments).await,
        Command::Check { files, json } => inspect::check(&files, json),
        Command::Explain { file, node, json } => inspect::explain(&file, node, json),
        Command::Play(arguments) => play::play(&arguments),
        Command::Schema { format } => inspect::schema(format),
        Command::Up(arguments) => serve::serve(&arguments, Hosting::All).await,
        Command::Node { name, serve } => serve::serve(&serve, Hosting::One(&name)).await,
        Command::Client(command) => remote::execute(command).await,
    }
}
