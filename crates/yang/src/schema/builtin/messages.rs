//! What the agent sends that is in no datastore and no stream. JSON needs its types.

use super::builder::{ANY_IDENTITY, In, UINT32, UINT64, enumeration, unsigned};
use super::push;
use super::subscriptions::filter_spec;
use crate::schema::module;
use crate::{Definition, Type};

const SN: In = In(module::SN);
const HW: In = In(module::HW);

/// The subscription state change notifications, and their like in RFC 5277.
pub(super) fn notifications() -> Vec<Definition> {
    let about = |local, more: Vec<Definition>| {
        SN.notification(local, [SN.leaf("id", UINT32)].into_iter().chain(more).collect())
    };
    let reason = || SN.leaf("reason", ANY_IDENTITY);
    let gap = || HW.leaf("skipped-records", UINT64);
    let bound = || HW.leaf("skipped-bound", enumeration(0, "at-most at-least"));
    let rfc_5277 = |local| In(module::NETMOD).notification(local, Vec::new());
    vec![
        about(
            "subscription-started",
            subscription_parameters([SN.text("replay-previous-event-time"), gap(), bound()]),
        ),
        about("subscription-modified", subscription_parameters([In(module::RSN).text("uri")])),
        about("subscription-terminated", vec![reason()]),
        about("subscription-suspended", vec![reason()]),
        about("subscription-resumed", vec![gap(), bound()]),
        about("subscription-completed", Vec::new()),
        about("replay-completed", Vec::new()),
        HW.notification("records-skipped", vec![HW.leaf("count", UINT64), bound()]),
        rfc_5277("replayComplete"),
        rfc_5277("notificationComplete"),
    ]
}

fn subscription_parameters(more: impl IntoIterator<Item = Definition>) -> Vec<Definition> {
    let texts = ["stream-filter-name", "stream", "replay-start-time", "stop-time", "purpose"];
    let others = [
        SN.leaf("dscp", unsigned(0, 63)),
        SN.leaf("weighting", unsigned(0, 255)),
        SN.leaf("dependency", UINT32),
        SN.leaf("transport", ANY_IDENTITY),
        SN.leaf("encoding", ANY_IDENTITY),
        HW.leaf("resume-after-reboot", Type::Empty),
    ];
    let texts = texts.map(|local| SN.text(local));
    filter_spec()
        .into_iter()
        .chain(texts)
        .chain(others)
        .chain(push::parameters())
        .chain(more)
        .collect()
}

/// A root whose children are RFC 8040's documents, and the outputs of the operations.
pub fn restconf_wrappers() -> Definition {
    let rc = In(module::RESTCONF);
    let ncm = In(module::MONITORING);
    let mut error: Vec<_> = ["error-type", "error-tag", "error-app-tag", "error-message"]
        .map(|local| rc.text(local))
        .into();
    error.extend([rc.leaf("error-path", Type::InstanceIdentifier), rc.anydata("error-info")]);
    let operations = || {
        let names = [
            "establish-subscription",
            "modify-subscription",
            "delete-subscription",
            "kill-subscription",
        ];
        let all = names.map(|local| SN.leaf(local, Type::Empty)).into_iter();
        let resync =
            module::HAS_PUSH.then(|| In(module::YP).leaf("resync-subscription", Type::Empty));
        let all = all.chain([ncm.leaf("get-schema", Type::Empty)]).chain(resync);
        rc.container("operations", all.collect())
    };
    let version = || rc.text("yang-library-version");
    let output = vec![
        SN.leaf("id", UINT32),
        SN.text("replay-start-time-revision"),
        In(module::RSN).text("uri"),
        SN.text("time"),
    ];
    let wrappers = vec![
        rc.container("errors", vec![rc.list("error", 0, error)]),
        rc.container("restconf", vec![rc.container("data", Vec::new()), operations(), version()]),
        operations(),
        version(),
        SN.container("output", output),
        ncm.container("output", vec![ncm.text("data")]),
    ];
    In("").container("", wrappers)
}
