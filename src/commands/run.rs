//! `run`: a whole mesh, with real journals and links, for the length of one instance.

use super::serve::StopRequests;
use crate::cli::{Bindings, Run};
use crate::output::{note, print};
use crate::{files, timeline};
use anyhow::{Context, Result, bail};
use bytes::Bytes;
use selfserv_language::definition::Definition;
use selfserv_language::source::Source;
use selfserv_node::mesh::Mesh;
use selfserv_node::{Host, Hosting, Node, ProblemKind, StartOptions, Summary, instance_json};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// The one node of a mesh that has no file.
pub const LOCAL_NODE: &str = "local";

/// A definition, and the node that it goes to.
struct Placed {
    node: String,
    source: Source,
    definition: Definition,
}

pub async fn run(arguments: Run) -> Result<()> {
    let mut loaded: Vec<(Source, Definition)> = arguments
        .files
        .iter()
        .map(|path| load(path, &arguments.bindings))
        .collect::<Result<_>>()?;
    loaded.sort_by_key(|(_, definition)| !definition.is_set());
    let main = arguments.files.last().context("no file was given")?;
    let mesh = match arguments.mesh.clone().or_else(|| files::beside(main, "mesh.yaml")) {
        Some(path) => files::mesh(&path, &|_| true)?,
        None => Mesh::single(
            loaded
                .iter()
                .find_map(|(_, definition)| caller_of(&loaded, definition))
                .unwrap_or(LOCAL_NODE),
        ),
    };
    let placed = place(&mesh, loaded, main)?;
    let last = placed.last().context("no file was given")?;
    let input = files::input(arguments.input.as_deref(), &last.definition)?;
    let signals: Vec<(&str, Bytes)> = arguments
        .signals
        .iter()
        .map(|argument| signal(argument))
        .collect::<Result<_>>()?;

    let data = tempfile::Builder::new()
        .prefix("selfserv-")
        .tempdir()
        .context("cannot make a temporary data folder")?;
    let host = Host::start(&mesh, Hosting::Private, data.path()).await?;
    let outcome = async {
        let node = |name: &str| {
            host.node(name)
                .with_context(|| format!("the mesh has no node `{name}`"))
        };
        for placed in &placed {
            node(&placed.node)?.deploy(placed.source.clone()).await?;
        }
        let hosts = placed
            .iter()
            .flat_map(|it| &it.definition.states)
            .filter_map(|state| mesh.node(&state.human()?.node));
        let desks: std::collections::BTreeSet<_> = hosts
            .filter_map(|host| Some((&host.name, host.api.as_ref()?)))
            .collect();
        for (name, api) in desks.iter() {
            note(format_args!("The people of `{name}` work at http://{api}"));
        }
        let node = node(&last.node)?;
        let summary = run_instance(node, &last.definition.name.text, &input, &signals).await?;
        let mut trace = node.trace(&summary.id).await?;
        add_remote_children(&host, &mut trace).await?;
        anyhow::Ok((summary, trace))
    }
    .await;
    host.stop().await?;
    let (summary, trace) = outcome?;
    note(format_args!("{}\n", timeline::render(&trace)));
    let instance: Value = serde_json::from_str(&instance_json(&summary))?;
    if super::incidents::has_incidents(&instance) {
        note(format_args!("{}\n", super::incidents::tabulate(&instance)));
        bail!(
            "the instance has frozen with an incident; to resolve one, deploy to `selfserv up` and use `selfserv resolve`"
        );
    }
    super::remote::verdict(&instance)?;
    print(format_args!("{:#}", instance["output"]));
    Ok(())
}

fn load(path: &Path, bindings: &Bindings) -> Result<(Source, Definition)> {
    files::definition(path, bindings).map(|(source, checked)| (source, checked.definition))
}

/// The node on which the files expect to find a service.
fn caller_of<'a>(loaded: &'a [(Source, Definition)], service: &Definition) -> Option<&'a str> {
    let mut calls = loaded.iter().flat_map(|(_, definition)| definition.calls());
    calls
        .find(|call| call.service == service.name.text)
        .map(|call| call.node.as_str())
}

/// Puts each definition where it is called, constituents first. A set, or a called service, worklet or member
/// that the mesh does not offer, is looked for among the files, and then as `NAME.yaml` beside the main one.
fn place(mesh: &Mesh, loaded: Vec<(Source, Definition)>, main: &Path) -> Result<Vec<Placed>> {
    let home = &mesh.default_node().context("the mesh has no nodes")?.name;
    let mut placer = Placer {
        mesh,
        loaded: &loaded,
        main: main.into(),
        seen: Vec::new(),
        placed: Vec::new(),
    };
    for (index, (source, definition)) in loaded.iter().enumerate() {
        let is_main = index + 1 == loaded.len();
        let is_free = |node: &&str| {
            mesh.node(node)
                .is_some_and(|node| !node.services.contains_key(&definition.name.text))
        };
        let node = caller_of(&loaded, definition).filter(is_free).unwrap_or(home);
        if is_main || !placer.seen.contains(&(node.into(), definition.name.text.clone())) {
            placer.add(node, source, definition)?;
        }
    }
    Ok(placer.placed)
}

struct Placer<'a> {
    mesh: &'a Mesh,
    loaded: &'a [(Source, Definition)],
    main: PathBuf,
    seen: Vec<(String, String)>,
    placed: Vec<Placed>,
}

impl Placer<'_> {
    fn add(&mut self, node: &str, source: &Source, definition: &Definition) -> Result<()> {
        self.seen.push((node.into(), definition.name.text.clone()));
        let sets = definition
            .attachments()
            .flat_map(|it| &it.sets)
            .map(|set| (node, &set.text));
        let rule_sets = definition
            .states
            .iter()
            .filter_map(|state| Some((node, &state.governance()?.set)));
        for worklet in definition.rule_set.iter().flat_map(|set| set.worklets()) {
            self.provide(node, worklet)?;
        }
        for call in definition.calls() {
            self.provide(&call.node, &call.service)?;
        }
        for (node, name) in sets.chain(rule_sets).collect::<std::collections::BTreeSet<_>>() {
            self.provide(node, name)?;
            if !self.seen.contains(&(node.into(), name.clone())) {
                note(format_args!(
                    "warning: the set `{name}` is not among the files, so it has no rules"
                ));
            }
        }
        self.placed.push(Placed {
            node: node.into(),
            source: source.clone(),
            definition: definition.clone(),
        });
        Ok(())
    }

    fn provide(&mut self, node: &str, name: &str) -> Result<()> {
        let Some(host) = self
            .mesh
            .node(node)
            .filter(|_| !self.seen.contains(&(node.into(), name.into())))
        else {
            return Ok(());
        };
        if let Some(service) = host.services.get(name) {
            self.seen.push((node.into(), name.into()));
            let mut members = service.members().filter_map(|member| member.split_once('/'));
            return members.try_for_each(|(node, name)| self.provide(node, name));
        }
        let given = self.loaded.iter().find(|(_, other)| other.name.text == name).cloned();
        let nearby =
            || files::beside(&self.main, &format!("{name}.yaml")).map(|path| load(&path, &Bindings::default()));
        match given.map(Ok).or_else(nearby).transpose()? {
            Some((source, constituent)) if constituent.name.text == name => self.add(node, &source, &constituent),
            _ => Ok(()),
        }
    }
}

fn signal(argument: &str) -> Result<(&str, Bytes)> {
    let (name, payload) = argument.split_once('=').unwrap_or((argument, "null"));
    Ok((name, files::json_argument("payload", payload)?))
}

/// An interrupt cancels the instance, so that its timeline can still be shown.
async fn run_instance(node: &Node, service: &str, input: &[u8], signals: &[(&str, Bytes)]) -> Result<Summary> {
    let mut stop = StopRequests::listen()?;
    let mut summary = node.start(service, input, StartOptions::default()).await?;
    for (name, payload) in signals {
        match node.signal(&summary.id, name, payload).await {
            Err(problem) if problem.kind == ProblemKind::Conflict => {
                note(format_args!("`{name}` came too late: {problem}"))
            }
            sent => drop(sent?),
        }
    }
    let mut reminder = Some(Instant::now() + Duration::from_secs(5));
    // Nobody is here to resolve an incident.
    while !summary.status().has_ended() && summary.incidents.is_empty() {
        tokio::select! {
            current = node.instance(&summary.id, Duration::from_millis(200)) => summary = current?,
            () = stop.next() => drop(node.cancel(&summary.id, true, Duration::ZERO).await),
        }
        if reminder.take_if(|at| *at < Instant::now()).is_some() && !summary.status().has_ended() {
            note("Still running; a `receive` needs --signal. Ctrl-C cancels the instance and shows its timeline.");
        }
    }
    Ok(summary)
}

/// A nested instance is in the repository of the node that ran it.
async fn add_remote_children(host: &Host, trace: &mut Value) -> Result<()> {
    let mut children = Vec::new();
    for execution in trace["executions"].as_array().into_iter().flatten() {
        let provider = execution["provider"].as_str().and_then(|provider| host.node(provider));
        if let (Some(child), Some(provider)) = (execution["child"].as_str(), provider) {
            if children.iter().any(|known: &Value| known["instance"]["id"] == child) {
                continue;
            }
            let mut child = provider.trace(child).await?;
            Box::pin(add_remote_children(host, &mut child)).await?;
            children.push(child);
        }
    }
    trace["children"] = children.into();
    Ok(())
}
