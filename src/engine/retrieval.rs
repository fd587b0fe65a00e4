//! Reading configuration and state, as far as a user may.

use std::rc::Rc;

use super::{Engine, Session};
use crate::access::Rights;
use crate::base::time::Now;
use crate::datastore::Target;
use crate::yang::Node;
use crate::yang::module::{NACM, NETMOD, SN};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Source {
    Configuration(Target),
    /// What `get` returns: running and all state.
    Combined,
    /// That and RFC 5277's `/netconf`, for a `get` with a filter. No module of the YANG library
    /// describes it, so a client that validates what it reads must not be sent it unasked.
    WithRfc5277,
    /// RFC 8342 5.3: running and all state, with the defaults in use.
    Operational,
}

impl Engine {
    pub fn rights(&self, session: &Session) -> Rights {
        self.publisher.borrow().policy().rights(&session.client.user)
    }

    /// A root whose children are the top-level nodes.
    pub fn read(&self, source: Source, rights: &Rights) -> Node {
        match source {
            Source::Configuration(target) => rights.readable(self.datastore().tree(target)),
            Source::Combined => rights.readable(&self.with_state(rights)),
            Source::WithRfc5277 => {
                let streams = self.streams_for(rights).map(|stream| stream.report_rfc_5277());
                let streams = Node::new(NETMOD, "netconf")
                    .with(Node::new(NETMOD, "streams").with_all(streams));
                rights.readable(&self.with_state(rights).with(streams))
            }
            Source::Operational => rights
                .readable(&self.schema.root.with_defaults(&self.with_state(rights), &self.schema)),
        }
    }

    fn streams_for(&self, rights: &Rights) -> impl Iterator<Item = &super::Stream> {
        self.streams.iter().filter(|stream| rights.may_read_stream(stream.name()))
    }

    fn with_state(&self, rights: &Rights) -> Node {
        let (datastore, publisher) = (self.datastore(), self.publisher.borrow());
        let running = datastore.running();
        let streams = self.streams_for(rights).map(|stream| stream.report());
        let mut root = running.shallow().with(Node::new(SN, "streams").with_all(streams));
        let has_no_state =
            |top: &&Rc<Node>| !top.name.is(SN, "subscriptions") && !top.name.is(NACM, "nacm");
        root.children.extend(running.children.iter().filter(has_no_state).cloned());
        let configured = running.child(SN, "subscriptions").map_or(&[][..], |all| &all.children);
        let subscriptions = Some(publisher.report(configured, Now::read()));
        root.with_all(subscriptions.filter(|all| !all.children.is_empty()))
            .with(publisher.policy().report())
            .with_all(self.schema.library())
            .with(self.report_monitoring())
    }
}
