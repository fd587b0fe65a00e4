use std::fmt::Write;

use super::*;
use crate::schema::module::{self, HW, SN};

fn tree(xml: &str) -> Result<Node, XmlError> {
    parse(xml.as_bytes(), TreeLimits::of_event(64))
}

#[test]
fn what_is_not_well_formed_is_refused() {
    for xml in [
        "",
        "<a>",
        "<a></b>",
        "</a>",
        "<a/><b/>",
        "<a/>text",
        "<1a/>",
        "<a:/>",
        "<a:b:c xmlns:a='u'/>",
        "<p:a/>",
        "<a p:k='v'/>",
        "<a k='1' k='2'/>",
        "<a xmlns:p='u' xmlns:q='u' p:k='1' q:k='2'/>",
        "<a k='1'j='2'/>",
        "<a k=v/>",
        "<a k/>",
        "<a k='<'/>",
        "<a k='&#1;'/>",
        "<a k='&'/>",
        "<a xmlns:p=''/>",
        "<a xmlns='u' xmlns='v'/>",
        "<a xmlns:xml='u'/>",
        "<a xmlns:xmlns='u'/>",
        "<a>]]></a>",
        "<a>&nbsp;</a>",
        "<a>&</a>",
        "<a>&#0;</a>",
        "<a>&#x1b;</a>",
        "<a>&#xd800;</a>",
        "<a>\u{1b}</a>",
        "<a>\u{ffff}</a>",
        "<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>",
        "<a/ >",
        "< a/>",
    ] {
        assert!(tree(xml).is_err(), "{xml:?}");
    }
    assert_eq!(
        parse(b"<a>\n \xff</a>", TreeLimits::WIDEST).unwrap_err().to_string(),
        "line 2, column 2: not valid UTF-8"
    );
}

#[test]
fn spelling_does_not_change_the_tree() {
    let plain = tree("<a xmlns='urn:x'><b>1 &lt; 2\n</b></a>").unwrap();
    let dressed = "\u{feff}<?xml version='1.0'?>\r\n<!-- c --><p:a\r\n xmlns:p = \"urn:x\">\r\n\t\
                   <p:b>1<!-- c --> <![CDATA[<]]>&#32;2\r\n</p:b >\r\n</p:a>\r\n";
    let dressed = tree(dressed).unwrap();
    assert_eq!((&dressed.name, &dressed.text), (&plain.name, &plain.text));
    assert_eq!(dressed.child("urn:x", "b").unwrap().text, "1 < 2\n");
}

#[test]
fn depth_and_size_are_bounded_exactly() {
    let nested = |depth| tree(&("<a>".repeat(depth) + &"</a>".repeat(depth)));
    assert!(nested(64).is_ok());
    assert_eq!(nested(65).unwrap_err().kind, ParseErrorKind::TooBig);
    assert_eq!(nested(100_000).unwrap_err().kind, ParseErrorKind::TooBig);
    assert_eq!(
        tree(&format!("<a>{}</a>", "<b/>".repeat(200_000))).unwrap_err().kind,
        ParseErrorKind::TooBig
    );
    let attributes: String = (0..200).map(|n| format!(" k{n}=''")).collect();
    assert_eq!(tree(&format!("<a{attributes}/>")).unwrap_err().kind, ParseErrorKind::TooBig);
}

#[test]
fn any_text_survives_being_written_and_read() {
    let mut random = fastrand::Rng::with_seed(3);
    let alphabet: Vec<char> = "<>&\"']]> \t\r\n:é𝄞\u{85}\u{9b}\u{2028}a".chars().collect();
    for _ in 0..2000 {
        let text: String =
            (0..random.usize(..12)).map(|_| alphabet[random.usize(..alphabet.len())]).collect();
        let mut xml = String::from("<a k=\"");
        xml::write::escape_attribute(&text, &mut xml);
        xml += &format!("\">{}</a>", Node::leaf(SN, "b", &text).to_xml());
        let read = tree(&xml).unwrap();
        assert_eq!(
            (read.attribute("", "k").unwrap(), &read.children[0].text),
            (text.as_str(), &text)
        );
        assert!(!xml.contains("]]>") && !xml.contains('\u{9b}'));
    }
}

#[test]
fn an_identity_keeps_its_meaning_when_its_leaf_is_written_alone() {
    for xml in [
        format!("<a xmlns='{SN}' xmlns:z='{HW}'><transport>z:netconf-tls</transport></a>"),
        format!("<s:a xmlns:s='{SN}' xmlns='{HW}'><s:transport>netconf-tls</s:transport></s:a>"),
    ] {
        let outer = tree(
            &Node::new(SN, "outer").with(Node::clone(&tree(&xml).unwrap().children[0])).to_xml(),
        )
        .unwrap();
        assert_eq!(
            outer.child(SN, "transport").unwrap().qualified_value(),
            Some((HW, "netconf-tls"))
        );
    }
}

#[test]
fn a_path_quotes_any_key() {
    let path = |key| {
        let path = Path::default().child(&Name::new(SN, "a")).with_key(&Name::new(HW, "k"), key);
        let error = Error::data(ErrorTag::InvalidValue, &path, "").to_node();
        error.value_of(module::NETCONF, "error-path").unwrap().to_owned()
    };
    assert_eq!(path("x"), "/sn:a[hw:k='x']");
    assert_eq!(path("it's"), "/sn:a[hw:k=\"it's\"]");
    assert_eq!(path("'\""), "/sn:a[hw:k=concat('',\"'\",'\"')]");
}

fn spell_type(of: &Type) -> String {
    match of {
        Type::Unsigned { min, max } => format!("type=unsigned range={min}..{max}"),
        Type::Identity(known) => {
            let names = known
                .iter()
                .map(|name| format!("{}:{}", module::prefix(&name.namespace), &*name.local));
            format!("type=identity values={}", names.collect::<Vec<_>>().join(","))
        }
        Type::Enumeration(names) => {
            let names = names.iter().map(|(name, value)| format!("{}:{value}", &**name));
            format!("type=enumeration values={}", names.collect::<Vec<_>>().join(","))
        }
        Type::Reference(reference) => format!("type=reference path={}", reference.0.text),
        other => format!("type={other:?}").to_lowercase(),
    }
}

fn list_definitions(definition: &Definition, outer: &str, out: &mut String) {
    for child in &definition.children {
        let path =
            format!("{outer}/{}:{}", module::prefix(&child.name.namespace), &*child.name.local);
        let kind = match &child.kind {
            Kind::Container => "container".into(),
            Kind::Anydata => "anydata".into(),
            Kind::Notification => "notification".into(),
            Kind::List { user_ordered, .. } => {
                let keys: Vec<_> = child.keys().iter().map(|key| &*key.name.local).collect();
                let order = if *user_ordered { " user-ordered" } else { "" };
                format!("list keys={}{order}", keys.join(","))
            }
            Kind::Leaf(of) => format!("leaf {}", spell_type(of)),
            Kind::LeafList(of) => format!("leaf-list {}", spell_type(of)),
        };
        let cases = child.cases.iter().map(|case| {
            format!("{}{}/{}", &*case.choice, if case.required { "!" } else { "" }, &*case.name)
        });
        let cases = cases.collect::<Vec<_>>().join(",");
        let mut case = if cases.is_empty() { cases } else { format!(" case={cases}") };
        case.extend(child.default.map(|value| format!(" default={value}")));
        case.extend(child.secret.then_some(" secret"));
        let access = if child.config { "rw" } else { "ro" };
        let mandatory = if child.mandatory { " mandatory" } else { "" };
        writeln!(out, "{path} {access} {kind}{case}{mandatory}").unwrap();
        list_definitions(child, &path, out);
    }
}

#[test]
fn the_built_in_schema_is_the_one_that_is_held_against_the_modules() {
    let mut listing = String::new();
    list_definitions(&Schema::builtin().root, "", &mut listing);
    let mut expected = include_str!("../../../tests/data/schema.txt").to_owned();
    let path =
        "/sn:subscriptions/sn:subscription/sn:receivers/sn:receiver/hw:path rw leaf type=uripath\n";
    for (is_built, part) in [
        (cfg!(feature = "ssh"), ",hw:netconf-ssh"),
        (cfg!(feature = "https"), ",hw:https"),
        (cfg!(feature = "https"), path),
        (cfg!(feature = "udp"), ",unt:udp-notif"),
    ] {
        expected = expected.replace(if is_built { "" } else { part }, "");
    }
    let is_built = |line: &&str| {
        let mut marks = ["/yp:", "/sysc:", "/hw:journal-updates"].into_iter();
        module::HAS_PUSH || !marks.any(|mark| line.contains(mark))
    };
    let expected: String = expected.split_inclusive('\n').filter(is_built).collect();
    assert!(listing == expected, "tests/data/schema.txt should be:\n{listing}");
}

#[test]
fn a_tree_that_declares_every_prefix_anew_on_every_level_is_read_and_freed() {
    let declarations: String = (0..128).map(|number| format!(" xmlns:p{number}='urn:p'")).collect();
    let text = [format!("<p0:a{declarations}>").repeat(256), "</p0:a>".repeat(256)].concat();
    assert_eq!(
        parse(text.as_bytes(), TreeLimits::of_event(256)).unwrap_err().kind,
        ParseErrorKind::TooBig
    );
    let tree = parse(text.as_bytes(), TreeLimits::WIDEST).unwrap();
    let innermost = std::iter::successors(Some(&tree), |node| node.child("urn:p", "a")).last();
    assert_eq!(innermost.unwrap().scope.bindings().count(), 128 * 256);
}
