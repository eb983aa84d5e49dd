//! Copies a data folder while its node runs.
//!
//! A journal only grows, until a snapshot lets its older files go, so a copy of it is what a crash would have left.
//! The journals are copied first: the repository and the catalogue then have all that those copies count on.

use super::{FileJournal, FolderLock, NodeFolder, Result, StorageError, at, folder};
use crate::StartError;
use std::path::{Path, PathBuf};
use std::{fs, io};

/// How often a journal is copied again because its files have changed meanwhile.
const ATTEMPTS: usize = 20;

/// `data` is a node's folder, or that of `selfserv up`. `to` must be new or empty. Gives the number of nodes.
pub fn back_up(data: &Path, to: &Path) -> std::result::Result<usize, StartError> {
    copy_all(data, to).map_err(|error| StartError(error.to_string()))
}

/// The backup stays as it is, and can be restored again.
pub fn restore(backup: &Path, data: &Path) -> std::result::Result<usize, StartError> {
    back_up(backup, data)
}

fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<PathBuf> = entries.map_err(at(folder))?;
    files.sort();
    Ok(files)
}

fn copy_all(from: &Path, to: &Path) -> Result<usize> {
    let nodes = if NodeFolder::is_at(from) { vec![from.into()] } else { files_in(from)? };
    let nodes: Vec<PathBuf> = nodes.into_iter().filter(|node| NodeFolder::is_at(node)).collect();
    if nodes.is_empty() {
        return Err(StorageError::Refused(format!("{} holds no node's data", from.display())));
    }
    let folders: Vec<_> = nodes.iter().map(|node| NodeFolder::look_at(node)).collect::<Result<_>>()?;
    let _lock = FolderLock::take(to)?;
    if !files_in(to)?.is_empty() {
        return Err(StorageError::Refused(format!("{} is not empty, and nothing is overwritten", to.display())));
    }
    for (partitions, node) in &folders {
        let place = |path: &Path| to.join(path.strip_prefix(from).unwrap_or(path));
        let journals =
            (0..*partitions).map(|number| node.journal(number)).chain([node.memberships(), node.catalogue()]);
        journals.into_iter().try_for_each(|journal| copy_journal(&journal, &place(&journal)))?;
        let (traces, copy) = (node.traces(), place(&node.traces()));
        if traces.exists() {
            let copied = selfserv_tracestore::Reader::open(&traces).and_then(|reader| reader.copy_to(&copy));
            copied.map_err(|error| StorageError::Refused(format!("cannot copy {}: {error}", traces.display())))?;
            folder::sync(&copy)?;
        }
        // Last, so that a copy which was cut short is refused.
        node.give_identity_to(copy.parent().unwrap_or(to))?;
    }
    Ok(folders.len())
}

fn copy_journal(from: &Path, to: &Path) -> Result<()> {
    let is_draft = |file: &PathBuf| file.file_stem().is_some_and(|stem| stem == "draft");
    let list = || files_in(from).map(|files| files.into_iter().filter(|file| !is_draft(file)).collect::<Vec<_>>());
    for _ in 0..ATTEMPTS {
        let _ = fs::remove_dir_all(to);
        folder::create(to)?;
        let files = list()?;
        let copy = |file: &PathBuf| {
            let mut copy = fs::File::create(to.join(file.file_name().unwrap_or_default()))?;
            io::copy(&mut fs::File::open(file)?, &mut copy).and_then(|_| copy.sync_all())
        };
        match files.iter().try_for_each(copy) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(at(to)(error)),
            // Opening it checks it, and cuts off a commit that was being written.
            Ok(()) if files == list()? => return folder::sync(to).and_then(|()| FileJournal::open(to).map(drop)),
            _ => {}
        }
    }
    Err(StorageError::Refused(format!("{} changes faster than it can be copied", from.display())))
}
