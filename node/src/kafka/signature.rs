//! Anyone who may write to a topic can put any name in a header. So in a mesh with TLS, a node signs its records with
//! its key, and sends its certificates along.

use super::{Broker, Place, Received, Record};
use crate::security::Credentials;
use sha2::{Digest, Sha256};

const SIGNATURE: &str = "selfserv-signature";
/// One for each of the chain, in order.
const CERTIFICATE: &str = "selfserv-certificate";
const MAX_CHAIN: usize = 8;
/// A record may wait in a topic while its certificate expires. It is judged as of its own time, up to this long ago.
const GRACE_MS: u64 = 7 * 86_400_000;

/// Covers where it is, and all that the node reads of it.
fn message(place: &Place, record: &Record) -> Vec<u8> {
    let is_covered =
        |(name, _): &&(String, _)| name.starts_with("selfserv-") && name != SIGNATURE && name != CERTIFICATE;
    let headers = record
        .headers
        .iter()
        .filter(is_covered)
        .flat_map(|(name, value)| [name.as_bytes(), value]);
    let parts = [place.topic.as_bytes(), &record.key, &record.value]
        .into_iter()
        .chain(headers);
    let start = Sha256::new().chain_update(place.partition.to_be_bytes());
    let digest = parts.fold(start, |hash, part| {
        hash.chain_update((part.len() as u64).to_be_bytes()).chain_update(part)
    });
    [b"selfserv record\0", &digest.finalize()[..]].concat()
}

impl Broker {
    pub(super) fn sign(&self, place: &Place, record: Record) -> Result<Record, String> {
        let Some(credentials) = &self.credentials else {
            return Ok(record);
        };
        let (signature, own) = credentials.sign(&message(place, &record))?;
        Ok(own.cert.iter().fold(record.with(SIGNATURE, signature), |record, it| {
            record.with(CERTIFICATE, it.to_vec())
        }))
    }

    pub(super) fn check_sender(
        &self,
        Received {
            place,
            record,
            timestamp,
            ..
        }: &Received,
        node: &str,
    ) -> Result<(), String> {
        let Some(credentials) = &self.credentials else {
            return Ok(());
        };
        let all = |wanted| {
            record
                .headers
                .iter()
                .filter(move |(name, _)| name == wanted)
                .map(|(_, value)| &value[..])
        };
        let chain: Vec<_> = all(CERTIFICATE).take(MAX_CHAIN).map(Into::into).collect();
        let (Some(own), Some(signature)) = (chain.first(), all(SIGNATURE).next()) else {
            return Err("it is not signed".into());
        };
        let now = crate::now() as u64;
        credentials.verify(
            &chain,
            node,
            (*timestamp).clamp(now.saturating_sub(GRACE_MS), now) / 1000,
        )?;
        let is_sound = Credentials::check_signature(own, &message(place, record), signature);
        if is_sound {
            Ok(())
        } else {
            Err("its signature does not fit it".into())
        }
    }
}
