//! One node's clients of the cluster: writing records, and asking about topics.

use super::record::LONGEST_WRITING;
use super::settings::{self, MESSAGE_LIMIT, describe};
use super::{Place, RETRY, Record, Topic};
use crate::health::lock;
use crate::mesh::Kafka;
use crate::security::Credentials;
use rdkafka::admin::{AdminClient, AdminOptions};
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{DeliveryFuture, FutureProducer, FutureRecord, Producer as _};
use rdkafka::{ClientConfig, ClientContext, Offset, TopicPartitionList};
use selfserv_engine::persistence::Landing;
use std::ops::{Deref, Range};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub(super) const ANSWER_TIME: Duration = Duration::from_secs(5);
const USUAL_LIMIT: usize = 1_000_000;
const LOWEST_LIMIT: usize = 8 << 10;
/// For a record's key and headers, and the batch around it.
const OVERHEAD: usize = 4 << 10;

pub(crate) struct Broker {
    pub kafka: Kafka,
    pub(super) config: ClientConfig,
    pub(super) context: Context,
    pub(super) credentials: Option<Arc<Credentials>>,
    producer: Mutex<Arc<Producer>>,
    has_failed_to_trim: AtomicBool,
}

struct Producer {
    client: Detached<FutureProducer<Context>>,
    /// The largest record that the broker is thought to take.
    limit: usize,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Undelivered {
    #[error("it is larger than the broker allows")]
    TooLarge,
    /// It may be in the topic all the same.
    #[error("{0}")]
    Unsure(String),
}

/// Pieces on their way.
pub(super) struct Sent {
    pieces: Vec<DeliveryFuture>,
    producer: Arc<Producer>,
    since: Instant,
}

/// Keeps librdkafka's last complaint, which says more than the error of any one request.
#[derive(Clone, Default)]
pub(super) struct Context(Arc<Mutex<Option<(Instant, String)>>>);

impl ClientContext for Context {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        match facility {
            "FAIL" => {
                *lock(&self.0) = Some((
                    Instant::now(),
                    message.split_once("]: ").unwrap_or(("", message)).1.into(),
                ))
            }
            _ => tracing::debug!("librdkafka: {message}"),
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(Code::AllBrokersDown) && !reason.is_empty() {
            *lock(&self.0) = Some((Instant::now(), reason.into()));
        }
    }
}

impl ConsumerContext for Context {}

/// Closes its client on a thread of its own, since that blocks for as long as the broker is away.
pub(super) struct Detached<Client: Send + 'static>(Option<Client>);

impl<Client: Send + 'static> Detached<Client> {
    pub fn create<C: ClientContext>(config: &ClientConfig, context: C) -> Result<Self, String>
    where
        Client: FromClientConfigAndContext<C>,
    {
        config
            .create_with_context(context)
            .map(|client| Self(Some(client)))
            .map_err(|error| describe(&error))
    }

    pub async fn close(mut self) {
        let client = self.0.take();
        let (done, closed) = tokio::sync::oneshot::channel::<()>();
        let _ = std::thread::Builder::new().spawn(move || drop((client, done)));
        let _ = closed.await;
    }
}

impl<Client: Send + 'static> Deref for Detached<Client> {
    type Target = Client;

    fn deref(&self) -> &Client {
        self.0.as_ref().expect("it is taken only when this goes")
    }
}

impl<Client: Send + 'static> Drop for Detached<Client> {
    fn drop(&mut self) {
        let client = self.0.take();
        let _ = std::thread::Builder::new().spawn(move || drop(client));
    }
}

impl Producer {
    fn create(config: &ClientConfig, context: &Context, limit: usize) -> Result<Arc<Self>, String> {
        // The broker's limit is on a batch, and librdkafka does not split one that is refused.
        let batch = config
            .get("batch.size")
            .and_then(|size| size.parse().ok())
            .unwrap_or(USUAL_LIMIT)
            .min(limit);
        let client = Detached::create(config.clone().set("batch.size", batch.to_string()), context.clone())?;
        Ok(Arc::new(Self { client, limit }))
    }
}

pub(super) fn admin_options() -> AdminOptions {
    AdminOptions::new()
        .request_timeout(Some(ANSWER_TIME * 2))
        .operation_timeout(Some(ANSWER_TIME))
}

impl Broker {
    /// Connects in the background.
    pub fn new(kafka: &Kafka, node: &str, credentials: Option<Arc<Credentials>>) -> Result<Self, String> {
        let config = settings::for_clients(kafka, node);
        let context = Context::default();
        let limit = config
            .get(MESSAGE_LIMIT)
            .and_then(|limit| limit.parse().ok())
            .unwrap_or(USUAL_LIMIT);
        if limit < LOWEST_LIMIT {
            return Err(format!("Kafka's `{MESSAGE_LIMIT}` must be at least {LOWEST_LIMIT}"));
        }
        let producer = Producer::create(&config, &context, limit);
        let producer = Mutex::new(producer.map_err(|cause| format!("the Kafka settings cannot be used: {cause}"))?);
        Ok(Self {
            kafka: kafka.clone(),
            config,
            context,
            credentials,
            producer,
            has_failed_to_trim: AtomicBool::new(false),
        })
    }

    pub fn place(&self, node: &str, topic: Topic, partition: u32) -> Place {
        Place {
            topic: format!("{}.{node}.{}", self.kafka.prefix, topic.suffix()),
            partition,
        }
    }

    /// The largest value that one record can have.
    pub fn value_limit(&self) -> usize {
        lock(&self.producer).limit - OVERHEAD
    }

    pub(super) fn lower_limit(&self, limit: usize) {
        let producer = lock(&self.producer).clone();
        if limit.max(LOWEST_LIMIT) < producer.limit {
            self.replace(&producer, limit.max(LOWEST_LIMIT));
        }
    }

    /// Whether there is now another in its place.
    fn replace(&self, old: &Arc<Producer>, limit: usize) -> bool {
        let mut current = lock(&self.producer);
        if Arc::ptr_eq(&current, old)
            && let Ok(new) = Producer::create(&self.config, &self.context, limit)
        {
            if limit < old.limit {
                tracing::warn!(
                    "the Kafka broker does not take {} bytes at once, so the limit is now {limit}",
                    old.limit
                );
            }
            *current = new;
        }
        !Arc::ptr_eq(&current, old)
    }

    /// The error, and what librdkafka has lately complained of.
    pub(super) fn explain(&self, error: &KafkaError) -> String {
        match &*lock(&self.context.0) {
            Some((at, complaint)) if at.elapsed() < ANSWER_TIME * 8 => format!("{}; {complaint}", describe(error)),
            _ => describe(error),
        }
    }

    fn undelivered(&self, producer: &Arc<Producer>, error: &KafkaError) -> Undelivered {
        if matches!(
            error.rdkafka_error_code(),
            Some(Code::MessageSizeTooLarge | Code::MessageBatchTooLarge)
        ) {
            return Undelivered::TooLarge;
        }
        // After a timeout librdkafka raises its epoch, which some brokers then refuse for good.
        let is_disowned = matches!(
            error.rdkafka_error_code(),
            Some(
                Code::ProducerFenced
                    | Code::InvalidProducerEpoch
                    | Code::UnknownProducerId
                    | Code::OutOfOrderSequenceNumber
            )
        );
        if is_disowned || producer.client.client().fatal_error().is_some() {
            self.replace(producer, producer.limit);
        }
        Undelivered::Unsure(self.explain(error))
    }

    async fn enqueue_whole(
        &self,
        producer: &Arc<Producer>,
        (topic, partition): (&str, Option<u32>),
        record: &Record,
    ) -> Result<DeliveryFuture, Undelivered> {
        let since = Instant::now();
        loop {
            let headers = record.headers.iter().map(|(key, value)| Header {
                key,
                value: Some(&value[..]),
            });
            let headers = headers.fold(OwnedHeaders::new(), OwnedHeaders::insert);
            let whole = FutureRecord::to(topic)
                .key(&record.key[..])
                .payload(&record.value[..])
                .headers(headers);
            let whole = FutureRecord {
                partition: partition.map(|number| number as i32),
                ..whole
            };
            let error = match producer.client.send_result(whole) {
                Ok(delivery) => return Ok(delivery),
                Err((error, _)) => error,
            };
            if error.rdkafka_error_code() != Some(Code::QueueFull) || since.elapsed() > self.kafka.takeover {
                return Err(self.undelivered(producer, &error));
            }
            tokio::time::sleep(RETRY / 10).await;
        }
    }

    async fn delivered(&self, producer: &Arc<Producer>, delivery: DeliveryFuture) -> Result<u64, Undelivered> {
        let outcome = delivery
            .await
            .map_err(|_| Undelivered::Unsure("the producer has closed".into()))?;
        let delivery = outcome.map_err(|(error, _)| self.undelivered(producer, &error))?;
        u64::try_from(delivery.offset).map_err(|_| Undelivered::Unsure("the broker gave no offset".into()))
    }

    /// Records that are enqueued in order land in order, if they land.
    pub(super) async fn enqueue(&self, place: &Place, record: &Record) -> Result<Sent, Undelivered> {
        let producer = lock(&self.producer).clone();
        let since = Instant::now();
        let mut pieces = Vec::new();
        let around = record
            .headers
            .iter()
            .map(|(name, value)| name.len() + value.len())
            .sum::<usize>()
            + OVERHEAD / 4;
        for piece in record.pieces(
            producer.limit.saturating_sub(around.max(OVERHEAD)).max(1024),
            place.topic.ends_with(Topic::Registry.suffix()),
        ) {
            pieces.push(
                self.enqueue_whole(&producer, (&place.topic, Some(place.partition)), &piece)
                    .await?,
            );
        }
        Ok(Sent {
            pieces,
            producer,
            since,
        })
    }

    /// After `TooLarge`, the next attempt has smaller pieces.
    pub(super) async fn land(
        &self,
        Sent {
            pieces,
            producer,
            since,
        }: Sent,
    ) -> Result<Landing, Undelivered> {
        let mut landing = Landing {
            last: 0,
            offsets: pieces.len() as u64,
        };
        for piece in pieces {
            landing.last = match self.delivered(&producer, piece).await {
                Err(Undelivered::TooLarge)
                    if producer.limit == LOWEST_LIMIT
                        || !self.replace(&producer, (producer.limit / 2).max(LOWEST_LIMIT)) =>
                {
                    Err(Undelivered::Unsure(format!(
                        "the broker refuses even {} bytes as too large",
                        producer.limit
                    )))
                }
                outcome => outcome,
            }?;
        }
        if landing.offsets > 1 && since.elapsed() > LONGEST_WRITING {
            return Err(Undelivered::Unsure("its pieces took too long".into()));
        }
        Ok(landing)
    }

    /// In pieces if need be. After an error it may be in the topic all the same.
    pub async fn send(&self, place: &Place, record: &Record) -> Result<Landing, String> {
        loop {
            match self
                .land(self.enqueue(place, record).await.map_err(|error| error.to_string())?)
                .await
            {
                Err(Undelivered::TooLarge) => {}
                outcome => return outcome.map_err(|error| error.to_string()),
            }
        }
    }

    /// To a user's topic, whose readers know nothing of pieces. The key picks the partition.
    pub async fn publish(&self, topic: &str, record: &Record) -> Result<(), Undelivered> {
        let producer = lock(&self.producer).clone();
        self.delivered(&producer, self.enqueue_whole(&producer, (topic, None), record).await?)
            .await
            .map(drop)
    }

    async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&FutureProducer<Context>) -> Result<T, KafkaError> + Send + 'static,
    ) -> Result<T, String> {
        let producer = lock(&self.producer).clone();
        let answer = tokio::task::spawn_blocking(move || question(&producer.client)).await;
        answer
            .map_err(|error| error.to_string())?
            .map_err(|error| self.explain(&error))
    }

    /// The offsets that a partition holds.
    pub async fn bounds(&self, place: &Place) -> Result<Range<u64>, String> {
        let Place { topic, partition } = place.clone();
        let marks = self
            .ask(move |it| it.client().fetch_watermarks(&topic, partition as i32, ANSWER_TIME))
            .await?;
        Ok(marks.0.max(0) as u64..marks.1.max(0) as u64)
    }

    /// Fails if no broker answers. librdkafka's mock cluster has no controller, so requests for one only time out.
    pub(super) async fn has_controller(&self) -> Result<bool, String> {
        let id = self.ask(|it| Ok(it.client().fetch_cluster_id(ANSWER_TIME))).await?;
        id.map(|id| !id.starts_with("mockCluster"))
            .ok_or_else(|| self.explain(&KafkaError::Global(Code::AllBrokersDown)))
    }

    /// Asks about all, so that a mistyped name is not created.
    pub(super) async fn check_exists(&self, topic: &str) -> Result<(), String> {
        let name = topic.to_owned();
        let look = self.ask(move |it| {
            Ok(it
                .client()
                .fetch_metadata(None, ANSWER_TIME)?
                .topics()
                .iter()
                .any(|it| it.name() == name))
        });
        if look.await? {
            Ok(())
        } else {
            Err(format!("there is no topic `{topic}`, or this node may not see it"))
        }
    }

    /// Some brokers create a topic that is asked about.
    pub async fn partition_count(&self, topic: &str) -> Result<u32, String> {
        let name = topic.to_owned();
        let count = self.ask(move |producer| {
            let metadata = producer.client().fetch_metadata(Some(&name), ANSWER_TIME)?;
            match metadata
                .topics()
                .first()
                .map(|topic| (topic.error(), topic.partitions().len()))
            {
                Some((None, count @ 1..)) => Ok(count as u32),
                Some((Some(error), _)) => Err(KafkaError::MetadataFetch(error.into())),
                _ => Err(KafkaError::MetadataFetch(Code::UnknownTopicOrPartition)),
            }
        });
        count
            .await
            .map_err(|cause| format!("the topic `{topic}` cannot be used: {cause}"))
    }

    pub(super) fn admin(&self) -> Result<Detached<AdminClient<Context>>, String> {
        Detached::create(&self.config, Context::default())
    }

    /// Deletes the records before `offset`. A broker that cannot do so only uses more disk.
    pub(super) async fn trim(&self, place: &Place, offset: u64) {
        let trim = async {
            if !self.has_controller().await? {
                return Ok(());
            }
            let admin = self.admin()?;
            let mut offsets = TopicPartitionList::new();
            let added =
                offsets.add_partition_offset(&place.topic, place.partition as i32, Offset::Offset(offset as i64));
            added.map_err(|error| describe(&error))?;
            let deletion = admin.delete_records(&offsets, &admin_options());
            drop(offsets);
            let left = deletion.await.map_err(|error| describe(&error))?;
            left.elements()
                .iter()
                .try_for_each(|partition| partition.error())
                .map_err(|error| describe(&error))
        };
        if let Err(cause) = trim.await
            && !self.has_failed_to_trim.swap(true, Relaxed)
        {
            tracing::warn!("old records could not be deleted from {place}, so the topics may keep growing: {cause}");
        }
    }
}
