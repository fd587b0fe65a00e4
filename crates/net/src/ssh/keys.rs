//! Reads OpenSSH's files: private keys, and lists of public keys as in authorized_keys.

use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use homeward_system::file::read_text_file;
use homeward_yang::text::quoted;
use russh::keys::ssh_key::public::KeyData;
use russh::keys::{self, PrivateKey};

use crate::tls::read_pem;

const MIN_RSA_BITS: u32 = 2048;

/// Options that allow or forbid only what the agent never does.
const HARMLESS_OPTIONS: &[&str] = &[
    "agent-forwarding",
    "environment",
    "no-agent-forwarding",
    "no-port-forwarding",
    "no-pty",
    "no-touch-required",
    "no-user-rc",
    "no-x11-forwarding",
    "permitlisten",
    "permitopen",
    "port-forwarding",
    "pty",
    "restrict",
    "tunnel",
    "user-rc",
    "x11-forwarding",
];

/// Reads a private key that has no passphrase, and is of a type and size that we accept.
pub fn read_private(path: &Path) -> anyhow::Result<PrivateKey> {
    let shown = path.display();
    let key = keys::decode_secret_key(&read_pem(path)?, None).map_err(|error| match error {
        keys::Error::KeyIsEncrypted => {
            anyhow!("{shown} has a passphrase; `ssh-keygen -p` takes it off")
        }
        _ => anyhow!("{shown} holds no private key in OpenSSH's format"),
    })?;
    check(key.public_key().key_data()).with_context(|| shown.to_string())?;
    Ok(key)
}

/// The file may hold no key at all: emptying it is how a user is locked out.
pub(super) fn read_public(path: &Path) -> anyhow::Result<Vec<KeyData>> {
    parse_list(&read_text_file(path)?).map_err(|error| anyhow!("{}, {error:#}", path.display()))
}

fn parse_list(text: &str) -> anyhow::Result<Vec<KeyData>> {
    // Files joined with `cat` have byte-order marks in the middle.
    let is_blank = |c: char| c.is_whitespace() || c == '\u{feff}';
    (text.replace("\r\n", "\n").split(['\r', '\n']).map(|line| line.trim_matches(is_blank)))
        .zip(1..)
        .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
        .map(|(line, number)| parse_line(line).with_context(|| format!("line {number}")))
        .collect()
}

/// `[options] type base64 [comment]`, as sshd(8) has it.
fn parse_line(line: &str) -> anyhow::Result<KeyData> {
    ensure!(
        !line.starts_with("----"),
        "this is not a public key on one line, as in a .pub file that ssh-keygen wrote"
    );
    let fields = split_unquoted(line, char::is_whitespace);
    let key_at = |index: usize| {
        let key = keys::parse_public_key_base64(fields.get(index + 1)?).ok()?;
        (key.algorithm().as_str() == fields[index]).then(|| key.key_data().clone())
    };
    let (options, key) = match (key_at(0), key_at(1)) {
        (Some(key), _) => ("", key),
        (None, Some(key)) => (fields[0], key),
        (None, None) => bail!("expected a key's type and then its base64, whole and on one line"),
    };
    for option in split_unquoted(options, |c| c == ',') {
        let name = option.split_once('=').map_or(option, |(name, _)| name);
        ensure!(
            HARMLESS_OPTIONS.iter().any(|known| known.eq_ignore_ascii_case(name)),
            "the option {} would not be enforced; remove it, or the key",
            quoted(name)
        );
    }
    check(&key)?;
    Ok(key)
}

/// Splits `text` outside double quotes, and leaves out empty pieces. `\"` is not a quote.
fn split_unquoted(text: &str, separates: impl Fn(char) -> bool) -> Vec<&str> {
    let mut in_quotes = false;
    let mut previous = ' ';
    let at_separator = |c: char| {
        in_quotes ^= c == '"' && previous != '\\';
        previous = c;
        !in_quotes && separates(c)
    };
    text.split(at_separator).filter(|piece| !piece.is_empty()).collect()
}

fn check(key: &KeyData) -> anyhow::Result<()> {
    match key {
        KeyData::Rsa(rsa) if rsa.key_size() < MIN_RSA_BITS => {
            bail!("an RSA key needs {MIN_RSA_BITS} bits, and this has {}", rsa.key_size())
        }
        KeyData::Ed25519(_) | KeyData::Ecdsa(_) | KeyData::Rsa(_) => Ok(()),
        other => bail!(
            "the key's type is {}; use Ed25519, ECDSA or RSA",
            quoted(other.algorithm().as_str())
        ),
    }
}

#[cfg(test)]
mod tests {
    use russh::keys::PublicKey;
    use russh::keys::ssh_key::public::Ed25519PublicKey;

    use super::*;

    fn line() -> String {
        PublicKey::from(KeyData::from(Ed25519PublicKey([7; 32]))).to_openssh().unwrap()
    }

    #[test]
    fn comments_line_ends_and_harmless_options_are_passed_over() {
        let key = line();
        let text = format!(
            "# staff\r\n\r\n  {key} Zoë's 13\" laptop\r\u{feff}{}\n\
             restrict,No-Pty,environment=\"A=b \\\" c,from=d\" {key} from=x",
            key.replace(' ', " \t")
        );
        assert_eq!(parse_list(&text).unwrap().len(), 3);
    }

    #[test]
    fn each_bad_line_is_refused_with_its_number() {
        let key = line();
        for (bad, expected) in [
            (format!("from=\"192.0.2.1\" {key}"), "\"from\" would not be enforced"),
            (format!("no-pty,command=\"a b\" {key}"), "\"command\""),
            (format!("cert-authority {key}"), "\"cert-authority\""),
            (format!("environment=\"open {key}"), "expected a key's type"),
            (format!("no-pty from=\"a\" {key}"), "expected a key's type"),
            (key.replace("ssh-ed25519", "ssh-rsa"), "expected a key's type"),
            (key[..key.len() - 8].into(), "expected a key's type"),
            ("-----BEGIN OPENSSH PRIVATE KEY-----".into(), "not a public key"),
        ] {
            let error = format!("{:#}", parse_list(&format!("{key}\r\n{bad}")).unwrap_err());
            assert!(error.starts_with("line 2: ") && error.contains(expected), "{bad}: {error}");
        }
    }
}
