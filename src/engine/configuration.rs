//! Reading and changing the configuration, for every management protocol.

use std::cell::Ref;
use std::rc::Rc;

use super::progress::{commit, note_conclusion, note_cursor};
use super::{Engine, SessionId, Stream};
use crate::base::text::quoted;
use crate::base::time::{Now, Timestamp};
use crate::datastore::model::SubscriptionId;
use crate::datastore::{Change, Datastore, Operation};
use crate::publisher::{Cursor, ResetError};
use crate::store::Transaction;
use crate::yang::module::SN;
use crate::yang::{Error, ErrorTag, ErrorType, Node};

impl Engine {
    pub fn datastore(&self) -> Ref<'_, Datastore> {
        self.datastore.borrow()
    }

    /// The running configuration together with all state.
    pub fn operational(&self) -> Node {
        let datastore = self.datastore();
        let streams = Node::new(SN, "streams").with_all(self.streams.iter().map(Stream::report));
        let mut root = datastore.running().shallow().with(streams);
        for top in &datastore.running().children {
            root.children.push(if top.name.is(SN, "subscriptions") {
                Rc::new(self.publisher.borrow().report(top, Now::read()))
            } else {
                top.clone()
            });
        }
        root.with_all(datastore.schema().library())
    }

    /// Validates, stores and applies an edit, whole or not at all. The caller must not cancel it.
    pub async fn edit(
        &self,
        session: SessionId,
        config: &Node,
        default: Operation,
    ) -> Result<(), Error> {
        let store = self.store.clone().lock_owned().await;
        self.sessions.borrow().check_writable(session)?;
        let mut change = self.datastore().prepare(config, default)?;
        let (transaction, cursors) = self.transaction_for(&mut change);
        let _order = commit(store, transaction).await.map_err(|error| {
            log::error!("an edit was refused because it cannot be stored: {error:#}");
            let message =
                format!("the configuration cannot be stored, so nothing has changed: {error:#}");
            Error::new(ErrorType::Application, ErrorTag::OperationFailed, message)
        })?;
        self.datastore.borrow_mut().commit(&change);
        self.update(|publisher, now| {
            change.deleted.into_iter().for_each(|id| publisher.delete(id));
            for (subscription, planned) in change.configured.into_iter().zip(cursors) {
                let cursor = |name: &str| {
                    planned.iter().find(|each| each.receiver == name)?.position.clone()
                };
                publisher.configure(subscription, &cursor, None, now);
            }
        });
        Ok(())
    }

    /// All that a change stores, and the cursors planned for each configured subscription.
    fn transaction_for(&self, change: &mut Change) -> (Transaction, Vec<Vec<Cursor>>) {
        let (publisher, mut transaction) = (self.publisher.borrow(), Transaction::default());
        for (key, xml) in change.entries.drain(..) {
            transaction.config(&key, xml);
        }
        for &id in &change.deleted {
            note_conclusion(&mut transaction, id, None);
            publisher
                .plan_cursors(id, None)
                .iter()
                .for_each(|cursor| note_cursor(&mut transaction, cursor));
        }
        let mut planned = Vec::new();
        for subscription in &change.configured {
            let terms = &subscription.terms;
            let standing = publisher
                .conclusion(terms.id)
                .filter(|reached| Some(reached.stop_time) == terms.stop_time);
            note_conclusion(&mut transaction, terms.id, standing);
            let cursors = publisher.plan_cursors(terms.id, Some(subscription));
            cursors.iter().for_each(|cursor| note_cursor(&mut transaction, cursor));
            planned.push(cursors);
        }
        (transaction, planned)
    }

    /// The `reset` action. Returns when it happened.
    pub fn reset(&self, id: SubscriptionId, receiver: &str) -> Result<Timestamp, Error> {
        self.update(|publisher, now| publisher.reset(id, receiver).map(|()| now.wall)).map_err(
            |error| match error {
                ResetError::NoSubscription => Error::data(
                    ErrorTag::DataMissing,
                    &id.path(),
                    format!("there is no subscription {id}"),
                ),
                ResetError::NoReceiver => {
                    let message = format!("subscription {id} has no receiver {}", quoted(receiver));
                    Error::data(ErrorTag::DataMissing, &id.receiver_path(receiver), message)
                }
                ResetError::NotValid(state) => {
                    let message = format!(
                        "only a valid subscription's receivers can be reset, and {id} is {state}"
                    );
                    Error::data(ErrorTag::OperationFailed, &id.path(), message)
                }
            },
        )
    }
}
