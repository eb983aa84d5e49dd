//! Questions and answers over topics that every process of a node reads. Whichever can answer does, and the first
//! answer counts. A question is for now, so nothing that was asked before a process started reaches it.

use super::{Broker, Bus, Place, Reader, Record, Start};
use crate::health::lock;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{Semaphore, oneshot};

/// The key of both is the question's id.
const KIND: &str = "selfserv-kind";
const FIRST_REPEAT: Duration = Duration::from_millis(500);
const LONGEST_REPEAT: Duration = Duration::from_secs(2);
/// Questions beyond these are ignored, and come again.
const MAX_UNDER_WAY: usize = 16_384;
const MAX_BYTES_UNDER_WAY: usize = 256 << 20;
const REMEMBERED: usize = 4 * MAX_UNDER_WAY;

/// An error if the question cannot be read. Otherwise perhaps an answer, and where it goes.
pub(super) type Answering = Result<BoxFuture<'static, Option<(Place, Vec<u8>)>>, String>;

pub(crate) struct Exchange {
    broker: Arc<Broker>,
    pub place: Place,
    /// Bounded by those who ask.
    waiting: Mutex<HashMap<Bytes, oneshot::Sender<Bytes>>>,
    taken: Arc<Mutex<Taken>>,
}

/// The questions that are being answered or lately have been, so that a repeat is not answered again.
#[derive(Default)]
struct Taken {
    ids: HashSet<Bytes>,
    order: VecDeque<Bytes>,
}

impl Taken {
    fn insert(&mut self, id: &Bytes) -> bool {
        if self.order.len() >= REMEMBERED {
            self.order.pop_front().map(|oldest| self.ids.remove(&oldest));
        }
        self.order.push_back(id.clone());
        self.ids.insert(id.clone())
    }
}

/// A question that has been asked.
pub(crate) struct Asked<'a> {
    exchange: &'a Exchange,
    to: Place,
    record: Record,
    answer: oneshot::Receiver<Bytes>,
}

impl Drop for Asked<'_> {
    fn drop(&mut self) {
        lock(&self.exchange.waiting).remove(&self.record.key);
    }
}

impl Asked<'_> {
    /// Asks again until an answer comes, since whoever could give one may have been away.
    pub async fn answer(mut self) -> Bytes {
        let mut pause = FIRST_REPEAT;
        loop {
            if let Ok(answer) = tokio::time::timeout(pause, &mut self.answer).await {
                return answer.unwrap_or_default();
            }
            let _ = self.exchange.broker.send(&self.to, &self.record).await;
            pause = (pause * 2).min(LONGEST_REPEAT);
        }
    }
}

impl Exchange {
    pub(super) fn new(broker: Arc<Broker>, place: Place) -> Self {
        Self { broker, place, waiting: Mutex::default(), taken: Arc::default() }
    }

    /// Returns once the broker has the question.
    pub async fn ask(&self, to: &Place, question: Vec<u8>) -> Result<Asked<'_>, String> {
        let record = Record::new(format!("{:032x}", fastrand::u128(..)), question).with(KIND, "question");
        let (sender, answer) = oneshot::channel();
        lock(&self.waiting).insert(record.key.clone(), sender);
        let asked = Asked { exchange: self, to: to.clone(), record, answer };
        self.broker.send(to, &asked.record).await.map(|_| asked)
    }

    /// Whether this process is waiting for the answer to it.
    fn is_own(&self, id: &Bytes) -> bool {
        lock(&self.waiting).contains_key(id)
    }

    pub(super) async fn open(&self, bus: &Bus) -> Result<Reader, String> {
        Reader::at(&self.broker, &bus.node, &self.place, Start::End).await
    }

    /// `answer` is also told whether the question is this process's own.
    pub(super) async fn listen(&self, bus: &Bus, mut reader: Reader, answer: impl Fn(Bytes, bool) -> Answering) {
        let room = Arc::new(Semaphore::new(MAX_BYTES_UNDER_WAY));
        loop {
            for received in reader.batch().await {
                let Record { key: id, value, .. } = &received.record;
                let answering = match received.record.header(KIND) {
                    Some("answer") => {
                        lock(&self.waiting).remove(id).map(|waiter| waiter.send(value.clone()));
                        continue;
                    }
                    Some("question") if id.len() == 32 => answer(value.clone(), self.is_own(id)),
                    _ => Err("it is neither a question nor an answer".into()),
                };
                let weight = value.len().clamp(MAX_BYTES_UNDER_WAY / MAX_UNDER_WAY, MAX_BYTES_UNDER_WAY);
                match (answering, room.clone().try_acquire_many_owned(weight as u32)) {
                    (Err(reason), _) => bus.dead_letter(&received, &reason).await,
                    (Ok(answering), Ok(room)) if lock(&self.taken).insert(id) => {
                        let (id, broker, taken) = (id.clone(), self.broker.clone(), self.taken.clone());
                        tokio::spawn(async move {
                            match answering.await {
                                Some((to, answer)) => {
                                    drop(broker.send(&to, &Record::new(id, answer).with(KIND, "answer")).await)
                                }
                                None => drop(lock(&taken).ids.remove(&id)),
                            }
                            drop(room);
                        });
                    }
                    _ => {}
                }
            }
        }
    }
}
