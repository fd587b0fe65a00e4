//! What a configuration is validated against, and the compiling of its filters.

use std::rc::Rc;

use homeward_yang::filter::{Filter, FilterCompiler};
use homeward_yang::schema::module::SN;
use homeward_yang::{Error, ErrorTag, Name, Node, Path, Schema};

use super::differences::differing;
use super::edit::canonical_anydata;
use super::filter_kind::FilterKind;
use super::lookup::entries_of;
use crate::access::Rights;
use crate::limits::Limits;
use crate::model::SubscriptionParams;

pub const NO_UDP_NOTIF: &str =
    "UDP-notif is off on this device; its settings need udp-notif.enabled = true";

/// A compiled filter. `None` passes every record.
pub(super) type OptionalFilter = Option<Rc<Filter>>;

/// What the device's settings make possible. Configuration that needs more is refused.
#[derive(Clone, Copy, Default)]
pub struct DeviceCapabilities {
    pub udp_notif: bool,
    pub signing_key: bool,
}

/// The facts that no edit can change. The datastore owns them, and lends them to the sections.
pub(super) struct Environment {
    pub schema: Rc<Schema>,
    pub limits: Limits,
    pub device_capabilities: DeviceCapabilities,
    filters: FilterCompiler,
}

impl Environment {
    pub fn new(schema: Rc<Schema>, limits: Limits) -> Self {
        let filters = FilterCompiler::new(schema.clone());
        Self { schema, limits, device_capabilities: DeviceCapabilities::default(), filters }
    }

    /// The filter that `params` name in the configuration `root`. Returns `None` if there is no
    /// such entry, or if `rights` do not allow reading it.
    pub fn named_filter(
        &self,
        root: &Node,
        params: &SubscriptionParams,
        rights: &Rights,
    ) -> Option<OptionalFilter> {
        let entry = FilterKind::of(params).entry_named(root, params.filter_name.as_ref()?)?;
        let is_readable = rights.may_read_entry(Name::new(SN, "filters"), entry);
        self.configured_filter(entry, &Path::default(), false).ok().filter(|_| is_readable)
    }

    /// Compiles a filter from a request. `name` is that of the element that it stands for. The
    /// error is a hint.
    pub fn requested_filter(&self, name: &Name, given: &Node) -> Result<Rc<Filter>, String> {
        let limit = self.limits.value_bytes;
        let spec = if !name.local.ends_with("xpath-filter") {
            canonical_anydata(name, given, limit).map_err(|(_, why)| why)?
        } else if given.text.len() > limit {
            return Err(format!("it is longer than {limit} bytes (limits.value-bytes)"));
        } else if !given.children.is_empty() {
            return Err("it holds elements, and an XPath is text".into());
        } else {
            self.schema.with_prefixes(name, given.value(), &given.scope)
        };
        self.filters.compile(&spec)
    }

    /// The filter that a subscription or an entry of `/filters` spells out.
    pub fn configured_filter(
        &self,
        entry: &Node,
        path: &Path,
        is_restored: bool,
    ) -> Result<OptionalFilter, Error> {
        let spec = FilterKind::ALL.into_iter().find_map(|kind| {
            kind.elements()[1..].iter().find_map(|local| entry.child(kind.namespace(), local))
        });
        let compile = |spec: &Node| {
            if is_restored {
                return Ok(self.filters.restore(spec));
            }
            self.filters.compile(spec).map_err(|hint| {
                let message = format!("the filter is refused: {hint}");
                Error::data(ErrorTag::InvalidValue, &path.child(&spec.name), message)
                    .app_tag("ietf-subscribed-notifications:filter-unsupported")
            })
        };
        spec.map(compile).transpose()
    }

    /// A bad filter is refused when it is set, even where validation comes later.
    pub fn check_new_filters(&self, before: &Node, after: &Node) -> Result<(), Error> {
        for top in self.schema.root.children.iter().filter(|top| top.config) {
            for entry in differing(entries_of(before, top), entries_of(after, top)).1 {
                let Some(list) = top.child(&entry.name) else { continue };
                self.configured_filter(
                    entry,
                    &Path::default().child(&top.name).instance(list, entry),
                    false,
                )?;
            }
        }
        Ok(())
    }
}
