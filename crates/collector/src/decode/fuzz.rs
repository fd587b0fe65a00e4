//! The fuzz target for the parsers of bundles, envelopes and plain notifications.

use homeward_yang::parse;
use homeward_yang::schema::module::{NM, NOTIFICATION};
use homeward_yang::{Node, TreeLimits};

use super::message::{Message, ParsedNotification};
use super::salvage::SplitBundle;
use super::{json, xml};
use crate::record::{Content, RecordId};

/// Takes any bytes as a message, and panics if a parser breaks a rule.
pub fn bundles(input: &[u8]) {
    if let Some(bundle) = SplitBundle::split(input) {
        // No byte from the first entry to the last is left out, or used twice.
        let entries = bundle.entries.concat();
        assert!(memchr::memmem::find(input, &entries).is_some());
        assert!(bundle.signature().is_none_or(|all| input.get(all.covers).is_some()));
    }
    if let Ok(message) = json::read(input) {
        check(&message, input, json::read);
    }
    if let Ok(message) = xml::read(input) {
        check(&message, input, xml::read);
        let whole = parse(input, TreeLimits::WIDEST).unwrap();
        for each in &message.notifications {
            let Content::Xml(element) = &each.notification.content else { continue };
            let alone = parse(element.as_bytes(), TreeLimits::WIDEST).expect(element);
            assert!(holds(&whole, &alone), "{element} means something else by itself");
        }
    }
}

/// Panics unless an event, as XML in `body` and as `json`, can be read from a bundle, which is the
/// form that nests it deepest.
pub fn assert_readable(body: &str, json: &str) {
    let json_in_xml = format!(
        "<notification-contents-json xmlns='{NOTIFICATION}'>{{{json}}}</notification-contents-json>"
    );
    for (content, expected) in [(body, body), (&json_in_xml, &format!("{{{json}}}"))] {
        let bundle = format!(
            "<message xmlns='{NM}'><notifications><notification-header><notification-time>t\
             </notification-time></notification-header><notification-contents>{content}\
             </notification-contents></notifications></message>"
        );
        let message = xml::read(bundle.as_bytes()).expect(&bundle);
        assert_eq!(message.notifications[0].notification.content.as_str(), expected);
    }
}

fn check(message: &Message, input: &[u8], read: fn(&[u8]) -> anyhow::Result<Message>) {
    for each in &message.notifications {
        let Content::Json(object) = &each.notification.content else { continue };
        let object = object.get();
        assert!(object.starts_with('{'));
        serde_json::from_str::<serde::de::IgnoredAny>(object).expect(object);
    }
    // What is taken as signed must come from the bytes that the signature covers.
    let text = str::from_utf8(input).unwrap();
    for (index, each) in message.notifications.iter().enumerate() {
        for signature in each.signature.iter().chain(&message.signature) {
            let before = &text[..signature.covers.start];
            let after = &text[signature.covers.end..];
            let [before, after] = [before, after].map(|outside| outside.replace('7', "8"));
            let altered = [&before, &text[signature.covers.clone()], &after].concat();
            if let Ok(other) = read(altered.as_bytes()) {
                assert_eq!(other.notifications.get(index).map(header), Some(header(each)));
            }
        }
    }
}

fn header(parsed: &ParsedNotification) -> (&str, &[u32], &Option<RecordId>) {
    let notification = &parsed.notification;
    (&notification.time, &notification.subscriptions, &notification.id)
}

fn holds(within: &Node, wanted: &Node) -> bool {
    fn is_same(a: &Node, b: &Node) -> bool {
        (&a.name, &a.attributes, &a.text, a.children.len())
            == (&b.name, &b.attributes, &b.text, b.children.len())
            && a.scope.bindings().all(|(it, _)| a.scope.resolve(it) == b.scope.resolve(it))
            && a.children.iter().zip(&b.children).all(|(a, b)| is_same(a, b))
    }
    is_same(within, wanted) || within.children.iter().any(|child| holds(child, wanted))
}
