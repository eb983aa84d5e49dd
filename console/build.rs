//! Lists the files under `assets`, so that adding one takes no other change.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn files_under(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            files.extend(files_under(&path)?)
        } else {
            files.push(path)
        }
    }
    files.sort();
    Ok(files)
}

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=assets");
    let assets = env::current_dir()?.join("assets");
    let entry = |file: &PathBuf| {
        let name = file.strip_prefix(&assets).unwrap_or(file).display().to_string();
        format!("({name:?}, include_bytes!({file:?})),")
    };
    let entries: String = files_under(&assets)?.iter().map(entry).collect();
    fs::write(
        Path::new(&env::var_os("OUT_DIR").unwrap_or_default()).join("assets.rs"),
        format!("&[{entries}]"),
    )
}
