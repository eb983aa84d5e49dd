//! A data folder: who may use it, and where things are in it.

use super::{Result, StorageError, at};
use selfserv_proto::STORE_FORMAT;
use serde::{Deserialize, Serialize};
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

const IDENTITY: &str = "node.json";

/// Keeps other processes out of a folder. The system releases it however the process ends.
pub(crate) struct FolderLock(#[allow(dead_code)] File);

impl FolderLock {
    pub fn take(folder: &Path) -> Result<Self> {
        create(folder)?;
        let file = File::open(folder).map_err(at(folder))?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::Error(error)) => Err(at(folder)(error)),
            Err(TryLockError::WouldBlock) => {
                Err(StorageError::Refused(format!("the data folder {} is in use by another process", folder.display())))
            }
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    node: String,
    partitions: u32,
    epoch: u64,
    /// The journal is in Kafka, and all here is derived from it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    replica: bool,
}

/// One node's folder.
pub(crate) struct NodeFolder {
    path: PathBuf,
    /// Tells this folder from any other that a node of the same name has had.
    pub epoch: u64,
}

impl NodeFolder {
    pub fn is_at(path: &Path) -> bool {
        path.join(IDENTITY).exists()
    }

    /// Makes the folder the node's, or makes sure that it is.
    pub fn open(path: &Path, node: &str, partitions: u32, replica: bool) -> Result<Self> {
        let file = path.join(IDENTITY);
        let refuse = |why: String| Err(StorageError::Refused(format!("the data folder {} {why}", path.display())));
        let json = match fs::read(&file) {
            Ok(json) => json,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(at(&file)(error)),
            Err(_) if path.join("catalogue").exists() => return refuse(format!("has a journal but no {IDENTITY}")),
            Err(_) => {
                // Small enough for any JSON reader.
                let identity = Identity {
                    format: STORE_FORMAT,
                    node: node.into(),
                    partitions,
                    epoch: fastrand::u64(1..1 << 53),
                    replica,
                };
                create(path)?;
                write_atomically(&file, format!("{:#}\n", serde_json::json!(identity)).as_bytes())?;
                return Ok(Self { path: path.into(), epoch: identity.epoch });
            }
        };
        let damaged = |error: serde_json::Error| StorageError::Damaged { path: file.clone(), cause: error.to_string() };
        let json: serde_json::Value = serde_json::from_slice(&json).map_err(damaged)?;
        if json["format"] != STORE_FORMAT {
            return refuse(format!(
                "has format {}, and this version of selfserv reads format {STORE_FORMAT}",
                json["format"]
            ));
        }
        let identity = Identity::deserialize(json).map_err(damaged)?;
        if identity.node != node {
            return refuse(format!("belongs to the node `{}`, not `{node}`", identity.node));
        }
        if identity.replica != replica {
            return refuse(match replica {
                true => {
                    "has a journal of its own, which a replica would ignore: give the replica an empty folder".into()
                }
                false => format!("is that of a replica, whose journal is in Kafka: give `{node}` `replicas: true`"),
            });
        }
        if identity.partitions != partitions {
            return refuse(format!(
                "has {0} partitions, not {partitions}: put `partitions: {0}` in the mesh file",
                identity.partitions
            ));
        }
        Ok(Self { path: path.into(), epoch: identity.epoch })
    }

    pub fn catalogue(&self) -> PathBuf {
        self.path.join("catalogue")
    }

    pub fn memberships(&self) -> PathBuf {
        self.path.join("memberships")
    }

    pub fn journal(&self, partition: u32) -> PathBuf {
        self.path.join(format!("journal-{partition}"))
    }

    pub fn derived(&self, partition: u32) -> PathBuf {
        self.path.join(format!("derived-{partition}"))
    }

    /// A replica's folder is derived from one set of topics, and must not be mixed with another.
    pub fn bind_to(&self, epoch: u64) -> Result<()> {
        let file = self.path.join("topics");
        match fs::read_to_string(&file) {
            Ok(bound) if bound.trim() == epoch.to_string() => Ok(()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                write_atomically(&file, format!("{epoch}\n").as_bytes())
            }
            Err(error) => Err(at(&file)(error)),
            Ok(_) => Err(StorageError::Refused(format!(
                "the data folder {} was built from other topics: check `brokers` and `prefix`, or use an empty folder",
                self.path.display()
            ))),
        }
    }

    /// The epoch in which this replica last had a partition.
    pub fn last_tenure(&self, partition: u32) -> Option<u64> {
        let entries = fs::read_dir(self.derived(partition)).ok()?;
        entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).max()
    }

    /// A folder of its own for each, since the shelf of the last may not have closed yet.
    pub fn derived_for_tenure(&self, partition: u32, epoch: u64) -> PathBuf {
        let _ = fs::remove_dir_all(self.derived(partition));
        self.derived(partition).join(epoch.to_string())
    }

    pub fn traces(&self) -> PathBuf {
        self.path.join("traces.sqlite")
    }
}

pub(super) fn sync(path: &Path) -> Result<()> {
    File::open(path).and_then(|file| file.sync_all()).map_err(at(path))
}

fn sync_parent(path: &Path) -> Result<()> {
    sync(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")))
}

/// Makes a folder, so that it survives a power cut.
pub(super) fn create(folder: &Path) -> Result<()> {
    let missing: Vec<&Path> =
        folder.ancestors().take_while(|path| !path.as_os_str().is_empty() && !path.is_dir()).collect();
    fs::create_dir_all(folder).map_err(at(folder))?;
    missing.into_iter().try_for_each(sync_parent)
}

/// The file appears whole or not at all. One such write at a time for each extension in a folder.
pub(super) fn replace(path: &Path, write: impl FnOnce(&mut File) -> Result<()>) -> Result<()> {
    let draft = path.with_file_name("draft").with_extension(path.extension().unwrap_or_default());
    let mut file = File::create(&draft).map_err(at(&draft))?;
    let written =
        write(&mut file).and_then(|()| file.sync_all().and_then(|()| fs::rename(&draft, path)).map_err(at(path)));
    if written.is_err() {
        // On a full disk the draft is the first thing to give back.
        let _ = fs::remove_file(&draft);
    }
    written.and_then(|()| sync_parent(path))
}

pub(super) fn write_atomically(path: &Path, bytes: &[u8]) -> Result<()> {
    replace(path, |file| file.write_all(bytes).map_err(at(path)))
}
