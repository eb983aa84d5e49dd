//! Arbitrary bytes for every decoder, and real inputs with a few bytes changed, which get much further.

use super::{NESTED, checked, communities, generator, recovery, world::World};
use crate::bindings::Ticket;
use selfserv_language::source::Source;
use selfserv_language::tables::Plan;
use selfserv_language::{compile, data};

pub(super) fn garble(random: &mut fastrand::Rng, sound: &[u8]) -> Vec<u8> {
    let mut bytes = sound.to_vec();
    if sound.is_empty() || random.u8(..10) == 0 {
        return (0..random.usize(..200)).map(|_| random.u8(..)).collect();
    }
    for _ in 0..random.u8(1..4) {
        let (at, other) = (random.usize(..bytes.len()), random.usize(..bytes.len()));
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

fn on_a_large_stack(work: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new().stack_size(crate::STACK_BYTES).spawn(work).unwrap().join().unwrap();
}

fn definition(seed: u64) -> String {
    let mut definition = generator::definition(seed);
    recovery::add_to(&mut definition, seed);
    communities::add_to(&mut definition, seed);
    definition.to_string()
}

/// Each decoder gives whether it took the bytes.
#[test]
fn no_file_or_value_makes_a_decoder_panic() {
    on_a_large_stack(|| {
        let plan = |seed| compile(&checked(&definition(seed)).unwrap(), "home", 1, &|_| false).plans["home"].encode();
        let source = |bytes: &[u8]| Source::new("garbled", bytes);
        let mesh = "{tls: pki, kafka: {brokers: 'k:1', settings: {linger.ms: 1}}, nodes: {a: {api: 'h:1', allow: {a: [x]},
            tokens: {t: {token: 0123456789abcdefg, roles: read}}, triggers: {t: {topic: t, start: s, key: '${ key }'}},
            services: {x: {http: 'http://h/${ input }', callback: true}, c: {community: {members: [a/x], select: {rank: '1 + 1'}}}}}}}";
        let terms = "{when: 'input.a > 1', price: 3, attributes: {b: [1]}, with: {c: '${ input }'}, lease: 5s}";
        type Decoder<'a> = &'a dyn Fn(&[u8]) -> bool;
        type Sample<'a> = &'a dyn Fn(u64) -> Vec<u8>;
        let decoders: [(Sample, Decoder); 7] = [
            (&|seed| definition(seed % 40).into(), &|bytes| {
                let (checked, diagnostics) = selfserv_language::load(&source(bytes));
                diagnostics.render(&source(bytes), false);
                checked.map(|checked| compile(&checked, "home", 1, &|_| false)).is_some()
            }),
            (&|_| mesh.into(), &|bytes| crate::mesh::read(&source(bytes), &|_| None, &|_| true).0.is_some()),
            (&|_| terms.into(), &|bytes| {
                selfserv_community::read::application(&source(bytes), "a/c", "a/x").0.is_some()
            }),
            (&|seed| plan(seed % 5), &|bytes| Plan::decode(bytes).is_ok()),
            (&|_| r#"{"a": [1.5e3, "\u00e9", null, {"b": -9007199254740993}]}"#.into(), &|bytes| {
                data::accept_json(bytes).is_ok()
            }),
            (&|_| "1h 30m".into(), &|bytes| data::parse_duration(&String::from_utf8_lossy(bytes)).is_ok()),
            (&|_| "01ma92wkqnwqktwznj2bhhhpyk.EAEYAg.c2VjcmV0.7".into(), &|bytes| {
                Ticket::parse(&String::from_utf8_lossy(bytes)).is_some()
            }),
        ];
        for (number, (sound, decode)) in decoders.into_iter().enumerate() {
            assert!(decode(&sound(0)), "decoder {number}");
            let taken =
                (0..600).filter(|seed| decode(&garble(&mut fastrand::Rng::with_seed(*seed), &sound(*seed)))).count();
            assert!((1..600).contains(&taken), "decoder {number} took {taken}");
        }
    });
}

/// The run may go any way, and need not end. But no node may panic, or fail to read back what it has journalled.
#[test]
fn no_message_makes_a_partition_panic() {
    on_a_large_stack(|| {
        let (nested, mut garbled) = (checked(NESTED).unwrap(), 0);
        let seeds = std::env::var("SELFSERV_GARBLED_SEEDS").map_or(300, |count| count.parse().unwrap());
        for seed in 0..seeds {
            println!("seed {seed}");
            let mut world = World::new(seed, super::services(&checked(&definition(seed)).unwrap(), &nested));
            garbled += world.run_garbled();
        }
        assert!(garbled > seeds as usize * 5);
    });
}
