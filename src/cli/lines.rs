//! Notifications as lines of output, harmless on a terminal.

use crate::base::text::is_invisible;
use crate::yang::{self, TreeLimits};

pub(super) fn write_line(message: &[u8], lines: &mut Vec<u8>) -> anyhow::Result<()> {
    let is_plain = message.iter().fold(true, |all, byte| all & matches!(byte, b' '..=b'~'));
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
