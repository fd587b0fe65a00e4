//! What must hold of a producer's state after any edit.

use std::rc::Rc;

use homeward_yang::data::patch::{self, Change, Edit};
use homeward_yang::data::resource::{Resource, Step};
use homeward_yang::data::supplied::{StateLayer, overlay};
use homeward_yang::{Definition, Kind, Node, ParseErrorKind, Schema, TreeLimits, parse};

pub(crate) fn check_edit(old: &StateLayer, new: &StateLayer, schema: &Schema) {
    let expected = normal_form(&schema.root, &new.root);

    let mut replica = old.root.clone();
    let edits = patch::between(&old.root, &new.root, schema);
    for edit in &edits {
        let target = Resource::parse(&edit.target, schema).expect(&edit.target);
        apply(&mut replica, &target.steps, edit, schema);
    }
    assert_eq!(normal_form(&schema.root, &replica), expected, "a receiver goes astray: {edits:?}");

    let mut laid = Node::new("", "");
    overlay(&schema.root, &mut laid, &new.root);
    assert_eq!(normal_form(&schema.root, &laid), expected, "it changes when laid over nothing");

    let tops = schema.root.children.iter().map(|definition| Step { definition, keys: None });
    let emptied = tops.fold(new.clone(), |state, top| state.without(&[top]));
    assert_eq!((emptied.bytes, emptied.root.children.len()), (0, 0), "its size is miscounted");

    for top in &new.root.children {
        let read = parse(top.to_xml().as_bytes(), TreeLimits::WIDEST);
        assert!(
            read.as_ref().err().is_none_or(|error| error.kind == ParseErrorKind::TooBig),
            "{read:?}"
        );
    }
}

/// Does as RFC 8072 says, and panics where a receiver would have to refuse.
fn apply(parent: &mut Node, steps: &[Step<'_>], edit: &Edit, schema: &Schema) {
    let place = |step: &Step<'_>, siblings: &[Rc<Node>]| {
        let mut places = (0..siblings.len()).filter(|at| step.matches(&siblings[*at]));
        let first = places.next();
        assert_eq!(places.next(), None, "{} names several nodes", edit.target);
        first
    };
    let (step, below) = steps.split_first().unwrap();
    let siblings = &mut parent.children;
    let found = place(step, siblings);
    let is_new = below.is_empty() && matches!(edit.change, Change::Create | Change::Insert);
    assert_eq!(found.is_none(), is_new, "{edit:?}");
    match (found, edit.change) {
        (Some(at), _) if !below.is_empty() => {
            apply(Rc::make_mut(&mut siblings[at]), below, edit, schema)
        }
        (Some(at), Change::Delete) => drop(siblings.remove(at)),
        (Some(at), Change::Replace) => siblings[at] = edit.value.clone().unwrap(),
        (_, Change::Create) => siblings.extend(edit.value.clone()),
        _ => {
            let entry = found.map(|at| siblings.remove(at)).or(edit.value.clone()).unwrap();
            let at = edit.after.as_ref().map_or(0, |point| {
                let point = Resource::parse(point, schema).unwrap();
                place(point.steps.last().unwrap(), siblings).unwrap() + 1
            });
            siblings.insert(at, entry);
        }
    }
}

/// A text that is the same for trees that differ only where order means nothing.
fn normal_form(definition: &Definition, node: &Node) -> String {
    if definition.children.is_empty() {
        let below = node.children.iter().map(|child| normal_form(definition, child));
        return format!("{}{:?}({})", node.name, node.text, String::from_iter(below));
    }
    let mut text = format!("{}(", node.name);
    for child in &definition.children {
        let instances = node.all(&child.name.namespace, &child.name.local);
        let mut instances = Vec::from_iter(instances.map(|each| normal_form(child, each)));
        let is_sequence = match child.kind {
            Kind::LeafList(_) => !child.config,
            _ => child.is_user_ordered() || child.keys().is_empty(),
        };
        if !is_sequence {
            instances.sort();
        }
        text.extend(instances);
    }
    text + ")"
}
