//! Getting a request answered: over a new connection if need be, and after any `Retry-After`.

use std::pin::Pin;

use anyhow::{Context, anyhow};
use tokio::time::timeout;

use super::connection::{Connection, Content, Reply};
use crate::datastore::model::Keepalive;
use crate::engine::{Call, Engine};

/// Opens another connection to the receiver.
pub(crate) type Dial<'a> =
    &'a dyn Fn(Keepalive) -> Pin<Box<dyn Future<Output = anyhow::Result<Connection>> + 'a>>;

pub(super) struct Requests<'a> {
    engine: &'a Engine,
    call: &'a Call,
    dial: Dial<'a>,
    keepalive: Keepalive,
    connection: Option<Connection>,
}

impl<'a> Requests<'a> {
    pub fn new(engine: &'a Engine, call: &'a Call, first: Connection, dial: Dial<'a>) -> Self {
        Self { engine, call, dial, keepalive: call.keepalive, connection: Some(first) }
    }

    /// A GET, or with `content` a POST, of one of the receiver's resources.
    pub async fn send(
        &mut self,
        resource: &str,
        content: Option<Content>,
    ) -> anyhow::Result<Reply> {
        let mut has_waited = false;
        loop {
            let reply =
                self.attempt(resource, content.as_ref()).await.context(resource.to_owned())?;
            let Some(wait) = reply.retry_after else {
                if has_waited {
                    self.engine.held_back(self.call.link, None);
                }
                return Ok(reply);
            };
            let cause =
                format!("{resource}: {reply}; trying again in {} s, as it asks", wait.as_secs());
            self.engine.held_back(self.call.link, Some(&cause));
            has_waited = true;
            let _ = timeout(wait, self.call.control.hurry.notified()).await;
        }
    }

    async fn attempt(
        &mut self,
        resource: &str,
        content: Option<&Content>,
    ) -> anyhow::Result<Reply> {
        let (peer, patience) = (&self.call.destination.peer, self.keepalive.patience());
        loop {
            let kept = self.connection.take();
            let is_fresh = kept.is_none();
            let mut connection = match kept {
                Some(connection) => connection,
                None => (self.dial)(self.keepalive).await?,
            };
            let answered = timeout(patience, connection.exchange(peer, resource, content)).await;
            match answered.map_err(|_| anyhow!("no answer came in {} s", patience.as_secs()))? {
                Ok(reply) => {
                    self.connection = reply.keeps_connection.then_some(connection);
                    return Ok(reply);
                }
                Err(error) if is_fresh => return Err(error),
                // The server may have closed it just as the request left.
                Err(_) => {}
            }
        }
    }

    pub fn retune(&mut self, keepalive: Option<Keepalive>) -> std::io::Result<()> {
        let Some(keepalive) = keepalive else { return Ok(()) };
        self.keepalive = keepalive;
        self.connection.iter().try_for_each(|connection| connection.socket.set_keepalive(keepalive))
    }

    /// Resolves when a connection that has been used ends. It may be cancelled and called anew.
    pub async fn closed(&mut self) {
        if let Some(connection) = &mut self.connection {
            connection.closed().await;
            if self.connection.take().is_some_and(|connection| connection.is_used) {
                return;
            }
        }
        std::future::pending().await
    }

    /// Finds out whether the receiver has gone, or has only closed an idle connection.
    pub async fn reconnect(&mut self) -> anyhow::Result<()> {
        self.connection = Some((self.dial)(self.keepalive).await?);
        Ok(())
    }
}
