//! The fuzz target for the producer protocol. Each part of the input is a request line and its
//! content, whatever length the line gives, since a fuzzer is poor at counting.

use homeward_producer::protocol::{MAX_REPLY, Reply, StateOperation, Subject};
use homeward_proto::record::Event;
use homeward_yang::data::supplied::StateLayer;
use homeward_yang::json::Json;
use homeward_yang::parse;
use homeward_yang::schema::module::{HW, NETCONF, NOTIFICATION, SN, YP};
use homeward_yang::time::Timestamp;
use homeward_yang::{Schema, TreeLimits};

use super::protocol::Request;
use super::protocol::write_reply;
use super::state::{parse_tops, resource};
use super::validate::Validator;
use crate::fuzz::trees::assert_alike;
use crate::fuzz::{parts, schema, state};

const DEPTH: usize = 16;

pub(crate) fn requests(input: &[u8]) {
    let schema = schema();
    let mut layer = StateLayer::default();
    let mut validator = Validator::new(schema.clone(), DEPTH, false);
    validator.arrived(Timestamp(0));
    for part in parts(input).take(16) {
        let Some(Request { subject, offset, .. }) = request(part) else { continue };
        let content = &part[offset..];
        let outcome = match subject {
            Subject::Event(_) => {
                let admitted = validator.admit(content);
                let mut unused = Validator::new(schema.clone(), DEPTH, false);
                unused.arrived(Timestamp(0));
                assert_eq!(admitted, unused.admit(content), "an earlier event has had a say");
                admitted.map(|event| check_event(event, content, &schema)).map_err(|it| it.message)
            }
            Subject::State(operation) => edit(&layer, operation, content, &schema).map(|edited| {
                state::check_edit(&layer, &edited, &schema);
                layer = edited;
            }),
        };
        outcome.unwrap_or_else(|message| check_refusal(&message));
    }
}

/// Checks that a request line parses the same however much of what follows it has arrived.
fn request(bytes: &[u8]) -> Option<Request<'_>> {
    let request = Request::parse(bytes).inspect_err(|message| check_refusal(message)).ok()??;
    let line = &bytes[..request.offset];
    assert_eq!(Request::parse(line).unwrap().as_ref(), Some(&request));
    for end in 0..line.len() {
        assert_eq!(Request::parse(&line[..end]), Ok(None));
    }
    Some(request)
}

fn check_refusal(message: &str) {
    let mut line = String::new();
    write_reply(&Reply::Err { number: 1, code: "malformed", message }, &mut line);
    assert!(line.len() <= MAX_REPLY && line.find('\n') == Some(line.len() - 1), "{line}");
    assert!(matches!(Reply::parse(line.trim_end()), Some(Reply::Err { number: 1, .. })), "{line}");
}

fn check_event(event: Event<'_>, source: &[u8], schema: &Schema) {
    let [time, body, json] =
        [event.time_text, event.body, event.json].map(|bytes| str::from_utf8(bytes).unwrap());
    assert!(time.len() < 256 && Timestamp::parse(time) == Some(event.time), "{time}");
    assert!(["]]>", "<!", "<?", "\0"].iter().all(|mark| !body.contains(mark)), "{body}");
    if !json.is_empty() {
        assert!(!json.contains(['<', '>', '&', '\n', '\0']), "{json}");
        serde_json::from_str::<serde::de::IgnoredAny>(&format!("{{{json}}}")).expect(json);
    }
    let read = |xml: &[u8]| parse(xml, TreeLimits::WIDEST);
    let stored = read(event.body).expect(body);
    assert!(!["", SN, HW, NETCONF, NOTIFICATION, YP].contains(&&*stored.name.namespace), "{body}");
    let wrapped = read(format!("<n xmlns='{NOTIFICATION}'>{body}</n>").as_bytes()).expect(body);
    assert_alike(&stored, &wrapped.children[0]);
    #[cfg(feature = "tools")]
    {
        let converted =
            homeward_yang::json::Writer::notification(schema, &stored, Some(event.body));
        let json = if json.is_empty() { &converted } else { json };
        homeward_collector::fuzz::assert_readable(body, json);
    }
    if !Json::starts(source) {
        let root = read(source).unwrap();
        let mut tops = root.children.iter().map(|child| &**child);
        let given = match root.name.is(NOTIFICATION, "notification") {
            true => tops.find(|top| !top.name.is(NOTIFICATION, "eventTime")).unwrap(),
            false => &root,
        };
        match schema.describes_event(&given.name.namespace, &given.name.local) {
            true => assert_alike(&schema.conform(given).unwrap(), &stored),
            false => assert_alike(given, &stored),
        }
    }
}

fn edit(
    layer: &StateLayer,
    operation: StateOperation,
    content: &[u8],
    schema: &Schema,
) -> Result<StateLayer, String> {
    if operation == StateOperation::Delete {
        let path = String::from_utf8_lossy(content.trim_ascii());
        return Ok(layer.without(&resource(&path, schema).map_err(|it| it.message)?.steps));
    }
    let tops = parse_tops(content, DEPTH, schema).map_err(|it| it.message)?;
    let edited = layer.edited(&tops, operation == StateOperation::Replace, schema);
    edited.map_err(|misfit| misfit.describe(schema))
}
