//! The worklist and the stream of events.

use super::remote::{control, show};
use super::rules;
use crate::cli::{Server, Work, WorkCommand};
use crate::client::{Client, escaped};
use crate::files;
use crate::output::print;
use crate::table::{cell, tabulate};
use anyhow::Result;
use selfserv_tracestore::format_time;
use serde_json::{Value, json};
use std::time::Duration;

const POLL_TIME: Duration = Duration::from_secs(30);

pub async fn execute(command: WorkCommand) -> Result<()> {
    match command {
        WorkCommand::Work(arguments) => work(arguments).await,
        WorkCommand::People(server) => {
            let columns = [
                "id",
                "name",
                "roles",
                "capabilities",
                "position",
                "reports_to",
                "privileges",
            ];
            show(&server, &Client::new(&server)?.get("/v1/people", None).await?, |it| {
                tabulate(&it["people"], &columns)
            });
            Ok(())
        }
        WorkCommand::Events { after, follow, server } => events(after.unwrap_or_default(), follow, &server).await,
        WorkCommand::Raise {
            instance,
            trigger,
            state,
            violation,
            details,
            handler,
            set,
        } => {
            let on = if violation { "violation" } else { "trigger" };
            let details = parsed("details", details)?;
            let handler = handler.as_deref().map(rules::primitives).transpose()?;
            let set = parsed("set", set)?;
            let body = json!({"on": on, "state": state.unwrap_or_default(), "trigger": trigger, "details": details, "do": handler, "set": set});
            control(&instance, "/exceptions", body.to_string().into(), |_| true).await
        }
        WorkCommand::ReplaceWorklet { instance, state } => {
            let body = json!({"on": "selection", "state": state.unwrap_or_default()});
            control(&instance, "/exceptions", body.to_string().into(), |_| true).await
        }
        WorkCommand::Selections(instance) => rules::selections(&instance).await,
        WorkCommand::AddRule(arguments) => rules::add(&arguments).await,
    }
}

fn parsed(what: &str, argument: Option<String>) -> Result<Value> {
    argument.map_or(Ok(Value::Null), |argument| {
        Ok(serde_json::from_slice(&files::json_argument(what, &argument)?)?)
    })
}

async fn work(
    Work {
        item,
        action,
        person,
        queue,
        instance,
        after,
        form,
        decision,
        to,
        keep,
        message,
        server,
    }: Work,
) -> Result<()> {
    let named = [
        ("as", person),
        ("queue", queue),
        ("instance", instance),
        ("after", after),
    ];
    let query: Vec<String> = named
        .iter()
        .filter_map(|(name, value)| Some(format!("{name}={}", escaped(value.as_ref()?))))
        .collect();
    let client = Client::new(&server)?;
    let query = query.join("&");
    match (item, action) {
        (None, _) => show(&server, &client.get(&format!("/v1/work?{query}"), None).await?, list),
        (Some(id), None) => show(
            &server,
            &client.get(&format!("/v1/work/{}?{query}", escaped(&id)), None).await?,
            sheet,
        ),
        (Some(id), Some(action)) => {
            let body = json!({"form": parsed("form", form)?, "decision": decision, "to": to, "keep": keep, "message": message.unwrap_or_default()});
            show(
                &server,
                &client
                    .post(&format!("/v1/work/{}/{action}?{query}", escaped(&id)), body.to_string())
                    .await?,
                headline,
            );
        }
    }
    Ok(())
}

fn list(page: &Value) -> String {
    let counts: Vec<String> = page["counts"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(queue, count)| format!("{count} {queue}"))
        .collect();
    let mut lines = vec![counts.join(", ")];
    if !page["items"][0].is_null() {
        lines.push(tabulate(
            &page["items"],
            &["id", "status", "person", "service", "title"],
        ));
    }
    lines.extend(
        page["habits"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|it| format!("You have a {} from {}.", cell(&it["kind"]), cell(&it["item"]))),
    );
    lines.extend(
        page["next"]
            .as_str()
            .map(|next| format!("For more, add --after {next}")),
    );
    lines.join("\n")
}

fn headline(item: &Value) -> String {
    let holder = item["person"]
        .as_str()
        .map(|person| format!(" ({person})"))
        .unwrap_or_default();
    format!("{} {}{holder}", cell(&item["id"]), cell(&item["status"]))
}

fn sheet(item: &Value) -> String {
    let parts = [
        "title",
        "instructions",
        "data",
        "form",
        "draft",
        "decisions",
        "offered_to",
        "actions",
    ];
    let shown = parts
        .into_iter()
        .filter(|part| !item[part].is_null() && item[part] != json!([]));
    let mut history = item["history"].clone();
    for event in history.as_array_mut().into_iter().flatten() {
        event["at"] = format_time(event["at"].as_i64().unwrap_or_default()).into();
    }
    let lines: Vec<String> = shown.map(|part| format!("{part}: {}", cell(&item[part]))).collect();
    format!(
        "{}\n{}\n\n{}",
        headline(item),
        lines.join("\n"),
        tabulate(&history, &["at", "action", "by", "status", "person"])
    )
}

const FOLLOWER_RETRIES: u32 = 60;

async fn events(mut after: String, follows: bool, server: &Server) -> Result<()> {
    let client = Client::new(server)?;
    // Once the node has answered, a follower waits out its restarts.
    let mut patience = 0;
    let mut failures = 0;
    loop {
        let wait = (follows && patience > 0).then_some(POLL_TIME);
        let page = match client.get(&format!("/v1/events?after={}", escaped(&after)), wait).await {
            Ok(page) => page,
            Err(_) if failures < patience => {
                failures += 1;
                tokio::time::sleep(std::time::Duration::from_secs(1)).await;
                continue;
            }
            Err(error) => return Err(error),
        };
        (patience, failures) = (if follows { FOLLOWER_RETRIES } else { 0 }, 0);
        page["events"].as_array().into_iter().flatten().for_each(print);
        if !follows && page["next"] == after.as_str() {
            return Ok(());
        }
        after = cell(&page["next"]);
    }
}
