//! Notifications as lines of output, harmless on a terminal.

use std::fmt::Write;

use homeward_yang::text::{is_invisible, is_printable};
use homeward_yang::{Scanner, Token, TreeLimits, XmlError, escape_text, is_space};

/// Adds an XML message to `lines`. After an error, nothing of it is there.
pub(super) fn write_line(message: &[u8], lines: &mut Vec<u8>) -> anyhow::Result<()> {
    let is_plain = is_printable(message, b"");
    if is_plain || !str::from_utf8(message)?.contains(is_invisible) {
        lines.extend_from_slice(message);
    } else {
        // Written anew, it has line feeds and tabs only in values, where references can stand in.
        let xml = without_layout(message)?;
        lines.extend_from_slice(xml.replace('\n', "&#10;").replace('\t', "&#9;").as_bytes());
    }
    lines.push(b'\n');
    Ok(())
}

/// Writes a message anew, without the space between its elements. It goes by tokens, because a tree
/// would move text that stands between elements, and repeat a namespace on each element.
fn without_layout(message: &[u8]) -> Result<String, XmlError> {
    let mut scanner = Scanner::from_bytes(message, TreeLimits::WIDEST)?;
    let mut xml = String::with_capacity(message.len());
    // The text since the last tag, and whether that was a start tag.
    let mut text = String::new();
    let mut is_after_start = false;
    while let Some(token) = scanner.next()? {
        if let Token::Text(piece) = &token {
            text.push_str(piece);
            continue;
        }
        let is_value = is_after_start && matches!(token, Token::Close(_));
        if is_value || !text.chars().all(is_space) {
            escape_text(&text, &mut xml);
        }
        match token {
            Token::Open(tag) => {
                scanner.write_start_tag(tag.written, &mut xml);
                xml.push('>');
            }
            Token::Close(_) if is_value && text.is_empty() => xml.insert(xml.len() - 1, '/'),
            Token::Close(name) => xml.extend(["</", name, ">"]),
            Token::Text(_) => {}
        }
        is_after_start = matches!(token, Token::Open(_));
        text.clear();
    }
    Ok(xml)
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

/// What goes before a count of skipped records that has this `hw:skipped-bound`.
pub(super) fn bound_in_words(bound: Option<&str>) -> &'static str {
    match bound {
        Some("at-most") => "at most ",
        Some("at-least") => "at least ",
        _ => "",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_keeps_its_text_in_place_and_loses_its_layout() {
        let message = "<p:a xmlns:p='urn:p'\n k='\u{9b}'>\n <b>\n</b><!--\n--><c></c>\n <d>1\t<e/>2</d>\n</p:a>\n";
        let mut lines = Vec::new();
        write_line(message.as_bytes(), &mut lines).unwrap();
        let expected =
            "<p:a xmlns:p=\"urn:p\" k=\"&#155;\"><b>&#10;</b><c/><d>1&#9;<e/>2</d></p:a>\n";
        assert_eq!(String::from_utf8(lines).unwrap(), expected);
    }
}
