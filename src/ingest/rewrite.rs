//! Writing an event in a form that is safe on any session: one element that declares every
//! namespace it may use, with no comment, processing instruction or CDATA section, and so no
//! `]]>]]>`.

use homeward_yang::{Scanner, Token, XmlError, escape_text, write_declaration};

/// Writes the element whose start tag, `name`, has just been read. Returns whether all of it was in
/// that form already.
pub(super) fn rewrite(
    scanner: &mut Scanner<'_>,
    name: &str,
    out: &mut String,
) -> Result<bool, XmlError> {
    let depth = scanner.depth();
    let source = scanner.source();
    let length = out.len();
    let ending = |scanner: &Scanner<'_>| if scanner.is_empty_tag() { "/>" } else { ">" };
    // The tokens that need no change are copied together.
    let is_complete = scanner.in_force().len() == 1 && scanner.declared_here().len() == 1;
    let mut run = scanner.verbatim().filter(|_| is_complete).unwrap_or_else(|| {
        scanner.write_start_tag(name, out);
        inherit_namespaces(scanner, out);
        out.push_str(ending(scanner));
        0..0
    });
    while scanner.depth() >= depth {
        let is_closed = scanner.is_empty_tag();
        match (scanner.next()?, scanner.verbatim()) {
            (None, _) => break,
            _ if is_closed => {}
            (_, Some(span)) if span.start == run.end => run.end = span.end,
            (Some(token), span) => {
                let next = span.clone().unwrap_or(0..0);
                out.push_str(&source[std::mem::replace(&mut run, next)]);
                match token {
                    _ if span.is_some() => {}
                    Token::Open(tag) => {
                        scanner.write_start_tag(tag.written, out);
                        out.push_str(ending(scanner));
                    }
                    Token::Text(text) => escape_text(&text, out),
                    Token::Close(name) => out.extend(["</", name, ">"]),
                }
            }
        }
    }
    let is_verbatim = out.len() == length;
    out.push_str(&source[run]);
    Ok(is_verbatim)
}

/// Carries over what the producer's `<notification>` declared, since values may use those prefixes,
/// and keeps the event from inheriting the default namespace of the agent's own wrapper.
fn inherit_namespaces(scanner: &Scanner<'_>, out: &mut String) {
    let own = scanner.declared_here();
    let outer = &scanner.in_force()[..scanner.in_force().len() - own.len()];
    for declaration in outer.iter().filter(|outer| own.iter().all(|own| own.prefix != outer.prefix))
    {
        write_declaration(declaration.prefix, &declaration.namespace, out);
    }
    if scanner.in_force().iter().all(|declaration| !declaration.prefix.is_empty()) {
        write_declaration("", "", out);
    }
}
