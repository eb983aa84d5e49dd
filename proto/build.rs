use prost::Message;
use std::{env, error::Error, fs, path::PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=selfserv");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let file = |name: &str| format!("selfserv/{name}.proto");
    for service in ["api", "peer"] {
        fs::write(
            out.join(format!("{service}.bin")),
            protox::compile([file(service)], ["."])?.encode_to_vec(),
        )?;
    }
    let all = protox::compile(
        ["api", "facts", "flow", "peer", "replica", "store", "trace", "work"].map(file),
        ["."],
    )?;
    let has_grpc = env::var_os("CARGO_FEATURE_GRPC").is_some();
    let builder = tonic_prost_build::configure()
        .build_client(has_grpc)
        .build_server(has_grpc);
    builder.bytes(".").btree_map(".selfserv.facts").compile_fds(all)?;
    Ok(())
}
