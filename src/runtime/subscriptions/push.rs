//! What only subscriptions to datastores have (RFC 8641): a check of their size, and `resync`.

use homeward_proto::model::push::{PushError, Trigger};
use homeward_proto::model::{SubscriptionId, SubscriptionParams};
use homeward_proto::publisher::SubscribeError;
use homeward_yang::Error;

use super::Subscriptions;
use super::errors::explain;
use crate::runtime::sessions::Session;

impl Subscriptions {
    /// Refuses parameters that the agent could not meet. Any hints go into `error_info`.
    pub fn check_push(
        &self,
        session: &Session,
        params: &SubscriptionParams,
        error_info: &'static str,
    ) -> Result<(), Error> {
        let Some(push) = params.push() else { return Ok(()) };
        let fit = push.check(params.filter.as_deref(), self.delivery.limits());
        fit.map_err(|(push_error, message)| push_error.with_hints(message, error_info))?;
        let is_needed = |rank| {
            push.is_operational
                && params.filter.as_ref().is_none_or(|filter| filter.reach().needs(rank))
        };
        let snapshot = self.operational.snapshot(&is_needed, !push.is_on_change());
        let fit = self
            .delivery
            .inspect(|publisher| publisher.check_size(params, &session.client.user, &snapshot));
        fit.map_err(|refusal| match refusal {
            SubscribeError::Push(push_error) => push_error
                .with_hints("the filter selects more than limits.update-bytes".into(), error_info),
            other => explain(other, params),
        })
    }

    /// RFC 8641 4.4.4.
    pub fn resync(&self, session: &Session, id: SubscriptionId) -> Result<(), Error> {
        let (Ok(params), Some(connection_id)) =
            (self.established(session, id), self.owning_connection(session, id))
        else {
            let message = format!("this subscriber has established no subscription {id}");
            return Err(PushError::NoSuchSubscription.error(message));
        };
        if !matches!(
            params.push().map(|push| &push.trigger),
            Some(Trigger::OnChange { sync: true, .. })
        ) {
            let message =
                "only an on-change subscription with sync-on-start is sent full updates on request";
            return Err(PushError::NoSync.error(message));
        }
        self.check_push(session, &params, "resync-subscription-error")?;
        self.delivery.update(|publisher, _| publisher.resync(connection_id, id));
        Ok(())
    }
}
