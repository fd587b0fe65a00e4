//! Reading and editing the datastores (RFC 6241, RFC 8526).

use std::rc::Rc;

use homeward_proto::config::{Operation, Target};
use homeward_yang::filter::Selection;
use homeward_yang::schema::module::{NETCONF, NMDA};
use homeward_yang::text::quoted;
use homeward_yang::{Error, ErrorTag, Node};

use super::parameters::Parameters;
use super::{Caller, Output};
use crate::runtime::{Edit, Source};

const DEFAULT_OPERATIONS: &[(&str, Operation)] =
    &[("merge", Operation::Merge), ("replace", Operation::Replace), ("none", Operation::None)];

impl Caller<'_> {
    pub(super) async fn get(&self, parameters: &Parameters<'_>) -> Output {
        self.engine.operational.read_counters().await;
        let is_filtered = parameters.optional("filter").is_some();
        self.retrieve(if is_filtered { Source::WithRfc5277 } else { Source::Combined }, parameters)
    }

    pub(super) fn get_config(&self, parameters: &Parameters<'_>) -> Output {
        self.retrieve(Source::Configuration(parameters.target("source")?), parameters)
    }

    fn retrieve(&self, source: Source, parameters: &Parameters<'_>) -> Output {
        let root = self.engine.operational.read(source, &self.rights);
        let children = parameters.filter()?.apply(&root, &self.engine.schema, usize::MAX)?;
        Ok(vec![Rc::new(Node { children, ..Node::new(NETCONF, "data") })])
    }

    pub(super) async fn get_data(&self, parameters: &Parameters<'_>) -> Output {
        if let Some(leaf) =
            parameters.optional("with-defaults").or(parameters.optional("with-origin"))
        {
            return Err(Error::protocol(
                ErrorTag::InvalidValue,
                format!("the agent does not support {}", leaf.name),
            ));
        }
        let source = parameters.datastore(parameters.required("datastore")?)?;
        let selection = match parameters.one_of(&["subtree-filter", "xpath-filter"])? {
            Some(filter) if *filter.name.local == *"xpath-filter" => {
                Selection::XPath(filter.value(), &filter.scope)
            }
            Some(filter) => Selection::Subtree(filter),
            None => Selection::All,
        };
        let depth =
            match parameters.optional("max-depth").filter(|leaf| leaf.value() != "unbounded") {
                Some(leaf) => leaf
                    .value()
                    .parse::<std::num::NonZeroU16>()
                    .map(|depth| depth.get().into())
                    .map_err(|_| parameters.invalid(leaf, "unbounded, or 1 to 65535"))?,
                None => usize::MAX,
            };
        let config = parameters.choice("config-filter", &[("true", true), ("false", false)])?;
        if source == Source::Operational {
            self.engine.operational.read_counters().await;
        }
        let schema = &self.engine.schema;
        let mut children =
            selection.apply(&self.engine.operational.read(source, &self.rights), schema, depth)?;
        if let Some(config) = config {
            children = schema.root.only(config, &children);
        }
        Ok(vec![Rc::new(Node { children, ..Node::new(NMDA, "data") })])
    }

    pub(super) async fn edit_config(&self, parameters: &Parameters<'_>) -> Result<(), Error> {
        // Running is always valid (RFC 7950 8.3.3), so `set` is tested too; and since an edit
        // applies whole or not at all, every error option behaves as `rollback-on-error`.
        let tests = [("test-then-set", false), ("set", false), ("test-only", true)];
        let test_only = parameters.choice("test-option", &tests)?.unwrap_or(false);
        parameters.choice(
            "error-option",
            &[("stop-on-error", ()), ("continue-on-error", ()), ("rollback-on-error", ())],
        )?;
        self.edit(parameters.target("target")?, parameters, test_only).await
    }

    pub(super) async fn edit_data(&self, parameters: &Parameters<'_>) -> Result<(), Error> {
        self.edit(parameters.writable(parameters.required("datastore")?)?, parameters, false).await
    }

    async fn edit(
        &self,
        target: Target,
        parameters: &Parameters<'_>,
        test_only: bool,
    ) -> Result<(), Error> {
        let default =
            parameters.choice("default-operation", DEFAULT_OPERATIONS)?.unwrap_or(Operation::Merge);
        let edit = Edit { test_only, ..Edit::new(target, parameters.required("config")?, default) };
        self.engine.configuration.edit(Some((self.session, &self.rights)), edit).await
    }

    pub(super) async fn copy_config(&self, parameters: &Parameters<'_>) -> Result<(), Error> {
        let copied;
        let target = parameters.target("target")?;
        let config = match source_config(parameters)? {
            Some(config) => config,
            None if parameters.target("source")? == target => {
                let message =
                    format!("the source and the target are both {}", quoted(target.name()));
                return Err(Error::protocol(ErrorTag::InvalidValue, message));
            }
            None => {
                copied = self
                    .engine
                    .operational
                    .read(Source::Configuration(parameters.target("source")?), &self.rights);
                &copied
            }
        };
        let edit = Edit::new(target, config, Operation::Replace);
        self.engine.configuration.edit(Some((self.session, &self.rights)), edit).await
    }

    pub(super) fn validate(&self, parameters: &Parameters<'_>) -> Result<(), Error> {
        let datastore = self.engine.datastores.read();
        let tree = match source_config(parameters)? {
            Some(config) => datastore.edited_from(
                &Node::new(NETCONF, "data"),
                Target::Running,
                config,
                Operation::Replace,
            )?,
            None => datastore.tree(parameters.target("source")?).clone(),
        };
        self.engine.configuration.validate(Some((self.session, &self.rights)), &tree).map(drop)
    }
}

/// The `<config>` in a `<source>`, or `None` if that names a datastore.
fn source_config<'a>(parameters: &Parameters<'a>) -> Result<Option<&'a Node>, Error> {
    if parameters.required("source")?.children.iter().all(|child| *child.name.local != *"config") {
        return Ok(None);
    }
    parameters.inner("source", "config")?.required("config").map(Some)
}
