//! The HTTP server, which serves the page's files and the flowgraph, and upgrades to the WebSocket.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use axum::extract::{FromRequestParts, Request, State, WebSocketUpgrade};
use axum::http::header::{self, HeaderValue};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};

use super::guard::Guard;
use super::hub::Phase;
use super::{Hub, describe, socket};
use crate::flowgraph::{Control, lock};
use crate::{Error, Result};

pub(crate) const FIRST_PORT: u16 = 8470;
const PORTS_TRIED: u16 = 20;
/// The server waits this long for the browsers to receive the end of the run.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(500);
const POLICY: &str =
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! files {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("page/", $name)))),*] };
}
const FILES: &[(&str, &str)] = files![
    "index.html",
    "style.css",
    "icon.svg",
    "main.js",
    "connection.js",
    "controls.js",
    "cuts.js",
    "dom.js",
    "field.js",
    "frame.js",
    "graph.js",
    "health.js",
    "interference.js",
    "keys.js",
    "map.js",
    "plan.js",
    "pointer.js",
    "regions.js",
    "timeline.js",
    "tracks.js",
    "waterfall.js",
    "waveform.js"
];

/// Where to listen.
pub(crate) struct Listen {
    pub(crate) address: SocketAddr,
    /// The user named no port, so a later one will do.
    pub(crate) any_port: bool,
    pub(crate) token: Option<String>,
}

/// What the requests share.
pub(super) struct ServerState {
    pub(super) hub: Arc<Hub>,
    pub(super) control: Control,
    /// The id of the `view` block.
    pub(super) block: String,
    guard: Guard,
}

impl Listen {
    fn bind(&self) -> Result<TcpListener> {
        let mut address = self.address;
        loop {
            return match TcpListener::bind(address) {
                Ok(listener) => Ok(listener),
                Err(error) if error.kind() != ErrorKind::AddrInUse => Err(Error::invalid(format!(
                    "cannot listen on {address}: {error}; use an address of this machine, and a port above 1023"
                ))),
                Err(_)
                    if self.any_port && address.port() + 1 < self.address.port() + PORTS_TRIED =>
                {
                    address.set_port(address.port() + 1);
                    continue;
                }
                Err(_) => Err(Error::invalid(format!(
                    "{address} is in use; choose another port, or 0 for any free one"
                ))),
            };
        }
    }
}

/// Starts the server, which runs until the hub is closed. Returns a notice with the page's address.
pub(crate) fn serve(listen: &Listen, control: Control, block: &str) -> Result<String> {
    let failed = |error: std::io::Error| Error::failed(format!("cannot serve the page: {error}"));
    let listener = listen.bind()?;
    listener.set_nonblocking(true).map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
    let listener = {
        let _inside = runtime.enter();
        tokio::net::TcpListener::from_std(listener).map_err(failed)?
    };

    let loopback = bound.ip().is_loopback();
    let made_up = || (!loopback).then(|| format!("{:032x}", rand::random::<u128>()));
    let guard = Guard { loopback, token: listen.token.clone().or_else(made_up) };
    let notice = notice(bound, guard.token.as_deref());
    let hub = control.context().shared::<Hub>();
    let site =
        Arc::new(ServerState { hub: Arc::clone(&hub), control, block: block.to_owned(), guard });
    let thread = std::thread::Builder::new().name("view".into());
    let thread = thread.spawn(move || runtime.block_on(run(listener, site))).map_err(failed)?;
    *lock(&hub.server) = Some(thread);
    Ok(notice)
}

fn notice(mut address: SocketAddr, token: Option<&str>) -> String {
    let everywhere = address.ip().is_unspecified();
    if everywhere {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let path = token.map(|token| format!("{token}/")).unwrap_or_default();
    let remark =
        if everywhere { " (from elsewhere, put in this machine's IP address)" } else { "" };
    format!("The live page is at http://{address}/{path}{remark}")
}

async fn run(listener: tokio::net::TcpListener, site: Arc<ServerState>) {
    use axum::serve::ListenerExt;

    let mut phase = site.hub.phase.subscribe();
    let router = axum::Router::new().fallback(answer).with_state(Arc::clone(&site));
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    tokio::select! {
        _ = axum::serve(listener, router).into_future() => {}
        _ = phase.wait_for(|phase| *phase == Phase::Closing) => {}
    }
    let began = Instant::now();
    while site.hub.browsers.load(Relaxed) > 0 && began.elapsed() < SHUTDOWN_GRACE {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

async fn answer(State(site): State<Arc<ServerState>>, request: Request) -> Response {
    let mut response = route(site, request).await;
    for (name, value) in [
        ("content-security-policy", POLICY),
        ("cross-origin-resource-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "same-origin"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn route(site: Arc<ServerState>, request: Request) -> Response {
    let (mut parts, _) = request.into_parts();
    let whole_path = parts.uri.path().to_owned();
    let path = match site.guard.admit(&parts.headers, &whole_path) {
        Ok(path) => path,
        Err(reason) => return (StatusCode::FORBIDDEN, reason).into_response(),
    };
    if ![Method::GET, Method::HEAD].contains(&parts.method) {
        return StatusCode::METHOD_NOT_ALLOWED.into_response();
    }
    match path {
        // The page's links are relative.
        "" => Redirect::temporary(&format!("{whole_path}/")).into_response(),
        "/" => file("index.html"),
        "/socket" => match WebSocketUpgrade::from_request_parts(&mut parts, &()).await {
            Ok(upgrade) => socket::accept(upgrade, site),
            Err(rejection) => rejection.into_response(),
        },
        "/flowgraph.toml" => {
            let headers = [
                (header::CONTENT_TYPE, "application/toml"),
                (header::CONTENT_DISPOSITION, "attachment; filename=\"flowgraph.toml\""),
            ];
            (headers, describe::flowgraph_file(&site)).into_response()
        }
        _ => file(path.strip_prefix('/').unwrap_or(path)),
    }
}

fn file(name: &str) -> Response {
    let Some((_, text)) = FILES.iter().find(|(known, _)| *known == name) else {
        return (StatusCode::NOT_FOUND, "There is no such page.").into_response();
    };
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    ([(header::CONTENT_TYPE, kind)], *text).into_response()
}
