//! A world in which nothing goes wrong but what a test has planned, and whose services answer at given times.

use super::{Event, HOME, NODES, World, number_of};
use selfserv_coordinator::CallOrder;
use selfserv_proto::trace::Summary;
use selfserv_wrapper::Command;
use serde_json::Value;

/// Times count from the start of the instance.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Outage {
    Down { node: &'static str, from: i64, until: i64 },
    Frozen { from: i64, until: i64 },
}

/// Its name, which is its second item, and the node that sent it.
pub(crate) type Request = (String, &'static str);

fn name_in(order: &CallOrder) -> Option<String> {
    Some(
        serde_json::from_slice::<Value>(&order.request).ok()?[1]
            .as_str()?
            .into(),
    )
}

impl World {
    /// Runs one instance. Gives its end, and the requests that were sent.
    pub fn run_through(
        mut self,
        outages: &[Outage],
        answer_times: &[(&str, i64)],
    ) -> Result<(Summary, Vec<Request>), String> {
        self.instances.truncate(1);
        (self.is_calm, self.pace) = (true, self.pace.min(20));
        let instance = self.instances[0].clone();
        let start = self.now + 1;
        self.answer_times = answer_times
            .iter()
            .map(|(name, at)| (name.to_string(), start + at))
            .collect();
        (0..NODES.len()).for_each(|node| self.after(0, Event::Restart(node)));
        self.after(1, Event::Start(instance.clone()));
        for outage in outages {
            match *outage {
                Outage::Down { node, from, until } => self.after(1 + from, Event::Down(number_of(node), until - from)),
                Outage::Frozen { from, until } => {
                    self.after(1 + from, Event::Command(instance.clone(), Command::Freeze));
                    self.after(1 + until, Event::Command(instance.clone(), Command::Resume));
                }
            }
        }
        self.run_to_end()?;
        let end = self.evidence.records[&instance]
            .ends
            .first()
            .ok_or(format!("`{}` never ended it", NODES[HOME]))?;
        let requests = self
            .performed
            .iter()
            .filter_map(|it| Some((name_in(&it.order)?, it.node)));
        Ok((end.clone(), requests.collect()))
    }

    pub(super) fn answer_time(&self, order: &CallOrder) -> Option<i64> {
        if self.answer_times.is_empty() {
            return None;
        }
        self.answer_times.get(&name_in(order)?).copied()
    }
}
