//! One browser's WebSocket.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::extract::WebSocketUpgrade;
use axum::extract::ws::{Message, WebSocket};
use axum::response::Response;
use serde_json::{Value, json};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::command::Command;
use super::describe;
use super::hub::Phase;
use super::server::ServerState;

const MAX_BROWSERS: usize = 16;
const MAX_MESSAGE_BYTES: usize = 1024;
const STATUS_PERIOD: Duration = Duration::from_millis(500);
/// A browser that reads nothing for this long is disconnected. It reconnects when it wakes.
const SEND_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause after each message, so that a flood of them costs the pipeline little.
const REST: Duration = Duration::from_millis(10);

/// One of the limited connection slots. It is released when it is dropped.
struct Slot(Arc<ServerState>);

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.hub.browsers.fetch_sub(1, Relaxed);
    }
}

pub(super) fn accept(upgrade: WebSocketUpgrade, site: Arc<ServerState>) -> Response {
    let others = site.hub.browsers.fetch_add(1, Relaxed);
    let slot = Slot(site);
    let upgrade = upgrade.max_message_size(MAX_MESSAGE_BYTES).max_frame_size(MAX_MESSAGE_BYTES);
    upgrade.read_buffer_size(4 * MAX_MESSAGE_BYTES).on_upgrade(move |mut socket| async move {
        let slot = slot;
        if others < MAX_BROWSERS {
            exchange(socket, &slot.0).await;
        } else {
            // A page cannot read the status of a refused upgrade.
            send(&mut socket, text(&json!({ "type": "full", "limit": MAX_BROWSERS }))).await;
        }
    })
}

/// A snapshot is sent only when the last was drawn, so a slow browser skips some and never lags.
async fn exchange(mut socket: WebSocket, site: &ServerState) -> Option<()> {
    let (mut snapshots, mut phase) = (site.hub.snapshot.subscribe(), site.hub.phase.subscribe());
    snapshots.mark_changed();
    phase.mark_changed();
    let mut status = interval(STATUS_PERIOD);
    status.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut wants_picture, mut spectra_seen) = (false, 0);
    send(&mut socket, text(&describe::hello(site))).await?;
    loop {
        tokio::select! {
            message = socket.recv() => {
                let outcome = match message?.ok()? {
                    Message::Text(message) => Command::parse(&message).and_then(|command| {
                        wants_picture |= matches!(command, Command::Next {});
                        command.apply(site)
                    }),
                    Message::Binary(_) | Message::Close(_) => return None,
                    Message::Ping(_) | Message::Pong(_) => Ok(()),
                };
                if let Err(error) = outcome {
                    let refusal = json!({ "type": "refused", "reason": error.to_string() });
                    send(&mut socket, text(&refusal)).await?;
                }
                sleep(REST).await;
            }
            _ = snapshots.changed(), if wants_picture => {
                let snapshot = snapshots.borrow_and_update().clone();
                if let Some(snapshot) = snapshot {
                    send(&mut socket, Message::binary(snapshot.encode(spectra_seen))).await?;
                    (wants_picture, spectra_seen) = (false, snapshot.spectra.1);
                }
            }
            _ = phase.changed() => {
                let closing = *phase.borrow_and_update() == Phase::Closing;
                send(&mut socket, text(&describe::status(site))).await?;
                if closing {
                    return send(&mut socket, Message::Close(None)).await;
                }
                status.reset();
            }
            _ = status.tick() => send(&mut socket, text(&describe::status(site))).await?,
        }
    }
}

fn text(value: &Value) -> Message {
    Message::text(value.to_string())
}

async fn send(socket: &mut WebSocket, message: Message) -> Option<()> {
    timeout(SEND_TIMEOUT, socket.send(message)).await.ok()?.ok()
}
