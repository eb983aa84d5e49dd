//! The 43 control-flow patterns in `examples/patterns`, each played call by call on four nodes.
//! The patterns of a family share a mesh and run at once.

mod branching;
mod cancellation;
mod catalogue;
mod iteration;
mod joins;
mod multiple_instances;
mod providers;
mod stage;
mod state_based;

use std::path::{Path, PathBuf};

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/patterns")
}

/// The definitions' file names, in the order of their numbers.
fn files() -> Vec<String> {
    let names = std::fs::read_dir(folder())
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<String> = names.filter(|name| name != "mesh.yaml").collect();
    names.sort();
    names
}
