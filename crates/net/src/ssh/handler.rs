//! What an SSH client may ask for: to prove a key, and to start one `netconf` subsystem.
//!
//! russh itself refuses the other ways to authenticate, forwarding, and other kinds of channel.
//! It leaves requests on a channel unanswered, so each is refused here.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use homeward_yang::text::quoted;
use russh::keys::ssh_key::public::KeyData;
use russh::keys::{Algorithm, HashAlg, PublicKey};
use russh::server::{Auth, ChannelOpenHandle, Msg, PublicKeyOffer, Session, VerifiedPublicKey};
use russh::{Channel, ChannelId, ChannelOpenFailure, Pty, Sig};
use tokio::sync::watch;

use super::pipe::Pipe;
use super::{SUBSYSTEM, uses_sha1};

/// Some clients try for a shell, or for a vendor's subsystem, on a channel of its own first.
const MAX_CHANNEL_OPENS: usize = 8;

/// Each user's authorized keys.
pub(super) type Users = BTreeMap<String, Vec<KeyData>>;

/// How far the handshake has come.
pub(super) enum HandshakeState {
    Connected,
    /// Why the latest key was not taken.
    Refused(String),
    Authenticated(String),
    Started(String, ChannelId),
}

/// Answers one client's requests, as russh calls it. It reports the handshake's state to
/// `SshServer::accept`, and passes the channel's data to the `Pipe`.
pub(super) struct RequestHandler {
    users: Arc<Users>,
    pipe: Pipe,
    progress: watch::Sender<HandshakeState>,
    channel_opens: usize,
}

impl RequestHandler {
    pub fn new(users: Arc<Users>, pipe: Pipe, progress: watch::Sender<HandshakeState>) -> Self {
        Self { users, pipe, progress, channel_opens: 0 }
    }

    fn netconf_channel(&self) -> Option<ChannelId> {
        match *self.progress.borrow() {
            HandshakeState::Started(_, channel) => Some(channel),
            _ => None,
        }
    }

    fn authorize(&self, user: &str, key: &PublicKey, signature: &Algorithm) -> Auth {
        let refusal = match self.users.get(user) {
            None => format!("ssh.users has no {}", quoted(user)),
            Some(keys) if !keys.contains(key.key_data()) => format!(
                "the key {} is not authorized for {}",
                key.fingerprint(HashAlg::Sha256),
                quoted(user)
            ),
            Some(_) if uses_sha1(signature) => {
                format!("{} signs with SHA-1, not rsa-sha2-256 or rsa-sha2-512", quoted(user))
            }
            Some(_) => return Auth::Accept,
        };
        self.progress.send_replace(HandshakeState::Refused(refusal));
        Auth::reject()
    }
}

/// Methods that answer a request on a channel with failure.
macro_rules! refuse {
    ($($request:ident($($detail:ty),*);)*) => {$(
        async fn $request(
            &mut self,
            channel: ChannelId,
            $(_: $detail,)*
            session: &mut Session,
        ) -> Result<()> {
            Ok(session.channel_failure(channel)?)
        }
    )*};
}

impl russh::server::Handler for RequestHandler {
    type Error = anyhow::Error;

    async fn auth_publickey_offered(
        &mut self,
        user: &str,
        offer: PublicKeyOffer<'_>,
    ) -> Result<Auth> {
        Ok(self.authorize(user, offer.public_key, offer.algorithm))
    }

    async fn auth_publickey(&mut self, user: &str, proof: VerifiedPublicKey<'_>) -> Result<Auth> {
        let verdict = self.authorize(user, proof.public_key, proof.algorithm);
        if verdict == Auth::Accept {
            self.progress.send_replace(HandshakeState::Authenticated(user.into()));
        }
        Ok(verdict)
    }

    async fn channel_open_session(
        &mut self,
        _: Channel<Msg>,
        reply: ChannelOpenHandle,
        _: &mut Session,
    ) -> Result<()> {
        self.channel_opens += 1;
        ensure!(
            self.channel_opens <= MAX_CHANNEL_OPENS,
            "the peer asked for more than {MAX_CHANNEL_OPENS} channels"
        );
        match self.netconf_channel() {
            None => reply.accept().await,
            Some(_) => reply.reject(ChannelOpenFailure::AdministrativelyProhibited).await,
        }
        Ok(())
    }

    async fn subsystem_request(
        &mut self,
        channel: ChannelId,
        name: &str,
        session: &mut Session,
    ) -> Result<()> {
        let started = self.progress.send_if_modified(|progress| match progress {
            HandshakeState::Authenticated(user) if name == SUBSYSTEM => {
                *progress = HandshakeState::Started(std::mem::take(user), channel);
                true
            }
            _ => false,
        });
        Ok(if started {
            session.channel_success(channel)
        } else {
            session.channel_failure(channel)
        }?)
    }

    async fn data(&mut self, channel: ChannelId, data: &[u8], _: &mut Session) -> Result<()> {
        if self.netconf_channel() == Some(channel) {
            self.pipe.receive(data)?;
        }
        Ok(())
    }

    async fn channel_eof(&mut self, channel: ChannelId, _: &mut Session) -> Result<()> {
        if self.netconf_channel() == Some(channel) {
            self.pipe.end_input();
        }
        Ok(())
    }

    async fn channel_close(&mut self, channel: ChannelId, _: &mut Session) -> Result<()> {
        if self.netconf_channel() == Some(channel) {
            self.pipe.hang_up();
        }
        Ok(())
    }

    refuse! {
        shell_request();
        exec_request(&[u8]);
        env_request(&str, &str);
        pty_request(&str, u32, u32, u32, u32, &[(Pty, u32)]);
        window_change_request(u32, u32, u32, u32);
        x11_request(bool, &str, &str, u32);
        signal(Sig);
    }
}
