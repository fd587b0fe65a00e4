//! Signatures with the key of a certificate, in the forms that openssl verifies.

use anyhow::Context;
use base64ct::{Base64, Encoding};
use rustls::SignatureScheme;
use rustls::sign::SigningKey;

/// The signature schemes, with their names from RFC 8446 4.2.3. A key fits exactly one.
const SCHEMES: [(SignatureScheme, &str); 4] = [
    (SignatureScheme::ECDSA_NISTP256_SHA256, "ecdsa_secp256r1_sha256"),
    (SignatureScheme::ECDSA_NISTP384_SHA384, "ecdsa_secp384r1_sha384"),
    (SignatureScheme::ED25519, "ed25519"),
    (SignatureScheme::RSA_PKCS1_SHA256, "rsa_pkcs1_sha256"),
];

/// A private key, and the one scheme that it signs with. Threads can share it.
pub struct Signer {
    pub algorithm: &'static str,
    key: Box<dyn rustls::sign::Signer>,
}

impl Signer {
    pub(crate) fn new(key: &dyn SigningKey) -> anyhow::Result<Self> {
        let fitting =
            |(scheme, algorithm)| Some(Self { algorithm, key: key.choose_scheme(&[scheme])? });
        SCHEMES.into_iter().find_map(fitting).context("the key is of a kind that cannot sign")
    }

    /// Returns the signature in base64. This can take milliseconds.
    pub fn sign(&self, bytes: &[u8]) -> anyhow::Result<String> {
        Ok(Base64::encode_string(&self.key.sign(bytes)?))
    }
}

/// Whether `value` is the signature that the holder of `certificate` would make of `bytes`.
pub fn verify(
    certificate: &rustls::pki_types::CertificateDer<'_>,
    algorithms: &rustls::crypto::WebPkiSupportedAlgorithms,
    algorithm: &str,
    value: &str,
    bytes: &[u8],
) -> bool {
    let Some((scheme, _)) = SCHEMES.iter().find(|(_, name)| *name == algorithm) else {
        return false;
    };
    let Ok(signature) = Base64::decode_vec(value) else { return false };
    let Ok(certificate) = webpki::EndEntityCert::try_from(certificate) else { return false };
    let known = algorithms.mapping.iter().filter(|(of, _)| of == scheme);
    known
        .flat_map(|(_, verifiers)| *verifiers)
        .any(|verifier| certificate.verify_signature(*verifier, bytes, &signature).is_ok())
}
