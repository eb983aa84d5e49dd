//! Incidents: a rule's `freeze`, or an undo that has failed. The instance is frozen while any is open.

use crate::Facts;
use crate::key::{self, Key};
use crate::owner::Scope;
use crate::path::{self, Opener};
use crate::rules::parked_key;
use crate::site::{Refusal, Site};
use bytes::Bytes;
use selfserv_language::data::builtin;
use selfserv_language::tables::{Shape, Work};
use selfserv_proto::facts::{OpenIncident, Reaction, Reversal, Waiter, open_incident::Subject};
use selfserv_proto::flow::{Token, Variable, undo_record};
use selfserv_proto::trace::{Execution, Fault, Incident, Status};

/// What a person has decided about an incident.
#[derive(Clone, Debug)]
pub struct Resolution {
    /// May be left out when only one is open.
    pub incident: Option<u64>,
    pub decision: Decision,
    pub by: String,
    /// The whole request as JSON, for the trace.
    pub details: Bytes,
}

#[derive(Clone, Debug)]
pub enum Decision {
    Retry(Corrections),
    Skip,
    Complete(Bytes),
    /// With another fault than the incident's own.
    Fail(Option<Fault>),
}

/// What one more attempt is to use.
#[derive(Clone, Debug, Default)]
pub struct Corrections {
    /// For a call or an undo.
    pub request: Option<Bytes>,
    pub variables: Vec<Variable>,
}

impl Decision {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Retry(_) => "retry",
            Self::Skip => "skip",
            Self::Complete(_) => "complete",
            Self::Fail(_) => "fail",
        }
    }
}

/// Oldest first.
pub fn open_incidents(facts: &Facts) -> impl Iterator<Item = &Incident> {
    facts
        .under::<OpenIncident>(key::INCIDENTS)
        .filter_map(|(_, open)| open.incident.as_ref())
}

fn incident_key(number: u64) -> Key {
    key::numbered(key::INCIDENTS.into(), number)
}

impl<'a> Site<'a, '_> {
    pub(crate) fn await_decision(&mut self, mut scope: Scope<'a>, reaction: Reaction, kind: &str, fault: Fault) {
        let state = &scope.coordinator.state;
        self.report_trace(&mut scope.token);
        let waiter = self.park(scope, reaction);
        self.open_incident(state, kind, fault, Subject::Rule(waiter));
    }

    pub(super) fn await_repair(&mut self, reversal: Reversal, fault: Fault) {
        let state = reversal
            .undo_record
            .as_ref()
            .map(|undo_record| undo_record.state.clone())
            .unwrap_or_default();
        self.open_incident(&state, "undo", fault, Subject::Undo(reversal));
    }

    fn open_incident(&mut self, state: &str, kind: &str, fault: Fault, subject: Subject) {
        let number = self.edit_totals(|totals| {
            totals.incidents += 1;
            totals.incidents
        });
        let state = state.into();
        let kind = kind.into();
        let opened_at = self.turn.now;
        let incident = Incident {
            number,
            state,
            kind,
            fault: Some(fault),
            opened_at,
            ..Incident::default()
        };
        self.output.incidents.push(incident.clone());
        self.facts.put(
            incident_key(number),
            OpenIncident {
                incident: Some(incident),
                subject: Some(subject),
            },
        );
    }

    fn close_incident(&mut self, key: &[u8], resolution: &str, by: &str) -> Option<(Incident, Subject)> {
        let OpenIncident {
            incident: Some(incident),
            subject: Some(subject),
        } = self.facts.take(key)?
        else {
            return None;
        };
        let resolution = resolution.into();
        let resolved_by = by.into();
        let incident = Incident {
            resolved_at: Some(self.turn.now),
            resolution,
            resolved_by,
            ..incident
        };
        self.output.incidents.push(incident.clone());
        Some((incident, subject))
    }

    /// Closes the incidents of states that have been aborted.
    pub(super) fn withdraw_stale_incidents(&mut self) {
        let is_stale = |open: &OpenIncident| matches!(&open.subject, Some(Subject::Rule(rule)) if !self.facts.has(&parked_key(rule)));
        let stale = self
            .facts
            .under::<OpenIncident>(key::INCIDENTS)
            .filter(|(_, open)| is_stale(open));
        for key in stale.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.close_incident(&key, "withdrawn", "");
        }
    }

    pub fn resolve(&mut self, resolution: Resolution) -> Result<(), Refusal> {
        let key = self.incident_for(&resolution)?;
        let Resolution {
            decision, by, details, ..
        } = resolution;
        let Some((incident, subject)) = self.close_incident(&key, decision.name(), &by) else {
            return Ok(());
        };
        let execution = self.execution(
            &incident.state,
            "incident",
            incident.opened_at,
            Status::Completed,
            &Ok(Bytes::new()),
        );
        let entry = Execution {
            service: decision.name().into(),
            input: details,
            fault: incident.fault.clone(),
            ..execution
        };
        let trace = self.entry(entry);
        self.report_trace(&mut Token {
            trace,
            ..Token::default()
        });
        let fault = incident.fault.unwrap_or_default();
        match subject {
            Subject::Rule(waiter) => self.decide_state(&waiter, decision, fault),
            Subject::Undo(reversal) => self.decide_undo(reversal, decision, &fault),
        }
        Ok(())
    }

    /// The incident that a resolution is for, if it suits it.
    fn incident_for(&self, resolution: &Resolution) -> Result<Key, Refusal> {
        let numbers: Vec<u64> = open_incidents(self.facts)
            .take(10)
            .map(|incident| incident.number)
            .collect();
        let key = incident_key(match (resolution.incident, &numbers[..]) {
            (Some(number), _) | (None, &[number]) => number,
            (None, []) => return Err(Refusal::Untimely("the instance has no open incident".into())),
            (None, _) => {
                return Err(Refusal::Untimely(format!(
                    "several incidents are open: name one of {numbers:?}, with `--incident` or in the route"
                )));
            }
        });
        let subject = self
            .facts
            .get::<OpenIncident>(&key)
            .and_then(|open| open.subject.as_ref());
        let missing = || {
            Refusal::Untimely(format!(
                "incident {} is not open",
                resolution.incident.unwrap_or_default()
            ))
        };
        let subject = subject.ok_or_else(missing)?;
        if let Decision::Retry(corrections) = &resolution.decision {
            self.check_corrections(subject, corrections).map_err(Refusal::Unfit)?;
        }
        Ok(key)
    }

    fn check_corrections(&self, subject: &Subject, corrections: &Corrections) -> Result<(), String> {
        let (takes_request, known) = match subject {
            Subject::Undo(Reversal { undo_record, .. }) => (
                matches!(
                    undo_record.as_ref().and_then(|it| it.kind.as_ref()),
                    Some(undo_record::Kind::Undo(_))
                ),
                Vec::new(),
            ),
            Subject::Rule(rule) => {
                let coordinator = self
                    .plan
                    .coordinators
                    .get(&rule.coordinator)
                    .ok_or("its state is unknown")?;
                let inside = path::push(&rule.path, Opener::Owner, rule.coordinator, 0);
                let is_own = |name: &&String| {
                    (*name == builtin::INPUT || !builtin::ALL.contains(&name.as_str()))
                        && self.shared_key(&inside, name).is_none()
                };
                (
                    matches!(&coordinator.work, Work::Own(owner) if owner.shape == Shape::Call),
                    coordinator.keep.iter().filter(is_own).collect(),
                )
            }
        };
        if corrections.request.is_some() && !takes_request {
            return Err("this is not a single call, so it has no `input`; correct variables with `set`".into());
        }
        let stranger = corrections
            .variables
            .iter()
            .find(|variable| !known.contains(&&variable.name));
        stranger.map_or(Ok(()), |it| {
            Err(format!(
                "`{:.128}` is not read here, or is shared; these can be set: {known:?}",
                it.name
            ))
        })
    }

    fn decide_state(&mut self, waiter: &Waiter, decision: Decision, fault: Fault) {
        let parked = self
            .unpark(waiter)
            .and_then(|(scope, reaction)| self.decide_exception(scope, reaction, &decision));
        let Some((mut scope, reaction)) = parked else { return };
        match decision {
            Decision::Skip => self.force_result(scope, Bytes::new()),
            Decision::Complete(result) => self.force_result(scope, result),
            Decision::Fail(other) => self.fail_scope(scope, other.unwrap_or(fault), None),
            Decision::Retry(Corrections {
                request,
                variables: corrections,
            }) => {
                if request.is_some() || !corrections.is_empty() {
                    scope.visit.first_attempt = 0;
                }
                match self.failed_attempt(&scope) {
                    Some(range) => self.undo_and_resume(
                        scope,
                        Reaction {
                            stage: 1,
                            corrections,
                            ..reaction
                        },
                        range,
                    ),
                    None => self.repeat_attempt(scope, request.unwrap_or_default(), &corrections),
                }
            }
        }
    }

    fn decide_undo(&mut self, mut reversal: Reversal, decision: Decision, fault: &Fault) {
        match (
            decision,
            reversal
                .undo_record
                .as_mut()
                .and_then(|undo_record| undo_record.kind.as_mut()),
        ) {
            (Decision::Retry(Corrections { request, .. }), Some(undo_record::Kind::Undo(undo))) => {
                // Under a new key, an undo that may have been carried out would be carried out twice.
                let keeps_key = request.is_none() && (fault.in_doubt || fault.r#type == "unavailable");
                reversal.renewals += u32::from(!keeps_key);
                reversal.follows_doubt = keeps_key && fault.in_doubt;
                if let Some(request) = request {
                    undo.request = request;
                }
                self.reverse(reversal, false);
            }
            // A nested instance has more to undo than what failed.
            (decision, Some(undo_record::Kind::Nested(_))) => {
                self.reverse(reversal, !matches!(decision, Decision::Retry(_)))
            }
            _ => self.finish_reversal(reversal),
        }
    }

    /// Tries again whatever has an open incident. With `skips_first`, the oldest is passed over instead.
    pub fn retry_incidents(&mut self, by: &str, skips_first: bool) {
        let numbers: Vec<u64> = open_incidents(self.facts).map(|incident| incident.number).collect();
        for (at, number) in numbers.into_iter().enumerate() {
            let decision = if skips_first && at == 0 {
                Decision::Skip
            } else {
                Decision::Retry(Corrections::default())
            };
            let details = serde_json::json!({"by": by}).to_string().into();
            // An earlier one's retry may have aborted its state.
            let _ = self.resolve(Resolution {
                incident: Some(number),
                decision,
                by: by.into(),
                details,
            });
        }
    }
}
