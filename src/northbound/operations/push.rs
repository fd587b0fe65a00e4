//! The parameters that RFC 8641 4.4 adds to `establish-subscription` and `modify-subscription`.

use homeward_proto::model::push::{Push, Trigger};
use homeward_yang::data::patch::Change;
use homeward_yang::{Error, ErrorTag};

use super::parameters::Parameters;

const CENTISECONDS: &str = "a whole number of centiseconds";

/// The YANG-Push parameters of `establish-subscription`, or `None` if the request is for a stream.
pub(super) fn established(parameters: &Parameters<'_>) -> Result<Option<Push>, Error> {
    parameters.one_of(&["stream", "datastore"])?;
    parameters.one_of(&["datastore", "replay-start-time"])?;
    let is_operational = parameters.optional("datastore").map(Push::is_operational).transpose()?;
    let trigger = match parameters.one_of(&["periodic", "on-change"])?.map(|it| &*it.name.local) {
        Some("periodic") => Some(periodic(parameters)?),
        Some(_) => {
            let given =
                parameters.inner("on-change", "dampening-period sync-on-start excluded-change")?;
            let excluded = given.all("excluded-change").map(|leaf| {
                Change::named(leaf.value())
                    .ok_or_else(|| given.invalid(leaf, "create, delete, insert, move or replace"))
            });
            Some(Trigger::OnChange {
                dampening: dampening(&given)?.unwrap_or(0),
                sync: given
                    .choice("sync-on-start", &[("true", true), ("false", false)])?
                    .unwrap_or(true),
                excluded: excluded.collect::<Result<_, _>>()?,
            })
        }
        None => None,
    };
    Push::of(is_operational, trigger)
}

/// The YANG-Push parameters after `modify-subscription`. Those that the request omits stay as in
/// `old`.
pub(super) fn modified(
    parameters: &Parameters<'_>,
    old: Option<&Push>,
) -> Result<Option<Push>, Error> {
    let given = parameters.one_of(&["periodic", "on-change"])?;
    let Some(mut push) = old.cloned() else {
        return match given.or(parameters.optional("datastore")) {
            Some(node) => Err(Error::protocol(
                ErrorTag::InvalidValue,
                format!("{} cannot be given to a subscription to a stream", node.name),
            )),
            None => Ok(None),
        };
    };
    if let Some(leaf) = parameters.optional("datastore") {
        push.is_operational = Push::is_operational(leaf)?;
    }
    push.trigger = match (given.map(|it| &*it.name.local), push.trigger) {
        (None, old) => old,
        (Some("periodic"), old) => match (periodic(parameters)?, old) {
            (Trigger::Periodic { period, anchor: None }, Trigger::Periodic { anchor, .. }) => {
                Trigger::Periodic { period, anchor }
            }
            (new, _) => new,
        },
        (Some(_), old) => {
            let new = dampening(&parameters.inner("on-change", "dampening-period")?)?;
            match old {
                Trigger::OnChange { dampening, sync, excluded } => {
                    Trigger::OnChange { dampening: new.unwrap_or(dampening), sync, excluded }
                }
                Trigger::Periodic { .. } => Trigger::OnChange {
                    dampening: new.unwrap_or(0),
                    sync: true,
                    excluded: [].into(),
                },
            }
        }
    };
    Ok(Some(push))
}

fn periodic(parameters: &Parameters<'_>) -> Result<Trigger, Error> {
    let given = parameters.inner("periodic", "period anchor-time")?;
    Ok(Trigger::Periodic { period: given.number("period")?, anchor: given.time("anchor-time")? })
}

fn dampening(given: &Parameters<'_>) -> Result<Option<u32>, Error> {
    given.parsed("dampening-period", CENTISECONDS, |text| text.parse().ok())
}
