//! A node's topics: their names, and making or checking them at the start.

use super::Bus;
use super::broker::admin_options;
use super::settings::MESSAGE_LIMIT;
use rdkafka::admin::{NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Topic {
    Inbox,
    Control,
    Traces,
    Dead,
    Journal,
    Snapshots,
    Registry,
    ForwardedRequests,
}

/// One partition of a topic.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub topic: String,
    pub partition: u32,
}

impl std::fmt::Display for Place {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "`{}` (partition {})", self.topic, self.partition)
    }
}

/// Why the node cannot connect.
pub(super) enum Obstacle {
    Passing(String),
    Lasting(String),
}

type Configuration = &'static [(&'static str, &'static str)];

const KEPT: Configuration = &[
    ("cleanup.policy", "delete"),
    ("retention.ms", "-1"),
    ("retention.bytes", "-1"),
];
const FLEETING: Configuration = &[
    ("cleanup.policy", "delete"),
    ("retention.ms", "600000"),
    ("segment.ms", "600000"),
];

impl Topic {
    const OF_PEERS: [Self; 2] = [Self::Inbox, Self::Control];
    const OF_ALL: [Self; 4] = [Self::Inbox, Self::Control, Self::Traces, Self::Dead];
    const OF_REPLICAS: [Self; 4] = [Self::Journal, Self::Snapshots, Self::Registry, Self::ForwardedRequests];

    pub fn suffix(self) -> &'static str {
        match self {
            Self::Inbox => "inbox",
            Self::Control => "control",
            Self::Traces => "traces",
            Self::Dead => "dead",
            Self::Journal => "journal",
            Self::Snapshots => "snapshots",
            Self::Registry => "registry",
            Self::ForwardedRequests => "errands",
        }
    }

    /// The others use their first partition, however many they have.
    fn is_partitioned(self) -> bool {
        matches!(self, Self::Inbox | Self::Traces | Self::Journal | Self::Snapshots)
    }

    fn configuration(self) -> Configuration {
        match self {
            Self::Inbox | Self::Traces | Self::Journal | Self::Snapshots => KEPT,
            Self::Control | Self::ForwardedRequests => FLEETING,
            Self::Registry => &[("cleanup.policy", "compact")],
            Self::Dead => &[("cleanup.policy", "delete")],
        }
    }

    /// What is wrong with a topic's configuration, of which `value` gives what the broker has told.
    fn check(self, name: &str, value: impl Fn(&str) -> Option<String>) -> Result<(), String> {
        let policy = value("cleanup.policy").unwrap_or("delete".into());
        if self.is_partitioned() && policy.contains("compact") {
            return Err(format!(
                "the topic `{name}` is compacted, which would lose records: set cleanup.policy=delete"
            ));
        }
        let is_limited = |key: &&str| policy.contains("delete") && value(key).is_some_and(|limit| limit != "-1");
        match (self, ["retention.ms", "retention.bytes"].into_iter().find(is_limited)) {
            (Self::Journal | Self::Snapshots | Self::Registry, Some(key)) => {
                return Err(format!(
                    "the retention of the topic `{name}` could remove what is in use: set {key}=-1"
                ));
            }
            (Self::Inbox, Some(key)) => {
                tracing::warn!("`{name}` has a {key}: what this node has not read by then is lost")
            }
            _ => {}
        }
        Ok(())
    }
}

impl Bus {
    /// Makes the peers' topics too if it may, so that messages can wait there for a node that has never run.
    pub(super) async fn prepare_topics(&self) -> Result<(), Obstacle> {
        let broker = &self.broker;
        let has_controller = broker.has_controller().await.map_err(Obstacle::Passing)?;
        let named = |node: &str, topic| (topic, broker.place(node, topic, 0).topic);
        let own = Topic::OF_ALL
            .into_iter()
            .chain(self.replica.iter().flat_map(|_| Topic::OF_REPLICAS));
        let own: Vec<_> = own.map(|topic| named(&self.node, topic)).collect();
        let others: Vec<_> = self
            .presence
            .keys()
            .flat_map(|peer| Topic::OF_PEERS.map(|it| named(peer, it)))
            .collect();
        // First, since a topic that a broker makes because it was asked about has the wrong partitions.
        let refusals = if has_controller {
            self.create_topics(&[&own[..], &others].concat()).await?
        } else {
            Vec::new()
        };
        for ((topic, name), is_own) in own
            .iter()
            .map(|it| (it, true))
            .chain(others.iter().map(|it| (it, false)))
        {
            let refusal = refusals
                .iter()
                .find(|(of, code)| of == name && *code != Code::TopicAlreadyExists);
            match broker.partition_count(name).await {
                Ok(count) if topic.is_partitioned() && count != self.partitions => {
                    return Err(Obstacle::Lasting(format!(
                        "the topic `{name}` has {count} partitions, and the mesh has {}. An instance's id picks its \
                         partition, so the two must agree: put `partitions: {count}` in the mesh file, or use another `prefix`",
                        self.partitions
                    )));
                }
                Err(cause) if is_own => {
                    let refusal = refusal.map(|(_, code)| format!("; it could not be created: {code}"));
                    return Err(Obstacle::Passing(cause + &refusal.unwrap_or_default()));
                }
                _ => {}
            }
        }
        if has_controller {
            self.check_configurations(&own).await
        } else {
            Ok(())
        }
    }

    /// Gives those that the broker did not create, and why.
    async fn create_topics(&self, topics: &[(Topic, String)]) -> Result<Vec<(String, Code)>, Obstacle> {
        let broker = &self.broker;
        let admin = self.broker.admin().map_err(Obstacle::Lasting)?;
        let replication = broker.kafka.replication.map_or(-1, |count| count as i32);
        let limit = broker
            .config
            .get(MESSAGE_LIMIT)
            .map(|limit| ("max.message.bytes", limit));
        let retention = self.retention.map(|time| time.as_millis().to_string());
        let new = topics.iter().map(|(topic, name)| {
            let partitions = if topic.is_partitioned() {
                self.partitions as i32
            } else {
                1
            };
            let own = |(key, usual)| match (&retention, topic, key) {
                (Some(retention), Topic::Traces, "retention.ms") => (key, retention.as_str()),
                _ => (key, usual),
            };
            let config = topic.configuration().iter().copied().map(own).chain(limit).collect();
            NewTopic {
                config,
                ..NewTopic::new(name, partitions, TopicReplication::Fixed(replication))
            }
        });
        let new: Vec<NewTopic> = new.collect();
        match admin.create_topics(&new, &admin_options()).await {
            Ok(outcomes) => Ok(outcomes.into_iter().filter_map(Result::err).collect()),
            Err(KafkaError::AdminOp(Code::UnsupportedFeature)) => Ok(Vec::new()),
            Err(error) => Err(Obstacle::Passing(format!(
                "topics cannot be created: {}",
                broker.explain(&error)
            ))),
        }
    }

    /// A broker may be unable or unwilling to tell.
    async fn check_configurations(&self, topics: &[(Topic, String)]) -> Result<(), Obstacle> {
        let broker = &self.broker;
        let admin = self.broker.admin().map_err(Obstacle::Lasting)?;
        for (topic, name) in topics {
            let wanted = [ResourceSpecifier::Topic(name)];
            let described = admin.describe_configs(&wanted, &admin_options());
            let Some(Ok(resource)) = described.await.ok().and_then(|mut all| all.pop()) else {
                break;
            };
            let value = |key: &str| resource.get(key)?.value.clone();
            topic.check(name, value).map_err(Obstacle::Lasting)?;
            if let Some(it) = value("max.message.bytes").and_then(|it| it.parse().ok()) {
                broker.lower_limit(it);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Topic;

    #[test]
    fn a_topic_that_could_lose_what_is_in_use_is_refused() {
        let check = |topic: Topic, configuration: &[(&str, &str)]| {
            topic
                .check("t", |key| {
                    configuration.iter().find(|it| it.0 == key).map(|it| it.1.into())
                })
                .err()
        };
        let week = ("retention.ms", "604800000");
        assert!(check(Topic::Journal, &[week]).unwrap().contains("set retention.ms=-1"));
        assert!(
            check(Topic::Snapshots, &[("retention.bytes", "9")])
                .unwrap()
                .contains("set retention.bytes=-1")
        );
        assert!(check(Topic::Registry, &[week, ("cleanup.policy", "compact,delete")]).is_some());
        assert!(
            check(Topic::Inbox, &[("cleanup.policy", "compact")])
                .unwrap()
                .contains("compacted")
        );
        assert_eq!(check(Topic::Registry, &[week, ("cleanup.policy", "compact")]), None);
        assert_eq!(check(Topic::Traces, &[week]), None);
        assert_eq!(check(Topic::Journal, Topic::Journal.configuration()), None);
    }
}
