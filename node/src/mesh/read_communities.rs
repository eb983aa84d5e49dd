//! What can be told about communities only from the mesh file as a whole.

use super::read::MeshReader;
use super::{Binding, NodeConfig};
use selfserv_language::source::{Diagnostic, Entry, Node, Span, Value, closest};
use selfserv_proto::peer::Membership;
use selfserv_proto::split_service;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

fn entries(node: &Node) -> &[Entry] {
    if let Value::Map(entries) = &node.value {
        entries
    } else {
        &[]
    }
}

fn field<'n>(node: &'n Node, key: &str) -> Option<&'n Node> {
    entries(node)
        .iter()
        .find(|entry| entry.key == key)
        .map(|entry| &entry.node)
}

fn items(list: Option<&Node>) -> &[Node] {
    if let Some(Node {
        value: Value::List(items),
        ..
    }) = list
    {
        items
    } else {
        &[]
    }
}

fn text(node: &Node) -> Option<(&str, Span)> {
    if let Value::Text(text) = &node.value {
        Some((text.trim(), node.span))
    } else {
        None
    }
}

/// The services that a list names, each alone or under `key`.
fn named<'n>(list: Option<&'n Node>, key: &'n str) -> impl Iterator<Item = (&'n str, Span)> {
    items(list)
        .iter()
        .filter_map(move |item| text(field(item, key).unwrap_or(item)))
}

impl MeshReader<'_> {
    /// Looks at every node's services as they are written, even those that this process does not run.
    pub(super) fn check_communities(&mut self, nodes: &[Entry]) {
        let mut services = BTreeMap::new();
        for node in nodes {
            let own = field(&node.node, "services").map_or(&[][..], entries);
            services.extend(
                own.iter()
                    .map(|service| (format!("{}/{}", node.key, service.key), &service.node)),
            );
        }
        let mut members = BTreeMap::<&str, Vec<(&str, Span)>>::new();
        for (name, service) in &services {
            for (member, span) in named(
                field(service, "community").and_then(|it| field(it, "members")),
                "service",
            ) {
                members.entry(name).or_default().push((member, span));
                self.check_spelling(member, span, &services);
            }
            let listed = items(field(service, "community").and_then(|it| field(it, "members")));
            for terms in listed.iter().chain(items(field(service, "joins"))) {
                let host = split_service(field(terms, "service").and_then(text).map_or(name, |it| it.0)).0;
                let undo = field(terms, "undo").map(|undo| field(undo, "call").unwrap_or(undo));
                for (companion, span) in field(terms, "bid").into_iter().chain(undo).filter_map(text) {
                    let own = companion.rsplit('/').next().unwrap_or_default();
                    self.check_spelling(&format!("{host}/{own}"), span, &services);
                }
            }
            for (community, span) in named(field(service, "joins"), "community") {
                members.entry(community).or_default().push((name, span));
                let is_here = split_service(community).0 == split_service(name).0;
                match services.get(community) {
                    Some(other) if field(other, "community").is_some() => {}
                    None if !is_here => self.check_spelling(community, span, &services),
                    _ => self
                        .reader
                        .error(format!("`{community}` is not a community"), span, "check its name"),
                }
            }
        }
        let mut searched = BTreeSet::new();
        for start in members.keys() {
            // The way from `start` so far, each with how many of its members have been followed.
            let mut way = Vec::from_iter(searched.insert(*start).then_some((*start, 0)));
            while let Some((community, next)) = way.last_mut() {
                let Some(&(member, span)) = members.get(community).and_then(|own| own.get(*next)) else {
                    way.pop();
                    continue;
                };
                *next += 1;
                if let Some(at) = way.iter().position(|(earlier, _)| *earlier == member) {
                    let cycle: Vec<&str> = way[at..].iter().map(|(name, _)| *name).chain([member]).collect();
                    let message = format!("`{member}` would be a member of itself: {}", cycle.join(" → "));
                    self.reader.error(message, span, "remove one of these memberships");
                } else if searched.insert(member) {
                    way.push((member, 0));
                }
            }
        }
    }

    /// A name that the file lacks may be that of a composite service, or be in another node's copy.
    fn check_spelling(&mut self, name: &str, span: Span, services: &BTreeMap<String, &Node>) {
        let (node, service) = split_service(name);
        let beside = services
            .keys()
            .map(|known| split_service(known))
            .filter(|(host, _)| *host == node);
        if !services.contains_key(name)
            && let Some(meant) = closest(service, beside.map(|(_, service)| service))
        {
            let warning = Diagnostic::warning(format!("this file has no service `{name}`"), span);
            self.reader
                .report(warning.hint(format!("did you mean `{node}/{meant}`?")));
        }
    }
}

/// A service that joins a community of its own node needs no lease, and is as good as listed.
pub(super) fn list_own_joiners(node: &mut NodeConfig) {
    let is_own = |membership: &mut Membership| split_service(&membership.community).0 == node.name;
    let joins = node
        .services
        .values_mut()
        .flat_map(|service| service.joins.extract_if(.., is_own));
    for membership in joins.collect::<Vec<_>>() {
        let community = node.services.get_mut(split_service(&membership.community).1);
        if let Some(Binding::Community(charter)) = community.map(|service| &mut service.binding)
            && charter.listed.iter().all(|listed| listed.member != membership.member)
        {
            Arc::make_mut(charter).listed.push(Membership {
                lease_ms: 0,
                ..membership
            });
        }
    }
}
