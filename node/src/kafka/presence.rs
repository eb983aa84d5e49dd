//! Whether a peer is there. The broker takes messages for a node that is down, so the node itself is pinged, but
//! only while a partition wants to know.

use super::{Bus, RETRY};
use crate::peers::Peers;
use prost::Message;
use selfserv_proto::peer::{Question, question::About};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

const GIVE_UP: Duration = Duration::from_secs(3);
const INTERVAL: Duration = Duration::from_secs(1);
/// A peer that is away is watched for this long after the last inquiry. It then counts as present again.
const INTEREST: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct Presence {
    is_given_up: AtomicBool,
    is_wanted: AtomicBool,
    inquiry: Notify,
}

impl Presence {
    pub fn is_given_up(&self) -> bool {
        if !self.is_wanted.swap(true, Relaxed) {
            self.inquiry.notify_one();
        }
        self.is_given_up.load(Relaxed)
    }

    pub(super) fn was_heard_from(&self) {
        self.is_given_up.store(false, Relaxed);
    }
}

impl Bus {
    pub(super) async fn watch_peer(&self, peers: &Peers, peer: &str) {
        let presence = &self.presence[peer];
        let ping = Question {
            hello: Some(peers.hello(peer, 0)),
            about: Some(About::Ping(true)),
        }
        .encode_to_vec();
        let mut last_inquiry = Instant::now();
        loop {
            if presence.is_wanted.swap(false, Relaxed) {
                last_inquiry = Instant::now();
            } else if !presence.is_given_up.load(Relaxed) || last_inquiry.elapsed() > INTEREST {
                presence.was_heard_from();
                presence.inquiry.notified().await;
                continue;
            }
            // Silence is not the peer's while the broker is away.
            let Ok(asked) = self.questions.ask(peer, ping.clone()).await else {
                sleep(RETRY).await;
                continue;
            };
            if timeout(GIVE_UP, asked.answer()).await.is_ok() {
                presence.was_heard_from();
                sleep(INTERVAL).await;
            } else if self.broker.bounds(&self.questions.place).await.is_ok() {
                presence.is_given_up.store(true, Relaxed);
            }
        }
    }
}
