//! Reading and writing variables. Most travel in tokens. A shared one stays with the owner of its
//! scope, on whose node the compiler has put every coordinator that uses it.

use crate::key::{self, Key};
use crate::path::{self, Opener};
use crate::site::Site;
use crate::token::TokenExt;
use bytes::Bytes;
use selfserv_language::data::{EvaluationError, Evaluator, Expression, Template, builtin};
use selfserv_proto::facts::{SharedVariable, shared_variable::Write};
use selfserv_proto::{flow::Token, trace::Fault};
use std::cell::RefCell;
use std::collections::BTreeMap;

impl<'a> Site<'a, '_> {
    fn evaluate<T>(
        &mut self,
        token: &Token,
        work: impl FnOnce(&mut Evaluator) -> Result<T, EvaluationError>,
    ) -> Result<T, Fault> {
        self.evaluate_with(token, None, &Bytes::new(), work)
    }

    /// The variable `store` reads as `result`.
    pub(crate) fn evaluate_with<T>(
        &mut self,
        token: &Token,
        store: Option<&str>,
        result: &Bytes,
        work: impl FnOnce(&mut Evaluator) -> Result<T, EvaluationError>,
    ) -> Result<T, Fault> {
        let has_secrets = !self.secrets.0.fields.is_empty();
        let read = RefCell::new(BTreeMap::new());
        let (outcome, effort) = {
            let lookup = |name: &str| {
                let json = if store == Some(name) {
                    Some(result.clone())
                } else {
                    self.lookup(token, name)
                };
                read.borrow_mut().extend(
                    json.iter()
                        .filter(|_| has_secrets)
                        .map(|json| (name.to_owned(), json.clone())),
                );
                json
            };
            let mut evaluator = Evaluator::new(&lookup);
            (work(&mut evaluator), evaluator.effort())
        };
        for (name, json) in read.into_inner() {
            self.secrets.learn(&json, self.secrets.is_secret(&name));
        }
        self.effort += effort;
        outcome.map_err(|error| Fault::new(error.fault_type(), error.to_string()))
    }

    pub(crate) fn render(&mut self, token: &Token, template: &Template) -> Result<Bytes, Fault> {
        self.evaluate(token, |evaluator| evaluator.render(template))
    }

    pub(crate) fn holds(&mut self, token: &Token, condition: &Option<Expression>) -> Result<bool, Fault> {
        condition.as_ref().map_or(Ok(true), |condition| {
            self.evaluate(token, |evaluator| evaluator.holds(condition))
        })
    }

    pub(crate) fn assign_all(&mut self, token: &mut Token, assignments: &[(String, Template)]) -> Result<(), Fault> {
        let render_all =
            |evaluator: &mut Evaluator| assignments.iter().map(|(_, value)| evaluator.render(value)).collect();
        let values: Vec<Bytes> = self.evaluate(token, render_all)?;
        for ((name, _), json) in assignments.iter().zip(values) {
            self.assign(token, name, json);
        }
        Ok(())
    }

    pub(crate) fn assign(&mut self, token: &mut Token, name: &str, json: Bytes) {
        let Some(key) = self.shared_key(&token.path, name) else {
            return token.assign(name, json);
        };
        self.edit_writes(key, |writes| {
            writes.push(Write {
                path: owned_path(&token.path),
                json,
            })
        });
    }

    pub(crate) fn lookup(&self, token: &Token, name: &str) -> Option<Bytes> {
        if name == builtin::INSTANCE {
            return Some(serde_json::json!({"id": self.turn.instance}).to_string().into());
        }
        if name == builtin::NOW {
            return Some(self.turn.now.to_string().into());
        }
        match self.shared_key(&token.path, name) {
            Some(key) => Some(self.facts.get::<SharedVariable>(&key)?.writes.last()?.json.clone()),
            None => token.variable(name).cloned(),
        }
    }

    /// The names and keys of the variables that owners along `path` keep on this node.
    fn shared_along(&self, path: &[u8]) -> impl Iterator<Item = (&'a str, Key)> {
        let plan = self.plan;
        path::frames(path)
            .filter(|frame| frame.opener == Opener::Owner)
            .flat_map(move |frame| {
                let names = plan
                    .scopes
                    .get(&frame.scope)
                    .into_iter()
                    .flat_map(|scope| &scope.shared);
                names.map(move |name| (name.as_str(), key::shared(frame.outer, frame.scope, name)))
            })
    }

    pub(crate) fn shared_key(&self, path: &[u8], name: &str) -> Option<Key> {
        for frame in path::frames(path).rev() {
            match (frame.opener, self.plan.scopes.get(&frame.scope)) {
                (Opener::Owner, Some(scope)) if scope.shared.contains(name) => {
                    return Some(key::shared(frame.outer, frame.scope, name));
                }
                (Opener::Element, Some(scope)) if scope.private.contains(name) => break,
                _ => {}
            }
        }
        None
    }

    fn edit_writes(&mut self, key: Key, edit: impl FnOnce(&mut Vec<Write>)) {
        let mut edited = self.facts.take::<SharedVariable>(&key).unwrap_or_default().writes;
        edit(&mut edited);
        let mut writes: Vec<Write> = Vec::new();
        for write in edited {
            // Whatever discards this write would discard those too, so they can never show again.
            writes.retain(|earlier| !earlier.path.starts_with(&write.path));
            writes.push(write);
        }
        self.facts.put(key, SharedVariable { writes });
    }

    fn kept_by(&self, owner: u32) -> impl Iterator<Item = &'a String> + use<'a> {
        self.plan.scopes.get(&owner).into_iter().flat_map(|scope| &scope.shared)
    }

    /// Moves the variables that an owner keeps out of its token.
    pub(crate) fn share_variables(&mut self, token: &mut Token, owner: u32) {
        for name in self.kept_by(owner) {
            let write = Write {
                path: owned_path(&token.path),
                json: token.variable(name).cloned().unwrap_or_default(),
            };
            token.variables.retain(|variable| variable.name != *name);
            self.facts.put(
                key::shared(&token.path, owner, name),
                SharedVariable { writes: vec![write] },
            );
        }
    }

    /// Copies them back, as the owner leaves.
    pub(crate) fn unshare_variables(&mut self, token: &mut Token, owner: u32) {
        for name in self.kept_by(owner) {
            let variable = self.facts.get::<SharedVariable>(&key::shared(&token.path, owner, name));
            token.assign(
                name,
                variable
                    .and_then(|variable| variable.writes.last())
                    .map(|write| write.json.clone())
                    .unwrap_or_default(),
            );
        }
    }

    pub(crate) fn drop_shared_variables(&mut self, path: &[u8], owner: u32) {
        for name in self.kept_by(owner) {
            self.facts.take_any(&key::shared(path, owner, name));
        }
    }

    /// Discards the shared writes of the scopes that were still running inside an activation.
    pub(crate) fn discard_unfinished_writes(&mut self, activation: &[u8]) {
        for (_, key) in self.shared_along(activation).collect::<Vec<_>>() {
            self.edit_writes(key, |writes| {
                writes.retain(|write| write.path == activation || !write.path.starts_with(activation))
            });
        }
    }

    /// Makes the shared writes of a finished activation count as made outside it.
    pub(crate) fn keep_writes(&mut self, activation: &[u8]) {
        let outside = owned_path(path::owner_frame(activation).map_or(&[], |frame| frame.outer));
        for (_, key) in self.shared_along(activation).collect::<Vec<_>>() {
            self.edit_writes(key, |writes| {
                let inside = writes.iter_mut().filter(|write| write.path.starts_with(activation));
                for write in inside {
                    write.path = outside.clone();
                }
            });
        }
    }

    /// Discards the shared writes of all the activations of the owner at `path`.
    pub(crate) fn discard_writes(&mut self, path: &[u8], owner: u32) {
        self.discard_writes_under(&path::push(path, Opener::Owner, owner, 0), &path::owned_by(path, owner));
    }

    pub(crate) fn discard_writes_under(&mut self, activation: &[u8], prefix: &[u8]) {
        for (_, key) in self.shared_along(activation).collect::<Vec<_>>() {
            self.edit_writes(key, |writes| writes.retain(|write| !write.path.starts_with(prefix)));
        }
    }
}

/// Only an owner can discard writes, so they are filed under the innermost one.
fn owned_path(path: &[u8]) -> Bytes {
    Bytes::copy_from_slice(path::owner_frame(path).map_or(&[], |frame| frame.path))
}
