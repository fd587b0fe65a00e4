//! The scanner's general path, which reads any markup.
//!
//! quick-xml finds the markup. This file adds the well-formedness rules that quick-xml leaves to
//! its caller.

use std::borrow::Cow;

use quick_xml::XmlVersion;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::attributes::Attributes;
use quick_xml::events::{BytesRef, Event};
use quick_xml::reader::Reader;

use super::{Scanner, Tag, Token};
use crate::parse_error::XmlError;
use crate::text::quoted;
use crate::xml::characters::{find_illegal, is_legal, is_name, is_space, is_uri_byte};
use crate::xml::declarations::{Declaration, XML_NAMESPACE, XMLNS_NAMESPACE};
use crate::xml::limits::{MAX_ATTRIBUTES, MAX_NAME, MAX_SEARCH};

impl<'a> Scanner<'a> {
    #[inline(never)]
    pub(super) fn any_token(&mut self) -> Result<Option<Token<'a>>, XmlError> {
        loop {
            self.token_start = self.offset;
            let rest = self.source.get(self.offset..).unwrap_or_default();
            // quick-xml would drop a leading U+FEFF as a byte-order mark, but here it is text.
            if rest.starts_with('\u{feff}') {
                self.offset += '\u{feff}'.len_utf8();
                return match self.open.is_empty() {
                    true => Err(self.error("expected an XML element, found a byte-order mark")),
                    false => Ok(Some(Token::Text("\u{feff}".into()))),
                };
            }
            let mut reader = Reader::from_str(rest);
            // `close` checks the end tags, since this reader has not seen the start tags.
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

    fn open(&mut self, markup: &'a str, end: &str) -> Result<Token<'a>, XmlError> {
        if self.open.len() >= self.limits.depth {
            let limit = self.limits.depth;
            return Err(self.too_big(format!("elements are nested more than {limit} deep")));
        }
        let content = markup.get(1..markup.len().saturating_sub(end.len())).unwrap_or_default();
        let name_length = content.bytes().position(|byte| byte <= b' ').unwrap_or(content.len());
        let tag = self.tag(&content[..name_length])?;
        // The writer puts an element in a default namespace, and XML's own may not be one.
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
        let problem = if self.declared_here().iter().any(|each| each.prefix == prefix) {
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
        Err(self.error(format!("the namespace {namespace} of the prefix {prefix} {problem}")))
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
