//! The syntax tree of an expression, with the axes and the signatures of the functions. Runs of
//! operators are lists, so only brackets make the tree deep.

use std::ops::RangeInclusive;

use crate::schema::pattern::Pattern;

#[derive(Debug)]
pub(super) enum Expr {
    Literal(Box<str>),
    Number(f64),
    /// Operators of one precedence, applied from the left.
    Chain(Box<Expr>, Vec<(Operator, Expr)>),
    /// A run of minus signs, as a factor of 1 or -1.
    Signed(f64, Box<Expr>),
    Union(Vec<Expr>),
    Path(Start, Vec<Step>),
    Call(Function, Vec<Expr>),
    /// `re-match` with a literal pattern.
    Match(Box<Expr>, Pattern),
}

#[derive(Debug)]
pub(super) enum Start {
    Root,
    Context,
    /// A node-set, and predicates on it.
    Filtered(Box<Expr>, Vec<Expr>),
}

#[derive(Debug)]
pub(super) struct Step {
    pub axis: Axis,
    pub test: Test,
    pub predicates: Vec<Expr>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Test {
    Node,
    Text,
    /// Comments and processing instructions, which the tree does not keep.
    Nothing,
    /// No namespace means no prefix, and no local part means `*`.
    Name {
        namespace: Option<Box<str>>,
        local: Option<Box<str>>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Operator {
    Or,
    And,
    Compare(Comparison),
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Comparison {
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Type {
    Nodes,
    Boolean,
    Number,
    String,
}

impl Operator {
    pub fn precedence(self) -> u8 {
        match self {
            Self::Or => 0,
            Self::And => 1,
            Self::Compare(Comparison::Equal | Comparison::Unequal) => 2,
            Self::Compare(_) => 3,
            Self::Add | Self::Subtract => 4,
            Self::Multiply | Self::Divide | Self::Modulo => 5,
        }
    }
}

impl Expr {
    pub fn result(&self) -> Type {
        match self {
            Self::Literal(_) => Type::String,
            Self::Number(_) | Self::Signed(..) => Type::Number,
            Self::Chain(_, rest) => match rest.first() {
                Some((Operator::Or | Operator::And | Operator::Compare(_), _)) => Type::Boolean,
                _ => Type::Number,
            },
            Self::Union(_) | Self::Path(..) => Type::Nodes,
            Self::Call(function, _) => function.result(),
            Self::Match(..) => Type::Boolean,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Axis {
    Ancestor,
    AncestorOrSelf,
    Attribute,
    Child,
    Descendant,
    DescendantOrSelf,
    Following,
    FollowingSibling,
    Itself,
    Namespace,
    Parent,
    Preceding,
    PrecedingSibling,
}

impl Axis {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "ancestor" => Self::Ancestor,
            "ancestor-or-self" => Self::AncestorOrSelf,
            "attribute" => Self::Attribute,
            "child" => Self::Child,
            "descendant" => Self::Descendant,
            "descendant-or-self" => Self::DescendantOrSelf,
            "following" => Self::Following,
            "following-sibling" => Self::FollowingSibling,
            "namespace" => Self::Namespace,
            "parent" => Self::Parent,
            "preceding" => Self::Preceding,
            "preceding-sibling" => Self::PrecedingSibling,
            "self" => Self::Itself,
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Function {
    Last,
    Position,
    Count,
    Id,
    LocalName,
    NamespaceUri,
    Name,
    String,
    Concat,
    StartsWith,
    Contains,
    SubstringBefore,
    SubstringAfter,
    Substring,
    StringLength,
    NormalizeSpace,
    Translate,
    Boolean,
    Not,
    True,
    False,
    Lang,
    Number,
    Sum,
    Floor,
    Ceiling,
    Round,
    Current,
    ReMatch,
    Deref,
    DerivedFrom,
    DerivedFromOrSelf,
    EnumValue,
    BitIsSet,
}

impl Function {
    /// The function, and how many arguments it takes.
    pub fn named(name: &str) -> Option<(Self, RangeInclusive<usize>)> {
        Some(match name {
            "last" => (Self::Last, 0..=0),
            "position" => (Self::Position, 0..=0),
            "count" => (Self::Count, 1..=1),
            "id" => (Self::Id, 1..=1),
            "local-name" => (Self::LocalName, 0..=1),
            "namespace-uri" => (Self::NamespaceUri, 0..=1),
            "name" => (Self::Name, 0..=1),
            "string" => (Self::String, 0..=1),
            "concat" => (Self::Concat, 2..=usize::MAX),
            "starts-with" => (Self::StartsWith, 2..=2),
            "contains" => (Self::Contains, 2..=2),
            "substring-before" => (Self::SubstringBefore, 2..=2),
            "substring-after" => (Self::SubstringAfter, 2..=2),
            "substring" => (Self::Substring, 2..=3),
            "string-length" => (Self::StringLength, 0..=1),
            "normalize-space" => (Self::NormalizeSpace, 0..=1),
            "translate" => (Self::Translate, 3..=3),
            "boolean" => (Self::Boolean, 1..=1),
            "not" => (Self::Not, 1..=1),
            "true" => (Self::True, 0..=0),
            "false" => (Self::False, 0..=0),
            "lang" => (Self::Lang, 1..=1),
            "number" => (Self::Number, 0..=1),
            "sum" => (Self::Sum, 1..=1),
            "floor" => (Self::Floor, 1..=1),
            "ceiling" => (Self::Ceiling, 1..=1),
            "round" => (Self::Round, 1..=1),
            "current" => (Self::Current, 0..=0),
            "re-match" => (Self::ReMatch, 2..=2),
            "deref" => (Self::Deref, 1..=1),
            "derived-from" => (Self::DerivedFrom, 2..=2),
            "derived-from-or-self" => (Self::DerivedFromOrSelf, 2..=2),
            "enum-value" => (Self::EnumValue, 1..=1),
            "bit-is-set" => (Self::BitIsSet, 2..=2),
            _ => return None,
        })
    }

    /// Whether the first argument must be a node-set. No later one ever must.
    pub fn takes_nodes(self) -> bool {
        use Function::*;
        matches!(self, Count | LocalName | NamespaceUri | Name | Sum)
            || matches!(self, Deref | DerivedFrom | DerivedFromOrSelf | EnumValue | BitIsSet)
    }

    pub fn result(self) -> Type {
        use Function::*;
        match self {
            Id | Current | Deref => Type::Nodes,
            Last | Position | Count | StringLength | Number | Sum | Floor | Ceiling | Round
            | EnumValue => Type::Number,
            LocalName | NamespaceUri | Name | String | Concat | SubstringBefore
            | SubstringAfter | Substring | NormalizeSpace | Translate => Type::String,
            StartsWith | Contains | Boolean | Not | True | False | Lang | ReMatch | DerivedFrom
            | DerivedFromOrSelf | BitIsSet => Type::Boolean,
        }
    }
}
