//! What each action of a rule means. Undoing takes no time here, and a rule then pauses for a moment.

use super::rules::{Happening, Reaction, Wait};
use super::{Fault, Machine, Part, Path, Stage, above, below};
use crate::data::{NULL, parse_value};
use crate::definition::{Action, ROOT};
use bytes::Bytes;

/// What a person makes of a rule's `freeze`.
#[derive(Clone, Debug)]
pub enum Decision {
    Retry,
    Complete(Bytes),
    Fail,
}

impl<'d> Machine<'d> {
    /// Gives the rule as it goes on. Nothing if it has settled its event, or is waiting.
    pub(super) fn act(
        &mut self,
        handler: &Path,
        reaction: Reaction,
        action: &Action,
    ) -> Result<Option<Reaction>, Fault> {
        let visit = &above(handler).to_vec();
        let pause = |this: &mut Self, wait: Wait| {
            this.now.handlers.insert(
                handler.clone(),
                Reaction {
                    pauses: reaction.pauses + 1,
                    wait,
                    ..reaction.clone()
                },
            );
        };
        let goes_on = Ok(Some(reaction.clone().past_action()));
        match (action, reaction.pauses) {
            (Action::Set(assignments), _) => return self.assign(handler, above(visit), None, assignments).and(goes_on),
            (Action::Alert(message), _) => return self.render(handler, message).and(goes_on),
            (Action::Jump { unless, .. }, _) if unless.is_some() && self.holds(handler, None, unless)? => {
                return goes_on;
            }
            (Action::Jump { to, .. }, _) => {
                return Ok(Some(Reaction {
                    action: *to,
                    ..reaction
                }));
            }
            (Action::Run(inline), _) => self.enter(below(handler, Part::State(*inline))),
            (Action::Instead(contenders), _) => {
                self.reopen(visit);
                for inline in contenders.iter() {
                    self.enter(below(handler, Part::State(*inline)));
                }
            }
            (Action::Retry(retry), 0) => {
                let counts = self.now.visits.get_mut(visit).map(|visit| &mut visit.retries);
                match counts.map(|counts| counts.entry((reaction.rule, reaction.action)).or_default()) {
                    Some(count) if *count < retry.times => *count += 1,
                    _ => return goes_on,
                }
                self.undo_attempt(visit);
                pause(self, Wait::Moment);
            }
            (Action::Retry(_), 1) => {
                self.reopen(visit);
                pause(self, Wait::Moment);
            }
            (Action::Retry(_), _) => self.attempt_again(handler, Some(Reaction { pauses: 0, ..reaction })),
            (Action::Skip(result), _) => self.skip(visit, self.render(handler, result)?),
            (Action::Back { .. } | Action::Redo { .. } | Action::Undo(Some(_)), 0) => pause(self, Wait::Moment),
            (Action::Back { checkpoint, times, .. }, _) if !self.return_to(visit, checkpoint, &reaction, *times) => {
                return goes_on;
            }
            (Action::Goto(way) | Action::Back { way, .. }, _) => {
                self.now.handlers.remove(handler);
                self.now.visits.remove(visit);
                self.now.store.discard(visit);
                self.go_on(visit, &[*way], NULL);
            }
            (Action::Raise(None), _) => self.hand_on(visit, self.fault_of(visit, &reaction)),
            (Action::Raise(Some(fault)), _) => self.hand_on(visit, self.described_fault(handler, fault)?),
            (Action::Rollback, _) => self.hand_on(&vec![Part::State(ROOT)], self.fault_of(visit, &reaction)),
            (Action::Cancel { undoes: true }, _) => {
                self.hand_on(&vec![Part::State(ROOT)], self.fault(visit, "cancelled", ""))
            }
            (Action::Cancel { undoes: false }, _) => self.now.outcome = Some(Err(self.fault(visit, "cancelled", ""))),
            (Action::Freeze, 0) => pause(self, Wait::Person),
            (Action::Freeze, _) => self.attempt_again(handler, None),
            (Action::Undo(None), 0) => {
                self.undo_within(visit);
                pause(self, Wait::Moment);
            }
            (Action::Undo(Some(state)), 1) => {
                self.undo_completed(visit, *state);
                pause(self, Wait::Moment);
            }
            (Action::Redo { state, copy }, 2) => {
                self.refile(&below(handler, Part::State(*copy)), visit, *state);
                return goes_on;
            }
            (Action::Redo { state, copy }, _) if self.has_completed(visit, *state) => {
                self.enter(below(handler, Part::State(*copy)))
            }
            (Action::Undo(_) | Action::Redo { .. } | Action::Decline, _) => return goes_on,
        }
        Ok(None)
    }

    fn fault_of(&self, visit: &Path, reaction: &Reaction) -> Fault {
        let data = match &reaction.event {
            Happening::Fault(fault) => return fault.clone(),
            Happening::Signal(_, payload) => parse_value(payload).unwrap_or_default(),
            Happening::Timer(_) => Default::default(),
        };
        Fault::new("interrupted", "", data, &self.state(visit).name.text)
    }

    fn reopen(&mut self, visit: &Path) {
        self.now.store.discard(visit);
        self.set_stage(visit, Stage::Recovering);
    }

    fn attempt_again(&mut self, handler: &Path, retrying: Option<Reaction>) {
        self.now.handlers.remove(handler);
        if self.now.visits[above(handler)].stage == Stage::Interrupted {
            self.now.store.discard(above(handler));
        }
        self.now
            .visits
            .entry(above(handler).into())
            .and_modify(|visit| (visit.stage, visit.retrying) = (Stage::Entered, retrying));
    }

    /// The rules that wait for a person.
    pub fn incidents(&self) -> impl Iterator<Item = &Path> {
        self.now
            .handlers
            .iter()
            .filter(|(_, it)| it.wait == Wait::Person && self.now.outcome.is_none())
            .map(|(at, _)| at)
    }

    /// For one of [`Self::incidents`].
    pub fn decide(&mut self, handler: &Path, decision: Decision) {
        let visit = &above(handler).to_vec();
        match decision {
            Decision::Retry => {
                self.undo_attempt(visit);
                self.now
                    .handlers
                    .entry(handler.clone())
                    .and_modify(|reaction| reaction.wait = Wait::Moment);
            }
            Decision::Complete(result) => self.skip(visit, result),
            Decision::Fail => self.fail(visit, self.fault_of(visit, &self.now.handlers[handler])),
        }
    }

    /// The substitutes that a rule has started, if that is what it waits for.
    fn contenders(&self, handler: &[Part]) -> Option<Vec<Path>> {
        let reaction = &self.now.handlers[handler];
        let Action::Instead(all) = &self.state(handler).rules[reaction.rule].actions[reaction.action] else {
            return None;
        };
        Some(all.iter().map(|inline| below(handler, Part::State(*inline))).collect())
    }

    /// An inline state has been left.
    pub(super) fn inline_done(&mut self, inline: &Path, result: Bytes) {
        let handler = &above(inline).to_vec();
        let visit = &above(above(inline)).to_vec();
        let reaction = self.now.handlers[handler].clone();
        let Some(contenders) = self.contenders(handler) else {
            self.now.store.keep(handler, above(visit));
            // Only a `redo` has paused before its inline state, and it pauses again.
            if reaction.pauses > 0 {
                self.now.handlers.insert(
                    handler.clone(),
                    Reaction {
                        pauses: 2,
                        wait: Wait::Moment,
                        ..reaction
                    },
                );
            } else {
                self.run_rules(handler, reaction.past_action());
            }
            return;
        };
        let state = self.state(visit);
        if let Some(name) = &state.store {
            self.write(handler, name, result.clone());
        }
        let mut conditions = [&state.ensures, &state.rules[reaction.rule].ensures].into_iter();
        if conditions.any(|condition| self.test(handler, Some(&result), condition, "postcondition").is_err()) {
            // The others' writes are still labelled with their own visits.
            self.now.store.discard_exactly(handler);
            self.undo_within(inline);
            return self.contender_out(handler, inline, &contenders);
        }
        for loser in contenders.iter().filter(|other| *other != inline) {
            self.abort(loser);
            self.undo_within(loser);
        }
        self.now.store.keep(handler, visit);
        self.stop(handler);
        self.set_stage(visit, Stage::Replaced(result));
    }

    pub(super) fn inline_failed(&mut self, handler: &Path, fault: Fault) {
        let Some(contenders) = self.contenders(handler) else {
            return self.fail(&above(handler).to_vec(), fault);
        };
        let has_failed = |inline: &&Path| {
            self.now
                .visits
                .get(*inline)
                .is_some_and(|visit| visit.stage == Stage::Failed)
        };
        let failed = contenders.iter().find(has_failed).cloned();
        if contenders.iter().filter(has_failed).count() < 2 {
            self.now.faults.retain(|(at, _)| at != handler);
        }
        if let Some(inline) = failed {
            self.contender_out(handler, &inline, &contenders);
        }
    }

    fn contender_out(&mut self, handler: &Path, inline: &Path, contenders: &[Path]) {
        self.abort(inline);
        if contenders.len() > 1 {
            self.undo_within(inline);
        }
        if !contenders.iter().any(|other| self.now.visits.contains_key(other)) {
            let visit = above(handler).to_vec();
            let reaction = self.now.handlers[handler].clone();
            self.interrupt(&visit);
            self.now.store.discard(&visit);
            self.now.handlers.insert(
                handler.clone(),
                Reaction {
                    wait: Wait::Moment,
                    ..reaction.past_action()
                },
            );
        }
    }
}
