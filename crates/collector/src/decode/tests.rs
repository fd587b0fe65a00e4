//! The parsers, on whole and on damaged messages.

use super::{json, xml};
use crate::record::RecordId;

const XML: &str = "<message xmlns='urn:ietf:params:xml:ns:yang:ietf-notification-messages' xmlns:e='urn:e'>\
    <message-header><message-time>t</message-time></message-header><notifications><notification-header>\
    <notification-time> t </notification-time><subscription-id>1</subscription-id><subscription-id>2</subscription-id>\
    <notification-id>7</notification-id><observation-domain-id>d</observation-domain-id></notification-header>\
    <notification-contents><e:up/></notification-contents><notification-footer><signature-algorithm>a</signature-algorithm>\
    <signature-value>v</signature-value></notification-footer></notifications><message-footer>\
    <signature-algorithm>a</signature-algorithm><signature-value>v</signature-value></message-footer></message>";
const JSON: &str = r#"{"ietf-notification-messages:message":{"message-header":{"message-time":"t"},"notifications":[{"notification-header":{"notification-time":"t","subscription-id":[1,2],"notification-id":7,"observation-domain-id":"d"},"notification-contents":{"e:up":{}},"notification-footer":{"signature-algorithm":"a","signature-value":"v"}}],"message-footer":{"signature-algorithm":"a","signature-value":"v"}}}"#;

fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    &text[text.find(start).unwrap()..text.find(end).unwrap()]
}

#[test]
fn a_signature_covers_all_of_its_parent_that_comes_before_it() {
    let from_xml = xml::read(XML.as_bytes());
    let from_json = json::read(JSON.as_bytes());
    for (text, message, [start, end]) in
        [(XML, from_xml, ["<", "<"]), (JSON, from_json, ["\"", ",\""])]
    {
        let message = message.unwrap();
        let [only] = &message.notifications[..] else { panic!("{message:?}") };
        assert_eq!(only.notification.id, Some(RecordId { domain: "d".into(), number: 7 }));
        assert_eq!(only.notification.subscriptions, [1, 2]);
        assert_eq!(only.notification.time, "t");
        for (kind, signature) in
            [("message", &message.signature), ("notification", &only.signature)]
        {
            let expected =
                between(text, &format!("{start}{kind}-header"), &format!("{end}{kind}-footer"));
            assert_eq!(&text[signature.as_ref().unwrap().covers.clone()], expected);
        }
    }
    let smuggled = XML.replace("</message>", "<notifications/></message>");
    assert!(xml::read(smuggled.as_bytes()).is_err());
}

#[test]
fn content_is_kept_as_written_with_the_namespaces_that_it_inherits() {
    for (given, kept) in [
        ("<e xmlns='urn:e'>a<b/>c</e>", "<e xmlns:p=\"urn:p\" xmlns='urn:e'>a<b/>c</e>"),
        ("<p:e xmlns:p='urn:q' xmlns=''/>", "<p:e xmlns:p='urn:q' xmlns=''/>"),
    ] {
        let namespaces = "xmlns='urn:ietf:params:xml:ns:netconf:notification:1.0' xmlns:p='urn:p'";
        let text = format!(
            "\u{feff}<notification {namespaces}>\r\n<eventTime>t</eventTime>{given}</notification>"
        );
        let message = xml::read(text.as_bytes()).unwrap();
        assert_eq!(message.notifications[0].notification.content.as_str(), kept);
    }
}

#[test]
fn damaged_messages_are_read_or_refused_and_never_panic() {
    let mut random = fastrand::Rng::with_seed(7);
    let mut refused = 0;
    for round in 0..4000 {
        let mut bytes = [XML, JSON][round % 2].as_bytes().to_vec();
        let at = random.usize(..bytes.len());
        let part = at..bytes.len().min(at + random.usize(1..90));
        match random.u8(..3) {
            0 => bytes[at] = random.u8(..),
            1 => drop(bytes.drain(part)),
            _ => drop(bytes.splice(at..at, bytes[part].to_vec())),
        }
        match [xml::read, json::read][round % 2](&bytes) {
            Ok(message) => {
                assert!(message.signature.is_none_or(|all| bytes.get(all.covers).is_some()))
            }
            Err(_) => refused += 1,
        }
    }
    assert!((2000..4000).contains(&refused), "{refused}");
}
