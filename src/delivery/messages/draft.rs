//! A bundle's text in either encoding, and the footers that are put into it last.
//!
//! A signature covers all the bytes of its footer's parent that come before the footer: from after
//! the start tag, or from after the opening brace up to the comma.

use std::io::Write;
use std::ops::Range;

use anyhow::Context;
use homeward_net::signature::Signer;
use homeward_proto::model::Encoding;

/// What comes before and after the children of `message`.
const XML: [&str; 2] =
    ["<message xmlns=\"urn:ietf:params:xml:ns:yang:ietf-notification-messages\">", "</message>"];
const JSON: [&str; 2] = ["{\"ietf-notification-messages:message\":{", "}}"];

/// A bundle's text before it is signed. `Bundler` writes it, and `finish` adds the signatures.
pub(super) struct Draft {
    is_json: bool,
    text: Vec<u8>,
    /// Where the children of the latest notification start.
    notification: Option<usize>,
    /// The byte ranges of the notifications to sign.
    signed: Vec<Range<usize>>,
    signs_message: bool,
}

impl Draft {
    pub fn new(encoding: Encoding, capacity: usize) -> Self {
        let is_json = encoding == Encoding::Json;
        let text = Vec::with_capacity(capacity);
        let mut draft =
            Self { is_json, text, notification: None, signed: Vec::new(), signs_message: false };
        draft.push(&[draft.frame()[0]]);
        draft
    }

    pub fn open(&mut self, name: &str) {
        self.start(name, "{");
    }

    pub fn close(&mut self, name: &str) {
        self.end(name, "}");
    }

    /// Writes a leaf whose value needs no escaping. An empty one is left out.
    pub fn text(&mut self, name: &str, value: &[u8]) {
        if !value.is_empty() {
            self.start(name, "\"");
            self.text.extend_from_slice(value);
            self.end(name, "\"");
        }
    }

    pub fn numbers(&mut self, name: &str, is_list: bool, values: impl IntoIterator<Item = u32>) {
        self.start(name, if is_list { "[" } else { "" });
        for (index, value) in values.into_iter().enumerate() {
            match (index, self.is_json) {
                (0, _) => {}
                (_, true) => self.push(&[","]),
                (_, false) => self.push(&["</", name, "><", name, ">"]),
            }
            let _ = write!(self.text, "{value}");
        }
        self.end(name, if is_list { "]" } else { "" });
    }

    pub fn open_notification(&mut self) {
        match self.notification {
            Some(_) if self.is_json => self.push(&[",{"]),
            _ => self.start("notifications", "[{"),
        }
        self.notification = Some(self.text.len());
    }

    pub fn contents(&mut self, pieces: [&[u8]; 3]) {
        self.open("notification-contents");
        for piece in pieces {
            self.text.extend_from_slice(piece);
        }
        self.close("notification-contents");
    }

    pub fn close_notification(&mut self, is_signed: bool) {
        let start = self.notification.filter(|_| is_signed);
        self.signed.extend(start.map(|start| start..self.text.len()));
        self.close("notifications");
    }

    pub fn close_message(&mut self, is_signed: bool) {
        self.text.extend((self.is_json && self.notification.is_some()).then_some(b']'));
        self.signs_message = is_signed;
    }

    pub fn needs_signer(&self) -> bool {
        self.signs_message || !self.signed.is_empty()
    }

    pub fn finish(mut self, signer: Option<&Signer>) -> anyhow::Result<Vec<u8>> {
        let [start, end] = self.frame();
        if !self.signed.is_empty() {
            let plain = std::mem::take(&mut self.text);
            let mut done = 0;
            for part in std::mem::take(&mut self.signed) {
                self.text
                    .extend_from_slice(&plain[std::mem::replace(&mut done, part.end)..part.end]);
                self.footer("notification-footer", self.text.len() - part.len(), signer)?;
            }
            self.text.extend_from_slice(&plain[done..]);
        }
        if self.signs_message {
            self.footer("message-footer", start.len(), signer)?;
        }
        self.push(&[end]);
        Ok(self.text)
    }

    /// Appends a footer with the signature of all that has been written since the offset `from`.
    fn footer(&mut self, name: &str, from: usize, signer: Option<&Signer>) -> anyhow::Result<()> {
        let signer = signer.context("there is no key")?;
        let value = signer.sign(&self.text[from..])?;
        self.open(name);
        self.text("signature-algorithm", signer.algorithm.as_bytes());
        self.text("signature-value", value.as_bytes());
        self.close(name);
        Ok(())
    }

    fn frame(&self) -> [&'static str; 2] {
        if self.is_json { JSON } else { XML }
    }

    /// Writes a start tag, or in JSON a member's name followed by `opening`.
    fn start(&mut self, name: &str, opening: &str) {
        match (self.is_json, self.text.last()) {
            (false, _) => self.push(&["<", name, ">"]),
            (true, Some(b'{')) => self.push(&["\"", name, "\":", opening]),
            (true, _) => self.push(&[",\"", name, "\":", opening]),
        }
    }

    fn end(&mut self, name: &str, closing: &str) {
        if self.is_json { self.push(&[closing]) } else { self.push(&["</", name, ">"]) }
    }

    fn push(&mut self, pieces: &[&str]) {
        for piece in pieces.iter() {
            self.text.extend_from_slice(piece.as_bytes());
        }
    }
}
