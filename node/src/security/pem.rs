//! Certificates and keys in files, as PEM in any common encoding or as DER.

use rustls::RootCertStore;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use std::io::Read;
use std::path::Path;

const MAX_FILE_BYTES: u64 = 4 << 20;

pub(super) fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(|error| error.to_string())
}

fn as_pem(bytes: &[u8]) -> Option<String> {
    let text = selfserv_language::source::decode(bytes)
        .ok()
        .filter(|text| text.contains("-----"))?;
    Some(text.split(['\r', '\n']).map(str::trim).collect::<Vec<_>>().join("\n"))
}

pub(super) fn certificates(bytes: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let Some(pem) = as_pem(bytes) else {
        return Ok(vec![bytes.to_vec().into()]);
    };
    CertificateDer::pem_slice_iter(pem.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|error| error.to_string())
}

pub(super) fn authorities(bytes: &[u8]) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(bytes)?);
    if roots.is_empty() {
        Err("it has no certificate, in PEM or DER".into())
    } else {
        Ok(roots)
    }
}

pub(super) fn key(bytes: &[u8]) -> Result<PrivateKeyDer<'static>, String> {
    match as_pem(bytes) {
        Some(pem) if pem.contains("ENCRYPTED") => Err("it has a password; `openssl pkey` removes that".into()),
        Some(pem) => PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| "it has no private key".into()),
        None => PrivateKeyDer::try_from(bytes.to_vec()).map_err(|_| "it has no private key, in PEM or DER".into()),
    }
}
