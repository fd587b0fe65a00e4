//! Strict XML 1.0 with namespaces, as tokens. Everything that reads XML goes through it.
//!
//! This file has the fast path, for the plain tags and text of which events are mostly made.
//! Anything else falls back to `markup`.

mod markup;

use std::borrow::Cow;

use super::characters::{NAME, URI, find_illegal, run_of};
use super::declarations::{Declaration, Declarations, XML_NAMESPACE, XMLNS_NAMESPACE};
use super::limits::{MAX_NAME, TreeLimits};
use crate::parse_error::{ParseErrorKind, XmlError};
use crate::text::{Position, is_printable};

/// One piece of a document.
#[derive(Debug)]
pub enum Token<'a> {
    /// A start tag. The scanner holds its declarations and attributes until the next one.
    Open(Tag<'a>),
    /// Character data, with references resolved. One text may come in several pieces.
    Text(Cow<'a, str>),
    /// An end tag, with the name as written. A tag that closes itself gives one too.
    Close(&'a str),
}

/// A name as written, and its parts.
#[derive(Clone, Copy, Debug)]
pub struct Tag<'a> {
    pub written: &'a str,
    pub prefix: &'a str,
    pub local: &'a str,
}

/// A pull parser over one text, which checks that the text is well formed as it goes.
///
/// It borrows the text, and owns the stack of open elements, the namespace declarations in force
/// and the attributes of the last start tag. Call [`next`](Self::next) until it returns `None` or
/// an error. Between two calls, the other methods describe the token that was just returned. Any
/// number of top-level elements is accepted.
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
    /// The scanner enforces the depth and the declarations of `limits`. Counting nodes is left to
    /// the caller.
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
            kind: ParseErrorKind::Malformed,
        })?;
        Self::new(text, limits)
    }

    /// The next token. Comments, processing instructions and space outside elements are dropped.
    #[allow(
        clippy::should_implement_trait,
        reason = "callers query the scanner between tokens, which a `for` loop would not let them do"
    )]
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

    /// The fast path: a tag with no prefix and at most a default namespace, or text with nothing to
    /// resolve. For anything else it returns `None` and consumes nothing.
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
            namespace = Some(rest.get(start..start + length).filter(is_free)?);
            at = start + length + 1;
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

    /// Where the last token is in the source.
    pub fn span(&self) -> std::ops::Range<usize> {
        self.token_start..self.offset
    }

    /// Where the last token is in the source, if a writer may copy it from there unchanged.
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
    pub(super) fn attribute_namespace(&self, name: Tag<'_>) -> &str {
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

    /// A `Malformed` error at the start of the last token.
    pub fn error(&self, message: impl Into<String>) -> XmlError {
        let mut message = message.into();
        // Names are quoted in messages, and a name can be megabytes long.
        if let Some((cut, _)) = message.char_indices().nth(400) {
            message.replace_range(cut.., "...");
        }
        XmlError {
            position: Position::of(self.source, self.token_start),
            message,
            kind: ParseErrorKind::Malformed,
        }
    }

    /// A `TooBig` error at the start of the last token.
    pub fn too_big(&self, message: String) -> XmlError {
        XmlError { kind: ParseErrorKind::TooBig, ..self.error(message) }
    }

    fn illegal(&self, c: char) -> XmlError {
        self.error(format!("the character U+{:04X} is not allowed in XML", u32::from(c)))
    }

    fn pop(&mut self) -> Option<&'a str> {
        let (name, outside) = self.open.pop()?;
        self.declarations.truncate(outside);
        Some(name)
    }
}
