//! The commands that are clients of a node.

use super::incidents::{self, has_incidents};
use super::{communities, mesh};
use crate::cli::{Bindings, ClientCommand, Instance, Server};
use crate::client::{Client, escaped};
use crate::files;
use crate::output::{note, print};
use crate::table::cell;
use anyhow::{Result, bail};
use bytes::Bytes;
use http::Method;
use serde_json::Value;
use std::path::PathBuf;
use std::time::Duration;

/// How long `freeze` and `cancel` wait for the status to follow.
const SETTLING_TIME: Duration = Duration::from_secs(30);

pub async fn execute(command: ClientCommand) -> Result<()> {
    match command {
        ClientCommand::Deploy {
            files,
            bindings,
            server,
        } => deploy(&files, &bindings, &server).await,
        ClientCommand::Start {
            service,
            input,
            wait,
            server,
        } => {
            let input = optional_json("input", input)?;
            let path = format!("/v1/services/{}/instances", escaped(&service));
            let instance = Client::new(&server)?
                .command(Method::POST, &path, input, wait.wait)
                .await?;
            show(&server, &instance, |instance| {
                if wait.wait.is_some() {
                    describe(instance)
                } else {
                    cell(&instance["id"])
                }
            });
            verdict(&instance)
        }
        ClientCommand::Status { id: None, server, .. } => mesh::status(&server).await,
        ClientCommand::Versions { service, server } => mesh::versions(&service, &server).await,
        ClientCommand::Retire {
            service,
            version,
            wait,
            server,
        } => mesh::retire(&service, version, wait, &server).await,
        ClientCommand::Status {
            id: Some(id),
            server,
            wait,
        } => {
            let instance = Instance { id, server };
            let current = Client::new(&instance.server)?
                .get(&route(&instance, ""), wait.wait)
                .await?;
            show(&instance.server, &current, describe);
            // Only one who waits for the outcome is told of it by the exit code.
            if wait.wait.is_some() { verdict(&current) } else { Ok(()) }
        }
        ClientCommand::Signal {
            instance,
            name,
            payload,
        } => {
            let payload = optional_json("payload", payload)?;
            control(&instance, &format!("/signals/{}", escaped(&name)), payload, |_| true).await
        }
        ClientCommand::AddElement {
            instance,
            state,
            element,
        } => {
            let element = files::json_argument("element", &element)?;
            control(
                &instance,
                &format!("/states/{}/elements", escaped(&state)),
                element,
                |_| true,
            )
            .await
        }
        ClientCommand::CloseElements { instance, state } => {
            control(
                &instance,
                &format!("/states/{}/close", escaped(&state)),
                Bytes::new(),
                |_| true,
            )
            .await
        }
        ClientCommand::Freeze(instance) => {
            control(&instance, "/freeze", Bytes::new(), |now| now["status"] != "running").await
        }
        ClientCommand::Resume(instance) => control(&instance, "/resume", Bytes::new(), |_| true).await,
        ClientCommand::Cancel { instance, no_undo } => {
            let action = if no_undo { "/cancel?undo=false" } else { "/cancel" };
            control(&instance, action, Bytes::new(), |now| {
                !now["ended_at"].is_null() || has_incidents(now)
            })
            .await
        }
        ClientCommand::Incidents(server) => {
            show(
                &server,
                &Client::new(&server)?.get("/v1/incidents", None).await?,
                incidents::tabulate,
            );
            Ok(())
        }
        ClientCommand::Resolve(resolve) => {
            let number = resolve.incident.map_or(String::new(), |number| format!("/{number}"));
            let action = format!("/incidents{number}/{}", resolve.decision);
            control(&resolve.instance, &action, incidents::details(&resolve)?, |_| true).await
        }
        ClientCommand::Catalogue(server) => {
            show(
                &server,
                &Client::new(&server)?.get("/v1/catalogue", None).await?,
                communities::tabulate,
            );
            Ok(())
        }
        ClientCommand::Join { member, terms } => communities::join(&member, terms.as_deref()).await,
        ClientCommand::Drain { member, wait } => communities::drain(&member, wait).await,
        ClientCommand::Leave(member) => communities::leave(&member).await,
    }
}

fn optional_json(what: &str, argument: Option<String>) -> Result<Bytes> {
    argument.map_or(Ok(Bytes::new()), |argument| files::json_argument(what, &argument))
}

pub fn route(instance: &Instance, rest: &str) -> String {
    format!("/v1/instances/{}{rest}", escaped(&instance.id))
}

pub fn show(server: &Server, answer: &Value, for_people: impl Fn(&Value) -> String) {
    print(if server.json {
        answer.to_string()
    } else {
        for_people(answer)
    });
}

async fn deploy(paths: &[PathBuf], bindings: &Bindings, server: &Server) -> Result<()> {
    let client = Client::new(server)?;
    let body = |path: &PathBuf| {
        let source = files::definition_source(path, bindings)?;
        files::shown(
            &source,
            (
                source.unreadable.is_none().then_some(()),
                source.unreadable.clone().into_iter().collect(),
            ),
        )?;
        Ok(source.text)
    };
    let bodies: Vec<String> = paths.iter().map(body).collect::<Result<_>>()?;
    for (path, body) in paths.iter().zip(bodies) {
        let deployment = client
            .post(
                &format!("/v1/services?file={}", escaped(&path.display().to_string())),
                body,
            )
            .await?;
        let list = |key: &str| deployment[key].as_array().cloned().unwrap_or_default();
        list("warnings").iter().filter_map(Value::as_str).for_each(note);
        let nodes: Vec<String> = list("nodes").iter().map(cell).collect();
        show(server, &deployment, |it| {
            let what = if it["policy_set"] == true || it["rule_set"] == true {
                "is in force".into()
            } else {
                format!("runs on {}", nodes.join(", "))
            };
            format!("{} v{} {what}", cell(&it["service"]), it["version"])
        });
    }
    Ok(())
}

pub async fn control(instance: &Instance, action: &str, body: Bytes, has_settled: fn(&Value) -> bool) -> Result<()> {
    let client = Client::new(&instance.server)?;
    let mut current = client.post(&route(instance, action), body).await?;
    let deadline = tokio::time::Instant::now() + SETTLING_TIME;
    while !has_settled(&current) && tokio::time::Instant::now() < deadline {
        current = client
            .get(&route(instance, ""), Some(Duration::from_millis(50)))
            .await?;
    }
    show(&instance.server, &current, describe);
    Ok(())
}

fn describe(instance: &Value) -> String {
    let heading = format!(
        "{} v{} {}: {}",
        cell(&instance["service"]),
        instance["version"],
        cell(&instance["id"]),
        cell(&instance["status"])
    );
    match instance["status"].as_str() {
        Some("completed") => format!("{heading}\n{:#}", instance["output"]),
        Some("failed") => format!("{heading}\n{:#}", instance["fault"]),
        _ if has_incidents(instance) => format!("{heading}\n{}", incidents::tabulate(instance)),
        _ => heading,
    }
}

/// An error if the instance has ended any way but well.
pub fn verdict(instance: &Value) -> Result<()> {
    let fault = &instance["fault"];
    let place = fault["state"]
        .as_str()
        .filter(|state| *state != "wrapper")
        .map_or("at its top level".into(), |_| format!("in `{}`", cell(&fault["state"])));
    match instance["status"].as_str() {
        Some("failed") if fault["message"] == "" => {
            bail!("the instance failed {place} with `{}`", cell(&fault["type"]))
        }
        Some("failed") => {
            bail!(
                "the instance failed {place} with `{}`: {}",
                cell(&fault["type"]),
                cell(&fault["message"])
            )
        }
        Some("cancelled") => bail!("the instance was cancelled"),
        _ => Ok(()),
    }
}
