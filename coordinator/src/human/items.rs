//! The people's side of a `human` state.

use crate::provider::id_of;
use crate::secrets::Redactor;
use crate::site::{Effect, Refusal, Site};
use crate::{Facts, key, path};
use selfserv_proto::facts::Call;
use selfserv_proto::flow::{CallId, Invocation, Reply, envelope::Message};
use selfserv_proto::trace::Fault;
use selfserv_proto::work::{Item, Order, Sheet, item::Status};
use selfserv_worklist::{Brief, Job, Objection};

fn find<'f>(facts: &'f Facts, item: &str) -> Option<&'f Call> {
    facts
        .in_activations::<Call>()
        .map(|(_, call)| call)
        .find(|call| call.item.as_ref().is_some_and(|it| it.id == item))
}

/// Nothing once the item has ended.
pub fn sheet(facts: &Facts, item: &str) -> Option<Sheet> {
    let Call {
        item,
        draft,
        invocation,
        ..
    } = find(facts, item)?.clone();
    invocation.map(
        |Invocation {
             brief, request: data, ..
         }| Sheet {
            item,
            brief,
            data,
            draft,
        },
    )
}

impl<'t> Site<'_, 't> {
    pub(crate) fn open_item(&mut self, mut call: Call) {
        let invocation = call.invocation.clone().unwrap_or_default();
        let problem = match (
            self.turn
                .surroundings
                .office()
                .filter(|office| !office.people().is_empty()),
            Brief::parse(&invocation.brief),
        ) {
            (None, _) => Some(Fault::new("unavailable", format!("`{}` has no people", self.plan.node))),
            (_, Err(cause)) => Some(Fault::new("expression", cause)),
            _ => None,
        };
        if let Some(fault) = problem {
            return self.answer(call, Err(fault), None);
        }
        let offered = self.take_started_offer(&invocation);
        let is_confirmed = offered.is_some();
        call.item = offered.or(Some(Item {
            id: format!("{}-{}", self.turn.instance, call.serial),
            instance: self.turn.instance.into(),
            service: format!("{}/{}", self.plan.wrapper_node, self.plan.service),
            state: invocation.state,
            is_tentative: invocation.is_tentative,
            ..Item::default()
        }));
        let mut redactor = Redactor::new(self.turn.header.secret_fields.clone());
        redactor.remember(invocation.secrets);
        let censor = |title: &mut String| redactor.clean_text(title);
        let is_frozen = self.is_item_frozen(&call);
        let Some(mut job) = self.job(&call) else { return };
        job.item.is_frozen = is_frozen;
        if is_confirmed {
            job.confirm(censor)
        } else {
            job.open(censor)
        }
        self.file_job(call, job);
    }

    /// The item whose start has led to this call. The state may have owners of its own in between.
    fn take_started_offer(&mut self, invocation: &Invocation) -> Option<Item> {
        let inner = &invocation.id.as_ref().filter(|_| !invocation.is_tentative)?.path;
        let is_it = |item: &Item| item.status() == Status::Starting && item.state == invocation.state;
        let calls =
            path::frames(inner).flat_map(|frame| self.facts.under::<Call>(&key::calls(frame.path)).collect::<Vec<_>>());
        let (key, _) = calls.filter(|(_, call)| call.item.as_ref().is_some_and(is_it)).last()?;
        self.facts.take::<Call>(&key.clone())?.item
    }

    fn job(&self, call: &Call) -> Option<Job<'t>> {
        let invocation = call.invocation.as_ref()?;
        Some(Job {
            item: call.item.clone()?,
            brief: Brief::parse(&invocation.brief).ok()?,
            data: invocation.request.clone(),
            draft: call.draft.clone(),
            office: self.turn.surroundings.office()?,
            now: self.turn.now,
            events: Vec::new(),
            ending: None,
        })
    }

    /// Stores the call again, or answers it.
    fn file_job(
        &mut self,
        call: Call,
        Job {
            item,
            draft,
            events,
            ending,
            ..
        }: Job,
    ) {
        let was_starting = call
            .item
            .as_ref()
            .is_some_and(|before| before.status() == Status::Starting);
        if item.status() == Status::Starting && !was_starting {
            self.send(
                &call.caller,
                Message::Reply(Reply {
                    id: Some(id_of(&call)),
                    ..Reply::default()
                }),
            );
        }
        self.output
            .effects
            .extend(events.into_iter().map(|event| Effect::Work(Box::new(event))));
        let call = Call {
            item: Some(item),
            draft,
            ..call
        };
        match ending {
            None => self.store_call(call),
            Some(outcome) => {
                self.facts.take_any(&key::call(&id_of(&call)));
                self.answer(call, outcome, None);
            }
        }
    }

    pub fn act_on_item(&mut self, order: &Order) -> Result<(), Refusal> {
        let call = find(self.facts, &order.item).cloned().ok_or(Refusal::Ending)?;
        let mut job = self.job(&call).ok_or(Refusal::Ending)?;
        job.act(order).map_err(|objection| match objection {
            Objection::Forbidden(why) => Refusal::Forbidden(why),
            Objection::Untimely(why) => Refusal::Untimely(why),
            Objection::Unfit(why) => Refusal::Unfit(why),
            Objection::Unknowable(why) => Refusal::Full(why),
        })?;
        let has_changed_hands = job.brief.has_rivals()
            && job
                .events
                .iter()
                .any(|event| event.former != job.item.holder().unwrap_or_default());
        self.file_job(call, job);
        if has_changed_hands {
            self.edit_items(|item| item.holder().is_none(), |_, job| job.review_offer());
        }
        Ok(())
    }

    fn edit_items(&mut self, is_wanted: impl Fn(&Item) -> bool, edit: impl Fn(bool, &mut Job)) {
        let calls = self.facts.in_activations::<Call>().map(|(_, call)| call);
        let calls: Vec<Call> = calls
            .filter(|call| call.item.as_ref().is_some_and(&is_wanted))
            .cloned()
            .collect();
        for call in calls {
            let Some(mut job) = self.job(&call) else { continue };
            edit(self.is_item_frozen(&call), &mut job);
            if !job.events.is_empty() {
                self.file_job(call, job);
            }
        }
    }

    fn is_item_frozen(&self, call: &Call) -> bool {
        let CallId { path, coordinator, .. } = id_of(call);
        self.is_frozen() || self.is_held(&path, coordinator)
    }

    /// For whenever a freeze or a hold begins or ends.
    pub(crate) fn review_frozen_items(&mut self) {
        self.edit_items(|_| true, |is_frozen, job| job.set_frozen(is_frozen));
    }

    /// For a call that has been taken out of the facts.
    pub(crate) fn withdraw_item(&mut self, call: &Call) {
        let Some(mut job) = self.job(call) else { return };
        job.withdraw();
        self.output
            .effects
            .extend(job.events.into_iter().map(|event| Effect::Work(Box::new(event))));
    }

    pub(crate) fn offer_ended(&mut self, id: &CallId) {
        let key = key::call(id);
        if self
            .facts
            .get::<Call>(&key)
            .is_some_and(|call| call.invocation.as_ref().is_some_and(|it| it.is_tentative))
        {
            for call in self.facts.take(&key).iter() {
                self.withdraw_item(call);
            }
        }
    }
}
