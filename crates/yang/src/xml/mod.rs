pub(crate) mod characters;
pub(crate) mod declarations;
pub(crate) mod error;
pub(crate) mod flat;
pub(crate) mod limits;
pub(crate) mod parse;
pub(crate) mod scanner;
pub(crate) mod write;
