//! Writing a message as XML, in which any bytes stay harmless text.

use std::fmt::Write;

use homeward_yang::schema::module::EVENTS;
use homeward_yang::text::{is_invisible, is_printable};

use super::message::Message;

const FACILITIES: [&str; 24] = [
    "kern", "user", "mail", "daemon", "auth", "syslog", "lpr", "news", "uucp", "cron", "authpriv",
    "ftp", "ntp", "audit", "console", "cron2", "local0", "local1", "local2", "local3", "local4",
    "local5", "local6", "local7",
];
const SEVERITIES: [&str; 8] =
    ["emergency", "alert", "critical", "error", "warning", "notice", "info", "debug"];
/// Bytes kept free for the tags that can follow a text, and for its last escaped character.
const RESERVE: usize = 384;

/// Replaces `out` with a notification of at most `limit` bytes, which is at least 1,024.
pub(super) fn write(message: &Message<'_>, mut truncated: bool, limit: usize, out: &mut String) {
    out.clear();
    let facility = FACILITIES[usize::from(message.priority >> 3)];
    let severity = SEVERITIES[usize::from(message.priority & 7)];
    out.extend(["<syslog-message xmlns=\"", EVENTS, "\"><facility>", facility, "</facility>"]);
    out.extend(["<severity>", severity, "</severity>"]);
    let leaves = [
        ("local-time", message.local_time),
        ("hostname", message.hostname),
        ("application", message.application),
        ("process-id", message.process_id),
        ("message-id", message.message_id),
        ("structured-data", message.structured_data),
        ("message", message.text),
    ];
    for (name, bytes) in
        leaves.into_iter().filter(|(name, bytes)| !bytes.is_empty() || *name == "message")
    {
        out.extend(["<", name, ">"]);
        truncated |= !write_text(bytes, limit - RESERVE, out);
        out.extend(["</", name, ">"]);
    }
    out.extend([if truncated { "<truncated/>" } else { "" }, "</syslog-message>"]);
}

/// Appends `bytes` as escaped text. Returns whether all were written before `out` reached `limit`.
fn write_text(bytes: &[u8], limit: usize, out: &mut String) -> bool {
    if out.len() + bytes.len() <= limit
        && is_printable(bytes, b"<>&")
        && let Ok(text) = str::from_utf8(bytes)
    {
        out.push_str(text);
        return true;
    }
    let as_bytes = |bytes: &[u8], out: &mut String| {
        for byte in bytes.iter() {
            _ = write!(out, "\\x{byte:02x}");
        }
    };
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                _ if out.len() >= limit => return false,
                '<' => out.push_str("&lt;"),
                '>' => out.push_str("&gt;"),
                '&' => out.push_str("&amp;"),
                '\t' | '\n' => out.push(c),
                _ if is_invisible(c) || is_noncharacter(c) => {
                    as_bytes(c.encode_utf8(&mut [0; 4]).as_bytes(), out)
                }
                _ => out.push(c),
            }
        }
        if out.len() >= limit && !chunk.invalid().is_empty() {
            return false;
        }
        as_bytes(chunk.invalid(), out);
    }
    true
}

/// Whether `c` is a Unicode noncharacter, which a YANG string cannot hold (RFC 7950 9.4).
fn is_noncharacter(c: char) -> bool {
    matches!(c, '\u{fdd0}'..='\u{fdef}') || u32::from(c) & 0xfffe == 0xfffe
}
