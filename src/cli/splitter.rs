//! Finding where each event of a text ends, as the text arrives. What is in an event is for the
//! agent to judge.

use anyhow::bail;
use quick_xml::events::Event;
use quick_xml::reader::Reader;

use crate::base::limits::MAX_EVENT_BYTES;
use crate::base::text::{Position, quoted};

pub(super) struct Splitter {
    text: String,
    /// Where in `text` the unfinished event starts, and where that is in the whole input.
    start: usize,
    position: Position,
    /// The end of the last whole token.
    scanned: usize,
    open: Vec<String>,
}

impl Splitter {
    pub fn new() -> Self {
        Self {
            text: String::new(),
            start: 0,
            position: Position::START,
            scanned: 0,
            open: Vec::new(),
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
        let rest = &self.text[self.scanned..];
        // quick-xml drops a byte-order mark without counting it.
        let base = self.text.len() - rest.trim_start_matches('\u{feff}').len();
        let mut reader = Reader::from_str(&self.text[base..]);
        let config = reader.config_mut();
        (config.check_end_names, config.allow_unmatched_ends, config.allow_dangling_amp) =
            (false, true, true);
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
                let (position, whole) = (self.position, &self.text[self.start..self.scanned]);
                (self.position, self.start) = (position.after(whole), self.scanned);
                if matches!(token, Event::End(_) | Event::Empty(_)) {
                    return Ok(Some((position, whole)));
                }
            }
        };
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

fn check_blank(text: &str, start: Position) -> anyhow::Result<()> {
    // Files that were joined bring their byte-order marks along.
    let rest = text.trim_start_matches(|c| crate::yang::is_space(c) || c == '\u{feff}');
    let place = start.after(&text[..text.len() - rest.len()]);
    match rest.chars().next() {
        None => Ok(()),
        Some('{' | '[') => bail!("{place}: this looks like JSON, and events are taken as XML only"),
        Some(_) => bail!("{place}: expected an XML element, found {}", quoted(rest.trim_end())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(text: &str, size: usize) -> anyhow::Result<Vec<(usize, usize, String)>> {
        let (mut splitter, mut events) = (Splitter::new(), Vec::new());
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
    fn a_fault_of_structure_is_given_its_place() {
        for (text, expected) in [
            ("<a/>\n<a><b></a>", "line 2, column 7: expected </b>, found </a>"),
            ("<a/>\n<a>\n", "line 3, column 1: <a> is not closed"),
            ("<a/>\n  oops", "line 2, column 3: expected an XML element, found \"oops\""),
            ("<a/></a>", "line 1, column 5: </a> closes nothing"),
            ("{\"a\":1}", "line 1, column 1: this looks like JSON"),
            ("<a/><b", "line 1, column 5: syntax error"),
            ("<!DOCTYPE a><a/>", "line 1, column 1: a DOCTYPE"),
        ] {
            let error = split(text, 100).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{text}: {error}");
        }
    }
}
