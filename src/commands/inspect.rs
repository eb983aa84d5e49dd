//! `check`, `explain` and `schema`, which need no mesh.

use crate::cli::Format;
use crate::files;
use crate::output::{Shown, print};
use anyhow::{Result, bail};
use selfserv_language::Soundness;
use selfserv_node::mesh;
use std::path::{Path, PathBuf};

pub fn check(paths: &[PathBuf], json: bool) -> Result<()> {
    let mut all_accepted = true;
    for path in paths {
        let source = files::source(path)?;
        let (checked, diagnostics) = selfserv_language::load(&source);
        all_accepted &= checked.is_some();
        let verdict = checked.as_ref().map(|checked| match checked.soundness {
            Soundness::Sound => "sound",
            Soundness::NotVerified => "not verified",
            Soundness::Flawed => "flawed",
        });
        if json {
            print(
                serde_json::json!({"file": source.name, "ok": checked.is_some(), "flow": verdict, "diagnostics": diagnostics.to_json(&source)}),
            );
        } else if let Ok(verdict) = files::shown(&source, (verdict, diagnostics)) {
            print(format_args!("{}: ok, {verdict}", source.name));
        }
    }
    if all_accepted { Ok(()) } else { bail!(Shown) }
}

pub fn explain(path: &Path, node: Option<String>, json: bool) -> Result<()> {
    let (_, definition) = files::definition(path)?;
    let node = node.or_else(|| default_node(path)).unwrap_or_else(|| super::run::LOCAL_NODE.into());
    let explanation = selfserv_language::explain(&definition, &node);
    print(if json { serde_json::to_string_pretty(&explanation)? } else { explanation.to_string().trim_end().into() });
    Ok(())
}

/// A mesh file is not needed here, so one that cannot be read is passed over.
fn default_node(definition: &Path) -> Option<String> {
    let source = files::source(&files::beside(definition, "mesh.yaml")?).ok()?;
    Some(mesh::read(&source, &files::environment, &|_| true).0?.default_node()?.name.clone())
}

pub fn schema(format: Format) -> Result<()> {
    let schema = match format {
        Format::Definition => include_str!("../../schemas/definition.schema.json"),
        Format::Mesh => include_str!("../../schemas/mesh.schema.json"),
    };
    print(schema.trim_end());
    Ok(())
}
