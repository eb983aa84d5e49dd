//! Both ends of a TLS connection, from whatever the credentials are at that moment.

use super::{Credentials, pem};
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, ServerConfig,
};
use std::io;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

/// Whom a listener is for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Side {
    /// They show certificates too.
    Peers,
    Clients,
}

pub(super) fn provider() -> Arc<CryptoProvider> {
    // Deprecated for its lack of post-quantum key exchange. The other provider takes minutes to build.
    #[allow(deprecated)]
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(rustls::crypto::ring::default_provider()));
    PROVIDER.clone()
}

/// For a client that trusts the authorities in a file, or else if `is_needed` the system's.
pub fn client_tls(ca: Option<&Path>, is_needed: bool) -> Result<ClientConfig, String> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = ca {
        let read = pem::read(path).and_then(|bytes| pem::authorities(&bytes));
        roots = read.map_err(|cause| format!("cannot use {} as its `ca`: {cause}", path.display()))?;
    } else if is_needed {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(builder
        .map_err(|error| error.to_string())?
        .with_root_certificates(roots)
        .with_no_client_auth())
}

impl Credentials {
    /// No session is resumed, so every connection is checked against the current authorities.
    pub async fn accept(self: &Arc<Self>, stream: TcpStream, side: Side) -> io::Result<server::TlsStream<TcpStream>> {
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = match side {
            Side::Peers => builder
                .map_err(io::Error::other)?
                .with_client_cert_verifier(Arc::new(AnyNode(self.clone()))),
            Side::Clients => builder.map_err(io::Error::other)?.with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(Arc::new(SingleCertAndKey::from(self.current().own.clone())));
        (config.alpn_protocols, config.send_tls13_tickets) = (vec![b"h2".into(), b"http/1.1".into()], 0);
        TlsAcceptor::from(Arc::new(config)).accept(stream).await
    }

    pub async fn connect(&self, stream: TcpStream, node: &str) -> io::Result<client::TlsStream<TcpStream>> {
        let loaded = self.current();
        let unknown = || io::Error::other("it is not in the mesh file");
        let builder =
            ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&rustls::version::TLS13]);
        let mut config = (builder.map_err(io::Error::other)?)
            .with_root_certificates(loaded.authorities.get(node).ok_or_else(unknown)?.clone())
            .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(loaded.own.clone())));
        config.alpn_protocols = vec![b"h2".into()];
        TlsConnector::from(Arc::new(config))
            .connect(self.name_of(node).ok_or_else(unknown)?, stream)
            .await
    }
}

/// Lets in any node of the mesh. Which it is, is checked against what it then says.
#[derive(Debug)]
struct AnyNode(Arc<Credentials>);

impl ClientCertVerifier for AnyNode {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer,
        rest: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let chain: Vec<CertificateDer> = [own].into_iter().chain(rest).cloned().collect();
        let is_node = self
            .0
            .nodes()
            .any(|node| self.0.verify(&chain, node, now.as_secs()).is_ok());
        if is_node {
            Ok(ClientCertVerified::assertion())
        } else {
            Err(CertificateError::UnknownIssuer.into())
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, own, signed, &provider().signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, own, signed, &provider().signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}
