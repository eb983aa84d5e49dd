//! Shares the partitions out among a node's replicas. The consumer group only says who should have which; it is the
//! claim in the journal that makes it so. So a replica works on through a rebalance, until it hears the outcome.

use super::broker::{Context, Detached};
use super::settings::describe;
use super::{Bus, RETRY, Topic, insist};
use crate::node::Node;
use futures_util::future::join_all;
use rdkafka::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext, Rebalance, StreamConsumer};
use selfserv_engine::persistence::{SharedJournal, StorageError};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::timeout;

const LEAVING_TIME: Duration = Duration::from_secs(2);
pub(super) const PART: &str = "the consumer group";
const INSTANCE_ID: &str = "group.instance.id";

/// This replica's partitions. Nothing until the group has spoken.
type Assignment = Option<BTreeSet<u32>>;

struct Member {
    assignment: watch::Sender<Assignment>,
    context: Context,
}

impl ClientContext for Member {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.context.log(level, facility, message);
    }
}

impl ConsumerContext for Member {
    fn post_rebalance(&self, consumer: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        if let (Rebalance::Assign(_), Ok(assigned)) = (rebalance, consumer.assignment()) {
            // Each partition has a reader of its own, which starts where the journal says.
            let _ = consumer.pause(&assigned);
            self.assignment.send_replace(Some(
                assigned.elements().iter().map(|it| it.partition() as u32).collect(),
            ));
        }
    }
}

impl Bus {
    pub(super) async fn share_partitions(self: &Arc<Self>, node: &Node) {
        let assignment = watch::Sender::new(None);
        let doubts = watch::Sender::new(false);
        let numbers = || 0..self.partitions;
        let waited = join_all(numbers().map(|number| self.has_waited_for_us(node, number))).await;
        let resumed: BTreeSet<u32> = numbers().filter(|number| waited[*number as usize]).collect();
        let keep =
            |number| self.keep_partition(node, number, resumed.contains(&number), assignment.subscribe(), &doubts);
        let readiness = node.parts.health.draining.run_until_cancelled(async {
            let are_running = |ours: &BTreeSet<u32>| {
                ours.iter()
                    .all(|number| node.parts.partition_handles.get(*number).is_some())
            };
            while !assignment
                .borrow()
                .as_ref()
                .map_or(!resumed.is_empty() && are_running(&resumed), are_running)
            {
                tokio::time::sleep(RETRY / 10).await;
            }
            node.parts.health.set_trouble(PART, None);
        });
        tokio::join!(
            join_all(numbers().map(keep)),
            self.stay_in_group(node, &assignment, &doubts),
            readiness
        );
    }

    fn join(&self, assignment: &watch::Sender<Assignment>) -> Result<Detached<StreamConsumer<Member>>, String> {
        let kafka = &self.broker.kafka;
        let mut config = self.broker.config.clone();
        config.set("group.id", format!("{}.{}", kafka.prefix, self.node));
        config.extend(
            kafka
                .settings
                .get(INSTANCE_ID)
                .map(|id| (INSTANCE_ID.to_owned(), id.clone())),
        );
        // It is also how long a broker lets a rebalance wait for a member that has gone.
        if config.get("max.poll.interval.ms").is_none() {
            config.set("max.poll.interval.ms", (kafka.takeover * 2).as_millis().to_string());
        }
        let member = Member {
            assignment: assignment.clone(),
            context: self.broker.context.clone(),
        };
        let consumer = Detached::<StreamConsumer<Member>>::create(&config, member)?;
        consumer
            .subscribe(&[&self.own(Topic::Inbox, 0).topic])
            .map_err(|error| describe(&error))?;
        Ok(consumer)
    }

    /// Joins anew whenever a partition is in doubt, which makes the group say again who has which.
    async fn stay_in_group(&self, node: &Node, assignment: &watch::Sender<Assignment>, doubts: &watch::Sender<bool>) {
        let health = &node.parts.health;
        while !health.stopped.is_cancelled() {
            let consumer = insist(async || self.join(assignment).inspect_err(|cause| health.fail(cause.clone()))).await;
            let poll = async {
                let mut told = String::new();
                loop {
                    let Err(error) = consumer.recv().await else { continue };
                    let cause = describe(&error);
                    if cause != std::mem::replace(&mut told, cause.clone()) {
                        tracing::warn!("`{}` has trouble with its consumer group: {cause}", self.node);
                    }
                    if consumer.client().fatal_error().is_some() {
                        return tokio::time::sleep(self.broker.kafka.takeover).await;
                    }
                }
            };
            let doubt = async {
                let _ = assignment.subscribe().changed().await;
                doubts.send_replace(false);
                let _ = doubts.subscribe().wait_for(|is_in_doubt| *is_in_doubt).await;
            };
            tokio::select! {
                () = poll => {}
                () = doubt => {}
                () = health.stopped.cancelled() => {}
            }
            let _ = timeout(LEAVING_TIME, consumer.close()).await;
        }
    }

    async fn keep_partition(
        self: &Arc<Self>,
        node: &Node,
        number: u32,
        mut resumes: bool,
        mut assignment: watch::Receiver<Assignment>,
        doubts: &watch::Sender<bool>,
    ) {
        let is_ours = |assignment: &Assignment| assignment.as_ref().is_some_and(|ours| ours.contains(&number));
        let keep = async {
            loop {
                if !std::mem::take(&mut resumes) {
                    let _ = assignment.wait_for(is_ours).await;
                }
                let taker = node.clone();
                match tokio::task::spawn_blocking(move || taker.take_over(number)).await {
                    Ok(Ok(handle)) => {
                        tracing::info!("`{}` has taken partition {number}", self.node);
                        let is_revoked = |assignment: &Assignment| assignment.is_some() && !is_ours(assignment);
                        let revoked = async { drop(assignment.wait_for(is_revoked).await) };
                        if handle.tenure.ended.run_until_cancelled(revoked).await.is_some() {
                            handle.stop().await;
                            tracing::info!("`{}` has handed over partition {number}", self.node);
                            continue;
                        }
                    }
                    Ok(Err(StorageError::Superseded(why))) => {
                        tracing::warn!("`{}` could not take partition {number}: {why}", self.node)
                    }
                    Ok(Err(error)) => return node.parts.health.fail(error.to_string()),
                    Err(error) => return node.parts.health.fail(error.to_string()),
                }
                // To claim it again on the strength of an old assignment would fence its rightful owner.
                assignment.mark_unchanged();
                while timeout(self.broker.kafka.takeover, assignment.changed()).await.is_err() {
                    doubts.send_replace(true);
                }
            }
        };
        node.parts.health.draining.run_until_cancelled(keep).await;
    }

    /// A replica that has restarted goes on at once with what nobody has claimed since.
    async fn has_waited_for_us(self: &Arc<Self>, node: &Node, number: u32) -> bool {
        let Some(epoch) = node.parts.folder.last_tenure(number) else {
            return false;
        };
        let log = self.logs(number).commits;
        let look = tokio::task::spawn_blocking(move || SharedJournal::was_last_written_in(&*log, epoch));
        matches!(look.await, Ok(Ok(true)))
    }
}
