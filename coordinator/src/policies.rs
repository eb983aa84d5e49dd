//! Policy sets. An owner looks its sets up when a fault gets past its own rules, so a new version governs
//! running instances too. Their rules are run like any others. An inline state of one is an *errand*: a nested
//! instance of the set's own service, which has the tables that the owner's service lacks.

use crate::owner::Scope;
use crate::site::Site;
use crate::token::TokenExt;
use bytes::Bytes;
use selfserv_language::data::{MAX_VALUE_BYTES, builtin, errand};
use selfserv_language::tables::{Rule, StepId};
use selfserv_proto::facts::{Reaction, reaction};
use selfserv_proto::flow::{CallId, Invocation, Token};
use selfserv_proto::trace::Fault;
use serde_json::value::RawValue;
use std::borrow::Cow;
use std::collections::BTreeMap;

impl<'a> Site<'a, '_> {
    /// The rule that a reaction stands at.
    pub(crate) fn rule_of(&self, scope: &Scope<'a>, reaction: &Reaction) -> Option<Cow<'a, Rule>> {
        if reaction.policy_set.is_empty() {
            return scope.owner.rules.get(reaction.rule as usize).map(Cow::Borrowed);
        }
        let plan = self.turn.surroundings.plan(&reaction.policy_set)?;
        plan.front
            .as_ref()?
            .policy_rules
            .as_ref()?
            .get(reaction.rule as usize)
            .cloned()
            .map(Cow::Owned)
    }

    /// Like [`Self::rule_of`], moving on to the next policy set where a list of rules ends.
    pub(crate) fn next_rule(&self, scope: &Scope<'a>, reaction: &mut Reaction) -> Option<Cow<'a, Rule>> {
        loop {
            if let Some(rule) = self.rule_of(scope, reaction) {
                return Some(rule);
            }
            let policies = scope
                .owner
                .policies
                .as_ref()
                .filter(|_| matches!(reaction.event, Some(reaction::Event::Fault(_))))?;
            let name = policies.sets.get(reaction.sets_begun as usize)?;
            reaction.sets_begun += 1;
            if let Some(deployment) = self.turn.surroundings.composite(name) {
                (reaction.policy_set, reaction.rule) = (deployment, 0);
            }
        }
    }

    /// The variables as a rule sees them.
    pub(crate) fn view(&mut self, scope: &Scope, reaction: &Reaction) -> Token {
        self.with_reaction(scope.outside(), scope, reaction)
    }

    pub(crate) fn with_reaction(&mut self, mut token: Token, scope: &Scope, reaction: &Reaction) -> Token {
        match &reaction.event {
            Some(reaction::Event::Signal(signal)) => token.assign(builtin::SIGNAL, signal.payload.clone()),
            Some(reaction::Event::Fault(fault)) => token.assign(builtin::FAULT, fault.to_json().to_string().into()),
            Some(reaction::Event::Timer(_) | reaction::Event::Exception(_)) | None => {}
        }
        if let Some(policies) = scope
            .owner
            .policies
            .as_ref()
            .filter(|_| !reaction.policy_set.is_empty())
        {
            let request = policies
                .request
                .as_ref()
                .and_then(|request| self.render(&token, request).ok());
            token.assign(errand::REQUEST, request.unwrap_or(Bytes::from_static(b"{}")));
        }
        token
    }

    /// The route of a rule's inline state. For a policy's, the token is given the errand.
    pub(crate) fn route_for(&self, scope: &Scope, reaction: &Reaction, token: &mut Token, inline: StepId) -> StepId {
        let Some(policies) = scope
            .owner
            .policies
            .as_ref()
            .filter(|_| !reaction.policy_set.is_empty())
        else {
            return inline;
        };
        let names = scope
            .coordinator
            .keep
            .iter()
            .map(String::as_str)
            .chain([builtin::FAULT, errand::REQUEST]);
        let known = names
            .filter(|name| *name != builtin::RESULT)
            .filter_map(|name| Some((name, self.lookup(token, name)?)));
        let mut request = format!(r#"{{"{}":{inline}"#, errand::NUMBER).into_bytes();
        for (name, json) in known.filter(|(_, json)| !json.is_empty()).collect::<BTreeMap<_, _>>() {
            request.extend([b",\"", name.as_bytes(), b"\":", &json].concat());
        }
        request.push(b'}');
        (token.request, token.policy_set) = (request.into(), reaction.policy_set.clone());
        policies.route
    }

    pub(crate) fn errand(&self, token: &mut Token, id: CallId, state: &str) -> Result<Invocation, Fault> {
        let deployment = std::mem::take(&mut token.policy_set);
        let request = std::mem::take(&mut token.request);
        if request.len() > 4 * MAX_VALUE_BYTES {
            return Err(Fault::new(
                "too_large",
                format!("the variables that a policy sees exceed {} MiB", MAX_VALUE_BYTES >> 18),
            ));
        }
        let service = self
            .turn
            .surroundings
            .plan(&deployment)
            .map_or(deployment.clone(), |plan| plan.service.clone());
        Ok(Invocation {
            id: Some(id),
            state: state.into(),
            service,
            request,
            rank: token.next_rank(),
            passed: token.passed.clone(),
            deployment,
            ..Invocation::default()
        })
    }
}

/// An errand's input is the variables of the instance that has asked for it.
pub(crate) fn unpack_errand(token: &mut Token, input: &[u8]) {
    for (name, json) in serde_json::from_slice::<BTreeMap<String, &RawValue>>(input).unwrap_or_default() {
        token.assign(&name, Bytes::copy_from_slice(json.get().as_bytes()));
    }
}
