//! The namespace declarations that are in force at a place in a document.

use std::borrow::Cow;

/// The namespace that the prefix `xml` has without being declared.
pub(crate) const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";
/// The namespace of declarations themselves, which no document may declare.
pub(super) const XMLNS_NAMESPACE: &str = "http://www.w3.org/2000/xmlns/";

/// Up to this many are searched one by one, which is quickest for the few that most texts have.
const UNINDEXED: usize = 128;

/// One `xmlns` attribute. The empty prefix stands for the default namespace.
#[derive(Clone, Debug)]
pub struct Declaration<'a> {
    pub prefix: &'a str,
    pub namespace: Cow<'a, str>,
}

/// A stack of declarations, outermost first. Declaring the same prefixes again and again makes it
/// taller, and no slower to search.
#[derive(Default)]
pub(crate) struct Declarations<'a> {
    stack: Vec<Declaration<'a>>,
    /// Each prefix with its places in `stack`, for the places from `UNINDEXED` on.
    index: Vec<(&'a str, Vec<usize>)>,
}

impl<'a> Declarations<'a> {
    pub fn all(&self) -> &[Declaration<'a>] {
        &self.stack
    }

    pub fn count(&self) -> usize {
        self.stack.len()
    }

    /// How many entries a search may have to look at.
    pub fn search_length(&self) -> usize {
        self.stack.len().min(UNINDEXED) + self.index.len()
    }

    pub fn push(&mut self, declaration: Declaration<'a>) {
        let place = self.stack.len();
        if place >= UNINDEXED {
            match self.index.iter_mut().find(|(prefix, _)| *prefix == declaration.prefix) {
                Some((_, places)) => places.push(place),
                None => self.index.push((declaration.prefix, vec![place])),
            }
        }
        self.stack.push(declaration);
    }

    /// Keeps the outermost `count`.
    pub fn truncate(&mut self, count: usize) {
        if count < self.stack.len() {
            self.stack.truncate(count);
            self.index.retain_mut(|(_, places)| {
                places.truncate(places.partition_point(|place| *place < count));
                !places.is_empty()
            });
        }
    }

    /// The innermost declaration of `prefix`.
    pub fn find(&self, prefix: &str) -> Option<&Declaration<'a>> {
        match self.index.iter().find(|(indexed, _)| *indexed == prefix) {
            Some((_, places)) => self.stack.get(*places.last()?),
            None => self.stack.iter().take(UNINDEXED).rfind(|each| each.prefix == prefix),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_innermost_declaration_is_found_at_any_height() {
        let mut random = fastrand::Rng::with_seed(1);
        let prefixes: Vec<_> = (0..60).map(|number| format!("p{number}")).collect();
        let mut declarations = Declarations::default();
        let mut tallest = 0;
        for step in 0..10_000 {
            let prefix = &prefixes[random.usize(..prefixes.len())];
            declarations.push(Declaration { prefix, namespace: step.to_string().into() });
            if random.usize(..150) == 0 {
                declarations.truncate(random.usize(..declarations.count()));
            }
            let wanted = &prefixes[random.usize(..prefixes.len())];
            let innermost = declarations.all().iter().rfind(|each| each.prefix == wanted);
            assert_eq!(
                declarations.find(wanted).map(|found| &found.namespace),
                innermost.map(|found| &found.namespace)
            );
            assert!(declarations.search_length() <= UNINDEXED + prefixes.len());
            tallest = tallest.max(declarations.count());
        }
        assert!(tallest > 3 * UNINDEXED);
    }
}
