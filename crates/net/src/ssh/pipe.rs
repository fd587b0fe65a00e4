//! The NETCONF channel as a byte stream, with two properties that russh's own stream lacks.
//!
//! - When a flush returns, all that was written is in the kernel, and counted by the socket. The
//!   cursors rely on that.
//! - Input is bounded. russh grants window whether or not anybody reads, so the peer is held back
//!   by leaving the socket unread.

use std::collections::VecDeque;
use std::future::{pending, poll_fn};
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use anyhow::ensure;
use russh::server::Handle;
use russh::{ChannelId, Disconnect};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::sleep;

use super::{explain, is_hang_up};
use crate::tcp;

/// With this much input unread by the session, the socket is left unread.
const INBOX_BYTES: usize = 64 << 10;
const OUTBOX_BYTES: usize = 128 << 10;
/// Output that has not moved for this long needs something from the peer: window, or new keys.
const STALL_TIME: Duration = Duration::from_millis(10);
/// How long a client has to hang up by itself once the channel is closed. OpenSSH takes being
/// disconnected for a failure.
const CLOSE_GRACE: Duration = Duration::from_millis(1500);

#[derive(Default)]
struct PipeState {
    inbox: VecDeque<u8>,
    inbox_limit: usize,
    input_ended: bool,
    outbox: Vec<u8>,
    /// Bytes have been taken from the outbox, and are not known to be in the kernel.
    sending: bool,
    /// Output has not moved for `STALL_TIME`, so the socket is read even if the inbox is full.
    stalled: bool,
    /// A packet has just been added to a full inbox.
    overfilled: bool,
    /// The session has shut its side down.
    closing: bool,
    /// Nothing more can be written, and why not.
    broken: Option<(io::ErrorKind, String)>,
    /// The SSH connection is over.
    finished: bool,
    waiting: Vec<Waker>,
}

impl PipeState {
    fn check(&self) -> io::Result<()> {
        self.broken.clone().map_or(Ok(()), |(kind, cause)| Err(io::Error::new(kind, cause)))
    }

    fn is_inbox_full(&self) -> bool {
        self.inbox.len() >= INBOX_BYTES
    }
}

/// The buffers between a session's task and the task that runs russh. Clones are the same pipe.
///
/// The request handler fills the inbox, and the session drains it through a `ChannelStream`. The
/// session fills the outbox, and the task that `open` starts hands that to russh.
#[derive(Clone)]
pub(super) struct Pipe(Arc<Mutex<PipeState>>);

impl Pipe {
    /// A peer is cut off when `inbox_limit` bytes of its requests wait behind a stalled reply.
    pub fn new(inbox_limit: usize) -> Self {
        Self(Arc::new(Mutex::new(PipeState { inbox_limit, ..PipeState::default() })))
    }

    /// Wraps the socket for russh, so that it is not read while the inbox is full.
    pub fn gate(&self, socket: tcp::Socket) -> GatedSocket {
        GatedSocket { socket, pipe: self.clone() }
    }

    /// Runs `protocol` in a task of its own, for as long as the stream is kept.
    pub fn open(
        &self,
        protocol: impl Future<Output = anyhow::Result<()>> + 'static,
        handle: Handle,
        channel: ChannelId,
    ) -> ChannelStream {
        let pipe = self.clone();
        let task = spawn_local(async move {
            let output = async {
                // It fails only when `protocol` has ended, which says why.
                let _ = pipe.carry_output(&handle, channel).await;
                pending().await
            };
            let ending: anyhow::Result<()> = tokio::select! {
                biased;
                ending = protocol => ending,
                never = output => never,
            };
            match ending {
                Err(error) if !is_hang_up(&error) => {
                    pipe.fail(io::ErrorKind::Other, &explain(&error))
                }
                _ => pipe.hang_up(),
            }
            pipe.change(|state| state.finished = true);
        });
        ChannelStream { pipe: self.clone(), task }
    }

    pub fn receive(&self, data: &[u8]) -> anyhow::Result<()> {
        self.change(|state| {
            ensure!(
                state.inbox.len() + data.len() <= state.inbox_limit,
                "the peer sends more than limits.rpc-bytes while it takes no replies"
            );
            if !state.closing && !state.input_ended {
                state.overfilled = state.is_inbox_full();
                state.inbox.extend(data);
            }
            Ok(())
        })
    }

    pub fn end_input(&self) {
        self.change(|state| state.input_ended = true);
    }

    /// russh drops what it holds for a closed channel, so no flush may succeed after this.
    pub fn hang_up(&self) {
        self.end_input();
        self.fail(io::ErrorKind::UnexpectedEof, "the peer closed the connection");
    }

    fn fail(&self, kind: io::ErrorKind, cause: &str) {
        self.change(|state| _ = state.broken.get_or_insert((kind, cause.into())));
    }

    async fn carry_output(&self, handle: &Handle, channel: ChannelId) -> Result<(), ()> {
        loop {
            self.until(|state| !state.outbox.is_empty() || state.closing).await;
            let bytes = self.change(|state| {
                state.sending = !state.outbox.is_empty();
                std::mem::take(&mut state.outbox)
            });
            if bytes.is_empty() {
                break;
            }
            self.send(handle, channel, bytes).await?;
            self.change(|state| state.sending = state.broken.is_some());
        }
        handle.exit_status_request(channel, 0).await?;
        handle.eof(channel).await?;
        handle.close(channel).await?;
        sleep(CLOSE_GRACE).await;
        let farewell = "the NETCONF session has ended".into();
        handle.disconnect(Disconnect::ByApplication, farewell, String::new()).await.map_err(drop)
    }

    /// Returns when `bytes` are in the kernel.
    ///
    /// russh's queue holds one message. It takes the next only when the last has got past the
    /// peer's window and any key exchange, and, as it runs in this same task, only after it has
    /// written to the socket. So room for the second empty message shows that it took the first.
    async fn send(&self, handle: &Handle, channel: ChannelId, bytes: Vec<u8>) -> Result<(), ()> {
        for message in [bytes, Vec::new(), Vec::new()] {
            tokio::select! {
                biased;
                queued = handle.data(channel, message) => queued.map_err(drop)?,
                () = self.notice_stall() => {}
            }
            self.state().stalled = false;
        }
        Ok(())
    }

    /// Lets russh read past a full inbox when output is stalled, because the window adjustment or
    /// key exchange that it waits for may be queued behind requests. It never returns.
    async fn notice_stall(&self) {
        self.until(PipeState::is_inbox_full).await;
        sleep(STALL_TIME).await;
        self.change(|state| state.stalled = true);
        pending().await
    }

    fn state(&self) -> MutexGuard<'_, PipeState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change<T>(&self, change: impl FnOnce(&mut PipeState) -> T) -> T {
        let state = &mut *self.state();
        for waker in state.waiting.drain(..) {
            waker.wake();
        }
        change(state)
    }

    fn poll_until(&self, cx: &Context<'_>, holds: impl FnOnce(&PipeState) -> bool) -> Poll<()> {
        let state = &mut *self.state();
        if holds(state) {
            return Poll::Ready(());
        }
        if !state.waiting.iter().any(|waker| waker.will_wake(cx.waker())) {
            state.waiting.push(cx.waker().clone());
        }
        Poll::Pending
    }

    async fn until(&self, holds: impl Fn(&PipeState) -> bool) {
        poll_fn(|cx| self.poll_until(cx, &holds)).await;
    }
}

/// The session's end. Dropping it ends the SSH connection at once.
pub(super) struct ChannelStream {
    pipe: Pipe,
    task: JoinHandle<()>,
}

impl Drop for ChannelStream {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl AsyncRead for ChannelStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.pipe.poll_until(cx, |state| {
            !state.inbox.is_empty() || state.input_ended || state.broken.is_some()
        }));
        Poll::Ready(self.pipe.change(|state| {
            if state.inbox.is_empty() && !state.input_ended {
                return state.check();
            }
            let (front, _) = state.inbox.as_slices();
            let count = front.len().min(buffer.remaining());
            buffer.put_slice(&front[..count]);
            state.inbox.drain(..count);
            if state.inbox.is_empty() {
                state.inbox = VecDeque::new();
            }
            Ok(())
        }))
    }
}

impl AsyncWrite for ChannelStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let has_room =
            |state: &PipeState| state.outbox.len() < OUTBOX_BYTES || state.broken.is_some();
        ready!(self.pipe.poll_until(cx, has_room));
        Poll::Ready(self.pipe.change(|state| {
            state.check()?;
            let count = bytes.len().min(OUTBOX_BYTES - state.outbox.len());
            state.outbox.extend_from_slice(&bytes[..count]);
            Ok(count)
        }))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let is_sent = |state: &PipeState| state.outbox.is_empty() && !state.sending;
        ready!(self.pipe.poll_until(cx, |state| is_sent(state) || state.broken.is_some()));
        let state = self.pipe.state();
        Poll::Ready(if is_sent(&state) { Ok(()) } else { state.check() })
    }

    /// Closes the channel, and resolves when the peer has hung up.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.pipe.state().closing {
            self.pipe.change(|state| {
                state.closing = true;
                state.inbox = VecDeque::new();
            });
        }
        ready!(self.pipe.poll_until(cx, |state| state.finished));
        Poll::Ready(match self.pipe.state().check() {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            other => other,
        })
    }
}

/// The socket, which gives russh nothing to read while the session is behind.
pub(super) struct GatedSocket {
    socket: tcp::Socket,
    pipe: Pipe,
}

impl AsyncRead for GatedSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.pipe.poll_until(cx, |state| !state.is_inbox_full() || state.stalled));
        // The output gets its turn between packets, so the gate shuts as soon as the stall is over.
        if std::mem::take(&mut self.pipe.state().overfilled) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        // A peer that never stops sending would otherwise keep the thread.
        let budget = ready!(tokio::task::coop::poll_proceed(cx));
        let read = ready!(Pin::new(&mut self.socket).poll_read(cx, buffer));
        budget.made_progress();
        Poll::Ready(read)
    }
}

impl AsyncWrite for GatedSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    /// After a disconnect message russh shuts down, and then waits for the peer without limit.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.pipe.hang_up();
        Pin::new(&mut self.socket).poll_shutdown(cx).map(|_| Ok(()))
    }
}
