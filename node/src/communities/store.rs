//! Memberships, in memory and in a journal of their own.

use crate::entry_log::EntryLog;
use crate::health::lock;
use crate::mesh::{Binding, NodeConfig};
use crate::now;
use crate::problem::{Problem, ProblemKind};
use prost::Message;
use selfserv_community::{Applicant, Community, Objection, is_present};
use selfserv_engine::persistence::{Journal, StorageError};
use selfserv_proto::peer::{Membership, membership::Standing};
use selfserv_proto::replica::registry_record::Entry;
use selfserv_proto::split_service;
use selfserv_proto::store::Memberships;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Mutex;
use tokio::sync::Notify;

const CHECKPOINT_BYTES: u64 = 1 << 20;
const MAX_OWN_MEMBERSHIPS: usize = 10_000;

pub(crate) struct Communities {
    node: String,
    /// By their names here.
    hosted: BTreeMap<String, Mutex<Community>>,
    /// By community and member. Also holds those of a community that has gone from the mesh file, in case it returns.
    others: Mutex<BTreeMap<(String, String), Held>>,
    /// Held from deciding a change until it has been applied.
    entry_log: Mutex<EntryLog>,
    pub(super) owners: BTreeMap<String, Owner>,
}

#[derive(Default)]
struct Held {
    membership: Membership,
    /// What the owner said last: the member's status, or why it is not one.
    answer: Option<Result<String, String>>,
}

/// Another node, which may host communities.
#[derive(Default)]
pub(super) struct Owner {
    /// Keeps a renewal from overtaking a change.
    pub turn: tokio::sync::Mutex<()>,
    pub has_news: Notify,
}

fn key(membership: &Membership) -> (String, String) {
    (membership.community.clone(), membership.member.clone())
}

impl Communities {
    pub fn open<'a>(
        config: &NodeConfig,
        peers: impl Iterator<Item = &'a str>,
        entry_log: EntryLog,
        folder: &Path,
    ) -> Result<Self, String> {
        let hosted = config.services.iter().filter_map(|(name, service)| {
            let Binding::Community(charter) = &service.binding else {
                return None;
            };
            Some((
                name.clone(),
                Mutex::new(Community::new(&format!("{}/{name}", config.name), (**charter).clone())),
            ))
        });
        let this = Self {
            node: config.name.clone(),
            hosted: hosted.collect(),
            others: Mutex::default(),
            entry_log: Mutex::new(entry_log),
            owners: peers.map(|peer| (peer.into(), Owner::default())).collect(),
        };
        let entry_log = lock(&this.entry_log);
        let EntryLog::Own(journal) = &*entry_log else {
            drop(entry_log);
            return Ok(this);
        };
        let mut apply = |entry: &[u8]| {
            let applied = Memberships::decode(entry)?
                .memberships
                .into_iter()
                .try_for_each(|it| this.apply(it));
            applied.map_err(|cause| StorageError::Damaged {
                path: folder.into(),
                cause,
            })
        };
        let replayed = journal
            .read_snapshot(&mut apply)
            .and_then(|()| journal.replay(journal.start(), &mut apply));
        replayed.map_err(|error| error.to_string())?;
        drop(entry_log);
        this.adopt_mesh_file(config).map_err(|problem| problem.detail)?;
        Ok(this)
    }

    /// A replica does so once it has read the registry.
    pub fn adopt_mesh_file(&self, config: &NodeConfig) -> Result<(), Problem> {
        self.record(&mut lock(&self.entry_log), self.changes_in(config))
    }

    /// An entry of the registry.
    pub fn apply_shared(&self, membership: Membership) -> Result<(), String> {
        let owner = self.owners.get(split_service(&membership.community).0);
        self.apply(membership)
            .map(|()| owner.into_iter().for_each(|owner| owner.has_news.notify_one()))
    }

    /// What the mesh file says now and did not say at the last start. All else stays as it was left.
    fn changes_in(&self, config: &NodeConfig) -> Vec<Membership> {
        let listed = self
            .hosted
            .values()
            .flat_map(|community| lock(community).listed().to_vec());
        let listed = listed.chain(config.services.values().flat_map(|service| service.joins.clone()));
        let mut listed: BTreeMap<_, _> = listed.map(|membership| (key(&membership), membership)).collect();
        let mut changes = Vec::new();
        for known in self.all() {
            match listed.get(&key(&known)) {
                Some(now)
                    if (Membership {
                        standing: known.standing,
                        ..now.clone()
                    }) == known =>
                {
                    listed.remove(&key(&known));
                }
                None if known.is_listed => changes.push(Membership {
                    is_listed: false,
                    standing: Standing::Left.into(),
                    ..known
                }),
                None if known.lease_ms > 0 && is_present(&known) && !self.admits(&known) => changes.push(Membership {
                    standing: Standing::Left.into(),
                    ..known
                }),
                _ => {}
            }
        }
        changes.into_iter().chain(listed.into_values()).collect()
    }

    /// Only its owner can say so of another node's community.
    fn admits(&self, Membership { community, member, .. }: &Membership) -> bool {
        self.named(community)
            .is_none_or(|community| lock(community).admits(split_service(member).0))
    }

    fn all(&self) -> Vec<Membership> {
        let hosted = self.hosted.values().flat_map(|community| lock(community).memberships());
        let mut all: Vec<Membership> = hosted.collect();
        all.extend(lock(&self.others).values().map(|held| held.membership.clone()));
        all
    }

    fn apply(&self, membership: Membership) -> Result<(), String> {
        match self.named(&membership.community) {
            Some(community) => return lock(community).apply(membership, now()),
            None if membership.standing() == Standing::Removed => drop(lock(&self.others).remove(&key(&membership))),
            None => drop(lock(&self.others).insert(
                key(&membership),
                Held {
                    membership,
                    answer: None,
                },
            )),
        }
        Ok(())
    }

    fn record(&self, entry_log: &mut EntryLog, memberships: Vec<Membership>) -> Result<(), Problem> {
        if memberships.is_empty() {
            return Ok(());
        }
        let unwritable =
            |error| ProblemKind::Unavailable.because(format!("the memberships cannot be written: {error}"));
        let journal = match entry_log {
            EntryLog::Own(journal) => journal,
            EntryLog::Shared(registry) => {
                return registry
                    .write(memberships.into_iter().map(Entry::Membership).collect())
                    .map_err(unwritable);
            }
        };
        let entry = Memberships { memberships };
        journal
            .append(&entry.encode_to_vec())
            .map_err(|error| unwritable(error.to_string()))?;
        // Sealed at once, as the catalogue is.
        journal.close().unwrap_or_else(|error| tracing::warn!("{error}"));
        entry
            .memberships
            .into_iter()
            .try_for_each(|membership| self.apply(membership))
            .map_err(Problem::internal)?;
        if journal.bytes_since_checkpoint() > CHECKPOINT_BYTES {
            let snapshot = [Ok(Memberships {
                memberships: self.all(),
            }
            .encode_to_vec())];
            journal
                .checkpoint(Box::new(snapshot.into_iter()))
                .unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        Ok(())
    }

    /// By its name on this node.
    pub fn hosted(&self, name: &str) -> Option<&Mutex<Community>> {
        self.hosted.get(name)
    }

    /// By `node/name`.
    fn named(&self, community: &str) -> Option<&Mutex<Community>> {
        let (node, name) = split_service(community);
        self.hosted.get(name).filter(|_| node == self.node)
    }

    /// For a community of this node. Gives the member as it then is. A plain renewal writes nothing.
    pub(super) fn enrol(&self, asked: Membership, by: Applicant) -> Result<Value, Problem> {
        let Some(community) = self.named(&asked.community) else {
            return Err(ProblemKind::NotFound.because(format!("there is no community `{:.300}`", asked.community)));
        };
        let mut entry_log = lock(&self.entry_log);
        let member = asked.member.clone();
        let is_join = by != Applicant::Renewal && asked.standing() == Standing::Active;
        // Held until a renewal is applied, or that could undo what the registry has applied meanwhile.
        let mut held = lock(community);
        let changes = held.decide(asked, by, now())?;
        if changes
            .iter()
            .all(|change| held.membership(&change.member) == Some(change))
        {
            changes
                .into_iter()
                .try_for_each(|change| held.apply(change, now()))
                .map_err(Problem::internal)?;
            drop(held);
        } else {
            drop(held);
            self.record(&mut entry_log, changes)?;
        }
        if is_join {
            lock(community).end_rest(&member);
        }
        Ok(lock(community).describe_member(&member, now()))
    }

    /// One of this node's own memberships elsewhere.
    pub(super) fn own(&self, community: &str, member: &str) -> Option<Membership> {
        lock(&self.others)
            .get(&(community.into(), member.into()))
            .map(|held| held.membership.clone())
    }

    /// Each with whether the owner has accepted it since this node started.
    pub(super) fn own_at(&self, owner: &str) -> Vec<(Membership, bool)> {
        let others = lock(&self.others);
        let there = others
            .values()
            .filter(|held| split_service(&held.membership.community).0 == owner);
        there
            .map(|held| (held.membership.clone(), matches!(held.answer, Some(Ok(_)))))
            .collect()
    }

    pub(super) fn has_room(&self) -> Result<(), Problem> {
        let full = || ProblemKind::Conflict.because(format!("a node holds at most {MAX_OWN_MEMBERSHIPS} memberships"));
        if lock(&self.others).len() < MAX_OWN_MEMBERSHIPS {
            Ok(())
        } else {
            Err(full())
        }
    }

    /// One that is `Removed` is forgotten.
    pub(super) fn keep_own(&self, memberships: Vec<Membership>) -> Result<(), Problem> {
        self.record(&mut lock(&self.entry_log), memberships)
    }

    /// Logs a refusal once, however often it is repeated.
    pub(super) fn note_answer(&self, membership: &Membership, answer: Result<String, String>) {
        let Membership { community, member, .. } = membership;
        let Some(held) = lock(&self.others)
            .get_mut(&key(membership))
            .map(|it| it.answer.replace(answer.clone()))
        else {
            return;
        };
        match (answer, held) {
            (Err(why), before) if before != Some(Err(why.clone())) => {
                tracing::warn!("`{member}` cannot get or keep its place in `{community}`: {why}")
            }
            (Ok(status), Some(Err(_))) => tracing::info!("`{member}` in `{community}`: {status}"),
            _ => {}
        }
    }

    pub fn describe_own(&self) -> Value {
        let others = lock(&self.others);
        let is_own = |it: &&Held| is_present(&it.membership) && split_service(&it.membership.community).0 != self.node;
        let describe = |Held { membership, answer }: &Held| {
            let status = answer.clone().and_then(Result::ok).unwrap_or("waiting".into());
            let problem = answer.clone().and_then(Result::err);
            json!({"community": membership.community, "service": membership.member, "status": status, "problem": problem})
        };
        others.values().filter(is_own).map(describe).collect()
    }
}

impl From<Objection> for Problem {
    fn from(objection: Objection) -> Self {
        match objection {
            Objection::NotAdmitted(why) => ProblemKind::Forbidden.because(why),
            Objection::NoMember(why) => ProblemKind::NotFound.because(why),
            Objection::Conflict(why) | Objection::Full(why) => ProblemKind::Conflict.because(why),
            Objection::BadTerms(why) => ProblemKind::BadRequest.because(why),
        }
    }
}
