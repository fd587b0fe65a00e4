use super::*;
use crate::TreeLimits;
use crate::parse;

const FAULT: &str = "<event xmlns='urn:e'><class>fault</class><on><card>E2</card></on></event>";

fn node(text: &str) -> Node {
    parse(text.as_bytes(), TreeLimits::WIDEST).unwrap()
}

fn compile(compiler: &FilterCompiler, element: &str, inner: &str) -> Rc<Filter> {
    compiler.compile(&node(&format!("<{element} xmlns='{SN}'>{inner}</{element}>"))).unwrap()
}

fn passes(element: &str, inner: &str) -> bool {
    let filter = compile(&FilterCompiler::new(Schema::builtin().into()), element, inner);
    let tree = || Ok(Rc::new(Node::new("", "").with(node(FAULT))));
    filter.passes((0, 0), FAULT.as_bytes(), tree, &mut 1000).unwrap()
}

#[test]
fn a_subtree_filter_passes_what_it_selects_anything_of() {
    let subtree = |inner| passes("stream-subtree-filter", inner);
    assert!(subtree("<event/>"));
    assert!(subtree("<other/><event xmlns='urn:e'><on><card>E2</card></on></event>"));
    assert!(!subtree(""));
    assert!(!subtree("<event xmlns='urn:f'/>"));
    assert!(!subtree("<event><class>state</class><on/></event>"));
}

#[test]
fn rfc_5277_needs_the_nested_values_to_match_too() {
    let on = |card| format!("<event><class>fault</class><on><card>{card}</card></on></event>");
    assert!(passes("stream-subtree-filter", &on("E0")));
    assert!(!passes("filter", &on("E0")));
    assert!(passes("filter", &(on("E0") + &on("E2"))));
}

fn any_of<'a>(random: &mut fastrand::Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

fn element(random: &mut fastrand::Rng, depth: u8) -> String {
    let name = any_of(random, &["a", "b", "p:a"]);
    let more =
        any_of(random, &["", "", "", " xmlns='urn:p'", " xmlns='urn:e'", " xmlns=''", " k='1'"]);
    let inner = match depth > 0 && random.bool() {
        true => (0..random.usize(1..4)).map(|_| element(random, depth - 1)).collect(),
        false => {
            any_of(random, &["", "x", "x", "y", " x ", "p:x", "q:x", "xy", "&#120;"]).to_string()
        }
    };
    format!("<{name}{more}>{inner}</{name}>")
}

fn expression(random: &mut fastrand::Rng, depth: u8) -> String {
    let step = |random: &mut fastrand::Rng| {
        let name = any_of(random, &["a", "a", "b", "b", "p:a", "*", "self::node()"]);
        match random.u8(..if depth > 0 { 6 } else { 3 }) {
            3 | 4 => format!("{name}[{}]", expression(random, depth - 1)),
            5 => format!("{name}[2]"),
            _ => name.into(),
        }
    };
    let path = (0..random.usize(1..3)).map(|_| step(random)).collect::<Vec<_>>().join("/");
    let value = any_of(random, &["x", "x", "p:x", "xy", "", " x "]);
    match random.u8(..if depth > 0 { 8 } else { 6 }) {
        0 | 1 => format!("{path} = '{value}'"),
        2 => format!("'{value}' = /{path}"),
        3 => format!(". = '{value}'"),
        6 => format!("{path} and {}", expression(random, depth - 1)),
        7 => format!("{path} or {}", expression(random, depth - 1)),
        _ => path,
    }
}

#[test]
fn the_prefilter_and_an_index_never_disagree_with_the_tree() {
    let compiler = FilterCompiler::new(Schema::builtin().into());
    let mut random = fastrand::Rng::with_seed(1);
    let declared = |text: String| text.replacen('>', " xmlns:p='urn:p' xmlns:q='urn:p'>", 1);
    let records: Vec<_> = (0..60).map(|_| node(&declared(element(&mut random, 2)))).collect();
    let bodies: Vec<_> = records.iter().map(Node::to_xml).collect();
    let index = Index::of(bodies.iter().map(String::as_bytes)).unwrap();
    let mut decided = [0; 3];
    for _ in 0..1500 {
        let (name, inner) = match random.bool() {
            true => ("stream-xpath-filter", expression(&mut random, 2)),
            false => ("stream-subtree-filter", element(&mut random, 2)),
        };
        let spec = declared(format!("<{name} xmlns='{SN}'>{inner}</{name}>"));
        let filter = compiler.compile(&node(&spec)).unwrap();
        for (body, place) in bodies.iter().zip(0..) {
            let root = Node::new("", "").with(node(body));
            let passes = filter.evaluate(&root, &mut 100_000).unwrap();
            if let Some(verdict) = filter.prefilter(body.as_bytes(), &mut 100_000).unwrap() {
                assert_eq!(verdict, passes, "{inner} on {body}");
                decided[usize::from(verdict)] += 1;
            }
            let is_skipped = filter.first_in(&index, place) != Some(place);
            assert!(!(passes && is_skipped), "{inner} skips {body}");
            decided[2] += usize::from(is_skipped);
        }
    }
    assert!(decided.iter().all(|count| *count > 1000), "{decided:?}");
}

#[test]
fn equal_filters_are_evaluated_once_a_record() {
    let compiler = FilterCompiler::new(Schema::builtin().into());
    let parses = Cell::new(0);
    let filters = [(); 3].map(|()| compile(&compiler, "stream-xpath-filter", "/*[1 = 1]"));
    for (filter, key) in filters.iter().flat_map(|f| [(f, (0, 7)), (f, (0, 200)), (f, (0, 8))]) {
        let tree = || {
            parses.set(parses.get() + 1);
            Ok(Rc::new(Node::new("", "").with_all((key.1 != 8).then(|| node(FAULT)))))
        };
        assert_eq!(filter.passes(key, b"", tree, &mut 1000).unwrap(), key.1 != 8);
    }
    assert_eq!(parses.get(), 3);
}
