//! The two blocks of a live radio, and what they share.

mod profile;
mod request;
pub(super) mod sink;
pub(super) mod source;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use self::request::Request;
use crate::flowgraph::{Context, Frame, Param, Setup};
use crate::radio::{self, Outgoing, Session};
use crate::{Complex32, Error, Result};

pub(crate) use profile::device_args;
pub(crate) use request::duplex_settings;

const DEVICE: Param = Param::text(
    "device",
    "A profile, or SoapySDR arguments. The default is the other radio block's device. `--device` sets it.",
);
const ARGS: Param = Param::text("args", "More SoapySDR arguments, such as serial=31C9237.");
const CLOCK_SOURCE: Param =
    Param::text("clock_source", "The radio's frequency reference, such as internal or external.");
const TIMEOUT: Param =
    Param::number("timeout_s", 0.2, 3600.0, "Fail when a stream stalls for this long.")
        .default("5");
const ANTENNA: Param = Param::text("antenna", "The port, as `fullframe devices` names it.");
const BANDWIDTH: Param = Param::number(
    "bandwidth",
    1e3,
    1e10,
    "The analogue filter's bandwidth in hertz. The default is the sample rate plus twice the LO offset.",
);
const LO_OFFSET: Param = Param::number(
    "lo_offset",
    -1e9,
    1e9,
    "Moves the oscillator, and its spur, this many hertz from the carrier.",
)
.default("0");
const STREAM_ARGS: Param =
    Param::text("stream_args", "SoapySDR stream arguments, such as bufflen=32768.");

const PUBLISH_EVERY: Duration = Duration::from_millis(200);

impl Outgoing for Frame {
    fn index(&self) -> u64 {
        self.index
    }

    fn set_index(&mut self, index: u64) {
        self.index = index;
    }

    fn samples(&self) -> &[Complex32] {
        &self.tx
    }
}

/// What the radio blocks of a run share.
#[derive(Default)]
struct Radios {
    /// The open radios, by their arguments.
    open: Mutex<Vec<(String, Weak<Session<Frame>>)>>,
    warned_of_clipping: AtomicBool,
}

/// A block's hold on its radio, which the first block to start opens.
struct Handle {
    request: Request,
    context: Context,
    frame_samples: usize,
    session: Option<Arc<Session<Frame>>>,
    published: Instant,
}

impl Handle {
    fn new(setup: &Setup<'_>) -> Result<Self> {
        Ok(Self {
            request: Request::read(setup)?,
            context: setup.context().clone(),
            frame_samples: setup.numerology().frame_samples(),
            session: None,
            published: Instant::now(),
        })
    }

    fn open(&mut self) -> Result<()> {
        radio::require_feature()?;
        let settings = self.request.settings.clone()?;
        let radios = self.context.shared::<Radios>();
        let mut radios = radios.open.lock().unwrap_or_else(PoisonError::into_inner);
        let known = radios.iter().filter(|(args, _)| *args == settings.args);
        self.session = known.filter_map(|(_, session)| session.upgrade()).next();
        if self.session.is_none() {
            self.context.on_abort(radio::silence);
            let session = Arc::new(Session::open(&settings, self.frame_samples)?);
            tracing::info!("{}", session.health().settings());
            radios.push((settings.args, Arc::downgrade(&session)));
            self.session = Some(session);
        }
        self.publish();
        Ok(())
    }

    fn session(&self) -> Result<&Session<Frame>> {
        self.session.as_deref().ok_or_else(|| Error::failed("the radio was not started"))
    }

    fn publish(&mut self) {
        self.published = Instant::now();
        if let Some(session) = &self.session {
            let health = session.health();
            let clips = health.clipped_fraction.is_some_and(|share| share > 0.0);
            if clips && !self.context.shared::<Radios>().warned_of_clipping.swap(true, Relaxed) {
                tracing::warn!(
                    "the receiver is clipping, and the samples that clip are left out; lower a gain"
                );
            }
            let health = serde_json::to_value(health).unwrap_or_default();
            self.context.publish(self.request.figure, health);
        }
    }

    fn publish_if_due(&mut self) {
        if self.published.elapsed() >= PUBLISH_EVERY {
            self.publish();
        }
    }

    /// Stops the radio, and says how it went.
    fn close(&mut self) -> Result<()> {
        self.session()?.halt();
        self.publish();
        let report = self.session()?.health().report();
        if !report.is_empty() {
            tracing::info!("radio: {report}");
        }
        Ok(())
    }
}
