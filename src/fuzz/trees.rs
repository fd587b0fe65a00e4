//! XML and JSON: what is read can be written, and reads the same again.

use std::rc::Rc;

use homeward_yang::json::{Json, TypeCheck, Writer, declare_unloaded, indented, to_nodes};
use homeward_yang::{
    Atom, Node, ParseErrorKind, Scanner, Schema, Token, TreeLimits, is_legal, parse, parse_all,
    parse_root_tag,
};
use quick_xml::XmlVersion;
use quick_xml::events::Event;

const DEPTH: usize = 32;

pub(super) fn xml(input: &[u8]) {
    let limits = TreeLimits::of_event(DEPTH);
    let tag = parse_root_tag(input);
    let one = parse(input, limits);
    let all = parse_all(input, limits);
    assert_eq!(one.as_ref().ok(), all.as_ref().ok().filter(|all| all.len() == 1).map(|it| &it[0]));
    let Ok(tree) = one else { return };
    assert_eq!(tag, Some(Node { text: String::new(), ..tree.shallow() }));
    assert_eq!(as_scanned(input), as_quick_xml_reads(input));
    if let Some(again) = rewritten(&tree) {
        assert_alike(&tree, &again);
    }
    check_as_event(&tree, &super::schema());
}

pub(super) fn json(input: &[u8]) {
    let read = |text: &[u8]| Json::parse(text, TreeLimits::of_event(DEPTH));
    let Ok(json) = read(input) else { return };
    let mut compact = String::new();
    json.write(&mut compact);
    assert!(!compact.contains(['<', '>', '&', '\n']), "{compact}");
    assert_eq!(read(compact.as_bytes()).unwrap(), json);
    assert_eq!(read(indented(&compact).as_bytes()).unwrap(), json);
    if let Ok(theirs) = serde_json::from_slice::<serde_json::Value>(input) {
        assert_eq!(serde_json::from_str::<serde_json::Value>(&compact).unwrap(), theirs);
    }
    let schema = super::schema();
    let _ = (json.check_names(), json.refuse_null());
    for mut tree in to_nodes(&json, &Atom::Static(""), &schema).unwrap_or_default() {
        declare_unloaded(&mut tree);
        if let Some(again) = rewritten(&tree) {
            assert_alike(&tree, &again);
        }
        if check_as_event(&tree, &schema) && json.only_member().is_some() {
            let _ = TypeCheck::check(&json, &schema).map_err(|error| error.describe(&schema));
        }
    }
}

/// The tree as a peer reads it from our XML; `None` if declarations have taken that over a limit.
fn rewritten(tree: &Node) -> Option<Node> {
    let text = tree.to_xml();
    assert!(!text.contains("]]>"), "{text}");
    let again = parse(text.as_bytes(), TreeLimits::WIDEST);
    again
        .inspect_err(|error| assert_eq!(error.kind, ParseErrorKind::TooBig, "{error}: {text}"))
        .ok()
}

/// They may differ in their prefixes, and in the characters that XML cannot hold.
pub(crate) fn assert_alike(given: &Node, again: &Node) {
    let legal = |text: &str| text.replace(|c| !is_legal(c), "\u{fffd}");
    let own = |node: &Node| {
        let attributes = node.attributes.iter().map(|each| (each.name.clone(), legal(&each.value)));
        (node.name.clone(), Vec::from_iter(attributes), legal(&node.text), node.children.len())
    };
    assert_eq!(own(given), own(again));
    for (a, b) in given.children.iter().zip(&again.children) {
        assert_alike(a, b);
    }
}

/// Any tree has a JSON form, and a canonical form is its own. Returns whether the event fits.
fn check_as_event(tree: &Node, schema: &Schema) -> bool {
    let in_json = |tree: &Node| format!("{{{}}}", Writer::notification(schema, tree, None));
    let text = in_json(tree);
    assert!(serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok(), "{text}");
    let Ok(canonical) = schema.conform(tree).map_err(|error| error.describe(schema)) else {
        return false;
    };
    if let Some(stored) = rewritten(&canonical) {
        assert_alike(&canonical, &schema.conform(&stored).unwrap());
        let text = in_json(&stored);
        let json = Json::parse(text.as_bytes(), TreeLimits::WIDEST).expect(&text);
        let trees: Vec<Rc<Node>> = to_nodes(&json, &Atom::Static(""), schema).expect(&text);
        assert_eq!(trees.len(), 1, "{text}");
    }
    true
}

/// Names, attributes and text, in order.
fn as_scanned(input: &[u8]) -> String {
    let mut scanner = Scanner::from_bytes(input, TreeLimits::of_event(DEPTH)).unwrap();
    let mut out = String::new();
    while let Some(token) = scanner.next().unwrap() {
        match token {
            Token::Open(tag) => {
                out.extend(["\u{1}", tag.written, "\0"]);
                for (name, value) in scanner.attributes() {
                    out.extend([name.written, "\0", value, "\0"]);
                }
            }
            Token::Text(text) => out.push_str(&text),
            Token::Close(_) => out.push('\u{2}'),
        }
    }
    out
}

/// The same with none of our code.
fn as_quick_xml_reads(input: &[u8]) -> String {
    let mut reader = quick_xml::Reader::from_str(str::from_utf8(input).unwrap());
    reader.config_mut().expand_empty_elements = true;
    let mut out = String::new();
    let mut depth = 0;
    loop {
        match reader.read_event().unwrap() {
            Event::Start(tag) => {
                depth += 1;
                out.extend(["\u{1}", tag.name().0, "\0"]);
                for attribute in tag.attributes().map(Result::unwrap) {
                    let value = attribute.normalized_value(XmlVersion::Implicit1_0).unwrap();
                    if attribute.key.as_namespace_binding().is_none() {
                        out.extend([attribute.key.0, "\0", &value, "\0"]);
                    }
                }
            }
            Event::End(_) => {
                depth -= 1;
                out.push('\u{2}');
            }
            Event::Text(text) if depth > 0 => out.push_str(&text.xml10_content()),
            Event::CData(text) => out.push_str(&text.xml10_content()),
            Event::GeneralRef(name) => {
                out.push_str(&quick_xml::escape::unescape(&format!("&{};", &*name)).unwrap());
            }
            Event::Eof => return out,
            _ => {}
        }
    }
}
