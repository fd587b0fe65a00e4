//! Received messages as lines that are harmless on a terminal, for the commands and the collector.

use std::borrow::Cow;
use std::fmt::Write;

use homeward_yang::text::{is_invisible, is_printable};
use homeward_yang::{Scanner, Token, TreeLimits, XmlError, escape_text, is_space};

/// Appends an XML message and a line feed to `lines`. After an error, nothing of it is there.
pub fn write_line(message: &[u8], lines: &mut Vec<u8>) -> anyhow::Result<()> {
    lines.extend_from_slice(xml_on_one_line(message)?.as_bytes());
    lines.push(b'\n');
    Ok(())
}

/// An XML message with no control characters. One that has none is returned without being parsed.
pub fn xml_on_one_line(message: &[u8]) -> anyhow::Result<Cow<'_, str>> {
    let text = str::from_utf8(message)?;
    if is_printable(message, b"") || !text.contains(is_invisible) {
        return Ok(text.into());
    }
    // Without its layout, it has line feeds and tabs only in values, where references mean the
    // same.
    Ok(without_layout(message)?.replace('\n', "&#10;").replace('\t', "&#9;").into())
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

/// Appends valid JSON to `out`, with escapes for the characters that JSON allows and a terminal
/// acts on. In valid JSON a character below U+0020 can only be layout, so those are dropped.
pub fn write_json(json: &str, keeps_line_feeds: bool, out: &mut String) {
    if is_printable(json.as_bytes(), b"") {
        return out.push_str(json);
    }
    for c in json.chars() {
        match c {
            ..' ' => out.extend((keeps_line_feeds && c == '\n').then_some(c)),
            _ if is_invisible(c) => _ = write!(out, "\\u{:04x}", u32::from(c)),
            _ => out.push(c),
        }
    }
}

/// The words that go before a count of skipped records that has this `hw:skipped-bound`.
pub fn bound_in_words(bound: Option<&str>) -> &'static str {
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
