//! The headers that make a topic into ordered links. A sender repeats whatever it is unsure of, and the broker may
//! take a record after refusing the one before it, so a reader drops both what is repeated and what is early.

use super::Record;
use selfserv_proto::PEER_FORMAT;
use std::collections::BTreeMap;

const FROM: &str = "selfserv-from";
/// `FORMAT EPOCH SEQUENCE WINDOW`.
const LINK: &str = "selfserv-link";

#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp<'a> {
    pub from: &'a str,
    pub epoch: u64,
    pub sequence: u64,
    /// The first of the records that were sent together. The broker had all before it.
    pub window: u64,
}

impl<'a> Stamp<'a> {
    pub fn put_on(self, record: Record) -> Record {
        let Self {
            from,
            epoch,
            sequence,
            window,
        } = self;
        record
            .with(FROM, from.to_owned())
            .with(LINK, format!("{PEER_FORMAT} {epoch} {sequence} {window}"))
    }

    pub fn of(record: &'a Record) -> Result<Self, String> {
        let header = |name| record.header(name).ok_or_else(|| format!("it has no `{name}` header"));
        let from = header(FROM)?;
        let link = header(LINK)?;
        match link
            .split(' ')
            .map(str::parse)
            .collect::<Result<Vec<u64>, _>>()
            .as_deref()
        {
            Ok([format, ..]) if *format != u64::from(PEER_FORMAT) => Err(format!(
                "it has peer format {format}, and this node speaks {PEER_FORMAT}"
            )),
            Ok(&[_, epoch, sequence, window]) => Ok(Self {
                from,
                epoch,
                sequence,
                window,
            }),
            _ => Err(format!("its `{LINK}` header is malformed")),
        }
    }
}

#[derive(Debug, PartialEq)]
pub(super) enum Order {
    Next,
    /// It comes next, but this many before it have gone from the topic.
    AfterLoss(u64),
    Repeated,
    /// It will come again.
    Early,
}

/// Each sender's epoch, and its last record.
#[derive(Default)]
pub(super) struct Sequences(pub BTreeMap<String, (u64, u64)>);

impl Sequences {
    pub fn judge(&self, stamp: Stamp) -> Order {
        let known = self.0.get(stamp.from).filter(|(epoch, _)| *epoch == stamp.epoch);
        let due = known.map_or(1, |(_, last)| last.saturating_add(1));
        match stamp.sequence {
            sequence if sequence < due => Order::Repeated,
            sequence if sequence == due => Order::Next,
            _ if stamp.window <= due => Order::Early,
            sequence if known.is_some() => Order::AfterLoss(sequence - due),
            _ => Order::Next,
        }
    }

    /// Whether it is to be taken. If so, it now counts as received.
    pub fn admit(&mut self, stamp: Stamp, place: &super::Place) -> bool {
        match self.judge(stamp) {
            Order::Repeated | Order::Early => return false,
            Order::AfterLoss(count) => {
                tracing::error!(
                    "{count} records from `{}` have gone from {place} before they were read",
                    stamp.from
                )
            }
            Order::Next => {}
        }
        self.0.insert(stamp.from.into(), (stamp.epoch, stamp.sequence));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_record_is_taken_once_and_in_order_whatever_the_broker_refuses() {
        let place = crate::kafka::Place {
            topic: "t".into(),
            partition: 0,
        };
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut sequences = Sequences::default();
            let mut confirmed = 0;
            let mut taken = Vec::new();
            while confirmed < 40 {
                let window = confirmed + 1;
                let mut is_unbroken = true;
                for sequence in window..(window + random.u64(1..6)).min(41) {
                    // It is refused, lands with its acknowledgement lost, or lands.
                    let fate = random.u8(..6);
                    let stamp = Stamp {
                        from: "a",
                        epoch: 7,
                        sequence,
                        window,
                    };
                    let record = stamp.put_on(Record::default());
                    if fate > 0 && sequences.admit(Stamp::of(&record).unwrap(), &place) {
                        taken.push(sequence);
                    }
                    is_unbroken &= fate > 1;
                    confirmed += u64::from(is_unbroken);
                }
                // The sender restarts, and has forgotten some confirmations.
                confirmed -= if random.u8(..8) == 0 {
                    random.u64(..=confirmed.min(4))
                } else {
                    0
                };
            }
            assert_eq!(taken, (1..=40).collect::<Vec<_>>(), "seed {seed}");
        }
    }

    #[test]
    fn arbitrary_headers_are_read_or_refused() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut assembler = super::super::record::Assembler::default();
        let mut read = 0;
        let place = crate::kafka::Place {
            topic: "t".into(),
            partition: 0,
        };
        let mut sequences = Sequences::default();
        for offset in 0..20_000 {
            let mut words = |most| {
                let choices = [
                    "1",
                    "1",
                    "0",
                    "2",
                    "18446744073709551615",
                    "18446744073709551616",
                    "-1",
                    "é",
                    "",
                ];
                (0..random.usize(..=most))
                    .map(|_| choices[random.usize(..9)])
                    .collect::<Vec<_>>()
                    .join(" ")
            };
            let record = Record::new("", "x")
                .with(FROM, "a")
                .with(LINK, words(5))
                .with("selfserv-piece", words(4));
            let Some(whole) = assembler.take(crate::kafka::Received {
                place: place.clone(),
                offset,
                timestamp: 0,
                record,
            }) else {
                continue;
            };
            read += Stamp::of(&whole.record)
                .map(|stamp| sequences.admit(stamp, &place))
                .iter()
                .count();
        }
        assert!((10..10_000).contains(&read), "{read}");
    }

    #[test]
    fn a_link_goes_on_past_what_retention_has_removed() {
        let sequences = Sequences([("a".into(), (7, 3))].into());
        assert_eq!(
            sequences.judge(Stamp {
                from: "a",
                epoch: 7,
                sequence: 9,
                window: 9
            }),
            Order::AfterLoss(5)
        );
        assert_eq!(
            sequences.judge(Stamp {
                from: "a",
                epoch: 8,
                sequence: 1,
                window: 1
            }),
            Order::Next
        );
        assert_eq!(
            sequences.judge(Stamp {
                from: "b",
                epoch: 7,
                sequence: 9,
                window: 8
            }),
            Order::Next
        );
    }
}
