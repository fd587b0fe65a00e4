//! Changing the configuration, for every management protocol.

use std::cell::Ref;
use std::rc::Rc;

use homeward_proto::access::Rights;
use homeward_proto::config::{Change, Datastore, Operation, Target, differences};
use homeward_proto::model::SubscriptionId;
use homeward_proto::publisher::{Cursor, ResetError};
use homeward_system::clock;
use homeward_yang::text::quoted;
use homeward_yang::time::Timestamp;
use homeward_yang::{Error, ErrorTag, ErrorType, Node};
use tokio::sync::OwnedMutexGuard;

use super::progress::{commit, note_conclusion, note_cursor};
use super::{Engine, Session, announcements};
use crate::store::{Store, Transaction};

pub(crate) struct Edit<'a> {
    pub target: Target,
    /// The edit is this node's children.
    pub config: &'a Node,
    pub default: Operation,
    pub test_only: bool,
    /// It sees the target just before the edit, with no other edit between, and may refuse.
    pub guard: Option<Guard<'a>>,
}

type Guard<'a> = &'a dyn Fn(&Rc<Node>) -> Result<(), Error>;

impl<'a> Edit<'a> {
    pub fn new(target: Target, config: &'a Node, default: Operation) -> Self {
        Self { target, config, default, test_only: false, guard: None }
    }
}

/// Who asks for a change; `None` is the agent itself.
type Author<'a> = Option<(&'a Session, &'a Rights)>;

impl Engine {
    pub fn datastore(&self) -> Ref<'_, Datastore> {
        self.datastore.borrow()
    }

    #[cfg(feature = "restconf")]
    pub fn last_edited(&self) -> Timestamp {
        self.edited.get()
    }

    /// Whether any edit has ever changed this state directory's configuration.
    pub async fn has_been_configured(&self) -> bool {
        self.store.lock().await.has_been_changed()
    }

    /// Validates, stores and applies an edit, whole or not at all. The caller must not cancel it.
    pub async fn edit(&self, author: Author<'_>, edit: Edit<'_>) -> Result<(), Error> {
        let Edit { target, config, default, test_only, guard } = edit;
        let store = self.store.clone().lock_owned().await;
        if let (Some((session, _)), false) = (author, test_only) {
            self.sessions.borrow().check_writable(session, target)?;
        }
        let attempt = |before: &Node| {
            let tree = self.datastore().applied(before, target, config, default)?;
            self.check_rights(author, before, &tree).map(|()| tree)
        };
        let before = self.datastore().tree(target).clone();
        guard.into_iter().try_for_each(|guard| guard(&before))?;
        let tree =
            redact_error(author, &before, |before| attempt(before)).inspect_err(|refusal| {
                if let Some((_, rights)) = author {
                    rights.note_refused_write(refusal);
                }
            })?;
        match (target, test_only) {
            (Target::Running, false) => return self.install(store, author, tree).await,
            (Target::Running, true) => _ = self.validate(author, &tree)?,
            (Target::Candidate, false) => self.datastore.borrow_mut().set_candidate(Some(tree)),
            (Target::Candidate, true) => {}
        }
        Ok(())
    }

    /// RFC 6241 8.3.4.1. The caller must not cancel it.
    pub async fn commit(&self, session: &Session, rights: &Rights) -> Result<(), Error> {
        let store = self.store.clone().lock_owned().await;
        Target::ALL
            .into_iter()
            .try_for_each(|target| self.sessions.borrow().check_writable(session, target))?;
        let author = Some((session, rights));
        let tree = self.datastore().tree(Target::Candidate).clone();
        let checked = self.check_rights(author, self.datastore().running(), &tree);
        checked.inspect_err(|refusal| rights.note_refused_write(refusal))?;
        self.install(store, author, tree).await
    }

    /// RFC 6241 8.3.4.2.
    pub async fn discard_changes(&self, session: &Session) -> Result<(), Error> {
        let _order = self.store.lock().await;
        self.sessions.borrow().check_writable(session, Target::Candidate)?;
        self.datastore.borrow_mut().set_candidate(None);
        Ok(())
    }

    /// Validates `tree` as the next running configuration.
    pub fn validate(&self, author: Author<'_>, tree: &Rc<Node>) -> Result<Change, Error> {
        redact_error(author, tree, |tree| self.datastore().validate(tree.clone()))
    }

    fn check_rights(&self, author: Author<'_>, before: &Node, tree: &Node) -> Result<(), Error> {
        let Some((_, rights)) = author else { return Ok(()) };
        rights.check_changes(&differences(&self.schema.root, before, tree))
    }

    /// Makes `tree` the running configuration.
    async fn install(
        &self,
        store: OwnedMutexGuard<Store>,
        author: Author<'_>,
        tree: Rc<Node>,
    ) -> Result<(), Error> {
        let before = self.datastore().running().clone();
        let mut change = self.validate(author, &tree)?;
        let mut ids = change.configured.iter().map(|subscription| subscription.params.id);
        if let Some(id) = ids.find(|id| self.publisher.borrow().is_dynamic(*id)) {
            let message = format!(
                "a dynamic subscription has the id {id}; ids below 2147483648 are kept for configuration"
            );
            return Err(Error::data(ErrorTag::InUse, &id.path(), message));
        }
        let changes_anything = !change.entries.is_empty();
        let (transaction, cursors) = self.transaction_for(&mut change);
        let _order = commit(store, transaction).await.map_err(|error| {
            log::error!("an edit was refused because it cannot be stored: {error:#}");
            let message =
                format!("the configuration cannot be stored, so nothing has changed: {error:#}");
            Error::new(ErrorType::Application, ErrorTag::OperationFailed, message)
        })?;
        let is_locked = self.sessions.borrow().locks[Target::Candidate as usize].is_some();
        self.changing(|| {
            self.datastore.borrow_mut().commit(&change, is_locked);
            self.update(|publisher, now| {
                for id in change.deleted {
                    publisher.delete(id);
                }
                publisher.use_envelope(self.datastore().has_envelope(), now);
                for (subscription, planned) in change.configured.into_iter().zip(cursors) {
                    let cursor = |name: &str| {
                        planned.iter().find(|each| each.receiver == name)?.position.clone()
                    };
                    publisher.configure(subscription, &cursor, None, now);
                }
                if change.access_rules_changed {
                    publisher.set_policy(publisher.policy().under(&tree));
                }
                if change.access_rules_changed || !change.filters.is_empty() {
                    publisher
                        .review_named_filters(&|params, rights| self.named_filter(params, rights));
                }
            });
        });
        if changes_anything {
            self.edited.set(clock::wall());
            let session = author.map(|(session, _)| session);
            if let Some(Session { id, client, .. }) = session {
                log::info!(
                    "session {id}: user {} edited the configuration",
                    quoted(&client.user.name)
                );
            }
            self.announcements.push(announcements::config_change(
                session,
                &differences(&self.schema.root, &before, &tree),
            ));
        }
        Ok(())
    }

    /// All that a change stores, and the cursors planned for each configured subscription.
    fn transaction_for(&self, change: &mut Change) -> (Transaction, Vec<Vec<Cursor>>) {
        let publisher = self.publisher.borrow();
        let mut transaction = Transaction::default();
        for (key, xml) in change.entries.drain(..) {
            transaction.config(&key, xml);
        }
        for &id in &change.deleted {
            note_conclusion(&mut transaction, id, None);
            for receiver in publisher.receivers_removed_by(id, None) {
                transaction.losses(id.0, receiver, None);
            }
            for cursor in publisher.plan_cursors(id, None).iter() {
                note_cursor(&mut transaction, cursor);
            }
        }
        let mut planned = Vec::new();
        for subscription in &change.configured {
            let params = &subscription.params;
            let standing = publisher
                .conclusion(params.id)
                .filter(|reached| Some(reached.stop_time) == params.stop_time);
            note_conclusion(&mut transaction, params.id, standing);
            for receiver in publisher.receivers_removed_by(params.id, Some(subscription)) {
                transaction.losses(params.id.0, receiver, None);
            }
            let cursors = publisher.plan_cursors(params.id, Some(subscription));
            for cursor in cursors.iter() {
                note_cursor(&mut transaction, cursor);
            }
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

/// Runs `check` on `tree`. A refusal tells only what follows from the part of `tree` that the
/// author may read (RFC 8341 3.2.5).
fn redact_error<T>(
    author: Author<'_>,
    tree: &Rc<Node>,
    check: impl Fn(&Rc<Node>) -> Result<T, Error>,
) -> Result<T, Error> {
    check(tree).map_err(|error| match author.map(|(_, rights)| rights.readable(tree)) {
        Some(visible) if visible != **tree => check(&visible.into()).err().unwrap_or_else(|| {
            let message = "this is refused because of data that the user may not read";
            Error::new(ErrorType::Application, ErrorTag::AccessDenied, message)
        }),
        _ => error,
    })
}
