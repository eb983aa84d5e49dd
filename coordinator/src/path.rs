//! A path names the activations around a thread. It is a string of fixed-size frames, so
//! "inside that activation" is "starts with its path", for tokens and for the keys of facts alike.

use bytes::Bytes;

const FRAME_BYTES: usize = 13;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Opener {
    /// Started by a scope's owner, and numbered with a serial of its node.
    Owner = 1,
    /// Has several threads. Numbered with the token's clock, on which all holders of a join agree.
    Fork = 2,
    /// One element of an `each`, numbered with its index.
    Element = 3,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Frame<'a> {
    pub opener: Opener,
    pub scope: u32,
    pub number: u64,
    /// The path around this frame.
    pub outer: &'a [u8],
    /// The path that ends with it.
    pub path: &'a [u8],
}

pub(crate) fn push(path: &[u8], opener: Opener, scope: u32, number: u64) -> Bytes {
    [path, &[opener as u8], &scope.to_be_bytes(), &number.to_be_bytes()]
        .concat()
        .into()
}

pub(crate) fn pop(path: &Bytes) -> Bytes {
    path.slice(..path.len().saturating_sub(FRAME_BYTES))
}

/// The start of the path of every activation that an owner opens.
pub(crate) fn owned_by(path: &[u8], owner: u32) -> Vec<u8> {
    [path, &[Opener::Owner as u8], &owner.to_be_bytes()].concat()
}

/// Outermost first.
pub(crate) fn frames(path: &[u8]) -> impl DoubleEndedIterator<Item = Frame<'_>> {
    path.as_chunks::<FRAME_BYTES>()
        .0
        .iter()
        .enumerate()
        .filter_map(|(index, [tag, a, b, c, d, number @ ..])| {
            let opener = [Opener::Owner, Opener::Fork, Opener::Element]
                .into_iter()
                .find(|opener| *opener as u8 == *tag)?;
            let outer = &path[..index * FRAME_BYTES];
            let path = &path[..(index + 1) * FRAME_BYTES];
            Some(Frame {
                opener,
                scope: u32::from_be_bytes([*a, *b, *c, *d]),
                number: u64::from_be_bytes(*number),
                outer,
                path,
            })
        })
}

/// The innermost activation that has an owner.
pub(crate) fn owner_frame(path: &[u8]) -> Option<Frame<'_>> {
    frames(path).rfind(|frame| frame.opener == Opener::Owner)
}

/// Whether a thread at `path` may have others beside it in its owner's activation.
pub(crate) fn has_company(path: &[u8]) -> bool {
    frames(path)
        .next_back()
        .is_some_and(|frame| frame.opener != Opener::Owner)
}

pub(crate) fn is_well_formed(path: &[u8]) -> bool {
    frames(path).count() * FRAME_BYTES == path.len()
}
