//! NETCONF over SSH (RFC 6242): public keys only, and the `netconf` subsystem only.

pub mod client;
mod handler;
pub mod keys;
mod pipe;
mod server;

use std::io;

use russh::keys::Algorithm;
use russh::{Error, Preferred, SshId, cipher, kex};

pub use server::{SshServer, SshSettings};

/// RFC 6242 section 3.
const SUBSYSTEM: &str = "netconf";

fn software() -> SshId {
    SshId::Standard(concat!("SSH-2.0-homeward_", env!("CARGO_PKG_VERSION")).into())
}

/// russh's default algorithms without SHA-1, plus those that clients restricted to FIPS need.
fn algorithms() -> Preferred {
    let mut preferred = Preferred::DEFAULT;
    preferred.key.to_mut().retain(|algorithm| !uses_sha1(algorithm));
    let curves = [kex::ECDH_SHA2_NISTP256, kex::ECDH_SHA2_NISTP384, kex::ECDH_SHA2_NISTP521];
    preferred.kex.to_mut().extend(curves);
    preferred.cipher.to_mut().push(cipher::AES_128_GCM);
    preferred
}

fn uses_sha1(signature: &Algorithm) -> bool {
    matches!(signature, Algorithm::Rsa { hash: None } | Algorithm::Dsa)
}

/// An error on a connection, in words that say what to look at.
fn explain(error: &anyhow::Error) -> String {
    match error.downcast_ref() {
        Some(Error::Version) => "the peer does not speak SSH".into(),
        Some(Error::KeepaliveTimeout) => "the peer answers no SSH keepalives".into(),
        Some(Error::NoCommonAlgo { kind, ours, .. }) => {
            format!("the peer has none of our algorithms ({kind:?}: {})", ours.join(", "))
        }
        _ if is_hang_up(error) => "the peer closed the connection".into(),
        _ => error.to_string(),
    }
}

fn is_hang_up(error: &anyhow::Error) -> bool {
    match error.downcast_ref() {
        Some(Error::IO(error)) => error.kind() == io::ErrorKind::UnexpectedEof,
        Some(Error::Disconnect | Error::HUP) => true,
        _ => false,
    }
}
