//! Recovers a partition from its journal, and gives it a thread.

use super::{NodeView, Outlets, PartitionHandle, Tenure, Worker};
use crate::node::Node;
use crate::peers::Link;
use crate::{STACK_BYTES, now};
use selfserv_engine::persistence::{Journal, Result, SharedJournal, StorageError};
use selfserv_engine::{Partition, REPOSITORY, Settings};
use selfserv_storage::{FileJournal, SledInstanceStore};
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Instant;

/// A broker's delays are not a peer's silence, so with one it is the pings that tell when a peer has gone.
const SILENCE_THROUGH_BROKER_MS: i64 = 10_000;

struct Recovered {
    worker: Worker,
    handle: Arc<PartitionHandle>,
}

impl Node {
    /// From the journals in the data folder. All recover before any runs, so that a node that cannot start has done nothing.
    pub(crate) fn run_own_partitions(&self) -> Result<()> {
        let parts = &self.parts;
        let folder = &self.parts.folder;
        let recover = |number| {
            let tenure = Tenure::new(0, None, Instant::now(), &parts.health.stopped);
            let journal = Box::new(FileJournal::open(&folder.journal(number))?);
            self.recover(
                number,
                Settings::for_node(self.name()),
                journal,
                &folder.derived(number),
                tenure,
            )
        };
        let all: Vec<Recovered> = (0..parts.partition_handles.count())
            .map(recover)
            .collect::<Result<_>>()?;
        all.into_iter()
            .try_for_each(|recovered| self.launch(recovered).map(drop))
    }

    /// From whichever replica had it last. Blocks.
    pub(crate) fn take_over(&self, number: u32) -> Result<Arc<PartitionHandle>> {
        let (Some(bus), Some(replica)) = (self.bus(), self.replica()) else {
            return Err(StorageError::Refused(format!("`{}` has no replicas", self.name())));
        };
        let kafka = &bus.broker.kafka;
        let since = Instant::now();
        let journal = SharedJournal::claim(bus.logs(number))?;
        // The instances in it may need tables that were installed a moment ago.
        tokio::runtime::Handle::current()
            .block_on(replica.registry.catch_up())
            .map_err(StorageError::Superseded)?;
        let tenure = Tenure::new(
            journal.epoch(),
            Some(kafka.takeover / 2),
            since,
            &self.parts.health.stopped,
        );
        let instance_store = self.parts.folder.derived_for_tenure(number, journal.epoch());
        let settings = Settings {
            checkpoint_bytes: kafka.snapshot_bytes,
            ..Settings::for_node(self.name())
        };
        self.launch(self.recover(number, settings, Box::new(journal), &instance_store, tenure)?)
    }

    fn recover(
        &self,
        number: u32,
        mut settings: Settings,
        journal: Box<dyn Journal>,
        instance_store: &Path,
        tenure: Tenure,
    ) -> Result<Recovered> {
        let parts = &self.parts;
        let bus = self.bus();
        let tenure = Arc::new(tenure);
        let unfinished = tenure.ended.clone().drop_guard();
        let open_link = |to: &str| parts.peers.open_link(to, number, &tenure);
        let links: BTreeMap<String, Link> = parts.peers.names().map(|to| (to.into(), open_link(to))).collect();
        let traces = bus.map(|_| open_link(REPOSITORY));
        let view = NodeView {
            node: self.name().into(),
            config: parts.config.clone(),
            spans: parts.spans.clone(),
            catalogue: parts.catalogue.clone(),
            bindings: parts.bindings.clone(),
            communities: parts.communities.clone(),
            health: parts.health.clone(),
            desk: parts.records.desk(number, tenure.epoch),
            links: links
                .iter()
                .map(|(to, link)| (to.clone(), link.state.clone()))
                .collect(),
            broker: bus.map(|bus| bus.broker.clone()),
        };
        if bus.is_some() {
            settings.silence_ms = SILENCE_THROUGH_BROKER_MS;
        }
        let partition = Partition::recover(
            settings,
            view,
            journal,
            Box::new(SledInstanceStore::open(instance_store)?),
            now(),
        )?;
        let (queue, requests) = mpsc::channel();
        let handle = PartitionHandle {
            number,
            requests: queue.clone(),
            tenure: tenure.clone(),
            traces: traces.as_ref().map(|link| link.state.clone()),
            has_history: Default::default(),
        };
        let outlets = Outlets {
            links,
            traces,
            tenure,
            repository: parts.repository.clone(),
            bindings: parts.bindings.clone(),
            health: parts.health.clone(),
            requests: queue,
            stored: bus.map(|bus| bus.traces.stored(number)).unwrap_or_default(),
            calls: Default::default(),
            call_bytes: 0,
        };
        unfinished.disarm();
        Ok(Recovered {
            worker: Worker::new(number, partition, requests, outlets),
            handle: Arc::new(handle),
        })
    }

    fn launch(&self, Recovered { worker, handle }: Recovered) -> Result<Arc<PartitionHandle>> {
        if let Some(bus) = self.bus() {
            let received = worker
                .partition
                .received()
                .map(|(from, last)| (from.into(), last))
                .collect();
            bus.read_inbox(&handle, worker.partition.inbox_offset(), received);
            if handle.number == 0 {
                bus.run_triggers(self, &handle.tenure);
            }
        }
        let thread = std::thread::Builder::new()
            .name("partition".into())
            .stack_size(STACK_BYTES);
        let started = thread.spawn(move || worker.run());
        started.map_err(|error| StorageError::Refused(format!("a partition cannot have a thread: {error}")))?;
        self.parts.partition_handles.put(&handle);
        Ok(handle)
    }
}
