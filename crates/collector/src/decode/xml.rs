//! Parses the three forms of a message in XML, in one pass. Contents are kept as they were written.

use std::borrow::Cow;

use anyhow::{Context, bail, ensure};
use homeward_yang::schema::module::{ENVELOPE, HW, NM, NOTIFICATION, SN};
use homeward_yang::{MAX_DECLARATIONS, Scanner, Token, TreeLimits, is_space, write_declaration};

use super::json;
use super::message::{Message, ParsedNotification, Signature};
use crate::record::{Content, Notification, RecordId};

/// A recursive-descent parser for one message.
///
/// Each method is called with an element just opened, and reads through that element's end tag.
struct MessageParser<'a> {
    source: &'a str,
    scanner: Scanner<'a>,
}

pub(super) fn read(bytes: &[u8]) -> anyhow::Result<Message> {
    let source = str::from_utf8(bytes)?;
    let mut parser = MessageParser { source, scanner: Scanner::new(source, TreeLimits::WIDEST)? };
    let message = match parser.child()?.context("it is empty")? {
        (NOTIFICATION, "notification", _) => parser.notification(),
        (ENVELOPE, "envelope", _) => parser.envelope(),
        (NM, "message", _) => parser.bundle(),
        (.., written) => bail!("<{written}> is no notification message"),
    }?;
    ensure!(parser.child()?.is_none(), "it has more than one element");
    ensure!(
        message.notifications.iter().all(|each| !each.notification.time.is_empty()),
        "a notification has no time"
    );
    ensure!(
        message.notifications.iter().all(|each| !each.notification.content.as_str().is_empty()),
        "a notification is empty"
    );
    Ok(message)
}

impl<'a> MessageParser<'a> {
    /// Opens the next child, and returns its namespace, its local name and its name as written. The
    /// namespace is empty unless it is one that this parser looks for.
    fn child(&mut self) -> anyhow::Result<Option<(&'static str, &'a str, &'a str)>> {
        loop {
            match self.scanner.next()? {
                Some(Token::Open(tag)) => {
                    let namespace = self.scanner.namespace(tag.prefix);
                    let known = [NM, NOTIFICATION, ENVELOPE, SN]
                        .into_iter()
                        .find(|each| *each == namespace);
                    return Ok(Some((known.unwrap_or_default(), tag.local, tag.written)));
                }
                Some(Token::Text(_)) => {}
                Some(Token::Close(_)) | None => return Ok(None),
            }
        }
    }

    fn skip(&mut self) -> anyhow::Result<()> {
        let depth = self.scanner.depth();
        while self.scanner.depth() >= depth && self.scanner.next()?.is_some() {}
        Ok(())
    }

    fn text(&mut self) -> anyhow::Result<String> {
        let mut text = Cow::Borrowed("");
        loop {
            match self.scanner.next()? {
                Some(Token::Text(piece)) if text.is_empty() => text = piece,
                Some(Token::Text(piece)) => text += piece,
                Some(Token::Open(tag)) => bail!("<{}> is where text should be", tag.written),
                Some(Token::Close(_)) | None => return Ok(text.trim_matches(is_space).into()),
            }
        }
    }

    fn notification(&mut self) -> anyhow::Result<Message> {
        let mut notification = Notification::default();
        while let Some(name) = self.child()? {
            match name {
                (NOTIFICATION, "eventTime", _) => notification.time = self.text()?,
                _ => self.content(name, &mut notification)?,
            }
        }
        Ok(Message::single(notification))
    }

    fn envelope(&mut self) -> anyhow::Result<Message> {
        let mut notification = Notification::default();
        while let Some(name) = self.child()? {
            match name {
                (ENVELOPE, "event-time", _) => notification.time = self.text()?,
                (ENVELOPE, "hostname", _) => notification.host = Some(self.text()?),
                (ENVELOPE, "contents", _) => self.contents(&mut notification)?,
                _ => self.skip()?,
            }
        }
        Ok(Message::single(notification))
    }

    fn bundle(&mut self) -> anyhow::Result<Message> {
        let mut message = Message::default();
        let start = self.scanner.span().end;
        while let Some(name) = self.child()? {
            // Anything after a footer would pass for signed.
            ensure!(message.signature.is_none(), "something follows the <message-footer>");
            match name {
                (NM, "notifications", _) => message.notifications.push(self.entry()?),
                (NM, "message-footer", _) => message.signature = Some(self.footer(start)?),
                _ => self.skip()?,
            }
        }
        Ok(message)
    }

    fn entry(&mut self) -> anyhow::Result<ParsedNotification> {
        let mut signature = None;
        let mut notification = Notification::default();
        let start = self.scanner.span().end;
        while let Some(name) = self.child()? {
            ensure!(signature.is_none(), "something follows a <notification-footer>");
            match name {
                (NM, "notification-header", _) => self.header(&mut notification)?,
                (NM, "notification-contents", _) => self.contents(&mut notification)?,
                (NM, "notification-footer", _) => signature = Some(self.footer(start)?),
                _ => self.skip()?,
            }
        }
        Ok(ParsedNotification { notification, signature })
    }

    fn header(&mut self, notification: &mut Notification) -> anyhow::Result<()> {
        let mut domain = None;
        let mut id = None;
        while let Some((namespace, local, _)) = self.child()? {
            match if namespace == NM { local } else { "" } {
                "notification-time" => notification.time = self.text()?,
                "yang-module" => notification.module = Some(self.text()?),
                "yang-notification-name" => notification.name = Some(self.text()?),
                "subscription-id" => notification
                    .subscriptions
                    .push(self.text()?.parse().context("subscription-id")?),
                "notification-id" => id = Some(self.text()?.parse().context("notification-id")?),
                "observation-domain-id" => domain = Some(self.text()?),
                _ => self.skip()?,
            }
        }
        notification.id = domain.zip(id).map(|(domain, number)| RecordId { domain, number });
        Ok(())
    }

    /// The signature covers all from `start`, where the parent's start tag ends, up to the footer.
    fn footer(&mut self, start: usize) -> anyhow::Result<Signature> {
        let covers = start..self.scanner.span().start;
        let mut algorithm = None;
        let mut value = None;
        while let Some(name) = self.child()? {
            match name {
                (NM, "signature-algorithm", _) => algorithm = Some(self.text()?),
                (NM, "signature-value", _) => value = Some(self.text()?),
                _ => self.skip()?,
            }
        }
        let (algorithm, value) = algorithm.zip(value).context("a footer is incomplete")?;
        Ok(Signature { algorithm, value, covers })
    }

    fn contents(&mut self, notification: &mut Notification) -> anyhow::Result<()> {
        while let Some(name) = self.child()? {
            self.content(name, notification)?;
        }
        Ok(())
    }

    /// Copies the element, and adds to it the namespace declarations that it inherits.
    fn content(
        &mut self,
        (namespace, local, written): (&str, &str, &str),
        notification: &mut Notification,
    ) -> anyhow::Result<()> {
        ensure!(
            notification.content.as_str().is_empty(),
            "a notification holds more than one element"
        );
        if (namespace, local) == (NOTIFICATION, "notification-contents-json") {
            let read = json::notification(String::new(), serde_json::from_str(&self.text()?)?)?;
            notification.content = read.content;
            notification.skipped_records = read.skipped_records;
            notification.skipped_bound = read.skipped_bound;
            return Ok(());
        }
        let start = self.scanner.span().start + 1 + written.len();
        let mut inherited = String::new();
        let all = self.scanner.in_force();
        let wrappers = &all[..all.len() - self.scanner.declared_here().len()];
        // Each notification of a bundle gets a copy of these, so their number must be bounded.
        ensure!(
            wrappers.len() <= MAX_DECLARATIONS,
            "over {MAX_DECLARATIONS} namespaces are declared around a notification"
        );
        for (at, outer) in wrappers.iter().enumerate() {
            if all[at + 1..].iter().all(|inner| inner.prefix != outer.prefix) {
                write_declaration(outer.prefix, &outer.namespace, &mut inherited);
            }
        }
        self.skip()?;
        let rest = self.source.get(start..self.scanner.span().end).unwrap_or_default();
        let element = ["<", written, &inherited, rest].concat();
        if namespace == SN {
            let state_change = homeward_yang::parse(element.as_bytes(), TreeLimits::WIDEST)?;
            notification.skipped_records =
                state_change.value_of(HW, "skipped-records").and_then(|count| count.parse().ok());
            notification.skipped_bound =
                state_change.value_of(HW, "skipped-bound").map(String::from);
        }
        notification.content = Content::Xml(element);
        Ok(())
    }
}
