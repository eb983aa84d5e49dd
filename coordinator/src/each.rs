//! Runs an owner's body once for each element of a list.
//!
//! The elements are activations inside the body's, so one sweep aborts them all. Items and results are
//! stored in pieces, and an element carries only the fields that it reads, so that the work of a step
//! does not grow with the length of the list.

use crate::key::{self, EachPart};
use crate::path::{self, Opener};
use crate::site::{Refusal, START_EFFORT, Site};
use crate::token::TokenExt;
use bytes::Bytes;
use selfserv_language::data::{MAX_VALUE_BYTES, Template, builtin, parse_value, split_list, with_only};
use selfserv_language::tables::{Coordinator, Each, Growth, Owner, Work};
use selfserv_proto::facts::{Activation, Element, Elements, Progress, Seed};
use selfserv_proto::{flow::Token, trace::Fault};

const DEFAULT_CONCURRENCY: u64 = 64;
const MAX_CONCURRENCY: u64 = 10_000;
const MAX_ELEMENTS: u64 = 2_000_000;
/// How many items go in one fact.
const ITEMS_PER_PIECE: usize = 256;
/// Results are put away when they have this size, counting a few bytes for each.
const RESULT_PIECE_BYTES: usize = 256;

/// An `each` that is ready to begin.
pub(crate) struct Listed {
    items: Vec<Bytes>,
    seed: Token,
    progress: Progress,
}

fn each_of(coordinator: &Coordinator) -> Option<(&Owner, &Each)> {
    let Work::Own(owner) = &coordinator.work else {
        return None;
    };
    Some((owner, owner.each.as_ref()?))
}

impl<'a> Site<'a, '_> {
    pub(crate) fn list_elements(&mut self, token: &Token, each: &Each) -> Result<Listed, Fault> {
        let list = self.render(token, &each.items)?;
        let not_a_list = || {
            Fault::new(
                "expression",
                format!("`each` needs a list, not {:.80}", String::from_utf8_lossy(&list)),
            )
        };
        let items = split_list(&list).ok_or_else(not_a_list)?;
        let bounds = &each.bounds;
        let total = items.len() as u64;
        let min = self.number(token, &bounds.min, "min", 0)?;
        let max = self.number(token, &bounds.max, "max", 0)?;
        for (name, bound) in [
            ("min", min.filter(|min| total < *min)),
            ("max", max.filter(|max| total > *max)),
        ] {
            if let Some(bound) = bound {
                return Err(Fault::new(
                    "bounds",
                    format!("the length of the list is {total}, and `{name}` is {bound}"),
                ));
            }
        }
        let progress = Progress {
            concurrency: self
                .number(token, &bounds.concurrency, "concurrency", 1)?
                .unwrap_or(DEFAULT_CONCURRENCY)
                .min(MAX_CONCURRENCY),
            threshold: self.number(token, &bounds.threshold, "threshold", 1)?,
            closed: bounds.growth == Growth::Fixed,
            total,
            max,
            ..Progress::default()
        };
        let mut seed = Token {
            clock: token.clock,
            passed: token.passed.clone(),
            ..Token::default()
        };
        for paths in each
            .seed
            .iter()
            .collect::<Vec<_>>()
            .chunk_by(|one, other| one.first() == other.first())
        {
            let Some(name) = paths[0].first() else { continue };
            let fields: Vec<&[String]> = paths.iter().map(|path| &path[1..]).collect();
            seed.assign(name, with_only(self.lookup(token, name).unwrap_or_default(), &fields));
        }
        Ok(Listed { items, seed, progress })
    }

    fn number(
        &mut self,
        token: &Token,
        bound: &Option<Template>,
        name: &str,
        least: u64,
    ) -> Result<Option<u64>, Fault> {
        let Some(template) = bound else { return Ok(None) };
        let value = parse_value(&self.render(token, template)?).unwrap_or_default();
        let wrong = || {
            Fault::new(
                "expression",
                format!(
                    "`{name}` must be a whole number from {least}, not {:.80}",
                    value.to_string()
                ),
            )
        };
        value
            .as_u64()
            .filter(|number| *number >= least)
            .map(Some)
            .ok_or_else(wrong)
    }

    pub(crate) fn begin_elements(&mut self, activation: Bytes, rank: Vec<u64>, listed: Listed) {
        let Listed {
            items,
            seed,
            mut progress,
        } = listed;
        progress.token = Some(Token {
            rank,
            ..Token::default()
        });
        self.store_items(&activation, 0, &items);
        self.facts
            .put(key::each(&activation, EachPart::Seed), Seed { token: Some(seed) });
        self.advance(activation, progress);
    }

    fn store_items(&mut self, activation: &[u8], first: u64, items: &[Bytes]) {
        for (piece, first) in items.chunks(ITEMS_PER_PIECE).zip((first..).step_by(ITEMS_PER_PIECE)) {
            let elements = piece
                .iter()
                .zip(first..)
                .map(|(json, index)| Element {
                    index,
                    json: json.clone(),
                })
                .collect();
            self.facts.put(
                key::numbered(key::each(activation, EachPart::Items), first),
                Elements { elements },
            );
        }
    }

    fn take_item(&mut self, activation: &[u8], index: u64) -> Option<Bytes> {
        let key = self.facts.first_under(&key::each(activation, EachPart::Items))?;
        let elements = &self.facts.get::<Elements>(&key)?.elements;
        let json = elements
            .get(index.checked_sub(elements.first()?.index)? as usize)?
            .json
            .clone();
        if elements.last()?.index == index {
            self.facts.take_any(&key);
        }
        Some(json)
    }

    /// Starts one element. Like the start of a state, this waits for a step with effort to spare, and for a resume.
    pub(crate) fn start_element(&mut self, activation: &Bytes, coordinator: &Coordinator) {
        let (Some((owner, each)), Some(frame)) = (each_of(coordinator), path::owner_frame(activation)) else {
            return;
        };
        let key = key::each(activation, EachPart::Progress);
        let Some(mut progress) = self
            .facts
            .get::<Progress>(&key)
            .is_some_and(has_room)
            .then(|| self.facts.take::<Progress>(&key))
            .flatten()
        else {
            return;
        };
        self.effort += START_EFFORT / 4;
        let index = progress.started;
        let seed = self
            .facts
            .get::<Seed>(&key::each(activation, EachPart::Seed))
            .and_then(|seed| seed.token.clone());
        let mut token = Token {
            path: path::push(activation, Opener::Element, frame.scope, index),
            ..seed.unwrap_or_default()
        };
        // An element may have waited for any that has completed.
        token.rank = progress
            .token
            .as_ref()
            .map(|completed| completed.rank.clone())
            .unwrap_or_default();
        token.assign(&each.item, self.take_item(activation, index).unwrap_or_default());
        token.assign(builtin::INDEX, index.to_string().into());
        progress.started += 1;
        self.advance(activation.clone(), progress);
        self.follow(token, owner.body, &coordinator.state);
    }

    pub(crate) fn element_done(&mut self, mut token: Token) {
        let activation = path::pop(&token.path);
        let frame = path::frames(&token.path).next_back();
        let found = frame.and_then(|frame| Some((frame.number, self.plan.coordinators.get(&frame.scope)?)));
        let progress = self.facts.take::<Progress>(&key::each(&activation, EachPart::Progress));
        let (Some((index, coordinator)), Some(mut progress)) = (found, progress) else {
            return self.report_trace(&mut token);
        };
        let traces = progress.token.get_or_insert_default();
        traces.take_trace_of(&mut token);
        traces.rank = std::mem::take(&mut traces.rank).max(token.rank.clone());
        self.send_trace_ahead_if_large(traces);
        progress.completed += 1;
        if !progress.reported && coordinator.keep.contains(builtin::RESULT) {
            let json = token
                .variable(builtin::RESULT)
                .filter(|json| !json.is_empty())
                .cloned()
                .unwrap_or(Bytes::from_static(b"null"));
            progress.result_bytes += json.len() as u64 + 1;
            progress.results.push(Element { index, json });
            if progress
                .results
                .iter()
                .map(|result| result.json.len() + 8)
                .sum::<usize>()
                > RESULT_PIECE_BYTES
            {
                let key = key::numbered(key::each(&activation, EachPart::Results), progress.completed);
                self.facts.put(
                    key,
                    Elements {
                        elements: std::mem::take(&mut progress.results),
                    },
                );
            }
        }
        if progress.result_bytes >= MAX_VALUE_BYTES as u64 {
            token.take_trace_of(progress.token.get_or_insert_default());
            let message = format!(
                "the results together exceed {} MiB; keep less with `result`, or leave out `as`",
                MAX_VALUE_BYTES >> 20
            );
            return self.raise(token, Fault::new("too_large", message), &coordinator.state);
        }
        self.advance(activation, progress);
    }

    /// Stores the progress, or acts on it if the state can now complete.
    fn advance(&mut self, activation: Bytes, mut progress: Progress) {
        let Some(id) = path::owner_frame(&activation).map(|frame| frame.scope) else {
            return;
        };
        let Some((_, each)) = self.plan.coordinators.get(&id).and_then(each_of) else {
            return;
        };
        let is_exhausted =
            progress.completed == progress.total && (progress.closed || each.bounds.growth != Growth::UntilClosed);
        let is_enough = !progress.reported
            && progress
                .threshold
                .is_some_and(|threshold| progress.completed >= threshold);
        let lingers = is_enough && each.bounds.finishes_rest && progress.completed < progress.total;
        let finished = (is_exhausted || is_enough).then(|| self.gather(&activation, &mut progress));
        if finished.is_none() || lingers {
            if has_room(&progress) {
                self.startable.push_back((activation.clone(), id));
            }
            self.facts.put(key::each(&activation, EachPart::Progress), progress);
            return finished.into_iter().for_each(|token| self.activation_done(token, true));
        }
        for part in [EachPart::Seed, EachPart::Items] {
            self.facts.remove_under(&key::each(&activation, part));
        }
        let mut token = finished.unwrap_or_default();
        // Coming from inside an element makes the owner sweep up the others.
        if progress.completed < progress.started {
            token.path = path::push(&activation, Opener::Element, id, 0);
        }
        self.activation_done(token, false);
    }

    /// The body's final token, with the results.
    fn gather(&mut self, activation: &Bytes, progress: &mut Progress) -> Token {
        (progress.reported, progress.closed) = (true, true);
        let mut results = Vec::new();
        for key in self.facts.keys_under(&key::each(activation, EachPart::Results)) {
            results.extend(self.facts.take::<Elements>(&key).unwrap_or_default().elements);
        }
        results.append(&mut progress.results);
        let each = path::owner_frame(activation).and_then(|frame| each_of(self.plan.coordinators.get(&frame.scope)?));
        if each.is_none_or(|(_, each)| !each.bounds.gathers_as_completed) {
            results.sort_by_key(|result| result.index);
        }
        let results: Vec<&[u8]> = results.iter().map(|result| &result.json[..]).collect();
        let seed = self
            .facts
            .get::<Seed>(&key::each(activation, EachPart::Seed))
            .and_then(|seed| seed.token.as_ref());
        let mut token = Token {
            path: activation.clone(),
            clock: seed.map_or(0, |seed| seed.clock),
            ..progress.token.take().unwrap_or_default()
        };
        progress.token = Some(Token {
            rank: token.rank.clone(),
            ..Token::default()
        });
        token.assign(
            builtin::RESULT,
            [b"[", &results.join(&b","[..])[..], b"]"].concat().into(),
        );
        token
    }

    /// The activation of a running `each`, and how far it has got.
    fn progress_of(&self, path: &[u8], id: u32) -> Option<(Bytes, &Progress)> {
        self.facts
            .under::<Activation>(&key::activations(path, id))
            .find_map(|(_, activation)| {
                let activation = path::push(path, Opener::Owner, id, activation.serial);
                Some((
                    activation.clone(),
                    self.facts.get(&key::each(&activation, EachPart::Progress))?,
                ))
            })
    }

    fn remember_addition(&mut self, path: &[u8], id: u32, element: Option<Bytes>) {
        if self
            .plan
            .coordinators
            .get(&id)
            .and_then(each_of)
            .is_some_and(|(owner, _)| owner.may_retry())
        {
            let elements = element.into_iter().map(|json| Element { index: 0, json }).collect();
            self.facts.put(
                key::numbered(key::added(path, id), self.turn.next_serial()),
                Elements { elements },
            );
        }
    }

    /// Gives a new attempt what was added to the earlier ones.
    pub(crate) fn restore_additions(&self, path: &[u8], id: u32, listed: &mut Listed) {
        for (_, Elements { elements }) in self.facts.under(&key::added(path, id)) {
            listed.items.extend(elements.iter().map(|element| element.json.clone()));
            listed.progress.closed |= elements.is_empty();
        }
        listed.progress.total = listed.items.len() as u64;
    }

    pub(crate) fn close_elements(&mut self, path: &[u8], id: u32) {
        if let Some((activation, progress)) = self.progress_of(path, id) {
            let progress = Progress {
                closed: true,
                ..progress.clone()
            };
            self.remember_addition(path, id, None);
            self.facts.take_any(&key::each(&activation, EachPart::Progress));
            self.advance(activation, progress);
        }
    }

    /// Adds an element to the oldest open visit of a state, or with none, closes it. For the wrapper's node.
    pub fn extend(&mut self, state: &str, element: Option<Bytes>) -> Result<(), Refusal> {
        let is_dynamic = |coordinator: &Coordinator| {
            each_of(coordinator).is_some_and(|(_, each)| each.bounds.growth != Growth::Fixed)
        };
        let found = self
            .plan
            .coordinators
            .iter()
            .find(|(_, coordinator)| coordinator.state == state && is_dynamic(coordinator));
        let (&id, _) =
            found.ok_or_else(|| Refusal::Unknown(format!("there is no state `{state:.128}` with a dynamic `each`")))?;
        let visits = self.visits_where(|_| true).into_iter().filter(|visit| visit.1 == id);
        let running = visits.filter_map(|(path, _, serial)| Some((self.progress_of(&path, id)?, path, serial)));
        let running = running.min_by_key(|((_, progress), _, serial)| (progress.closed, *serial));
        let ((activation, progress), path, _) =
            running.ok_or_else(|| Refusal::Untimely(format!("`{state}` is not running")))?;
        let most = progress.max.unwrap_or(MAX_ELEMENTS).min(MAX_ELEMENTS);
        match element {
            None => self.close_elements(&path, id),
            Some(_) if progress.closed => return Err(Refusal::Untimely(format!("`{state}` has been closed"))),
            Some(_) if progress.total >= most => {
                return Err(Refusal::Untimely(format!(
                    "`{state}` has its maximum of {most} elements"
                )));
            }
            Some(element) => {
                let progress = Progress {
                    total: progress.total + 1,
                    ..progress.clone()
                };
                self.remember_addition(&path, id, Some(element.clone()));
                self.store_items(&activation, progress.total - 1, &[element]);
                self.advance(activation, progress);
            }
        }
        Ok(())
    }
}

fn has_room(progress: &Progress) -> bool {
    progress.started < progress.total && progress.started.saturating_sub(progress.completed) < progress.concurrency
}
