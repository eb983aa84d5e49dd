//! What can only be seen in a definition as a whole. Both `check` and the compiler work from this.

mod locks;
mod lower;
mod privacy;
mod sharing;
mod soundness;

pub(crate) use sharing::Sharing;

use crate::Soundness;
use crate::definition::{Action, Definition, Kind, Region, State, StateId};
use crate::net::{Net, TaskId};
use crate::source::{Diagnostic, Diagnostics};
use crate::tables::{Event, Growth, QueueId};

/// Lowering adds a few states for each that was written, and edges are numbered above them all.
const FIRST_EDGE: QueueId = 1 << 20;

#[derive(Debug)]
pub(crate) struct Analysis {
    /// Lowered: see [`lower`].
    pub definition: Definition,
    pub nets: Vec<Net>,
    /// For each state, its region's entry in `nets`. Inline states and the top level have none.
    net_numbers: Vec<Option<usize>>,
    pub sharing: Vec<Sharing>,
}

impl Analysis {
    pub fn new(written: &Definition) -> Self {
        let definition = lower::expand(written);
        let mut analysis = Self {
            definition,
            nets: Vec::new(),
            net_numbers: Vec::new(),
            sharing: Vec::new(),
        };
        let mut last_edge = FIRST_EDGE;
        analysis.add_nets(&mut last_edge);
        lower::enclose_abortable(&mut analysis.definition, &analysis.nets);
        analysis.add_nets(&mut last_edge);
        analysis.sharing = sharing::find(&analysis);
        analysis
    }

    /// Builds the net of every region that has none yet.
    fn add_nets(&mut self, last_edge: &mut QueueId) {
        let definition = &self.definition;
        let mut fails = vec![false; definition.states.len()];
        let gives_up = |state: &State| matches!(state.kind, Kind::Fail(_)) || state.actions().any(Action::gives_up);
        for (id, _) in definition
            .states
            .iter()
            .enumerate()
            .filter(|(_, state)| gives_up(state))
        {
            for holder in definition.ancestors(id).chain([id]) {
                fails[holder] = true;
            }
        }
        self.net_numbers.resize(definition.states.len(), None);
        for region in definition.states.iter().flat_map(State::regions) {
            if self.net_numbers[region.start].is_none() {
                for member in &region.states {
                    self.net_numbers[*member] = Some(self.nets.len());
                }
                self.nets.push(Net::new(definition, region, &fails, last_edge));
            }
        }
    }

    pub fn place_of(&self, state: StateId) -> Option<(&Net, TaskId)> {
        let net = &self.nets[self.net_numbers[state]?];
        Some((net, net.task(state)))
    }

    pub fn net(&self, region: &Region) -> &Net {
        self.place_of(region.start).expect("every region has a net").0
    }

    /// The scope whose region this is.
    pub fn scope_of(&self, net: &Net) -> StateId {
        self.definition.states[net.tasks[0].state]
            .parent
            .expect("a region is inside a state")
    }

    pub fn report(&self, diagnostics: &mut Diagnostics) -> Soundness {
        self.report_misdirected(diagnostics);
        self.report_idle_timers(diagnostics);
        privacy::report(&self.definition, diagnostics);
        locks::report(&self.definition, diagnostics);
        let soundness = self
            .nets
            .iter()
            .map(|net| soundness::report(self, net, diagnostics))
            .max();
        for sharing in self.sharing.iter().filter(|sharing| sharing.is_racy) {
            diagnostics.push(sharing.warning(&self.definition));
        }
        soundness.unwrap_or(Soundness::Sound)
    }

    fn report_idle_timers(&self, diagnostics: &mut Diagnostics) {
        let has_timer = |state: &&State| {
            state.timeout.is_some() || state.rules.iter().any(|rule| matches!(rule.event, Event::After(_)))
        };
        for state in self
            .definition
            .states
            .iter()
            .filter(|state| state.trigger.is_some())
            .filter(has_timer)
        {
            let message = format!(
                "the timers of `{}` do not run while it waits after a place",
                state.name.text
            );
            diagnostics.push(
                Diagnostic::warning(message, state.name.span)
                    .hint("to limit the waiting, let the place also lead to a `wait`"),
            );
        }
    }

    fn report_misdirected(&self, diagnostics: &mut Diagnostics) {
        let states = &self.definition.states;
        for state in states {
            let is_fixed = |target: &&State| {
                target
                    .each
                    .as_ref()
                    .is_none_or(|each| each.bounds.growth == Growth::Fixed)
            };
            let closed = state.closes.iter().map(|id| &states[*id]).filter(is_fixed);
            let completed = state
                .completes
                .iter()
                .map(|id| &states[*id])
                .filter(|target| target.is_place());
            let closed = closed.map(|target| {
                (
                    target,
                    "close",
                    "`closes` names a state whose `each` is `dynamic`, outside any `while` or `until`",
                )
            });
            for (target, verb, hint) in
                closed.chain(completed.map(|target| (target, "complete", "a place has no work to complete")))
            {
                let message = format!("`{}` cannot {verb} `{}`", state.name.text, target.name.text);
                diagnostics.push(
                    Diagnostic::error(message, state.name.span)
                        .related(target.name.span, "it is here")
                        .hint(hint),
                );
            }
        }
    }
}
