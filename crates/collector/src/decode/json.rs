//! Parses the three forms of a message in JSON. Contents are kept as they were written.
//!
//! serde puts the names of the structs below into its errors, which users see.

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use homeward_yang::text::quoted;
use serde::Deserialize;
use serde_json::from_str;
use serde_json::value::RawValue;

use super::message::{Message, ParsedNotification, Signature};
use crate::record::{Content, Notification, RecordId};

type Members<'a> = BTreeMap<String, &'a RawValue>;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Envelope<'a> {
    event_time: String,
    hostname: Option<String>,
    /// Earlier drafts had the other name, and devices still use it.
    #[serde(borrow, alias = "notification-contents")]
    contents: &'a RawValue,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Bundle<'a> {
    #[serde(borrow)]
    message_header: &'a RawValue,
    notifications: Option<&'a RawValue>,
    message_footer: Option<Footer>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Entry<'a> {
    #[serde(borrow)]
    notification_header: &'a RawValue,
    notification_contents: &'a RawValue,
    notification_footer: Option<Footer>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Header {
    notification_time: String,
    yang_module: Option<String>,
    yang_notification_name: Option<String>,
    #[serde(default)]
    subscription_id: Vec<u32>,
    notification_id: Option<u32>,
    observation_domain_id: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Footer {
    signature_algorithm: String,
    signature_value: String,
}

pub(super) fn read(bytes: &[u8]) -> anyhow::Result<Message> {
    let text = str::from_utf8(bytes)?;
    let mut members: Members<'_> = from_str(text.trim_start_matches('\u{feff}'))?;
    let (name, value) = members.pop_first().context("the message is empty")?;
    ensure!(members.is_empty(), "the message has more than one member");
    match name.as_str() {
        "ietf-notification-messages:message" => bundle(value, text),
        "ietf-yp-notification:envelope" => {
            let Envelope { event_time, hostname, contents } = from_str(value.get())?;
            Ok(Message::single(Notification {
                host: hostname,
                ..notification(event_time, contents)?
            }))
        }
        _ if name.ends_with(":notification") => {
            let mut members: Members<'_> = from_str(value.get())?;
            let time = members.remove("eventTime").context("a notification has no time")?;
            let content = serde_json::value::to_raw_value(&members)?;
            Ok(Message::single(notification(from_str(time.get())?, &content)?))
        }
        _ => bail!("{} is no notification message", quoted(&name)),
    }
}

fn bundle(value: &RawValue, text: &str) -> anyhow::Result<Message> {
    // A signature covers its object from after the brace to the end of the two members before it.
    let signature = |footer: Footer, object: &RawValue, members: [&RawValue; 2]| {
        let start = |part: &RawValue| part.get().as_ptr().addr() - text.as_ptr().addr();
        let [first, second] = members.map(|part| start(part) + part.get().len());
        let covers = start(object) + 1..first.max(second);
        Signature { algorithm: footer.signature_algorithm, value: footer.signature_value, covers }
    };
    let Bundle { message_header, notifications, message_footer } = from_str(value.get())?;
    let members = [message_header, notifications.unwrap_or(message_header)];
    let message_signature = message_footer.map(|footer| signature(footer, value, members));
    let mut message = Message { signature: message_signature, ..Message::default() };
    for object in from_str::<Vec<&RawValue>>(notifications.map_or("[]", RawValue::get))? {
        let entry: Entry<'_> = from_str(object.get())?;
        let header: Header = from_str(entry.notification_header.get())?;
        let members = [entry.notification_header, entry.notification_contents];
        let id = header.observation_domain_id.zip(header.notification_id);
        let notification = Notification {
            module: header.yang_module,
            name: header.yang_notification_name,
            subscriptions: header.subscription_id,
            id: id.map(|(domain, number)| RecordId { domain, number }),
            ..notification(header.notification_time, entry.notification_contents)?
        };
        let signature = entry.notification_footer.map(|footer| signature(footer, object, members));
        message.notifications.push(ParsedNotification { notification, signature });
    }
    Ok(message)
}

/// A notification with no headers but its time, and with the gap that it announces, if any.
pub(super) fn notification(time: String, object: &RawValue) -> anyhow::Result<Notification> {
    const SKIPPED: &str = "homeward-subscriptions:skipped-records";
    const BOUND: &str = "homeward-subscriptions:skipped-bound";
    let content = object.get();
    ensure!(content.starts_with('{'), "a notification's content is not an object");
    let announced = |leaf: &str| {
        // The values stay unparsed, because a filter in them can be deeper than serde allows.
        let (name, state_change) = from_str::<Members<'_>>(content).ok()?.pop_first()?;
        let value = from_str::<Members<'_>>(state_change.get()).ok()?.remove(leaf);
        let value = value.filter(|_| name.starts_with("ietf-subscribed-notifications:"))?;
        from_str::<String>(value.get()).ok()
    };
    let skipped = content.contains(SKIPPED).then(|| announced(SKIPPED)?.parse().ok()).flatten();
    Ok(Notification {
        time,
        content: Content::Json(object.to_owned()),
        skipped_records: skipped,
        skipped_bound: skipped.and_then(|_| announced(BOUND)),
        ..Notification::default()
    })
}
