//! Copies a data folder while its node runs.
//!
//! A journal only grows, until a snapshot lets its older files go, so a copy of it is what a crash would have left.
//! The journals are copied first: the repository and the catalogue then have all that those copies count on.

use crate::file_journal::LOG;
use crate::{FileJournal, FolderLock, NodeFolder, at, folder, frames};
use selfserv_engine::persistence::{Result, StorageError};
use std::collections::BTreeMap;
use std::io::{BufRead, Read};
use std::path::{Path, PathBuf};
use std::{fs, io};

/// How often a journal is copied again because its files have changed meanwhile.
const ATTEMPTS: usize = 20;

/// Written last, with the size and checksum of every other file. A journal cut short would pass for one that crashed.
const MANIFEST: &str = "backup.json";

type Manifest = BTreeMap<String, (u64, u32)>;

/// `data` is a node's folder, or that of `selfserv up`. `to` must be new or empty. Gives the number of nodes.
pub fn back_up(data: &Path, to: &Path) -> Result<usize> {
    let write_manifest = || {
        let manifest = serde_json::json!(survey(to)?);
        folder::write_atomically(&to.join(MANIFEST), format!("{manifest:#}\n").as_bytes())
    };
    copy_all(data, to, write_manifest)
}

/// The backup stays as it is, and can be restored again.
pub fn restore(backup: &Path, data: &Path) -> Result<usize> {
    verify(backup).and_then(|()| copy_all(backup, data, || Ok(())))
}

fn survey(backup: &Path) -> Result<Manifest> {
    let mut manifest = Manifest::new();
    let mut paths = files_in(backup)?;
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(files_in(&path)?);
            continue;
        }
        let mut size = 0;
        let mut checksum = crc32fast::Hasher::new();
        let mut file = io::BufReader::with_capacity(1 << 16, fs::File::open(&path).map_err(at(&path))?);
        while let piece @ [_, ..] = file.fill_buf().map_err(at(&path))? {
            let length = piece.len();
            checksum.update(piece);
            file.consume(length);
            size += length as u64;
        }
        manifest.insert(
            path.strip_prefix(backup).unwrap_or(&path).display().to_string(),
            (size, checksum.finalize()),
        );
    }
    Ok(manifest)
}

fn verify(backup: &Path) -> Result<()> {
    let refuse = |why: String| StorageError::Refused(format!("{} is not a whole backup: {why}", backup.display()));
    let found = survey(backup)?;
    let listed = fs::read(backup.join(MANIFEST))
        .ok()
        .and_then(|json| serde_json::from_slice::<Manifest>(&json).ok());
    let listed = listed.ok_or_else(|| refuse(format!("its {MANIFEST} is missing or damaged")))?;
    match listed.iter().find(|(name, listed)| found.get(*name) != Some(listed)) {
        Some((name, _)) if found.contains_key(name) => Err(refuse(format!("{name} has changed"))),
        Some((name, _)) => Err(refuse(format!("{name} is missing"))),
        None => Ok(()),
    }
}

fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<PathBuf> = entries.map_err(at(folder))?;
    files.sort();
    Ok(files)
}

fn copy_all(from: &Path, to: &Path, finish: impl FnOnce() -> Result<()>) -> Result<usize> {
    let nodes = if NodeFolder::is_at(from) {
        vec![from.into()]
    } else {
        files_in(from)?
    };
    let nodes: Vec<PathBuf> = nodes.into_iter().filter(|node| NodeFolder::is_at(node)).collect();
    if nodes.is_empty() {
        return Err(StorageError::Refused(format!(
            "{} holds no node's data",
            from.display()
        )));
    }
    let folders: Vec<_> = nodes
        .iter()
        .map(|node| NodeFolder::look_at(node))
        .collect::<Result<_>>()?;
    let real = |path: &Path| {
        std::path::absolute(path)
            .ok()?
            .ancestors()
            .find_map(|path| path.canonicalize().ok())
    };
    if real(to).zip(real(from)).is_some_and(|(to, from)| to.starts_with(from)) {
        return Err(StorageError::Refused(format!(
            "{} is inside {}, which it is to copy",
            to.display(),
            from.display()
        )));
    }
    let _lock = FolderLock::take(to)?;
    if !files_in(to)?.is_empty() {
        return Err(StorageError::Refused(format!(
            "{} is not empty, and nothing is overwritten",
            to.display()
        )));
    }
    let copied = copy_nodes(&folders, from, to).and_then(|()| finish());
    if copied.is_err() {
        // It was empty, so all that is there is this copy's.
        for path in files_in(to)?.iter() {
            drop(fs::remove_dir_all(path).or_else(|_| fs::remove_file(path)));
        }
    }
    copied.map(|()| folders.len())
}

fn copy_nodes(folders: &[(u32, NodeFolder)], from: &Path, to: &Path) -> Result<()> {
    for (partitions, node) in folders {
        let place = |path: &Path| to.join(path.strip_prefix(from).unwrap_or(path));
        let journals = (0..*partitions)
            .map(|number| node.journal(number))
            .chain([node.memberships(), node.catalogue()]);
        journals
            .into_iter()
            .try_for_each(|journal| copy_journal(&journal, &place(&journal)))?;
        let traces = node.traces();
        let copy = place(&node.traces());
        if traces.exists() {
            let copied = selfserv_tracestore::Reader::open(&traces).and_then(|reader| reader.copy_to(&copy));
            copied.map_err(|error| StorageError::Refused(format!("cannot copy {}: {error}", traces.display())))?;
            folder::sync(&copy)?;
        }
        // Last, so that a copy which was cut short is refused.
        node.give_identity_to(copy.parent().unwrap_or(to))?;
    }
    Ok(())
}

fn copy_journal(from: &Path, to: &Path) -> Result<()> {
    let is_draft = |file: &PathBuf| file.file_stem().is_some_and(|stem| stem == "draft");
    let list = || files_in(from).map(|files| files.into_iter().filter(|file| !is_draft(file)).collect::<Vec<_>>());
    for _ in 0..ATTEMPTS {
        let _ = fs::remove_dir_all(to);
        folder::create(to)?;
        let files = list()?;
        let is_outrun = |kind| [io::ErrorKind::NotFound, io::ErrorKind::UnexpectedEof].contains(&kind);
        match files
            .iter()
            .try_for_each(|file| copy_file(file, &to.join(file.file_name().unwrap_or_default())))
        {
            Err(StorageError::Io { source, .. }) if is_outrun(source.kind()) => {}
            Err(error) => return Err(error),
            // Opening it checks it.
            Ok(()) if files == list()? => return folder::sync(to).and_then(|()| FileJournal::open(to).map(drop)),
            _ => {}
        }
    }
    Err(StorageError::Refused(format!(
        "{} changes faster than it can be copied",
        from.display()
    )))
}

/// Of a log, only the whole frames: the rest may be written over while it is read.
fn copy_file(from: &Path, to: &Path) -> Result<()> {
    let is_log = from.extension().is_some_and(|extension| extension == LOG);
    let length = if is_log {
        frames::scan(from, &mut |_| Ok(()))?.sound_bytes
    } else {
        u64::MAX
    };
    let original = fs::File::open(from).map_err(at(from))?;
    let mut copy = fs::File::create(to).map_err(at(to))?;
    io::copy(&mut original.take(length), &mut copy)
        .and_then(|_| copy.sync_all())
        .map_err(at(to))
}
