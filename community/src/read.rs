//! Reads charters and members' terms, from a mesh file or a request.

use crate::charter::{AuctionRules, BID, Charter, HISTORY, MEMBER, Policy, Rest, Terms, Weights};
use crate::roster::MAX_MEMBERS;
use selfserv_language::data::builtin::{INPUT, RESULT};
use selfserv_language::data::{Expression, Formula, Template};
use selfserv_language::source::{self, Diagnostic, Diagnostics, Fields, Named, Node, Reader, Source, Value};
use selfserv_proto::peer::Membership;
use selfserv_proto::split_service;
use serde_json::json;
use std::collections::BTreeMap;
use std::sync::Arc;

/// The keys of each part. The published JSON Schema is tested against them.
pub mod keys {
    pub const CHARTER: &[&str] = &[
        "members",
        "select",
        "admit",
        "when",
        "result",
        "accept_within",
        "lost_after",
        "rest",
    ];
    pub const MEMBER: &[&str] = &[
        "service",
        "when",
        "attributes",
        "price",
        "bid",
        "with",
        "result",
        "undo",
    ];
    pub const JOIN: &[&str] = &[
        "community",
        "lease",
        "when",
        "attributes",
        "price",
        "bid",
        "with",
        "result",
        "undo",
    ];
    pub const POLICY: &[&str] = &["quality", "rank", "sealed_bid", "english"];
    pub const QUALITY: &[&str] = &["latency", "reliability", "price"];
    pub const SEALED_BID: &[&str] = &["deadline", "reserve", "wins"];
    pub const ENGLISH: &[&str] = &["deadline", "reserve", "wins", "step", "rounds"];
}

const MAX_TERMS_BYTES: usize = 16 << 10;
const DEFAULT_LEASE_MS: u64 = 30_000;
const LEASES_MS: std::ops::RangeInclusive<u64> = 300..=86_400_000;
const EVEN_WEIGHTS: Weights = Weights {
    latency: 1.0,
    reliability: 1.0,
    price: 1.0,
};

/// Reads what one node has written, knowing which nodes there are.
pub struct CommunityReader<'r, 'a> {
    pub reader: &'r mut Reader<'a>,
    pub is_node: &'r dyn Fn(&str) -> bool,
}

/// Terms as they are stored and sent.
pub fn terms(member: &str, json: &str) -> Result<Terms, String> {
    let source = Source::new("terms", json.as_bytes());
    let (terms, diagnostics) = with_reader(&source, |reader, tree| {
        let fields = reader.reader.fields(tree, "a member", &keys::MEMBER[1..])?;
        reader.terms(member, tree, fields).map(|(terms, _)| terms)
    });
    terms.ok_or_else(|| diagnostics.render(&source, false))
}

/// A charter on its own, with members on any nodes.
pub fn charter(name: &str, text: &str) -> Result<Charter, String> {
    let source = Source::new(name, text.as_bytes());
    let (charter, diagnostics) = with_reader(&source, |reader, tree| reader.charter(name, tree));
    charter.ok_or_else(|| diagnostics.render(&source, false))
}

/// The body of a request to join: terms, and perhaps a `lease`. A blank one gives empty terms.
pub fn application(source: &Source, community: &str, member: &str) -> (Option<Membership>, Diagnostics) {
    let blank = Source::new("", b"{}");
    with_reader(if source.is_blank() { &blank } else { source }, |reader, tree| {
        let fields = reader.reader.fields(tree, "a member", &keys::JOIN[1..])?;
        let membership = reader.leased(community, member, tree, fields)?;
        Some(Membership {
            terms: if source.is_blank() {
                String::new()
            } else {
                membership.terms
            },
            ..membership
        })
    })
}

fn number(node: &Node) -> Option<f64> {
    let number = match &node.value {
        Value::Number(number) => number.as_f64(),
        // As it comes from the environment.
        Value::Text(text) => text.trim().parse().ok(),
        _ => None,
    };
    number.filter(|number| (0.0..=1e15).contains(number))
}

fn with_reader<T>(
    source: &Source,
    read: impl FnOnce(&mut CommunityReader, &Node) -> Option<T>,
) -> (Option<T>, Diagnostics) {
    let mut diagnostics = Diagnostics::default();
    let value = source::parse(source, &mut diagnostics).and_then(|tree| {
        read(
            &mut CommunityReader {
                reader: &mut Reader::new(source, &mut diagnostics),
                is_node: &|_| true,
            },
            &tree,
        )
    });
    (value.filter(|_| diagnostics.error_count() == 0), diagnostics)
}

impl CommunityReader<'_, '_> {
    /// `name` is the community's own, as `node/name`.
    pub fn charter(&mut self, name: &str, node: &Node) -> Option<Charter> {
        let fields = self.reader.fields(node, "a community", keys::CHARTER)?;
        let usual = Charter::default();
        let mut seen = BTreeMap::new();
        let mut listed = Vec::new();
        for item in fields
            .get("members")
            .map_or(&[][..], |members| self.list(members, "a list of members"))
        {
            let Some(membership) = self.member(name, item) else {
                continue;
            };
            if let Some(first) = seen.insert(membership.member.clone(), item.span) {
                let problem = Diagnostic::error(format!("`{}` is listed twice", membership.member), item.span);
                self.reader
                    .report(problem.related(first, "first here").hint("remove one"));
            }
            listed.push(membership);
        }
        if listed.len() > MAX_MEMBERS {
            self.reader.error(
                format!("a community has at most {MAX_MEMBERS} members"),
                node.span,
                "nest communities",
            );
        }
        let admits = match fields.get("admit") {
            Some(any) if any.to_json() == "any" || (any.to_json() == json!(["any"]) && !(self.is_node)("any")) => None,
            Some(nodes) => {
                let nodes = self.list(nodes, "a list of nodes, or `any`");
                Some(nodes.iter().filter_map(|node| self.node(node)).collect())
            }
            None => usual.admits,
        };
        let rest = fields
            .get("rest")
            .and_then(|rest| self.reader.fields(rest, "`rest`", &["after", "for"]));
        let after = rest
            .and_then(|rest| self.reader.count(rest.get("after")?, 1..=1_000_000))
            .map_or(usual.rest.after, |count| count as u32);
        Some(Charter {
            listed,
            admits,
            policy: fields
                .get("select")
                .and_then(|select| self.policy(select))
                .unwrap_or(usual.policy),
            when: self.condition(fields, &[INPUT, MEMBER, HISTORY]),
            result: self.template(fields, "result", &[RESULT, INPUT, MEMBER, BID]),
            accept_within: self.time(Some(fields), "accept_within", usual.accept_within),
            lost_after: self.time(Some(fields), "lost_after", usual.lost_after),
            rest: Rest {
                after,
                length: self.time(rest, "for", usual.rest.length),
            },
        })
    }

    /// The `joins` of the service `member`.
    pub fn joins(&mut self, member: &str, node: &Node) -> Vec<Membership> {
        let mut memberships: Vec<Membership> = Vec::new();
        for item in self.list(node, "a list of communities, such as `[broker/hotels]`") {
            let Some((community, fields)) = self.named_map(item, "a membership", keys::JOIN) else {
                continue;
            };
            if memberships.iter().any(|earlier| earlier.community == community) {
                self.reader
                    .error(format!("`{community}` is joined twice"), item.span, "remove one");
            }
            memberships.extend(
                self.leased(&community, member, item, fields)
                    .map(|it| Membership { is_listed: true, ..it }),
            );
        }
        memberships
    }

    fn member(&mut self, community: &str, node: &Node) -> Option<Membership> {
        let (member, fields) = self.named_map(node, "a member", keys::MEMBER)?;
        let (_, terms) = self.terms(&member, node, fields)?;
        Some(Membership {
            community: community.into(),
            member,
            terms,
            is_listed: true,
            ..Membership::default()
        })
    }

    fn leased(&mut self, community: &str, member: &str, node: &Node, fields: Fields) -> Option<Membership> {
        let lease = fields
            .get("lease")
            .and_then(|lease| Some((self.reader.duration(lease)?, lease.span)));
        if let Some((_, span)) = lease.filter(|(length, _)| !LEASES_MS.contains(length)) {
            self.reader.error(
                "this lease is out of range",
                span,
                "write a duration from `300ms` to `1d`",
            );
        }
        let lease_ms = lease.map_or(DEFAULT_LEASE_MS, |it| it.0);
        let (_, terms) = self.terms(member, node, fields)?;
        Some(Membership {
            community: community.into(),
            member: member.into(),
            terms,
            lease_ms,
            ..Membership::default()
        })
    }

    /// A service's name alone, or a map whose first key holds it.
    fn named_map<'n>(&mut self, node: &'n Node, what: &str, keys: &'n [&'n str]) -> Option<(String, Fields<'n>)> {
        if !matches!(node.value, Value::Map(_)) {
            return Some((self.service(node, None)?, Fields::none(node.span)));
        }
        let fields = self.reader.fields(node, what, keys)?;
        let name = self.reader.required(fields, keys[0], "node/name")?;
        Some((self.service(name, None)?, fields))
    }

    /// Also gives the form in which they are stored.
    fn terms(&mut self, member: &str, node: &Node, fields: Fields) -> Option<(Terms, String)> {
        let home = Some(split_service(member).0);
        let attributes = fields
            .get("attributes")
            .filter(|node| self.reader.map(node, "a map of attributes").is_some());
        let undo = fields.get("undo").and_then(|undo| match undo.value {
            Value::Map(_) => {
                let undo = self.reader.fields(undo, "a member's `undo`", &["call", "with"])?;
                let call = self.reader.required(undo, "call", "north/cancel")?;
                Some((self.service(call, home)?, self.template(undo, "with", &[INPUT, MEMBER])))
            }
            _ => Some((self.service(undo, home)?, None)),
        });
        let terms = Terms {
            when: self.condition(fields, &[INPUT, MEMBER, HISTORY]),
            attributes: attributes
                .and_then(|node| node.to_json().as_object().cloned())
                .unwrap_or_default(),
            price: fields.get("price").and_then(|price| self.amount(price)),
            bid: fields.get("bid").and_then(|bid| match bid.value {
                Value::Number(_) => self
                    .reader
                    .mismatch(bid, "the service that is asked for bids; a fixed bid is its `price`"),
                _ => self.service(bid, home),
            }),
            request: self.template(fields, "with", &[INPUT, MEMBER, BID]),
            result: self.template(fields, "result", &[RESULT, INPUT, MEMBER, BID]),
            undo,
        };
        let written = keys::MEMBER[1..]
            .iter()
            .filter_map(|key| Some((*key, fields.get(key)?.to_json())));
        let json = written.collect::<serde_json::Value>().to_string();
        if json.len() > MAX_TERMS_BYTES {
            let message = format!("a member's terms are larger than {} KiB", MAX_TERMS_BYTES >> 10);
            self.reader
                .error(message, node.span, "declare only what the choice depends on");
        }
        Some((terms, json))
    }

    fn policy(&mut self, node: &Node) -> Option<Policy> {
        let words = [
            "first",
            "round_robin",
            "random",
            "least_busy",
            "quality",
            "sealed_bid",
            "english",
        ];
        if node.to_json() == "rank" {
            return self
                .reader
                .mismatch(node, "it with its expression, as in `{rank: \"-member.price\"}`");
        }
        let (kind, value) = if let Value::Map(_) = node.value {
            let fields = self.reader.fields(node, "`select`", keys::POLICY)?;
            if fields.is_empty() {
                return self.reader.mismatch(node, "a policy, such as `round_robin`");
            }
            self.reader.one_of(fields, keys::POLICY, "a community has one policy")?
        } else {
            (
                self.reader.choice(node, &words.map(|word| (word, word)))?,
                &Node {
                    value: Value::Null,
                    span: node.span,
                },
            )
        };
        Some(match kind {
            "first" => Policy::First,
            "round_robin" => Policy::RoundRobin,
            "random" => Policy::Random,
            "least_busy" => Policy::LeastBusy,
            "quality" => Policy::Quality(self.weights(value)?),
            "rank" => {
                let expression = self.expression(value, &[INPUT, MEMBER, HISTORY])?;
                Policy::Rank(expression.clone(), Arc::new(Formula::new(&expression, INPUT)))
            }
            _ => Policy::Auction(self.auction(value, kind == "english")?),
        })
    }

    fn weights(&mut self, node: &Node) -> Option<Weights> {
        let fields = self.reader.fields(node, "`quality`", keys::QUALITY)?;
        let mut weight = |key| fields.get(key).and_then(|weight| self.amount(weight)).unwrap_or(0.0);
        let weights = Weights {
            latency: weight("latency"),
            reliability: weight("reliability"),
            price: weight("price"),
        };
        Some(if fields.is_empty() { EVEN_WEIGHTS } else { weights })
    }

    fn auction(&mut self, node: &Node, is_english: bool) -> Option<AuctionRules> {
        let fields = self.reader.fields(
            node,
            "an auction",
            if is_english { keys::ENGLISH } else { keys::SEALED_BID },
        )?;
        let reserve = self.template(fields, "reserve", &[INPUT]);
        if let Some(node) = fields
            .get("reserve")
            .filter(|_| !matches!(reserve, Some(Template::Value(_))))
            && number(node).is_none()
        {
            self.reader
                .mismatch::<()>(node, "a number, or an expression such as `${ input.budget }`");
        }
        let step = fields.get("step").and_then(|node| {
            let step = self.amount(node)?;
            if step == 0.0 {
                self.reader.mismatch(node, "a number above 0")
            } else {
                Some(step)
            }
        });
        let rounds = fields
            .get("rounds")
            .and_then(|rounds| self.reader.count(rounds, 1..=100));
        let wins = fields
            .get("wins")
            .and_then(|wins| self.reader.choice(wins, &[("lowest", false), ("highest", true)]));
        Some(AuctionRules {
            deadline: self.time(Some(fields), "deadline", 2000),
            reserve,
            highest_wins: wins.unwrap_or(false),
            rounds: if is_english { rounds.unwrap_or(20) as u32 } else { 1 },
            step: is_english.then_some(step.unwrap_or(1.0)),
        })
    }

    /// With `home`, the service must be on that node, whose name may be left out.
    fn service(&mut self, node: &Node, home: Option<&str>) -> Option<String> {
        let text = self.reader.text(node, "a service, as `node/name`")?.trim();
        let Some((host, name)) = text.split_once('/').or(home.map(|home| (home, text))) else {
            self.reader.error(
                format!("`{text}` does not say which node"),
                node.span,
                format!("write `node/{text}`"),
            );
            return None;
        };
        if let Some(home) = home.filter(|home| *home != host) {
            let hint = format!("a member can name only services of its own node, `{home}`");
            self.reader
                .error(format!("`{text}` is on another node"), node.span, hint);
        }
        let host = self.node(&Node {
            value: Value::Text(host.into()),
            span: node.span,
        })?;
        self.reader
            .check_name(name, node.span, "a service")
            .then(|| format!("{host}/{name}"))
    }

    fn node(&mut self, node: &Node) -> Option<String> {
        let Named { text, span } = self.reader.name(node, "a node")?;
        if !(self.is_node)(&text) {
            self.reader.error(
                format!("the mesh has no node `{text}`"),
                span,
                "add it, with its `peer` address",
            );
        }
        Some(text)
    }

    fn list<'n>(&mut self, node: &'n Node, expected: &str) -> &'n [Node] {
        match &node.value {
            Value::List(items) => items,
            Value::Null => &[],
            _ => self.reader.mismatch(node, expected).unwrap_or(&[]),
        }
    }

    fn amount(&mut self, node: &Node) -> Option<f64> {
        number(node).or_else(|| self.reader.mismatch(node, "a number from 0 to 1e15"))
    }

    fn time(&mut self, fields: Option<Fields>, key: &str, default: i64) -> i64 {
        let length = fields.and_then(|fields| self.reader.positive_duration(fields.get(key)?));
        length.map_or(default, |length| length as i64)
    }

    fn condition(&mut self, fields: Fields, in_reach: &[&str]) -> Option<Expression> {
        self.expression(fields.get("when")?, in_reach)
    }

    fn expression(&mut self, node: &Node, in_reach: &[&str]) -> Option<Expression> {
        let mut reads = Vec::new();
        let expression = self.reader.expression(node, &mut reads);
        self.reader.allow_only(reads, in_reach);
        for expression in expression.iter() {
            self.check_fields(expression, node);
        }
        expression
    }

    fn template(&mut self, fields: Fields, key: &str, in_reach: &[&str]) -> Option<Template> {
        let node = fields.get(key)?;
        let template = self.reader.template_over(node, in_reach);
        template.each_expression(&mut |expression| self.check_fields(expression, node));
        Some(template)
    }

    fn check_fields(&mut self, expression: &Expression, node: &Node) {
        for path in expression.paths() {
            let (known, field) = match (path[0].as_str(), path.get(1)) {
                (MEMBER, Some(field)) => (&["service", "node", "price", "attributes"][..], field),
                (HISTORY, Some(field)) => (&["calls", "failures", "busy", "latency_ms", "reliability"][..], field),
                _ => continue,
            };
            if !known.contains(&field.as_str()) {
                let problem = Diagnostic::error(format!("`{}` has no field `{field}`", path[0]), node.span);
                self.reader.report(problem.suggest(field, known.iter().copied()));
            }
        }
    }
}
