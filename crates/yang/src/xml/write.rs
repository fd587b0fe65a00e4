//! Trees to XML text. What it writes is well formed and never holds `]]>`, so it cannot break
//! NETCONF's end-of-message framing (RFC 6242 4.3).

use std::fmt::Write;

use super::characters::is_legal;
use super::scanner::Scanner;
use crate::data::tree::Node;
use crate::text::{is_invisible, is_printable};

pub fn escape_text(text: &str, out: &mut String) {
    escape(text, false, out);
}

pub(crate) fn escape_attribute(text: &str, out: &mut String) {
    escape(text, true, out);
}

fn escape(text: &str, in_attribute: bool, out: &mut String) {
    if is_printable(text.as_bytes(), b"<>&\"") {
        return out.push_str(text);
    }
    for c in text.chars() {
        match c {
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '&' => out.push_str("&amp;"),
            '"' if in_attribute => out.push_str("&quot;"),
            '\n' | '\t' if !in_attribute => out.push(c),
            _ if !is_legal(c) => out.push(char::REPLACEMENT_CHARACTER),
            // As references these survive a parser's line-end handling and a terminal.
            _ if is_invisible(c) => _ = write!(out, "&#{};", u32::from(c)),
            _ => out.push(c),
        }
    }
}

/// The empty prefix stands for the default namespace.
pub fn write_declaration(prefix: &str, namespace: &str, out: &mut String) {
    match prefix {
        "" => write_attribute("", "xmlns", namespace, out),
        _ => write_attribute("xmlns", prefix, namespace, out),
    }
}

impl Scanner<'_> {
    /// Writes the start tag that has just been read, whose name is `name`, but for its `>`.
    pub fn write_start_tag(&self, name: &str, out: &mut String) {
        out.extend(["<", name]);
        for declaration in self.declared_here() {
            write_declaration(declaration.prefix, &declaration.namespace, out);
        }
        for (name, value) in self.attributes() {
            write_attribute(name.prefix, name.local, value, out);
        }
    }
}

impl Node {
    /// The node as an element that is complete in itself.
    pub fn to_xml(&self) -> String {
        let mut out = String::new();
        self.write_within(None, None, &mut out);
        out
    }

    /// The node laid out for people, an element a line.
    pub fn to_indented_xml(&self) -> String {
        let mut out = String::new();
        self.write_within(None, Some(0), &mut out);
        out
    }

    fn write_within(&self, default: Option<&str>, indent: Option<usize>, out: &mut String) {
        let new_line = |indent: Option<usize>, out: &mut String| {
            if let Some(depth) = indent {
                out.push('\n');
                out.extend(std::iter::repeat_n("  ", depth));
            }
        };
        let (prefix, own_default) = self.spelling();
        let colon = if prefix.is_empty() { "" } else { ":" };
        out.extend(["<", prefix, colon, &self.name.local]);
        if default != Some(own_default) {
            write_attribute("", "xmlns", own_default, out);
        }
        // A parent's prefixes are declared where they are used, except on a root: an
        // `<rpc-reply>` returns those of its `<rpc>` (RFC 6241 4.1).
        self.write_prefixes(default.is_none() || !prefix.is_empty(), out);
        for attribute in &self.attributes {
            write_attribute(&attribute.prefix, &attribute.name.local, &attribute.value, out);
        }
        if self.text.is_empty() && self.children.is_empty() {
            return out.push_str("/>");
        }
        out.push('>');
        escape_text(&self.text, out);
        let inner = indent.map(|depth| depth + 1);
        for child in &self.children {
            new_line(inner, out);
            child.write_within(Some(&self.name.namespace), inner, out);
        }
        new_line(indent.filter(|_| !self.children.is_empty()), out);
        out.extend(["</", prefix, colon, &self.name.local, ">"]);
    }

    /// The prefix for the node's name, and the default namespace within it. A leaf keeps the
    /// default that it was read with, since an identity in its value may rely on that.
    fn spelling(&self) -> (&str, &str) {
        let namespace = &*self.name.namespace;
        let is_leaf = self.children.is_empty() && !self.text.is_empty();
        let default = self.scope.resolve("").filter(|default| is_leaf && *default != namespace);
        let spelling = default.and_then(|default| {
            let mut prefixes = self.scope.bindings().map(|(prefix, _)| prefix);
            Some((prefixes.find(|prefix| self.scope.resolve(prefix) == Some(namespace))?, default))
        });
        spelling.unwrap_or(("", namespace))
    }

    fn write_prefixes(&self, all: bool, out: &mut String) {
        if !all && self.attributes.is_empty() && !self.text.contains(':') {
            return;
        }
        let mut written = vec![""];
        for (prefix, namespace) in self.scope.bindings() {
            let in_text = |(at, _): (usize, &str)| self.text[..at].ends_with(prefix);
            let used = all
                || self.attributes.iter().any(|attribute| *attribute.prefix == *prefix)
                || self.text.match_indices(':').any(in_text);
            if used && !written.contains(&prefix) {
                write_attribute("xmlns", prefix, namespace, out);
                written.push(prefix);
            }
        }
    }
}

fn write_attribute(prefix: &str, local: &str, value: &str, out: &mut String) {
    let colon = if prefix.is_empty() { "" } else { ":" };
    out.extend([" ", prefix, colon, local, "=\""]);
    escape_attribute(value, out);
    out.push('"');
}
