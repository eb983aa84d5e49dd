//! A partition on real files, with bounds small enough that eviction, checkpoints and snapshots all happen.

use selfserv_community::Market;
use selfserv_coordinator::{CallNews, CallOrder, Surroundings, id};
use selfserv_engine::persistence::{InstanceStore, Journal};
use selfserv_engine::{CallEvent, Partition, Released, Settings};
use selfserv_language::source::Source;
use selfserv_language::tables::Plan;
use selfserv_proto::facts::Signal;
use selfserv_proto::flow::Header;
use selfserv_storage::{FileJournal, SledInstanceStore};
use selfserv_wrapper::Command;
use std::path::Path;
use std::sync::Arc;

const DEFINITION: &str = "{service: s, output: '${ [x, y] }', states: {
    pause: {wait: {until: '${ input }'}, next: gate}, gate: {receive: go, as: x, next: work}, work: {call: home/work, as: y}}}";
const COUNT: i64 = 300;
const DAY: i64 = 86_400_000;

struct OnePlan(Arc<Plan>);

impl Surroundings for OnePlan {
    fn composite(&self, _: &str) -> Option<String> {
        None
    }

    fn has_given_up_on(&self, _: &str) -> bool {
        false
    }

    fn plan(&self, _: &str) -> Option<Arc<Plan>> {
        Some(self.0.clone())
    }

    fn is_community(&self, _: &str) -> bool {
        false
    }
}

impl Market for OnePlan {
    fn node(&self) -> &str {
        "home"
    }

    fn community(&self, _: &str) -> Option<&std::sync::Mutex<selfserv_community::Community>> {
        None
    }

    fn knows(&self, node: &str) -> bool {
        node == "home"
    }

    fn refusal(&self, _: &str) -> Option<String> {
        None
    }
}

fn header() -> Header {
    Header {
        wrapper: "home".into(),
        ..Header::default()
    }
}

fn open(folder: &Path) -> Partition<OnePlan> {
    let definition = selfserv_language::load(&Source::new("", DEFINITION.as_bytes()))
        .0
        .unwrap();
    let plan = selfserv_language::compile(&definition, "home", 1, &|_| false)
        .plans
        .remove("home")
        .unwrap();
    let settings = Settings {
        checkpoint_bytes: 8000,
        idle_ms: 10,
        resident: 20,
        ..Settings::for_node("home")
    };
    let journal = FileJournal::open(&folder.join("journal")).unwrap();
    let instance_store = SledInstanceStore::open(&folder.join("derived")).unwrap();
    Partition::recover(
        settings,
        OnePlan(Arc::new(plan)),
        Box::new(journal),
        Box::new(instance_store),
        0,
    )
    .unwrap()
}

/// One round of the worker, with a repository that confirms at once.
fn settle(partition: &mut Partition<OnePlan>, now: i64) -> Released {
    while partition.next_tick().is_some_and(|due| due <= now) {
        partition.tick(now).unwrap();
    }
    let released = partition.commit(now).unwrap();
    for parcel in &released.parcels {
        partition.confirm(&parcel.to, parcel.sequence);
    }
    partition.evict(now + 100).unwrap();
    partition.checkpoint_if_due().unwrap();
    released
}

#[test]
fn a_burst_of_instances_asks_for_room_before_any_has_been_idle_for_long() {
    let folder = tempfile::tempdir().unwrap();
    let mut partition = open(folder.path());
    for n in 0..21 {
        assert!(!partition.needs_room());
        partition
            .start(&id::fresh(n, 0), header(), DAY.to_string().into(), 0)
            .unwrap();
    }
    assert!(partition.needs_room());
    partition.commit(0).and_then(|_| partition.evict(0)).unwrap();
    assert_eq!((partition.needs_room(), partition.resident_instances()), (false, 0));
}

fn started_calls(released: Released) -> Vec<CallOrder> {
    released
        .calls
        .into_iter()
        .filter_map(|event| {
            if let CallEvent::Start(order) = event {
                Some(order)
            } else {
                None
            }
        })
        .collect()
}

/// Takes instances through a timer, a signal and a call, with `restart` between the stages.
fn survives(restart: impl Fn(Partition<OnePlan>, &Path)) {
    let folder = tempfile::tempdir().unwrap();
    let reopen = |partition| {
        restart(partition, folder.path());
        open(folder.path())
    };
    let mut partition = open(folder.path());
    for n in 0..COUNT {
        partition
            .start(&id::fresh(n, 0), header(), (DAY + n).to_string().into(), 0)
            .unwrap();
        let signal = Signal {
            name: "go".into(),
            payload: n.to_string().into(),
        };
        partition.command(&id::fresh(n, 0), Command::Signal(signal), 0).unwrap();
        settle(&mut partition, 0);
    }
    assert_eq!(partition.resident_instances(), 0);

    restart(partition, folder.path());
    assert!(
        FileJournal::open(&folder.path().join("journal")).unwrap().start() > 0,
        "no snapshot was taken"
    );
    let mut partition = open(folder.path());
    assert!(started_calls(settle(&mut partition, DAY - 1)).is_empty());
    let early = started_calls(settle(&mut partition, DAY + 99));
    assert_eq!(early.len(), 100);

    let mut partition = reopen(partition);
    let calls = started_calls(settle(&mut partition, 2 * DAY));
    let keys = |calls: &[CallOrder]| {
        calls
            .iter()
            .map(|order| order.idempotency_key.clone())
            .collect::<Vec<_>>()
    };
    assert_eq!((calls.len() as i64, keys(&calls[..100])), (COUNT, keys(&early)));
    for (n, call) in calls.into_iter().enumerate() {
        partition
            .call_news(
                &call.instance,
                call.id,
                CallNews::Ended(Ok("true".into())),
                2 * DAY,
                2 * DAY,
            )
            .unwrap();
        assert_eq!(settle(&mut partition, 2 * DAY).ended[0].output, format!("[{n},true]"));
    }

    let mut partition = reopen(partition);
    assert!(settle(&mut partition, 3 * DAY).calls.is_empty());
    assert_eq!(partition.next_tick(), None);
    partition.close().unwrap();
    assert_eq!(
        SledInstanceStore::open(&folder.path().join("derived"))
            .unwrap()
            .scan()
            .count(),
        0
    );
}

#[test]
fn idle_instances_survive_a_clean_stop() {
    survives(|partition, _| partition.close().unwrap());
}

#[test]
fn idle_instances_survive_a_kill() {
    survives(|partition, _| drop(partition));
}

#[test]
fn after_a_reboot_with_no_clean_stop_the_instance_store_is_rebuilt_whatever_it_holds() {
    survives(|partition, folder| {
        drop(partition);
        let mut instance_store = SledInstanceStore::open(&folder.join("derived")).unwrap();
        let wrong = |stored| selfserv_proto::store::StoredInstance {
            facts: Vec::new(),
            due: None,
            ..stored
        };
        let all = instance_store.scan().map(|stored| wrong(stored.unwrap())).collect();
        instance_store.store(0, all).unwrap();
        drop(instance_store);
        std::fs::write(folder.join("derived/trust"), "the id of an earlier boot").unwrap();
    });
}
