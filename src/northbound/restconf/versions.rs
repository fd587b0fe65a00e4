//! Entity tags, modification times, and requests that depend on them (RFC 8040 3.4.1, RFC 9110
//! section 13). Tags and times depend only on the configuration, not on state.

use std::rc::Rc;
use std::time::{Duration, SystemTime};

use homeward_proto::access::Rights;
use homeward_proto::model::Encoding;
use homeward_yang::ErrorTag;
use homeward_yang::data::resource::Resource;
use homeward_yang::text::hex;
use hyper::StatusCode;
use hyper::header::{
    ETAG, HeaderName, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_UNMODIFIED_SINCE,
    LAST_MODIFIED,
};

use super::RestconfServer;
use super::reply::{Failure, Reply, with_header};
use super::request::Request;

/// The last second that an HTTP date can name.
const LAST_SECOND: i64 = 253_402_300_799;

/// What a resource's `ETag` and `Last-Modified` are made from.
pub(super) struct Version {
    /// A digest of as much of the resource as the user may read. `None` if it is not configured.
    digest: Option<String>,
    modified: SystemTime,
}

impl Version {
    pub fn of(resource: &Resource<'_>, rights: &Rights, server: &RestconfServer) -> Self {
        let running = Rc::new(rights.readable(server.engine.datastores.read().running()));
        let instances = resource.find(&running);
        let digest = (resource.definition().config && !instances.is_empty()).then(|| {
            let xml: String = instances.iter().map(|node| node.to_xml()).collect();
            hex(&ring::digest::digest(&ring::digest::SHA256, xml.as_bytes()).as_ref()[..12])
        });
        let seconds = (server.engine.datastores.last_edited().0 / 1_000_000).clamp(0, LAST_SECOND);
        Self {
            digest,
            modified: SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.unsigned_abs()),
        }
    }

    fn tag(&self, encoding: Encoding) -> Option<String> {
        self.digest
            .as_ref()
            .map(|digest| format!("\"{digest}-{}\"", ["xml", "json"][encoding as usize]))
    }

    pub fn stamp(&self, reply: Reply, encoding: Encoding) -> Reply {
        let Some(tag) = self.tag(encoding) else { return reply };
        with_header(
            with_header(reply, ETAG, &tag),
            LAST_MODIFIED,
            &httpdate::fmt_http_date(self.modified),
        )
    }

    /// Whether the header has one of this version's tags; `None` if there is no such header.
    fn is_named(
        &self,
        request: &Request,
        header: HeaderName,
        encodings: &[Encoding],
    ) -> Option<bool> {
        let tags: Vec<_> = encodings.iter().filter_map(|encoding| self.tag(*encoding)).collect();
        let names =
            |item: &str| tags.iter().any(|tag| item == "*" || item.trim_start_matches("W/") == tag);
        request.header_items(header).map(names).reduce(|a, b| a || b)
    }

    fn is_newer_than(&self, request: &Request, header: HeaderName) -> Option<bool> {
        let date = request.head.headers.get(header)?.to_str().ok()?;
        Some(self.modified > httpdate::parse_http_date(date).ok()?)
    }

    pub fn is_cached(&self, request: &Request, encoding: Encoding) -> bool {
        let by_date = || {
            self.is_newer_than(request, IF_MODIFIED_SINCE)
                .map(|is_newer| !is_newer && self.digest.is_some())
        };
        self.is_named(request, IF_NONE_MATCH, &[encoding]).or_else(by_date).unwrap_or(false)
    }

    /// Refuses an edit that was meant for another version. The whole datastore's tag is accepted
    /// for any resource in it.
    pub fn check(
        resource: &Resource<'_>,
        request: &Request,
        rights: &Rights,
        server: &RestconfServer,
    ) -> Result<(), Failure> {
        if ![IF_MATCH, IF_NONE_MATCH, IF_UNMODIFIED_SINCE]
            .iter()
            .any(|name| request.head.headers.contains_key(name))
        {
            return Ok(());
        }
        let own = Self::of(resource, rights, server);
        let whole = Resource { steps: Vec::new(), ..*resource };
        let names = |version: &Self| version.is_named(request, IF_MATCH, &Encoding::ALL);
        let is_other = match names(&own) {
            Some(is_named) => {
                !is_named
                    && (own.digest.is_none()
                        || names(&Self::of(&whole, rights, server)) == Some(false))
            }
            None => own.is_newer_than(request, IF_UNMODIFIED_SINCE).unwrap_or(false),
        };
        if is_other || own.is_named(request, IF_NONE_MATCH, &Encoding::ALL) == Some(true) {
            let message = "the resource is not as the request's conditions expect; read it again";
            return Err(Failure::new(
                StatusCode::PRECONDITION_FAILED,
                ErrorTag::OperationFailed,
                message,
            ));
        }
        Ok(())
    }
}
