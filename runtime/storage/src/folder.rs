//! A data folder: who may use it, and where things are in it.

use crate::at;
use selfserv_engine::persistence::{Result, StorageError};
use selfserv_proto::STORE_FORMAT;
use selfserv_tracestore::TemporaryFolder;
use serde::{Deserialize, Serialize};
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

const IDENTITY: &str = "node.json";

/// Keeps other processes out of a folder. The system releases it however the process ends.
///
/// While it is held, SQLite may keep its temporary files in the folder, which can be the only writable one.
pub struct FolderLock {
    _temporary_files: Option<TemporaryFolder>,
    _file: File,
}

impl FolderLock {
    pub fn take(folder: &Path) -> Result<Self> {
        create(folder)?;
        let file = File::open(folder).map_err(at(folder))?;
        match file.try_lock() {
            Ok(()) => Ok(Self {
                _temporary_files: offer_to_sqlite(folder),
                _file: file,
            }),
            Err(TryLockError::Error(error)) => Err(at(folder)(error)),
            Err(TryLockError::WouldBlock) => Err(StorageError::Refused(format!(
                "the data folder {} is in use by another process",
                folder.display()
            ))),
        }
    }
}

/// A failure does not stop the node, since SQLite then tries the system's temporary folders.
fn offer_to_sqlite(folder: &Path) -> Option<TemporaryFolder> {
    TemporaryFolder::offer(folder)
        .inspect_err(|error| tracing::warn!("SQLite cannot keep temporary files in {}: {error}", folder.display()))
        .ok()
}

/// Makes the secret from which the keys of a node's deployments are derived.
pub fn new_secret() -> std::result::Result<String, String> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(|error| format!("the system has no randomness to give: {error}"))?;
    Ok(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
}

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    node: String,
    partitions: u32,
    epoch: u64,
    secret: String,
    /// The journal is in Kafka, and all here is derived from it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    replica: bool,
}

/// One node's folder.
pub struct NodeFolder {
    path: PathBuf,
    /// Tells this folder from any other that a node of the same name has had.
    pub epoch: u64,
    /// From which the keys of its deployments are derived.
    pub secret: String,
}

impl NodeFolder {
    pub fn is_at(path: &Path) -> bool {
        path.join(IDENTITY).exists()
    }

    /// Nothing if the folder is no node's yet.
    fn identity(path: &Path) -> Result<Option<Identity>> {
        let file = path.join(IDENTITY);
        let json = match fs::read(&file) {
            Ok(json) => json,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(at(&file)(error)),
            Err(_) if path.join("catalogue").exists() => {
                return refuse(path, format!("has a journal but no {IDENTITY}"));
            }
            Err(_) => return Ok(None),
        };
        let damaged = |error: serde_json::Error| StorageError::Damaged {
            path: file.clone(),
            cause: error.to_string(),
        };
        let json: serde_json::Value = serde_json::from_slice(&json).map_err(damaged)?;
        if json["format"] != STORE_FORMAT {
            return refuse(
                path,
                format!(
                    "has format {}, and this version of selfserv reads format {STORE_FORMAT}",
                    json["format"]
                ),
            );
        }
        Identity::deserialize(json).map(Some).map_err(damaged)
    }

    /// With an epoch that the node has never had.
    fn found(path: &Path, identity: Identity) -> Result<Self> {
        // Small enough for any JSON reader.
        let identity = Identity {
            epoch: fastrand::u64(1..1 << 53),
            ..identity
        };
        create(path)?;
        write_atomically(
            &path.join(IDENTITY),
            format!("{:#}\n", serde_json::json!(identity)).as_bytes(),
        )?;
        Ok(Self {
            path: path.into(),
            epoch: identity.epoch,
            secret: identity.secret,
        })
    }

    /// Makes the folder the node's, or makes sure that it is.
    pub fn open(path: &Path, node: &str, partitions: u32, replica: bool) -> Result<Self> {
        let Some(identity) = Self::identity(path)? else {
            let secret = new_secret().map_err(StorageError::Refused)?;
            return Self::found(
                path,
                Identity {
                    format: STORE_FORMAT,
                    node: node.into(),
                    partitions,
                    epoch: 0,
                    secret,
                    replica,
                },
            );
        };
        if identity.node != node {
            return refuse(path, format!("belongs to the node `{}`, not `{node}`", identity.node));
        }
        if identity.replica != replica {
            return refuse(
                path,
                match replica {
                    true => "has a journal of its own, which a replica would ignore: give the replica an empty folder"
                        .into(),
                    false => format!("is that of a replica, whose journal is in Kafka: give `{node}` `replicas: true`"),
                },
            );
        }
        if identity.partitions != partitions {
            return refuse(
                path,
                format!(
                    "has {0} partitions, not {partitions}: put `partitions: {0}` in the mesh file",
                    identity.partitions
                ),
            );
        }
        Ok(Self {
            path: path.into(),
            epoch: identity.epoch,
            secret: identity.secret,
        })
    }

    /// For a copy: its number of partitions, and the folder. It may be in use.
    pub(super) fn look_at(path: &Path) -> Result<(u32, Self)> {
        match Self::identity(path)? {
            None => refuse(path, "is not that of a node".into()),
            Some(identity) if identity.replica => {
                refuse(path, "is that of a replica: all that matters is in Kafka".into())
            }
            Some(Identity {
                partitions,
                epoch,
                secret,
                ..
            }) => Ok((
                partitions,
                Self {
                    path: path.into(),
                    epoch,
                    secret,
                },
            )),
        }
    }

    /// Completes a copy of this folder. Peers would take its messages for repeats if it kept the epoch.
    pub(super) fn give_identity_to(&self, copy: &Path) -> Result<()> {
        Self::identity(&self.path)?.map_or(Ok(()), |identity| Self::found(copy, identity).map(drop))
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
        entries
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .max()
    }

    /// A folder of its own for each, since the instance store of the last may not have closed yet.
    pub fn derived_for_tenure(&self, partition: u32, epoch: u64) -> PathBuf {
        let _ = fs::remove_dir_all(self.derived(partition));
        self.derived(partition).join(epoch.to_string())
    }

    pub fn traces(&self) -> PathBuf {
        self.path.join("traces.sqlite")
    }
}

fn refuse<T>(path: &Path, why: String) -> Result<T> {
    Err(StorageError::Refused(format!(
        "the data folder {} {why}",
        path.display()
    )))
}

pub(super) fn sync(path: &Path) -> Result<()> {
    File::open(path).and_then(|file| file.sync_all()).map_err(at(path))
}

fn sync_parent(path: &Path) -> Result<()> {
    sync(
        path.parent()
            .filter(|parent| !parent.as_os_str().is_empty())
            .unwrap_or(Path::new(".")),
    )
}

/// Makes a folder that only its owner can read, so that it survives a power cut.
pub(super) fn create(folder: &Path) -> Result<()> {
    let missing: Vec<&Path> = folder
        .ancestors()
        .take_while(|path| !path.as_os_str().is_empty() && !path.is_dir())
        .collect();
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
        .map_err(at(folder))?;
    missing.into_iter().try_for_each(sync_parent)
}

/// The file appears whole or not at all. One such write at a time for each extension in a folder.
pub(super) fn replace(path: &Path, write: impl FnOnce(&mut File) -> Result<()>) -> Result<()> {
    let draft = path
        .with_file_name("draft")
        .with_extension(path.extension().unwrap_or_default());
    let mut file = File::create(&draft).map_err(at(&draft))?;
    let written = write(&mut file).and_then(|()| {
        file.sync_all()
            .and_then(|()| fs::rename(&draft, path))
            .map_err(at(path))
    });
    if written.is_err() {
        // On a full disk the draft is the first thing to give back.
        let _ = fs::remove_file(&draft);
    }
    written.and_then(|()| sync_parent(path))
}

pub(super) fn write_atomically(path: &Path, bytes: &[u8]) -> Result<()> {
    replace(path, |file| file.write_all(bytes).map_err(at(path)))
}
