//! A partition of a topic as the log under a shared journal. It blocks, so it is for threads outside the runtime.

use super::{Bus, Place, Reader, Record, Start, Topic};
use selfserv_engine::persistence::{Landing, Log, Logs, RecordVisitor, Result, StorageError};
use std::ops::Range;
use std::sync::Arc;
use tokio::runtime::Handle;

struct TopicLog {
    bus: Arc<Bus>,
    place: Place,
    runtime: Handle,
}

impl Bus {
    pub fn logs(self: &Arc<Self>, partition: u32) -> Logs {
        let log = |topic| {
            Arc::new(TopicLog {
                bus: self.clone(),
                place: self.own(topic, partition),
                runtime: Handle::current(),
            })
        };
        Logs {
            commits: log(Topic::Journal),
            snapshots: log(Topic::Snapshots),
            in_background: |work| drop(std::thread::Builder::new().name("snapshot".into()).spawn(work)),
        }
    }
}

impl TopicLog {
    /// On the runtime, which may be shutting down.
    fn wait<T: Send + 'static, Work>(&self, work: impl FnOnce(Arc<Bus>, Place) -> Work) -> Result<T>
    where
        Work: Future<Output = std::result::Result<T, String>> + Send + 'static,
    {
        let outcome = self
            .runtime
            .block_on(self.runtime.spawn(work(self.bus.clone(), self.place.clone())));
        let outcome = outcome.unwrap_or_else(|error| Err(error.to_string()));
        outcome.map_err(|cause| StorageError::Superseded(format!("{} is out of reach: {cause}", self.place)))
    }
}

impl Log for TopicLog {
    fn name(&self) -> String {
        self.place.to_string()
    }

    fn append(&self, value: Vec<u8>) -> Result<Landing> {
        self.wait(async |bus, place| bus.broker.send(&place, &Record::new("", value)).await)
    }

    fn bounds(&self) -> Result<Range<u64>> {
        self.wait(async |bus, place| bus.broker.bounds(&place).await)
    }

    fn read(&self, range: Range<u64>, each: RecordVisitor) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let start = Start::At(range.start);
        let partition = self.place.partition;
        let mut reader = self.wait(async move |bus, place| Reader::at(&bus.broker, &bus.node, &place, start).await)?;
        let mut due = range.start;
        while due < range.end {
            let (batch, skipped);
            (reader, batch, skipped) = self.wait(async move |bus, _| {
                let batch = tokio::time::timeout(bus.broker.kafka.takeover * 2, reader.batch()).await;
                let batch = batch.map_err(|_| "it does not answer")?;
                let count = reader.count();
                let skipped = reader.position(partition) != range.start + count;
                Ok((reader, batch, skipped))
            })?;
            if skipped {
                return Err(StorageError::Superseded(format!(
                    "{} was trimmed while it was read",
                    self.place
                )));
            }
            batch
                .iter()
                .filter(|it| it.offset < range.end)
                .try_for_each(|it| each(it.offset, &it.record.value))?;
            due = reader.position(partition);
        }
        Ok(())
    }

    fn trim(&self, offset: u64) {
        let _ = self.wait(async move |bus, place| {
            bus.broker.trim(&place, offset).await;
            Ok(())
        });
    }
}
