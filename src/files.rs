//! Reads the files and JSON that commands are given.

use crate::cli::Bindings;
use crate::output::{self, Shown, Usage};
use anyhow::{Context, Result};
use bytes::Bytes;
use selfserv_language::Checked;
use selfserv_language::data::accept_json;
use selfserv_language::definition::Definition;
use selfserv_language::source::{Diagnostics, MAX_FILE_BYTES, Source};
use selfserv_node::mesh::{self, Mesh, NodeConfig};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// Reads one byte past the limit, which is enough to be refused for it. `-` is standard input.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    let open = || -> std::io::Result<Box<dyn Read>> {
        Ok(if path == Path::new("-") {
            Box::new(std::io::stdin())
        } else {
            Box::new(std::fs::File::open(path)?)
        })
    };
    let mut bytes = Vec::new();
    let read = open().and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    read.map_err(|error| Usage(format!("cannot read {}: {error}", path.display())))?;
    Ok(bytes)
}

pub fn source(path: &Path) -> Result<Source> {
    Ok(Source::new(path.display().to_string(), &read(path)?))
}

/// Shows the diagnostics, and fails if they left no value.
pub fn shown<T>(source: &Source, (value, diagnostics): (Option<T>, Diagnostics)) -> Result<T> {
    if !diagnostics.is_empty() {
        output::note(format_args!("{}\n", diagnostics.render(source, output::wants_colour())));
    }
    value.ok_or_else(|| {
        let count = diagnostics.error_count();
        output::note(format_args!(
            "{}: {count} error{}",
            source.name,
            if count == 1 { "" } else { "s" }
        ));
        Shown.into()
    })
}

/// A YAWL specification gets its bindings: those that are named, or else `NAME.bindings.yaml` beside it.
pub fn definition_source(path: &Path, bindings: &Bindings) -> Result<Source> {
    let written = source(path)?;
    let nearby = Some(path.with_extension("bindings.yaml")).filter(|path| path.is_file());
    match bindings.file.clone().or(nearby).filter(|_| written.is_xml()) {
        Some(file) => selfserv_yawl::attach_bindings(written, &source(&file)?).map_err(|why| Usage(why).into()),
        None => Ok(written),
    }
}

pub fn definition(path: &Path, bindings: &Bindings) -> Result<(Source, Checked)> {
    let source = definition_source(path, bindings)?;
    let definition = shown(&source, selfserv_yawl::load(&source))?;
    Ok((source, definition))
}

pub fn environment(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

pub fn mesh(path: &Path, is_hosted: &dyn Fn(&str) -> bool) -> Result<Mesh> {
    let source = source(path)?;
    shown(&source, mesh::read(&source, &environment, is_hosted))
}

/// Whole or not at all, and with the folders that it needs. Only its owner can read a secret one.
pub fn write(path: &Path, bytes: &[u8], is_secret: bool) -> Result<()> {
    let write = || -> std::io::Result<()> {
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .unwrap_or(Path::new("."));
        std::fs::create_dir_all(folder)?;
        let permissions = std::fs::Permissions::from_mode(if is_secret { 0o600 } else { 0o644 });
        let mut draft = tempfile::Builder::new().permissions(permissions).tempfile_in(folder)?;
        draft.write_all(bytes).and_then(|()| draft.as_file().sync_all())?;
        Ok(draft.persist(path).map(drop)?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Fails on a name that the mesh does not have. With no names, all its nodes.
pub fn chosen<'a>(mesh: &'a Mesh, names: &[String]) -> Result<Vec<&'a NodeConfig>> {
    let named = |name: &String| {
        mesh.node(name)
            .ok_or_else(|| Usage(format!("the mesh file has no node `{name}`")).into())
    };
    if names.is_empty() {
        Ok(mesh.nodes.iter().collect())
    } else {
        names.iter().map(named).collect()
    }
}

/// The file of this name beside another, if there is one.
pub fn beside(file: &Path, name: &str) -> Option<PathBuf> {
    Some(file.with_file_name(name)).filter(|path| path.is_file())
}

/// The text itself, `@FILE`, or `-`.
pub fn argument(argument: &str) -> Result<Vec<u8>> {
    let path = argument
        .strip_prefix('@')
        .or(Some(argument).filter(|argument| *argument == "-"));
    path.map_or_else(|| Ok(argument.into()), |path| read(Path::new(path)))
}

/// JSON, or XML as a string, which is what a YAWL specification takes. A refusal names the one that was given.
pub fn json_or_xml(bytes: &[u8]) -> Result<Option<Bytes>, String> {
    let (format, json) = match selfserv_yawl::case_data(bytes) {
        Ok(None) => ("JSON", accept_json(bytes)),
        Ok(Some(xml)) => ("XML", accept_json(&xml)),
        Err(cause) => ("XML", Err(cause)),
    };
    json.map_err(|cause| format!("not acceptable {format}: {cause}"))
}

pub fn json_argument(what: &str, text: &str) -> Result<Bytes> {
    let json = json_or_xml(&argument(text)?);
    let json = json.and_then(|json| json.ok_or_else(|| "not acceptable JSON: it is empty".into()));
    let is_word = text.starts_with(char::is_alphabetic) && !text.contains(['"', '\'', '\n']);
    let hint = if is_word {
        format!("; as a string it is '\"{text:.100}\"'")
    } else {
        String::new()
    };
    json.map_err(|why| Usage(format!("the {what} is {why}{hint}")).into())
}

/// An instance's input: the argument, or else the first of the schema's `examples`, or else `{}`.
pub fn input(argument: Option<&str>, definition: &Definition) -> Result<Bytes> {
    if let Some(argument) = argument {
        return json_argument("input", argument);
    }
    let Some(example) = definition.input.as_ref().and_then(|schema| schema.example()) else {
        return Ok("{}".into());
    };
    output::note(format_args!("With no --input, this uses the example {example}\n"));
    Ok(example.to_string().into())
}
