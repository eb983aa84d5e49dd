//! Reads partitions that are assigned to it directly, so that it never waits for a group.

use super::broker::{ANSWER_TIME, Context, Detached};
use super::record::Assembler;
use super::settings::describe;
use super::{Broker, Place, RETRY, Received, Record};
use bytes::Bytes;
use futures_util::FutureExt;
use rdkafka::consumer::{CommitMode, Consumer, StreamConsumer};
use rdkafka::message::{BorrowedMessage, Headers};
use rdkafka::{Message, Offset, TopicPartitionList};
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

const BATCH_RECORDS: usize = 512;
const BATCH_BYTES: usize = 1 << 20;
const COUNT_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub(crate) enum Start {
    At(u64),
    End,
    /// Where its group has stored. The first time, at the end or else the beginning.
    Stored {
        or_end: bool,
    },
}

pub(crate) struct Reader {
    consumer: Arc<Detached<StreamConsumer<Context>>>,
    topic: String,
    cursors: BTreeMap<u32, Cursor>,
    /// Whether pieces are put together. A user's topic has none.
    assembles: bool,
    count: u64,
    /// When the topic's partitions are next counted.
    next_count: Instant,
}

#[derive(Default)]
struct Cursor {
    next: u64,
    assembler: Assembler,
}

impl Reader {
    /// `group` is only a name under which offsets are stored.
    pub async fn open(broker: &Broker, group: &str, topic: &str, starts: &[(u32, Start)]) -> Result<Self, String> {
        let group = format!("{}.{group}", broker.kafka.prefix);
        let consumer = Detached::create(broker.config.clone().set("group.id", group), broker.context.clone())?;
        let mut this = Self {
            consumer: Arc::new(consumer),
            topic: topic.into(),
            cursors: BTreeMap::new(),
            assembles: true,
            count: 0,
            next_count: Instant::now() + COUNT_INTERVAL,
        };
        for (partition, start) in starts {
            let place = Place {
                topic: topic.into(),
                partition: *partition,
            };
            let bounds = broker.bounds(&place).await?;
            let mut next = match *start {
                Start::At(offset) => offset,
                Start::End => bounds.end,
                Start::Stored { or_end } => {
                    this.stored(*partition)
                        .await?
                        .unwrap_or(if or_end { bounds.end } else { bounds.start })
                }
            };
            if next > bounds.end && !this.has_record(*partition, next - 1).await {
                tracing::warn!("{place} ends before offset {next}, so it must be new, and is read from its start");
                next = bounds.start;
            }
            this.cursors.insert(
                *partition,
                Cursor {
                    next: next.max(bounds.start),
                    ..Cursor::default()
                },
            );
        }
        let offsets = this.list(this.cursors.iter().map(|(partition, cursor)| (*partition, cursor.next)));
        this.consumer.assign(&offsets).map_err(|error| describe(&error))?;
        Ok(this)
    }

    pub async fn at(broker: &Broker, group: &str, place: &Place, start: Start) -> Result<Self, String> {
        Self::open(broker, group, &place.topic, &[(place.partition, start)]).await
    }

    /// Every partition of a user's topic.
    pub async fn whole(broker: &Broker, group: &str, topic: &str, start: Start) -> Result<Self, String> {
        broker.check_exists(topic).await?;
        let starts: Vec<_> = (0..broker.partition_count(topic).await?)
            .map(|partition| (partition, start))
            .collect();
        Ok(Self {
            assembles: false,
            ..Self::open(broker, group, topic, &starts).await?
        })
    }

    /// Like [`Self::batch`], and now and then it starts on partitions that have been added to the topic.
    pub async fn batch_of_whole(&mut self, broker: &Broker) -> Vec<Received> {
        loop {
            match tokio::time::timeout_at(self.next_count, self.batch()).await {
                Ok(batch) if self.next_count > Instant::now() => return batch,
                outcome => {
                    self.next_count = Instant::now() + COUNT_INTERVAL;
                    let _ = self.add_new_partitions(broker).await;
                    if let Ok(batch) = outcome {
                        return batch;
                    }
                }
            }
        }
    }

    async fn add_new_partitions(&mut self, broker: &Broker) -> Result<(), String> {
        let new = self.cursors.len() as u32..broker.partition_count(&self.topic).await?;
        if !new.is_empty() {
            let offsets = self.list(new.clone().map(|partition| (partition, 0)));
            self.consumer
                .incremental_assign(&offsets)
                .map_err(|error| describe(&error))?;
            self.cursors.extend(new.map(|partition| (partition, Cursor::default())));
        }
        Ok(())
    }

    fn list(&self, offsets: impl IntoIterator<Item = (u32, u64)>) -> TopicPartitionList {
        let mut list = TopicPartitionList::new();
        for (partition, offset) in offsets {
            let _ = list.add_partition_offset(&self.topic, partition as i32, Offset::Offset(offset as i64));
        }
        list
    }

    /// Some brokers give the end of a partition as that of its last batch's first record.
    async fn has_record(&self, partition: u32, offset: u64) -> bool {
        let _ = self.consumer.assign(&self.list([(partition, offset)]));
        let first = tokio::time::timeout(ANSWER_TIME, self.consumer.recv()).await;
        let is_there = matches!(first, Ok(Ok(message)) if message.offset() >= offset as i64);
        let _ = self.consumer.unassign();
        is_there
    }

    async fn stored(&self, partition: u32) -> Result<Option<u64>, String> {
        let consumer = self.consumer.clone();
        let wanted = self.list([(partition, 0)]);
        let look = move || {
            let list = consumer
                .committed_offsets(wanted, ANSWER_TIME)
                .map_err(|error| describe(&error))?;
            Ok(list
                .elements()
                .first()
                .and_then(|it| u64::try_from(it.offset().to_raw()?).ok()))
        };
        tokio::task::spawn_blocking(look)
            .await
            .map_err(|error| error.to_string())?
    }

    /// Tells the broker, without waiting for it.
    pub fn store(&self, offsets: impl IntoIterator<Item = (u32, u64)>) {
        let _ = self.consumer.commit(&self.list(offsets), CommitMode::Async);
    }

    /// Stores where it stands, and waits for the broker.
    pub async fn store_now(&self) -> Result<(), String> {
        let consumer = self.consumer.clone();
        let offsets = self.list(self.positions());
        let commit = move || {
            consumer
                .commit(&offsets, CommitMode::Sync)
                .map_err(|error| describe(&error))
        };
        tokio::task::spawn_blocking(commit)
            .await
            .map_err(|error| error.to_string())?
    }

    /// For each partition, the offset after the last record that has been read.
    pub fn positions(&self) -> impl Iterator<Item = (u32, u64)> {
        self.cursors.iter().map(|(partition, cursor)| (*partition, cursor.next))
    }

    pub fn position(&self, partition: u32) -> u64 {
        self.cursors.get(&partition).map_or(0, |cursor| cursor.next)
    }

    /// How many records it has read, pieces counted singly.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Where another reader must start in order to miss nothing.
    pub fn resume_at(&self, partition: u32) -> u64 {
        self.cursors
            .get(&partition)
            .map_or(0, |cursor| cursor.assembler.resume_at(cursor.next))
    }

    /// What has come, once something has. It is empty if that was only a piece. Dropping the future loses nothing.
    pub async fn batch(&mut self) -> Vec<Received> {
        let consumer = self.consumer.clone();
        let first = loop {
            match consumer.recv().await {
                Ok(message) => break message,
                // librdkafka tries again by itself, and readiness reports a broker that is away.
                Err(error) => tracing::debug!("reading `{}`: {error}", self.topic),
            }
            tokio::time::sleep(RETRY / 10).await;
        };
        let more = std::iter::from_fn(|| consumer.recv().now_or_never()?.ok());
        let mut batch = Vec::new();
        let mut bytes = 0;
        for message in [first].into_iter().chain(more).take(BATCH_RECORDS) {
            (bytes, self.count) = (bytes + message.payload_len(), self.count + 1);
            let received = copy_of(&message, &self.topic);
            let cursor = self.cursors.entry(received.place.partition).or_default();
            cursor.next = received.offset + 1;
            batch.extend(if self.assembles {
                cursor.assembler.take(received)
            } else {
                Some(received)
            });
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        batch
    }
}

fn copy_of(message: &BorrowedMessage, topic: &str) -> Received {
    let copy = |bytes: Option<&[u8]>| Bytes::copy_from_slice(bytes.unwrap_or_default());
    let headers = message.headers().into_iter().flat_map(|headers| {
        // rdkafka panics on a name that is not UTF-8.
        let get = |index| catch_unwind(AssertUnwindSafe(|| headers.try_get(index))).ok().flatten();
        (0..headers.count())
            .filter_map(get)
            .map(|header| (header.key.to_owned(), copy(header.value)))
    });
    Received {
        place: Place {
            topic: topic.into(),
            partition: message.partition() as u32,
        },
        offset: message.offset() as u64,
        timestamp: message.timestamp().to_millis().unwrap_or(0).max(0) as u64,
        record: Record {
            key: copy(message.key()),
            value: copy(message.payload()),
            headers: headers.collect(),
        },
    }
}
