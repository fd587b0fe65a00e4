//! The configuration of headers (draft-ietf-netconf-notification-messages-04 section 5).

use super::builder::In;
use crate::schema::module;
use crate::{Definition, Name, Type};

const NM: In = In(module::NM);

const MESSAGE_HEADERS: usize = 5;
/// Those from `MESSAGE_HEADERS` on derive from the one before them.
const HEADERS: &[Name] = &[
    Name::new(module::NM, "message-id"),
    Name::new(module::NM, "message-generator-id"),
    Name::new(module::NM, "message-signature"),
    Name::new(module::NM, "message-integrity-evidence"),
    Name::new(module::NM, "optional-notification-header"),
    Name::new(module::NM, "notification-time"),
    Name::new(module::NM, "notification-id"),
    Name::new(module::NM, "observation-domain-id"),
    Name::new(module::NM, "notification-signature"),
    Name::new(module::NM, "notification-integrity-evidence"),
];

pub(super) fn nodes() -> Vec<Definition> {
    let specific = vec![
        NM.leaf("yang-module", Type::Identifier),
        NM.leaf("yang-notification-name", Type::Identifier),
        NM.leaf_list(
            "additional-notification-headers",
            Type::Identity(&HEADERS[MESSAGE_HEADERS..]),
        ),
    ];
    let children = vec![
        NM.leaf_list("additional-headers", Type::Identity(HEADERS)),
        NM.list("yang-notification-specific-default", 2, specific),
    ];
    vec![NM.container("additional-default-headers", children)]
}

pub(super) fn identities() -> impl Iterator<Item = (Name, Vec<Name>)> {
    HEADERS.iter().enumerate().map(|(index, name)| {
        let base = match index {
            ..MESSAGE_HEADERS => Name::new(module::NM, "optional-header"),
            _ => HEADERS[MESSAGE_HEADERS - 1].clone(),
        };
        (name.clone(), vec![base])
    })
}
