//! The binaries of the releases.

use crate::harness::current_binary;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

/// Oldest first. There is at least one, or every test fails.
pub static RELEASES: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join(".ci/released");
    let output = Command::new(script)
        .stderr(Stdio::inherit())
        .output()
        .expect("`.ci/released` runs");
    assert!(output.status.success(), "`.ci/released` failed");
    let binaries: Vec<PathBuf> = String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .map(PathBuf::from)
        .collect();
    assert!(!binaries.is_empty(), "`.ci/released` lists no release");
    for binary in &binaries {
        assert!(
            binary.is_file() && binary != current_binary(),
            "{} is not a release",
            binary.display()
        );
    }
    binaries
});
