//! One notification as a message: in RFC 5277's `<notification>` or its like in JSON, or in the
//! envelope of draft-ietf-netconf-notif-envelope-04.

use std::fmt::Write;

use homeward_proto::model::Encoding;

use crate::runtime::Delivery;

const NOTIFICATION: &str =
    "<notification xmlns=\"urn:ietf:params:xml:ns:netconf:notification:1.0\"><eventTime>";
const ENVELOPE: &str =
    "<envelope xmlns=\"urn:ietf:params:xml:ns:yang:ietf-yp-notification\"><event-time>";
/// The tags around JSON in an XML message (draft-gonzalez-netconf-event-notifications-00). The
/// agent's JSON has nothing that XML must escape.
pub(super) const JSON_IN_XML: [&str; 2] = [
    "<notification-contents-json xmlns=\"urn:ietf:params:xml:ns:netconf:notification:1.0\">{",
    "}</notification-contents-json>",
];

/// The protocol that carries a message, which decides how it is wrapped.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Carrier {
    /// NETCONF messages are always XML, even when the notification in them is JSON.
    Netconf,
    #[cfg(feature = "restconf")]
    Restconf,
    #[cfg(feature = "https")]
    Https,
    #[cfg(feature = "udp")]
    UdpNotif,
}

impl Carrier {
    /// The start of a JSON message, up to its time. `None` if this carrier puts JSON inside XML.
    fn json_start(self) -> Option<&'static str> {
        match self {
            Self::Netconf => None,
            #[cfg(feature = "restconf")]
            Self::Restconf => Some("{\"ietf-restconf:notification\":{\"eventTime\":\""),
            #[cfg(feature = "https")]
            Self::Https => Some("{\"ietf-https-notif:notification\":{\"eventTime\":\""),
            #[cfg(feature = "udp")]
            Self::UdpNotif => Some("{\"ietf-notification:notification\":{\"eventTime\":\""),
        }
    }
}

/// Wraps the notifications of one session.
pub(crate) struct Wrapper {
    carrier: Carrier,
    host: Option<String>,
    /// The number of the last envelope. Each session counts its own, so a receiver can detect a
    /// loss.
    pub sequence_number: u32,
    metadata: String,
}

impl Wrapper {
    pub fn new(carrier: Carrier, delivery: &Delivery) -> Self {
        Self { carrier, host: delivery.host_name(), sequence_number: 0, metadata: String::new() }
    }

    /// The message, in pieces. Only `content` can have a line feed.
    pub fn wrap<'a>(
        &'a mut self,
        envelope: bool,
        encoding: Encoding,
        time: &'a [u8],
        content: &'a [u8],
    ) -> [&'a [u8]; 5] {
        let [start, middle, end] = match (envelope, encoding, self.carrier.json_start()) {
            (false, Encoding::Xml, _) => [NOTIFICATION, "</eventTime>", "</notification>"],
            (false, Encoding::Json, Some(start)) => [start, "\",", "}}"],
            (false, Encoding::Json, None) => [
                NOTIFICATION,
                "</eventTime><notification-contents-json>{",
                "}</notification-contents-json></notification>",
            ],
            (true, Encoding::Xml, _) => [ENVELOPE, self.xml_metadata(""), "</contents></envelope>"],
            (true, Encoding::Json, Some(_)) => [
                "{\"ietf-yp-notification:envelope\":{\"event-time\":\"",
                self.json_metadata(),
                "}}}",
            ],
            (true, Encoding::Json, None) => [
                ENVELOPE,
                self.xml_metadata(JSON_IN_XML[0]),
                "}</notification-contents-json></contents></envelope>",
            ],
        };
        [start.as_bytes(), time, middle.as_bytes(), content, end.as_bytes()]
    }

    fn xml_metadata(&mut self, then: &str) -> &str {
        let number = self.next_number();
        let text = &mut self.metadata;
        text.replace_range(.., "</event-time>");
        text.extend(self.host.iter().flat_map(|host| ["<hostname>", host, "</hostname>"]));
        let _ = write!(text, "<sequence-number>{number}</sequence-number><contents>{then}");
        text
    }

    fn json_metadata(&mut self) -> &str {
        let number = self.next_number();
        let text = &mut self.metadata;
        text.replace_range(.., "\",");
        text.extend(self.host.iter().flat_map(|host| ["\"hostname\":\"", host, "\","]));
        let _ = write!(text, "\"sequence-number\":{number},\"contents\":{{");
        text
    }

    fn next_number(&mut self) -> u32 {
        self.sequence_number = self.sequence_number.wrapping_add(1);
        self.sequence_number
    }
}
