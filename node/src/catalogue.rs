//! The tables installed on a node, and the composite services whose wrapper it hosts.

use crate::entry_log::EntryLog;
use crate::health::lock;
use crate::problem::{Problem, ProblemKind};
use prost::Message;
use selfserv_engine::persistence::{Journal, StorageError};
use selfserv_language::tables::Plan;
use selfserv_proto::peer::Tables;
use selfserv_proto::replica::registry_record::Entry;
use selfserv_proto::store::{CatalogueEntry, Publication, catalogue_entry::Event};
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex};

pub(crate) struct Catalogue {
    entry_log: Mutex<EntryLog>,
    contents: Mutex<Contents>,
}

#[derive(Default)]
struct Contents {
    /// By deployment. Old versions stay, since instances keep theirs.
    plans: BTreeMap<String, Arc<Plan>>,
    /// The latest version of each service.
    published: BTreeMap<String, Arc<Plan>>,
    /// The highest that each service has had, so that none is used again after it has been retired.
    versions: BTreeMap<String, u32>,
    /// The text of every version that has been published. A retired one still has traces to be shown on.
    sources: BTreeMap<(String, u32), Arc<str>>,
}

pub(crate) fn tables_of(plan: &Plan) -> Tables {
    Tables {
        deployment: plan.deployment.clone(),
        plan: plan.encode().into(),
    }
}

impl Contents {
    /// Only one that is published has a source.
    fn add(&mut self, plan: Plan, source: Option<String>) {
        let plan = Arc::new(plan);
        if let Some(source) = source {
            // Of two replicas that publish the same version at once, the first wins.
            if self.versions.get(&plan.service) >= Some(&plan.version) {
                return;
            }
            self.versions.insert(plan.service.clone(), plan.version);
            self.sources.insert((plan.service.clone(), plan.version), source.into());
            self.published.insert(plan.service.clone(), plan.clone());
        }
        self.plans.insert(plan.deployment.clone(), plan);
    }
}

impl Catalogue {
    pub fn open(entry_log: EntryLog, folder: &Path) -> Result<Self, StorageError> {
        let this = Self {
            entry_log: Mutex::new(entry_log),
            contents: Mutex::default(),
        };
        if let EntryLog::Own(journal) = &*lock(&this.entry_log) {
            let damaged = |cause| StorageError::Damaged {
                path: folder.into(),
                cause,
            };
            journal.replay(0, &mut |entry| {
                this.apply(CatalogueEntry::decode(entry)?).map_err(damaged)
            })?;
        }
        Ok(this)
    }

    pub fn apply(&self, entry: CatalogueEntry) -> Result<(), String> {
        let (tables, source) = match entry.event {
            Some(Event::Installed(tables)) => (tables, None),
            Some(Event::Published(publication)) => (publication.tables.unwrap_or_default(), Some(publication.source)),
            Some(Event::Withdrawn(deployment)) => {
                lock(&self.contents).plans.remove(&deployment);
                return Ok(());
            }
            Some(Event::Closed(deployment)) => {
                lock(&self.contents)
                    .published
                    .retain(|_, plan| plan.deployment != deployment);
                return Ok(());
            }
            None => return Ok(()),
        };
        let plan = Plan::decode(&tables.plan)?;
        lock(&self.contents).add(plan, source);
        Ok(())
    }

    pub fn plan(&self, deployment: &str) -> Option<Arc<Plan>> {
        lock(&self.contents).plans.get(deployment).cloned()
    }

    pub fn published(&self, service: &str) -> Option<Arc<Plan>> {
        lock(&self.contents).published.get(service).cloned()
    }

    /// YAWL's rule files name a specification by its identifier.
    pub fn worklet(&self, name: &str) -> Option<Arc<Plan>> {
        let is_it = |plan: &&Arc<Plan>| {
            plan.front
                .as_ref()
                .is_some_and(|front| front.identifier.as_deref() == Some(name))
        };
        self.published(name)
            .or_else(|| lock(&self.contents).published.values().find(is_it).cloned())
    }

    pub fn source(&self, service: &str, version: u32) -> Option<Arc<str>> {
        lock(&self.contents).sources.get(&(service.into(), version)).cloned()
    }

    pub fn is_composite(&self, service: &str) -> bool {
        self.published(service).is_some_and(|plan| !plan.is_set())
    }

    pub fn all_published(&self) -> Vec<Arc<Plan>> {
        lock(&self.contents).published.values().cloned().collect()
    }

    /// Every version of everything, in order.
    pub fn all(&self) -> Vec<Arc<Plan>> {
        let mut all: Vec<Arc<Plan>> = lock(&self.contents).plans.values().cloned().collect();
        all.sort_by_key(|plan| (plan.wrapper_node.clone(), plan.service.clone(), plan.version));
        all
    }

    pub fn next_version(&self, service: &str) -> u32 {
        lock(&self.contents).versions.get(service).map_or(1, |last| last + 1)
    }

    /// If it is a service's latest version, that can no longer be started.
    pub fn close(&self, deployment: &str) -> Result<(), Problem> {
        let is_open = lock(&self.contents)
            .published
            .values()
            .any(|plan| plan.deployment == deployment);
        if is_open {
            self.record(Event::Closed(deployment.into()))
        } else {
            Ok(())
        }
    }

    /// Versions are immutable. Only the key changes, if the wrapper's node has lost its data and deploys again.
    pub fn install(&self, plan: Plan) -> Result<(), Problem> {
        if self.plan(&plan.deployment).is_some_and(|known| known.key == plan.key) {
            return Ok(());
        }
        self.record(Event::Installed(tables_of(&plan)))
    }

    pub fn withdraw(&self, deployment: &str) -> Result<(), Problem> {
        self.record(Event::Withdrawn(deployment.into()))
    }

    pub fn publish(&self, plan: Plan, source: String) -> Result<(), Problem> {
        self.record(Event::Published(Publication {
            tables: Some(tables_of(&plan)),
            source,
        }))?;
        if self
            .published(&plan.service)
            .is_some_and(|latest| latest.deployment == plan.deployment)
        {
            return Ok(());
        }
        let why = format!(
            "another `{}` was deployed through another replica meanwhile; deploy this one again",
            plan.service
        );
        Err(ProblemKind::Conflict.because(why))
    }

    fn record(&self, event: Event) -> Result<(), Problem> {
        let entry = CatalogueEntry { event: Some(event) };
        let unwritable = |error| ProblemKind::Unavailable.because(format!("the catalogue cannot be written: {error}"));
        match &mut *lock(&self.entry_log) {
            EntryLog::Shared(registry) => registry.write(vec![Entry::Catalogue(entry)]).map_err(unwritable),
            EntryLog::Own(journal) => {
                journal
                    .append(&entry.encode_to_vec())
                    .map_err(|error| unwritable(error.to_string()))?;
                // Sealed at once: entries are rare, and damage to the last must not pass for a torn write.
                journal.close().unwrap_or_else(|error| tracing::warn!("{error}"));
                self.apply(entry).map_err(Problem::internal)
            }
        }
    }
}
