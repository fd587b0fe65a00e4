//! XPath: an expression, and then perhaps a document to try it on.

use homeward_yang::filter::xpath::XPath;
use homeward_yang::filter::{FilterCompiler, Selection};
use homeward_yang::schema::module::YP;
use homeward_yang::{Node, Scope, TreeLimits, parse_all};

const STEPS: u32 = 5000;
const DOCUMENT: &[u8] = b"<values xmlns='urn:example:kinds' xmlns:k='urn:example:kinds'>\
    <small>-5</small><text xml:lang='en' k:a='1'>a b</text><colour>red</colour><lamps>a b</lamps>\
    <cause>k:fire</cause><target>/k:chassis/k:card[k:rack='1']</target><counts>1</counts>\
    <counts>2</counts><more><a xmlns='urn:a'>x<b/>y</a></more></values>\
    <chassis xmlns='urn:example:kinds'><card><rack>1</rack><name>a</name><serial>7</serial>\
    <pulled><was>7</was></pulled></card></chassis>";

pub(super) fn expression(input: &[u8]) {
    let mut parts = super::parts(input);
    let Some(Ok(text)) = parts.next().map(str::from_utf8) else { return };
    let scope = Scope::default().with("k".into(), "urn:example:kinds".into());
    let schema = super::schema();
    let compile = |text: &str| XPath::compile(text, &scope, &*schema);
    let xpath = match compile(text) {
        Ok(xpath) => xpath,
        Err(error) => return assert!(error.column <= text.chars().count() + 1, "{error}"),
    };
    let spec = Node { scope: scope.clone(), ..Node::leaf(YP, "datastore-xpath-filter", text) };
    FilterCompiler::new(schema.clone()).compile(&spec).unwrap().reach();

    let Ok(tops) = parse_all(parts.next().unwrap_or(DOCUMENT), TreeLimits::of_event(16)) else {
        return;
    };
    let root = Node::new("", "").with_all(tops);
    let mut left = STEPS;
    let Ok(holds) = xpath.test(&root, &*schema, &mut left) else { return };
    for needed in xpath.required_text().iter().filter(|_| holds) {
        assert!(mentions(&root, needed), "it holds without {needed:?}");
    }
    // The same question in other words, which take other ways through the evaluator.
    let counted = xpath.is_node_set().then(|| format!("count({text}) > 0"));
    for other in counted.into_iter().chain([format!("string(boolean({text})) = 'true'")]) {
        let verdict = compile(&other).map(|it| it.test(&root, &*schema, &mut { STEPS }));
        assert_ne!(verdict, Ok(Ok(!holds)), "{other}");
    }
    if xpath.is_node_set()
        && let Ok(places) = xpath.select(&root, &*schema, &mut { STEPS })
    {
        assert_eq!(places.is_empty(), !holds);
        let selected = Selection::XPath(text, &scope).apply(&root, &schema, usize::MAX).unwrap();
        assert_eq!(selected.is_empty(), !holds || root.children.is_empty());
    }
}

fn mentions(node: &Node, text: &str) -> bool {
    node.name.local.contains(text)
        || node.text.contains(text)
        || node.children.iter().any(|child| mentions(child, text))
}
