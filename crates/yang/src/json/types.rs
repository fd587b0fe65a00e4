//! Which JSON type each YANG type has (RFC 7951 section 6), and checking an event for that.

use std::collections::BTreeSet;

use super::read::{name_of, to_node};
use super::text::Json;
use crate::data::conform::ValidationError;
use crate::{Definition, Kind, Name, Schema, Type};

/// The JSON type of a value (RFC 7951 section 6).
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum JsonType {
    Number,
    Boolean,
    Empty,
    String,
}

impl JsonType {
    /// `of` must not be a union: pick its member first.
    pub(super) fn of(of: &Type) -> Self {
        match of.referred() {
            Type::Unsigned { max, .. } if *max <= u32::MAX.into() => Self::Number,
            Type::Number(numbers) if !numbers.is_wide => Self::Number,
            Type::Boolean => Self::Boolean,
            Type::Empty => Self::Empty,
            _ => Self::String,
        }
    }
}

/// The check that each value of an event has the JSON type that its module asks for. It works on
/// the JSON, because a tree holds every value as text.
pub struct TypeCheck<'a> {
    schema: &'a Schema,
    /// Whether the JSON can be made again from the XML.
    pub survives_xml: bool,
}

impl<'a> TypeCheck<'a> {
    /// `event` is an object whose one member has been through `Schema::conform`.
    pub fn check(event: &Json, schema: &'a Schema) -> Result<Self, ValidationError> {
        let mut check = Self { schema, survives_xml: true };
        check.members(&schema.root, event)?;
        Ok(check)
    }

    fn members(&mut self, parent: &Definition, object: &Json) -> Result<(), ValidationError> {
        let Json::Object(members) = object else {
            return Err(String::from("it must be a JSON object").into());
        };
        let mut seen = BTreeSet::new();
        for (member, value) in members {
            let name = name_of(member, &parent.name.namespace, self.schema)?;
            if !seen.insert(name.clone()) {
                return Err(format!("{name} is given twice").into());
            }
            let Some(definition) = parent.child(&name) else { continue };
            let checked = match (&definition.kind, value) {
                (Kind::List { .. }, Json::Array(items)) => {
                    items.iter().try_for_each(|item| self.members(definition, item))
                }
                (Kind::LeafList(of), Json::Array(items)) => {
                    items.iter().try_for_each(|item| self.value(&name, of, item))
                }
                (Kind::List { .. } | Kind::LeafList(_), _) => {
                    Err(String::from("it must be a JSON array, even with one entry").into())
                }
                (Kind::Container | Kind::Notification, _) => self.members(definition, value),
                (Kind::Leaf(of), _) => self.value(&name, of, value),
                (Kind::Anydata, _) => {
                    self.survives_xml = false;
                    Ok(())
                }
            };
            checked.map_err(|error| error.within(&name, String::new()))?;
        }
        Ok(())
    }

    fn value(&mut self, name: &Name, of: &Type, value: &Json) -> Result<(), ValidationError> {
        let given = match value {
            Json::Number(_) => Some(JsonType::Number),
            Json::Boolean(_) => Some(JsonType::Boolean),
            Json::String(_) => Some(JsonType::String),
            Json::Array(items) if *items == [Json::Null] => Some(JsonType::Empty),
            Json::Array(_) => return Err(String::from("it must be one value, not an array").into()),
            Json::Null | Json::Object(_) => None,
        };
        let leaf = to_node(name, value, self.schema)?;
        let allowed: Vec<_> = of.members_for(&leaf, self.schema).map(JsonType::of).collect();
        // RFC 7951 6.10: in a union, the JSON type has a say in which member is meant.
        self.survives_xml &= allowed.first() == given.as_ref();
        if allowed.iter().any(|json_type| Some(*json_type) == given) {
            return Ok(());
        }
        let expected = match allowed.first() {
            Some(JsonType::Number) => "a JSON number",
            Some(JsonType::Boolean) => "true or false, without quotes",
            Some(JsonType::Empty) => "[null]",
            Some(JsonType::String) | None => "a JSON string",
        };
        Err(format!("it must be {expected} (RFC 7951 section 6)").into())
    }
}
