//! The events at which a tree is asked, and the case that it is given.

use crate::owner::Scope;
use crate::site::{Refusal, Site};
use crate::token::TokenExt;
use bytes::Bytes;
use selfserv_language::data::{MAX_VALUE_BYTES, builtin, errand, parse_value};
use selfserv_language::rule_set::{Kind, Primitive, Tree, Verdict};
use selfserv_language::tables::{Governance, Plan, WRAPPER, Work};
use selfserv_proto::facts::{Activation, Exception, Raise, Reaction, reaction::Event};
use selfserv_proto::flow::{PathRange, Token};
use selfserv_proto::trace::{Execution, Fault, Status};
use serde_json::{Map, Value, json};
use std::sync::Arc;

/// What `remove: item` raises. No tree is asked about it.
pub(super) const REMOVED: &str = "removed";
/// How many handlers may be under way in one state.
const MAX_HANDLERS: usize = 100;

pub(super) type Case = Map<String, Value>;

/// What has led to an exception, beyond its kind.
#[derive(Default)]
struct Cause {
    fault: Option<Fault>,
    /// What the fault has left to be undone.
    left: Option<PathRange>,
    timer: Option<u32>,
}

/// The tree for a fault that a state's other rules have left unsettled. The top level has none.
pub(crate) fn kind_of_fault(scope: &Scope, fault: &Fault) -> Option<Kind> {
    scope
        .owner
        .governance()
        .filter(|_| scope.id != WRAPPER && fault.r#type != REMOVED)?;
    Some(match fault.r#type.as_str() {
        "timeout" => Kind::Timeout,
        "unavailable" | "no_provider" | "declined" => Kind::Unavailable,
        "precondition" | "postcondition" | "bad_input" | "bad_reply" | "expression" => Kind::Violation,
        _ => Kind::Abort,
    })
}

fn at_level_of(scope: &Scope, kind: Kind) -> Kind {
    match (scope.id, kind) {
        (WRAPPER, Kind::Precondition) => Kind::InstancePrecondition,
        (WRAPPER, Kind::Postcondition) => Kind::InstancePostcondition,
        (WRAPPER, Kind::Trigger) => Kind::InstanceTrigger,
        _ => kind,
    }
}

fn tree_in<'p>(set: &'p Plan, scope: &Scope, kind: Kind) -> Option<&'p Tree> {
    let set = set.rule_set()?;
    let kind = at_level_of(scope, kind);
    scope
        .owner
        .governance()?
        .states
        .iter()
        .find_map(|state| set.tree(kind, if kind.is_for_instance() { "" } else { state }))
}

pub(super) fn kind_of(exception: &Exception) -> Kind {
    Kind::named(&exception.kind).unwrap_or(Kind::Trigger)
}

/// An imported net's handlers may change all its variables.
pub(super) fn may_write(governance: &Governance, case: &Case, name: &String) -> bool {
    if governance.adapter.is_some() {
        case.contains_key(name)
    } else {
        governance.writes.contains(name)
    }
}

pub(super) fn object_in(json: &[u8]) -> Case {
    if let Ok(Value::Object(fields)) = parse_value(json) {
        fields
    } else {
        Case::new()
    }
}

impl<'a> Site<'a, '_> {
    fn latest_rules(&self, scope: &Scope) -> Option<Arc<Plan>> {
        let surroundings = self.turn.surroundings;
        surroundings.plan(&surroundings.composite(&scope.owner.governance()?.set)?)
    }

    pub(crate) fn has_tree(&self, scope: &Scope, kind: Kind) -> bool {
        self.latest_rules(scope)
            .is_some_and(|set| tree_in(&set, scope, kind).is_some())
    }

    /// That of the rule which has fired, in the version that it fired in.
    pub(super) fn handler_of(&self, scope: &Scope, reaction: &Reaction) -> Vec<Primitive> {
        if let Some(given) = super::exception_of(reaction).filter(|exception| !exception.handler.is_empty()) {
            return serde_json::from_slice(&given.handler).unwrap_or_default();
        }
        let set = self
            .turn
            .surroundings
            .plan(&reaction.policy_set)
            .zip(super::exception_of(reaction));
        let rule = set
            .as_ref()
            .and_then(|(set, exception)| tree_in(set, scope, kind_of(exception))?.rule(reaction.rule));
        rule.map(|rule| rule.handler.clone()).unwrap_or_default()
    }

    /// The variables, and the state's request.
    pub(super) fn case_of(&mut self, scope: &Scope, view: &Token, kind: Kind) -> Case {
        let mut case = Case::new();
        let policies = scope.owner.policies.as_ref();
        let is_over = kind == Kind::Postcondition;
        if let Some(adapter) = scope.owner.governance().and_then(|it| it.adapter.as_ref()) {
            for part in if is_over { &adapter.case_after } else { &adapter.case } {
                case.extend(object_in(&self.render(view, part).unwrap_or_default()));
            }
            return case;
        }
        for name in scope
            .coordinator
            .keep
            .iter()
            .filter(|name| is_over || *name != builtin::RESULT)
        {
            case.extend(
                self.lookup(view, name)
                    .map(|json| (name.clone(), parse_value(&json).unwrap_or_default())),
            );
        }
        // The variable that is about to get the result reads as it.
        let store = self.split_of(scope.coordinator).store.clone().filter(|_| is_over);
        case.extend(store.zip(case.get(builtin::RESULT).cloned()));
        let request = policies
            .and_then(|it| it.request.as_ref())
            .and_then(|request| self.render(view, request).ok());
        case.extend(request.map(|json| (errand::REQUEST.into(), parse_value(&json).unwrap_or_default())));
        case
    }

    pub(super) fn exception(&mut self, kind: Kind, case: Case) -> Result<Reaction, Fault> {
        let case = Bytes::from(Value::Object(case).to_string());
        if case.len() > MAX_VALUE_BYTES {
            return Err(Fault::new(
                "too_large",
                format!("the data that a rule tree sees exceed {} MiB", MAX_VALUE_BYTES >> 20),
            ));
        }
        let exception = Exception {
            kind: kind.name().into(),
            case,
            number: self.turn.next_serial(),
            ..Exception::default()
        };
        Ok(Reaction {
            event: Some(Event::Exception(exception)),
            ..Reaction::default()
        })
    }

    /// Puts a reaction at the start of the rule that fires in the latest version, or at rule 0. Gives what the trace is to say.
    pub(super) fn select(&self, scope: &Scope, reaction: &mut Reaction) -> Value {
        let (Some(exception), Some(Governance { set: name, states, .. })) =
            (super::exception_of(reaction), scope.owner.governance())
        else {
            return Value::Null;
        };
        let set = self.latest_rules(scope);
        let kind = at_level_of(scope, kind_of(exception));
        let tree = set.as_ref().and_then(|set| tree_in(set, scope, kind));
        let Verdict { path, fired } = tree.map_or(
            Verdict {
                path: Vec::new(),
                fired: None,
            },
            |tree| tree.select(&exception.case),
        );
        let state = tree
            .map(|tree| &tree.state)
            .or(states.first())
            .filter(|_| !kind.is_for_instance());
        let version = set.as_ref().map(|set| set.version);
        let account = json!({"rule_set": name, "version": version, "on": kind.name(), "state": state, "path": path, "fired": fired});
        let deployment = set.map(|set| set.deployment.clone()).unwrap_or_default();
        (reaction.policy_set, reaction.rule, reaction.action, reaction.stage) = (deployment, fired.unwrap_or(0), 0, 0);
        account
    }

    /// It goes to the repository at once, since a rule may be added for it while the state runs.
    pub(super) fn select_and_trace(&mut self, scope: &mut Scope, reaction: &mut Reaction) {
        let account = self.select(scope, reaction);
        let service = account["on"].as_str().unwrap_or_default().into();
        let input = super::exception_of(reaction).map(|it| it.case.clone());
        let execution = self.execution(
            &scope.coordinator.state,
            "selection",
            self.turn.now,
            Status::Completed,
            &Ok(account.to_string().into()),
        );
        scope.token.extend_trace(&self.entry(Execution {
            service,
            input: input.unwrap_or_default(),
            ..execution
        }));
        self.report_trace(&mut scope.token);
    }

    fn consult(&mut self, mut scope: Scope<'a>, kind: Kind, case: Case, Cause { fault, left, timer }: Cause) {
        match self.exception(kind, case) {
            Err(too_large) => self.fail_scope(scope, fault.unwrap_or(too_large), left),
            Ok(mut reaction) => {
                super::edit_exception(&mut reaction, |exception| {
                    (exception.fault, exception.timer) = (fault, timer)
                });
                self.select_and_trace(&mut scope, &mut reaction);
                self.handle(scope, Reaction { left, ..reaction });
            }
        }
    }

    pub(crate) fn check_constraints(&mut self, scope: Scope<'a>, kind: Kind, view: Token) {
        let case = self.case_of(&scope, &view, kind);
        self.consult(scope, kind, case, Cause::default());
    }

    /// The variables as the state is about to leave them, if a tree has yet to see them.
    pub(crate) fn unchecked_outcome(&mut self, scope: &Scope) -> Option<Token> {
        if scope.visit.is_checked || !self.has_tree(scope, Kind::Postcondition) {
            return None;
        }
        let (_, body) = self.facts.under::<Activation>(&scope.activations()).next()?;
        let mut view = scope.outside();
        for variable in body
            .finished
            .as_ref()?
            .variables
            .iter()
            .filter(|variable| variable.stamp > body.clock)
        {
            view.assign(&variable.name, variable.json.clone());
        }
        let split = self.split_of(scope.coordinator);
        if let Some(result) = split.result.as_ref().and_then(|result| self.render(&view, result).ok()) {
            view.assign(builtin::RESULT, result);
        }
        Some(view)
    }

    pub(crate) fn fault_exception(&mut self, scope: Scope<'a>, kind: Kind, fault: Fault, left: Option<PathRange>) {
        let mut case = self.case_of(&scope, &scope.outside(), kind);
        case.insert(builtin::FAULT.into(), fault.to_json());
        self.consult(
            scope,
            kind,
            case,
            Cause {
                fault: Some(fault),
                left,
                timer: None,
            },
        );
    }

    pub(crate) fn timer_exception(&mut self, scope: Scope<'a>, rule: u32) {
        let case = self.case_of(&scope, &scope.outside(), Kind::Timeout);
        self.consult(
            scope,
            Kind::Timeout,
            case,
            Cause {
                timer: Some(rule),
                ..Cause::default()
            },
        );
    }

    /// Does what an operator says, as if a rule had.
    fn intervene(&mut self, mut scope: Scope<'a>, case: Case, handler: &Bytes, set: &Bytes) -> Result<(), Refusal> {
        let is_settable = |name: &&String| scope.owner.governance().is_some_and(|it| may_write(it, &case, name));
        let stranger = object_in(set).keys().find(|name| !is_settable(name)).cloned();
        let prepared = match stranger {
            Some(name) => Err(format!("`{name:.128}` is not among the `writes` of these `rules`")),
            None => self
                .exception(Kind::Trigger, case)
                .and_then(|mut reaction| {
                    super::edit_exception(&mut reaction, |exception| exception.handler = handler.clone());
                    self.take_in(&mut scope, &mut reaction, set.clone()).map(|()| reaction)
                })
                .map_err(|fault| fault.message),
        };
        match prepared {
            Ok(reaction) => {
                let detail =
                    json!({"trigger": super::worklets::case_in(&reaction).get("trigger"), "set": object_in(set)});
                self.trace_action(&mut scope, "intervene", detail.to_string().into());
                self.report_trace(&mut scope.token);
                self.handle(
                    scope,
                    Reaction {
                        rule: u32::MAX,
                        ..reaction
                    },
                );
                Ok(())
            }
            Err(why) => {
                self.store_scope(scope);
                Err(Refusal::Unfit(why))
            }
        }
    }

    /// For each active visit of the state that it names. A selection that names none is for all.
    pub fn raise_exception(
        &mut self,
        Raise {
            kind,
            state,
            trigger,
            data,
            handler,
            set,
        }: Raise,
    ) -> Result<(), Refusal> {
        let kind = Kind::named(&kind).unwrap_or(Kind::Trigger);
        let mut has_effect = false;
        let is_everywhere = kind == Kind::Selection && state.is_empty();
        let is_named = |id: &u32| match &self.plan.coordinators[id] {
            _ if is_everywhere => true,
            _ if state.is_empty() || *id == WRAPPER => state.is_empty() && *id == WRAPPER,
            it => it.state == state || it.governance().is_some_and(|it| it.states.contains(&state)),
        };
        let is_governed = |work: &Work| matches!(work, Work::Own(owner) if owner.governance().is_some());
        let (what, lack) = match state.as_str() {
            _ if is_everywhere => ("the instance".into(), "the service has no `rules`".into()),
            "" => ("the top level".into(), "the top level has no `rules`".into()),
            _ => (
                format!("`{state:.128}`"),
                format!("no state `{state:.128}` has `rules`"),
            ),
        };
        if !self
            .plan
            .coordinators
            .iter()
            .any(|(id, it)| is_named(id) && is_governed(&it.work))
        {
            return Err(Refusal::Unknown(lack));
        } else if self.is_frozen() {
            return Err(Refusal::Untimely("the instance is frozen; resume it first".into()));
        }
        let mut visits = self.visits_where(is_governed);
        visits.retain(|(_, id, _)| is_named(id));
        if visits.is_empty() {
            return Err(Refusal::Untimely(format!("{what} is not active")));
        }
        for (path, id, _) in visits {
            if self
                .facts
                .under::<Activation>(&crate::key::activations(&path, id))
                .count()
                > MAX_HANDLERS
            {
                return Err(Refusal::Full(format!("{what} has {MAX_HANDLERS} handlers under way")));
            }
            let Some(scope) = self.load_scope(&path, id) else {
                continue;
            };
            if kind == Kind::Selection {
                has_effect |= self.replace_worklets(scope);
                continue;
            }
            let mut case = self.case_of(&scope, &scope.outside(), kind);
            case.insert("trigger".into(), trigger.as_str().into());
            if !data.is_empty() {
                case.insert("details".into(), parse_value(&data).unwrap_or_default());
            }
            if handler.is_empty() {
                self.consult(scope, kind, case, Cause::default());
            } else {
                self.intervene(scope, case, &handler, &set)?;
            }
            has_effect = true;
        }
        if has_effect {
            Ok(())
        } else {
            Err(Refusal::Untimely(format!(
                "the rules select what {what} is running already"
            )))
        }
    }
}
