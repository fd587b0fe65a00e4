//! Notifications as lines of output, harmless on a terminal.

use std::fmt::Write;

use crate::base::text::{is_invisible, is_printable};
use crate::yang::{self, TreeLimits};

pub(super) fn write_line(message: &[u8], lines: &mut Vec<u8>) -> anyhow::Result<()> {
    let is_plain = is_printable(message, b"");
    if is_plain || !str::from_utf8(message)?.contains(is_invisible) {
        lines.extend_from_slice(message);
    } else {
        // Written anew, it has line feeds and tabs only in values, where references can stand in.
        let xml = yang::parse(message, TreeLimits::WIDEST)?.to_xml();
        lines.extend_from_slice(xml.replace('\n', "&#10;").replace('\t', "&#9;").as_bytes());
    }
    lines.push(b'\n');
    Ok(())
}

/// Adds valid JSON to `out`. It allows controls from U+007F up as they are, and a terminal acts on
/// some of them. Those below a space can only be layout, of which line feeds are kept if `is_tall`.
pub(super) fn write_json(json: &str, is_tall: bool, out: &mut String) {
    if is_printable(json.as_bytes(), b"") {
        return out.push_str(json);
    }
    for c in json.chars() {
        match c {
            ..' ' => out.extend((is_tall && c == '\n').then_some(c)),
            _ if is_invisible(c) => _ = write!(out, "\\u{:04x}", u32::from(c)),
            _ => out.push(c),
        }
    }
}
