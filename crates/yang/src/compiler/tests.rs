use super::*;
use crate::parse;
use crate::schema::module::HAS_PUSH;
use crate::{Name, Node, Schema, TreeLimits};

pub const KINDS: &str = include_str!("../../../../tests/data/example-kinds.yang");

fn load(texts: &[&str], features: &Features) -> (Schema, Vec<String>) {
    let mut schema = Schema::builtin();
    let mut files = Vec::new();
    let mut faults = Vec::new();
    for (index, text) in texts.iter().enumerate() {
        match File::parse(format!("file{index}"), text) {
            Ok(file) => files.push(file),
            Err(fault) => faults.push(fault),
        }
    }
    faults.extend(schema.load(&files, &[], features));
    (schema, faults.iter().map(ToString::to_string).collect())
}

/// The built-in schema with example-kinds and these.
pub fn with(more: &[&str]) -> Schema {
    let (schema, faults) = load(&[&[KINDS], more].concat(), &Features::new());
    assert_eq!(faults, [""; 0]);
    schema
}

pub fn event(name: &str, inner: &str) -> Node {
    let text =
        format!("<{name} xmlns='urn:example:kinds' xmlns:k='urn:example:kinds'>{inner}</{name}>");
    parse(text.as_bytes(), TreeLimits::WIDEST).unwrap()
}

fn verdict(schema: &Schema, name: &str, inner: &str) -> String {
    schema.conform(&event(name, inner)).map_or_else(|error| error.describe(schema), |_| "ok".into())
}

fn other(body: &str) -> String {
    format!(
        "module other {{ namespace urn:other; prefix o;\nimport example-kinds {{ prefix k; }}\n{body} }}"
    )
}

#[test]
fn each_type_takes_its_values_and_makes_them_canonical() {
    let schema = with(&[]);
    let canonical = |leaf: &str, value: &str| {
        let conformed = schema.conform(&event("values", &format!("<{leaf}>{value}</{leaf}>")));
        conformed.ok().map(|event| event.children[0].text.clone())
    };
    for (leaf, good, stored, bad) in [
        ("small", " +007 ", "7", "2147483648;1.0;0x1;;-"),
        ("wide", "-9223372036854775808", "-9223372036854775808", "9223372036854775808"),
        ("ratio", "-0.50", "-0.5", "10.51;0.001;1.;.5;1.-5;1e1"),
        ("ratio", "10", "10.0", "-1.01"),
        ("flag", "\ntrue\n", "true", "1;True"),
        ("mark", " ", "", "x"),
        ("text", " a ", " a ", "<b/>"),
        ("label", " eth0 ", "eth0", ";Eth;badge;abcdefghi"),
        ("blob", "AQID\nBA==", "AQIDBA==", ";AQ;AQIDBAU=;!!!!"),
        ("colour", "ultraviolet", "ultraviolet", "7;blue"),
        ("lamps", "b  a", "a b", "a a;c"),
        ("cause", "fire", "ek:fire", "cause;k:water;x:heat"),
        (
            "target",
            "/k:chassis/k:card[k:rack = \"1\"]",
            "/example-kinds:chassis/example-kinds:card[example-kinds:rack='1']",
            "/;chassis;/x:y",
        ),
        ("either", "007", "007", "<b/>"),
    ] {
        assert_eq!(canonical(leaf, good).as_deref(), Some(stored), "{leaf}");
        for value in bad.split(';') {
            assert_eq!(canonical(leaf, value), None, "{leaf} {value}");
        }
    }
}

#[test]
fn each_fault_of_structure_has_its_path() {
    let schema = with(&[]);
    let base = "<slot>50</slot><alone/>";
    for (name, inner, expected) in [
        ("shapes", base, "ok"),
        ("shapes", "<alone/>", "/example-kinds:shapes: <slot> is missing"),
        (
            "shapes",
            "<slot>10</slot><alone/>",
            "/example-kinds:shapes/slot: <slot> takes a whole number of 0 to 9 or 50, not \"10\"",
        ),
        ("shapes", "<slot>1</slot>", "the choice \"how\" needs a case"),
        ("shapes", "<slot>1</slot><second/>", "<first> is missing"),
        ("shapes", &format!("{base}<first/>"), "<first> cannot be used together with <alone>"),
        ("shapes", &format!("{base}<slot>1</slot>"), "<slot> is given twice"),
        ("shapes", &format!("{base}<port><speed>1</speed></port>"), "shapes/port: <id> is missing"),
        (
            "shapes",
            &format!("{base}<port><id>1</id></port><port><id>01</id></port>"),
            "two entries of <port> have the key \"1\"",
        ),
        (
            "shapes",
            &format!("{base}<port><id>1</id><pace/></port>"),
            "port[id=\"1\"]/pace: it is not known here; expected id, speed",
        ),
        ("shapes", &format!("{base}<where>3</where>"), "holds nodes, not the text"),
        ("values", &"<counts>1</counts>".repeat(4), "at most 3 entries"),
        ("values", "<flag x='1'>true</flag>", "takes no attribute"),
        ("chassis", "<card><name>a</name><rack>1</rack><pulled><was>9</was></pulled></card>", "ok"),
        (
            "chassis",
            "<card><name>a</name><rack>1</rack><pulled><was>x</was></pulled></card>",
            "card[rack=\"1\"][name=\"a\"]/pulled/was",
        ),
        ("chassis", "<card><name>a</name><rack>1</rack></card>", "and one notification"),
        ("absent", "", "has no notification"),
    ] {
        assert!(
            verdict(&schema, name, inner).contains(expected),
            "{}",
            verdict(&schema, name, inner)
        );
    }
}

#[test]
fn data_is_kept_only_for_yang_push_and_keys_come_first() {
    let schema = with(&[]);
    let card = &schema.root.child(&Name::new("urn:example:kinds", "chassis")).unwrap().children[0];
    assert_eq!(
        card.children.iter().map(|each| &*each.name.local).collect::<Vec<_>>(),
        match HAS_PUSH {
            true => &["rack", "name", "serial", "pulled"][..],
            false => &["rack", "name", "pulled"],
        }
    );
    let data = event("chassis", "<card><name>a</name><rack>1</rack><serial>x</serial></card>");
    assert!(schema.conform(&data).is_err());
    let conformed =
        schema.conform(&event("chassis", "<card><pulled/><name>a</name><rack>1</rack></card>"));
    assert!(conformed.unwrap().to_xml().contains("<card><rack>1</rack><name>a</name><pulled/>"));
}

#[test]
fn features_take_nodes_enums_and_identities_away() {
    let (schema, _) =
        load(&[KINDS], &Features::from([("example-kinds".into(), vec!["lasers".into()])]));
    assert_eq!(schema.module("urn:example:kinds").unwrap().features, [""; 0]);
    for inner in ["<colour>ultraviolet</colour>", "<cause>fire</cause>"] {
        assert_ne!(verdict(&schema, "values", inner), "ok");
    }
    let column = "<slot>1</slot><alone/><where><column>1</column></where>";
    assert_eq!(
        [verdict(&with(&[]), "shapes", column) == "ok", verdict(&schema, "shapes", column) == "ok"],
        [true, false]
    );
}

#[test]
fn other_modules_augment_and_deviate() {
    let part = "submodule part { belongs-to other { prefix me; } import example-kinds { prefix x; }
        typedef small { type x:percent; } identity smoke { base x:heat; } }";
    let schema = with(&[part, &other(
        "include part;
         augment /k:values/o:box { leaf size { type small; }
           leaf long { type string { pattern '.{1,9999}'; } } }
         augment /k:values { container box; leaf why { when 'false()'; mandatory true; type string; } }
         deviation /k:values/k:text { deviate not-supported; }
         deviation /k:values/k:small { deviate replace { type small; } }",
    )]);
    let fits = |inner| verdict(&schema, "values", inner) == "ok";
    assert!(fits(
        "<box xmlns='urn:other'><size>100</size></box><cause xmlns:o='urn:other'>o:smoke</cause>"
    ));
    assert!(
        !fits("<box xmlns='urn:other'><size>101</size></box>")
            && !fits("<text/>")
            && !fits("<small>-1</small>")
    );
    assert_eq!(schema.module("urn:example:kinds").unwrap().deviations, ["other"]);
    assert_eq!(schema.module("urn:other").unwrap().submodules, [("part", "")]);
}

#[test]
fn a_module_that_will_not_load_is_named_with_its_line_and_stops_only_its_importers() {
    let third = "module third { namespace urn:third; prefix t; import other { prefix o; } }";
    let doubling: String = (0..40)
        .map(|n| {
            format!(
                "grouping g{n} {{ container a {{ uses g{0}; }} container b {{ uses g{0}; }} }}",
                n + 1
            )
        })
        .collect();
    for (body, expected) in [
        ("leef x;", "\"leef\" is not a YANG statement"),
        ("leaf x { type string }", "expected \";\" or \"{\" after type"),
        ("description \"open", "this string is not closed"),
        ("import absent { prefix a; }", "import \"absent\": it did not load"),
        ("uses k:absent;", "example-kinds has no grouping \"absent\""),
        ("uses z:place;", "no module is imported as \"z\""),
        ("grouping g { uses g; } uses g;", "a grouping that uses itself"),
        (&format!("{doubling} grouping g40; uses g0;"), "over 400000 nodes"),
        ("typedef t { type t; } notification n { leaf x { type t; } }", "leads back to itself"),
        ("notification n { leaf x { type leafref { path ../x; } } }", "leads back to itself"),
        ("notification n { leaf x { type leafref { path ../y; } } }", "there is no node \"y\""),
        ("notification n { leaf x { type k:percent { range 1..101; } } }", "not within the type"),
        ("notification n { leaf x { type string { pattern '[a'; } } }", "pattern"),
        ("notification n { list l { key k; } }", "no leaf for the key"),
        ("feature f { if-feature f; } notification n { if-feature f; }", "depends on itself"),
        ("augment /k:values { leaf x { type absent; } }", "has no typedef"),
        ("augment /k:absent { leaf x { type string; } }", "there is no node"),
        ("deviation /k:values/k:text { deviate replace { type absent; } }", "has no typedef"),
        ("deviation /k:values/k:counts { deviate add { min-elements lots; } }", "whole number"),
        ("notification n; notification n;", "a sibling has this name"),
    ] {
        let (schema, faults) = load(&[KINDS, &other(body), third], &Features::new());
        assert!(
            faults[0].contains("file1, line 3: ") && faults[0].contains(expected),
            "{faults:?}"
        );
        assert!(
            faults.len() == 2 && faults[1].starts_with("the module third is left out"),
            "{faults:?}"
        );
        assert_eq!(verdict(&schema, "values", "<text>kept</text>"), "ok");
    }
}

#[test]
fn a_module_that_is_only_imported_adds_nothing_to_an_event() {
    let parse = |text: &str| File::parse(String::new(), text).unwrap();
    let library =
        other("augment /k:values { leaf x { type empty; mandatory true; } } augment /k:stale;");
    let importer =
        parse("module third { namespace urn:third; prefix t; import other { prefix o; } }");
    let mut schema = Schema::builtin();
    assert!(
        schema.load(&[parse(KINDS), importer], &[parse(&library)], &Features::new()).is_empty()
    );
    assert_eq!(verdict(&schema, "values", ""), "ok");
    assert!(!schema.module("urn:other").unwrap().is_implemented());
}

#[test]
fn two_modules_choices_of_one_name_are_two_choices() {
    let schema = with(&[&other("augment /k:shapes { choice how { leaf else { type empty; } } }")]);
    let fits = |inner: &str| {
        verdict(&schema, "shapes", &format!("<slot>1</slot><else xmlns='urn:other'/>{inner}"))
            == "ok"
    };
    assert_eq!([fits("<alone/>"), fits("")], [true, false]);
}

#[test]
fn strings_are_read_as_rfc_7950_says() {
    let file = File::parse(
        String::new(),
        "module/**/\"a\\n\\\\\\d  \n             b\" // c\n + 'c\\n' { }",
    )
    .unwrap();
    assert_eq!(file.name(), "a\n\\\\d\n  bc\\n");
}

#[test]
fn no_damage_to_a_module_panics() {
    let words: Vec<_> = KINDS.split_inclusive([' ', ';']).filter(|word| *word != " ").collect();
    let mut random = fastrand::Rng::with_seed(5);
    let mut loaded = 0;
    for _ in 0..1500 {
        let mut damaged = words.clone();
        for _ in 0..random.usize(1..3) {
            damaged[random.usize(..words.len())] =
                *random.choice(&[&words[..], &["", "é", "\"\\", "/*"]].concat()).unwrap();
        }
        let (schema, faults) = load(&[&damaged.concat()], &Features::new());
        loaded += usize::from(faults.is_empty());
        verdict(&schema, "shapes", "<slot>1</slot><alone/><port><id>1</id></port>");
    }
    assert!((20..1400).contains(&loaded), "{loaded}");
}
