//! A record as one line of JSON: its members, their order, and their escaping.
//!
//! Other programs read these lines, and so does the file sink when it starts. It relies on
//! `device` being the first member.

use std::io::{self, Write};

use homeward_net::lines::write_json;
use homeward_yang::is_legal;
use homeward_yang::text::{is_invisible, is_printable};
use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::ser::{CharEscape, CompactFormatter, Formatter};

use crate::record::{Content, Notification, Record, RecordKind};

const XML_MEMBER: &str = "xml";

/// Appends a record and a line feed to `out`, as the built-in sinks write it.
///
/// The line is a JSON object in which nothing can act on a terminal. A raw record is its own line.
pub fn write_line(record: &Record, out: &mut Vec<u8>) -> io::Result<()> {
    if let RecordKind::Raw(line) = &record.kind {
        out.extend_from_slice(line.as_bytes());
    } else {
        let mut serializer = serde_json::Serializer::with_formatter(&mut *out, Escaping::Key);
        JsonLine(record).serialize(&mut serializer)?;
    }
    out.push(b'\n');
    Ok(())
}

/// A record in the shape of its line. A member that has no value is left out.
struct JsonLine<'a>(&'a Record);

impl Serialize for JsonLine<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Record { device, kind } = self.0;
        let mut line = serializer.serialize_map(None)?;
        line.serialize_entry("device", device.name.as_str())?;
        line.serialize_entry("address", &device.address)?;
        line.serialize_entry("transport", &*device.transport.identity().local)?;
        match kind {
            RecordKind::Notification(notification) => add_notification(&mut line, notification)?,
            RecordKind::MissingMessages(count) => {
                line.serialize_entry("missing-messages", count)?
            }
            RecordKind::Unreadable { cause, text } => {
                line.serialize_entry("unreadable", cause.as_str())?;
                add_optional(&mut line, "text", text.as_deref())?;
            }
            // `write_line` writes these without JSON around them.
            RecordKind::Raw(_) => {}
        }
        line.end()
    }
}

fn add_notification<M: SerializeMap>(
    line: &mut M,
    notification: &Notification,
) -> Result<(), M::Error> {
    add_optional(line, "host", notification.host.as_deref())?;
    line.serialize_entry("time", notification.time.as_str())?;
    if !notification.subscriptions.is_empty() {
        line.serialize_entry("subscriptions", &notification.subscriptions)?;
    }
    if let Some(id) = &notification.id {
        line.serialize_entry("domain", id.domain.as_str())?;
        line.serialize_entry("id", &id.number)?;
    }
    add_optional(line, "module", notification.module.as_deref())?;
    add_optional(line, "name", notification.name.as_deref())?;
    add_optional(line, "signature", notification.signature.as_ref())?;
    add_optional(line, "skipped-records", notification.skipped_records.as_ref())?;
    add_optional(line, "skipped-bound", notification.skipped_bound.as_deref())?;
    match &notification.content {
        Content::Xml(element) => line.serialize_entry(XML_MEMBER, element.as_str()),
        Content::Json(object) => line.serialize_entry("json", object),
    }
}

fn add_optional<M: SerializeMap, T: Serialize + ?Sized>(
    line: &mut M,
    name: &str,
    value: Option<&T>,
) -> Result<(), M::Error> {
    value.map_or(Ok(()), |value| line.serialize_entry(name, value))
}

/// Escapes more than JSON requires, because JSON allows characters that a terminal acts on.
///
/// As serde_json's formatter, it sees each key go by, and picks the rule for the value after it.
#[derive(Clone, Copy, PartialEq)]
enum Escaping {
    /// A member's name, which is ours and needs no escapes.
    Key,
    /// The value of `xml`. Its markup stays as it is, so that a person can read it.
    Xml,
    /// Any other value. It is escaped as `homeward_yang::json::write_string` does it.
    Text,
}

impl Formatter for Escaping {
    fn begin_object_key<W: Write + ?Sized>(&mut self, out: &mut W, first: bool) -> io::Result<()> {
        *self = Self::Key;
        CompactFormatter.begin_object_key(out, first)
    }

    /// serde_json passes the runs of a string in which JSON itself requires no escape.
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        fragment: &str,
    ) -> io::Result<()> {
        let bytes = fragment.as_bytes();
        match self {
            Self::Key => {
                *self = if fragment == XML_MEMBER { Self::Xml } else { Self::Text };
                out.write_all(bytes)
            }
            Self::Xml if is_printable(bytes, b"") => out.write_all(bytes),
            Self::Xml => write_escaped(out, fragment, is_invisible),
            Self::Text if is_printable(bytes, b"<>&") => out.write_all(bytes),
            Self::Text => write_escaped(out, fragment, |c| {
                matches!(c, '<' | '>' | '&') || is_invisible(c) || !is_legal(c)
            }),
        }
    }

    fn write_char_escape<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        escape: CharEscape,
    ) -> io::Result<()> {
        // In text, the line feed is the only control character that has its short escape.
        let escape = match (*self, escape) {
            (Self::Text, CharEscape::Backspace) => CharEscape::AsciiControl(0x08),
            (Self::Text, CharEscape::Tab) => CharEscape::AsciiControl(b'\t'),
            (Self::Text, CharEscape::FormFeed) => CharEscape::AsciiControl(0x0c),
            (Self::Text, CharEscape::CarriageReturn) => CharEscape::AsciiControl(b'\r'),
            (_, escape) => escape,
        };
        CompactFormatter.write_char_escape(out, escape)
    }

    /// serde_json passes the value of `json` here, as the device wrote it.
    fn write_raw_fragment<W: Write + ?Sized>(&mut self, out: &mut W, json: &str) -> io::Result<()> {
        if is_printable(json.as_bytes(), b"") {
            return out.write_all(json.as_bytes());
        }
        let mut line = String::with_capacity(json.len());
        write_json(json, false, &mut line);
        out.write_all(line.as_bytes())
    }
}

/// Every character that `needs_escape` picks must be below U+10000, as one `\u` escape holds no
/// more.
fn write_escaped<W: Write + ?Sized>(
    out: &mut W,
    text: &str,
    needs_escape: fn(char) -> bool,
) -> io::Result<()> {
    let mut written = 0;
    for (at, c) in text.char_indices().filter(|(_, c)| needs_escape(*c)) {
        write!(out, "{}\\u{:04x}", &text[written..at], u32::from(c))?;
        written = at + c.len_utf8();
    }
    out.write_all(&text.as_bytes()[written..])
}

#[cfg(test)]
mod tests {
    use homeward_proto::model::Transport;
    use homeward_yang::json::write_string;
    use serde_json::value::RawValue;

    use super::*;
    use crate::record::{Device, RecordId, Verdict};

    /// The line of a record, from its fourth member on.
    fn members(kind: RecordKind) -> String {
        let address = "::ffff:192.0.2.1".parse().unwrap();
        let device = Device::new(Some("xml".into()), address, Transport::NetconfTls).into();
        let mut line = Vec::new();
        write_line(&Record { device, kind }, &mut line).unwrap();
        let start = r#"{"device":"xml","address":"192.0.2.1","transport":"netconf-tls","#;
        let line = String::from_utf8(line).unwrap();
        line.strip_prefix(start).unwrap().strip_suffix("}\n").unwrap().into()
    }

    #[test]
    fn members_come_in_a_fixed_order_and_absent_ones_are_left_out() {
        let full = Notification {
            host: Some("h".into()),
            time: "t".into(),
            subscriptions: vec![1, 2],
            id: Some(RecordId { domain: "d".into(), number: 7 }),
            module: Some("m".into()),
            name: Some("n".into()),
            signature: Some(Verdict::Unchecked),
            skipped_records: Some(3),
            skipped_bound: Some("at-most".into()),
            content: Content::Xml("<a b=\"c\"/>".into()),
        };
        assert_eq!(
            members(RecordKind::Notification(full)),
            r#""host":"h","time":"t","subscriptions":[1,2],"domain":"d","id":7,"module":"m","name":"n","signature":"unchecked","skipped-records":3,"skipped-bound":"at-most","xml":"<a b=\"c\"/>""#
        );
        let object = RawValue::from_string("{\n\t\"a\": \"<\u{9b}\"}".into()).unwrap();
        let bare = Notification { content: Content::Json(object), ..Notification::default() };
        assert_eq!(members(RecordKind::Notification(bare)), r#""time":"","json":{"a": "<\u009b"}"#);
        assert_eq!(members(RecordKind::MissingMessages(4)), r#""missing-messages":4"#);
        let unreadable = RecordKind::Unreadable { cause: "c".into(), text: Some("<".into()) };
        assert_eq!(members(unreadable), r#""unreadable":"c","text":"\u003c""#);
    }

    #[test]
    fn every_character_is_escaped_as_elsewhere_in_homeward() {
        let all: String = ('\0'..='\u{10010}').collect();
        let mut expected = String::from("\"time\":");
        write_string(&all, &mut expected);
        expected.push_str(",\"xml\":");
        write_json(&serde_json::to_string(&all).unwrap(), false, &mut expected);
        let notification =
            Notification { time: all.clone(), content: Content::Xml(all), ..Default::default() };
        assert!(members(RecordKind::Notification(notification)) == expected);
    }
}
