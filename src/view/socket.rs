//! One browser's WebSocket.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::extract::WebSocketUpgrade;
use axum::extract::ws::{Message, WebSocket};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::command::Command;
use super::describe;
use super::hub::Phase;
use super::server::Site;

const MOST_BROWSERS: usize = 16;
const MOST_MESSAGE_BYTES: usize = 1024;
const STATUS_PERIOD: Duration = Duration::from_millis(500);
/// A browser that takes nothing for this long is dropped. It reconnects when it wakes.
const LONGEST_SEND: Duration = Duration::from_secs(10);
/// The rest after each message, so that a flood of them costs the pipeline little.
const REST: Duration = Duration::from_millis(10);

/// One of the places for browsers, which is given back when it is dropped.
struct Seat(Arc<Site>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.hub.browsers.fetch_sub(1, Relaxed);
    }
}

pub(super) fn accept(upgrade: WebSocketUpgrade, site: Arc<Site>) -> Response {
    let others = site.hub.browsers.fetch_add(1, Relaxed);
    let seat = Seat(site);
    if others >= MOST_BROWSERS {
        return (StatusCode::SERVICE_UNAVAILABLE, "Too many pages are open; close one.")
            .into_response();
    }
    let upgrade = upgrade.max_message_size(MOST_MESSAGE_BYTES).max_frame_size(MOST_MESSAGE_BYTES);
    upgrade.read_buffer_size(4 * MOST_MESSAGE_BYTES).on_upgrade(|socket| async move {
        let seat = seat;
        converse(socket, &seat.0).await;
    })
}

/// A picture is sent only when the last was drawn, so a slow browser misses some and never lags.
async fn converse(mut socket: WebSocket, site: &Site) -> Option<()> {
    let (mut pictures, mut phase) = (site.hub.picture.subscribe(), site.hub.phase.subscribe());
    pictures.mark_changed();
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
                        command.obey(site)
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
            _ = pictures.changed(), if wants_picture => {
                let picture = pictures.borrow_and_update().clone();
                if let Some(picture) = picture {
                    send(&mut socket, Message::binary(picture.encode(spectra_seen))).await?;
                    (wants_picture, spectra_seen) = (false, picture.spectra.1);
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
    timeout(LONGEST_SEND, socket.send(message)).await.ok()?.ok()
}
