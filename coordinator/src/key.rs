//! The keys of facts. Most start with the path of their activation, so that one range holds
//! everything that an abort must remove. The layout is part of the storage format.

use selfserv_proto::flow::CallId;

pub type Key = Vec<u8>;

// After a path. Frames use the tags below 0x10.
const WAITING: u8 = 0x10;
const NUDGE: u8 = 0x11;
const VISIT: u8 = 0x12;
const MEETING: u8 = 0x13;
const ACTIVATION: u8 = 0x14;
const ALARM: u8 = 0x15;
const SHARED: u8 = 0x16;
const CALL: u8 = 0x17;
const OWED: u8 = 0x18;
const EACH: u8 = 0x19;
const ADDED: u8 = 0x1a;
const OFFERING: u8 = 0x1b;
const LATE_MESSAGE: u8 = 0x1c;

// For the instance as a whole.
pub const HEADER: &[u8] = &[0x40];
pub const INSTANCE: &[u8] = &[0x41];
pub const FROZEN: &[u8] = &[0x42];
pub(crate) const FENCES: &[u8] = &[0x43];
/// Buffered signals, and those held back by a freeze.
pub(crate) const SIGNALS: &[u8] = &[0x44];
pub(crate) const LOCKS: &[u8] = &[0x45];
pub(crate) const LOCK_WAITS: &[u8] = &[0x46];
pub(crate) const HOLDS: &[u8] = &[0x47];
/// The record of a nested instance that has completed, and can still be undone.
pub const DORMANT: &[u8] = &[0x48];

/// All that the wrapper's node keeps for recovery, which is what follows.
pub const RECOVERY: &[u8] = &[0x49];
pub(crate) const TOTALS: &[u8] = &[0x49, 0];
pub(crate) const UNDO_RECORDS: &[u8] = &[0x49, 1];
pub(crate) const UNSETTLED: &[u8] = &[0x49, 2];
pub(crate) const JOBS: &[u8] = &[0x49, 3];
/// The undo records that each job has yet to undo.
pub(crate) const QUEUES: &[u8] = &[0x49, 4];
pub(crate) const REVERSALS: &[u8] = &[0x49, 5];
pub(crate) const INCIDENTS: &[u8] = &[0x49, 6];
pub(crate) const HOLDINGS: &[u8] = &[0x49, 7];
pub(crate) const STRAYS: &[u8] = &[0x49, 8];

/// A community's handling of a request, and the request.
pub const REFERRAL: &[u8] = &[0x4a];
pub const COMMISSION: &[u8] = &[0x4b];

pub const SECRETS: &[u8] = &[0x4c];

/// A client's idempotency key, which is kept under an id of its own.
pub const USED_KEY: &[u8] = &[0x4d];

fn at(path: &[u8], tag: u8, id: u32) -> Key {
    let mut key = Vec::with_capacity(path.len() + 13);
    key.extend_from_slice(path);
    key.push(tag);
    key.extend(id.to_be_bytes());
    key
}

/// An entry of a queue or list, in the order of `serial`.
pub(crate) fn numbered(mut prefix: Key, serial: u64) -> Key {
    prefix.extend(serial.to_be_bytes());
    prefix
}

/// The queue of tokens on an edge.
pub(crate) fn waiting(path: &[u8], edge: u32) -> Key {
    at(path, WAITING, edge)
}

/// For the key of a waiting token.
pub(crate) fn queue_of(key: &[u8]) -> Option<u32> {
    key.split_last_chunk::<8>()?
        .0
        .last_chunk()
        .copied()
        .map(u32::from_be_bytes)
}

pub(crate) fn nudge(path: &[u8], coordinator: u32) -> Key {
    at(path, NUDGE, coordinator)
}

/// The nudges of an activation, and not those further in.
pub(crate) fn nudges(path: &[u8]) -> Key {
    [path, &[NUDGE]].concat()
}

/// Likewise its visits.
pub(crate) fn visits(path: &[u8]) -> Key {
    [path, &[VISIT]].concat()
}

/// Likewise its offerings.
pub(crate) fn offerings(path: &[u8]) -> Key {
    [path, &[OFFERING]].concat()
}

/// The list of an activation's messages that wait for a deadline.
pub(crate) fn late_messages(path: &[u8]) -> Key {
    at(path, LATE_MESSAGE, 0)
}

/// There is one key, so a state has one live visit in an activation.
pub(crate) fn visit(path: &[u8], coordinator: u32) -> Key {
    at(path, VISIT, coordinator)
}

pub(crate) fn meeting(path: &[u8]) -> Key {
    at(path, MEETING, 0)
}

/// The list of an owner's activations.
pub(crate) fn activations(path: &[u8], owner: u32) -> Key {
    at(path, ACTIVATION, owner)
}

/// For an entry of such a list: the path of the owner's visit, the owner, and the activation's serial.
pub(crate) fn parts_of_activation(key: &[u8]) -> Option<(&[u8], u32, u64)> {
    let (list, serial) = key.split_last_chunk()?;
    let (tagged, owner) = list.split_last_chunk()?;
    let (_, path) = tagged.split_last()?;
    Some((path, u32::from_be_bytes(*owner), u64::from_be_bytes(*serial)))
}

/// The list of an owner's timers.
pub(crate) fn alarms(path: &[u8], owner: u32) -> Key {
    at(path, ALARM, owner)
}

pub(crate) fn shared(path: &[u8], owner: u32, variable: &str) -> Key {
    [&at(path, SHARED, owner), variable.as_bytes()].concat()
}

pub(crate) fn call(id: &CallId) -> Key {
    numbered(at(&id.path, CALL, id.coordinator), id.serial)
}

/// The calls of an activation, and not those further in.
pub(crate) fn calls(path: &[u8]) -> Key {
    [path, &[CALL]].concat()
}

pub(crate) fn offering(path: &[u8], coordinator: u32) -> Key {
    at(path, OFFERING, coordinator)
}

pub(crate) fn owed(path: &[u8], coordinator: u32) -> Key {
    at(path, OWED, coordinator)
}

/// What an `each` keeps in its activation.
#[derive(Clone, Copy)]
pub(crate) enum EachPart {
    Seed = 0,
    Progress = 1,
    Items = 2,
    Results = 3,
}

pub(crate) fn each(activation: &[u8], part: EachPart) -> Key {
    at(activation, EACH, part as u32)
}

/// What has been added to a dynamic `each` that may be retried. An entry with no element is its closing.
pub(crate) fn added(path: &[u8], owner: u32) -> Key {
    at(path, ADDED, owner)
}

pub(crate) fn lock(name: &str) -> Key {
    [LOCKS, name.as_bytes()].concat()
}

/// The queue of states that wait for a lock.
pub(crate) fn lock_waits(name: &str) -> Key {
    [LOCK_WAITS, name.as_bytes(), &[0]].concat()
}

pub(crate) fn fence(path: &[u8]) -> Key {
    [FENCES, path].concat()
}

/// The queue of signals that wait for a `receive`.
pub(crate) fn buffered_signals(name: &str) -> Key {
    [SIGNALS, &[1], name.as_bytes(), &[0]].concat()
}

/// The queue of signals that came during a freeze.
pub(crate) fn held_signals() -> Key {
    [SIGNALS, &[0]].concat()
}

/// An undo record sorts before those inside its path.
pub(crate) fn undo_record(path: &[u8], name: &str) -> Key {
    [UNDO_RECORDS, path, &[0], name.as_bytes()].concat()
}

/// The highest rank sorts first.
pub(crate) fn queued(job: u64, rank: &[u64], serial: u64) -> Key {
    let mut key = numbered(QUEUES.into(), job);
    for digit in rank {
        key.push(0);
        key.extend((!digit).to_be_bytes());
    }
    key.push(1);
    numbered(key, serial)
}
