//! librdkafka's settings: the usual ones, the user's, and those that the guarantees rest on.

use crate::mesh::Kafka;
use rdkafka::ClientConfig;
use rdkafka::error::KafkaError;

pub(super) const MESSAGE_LIMIT: &str = "message.max.bytes";

const USUAL: [(&str, &str); 8] = [
    ("linger.ms", "0"),
    ("socket.nagle.disable", "true"),
    ("reconnect.backoff.max.ms", "1000"),
    ("queue.buffering.max.kbytes", "262144"),
    ("queued.max.messages.kbytes", "4096"),
    ("fetch.queue.backoff.ms", "10"),
    ("fetch.error.backoff.ms", "100"),
    // Some brokers sleep this long instead of answering when a record arrives.
    ("fetch.wait.max.ms", "40"),
];

/// With the values that are allowed, of which the first is used.
const FIXED: [(&str, &[&str]); 6] = [
    ("enable.idempotence", &["true"]),
    ("acks", &["all", "-1"]),
    ("request.required.acks", &["all", "-1"]),
    ("enable.auto.commit", &["false"]),
    ("enable.auto.offset.store", &["false"]),
    ("auto.offset.reset", &["earliest"]),
];

const OWN: [(&str, &str); 6] = [
    ("bootstrap.servers", "write `brokers`"),
    ("metadata.broker.list", "write `brokers`"),
    ("group.id", "groups are named after `prefix` and the node"),
    ("session.timeout.ms", "write `takeover`"),
    ("transactional.id", "no transactions are used"),
    ("enable.partition.eof", "remove it"),
];

/// Gives a message and a hint. Neither repeats the value, which may be a password.
pub(crate) fn check_setting(key: &str, value: &str) -> Result<(), (String, String)> {
    if let Some((_, hint)) = OWN.iter().find(|(own, _)| *own == key) {
        return Err((format!("the node sets `{key}` itself"), (*hint).into()));
    }
    if let Some((_, [usual, ..])) = FIXED
        .iter()
        .find(|(fixed, allowed)| *fixed == key && !allowed.contains(&value))
    {
        return Err((
            format!("`{key}` must be `{usual}`, or messages could be lost"),
            "remove it".into(),
        ));
    }
    match ClientConfig::new().set(key, value).create_native_config() {
        Err(error) => Err((
            describe(&error),
            "librdkafka's CONFIGURATION.md lists the settings".into(),
        )),
        Ok(_) => Ok(()),
    }
}

/// Without the value, which rdkafka's own text has.
pub(super) fn describe(error: &KafkaError) -> String {
    match error {
        KafkaError::ClientConfig(_, why, ..) | KafkaError::ClientCreation(why) => why.trim_matches('\0').into(),
        KafkaError::AdminOp(code) => code.to_string(),
        _ => error
            .rdkafka_error_code()
            .map_or(error.to_string(), |code| code.to_string()),
    }
}

/// For every sort of client. Each ignores what is meant for the others.
pub(super) fn for_clients(kafka: &Kafka, node: &str) -> ClientConfig {
    let mut config = ClientConfig::new();
    let takeover = kafka.takeover.as_millis();
    config.extend(USUAL.map(|(key, value)| (key.to_owned(), value.to_owned())));
    config.set("client.id", format!("selfserv-{node}"));
    config.set("heartbeat.interval.ms", (takeover / 10).to_string());
    // By then a replica has lost its partitions anyway.
    config.set("message.timeout.ms", takeover.max(5000).to_string());
    config.extend(kafka.settings.clone());
    config.extend(FIXED.map(|(key, allowed)| (key.to_owned(), allowed[0].to_owned())));
    config
        .set("bootstrap.servers", &kafka.brokers)
        .set("session.timeout.ms", takeover.to_string());
    // It is for the group alone.
    config.remove("group.instance.id");
    config
}
