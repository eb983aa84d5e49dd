//! Connects a node to the broker, waiting for as long as that takes, and then keeps its readers going.

use super::exchange::Answering;
use super::topics::Obstacle;
use super::{Bus, RETRY, Reader, Received, Topic};
use crate::node::Node;
use futures_util::FutureExt;
use futures_util::future::join_all;
use prost::Message;
use selfserv_proto::STORE_FORMAT;
use selfserv_proto::peer::{Answer, Question, question::About};
use selfserv_proto::replica::ForwardedRequest;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{sleep, timeout};

const PART: &str = "the Kafka broker";
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// How long a starting process listens for another with its name.
const NAMESAKE_TIME: Duration = Duration::from_millis(400);

impl Bus {
    pub fn start(self: &Arc<Self>, node: &Node) {
        let (bus, node, health) = (self.clone(), node.clone(), node.parts.health.clone());
        health.set_waiting(PART, format!("connecting to Kafka at {}", self.broker.kafka.brokers));
        if self.replica.is_some() {
            health.set_waiting(super::group::PART, "waiting for its share of the partitions".into());
        }
        tokio::spawn(health.stopped.clone().run_until_cancelled_owned(async move {
            let Err(cause) = bus.run(&node).await else { return };
            health.fail(cause);
        }));
    }

    async fn run(self: &Arc<Self>, node: &Node) -> Result<(), String> {
        let (questions, forwarding) = self.overcome(node, || self.prepare()).await?;
        let shared = async {
            let Some((replica, forwarding)) = self.replica.as_ref().zip(forwarding) else {
                return;
            };
            let answer = |forwarded_request: &Received, _| self.answer_forwarded(node, forwarded_request);
            tokio::join!(
                replica.registry.follow(self, &node.parts),
                replica.forwarding.listen(self, forwarding, answer)
            );
        };
        let listen = self.questions.listen(self, questions, |question, is_own| {
            self.answer_question(node, question, is_own)
        });
        let work = async {
            let epoch = self.overcome(node, || self.introduce(node)).await?;
            node.parts.peers.set_epoch(epoch);
            let _ = self.epoch.set(epoch);
            node.parts.health.set_trouble(PART, None);
            let peers = join_all(
                self.presence
                    .keys()
                    .map(|peer| self.watch_peer(&node.parts.peers, peer)),
            );
            if self.replica.is_some() {
                let bus = self.clone();
                let member = node.clone();
                node.parts
                    .health
                    .leaving
                    .spawn(async move { bus.share_partitions(&member).await });
            }
            tokio::join!(
                self.watch_broker(node),
                self.follow_traces(&node.parts.repository),
                peers
            );
            Ok(())
        };
        tokio::select! {
            _ = async { tokio::join!(shared, listen) } => Ok(()),
            outcome = work => outcome,
        }
    }

    async fn overcome<T, Step>(&self, node: &Node, step: impl Fn() -> Step) -> Result<T, String>
    where
        Step: Future<Output = Result<T, Obstacle>>,
    {
        loop {
            match step().await {
                Ok(value) => return Ok(value),
                Err(Obstacle::Lasting(cause)) => return Err(cause),
                Err(Obstacle::Passing(cause)) => self.report(node, Some(cause)),
            }
            sleep(RETRY).await;
        }
    }

    fn report(&self, node: &Node, cause: Option<String>) {
        let trouble = cause.map(|cause| format!("work is waiting for Kafka at {}: {cause}", self.broker.kafka.brokers));
        node.parts.health.set_trouble(PART, trouble);
    }

    async fn prepare(&self) -> Result<(Reader, Option<Reader>), Obstacle> {
        self.prepare_topics().await?;
        let questions = self.questions.open(self).await.map_err(Obstacle::Passing)?;
        let Some(replica) = &self.replica else {
            return Ok((questions, None));
        };
        Ok((
            questions,
            Some(replica.forwarding.open(self).await.map_err(Obstacle::Passing)?),
        ))
    }

    /// Gives the node's epoch.
    async fn introduce(&self, node: &Node) -> Result<u64, Obstacle> {
        let name = &self.node;
        let parts = &node.parts;
        // Over gRPC the port keeps a second process out. Here two with journals of their own would do all work twice.
        let ping = Question {
            hello: Some(parts.peers.hello(name, 0)),
            about: Some(About::Ping(true)),
        };
        let asked = self
            .questions
            .ask(name, ping.encode_to_vec())
            .await
            .map_err(Obstacle::Passing)?;
        if let Ok(answer) = timeout(NAMESAKE_TIME, asked.answer()).await
            && !(self.replica.is_some() && Answer::decode(answer).is_ok_and(|answer| answer.is_replica))
        {
            let why = format!("another process is running as `{name}`; for several, each must have `replicas: true`");
            return Err(Obstacle::Lasting(why));
        }
        self.mark_trigger_starts(&parts.config.triggers).await;
        let Some(replica) = &self.replica else {
            return Ok(parts.folder.epoch);
        };
        let identity = replica.registry.identity().await.map_err(Obstacle::Passing)?;
        if identity.format != STORE_FORMAT {
            return Err(Obstacle::Lasting(format!(
                "the topics of `{name}` have format {}, and this version of selfserv reads format {STORE_FORMAT}",
                identity.format
            )));
        }
        let _ = parts.secret.set(identity.secret);
        parts
            .folder
            .bind_to(identity.epoch)
            .map_err(|error| Obstacle::Lasting(error.to_string()))?;
        let adopt = node.blocking(|node| node.parts.communities.adopt_mesh_file(&node.parts.config));
        adopt
            .await
            .map(|()| identity.epoch)
            .map_err(|problem| Obstacle::Passing(problem.detail))
    }

    async fn watch_broker(&self, node: &Node) {
        loop {
            sleep(WATCH_INTERVAL).await;
            self.report(node, self.broker.bounds(&self.questions.place).await.err());
        }
    }

    fn answer_question(self: &Arc<Self>, node: &Node, received: &Received, is_own: bool) -> Answering {
        let Question { hello, about } = Question::decode(received.record.value.clone())
            .map_err(|error| format!("its value is not a Question: {error}"))?;
        let (Some(hello), Some(about)) = (hello, about) else {
            return Err("its Question is of no known sort".into());
        };
        let is_namesake = hello.from == self.node && matches!(about, About::Ping(_));
        if !is_namesake && !self.presence.contains_key(&hello.from) {
            return Err(format!(
                "the mesh file of `{}` does not list the node `{:.200}`",
                self.node, hello.from
            ));
        }
        self.broker.check_sender(received, &hello.from)?;
        if let Some(presence) = self.presence.get(&hello.from) {
            presence.was_heard_from();
        }
        let bus = self.clone();
        let node = node.clone();
        let to = self.broker.place(&hello.from, Topic::Control, 0);
        let answering = async move {
            // Leases are in every replica's memory. Other changes are made once, by the holder of the first partition.
            let is_change = match &about {
                About::Install(_) | About::Withdraw(_) => true,
                About::Enrol(request) => !request.is_renewal,
                _ => false,
            };
            if is_own
                || !bus.is_connected()
                || (is_change
                    && !node
                        .parts
                        .partition_handles
                        .get(0)
                        .is_some_and(|it| it.tenure.is_safe_now()))
            {
                return None;
            }
            let answer = match is_namesake {
                true => Answer {
                    is_replica: bus.replica.is_some(),
                    ..Answer::default()
                },
                false => {
                    node.answer_peer(Question {
                        hello: Some(hello),
                        about: Some(about),
                    })
                    .await
                }
            };
            Some((to, answer.encode_to_vec()))
        };
        Ok(answering.boxed())
    }

    fn answer_forwarded(&self, node: &Node, received: &Received) -> Answering {
        self.broker.check_sender(received, &self.node)?;
        let forwarded_request = ForwardedRequest::decode(received.record.value.clone())
            .map_err(|error| format!("its value is not an Errand: {error}"))?;
        let node = node.clone();
        let to = self.own(Topic::ForwardedRequests, 0);
        Ok(async move { Some((to, node.run_forwarded(forwarded_request).await?.encode_to_vec())) }.boxed())
    }
}
