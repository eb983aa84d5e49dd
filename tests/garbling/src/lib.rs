//! Arbitrary bytes, and real inputs with a few bytes changed, which get much further into a decoder.

const TRIES: usize = 600;

pub fn garble(random: &mut fastrand::Rng, sound: &[u8]) -> Vec<u8> {
    let mut bytes = sound.to_vec();
    if sound.is_empty() || random.u8(..10) == 0 {
        return (0..random.usize(..200)).map(|_| random.u8(..)).collect();
    }
    for _ in 0..random.u8(1..4) {
        let at = random.usize(..bytes.len());
        let other = random.usize(..bytes.len());
        match random.u8(..8) {
            0 => bytes[at] = random.u8(..),
            1 => bytes[at] = bytes[other],
            2 => bytes.insert(at, bytes[other]),
            3 => bytes.extend_from_within(at.min(other)..at.max(other)),
            4 if at > 0 => bytes.truncate(at),
            _ => bytes[at] ^= 1 << random.u8(..3),
        }
    }
    bytes
}

/// `sample` gives a sound input for a seed, and `decode` says whether it took the bytes. It must take some and refuse some.
#[track_caller]
pub fn assert_survives_garbling(sample: impl Fn(u64) -> Vec<u8>, decode: impl Fn(&[u8]) -> bool) {
    assert!(decode(&sample(0)), "it refuses the sound input");
    let is_taken = |seed: &u64| decode(&garble(&mut fastrand::Rng::with_seed(*seed), &sample(*seed)));
    let taken = (0..TRIES as u64).filter(is_taken).count();
    assert!((1..TRIES).contains(&taken), "it took {taken} of {TRIES}");
}
