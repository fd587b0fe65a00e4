//! From a verified certificate to a NETCONF user name (RFC 7589 section 7).

use std::net::Ipv4Addr;

use homeward_yang::text::quoted;
use ring::digest;
use serde::Deserialize;
use x509_cert::Certificate;
use x509_cert::der::asn1::ObjectIdentifier;
use x509_cert::der::{Any, Decode, Tag, Tagged};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

const COMMON_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.4.3");

/// A `[[tls.cert-to-name]]` table of the settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Mapping {
    /// Without one, the entry matches every certificate that has been verified.
    fingerprint: Option<Fingerprint>,
    map: MapType,
    name: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
enum MapType {
    Specified,
    SanRfc822Name,
    SanDnsName,
    SanIpAddress,
    SanAny,
    CommonName,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
struct Fingerprint {
    algorithm: &'static digest::Algorithm,
    hash: Vec<u8>,
}

impl TryFrom<String> for Fingerprint {
    type Error = String;

    /// Takes RFC 7407's form, whose first octet names the hash, and a bare SHA-256 as openssl
    /// prints it.
    fn try_from(text: String) -> Result<Self, String> {
        let octet = |pair: &str| u8::from_str_radix(pair, 16).ok().filter(|_| pair.len() == 2);
        let octets: Option<Vec<u8>> = text.trim().split(':').map(octet).collect();
        let (algorithm, hash) = match octets.as_deref().unwrap_or_default() {
            hash if hash.len() == 32 => (&digest::SHA256, hash),
            [4, hash @ ..] if hash.len() == 32 => (&digest::SHA256, hash),
            [5, hash @ ..] if hash.len() == 48 => (&digest::SHA384, hash),
            [6, hash @ ..] if hash.len() == 64 => (&digest::SHA512, hash),
            _ => {
                return Err(format!(
                    "{} is not a fingerprint; give hexadecimal octets with colons: a SHA-256 hash, \
                     or 04, 05 or 06 and then a SHA-256, SHA-384 or SHA-512 hash",
                    quoted(&text)
                ));
            }
        };
        Ok(Self { algorithm, hash: hash.to_vec() })
    }
}

impl Mapping {
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        let named = self.name.as_deref().is_some_and(is_username);
        anyhow::ensure!(
            if self.map == MapType::Specified { named } else { self.name.is_none() },
            "in tls.cert-to-name, map = \"specified\" needs a name, and no other map takes one"
        );
        Ok(())
    }

    fn matches(&self, chain: &[&[u8]]) -> bool {
        self.fingerprint.as_ref().is_none_or(|Fingerprint { algorithm, hash }| {
            chain.iter().any(|certificate| digest::digest(algorithm, certificate).as_ref() == hash)
        })
    }

    fn name_in(&self, certificate: &[u8]) -> Option<String> {
        if self.map == MapType::Specified {
            return self.name.clone();
        }
        let certificate = Certificate::from_der(certificate).ok()?;
        let certificate = certificate.tbs_certificate();
        if self.map == MapType::CommonName {
            // Of several common names, the last is the most specific.
            let names =
                certificate.subject().iter().filter(|attribute| attribute.oid == COMMON_NAME);
            return directory_string(&names.last()?.value);
        }
        let (_, SubjectAltName(names)) = certificate.get_extension().ok()??;
        names.iter().find_map(|name| match (name, self.map) {
            (GeneralName::Rfc822Name(mailbox), MapType::SanRfc822Name | MapType::SanAny) => {
                let (local, host) = mailbox.as_str().rsplit_once('@')?;
                Some(format!("{local}@{}", host.to_ascii_lowercase()))
            }
            (GeneralName::DnsName(name), MapType::SanDnsName | MapType::SanAny) => {
                Some(name.as_str().to_ascii_lowercase())
            }
            (GeneralName::IpAddress(address), MapType::SanIpAddress | MapType::SanAny) => {
                match address.as_bytes() {
                    &[a, b, c, d] => Some(Ipv4Addr::new(a, b, c, d).to_string()),
                    other => Some(format!("{:032x}", u128::from_be_bytes(other.try_into().ok()?))),
                }
            }
            _ => None,
        })
    }
}

/// The name that the first fitting entry gives. `chain` starts with the peer's certificate, and
/// holds only certificates on its verified path.
pub(crate) fn username(mappings: &[Mapping], chain: &[&[u8]]) -> Option<String> {
    let matching = mappings.iter().filter(|mapping| mapping.matches(chain));
    matching.filter_map(|mapping| mapping.name_in(chain.first()?)).find(|name| is_username(name))
}

/// What a certificate calls its holder: the common name, or else the first alternative name.
pub fn own_name(certificate: &[u8]) -> Option<String> {
    let maps = [MapType::CommonName, MapType::SanAny];
    username(&maps.map(|map| Mapping { fingerprint: None, map, name: None }), &[certificate])
}

/// RFC 6241 2.2 requires a user name that XML can hold.
fn is_username(name: &str) -> bool {
    !name.is_empty()
        && !name.contains(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'))
}

fn directory_string(value: &Any) -> Option<String> {
    match value.tag() {
        Tag::Utf8String | Tag::PrintableString | Tag::Ia5String => {
            String::from_utf8(value.value().to_vec()).ok()
        }
        Tag::TeletexString => Some(value.value().iter().copied().map(char::from).collect()),
        Tag::BmpString => {
            let units =
                value.value().chunks_exact(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]]));
            char::decode_utf16(units).collect::<Result<_, _>>().ok()
        }
        _ => None,
    }
}
