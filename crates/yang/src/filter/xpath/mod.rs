//! XPath 1.0 with the functions of RFC 7950 section 10, over a tree of [`Node`](crate::Node)s.
//!
//! There are no variables, so every error shows at compile time. Evaluation fails only by running
//! out of steps, which bound both its time and its memory.
//!
//! The examples in RFC 8640 and RFC 8650 need three departures from the W3C text:
//! 1. A name without a prefix also matches an element at the top level, or in its parent's
//!    namespace.
//! 2. One `/` at the very end is ignored.
//! 3. A leaf that holds an identity equals any string that names that identity.

mod analysis;
mod axes;
mod document;
mod error;
mod evaluate;
mod expression;
mod functions;
mod lexer;
mod model;
mod number;
mod parser;
mod required;
mod syntax;
mod tree_pattern;
mod typed;

#[cfg(test)]
mod tests;

pub use error::XPathError;
pub use expression::XPath;
pub use model::{Leaf, Model};
