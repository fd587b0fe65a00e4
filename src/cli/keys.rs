//! Fresh keys for `init`: a CA, a certificate for each party, and OpenSSH keys.

use anyhow::anyhow;
use chrono::{DateTime, Datelike};
use homeward_system::clock;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose,
};
use ring::rand::SystemRandom;
use ring::signature::{Ed25519KeyPair, KeyPair as _};
use ssh_key::private::{Ed25519Keypair, Ed25519PrivateKey};
use ssh_key::public::Ed25519PublicKey;
use ssh_key::{LineEnding, PrivateKey};

const MICROSECONDS_A_DAY: i64 = 86_400_000_000;

/// A file for `init` to write. Only its owner may read one that is `secret`.
pub(super) struct KeyFile {
    pub name: String,
    pub contents: String,
    pub secret: bool,
}

pub(super) fn generate() -> anyhow::Result<Vec<KeyFile>> {
    let mut files = Vec::new();
    let mut add =
        |name: &str, [secret_suffix, public_suffix]: [&str; 2], secret: String, public: String| {
            files.push(KeyFile {
                name: format!("{name}{secret_suffix}"),
                contents: secret,
                secret: true,
            });
            files.push(KeyFile {
                name: format!("{name}{public_suffix}"),
                contents: public,
                secret: false,
            });
        };
    // The number tells the CAs of two set-ups apart, for a collector that trusts both.
    let mut authority = parameters(&format!("Homeward CA {:08x}", fastrand::u32(..)), &[])?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
    add("ca", [".key", ".crt"], authority.key().serialize_pem(), authority.pem());

    for name in ["agent", "admin", "receiver"] {
        let mut party = parameters(name, &["localhost", "127.0.0.1", "::1"])?;
        let key = KeyPair::generate()?;
        party.is_ca = IsCa::ExplicitNoCa;
        party.use_authority_key_identifier_extension = true;
        party.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        party.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        add(name, [".key", ".crt"], key.serialize_pem(), party.signed_by(&key, &authority)?.pem());
    }
    for name in ["agent", "admin", "receiver"] {
        let key = openssh_key(name)?;
        let secret = key.to_openssh(LineEnding::LF)?.to_string();
        let public = key.public_key().to_openssh()?;
        add(name, ["_ed25519", "_ed25519.pub"], secret, public + "\n");
    }
    Ok(files)
}

/// Valid from yesterday, for peers whose clocks are behind, and for ten years.
fn parameters(common_name: &str, hosts: &[&str]) -> anyhow::Result<CertificateParams> {
    let date = |days: i64| {
        let date =
            DateTime::from_timestamp_micros((clock::wall().0 + days * MICROSECONDS_A_DAY).max(0))
                .unwrap_or_default();
        rcgen::date_time_ymd(date.year().min(9999), date.month() as u8, date.day() as u8)
    };
    let mut parameters =
        CertificateParams::new(hosts.iter().map(|host| host.to_string()).collect::<Vec<_>>())?;
    parameters.not_before = date(-1);
    parameters.not_after = date(3653);
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    Ok(parameters)
}

fn openssh_key(comment: &str) -> anyhow::Result<PrivateKey> {
    let seed: [u8; 32] =
        ring::rand::generate(&SystemRandom::new()).map_err(|_| anyhow!("no randomness"))?.expose();
    let pair = Ed25519KeyPair::from_seed_unchecked(&seed).map_err(|error| anyhow!("{error}"))?;
    let public = Ed25519PublicKey(pair.public_key().as_ref().try_into()?);
    Ok(PrivateKey::new(
        Ed25519Keypair { public, private: Ed25519PrivateKey::from_bytes(&seed) }.into(),
        comment,
    )?)
}
