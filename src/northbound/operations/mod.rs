//! The operations layer (RFC 6241 section 7, and the RPCs of the modules): it checks a request's
//! rights and parameters, and calls the runtime. It knows no framing and no transport.

mod datastores;
mod parameters;
mod push;
mod subscriptions;

use std::rc::Rc;

use homeward_proto::access::Rights;
use homeward_proto::model::Encoding;
use homeward_yang::schema::drafts;
use homeward_yang::schema::module::{
    HAS_PUSH, HW, MONITORING, NETCONF, NMDA, NOTIFICATION, SN, YANG, YP,
};
use homeward_yang::text::quoted;
use homeward_yang::{Error, ErrorTag, Name, Node};

use crate::runtime::{Engine, Session, SessionId, TerminationReason};
use parameters::Parameters;

/// What an operation returns. An empty list stands for `<ok/>`.
pub(crate) type Output = Result<Vec<Rc<Node>>, Error>;

/// The session that a request came on, and its user's rights at that moment (RFC 8341 3.4). NETCONF
/// and RESTCONF make one for each request, and call `perform`.
pub(crate) struct Caller<'a> {
    engine: &'a Engine,
    session: &'a Session,
    rights: Rights,
    /// The encoding of the request, which a new subscription takes by default.
    pub encoding: Encoding,
    /// The URI at which a subscription that this request establishes is to be fetched (RFC 8650).
    pub uri: Option<String>,
}

impl<'a> Caller<'a> {
    pub fn new(engine: &'a Engine, session: &'a Session) -> Self {
        Self {
            engine,
            session,
            rights: engine.access.rights(&session.client.user),
            encoding: Encoding::Xml,
            uri: None,
        }
    }

    pub async fn perform(&self, operation: &Node) -> Output {
        let engine = self.engine;
        let session = self.session;
        // `known` lists the names of the operation's parameters, separated by spaces.
        let with = |known| {
            self.rights
                .check_operation(&operation.name)
                .and_then(|()| Parameters::of(operation, known))
        };
        match (&*operation.name.namespace, &*operation.name.local) {
            (NETCONF, "get") => return self.get(&with("filter")?).await,
            (NETCONF, "get-config") => return self.get_config(&with("source filter")?),
            (NMDA, "get-data") => {
                return self.get_data(&with(
                    "datastore subtree-filter xpath-filter config-filter max-depth with-defaults with-origin",
                )?).await;
            }
            (NETCONF, "edit-config") => {
                self.edit_config(&with(
                    "target default-operation test-option error-option config",
                )?)
                .await?;
            }
            (NMDA, "edit-data") => {
                self.edit_data(&with("datastore default-operation config")?).await?
            }
            (NETCONF, "copy-config") => self.copy_config(&with("target source")?).await?,
            (NETCONF, "delete-config") => {
                let target = with("target")?.target("target")?.name();
                return Err(Error::protocol(
                    ErrorTag::InvalidValue,
                    format!("{target} cannot be deleted (RFC 6241 7.4)"),
                ));
            }
            (NETCONF, "validate") => self.validate(&with("source")?)?,
            (NETCONF, "commit") => {
                with("")?;
                engine.configuration.commit(session, &self.rights).await?;
            }
            (NETCONF, "discard-changes") => {
                with("")?;
                engine.configuration.discard_changes(session).await?;
            }
            (NETCONF, "lock") => {
                engine.configuration.lock(session, with("target")?.target("target")?).await?
            }
            (NETCONF, "unlock") => {
                engine.sessions.unlock(session, with("target")?.target("target")?)?
            }
            (NETCONF, "close-session") => {
                with("").map(|_| session.termination_reason.set(TerminationReason::Closed))?
            }
            (NETCONF, "kill-session") => engine
                .sessions
                .kill(SessionId(with("session-id")?.number("session-id")?), session.id)?,
            (MONITORING, "get-schema") => {
                return self.get_schema(&with("identifier version format")?).await;
            }
            (SN, "establish-subscription") => return self.establish(operation).await,
            (SN, "modify-subscription") => self.modify(operation).await?,
            (YP, "resync-subscription") if HAS_PUSH => {
                engine.subscriptions.resync(session, with("id")?.subscription("id")?)?
            }
            (SN, "delete-subscription") => {
                engine.subscriptions.cancel(session, with("id")?.subscription("id")?)?
            }
            (SN, "kill-subscription") => {
                engine.subscriptions.kill(with("id")?.subscription("id")?)?
            }
            (NOTIFICATION, "create-subscription") => _ = self.create_subscription(operation)?,
            (YANG, "action") => return self.reset(operation),
            (HW, "acknowledge") => self.acknowledge(&with("count")?)?,
            (namespace, local) => {
                let advice = drafts::advice(&Name::new(NETCONF, "rpc"), &operation.name);
                let message = format!(
                    "the agent has no operation {} in {}{advice}",
                    quoted(local),
                    quoted(namespace)
                );
                return Err(Error::protocol(ErrorTag::OperationNotSupported, message));
            }
        }
        Ok(Vec::new())
    }

    async fn get_schema(&self, parameters: &Parameters<'_>) -> Output {
        let is_yang = |format: &&Node| {
            format.value() == "yang" || format.qualified_value() == Some((MONITORING, "yang"))
        };
        if let Some(format) = parameters.optional("format").filter(|format| !is_yang(format)) {
            return Err(parameters.invalid(format, "yang"));
        }
        let revision =
            parameters.optional("version").map(Node::value).filter(|date| !date.is_empty());
        let text = self
            .engine
            .library
            .module_text(parameters.required("identifier")?.value(), revision)
            .await?;
        Ok(vec![Node::leaf(MONITORING, "data", text).into()])
    }
}
