//! The bound on what a filter may cost. Each evaluation takes a `steps: &mut u32`, and counts it
//! down as it works.

/// An evaluation ran out of steps before it had a result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Exhausted;
