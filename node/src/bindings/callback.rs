//! What lets a service or a worker answer a call later: the call's name, and a secret that is stored with it.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use bytes::Bytes;
use prost::Message;
use selfserv_coordinator::CallOrder;
use selfserv_proto::flow::CallId;

pub(crate) struct Ticket {
    pub instance: String,
    pub id: CallId,
    pub secret: Bytes,
    /// For a worker: which claim of the task this is.
    pub claim: Option<u64>,
}

/// With no randomness to be had, the call gets no secret, and no callback can end it.
pub(super) fn new_secret() -> Option<Bytes> {
    let mut secret = vec![0; 18];
    getrandom::fill(&mut secret)
        .inspect_err(|error| tracing::error!("cannot make a callback: {error}"))
        .ok()?;
    Some(secret.into())
}

impl Ticket {
    pub(super) fn of(order: &CallOrder, claim: Option<u64>) -> Self {
        Self {
            instance: order.instance.clone(),
            id: order.id.clone(),
            secret: order.secret.clone(),
            claim,
        }
    }

    pub fn parse(token: &str) -> Option<Self> {
        let mut parts = token.splitn(4, '.');
        let instance = parts.next()?;
        let id = parts.next()?;
        let secret = parts.next()?;
        Some(Self {
            instance: instance.into(),
            id: CallId::decode(&BASE64.decode(id).ok()?[..]).ok()?,
            secret: BASE64.decode(secret).ok()?.into(),
            claim: parts.next().map(str::parse).transpose().ok()?,
        })
    }

    pub fn path(&self) -> String {
        let id = BASE64.encode(self.id.encode_to_vec());
        let secret = BASE64.encode(&self.secret);
        let claim = self.claim.map_or(String::new(), |claim| format!(".{claim}"));
        format!("/v1/callbacks/{}.{id}.{secret}{claim}", self.instance)
    }
}

#[test]
fn no_token_makes_its_reader_panic() {
    selfserv_garbling::assert_survives_garbling(
        |_| "01ma92wkqnwqktwznj2bhhhpyk.EAEYAg.c2VjcmV0.7".into(),
        |bytes| Ticket::parse(&String::from_utf8_lossy(bytes)).is_some(),
    );
}
