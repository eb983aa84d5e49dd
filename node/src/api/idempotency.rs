//! Makes a command that is repeated under one idempotency key count once.
//!
//! A key holds for one command and one subject, such as one signal of one instance. The key of a command for an
//! instance is committed with its effect. Any other command does no harm if it is repeated at once, so it is carried out
//! first, and its key is then stored with its answer.

use super::extract::bad_request;
use crate::health::lock;
use crate::node::Node;
use crate::problem::Problem;
use crate::worker::{Ask, Identity, PartitionHandle, Request};
use prost::Message;
use selfserv_coordinator::id;
use selfserv_language::data::parse_value;
use selfserv_proto::facts::UsedKey;
use selfserv_proto::replica::{CommandKey, ForwardedRequest, forwarded_request};
use selfserv_proto::work::Order;
use selfserv_wrapper::Command;
use serde::{Serialize, de::DeserializeOwned};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

const MAX_KEY_BYTES: usize = 1024;
/// A longer answer is not kept, and its command is carried out again.
const MAX_ANSWER_BYTES: usize = 256 << 10;

pub(super) fn check_key(key: &[u8]) -> Result<(), Problem> {
    if (1..=MAX_KEY_BYTES).contains(&key.len()) {
        Ok(())
    } else {
        Err(bad_request(format!(
            "an idempotency key has 1 to {MAX_KEY_BYTES} bytes"
        )))
    }
}

/// The key in a header. The Idempotency-Key draft puts it in quotes, and most clients do not.
pub(super) fn key_in(header: &[u8]) -> Vec<u8> {
    unquoted(header)
        .filter(|key| !key.is_empty())
        .unwrap_or_else(|| header.into())
}

/// Nothing unless it is a string of RFC 8941.
fn unquoted(header: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = header.strip_prefix(b"\"")?.strip_suffix(b"\"")?.iter();
    let mut key = Vec::new();
    while let Some(byte) = bytes.next() {
        key.push(*match byte {
            b'\\' => bytes.next().filter(|escaped| b"\"\\".contains(escaped))?,
            b'"' => return None,
            _ => byte,
        });
    }
    Some(key)
}

pub(super) fn quoted(key: &[u8]) -> Vec<u8> {
    let mut header = vec![b'"'];
    for byte in key {
        if b"\"\\".contains(byte) {
            header.push(b'\\');
        }
        header.push(*byte);
    }
    header.push(b'"');
    header
}

/// A client that builds its JSON anew for a repeat may put the fields in another order.
fn sorted(json: &[u8]) -> Vec<u8> {
    let Ok(mut value) = parse_value(json) else {
        return json.into();
    };
    value.sort_all_objects();
    value.to_string().into()
}

/// The name of a command, and what it says.
fn describe(command: &Command) -> (String, Vec<u8>) {
    match command {
        Command::Signal(signal) => (format!("signal {}", signal.name), sorted(&signal.payload)),
        Command::Extend {
            state,
            element: Some(element),
        } => (format!("add {state}"), sorted(element)),
        Command::Extend { state, element: None } => (format!("close {state}"), Vec::new()),
        Command::Freeze => ("freeze".into(), Vec::new()),
        Command::Resume => ("resume".into(), Vec::new()),
        Command::Cancel { undoes } => ("cancel".into(), vec![u8::from(*undoes)]),
        Command::Resolve(resolution) => {
            let incident = resolution.incident.unwrap_or(0);
            let decision = resolution.decision.name();
            (
                format!("resolve {incident}"),
                [decision.as_bytes(), &sorted(&resolution.details)].concat(),
            )
        }
        Command::Raise(raise) => {
            let said = [&raise.data, &raise.handler, &raise.set]
                .map(|json| sorted(json))
                .join(&0);
            (format!("raise {} {} {}", raise.kind, raise.state, raise.trigger), said)
        }
        Command::Suspend(suspension) => (format!("suspend {suspension}"), Vec::new()),
        Command::Continue(suspension) => (format!("continue {suspension}"), Vec::new()),
        Command::Work(order) => {
            let person = order.actor.as_ref().map_or("", |actor| &actor.name);
            (
                format!("work {} {} {person}", order.item, order.action),
                Order {
                    form: sorted(&order.form).into(),
                    ..order.clone()
                }
                .encode_to_vec(),
            )
        }
    }
}

/// Lets a repeat wait for the first request, if that is still under way in this process.
#[derive(Default)]
pub(crate) struct KeysInUse(Mutex<HashMap<String, Weak<tokio::sync::Mutex<()>>>>);

impl KeysInUse {
    fn turn_for(&self, key: &CommandKey) -> Arc<tokio::sync::Mutex<()>> {
        let mut turns = lock(&self.0);
        turns.retain(|_, turn| turn.strong_count() > 0);
        let turn = turns.get(&key.id).and_then(Weak::upgrade).unwrap_or_default();
        turns.insert(key.id.clone(), Arc::downgrade(&turn));
        turn
    }
}

impl PartitionHandle {
    pub(super) async fn recall(&self, key: CommandKey) -> Result<Option<UsedKey>, Problem> {
        let (answer, answered) = tokio::sync::oneshot::channel();
        let _ = self.requests.send(Request::Recall(key, answer));
        answered.await.map_err(|_| Problem::stopping())
    }
}

impl Node {
    /// The same node, whose commands count once however often they are repeated with this key.
    pub fn with_idempotency_key(&self, key: &[u8]) -> Result<Self, Problem> {
        check_key(key)?;
        Ok(Self {
            parts: self.parts.clone(),
            idempotency_key: Some(key.into()),
        })
    }

    fn key_for(&self, subject: &str, command: &str, said: &[u8]) -> Option<CommandKey> {
        let id = id::of_key(subject, command, self.idempotency_key.as_deref()?);
        // With the id in it, the fingerprint does not show that two commands said the same.
        let fingerprint = id::digest(&[id.as_bytes(), said]).to_be_bytes().to_vec().into();
        Some(CommandKey { id, fingerprint })
    }

    pub(super) fn identity_of(&self, instance: &str, command: &Command) -> Option<Identity> {
        self.idempotency_key.as_ref()?;
        let (name, said) = describe(command);
        self.key_for(instance, &name, &said).map(Identity::Key)
    }

    /// For a command that has no instance. `work` gets a node with no key, and a repeat gets its first answer.
    pub(crate) async fn once<Answer, Work>(
        &self,
        command: &str,
        said: &[u8],
        work: impl FnOnce(Self) -> Work,
    ) -> Result<Answer, Problem>
    where
        Answer: Serialize + DeserializeOwned + Send + 'static,
        Work: Future<Output = Result<Answer, Problem>> + Send + 'static,
    {
        let node = Self {
            parts: self.parts.clone(),
            idempotency_key: None,
        };
        let work = work(node.clone());
        let key = self.key_for("", command, said);
        // Its own task, so that a client that hangs up cannot leave it half done.
        let task = tokio::spawn(async move {
            let Some(key) = key else { return work.await };
            let turn = node.parts.keys_in_use.turn_for(&key);
            let _turn = turn.lock().await;
            match node.recall(&key).await? {
                Some(used) if used.fingerprint != key.fingerprint => Err(Problem::key_reused()),
                Some(used) => serde_json::from_slice(&used.answer).map_err(Problem::internal),
                None => {
                    let answer = work.await?;
                    node.remember(key, &answer).await.map(|()| answer)
                }
            }
        });
        task.await.map_err(Problem::internal)?
    }

    async fn recall(&self, key: &CommandKey) -> Result<Option<UsedKey>, Problem> {
        let _admitted = self.admit()?;
        let partition = self
            .partition_of(&key.id)
            .ok_or_else(|| Problem::internal("a key has no partition"))?;
        if self.replica().is_some() {
            let ask = Some(forwarded_request::Ask::Recall(true));
            let key = Some(key.clone());
            return Ok(self
                .forward(ForwardedRequest {
                    partition,
                    ask,
                    key,
                    ..ForwardedRequest::default()
                })
                .await?
                .used_key);
        }
        self.parts
            .partition_handles
            .get(partition)
            .ok_or_else(Problem::stopping)?
            .recall(key.clone())
            .await
    }

    fn remember(&self, key: CommandKey, answer: &impl Serialize) -> impl Future<Output = Result<(), Problem>> + Send {
        let answer = serde_json::to_vec(answer)
            .ok()
            .filter(|json| json.len() <= MAX_ANSWER_BYTES);
        async move {
            let Some(answer) = answer else { return Ok(()) };
            self.route(&key.id.clone(), Ask::Remember(key, answer.into()), Duration::ZERO)
                .await
                .map(drop)
        }
    }
}

#[test]
fn a_key_is_the_same_in_quotes() {
    for key in [&br#"order 7"#[..], br#"a"b\c"#] {
        assert_eq!((key_in(key), key_in(&quoted(key))), (key.to_vec(), key.to_vec()));
    }
    for odd in [&br#"""#[..], br#""""#, br#""a"b""#, br#""a\n""#, br#""a\""#] {
        assert_eq!(key_in(odd), odd);
    }
}
