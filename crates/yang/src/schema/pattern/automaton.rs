//! A compiled pattern, and matching a text against it.

use unicode_properties::{GeneralCategory, UnicodeGeneralCategory};

use crate::xml::characters::{continues_name, is_space, starts_name};

/// Two letters for each category, in the order of `GeneralCategory`.
const CATEGORIES: &str = "LuLlLtLmLoMnMcMeNdNlNoPcPdPsPePiPfPoSmScSkSoZsZlZpCcCfCsCoCn";

/// A compiled regular expression. It matches a whole text, as XML Schema has no anchors.
#[derive(Clone, Debug)]
pub struct Pattern {
    /// A text matches if it leads past the last state.
    pub(super) states: Box<[State]>,
    pub(super) classes: Box<[Class]>,
}

/// Offsets are relative, so a run of states can be repeated by copying it.
#[derive(Clone, Copy, Debug)]
pub(super) enum State {
    Char(char),
    Class(u16),
    /// Goes both to the next state and to the offset.
    Fork(i16),
    Jump(i16),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Class {
    pub(super) negated: bool,
    pub(super) sets: Box<[Set]>,
    pub(super) minus: Option<Box<Class>>,
}

/// A set of characters. Where the flag is false, it is the complement of the one described.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Set {
    Range(char, char, bool),
    Categories(u32, bool),
    Space(bool),
    NameStart(bool),
    Name(bool),
}

impl Pattern {
    /// The bound on `size`, which `{m,n}` could otherwise make huge.
    pub(crate) const MAX_SIZE: usize = 10_000;

    /// The number of states.
    pub(crate) fn size(&self) -> usize {
        self.states.len()
    }

    /// Whether the whole of `text` matches, or `None` if `steps` runs out.
    pub(crate) fn is_match(&self, text: &str, steps: &mut u32) -> Option<bool> {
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
    pub(super) fn single(c: char) -> Self {
        Self::Range(c, c, true)
    }

    fn has(self, c: char) -> bool {
        match self {
            Self::Range(low, high, is) => (low..=high).contains(&c) == is,
            Self::Categories(mask, is) => (mask & bit(c.general_category()) != 0) == is,
            Self::Space(is) => is_space(c) == is,
            Self::NameStart(is) => (c == ':' || starts_name(c)) == is,
            Self::Name(is) => (c == ':' || continues_name(c)) == is,
        }
    }
}

fn bit(category: GeneralCategory) -> u32 {
    1 << category as u32
}

/// The mask of the categories whose names start with `name`.
pub(super) fn categories(name: &str) -> u32 {
    let names = CATEGORIES.as_bytes().chunks(2).enumerate();
    names.filter(|(_, each)| each.starts_with(name.as_bytes())).map(|(index, _)| 1 << index).sum()
}
