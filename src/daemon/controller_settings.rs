//! The `[[controllers]]` tables of the settings, checked and turned into destinations.

use std::net::IpAddr;
use std::num::NonZeroU16;

use anyhow::{Context, ensure};
use homeward_proto::model::{Destination, Dscp, Origin, Peer, Transport};
use homeward_yang::text::quoted;
use homeward_yang::{canonical_host, is_device_name};
use serde::Deserialize;

/// A `[[controllers]]` table of the settings.
#[derive(Debug, Deserialize, PartialEq)]
#[serde(try_from = "Table")]
pub(crate) struct Controller(pub(super) Destination);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Table {
    protocol: Protocol,
    address: String,
    port: Option<NonZeroU16>,
    username: Option<String>,
    #[serde(default)]
    dscp: u8,
    device: Option<String>,
    source_address: Option<IpAddr>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Protocol {
    NetconfSsh,
    NetconfTls,
    Restconf,
}

impl TryFrom<Table> for Controller {
    type Error = anyhow::Error;

    fn try_from(table: Table) -> anyhow::Result<Self> {
        let transport = match table.protocol {
            Protocol::NetconfSsh => Transport::NetconfSsh,
            Protocol::NetconfTls => Transport::NetconfTls,
            Protocol::Restconf => Transport::Restconf,
        };
        let host = canonical_host(table.address.trim()).with_context(|| {
            format!("{} is not an address or a host name, with no port", quoted(&table.address))
        })?;
        let source = table.source_address.map(|address| address.to_canonical());
        if let (Some(from), Ok(to)) = (source, host.parse::<IpAddr>()) {
            ensure!(
                from.is_ipv4() == to.to_canonical().is_ipv4(),
                "source-address {from} cannot reach {to}: one is IPv4, the other IPv6"
            );
        }
        let device = table.device.map(|name| {
            let valid = name.parse().ok().filter(|_| is_device_name(&name));
            valid.with_context(|| format!("{} is not the name of a network device", quoted(&name)))
        });
        ensure!(table.username.as_deref() != Some(""), "username is empty");
        let port = table.port.map_or(transport.default_port(), NonZeroU16::get);
        Ok(Self(Destination {
            transport,
            peer: Peer { host, port, username: table.username, ..Peer::default() },
            dscp: Dscp::new(table.dscp)
                .with_context(|| format!("dscp is {}; it must be from 0 to 63", table.dscp))?,
            origin: Origin { device: device.transpose()?, device_is_vrf: false, address: source },
            device_index: None,
        }))
    }
}
