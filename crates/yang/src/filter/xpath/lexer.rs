//! An expression as tokens (XPath 1.0 section 3.7).

use super::error::XPathError;
use super::number;
use super::syntax::{Comparison, Operator};
use crate::is_space;
use crate::xml::characters::{continues_name, starts_name};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Token<'a> {
    /// Punctuation, as written.
    Mark(&'static str),
    Operator(Operator),
    Literal(&'a str),
    Number(f64),
    /// A name test. The local part may be `*`.
    Name(Option<&'a str>, &'a str),
    /// A function or a node type: a name before `(`.
    Call(&'a str),
    /// A name before `::`.
    Axis(&'a str),
    End,
}

/// Here and in `SIGNS`, the longer spellings come first.
const MARKS: [&str; 12] = ["//", "::", "..", "/", ".", "(", ")", "[", "]", "@", ",", "|"];

const SIGNS: [(&str, Operator); 8] = [
    ("!=", Operator::Compare(Comparison::Unequal)),
    ("<=", Operator::Compare(Comparison::AtMost)),
    (">=", Operator::Compare(Comparison::AtLeast)),
    ("=", Operator::Compare(Comparison::Equal)),
    ("<", Operator::Compare(Comparison::Less)),
    (">", Operator::Compare(Comparison::Greater)),
    ("+", Operator::Add),
    ("-", Operator::Subtract),
];

/// Each token with its offset.
pub(super) fn tokens(text: &str) -> Result<Vec<(usize, Token<'_>)>, XPathError> {
    let mut tokens = Vec::new();
    let mut rest = text.trim_start_matches(is_space);
    let mut after_operand = false;
    while !rest.is_empty() {
        let offset = text.len() - rest.len();
        let (token, length) =
            token(rest, after_operand).map_err(|message| XPathError::new(text, offset, message))?;
        rest = rest[length..].trim_start_matches(is_space);
        // The examples in RFC 8640 and RFC 8650 end paths with a slash.
        if token == Token::Mark("/") && after_operand && rest.is_empty() {
            break;
        }
        after_operand = match token {
            Token::Mark(mark) => matches!(mark, ")" | "]" | "." | ".."),
            Token::Operator(_) => false,
            _ => true,
        };
        tokens.push((offset, token));
    }
    Ok(tokens)
}

/// The token that `text` starts with, and its length.
fn token(text: &str, after_operand: bool) -> Result<(Token<'_>, usize), &'static str> {
    if let length @ 1.. = number::length(text) {
        return Ok((Token::Number(number::parse(&text[..length])), length));
    }
    if let Some(mark) = MARKS.into_iter().find(|mark| text.starts_with(mark)) {
        return Ok((Token::Mark(mark), mark.len()));
    }
    if let Some((sign, operator)) = SIGNS.into_iter().find(|(sign, _)| text.starts_with(sign)) {
        return Ok((Token::Operator(operator), sign.len()));
    }
    if let Some(quote @ ('"' | '\'')) = text.chars().next() {
        let (literal, _) = text[1..].split_once(quote).ok_or("the closing quote is missing")?;
        return Ok((Token::Literal(literal), literal.len() + 2));
    }
    let word = word(text);
    let operator = match word {
        "" if text.starts_with('$') => return Err("a filter has no variables"),
        "" => return Err("this character has no meaning in XPath"),
        _ if !after_operand => return name(text, word),
        "*" => Operator::Multiply,
        "or" => Operator::Or,
        "and" => Operator::And,
        "div" => Operator::Divide,
        "mod" => Operator::Modulo,
        _ => return Err("expected an operator"),
    };
    Ok((Token::Operator(operator), word.len()))
}

/// The `*` or the name without a colon that `text` starts with, or nothing.
fn word(text: &str) -> &str {
    match text.chars().next() {
        Some('*') => "*",
        Some(c) if starts_name(c) => text.split(|c| !continues_name(c)).next().unwrap_or(text),
        _ => "",
    }
}

fn name<'a>(text: &'a str, first: &'a str) -> Result<(Token<'a>, usize), &'static str> {
    let (prefix, local, length) = match text[first.len()..].strip_prefix(':') {
        Some(rest) if first != "*" && !rest.starts_with(':') => match word(rest) {
            "" => return Err("expected a name after the prefix"),
            local => (Some(first), local, first.len() + 1 + local.len()),
        },
        _ => (None, first, first.len()),
    };
    let token = match text[length..].trim_start_matches(is_space).as_bytes() {
        [b'(', ..] => Token::Call(&text[..length]),
        [b':', b':', ..] => Token::Axis(&text[..length]),
        _ => Token::Name(prefix, local),
    };
    Ok((token, length))
}
