use std::fs;

use super::collector::Lines;
use super::output::Output;
use super::seen::Seen;
use super::{json, xml};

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
        assert_eq!(
            (&only.id, &only.subscriptions, &*only.time),
            (&Some(("d".into(), 7)), &vec![1, 2], "t")
        );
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
        assert_eq!(xml::read(text.as_bytes()).unwrap().notifications[0].content, kept);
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

#[test]
fn a_record_is_new_once_for_each_device_and_domain() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut seen = Seen::default();
    let mut model = std::collections::BTreeSet::new();
    for round in 0..20_000 {
        let key = (
            ["a", "b"][random.usize(..2)],
            ["x", "y"][random.usize(..2)],
            random.u32(..9000).wrapping_sub(4500),
        );
        assert_eq!(seen.insert(key.0, key.1, key.2), model.insert(key));
        if round % 5000 == 0 {
            seen = serde_json::from_str(&serde_json::to_string(&seen).unwrap()).unwrap();
        }
    }
}

#[test]
fn past_its_bound_it_forgets_the_oldest_and_drops_nothing_new() {
    let mut seen = Seen::default();
    assert!((0..2000).all(|page| seen.insert("a", "x", page * 4096)));
    assert!(!seen.insert("a", "x", 1999 * 4096) && seen.insert("a", "x", 0));
}

fn store(output: &Output, ids: std::ops::Range<u32>) {
    let mut lines = Lines::default();
    for id in ids {
        lines.text.extend(format!("{{\"device\":\"r1\",\"domain\":\"d\",\"id\":{id}}}\n").bytes());
        lines.ends.push((lines.text.len(), Some(("d".into(), id))));
    }
    output.store("r1", &mut lines);
}

fn stored(path: &std::path::Path) -> Vec<u64> {
    let id =
        |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["id"].as_u64().unwrap();
    fs::read_to_string(path).unwrap().lines().map(id).collect()
}

#[test]
fn a_file_that_is_cut_at_any_byte_ends_up_with_each_record_once() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("out");
    store(&Output::open(Some(&path)).unwrap(), 0..3);
    let whole = fs::read(&path).unwrap();
    for length in 0..=whole.len() {
        fs::remove_file(directory.path().join("out.seen")).unwrap();
        fs::write(&path, &whole[..length]).unwrap();
        store(&Output::open(Some(&path)).unwrap(), 0..4);
        assert_eq!(stored(&path), [0, 1, 2, 3], "{length}");
    }
}

#[test]
fn the_summary_of_version_1_is_read_and_a_newer_one_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("out");
    let summary = directory.path().join("out.seen");
    let sample = include_str!("../../../tests/data/collector-v1.seen");
    fs::write(&summary, sample).unwrap();
    store(&Output::open(Some(&path)).unwrap(), 0..5);
    assert_eq!(stored(&path), [3, 4]);
    let newer = sample.replace("\"version\":1", "\"version\":2");
    fs::write(&summary, &newer).unwrap();
    assert!(
        format!("{:#}", Output::open(Some(&path)).err().unwrap()).contains("run a newer release")
    );
    assert_eq!(fs::read_to_string(&summary).unwrap(), newer);
}

#[test]
fn a_file_that_was_renamed_with_no_word_to_the_collector_is_still_known() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("out");
    store(&Output::open(Some(&path)).unwrap(), 0..3);
    fs::rename(&path, directory.path().join("out.1")).unwrap();
    store(&Output::open(Some(&path)).unwrap(), 0..4);
    assert_eq!(stored(&path), [3]);
}

#[test]
fn a_file_of_somebody_elses_is_not_cut() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("notes");
    fs::write(&path, "one\ntwo").unwrap();
    assert!(Output::open(Some(&path)).is_err());
    assert_eq!(fs::read_to_string(&path).unwrap(), "one\ntwo");
}
