//! A compiled expression. Runs of operators are lists, so only brackets make the tree deep.

use super::axes::Axis;
use super::functions::Function;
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
