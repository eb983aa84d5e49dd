//! `check`, `explain`, `graph` and `schema`, which need no mesh.

use crate::cli::{Bindings, Drawing, Format};
use crate::files;
use crate::output::{Shown, print};
use anyhow::{Result, bail, ensure};
use selfserv_language::definition::Definition;
use selfserv_language::source::Severity;
use selfserv_language::{Checked, Soundness};
use selfserv_node::mesh;
use serde_json::Value;
use std::path::{Path, PathBuf};

pub fn check(paths: &[PathBuf], bindings: &Bindings, json: bool) -> Result<()> {
    let mut all_accepted = true;
    let sources: Vec<_> = paths
        .iter()
        .map(|path| files::definition_source(path, bindings))
        .collect::<Result<_>>()?;
    let loaded: Vec<_> = sources.iter().map(selfserv_yawl::load).collect();
    let definitions = || loaded.iter().flat_map(|(checked, _)| checked).map(|it| &it.definition);
    let reaches: Vec<_> = definitions().map(Definition::reach_of_policies).collect();
    for (source, (checked, diagnostics)) in sources.iter().zip(&loaded) {
        let definition = checked.as_ref().map(|it| &it.definition);
        let mut diagnostics = diagnostics.clone();
        if let Some(Definition {
            name,
            policy_set: Some(set),
            ..
        }) = definition
        {
            set.report_strangers(
                reaches.iter().filter_map(|reach| reach.get(&name.text)),
                &mut diagnostics,
            );
        }
        if let Some(Definition {
            name,
            rule_set: Some(set),
            ..
        }) = definition
        {
            set.report_idle_trees(
                definitions().flat_map(Definition::governances),
                name.span,
                &mut diagnostics,
            );
        }
        let unbound = checked
            .iter()
            .flat_map(|it| &it.definition.imported)
            .filter_map(|it| it.report_unbound(Severity::Warning));
        for warning in unbound {
            diagnostics.push(warning);
        }
        all_accepted &= checked.is_some();
        let verdict = checked.as_ref().map(|checked| match checked.soundness {
            Soundness::Sound => "sound",
            Soundness::NotVerified => "not verified",
            Soundness::Flawed => "flawed",
        });
        if json {
            print(
                serde_json::json!({"file": source.name, "ok": checked.is_some(), "flow": verdict, "diagnostics": diagnostics.to_json(source)}),
            );
        } else if let Ok(verdict) = files::shown(source, (verdict, diagnostics)) {
            let flow = if definition.is_some_and(|it| it.rule_set.is_some()) {
                "a rule set"
            } else {
                verdict
            };
            print(format_args!("{}: ok, {flow}", source.name));
        }
    }
    if all_accepted { Ok(()) } else { bail!(Shown) }
}

pub fn explain(path: &Path, bindings: &Bindings, node: Option<String>, json: bool) -> Result<()> {
    let definition = with_states(path, bindings)?;
    let node = node
        .or_else(|| default_node(path))
        .unwrap_or_else(|| super::run::LOCAL_NODE.into());
    let explanation = selfserv_language::explain(&definition, &node);
    print(if json {
        serde_json::to_string_pretty(&explanation)?
    } else {
        explanation.to_string().trim_end().into()
    });
    Ok(())
}

pub fn graph(path: &Path, bindings: &Bindings, format: Drawing) -> Result<()> {
    let draw = match format {
        Drawing::Svg => selfserv_chart::svg,
        Drawing::Dot => selfserv_chart::dot,
        Drawing::Mermaid => selfserv_chart::mermaid,
    };
    print(draw(&with_states(path, bindings)?.definition).trim_end());
    Ok(())
}

fn with_states(path: &Path, bindings: &Bindings) -> Result<Checked> {
    let (source, checked) = files::definition(path, bindings)?;
    ensure!(
        checked.definition.rule_set.is_none(),
        "{} is a rule set, which has no states to show",
        source.name
    );
    Ok(checked)
}

/// A mesh file is not needed here, so one that cannot be read is passed over.
fn default_node(definition: &Path) -> Option<String> {
    let source = files::source(&files::beside(definition, "mesh.yaml")?).ok()?;
    Some(
        mesh::read(&source, &files::environment, &|_| true)
            .0?
            .default_node()?
            .name
            .clone(),
    )
}

pub fn schema(format: Format) -> Result<()> {
    let definition = include_str!("../../schemas/definition.schema.json");
    match format {
        Format::Definition => print(definition.trim_end()),
        Format::Mesh => print(include_str!("../../schemas/mesh.schema.json").trim_end()),
        // The file refers to the definition's schema, and what is printed has to stand alone.
        Format::Rules => print(include_str!("../../schemas/rules.schema.json").trim_end()),
        Format::Policies => {
            let text = include_str!("../../schemas/policies.schema.json").replace("definition.schema.json#", "#");
            let (mut schema, borrowed): (Value, Value) =
                (serde_json::from_str(&text)?, serde_json::from_str(definition)?);
            for (name, part) in borrowed["$defs"].as_object().into_iter().flatten() {
                schema["$defs"][name] = part.clone();
            }
            print(format_args!("{schema:#}"));
        }
    }
    Ok(())
}
