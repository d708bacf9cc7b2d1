//! The certificates with which members know each other.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PublicKeyData,
};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, DnsName, PrivateKeyDer, ServerName, UnixTime};
use webpki::{EndEntityCert, KeyUsage};
use zeroize::Zeroizing;

#[derive(Debug, thiserror::Error)]
pub enum CertError {
    #[error("{0:?} can't name a member: use letters, digits and hyphens, as in a host name, and not \"ca\"")]
    Name(String),
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: io::Error },
    #[error("{} exists already: remove it to have it made again", .0.display())]
    Exists(PathBuf),
    #[error("the {0} is not valid PEM of that kind")]
    Malformed(&'static str),
    #[error("the certificate doesn't bear the name {0}: make one with `tango certs DIR {0}`")]
    WrongName(String),
    #[error("the private key is not the certificate's")]
    WrongKey,
    #[error("the CA doesn't vouch for the certificate as both client and server ({0})")]
    Untrusted(String),
    #[error("ca.pem and ca.key are not a pair that `tango certs` made: use that CA's own tools")]
    ForeignAuthority,
    #[error("can't make a certificate: {0}")]
    Making(#[from] rcgen::Error),
}

/// One member's credentials, as PEM.
#[derive(Clone)]
pub struct Tls {
    pub ca: String,
    pub cert: String,
    pub key: Zeroizing<String>,
}

impl Tls {
    pub fn load(ca_file: &Path, cert_file: &Path, key_file: &Path) -> Result<Self, CertError> {
        Ok(Self { ca: read(ca_file)?, cert: read(cert_file)?, key: read(key_file)?.into() })
    }

    /// Finds what would otherwise show only as failed handshakes on the other members.
    pub fn check(&self, name: &str) -> Result<(), CertError> {
        let roots = certificates(&self.ca, "CA certificate")?;
        let anchors: Vec<_> =
            roots.iter().filter_map(|root| webpki::anchor_from_trusted_cert(root).ok()).collect();
        let chain = certificates(&self.cert, "certificate")?;
        let own = EndEntityCert::try_from(&chain[0]).map_err(|_| CertError::Malformed("certificate"))?;
        if !bears_name(&chain[0], name) {
            return Err(CertError::WrongName(name.into()));
        }
        for usage in [KeyUsage::client_auth(), KeyUsage::server_auth()] {
            let algorithms = webpki::ALL_VERIFICATION_ALGS;
            own.verify_for_usage(algorithms, &anchors, &chain[1..], UnixTime::now(), usage, None, None)
                .map_err(|cause| CertError::Untrusted(cause.to_string()))?;
        }
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes())
            .map_err(|_| CertError::Malformed("private key"))?;
        // rcgen reads only PKCS #8. rustls compares keys in the other forms when it loads them.
        match KeyPair::try_from(&key) {
            Ok(key) if key.subject_public_key_info() != *own.subject_public_key_info() => {
                Err(CertError::WrongKey)
            }
            _ => Ok(()),
        }
    }
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Tls(..)")
    }
}

/// An edge's own CA. Its certificates run from 1975 to 4096, so that no clock can lock a member out.
pub struct Authority {
    cert: String,
    key: KeyPair,
}

impl Authority {
    pub fn generate() -> Result<Self, CertError> {
        let key = KeyPair::generate()?;
        Ok(Self { cert: Self::params().self_signed(&key)?.pem(), key })
    }

    pub fn issue(&self, name: &str) -> Result<Tls, CertError> {
        check_name(name)?;
        let mut params = CertificateParams::new([name.to_owned()])?;
        params.distinguished_name.push(DnType::CommonName, name);
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        let cert = params.signed_by(&key, &Issuer::new(Self::params(), &self.key))?.pem();
        let tls = Tls { ca: self.cert.clone(), cert, key: key.serialize_pem().into() };
        tls.check(name).map_err(|_| CertError::ForeignAuthority)?;
        Ok(tls)
    }

    fn params() -> CertificateParams {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "Tango cluster CA");
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        params
    }
}

/// Makes or reuses `ca.pem` and `ca.key` in `directory`, and makes `NAME.pem` and `NAME.key` for each name.
///
/// Returns the files that it wrote. It overwrites nothing, and writes nothing if any name is refused.
pub fn write(directory: &Path, names: &[impl AsRef<str>]) -> Result<Vec<PathBuf>, CertError> {
    let (ca_file, ca_key_file) = (directory.join("ca.pem"), directory.join("ca.key"));
    let mut files = Vec::new();
    let authority = if ca_file.exists() || ca_key_file.exists() {
        let key = KeyPair::from_pem(&Zeroizing::new(read(&ca_key_file)?));
        Authority { cert: read(&ca_file)?, key: key.map_err(|_| CertError::Malformed("CA's private key"))? }
    } else {
        let authority = Authority::generate()?;
        files.push((ca_key_file, Zeroizing::new(authority.key.serialize_pem()), 0o600));
        files.push((ca_file, authority.cert.clone().into(), 0o644));
        authority
    };
    for name in names.iter().map(AsRef::as_ref) {
        let tls = authority.issue(name)?;
        for (suffix, text, mode) in [("key", tls.key, 0o600), ("pem", tls.cert.into(), 0o644)] {
            let path = directory.join(format!("{name}.{suffix}"));
            if path.exists() {
                return Err(CertError::Exists(path));
            }
            if files.iter().all(|(planned, ..)| *planned != path) {
                files.push((path, text, mode));
            }
        }
    }
    DirBuilder::new().recursive(true).mode(0o700).create(directory).map_err(at(directory))?;
    for (path, text, mode) in &files {
        let mut file =
            OpenOptions::new().write(true).create_new(true).mode(*mode).open(path).map_err(at(path))?;
        file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).map_err(at(path))?;
    }
    Ok(files.into_iter().map(|(path, ..)| path).collect())
}

/// A member's name has to fit in a certificate as a DNS name, and beside `ca.pem` as a file name.
pub fn check_name(name: &str) -> Result<(), CertError> {
    match DnsName::try_from(name) {
        Ok(_) if name != "ca" && !name.ends_with('.') => Ok(()),
        _ => Err(CertError::Name(name.into())),
    }
}

/// Whether `cert` is made out to `name`. Says nothing of who signed it.
pub fn bears_name(cert: &CertificateDer<'_>, name: &str) -> bool {
    let (Ok(cert), Ok(name)) = (EndEntityCert::try_from(cert), DnsName::try_from(name)) else { return false };
    cert.verify_is_valid_for_subject_name(&ServerName::DnsName(name)).is_ok()
}

/// At least one.
fn certificates(pem: &str, what: &'static str) -> Result<Vec<CertificateDer<'static>>, CertError> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    all.ok().filter(|all| !all.is_empty()).ok_or(CertError::Malformed(what))
}

fn read(path: &Path) -> Result<String, CertError> {
    fs::read_to_string(path).map_err(at(path))
}

fn at(path: &Path) -> impl Fn(io::Error) -> CertError {
    move |cause| CertError::File { path: path.into(), cause }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_later_run_reuses_the_authority_and_overwrites_nothing() {
        let directory = tempfile::tempdir().unwrap();
        let file = |name: &str| directory.path().join(name);
        assert_eq!(write(directory.path(), &["x1", "x1"]).unwrap().len(), 4);
        assert_eq!(write(directory.path(), &["x2"]).unwrap(), [file("x2.key"), file("x2.pem")]);
        assert!(matches!(write(directory.path(), &["x3", "x1"]), Err(CertError::Exists(_))));
        assert!(!file("x3.key").exists());
        for name in ["x1", "x2"] {
            let key = file(&format!("{name}.key"));
            Tls::load(&file("ca.pem"), &file(&format!("{name}.pem")), &key).unwrap().check(name).unwrap();
            assert_eq!(key.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        }
        fs::write(file("ca.pem"), Authority::generate().unwrap().cert).unwrap();
        assert!(matches!(write(directory.path(), &["x4"]), Err(CertError::ForeignAuthority)));
    }

    #[test]
    fn mixed_up_files_are_named() {
        let ours = Authority::generate().unwrap().issue("x1").unwrap();
        let other = Authority::generate().unwrap().issue("x1").unwrap();
        assert!(matches!(ours.check("x2"), Err(CertError::WrongName(_))));
        assert!(matches!(Tls { ca: other.ca, ..ours.clone() }.check("x1"), Err(CertError::Untrusted(_))));
        assert!(matches!(Tls { key: other.key, ..ours.clone() }.check("x1"), Err(CertError::WrongKey)));
        assert!(matches!(Tls { cert: String::new(), ..ours }.check("x1"), Err(CertError::Malformed(_))));
    }

    #[test]
    fn a_name_is_never_a_path_or_a_pattern() {
        for name in ["", "ca", "../x1", "a b", "*.edge", "10.0.0.1", "x1."] {
            assert!(check_name(name).is_err(), "{name}");
        }
        check_name("gw-1.example").unwrap();
    }
}
