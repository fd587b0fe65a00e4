//! What a client can learn about the agent: RFC 8525, RFC 6022, RFC 8040 and RFC 5277.

use super::builder::{ANY_IDENTITY, In, UINT32, enumeration, unsigned};
use crate::schema::module;
use crate::{Definition, Name, Type};

const LIBRARY: In = In(module::LIBRARY);
const NCM: In = In(module::MONITORING);
const RCMON: In = In(module::RCMON);
const STREAMS: In = In(module::NETMOD);

pub(super) fn nodes() -> Vec<Definition> {
    [yang_library(), modules_state(), monitoring(), streams(), restconf_state()]
        .map(Definition::state)
        .into()
}

pub(super) fn identities() -> impl Iterator<Item = (Name, Vec<Name>)> {
    let ds = In(module::DATASTORES);
    let transport = [Name::new(module::MONITORING, "transport")];
    let [datastore, conventional] =
        ["datastore", "conventional"].map(|base| [Name::new(module::DATASTORES, base)]);
    [
        NCM.identity("netconf-ssh", &transport),
        NCM.identity("netconf-tls", &transport),
        In(module::HW).identity("local-socket", &transport),
        In(module::HW).identity("restconf", &transport),
        NCM.identity("yang", &[Name::new(module::MONITORING, "schema-format")]),
        ds.identity("conventional", &datastore),
        ds.identity("running", &conventional),
        ds.identity("candidate", &conventional),
        ds.identity("operational", &datastore),
    ]
    .into_iter()
}

/// A module's entry in one of the library's lists.
fn module_list(local: &'static str, keys: usize, more: Vec<Definition>) -> Definition {
    let mut children = ["name", "revision", "namespace"].map(|leaf| LIBRARY.text(leaf)).into_iter();
    LIBRARY.list(local, keys, children.by_ref().chain(more).collect())
}

fn revisions(local: &'static str, keys: usize) -> Definition {
    LIBRARY.list(local, keys, vec![LIBRARY.text("name"), LIBRARY.text("revision")])
}

fn yang_library() -> Definition {
    let names = |local| LIBRARY.leaf_list(local, Type::Text);
    let set = vec![
        LIBRARY.text("name"),
        module_list(
            "module",
            1,
            vec![revisions("submodule", 1), names("feature"), names("deviation")],
        ),
        module_list("import-only-module", 2, vec![revisions("submodule", 1)]),
    ];
    let children = vec![
        LIBRARY.list("module-set", 1, set),
        LIBRARY.list("schema", 1, vec![LIBRARY.text("name"), names("module-set")]),
        LIBRARY.list(
            "datastore",
            1,
            vec![LIBRARY.leaf("name", ANY_IDENTITY), LIBRARY.text("schema")],
        ),
        LIBRARY.text("content-id"),
    ];
    LIBRARY.container("yang-library", children)
}

fn modules_state() -> Definition {
    let more = vec![
        LIBRARY.leaf_list("feature", Type::Text),
        revisions("deviation", 2),
        revisions("submodule", 2),
        LIBRARY.leaf("conformance-type", enumeration(0, "implement import")),
    ];
    let children = vec![LIBRARY.text("module-set-id"), module_list("module", 2, more)];
    LIBRARY.container("modules-state", children)
}

fn monitoring() -> Definition {
    let count = |local| NCM.leaf(local, UINT32).volatile();
    let traffic = || ["in-rpcs", "in-bad-rpcs", "out-rpc-errors", "out-notifications"].map(count);
    let holder = NCM.leaf("locked-by-session", UINT32);
    let lock = NCM.container("global-lock", vec![holder, NCM.text("locked-time")]);
    let datastore = vec![
        NCM.leaf("name", enumeration(0, "running candidate startup")),
        NCM.container("locks", vec![lock]),
    ];
    let schema = vec![
        NCM.text("identifier"),
        NCM.text("version"),
        NCM.leaf("format", ANY_IDENTITY),
        NCM.text("namespace"),
        NCM.leaf_list("location", Type::Text),
    ];
    let id = NCM.leaf("session-id", unsigned(1, u32::MAX.into()));
    let mut session = vec![id, NCM.leaf("transport", ANY_IDENTITY)];
    session.extend(["username", "source-host", "login-time"].map(|local| NCM.text(local)));
    session.extend(traffic());
    let mut statistics = vec![NCM.text("netconf-start-time")];
    statistics.extend(["in-bad-hellos", "in-sessions", "dropped-sessions"].map(count));
    statistics.extend(traffic());
    let children = vec![
        NCM.container("capabilities", vec![NCM.leaf_list("capability", Type::Text)]),
        NCM.container("datastores", vec![NCM.list("datastore", 1, datastore)]),
        NCM.container("schemas", vec![NCM.list("schema", 3, schema)]),
        NCM.container("sessions", vec![NCM.list("session", 1, session)]),
        NCM.container("statistics", statistics),
    ];
    NCM.container("netconf-state", children)
}

fn streams() -> Definition {
    let stream = vec![
        STREAMS.text("name"),
        STREAMS.text("description"),
        STREAMS.leaf("replaySupport", Type::Boolean),
        STREAMS.text("replayLogCreationTime"),
        STREAMS.text("replayLogAgedTime"),
    ];
    let streams = STREAMS.container("streams", vec![STREAMS.list("stream", 1, stream)]);
    STREAMS.container("netconf", vec![streams])
}

fn restconf_state() -> Definition {
    let stream = vec![
        RCMON.text("name"),
        RCMON.text("description"),
        RCMON.leaf("replay-support", Type::Boolean),
        RCMON.text("replay-log-creation-time"),
        RCMON.list("access", 1, vec![RCMON.text("encoding"), RCMON.text("location")]),
    ];
    let children = vec![
        RCMON.container("capabilities", vec![RCMON.leaf_list("capability", Type::Text)]),
        RCMON.container("streams", vec![RCMON.list("stream", 1, stream)]),
    ];
    RCMON.container("restconf-state", children)
}
