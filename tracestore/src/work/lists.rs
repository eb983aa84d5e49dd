//! Pages of a worklist. Each reads at most one page from each desk, so its cost does not grow with the list.

use super::{desk_of, item_at};
use crate::arguments::invalid;
use crate::{Arguments, Error, QueryError, Reader};
use selfserv_proto::work::Item;
use serde_json::{Map, Value};

const MAX_PAGE: u32 = 1000;
const USUAL_PAGE: u32 = 50;

#[derive(Clone, Debug)]
pub enum Queue {
    /// What is on offer to a person, and what they hold.
    Own(String),
    /// What these people hold.
    Team(Vec<String>),
    Unoffered,
    All,
}

pub struct WorkPage {
    pub items: Vec<Item>,
    pub next: Option<String>,
    /// By the name of each list.
    pub counts: Map<String, Value>,
}

/// The items with one status on one desk, and how many they are.
type Tray = (String, String, i64);

impl Reader {
    fn trays(&self, queue: &Queue) -> Result<Vec<Tray>, Error> {
        let on = |desks: &str, name: &str| {
            self.all(
                &format!("SELECT desk, status, items FROM desk_rows WHERE items > 0 AND {desks}"),
                [name],
                |row| row.try_into(),
            )
        };
        match queue {
            Queue::Own(person) => on(
                "desk IN (SELECT desk FROM seat_rows WHERE person = ?1 UNION SELECT 'p' || ?1)",
                person,
            ),
            Queue::Team(people) => Ok(people
                .iter()
                .map(|it| on("desk = ?", &desk_of(it)))
                .collect::<Result<Vec<_>, _>>()?
                .concat()),
            Queue::Unoffered => on("desk = ?", ""),
            Queue::All => on("desk >= ?", ""),
        }
    }

    /// `queues` are those that the caller may see, with the usual one first.
    pub fn worklist(&self, queues: &[Queue], arguments: &Arguments) -> Result<WorkPage, QueryError> {
        arguments.allow_only(&["queue", "instance", "order", "limit", "after"])?;
        let _snapshot = self.connection.unchecked_transaction()?;
        let mut lists: Vec<(&str, Vec<Tray>)> = Vec::new();
        for queue in queues {
            let trays = self.trays(queue)?;
            let with = |name| {
                (
                    name,
                    trays
                        .iter()
                        .filter(|it| it.1 == name || (it.1 == "starting" && name == "started"))
                        .cloned()
                        .collect(),
                )
            };
            lists.extend(match queue {
                Queue::Own(_) => [("", trays.clone())]
                    .into_iter()
                    .chain(["offered", "allocated", "started", "suspended"].map(with))
                    .collect(),
                Queue::Team(_) => vec![("team", trays)],
                Queue::Unoffered => vec![("unoffered", trays)],
                Queue::All => vec![("all", trays)],
            });
        }
        let named = || lists.iter().filter(|(name, _)| !name.is_empty());
        let counts = named()
            .map(|(name, trays)| (name.to_string(), trays.iter().map(|it| it.2).sum::<i64>().into()))
            .collect();
        let wanted = arguments.choice("queue", &named().map(|(name, _)| *name).collect::<Vec<_>>())?;
        let (name, trays) = lists
            .iter()
            .find(|(name, _)| wanted.is_none_or(|wanted| wanted == *name))
            .cloned()
            .unwrap_or_default();
        let (items, next) = self.page_of_work(Some(&trays[..]).filter(|_| name != "all"), arguments)?;
        Ok(WorkPage { items, next, counts })
    }

    /// With no trays, of all open items.
    fn page_of_work(
        &self,
        trays: Option<&[Tray]>,
        arguments: &Arguments,
    ) -> Result<(Vec<Item>, Option<String>), QueryError> {
        let is_reversed = arguments.choice("order", &["oldest", "newest"])? == Some("newest");
        let limit = arguments.number("limit", 1..=MAX_PAGE)?.unwrap_or(USUAL_PAGE);
        let instance = arguments.text("instance");
        let (time, id) = match arguments.text("after").map(|cursor| {
            cursor
                .split_once('.')
                .and_then(|(time, id)| Some((time.parse().ok()?, id)))
        }) {
            None => (if is_reversed { i64::MAX } else { i64::MIN }, ""),
            Some(Some(cursor)) => cursor,
            Some(None) => return invalid("`after` is the `next` of an earlier page".into()),
        };
        let (sign, order) = if is_reversed { ("<", "DESC") } else { (">", "ASC") };
        let index = match (instance, trays) {
            (Some(_), _) => "work_of_instance WHERE instance = ?4",
            (_, Some(_)) => "work_on_desk WHERE ?4 IS NULL",
            (_, None) => "work_open WHERE ?4 IS NULL",
        };
        let desk = if trays.is_some() {
            "desk = ?5 AND status = ?6"
        } else {
            "desk IS NOT NULL AND ?5 IS ?6"
        };
        let sql = format!(
            "SELECT created_at, id FROM work_rows INDEXED BY {index} AND {desk} AND (created_at, id) {sign} (?1, ?2)
             ORDER BY created_at {order}, id {order} LIMIT ?3"
        );
        let mut keys: Vec<(i64, String)> = Vec::new();
        for (desk, status, _) in trays.unwrap_or(&[Tray::default()]) {
            keys.extend(self.all(&sql, (time, id, limit + 1, instance, desk, status), |row| {
                <(i64, String)>::try_from(row)
            })?);
        }
        keys.sort_by(|one, other| if is_reversed { other.cmp(one) } else { one.cmp(other) });
        let next = keys
            .get(limit as usize - 1)
            .filter(|_| keys.len() > limit as usize)
            .map(|(time, id)| format!("{time}.{id}"));
        let mut select = self
            .connection
            .prepare_cached("SELECT item FROM work_rows WHERE id = ?")?;
        let items = keys
            .iter()
            .take(limit as usize)
            .map(|(_, id)| select.query_row([id], |row| item_at(row, 0)));
        Ok((items.collect::<Result<_, _>>()?, next))
    }
}
