//! `bundle`: cuts one mesh file into a folder for each provider. A part is copied only if it is known to be that
//! provider's or everyone's, and nothing is substituted, so no secret of the environment ends up in a file.

use crate::output::print;
use crate::{files, yaml};
use anyhow::{Context, Result, bail};
use selfserv_language::source::{Diagnostics, parse};
use selfserv_node::mesh::Mesh;
use serde_json::{Map, Value, json};
use std::collections::BTreeSet;
use std::path::{Component, Path};

pub fn bundle(file: &Path, out: &Path, names: &[String]) -> Result<()> {
    let mesh = files::mesh(file, &|_| false)?;
    let tree = parse(&files::source(file)?, &mut Diagnostics::default())
        .map(|tree| tree.to_json())
        .unwrap_or_default();
    let nodes = files::chosen(&mesh, names)?;
    let from = std::path::absolute(file)?.with_file_name("");
    if let Some(taken) = nodes
        .iter()
        .map(|node| out.join(&node.name))
        .find(|folder| folder.exists())
    {
        bail!(
            "{} exists, and nothing was written; remove it, or use --out",
            taken.display()
        );
    }
    if let Some(key) = shared_credential(&tree["kafka"]).filter(|_| mesh.nodes.len() > 1) {
        bail!("every provider would get `kafka.{key}`; move it under each node's own `kafka`, or use `${{env:NAME}}`");
    }
    let bundles: Vec<Bundle> = nodes
        .iter()
        .map(|node| Bundle::new(&mesh, &tree, &node.name, &from))
        .collect::<Result<_>>()?;
    for (node, bundle) in nodes.iter().zip(bundles) {
        bundle.write(&node.name, &from, &out.join(&node.name))?;
        print(format_args!("wrote {}", out.join(&node.name).display()));
    }
    Ok(())
}

fn shared_credential(kafka: &Value) -> Option<String> {
    let settings = kafka["settings"].as_object().into_iter().flatten();
    let settings = settings.filter(|(key, _)| {
        ["password", "secret", "key.", "keystore"]
            .iter()
            .any(|word| key.contains(word))
    });
    let named = [("sasl", "password"), ("tls", "key"), ("tls", "password")]
        .map(|(part, key)| (format!("{part}.{key}"), &kafka[part][key]));
    let mut all = named
        .into_iter()
        .chain(settings.map(|(key, value)| (format!("settings.{key}"), value)));
    all.find(|(_, value)| {
        !value.is_null()
            && !value
                .as_str()
                .is_some_and(|text| text.contains("${env:") || text.contains("${file:/"))
    })
    .map(|(key, _)| key)
}

#[derive(Default)]
struct Bundle {
    mesh: Value,
    /// Relative to the mesh file, and within its folder.
    files: BTreeSet<String>,
    /// What the provider has to see to itself.
    outside: BTreeSet<String>,
    variables: BTreeSet<String>,
}

fn only(map: &Value, keys: &[&str]) -> Map<String, Value> {
    keys.iter()
        .filter_map(|key| Some(((*key).into(), map.get(key)?.clone())))
        .collect()
}

impl Bundle {
    fn new(mesh: &Mesh, tree: &Value, name: &str, from: &Path) -> Result<Self> {
        let mut this = Self {
            mesh: only(tree, &["partitions", "tls", "kafka"]).into(),
            ..Self::default()
        };
        let own = &tree["nodes"][name];
        for (other, node) in tree["nodes"].as_object().into_iter().flatten() {
            let mut public = only(node, &["peer"]);
            public.extend(
                Some(only(&node["tls"], &["name", "ca"]))
                    .filter(|tls| !tls.is_empty())
                    .map(|tls| ("tls".into(), tls.into())),
            );
            this.mesh["nodes"][other] = if other == name && !own.is_null() {
                own.clone()
            } else {
                public.into()
            };
        }
        this.find_substitutions(&this.mesh.clone());
        let mut paths: Vec<String> = Vec::new();
        for node in &mesh.nodes {
            let Some(identity) = &node.identity else { continue };
            let files = [
                ("ca", &identity.ca),
                ("certificate", &identity.certificate),
                ("key", &identity.key),
            ];
            for (key, usual) in files.into_iter().take(if node.name == name { 3 } else { 1 }) {
                let usual = || usual.strip_prefix(from).unwrap_or(usual).display().to_string();
                paths.push(
                    tree["nodes"][&node.name]["tls"][key]
                        .as_str()
                        .map_or_else(usual, str::to_owned),
                );
            }
        }
        let services = || {
            own["services"]
                .as_object()
                .into_iter()
                .flatten()
                .map(|(_, service)| service)
        };
        let named = [&tree["kafka"]["tls"], &own["kafka"]["tls"]]
            .into_iter()
            .flat_map(|tls| ["ca", "certificate", "key"].map(|key| &tls[key]));
        let named = named.chain(services().flat_map(|service| [&service["ca"], &service["descriptors"]]));
        paths.extend(named.filter_map(Value::as_str).map(str::to_owned));
        for service in services() {
            let words = service["exec"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str);
            let words = words.map(|word| Path::new(service["dir"].as_str().unwrap_or("")).join(word));
            paths.extend(
                words
                    .filter(|path| from.join(path).is_file())
                    .map(|path| path.display().to_string()),
            );
        }
        for path in paths {
            this.need(path);
        }
        match this.files.iter().find(|file| !from.join(file).is_file()) {
            Some(missing) => bail!("`{name}` needs {missing}, which is not there; `selfserv pki` makes certificates"),
            None => Ok(this),
        }
    }

    fn need(&mut self, path: String) {
        let is_inside = Path::new(&path)
            .components()
            .all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
        if is_inside && !path.contains("${") {
            self.files.insert(path)
        } else {
            self.outside.insert(path)
        };
    }

    fn find_substitutions(&mut self, value: &Value) {
        match value {
            Value::Array(items) => items.iter().for_each(|item| self.find_substitutions(item)),
            Value::Object(entries) => entries.values().for_each(|inner| self.find_substitutions(inner)),
            Value::String(text) => {
                for part in text.replace("$${", "").split("${").skip(1) {
                    match part
                        .split_once('}')
                        .and_then(|(inside, _)| inside.trim().split_once(':'))
                    {
                        Some(("env", name)) => drop(self.variables.insert(name.trim().into())),
                        Some(("file", path)) => self.need(path.trim().into()),
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }

    fn write(&self, name: &str, from: &Path, to: &Path) -> Result<()> {
        let mut mesh = String::new();
        yaml::write(&json!(self.mesh), 0, &mut mesh);
        files::write(&to.join("mesh.yaml"), mesh.as_bytes(), true)?;
        for file in &self.files {
            let copy = std::fs::create_dir_all(to.join(file).with_file_name(""))
                .and_then(|()| std::fs::copy(from.join(file), to.join(file)));
            copy.with_context(|| format!("cannot copy {file}"))?;
        }
        let list = |heading: &str, items: &BTreeSet<String>| match items.is_empty() {
            true => String::new(),
            false => format!(
                "\n{heading}\n\n{}",
                items.iter().map(|item| format!("- `{item}`\n")).collect::<String>()
            ),
        };
        let readme = format!(
            "# The node `{name}`\n\nIn this folder:\n\n    selfserv node --mesh mesh.yaml --name {name} --data data\n{}{}",
            list("It needs these environment variables:", &self.variables),
            list("It needs these files, which are not in this folder:", &self.outside),
        );
        files::write(&to.join("README.md"), readme.as_bytes(), false)
    }
}
