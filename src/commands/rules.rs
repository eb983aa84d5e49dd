//! Shows what rule trees have selected, and adds rules.

use super::remote::{route, show};
use crate::cli::{AddRule, Instance};
use crate::client::{Client, escaped};
use crate::files;
use crate::output::note;
use crate::table::{cell, tabulate};
use anyhow::{Context, Result};
use selfserv_language::source::{Diagnostics, Source, parse};
use serde_json::{Value, json};

async fn fetch(instance: &Instance) -> Result<Value> {
    Client::new(&instance.server)?
        .get(&route(instance, "/selections"), None)
        .await
}

pub async fn selections(instance: &Instance) -> Result<()> {
    show(&instance.server, &fetch(instance).await?, |all| {
        let described: Vec<String> = all["selections"]
            .as_array()
            .into_iter()
            .flatten()
            .map(describe)
            .collect();
        if described.is_empty() {
            "No rule tree has been asked.".into()
        } else {
            described.join("\n\n")
        }
    });
    Ok(())
}

fn describe(selection: &Value) -> String {
    let [state, on, set, version] = ["state", "on", "rule_set", "version"].map(|key| cell(&selection[key]));
    let outcome = selection["fired"]
        .as_u64()
        .map_or("no rule".into(), |rule| format!("rule {rule}"));
    let mut lines = vec![format!("{state}, {on}: {outcome} of {set} v{version}")];
    if !selection["path"][0].is_null() {
        lines.push(tabulate(&selection["path"], &["rule", "holds", "when", "error"]));
    }
    lines.push(differences(selection).unwrap_or_else(|| format!("The case: {}", cell(&selection["case"]))));
    lines.join("\n")
}

fn differences(holder: &Value) -> Option<String> {
    let differences = holder["differences"].as_array()?;
    Some(match differences.is_empty() {
        true => "The case is the same as the cornerstone.".into(),
        false => tabulate(&holder["differences"], &["field", "cornerstone", "case"]),
    })
}

pub fn primitives(yaml: &str) -> Result<Value> {
    let source = Source::new("--do", yaml.as_bytes());
    let mut diagnostics = Diagnostics::default();
    let tree = parse(&source, &mut diagnostics);
    Ok(files::shown(&source, (tree, diagnostics))?.to_json())
}

pub async fn add(
    AddRule {
        instance,
        when,
        worklet,
        handler,
        description,
        state,
        on,
        replace,
    }: &AddRule,
) -> Result<()> {
    let mut rule = json!({"when": when});
    if let Some(handler) = handler {
        rule["do"] = primitives(handler)?;
    }
    for (key, text) in [("worklet", worklet), ("description", description)] {
        for text in text.iter() {
            rule[key] = text.as_str().into();
        }
    }
    let all = fetch(instance).await?;
    let is_meant = |it: &&Value| {
        state
            .iter()
            .all(|state| it["state"] == **state || it["tree"] == **state)
            && on.iter().all(|on| it["on"] == **on)
    };
    let latest = all["selections"]
        .as_array()
        .and_then(|all| all.iter().rfind(is_meant))
        .context("no such tree has been asked in that instance")?;
    let body = json!({"instance": instance.id, "state": latest["state"], "on": latest["on"], "rule": rule, "replace": replace});
    let path = format!(
        "/v1/rule-sets/{}/rules",
        escaped(latest["rule_set"].as_str().unwrap_or_default())
    );
    let added = Client::new(&instance.server)?.post(&path, body.to_string()).await?;
    added["warnings"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
        .for_each(note);
    show(&instance.server, &added, |added| {
        let parent = added["exception_to"]
            .as_u64()
            .map(|rule| format!(", as an exception to rule {rule}"))
            .unwrap_or_default();
        let mut lines = vec![format!(
            "{} v{} has rule {}{parent}",
            cell(&added["rule_set"]),
            added["version"],
            added["rule"]
        )];
        lines.extend(differences(added));
        if added["replaced"] == true {
            lines.push("The instance has taken it up.".into());
        }
        lines.extend(
            added["not_replaced"]
                .as_str()
                .map(|why| format!("The instance has not taken it up: {why}")),
        );
        lines.join("\n")
    });
    Ok(())
}
