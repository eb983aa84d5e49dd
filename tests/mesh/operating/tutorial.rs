//! The tutorial's files and commands, as they stand. Only the ports are changed.

use crate::cli::{folder_with, project};
use crate::harness::Port;
use std::path::Path;
use std::process::Command;

#[test]
fn the_tutorial_ends_with_three_providers_over_tls() {
    let ports = ["7400", "7401", "7411", "7421", "7431"].map(|port| (format!("127.0.0.1:{port}"), Port::free()));
    let page = std::fs::read_to_string(project().join("docs/tutorial.md")).unwrap();
    let page = ports
        .iter()
        .fold(page, |page, (written, free)| page.replace(written, &free.address()));
    let blocks = |opening: &'static str| {
        page.split(opening)
            .skip(1)
            .map(|block| block.split("```").next().unwrap())
    };
    let files: Vec<_> = blocks("```yaml\n# ")
        .map(|block| block.split_once('\n').unwrap())
        .collect();
    let folder = folder_with(&files);
    let script = blocks("```sh\n").collect::<String>();
    let binaries = Path::new(env!("CARGO_BIN_EXE_selfserv")).parent().unwrap();
    let output = Command::new("timeout")
        .args([
            "120",
            "bash",
            "-ec",
            &format!("trap 'kill $(jobs -p) 2>&- || true; wait' EXIT\n{script}"),
        ])
        .env_clear()
        .env(
            "PATH",
            format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap()),
        )
        .current_dir(folder.path())
        .output()
        .unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success(), "{said}");
    for expected in [
        "ok, sound",
        "undo bank/refund",
        "undo warehouse/put_back",
        "`courier` did not answer",
        "has reached bank shop\n",
    ] {
        assert!(said.contains(expected), "{expected} is not in {said}");
    }
    assert_eq!(
        (
            said.matches("paid-30").count(),
            said.matches(r#""card":"[redacted]""#).count()
        ),
        (3, 2),
        "{said}"
    );
}
