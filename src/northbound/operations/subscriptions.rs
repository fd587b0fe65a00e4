//! The subscription RPCs (RFC 8639 2.4, RFC 5277), the `reset` action, and `hw:acknowledge`.

use homeward_proto::config::FilterKind;
use homeward_proto::model::{Dscp, Encoding, SubscriptionId, SubscriptionKind, SubscriptionParams};
use homeward_yang::filter::Selection;
use homeward_yang::schema::module::{HAS_PUSH, HW, NOTIFICATION, RSN, SN};
use homeward_yang::text::quoted;
use homeward_yang::{Definition, Error, ErrorTag, Kind, Name, Node, Path};

use super::parameters::{PUSH_PARAMETERS, Parameters};
use super::{Caller, Output, push};
use crate::runtime::Reason;

const ESTABLISH: &str = "stream stream-filter-name stream-subtree-filter stream-xpath-filter \
    replay-start-time stop-time dscp weighting dependency encoding";
const MODIFY: &str =
    "id stream-filter-name stream-subtree-filter stream-xpath-filter stop-time stream";

/// The containers of a refusal's hints, by `FilterKind`.
const ESTABLISH_HINTS: [&str; 2] =
    ["establish-subscription-stream-error-info", "establish-subscription-datastore-error-info"];
const MODIFY_HINTS: [&str; 2] =
    ["modify-subscription-stream-error-info", "modify-subscription-datastore-error-info"];

impl Caller<'_> {
    async fn parameters<'n>(
        &self,
        operation: &'n Node,
        known: &str,
    ) -> Result<Parameters<'n>, Error> {
        self.rights.check_operation(&operation.name)?;
        let more = if HAS_PUSH { PUSH_PARAMETERS.join(" ") } else { String::new() };
        let parameters = Parameters::of(operation, &format!("{known} {more}"))?;
        // The interface counters are read first, because they count towards the size of an update.
        if parameters.optional("periodic").is_some() {
            self.engine.operational.read_counters().await;
        }
        Ok(parameters)
    }

    pub(super) async fn establish(&self, operation: &Node) -> Output {
        let parameters = &self.parameters(operation, ESTABLISH).await?;
        let push = if HAS_PUSH { push::established(parameters)? } else { None };
        let stream =
            if push.is_some() { "" } else { parameters.required("stream")?.value() }.into();
        let mut params = SubscriptionParams {
            push,
            replay_from: parameters.time("replay-start-time")?,
            stop_time: parameters.time("stop-time")?,
            weighting: parameters
                .parsed("weighting", "a whole number from 0 to 255", |text| text.parse().ok())?,
            dependency: parameters
                .optional("dependency")
                .map(|_| parameters.subscription("dependency"))
                .transpose()?,
            ..SubscriptionParams::new(SubscriptionId(0), stream, SubscriptionKind::Dynamic)
        };
        let dscp = parameters
            .parsed("dscp", "a whole number from 0 to 63", |text| Dscp::new(text.parse().ok()?))?;
        params.encoding = parameters.optional("encoding").map_or(Ok(self.encoding), |leaf| {
            let message = || {
                format!("the encoding is encode-xml or encode-json, not {}", quoted(leaf.value()))
            };
            Encoding::of(leaf).ok_or_else(|| Reason::EncodingUnsupported.error(message()))
        })?;
        params.uri.clone_from(&self.uri);
        self.read_filter(parameters, &mut params, ESTABLISH_HINTS)?;
        let (id, revision) = self.engine.subscriptions.establish(self.session, params, dscp)?;
        let revision = revision.map(|time| Node::leaf(SN, "replay-start-time-revision", time));
        let uri = self.uri.as_ref().map(|uri| Node::leaf(RSN, "uri", uri));
        Ok([Node::leaf(SN, "id", id)]
            .into_iter()
            .chain(revision)
            .chain(uri)
            .map(Into::into)
            .collect())
    }

    /// Carries out `modify-subscription`. Parameters that the request omits stay as they are.
    pub(super) async fn modify(&self, operation: &Node) -> Result<(), Error> {
        let parameters = &self.parameters(operation, MODIFY).await?;
        let mut params =
            self.engine.subscriptions.established(self.session, parameters.subscription("id")?)?;
        // `stream` cannot be modified, but is accepted unchanged because RFC 8650's example repeats
        // it.
        if let Some(leaf) =
            parameters.optional("stream").filter(|leaf| leaf.value() != params.stream)
        {
            return Err(parameters.invalid(leaf, "the stream that the subscription has"));
        }
        if HAS_PUSH {
            params.push = push::modified(parameters, params.push())?;
        }
        params.stop_time = parameters.time("stop-time")?.or(params.stop_time);
        self.read_filter(parameters, &mut params, MODIFY_HINTS)?;
        self.engine.subscriptions.modify(self.session, params)
    }

    /// Puts the request's filter into `params`, and checks that the agent can supply the updates
    /// that they then ask for.
    fn read_filter(
        &self,
        parameters: &Parameters<'_>,
        params: &mut SubscriptionParams,
        hints: [&'static str; 2],
    ) -> Result<(), Error> {
        let kind = FilterKind::of(params);
        let namespace = kind.namespace();
        let names = kind.elements();
        let error_info = hints[kind as usize];
        let all = [FilterKind::Stream, FilterKind::Selection].map(FilterKind::elements).concat();
        if let Some(given) = parameters.one_of(&all)? {
            let name = Name::copied(namespace, &given.name.local);
            params.filter_name = name.is(namespace, names[0]).then(|| given.value().into());
            let found = match &params.filter_name {
                _ if !names.contains(&&*name.local) => {
                    Err(format!("{name} is for another kind of target; use {}", names.join(" or ")))
                }
                Some(name) => (self.engine.datastores.read().named_filter(params, &self.rights))
                    .ok_or_else(|| format!("there is no filter {} in /filters", quoted(name))),
                None => self.engine.datastores.read().requested_filter(&name, given).map(Some),
            };
            params.filter = found.map_err(|hint| {
                let error =
                    Reason::FilterUnsupported.error(format!("the filter is refused: {hint}"));
                let hint = Node::leaf(namespace, "filter-failure-hint", hint);
                error
                    .at(&parameters.path().child(&name))
                    .info(Node::new(namespace, error_info).with(hint))
            })?;
        }
        self.engine.subscriptions.check_push(self.session, params, error_info)
    }

    /// Carries out `create-subscription` (RFC 5277 2.1.1).
    pub fn create_subscription(&self, operation: &Node) -> Result<SubscriptionId, Error> {
        self.rights.check_operation(&operation.name)?;
        let parameters = Parameters::of(operation, "stream filter startTime stopTime")?;
        let time = |local| {
            let bad = |error: Error| {
                Error::protocol(ErrorTag::BadElement, error.message()).bad_element(local)
            };
            parameters.time(local).map_err(bad)
        };
        let stream = parameters.optional("stream").map_or("NETCONF", Node::value).into();
        let replay_from = time("startTime")?;
        let stop_time = time("stopTime")?;
        if stop_time.is_some() {
            parameters.required("startTime")?;
        }
        let datastore = self.engine.datastores.read();
        let filter = match parameters.filter()? {
            Selection::All => None,
            Selection::Subtree(filter) => {
                Some(datastore.requested_filter(&Name::new(NOTIFICATION, "filter"), filter))
            }
            Selection::XPath(text, scope) => {
                let given =
                    Node { scope: scope.clone(), ..Node::leaf(SN, "stream-xpath-filter", text) };
                Some(datastore.requested_filter(&given.name, &given))
            }
        };
        let refusal = |hint| {
            Error::protocol(ErrorTag::InvalidValue, format!("the filter is refused: {hint}"))
                .bad_element("filter")
        };
        let filter = filter.transpose().map_err(refusal)?;
        let params = SubscriptionParams {
            filter,
            replay_from,
            stop_time,
            encoding: self.encoding,
            uri: self.uri.clone(),
            ..SubscriptionParams::new(SubscriptionId(0), stream, SubscriptionKind::Rfc5277)
        };
        self.engine.subscriptions.establish(self.session, params, None).map(|(id, _)| id)
    }

    /// `reset` (RFC 8639 2.5.5) is the only action.
    pub(super) fn reset(&self, action: &Node) -> Output {
        let top = match action.children.as_slice() {
            [top] if top.name.is(SN, "subscriptions") => top,
            _ => {
                let message =
                    "the only action is /subscriptions/subscription/receivers/receiver/reset";
                return Err(Error::protocol(ErrorTag::OperationNotSupported, message));
            }
        };
        let subscription = Parameters::at(top, &Path::default(), "subscription")?
            .inner("subscription", "id receivers")?;
        let receiver =
            subscription.inner("receivers", "receiver")?.inner("receiver", "name reset")?;
        receiver.inner("reset", "")?;
        let id = subscription.subscription("id")?;
        let name = receiver.required("name")?.value();

        // NACM rules are matched against the keys as they are stored, however the request spells
        // them.
        let nodes = [
            Node::new(SN, "subscriptions"),
            Node::new(SN, "subscription").with(Node::leaf(SN, "id", id)),
            Node::new(SN, "receivers"),
            Node::new(SN, "receiver").with(Node::leaf(SN, "name", name)),
            Node::new(SN, "reset"),
        ];
        let reset = Definition::new(Name::new(SN, "reset"), Kind::Container);
        let trail = nodes.iter().scan(&self.engine.schema.root, |parent, node| {
            *parent = parent.child(&node.name).unwrap_or(&reset);
            Some((*parent, node))
        });
        self.rights.check_action(&trail.collect::<Vec<_>>())?;
        Ok(vec![Node::leaf(SN, "time", self.engine.subscriptions.reset(id, name)?).into()])
    }

    pub(super) fn acknowledge(&self, parameters: &Parameters<'_>) -> Result<(), Error> {
        let count = parameters.number("count")?;
        let connection_id = self.session.connection_id().ok_or_else(|| {
            Error::protocol(
                ErrorTag::OperationFailed,
                "acknowledge is for a session that the agent called home on",
            )
        })?;
        self.engine.delivery.acknowledge(connection_id, count).map_err(|sent| {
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
