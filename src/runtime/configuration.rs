//! Changing the configuration, for every management protocol.

use std::rc::Rc;
use std::sync::Arc;

use homeward_proto::access::Rights;
use homeward_proto::config::{Change, Live, Operation, Target, differences};
use homeward_system::clock;
use homeward_yang::text::quoted;
use homeward_yang::{Error, ErrorTag, ErrorType, Node, Schema};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::access_control::AccessControl;
use super::announcements::Announcements;
use super::checkpointer::{PlannedProgress, commit};
use super::datastores::Datastores;
use super::delivery::Delivery;
use super::operational::Operational;
use super::sessions::{Session, Sessions};
use crate::store::{Store, Transaction};

/// One request to change a datastore.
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

/// Carries out edits and commits. It is the only writer of the running configuration, in memory
/// and in the store, and every change to that goes through `replace_running`.
///
/// It knows no section by name: those are listed in `homeward_proto::config::sections`.
pub(crate) struct Configuration {
    /// Held from working out a change until it has been applied, so that changes have one order.
    store: Arc<Mutex<Store>>,
    schema: Rc<Schema>,
    access: Rc<AccessControl>,
    datastores: Rc<Datastores>,
    announcements: Rc<Announcements>,
    delivery: Rc<Delivery>,
    sessions: Rc<Sessions>,
    operational: Rc<Operational>,
}

/// What `Configuration` is built from.
pub(super) struct ConfigurationSetup {
    pub store: Arc<Mutex<Store>>,
    pub schema: Rc<Schema>,
    pub access: Rc<AccessControl>,
    pub datastores: Rc<Datastores>,
    pub announcements: Rc<Announcements>,
    pub delivery: Rc<Delivery>,
    pub sessions: Rc<Sessions>,
    pub operational: Rc<Operational>,
}

impl Configuration {
    pub(super) fn new(setup: ConfigurationSetup) -> Self {
        Self {
            store: setup.store,
            schema: setup.schema,
            access: setup.access,
            datastores: setup.datastores,
            announcements: setup.announcements,
            delivery: setup.delivery,
            sessions: setup.sessions,
            operational: setup.operational,
        }
    }

    /// Whether any edit has ever changed this state directory's configuration.
    pub async fn has_been_configured(&self) -> bool {
        self.store.lock().await.has_been_changed()
    }

    /// Validates, stores and applies an edit, whole or not at all. The caller must not cancel it.
    pub async fn edit(&self, author: Author<'_>, edit: Edit<'_>) -> Result<(), Error> {
        let Edit { target, config, default, test_only, guard } = edit;
        let store = self.store.clone().lock_owned().await;
        if let Some((session, _)) = author
            && !test_only
        {
            self.sessions.check_writable(session, target)?;
        }
        let attempt = |before: &Node| {
            let tree = self.datastores.read().edited_from(before, target, config, default)?;
            self.check_rights(author, before, &tree).map(|()| tree)
        };
        let before = self.datastores.read().tree(target).clone();
        if let Some(guard) = guard {
            guard(&before)?;
        }
        let tree =
            redact_error(author, &before, |before| attempt(before)).inspect_err(|refusal| {
                if let Some((_, rights)) = author {
                    rights.note_refused_write(refusal);
                }
            })?;
        match (target, test_only) {
            (Target::Running, false) => return self.replace_running(store, author, tree).await,
            (Target::Running, true) => _ = self.validate(author, &tree)?,
            (Target::Candidate, false) => self.datastores.set_candidate(Some(tree)),
            (Target::Candidate, true) => {}
        }
        Ok(())
    }

    /// RFC 6241 8.3.4.1. The caller must not cancel it.
    pub async fn commit(&self, session: &Session, rights: &Rights) -> Result<(), Error> {
        let store = self.store.clone().lock_owned().await;
        for target in Target::ALL {
            self.sessions.check_writable(session, target)?;
        }
        let author = Some((session, rights));
        let tree = self.datastores.read().tree(Target::Candidate).clone();
        let checked = self.check_rights(author, self.datastores.read().running(), &tree);
        checked.inspect_err(|refusal| rights.note_refused_write(refusal))?;
        self.replace_running(store, author, tree).await
    }

    /// RFC 6241 8.3.4.2.
    pub async fn discard_changes(&self, session: &Session) -> Result<(), Error> {
        let _order = self.store.lock().await;
        self.sessions.check_writable(session, Target::Candidate)?;
        self.datastores.set_candidate(None);
        Ok(())
    }

    /// RFC 6241 7.5. It waits for an edit that is under way.
    pub async fn lock(&self, session: &Session, target: Target) -> Result<(), Error> {
        let _order = self.store.lock().await;
        self.sessions.lock(session, target)
    }

    /// Validates `tree` as the next running configuration.
    pub fn validate(&self, author: Author<'_>, tree: &Rc<Node>) -> Result<Change, Error> {
        redact_error(author, tree, |tree| self.datastores.read().validate(tree.clone()))
    }

    fn check_rights(&self, author: Author<'_>, before: &Node, tree: &Node) -> Result<(), Error> {
        let Some((_, rights)) = author else { return Ok(()) };
        rights.check_changes(&differences(&self.schema.root, before, tree))
    }

    /// Makes `tree` the running configuration: validates, prepares, stores, applies and announces.
    /// A failure before `apply` drops the change, and leaves everything as it was.
    async fn replace_running(
        &self,
        store: OwnedMutexGuard<Store>,
        author: Author<'_>,
        tree: Rc<Node>,
    ) -> Result<(), Error> {
        let before = self.datastores.read().running().clone();
        let mut change = self.validate(author, &tree)?;
        let changes_anything = !change.entries.is_empty();
        let (transaction, progress) = self.prepare(&mut change)?;
        let _order = commit(store, transaction).await.map_err(not_stored)?;
        self.apply(change, &progress);
        if changes_anything {
            self.announce(author, &before, &tree);
        }
        Ok(())
    }

    /// Has each section prepare the change. Returns all that must be stored for it, and the cursors
    /// that its subscriptions start from.
    fn prepare(&self, change: &mut Change) -> Result<(Transaction, PlannedProgress), Error> {
        self.delivery.inspect(|publisher| {
            self.datastores.read().prepare_sections(change, publisher)?;
            let mut transaction = Transaction::default();
            for (key, xml) in change.entries.drain(..) {
                transaction.config(&key, xml);
            }
            let progress = PlannedProgress::plan(change, publisher, &mut transaction);
            Ok((transaction, progress))
        })
    }

    /// Commits a stored change, and has each section put it into effect.
    fn apply(&self, change: Change, progress: &PlannedProgress) {
        self.operational.changing(|| {
            self.datastores.commit(&change, self.sessions.is_locked(Target::Candidate));
            self.delivery.update(|publisher, now| {
                self.access.update_policy(|policy| {
                    let mut live = Live { publisher, policy, progress, now };
                    self.datastores.read().apply(change, &mut live);
                });
            });
        });
    }

    fn announce(&self, author: Author<'_>, before: &Node, after: &Node) {
        self.datastores.set_last_edited(clock::wall());
        let session = author.map(|(session, _)| session);
        if let Some(Session { id, client, .. }) = session {
            log::info!("session {id}: user {} edited the configuration", quoted(&client.user.name));
        }
        self.announcements
            .configuration_changed(session, &differences(&self.schema.root, before, after));
    }
}

fn not_stored(error: anyhow::Error) -> Error {
    log::error!("an edit was refused because it cannot be stored: {error:#}");
    let message = format!("the configuration cannot be stored, so nothing has changed: {error:#}");
    Error::new(ErrorType::Application, ErrorTag::OperationFailed, message)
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
