//! Records the notifications about sessions and configuration (RFC 6470).

use std::time::Duration;

use super::recorder::Recorder;
use crate::runtime::{Announcements, Stream};

pub(crate) async fn serve(announcements: &Announcements, stream: &Stream) {
    let mut recorder = Recorder::new(stream, Duration::ZERO);
    loop {
        tokio::select! {
            (content, dropped) = announcements.next() => {
                recorder.note_lost(dropped);
                recorder.record_node(&content).await;
            }
            () = recorder.losses_due() => recorder.announce_losses().await,
        }
    }
}
