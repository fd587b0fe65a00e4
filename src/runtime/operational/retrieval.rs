//! Reading configuration and state, as far as a user may.

use std::rc::Rc;

use homeward_proto::access::Rights;
use homeward_proto::config::Target;
use homeward_system::clock;
use homeward_yang::schema::module::{HAS_PUSH, LIBRARY, MONITORING, NACM, NETMOD, SN, SYSC};
use homeward_yang::{Definition, Node};

use super::Operational;
use crate::runtime::streams::Stream;

/// What a retrieval reads.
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

impl Operational {
    /// A root whose children are the top-level nodes. Its counters are those of `read_counters`.
    pub fn read(&self, source: Source, rights: &Rights) -> Node {
        let mut root = self.datastores.read().running().shallow();
        root.children = match source {
            Source::Configuration(target) => self.datastores.read().tree(target).children.clone(),
            Source::Combined | Source::WithRfc5277 => self.with_state(&|_| true, true),
            Source::Operational => self.operational(&|_| true, true),
        };
        if source == Source::WithRfc5277 {
            let streams =
                self.streams.event_streams().filter(|stream| rights.may_read_stream(stream.name()));
            let streams =
                Node::new(NETMOD, "streams").with_all(streams.map(Stream::report_rfc_5277));
            root = root.with(Node::new(NETMOD, "netconf").with(streams));
        }
        rights.readable(&root)
    }

    /// The top-level nodes whose rank `is_needed`, and perhaps some that hold only defaults.
    pub(super) fn operational(
        &self,
        is_needed: &dyn Fn(usize) -> bool,
        with_counters: bool,
    ) -> Vec<Rc<Node>> {
        let root =
            Node { children: self.with_state(is_needed, with_counters), ..Node::new("", "") };
        self.schema.root.with_defaults(&root, &self.schema).children
    }

    fn with_state(&self, is_needed: &dyn Fn(usize) -> bool, with_counters: bool) -> Vec<Rc<Node>> {
        let root = &self.schema.root;
        let mut tops = Vec::new();
        for (rank, top) in root.children.iter().enumerate().filter(|(rank, _)| is_needed(*rank)) {
            if rank < self.schema.own_tops {
                tops.extend(self.own_state(top));
            } else if HAS_PUSH {
                tops.extend(self.device_state().instances(root, top, with_counters));
            }
        }
        tops
    }

    fn own_state(&self, top: &Definition) -> Option<Rc<Node>> {
        let datastore = self.datastores.read();
        let configured = datastore.running().children.iter().find(|node| node.name == top.name);
        let node = match (&*top.name.namespace, &*top.name.local) {
            (SN, "streams") => {
                Node::new(SN, "streams").with_all(self.streams.event_streams().map(Stream::report))
            }
            (SN, "subscriptions") => {
                let all = self.delivery.inspect(|publisher| {
                    publisher.report(configured.map_or(&[], |all| &all.children), clock::now())
                });
                Some(all).filter(|all| !all.children.is_empty())?
            }
            (NACM, _) => self.access.report(),
            (LIBRARY, _) => self.schema.library().into_iter().find(|node| node.name == top.name)?,
            (MONITORING, _) => self.sessions.report(&self.library),
            (SYSC, _) if HAS_PUSH => self.report_capabilities(),
            _ => return configured.cloned(),
        };
        Some(node.into())
    }
}
