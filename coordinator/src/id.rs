//! Instance ids: 26 characters of base 32. The last two are the slot, which picks the partition.

use sha2::{Digest, Sha256};

const ALPHABET: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
const LENGTH: usize = 26;
/// The most partitions that a mesh can have.
pub const SLOTS: u32 = 1 << 10;
const RANDOM_BITS: u32 = 80;

fn spell(number: u128) -> String {
    (0..LENGTH)
        .rev()
        .map(|place| ALPHABET[(number >> (5 * place)) as usize & 31] as char)
        .collect()
}

/// Sorts by time, which keeps the repository's index compact.
pub fn fresh(now: i64, random: u128) -> String {
    spell((now as u128) << RANDOM_BITS | random & ((1 << RANDOM_BITS) - 1))
}

/// The id that an idempotency key always gives.
pub fn keyed(node: &str, service: &str, key: &[u8]) -> String {
    spell(digest(&[node.as_bytes(), service.as_bytes(), key]))
}

/// A child has its parent's slot, so the two talk within one partition. Each node counts its own serials.
pub fn child(parent: &str, node: &str, serial: u64, now: i64) -> String {
    let slot = u128::from(slot(parent).unwrap_or(0));
    fresh(
        now,
        digest(&[parent.as_bytes(), node.as_bytes(), &serial.to_be_bytes()]) & !u128::from(SLOTS - 1) | slot,
    )
}

/// An id in this one's partition that no instance has, for what is said between nodes about none.
pub fn of_nobody(beside: &str) -> String {
    spell(slot(beside).unwrap_or(0).into())
}

pub fn is_of_nobody(id: &str) -> bool {
    id.starts_with("00000000") && id == of_nobody(id)
}

/// Where an idempotency key for a command is kept. It is in the partition of the command's `subject`, if that is an instance.
pub fn of_key(subject: &str, command: &str, key: &[u8]) -> String {
    let hash = digest(&[b"key", subject.as_bytes(), command.as_bytes(), key]);
    spell(slot(subject).map_or(hash, |slot| hash & !u128::from(SLOTS - 1) | u128::from(slot)))
}

/// Whether [`child`] gives this id, at some time.
pub fn is_child(id: &str, parent: &str, node: &str, serial: u64) -> bool {
    slot(id).is_some() && id.ends_with(&child(parent, node, serial, 0)[LENGTH - RANDOM_BITS as usize / 5..])
}

/// Ends the idempotency key that a member gets. Each has its own, so that each can be undone by itself.
pub fn member_mark(member: &str) -> String {
    format!("-m{:010x}", digest(&[member.as_bytes()]) >> 88)
}

/// Nothing if this is not an instance id.
pub fn slot(id: &str) -> Option<u32> {
    let digit = |byte: u8| ALPHABET.iter().position(|letter| *letter == byte);
    let tail = id
        .bytes()
        .try_fold(0, |tail, byte| Some((tail * 32 + digit(byte)? as u32) % SLOTS));
    tail.filter(|_| id.len() == LENGTH)
}

pub fn digest(parts: &[&[u8]]) -> u128 {
    let hash = parts
        .iter()
        .fold(Sha256::new(), |hash, part| hash.chain_update(part).chain_update([0]))
        .finalize();
    hash[..16]
        .iter()
        .fold(0, |number, byte| number << 8 | u128::from(*byte))
}
