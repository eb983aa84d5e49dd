//! What a deployment's keys are for. A node seals its entries of the trace, so that those who carry them can neither
//! read nor forge them. And the wrapper's node issues warrants, which prove its word when another node passes it on.

use crate::id::digest;
use bytes::Bytes;
use prost::Message;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use selfserv_language::tables::{Key, Plan};
use selfserv_proto::trace::{Execution, Sealed, Trace};

fn cipher(key: &Key, instance: &str, sealed: &Sealed) -> Option<(LessSafeKey, Nonce)> {
    // A serial can come again after a restore, and the time after the clock is set back, but hardly both.
    let nonce = digest(&[
        instance.as_bytes(),
        &sealed.serial.to_be_bytes(),
        &sealed.at.to_be_bytes(),
    ])
    .to_be_bytes();
    let key = LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &key.0).ok()?);
    Some((key, Nonce::try_assume_unique_for_key(&nonce[..12]).ok()?))
}

/// An encoded trace with this one entry.
pub(crate) fn seal(plan: &Plan, instance: &str, execution: Execution) -> Bytes {
    let Some(key) = &plan.key else {
        return Trace {
            executions: vec![execution],
            ..Trace::default()
        }
        .encode_to_vec()
        .into();
    };
    let serial = execution.serial;
    let at = execution.ended_at;
    let mut bytes = execution.encode_to_vec();
    let sealed = Sealed {
        node: plan.node.clone(),
        serial,
        at,
        execution: Bytes::new(),
    };
    let done = cipher(key, instance, &sealed)
        .and_then(|(key, nonce)| key.seal_in_place_append_tag(nonce, Aad::empty(), &mut bytes).ok());
    let sealed = Vec::from_iter(done.map(|()| Sealed {
        execution: bytes.into(),
        ..sealed
    }));
    Trace {
        sealed,
        ..Trace::default()
    }
    .encode_to_vec()
    .into()
}

/// For the wrapper. Leaves out any execution that the node which it names has not sealed.
pub fn unseal(plan: &Plan, instance: &str, trace: Bytes) -> Bytes {
    let Some(keys) = plan
        .front
        .as_ref()
        .map(|front| &front.keys)
        .filter(|keys| !keys.is_empty())
    else {
        return trace;
    };
    let Trace {
        sealed, notifications, ..
    } = Trace::decode(trace).unwrap_or_default();
    let open = |sealed: Sealed| {
        let (key, nonce) = cipher(keys.get(&sealed.node)?, instance, &sealed)?;
        let mut bytes = sealed.execution.to_vec();
        let length = key.open_in_place(nonce, Aad::empty(), &mut bytes).ok()?.len();
        Execution::decode(Bytes::from(bytes).slice(..length))
            .ok()
            .filter(|execution| execution.provider == sealed.node)
    };
    let executions = sealed.into_iter().filter_map(open).collect();
    Trace {
        executions,
        notifications,
        sealed: Vec::new(),
    }
    .encode_to_vec()
    .into()
}

/// What the wrapper's node vouches for.
#[derive(Clone, Copy)]
pub enum Word<'a> {
    Started,
    Swept { path: &'a [u8], keeps_work: bool },
}

fn warrant(key: &Key, instance: &str, word: Word) -> u64 {
    let (kind, path) = match word {
        Word::Started => (0, &[][..]),
        Word::Swept { path, keeps_work } => (1 + u8::from(keeps_work), path),
    };
    digest(&[&key.0, instance.as_bytes(), &[kind], path]) as u64
}

/// One for each node. None anywhere but on the wrapper's.
pub fn warrants(plan: &Plan, instance: &str, word: Word) -> Vec<u64> {
    plan.front
        .iter()
        .flat_map(|front| front.keys.values())
        .map(|key| warrant(key, instance, word))
        .collect()
}

pub(crate) fn is_warranted(plan: &Plan, instance: &str, word: Word, warrants: &[u64]) -> bool {
    plan.key
        .as_ref()
        .is_none_or(|key| warrants.contains(&warrant(key, instance, word)))
}
