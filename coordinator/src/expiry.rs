//! The timers of imported tasks. One that runs from when its task is enabled begins before the state has started.

use crate::key::{self, Key};
use crate::owner::Scope;
use crate::site::{Effect, Site};
use selfserv_language::data::Template;
use selfserv_language::tables::Coordinator;
use selfserv_proto::facts::Alarm;
use selfserv_proto::flow::Token;
use selfserv_proto::trace::Fault;

/// A timer that runs while its state waits for its trigger.
pub(crate) struct EarlyTimer {
    pub since: i64,
    /// Nothing if its expiry cannot be read.
    pub due: Option<i64>,
    /// It is what has made the state take its token.
    pub has_expired: bool,
}

impl<'a> Site<'a, '_> {
    /// `was_enabled` says that the state has been waiting, and so has been asked this before.
    pub(crate) fn early_timer(
        &mut self,
        coordinator: &Coordinator,
        tokens: &[Key],
        was_enabled: bool,
    ) -> Option<EarlyTimer> {
        let expiry = coordinator.entry.expiry.as_ref()?;
        let (view, since) = self.view_of_waiting(tokens);
        let due = match self.time_of(&view, expiry, since) {
            Ok(time) => Some(time.as_i64()?),
            Err(_) if was_enabled => None,
            Err(fault) => self.report_unreadable(fault, &coordinator.state),
        };
        Some(EarlyTimer {
            since,
            due,
            has_expired: false,
        })
    }

    /// For a state that has started.
    pub(crate) fn expiry_of(&mut self, scope: &Scope, expiry: &Template) -> Option<i64> {
        let since = scope.visit.enabled_at.unwrap_or(scope.visit.started_at);
        match self.time_of(&scope.outside(), expiry, since) {
            Ok(time) => time.as_i64(),
            Err(_) if scope.visit.enabled_at.is_some() => None,
            Err(fault) => self.report_unreadable(fault, &scope.coordinator.state),
        }
    }

    /// As in YAWL, the task goes on with no timer. It may then never end, so the trace hears of this at once.
    fn report_unreadable(&mut self, fault: Fault, state: &str) -> Option<i64> {
        let message = format!(
            "`{state}` has no deadline, since its timer cannot be read: {}",
            fault.message
        );
        let mut token = Token::default();
        let fault = self.trace_fault(&mut token, Fault { message, ..fault }, state);
        self.report_trace(&mut token);
        self.output.effects.push(Effect::Alert {
            state: state.into(),
            message: fault.to_json().to_string().into(),
        });
        None
    }

    /// For a state whose time ran out before it started. Its timer acts at once, so that its work is never asked for.
    pub(crate) fn expire(&mut self, scope: Scope<'a>) {
        let timer = self.facts.first_under(&key::alarms(&scope.token.path, scope.id));
        let Some(alarm) = timer.and_then(|key| self.facts.take::<Alarm>(&key)) else {
            self.store_scope(scope);
            return self.break_down("the expiry of a state that has no timer");
        };
        self.store_scope(scope);
        self.alarm(alarm);
    }
}
