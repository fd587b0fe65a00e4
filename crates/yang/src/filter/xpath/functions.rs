//! Evaluates function calls: the core library (XPath 1.0 section 4) here, and YANG's in `typed`.

use std::borrow::Cow;

use super::document::Place;
use super::evaluate::{Context, Evaluator, Value};
use super::number;
use super::syntax::{Expr, Function, Type};
use crate::filter::budget::Exhausted;
use crate::is_space;
use crate::xml::declarations::XML_NAMESPACE;

/// The arguments of one call. The context node stands in for one that is left out.
struct Call<'a> {
    evaluator: &'a Evaluator<'a>,
    arguments: &'a [Expr],
    context: Context,
}

impl Evaluator<'_> {
    pub fn call<'e>(
        &'e self,
        function: Function,
        arguments: &'e [Expr],
        context: Context,
    ) -> Result<Value<'e>, Exhausted> {
        let call = Call { evaluator: self, arguments, context };
        match function.result() {
            Type::Nodes => call.for_nodes(function).map(Value::Nodes),
            Type::Boolean => call.for_boolean(function).map(Value::Boolean),
            Type::Number => call.for_number(function).map(Value::Number),
            Type::String => {
                let text = call.for_string(function)?;
                self.document.spend_on(&text).map(|()| Value::String(text))
            }
        }
    }

    fn is_in_language(&self, place: Place, wanted: &str) -> Result<bool, Exhausted> {
        for element in self.document.ancestors_or_self(place.element) {
            let node = self.document.node(element);
            self.document.spend(1 + node.attributes.len())?;
            if let Some(language) = node.attribute(XML_NAMESPACE, "lang") {
                return Ok(language.split_at_checked(wanted.len()).is_some_and(|(head, tail)| {
                    head.eq_ignore_ascii_case(wanted) && (tail.is_empty() || tail.starts_with('-'))
                }));
            }
        }
        Ok(false)
    }
}

impl<'a> Call<'a> {
    fn nodes(&self) -> Result<Vec<Place>, Exhausted> {
        match self.arguments.first() {
            Some(argument) => self.evaluator.nodes(argument, self.context),
            None => Ok(vec![self.context.place]),
        }
    }

    fn first_node(&self) -> Result<Option<Place>, Exhausted> {
        Ok(self.nodes()?.first().copied())
    }

    fn string(&self, index: usize) -> Result<Cow<'a, str>, Exhausted> {
        match self.arguments.get(index) {
            Some(argument) => self.evaluator.string(argument, self.context),
            None => self.evaluator.document.string(self.context.place),
        }
    }

    fn number(&self, index: usize) -> Result<f64, Exhausted> {
        match self.arguments.get(index) {
            Some(argument) => self.evaluator.number(argument, self.context),
            None => self.evaluator.number_at(self.context.place),
        }
    }

    fn boolean(&self) -> Result<bool, Exhausted> {
        self.arguments.first().map_or(Ok(true), |first| self.evaluator.boolean(first, self.context))
    }

    fn for_nodes(&self, function: Function) -> Result<Vec<Place>, Exhausted> {
        match function {
            Function::Current => Ok(vec![self.context.current]),
            Function::Deref => {
                self.first_node()?.map_or(Ok(Vec::new()), |place| self.evaluator.deref(place))
            }
            // Only a DTD can give an element the ID that `id` looks for.
            _ => Ok(Vec::new()),
        }
    }

    fn for_boolean(&self, function: Function) -> Result<bool, Exhausted> {
        let evaluator = self.evaluator;
        match function {
            Function::StartsWith => Ok(self.string(0)?.starts_with(&*self.string(1)?)),
            Function::Contains => Ok(self.string(0)?.contains(&*self.string(1)?)),
            Function::Boolean => self.boolean(),
            Function::Not => Ok(!self.boolean()?),
            Function::Lang => evaluator.is_in_language(self.context.place, &self.string(0)?),
            Function::ReMatch => evaluator.matches_text(&self.string(0)?, &self.string(1)?),
            Function::DerivedFrom | Function::DerivedFromOrSelf => {
                let or_self = function == Function::DerivedFromOrSelf;
                evaluator.any_derived(&self.nodes()?, &self.string(1)?, or_self)
            }
            Function::BitIsSet => match self.first_node()? {
                Some(place) => evaluator.bit_is_set(place, &self.string(1)?),
                None => Ok(false),
            },
            _ => Ok(function == Function::True),
        }
    }

    fn for_number(&self, function: Function) -> Result<f64, Exhausted> {
        let evaluator = self.evaluator;
        match function {
            Function::Last => Ok(self.context.size as f64),
            Function::Position => Ok(self.context.position as f64),
            Function::Count => Ok(self.nodes()?.len() as f64),
            Function::StringLength => Ok(self.string(0)?.chars().count() as f64),
            Function::Sum => {
                self.nodes()?.iter().try_fold(0.0, |sum, &at| Ok(sum + evaluator.number_at(at)?))
            }
            Function::Floor => self.number(0).map(f64::floor),
            Function::Ceiling => self.number(0).map(f64::ceil),
            Function::Round => self.number(0).map(number::round),
            Function::EnumValue => {
                self.first_node()?.map_or(Ok(f64::NAN), |place| evaluator.enum_value(place))
            }
            _ => self.number(0),
        }
    }

    fn for_string(&self, function: Function) -> Result<Cow<'a, str>, Exhausted> {
        let text: Result<String, Exhausted> = match function {
            Function::LocalName | Function::NamespaceUri | Function::Name => {
                return self.name(function);
            }
            Function::Concat => (0..self.arguments.len()).map(|each| self.string(each)).collect(),
            Function::SubstringBefore | Function::SubstringAfter => {
                let text = self.string(0)?;
                let (before, after) = text.split_once(&*self.string(1)?).unwrap_or_default();
                Ok(if function == Function::SubstringBefore { before } else { after }.to_owned())
            }
            Function::Substring => self.substring(),
            Function::NormalizeSpace => self.string(0).map(|text| normalize_space(&text)),
            Function::Translate => self.translate(),
            _ => return self.string(0),
        };
        text.map(Cow::Owned)
    }

    fn name(&self, function: Function) -> Result<Cow<'a, str>, Exhausted> {
        let Some(place) = self.first_node()? else { return Ok("".into()) };
        let (namespace, local) = self.evaluator.document.name(place);
        Ok(match function {
            Function::NamespaceUri => namespace.into(),
            Function::LocalName => local.into(),
            _ => match self.evaluator.document.prefix(place)? {
                "" => local.into(),
                prefix => format!("{prefix}:{local}").into(),
            },
        })
    }

    fn substring(&self) -> Result<String, Exhausted> {
        let text = self.string(0)?;
        let start = number::round(self.number(1)?);
        let end = match self.arguments.len() {
            2 => f64::INFINITY,
            _ => start + number::round(self.number(2)?),
        };
        let inside = |(index, _): &(usize, char)| (start..end).contains(&((index + 1) as f64));
        Ok(text.chars().enumerate().filter(inside).map(|(_, c)| c).collect())
    }

    fn translate(&self) -> Result<String, Exhausted> {
        let text = self.string(0)?;
        let from = self.string(1)?;
        let to = self.string(2)?;
        // Each character of the text is looked for in `from`, and then in `to`.
        self.evaluator.document.spend(text.len().saturating_mul(from.len()) / 64)?;
        let translated = |c| match from.chars().position(|each| each == c) {
            Some(index) => to.chars().nth(index),
            None => Some(c),
        };
        Ok(text.chars().filter_map(translated).collect())
    }
}

fn normalize_space(text: &str) -> String {
    let words = text.split(is_space).filter(|word| !word.is_empty());
    words.flat_map(|word| [" ", word]).skip(1).collect()
}
