//! The bodies of replies, and knowing how much of them hyper has yet to write.

use std::cell::Cell;
use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use hyper::body::{Frame, SizeHint};
use tokio::sync::{Notify, mpsc};

/// A count of the bytes that request or reply bodies hold in memory, kept by their `Claim`s.
#[derive(Default)]
pub(super) struct Gauge {
    bytes: Cell<usize>,
    /// Notified whenever a claim is dropped. Several gauges may share one `Notify`.
    pub released: Rc<Notify>,
}

/// Bytes that count towards a gauge until this is dropped.
pub(super) struct Claim(Rc<Gauge>, usize);

impl Gauge {
    pub fn notifying(released: Rc<Notify>) -> Rc<Self> {
        Rc::new(Self { bytes: Cell::new(0), released })
    }

    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    pub fn claim(self: &Rc<Self>, bytes: usize) -> Claim {
        let mut claim = Claim(self.clone(), 0);
        claim.grow(bytes);
        claim
    }

    pub fn chunk(self: &Rc<Self>, bytes: Vec<u8>) -> Chunk {
        Chunk { _claim: self.claim(bytes.len()), bytes: bytes.into() }
    }
}

impl Claim {
    pub fn grow(&mut self, bytes: usize) {
        self.1 += bytes;
        self.0.bytes.set(self.0.bytes() + bytes);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.bytes.set(self.0.bytes() - self.1);
        self.0.released.notify_waiters();
        self.0.released.notify_one();
    }
}

/// Part of a reply's body, which counts towards a gauge until hyper has written it.
pub(super) struct Chunk {
    bytes: Bytes,
    _claim: Claim,
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.bytes.remaining()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}

/// The body of a reply, as hyper polls it.
pub(super) enum Body {
    Whole(Option<Chunk>),
    /// An event stream. Its claim is for no bytes, and only shows when the client has gone.
    Events {
        chunks: mpsc::UnboundedReceiver<Chunk>,
        _presence: Claim,
    },
}

impl hyper::body::Body for Body {
    type Data = Chunk;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Chunk>, Infallible>>> {
        let next = match self.get_mut() {
            Self::Whole(chunk) => Poll::Ready(chunk.take()),
            Self::Events { chunks, .. } => chunks.poll_recv(cx),
        };
        next.map(|chunk| chunk.map(|chunk| Ok(Frame::data(chunk))))
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(None))
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(chunk) => {
                SizeHint::with_exact(chunk.as_ref().map_or(0, Chunk::remaining) as u64)
            }
            Self::Events { .. } => SizeHint::new(),
        }
    }
}
