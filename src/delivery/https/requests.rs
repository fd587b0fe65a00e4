//! Getting a request answered: over a new connection if need be, and after any `Retry-After`.

use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, ensure};
use homeward_proto::model::Keepalive;
use tokio::time::{sleep, timeout};

use super::connection::{Content, HttpsConnection, Reply};
use crate::runtime::{CallHome, Delivery};
use crate::sockets::failover::{Alternatives, Attempt};

/// The longest `Retry-After` that is waited out for the sake of a GET.
const MAX_GET_WAIT: Duration = Duration::from_secs(5);

/// Opens another connection to the receiver.
pub(crate) type Dial<'a> =
    &'a dyn Fn(Keepalive) -> Pin<Box<dyn Future<Output = anyhow::Result<HttpsConnection>> + 'a>>;

/// The requests of one session, all of which go to one address.
pub(crate) struct Requests<'a> {
    pub(super) delivery: &'a Rc<Delivery>,
    pub(super) call: &'a CallHome,
    pub(super) attempt: &'a Attempt,
    dial: Dial<'a>,
    keepalive: Keepalive,
    connection: Option<HttpsConnection>,
}

impl<'a> Requests<'a> {
    pub fn new(
        delivery: &'a Rc<Delivery>,
        call: &'a CallHome,
        attempt: &'a Attempt,
        first: HttpsConnection,
        dial: Dial<'a>,
    ) -> Self {
        Self { delivery, call, attempt, dial, keepalive: call.keepalive, connection: Some(first) }
    }

    /// GETs a resource that the session can do without, so it is asked for twice at most. While the
    /// peer has an untried address, the answer is awaited no longer than any other step of
    /// connecting.
    pub(super) async fn get(&mut self, resource: &str) -> anyhow::Result<Reply> {
        let mut patience = self.keepalive.patience();
        if self.attempt.alternatives == Alternatives::Untried {
            patience = patience.min(self.delivery.limits().phase());
        }
        let mut reply = self.exchange(resource, None, patience).await;
        if let Ok(Reply { retry_after: Some(wait), .. }) = reply
            && wait <= MAX_GET_WAIT
        {
            sleep(wait).await;
            reply = self.exchange(resource, None, patience).await;
        }
        reply.context(resource.to_owned())
    }

    /// POSTs the content, and again for as long as the receiver asks for that with `Retry-After`. A
    /// 5xx fails the session instead if the peer has other addresses: at once if one is untried, or
    /// else after a second wait.
    pub(super) async fn post(&mut self, resource: &str, content: Content) -> anyhow::Result<Reply> {
        let alternatives = self.attempt.alternatives;
        let mut has_waited = false;
        loop {
            let reply = self.exchange(resource, Some(&content), self.keepalive.patience()).await;
            let reply = reply.context(resource.to_owned())?;
            let Some(wait) = reply.retry_after else {
                if has_waited {
                    self.delivery.note_held_back(self.call.connection_id, None);
                }
                return Ok(reply);
            };
            let may_leave = reply.status.is_server_error() && alternatives != Alternatives::None;
            ensure!(!may_leave || alternatives == Alternatives::Failed, "{resource}: {reply}");
            let cause =
                format!("{resource}: {reply}; trying again in {} s, as it asks", wait.as_secs());
            self.delivery.note_held_back(self.call.connection_id, Some(&cause));
            let _ = timeout(wait, self.call.signals.cancel_retry_wait.notified()).await;
            ensure!(!(may_leave && has_waited), "{resource}: {reply}");
            has_waited = true;
        }
    }

    async fn exchange(
        &mut self,
        resource: &str,
        content: Option<&Content>,
        patience: Duration,
    ) -> anyhow::Result<Reply> {
        let peer = &self.call.destination.peer;
        loop {
            let kept = self.connection.take();
            let is_fresh = kept.is_none();
            let mut connection = match kept {
                Some(connection) => connection,
                None => (self.dial)(self.keepalive).await?,
            };
            match connection.exchange(peer, resource, content, patience).await {
                Ok(reply) => {
                    let reply = reply
                        .with_context(|| format!("no answer came in {} s", patience.as_secs()))?;
                    self.connection = reply.keeps_connection.then_some(connection);
                    return Ok(reply);
                }
                Err(error) if is_fresh => return Err(error),
                // The server may have closed the reused connection just as the request left, so try
                // a new one.
                Err(_) => {}
            }
        }
    }

    pub fn set_keepalive(&mut self, keepalive: Option<Keepalive>) -> std::io::Result<()> {
        let Some(keepalive) = keepalive else { return Ok(()) };
        self.keepalive = keepalive;
        match &self.connection {
            Some(connection) => connection.socket.set_keepalive(keepalive),
            None => Ok(()),
        }
    }

    /// Resolves when a connection that has been used ends. It is cancel-safe.
    pub async fn closed(&mut self) {
        if let Some(connection) = &mut self.connection {
            connection.closed().await;
            if self.connection.take().is_some_and(|connection| connection.is_used) {
                return;
            }
        }
        std::future::pending().await
    }

    /// Opens a new connection, which shows whether the receiver has gone or has only closed an idle
    /// one.
    pub async fn reconnect(&mut self) -> anyhow::Result<()> {
        self.connection = Some((self.dial)(self.keepalive).await?);
        Ok(())
    }
}
