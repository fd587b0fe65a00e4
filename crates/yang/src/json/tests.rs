use super::*;
use crate::compiler::tests::{event, with};
use crate::parse;
use crate::{Atom, Node, ParseErrorKind, Schema, TreeLimits};

fn written(schema: &Schema, event: &Node) -> String {
    Writer::notification(schema, event, None)
}

fn json(text: &str) -> Result<Json, String> {
    Json::parse(text.as_bytes(), TreeLimits::of_event(8)).map_err(|error| error.to_string())
}

/// The event as it is stored, and whether that has all that the JSON said.
fn admit(schema: &Schema, text: &str) -> Result<(Node, bool), String> {
    let json = json(text)?;
    let tree = to_nodes(&json, &Atom::Static(""), schema)?.pop().ok_or("empty")?;
    let tree = schema.conform(&tree).map_err(|error| error.describe(schema))?;
    let types = TypeCheck::check(&json, schema).map_err(|error| error.describe(schema))?;
    Ok((parse(tree.to_xml().as_bytes(), TreeLimits::WIDEST).unwrap(), types.survives_xml))
}

const VALUES: [(&str, &str); 11] = [
    ("<small>-5</small>", r#""small":-5"#),
    ("<wide>5</wide>", r#""wide":"5""#),
    ("<ratio>1.5</ratio>", r#""ratio":"1.5""#),
    ("<flag>false</flag>", r#""flag":false"#),
    ("<mark/>", r#""mark":[null]"#),
    ("<text>]]&gt;\"\n&#13;é</text>", r#""text":"]]\u003e\"\n\u000dé""#),
    ("<cause>heat</cause>", r#""cause":"example-kinds:heat""#),
    (
        "<target>/k:chassis/k:card[k:name=\"it's\"]</target>",
        r#""target":"/example-kinds:chassis/card[name=\"it's\"]""#,
    ),
    ("<either>100</either>", r#""either":100"#),
    ("<either>101</either>", r#""either":"101""#),
    ("<counts>1</counts>", r#""counts":[1]"#),
];

#[test]
fn each_value_has_its_json_form_and_comes_back_from_it() {
    let schema = with(&[]);
    for (xml, member) in VALUES {
        let expected = format!("\"example-kinds:values\":{{{member}}}");
        assert_eq!(written(&schema, &event("values", xml)), expected);
        let (stored, survives) = admit(&schema, &format!("{{{expected}}}")).unwrap();
        assert_eq!((written(&schema, &stored), survives), (expected, true));
    }
}

#[test]
fn entries_that_xml_has_apart_are_one_array() {
    let text = written(&with(&[]), &event("values", "<counts>1</counts><mark/><counts>2</counts>"));
    assert_eq!(text, r#""example-kinds:values":{"counts":[1,2],"mark":[null]}"#);
}

#[test]
fn what_no_module_describes_goes_whole_inside_our_notification() {
    let schema = with(&[]);
    for inner in [
        "<absent>1</absent>",
        "<small>x</small>",
        "<mark/><mark/>",
        "<more><a xmlns='urn:a'/></more>",
    ] {
        let event = event("values", inner);
        let value: serde_json::Value =
            serde_json::from_str(&format!("{{{}}}", written(&schema, &event))).unwrap();
        assert_eq!(value["homeward-events:opaque-event"]["xml"], event.to_xml());
    }
}

#[test]
fn json_types_are_checked_and_choose_among_a_unions_members() {
    let schema = with(&[]);
    let admit = |member| admit(&schema, &format!("{{\"example-kinds:values\":{{{member}}}}}"));
    assert!(!admit(r#""either":"5""#).unwrap().1 && !admit(r#""more":{"n":1}"#).unwrap().1);
    for (member, expected) in [
        (r#""small":"5""#, "values/small: it must be a JSON number"),
        (r#""wide":5"#, "a JSON string"),
        (r#""mark":null"#, "[null]"),
        (r#""counts":1"#, "a JSON array"),
        (r#""text":["a"]"#, "not an array"),
        (r#""text":"\u0000""#, "cannot hold U+0000"),
        (r#""mark":[null],"mark":[null]"#, "has \"mark\" twice"),
        (r#""a><b":1"#, "is not a node's name"),
    ] {
        assert!(admit(member).unwrap_err().contains(expected), "{:?}", admit(member));
    }
}

#[test]
fn comments_and_last_commas_are_passed_over_and_faults_keep_their_place() {
    assert_eq!(
        json("\u{feff}/* a */ {\"a\": [\"//,]\", 2,], // b\n}"),
        json(r#"{"a":["//,]",2]}"#)
    );
    assert!(json("{,}").is_err() && json("[1,,]").is_err() && json("{} /*").is_err());
    assert_eq!(json("/* \n */ {\"a\" 1}").unwrap_err(), "line 2, column 10: expected `:`");
    assert!(json(&"{\"a\":".repeat(9)).unwrap_err().contains("limits.nesting"));
}

#[test]
fn whatever_is_read_makes_sound_xml_and_the_same_json() {
    let names = ["\"m:a\"", "\"b\"", "\"@\"", "\"@b\"", "\"urn:x:c\"", "\"xml:d\"", "\"<\""];
    let values = ["1", "\"xmlns:a\"", "[null]", "null", "\"]]>]]>\"", "[1,true]", "{}"];
    fn object(random: &mut fastrand::Rng, names: &[&str], values: &[&str], depth: u8) -> String {
        let members = (0..random.usize(1..3)).map(|_| {
            let value = if depth > 0 && random.bool() {
                object(random, names, values, depth - 1)
            } else {
                (*random.choice(values).unwrap()).into()
            };
            format!("{}:{value}", random.choice(names).unwrap())
        });
        format!("{{{}}}", members.collect::<Vec<_>>().join(","))
    }
    let schema = Schema::builtin();
    let mut random = fastrand::Rng::with_seed(7);
    let mut read = 0;
    for _ in 0..5000 {
        let Ok(parsed) = json(&object(&mut random, &names, &values, 2)) else { continue };
        let mut compact = String::new();
        parsed.write(&mut compact);
        assert!(!compact.contains(['<', '>', '&']) && json(&indented(&compact)).unwrap() == parsed);
        for node in to_nodes(&parsed, &Atom::Static("urn:top"), &schema).unwrap_or_default() {
            assert!(parse(node.to_xml().as_bytes(), TreeLimits::WIDEST).is_ok(), "{compact}");
            read += 1;
        }
    }
    assert!(read > 1000);
}

#[test]
fn numbers_stay_as_they_were_written() {
    let text = r#"{"a-1":[1.10,"2",18446744073709551616,-0,true,1E+3]}"#;
    let mut out = String::new();
    json(text).unwrap().write(&mut out);
    assert_eq!(out, text);
}

#[test]
fn only_what_is_a_prefix_becomes_a_modules_name() {
    let schema = with(&[]);
    let converted =
        |text| written(&schema, &event("values", &format!("<more><m>{text}</m></more>")));
    assert!(converted("see k:heat").contains(r#""see k:heat""#));
    assert!(converted("/k:a[k:b='k:1' or .='k:heat' or .='a k:heat' or .='k:other']").contains(
        "/example-kinds:a[example-kinds:b='k:1' or .='example-kinds:heat' or .='a k:heat' or .='k:other']"
    ));
}

#[test]
fn a_text_over_a_limit_is_told_from_a_malformed_one() {
    let kind = |text: &str| Json::parse(text.as_bytes(), TreeLimits::of_event(1)).unwrap_err().kind;
    assert_eq!(kind(r#"{"a": {}}"#), ParseErrorKind::TooBig);
    assert_eq!(kind(r#"{"a": }"#), ParseErrorKind::Malformed);
}
