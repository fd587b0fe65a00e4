//! Compiles the text of a pattern to an automaton, by recursive descent.

use std::ops::RangeInclusive;

use super::automaton::{Class, Pattern, Set, State, categories};
use super::error::{PatternError, PatternErrorKind};
use crate::text::quoted;

const MAX_NESTING: usize = 32;

const BLOCKS: [(&str, RangeInclusive<char>); 8] = [
    ("IsBasicLatin", '\0'..='\u{7f}'),
    ("IsLatin-1Supplement", '\u{80}'..='\u{ff}'),
    ("IsLatinExtended-A", '\u{100}'..='\u{17f}'),
    ("IsLatinExtended-B", '\u{180}'..='\u{24f}'),
    ("IsGreek", '\u{370}'..='\u{3ff}'),
    ("IsCyrillic", '\u{400}'..='\u{4ff}'),
    ("IsHebrew", '\u{590}'..='\u{5ff}'),
    ("IsArabic", '\u{600}'..='\u{6ff}'),
];

impl Pattern {
    pub(crate) fn compile(text: &str) -> Result<Self, PatternError> {
        let mut parser = Parser { rest: text, classes: Vec::new() };
        let states = parser.branches(0).map_err(|kind| PatternError::new(text, kind))?;
        if !parser.rest.is_empty() {
            return Err(PatternError::new(text, malformed("a \")\" closes nothing")));
        }
        Ok(Self { states: states.into(), classes: parser.classes.into() })
    }
}

fn malformed(message: impl Into<String>) -> PatternErrorKind {
    PatternErrorKind::Malformed(message.into())
}

struct Parser<'a> {
    rest: &'a str,
    classes: Vec<Class>,
}

/// A number of states as an offset, if it is within bounds.
fn bounded(size: usize) -> Result<i16, PatternErrorKind> {
    let offset = i16::try_from(size).ok().filter(|_| size <= Pattern::MAX_SIZE);
    offset.ok_or(PatternErrorKind::TooLarge)
}

fn deeper(depth: usize) -> Result<usize, PatternErrorKind> {
    (depth < MAX_NESTING).then_some(depth + 1).ok_or(PatternErrorKind::TooDeep)
}

fn repeat(atom: &[State], min: usize, max: Option<usize>) -> Result<Vec<State>, PatternErrorKind> {
    let length = bounded(atom.len())?;
    let copies = max.unwrap_or(min).max(1);
    bounded(atom.len().max(1).saturating_mul(copies))?;
    let mut states = atom.repeat(min);
    match max {
        None if min > 0 => states.push(State::Fork(-length)),
        None => states = [&[State::Fork(length + 2)], atom, &[State::Jump(-length - 1)]].concat(),
        // The atom is kept, so that the size of a pattern bounds the work of compiling it.
        Some(0) => states = [&[State::Jump(length + 1)], atom].concat(),
        Some(max) => {
            for left in (1..=max - min).rev() {
                states.push(State::Fork(bounded(left * (atom.len() + 1))?));
                states.extend(atom);
            }
        }
    }
    Ok(states)
}

impl Parser<'_> {
    fn eat(&mut self, text: &str) -> bool {
        self.rest.strip_prefix(text).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Option<char> {
        let c = self.rest.chars().next()?;
        self.rest = &self.rest[c.len_utf8()..];
        Some(c)
    }

    fn branches(&mut self, depth: usize) -> Result<Vec<State>, PatternErrorKind> {
        let mut states = Vec::new();
        let mut exits = Vec::new();
        loop {
            let start = states.len();
            while !self.rest.is_empty() && !self.rest.starts_with(['|', ')']) {
                states.extend(self.piece(depth)?);
                bounded(states.len())?;
            }
            if !self.eat("|") {
                break;
            }
            states.insert(start, State::Fork(bounded(states.len() - start + 2)?));
            exits.push(states.len());
            states.push(State::Jump(0));
            bounded(states.len())?;
        }
        for exit in exits {
            states[exit] = State::Jump(bounded(states.len() - exit)?);
        }
        Ok(states)
    }

    fn piece(&mut self, depth: usize) -> Result<Vec<State>, PatternErrorKind> {
        let atom = self.atom(depth)?;
        for (sign, min, max) in [("?", 0, Some(1)), ("*", 0, None), ("+", 1, None)] {
            if self.eat(sign) {
                return repeat(&atom, min, max);
            }
        }
        if !self.eat("{") {
            return Ok(atom);
        }
        let min = self.count();
        let max = if self.eat(",") { self.count() } else { min };
        match min {
            Some(min) if self.eat("}") && max.is_none_or(|max| min <= max) => {
                repeat(&atom, min, max)
            }
            _ => Err(malformed("a repetition is {n}, {n,} or {n,m}, with n at most m")),
        }
    }

    fn count(&mut self) -> Option<usize> {
        let (digits, rest) =
            self.rest.split_at(self.rest.bytes().take_while(u8::is_ascii_digit).count());
        self.rest = rest;
        (!digits.is_empty()).then(|| digits.parse().unwrap_or(usize::MAX))
    }

    fn atom(&mut self, depth: usize) -> Result<Vec<State>, PatternErrorKind> {
        let class = match self.next().ok_or_else(|| malformed("ends too soon"))? {
            '(' => {
                let states = self.branches(deeper(depth)?)?;
                return if self.eat(")") {
                    Ok(states)
                } else {
                    Err(malformed("a \")\" is missing"))
                };
            }
            '[' => self.class(depth)?,
            '.' => Class { negated: true, sets: ['\n', '\r'].map(Set::single).into(), minus: None },
            '\\' => Class { negated: false, sets: [self.escape()?].into(), minus: None },
            c @ ('?' | '*' | '+' | '{' | ']') => {
                return Err(malformed(format!(
                    "\"{c}\" is out of place; write \"\\{c}\" for the character"
                )));
            }
            c => return Ok(vec![State::Char(c)]),
        };
        // Patterns tend to repeat a few classes, close together.
        let mut recent = self.classes.iter().enumerate().rev().take(16);
        let known = recent.find(|(_, each)| **each == class).map(|(index, _)| index);
        let index = known.unwrap_or(self.classes.len());
        self.classes.extend(known.is_none().then_some(class));
        Ok(vec![State::Class(bounded(index)?.unsigned_abs())])
    }

    /// What follows a `[`.
    fn class(&mut self, depth: usize) -> Result<Class, PatternErrorKind> {
        let negated = self.eat("^");
        let mut sets = vec![self.range()?];
        while !self.rest.starts_with(']') && !self.rest.starts_with("-[") {
            sets.push(self.range()?);
        }
        let minus = if self.eat("-[") { Some(Box::new(self.class(deeper(depth)?)?)) } else { None };
        if !self.eat("]") {
            return Err(malformed("a subtraction must come last in its class"));
        }
        Ok(Class { negated, sets: sets.into(), minus })
    }

    /// A `-` that cannot make a range stands for itself, as published modules assume.
    fn range(&mut self) -> Result<Set, PatternErrorKind> {
        let first = self.member()?;
        let dash_is_plain = ["-]", "-[", "--["].iter().any(|end| self.rest.starts_with(end));
        match first {
            Set::Range(low, same, true) if low == same && !dash_is_plain && self.eat("-") => {
                match self.member()? {
                    Set::Range(high, same, true) if high == same && low <= high => {
                        Ok(Set::Range(low, high, true))
                    }
                    _ => Err(malformed("a range must go from one character up to another")),
                }
            }
            _ => Ok(first),
        }
    }

    fn member(&mut self) -> Result<Set, PatternErrorKind> {
        match self.next().ok_or_else(|| malformed("a \"]\" is missing"))? {
            '\\' => self.escape(),
            c @ ('[' | ']') => Err(malformed(format!("in a class, write \"\\{c}\" for \"{c}\""))),
            c => Ok(Set::single(c)),
        }
    }

    /// What follows a backslash.
    fn escape(&mut self) -> Result<Set, PatternErrorKind> {
        let c = self.next().ok_or_else(|| malformed("ends with a backslash"))?;
        let is = c.is_ascii_lowercase();
        Ok(match c {
            'n' => Set::single('\n'),
            'r' => Set::single('\r'),
            't' => Set::single('\t'),
            's' | 'S' => Set::Space(is),
            'i' | 'I' => Set::NameStart(is),
            'c' | 'C' => Set::Name(is),
            'd' | 'D' => Set::Categories(categories("Nd"), is),
            'w' | 'W' => Set::Categories(categories("P") | categories("Z") | categories("C"), !is),
            'p' | 'P' => self.property(is)?,
            c if "\\|.?*+(){}-[]^".contains(c) => Set::single(c),
            c => {
                return Err(malformed(format!(
                    "{} is not an XML Schema escape",
                    quoted(&format!("\\{c}"))
                )));
            }
        })
    }

    fn property(&mut self, is: bool) -> Result<Set, PatternErrorKind> {
        let braced = self.rest.strip_prefix('{').and_then(|rest| rest.split_once('}'));
        let (name, rest) = braced.ok_or_else(|| malformed("\\p needs a name in braces"))?;
        self.rest = rest;
        if let Some((_, block)) = BLOCKS.iter().find(|(known, _)| *known == name) {
            return Ok(Set::Range(*block.start(), *block.end(), is));
        }
        if name.starts_with("Is") {
            return Err(PatternErrorKind::UnsupportedBlock(name.into()));
        }
        match categories(name) {
            mask if mask != 0 && !name.is_empty() => Ok(Set::Categories(mask, is)),
            _ => Err(malformed(format!("{} is not a Unicode category", quoted(name)))),
        }
    }
}
