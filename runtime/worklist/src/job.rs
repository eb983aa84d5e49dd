//! One item while it is being changed.

use crate::brief::text_of;
use crate::{Brief, Office};
use bytes::Bytes;
use selfserv_language::tables::human::ALLOWABLE;
use selfserv_proto::trace::Fault;
use selfserv_proto::work::{Event, Item, item::Status};

const MAX_TITLE_CHARACTERS: usize = 200;

/// The state's result, or its fault.
pub type Ending = Result<Bytes, Fault>;

pub struct Job<'a> {
    pub item: Item,
    pub brief: Brief,
    pub data: Bytes,
    pub draft: Bytes,
    pub office: &'a dyn Office,
    pub now: i64,
    /// What has happened so far.
    pub events: Vec<Event>,
    pub ending: Option<Ending>,
}

impl Job<'_> {
    /// For an item that has only its names yet. `censor` takes secrets out of its title.
    pub fn open(&mut self, censor: impl FnOnce(&mut String)) {
        self.adopt_brief(censor);
        self.item.created_at = self.now;
        let _turn = self.office.take_turn();
        self.route("create", "", None);
    }

    /// For an item whose start has won its deferred choice.
    pub fn confirm(&mut self, censor: impl FnOnce(&mut String)) {
        self.adopt_brief(censor);
        self.item.is_tentative = false;
        self.stay("confirm", "", Status::Started);
    }

    fn adopt_brief(&mut self, censor: impl FnOnce(&mut String)) {
        let mut title = text_of(&self.brief.title).unwrap_or(self.item.state.clone());
        censor(&mut title);
        self.item.title = title.chars().take(MAX_TITLE_CHARACTERS).collect();
        let is_allowed = |action: &&&str| {
            self.brief
                .allow
                .as_ref()
                .map_or(**action != "skip", |it| it.iter().any(|own| own == *action))
        };
        self.item.allows = ALLOWABLE
            .iter()
            .filter(is_allowed)
            .map(|action| action.to_string())
            .collect();
    }

    pub fn withdraw(&mut self) {
        self.stay("withdraw", "", Status::Withdrawn);
    }

    pub fn set_frozen(&mut self, is_frozen: bool) {
        if std::mem::replace(&mut self.item.is_frozen, is_frozen) != is_frozen {
            self.stay(if is_frozen { "freeze" } else { "thaw" }, "", self.item.status());
        }
    }

    /// Starting a tentative item only asks for the token.
    pub(crate) fn start(&mut self, action: &str, by: &str, person: &str) {
        self.change(
            action,
            by,
            if self.item.is_tentative {
                Status::Starting
            } else {
                Status::Started
            },
            person,
        );
    }

    pub(crate) fn end(&mut self, action: &str, by: &str, ending: Ending) {
        let status = match (&ending, action) {
            (Err(_), _) => Status::Failed,
            (_, "skip") => Status::Skipped,
            _ => Status::Completed,
        };
        self.stay(action, by, status);
        self.ending = Some(ending);
    }

    /// It stays with whoever has it.
    pub(crate) fn stay(&mut self, action: &str, by: &str, status: Status) {
        self.change(action, by, status, &self.item.person.clone());
    }

    pub(crate) fn change(&mut self, action: &str, by: &str, status: Status, person: &str) {
        let item = self.item.clone();
        let former = self.item.holder().unwrap_or_default().into();
        self.item = Item {
            status: status.into(),
            person: person.into(),
            changed_at: self.now,
            revision: item.revision + 1,
            ..item
        };
        let mut event = Event {
            item: Some(self.item.clone()),
            action: action.into(),
            by: by.into(),
            former,
            moment: 0,
        };
        self.office.note(&mut event);
        self.events.push(event);
    }
}
