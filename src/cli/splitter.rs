//! Finds where each event of a text ends, as the text arrives. The agent validates the contents.

use anyhow::bail;
use homeward_proto::limits::MAX_EVENT_BYTES;
use homeward_yang::is_space;
use homeward_yang::json::{Json, comment_length, string_length};
use homeward_yang::text::{Position, quoted};
use quick_xml::events::Event;
use quick_xml::reader::Reader;

/// Splits a text into XML elements or JSON objects. It owns the text that is not yet returned.
///
/// Append what arrives to `input`, and call `next` until it returns `None`.
pub(super) struct Splitter {
    text: String,
    /// Where in `text` the unfinished event starts, and where that is in the whole input.
    start: usize,
    position: Position,
    /// The end of the last whole token.
    scanned: usize,
    /// The names of the XML elements that are open.
    open: Vec<String>,
    /// Whether the text is JSON, once its start has shown that.
    is_json: Option<bool>,
    /// How many JSON objects are open.
    depth: usize,
}

impl Splitter {
    pub fn new() -> Self {
        Self {
            text: String::new(),
            start: 0,
            position: Position::START,
            scanned: 0,
            open: Vec::new(),
            is_json: None,
            depth: 0,
        }
    }

    /// The buffer to append text to.
    pub fn input(&mut self) -> &mut String {
        self.text.drain(..self.start);
        self.scanned -= std::mem::take(&mut self.start);
        &mut self.text
    }

    /// The next whole event and where it starts. After an error, no later event can be found.
    pub fn next(&mut self, at_end: bool) -> anyhow::Result<Option<(Position, &str)>> {
        if self.is_json.is_none() && !self.text.trim_start_matches(is_blank).is_empty() {
            self.is_json = Some(Json::starts(self.text.trim_start_matches(is_blank).as_bytes()));
        }
        if self.is_json == Some(true) {
            self.next_object(at_end)
        } else {
            self.next_element(at_end)
        }
    }

    /// Objects may stand alone, or in an array.
    fn next_object(&mut self, at_end: bool) -> anyhow::Result<Option<(Position, &str)>> {
        while let Some(c) = self.text[self.scanned..].chars().next() {
            let rest = &self.text.as_bytes()[self.scanned..];
            let length = match c {
                '"' if self.depth > 0 => string_length(rest),
                '/' => comment_length(rest).unwrap_or(if rest.starts_with(b"/*") {
                    rest.len()
                } else {
                    1
                }),
                _ if self.depth > 0 || is_blank(c) || "[],{".contains(c) => c.len_utf8(),
                _ => bail!(
                    "{}: expected a JSON object, found {}",
                    self.position,
                    quoted(self.text[self.scanned..].trim_end())
                ),
            };
            // A string or a comment that reaches the end may have more to come.
            if "\"/".contains(c)
                && length == rest.len()
                && !(at_end && comment_length(rest).is_some())
            {
                break;
            }
            self.scanned += length;
            self.depth = self.depth + usize::from(c == '{') - usize::from(c == '}');
            if self.depth == 0 {
                let position = self.position;
                let whole = &self.text[self.start..self.scanned];
                self.position = position.after(whole);
                self.start = self.scanned;
                if c == '}' {
                    return Ok(Some((position, whole)));
                }
            }
        }
        let is_open = self.start < self.text.len();
        self.wait(is_open.then(|| format!("{}: this is not closed", self.position)), at_end)
    }

    fn next_element(&mut self, at_end: bool) -> anyhow::Result<Option<(Position, &str)>> {
        let rest = &self.text[self.scanned..];
        // quick-xml drops a byte-order mark without counting it.
        let base = self.text.len() - rest.trim_start_matches('\u{feff}').len();
        let mut reader = Reader::from_str(&self.text[base..]);
        let config = reader.config_mut();
        config.check_end_names = false;
        config.allow_unmatched_ends = true;
        config.allow_dangling_amp = true;
        let mut token_start = base;
        let unfinished = loop {
            let place = || self.position.after(&self.text[self.start..token_start]);
            let token = match reader.read_event() {
                Ok(Event::Eof) => {
                    break self
                        .open
                        .last()
                        .map(|name| format!("{}: <{name}> is not closed", place()));
                }
                Err(error) => break Some(format!("{}: {error}", place())),
                Ok(token) => token,
            };
            match &token {
                Event::Start(tag) => self.open.push(tag.name().into_inner().to_owned()),
                Event::End(tag) => match self.open.pop() {
                    Some(name) if name == **tag => {}
                    Some(name) => bail!("{}: expected </{name}>, found </{}>", place(), &**tag),
                    None => bail!("{}: </{}> closes nothing", place(), &**tag),
                },
                Event::DocType(_) => bail!("{}: a DOCTYPE is not allowed", place()),
                Event::Text(_) | Event::CData(_) | Event::GeneralRef(_) if self.open.is_empty() => {
                    let end = base + reader.buffer_position() as usize;
                    check_blank(&self.text[token_start..end], place())?;
                }
                _ => {}
            }
            token_start = base + reader.buffer_position() as usize;
            self.scanned = token_start;
            if self.open.is_empty() {
                let position = self.position;
                let whole = &self.text[self.start..self.scanned];
                self.position = position.after(whole);
                self.start = self.scanned;
                if matches!(token, Event::End(_) | Event::Empty(_)) {
                    return Ok(Some((position, whole)));
                }
            }
        };
        self.wait(unfinished, at_end)
    }

    /// Ends a call that has found no whole event. `unfinished` is the error if no more input comes.
    fn wait<T>(&self, unfinished: Option<String>, at_end: bool) -> anyhow::Result<Option<T>> {
        match unfinished {
            Some(fault) if at_end => bail!(fault),
            _ if self.text.len() - self.start > MAX_EVENT_BYTES => {
                bail!(
                    "{}: this event is over {MAX_EVENT_BYTES} bytes long, or is not closed",
                    self.position
                )
            }
            _ => Ok(None),
        }
    }
}

/// A byte-order mark counts as blank, because files joined with `cat` have them in the middle.
fn is_blank(c: char) -> bool {
    is_space(c) || c == '\u{feff}'
}

fn check_blank(text: &str, start: Position) -> anyhow::Result<()> {
    let rest = text.trim_start_matches(is_blank);
    let place = start.after(&text[..text.len() - rest.len()]);
    match rest.chars().next() {
        None => Ok(()),
        Some('{' | '[') => bail!("{place}: this looks like JSON, and the events before it are XML"),
        Some(_) => bail!("{place}: expected an XML element, found {}", quoted(rest.trim_end())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(text: &str, size: usize) -> anyhow::Result<Vec<(usize, usize, String)>> {
        let mut splitter = Splitter::new();
        let mut events = Vec::new();
        let characters: Vec<char> = text.chars().collect();
        for piece in characters.chunks(size).chain([&[][..]]) {
            splitter.input().extend(piece);
            while let Some((place, event)) = splitter.next(piece.is_empty())? {
                events.push((
                    place.line,
                    place.column,
                    event.trim_start_matches('\u{feff}').to_owned(),
                ));
            }
        }
        Ok(events)
    }

    #[test]
    fn events_are_found_however_the_text_arrives() {
        let second = "<b x='>'>é&amp;\u{feff}<b/><![CDATA[</b>]]><!-- </b> --></b >";
        let text =
            format!("<?xml version='1.0'?>\r\n<!-- <x> -->\r\n<a/> {second}\n\u{feff}\n<c></c>");
        for size in 1..text.len() {
            let expected = [(3, 1, "<a/>".into()), (3, 6, second.into()), (5, 1, "<c></c>".into())];
            assert_eq!(split(&text, size).unwrap(), expected, "pieces of {size}");
        }
    }

    #[test]
    fn objects_are_found_however_the_text_arrives() {
        let second = r#"{"b": {"c": "}\"é\\"} /* } */ }"#;
        let text = format!(" // {{\n[{{}}, {second}]\n{{}} // end");
        for size in 1..text.len() {
            let expected = [(2, 2, "{}".into()), (2, 6, second.into()), (3, 1, "{}".into())];
            assert_eq!(split(&text, size).unwrap(), expected, "pieces of {size}");
        }
    }

    #[test]
    fn a_fault_of_structure_is_given_its_place() {
        for (text, expected) in [
            ("<a/>\n<a><b></a>", "line 2, column 7: expected </b>, found </a>"),
            ("<a/>\n<a>\n", "line 3, column 1: <a> is not closed"),
            ("<a/>\n  oops", "line 2, column 3: expected an XML element, found \"oops\""),
            ("<a/></a>", "line 1, column 5: </a> closes nothing"),
            ("<a/>{\"a\":1}", "line 1, column 5: this looks like JSON"),
            ("{}\n{\"a\":\"}", "line 2, column 1: this is not closed"),
            ("{} }", "line 1, column 4: expected a JSON object"),
            ("<a/><b", "line 1, column 5: syntax error"),
            ("<!DOCTYPE a><a/>", "line 1, column 1: a DOCTYPE"),
        ] {
            let error = split(text, 100).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{text}: {error}");
        }
    }
}
