//! `pki`: one authority for the mesh, and a certificate from it for each node.

use crate::cli::Pki;
use crate::files;
use crate::output::{Usage, print};
use anyhow::{Context, Result, bail};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use selfserv_language::source::{Diagnostics, parse};
use selfserv_node::mesh::{Identity, Mesh, NodeConfig};
use std::collections::BTreeSet;
use std::path::Path;
use time::{Duration, OffsetDateTime};

const AUTHORITY_DAYS: i64 = 3653;

pub fn pki(arguments: &Pki) -> Result<()> {
    // No node is hosted, so that none of their variables is needed.
    let mesh = files::mesh(&arguments.mesh, &|_| false)?;
    let tree = parse(&files::source(&arguments.mesh)?, &mut Diagnostics::default())
        .map(|tree| tree.to_json())
        .unwrap_or_default();
    let chosen = files::chosen(&mesh, &arguments.nodes)?;
    // Settled first, since the first certificate brings a new authority that none of the others is from.
    let has_no_authority = |node: &&NodeConfig| node.identity.as_ref().is_some_and(|identity| !identity.ca.exists());
    let orphans: BTreeSet<&str> = chosen
        .iter()
        .copied()
        .filter(has_no_authority)
        .map(|node| node.name.as_str())
        .collect();
    for node in chosen {
        let Some(identity) = &node.identity else {
            bail!(Usage(format!(
                "put `tls: pki` at the top of {} first, to say where the files go",
                arguments.mesh.display()
            )));
        };
        let written = &tree["nodes"][&node.name];
        if ["certificate", "key"].iter().any(|key| !written["tls"][key].is_null()) {
            print(format_args!(
                "`{}` names files of its own, which are left alone",
                node.name
            ));
        } else if identity.certificate.exists() && !arguments.renew && !orphans.contains(node.name.as_str()) {
            print(format_args!(
                "kept {}; --renew replaces it",
                identity.certificate.display()
            ));
        } else {
            let hosts = hosts_of(&mesh, node, written["api"].as_str(), &arguments.hosts);
            issue(identity, hosts, arguments.days).with_context(|| format!("no certificate for `{}`", node.name))?;
        }
    }
    Ok(())
}

/// Never another node's name, or the certificate would pass for that node's.
fn hosts_of(mesh: &Mesh, node: &NodeConfig, api: Option<&str>, more: &[String]) -> BTreeSet<String> {
    let addresses = api
        .into_iter()
        .chain(node.peer.as_deref())
        .filter(|address| !address.contains("${"));
    let own = addresses.filter_map(|address| Some(address.rsplit_once(':')?.0.trim_matches(['[', ']'])));
    let hosts = own
        .chain(more.iter().map(String::as_str))
        .chain(["localhost", "127.0.0.1", "::1"])
        .map(str::to_lowercase);
    let is_a_name = |host: &String| {
        mesh.nodes
            .iter()
            .flat_map(|node| &node.identity)
            .any(|it| it.name == *host || host.starts_with('*'))
    };
    hosts
        .filter(|host| !is_a_name(host) && host != "0.0.0.0" && host != "::")
        .collect()
}

fn parameters(names: Vec<String>, subject: &str, days: i64) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(names)?;
    let now = OffsetDateTime::now_utc();
    parameters.distinguished_name.push(DnType::CommonName, subject);
    // Other organisations' clocks may be behind.
    (parameters.not_before, parameters.not_after) = (now - Duration::days(1), now + Duration::days(days));
    Ok(parameters)
}

/// Makes it if there is none. Its key is beside it.
fn authority(ca: &Path) -> Result<Issuer<'static, KeyPair>> {
    let key_file = ca.with_extension("key");
    let mut parameters = parameters(Vec::new(), "selfserv mesh authority", AUTHORITY_DAYS)?;
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let key = match (key_file.exists(), ca.exists()) {
        (true, _) => KeyPair::from_pem(&String::from_utf8_lossy(&files::read(&key_file)?))
            .with_context(|| format!("cannot use {}", key_file.display()))?,
        (false, true) => bail!(
            "{} is here without {}, so ask whoever has that key",
            ca.display(),
            key_file.display()
        ),
        (false, false) => {
            let key = KeyPair::generate()?;
            files::write(&key_file, key.serialize_pem().as_bytes(), true)?;
            key
        }
    };
    if !ca.exists() {
        files::write(ca, parameters.self_signed(&key)?.pem().as_bytes(), false)?;
        print(format_args!(
            "wrote {}. Keep {} from every provider: it can make any node's certificate",
            ca.display(),
            key_file.display()
        ));
    }
    Ok(Issuer::new(parameters, key))
}

fn issue(
    Identity {
        name,
        ca,
        certificate,
        key: key_file,
        ..
    }: &Identity,
    hosts: BTreeSet<String>,
    days: i64,
) -> Result<()> {
    let issuer = authority(ca)?;
    let key = KeyPair::generate()?;
    let mut parameters = parameters([name.clone()].into_iter().chain(hosts).collect(), name, days)?;
    parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    parameters.use_authority_key_identifier_extension = true;
    let signed = parameters.signed_by(&key, &issuer)?;
    if key_file == &ca.with_extension("key") || certificate == ca {
        bail!("its files would replace the authority's; give it `tls: {{certificate, key}}` or another name");
    }
    files::write(key_file, key.serialize_pem().as_bytes(), true)?;
    files::write(certificate, signed.pem().as_bytes(), false)?;
    print(format_args!(
        "wrote {} and its key, for {days} days",
        certificate.display()
    ));
    Ok(())
}
