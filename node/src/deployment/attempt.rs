//! A definition on its way to its providers, and what they have found wrong with it.

use crate::problem::{Problem, ProblemKind};
use selfserv_language::Checked;
use selfserv_language::source::{Diagnostic, Diagnostics, Source, Span};
use selfserv_language::tables::human::named_in_offer;
use selfserv_proto::peer::InstallReply;
use std::collections::BTreeSet;

pub(super) struct Attempt {
    pub source: Source,
    pub checked: Checked,
    pub diagnostics: Diagnostics,
    pub kind: ProblemKind,
    /// The called services that their providers have said are composite or communities, by node and name.
    pub composites: BTreeSet<(String, String)>,
    /// By node: what offers name and none of its people has.
    pub unmatched_offers: BTreeSet<(String, String)>,
}

impl Attempt {
    pub fn verdict(&self) -> Result<(), Problem> {
        if self.diagnostics.error_count() == 0 {
            Ok(())
        } else {
            Err(Problem::about(self.kind, &self.source, &self.diagnostics))
        }
    }

    /// Where the definition first involves a node.
    fn mention(&self, node: &str) -> Span {
        self.checked
            .definition
            .calls()
            .find(|call| call.node == node)
            .map_or(self.checked.definition.name.span, |call| call.span)
    }

    pub fn note(&mut self, node: &str, answer: Result<InstallReply, String>) {
        let span = self.mention(node);
        let reply = match answer {
            Ok(reply) => reply,
            Err(cause) => {
                self.kind = ProblemKind::ProviderUnreachable;
                let problem = Diagnostic::error(
                    format!("the provider `{node}` is unreachable, or refused: {cause}"),
                    span,
                );
                return self.diagnostics.push(
                    problem.hint("every provider must be running, with a mesh file that agrees with this node's"),
                );
            }
        };
        if !reply.forbidden.is_empty() {
            self.kind = ProblemKind::Forbidden;
            let hint = format!("ask whoever runs `{node}` to add this to its `allow`");
            return self
                .diagnostics
                .push(Diagnostic::error(reply.forbidden, span).hint(hint));
        }
        for call in self
            .checked
            .definition
            .calls()
            .filter(|call| call.node == node && reply.unknown_services.contains(&call.service))
        {
            if call.brief.is_some() {
                let problem = Diagnostic::error(format!("`{node}` has no people"), call.span);
                self.diagnostics
                    .push(problem.hint("list them under `people` in its mesh file"));
                continue;
            }
            let problem = Diagnostic::error(format!("unknown service `{node}/{}`", call.service), call.span).hint(
                format!("add it to the mesh file of `{node}`, or if it is composite, deploy it there first"),
            );
            self.diagnostics
                .push(problem.suggest(&call.service, reply.offered.iter().map(String::as_str)));
        }
        self.composites
            .extend(reply.composites.into_iter().map(|service| (node.into(), service)));
        self.unmatched_offers
            .extend(reply.unmatched_offers.into_iter().map(|offer| (node.into(), offer)));
        for unknown in reply.unknown_nodes {
            let problem = Diagnostic::error(
                format!("`{node}` must talk to `{unknown}`, which its mesh file does not list"),
                span,
            );
            self.diagnostics
                .push(problem.hint(format!("add `{unknown}` and its `peer` address there")));
        }
    }

    /// Only a warning, since people come and go and an administrator can still hand the item out.
    pub fn report_unmatched_offers(&mut self) {
        for call in self.checked.definition.calls() {
            for (key, name) in call.brief.iter().flat_map(named_in_offer) {
                if self
                    .unmatched_offers
                    .remove(&(call.node.clone(), format!("{key}: {name}")))
                {
                    let message = format!("nobody at `{}` answers to `{key}: {name:.128}`", call.node);
                    let hint = "check the spelling against `people` in its mesh file";
                    self.diagnostics
                        .push(Diagnostic::warning(message, call.span).hint(hint));
                }
            }
        }
    }
}
