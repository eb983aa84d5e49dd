//! A node's certificate, and the authorities of its peers. The files are watched, so they can be replaced at any time.

use super::pem;
use super::tls::provider;
use crate::health::{Health, lock};
use crate::mesh::{Identity, Mesh};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, RootCertStore, SignatureScheme};
use selfserv_coordinator::id;
use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// A chain that has been verified is taken on trust for this many seconds.
const REMEMBERED_FOR: u64 = 60;
const MAX_REMEMBERED: usize = 4096;

/// The end's own certificate first.
pub(crate) type Chain = Arc<[CertificateDer<'static>]>;

#[derive(Debug)]
pub(crate) struct Credentials {
    node: String,
    /// Of every node, this one too.
    identities: BTreeMap<String, Identity>,
    current: Mutex<Arc<Loaded>>,
}

#[derive(Debug)]
pub(super) struct Loaded {
    files: BTreeMap<PathBuf, Vec<u8>>,
    pub own: Arc<CertifiedKey>,
    /// By node.
    pub authorities: BTreeMap<String, Arc<RootCertStore>>,
    /// When each chain was last found to be a node's.
    verified: Mutex<HashMap<u128, u64>>,
}

impl Credentials {
    /// Nothing if the mesh has no TLS.
    pub fn open(mesh: &Mesh, node: &str) -> Result<Option<Arc<Self>>, String> {
        let identities: BTreeMap<_, _> = mesh
            .nodes
            .iter()
            .filter_map(|node| Some((node.name.clone(), node.identity.clone()?)))
            .collect();
        if !identities.contains_key(node) {
            return Ok(None);
        }
        let loaded = read_files(&identities, node).and_then(|files| Loaded::new(&identities, node, files));
        let current = Mutex::new(Arc::new(
            loaded.map_err(|cause| format!("the TLS files of `{node}`: {cause}"))?,
        ));
        Ok(Some(Arc::new(Self {
            node: node.into(),
            identities,
            current,
        })))
    }

    pub(super) fn current(&self) -> Arc<Loaded> {
        lock(&self.current).clone()
    }

    /// Files that do not fit together, as while they are being replaced, leave the last that did in use.
    pub async fn watch(self: Arc<Self>, health: Arc<Health>) {
        let mut was_unfit = false;
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            let this = self.clone();
            let Ok(outcome) = tokio::task::spawn_blocking(move || this.reload()).await else {
                return;
            };
            let is_lasting = std::mem::replace(&mut was_unfit, outcome.is_err());
            let trouble = outcome
                .err()
                .map(|cause| format!("the new TLS files of `{}` are not in use: {cause}", self.node));
            health.set_notice("TLS", trouble.filter(|_| is_lasting));
        }
    }

    fn reload(&self) -> Result<(), String> {
        let files = read_files(&self.identities, &self.node)?;
        if files != self.current().files {
            *lock(&self.current) = Arc::new(Loaded::new(&self.identities, &self.node, files)?);
            tracing::info!(node = self.node, "`{}` has loaded new TLS files", self.node);
        }
        Ok(())
    }

    pub(super) fn name_of(&self, node: &str) -> Option<ServerName<'static>> {
        ServerName::try_from(self.identities.get(node)?.name.clone()).ok()
    }

    pub(super) fn nodes(&self) -> impl Iterator<Item = &str> {
        self.identities.keys().map(String::as_str)
    }

    /// Whether the chain shows that its holder is `node`, at a time in Unix seconds.
    pub fn verify(&self, chain: &[CertificateDer], node: &str, at: u64) -> Result<(), String> {
        let loaded = self.current();
        let key = id::digest(
            &[node.as_bytes()]
                .into_iter()
                .chain(chain.iter().map(|it| &it[..]))
                .collect::<Vec<_>>(),
        );
        if lock(&loaded.verified)
            .get(&key)
            .is_some_and(|then| at.abs_diff(*then) < REMEMBERED_FOR)
        {
            return Ok(());
        }
        let identity = self
            .identities
            .get(node)
            .ok_or_else(|| format!("the mesh file has no node `{node:.200}`"))?;
        loaded
            .check(chain, node, identity, at)
            .map_err(|error| format!("its certificate is not that of `{node}`: {}", explain(&error)))?;
        let mut verified = lock(&loaded.verified);
        if verified.len() >= MAX_REMEMBERED {
            verified.clear();
        }
        verified.insert(key, at);
        Ok(())
    }

    /// When this node's own certificate expires, in Unix seconds.
    pub fn expiry(&self) -> Option<u64> {
        let loaded = self.current();
        match loaded.check(
            &loaded.own.cert,
            &self.node,
            &self.identities[&self.node],
            u64::from(u32::MAX) << 6,
        ) {
            Err(rustls::Error::InvalidCertificate(CertificateError::ExpiredContext { not_after, .. })) => {
                Some(not_after.as_secs())
            }
            _ => None,
        }
    }

    /// Gives the signature after its scheme's two bytes, and the chain that it is to be checked with.
    pub fn sign(&self, message: &[u8]) -> Result<(Vec<u8>, Arc<CertifiedKey>), String> {
        let own = self.current().own.clone();
        let signer = own
            .key
            .choose_scheme(&provider().signature_verification_algorithms.supported_schemes());
        let signer = signer.ok_or("the node's key cannot sign")?;
        let signature = signer.sign(message).map_err(|error| error.to_string())?;
        Ok((
            [&u16::from(signer.scheme()).to_be_bytes()[..], &signature].concat(),
            own,
        ))
    }

    pub fn check_signature(certificate: &CertificateDer, message: &[u8], signature: &[u8]) -> bool {
        let (Some((scheme, signature)), Ok(certificate)) = (
            signature.split_first_chunk(),
            webpki::EndEntityCert::try_from(certificate),
        ) else {
            return false;
        };
        let scheme = SignatureScheme::from(u16::from_be_bytes(*scheme));
        let known = provider().signature_verification_algorithms.mapping;
        let mut algorithms = known
            .iter()
            .filter(|(it, _)| *it == scheme)
            .flat_map(|(_, algorithms)| *algorithms);
        algorithms.any(|algorithm| certificate.verify_signature(*algorithm, message, signature).is_ok())
    }
}

fn read_files(identities: &BTreeMap<String, Identity>, node: &str) -> Result<BTreeMap<PathBuf, Vec<u8>>, String> {
    let own = &identities[node];
    let mut files = BTreeMap::new();
    for path in identities
        .values()
        .map(|identity| &identity.ca)
        .chain([&own.certificate, &own.key])
    {
        if !files.contains_key(path) {
            let unreadable = |cause| {
                format!(
                    "cannot read {}: {cause}; `selfserv pki` makes these files",
                    path.display()
                )
            };
            files.insert(path.clone(), pem::read(path).map_err(unreadable)?);
        }
    }
    Ok(files)
}

impl Loaded {
    fn new(
        identities: &BTreeMap<String, Identity>,
        node: &str,
        files: BTreeMap<PathBuf, Vec<u8>>,
    ) -> Result<Self, String> {
        let unfit = |path: &Path, cause: String| format!("cannot use {}: {cause}", path.display());
        let mut authorities = BTreeMap::new();
        for (name, Identity { ca, .. }) in identities {
            authorities.insert(
                name.clone(),
                Arc::new(pem::authorities(&files[ca]).map_err(|cause| unfit(ca, cause))?),
            );
        }
        let identity @ Identity { certificate, key, .. } = &identities[node];
        let chain = pem::certificates(&files[certificate]).map_err(|cause| unfit(certificate, cause))?;
        let own = CertifiedKey::from_der(
            chain,
            pem::key(&files[key]).map_err(|cause| unfit(key, cause))?,
            &provider(),
        );
        let own = Arc::new(own.map_err(|error| unfit(certificate, explain(&error)))?);
        let loaded = Self {
            own,
            authorities,
            verified: Mutex::default(),
            files,
        };
        let checked = loaded.check(&loaded.own.cert, node, identity, UnixTime::now().as_secs());
        checked
            .map(|()| loaded)
            .map_err(|error| unfit(certificate, explain(&error)))
    }

    /// As a server's certificate, whichever side it is on, since public authorities issue no others.
    fn check(&self, chain: &[CertificateDer], node: &str, identity: &Identity, at: u64) -> Result<(), rustls::Error> {
        let (own, intermediates) = chain.split_first().ok_or(rustls::Error::NoCertificatesPresented)?;
        let own = ParsedCertificate::try_from(own)?;
        let at = UnixTime::since_unix_epoch(Duration::from_secs(at));
        let algorithms = provider().signature_verification_algorithms.all;
        verify_server_cert_signed_by_trust_anchor(&own, &self.authorities[node], intermediates, at, algorithms)?;
        let name = ServerName::try_from(identity.name.as_str()).map_err(|_| rustls::Error::UnsupportedNameType)?;
        rustls::client::verify_server_name(&own, &name)
    }
}

fn explain(error: &rustls::Error) -> String {
    match error {
        rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::BadSignature) => {
            "it was not issued by that node's `ca`, or its file lacks an intermediate certificate".into()
        }
        rustls::Error::InvalidCertificate(CertificateError::BadEncoding) | rustls::Error::NoCertificatesPresented => {
            "it has no certificate, in PEM or DER".into()
        }
        rustls::Error::InconsistentKeys(_) => "it does not go with the key".into(),
        rustls::Error::InvalidCertificate(error) => error.to_string(),
        other => other.to_string(),
    }
}
