//! The node's certificate, and what a client's certificate says about it.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use kedge_fpc::Caller;
use kedge_model::{limits, text};
use kedge_store::cluster;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

/// The contents of the object identifier 2.5.4.3.
const COMMON_NAME: &[u8] = &[0x55, 0x04, 0x03];
/// The DER tags of UTF8String, PrintableString, TeletexString and IA5String.
const TEXT_TAGS: [u8; 4] = [0x0c, 0x13, 0x14, 0x16];

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", .path.display())]
pub struct BadPem {
    path: PathBuf,
    cause: String,
}

fn bad(path: &Path, cause: impl ToString) -> BadPem {
    BadPem {
        path: path.into(),
        cause: cause.to_string(),
    }
}

/// The text of a PEM file, and its items of one kind. There is at least one.
fn read_pem<T: PemObject>(path: &Path, kind: &str) -> Result<(String, Vec<T>), BadPem> {
    let mut bytes = Vec::new();
    let most = limits::PEM_BYTES;
    let read = File::open(path).and_then(|file| file.take(most as u64 + 1).read_to_end(&mut bytes));
    if read.map_err(|error| bad(path, error))? > most {
        return Err(bad(path, format_args!("it is larger than {most} bytes")));
    }
    // A DER file is no text, and so has no PEM items.
    let text = text::decode(&bytes).unwrap_or_default();
    let items = T::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    match items.map_err(|error| bad(path, format_args!("bad PEM: {error}")))? {
        items if !items.is_empty() => Ok((text, items)),
        _ => Err(bad(path, format_args!("it holds no {kind} in PEM form"))),
    }
}

/// Reads what a TLS client needs: the authorities, and its own certificate and key if it has them.
pub fn client_pem(ca: &Path, identity: Option<(&Path, &Path)>) -> Result<cluster::Tls, BadPem> {
    let certificates = |path| Ok(read_pem::<CertificateDer>(path, "certificate")?.0);
    let key = |path| Ok(read_pem::<PrivateKeyDer>(path, "unencrypted private key")?.0);
    let ca = certificates(ca)?;
    let identity = identity.map(|paths| Ok((certificates(paths.0)?, key(paths.1)?)));
    let identity = identity.transpose()?;
    Ok(cluster::Tls { ca, identity })
}

/// The paths of PEM files.
#[derive(Clone, Debug)]
pub struct TlsFiles {
    /// The node's certificate, followed by any intermediate ones.
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// The authorities that vouch for clients.
    pub client_ca: PathBuf,
    pub crl: Option<PathBuf>,
}

/// TLS in which every client must show a certificate. Its clones follow a replacement.
#[derive(Clone, Debug)]
pub struct Tls(watch::Sender<Loaded>);

#[derive(Clone, Debug)]
struct Loaded {
    config: ServerConfig,
    verifier: Arc<dyn ClientCertVerifier>,
}

/// Tells when a client's certificate no longer counts.
pub(super) struct Validity(watch::Receiver<Loaded>);

impl Validity {
    /// Returns once a replacement does not vouch for `chain`.
    pub async fn lost(mut self, chain: Vec<CertificateDer<'static>>) -> rustls::Error {
        while self.0.changed().await.is_ok() {
            let verifier = self.0.borrow().verifier.clone();
            if let Err(error) = verifier.verify_client_cert(&chain[0], &chain[1..], UnixTime::now())
            {
                return error;
            }
        }
        std::future::pending().await
    }
}

impl Tls {
    pub fn load(files: &TlsFiles) -> Result<Self, BadPem> {
        let mut authorities = RootCertStore::empty();
        for authority in read_pem(&files.client_ca, "certificate")?.1 {
            let added = authorities.add(authority);
            added.map_err(|error| bad(&files.client_ca, error))?;
        }
        let mut revoked: Vec<CertificateRevocationListDer> = Vec::new();
        if let Some(path) = &files.crl {
            revoked = read_pem(path, "revocation list")?.1;
        }
        // It lacks post-quantum key exchange. The provider that has it takes minutes to build.
        #[allow(deprecated)]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier =
            WebPkiClientVerifier::builder_with_provider(authorities.into(), provider.clone())
                .with_crls(revoked)
                .only_check_end_entity_revocation()
                .build()
                .map_err(|error| bad(files.crl.as_ref().unwrap_or(&files.client_ca), error))?;

        let (_, chain) = read_pem(&files.certificate, "certificate")?;
        let (_, mut keys) = read_pem::<PrivateKeyDer>(&files.key, "unencrypted private key")?;
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .expect("ring has cipher suites for the default versions")
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain, keys.swap_remove(0))
            .map_err(|error| match error {
                rustls::Error::InconsistentKeys(_) => {
                    bad(&files.key, "it is not the key of the first certificate")
                }
                rustls::Error::InvalidCertificate(_) => bad(&files.certificate, error),
                _ => bad(&files.key, error),
            })?;
        Ok(Self(watch::Sender::new(Loaded { config, verifier })))
    }

    /// New connections get the certificates of `new`. Open ones stay if it vouches for their client.
    pub fn replace(&self, new: &Self) {
        let loaded = new.0.borrow().clone();
        self.0.send_replace(loaded);
    }

    /// `protocol` is its name in ALPN.
    pub(super) fn acceptor(&self, protocol: &[u8]) -> (TlsAcceptor, Validity) {
        let mut current = self.0.subscribe();
        let mut config = current.borrow_and_update().config.clone();
        config.alpn_protocols = vec![protocol.into()];
        (Arc::new(config).into(), Validity(current))
    }

    /// The client's name is the subject's common name, or else the first DNS or URI name.
    pub(super) fn caller(certificate: &CertificateDer<'_>) -> Result<Caller, &'static str> {
        let unreadable = "its certificate's subject cannot be read";
        let certificate = webpki::EndEntityCert::try_from(certificate).or(Err(unreadable))?;
        let mut others = (certificate.valid_dns_names()).chain(certificate.valid_uri_names());
        let name = match common_names(certificate.subject()).ok_or(unreadable)?[..] {
            [name] => Some(name),
            [] => others.next(),
            _ => return Err("its certificate has several common names"),
        };
        let name = name.filter(|name| (1..=limits::TEXT_BYTES).contains(&name.len()));
        let name = name.ok_or("its certificate has no common name, DNS name or URI")?;
        Ok(Caller::Client(name.into()))
    }
}

/// `subject` is the contents of a Name: sets of pairs of a type and a value (RFC 5280 §4.1.2.4).
pub fn common_names(mut subject: &[u8]) -> Option<Vec<&str>> {
    let mut names = Vec::new();
    while !subject.is_empty() {
        let (_, mut set) = element(&mut subject)?;
        while !set.is_empty() {
            let (_, mut pair) = element(&mut set)?;
            let ((_, kind), (tag, value)) = (element(&mut pair)?, element(&mut pair)?);
            if kind == COMMON_NAME {
                let name = str::from_utf8(value).ok();
                names.push(name.filter(|_| TEXT_TAGS.contains(&tag))?);
            }
        }
    }
    Some(names)
}

/// Takes one DER element off the front, and returns its tag and contents.
fn element<'a>(der: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let (tag, length, rest) = match **der {
        [tag, length @ 0..=0x7f, ref rest @ ..] | [tag, 0x81, length, ref rest @ ..] => {
            (tag, length.into(), rest)
        }
        [tag, 0x82, high, low, ref rest @ ..] => (tag, u16::from_be_bytes([high, low]), rest),
        _ => return None,
    };
    let (contents, rest) = rest.split_at_checked(length.into())?;
    *der = rest;
    Some((tag, contents))
}
