//! The bounds on a document that is being read. The JSON reader keeps to them too.

/// The most that `limits.nesting` may be set to. Trees are walked by recursion, so this bounds the
/// stack.
pub const MAX_NESTING: usize = 256;

/// The bound on one element's attributes.
pub(super) const MAX_ATTRIBUTES: usize = 128;

/// The bound on the namespace declarations in force, in what producers and operators send.
pub const MAX_DECLARATIONS: usize = 128;

/// The bound on the entries that a search for a prefix looks at, under any limits. Our own output
/// stays within it, since it repeats prefixes and adds few new ones.
pub(super) const MAX_SEARCH: usize = 4 * MAX_DECLARATIONS;

/// The bound on the length of a prefix or a module's name. A namespace may be twice as long. They
/// are bounded because a tree that is written out can repeat them on every element.
pub(crate) const MAX_NAME: usize = 128;

/// How large a document may be. A reader refuses one that exceeds any of these.
#[derive(Clone, Copy, Debug)]
pub struct TreeLimits {
    /// Levels of nested elements.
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
