//! The notifications that the agent itself puts into streams: ours, and RFC 6470's.

use super::builder::{In, UINT32, UINT64, enumeration, unsigned};
use crate::schema::module;
use crate::{Definition, Type};

const HWE: In = In(module::EVENTS);
const NCN: In = In(module::BASE_EVENTS);

const FACILITIES: &str = "kern user mail daemon auth syslog lpr news uucp cron authpriv ftp ntp \
    audit console cron2 local0 local1 local2 local3 local4 local5 local6 local7";
const SEVERITIES: &str = "emergency alert critical error warning notice info debug";

pub(super) fn nodes() -> Vec<Definition> {
    device_events().into_iter().chain(netconf_events()).collect()
}

fn device_events() -> [Definition; 5] {
    let mut message = vec![
        HWE.leaf("facility", enumeration(0, FACILITIES)),
        HWE.leaf("severity", enumeration(0, SEVERITIES)),
    ];
    let texts = "local-time hostname application process-id message-id structured-data message";
    message.extend(texts.split(' ').map(|local| HWE.text(local)));
    message.push(HWE.leaf("truncated", Type::Empty));
    let link = || {
        vec![
            HWE.text("name"),
            HWE.leaf("if-index", UINT32),
            HWE.leaf("resynchronized", Type::Empty),
        ]
    };
    let mut down = link();
    down.push(HWE.leaf("reason", enumeration(0, "disabled no-carrier removed")));
    let lost = vec![
        HWE.leaf("reason", enumeration(0, "storage netlink-overrun")),
        HWE.leaf("count", UINT64),
    ];
    [
        HWE.notification("syslog-message", message),
        HWE.notification("link-up", link()),
        HWE.notification("link-down", down),
        HWE.notification("events-lost", lost),
        HWE.notification(
            "opaque-event",
            ["namespace", "name", "xml"].map(|local| HWE.text(local)).into(),
        ),
    ]
}

fn netconf_events() -> [Definition; 3] {
    let session =
        || vec![NCN.text("username"), NCN.leaf("session-id", UINT32), NCN.text("source-host")];
    let mut changed_by = vec![NCN.leaf("server", Type::Empty)];
    changed_by.extend(session());
    let edit = vec![
        NCN.leaf("target", Type::InstanceIdentifier),
        NCN.leaf("operation", enumeration(0, "merge replace create delete remove")),
    ];
    let change = vec![
        NCN.container("changed-by", changed_by),
        NCN.leaf("datastore", enumeration(0, "running startup")),
        NCN.list("edit", 0, edit),
    ];
    let mut end = session();
    end.extend([
        NCN.leaf("killed-by", unsigned(1, u32::MAX.into())),
        NCN.leaf(
            "termination-reason",
            enumeration(0, "closed killed dropped timeout bad-hello other"),
        ),
    ]);
    [
        NCN.notification("netconf-config-change", change),
        NCN.notification("netconf-session-start", session()),
        NCN.notification("netconf-session-end", end),
    ]
}
