//! The regular expressions of XML Schema (Part 2, appendix F), for `pattern` and `re-match`.
//! They run as a Thompson automaton, so matching takes time linear in the text.

use std::ops::RangeInclusive;

use unicode_properties::{GeneralCategory, UnicodeGeneralCategory};

use crate::text::quoted;

const MAX_NESTING: usize = 32;
const TOO_LARGE: &str = "too large once its repetitions are written out";
const NO_BLOCK: &str = "is not supported; write a range";

/// Two letters for each category, in the order of `GeneralCategory`.
const CATEGORIES: &str = "LuLlLtLmLoMnMcMeNdNlNoPcPdPsPePiPfPoSmScSkSoZsZlZpCcCfCsCoCn";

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

#[derive(Clone, Debug)]
pub struct Pattern {
    /// To run off the end is to match.
    states: Box<[State]>,
    classes: Box<[Class]>,
}

/// Offsets are relative, so a run of states can be repeated by copying it.
#[derive(Clone, Copy, Debug)]
enum State {
    Char(char),
    Class(u16),
    /// Goes both to the next state and to the offset.
    Fork(i16),
    Jump(i16),
}

#[derive(Clone, Debug, PartialEq)]
struct Class {
    negated: bool,
    sets: Box<[Set]>,
    minus: Option<Box<Class>>,
}

/// The flag says whether the set is the characters described, or all the others.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Set {
    Range(char, char, bool),
    Categories(u32, bool),
    Space(bool),
    NameStart(bool),
    Name(bool),
}

impl Pattern {
    /// The bound on `size`, which `{m,n}` could otherwise make huge.
    pub const MAX_SIZE: usize = 10_000;

    pub fn compile(text: &str) -> Result<Self, String> {
        let mut parser = Parser { rest: text, classes: Vec::new() };
        match parser.branches(0) {
            Ok(states) if parser.rest.is_empty() => {
                Ok(Self { states: states.into(), classes: parser.classes.into() })
            }
            Ok(_) => Err("a \")\" closes nothing".to_owned()),
            Err(message) => Err(message),
        }
        .map_err(|message| format!("pattern {}: {message}", quoted(text)))
    }

    /// Whether an error of `compile` is for a limit of ours, in a pattern that may be sound.
    pub fn is_beyond_us(error: &str) -> bool {
        error.ends_with(TOO_LARGE) || error.ends_with(NO_BLOCK)
    }

    /// The number of states.
    pub fn size(&self) -> usize {
        self.states.len()
    }

    /// Whether the whole of `text` matches, or `None` if `steps` runs out.
    pub fn is_match(&self, text: &str, steps: &mut u32) -> Option<bool> {
        // For each state, the last round that reached it.
        let mut reached = vec![0; self.size() + 1];
        let mut live = Vec::new();
        let mut pending = vec![0usize];
        let mut chars = text.chars();
        let mut round = 0usize;
        let mut work = self.size() / 8;
        loop {
            round += 1;
            while let Some(at) = pending.pop() {
                work += 1;
                if std::mem::replace(&mut reached[at], round) == round {
                    continue;
                }
                match self.states.get(at) {
                    Some(&State::Fork(by)) => {
                        pending.extend([at + 1, at.wrapping_add_signed(by.into())]);
                    }
                    Some(&State::Jump(by)) => pending.push(at.wrapping_add_signed(by.into())),
                    Some(_) => live.push(at),
                    None => {}
                }
            }
            let Some(c) = chars.next() else { return Some(reached[self.size()] == round) };
            for at in live.drain(..) {
                let passes = match self.states[at] {
                    State::Char(wanted) => c == wanted,
                    State::Class(index) => self.classes[usize::from(index)].has(c, &mut work),
                    State::Fork(_) | State::Jump(_) => false,
                };
                pending.extend(passes.then_some(at + 1));
                // Four states or sets take about as long as one step elsewhere.
                *steps = steps.checked_sub(u32::try_from(work / 4).ok()?)?;
                work %= 4;
            }
            if pending.is_empty() {
                return Some(false);
            }
        }
    }
}

impl Class {
    fn has(&self, c: char, work: &mut usize) -> bool {
        *work += self.sets.len();
        self.sets.iter().any(|set| set.has(c)) != self.negated
            && !self.minus.as_ref().is_some_and(|minus| minus.has(c, work))
    }
}

impl Set {
    fn single(c: char) -> Self {
        Self::Range(c, c, true)
    }

    fn has(self, c: char) -> bool {
        match self {
            Self::Range(low, high, is) => (low..=high).contains(&c) == is,
            Self::Categories(mask, is) => (mask & bit(c.general_category()) != 0) == is,
            Self::Space(is) => crate::is_space(c) == is,
            Self::NameStart(is) => (c == ':' || starts_name(c)) == is,
            Self::Name(is) => (c == ':' || continues_name(c)) == is,
        }
    }
}

fn bit(category: GeneralCategory) -> u32 {
    1 << category as u32
}

/// The mask of the categories whose names start with `name`.
fn categories(name: &str) -> u32 {
    let names = CATEGORIES.as_bytes().chunks(2).enumerate();
    names.filter(|(_, each)| each.starts_with(name.as_bytes())).map(|(index, _)| 1 << index).sum()
}

/// XML 1.0 production 4, less the colon.
pub fn starts_name(c: char) -> bool {
    matches!(c, 'a'..='z' | 'A'..='Z' | '_' | '\u{c0}'..='\u{d6}' | '\u{d8}'..='\u{f6}'
        | '\u{f8}'..='\u{2ff}' | '\u{370}'..='\u{37d}' | '\u{37f}'..='\u{1fff}'
        | '\u{200c}'..='\u{200d}' | '\u{2070}'..='\u{218f}' | '\u{2c00}'..='\u{2fef}'
        | '\u{3001}'..='\u{d7ff}' | '\u{f900}'..='\u{fdcf}' | '\u{fdf0}'..='\u{fffd}'
        | '\u{10000}'..='\u{effff}')
}

/// XML 1.0 production 4a, less the colon.
pub fn continues_name(c: char) -> bool {
    starts_name(c)
        || matches!(c, '-' | '.' | '0'..='9' | '\u{b7}' | '\u{300}'..='\u{36f}' | '\u{203f}' | '\u{2040}')
}

struct Parser<'a> {
    rest: &'a str,
    classes: Vec<Class>,
}

/// A number of states as an offset, if it is within bounds.
fn bounded(size: usize) -> Result<i16, String> {
    let offset = i16::try_from(size).ok().filter(|_| size <= Pattern::MAX_SIZE);
    offset.ok_or_else(|| TOO_LARGE.to_owned())
}

fn deeper(depth: usize) -> Result<usize, String> {
    (depth < MAX_NESTING).then_some(depth + 1).ok_or_else(|| "nested too deeply".to_owned())
}

fn repeat(atom: &[State], min: usize, max: Option<usize>) -> Result<Vec<State>, String> {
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

    fn branches(&mut self, depth: usize) -> Result<Vec<State>, String> {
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

    fn piece(&mut self, depth: usize) -> Result<Vec<State>, String> {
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
            _ => Err("a repetition is {n}, {n,} or {n,m}, with n at most m".to_owned()),
        }
    }

    fn count(&mut self) -> Option<usize> {
        let (digits, rest) =
            self.rest.split_at(self.rest.bytes().take_while(u8::is_ascii_digit).count());
        self.rest = rest;
        (!digits.is_empty()).then(|| digits.parse().unwrap_or(usize::MAX))
    }

    fn atom(&mut self, depth: usize) -> Result<Vec<State>, String> {
        let class = match self.next().ok_or("ends too soon")? {
            '(' => {
                let states = self.branches(deeper(depth)?)?;
                return if self.eat(")") { Ok(states) } else { Err("a \")\" is missing".into()) };
            }
            '[' => self.class(depth)?,
            '.' => Class { negated: true, sets: ['\n', '\r'].map(Set::single).into(), minus: None },
            '\\' => Class { negated: false, sets: [self.escape()?].into(), minus: None },
            c @ ('?' | '*' | '+' | '{' | ']') => {
                return Err(format!("\"{c}\" is out of place; write \"\\{c}\" for the character"));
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
    fn class(&mut self, depth: usize) -> Result<Class, String> {
        let negated = self.eat("^");
        let mut sets = vec![self.range()?];
        while !self.rest.starts_with(']') && !self.rest.starts_with("-[") {
            sets.push(self.range()?);
        }
        let minus = if self.eat("-[") { Some(Box::new(self.class(deeper(depth)?)?)) } else { None };
        if !self.eat("]") {
            return Err("a subtraction must come last in its class".to_owned());
        }
        Ok(Class { negated, sets: sets.into(), minus })
    }

    /// A `-` that cannot make a range stands for itself, as published modules assume.
    fn range(&mut self) -> Result<Set, String> {
        let first = self.member()?;
        let dash_is_plain = ["-]", "-[", "--["].iter().any(|end| self.rest.starts_with(end));
        match first {
            Set::Range(low, same, true) if low == same && !dash_is_plain && self.eat("-") => {
                match self.member()? {
                    Set::Range(high, same, true) if high == same && low <= high => {
                        Ok(Set::Range(low, high, true))
                    }
                    _ => Err("a range must go from one character up to another".to_owned()),
                }
            }
            _ => Ok(first),
        }
    }

    fn member(&mut self) -> Result<Set, String> {
        match self.next().ok_or("a \"]\" is missing")? {
            '\\' => self.escape(),
            c @ ('[' | ']') => Err(format!("in a class, write \"\\{c}\" for \"{c}\"")),
            c => Ok(Set::single(c)),
        }
    }

    /// What follows a backslash.
    fn escape(&mut self) -> Result<Set, String> {
        let c = self.next().ok_or("ends with a backslash")?;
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
            c => return Err(format!("{} is not an XML Schema escape", quoted(&format!("\\{c}")))),
        })
    }

    fn property(&mut self, is: bool) -> Result<Set, String> {
        let braced = self.rest.strip_prefix('{').and_then(|rest| rest.split_once('}'));
        let (name, rest) = braced.ok_or("\\p needs a name in braces")?;
        self.rest = rest;
        if let Some((_, block)) = BLOCKS.iter().find(|(known, _)| *known == name) {
            return Ok(Set::Range(*block.start(), *block.end(), is));
        }
        if name.starts_with("Is") {
            return Err(format!("the block {} {NO_BLOCK}", quoted(name)));
        }
        match categories(name) {
            mask if mask != 0 && !name.is_empty() => Ok(Set::Categories(mask, is)),
            _ => Err(format!("{} is not a Unicode category", quoted(name))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_the_whole_text_or_not_at_all() {
        for (pattern, good, bad) in [
            ("", "", "a"),
            ("ab|c|", "c", "abc"),
            ("^a$", "^a$", "a"),
            ("(a|b)+c?", "abba", "c"),
            ("(a*)*b{0}", "aa", "ab"),
            ("(ab){2,3}", "ababab", "abababab"),
            ("a{2,}", "aaa", "a"),
            (".", "𝄞", "\n"),
            ("[a-z-[aeiou-[e]]]+", "bed", "bad"),
            ("[^a-c-[x]]", "d", "x"),
            ("[-a][+-][a-c-_]", "---", "--d"),
            (r"\d\D\s\S\w\W", "٣x\t.é-", "3x .__"),
            (r"\i\c*", "a:b-1", "1a"),
            (r"\p{Lu}\P{L}\p{Sc}\p{Zs}\p{Pd}\p{Cn}", "É1€ -\u{378}", "é1€ -\u{378}"),
            (r"\p{IsBasicLatin}\p{IsLatin-1Supplement}", "eé", "ee"),
        ] {
            let compiled = Pattern::compile(pattern).unwrap();
            assert_eq!(compiled.is_match(good, &mut 1000), Some(true), "{pattern}");
            assert_eq!(compiled.is_match(bad, &mut 1000), Some(false), "{pattern}");
        }
    }

    #[test]
    fn malformed_and_oversized_patterns_are_refused() {
        let all = r"( ) [ [] [z-a] [a-\d] a** a{2,1} a{,1} \ \b \p{} \p{IsThai} (a{999}){999}";
        for pattern in all.split(' ').chain([&*"(".repeat(9000), &"[a-".repeat(9000)]) {
            assert!(Pattern::compile(pattern).is_err(), "{pattern}");
        }
    }

    #[test]
    fn matching_costs_steps_in_proportion_to_the_text() {
        let pattern = Pattern::compile("(a|a*)*b").unwrap();
        let text = "a".repeat(1000);
        assert_eq!(pattern.is_match(&text, &mut 5000), Some(false));
        assert_eq!(pattern.is_match(&text, &mut 500), None);
    }

    #[test]
    fn garbage_never_panics() {
        let pieces: Vec<_> =
            r"a é ( ) | * + ? { } {2} {0,3} , 9 [ ] ^ - \ p .".split(' ').collect();
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text: String = (0..rng.u8(..9)).map(|_| *rng.choice(&pieces).unwrap()).collect();
            let _ = Pattern::compile(&text).map(|pattern| pattern.is_match("aaé", &mut 1000));
        }
    }
}
