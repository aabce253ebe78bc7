//! Certificates for a test's own nodes.

use std::path::{Path, PathBuf};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// Writes `NAME-ca.pem`, and `NAME.pem` and `NAME.key` for 127.0.0.1, and gives the first.
pub fn issue_certificate(folder: &Path, name: &str) -> PathBuf {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, name);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
    // As an editor on Windows would leave it.
    let saved = format!("\u{feff}{}", certificate.pem().replace('\n', "\r\n"));
    for (suffix, text) in [("-ca.pem", authority.pem()), (".pem", saved), (".key", key.serialize_pem())] {
        std::fs::write(folder.join(format!("{name}{suffix}")), text).unwrap();
    }
    folder.join(format!("{name}-ca.pem"))
}
