//! The text of a module as statements (RFC 7950 section 6). Those that do not bear on what an
//! event may hold are dropped as they are read, and the rest take two allocations a file.

use std::ops::Range;

use super::error::CompileError;
use crate::text::quoted;

const MAX_NESTING: usize = 128;

/// The keywords that the compiler uses. An entry stores its keyword as an index into this.
const KEPT: [&str; 54] = [
    "action",
    "anydata",
    "anyxml",
    "augment",
    "base",
    "belongs-to",
    "bit",
    "case",
    "choice",
    "config",
    "container",
    "deviate",
    "deviation",
    "enum",
    "feature",
    "fraction-digits",
    "grouping",
    "identity",
    "if-feature",
    "import",
    "include",
    "input",
    "key",
    "leaf",
    "leaf-list",
    "length",
    "list",
    "mandatory",
    "max-elements",
    "min-elements",
    "modifier",
    "module",
    "namespace",
    "notification",
    "output",
    "ordered-by",
    "path",
    "pattern",
    "position",
    "prefix",
    "presence",
    "range",
    "refine",
    "revision",
    "revision-date",
    "rpc",
    "submodule",
    "type",
    "typedef",
    "uses",
    "value",
    "when",
    "yang-version",
    SECRET,
];
/// The other keywords of YANG, which are accepted and skipped.
const DROPPED: &str = "argument contact default description error-app-tag error-message extension \
    must organization reference require-instance status unique units yin-element";
/// RFC 8341's extension, under whatever prefix.
pub(super) const SECRET: &str = "default-deny-all";

/// A parsed module or submodule. It owns its statements as one flat list, and their arguments as
/// one string.
pub struct File {
    pub origin: String,
    arguments: String,
    /// In the order of the text, so each is followed by its descendants.
    entries: Vec<Entry>,
}

struct Entry {
    keyword: u8,
    argument: Range<u32>,
    parent: u32,
    /// The index after its last descendant.
    end: u32,
    line: u32,
}

/// A cheap handle to one statement of a [`File`].
#[derive(Clone, Copy)]
pub(super) struct Statement<'a> {
    file: &'a File,
    index: u32,
}

impl File {
    /// `origin` names the text in messages.
    pub fn parse(origin: String, text: &str) -> Result<Self, CompileError> {
        let mut file = Self { origin, arguments: String::new(), entries: Vec::new() };
        let mut reader = StatementReader { text, at: 0, line: 1 };
        let parsed = file.read_statement(&mut reader, Some(0), 0).and_then(|()| {
            let is_module =
                !file.entries.is_empty() && matches!(file.root().keyword(), "module" | "submodule");
            match (is_module, reader.peek()?) {
                (true, None) => Ok(()),
                (true, Some(_)) => Err("there is more after the module's last \"}\"".into()),
                (false, _) => Err("this is not a module or a submodule".into()),
            }
        });
        if let Err(message) = parsed {
            return Err(CompileError::new(&file.origin, reader.line, message));
        }
        file.arguments.shrink_to_fit();
        file.entries.shrink_to_fit();
        Ok(file)
    }

    pub fn name(&self) -> &str {
        self.root().argument()
    }

    /// The newest revision, or the empty string if there is none.
    pub fn revision(&self) -> &str {
        self.root().all("revision").map(Statement::argument).max().unwrap_or("")
    }

    /// The names of the modules and submodules that it imports or includes.
    pub fn needs(&self) -> impl Iterator<Item = &str> {
        let links = self.root().children();
        links.filter(|each| matches!(each.keyword(), "import" | "include")).map(Statement::argument)
    }

    pub(super) fn root(&self) -> Statement<'_> {
        Statement { file: self, index: 0 }
    }

    /// With no `parent`, the statement is inside one that is dropped.
    fn read_statement(
        &mut self,
        reader: &mut StatementReader<'_>,
        parent: Option<u32>,
        depth: usize,
    ) -> Result<(), String> {
        if depth > MAX_NESTING {
            return Err(format!("statements are nested more than {MAX_NESTING} deep"));
        }
        let word = reader.word("a statement")?;
        let line = reader.line;
        let keyword = match word.split_once(':') {
            Some((_, extension)) => Some(extension).filter(|name| *name == SECRET),
            None => Some(word),
        };
        let kept = parent.and(KEPT.iter().position(|each| Some(*each) == keyword));
        let is_known =
            kept.is_some() || word.contains(':') || DROPPED.split(' ').any(|each| each == word);
        if parent.is_some() && !is_known {
            return Err(format!("{} is not a YANG statement", quoted(word)));
        }
        let start = self.arguments.len();
        if !matches!(reader.peek()?, Some(';' | '{')) {
            reader.argument(&mut self.arguments)?;
        } else if kept.is_some() && !matches!(keyword, Some("input" | "output" | SECRET)) {
            return Err(format!("{word} needs an argument"));
        }
        let own = kept.map(|_| self.entries.len() as u32);
        if let (Some(keyword), Some(parent)) = (kept, parent) {
            let argument = start as u32..self.arguments.len() as u32;
            self.entries.push(Entry { keyword: keyword as u8, argument, parent, end: 0, line });
        } else {
            self.arguments.truncate(start);
        }
        if reader.take('{')? {
            while !reader.take('}')? {
                self.read_statement(reader, own, depth + 1)?;
            }
        } else if !reader.take(';')? {
            return Err(reader.unexpected(&format!("\";\" or \"{{\" after {word} in line {line}")));
        }
        if let Some(own) = own {
            self.entries[own as usize].end = self.entries.len() as u32;
        }
        Ok(())
    }
}

impl<'a> Statement<'a> {
    fn entry(self) -> &'a Entry {
        &self.file.entries[self.index as usize]
    }

    pub fn keyword(self) -> &'static str {
        KEPT[usize::from(self.entry().keyword)]
    }

    pub fn argument(self) -> &'a str {
        let Range { start, end } = self.entry().argument;
        &self.file.arguments[start as usize..end as usize]
    }

    pub fn children(self) -> impl Iterator<Item = Self> + use<'a> {
        let within = move |index| (index < self.entry().end).then_some(Self { index, ..self });
        std::iter::successors(within(self.index + 1), move |child| within(child.entry().end))
    }

    pub fn all(self, keyword: &'static str) -> impl Iterator<Item = Self> + use<'a> {
        self.children().filter(move |child| child.keyword() == keyword)
    }

    pub fn child(self, keyword: &'static str) -> Option<Self> {
        self.all(keyword).next()
    }

    pub fn required(self, keyword: &'static str) -> Result<Self, CompileError> {
        self.child(keyword).ok_or_else(|| self.error(format!("it needs a {keyword} statement")))
    }

    /// From the parent up to the module or submodule.
    pub fn ancestors(self) -> impl Iterator<Item = Self> + use<'a> {
        let up =
            |each: &Self| (each.index > 0).then(|| Self { index: each.entry().parent, ..*each });
        std::iter::successors(up(&self), up)
    }

    pub fn file(self) -> &'a File {
        self.file
    }

    /// A number that identifies the statement, for use as the key of a cache.
    pub fn id(self) -> usize {
        std::ptr::from_ref(self.entry()).addr()
    }

    pub fn error(self, message: impl std::fmt::Display) -> CompileError {
        let message = format!("{} {}: {message}", self.keyword(), quoted(self.argument()));
        CompileError::new(&self.file.origin, self.entry().line, message)
    }
}

struct StatementReader<'a> {
    text: &'a str,
    at: usize,
    line: u32,
}

impl<'a> StatementReader<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn advance(&mut self, bytes: usize) -> &'a str {
        let passed = &self.rest()[..bytes];
        self.line += memchr::memchr_iter(b'\n', passed.as_bytes()).count() as u32;
        self.at += bytes;
        passed
    }

    /// The next character that is neither space nor comment.
    fn peek(&mut self) -> Result<Option<char>, String> {
        loop {
            self.advance(self.rest().len() - self.rest().trim_start().len());
            let rest = self.rest();
            self.advance(match rest.get(..2) {
                Some("//") => rest.find('\n').unwrap_or(rest.len()),
                Some("/*") => rest[2..].find("*/").ok_or("this comment is not closed")? + 4,
                _ => return Ok(rest.chars().next()),
            });
        }
    }

    fn take(&mut self, mark: char) -> Result<bool, String> {
        let found = self.peek()? == Some(mark);
        self.advance(found.into());
        Ok(found)
    }

    fn unexpected(&self, expected: &str) -> String {
        let found = self.rest().split_whitespace().next().map_or("the end".into(), quoted);
        format!("expected {expected}, found {found}")
    }

    fn word(&mut self, expected: &str) -> Result<&'a str, String> {
        self.peek()?;
        let rest = self.rest();
        let word = rest.split(|c: char| c.is_whitespace() || ";{}\"'".contains(c)).next();
        let word = word.and_then(|word| word.split("//").next()?.split("/*").next());
        match word.map_or(0, str::len) {
            0 => Err(self.unexpected(expected)),
            length => Ok(self.advance(length)),
        }
    }

    fn argument(&mut self, out: &mut String) -> Result<(), String> {
        if !matches!(self.peek()?, Some('"' | '\'')) {
            return self.word("an argument").map(|word| out.push_str(word));
        }
        loop {
            match self.peek()? {
                Some('"') => self.double_quoted(out)?,
                Some('\'') => {
                    let length = self.rest()[1..].find('\'').ok_or("this string is not closed")?;
                    out.push_str(&self.advance(length + 2)[1..=length]);
                }
                _ => return Err(self.unexpected("a string in quotes")),
            }
            if !self.take('+')? {
                return Ok(());
            }
        }
    }

    /// RFC 7950 6.1.3. An unknown escape stays as it is, as YANG 1.0 modules expect.
    fn double_quoted(&mut self, out: &mut String) -> Result<(), String> {
        let bytes = self.rest().as_bytes();
        let mut end = 1;
        loop {
            let found = bytes.get(end..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest));
            end += found.ok_or("this string is not closed")?;
            if bytes[end] == b'"' {
                break;
            }
            end += 2;
        }
        let before = &self.text[..self.at];
        let mut lines = self.advance(end + 1)[1..end].split('\n').peekable();
        let mut indent = 0;
        while let Some(line) = lines.next() {
            let blanks = line.bytes().take(indent).take_while(|byte| b" \t".contains(byte)).count();
            let is_last = lines.peek().is_none();
            let mut rest = if is_last { &line[blanks..] } else { line[blanks..].trim_end() };
            while let Some((plain, escaped)) = rest.split_once('\\') {
                let meaning = [("n", "\n"), ("t", "\t"), ("\"", "\""), ("\\", "\\")]
                    .into_iter()
                    .find_map(|(code, meaning)| Some((meaning, escaped.strip_prefix(code)?)));
                let (meaning, after) = meaning.unwrap_or(("\\", escaped));
                out.extend([plain, meaning]);
                rest = after;
            }
            out.extend([rest, if is_last { "" } else { "\n" }]);
            if indent == 0 && !is_last {
                indent = before.rsplit('\n').next().map_or(0, str::len) + 1;
            }
        }
        Ok(())
    }
}
