//! Numbers as XPath 1.0 reads, writes and rounds them (sections 4.2 and 4.4). It has no exponents.

use crate::is_space;

/// The length of the unsigned number that `text` starts with, or zero.
pub(super) fn length(text: &str) -> usize {
    let digits = |text: &str| text.bytes().take_while(u8::is_ascii_digit).count();
    let whole = digits(text);
    match text[whole..].strip_prefix('.').map(digits) {
        Some(fraction) if whole + fraction > 0 => whole + 1 + fraction,
        _ => whole,
    }
}

pub(super) fn parse(text: &str) -> f64 {
    let text = text.trim_matches(is_space);
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    if length(unsigned) == unsigned.len() { text.parse().unwrap_or(f64::NAN) } else { f64::NAN }
}

pub(super) fn format(number: f64) -> String {
    match number {
        f64::INFINITY => "Infinity".to_owned(),
        f64::NEG_INFINITY => "-Infinity".to_owned(),
        // Negative zero too.
        0.0 => "0".to_owned(),
        _ => number.to_string(),
    }
}

/// Halves go up. Adding 0.5 first would be wrong just below a half, and for large odd numbers.
pub(super) fn round(number: f64) -> f64 {
    let floor = number.floor();
    (if number - floor >= 0.5 { floor + 1.0 } else { floor }).copysign(number)
}
