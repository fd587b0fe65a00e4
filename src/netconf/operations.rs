//! The operations layer (RFC 6241 section 7, RFC 7950 7.15.2).

use std::cell::Cell;
use std::rc::Rc;

use super::parameters::Parameters;
use crate::access::User;
use crate::base::text::quoted;
use crate::datastore::Operation;
use crate::datastore::model::SubscriptionId;
use crate::engine::{Engine, SessionId};
use crate::filter::subtree;
use crate::publisher::LinkId;
use crate::yang::module::{HW, NETCONF, SN, YANG};
use crate::yang::{Error, ErrorTag, Name, Node, Path};

/// The session that a request came on.
pub(super) struct Caller<'a> {
    pub engine: &'a Engine,
    pub id: SessionId,
    pub user: &'a User,
    /// Set on a call-home session.
    pub link: Option<LinkId>,
    /// The peer has sent `close-session`.
    pub closed: Cell<bool>,
}

impl Caller<'_> {
    /// Returns the operation's output; none stands for `<ok/>`.
    pub async fn perform(&self, operation: &Node) -> Result<Vec<Rc<Node>>, Error> {
        let parameters = |known| Parameters::of(operation, known);
        let privileged = |known| self.check_may_write(operation).and_then(|()| parameters(known));
        match (&*operation.name.namespace, &*operation.name.local) {
            (NETCONF, "get") => {
                return self.retrieve(&self.engine.operational(), &parameters(&["filter"])?);
            }
            (NETCONF, "get-config") => {
                let parameters = parameters(&["source", "filter"])?;
                parameters.running("source")?;
                return self.retrieve(self.engine.datastore().running(), &parameters);
            }
            (NETCONF, "edit-config") => {
                self.edit(&privileged(&[
                    "target",
                    "default-operation",
                    "test-option",
                    "error-option",
                    "config",
                ])?)
                .await?;
            }
            (NETCONF, "copy-config") => self.copy(&privileged(&["target", "source"])?).await?,
            (NETCONF, "delete-config") => {
                privileged(&["target"])?.running("target")?;
                return Err(Error::protocol(
                    ErrorTag::InvalidValue,
                    "running cannot be deleted (RFC 6241 7.4)",
                ));
            }
            (NETCONF, "validate") => {
                if let Some(config) = source_config(&parameters(&["source"])?)? {
                    self.engine.datastore().prepare(config, Operation::Replace)?;
                }
            }
            (NETCONF, "lock") => {
                privileged(&["target"])?.running("target")?;
                self.engine.lock(self.id).await?;
            }
            (NETCONF, "unlock") => {
                privileged(&["target"])?.running("target")?;
                self.engine.unlock(self.id)?;
            }
            (NETCONF, "close-session") => parameters(&[]).map(|_| self.closed.set(true))?,
            (NETCONF, "kill-session") => {
                self.engine
                    .kill(SessionId(privileged(&["session-id"])?.number("session-id")?), self.id)?;
            }
            (YANG, "action") => {
                return self.check_may_write(operation).and_then(|()| self.reset(operation));
            }
            (HW, "acknowledge") => self.acknowledge(&parameters(&["count"])?)?,
            (namespace, local) => {
                let message = format!(
                    "the agent has no operation {} in {}",
                    quoted(local),
                    quoted(namespace)
                );
                return Err(Error::protocol(ErrorTag::OperationNotSupported, message));
            }
        }
        Ok(Vec::new())
    }

    fn check_may_write(&self, operation: &Node) -> Result<(), Error> {
        if self.user.may_write() {
            return Ok(());
        }
        let message = format!(
            "the user {} may only read; {} is for admin",
            quoted(&self.user.name),
            operation.name
        );
        let path = Path::default().child(&Name::new(NETCONF, "rpc")).child(&operation.name);
        Err(Error::protocol(ErrorTag::AccessDenied, message).at(&path))
    }

    fn retrieve(&self, root: &Node, parameters: &Parameters<'_>) -> Result<Vec<Rc<Node>>, Error> {
        let children = match parameters.optional("filter") {
            None => root.children.clone(),
            Some(filter) => {
                let kind = filter.attribute("", "type").or(filter.attribute(NETCONF, "type"));
                if let Some(kind) = kind.filter(|kind| kind.trim() != "subtree") {
                    let message = format!(
                        "the filter's type is {}, and only subtree is supported",
                        quoted(kind)
                    );
                    let error = Error::protocol(ErrorTag::BadAttribute, message)
                        .bad_attribute("type", "filter");
                    return Err(error.at(&parameters.path().child(&filter.name)));
                }
                subtree::select(root, &self.engine.datastore().schema().root, filter).map_err(
                    |_| {
                        Error::protocol(
                            ErrorTag::ResourceDenied,
                            "the filter takes too many steps; ask for less at a time",
                        )
                    },
                )?
            }
        };
        Ok(vec![Rc::new(Node { children, ..Node::new(NETCONF, "data") })])
    }

    async fn edit(&self, parameters: &Parameters<'_>) -> Result<(), Error> {
        parameters.running("target")?;
        let defaults = [
            ("merge", Operation::Merge),
            ("replace", Operation::Replace),
            ("none", Operation::None),
        ];
        let default = parameters.choice("default-operation", defaults)?;
        // Running is always valid (RFC 7950 8.3.3), so `set` is tested too; and since an edit
        // applies whole or not at all, every error option comes to `rollback-on-error`.
        let test_only = parameters.choice(
            "test-option",
            [("test-then-set", false), ("set", false), ("test-only", true)],
        )?;
        parameters.choice(
            "error-option",
            [("stop-on-error", ()), ("continue-on-error", ()), ("rollback-on-error", ())],
        )?;
        let config = parameters.required("config")?;
        if test_only {
            return self.engine.datastore().prepare(config, default).map(drop);
        }
        self.apply(config, default).await
    }

    async fn copy(&self, parameters: &Parameters<'_>) -> Result<(), Error> {
        parameters.running("target")?;
        match source_config(parameters)? {
            Some(config) => self.apply(config, Operation::Replace).await,
            None => Err(Error::protocol(
                ErrorTag::InvalidValue,
                "the source and the target are both running",
            )),
        }
    }

    async fn apply(&self, config: &Node, default: Operation) -> Result<(), Error> {
        self.engine.edit(Some(self.id), config, default).await?;
        log::info!(
            "session {}: user {} edited the configuration",
            self.id,
            quoted(&self.user.name)
        );
        Ok(())
    }

    /// `reset` (RFC 8639 2.5.5) is the only action.
    fn reset(&self, action: &Node) -> Result<Vec<Rc<Node>>, Error> {
        let top = match action.children.as_slice() {
            [top] if top.name.is(SN, "subscriptions") => top,
            _ => {
                let message =
                    "the only action is /subscriptions/subscription/receivers/receiver/reset";
                return Err(Error::protocol(ErrorTag::OperationNotSupported, message));
            }
        };
        let subscriptions = Parameters::at(top, &Path::default(), &["subscription"])?;
        let subscription = subscriptions.inner("subscription", &["id", "receivers"])?;
        let receiver = subscription
            .inner("receivers", &["receiver"])?
            .inner("receiver", &["name", "reset"])?;
        receiver.inner("reset", &[])?;
        let time = self.engine.reset(
            SubscriptionId(subscription.number("id")?),
            receiver.required("name")?.value(),
        )?;
        Ok(vec![Rc::new(Node::leaf(SN, "time", time))])
    }

    fn acknowledge(&self, parameters: &Parameters<'_>) -> Result<(), Error> {
        let count = parameters.number("count")?;
        let link = self.link.ok_or_else(|| {
            Error::protocol(
                ErrorTag::OperationFailed,
                "acknowledge is for a session that the agent called home on",
            )
        })?;
        self.engine.acknowledge(link, count).map_err(|sent| {
            let message = format!(
                "the count is {count}, but this session has been sent only {sent} notifications"
            );
            Error::data(
                ErrorTag::InvalidValue,
                &parameters.path().child(&Name::new(HW, "count")),
                message,
            )
        })
    }
}

/// The `<config>` in a `<source>`, or `None` if that names running.
fn source_config<'a>(parameters: &Parameters<'a>) -> Result<Option<&'a Node>, Error> {
    let config = parameters.inner("source", &["running", "config"])?.optional("config");
    match config {
        Some(_) => parameters.inner("source", &["config"]).map(|_| config),
        None => parameters.running("source").map(|()| None),
    }
}
