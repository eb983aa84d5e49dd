//! Four nodes, their links, their services and a client, in virtual time.

mod client;
mod lives;
mod outages;
mod scripted;
mod staff;
mod view;

use super::communities::{self, Performed};
use super::disk::Disk;
use super::evidence::{self, Evidence, Record, Story, Told};
use super::replicas;
use bytes::Bytes;
pub(super) use outages::{Outage, Request};
use selfserv_coordinator::{CallNews, CallOrder, id};
use selfserv_engine::persistence::{Journal, Logs};
use selfserv_engine::{CallEvent, Partition, REPOSITORY};
use selfserv_language::Compiled;
use selfserv_language::definition::Definition;
use selfserv_language::tables::Plan;
use selfserv_proto::facts::fact;
use selfserv_proto::flow::Header;
use selfserv_proto::peer::{Membership, membership::Standing};
use selfserv_proto::replica::CommandKey;
use selfserv_proto::store::Parcel;
use selfserv_proto::trace::Status;
use selfserv_wrapper::Command;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use view::{Reach, View};

const NODES: [&str; 4] = ["home", "a", "b", "c"];
const HOME: usize = 0;
const MAX_EVENTS: usize = 200_000;
/// A run that keeps growing gets slower with each event, and would take hours to reach their limit.
const MAX_JOURNAL_BYTES: usize = 8 << 20;
pub(super) const MISHAPS: [&str; 9] = [
    "fenced steps",
    "lost steps",
    "lost effects",
    "duplicate",
    "cut link",
    "full disk",
    "given up",
    "doubtful answer",
    "repeated command",
];

#[derive(Debug)]
enum Event {
    Commit {
        node: usize,
        life: u32,
    },
    Tick {
        node: usize,
        life: u32,
    },
    Arrival {
        link: (usize, usize),
        connection: u32,
        parcel: Parcel,
    },
    Receipt {
        link: (usize, usize),
        connection: u32,
        sequence: u64,
    },
    Answer {
        node: usize,
        life: u32,
        order: CallOrder,
    },
    /// The service has acted, and its answer does not say so. The repeat is then answered.
    Doubt {
        node: usize,
        life: u32,
        order: CallOrder,
    },
    Callback {
        node: usize,
        order: CallOrder,
    },
    /// One member of the node's community joins, drains or leaves.
    Churn(usize),
    Stored {
        node: usize,
        life: u32,
        sequence: u64,
    },
    Cut {
        link: (usize, usize),
        length: i64,
    },
    Connect((usize, usize)),
    Crash(usize),
    /// A crash from which the node is back after so long.
    Down(usize, i64),
    Restart(usize),
    /// The replica that has been paused longest wakes.
    Wake(usize),
    DiskFull(usize, bool),
    Start(String),
    Command(String, Command),
    /// A command under an idempotency key.
    Keyed(String, Command, CommandKey),
    /// The same once more, from a client that has missed the answer.
    Repeat(String, Command, CommandKey),
    Work {
        node: usize,
        instance: String,
        item: String,
    },
}

struct Node {
    view: View,
    disk: Disk,
    /// A replica's is not on `disk`, and is often new.
    instance_store: Disk,
    logs: Option<Logs>,
    paused: VecDeque<Partition<View>>,
    partition: Option<Partition<View>>,
    /// Counts crashes, after which whatever the old process was waiting for is void.
    life: u32,
    is_committing: bool,
    next_tick: Option<i64>,
    /// What the next commit lets out.
    receipts: Vec<Event>,
    requests: Vec<Event>,
}

#[derive(Default)]
struct Link {
    unconfirmed: VecDeque<Parcel>,
    connection: u32,
    is_cut: bool,
    last_arrival: i64,
    /// When each old connection stopped delivering.
    ended: BTreeMap<u32, i64>,
    highest_arrived: u64,
}

pub(super) struct World {
    random: fastrand::Rng,
    now: i64,
    events: BTreeMap<(i64, u64), Event>,
    scheduled: u64,
    nodes: Vec<Node>,
    links: BTreeMap<(usize, usize), Link>,
    reach: Rc<Reach>,
    evidence: Evidence,
    performed: Vec<Performed>,
    has_communities: bool,
    instances: Vec<String>,
    /// The longest that an ordinary delay is.
    pace: i64,
    is_calm: bool,
    /// How many messages have been changed on their way, in a run that does so. It keeps no evidence.
    garbled: Option<usize>,
    /// With one, no evidence is kept either.
    script: Option<scripted::Script>,
    /// Nor is it in a run with people, which has these instead.
    records: Option<staff::Records>,
    /// When requests are answered, by their second item, where a test says so.
    answer_times: BTreeMap<String, i64>,
    /// A client cancels with no undoing, at a moment that may cut any short.
    pub keeps_work: bool,
    pub mishaps: BTreeSet<&'static str>,
}

fn number_of(node: &str) -> usize {
    NODES.iter().position(|name| *name == node).unwrap()
}

impl World {
    /// The first service is the one that is started.
    pub fn new<const COUNT: usize>(seed: u64, services: [Compiled; COUNT]) -> Self {
        let mut random = fastrand::Rng::with_seed(!seed);
        let reach = Rc::new(Reach::default());
        // Through their stored form, as on a real node.
        let plan = |service: &Compiled, node: usize| {
            Some(Arc::new(
                Plan::decode(&service.plans.get(NODES[node])?.encode()).unwrap(),
            ))
        };
        let nodes = (0..NODES.len())
            .map(|node| (node, Disk::default()))
            .map(|(node, disk)| Node {
                view: View {
                    node,
                    plans: services.iter().filter_map(|service| plan(service, node)).collect(),
                    reach: reach.clone(),
                    community: None,
                    works_long: communities::are_in(seed) && NODES[node] == "c",
                },
                instance_store: disk.clone(),
                disk,
                logs: replicas::are_in(seed).then(|| replicas::new_logs(seed)),
                paused: VecDeque::new(),
                partition: None,
                life: 0,
                is_committing: false,
                next_tick: None,
                receipts: Vec::new(),
                requests: Vec::new(),
            });
        Self {
            nodes: nodes.collect(),
            instances: (0..1 + u128::from(random.u8(..6) == 0))
                .map(|number| id::fresh(1, number))
                .collect(),
            pace: [3, 20, 100][random.usize(..3)],
            is_calm: random.u8(..4) == 0,
            keeps_work: false,
            garbled: None,
            script: None,
            records: None,
            answer_times: BTreeMap::new(),
            now: 1_000_000,
            events: BTreeMap::new(),
            scheduled: 0,
            links: BTreeMap::new(),
            evidence: Evidence::default(),
            performed: Vec::new(),
            has_communities: communities::are_in(seed),
            mishaps: BTreeSet::new(),
            random,
            reach,
        }
    }

    fn after(&mut self, delay: i64, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now + delay, self.scheduled), event);
    }

    /// Mostly short, and now and then long enough for much else to overtake it.
    fn delay(&mut self) -> i64 {
        let longest = if self.random.u8(..8) == 0 {
            self.pace * 10
        } else {
            self.pace
        };
        self.random.i64(1..=longest)
    }

    fn soon(&mut self, event: Event) {
        let delay = self.delay();
        self.after(delay, event);
    }

    fn outage(&mut self) -> i64 {
        if self.random.u8(..3) == 0 {
            self.random.i64(2000..6000)
        } else {
            self.delay()
        }
    }

    fn plan_ahead(&mut self) {
        let horizon = self.pace * 25;
        let plan = self.nodes[HOME].view.plans[0].clone();
        (0..NODES.len()).for_each(|node| self.after(0, Event::Restart(node)));
        for instance in self.instances.clone() {
            self.after(1, Event::Start(instance.clone()));
            let mut commands: Vec<Command> = plan
                .coordinators
                .values()
                .flat_map(|coordinator| self.commands_for(coordinator, true))
                .collect();
            commands.retain(|_| self.random.bool());
            commands.extend(
                [Command::Freeze, Command::Resume]
                    .into_iter()
                    .filter(|_| self.random.u8(..5) == 0),
            );
            if self.random.u8(..12) == 0 {
                commands.push(Command::Cancel {
                    undoes: self.random.u8(..4) > 0,
                });
            }
            self.keeps_work |= matches!(commands.last(), Some(Command::Cancel { undoes: false }));
            for command in commands {
                let at = self.random.i64(2..horizon);
                let event = self.perhaps_keyed(&instance, command);
                self.after(at, event);
            }
        }
        for _ in 0..if self.has_communities { self.random.u8(..6) } else { 0 } {
            let at = self.random.i64(1..horizon);
            let node = self.random.usize(..NODES.len());
            self.after(at, Event::Churn(node));
        }
        for _ in 0..if self.is_calm { 0 } else { self.random.u8(1..8) } {
            let at = self.random.i64(1..horizon);
            let length = self.outage();
            let link = (self.random.usize(..NODES.len()), self.random.usize(..NODES.len()));
            match self.random.u8(..6) {
                0 | 1 => self.after(at, Event::Crash(link.0)),
                2 => {
                    self.after(at, Event::DiskFull(link.0, true));
                    self.after(at + length.min(1500), Event::DiskFull(link.0, false));
                }
                _ => self.after(at, Event::Cut { link, length }),
            }
        }
    }

    pub fn run(&mut self) -> Result<(), String> {
        self.plan_ahead();
        self.run_to_end()
    }

    fn run_to_end(&mut self) -> Result<(), String> {
        for count in 1..=MAX_EVENTS {
            // A held timer keeps looking whether it is still held, so such a world never falls quiet by itself.
            if count > MAX_EVENTS / 2 && self.only_polls_a_held_timer() {
                self.prompt()?;
            }
            self.evidence
                .violations
                .first()
                .map_or(Ok(()), |violation| Err(violation.clone()))?;
            if self.evidence.bytes > MAX_JOURNAL_BYTES {
                return Err(format!("it has journalled over {} MiB", MAX_JOURNAL_BYTES >> 20));
            }
            if let Some(((at, _), event)) = self.events.pop_first() {
                self.now = at;
                self.reach.now.set(at);
                self.happen(event);
            } else if !self.prompt()? {
                if self.reach.has_given_up.get() {
                    self.mishaps.insert("given up");
                }
                return Ok(());
            }
        }
        let home = self.nodes[HOME].partition.is_some().then(|| self.leftovers(HOME));
        Err(format!(
            "it is still going after {MAX_EVENTS} events, with {:?}\n{home:?}",
            self.events.values()
        ))
    }

    fn only_polls_a_held_timer(&mut self) -> bool {
        let is_idle = self
            .events
            .values()
            .all(|event| matches!(event, Event::Tick { node: HOME, .. }));
        is_idle
            && self
                .leftovers(HOME)
                .iter()
                .any(|(_, it)| matches!(it, fact::Kind::Alarm(it) if it.set_for.is_some()))
    }

    /// Gives the number of messages that were changed.
    pub fn run_garbled(&mut self) -> usize {
        self.garbled = Some(0);
        self.plan_ahead();
        for _ in 0..1500 {
            let Some(((at, _), event)) = self.events.pop_first() else {
                break;
            };
            self.now = at;
            self.reach.now.set(at);
            self.happen(event);
        }
        self.garbled.unwrap_or(0)
    }

    /// For the definitions of the two services.
    pub fn stories(&mut self, [started, nested]: [&Definition; 2]) -> Result<Vec<Story>, String> {
        let in_reach = !self.reach.has_given_up.get();
        let records = &mut self.evidence.records;
        // Referrals and members' calls have no story of their own.
        records.retain(|_, record| !record.input.is_empty());
        records.values_mut().try_for_each(Record::match_with_trace)?;
        let story = |(id, record): (&String, &Record)| {
            let has_completed = record.ends.iter().any(|end| end.status() == Status::Completed);
            let is_undone = !has_completed || record.is_recalled;
            let is_nested = !self.instances.contains(id);
            if is_nested && !is_undone && !record.undos.is_empty() {
                return Err("a nested instance was undone unasked".into());
            }
            if !is_nested {
                let undoing = (is_undone, self.keeps_work);
                self.mishaps
                    .extend(communities::judge(started, (id, record), &self.performed, undoing)?);
            }
            record.story(
                if is_nested { nested } else { started },
                in_reach && !(has_completed && is_undone),
                is_undone && !self.keeps_work,
            )
        };
        let stories = records.iter().map(story).collect::<Result<Vec<_>, _>>()?;
        let started: Vec<Story> = stories
            .into_iter()
            .filter(|story| story.summary.parent.is_empty())
            .collect();
        if started.len() == self.instances.len() {
            Ok(started)
        } else {
            Err("an instance never started".into())
        }
    }

    fn living(&mut self, node: usize, life: u32) -> Option<&mut Partition<View>> {
        let node = &mut self.nodes[node];
        node.partition.as_mut().filter(|_| node.life == life)
    }

    fn happen(&mut self, event: Event) {
        let now = self.now;
        match event {
            Event::Commit { node, life } if self.living(node, life).is_some() => self.commit(node),
            Event::Tick { node, life } if self.living(node, life).is_some() => {
                self.nodes[node].next_tick = None;
                self.act(node, |partition| partition.tick(now).unwrap());
            }
            Event::Answer { node, life, order } if self.living(node, life).is_some() => {
                let news = match order.secret.is_empty() {
                    true => CallNews::Ended(evidence::service(&order)),
                    false => CallNews::Accepted(3_600_000),
                };
                self.act(node, |partition| {
                    partition.call_news(&order.instance, order.id, news, now, now).unwrap()
                });
            }
            Event::Doubt { node, life, order } if self.living(node, life).is_some() => {
                self.mishaps.insert("doubtful answer");
                let id = order.id.clone();
                self.act(node, |partition| {
                    partition
                        .call_news(&order.instance, id, CallNews::Doubt, now, now)
                        .unwrap()
                });
                self.soon(Event::Answer { node, life, order });
            }
            Event::Callback { node, .. } if self.nodes[node].partition.is_none() => self.after(500, event),
            Event::Callback { node, order } => {
                let news = CallNews::Ended(evidence::service(&order));
                self.act(node, |partition| {
                    partition
                        .call_news(&order.instance, order.id.clone(), news, now, now)
                        .unwrap()
                });
                self.nodes[node].requests.push(Event::Callback { node, order });
            }
            Event::Churn(node) => {
                let Some((_, community)) = &self.nodes[node].view.community else {
                    return;
                };
                let mut community = community.lock().unwrap();
                let member = self.random.choice(community.listed()).unwrap().clone();
                let standing = self
                    .random
                    .choice([Standing::Active, Standing::Draining, Standing::Left])
                    .unwrap();
                community
                    .apply(
                        Membership {
                            standing: standing.into(),
                            ..member
                        },
                        now,
                    )
                    .unwrap();
            }
            Event::Stored { node, life, sequence } => self
                .living(node, life)
                .into_iter()
                .for_each(|it| it.confirm(REPOSITORY, sequence)),
            Event::Commit { .. } | Event::Tick { .. } | Event::Answer { .. } | Event::Doubt { .. } => {}
            Event::Arrival {
                link,
                connection,
                parcel,
            } => self.arrive(link, connection, parcel),
            Event::Receipt {
                link,
                connection,
                sequence,
            } => {
                if let Some(state) = self.links.get_mut(&link).filter(|state| state.connection == connection) {
                    state.unconfirmed.retain(|parcel| parcel.sequence > sequence);
                    for partition in self.nodes[link.0].partition.iter_mut() {
                        partition.confirm(NODES[link.1], sequence);
                    }
                }
            }
            Event::Cut { link, length } => {
                let dying = self.random.i64(..=self.pace * 3).max(0);
                self.mishaps.insert("cut link");
                self.cut(link, dying, length);
            }
            Event::Connect(link) => self.connect(link),
            Event::Crash(node) => self.crash(node, None),
            Event::Down(node, length) => self.crash(node, Some(length)),
            Event::Restart(node) => self.restart(node),
            Event::Work { node, instance, item } => self.work(node, &instance, &item),
            Event::Wake(node) => self.wake(node),
            Event::DiskFull(node, is_full) => self.nodes[node].disk.set_full(is_full),
            Event::Start(_) | Event::Command(..) | Event::Keyed(..) | Event::Repeat(..)
                if self.nodes[HOME].partition.is_none() =>
            {
                self.after(500, event)
            }
            Event::Start(instance) => {
                let plan = self.nodes[HOME].view.plans[0].clone();
                let input = Bytes::from(self.random.u8(..100).to_string());
                let input = self.script.as_ref().map_or(input, |script| script.input.clone());
                let header = Header {
                    deployment: plan.deployment.clone(),
                    wrapper: NODES[HOME].into(),
                    ..Header::default()
                };
                self.act(HOME, |partition| {
                    partition.start(&instance, header, input, now).unwrap()
                });
                self.nodes[HOME].requests.push(Event::Start(instance));
            }
            Event::Keyed(instance, command, key) => self.send_keyed(instance, command, key),
            Event::Repeat(instance, command, key) => self.repeat(&instance, command, &key),
            Event::Command(instance, command) => {
                if self
                    .act(HOME, |partition| {
                        partition.command(&instance, command.clone(), now).unwrap()
                    })
                    .is_none()
                {
                    self.nodes[HOME].requests.push(Event::Command(instance, command));
                }
            }
        }
    }

    /// The change is committed a little later, together with whatever else has happened by then.
    fn act<T>(&mut self, node: usize, act: impl FnOnce(&mut Partition<View>) -> T) -> T {
        let value = act(self.nodes[node].partition.as_mut().unwrap());
        if !std::mem::replace(&mut self.nodes[node].is_committing, true) {
            let delay = self.random.i64(0..=self.pace / 3);
            let life = self.nodes[node].life;
            self.after(delay, Event::Commit { node, life });
        }
        value
    }

    fn commit(&mut self, number: usize) {
        let now = self.now;
        let node = &mut self.nodes[number];
        let life = node.life;
        let before = node.disk.end();
        let partition = node.partition.as_mut().unwrap();
        let Ok(released) = partition.commit(now) else {
            self.mishaps.insert("full disk");
            return self.after(100, Event::Commit { node: number, life });
        };
        node.is_committing = false;
        self.evidence.violations.extend(
            released
                .refused
                .iter()
                .map(|it| format!("`{}` refused {it:?}", NODES[number])),
        );
        let mut repeats = Vec::new();
        for mut request in std::mem::take(&mut node.requests) {
            if let Event::Keyed(instance, command, key) = request {
                repeats.push(Event::Repeat(instance.clone(), command.clone(), key));
                request = Event::Command(instance, command);
            }
            let (instance, told) = match request {
                Event::Command(instance, Command::Signal(signal)) => {
                    (instance, Told::Signal(signal.name, signal.payload))
                }
                Event::Command(instance, Command::Extend { state, element }) => {
                    (instance, Told::Extend(state, element))
                }
                _ => continue,
            };
            self.evidence
                .records
                .entry(instance)
                .or_default()
                .told
                .push((now, told));
        }
        if let Some(commit) = node.disk.last_commit().filter(|_| {
            node.disk.end() > before && self.garbled.is_none() && self.script.is_none() && self.records.is_none()
        }) {
            self.evidence.read(NODES[number], &commit);
        }
        for repeat in repeats {
            self.soon(repeat);
        }
        if !self.is_calm && self.random.u8(..60) == 0 {
            self.mishaps.insert("lost effects");
            return self.crash(number, None);
        }
        let node = &mut self.nodes[number];
        let partition = node.partition.as_mut().unwrap();
        partition
            .evict(now)
            .and_then(|()| partition.checkpoint_if_due())
            .unwrap();
        let due = partition
            .next_tick()
            .map(|due| due.max(now))
            .filter(|due| node.next_tick.is_none_or(|sooner| *due < sooner));
        node.next_tick = due.or(node.next_tick);
        for receipt in std::mem::take(&mut node.receipts) {
            self.soon(receipt);
        }
        if let Some(due) = due {
            self.after(due - now, Event::Tick { node: number, life });
        }
        for parcel in released.parcels {
            if parcel.to == REPOSITORY {
                if let Some(script) = &mut self.script {
                    script.note_update(parcel.content.clone());
                }
                self.note_for_staff(number, parcel.content.clone());
                self.soon(Event::Stored {
                    node: number,
                    life,
                    sequence: parcel.sequence,
                });
            } else {
                let link = (number, number_of(&parcel.to));
                self.links
                    .entry(link)
                    .or_default()
                    .unconfirmed
                    .push_back(parcel.clone());
                self.transmit(link, parcel);
            }
        }
        if let Some(script) = &mut self.script {
            return released
                .calls
                .into_iter()
                .for_each(|event| script.note_call(number, event));
        }
        // An abandoned call is answered all the same, as can happen.
        for order in released.calls.into_iter().filter_map(|event| {
            if let CallEvent::Start(order) = event {
                Some(order)
            } else {
                None
            }
        }) {
            if order.notice.is_none() {
                self.performed.push(Performed {
                    node: NODES[number],
                    outcome: evidence::service(&order),
                    order: order.clone(),
                });
            }
            if !order.secret.is_empty() {
                self.soon(Event::Callback {
                    node: number,
                    order: order.clone(),
                });
            }
            if evidence::acts_and_then_refuses(&order) && order.notice.is_none() {
                self.soon(Event::Doubt {
                    node: number,
                    life,
                    order,
                });
            } else if let Some(at) = self.answer_time(&order) {
                self.after(
                    (at - now).max(1),
                    Event::Answer {
                        node: number,
                        life,
                        order,
                    },
                );
            } else {
                self.soon(Event::Answer {
                    node: number,
                    life,
                    order,
                });
            }
        }
    }

    fn transmit(&mut self, link: (usize, usize), parcel: Parcel) {
        let arrival = self.now + self.delay();
        let state = self.links.entry(link).or_default();
        if !state.is_cut {
            state.last_arrival = state.last_arrival.max(arrival);
            let delay = state.last_arrival - self.now;
            let connection = state.connection;
            self.after(
                delay,
                Event::Arrival {
                    link,
                    connection,
                    parcel,
                },
            );
        }
    }

    fn arrive(&mut self, link: (usize, usize), connection: u32, parcel: Parcel) {
        let now = self.now;
        let state = self.links.entry(link).or_default();
        if state.ended.get(&connection).is_some_and(|end| now >= *end) {
            return;
        }
        if parcel.sequence <= state.highest_arrived {
            self.mishaps.insert("duplicate");
        }
        state.highest_arrived = state.highest_arrived.max(parcel.sequence);
        if let Some(count) = &mut self.garbled {
            let copies: Vec<_> = (0..8)
                .map(|_| selfserv_garbling::garble(&mut self.random, &parcel.content))
                .collect();
            *count += copies.len();
            // Each in an epoch of its own, so that none is taken for a repeat.
            for (copy, epoch) in copies.iter().zip(2..) {
                self.act(link.1, |partition| {
                    partition.deliver(NODES[link.0], epoch, 1, copy, now).unwrap()
                });
            }
        }
        self.act(link.1, |partition| {
            partition
                .deliver(NODES[link.0], 1, parcel.sequence, &parcel.content, now)
                .unwrap()
        });
        self.nodes[link.1].receipts.push(Event::Receipt {
            link,
            connection,
            sequence: parcel.sequence,
        });
    }

    /// What is on its way goes on arriving for `dying`, perhaps after the next connection has opened.
    fn cut(&mut self, link: (usize, usize), dying: i64, length: i64) {
        let state = self.links.entry(link).or_default();
        state.ended.entry(state.connection).or_insert(self.now + dying);
        if dying == 0 {
            for end in state.ended.values_mut() {
                *end = self.now.min(*end);
            }
        }
        if link.0 != link.1 && !std::mem::replace(&mut state.is_cut, true) {
            state.connection += 1;
            self.reach.down_since.borrow_mut().insert(link, self.now);
            self.after(length, Event::Connect(link));
        }
    }

    fn connect(&mut self, link: (usize, usize)) {
        if self.nodes[link.0].partition.is_none() || self.nodes[link.1].partition.is_none() {
            return self.after(200, Event::Connect(link));
        }
        self.reach.down_since.borrow_mut().remove(&link);
        let state = self.links.entry(link).or_default();
        (state.is_cut, state.last_arrival, state.connection) = (false, 0, state.connection + 1);
        for parcel in state.unconfirmed.clone() {
            self.transmit(link, parcel);
        }
    }
}
