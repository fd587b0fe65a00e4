//! GET of the API resource, the datastore and data resources (RFC 8040 4.3).

use std::rc::Rc;

use homeward_proto::config::Target;
use homeward_proto::model::Encoding;
use homeward_yang::data::resource::{Resource, Step};
use homeward_yang::json::{Writer, indented};
use homeward_yang::schema::module::{LIBRARY, NETCONF, RESTCONF};
use homeward_yang::text::quoted;
use homeward_yang::{Kind, Name, Node};
use hyper::StatusCode;

use super::RestconfServer;
use super::fields::FieldSelection;
use super::reply::{Failure, MEDIA_TYPES, Reply, empty};
use super::request::Request;
use super::streams::restconf_state;
use super::versions::Version;
use crate::runtime::Source;

impl RestconfServer {
    /// Answers a GET of the API resource. `local` is `restconf`, or the name of one of its
    /// children.
    pub(super) fn get_api(
        &self,
        local: &'static str,
        request: &Request,
        encoding: Encoding,
    ) -> Result<Reply, Failure> {
        let [fields, depth] = request.query(["fields", "depth"])?;
        let schema = &self.engine.schema;
        let name = Name::new(RESTCONF, local);
        let version = Node::leaf(
            RESTCONF,
            "yang-library-version",
            schema.module(LIBRARY).map_or("", |module| module.revision),
        );
        let definition = self.wrappers.child(&name).unwrap_or(&self.wrappers);
        let node = match local {
            "restconf" => Node::named(name)
                .with_all(["data", "operations"].map(|child| Node::new(RESTCONF, child)))
                .with(version),
            "operations" => Node::named(name)
                .with_all(definition.children.iter().map(|each| Node::named(each.name.clone()))),
            _ => version,
        };
        let excerpt =
            FieldSelection::parse(fields.as_deref(), depth.as_deref(), definition, schema)?;
        Ok(self.document(&self.wrappers, &[excerpt.of(&node.into(), definition)], encoding))
    }

    pub(super) fn get_data(
        &self,
        resource: &Resource<'_>,
        request: &Request,
        encoding: Encoding,
    ) -> Result<Reply, Failure> {
        let [content, fields, depth] = request.query(["content", "fields", "depth"])?;
        let schema = resource.schema;
        let definition = resource.definition();
        let rights = self.engine.access.rights(&self.session.client.user);
        let excerpt =
            FieldSelection::parse(fields.as_deref(), depth.as_deref(), definition, schema)?;
        rights.check_operation(&Name::new(NETCONF, "get"))?;
        // RFC 8040 3.5.4: a leaf that is asked for by name has its default.
        let is_leaf = matches!(definition.kind, Kind::Leaf(_));
        let everything = || {
            let root = self
                .engine
                .operational
                .read(if is_leaf { Source::Operational } else { Source::Combined }, &rights);
            let state =
                rights.readable(&Node::new("", "").with(restconf_state(&root, &request.origin()?)));
            Ok::<_, Failure>([root.children, state.children].concat())
        };
        let children = match content.as_deref() {
            None | Some("all") => everything()?,
            Some("config") if is_leaf => schema.root.only(true, &everything()?),
            Some("config") => {
                self.engine
                    .operational
                    .read(Source::Configuration(Target::Running), &rights)
                    .children
            }
            Some("nonconfig") => schema.root.only(false, &everything()?),
            Some(other) => {
                return Err(Failure::invalid(format!(
                    "content takes config, nonconfig or all, not {}",
                    quoted(other)
                )));
            }
        };
        let found = resource.find(&Rc::new(Node { children, ..Node::new(RESTCONF, "data") }));
        // An empty container is shown only to a user who has the right to read it.
        let blanks: Vec<_> = resource.steps.iter().map(Step::blank).collect();
        let trail: Vec<_> =
            resource.steps.iter().map(|step| step.definition).zip(&blanks).collect();
        let is_hidden = |node: &Rc<Node>| node.children.is_empty() && !rights.may_read(&trail);
        if found.first().is_none_or(is_hidden) {
            return Err(Failure::not_found("there is no such data"));
        }
        if encoding == Encoding::Xml && found.len() > 1 {
            resource.check_is_one()?;
        }
        let version = Version::of(resource, &rights, self);
        let nodes: Vec<_> = found.iter().map(|node| excerpt.of(node, definition)).collect();
        let reply = match (resource.steps.is_empty(), encoding) {
            _ if version.is_cached(request, encoding) => empty(StatusCode::NOT_MODIFIED),
            (true, Encoding::Json) => {
                let data = Writer::object(schema, definition, &nodes[0].children);
                self.text(
                    MEDIA_TYPES[encoding as usize],
                    indented(&format!("{{\"ietf-restconf:data\":{data}}}")),
                )
            }
            _ => self.document(resource.parent().definition(), &nodes, encoding),
        };
        Ok(version.stamp(reply, encoding))
    }
}
