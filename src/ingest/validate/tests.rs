//! Which events are accepted, and the form in which they are stored.

use homeward_yang::TreeLimits;
use homeward_yang::parse;

use super::*;

fn admit(source: &str) -> Result<(String, String), IngestError> {
    let mut validator = Validator::new(Schema::builtin().into(), 8, false);
    validator.arrived(Timestamp(0));
    let event = validator.admit(source.as_bytes())?;
    let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
    Ok((text(event.time_text), text(event.body)))
}

fn body(source: &str) -> String {
    admit(source).unwrap().1
}

fn wrapped(inner: &str) -> String {
    format!("<notification xmlns='{NOTIFICATION}'>{inner}</notification>")
}

const TIME: &str = "<eventTime>2026-03-01T11:00:00.123456789+01:00</eventTime>";

#[test]
fn a_bare_event_gets_its_arrival_time_and_a_wrapped_one_keeps_its_own() {
    let event = "<a xmlns=\"urn:x\"><b k=\"v\">1</b><c/></a>";
    assert_eq!(admit(event).unwrap(), ("1970-01-01T00:00:00Z".into(), event.into()));
    let (time, body) = admit(&wrapped(&format!("\n {TIME}\n {event}\n"))).unwrap();
    assert_eq!((time.as_str(), body.as_str()), ("2026-03-01T11:00:00.123456789+01:00", event));
}

#[test]
fn the_framing_delimiter_cannot_get_through() {
    let source = "<a xmlns='urn:x' k=']]>]]>'><!-- ]]>]]> --><?p ]]>]]> ?>]]<![CDATA[>]]>]]<!---->>\n##\n</a>";
    assert_eq!(body(source), "<a xmlns=\"urn:x\" k=\"]]&gt;]]&gt;\">]]&gt;]]&gt;\n##\n</a>");
}

#[test]
fn an_event_means_the_same_inside_our_wrapper() {
    let source = format!(
        "<notification xmlns='{NOTIFICATION}' xmlns:p='urn:p'>{TIME}<a xmlns='urn:x'>p:id</a></notification>"
    );
    assert_eq!(body(&source), "<a xmlns=\"urn:x\" xmlns:p=\"urn:p\">p:id</a>");
    assert_eq!(
        body("<p:a xmlns:p='urn:p'><b/></p:a>"),
        "<p:a xmlns:p=\"urn:p\" xmlns=\"\"><b/></p:a>"
    );
}

#[test]
fn a_state_notification_cannot_be_forged_however_it_is_spelled() {
    let disguised = SN.replace('u', "&#117;");
    for event in [
        format!("<subscription-terminated xmlns='{SN}'/>"),
        format!("<z:replay-completed xmlns:z='{SN}'/>"),
        format!("<subscription-started xmlns='{disguised}'/>"),
        "<replayComplete xmlns='urn:ietf:params:xml:ns:netmod:notification'/>".into(),
        format!("<rpc-reply xmlns='{NETCONF}'/>"),
    ] {
        assert_eq!(admit(&event).unwrap_err().code, Code::Forbidden, "{event}");
        assert_eq!(admit(&wrapped(&format!("{TIME}{event}"))).unwrap_err().code, Code::Forbidden);
        assert!(admit(&wrapped(&format!("{TIME}<a xmlns='urn:x'/>{event}"))).is_err());
        assert!(admit(&format!("<a xmlns='urn:x'/>{event}")).is_err());
    }
    assert!(admit(&format!("<subscription-started xmlns=' {SN}'/>")).is_err());
    assert!(admit(&wrapped(&format!("{TIME}{}", wrapped(TIME)))).is_err());
}

#[test]
fn a_refusal_names_the_place_and_the_cause() {
    for (source, expected) in [
        ("<a xmlns='urn:x'>\n  <b></c></a>".into(), "line 2, column 6: expected </b>, found </c>"),
        ("<a/>".into(), "line 1, column 1: <a> needs the namespace"),
        (" ".into(), "the event is empty"),
        (wrapped("<a xmlns='urn:x'/>"), "has no <eventTime>"),
        (wrapped(TIME), "holds no event"),
        (wrapped(&format!("{TIME}<a/>")), "<a> needs the namespace"),
        (wrapped("<eventTime>today</eventTime><a xmlns='urn:x'/>"), "not \"today\""),
        (format!("<a xmlns='urn:x'>{}", "<b>".repeat(8)), "nested more than 8 deep"),
    ] {
        let message = admit(&source).unwrap_err().message;
        assert!(message.contains(expected), "{source}: {message}");
    }
}

#[test]
fn whatever_is_admitted_is_the_same_tree_and_safe_on_the_wire() {
    let schema = Rc::new(Schema::builtin());
    let seed = "<p:a xmlns:p='urn:p' xmlns='urn:x' p:k='&lt;\"'>é&amp;]]&gt;<b><![CDATA[]]]]>></b><!--c--><c/>&#13;</p:a>";
    let mut random = fastrand::Rng::with_seed(7);
    let mut admitted = 0;
    for _ in 0..30_000 {
        let mut bytes = seed.as_bytes().to_vec();
        for _ in 0..random.usize(1..3) {
            let at = random.usize(..bytes.len());
            let byte = seed.as_bytes()[random.usize(..seed.len())];
            match random.u8(..3) {
                0 => bytes[at] = byte,
                1 => bytes.insert(at, byte),
                _ => drop(bytes.remove(at)),
            }
        }
        if let Ok(event) = Validator::new(schema.clone(), 8, false).admit(&bytes) {
            admitted += 1;
            let tree = |xml: &[u8]| parse(xml, TreeLimits::WIDEST).unwrap().to_xml();
            assert_eq!(tree(event.body), tree(&bytes));
            assert!(memchr::memmem::find(event.body, b"]]>").is_none());
        }
    }
    assert!(admitted > 1000);
}
