//! Writes one partition's outbox to a peer's inbox, or to the traces topic. A parcel is confirmed once the broker has it.

use super::stamp::Stamp;
use super::{Bus, Place, RETRY, Record, Topic, Undelivered};
use crate::bindings::traceparent_in;
use crate::peers::{Link, Outbox};
use crate::worker::Tenure;
use prost::Message;
use selfserv_coordinator::span;
use selfserv_engine::REPOSITORY;
use selfserv_proto::flow::Envelope;
use selfserv_proto::store::Parcel;
use selfserv_proto::trace::Update;
use std::collections::VecDeque;
use std::sync::Arc;

/// How much of one outbox is with the producer at a time.
const WINDOW_PARCELS: usize = 2048;
const WINDOW_BYTES: usize = 1 << 20;

struct Sender {
    bus: Arc<Bus>,
    place: Place,
    outbox: Outbox,
    tenure: Arc<Tenure>,
    unconfirmed: VecDeque<Parcel>,
}

impl Bus {
    pub fn open_link(self: &Arc<Self>, to: &str, partition: u32, tenure: &Arc<Tenure>) -> Link {
        let place = match to {
            REPOSITORY => self.own(Topic::Traces, partition),
            _ => self.broker.place(to, Topic::Inbox, partition),
        };
        let (link, outbox) = Link::new(self.presence.get(to).cloned());
        tenure.spawn(
            Sender {
                bus: self.clone(),
                place,
                outbox,
                tenure: tenure.clone(),
                unconfirmed: VecDeque::new(),
            }
            .run(),
        );
        link
    }
}

/// Keyed by its instance, with what a subscriber can use without decoding it.
fn record_of(Parcel { to, content, .. }: &Parcel) -> Record {
    if to == REPOSITORY {
        let Update { instance, summary, .. } = Update::decode(content.clone()).unwrap_or_default();
        let record = Record::new(instance, content.clone());
        return summary
            .into_iter()
            .fold(record, |record, it| record.with("selfserv-status", it.status().name()));
    }
    let Envelope { instance, header, .. } = Envelope::decode(content.clone()).unwrap_or_default();
    let context = header.map(|header| {
        let span = if header.deployment.is_empty() {
            header.parent_span
        } else {
            span::of_instance(&instance)
        };
        traceparent_in(&header.trace_id, span, !header.is_unsampled)
    });
    context
        .into_iter()
        .fold(Record::new(instance, content.clone()), |record, it| {
            record.with("traceparent", it)
        })
}

impl Sender {
    async fn run(mut self) {
        let epoch = *self.bus.epoch.wait().await;
        let mut arrived = Vec::new();
        let mut told = false;
        self.outbox.state.set_up(true);
        loop {
            let parcels = &mut self.outbox.parcels;
            if (self.unconfirmed.is_empty() || !parcels.is_empty())
                && parcels.recv_many(&mut arrived, usize::MAX).await == 0
            {
                return;
            }
            self.unconfirmed.extend(arrived.drain(..));
            self.tenure.is_safe().await;
            let outcome = self.send_window(epoch).await;
            self.outbox.state.set_up(outcome.is_ok());
            match outcome {
                Ok(()) => told = false,
                Err(cause) => {
                    if !matches!(cause, Undelivered::TooLarge) && !std::mem::replace(&mut told, true) {
                        tracing::warn!("`{}` has records waiting for {}: {cause}", self.bus.node, self.place);
                    }
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    }

    async fn send_window(&mut self, epoch: u64) -> Result<(), Undelivered> {
        let broker = &self.bus.broker;
        let window = self.unconfirmed.front().map_or(0, |first| first.sequence);
        let mut sent = Vec::new();
        let mut bytes = 0;
        let mut outcome = Ok(());
        for parcel in self.unconfirmed.iter().take(WINDOW_PARCELS) {
            let record = Stamp {
                from: &self.bus.node,
                epoch,
                sequence: parcel.sequence,
                window,
            }
            .put_on(record_of(parcel));
            let record = broker.sign(&self.place, record).map_err(Undelivered::Unsure)?;
            outcome = broker
                .enqueue(&self.place, &record)
                .await
                .map(|on_its_way| sent.push(on_its_way));
            bytes += parcel.content.len();
            if outcome.is_err() || bytes >= WINDOW_BYTES {
                break;
            }
        }
        for on_its_way in sent {
            broker.land(on_its_way).await?;
            if let Some(parcel) = self.unconfirmed.pop_front() {
                self.outbox.state.confirm(parcel.sequence);
            }
        }
        outcome
    }
}
