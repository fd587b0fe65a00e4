//! Validating a producer's event. It is checked only here, and can then go on any session as it is.
//! This module reads the schema, and does no I/O.

use std::rc::Rc;

use homeward_producer::protocol::Code;
use homeward_proto::record::Event;
use homeward_yang::json::{Json, TypeCheck};
use homeward_yang::schema::module::{HW, NETCONF, NOTIFICATION, SN};
use homeward_yang::text::quoted;
use homeward_yang::time::Timestamp;
use homeward_yang::{Node, Scanner, Schema, Token, TreeLimits, XmlError, is_space};

use super::error::IngestError;
use super::json::JsonEvent;
use super::rewrite::rewrite;

/// The namespaces that only the publisher may use. The last two hold RFC 5277's replay marks and
/// RFC 8641's updates, which a receiver would also believe to come from the publisher.
const RESERVED: [&str; 6] = [
    SN,
    HW,
    NETCONF,
    NOTIFICATION,
    "urn:ietf:params:xml:ns:netmod:notification",
    "urn:ietf:params:xml:ns:yang:ietf-yang-push",
];

/// Validates one producer's events, and owns the buffers that they are rewritten in. The connection
/// calls `arrived` after each read, and `admit` for each event.
pub(super) struct Validator {
    schema: Rc<Schema>,
    max_depth: usize,
    /// An event that no module describes is refused.
    strict: bool,
    /// The time for events that bring none, and its text once one has needed it.
    arrival: (Timestamp, String),
    /// A cache for `has_module`: the namespace and name that it last allowed, and its answer.
    last_kind: (String, String, Option<bool>),
    event_time: String,
    body: String,
    json: String,
}

impl Validator {
    pub fn new(schema: Rc<Schema>, max_depth: usize, strict: bool) -> Self {
        Self {
            schema,
            max_depth,
            strict,
            json: String::new(),
            arrival: (Timestamp(0), String::new()),
            last_kind: Default::default(),
            event_time: String::new(),
            body: String::new(),
        }
    }

    /// Sets the arrival time of the events that follow, and releases oversized buffers.
    pub fn arrived(&mut self, time: Timestamp) {
        self.arrival.0 = time;
        self.arrival.1.clear();
        self.body.clear();
        self.body.shrink_to(16 << 10);
        self.json = String::new();
        self.last_kind = Default::default();
    }

    /// Takes an event in XML or JSON, bare or in a `notification` with its `eventTime`.
    pub fn admit(&mut self, source: &[u8]) -> Result<Event<'_>, IngestError> {
        self.body.clear();
        self.json.clear();
        let own_time =
            if Json::starts(source) { self.take_json(source) } else { self.take_xml(source) }?;
        let (time, text) = match own_time {
            Some(time) => (time, self.event_time.trim_matches(is_space)),
            None => {
                if self.arrival.1.is_empty() {
                    self.arrival.1 = self.arrival.0.to_string();
                }
                (self.arrival.0, self.arrival.1.as_str())
            }
        };
        Ok(Event {
            time,
            time_text: text.as_bytes(),
            body: self.body.as_bytes(),
            json: self.json.as_bytes(),
        })
    }

    fn take_xml(&mut self, source: &[u8]) -> Result<Option<Timestamp>, IngestError> {
        let mut scanner = Scanner::from_bytes(source, TreeLimits::of_event(self.max_depth))?;
        let Some(Token::Open(root)) = scanner.next()? else {
            return Err(scanner.error("the event is empty").into());
        };
        let own_time =
            if root.local == "notification" && scanner.namespace(root.prefix) == NOTIFICATION {
                Some(self.unwrap(&mut scanner)?)
            } else {
                self.copy(&mut scanner, root.written)?;
                None
            };
        if scanner.next()?.is_some() {
            return Err(scanner.error("an event is one element, and this is a second").into());
        }
        Ok(own_time)
    }

    fn take_json(&mut self, source: &[u8]) -> Result<Option<Timestamp>, IngestError> {
        let JsonEvent { time, json, tree } =
            JsonEvent::parse(source, self.max_depth, &self.schema)?;
        let mut survives_xml = false;
        if self.has_module(&tree.name.namespace, &tree.name.local)? {
            self.body = self.conform(&tree)?;
            let shapes = TypeCheck::check(&json, &self.schema);
            survives_xml =
                shapes.map_err(|misfit| invalid(misfit.describe(&self.schema)))?.survives_xml;
        } else {
            self.body = tree.to_xml();
        }
        if !survives_xml {
            // The outer braces are dropped, because each transport puts the member in an object of
            // its own.
            json.write(&mut self.json);
            self.json.pop();
            self.json.remove(0);
        }
        let Some(time) = time else { return Ok(None) };
        self.event_time = time;
        self.own_time().map(Some).map_err(|message| IngestError { code: Code::Malformed, message })
    }

    /// Whether a loaded module describes the event, which must then conform to it. Fails for a
    /// reserved namespace, and in strict mode for an event that no module describes.
    fn has_module(&mut self, namespace: &str, local: &str) -> Result<bool, IngestError> {
        if let (last_namespace, last_local, Some(described)) = &self.last_kind
            && (last_namespace.as_str(), last_local.as_str()) == (namespace, local)
        {
            return Ok(*described);
        }
        if RESERVED.contains(&namespace) {
            let message = format!("only the publisher may send notifications in {namespace}");
            return Err(IngestError { code: Code::Forbidden, message });
        }
        match self.schema.describes_event(namespace, local) {
            false if self.strict => {
                let module = quoted(self.schema.module_name(namespace).unwrap_or(namespace));
                Err(invalid(format!(
                    "the module of {module} is not loaded, and yang.strict is set"
                )))
            }
            described => {
                namespace.clone_into(&mut self.last_kind.0);
                local.clone_into(&mut self.last_kind.1);
                Ok(*self.last_kind.2.insert(described))
            }
        }
    }

    fn conform(&self, event: &Node) -> Result<String, IngestError> {
        let conformed = self.schema.conform(event);
        conformed
            .map(|event| event.to_xml())
            .map_err(|misfit| invalid(misfit.describe(&self.schema)))
    }

    fn own_time(&self) -> Result<Timestamp, String> {
        let text = self.event_time.trim_matches(is_space);
        Timestamp::parse(text).ok_or_else(|| {
            format!("<eventTime> takes a time such as 2026-03-01T10:00:00Z, not {}", quoted(text))
        })
    }

    /// Reads the inside of a `<notification>` (RFC 5277 section 4).
    fn unwrap(&mut self, scanner: &mut Scanner<'_>) -> Result<Timestamp, IngestError> {
        let mut time = None;
        loop {
            let fault = match scanner.next()? {
                Some(Token::Text(text)) if text.chars().all(is_space) => continue,
                Some(Token::Text(_)) => "<notification> holds text",
                Some(Token::Open(tag))
                    if tag.local == "eventTime"
                        && scanner.namespace(tag.prefix) == NOTIFICATION =>
                {
                    if time.replace(self.read_time(scanner)?).is_none() {
                        continue;
                    }
                    "<notification> has a second <eventTime>"
                }
                Some(Token::Open(tag)) if self.body.is_empty() => {
                    self.copy(scanner, tag.written)?;
                    continue;
                }
                Some(Token::Open(_)) => "<notification> holds one event, and this is a second",
                Some(Token::Close(_)) | None => match time {
                    Some(time) if !self.body.is_empty() => return Ok(time),
                    Some(_) => "<notification> holds no event",
                    None => "<notification> has no <eventTime>; add one, or send the event bare",
                },
            };
            return Err(scanner.error(fault).into());
        }
    }

    fn read_time(&mut self, scanner: &mut Scanner<'_>) -> Result<Timestamp, XmlError> {
        self.event_time.clear();
        while let Some(token) = scanner.next()? {
            match token {
                Token::Text(text) => self.event_time.push_str(&text),
                Token::Open(_) => return Err(scanner.error("<eventTime> holds an element")),
                Token::Close(_) => break,
            }
        }
        self.own_time().map_err(|fault| scanner.error(fault))
    }

    /// Validates the event whose start tag, `name`, has just been read, and copies it to `body`.
    fn copy(&mut self, scanner: &mut Scanner<'_>, name: &str) -> Result<(), IngestError> {
        let (prefix, local) = name.split_once(':').unwrap_or(("", name));
        let namespace = scanner.namespace(prefix);
        let is_checked = check_namespace(namespace, name, scanner.depth())
            .and_then(|()| self.has_module(namespace, local))
            .map_err(|IngestError { code, message }| IngestError {
                code,
                message: scanner.error(message).to_string(),
            })?;
        let is_verbatim = rewrite(scanner, name, &mut self.body)?;
        if is_checked && !(is_verbatim && self.schema.is_conformed(self.body.as_bytes())) {
            self.body =
                self.conform(&homeward_yang::parse(self.body.as_bytes(), TreeLimits::WIDEST)?)?;
        }
        Ok(())
    }
}

fn invalid(message: String) -> IngestError {
    IngestError { code: Code::Invalid, message }
}

fn check_namespace(namespace: &str, name: &str, depth: usize) -> Result<(), IngestError> {
    let message = if name == "notification" && namespace.is_empty() {
        format!("<notification> needs xmlns=\"{NOTIFICATION}\"")
    } else if namespace.is_empty() || (namespace == NOTIFICATION && depth > 1) {
        format!("<{name}> needs the namespace of its YANG module, as xmlns=\"...\"")
    } else {
        return Ok(());
    };
    Err(IngestError { code: Code::Malformed, message })
}

#[cfg(test)]
mod tests;
