//! Questions and answers over topics that every process of a node reads. Whichever can answer does, and the first
//! answer counts. A question is for now, so nothing that was asked before a process started reaches it.

use super::{Broker, Bus, Place, Reader, Received, Record, Start, Topic};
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
    topic: Topic,
    pub place: Place,
    /// Each with the node that has been asked. Bounded by those who ask.
    waiting: Mutex<HashMap<Bytes, (String, oneshot::Sender<Bytes>)>>,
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
    pub(super) fn new(broker: Arc<Broker>, node: &str, topic: Topic) -> Self {
        Self {
            place: broker.place(node, topic, 0),
            topic,
            broker,
            waiting: Mutex::default(),
            taken: Arc::default(),
        }
    }

    /// Returns once the broker has the question.
    pub async fn ask(&self, node: &str, question: Vec<u8>) -> Result<Asked<'_>, String> {
        let to = self.broker.place(node, self.topic, 0);
        let record = Record::new(format!("{:032x}", fastrand::u128(..)), question).with(KIND, "question");
        let record = self.broker.sign(&to, record)?;
        let (sender, answer) = oneshot::channel();
        lock(&self.waiting).insert(record.key.clone(), (node.into(), sender));
        let asked = Asked {
            exchange: self,
            to,
            record,
            answer,
        };
        self.broker.send(&asked.to, &asked.record).await.map(|_| asked)
    }

    fn take_answer(&self, received: &Received) -> Result<(), String> {
        let id = &received.record.key;
        let Some(asked) = lock(&self.waiting).get(id).map(|(node, _)| node.clone()) else {
            return Ok(());
        };
        self.broker.check_sender(received, &asked)?;
        lock(&self.waiting)
            .remove(id)
            .map(|(_, waiter)| waiter.send(received.record.value.clone()));
        Ok(())
    }

    /// Whether this process is waiting for the answer to it.
    fn is_own(&self, id: &Bytes) -> bool {
        lock(&self.waiting).contains_key(id)
    }

    pub(super) async fn open(&self, bus: &Bus) -> Result<Reader, String> {
        Reader::at(&self.broker, &bus.node, &self.place, Start::End).await
    }

    /// `answer` is also told whether the question is this process's own.
    pub(super) async fn listen(&self, bus: &Bus, mut reader: Reader, answer: impl Fn(&Received, bool) -> Answering) {
        let room = Arc::new(Semaphore::new(MAX_BYTES_UNDER_WAY));
        loop {
            for received in reader.batch().await {
                let Record { key: id, value, .. } = &received.record;
                let answering = match received.record.header(KIND) {
                    Some("answer") => match self.take_answer(&received) {
                        Ok(()) => continue,
                        Err(reason) => Err(reason),
                    },
                    Some("question") if id.len() == 32 => answer(&received, self.is_own(id)),
                    _ => Err("it is neither a question nor an answer".into()),
                };
                let weight = value
                    .len()
                    .clamp(MAX_BYTES_UNDER_WAY / MAX_UNDER_WAY, MAX_BYTES_UNDER_WAY);
                match (answering, room.clone().try_acquire_many_owned(weight as u32)) {
                    (Err(reason), _) => bus.dead_letter(&received, &reason).await,
                    (Ok(answering), Ok(room)) if lock(&self.taken).insert(id) => {
                        let id = id.clone();
                        let broker = self.broker.clone();
                        let taken = self.taken.clone();
                        tokio::spawn(async move {
                            match answering.await {
                                Some((to, answer)) => {
                                    if let Ok(record) = broker.sign(&to, Record::new(id, answer).with(KIND, "answer")) {
                                        let _ = broker.send(&to, &record).await;
                                    }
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
