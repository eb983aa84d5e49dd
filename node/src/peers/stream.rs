//! A link over gRPC: streams one partition's outbox to one peer, and after any break reconnects and sends again
//! whatever has not been confirmed.

use super::{CONNECT_TIME, Link, Outbox, Peers};
use crate::worker::Tenure;
use selfserv_proto::peer::Batch;
use selfserv_proto::store::Parcel;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

const BATCH_BYTES: usize = 256 << 10;
const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const LONGEST_BACKOFF: Duration = Duration::from_secs(1);

impl Peers {
    pub fn open_link(self: &Arc<Self>, to: &str, partition: u32, tenure: &Arc<Tenure>) -> Link {
        if let Some(bus) = &self.bus {
            return bus.open_link(to, partition, tenure);
        }
        let (link, outbox) = Link::new(None);
        tenure.spawn(
            Sender {
                peers: self.clone(),
                to: to.into(),
                partition,
                outbox,
                unconfirmed: VecDeque::new(),
            }
            .run(),
        );
        link
    }
}

struct Sender {
    peers: Arc<Peers>,
    to: String,
    partition: u32,
    outbox: Outbox,
    unconfirmed: VecDeque<Parcel>,
}

impl Sender {
    async fn run(mut self) {
        let peers = self.peers.clone();
        let Some(peer) = peers.others.get(&self.to) else { return };
        let mut backoff = FIRST_BACKOFF;
        let mut told = String::new();
        loop {
            let is_back = peer.is_back.notified();
            let Err(cause) = self.stream().await else { return };
            if self.outbox.state.is_up() {
                self.outbox.state.set_up(false);
                (backoff, told) = (FIRST_BACKOFF, String::new());
            }
            // A peer that nothing waits for is free to be away.
            if cause != told
                && self.outbox.state.is_given_up()
                && !(self.unconfirmed.is_empty() && self.outbox.parcels.is_empty())
            {
                tracing::warn!(
                    "`{}` has messages for `{}`, which is out of reach: {cause}",
                    peers.node,
                    self.to
                );
                told = cause;
            }
            // Even a peer that has been heard from is not tried again at once, or two could spin on each other.
            tokio::time::sleep(FIRST_BACKOFF).await;
            let _ = tokio::time::timeout(backoff.mul_f64(0.5 + fastrand::f64() / 2.0), is_back).await;
            backoff = (backoff * 2).min(LONGEST_BACKOFF);
        }
    }

    /// Ends without an error only when the partition has gone.
    async fn stream(&mut self) -> Result<(), String> {
        let mut client = self.peers.connect(&self.to).await?;
        let (batches, queue) = mpsc::channel(2);
        let _ = batches.try_send(Batch {
            hello: Some(self.peers.hello(&self.to, self.partition)),
            ..Batch::default()
        });
        let opened = tokio::time::timeout(CONNECT_TIME, client.link(ReceiverStream::new(queue))).await;
        let mut receipts = opened
            .map_err(|_| "it does not answer")?
            .map_err(|status| super::cause_of(&status))?
            .into_inner();
        self.outbox.state.set_up(true);
        let mut sent = 0;
        let mut arrived = Vec::new();
        loop {
            tokio::select! {
                biased;
                receipt = receipts.message() => {
                    let sequence = receipt.map_err(|status| super::cause_of(&status))?.ok_or("it closed the link")?.sequence;
                    let count = self.unconfirmed.iter().take(sent).take_while(|parcel| parcel.sequence <= sequence).count();
                    if let Some(last) = self.unconfirmed.drain(..count).next_back() {
                        self.outbox.state.confirm(last.sequence);
                    }
                    sent -= count;
                }
                room = batches.reserve(), if sent < self.unconfirmed.len() => {
                    let batch = self.batch_from(sent);
                    sent += batch.envelopes.len();
                    room.map_err(|_| "it closed the link")?.send(batch);
                }
                count = self.outbox.parcels.recv_many(&mut arrived, 4096) => {
                    if count == 0 {
                        return Ok(());
                    }
                    self.unconfirmed.extend(arrived.drain(..));
                }
            }
        }
    }

    fn batch_from(&self, start: usize) -> Batch {
        let mut bytes = 0;
        let parcels = self.unconfirmed.range(start..).take_while(|parcel| {
            let has_room = bytes < BATCH_BYTES;
            bytes += parcel.content.len();
            has_room
        });
        Batch {
            hello: None,
            first: self.unconfirmed[start].sequence,
            envelopes: parcels.map(|parcel| parcel.content.clone()).collect(),
        }
    }
}
