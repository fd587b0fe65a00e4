//! The numbers and the strings that a loaded module's type allows (RFC 7950 9.2 to 9.4, and 9.8).

use std::ops::RangeInclusive;
use std::rc::Rc;

use base64ct::{Base64, Encoding};

use super::pattern::Pattern;
use crate::data::tree::Atom;

/// What one pattern may cost on one value.
const MAX_STEPS: u32 = 4_000_000;

/// The values that an integer or a `decimal64` type allows.
#[derive(Clone, Debug)]
pub struct Numbers {
    /// The bounds are multiplied by ten to the power of `fraction_digits`.
    pub(crate) ranges: Vec<RangeInclusive<i128>>,
    pub(crate) fraction_digits: u8,
    /// It has 64 bits, and so is a string in JSON.
    pub(crate) is_wide: bool,
}

impl Numbers {
    pub(crate) fn canonical(&self, text: &str) -> Option<String> {
        let number = scaled(text, self.fraction_digits)?;
        self.ranges
            .iter()
            .any(|range| range.contains(&number))
            .then(|| spell(number, self.fraction_digits))
    }

    pub(crate) fn describe(&self) -> String {
        let ranges = describe(&self.ranges, self.fraction_digits);
        match self.fraction_digits {
            0 => format!("a whole number of {ranges}"),
            digits => format!("a number of {ranges}, with at most {digits} decimals"),
        }
    }
}

/// The values that a `string` or a `binary` type allows.
#[derive(Clone, Debug)]
pub struct Strings {
    /// The typedef's name, for messages.
    pub(crate) name: Atom,
    pub(crate) lengths: Vec<RangeInclusive<i128>>,
    /// Each with whether a value must match it, or must not.
    pub(crate) patterns: Vec<(Rc<Pattern>, bool)>,
    is_binary: bool,
}

impl Strings {
    pub(crate) fn any(is_binary: bool) -> Self {
        let name = Atom::Static(if is_binary { "base64" } else { "string" });
        Self { name, lengths: vec![0..=u64::MAX.into()], patterns: Vec::new(), is_binary }
    }

    pub(crate) fn canonical(&self, text: &str) -> Option<String> {
        let (text, length) = if self.is_binary {
            let text = text.split_ascii_whitespace().collect::<String>();
            let length = Base64::decode_vec(&text).ok()?.len();
            (text, length)
        } else {
            (text.to_owned(), text.chars().count())
        };
        let obeys = |(pattern, wanted): &(Rc<Pattern>, bool)| {
            pattern.is_match(&text, &mut { MAX_STEPS }) == Some(*wanted)
        };
        let fits = self.lengths.iter().any(|range| range.contains(&(length as i128)));
        (fits && self.patterns.iter().all(obeys)).then_some(text)
    }

    pub(crate) fn describe(&self) -> String {
        let mut words = format!("a {} value", &*self.name);
        if self.lengths != Self::any(false).lengths {
            words += &format!(" with a length of {}", describe(&self.lengths, 0));
        }
        words + if self.patterns.is_empty() { "" } else { " that fits its pattern" }
    }
}

/// A decimal number times ten to the power of `digits`, if that is whole.
pub(crate) fn scaled(text: &str, digits: u8) -> Option<i128> {
    let (whole, fraction) = match text.split_once('.') {
        Some((whole, fraction)) if digits > 0 && !fraction.is_empty() => {
            (whole, fraction.trim_end_matches('0'))
        }
        _ => (text, ""),
    };
    let missing = u32::from(digits).checked_sub(fraction.len().try_into().ok()?)?;
    let is_sound = whole.ends_with(|c: char| c.is_ascii_digit());
    let number: i128 =
        if fraction.is_empty() { whole.parse() } else { [whole, fraction].concat().parse() }
            .ok()?;
    number.checked_mul(10i128.pow(missing)).filter(|_| is_sound)
}

/// RFC 7950 9.2.2 and 9.3.2.
fn spell(number: i128, digits: u8) -> String {
    if digits == 0 {
        return number.to_string();
    }
    let size = number.unsigned_abs();
    let unit = 10u128.pow(digits.into());
    let fraction = format!("{:0width$}", size % unit, width = digits.into());
    let sign = if number < 0 { "-" } else { "" };
    let length = fraction.trim_end_matches('0').len();
    format!("{sign}{}.{}", size / unit, &fraction[..length.max(1)])
}

fn describe(ranges: &[RangeInclusive<i128>], digits: u8) -> String {
    let part = |range: &RangeInclusive<i128>| match [*range.start(), *range.end()]
        .map(|end| spell(end, digits))
    {
        [low, high] if low == high => low,
        [low, high] => format!("{low} to {high}"),
    };
    ranges.iter().map(part).collect::<Vec<_>>().join(" or ")
}
