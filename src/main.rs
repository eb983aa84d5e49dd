//! The command line.

mod cli;
mod client;
mod commands;
mod files;
mod logging;
mod output;
mod player;
mod table;
mod timeline;
mod yaml;

use clap::Parser;
use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let command = cli::Cli::parse().command;
    if let Err(mistake) = logging::start() {
        return output::exit_code(Err(mistake.into()));
    }
    let outcome = tokio::runtime::Builder::new_multi_thread()
        .thread_stack_size(selfserv_node::STACK_BYTES)
        .enable_all()
        .build()
        .map_err(anyhow::Error::from)
        .and_then(|runtime| {
            // Spawned, since the main thread's stack is the system's to choose.
            let outcome = runtime.block_on(runtime.spawn(commands::execute(command)));
            // Dropping the calls under way is what ends their programs.
            runtime.shutdown_timeout(std::time::Duration::from_millis(500));
            outcome?
        });
    output::exit_code(outcome)
}
