//! The built-in schema: the nodes that the agent itself implements, a file a subject.
//!
//! `tests/data/schema.txt` is this table as text. A unit test holds the file against the table,
//! and an interoperability test holds it against the modules as pyang compiles them.

mod access;
mod builder;
mod discovery;
mod events;
mod headers;
mod interfaces;
pub(crate) mod messages;
mod push;
mod subscriptions;

use super::definition::Schema;
use builder::In;

impl Schema {
    pub fn builtin() -> Self {
        let parts = [
            subscriptions::nodes(),
            headers::nodes(),
            access::nodes(),
            discovery::nodes(),
            events::nodes(),
            messages::notifications(),
            push::tops(),
        ];
        let identities =
            subscriptions::identities().chain(headers::identities()).chain(discovery::identities());
        let tops: Vec<_> = parts.into_iter().flatten().collect();
        Self {
            own_tops: tops.len(),
            root: In("").container("", tops),
            identities: identities.collect(),
            modules: super::module::MODULES.into(),
        }
    }
}
