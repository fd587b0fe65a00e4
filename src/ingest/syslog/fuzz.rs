//! The fuzz target for syslog datagrams, from their bytes to the notification that is stored.

use homeward_yang::TreeLimits;
use homeward_yang::parse;
use homeward_yang::schema::module::EVENTS;
use homeward_yang::text::is_invisible;
use homeward_yang::time::Timestamp;

use super::message::Message;
use super::notification;

pub(crate) fn datagram(input: &[u8]) {
    let message = Message::parse(input);
    assert!(message.priority <= 191);
    if let Some((time, text)) = message.time {
        // This text goes into XML and JSON unescaped, and its length is stored in one byte.
        let text = str::from_utf8(text).unwrap();
        assert_eq!(Timestamp::parse(text), Some(time));
        assert!(text.len() < 256 && !text.contains(['<', '&', '"', '\\']), "{text}");
        assert!(!text.contains(is_invisible), "{text}");
    }
    check_order(&message, input);
    for limit in [1024, 1024 + 8 * input.len()] {
        let mut body = String::new();
        notification::write(&message, false, limit, &mut body);
        assert!(body.len() <= limit && !body.contains("]]>"), "{body}");
        assert!(!body.contains(|c| is_invisible(c) && c != '\n' && c != '\t'), "{body}");
        let tree = parse(body.as_bytes(), TreeLimits::WIDEST).expect(&body);
        crate::fuzz::schema().conform(&tree).map_err(drop).expect(&body);
        let is_truncated = tree.child(EVENTS, "truncated").is_some();
        assert!(limit == 1024 || !is_truncated, "{body}");
        if !is_truncated && message.text.iter().all(|byte| matches!(byte, b' '..=b'~')) {
            assert_eq!(tree.child(EVENTS, "message").unwrap().text.as_bytes(), message.text);
        }
    }
}

/// The fields are parts of the datagram that follow one another, and the text reaches its end.
fn check_order(message: &Message<'_>, input: &[u8]) {
    let fields = [
        message.time.map_or(message.local_time, |(_, text)| text),
        message.hostname,
        message.application,
        message.process_id,
        message.message_id,
        message.structured_data,
        message.text,
    ];
    let mut end = 0;
    for field in fields.into_iter().filter(|field| !field.is_empty()) {
        let start = field.as_ptr().addr() - input.as_ptr().addr();
        assert!(start >= end, "{message:?}");
        end = start + field.len();
    }
    let is_padding = |byte: &u8| matches!(byte, b'\n' | b'\r' | 0);
    assert!(message.text.is_empty() || input[end..].iter().all(is_padding), "{message:?}");
}
