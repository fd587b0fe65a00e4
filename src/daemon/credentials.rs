//! The agent's keys and whom it trusts, which SIGHUP replaces.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;

use anyhow::Context;
use tokio::task::spawn_blocking;

use super::settings::Settings;
use crate::transport::tls;

pub(super) struct Credentials(RefCell<Option<Rc<tls::Server>>>);

impl Credentials {
    pub fn new(tls: Option<tls::Server>) -> Self {
        Self(tls.map(Rc::new).into())
    }

    pub fn tls(&self) -> anyhow::Result<Rc<tls::Server>> {
        self.0.borrow().clone().context("the settings have no [tls] table")
    }

    /// New handshakes use what the settings name now. Sessions that are open carry on.
    pub async fn reload(&self, settings: PathBuf) {
        let load =
            move || Settings::load(&settings)?.tls.as_ref().map(tls::Server::load).transpose();
        match spawn_blocking(load).await.unwrap_or_else(|panic| Err(panic.into())) {
            Ok(Some(server)) => {
                self.0.replace(Some(Rc::new(server)));
                log::info!("reloaded the certificates and keys");
            }
            Ok(None) => log::warn!("nothing was reloaded: the settings have no [tls] table"),
            Err(error) => {
                log::error!("cannot reload, so the old certificates and keys stay: {error:#}")
            }
        }
    }
}
