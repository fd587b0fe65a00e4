//! What HTTP clients and servers both need of hyper: an executor, and reading a bounded body.

use tokio::task::spawn_local;

/// Runs hyper's tasks on the event loop's thread.
#[derive(Clone, Copy)]
pub struct Local;

impl<F: Future + 'static> hyper::rt::Executor<F> for Local {
    fn execute(&self, future: F) {
        spawn_local(future);
    }
}

/// A whole body, or `None` once it has turned out longer than `limit`.
pub async fn read_body(
    mut body: hyper::body::Incoming,
    limit: usize,
) -> hyper::Result<Option<Vec<u8>>> {
    use hyper::body::Body;
    let mut bytes = Vec::new();
    while let Some(frame) =
        std::future::poll_fn(|cx| std::pin::Pin::new(&mut body).poll_frame(cx)).await
    {
        bytes.extend_from_slice(&frame?.into_data().unwrap_or_default());
        if bytes.len() > limit {
            return Ok(None);
        }
    }
    Ok(Some(bytes))
}
