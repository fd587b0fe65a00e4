//! The bounds on a document that is being read. The JSON reader keeps to them too.

/// The most that `nesting` may be set to; trees are walked by recursion.
pub const MAX_NESTING: usize = 256;

/// The bound on one element's attributes.
pub(super) const MAX_ATTRIBUTES: usize = 128;

/// The bound on the namespace declarations in force, in what producers and operators send.
pub const MAX_DECLARATIONS: usize = 128;

/// The bound on the search for a prefix in any text. Our writers repeat prefixes, and add few.
pub(super) const MAX_SEARCH: usize = 4 * MAX_DECLARATIONS;

/// The bound on a prefix or a module's name, and half that on a namespace. A tree that is written
/// out can repeat them on every element.
pub(crate) const MAX_NAME: usize = 128;

#[derive(Clone, Copy, Debug)]
pub struct TreeLimits {
    pub depth: usize,
    /// Elements and attributes together.
    pub nodes: usize,
    /// Namespace declarations in force.
    pub declarations: usize,
}

impl TreeLimits {
    /// For text that is bounded in size already, and that an agent wrote. It must hold whatever was
    /// accepted under any settings, inside any wrappers: a patch in a bundle adds eight levels. A
    /// tree that is written out declares its prefixes anew on each element that uses them, so only
    /// the depth bounds the declarations in force.
    pub const WIDEST: Self =
        Self { depth: MAX_NESTING + 16, nodes: usize::MAX, declarations: usize::MAX };

    /// For what a producer sends. The nodes are bounded for the sake of JSON, where two bytes can
    /// stand for an element.
    pub fn of_event(depth: usize) -> Self {
        Self { depth, nodes: 1 << 16, declarations: MAX_DECLARATIONS }
    }
}
