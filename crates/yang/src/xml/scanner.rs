//! Strict XML 1.0 with namespaces, as tokens. Everything that reads XML goes through it.
//!
//! quick-xml finds the markup, and this adds the well-formedness rules that it leaves to its caller.
//! The plainest tags and text, of which events are mostly made, are taken without it.

use std::borrow::Cow;
use std::fmt;

use quick_xml::XmlVersion;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::attributes::Attributes;
use quick_xml::events::{BytesRef, Event};
use quick_xml::reader::Reader;

use super::characters::{
    NAME, URI, find_illegal, is_legal, is_name, is_space, is_uri_byte, run_of,
};
use super::declarations::{Declaration, Declarations};
use super::parse::TreeLimits;
use crate::text::{Position, is_printable, quoted};

const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";
const XMLNS_NAMESPACE: &str = "http://www.w3.org/2000/xmlns/";

/// The bound on one element's attributes.
const MAX_ATTRIBUTES: usize = 128;
/// The bound on the namespace declarations in force, in what producers and operators send.
pub const MAX_DECLARATIONS: usize = 128;
/// The bound on the search for a prefix in any text. Our writers repeat prefixes, and add few.
const MAX_SEARCH: usize = 4 * MAX_DECLARATIONS;
/// The bound on a prefix or a module's name, and half that on a namespace. A tree that is written
/// out can repeat them on every element.
pub(crate) const MAX_NAME: usize = 128;

#[derive(Debug, PartialEq)]
pub struct XmlError {
    pub position: Position,
    pub message: String,
    /// The text may be well formed, but it is over a limit.
    pub too_big: bool,
}

impl fmt::Display for XmlError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.position, self.message)
    }
}

impl std::error::Error for XmlError {}

#[derive(Debug)]
pub enum Token<'a> {
    /// A start tag. The scanner holds its declarations and attributes until the next one.
    Open(Tag<'a>),
    /// Character data, with references resolved. One text may come in several pieces.
    Text(Cow<'a, str>),
    Close(&'a str),
}

/// A name as written, and its parts.
#[derive(Clone, Copy, Debug)]
pub struct Tag<'a> {
    pub written: &'a str,
    pub prefix: &'a str,
    pub local: &'a str,
}

pub struct Scanner<'a> {
    source: &'a str,
    /// Where the next token starts.
    offset: usize,
    /// The source is printable ASCII, tabs and line feeds.
    is_plain: bool,
    /// The last token is as our writer would spell it.
    is_verbatim: bool,
    limits: TreeLimits,
    /// The open elements, each with the number of declarations in force outside it.
    open: Vec<(&'a str, usize)>,
    declarations: Declarations<'a>,
    attributes: Vec<(Tag<'a>, Cow<'a, str>)>,
    /// The last start tag closed itself.
    empty: bool,
    token_start: usize,
}

impl<'a> Scanner<'a> {
    /// It keeps to the depth and the declarations of `limits`, and counts no nodes.
    pub fn new(source: &'a str, limits: TreeLimits) -> Result<Self, XmlError> {
        let body = source.trim_start_matches('\u{feff}');
        let mut scanner = Self {
            source,
            offset: source.len() - body.len(),
            is_plain: is_printable(body.as_bytes(), b"")
                || body.bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\t' | b'\n')),
            is_verbatim: false,
            limits,
            open: Vec::with_capacity(8),
            declarations: Declarations::default(),
            attributes: Vec::new(),
            empty: false,
            token_start: 0,
        };
        match (!scanner.is_plain).then(|| find_illegal(source)).flatten() {
            None => Ok(scanner),
            Some((offset, c)) => {
                scanner.token_start = offset;
                Err(scanner.illegal(c))
            }
        }
    }

    /// Like `new`, for bytes that should be UTF-8.
    pub fn from_bytes(source: &'a [u8], limits: TreeLimits) -> Result<Self, XmlError> {
        let text = str::from_utf8(source).map_err(|error| XmlError {
            position: Position::START
                .after(&String::from_utf8_lossy(&source[..error.valid_up_to()])),
            message: "not valid UTF-8".into(),
            too_big: false,
        })?;
        Self::new(text, limits)
    }

    /// The next token. Comments, processing instructions and space outside elements are dropped.
    pub fn next(&mut self) -> Result<Option<Token<'a>>, XmlError> {
        if std::mem::take(&mut self.empty) {
            return Ok(self.pop().map(Token::Close));
        }
        self.token_start = self.offset;
        let plain = self.plain_token();
        self.is_verbatim = plain.is_some() && self.is_plain;
        match plain {
            Some(token) => Ok(Some(token)),
            None => self.any_token(),
        }
    }

    /// A tag with no prefix and at most a default namespace, or text with nothing to resolve.
    #[inline(always)]
    fn plain_token(&mut self) -> Option<Token<'a>> {
        let rest = self.source.get(self.offset..)?;
        let (token, length) = match rest.as_bytes() {
            [b'<', b'/', inner @ ..] => {
                let name = self.open.last()?.0;
                inner.strip_prefix(name.as_bytes())?.strip_prefix(b">")?;
                (Token::Close(self.pop()?), name.len() + 3)
            }
            [b'<', ..] => self.plain_tag(rest)?,
            bytes => {
                let end =
                    memchr::memchr3(b'<', b'&', b'>', bytes).filter(|end| bytes[*end] == b'<')?;
                let text = rest.get(..end).filter(|text| self.is_plain || !text.contains('\r'))?;
                (self.open.last().map(|_| Token::Text(text.into()))?, end)
            }
        };
        self.offset += length;
        Some(token)
    }

    #[inline(always)]
    fn plain_tag(&mut self, rest: &'a str) -> Option<(Token<'a>, usize)> {
        let bytes = rest.as_bytes();
        let mut at = 1 + run_of(NAME, &bytes[1..]);
        let name = rest.get(1..at).filter(|name| name.starts_with(|c: char| c >= 'A'))?;
        let mut namespace = None;
        if let Some(value) = bytes[at..].strip_prefix(b" xmlns=\"") {
            let start = bytes.len() - value.len();
            let length = run_of(URI, value);
            value[length..].strip_prefix(b"\"").filter(|_| length <= 2 * MAX_NAME)?;
            let is_free = |uri: &&str| *uri != XML_NAMESPACE && *uri != XMLNS_NAMESPACE;
            (namespace, at) =
                (Some(rest.get(start..start + length).filter(is_free)?), start + length + 1);
        }
        let (empty, end) = match bytes[at..] {
            [b'>', ..] => (false, at + 1),
            [b'/', b'>', ..] => (true, at + 2),
            _ => return None,
        };
        if self.open.len() >= self.limits.depth
            || self.declarations.count() >= self.limits.declarations
        {
            return None;
        }
        self.open.push((name, self.declarations.count()));
        if let Some(namespace) = namespace {
            self.declarations.push(Declaration { prefix: "", namespace: namespace.into() });
        }
        self.empty = empty;
        self.attributes.clear();
        Some((Token::Open(Tag { written: name, prefix: "", local: name }), end))
    }

    #[inline(never)]
    fn any_token(&mut self) -> Result<Option<Token<'a>>, XmlError> {
        loop {
            self.token_start = self.offset;
            let rest = self.source.get(self.offset..).unwrap_or_default();
            // A reader would take it for a byte-order mark.
            if rest.starts_with('\u{feff}') {
                self.offset += '\u{feff}'.len_utf8();
                return match self.open.is_empty() {
                    true => Err(self.error("expected an XML element, found a byte-order mark")),
                    false => Ok(Some(Token::Text("\u{feff}".into()))),
                };
            }
            let mut reader = Reader::from_str(rest);
            // `close` matches the end tags, against names that it has anyway.
            reader.config_mut().check_end_names = false;
            reader.config_mut().allow_unmatched_ends = true;
            let event = reader.read_event().map_err(|error| self.error(error.to_string()))?;
            self.offset += reader.buffer_position() as usize;
            let markup = self.source.get(self.span()).unwrap_or_default();
            let text = match event {
                Event::Start(_) => return self.open(markup, ">").map(Some),
                Event::Empty(_) => return self.open(markup, "/>").map(Some),
                Event::End(end) => return self.close(&end).map(Some),
                Event::Text(text) if text.contains("]]>") => {
                    return Err(self.error("\"]]>\" in text must be written \"]]&gt;\""));
                }
                Event::Text(text) => text.xml10_content(),
                Event::CData(text) => text.xml10_content(),
                Event::GeneralRef(reference) => self.dereference(&reference)?,
                Event::Comment(_) | Event::PI(_) | Event::Decl(_) => continue,
                Event::DocType(_) => return Err(self.error("a DOCTYPE is not allowed")),
                Event::Eof => match self.open.last() {
                    Some((name, _)) => return Err(self.error(format!("<{name}> is not closed"))),
                    None => return Ok(None),
                },
            };
            if !self.open.is_empty() {
                return Ok(Some(Token::Text(text)));
            }
            // A reference or a CDATA section may not stand here, even for a space.
            if !markup.chars().all(is_space) {
                self.token_start += markup.len() - markup.trim_start_matches(is_space).len();
                let text = quoted(markup.trim_matches(is_space));
                return Err(self.error(format!("expected an XML element, found {text}")));
            }
        }
    }

    /// Where the last token is in the source.
    pub fn span(&self) -> std::ops::Range<usize> {
        self.token_start..self.offset
    }

    /// The last token as it was written, if a writer may pass that on as it is.
    pub fn verbatim(&self) -> Option<std::ops::Range<usize>> {
        self.is_verbatim.then(|| self.span())
    }

    /// Whether the last token is a start tag that closes itself.
    pub fn is_empty_tag(&self) -> bool {
        self.empty
    }

    pub fn source(&self) -> &'a str {
        self.source
    }

    /// How many elements are open.
    pub fn depth(&self) -> usize {
        self.open.len()
    }

    /// The declaration of a prefix that is in force here.
    pub fn declaration(&self, prefix: &str) -> Option<&Declaration<'a>> {
        self.declarations.find(prefix)
    }

    /// The namespace of a prefix here; empty if it has none.
    pub fn namespace(&self, prefix: &str) -> &str {
        let found = self.declaration(prefix);
        found.map_or(if prefix == "xml" { XML_NAMESPACE } else { "" }, |each| &each.namespace)
    }

    /// The namespace of an attribute, to which the default namespace does not apply.
    pub fn attribute_namespace(&self, name: Tag<'_>) -> &str {
        if name.prefix.is_empty() { "" } else { self.namespace(name.prefix) }
    }

    /// The declarations on the innermost open element.
    pub fn declared_here(&self) -> &[Declaration<'a>] {
        &self.in_force()[self.open.last().map_or(0, |(_, outside)| *outside)..]
    }

    /// The declarations on all open elements, outermost first.
    pub fn in_force(&self) -> &[Declaration<'a>] {
        self.declarations.all()
    }

    /// The attributes of the last start tag, without its namespace declarations.
    pub fn attributes(&self) -> &[(Tag<'a>, Cow<'a, str>)] {
        &self.attributes
    }

    /// An error at the start of the last token.
    pub fn error(&self, message: impl Into<String>) -> XmlError {
        let mut message = message.into();
        // Names are quoted in messages, and a name can be megabytes long.
        if let Some((cut, _)) = message.char_indices().nth(400) {
            message.replace_range(cut.., "...");
        }
        XmlError { position: Position::of(self.source, self.token_start), message, too_big: false }
    }

    pub fn too_big(&self, message: String) -> XmlError {
        XmlError { too_big: true, ..self.error(message) }
    }

    fn illegal(&self, c: char) -> XmlError {
        self.error(format!("the character U+{:04X} is not allowed in XML", u32::from(c)))
    }

    fn open(&mut self, markup: &'a str, end: &str) -> Result<Token<'a>, XmlError> {
        if self.open.len() >= self.limits.depth {
            let limit = self.limits.depth;
            return Err(self.too_big(format!("elements are nested more than {limit} deep")));
        }
        let content = markup.get(1..markup.len().saturating_sub(end.len())).unwrap_or_default();
        let name_length = content.bytes().position(|byte| byte <= b' ').unwrap_or(content.len());
        let tag = self.tag(&content[..name_length])?;
        // It could not be written again, since that namespace may not be a default.
        if tag.prefix == "xml" {
            return Err(self.error("the prefix \"xml\" is for attributes, not for elements"));
        }
        self.open.push((tag.written, self.declarations.count()));
        self.empty = end.len() == 2;
        self.attributes.clear();
        if name_length < content.len() {
            self.read_attributes(content, name_length)?;
        }
        self.require_declared(tag)?;
        Ok(Token::Open(tag))
    }

    fn read_attributes(&mut self, content: &'a str, start: usize) -> Result<(), XmlError> {
        for attribute in Attributes::new(content, start).with_checks(false) {
            let attribute =
                attribute.map_err(|error| self.error(format!("bad attribute: {error}")))?;
            let name = self.tag(attribute.key.into_inner())?;
            let at = name.written.as_ptr().addr().wrapping_sub(content.as_ptr().addr());
            if !content.get(..at).is_some_and(|before| before.ends_with(is_space)) {
                return Err(self.error(format!("a space is missing before {}", name.written)));
            }
            if attribute.value.contains('<') {
                return Err(self.error("\"<\" in an attribute must be written \"&lt;\""));
            }
            let value = attribute.normalized_value(XmlVersion::Implicit1_0);
            let value = value.map_err(|error| self.error(format!("bad attribute: {error}")))?;
            if let Cow::Owned(resolved) = &value
                && let Some((_, c)) = find_illegal(resolved)
            {
                return Err(self.illegal(c));
            }
            match (name.prefix, name.local) {
                ("", "xmlns") => self.declare("", value)?,
                ("xmlns", prefix) => self.declare(prefix, value)?,
                _ => self.attributes.push((name, value)),
            }
            if self.attributes.len() > MAX_ATTRIBUTES
                || self.declarations.count() > self.limits.declarations
                || self.declarations.search_length() > MAX_SEARCH
            {
                return Err(self.too_big(format!("over {MAX_ATTRIBUTES} attributes or namespaces")));
            }
        }
        for (index, (name, _)) in self.attributes.iter().enumerate() {
            self.require_declared(*name)?;
            let same = |other: Tag<'_>| {
                other.local == name.local
                    && self.attribute_namespace(other) == self.attribute_namespace(*name)
            };
            if self.attributes[..index].iter().any(|(other, _)| same(*other)) {
                return Err(self.error(format!("the attribute {} is given twice", name.written)));
            }
        }
        Ok(())
    }

    fn declare(&mut self, prefix: &'a str, namespace: Cow<'a, str>) -> Result<(), XmlError> {
        let fault = if self.declared_here().iter().any(|each| each.prefix == prefix) {
            "is declared twice"
        } else if namespace.is_empty() && !prefix.is_empty() {
            "is empty"
        } else if namespace.len() > 2 * MAX_NAME || prefix.len() > MAX_NAME {
            "is too long"
        } else if !namespace.bytes().all(is_uri_byte) {
            "is not a URI"
        } else if prefix == "xmlns"
            || namespace == XMLNS_NAMESPACE
            || (prefix == "xml") != (namespace == XML_NAMESPACE)
        {
            "is reserved by XML"
        } else {
            self.declarations.push(Declaration { prefix, namespace });
            return Ok(());
        };
        let namespace = quoted(&namespace);
        let prefix = quoted(prefix);
        Err(self.error(format!("the namespace {namespace} of the prefix {prefix} {fault}")))
    }

    fn require_declared(&self, name: Tag<'_>) -> Result<(), XmlError> {
        if name.prefix.is_empty() || !self.namespace(name.prefix).is_empty() {
            return Ok(());
        }
        Err(self.error(format!("the prefix of {} is not declared", quoted(name.written))))
    }

    fn tag(&self, written: &'a str) -> Result<Tag<'a>, XmlError> {
        let colon = written.bytes().position(|byte| byte == b':');
        let (prefix, local) =
            colon.map_or(("", written), |at| (&written[..at], &written[at + 1..]));
        if is_name(local) && (colon.is_none() || is_name(prefix)) {
            return Ok(Tag { written, prefix, local });
        }
        Err(self.error(format!("{} is not an XML name", quoted(written))))
    }

    fn close(&mut self, found: &str) -> Result<Token<'a>, XmlError> {
        match self.pop() {
            Some(name) if name == found => Ok(Token::Close(name)),
            Some(name) => Err(self.error(format!("expected </{name}>, found </{found}>"))),
            None => Err(self.error(format!("</{found}> closes nothing"))),
        }
    }

    fn pop(&mut self) -> Option<&'a str> {
        let (name, outside) = self.open.pop()?;
        self.declarations.truncate(outside);
        Some(name)
    }

    fn dereference(&self, reference: &BytesRef<'_>) -> Result<Cow<'a, str>, XmlError> {
        match reference.resolve_char_ref().map_err(|error| self.error(error.to_string()))? {
            Some(c) if is_legal(c) => Ok(Cow::Owned(c.into())),
            Some(c) => Err(self.illegal(c)),
            None => resolve_xml_entity(reference).map(Cow::Borrowed).ok_or_else(|| {
                self.error(format!("the entity &{}; is not one of XML's own", &**reference))
            }),
        }
    }
}
