//! Records what the engine announces of sessions and configuration (RFC 6470).

use std::time::Duration;

use super::recorder::Recorder;
use crate::runtime::{Engine, Stream};

pub(crate) async fn serve(engine: &Engine, stream: &Stream) {
    let mut recorder = Recorder::new(stream, Duration::ZERO);
    loop {
        tokio::select! {
            (content, dropped) = engine.next_announcement() => {
                recorder.note_lost(dropped);
                recorder.record_node(&content).await;
            }
            () = recorder.has_losses() => recorder.announce_losses().await,
        }
    }
}
