mod error;
mod expand;
mod load;
mod lower;
mod statement;
mod types;
mod units;

#[cfg(test)]
pub(crate) mod tests;

pub use error::CompileError;
pub use statement::File;
pub use units::Features;
