//! The ways in which versions meet. Every scenario is a test in each of them.

use crate::harness::NODES;
use crate::mixed_mesh::{MixedMesh, Transport};
use crate::releases::RELEASES;
use rustix::process::Signal;

pub struct Setup {
    pub transport: Transport,
    /// These start on the release, and the others on the current binary.
    pub released: &'static [&'static str],
    /// These are stopped in the middle of the scenario, and go on with the current binary.
    pub upgraded: &'static [&'static str],
    pub stopped_by: Signal,
}

const PROVIDERS: &[&str] = &["a", "b", "c"];

pub const RELEASED_WRAPPER: Setup = Setup {
    transport: Transport::Grpc,
    released: &["home"],
    upgraded: &[],
    stopped_by: Signal::KILL,
};
pub const RELEASED_PROVIDERS: Setup = Setup {
    released: PROVIDERS,
    ..RELEASED_WRAPPER
};
pub const MIXED_PROVIDERS: Setup = Setup {
    released: &["a", "c"],
    ..RELEASED_WRAPPER
};
/// Only the wrapper's node is stopped gently, since a provider would wait for the calls that a scenario holds.
pub const WRAPPER_UPGRADED: Setup = Setup {
    transport: Transport::Grpc,
    released: &NODES,
    upgraded: &["home"],
    stopped_by: Signal::TERM,
};
pub const PROVIDERS_UPGRADED: Setup = Setup {
    upgraded: PROVIDERS,
    stopped_by: Signal::KILL,
    ..WRAPPER_UPGRADED
};
pub const ALL_UPGRADED: Setup = Setup {
    upgraded: &NODES,
    ..PROVIDERS_UPGRADED
};
/// The wrapper's node meets both versions, before its upgrade and after.
pub const OVER_TLS: Setup = Setup {
    transport: Transport::Tls,
    released: &["home", "a", "c"],
    upgraded: &["home"],
    stopped_by: Signal::KILL,
};
pub const OVER_KAFKA: Setup = Setup {
    transport: Transport::Kafka,
    upgraded: &["home", "c"],
    ..OVER_TLS
};

impl Setup {
    /// Runs the scenario with each release, and checks that every message was understood.
    pub async fn run(&'static self, scenario: impl AsyncFn(&mut MixedMesh)) {
        for release in RELEASES.iter() {
            let mut mesh = MixedMesh::new(self, release).await;
            scenario(&mut mesh).await;
            mesh.assert_all_went_as_set_up().await;
        }
    }
}

/// Makes a module of tests for each scenario, with a test for each setup.
macro_rules! in_every_setup {
    ($($scenario:ident),+ $(,)?) => {
        $(mod $scenario {
            $crate::setups::in_every_setup!(@tests $scenario:
                released_wrapper RELEASED_WRAPPER,
                released_providers RELEASED_PROVIDERS,
                mixed_providers MIXED_PROVIDERS,
                wrapper_upgraded WRAPPER_UPGRADED,
                providers_upgraded PROVIDERS_UPGRADED,
                all_upgraded ALL_UPGRADED,
                over_tls OVER_TLS,
                over_kafka OVER_KAFKA
            );
        })+
    };
    (@tests $scenario:ident: $($test:ident $setup:ident),+) => {
        $(#[tokio::test]
        async fn $test() {
            $crate::setups::$setup.run(super::$scenario).await;
        })+
    };
}

pub(crate) use in_every_setup;
