//! Garbled input for the decoders of the core, and garbled messages between nodes.

use super::{NESTED, checked, communities, generator, recovery, world::World};
use selfserv_garbling::assert_survives_garbling;
use selfserv_language::source::Source;
use selfserv_language::tables::Plan;
use selfserv_language::{compile, data};

fn on_a_large_stack(work: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new()
        .stack_size(selfserv_engine::STACK_BYTES)
        .spawn(work)
        .unwrap()
        .join()
        .unwrap();
}

fn definition(seed: u64) -> String {
    let mut definition = generator::definition(seed);
    recovery::add_to(&mut definition, seed);
    communities::add_to(&mut definition, seed);
    definition.to_string()
}

#[test]
fn no_file_or_value_makes_a_decoder_panic() {
    on_a_large_stack(|| {
        let plan = |seed| compile(&checked(&definition(seed)).unwrap(), "home", 1, &|_| false).plans["home"].encode();
        let source = |bytes: &[u8]| Source::new("garbled", bytes);
        assert_survives_garbling(
            |seed| definition(seed % 40).into(),
            |bytes| {
                let (checked, diagnostics) = selfserv_language::load(&source(bytes));
                diagnostics.render(&source(bytes), false);
                checked
                    .map(|checked| compile(&checked, "home", 1, &|_| false))
                    .is_some()
            },
        );
        assert_survives_garbling(
            |_| "{when: 'input.a > 1', price: 3, attributes: {b: [1]}, with: {c: '${ input }'}, lease: 5s}".into(),
            |bytes| {
                selfserv_community::read::application(&source(bytes), "a/c", "a/x")
                    .0
                    .is_some()
            },
        );
        assert_survives_garbling(|seed| plan(seed % 5), |bytes| Plan::decode(bytes).is_ok());
        assert_survives_garbling(
            |_| r#"{"a": [1.5e3, "\u00e9", null, {"b": -9007199254740993}]}"#.into(),
            |bytes| data::accept_json(bytes).is_ok(),
        );
        assert_survives_garbling(
            |_| "1h 30m".into(),
            |bytes| data::parse_duration(&String::from_utf8_lossy(bytes)).is_ok(),
        );
    });
}

/// The run may go any way, and need not end. But no node may panic, or fail to read back what it has journalled.
#[test]
fn no_message_makes_a_partition_panic() {
    on_a_large_stack(|| {
        let nested = checked(NESTED).unwrap();
        let mut garbled = 0;
        let seeds = std::env::var("SELFSERV_GARBLED_SEEDS").map_or(300, |count| count.parse().unwrap());
        for seed in 0..seeds {
            println!("seed {seed}");
            let mut world = World::new(seed, super::services(&checked(&definition(seed)).unwrap(), &nested));
            garbled += world.run_garbled();
        }
        assert!(garbled > seeds as usize * 5);
    });
}
