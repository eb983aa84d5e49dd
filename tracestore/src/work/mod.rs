//! The worklist. An item's truth is in its node's journal, and these tables follow it, for lists and for routing.

mod lists;
mod records;
mod write;

pub use lists::{Queue, WorkPage};
pub(crate) use write::{create_tables, expire, store_event, store_habit};

use prost::Message;
use selfserv_proto::work::Item;

fn item_at(row: &rusqlite::Row, column: usize) -> rusqlite::Result<Item> {
    Item::decode(row.get_ref(column)?.as_bytes()?)
        .map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))
}

fn desk_of(person: &str) -> String {
    format!("p{person}")
}
