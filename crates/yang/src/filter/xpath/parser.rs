//! Tokens to an expression (XPath 1.0 sections 2 and 3), with prefixes resolved and types checked.

use super::error::XPathError;
use super::lexer::{self, Token};
use super::model::{Model, resolve, split_name};
use super::syntax::{Axis, Expr, Function, Operator, Start, Step, Test, Type};
use crate::Scope;
use crate::schema::pattern::Pattern;
use crate::text::quoted;

const MAX_NESTING: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Dialect {
    Filter,
    /// A leafref path or an instance-identifier. Its only function is `current`, so that following
    /// one reference cannot lead to following another.
    Reference,
}

pub(super) fn parse(
    text: &str,
    scope: &Scope,
    model: &dyn Model,
    dialect: Dialect,
) -> Result<Expr, XPathError> {
    let tokens = lexer::tokens(text)?;
    let mut parser =
        Parser { text, tokens, next: 0, scope, model, dialect, depth: 0, patterns: 0, counts: 0 };
    let expr = parser.binary(0)?;
    match parser.peek() {
        Token::End => Ok(expr),
        _ => Err(parser.error(parser.next, "expected an operator or the end")),
    }
}

struct Parser<'a> {
    text: &'a str,
    tokens: Vec<(usize, Token<'a>)>,
    next: usize,
    scope: &'a Scope,
    model: &'a dyn Model,
    dialect: Dialect,
    depth: usize,
    /// The size of all the literal patterns so far.
    patterns: usize,
    /// The calls of `position` and `last` so far.
    counts: usize,
}

fn any_node(axis: Axis) -> Step {
    Step { axis, test: Test::Node, predicates: Vec::new() }
}

impl<'a> Parser<'a> {
    fn peek(&self) -> Token<'a> {
        self.tokens.get(self.next).map_or(Token::End, |&(_, token)| token)
    }

    fn take(&mut self) -> Token<'a> {
        let token = self.peek();
        self.next += 1;
        token
    }

    fn eat(&mut self, mark: &'static str) -> bool {
        let found = self.peek() == Token::Mark(mark);
        self.next += usize::from(found);
        found
    }

    fn require(&mut self, mark: &'static str) -> Result<(), XPathError> {
        let found = self.eat(mark).then_some(());
        found.ok_or_else(|| self.error(self.next, format!("expected \"{mark}\"")))
    }

    fn error(&self, token: usize, message: impl Into<String>) -> XPathError {
        let offset = self.tokens.get(token).map_or(self.text.len(), |&(offset, _)| offset);
        XPathError::new(self.text, offset, message)
    }

    fn node_set(&self, at: usize, expr: Expr, user: &str) -> Result<Expr, XPathError> {
        match expr.result() {
            Type::Nodes => Ok(expr),
            _ => Err(self.error(at, format!("{user} needs a node-set, and this is not one"))),
        }
    }

    fn namespace(&self, at: usize, prefix: &str) -> Result<String, XPathError> {
        resolve(prefix, self.scope, self.model).ok_or_else(|| {
            let advice = "is neither declared with xmlns nor the name of a loaded module";
            self.error(at, format!("the prefix {} {advice}", quoted(prefix)))
        })
    }

    /// The namespace of the latest prefixed name, if its module is not loaded.
    fn namespace_without_module(&self) -> Option<String> {
        let prefix =
            self.tokens.iter().take(self.next).rev().find_map(|(_, token)| match token {
                Token::Name(prefix, _) => *prefix,
                _ => None,
            })?;
        let namespace = resolve(prefix, self.scope, self.model)?;
        let any = (namespace.as_str(), "");
        self.model.is_derived(any, any).is_none().then_some(namespace)
    }

    /// An expression inside brackets.
    fn nested(&mut self) -> Result<Expr, XPathError> {
        if self.depth == MAX_NESTING {
            return Err(self.error(self.next, format!("nested more than {MAX_NESTING} deep")));
        }
        self.depth += 1;
        let expr = self.binary(0);
        self.depth -= 1;
        expr
    }

    /// Operands, joined by operators whose precedence is at least `least`.
    fn binary(&mut self, least: u8) -> Result<Expr, XPathError> {
        let mut expr = self.unary()?;
        while let Token::Operator(first) = self.peek()
            && first.precedence() >= least
        {
            let mut rest = Vec::new();
            while let Token::Operator(operator) = self.peek()
                && operator.precedence() == first.precedence()
            {
                self.next += 1;
                rest.push((operator, self.binary(operator.precedence() + 1)?));
            }
            expr = Expr::Chain(Box::new(expr), rest);
        }
        Ok(expr)
    }

    fn unary(&mut self) -> Result<Expr, XPathError> {
        let mut sign = None;
        while self.peek() == Token::Operator(Operator::Subtract) {
            self.next += 1;
            sign = Some(-sign.unwrap_or(1.0));
        }
        let expr = self.union()?;
        Ok(match sign {
            Some(sign) => Expr::Signed(sign, Box::new(expr)),
            None => expr,
        })
    }

    fn union(&mut self) -> Result<Expr, XPathError> {
        let mut parts = Vec::new();
        loop {
            let at = self.next;
            let part = self.path()?;
            let more = self.eat("|");
            if !more && parts.is_empty() {
                return Ok(part);
            }
            parts.push(self.node_set(at, part, "\"|\"")?);
            if !more {
                return Ok(Expr::Union(parts));
            }
        }
    }

    fn at_step(&self) -> bool {
        match self.peek() {
            Token::Name(..) | Token::Axis(_) | Token::Mark("@" | "." | "..") => true,
            Token::Call(name) => node_type(name).is_some(),
            _ => false,
        }
    }

    fn path(&mut self) -> Result<Expr, XPathError> {
        let mut steps = Vec::new();
        let start = if self.eat("/") {
            if !self.at_step() {
                return Ok(Expr::Path(Start::Root, steps));
            }
            steps.push(self.step()?);
            Start::Root
        } else if self.peek() == Token::Mark("//") {
            Start::Root
        } else if self.at_step() {
            steps.push(self.step()?);
            Start::Context
        } else {
            let at = self.next;
            let primary = self.primary()?;
            if !matches!(self.peek(), Token::Mark("[" | "/" | "//")) {
                return Ok(primary);
            }
            let nodes = self.node_set(at, primary, "a path or a predicate")?;
            Start::Filtered(Box::new(nodes), self.predicates()?)
        };
        self.further_steps(&mut steps)?;
        Ok(Expr::Path(start, steps))
    }

    fn further_steps(&mut self, steps: &mut Vec<Step>) -> Result<(), XPathError> {
        while let Token::Mark(mark @ ("/" | "//")) = self.peek() {
            self.next += 1;
            let counts = self.counts;
            let mut step = self.step()?;
            if mark == "//" {
                // Where position does not matter, one pass over the descendants does both steps.
                let positional = self.counts > counts
                    || step.predicates.iter().any(|each| each.result() == Type::Number);
                if step.axis == Axis::Child && !positional {
                    step.axis = Axis::Descendant;
                } else {
                    steps.push(any_node(Axis::DescendantOrSelf));
                }
            }
            steps.push(step);
        }
        Ok(())
    }

    fn step(&mut self) -> Result<Step, XPathError> {
        let axis = if self.eat(".") {
            return Ok(any_node(Axis::Itself));
        } else if self.eat("..") {
            return Ok(any_node(Axis::Parent));
        } else if self.eat("@") {
            Axis::Attribute
        } else if let Token::Axis(name) = self.peek() {
            let axis = Axis::named(name).ok_or_else(|| self.error(self.next, "no such axis"))?;
            self.next += 1;
            self.require("::")?;
            axis
        } else {
            Axis::Child
        };
        Ok(Step { axis, test: self.test()?, predicates: self.predicates()? })
    }

    fn test(&mut self) -> Result<Test, XPathError> {
        let at = self.next;
        match self.take() {
            Token::Name(prefix, local) => {
                let namespace = prefix.map(|prefix| self.namespace(at, prefix)).transpose()?;
                let local = (local != "*").then(|| local.into());
                Ok(Test::Name { namespace: namespace.map(Into::into), local })
            }
            Token::Call(name) => {
                let test = node_type(name)
                    .ok_or_else(|| self.error(at, "a function cannot be a step of a path"))?;
                self.require("(")?;
                if name == "processing-instruction" && matches!(self.peek(), Token::Literal(_)) {
                    self.next += 1;
                }
                self.require(")")?;
                Ok(test)
            }
            _ => Err(self.error(at, "expected a name")),
        }
    }

    fn predicates(&mut self) -> Result<Vec<Expr>, XPathError> {
        let mut predicates = Vec::new();
        while self.eat("[") {
            predicates.push(self.nested()?);
            self.require("]")?;
        }
        Ok(predicates)
    }

    fn primary(&mut self) -> Result<Expr, XPathError> {
        let at = self.next;
        match self.take() {
            Token::Literal(text) => Ok(Expr::Literal(text.into())),
            Token::Number(number) => Ok(Expr::Number(number)),
            Token::Call(name) => self.call(at, name),
            Token::Mark("(") => {
                let expr = self.nested()?;
                self.require(")")?;
                Ok(expr)
            }
            _ => Err(self.error(at, "expected a path, a string, a number or a function")),
        }
    }

    fn call(&mut self, at: usize, name: &str) -> Result<Expr, XPathError> {
        let (function, arity) = Function::named(name)
            .filter(|(found, _)| self.dialect == Dialect::Filter || *found == Function::Current)
            .ok_or_else(|| self.error(at, "no such function in XPath 1.0 or YANG 1.1"))?;
        self.counts += usize::from(matches!(function, Function::Position | Function::Last));
        self.require("(")?;
        let mut arguments = Vec::new();
        let mut last = at;
        while self.peek() != Token::Mark(")") && (arguments.is_empty() || self.eat(",")) {
            last = self.next;
            let mut argument = self.nested()?;
            if arguments.is_empty() && function.takes_nodes() {
                argument = self.node_set(last, argument, name)?;
            }
            arguments.push(argument);
        }
        self.require(")")?;
        if !arity.contains(&arguments.len()) {
            let wanted = match arity.into_inner() {
                (1, 1) => "1 argument".to_owned(),
                (min, usize::MAX) => format!("{min} or more arguments"),
                (min, max) if min == max => format!("{min} arguments"),
                (min, max) => format!("{min} or {max} arguments"),
            };
            return Err(self.error(at, format!("{name} takes {wanted}")));
        }
        self.with_literal_checked(last, function, arguments)
    }

    /// Finds now what is wrong with a literal pattern or identity, which is at token `at`.
    fn with_literal_checked(
        &mut self,
        at: usize,
        function: Function,
        mut arguments: Vec<Expr>,
    ) -> Result<Expr, XPathError> {
        match (function, arguments.as_slice()) {
            (Function::ReMatch, [_, Expr::Literal(text)]) => {
                let pattern =
                    Pattern::compile(text).map_err(|error| self.error(at, error.to_string()))?;
                self.patterns += pattern.size();
                if self.patterns > Pattern::MAX_SIZE {
                    return Err(self.error(at, "the patterns together are too large"));
                }
                return Ok(Expr::Match(Box::new(arguments.swap_remove(0)), pattern));
            }
            (Function::DerivedFrom | Function::DerivedFromOrSelf, [_, Expr::Literal(text)]) => {
                if let (Some(prefix), local) = split_name(text) {
                    let base = (&*self.namespace(at, prefix)?, local);
                    let strict = function == Function::DerivedFrom;
                    if strict && self.model.is_derived(base, base).is_none() {
                        return Err(self.error(at, "the module of this identity is not loaded"));
                    }
                }
            }
            (Function::EnumValue, _) => {
                // Without the module, `enum-value` is NaN for every record, and all would be
                // dropped.
                if let Some(namespace) = self.namespace_without_module() {
                    let message =
                        format!("enum-value needs the module of {namespace}, which is not loaded");
                    return Err(self.error(at, message));
                }
            }
            _ => {}
        }
        Ok(Expr::Call(function, arguments))
    }
}

fn node_type(name: &str) -> Option<Test> {
    match name {
        "node" => Some(Test::Node),
        "text" => Some(Test::Text),
        "comment" | "processing-instruction" => Some(Test::Nothing),
        _ => None,
    }
}
