//! XML 1.0 with namespaces: from text to tokens and trees, and back.

pub mod characters;
pub mod declarations;
pub mod flat;
pub mod parse;
pub mod scanner;
pub mod write;
