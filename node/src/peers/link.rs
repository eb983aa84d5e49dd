//! One partition's link to one destination, whatever carries it.

use crate::kafka::Presence;
use selfserv_proto::store::Parcel;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use tokio::sync::{mpsc, watch};

/// After this long out of reach, a freeze or the end of an instance no longer waits for a peer.
const GIVE_UP_MS: i64 = 2000;
const UP: i64 = i64::MAX;

/// The partition's end.
pub(crate) struct Link {
    /// Holds the same bytes as the partition's outbox, which bounds it.
    parcels: mpsc::UnboundedSender<Parcel>,
    pub state: Arc<LinkState>,
}

/// The carrier's end.
pub(crate) struct Outbox {
    pub parcels: mpsc::UnboundedReceiver<Parcel>,
    pub state: Arc<LinkState>,
}

pub(crate) struct LinkState {
    sent: AtomicU64,
    confirmed: watch::Sender<u64>,
    down_since: AtomicI64,
    /// With Kafka, a link that is up says nothing of the peer.
    presence: Option<Arc<Presence>>,
}

impl Link {
    pub fn new(presence: Option<Arc<Presence>>) -> (Self, Outbox) {
        let (sender, parcels) = mpsc::unbounded_channel();
        let (sent, confirmed) = Default::default();
        let state = Arc::new(LinkState {
            sent,
            confirmed,
            down_since: AtomicI64::new(crate::now()),
            presence,
        });
        (
            Self {
                parcels: sender,
                state: state.clone(),
            },
            Outbox { parcels, state },
        )
    }

    pub fn send(&self, parcel: Parcel) {
        self.state.sent.store(parcel.sequence, Relaxed);
        let _ = self.parcels.send(parcel);
    }
}

impl LinkState {
    pub fn confirmed(&self) -> u64 {
        *self.confirmed.borrow()
    }

    pub fn confirm(&self, sequence: u64) {
        self.confirmed.send_replace(sequence);
    }

    /// Returns when all that has been sent so far is confirmed.
    pub async fn flush(&self) {
        let sent = self.sent.load(Relaxed);
        let _ = self
            .confirmed
            .subscribe()
            .wait_for(|confirmed| *confirmed >= sent)
            .await;
    }

    pub fn is_up(&self) -> bool {
        self.down_since.load(Relaxed) == UP
    }

    pub fn set_up(&self, is_up: bool) {
        if is_up != self.is_up() {
            self.down_since.store(if is_up { UP } else { crate::now() }, Relaxed);
        }
    }

    pub fn is_given_up(&self) -> bool {
        match &self.presence {
            Some(presence) => presence.is_given_up(),
            None => crate::now().saturating_sub(self.down_since.load(Relaxed)) >= GIVE_UP_MS,
        }
    }
}
