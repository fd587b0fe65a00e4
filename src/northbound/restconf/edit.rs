//! POST, PUT, PATCH and DELETE of the datastore and data resources (RFC 8040 4.4 to 4.7), each
//! as the `edit-config` that it stands for.

use std::cell::Cell;
use std::rc::Rc;

use homeward_proto::config::{Operation, Target, unknown};
use homeward_proto::model::Encoding;
use homeward_yang::data::resource::{Resource, Step};
use homeward_yang::schema::module::{NETCONF, RESTCONF, YANG};
use homeward_yang::{Atom, Attribute, ErrorTag, Name, Node, Path};
use hyper::header::LOCATION;
use hyper::{Method, StatusCode};

use super::RestconfServer;
use super::reply::{Failure, Reply, empty, with_header};
use super::request::Request;
use super::versions::Version;
use crate::runtime::Edit;

/// An edit, and the resource that it makes or changes.
struct Plan<'a> {
    config: Node,
    default: Operation,
    subject: Resource<'a>,
}

impl RestconfServer {
    pub(super) async fn edit(
        &self,
        target: &Resource<'_>,
        request: &Request,
        encoding: Encoding,
    ) -> Result<Reply, Failure> {
        let method = &request.head.method;
        let rights = self.engine.access.rights(&self.session.client.user);
        rights.check_operation(&Name::new(NETCONF, "edit-config"))?;
        target.check_is_one()?;
        let Plan { config, default, subject } = self.plan(target, request)?;
        let existed = Cell::new(false);
        let status = Cell::new(None);
        let check = |running: &Rc<Node>| {
            // What the user may not read counts as absent, or the answers would reveal it.
            let running = &Rc::new(rights.readable(running));
            let is_there = |resource: &Resource<'_>| !resource.find(running).is_empty();
            let holds_anything =
                |node: &Rc<Node>| !node.children.is_empty() || !subject.definition().is_structure();
            existed
                .set(subject.steps.is_empty() || subject.find(running).iter().any(holds_anything));
            let has_place = match *method {
                Method::PUT => is_there(&target.parent()),
                Method::DELETE => existed.get(),
                _ => is_there(target),
            };
            if !has_place {
                return Err(Failure::not_found("there is no such data"));
            }
            Version::check(target, request, &rights, self)?;
            if method == Method::POST && existed.get() {
                let message =
                    format!("{} exists already; use PUT or PATCH to change it", subject.to_path());
                return Err(Failure::new(StatusCode::CONFLICT, ErrorTag::ResourceDenied, message));
            }
            Ok(())
        };
        let guard = |running: &Rc<Node>| {
            check(running)
                .inspect_err(|failure| status.set(Some(failure.status)))
                .map_err(|failure| failure.error)
        };
        let edit = Edit { guard: Some(&guard), ..Edit::new(Target::Running, &config, default) };
        self.engine.configuration.edit(Some((&self.session, &rights)), edit).await.map_err(
            |error| {
                let failure = Failure::from(error);
                Failure { status: status.get().unwrap_or(failure.status), ..failure }
            },
        )?;
        let reply = if method == Method::POST || (method == Method::PUT && !existed.get()) {
            let location = format!(
                "{}/restconf/data{}",
                request.origin().unwrap_or_default(),
                subject.to_path()
            );
            with_header(empty(StatusCode::CREATED), LOCATION, &location)
        } else {
            empty(StatusCode::NO_CONTENT)
        };
        Ok(Version::of(&subject, &rights, self).stamp(reply, encoding))
    }

    fn plan<'a>(&self, target: &Resource<'a>, request: &Request) -> Result<Plan<'a>, Failure> {
        let method = &request.head.method;
        let mut subject = target.clone();
        let (node, operation) = match (method, target.steps.last()) {
            (&Method::POST, _) => {
                let node = self.only_node(target, request)?;
                let found = target.definition().child(&node.name).filter(|found| found.config);
                let definition =
                    found.ok_or_else(|| unknown(target.definition(), &node, &Path::default()))?;
                subject.steps.push(Step::naming(definition, &node, target.schema));
                (node, "create")
            }
            (&Method::DELETE, Some(step)) => (step.blank(), "delete"),
            (_, Some(step)) => {
                let node = with_keys(self.only_node(target, request)?, step, target)?;
                (node, if method == Method::PUT { "replace" } else { "merge" })
            }
            (_, None) => {
                let [] = request.query([])?;
                let config = self.whole_datastore(request)?;
                let default =
                    if method == Method::PUT { Operation::Replace } else { Operation::Merge };
                return Ok(Plan { config, default, subject });
            }
        };
        if subject.parent().definition().is_key(&node.name) {
            return Err(Failure::invalid(format!(
                "{} is a key, and cannot be edited by itself",
                node.name
            )));
        }
        let mut attributes = placement(&subject, request)?;
        attributes.push(attribute(NETCONF, "operation", operation.into()));
        let config = subject.parent().enclose(Node { attributes, ..node });
        Ok(Plan { config, default: Operation::None, subject })
    }

    fn nodes(&self, namespace: &Atom, request: &Request) -> Result<Vec<Rc<Node>>, Failure> {
        fn has_operation(node: &Rc<Node>) -> bool {
            node.attribute(NETCONF, "operation").is_some()
                || node.children.iter().any(has_operation)
        }
        match request.content(namespace, self)? {
            _ if request.body.trim_ascii().is_empty() => {
                Err(Failure::invalid(format!("{} needs a body", request.head.method)))
            }
            nodes if nodes.iter().any(has_operation) => {
                let message = "the body takes no operation attribute; the method says what to do";
                Err(Failure::new(StatusCode::BAD_REQUEST, ErrorTag::UnknownAttribute, message))
            }
            nodes => Ok(nodes),
        }
    }

    fn only_node(&self, target: &Resource<'_>, request: &Request) -> Result<Node, Failure> {
        match self.nodes(&target.definition().name.namespace, request)?.as_slice() {
            [node] => Ok(Node::clone(node)),
            nodes => Err(Failure::invalid(format!(
                "the body must hold one resource, not {}",
                nodes.len()
            ))),
        }
    }

    /// The top-level nodes, with RFC 8040's `data` around them or bare.
    fn whole_datastore(&self, request: &Request) -> Result<Node, Failure> {
        let children = self.nodes(&Atom::Static(RESTCONF), request)?;
        Ok(match children.as_slice() {
            [data] if data.name.is(RESTCONF, "data") => Node::clone(data),
            _ => Node { children, ..Node::new(RESTCONF, "data") },
        })
    }
}

/// The body's node, which must be the resource that `step` names, with any keys that it leaves out.
fn with_keys(mut node: Node, step: &Step<'_>, target: &Resource<'_>) -> Result<Node, Failure> {
    let missing = step
        .blank()
        .children
        .into_iter()
        .filter(|key| node.children.iter().all(|child| child.name != key.name));
    let missing: Vec<_> = missing.collect();
    node.children.extend(missing);
    if node.name != step.definition.name {
        return Err(Failure::invalid(format!(
            "the body must hold {}, as the path says, and in its namespace",
            step.definition.name
        )));
    }
    if !step.matches(&Step::naming(step.definition, &node, target.schema).blank()) {
        return Err(Failure::invalid("the keys in the body differ from those in the path"));
    }
    Ok(node)
}

/// The attributes that `insert` and `point` stand for (RFC 8040 4.8.5 and 4.8.6).
fn placement(subject: &Resource<'_>, request: &Request) -> Result<Vec<Attribute>, Failure> {
    if !subject.definition().is_user_ordered()
        || ![Method::POST, Method::PUT].contains(&request.head.method)
    {
        return request.query([]).map(|[]| Vec::new());
    }
    let [insert, point] = request.query(["insert", "point"])?;
    if point.is_some() != matches!(insert.as_deref(), Some("before" | "after")) {
        return Err(Failure::invalid(
            "point goes with insert=before and insert=after, and they need it",
        ));
    }
    let mut attributes = Vec::from_iter(insert.map(|place| attribute(YANG, "insert", place)));
    if let Some(point) = point {
        let point = Resource::parse(point.trim_start_matches("/restconf/data"), subject.schema)
            .ok()
            .filter(|point| {
                point.parent().to_path() == subject.parent().to_path()
                    && point.definition().name == subject.definition().name
            });
        let keys = point.and_then(|mut point| point.steps.pop()?.keys);
        let keys = keys.ok_or_else(|| {
            Failure::invalid("point must be the path of an entry of the same list")
        })?;
        let predicate = |key: Node| {
            let quote = if key.text.contains('\'') { '"' } else { '\'' };
            format!("[{}={quote}{}{quote}]", &*key.name.local, key.text)
        };
        attributes.push(attribute(YANG, "key", keys.into_iter().map(predicate).collect()));
    }
    Ok(attributes)
}

fn attribute(namespace: &'static str, local: &'static str, value: String) -> Attribute {
    Attribute { prefix: Atom::Static(""), name: Name::new(namespace, local), value }
}
