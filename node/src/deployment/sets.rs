//! Checks definitions, policy sets and rule sets against each other. They are deployed to the same node, in any order.

use crate::node::Node;
use selfserv_language::definition::Definition;
use selfserv_language::source::{Diagnostic, Diagnostics, Span};
use selfserv_language::tables::Plan;
use std::collections::BTreeMap;
use std::sync::Arc;

impl Node {
    pub(super) fn check_sets(&self, definition: &Definition, diagnostics: &mut Diagnostics) {
        let name = &definition.name;
        let published = self.parts.catalogue.all_published();
        let is_of_another_kind = |it: &Plan| {
            (it.is_policy_set(), it.rule_set().is_some())
                != (definition.policy_set.is_some(), definition.rule_set.is_some())
        };
        if let Some(latest) = self
            .parts
            .catalogue
            .published(&name.text)
            .filter(|it| is_of_another_kind(it))
        {
            let kind = latest.kind_of_set().unwrap_or("a service");
            let message = format!("`{}` is already {kind} on `{}`", name.text, self.name());
            diagnostics.push(Diagnostic::error(message, name.span).hint("choose another name"));
        }
        self.check_policy_sets(definition, &published, diagnostics);
        self.check_named_rule_sets(definition, &published, diagnostics);
        self.check_rule_set(definition, &published, diagnostics);
    }

    fn check_policy_sets(&self, definition: &Definition, published: &[Arc<Plan>], diagnostics: &mut Diagnostics) {
        if let Some(set) = &definition.policy_set {
            set.report_strangers(
                published
                    .iter()
                    .filter_map(|plan| plan.front.as_ref()?.reach_of_policies.get(&definition.name.text)),
                diagnostics,
            );
        }
        let sets = || {
            published
                .iter()
                .filter(|plan| plan.is_policy_set())
                .map(|plan| plan.service.as_str())
        };
        for set in definition
            .attachments()
            .flat_map(|it| &it.sets)
            .filter(|set| !sets().any(|known| known == set.text))
        {
            let warning = Diagnostic::warning(
                format!("`{}` has no policy set `{}` yet", self.name(), set.text),
                set.span,
            );
            diagnostics.push(
                warning
                    .hint("deploy it here too; until then it has no rules")
                    .suggest(&set.text, sets()),
            );
        }
    }

    fn check_named_rule_sets(&self, definition: &Definition, published: &[Arc<Plan>], diagnostics: &mut Diagnostics) {
        let rule_sets = || published.iter().filter_map(|plan| plan.rule_set());
        let others = || {
            published
                .iter()
                .filter(|it| it.service != definition.name.text)
                .flat_map(|it| it.governances())
        };
        let named: BTreeMap<&str, Span> = definition
            .attachments()
            .flat_map(|it| &it.rule_set)
            .map(|(span, it)| (it.set.as_str(), *span))
            .collect();
        for (set, span) in named {
            if let Some(known) = rule_sets().find(|it| it.name == set) {
                known.report_idle_trees(others().chain(definition.governances()), span, diagnostics);
                continue;
            }
            let warning = Diagnostic::warning(format!("`{}` has no rule set `{set}` yet", self.name()), span)
                .hint("deploy it here too; until then it has no rules");
            diagnostics.push(warning.suggest(set, rule_sets().map(|it| it.name.as_str())));
        }
    }

    fn check_rule_set(&self, definition: &Definition, published: &[Arc<Plan>], diagnostics: &mut Diagnostics) {
        let (Some(set), name) = (&definition.rule_set, &definition.name) else {
            return;
        };
        set.report_idle_trees(
            published.iter().flat_map(|plan| plan.governances()),
            name.span,
            diagnostics,
        );
        for worklet in set
            .worklets()
            .into_iter()
            .filter(|it| self.parts.catalogue.worklet(it).is_none())
        {
            let warning = Diagnostic::warning(format!("`{}` has no service `{worklet}` yet", self.name()), name.span);
            diagnostics.push(warning.hint("a worklet is deployed to the same node as its rules"));
        }
        // A file knows nothing of the rules that have been added on the node since it was deployed.
        if let Some(latest) = published.iter().find(|plan| plan.service == name.text)
            && let Some(dropped @ 1..) = latest.rule_set().map(|earlier| set.rules_dropped_from(earlier))
        {
            let (name, version, span) = (&name.text, latest.version, name.span);
            let warning = Diagnostic::warning(format!("this drops {dropped} of the rules of version {version}"), span);
            diagnostics.push(warning.hint(format!(
                "`GET /v1/services/{name}?version={version}` still has its source"
            )));
        }
    }
}
