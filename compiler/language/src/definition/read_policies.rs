//! Reads a policy set, and the `policies` key that attaches one to a state.
//!
//! A set becomes one list of ordinary rules, and a composite service of its own that runs any one of their
//! inline states. So a new version of it needs no change to the tables of the services that use it.

use super::read::{DefinitionReader, keys};
use super::read_flow::one_or_many;
use super::{Action, Attachment, Call, Definition, Kind, PolicySet, ROOT, Region, Rule, StateId, Target, Transition};
use crate::data::{Expression, Template, builtin, errand};
use crate::source::{Diagnostic, Fields, Named, Node, Span, Value};
use crate::tables::{Event, Governance};
use std::cmp::Reverse;

/// Which policies deal with a fault that several match.
#[derive(Clone, Copy, PartialEq)]
enum Combining {
    Highest,
    First,
    All,
}

/// What follows when none of a policy's rules settles the fault.
#[derive(Clone, Copy)]
enum ReturnMode {
    Continue,
    Suppress,
    Terminate,
}

struct Policy {
    name: Named,
    faults: Vec<String>,
    priority: i64,
    rules: Vec<Rule>,
    mode: ReturnMode,
}

impl Policy {
    fn matches(&self, fault: &str) -> bool {
        self.faults.iter().any(|own| own == "any" || own == fault)
    }

    fn common_fault<'a>(&'a self, other: &'a Self) -> Option<&'a String> {
        self.faults
            .iter()
            .chain(&other.faults)
            .find(|fault| self.matches(fault) && other.matches(fault))
    }

    fn last_resort(&self, set: &str, combining: Combining) -> Option<Rule> {
        let actions = match self.mode {
            ReturnMode::Continue if combining == Combining::All => return None,
            ReturnMode::Continue => vec![Action::Decline],
            ReturnMode::Suppress => {
                vec![
                    Action::Alert(Template::variable(builtin::FAULT)),
                    Action::Skip(Template::default()),
                ]
            }
            ReturnMode::Terminate => vec![Action::Cancel { undoes: false }],
        };
        let policy = Some(format!("{set}/{}", self.name.text));
        Some(Rule {
            event: Event::Fault(self.faults.clone()),
            when: None,
            ensures: None,
            actions,
            policy,
        })
    }
}

impl DefinitionReader<'_> {
    pub fn attachment(&mut self, fields: Fields, owner: StateId) -> Option<Attachment> {
        let listed = fields.get("policies").map(one_or_many).unwrap_or_default();
        let sets: Vec<Named> = listed
            .iter()
            .filter_map(|name| self.reader.name(name, "a policy set"))
            .collect();
        let rule_set = fields.get("rules").and_then(|rules| self.governance(rules, owner));
        let span = sets
            .first()
            .map(|set| set.span)
            .or(rule_set.as_ref().map(|(span, _)| *span))?;
        let role = if sets.is_empty() { "worklet" } else { "policy" };
        let name = Named {
            text: format!("{}.{role}", self.states[owner].name.text),
            span,
        };
        let consultant = self.declare(name, Some(owner))?;
        let state = &mut self.states[consultant];
        (state.inline, state.kind, state.next) = (true, Kind::Consult, vec![Transition::to(Target::End, span)]);
        Some(Attachment {
            sets,
            rule_set,
            consultant,
            in_reach: Vec::new(),
        })
    }

    fn governance(&mut self, node: &Node, owner: StateId) -> Option<(Span, Governance)> {
        let mut set = node;
        let mut writes = Vec::new();
        if matches!(node.value, Value::Map(_)) {
            let fields = self.fields(node, "`rules`", keys::RULES)?;
            for node in fields.get("writes").map(one_or_many).unwrap_or_default() {
                let Some(name) = self.reader.text(node, "a variable") else {
                    continue;
                };
                writes.push(self.variable(name, node.span));
                self.governed.push(Named {
                    text: name.into(),
                    span: node.span,
                });
            }
            set = self.reader.required(fields, "set", "concert_rules")?;
        }
        let Named { text: set, span } = self.reader.name(set, "a rule set")?;
        let state = &self.states[owner];
        let has_work = !matches!(state.kind, Kind::Empty);
        let states = vec![state.name.text.clone()];
        Some((
            span,
            Governance {
                set,
                states,
                writes,
                has_work,
                adapter: None,
            },
        ))
    }

    pub fn policy_set(&mut self, tree: &Node) -> Option<Definition> {
        let fields = self.fields(tree, "a policy set", keys::POLICY_SET)?;
        let name = self
            .reader
            .name(fields.get("policy_set")?, "a policy set")
            .unwrap_or_default();
        let choices = [
            ("highest", Combining::Highest),
            ("first", Combining::First),
            ("all", Combining::All),
        ];
        let combining = fields
            .get("combine")
            .and_then(|it| self.reader.choice(it, &choices))
            .unwrap_or(Combining::Highest);
        let listed = self.reader.required(
            fields,
            "policies",
            "{outage: {fault: unavailable, rules: [{do: {retry: 3}}]}}",
        )?;
        self.declare(name.clone(), None)?;
        self.reach = vec![builtin::FAULT, builtin::INDEX];
        let entries = self.reader.map(listed, "a map from names to policies")?;
        let mut policies: Vec<Policy> = (entries.iter())
            .filter_map(|entry| {
                self.policy(
                    &name.text,
                    Named {
                        text: entry.key.clone(),
                        span: entry.key_span,
                    },
                    &entry.node,
                )
            })
            .collect();
        if combining != Combining::First {
            policies.sort_by_key(|policy| Reverse(policy.priority));
        }
        self.report_conflicts(&policies, combining);
        let mut rules = Vec::new();
        let mut last_resorts = Vec::new();
        for policy in &policies {
            rules.extend(policy.rules.iter().cloned());
            if combining == Combining::All {
                &mut last_resorts
            } else {
                &mut rules
            }
            .extend(policy.last_resort(&name.text, combining));
        }
        rules.append(&mut last_resorts);
        self.gather_errands(&name, &rules)?;
        let expected = self
            .take_unwritten()
            .into_iter()
            .filter(|read| read.text != errand::REQUEST)
            .collect();
        let output = Template::variable(errand::RESULT);
        let policy_set = Some(PolicySet { rules, expected });
        Some(Definition {
            secret: Default::default(),
            imported: None,
            rule_set: None,
            description: None,
            name,
            input: None,
            vars: Vec::new(),
            output,
            verify: true,
            is_central: false,
            states: Vec::new(),
            policy_set,
        })
    }

    fn priority(&mut self, node: Option<&Node>) -> i64 {
        let read = |node: &Node| {
            node.to_json()
                .as_i64()
                .or_else(|| self.reader.mismatch(node, "a whole number; the higher goes first"))
        };
        node.and_then(read).unwrap_or(0)
    }

    fn policy(&mut self, set: &str, name: Named, node: &Node) -> Option<Policy> {
        self.reader.check_name(&name.text, name.span, "a policy");
        let fields = self.fields(node, "a policy", keys::POLICY)?;
        let event = self
            .reader
            .required(fields, "fault", "unavailable")
            .and_then(|fault| self.event("fault", fault));
        let faults = if let Some(Event::Fault(faults)) = event {
            faults
        } else {
            Vec::new()
        };
        // Inline states are named after their owner, and a substitute takes over its request.
        let original = Call {
            request: Template::variable(errand::REQUEST),
            span: name.span,
            ..Call::default()
        };
        (self.states[ROOT].name, self.states[ROOT].kind) = (name.clone(), Kind::Call(original));
        let nodes = fields.get("rules").map(one_or_many).unwrap_or_default();
        let mut rules: Vec<(i64, Span, Rule)> = nodes
            .iter()
            .filter_map(|node| self.policy_rule(node, &faults))
            .collect();
        rules.sort_by_key(|(priority, ..)| Reverse(*priority));
        let is_final = |rule: &Rule| rule.when.is_none() && rule.always_settles();
        if let Some([(_, last, _), (_, hidden, _), ..]) = rules
            .iter()
            .position(|(.., rule)| is_final(rule))
            .map(|at| &rules[at..])
        {
            let problem = Diagnostic::error("this rule can never run", *hidden)
                .related(*last, "this one comes first, and always settles the fault");
            self.reader
                .report(problem.hint("give that one a `when`, or this one a higher `priority`"));
        }
        let modes = [
            ("continue", ReturnMode::Continue),
            ("suppress", ReturnMode::Suppress),
            ("terminate", ReturnMode::Terminate),
        ];
        Some(Policy {
            rules: rules
                .into_iter()
                .map(|(.., rule)| Rule {
                    policy: Some(format!("{set}/{}", name.text)),
                    ..rule
                })
                .collect(),
            priority: self.priority(fields.get("priority")),
            mode: fields
                .get("otherwise")
                .and_then(|mode| self.reader.choice(mode, &modes))
                .unwrap_or(ReturnMode::Continue),
            faults,
            name,
        })
    }

    fn policy_rule(&mut self, node: &Node, faults: &[String]) -> Option<(i64, Span, Rule)> {
        let fields = self.fields(node, "a policy's rule", keys::POLICY_RULE)?;
        self.reader.required(fields, "do", "[{retry: 3}]")?;
        let requires = fields.get("requires").map(|requires| self.condition(requires));
        let mut rule = self.reaction(Event::Fault(faults.into()), fields, ROOT)?;
        if requires.is_some() {
            rule.actions.insert(
                0,
                Action::Jump {
                    unless: requires,
                    to: rule.actions.len(),
                },
            );
            for action in &mut rule.actions {
                if let Action::Jump { to, .. } = action {
                    *to += 1;
                }
            }
        }
        Some((self.priority(fields.get("priority")), node.span, rule))
    }

    /// The policies are in the order in which they are tried.
    fn report_conflicts(&mut self, policies: &[Policy], combining: Combining) {
        for (at, later) in policies.iter().enumerate() {
            let name = &later.name;
            let earlier = &policies[..at];
            let mut rivals = earlier
                .iter()
                .filter(|rival| combining != Combining::First && rival.priority == later.priority);
            if let Some((rival, fault)) = rivals.find_map(|rival| Some((rival, rival.common_fault(later)?))) {
                let message = format!(
                    "`{}` and `{}` conflict: both take `{fault}`, at the same priority",
                    rival.name.text, name.text
                );
                let problem = match combining {
                    Combining::All => Diagnostic::warning(message, name.span)
                        .hint("they are tried as listed; give one a higher `priority`"),
                    _ => Diagnostic::error(message, name.span)
                        .hint("give one a higher `priority`, or write `combine: first` or `combine: all`"),
                };
                self.reader.report(problem.related(rival.name.span, "the other"));
            } else if combining != Combining::All
                && let Some(takers) = later
                    .faults
                    .iter()
                    .map(|fault| earlier.iter().find(|it| it.matches(fault)))
                    .collect::<Option<Vec<_>>>()
                && let Some(taker) = takers.first()
            {
                let problem = Diagnostic::warning(format!("the policy `{}` can never apply", name.text), name.span);
                self.reader.report(
                    problem
                        .related(taker.name.span, "this one is chosen instead")
                        .hint("`combine: all` tries each in turn"),
                );
            }
        }
    }

    /// Makes the top level a choice among the rules' inline states, by their numbers.
    fn gather_errands(&mut self, name: &Named, rules: &[Rule]) -> Option<()> {
        let start = self.declare(name.clone(), Some(ROOT))?;
        let mut members = vec![start];
        for id in rules.iter().flat_map(Rule::inlines) {
            let state = &mut self.states[id];
            let span = state.name.span;
            let stored = state.store.replace(errand::RESULT.into());
            state.inline = false;
            if stored.is_some() {
                self.reader.error(
                    "a policy cannot write a definition's variables",
                    span,
                    "remove `as`; the result of `instead` goes to the state's own",
                );
            }
            let when = Expression::parse(&format!("{} == {id}", errand::NUMBER)).ok();
            self.states[start].next.push(Transition {
                when,
                ..Transition::to(Target::State(id), span)
            });
            members.push(id);
        }
        self.states[start].next.push(Transition::to(Target::End, name.span));
        let top = &mut self.states[ROOT];
        top.name = Named {
            text: "wrapper".into(),
            span: name.span,
        };
        top.kind = Kind::Scope {
            regions: vec![Region {
                name: name.clone(),
                start,
                states: members,
            }],
            result: None,
        };
        top.next = vec![Transition::to(Target::End, name.span)];
        Some(())
    }
}
