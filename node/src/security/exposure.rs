//! Keeps a node from talking or listening beyond loopback with nothing to protect it.

use crate::mesh::{Mesh, NodeConfig};
use std::net::IpAddr;

/// For a host, with or without a port. It goes by the text, since what a name resolves to can change.
pub(crate) fn is_loopback(address: &str) -> bool {
    let Ok(authority) = address.parse::<http::uri::Authority>() else {
        return false;
    };
    let host = authority.host().trim_matches(['[', ']']);
    !address.contains('@')
        && (host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback()))
}

/// `node` has the addresses that it is to listen on.
pub(crate) fn check_exposure(mesh: &Mesh, node: &NodeConfig) -> Result<(), String> {
    let name = &node.name;
    let is_exposed = |address: &&str| !is_loopback(address) && !mesh.is_insecure;
    let refuse = |what: String, remedy: &str| Err(format!("refusing to {what}: {remedy}, or run it with --insecure"));
    let listening = |address: &Option<String>| match node.listen {
        Some(host) => address
            .as_ref()
            .filter(|_| !host.is_loopback() && !mesh.is_insecure)
            .map(|_| host.to_string()),
        None => address.as_deref().filter(is_exposed).map(str::to_owned),
    };
    let api = listening(&node.api);
    if node.identity.is_none() {
        let remedy = "beyond loopback a node needs TLS. Put `tls: pki` in the mesh file and run `selfserv pki`";
        if let Some(address) = api.clone().or(listening(&node.peer)) {
            return refuse(format!("listen on {address}"), remedy);
        }
        let mut others: Vec<&str> = match &mesh.kafka {
            Some(kafka) => kafka.brokers.split(',').collect(),
            None => mesh.nodes.iter().filter_map(|other| other.peer.as_deref()).collect(),
        };
        others.retain(is_exposed);
        if let Some(address) = others.first() {
            return refuse(format!("let `{name}` talk to {address}"), remedy);
        }
    }
    if let Some(kafka) = node.kafka.as_ref().or(mesh.kafka.as_ref())
        && let Some(address) = kafka.brokers.split(',').find(is_exposed)
        && !kafka
            .settings
            .get("security.protocol")
            .is_some_and(|protocol| protocol.to_lowercase().ends_with("ssl"))
    {
        return refuse(
            format!("let `{name}` talk to {address}"),
            "beyond loopback a broker needs `tls` under `kafka`",
        );
    }
    match api.filter(|_| node.tokens.is_empty()) {
        Some(address) => refuse(
            format!("listen on {address}"),
            &format!("beyond loopback an API needs tokens. Give `{name}` some under `tokens`"),
        ),
        None => Ok(()),
    }
}
