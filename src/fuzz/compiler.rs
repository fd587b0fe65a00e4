//! The YANG compiler: modules, and values to try on their leaves. Whatever loads must be a schema
//! that the rest of the agent can rely on.

use std::collections::BTreeSet;

use homeward_yang::compiler::{Features, File};
use homeward_yang::json::leaf_of;
use homeward_yang::parse;
use homeward_yang::{Definition, Kind, Node, Schema, TreeLimits};

pub(super) fn modules(input: &[u8]) {
    let mut files = Vec::new();
    let mut values = vec!["", "1", "a"];
    for text in super::parts(input).take(8).filter_map(|part| str::from_utf8(part).ok()) {
        match File::parse("file".into(), text) {
            Ok(file) => files.push(file),
            Err(_) => values.extend(text.lines().take(8)),
        }
    }
    if files.is_empty() {
        return;
    }
    let mut schema = Schema::builtin();
    let own = schema.root.children.len();
    let features = Features::from([("b".into(), vec!["f".into()])]);
    for error in schema.load(&files, &[], &features) {
        assert!(!error.to_string().is_empty());
    }
    let names = BTreeSet::from_iter(schema.modules.iter().map(|module| module.name));
    let namespaces = BTreeSet::from_iter(schema.modules.iter().map(|module| module.namespace));
    assert_eq!([names.len(), namespaces.len()], [schema.modules.len(); 2]);
    for top in &schema.root.children[own..] {
        check(top, &schema, &values, &mut 200);
    }
}

fn check(definition: &Definition, schema: &Schema, values: &[&str], budget: &mut usize) {
    let name = &definition.name;
    let element = Node::named(name.clone()).to_xml();
    assert_eq!(parse(element.as_bytes(), TreeLimits::WIDEST).expect(&element).name, *name);
    assert!(schema.module(&name.namespace).is_some(), "{element} is of no module");
    if let Kind::List { keys, .. } = definition.kind {
        let leaves = definition.keys().iter().filter(|key| matches!(key.kind, Kind::Leaf(_)));
        assert_eq!(leaves.count(), keys, "the keys of {element}");
    }
    let names = BTreeSet::from_iter(definition.children.iter().map(|child| &child.name));
    assert_eq!(names.len(), definition.children.len(), "{element} has namesakes in it");
    if let Some(of) = definition.value_type() {
        for value in values {
            if let Ok(canonical) = of.canonical(name, &leaf_of(name, value, schema), schema) {
                let _ = of.canonical(name, &canonical, schema);
                parse(canonical.to_xml().as_bytes(), TreeLimits::WIDEST).unwrap();
            }
        }
    }
    for child in &definition.children {
        let Some(left) = budget.checked_sub(1) else { return };
        *budget = left;
        check(child, schema, values, budget);
    }
}
