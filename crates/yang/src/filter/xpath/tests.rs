//! Expressions against small documents, with a model that knows the module `m`.

use fastrand::Rng;

use super::*;
use crate::filter::Exhausted;
use crate::{Name, Node, TreeLimits, parse_all};

const PLAIN: &str = "<r xmlns='urn:m' xmlns:o='urn:o' xml:lang='en-GB'>\
    <a k='1' o:k='2'>1</a><b><a>2</a><c>x y</c><a>3</a></b><o:d><o:e>é𝄞z</o:e></o:d><div>4</div></r>";

const TYPED: &str = "<r xmlns='urn:m' xmlns:p='urn:m' xmlns:q='urn:o'>\
    <kind>p:fast</kind><kind>slow</kind><level>major</level><flags>up hot</flags>\
    <string>fast</string><unknown>q:thing</unknown><list>x y</list>\
    <port><name>1</name><mtu>10</mtu></port><port><name>2</name><mtu>20</mtu></port>\
    <ref>2</ref><instance>/p:r/p:port[p:name='1']</instance><instance>deref(.)</instance></r>";

struct Modules {
    path: Node,
}

impl Model for Modules {
    fn namespace_of(&self, module: &str) -> Option<String> {
        matches!(module, "module" | "o").then(|| "urn:m".to_owned())
    }

    fn is_derived(&self, identity: (&str, &str), base: (&str, &str)) -> Option<bool> {
        (base.0 == "urn:m").then(|| identity == ("urn:m", "fast") && base.1 == "speed")
    }

    fn leaf(&self, path: &[&Name], _: &Node) -> Option<Leaf<'_>> {
        assert_eq!(&*path[0].local, "r");
        Some(match &*path.last()?.local {
            "kind" => Leaf::Identity,
            "level" => Leaf::Enumeration(5),
            "flags" => Leaf::Bits,
            "instance" => Leaf::InstanceIdentifier,
            "ref" => Leaf::Reference(&self.path),
            "string" => Leaf::Other,
            _ => return None,
        })
    }
}

fn document(xml: &str) -> Node {
    Node::new("", "").with_all(parse_all(xml.as_bytes(), TreeLimits::WIDEST).unwrap())
}

fn model() -> Modules {
    let xml = "<path xmlns:z='urn:m'>../z:port[z:name = current()]/z:name</path>";
    Modules { path: document(xml).children[0].shallow() }
}

fn compile(text: &str) -> Result<XPath, XPathError> {
    let filter = document("<filter xmlns:m='urn:m' xmlns:o='urn:o'/>");
    XPath::compile(text, &filter.children[0].scope, &model())
}

fn test(text: &str, xml: &str, mut steps: u32) -> Result<bool, Exhausted> {
    let xpath = compile(text).unwrap_or_else(|fault| panic!("{text}: {fault}"));
    xpath.test(&document(xml), &model(), &mut steps)
}

/// Each case is an expression, `=>`, and its value as a string.
fn check(xml: &str, cases: &str) {
    for case in cases.split([';', '\n']) {
        let (text, value) = case.split_once("=>").unwrap();
        let text = format!("string({text}) = '{}'", value.trim());
        assert_eq!(test(&text, xml, 10_000), Ok(true), "{case}");
    }
}

#[test]
fn each_axis_counts_positions_in_its_own_direction() {
    check(
        PLAIN,
        "name(//c/ancestor::*[1]) => b; name(//c/ancestor::*) => r; count(//c/ancestor::node()) => 3
        name(//c/ancestor-or-self::*[1]) => c; count(/r/descendant::node()) => 14
        count(//b/descendant-or-self::*) => 4; //c/following::*[2] => é𝄞z; count(/..) => 0
        //c/following-sibling::* => 3; //div/preceding-sibling::*[2] => 2x y3
        //c/preceding::*[1] => 2; count(//c/preceding::node()) => 4; //@o:k/following::node() => 1
        count(//@k/self::*) => 0; name(//@k/..) => a; count(//c/namespace::*) => 3
        /r/namespace::o => urn:o; count(//a[1]) => 2; (//a)[last()] => 3; count(//comment()) => 0
        count(//a[position() = last()]) => 2; //a[. > 1][2] => 3; count(//a | //b/*) => 4",
    );
}

#[test]
fn numbers_are_read_and_written_without_exponents() {
    check(
        PLAIN,
        "1 div 0 => Infinity; 1 div -0 => -Infinity; 0 div 0 => NaN; -0 => 0; 1.50 => 1.5; 1. => 1
        .1 + .2 => 0.30000000000000004; 100000000000 * 10000000000 => 1000000000000000000000
        number('1e3') => NaN; number('+1') => NaN; number(' -.5 ') => -0.5; number('.') => NaN
        round(-1.5) => -1; 1 div round(-0.2) => -Infinity; round(0.49999999999999994) => 0
        -5 mod 2 => -1; floor(-1.5) => -2; ceiling(1.1) => 2; sum(//a) => 6; 1 - 2 - 3 * 2 => -7",
    );
}

#[test]
fn string_functions_count_characters() {
    check(
        PLAIN,
        "string-length(//o:e) => 3; substring(//o:e, 2, 1) => 𝄞; substring('12345', 1.5, 2.6) => 234
        substring('12345', -1 div 0, 1 div 0) =>; substring('12345', 0 div 0) =>
        substring-before('a/b/c', '/') => a; substring-after('abc', '') => abc
        translate('--aba--', 'aba-', 'ABC') => ABA; normalize-space(' a \t b ') => a b
        concat(1, true(), //a) => 1true1; name(//o:d) => o:d; local-name(//@o:k) => k
        namespace-uri(/r) => urn:m; count(//c[lang('EN')]) => 1; count(//c[lang('e')]) => 0",
    );
}

#[test]
fn a_comparison_with_nodes_holds_if_it_holds_for_any() {
    check(
        PLAIN,
        "//a = 2 => true; //a != 2 => true; //x != 2 => false; 3 < //a => false; //a < //a => true
        //a = //@* => true; //x = false() => true; '2' < '10' => true; 2 = true() => true
        2 > true() => true; '1.0' = 1 => true; '1.0' = '1' => false; 3 > 2 > 1 => false",
    );
}

#[test]
fn what_precedes_a_word_decides_whether_it_is_an_operator() {
    check(PLAIN, "r/div div r/div => 1; r/* * r/* => 1; or or or => false; count(child :: r) => 1");
}

#[test]
fn a_name_without_a_prefix_stays_in_its_parents_namespace() {
    check(PLAIN, "count(/r/d) => 0; count(/r/o:d/e) => 1; count(/module:r/m:*) => 3; //@k => 1");
}

#[test]
fn one_slash_at_the_very_end_is_ignored() {
    assert_eq!(test("/m:r[a]/ ", PLAIN, 100), Ok(true));
    assert_eq!(test("/x/", PLAIN, 100), Ok(false));
    assert_eq!(test("/x | /", PLAIN, 100), Ok(true));
    assert!(compile("/r//").is_err() && compile("(/r/)").is_err());
}

#[test]
fn identities_are_equal_whatever_their_prefixes() {
    check(
        TYPED,
        "//kind = 'm:fast' => true; //kind = 'module:slow' => true; //kind = 'fast' => true
        //kind = 'o:fast' => false; //kind[1] != 'm:fast' => false; //string = 'm:fast' => false
        //unknown = 'o:thing' => true; //unknown = 'thing' => false; //kind = 'p:fast' => true",
    );
}

#[test]
fn yang_functions_go_by_type_or_else_by_face_value() {
    check(
        TYPED,
        r"derived-from(//kind, 'm:speed') => true; derived-from(//kind, 'm:fast') => false
        derived-from-or-self(//kind, 'slow') => true; derived-from(//string, 'm:speed') => false
        derived-from-or-self(//unknown, 'o:thing') => true; enum-value(//level) => 5
        enum-value(//unknown) => NaN; bit-is-set(//flags, 'hot') => true
        bit-is-set(//list, 'y') => true; bit-is-set(//string, 'fast') => false
        deref(//ref)/../mtu => 20; deref(//instance)/mtu => 10; count(deref(//instance[2])) => 0
        count(deref(//unknown)) => 0; count(//port[current()/r]) => 2
        re-match('1.22', '\d\.\d+') => true; re-match('x y', //list) => true
        re-match('(', string('(')) => false",
    );
}

#[test]
fn a_fault_points_at_its_place() {
    let cases =
        "1:; 3:a b; 1:$v; 1:f(); 1:not(); 7:count(1); 3:a|1; 1:'a'/b; 2:/x:a; 1:up::a; 3:é='
        ; 3:a[; 12:re-match(.,'('); 16:derived-from(.,'o:x'); 24:derived-from-or-self(.,'x:x')";
    for case in cases.split(';') {
        let (column, text) = case.trim().split_once(':').unwrap();
        assert_eq!(compile(text).unwrap_err().column.to_string(), column, "{text}");
    }
    assert_eq!(compile("/a[1)").unwrap_err().to_string(), r#"column 5, at ")": expected "]""#);
}

#[test]
fn neither_long_nor_deep_expressions_overflow_the_stack() {
    for (piece, last) in [("1+", "1"), ("-", "1"), ("r|", "r"), ("./", "."), ("0 or ", "1")] {
        assert_eq!(test(&(piece.repeat(8192) + last), PLAIN, 100_000), Ok(true));
    }
    for (open, close) in [("(", ")"), ("0 or 1 and 1=1<1+1*-/x|/r[", "]"), ("concat(1,", ")")] {
        let nested = |depth| format!("{}1{}", open.repeat(depth), close.repeat(depth));
        assert!(test(&nested(64), PLAIN, 100_000).is_ok());
        assert!(compile(&nested(65)).is_err());
    }
}

#[test]
fn work_stops_when_the_steps_run_out() {
    let explosive = format!("{}0{}", "//*[".repeat(30), "]".repeat(30));
    assert_eq!(test(&explosive, PLAIN, 10_000), Err(Exhausted));
    let long = format!("<r>{}</r>", "x".repeat(16_000));
    assert_eq!(test("contains(r, 'y')", &long, 900), Err(Exhausted));
    assert_eq!(test("/m:r[a = 1]", PLAIN, 30), Ok(true));
}

#[test]
fn select_gives_each_element_once_in_document_order() {
    let xpath = compile("//c/text() | //@* | /r/a | /").unwrap();
    let selected = xpath.select(&document(PLAIN), &model(), &mut 1000).unwrap();
    assert_eq!(selected, [&[][..], &[0], &[0, 0], &[0, 1, 1]]);
    assert!(xpath.is_node_set() && !compile("count(/)").unwrap().is_node_set());
}

fn pick(rng: &mut Rng, choices: &'static str) -> &'static str {
    let choices: Vec<_> = choices.split(';').collect();
    rng.choice(choices).unwrap()
}

#[test]
fn garbage_never_panics() {
    let mut rng = Rng::with_seed(1);
    let root = document(TYPED);
    let model = model();
    let pieces = "/;//;.;..;*;r;m:;:;::;@;(;);[;];,;|;-;=;<;1;';'é';é; ; or ;$;text();deref(;name(;\
        preceding::;following::;namespace::;ancestor::;node();substring(;re-match(";
    for _ in 0..10_000 {
        let text: String = (0..rng.u8(..8)).map(|_| pick(&mut rng, pieces)).collect();
        match compile(&text) {
            Ok(xpath) => drop(xpath.select(&root, &model, &mut rng.u32(..2000))),
            Err(fault) => assert!(fault.column <= text.chars().count() + 1),
        }
    }
}

#[test]
fn the_names_on_every_path_to_truth_are_required() {
    let xpath = compile("/m:r[kind = 'm:fast' and not(x)][c/text() = 'y' or c/@k = 'z']").unwrap();
    assert_eq!(xpath.required_text(), ["r", "kind", "c"]);
}

/// Replaces each `E` with a condition, each `P` with a path and each `L` with a literal.
fn expand(rng: &mut Rng, form: &str, depth: u8) -> String {
    let mut piece = |c| {
        let forms = match c {
            'E' if depth > 0 => {
                "P;P=L;L=P;P!=L;P=P;P<1;P=false();P=L=false();(E or E);(E and E);not(E);\
                 contains(P,L);starts-with(P,L);boolean(E);bit-is-set(P,L)"
            }
            'P' if depth > 0 => "//aa;//bb;//*;P/aa;P/text();P/@kk;(P)[E];(P|P);P/..;P/.;//cc",
            'E' | 'P' => "//aa;//bb;.;//@kk;//text()",
            'L' => "'x';'y';'xy';'z';'m:x';'p:x';''",
            _ => return c.to_string(),
        };
        let form = pick(rng, forms);
        expand(rng, form, depth.saturating_sub(1))
    };
    form.chars().map(&mut piece).collect()
}

#[test]
fn required_text_is_never_wrong() {
    let mut rng = Rng::with_seed(2);
    let model = model();
    let mut checked = 0;
    let parts = "<aa>x</aa>;<bb kk='z'>y</bb>;<aa>p:x</aa>;<cc/>;<bb><aa>x</aa><cc>y</cc></bb>";
    for _ in 0..4000 {
        let text = expand(&mut rng, "E", 3);
        let xpath = compile(&text).unwrap();
        let body = [pick(&mut rng, parts), pick(&mut rng, parts)].concat();
        let root = document(&format!("<r xmlns='urn:m' xmlns:p='urn:m'>{body}</r>"));
        if xpath.test(&root, &model, &mut 100_000).unwrap() {
            let mut open = vec![&root];
            let mut pieces = Vec::new();
            while let Some(node) = open.pop() {
                pieces.extend([&*node.name.local, &node.text]);

                open.extend(node.children.iter().rev().map(|child| &**child));
            }
            for required in xpath.required_text() {
                assert!(pieces.iter().any(|piece| piece.contains(&required)), "{text} in {body}");
                checked += 1;
            }
        }
    }
    assert!(checked > 300);
}
