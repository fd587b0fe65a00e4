//! Syslog datagrams in their many forms, and the notifications that they become.

use homeward_yang::TreeLimits;
use homeward_yang::parse;
use homeward_yang::time::Timestamp;

use super::*;

fn xml(datagram: &[u8], limit: usize) -> String {
    let mut body = String::new();
    notification::write(&Message::parse(datagram), false, limit, &mut body);
    body
}

/// The notification's leaves, as `name=value` with bars between.
fn leaves(datagram: &[u8]) -> String {
    let tree = parse(xml(datagram, 4096).as_bytes(), TreeLimits::WIDEST).unwrap();
    let leaves = tree.children.iter().map(|leaf| format!("{}={}", &*leaf.name.local, leaf.text));
    leaves.collect::<Vec<_>>().join("|")
}

#[test]
fn the_traditional_form_is_read_as_daemons_write_it() {
    let head = "facility=daemon|severity=info";
    for (datagram, expected) in [
        (
            "<30>Mar  1 10:00:00 bgpd[71]: peer up",
            "local-time=Mar  1 10:00:00|application=bgpd|process-id=71|message=peer up",
        ),
        (
            "<30>Mar 11 10:00:00 root: a: b\n",
            "local-time=Mar 11 10:00:00|application=root|message=a: b",
        ),
        (
            "<30>Mar 1 10:00:00 r1.example postfix/smtpd[9]:x",
            "local-time=Mar 1 10:00:00|hostname=r1.example|application=postfix/smtpd|process-id=9|message=x",
        ),
        (
            "<30>Mar 01 10:00:00 2001:db8::1 kernel: [ 1.5] up",
            "local-time=Mar 01 10:00:00|hostname=2001:db8::1|application=kernel|message=[ 1.5] up",
        ),
        ("<30>Mar  1 10:00:00 see http://x", "local-time=Mar  1 10:00:00|message=see http://x"),
        ("<30>2026-03-01T10:00:00.5+01:00 r1 app: x", "hostname=r1|application=app|message=x"),
        ("<30>app: x\0", "application=app|message=x"),
        ("<30>link state: down\0", "message=link state: down"),
        ("<30>1 of 2 fans failed", "message=1 of 2 fans failed"),
        ("<30>", "message="),
    ] {
        assert_eq!(leaves(datagram.as_bytes()), format!("{head}|{expected}"));
    }
}

#[test]
fn the_modern_form_keeps_every_field_and_its_own_time() {
    let datagram =
        "<165>1 2026-03-01T10:00:00.003Z r1 app 7 ID4 [a@1 k=\"]\\\"[\"][b@1] \u{feff}[é]";
    let expected = "facility=local4|severity=notice|hostname=r1|application=app|process-id=7|message-id=ID4\
                    |structured-data=[a@1 k=\"]\\\"[\"][b@1]|message=[é]";
    assert_eq!(leaves(datagram.as_bytes()), expected);
    assert_eq!(
        Message::parse(datagram.as_bytes()).time.unwrap().0,
        Timestamp(1_772_359_200_003_000)
    );
    assert_eq!(leaves(b"<0>1 - - - - - -"), "facility=kern|severity=emergency|message=");
    assert_eq!(
        leaves(b"<191>1 - - a - - [open x"),
        "facility=local7|severity=debug|application=a|message=[open x"
    );
}

#[test]
fn without_a_sound_priority_the_whole_datagram_is_the_message() {
    for text in ["plain", "<192>x", "<>x", "<+1>x", "<1234>x", "<1"] {
        assert_eq!(
            leaves(text.as_bytes()),
            format!("facility=user|severity=notice|message={text}")
        );
    }
}

#[test]
fn bad_bytes_and_controls_become_text() {
    let leaves = leaves(b"<13>a\x1b[2J\0\xff\xc2\x9b\r\n\t]]>]]></message>&\xef\xbf\xbe");
    assert!(
        leaves.ends_with(
            "message=a\\x1b[2J\\x00\\xff\\xc2\\x9b\\x0d\n\t]]>]]></message>&\\xef\\xbf\\xbe"
        ),
        "{leaves}"
    );
}

#[test]
fn any_datagram_gives_well_formed_xml_within_the_limit() {
    let mut random = fastrand::Rng::with_seed(5);
    let long = [b'<'; 250];
    let parts: [&[u8]; 16] = [
        b"<13>",
        b"1 ",
        b"- ",
        b" ",
        b"Mar  1 10:00:00 ",
        b"2026-03-01T10:00:00Z ",
        b"app",
        b"[",
        b"]",
        b": ",
        b"\"",
        b"\\",
        b"\xf0\x9f",
        b"\0",
        b"]]>",
        &long,
    ];
    let mut truncated = 0;
    for _ in 0..20_000 {
        let mut datagram = [&b"<13>"[..], b"<13>1 - ", b""][random.usize(..3)].to_vec();
        for _ in 0..random.usize(..20) {
            datagram.extend(parts[random.usize(..parts.len())]);
        }
        let body = xml(&datagram, 1024);
        assert!(body.len() <= 1024 && !body.contains("]]>"));
        parse(body.as_bytes(), TreeLimits::WIDEST).unwrap();
        truncated += usize::from(body.contains("<truncated/>"));
    }
    assert!((1000..19_000).contains(&truncated));
}
