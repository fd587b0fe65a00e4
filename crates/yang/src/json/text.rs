//! JSON as text: reading it within limits and with its members in order, and writing it so that it
//! is also safe as XML text, as one line of an event stream, and on a terminal.

use std::cell::Cell;
use std::fmt::{self, Write};

use serde::de::{DeserializeSeed, Error, MapAccess, SeqAccess, Visitor};

use crate::data::instance::is_identifier;
use crate::parse_error::{JsonError, ParseErrorKind};
use crate::text::{Position, is_invisible, is_printable, quoted};
use crate::xml::characters::is_legal;
use crate::xml::limits::TreeLimits;

/// A JSON value that keeps the order of its members and the spelling of its numbers.
#[derive(Debug, PartialEq)]
pub enum Json {
    Null,
    Boolean(bool),
    Number(String),
    String(String),
    Array(Vec<Json>),
    Object(Vec<(String, Json)>),
}

impl Json {
    /// Whether a text that is either JSON or XML is JSON.
    pub fn starts(text: &[u8]) -> bool {
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).trim_ascii_start();
        matches!(text.first(), Some(b'{' | b'[' | b'/'))
    }

    /// Reads one value. It skips comments, and a comma before a closing bracket, which the examples
    /// in RFC 8650 have.
    pub fn parse(source: &[u8], limits: TreeLimits) -> Result<Self, JsonError> {
        let source = blanked(source.strip_prefix("\u{feff}".as_bytes()).unwrap_or(source));
        let budget = Budget {
            nodes: limits.nodes.into(),
            is_spent: false.into(),
            unread: Cell::new(&source),
        };
        let mut input = serde_json::Deserializer::from_slice(&source);
        let parsed = Seed { budget: &budget, depth: limits.depth }.deserialize(&mut input);
        parsed.and_then(|json| input.end().map(|()| json)).map_err(|error| {
            let position = Position { line: error.line(), column: error.column().max(1) };
            // serde_json gives its message only with the position appended.
            let text = error.to_string();
            let message = text.rsplit_once(" at line ").map_or(&*text, |(message, _)| message);
            let kind = if budget.is_spent.get() {
                ParseErrorKind::TooBig
            } else {
                ParseErrorKind::Malformed
            };
            JsonError { kind, position, message: message.into() }
        })
    }

    /// Refuses a bare `null` in a request. It would set a leaf of the type `empty` that the client
    /// meant to leave out.
    pub fn refuse_null(&self) -> Result<(), String> {
        match self {
            Self::Array(items) if items.len() > 1 && items.contains(&Self::Null) => {
                Err("an array has null among its values".into())
            }
            Self::Array(items) => items.iter().try_for_each(Self::refuse_null),
            Self::Object(members) => members.iter().try_for_each(|(name, value)| match value {
                Self::Null => Err(format!(
                    "{} is null; leave it out, or write [null] to set an empty leaf",
                    quoted(name)
                )),
                other => other.refuse_null(),
            }),
            _ => Ok(()),
        }
    }

    /// Checks that each member's name has RFC 7951's form. An event needs this, since its JSON may
    /// be passed on unchanged.
    pub fn check_names(&self) -> Result<(), String> {
        match self {
            Self::Array(items) => items.iter().try_for_each(Self::check_names),
            Self::Object(members) => members.iter().try_for_each(|(name, value)| {
                if name != "@"
                    && !name.strip_prefix('@').unwrap_or(name).splitn(2, ':').all(is_identifier)
                {
                    return Err(format!("{} is not a node's name", quoted(name)));
                }
                value.check_names()
            }),
            _ => Ok(()),
        }
    }

    /// The only member of an object.
    pub fn only_member(&self) -> Option<(&str, &Self)> {
        let Self::Object(members) = self else { return None };
        let [(name, value)] = members.as_slice() else { return None };
        Some((name, value))
    }

    pub fn write(&self, out: &mut String) {
        match self {
            Self::Null => out.push_str("null"),
            Self::Boolean(value) => _ = write!(out, "{value}"),
            Self::Number(text) => out.push_str(text),
            Self::String(text) => write_string(text, out),
            Self::Array(items) => {
                out.push('[');
                for (index, item) in items.iter().enumerate() {
                    out.extend((index > 0).then_some(','));
                    item.write(out);
                }
                out.push(']');
            }
            Self::Object(members) => {
                out.push('{');
                for (index, (name, value)) in members.iter().enumerate() {
                    out.extend((index > 0).then_some(','));
                    write_string(name, out);
                    out.push(':');
                    value.write(out);
                }
                out.push('}');
            }
        }
    }
}

pub fn write_string(text: &str, out: &mut String) {
    out.push('"');
    if is_printable(text.as_bytes(), b"\"\\<>&") {
        out.push_str(text);
    } else {
        for c in text.chars() {
            match c {
                '"' | '\\' => out.extend(['\\', c]),
                '\n' => out.push_str("\\n"),
                _ if "<>&".contains(c) || is_invisible(c) || !is_legal(c) => {
                    _ = write!(out, "\\u{:04x}", u32::from(c))
                }
                _ => out.push(c),
            }
        }
    }
    out.push('"');
}

/// The length of the string that `text` starts with, quotes and all; or all that there is of it.
pub fn string_length(text: &[u8]) -> usize {
    let mut end = 1;
    while let Some(found) = text.get(end..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        if text[end + found] == b'"' {
            return end + found + 1;
        }
        end += found + 2;
    }
    text.len()
}

/// The length of the comment that `text` starts with, if it does and the comment ends.
pub fn comment_length(text: &[u8]) -> Option<usize> {
    match text.get(..2)? {
        b"//" => Some(memchr::memchr(b'\n', text).unwrap_or(text.len())),
        b"/*" => Some(memchr::memmem::find(&text[2..], b"*/")? + 4),
        _ => None,
    }
}

/// Our own JSON, laid out for people.
pub fn indented(compact: &str) -> String {
    let mut out = String::new();
    let mut rest = compact;
    let mut depth = 0usize;
    let new_line = |depth, out: &mut String| {
        out.extend(["\n"].into_iter().chain(std::iter::repeat_n("  ", depth)))
    };
    while let Some(c) = rest.chars().next() {
        let short = ["{}", "[null]"].into_iter().find(|short| rest.starts_with(short));
        let length = if c == '"' {
            string_length(rest.as_bytes())
        } else {
            short.map_or(c.len_utf8(), str::len)
        };
        let (token, following) = rest.split_at(length);
        rest = following;
        if matches!(token, "}" | "]") {
            depth = depth.saturating_sub(1);
            new_line(depth, &mut out);
        }
        // This text is never embedded in XML, so `<`, `>` and `&` need no escapes.
        let readable = |part: &str| {
            part.replace("\\u003c", "<").replace("\\u003e", ">").replace("\\u0026", "&")
        };
        if token.contains('\\') {
            out += &token.split("\\\\").map(readable).collect::<Vec<_>>().join("\\\\");
        } else {
            out.extend([token, if token == ":" { " " } else { "" }]);
        }
        depth += usize::from(matches!(token, "{" | "["));
        if matches!(token, "{" | "[" | ",") {
            new_line(depth, &mut out);
        }
    }
    out
}

/// `source` with spaces in place of its comments and trailing commas, so that the positions in
/// errors stay right.
fn blanked(source: &[u8]) -> Vec<u8> {
    let mut text = source.to_vec();
    let mut at = 0;
    let mut last = b'[';
    let mut comma = None;
    while let Some(&byte) = text.get(at) {
        if let Some(length) = comment_length(&text[at..]) {
            for byte in text[at..at + length].iter_mut().filter(|byte| **byte != b'\n') {
                *byte = b' ';
            }
            at += length;
            continue;
        }
        if !byte.is_ascii_whitespace() {
            if let (b'}' | b']', Some(comma)) = (byte, comma) {
                text[comma] = b' ';
            }
            comma = (byte == b',' && !b"[{,".contains(&last)).then_some(at);
            last = byte;
            if text[at..].starts_with(b"/*") {
                break;
            }
        }
        at += if byte == b'"' { string_length(&text[at..]) } else { 1 };
    }
    text
}

/// What all levels of one parse share.
struct Budget<'a> {
    nodes: Cell<usize>,
    /// A limit was hit. serde's error can carry only a message, so the kind is kept here.
    is_spent: Cell<bool>,
    /// The text after the last number.
    unread: Cell<&'a [u8]>,
}

/// Deserializes one value within the limits.
#[derive(Clone, Copy)]
struct Seed<'a, 'b> {
    budget: &'a Budget<'b>,
    /// How many more objects may open.
    depth: usize,
}

impl Seed<'_, '_> {
    /// The number that has just been parsed, as it was written. serde would round it.
    fn number(self) -> Json {
        let mut rest = self.budget.unread.get();
        while let Some(byte) = rest.first().filter(|byte| !matches!(byte, b'-' | b'0'..=b'9')) {
            rest = &rest[if *byte == b'"' { string_length(rest) } else { 1 }..];
        }
        let length = rest.iter().take_while(|byte| b"+-.0123456789Ee".contains(byte)).count();
        self.budget.unread.set(&rest[length..]);
        Json::Number(String::from_utf8_lossy(&rest[..length]).into())
    }

    fn spend<E: Error>(self, left: usize, what: &str) -> Result<usize, E> {
        self.budget.is_spent.set(left == 0);
        left.checked_sub(1).ok_or_else(|| E::custom(what))
    }
}

impl<'de> DeserializeSeed<'de> for Seed<'_, '_> {
    type Value = Json;

    fn deserialize<D: serde::Deserializer<'de>>(self, input: D) -> Result<Json, D::Error> {
        self.budget.nodes.set(self.spend(self.budget.nodes.get(), "too many values")?);
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Seed<'_, '_> {
    type Value = Json;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Json, E> {
        Ok(Json::Boolean(value))
    }

    fn visit_u64<E>(self, _: u64) -> Result<Json, E> {
        Ok(self.number())
    }

    fn visit_i64<E>(self, _: i64) -> Result<Json, E> {
        Ok(self.number())
    }

    fn visit_f64<E>(self, _: f64) -> Result<Json, E> {
        Ok(self.number())
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Json, E> {
        match text.chars().find(|c| !is_legal(*c)) {
            Some(c) => Err(E::custom(format!("a YANG string cannot hold U+{:04X}", u32::from(c)))),
            None => Ok(Json::String(text.into())),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self).transpose())
            .collect::<Result<_, _>>()
            .map(Json::Array)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<Json, A::Error> {
        let inner =
            Self { depth: self.spend(self.depth, "nested too deep (limits.nesting)")?, ..self };
        let mut members = Vec::<(String, Json)>::new();
        while let Some(name) = input.next_key()? {
            members.push((name, input.next_value_seed(inner)?));
        }
        let mut names: Vec<_> = members.iter().map(|(name, _)| name).collect();
        names.sort_unstable();
        match names.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => {
                Err(A::Error::custom(format!("this object has {} twice", quoted(pair[0]))))
            }
            None => Ok(Json::Object(members)),
        }
    }
}
