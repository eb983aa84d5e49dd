//! The tables installed on a node, and the composite services whose wrapper it hosts.

use crate::health::lock;
use crate::problem::{Problem, ProblemKind};
use crate::storage::{FileJournal, Journal, StorageError};
use prost::Message;
use selfserv_language::tables::Plan;
use selfserv_proto::peer::Tables;
use selfserv_proto::store::{CatalogueEntry, Publication, catalogue_entry::Event};
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex};

pub(crate) struct Catalogue {
    journal: Mutex<FileJournal>,
    contents: Mutex<Contents>,
}

#[derive(Default)]
struct Contents {
    /// By deployment. Old versions stay, since instances keep theirs.
    plans: BTreeMap<String, Arc<Plan>>,
    /// The latest version of each service.
    published: BTreeMap<String, Arc<Plan>>,
}

pub(crate) fn tables_of(plan: &Plan) -> Tables {
    Tables { deployment: plan.deployment.clone(), plan: plan.encode().into() }
}

impl Contents {
    fn add(&mut self, plan: Plan, published: bool) {
        let plan = Arc::new(plan);
        if published {
            self.published.insert(plan.service.clone(), plan.clone());
        }
        self.plans.insert(plan.deployment.clone(), plan);
    }
}

impl Catalogue {
    pub fn open(folder: &Path) -> Result<Self, StorageError> {
        let journal = FileJournal::open(folder)?;
        let mut contents = Contents::default();
        let decode = |tables: Tables| {
            Plan::decode(&tables.plan).map_err(|cause| StorageError::Damaged { path: folder.into(), cause })
        };
        journal.replay(0, &mut |entry| {
            match CatalogueEntry::decode(entry)?.event {
                Some(Event::Installed(tables)) => contents.add(decode(tables)?, false),
                Some(Event::Published(publication)) => {
                    contents.add(decode(publication.tables.unwrap_or_default())?, true)
                }
                Some(Event::Withdrawn(deployment)) => drop(contents.plans.remove(&deployment)),
                None => {}
            }
            Ok(())
        })?;
        Ok(Self { journal: Mutex::new(journal), contents: Mutex::new(contents) })
    }

    pub fn plan(&self, deployment: &str) -> Option<Arc<Plan>> {
        lock(&self.contents).plans.get(deployment).cloned()
    }

    pub fn published(&self, service: &str) -> Option<Arc<Plan>> {
        lock(&self.contents).published.get(service).cloned()
    }

    pub fn is_composite(&self, service: &str) -> bool {
        self.published(service).is_some_and(|plan| !plan.is_policy_set())
    }

    pub fn all_published(&self) -> Vec<Arc<Plan>> {
        lock(&self.contents).published.values().cloned().collect()
    }

    /// Installing the same deployment again changes nothing: versions are immutable.
    pub fn install(&self, plan: Plan) -> Result<(), Problem> {
        if self.plan(&plan.deployment).is_some() {
            return Ok(());
        }
        self.record(Event::Installed(tables_of(&plan)), |contents| contents.add(plan, false))
    }

    pub fn withdraw(&self, deployment: &str) -> Result<(), Problem> {
        self.record(Event::Withdrawn(deployment.into()), |contents| drop(contents.plans.remove(deployment)))
    }

    pub fn publish(&self, plan: Plan, source: String) -> Result<(), Problem> {
        self.record(Event::Published(Publication { tables: Some(tables_of(&plan)), source }), |contents| {
            contents.add(plan, true)
        })
    }

    fn record(&self, event: Event, apply: impl FnOnce(&mut Contents)) -> Result<(), Problem> {
        let mut journal = lock(&self.journal);
        // Sealed at once: entries are rare, and damage to the last must not pass for a torn write.
        let written = journal.append(&CatalogueEntry { event: Some(event) }.encode_to_vec());
        written
            .map_err(|error| ProblemKind::Unavailable.because(format!("the catalogue cannot be written: {error}")))?;
        journal.close().unwrap_or_else(|error| tracing::warn!("{error}"));
        apply(&mut lock(&self.contents));
        Ok(())
    }
}
