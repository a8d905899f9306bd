//! The channel on samples: r(t) = Σᵢ αᵢ s(t − τᵢ(t)) exp(−j4πRᵢ(t)/λ), then the receiver.
//!
//! All static paths share one filter. Each mover has its own fractional delay, which is
//! renewed whenever it has drifted, and costs 48 multiply-adds per sample.

use std::collections::BTreeMap;
use std::f64::consts::TAU;

use super::Scene;
use super::array::Antenna;
use super::crystal::Resampler;
use super::faults::stream;
use super::fir::{HALF_TAPS, MAX_DELAY_DRIFT, Taps, whole_blocks};
use super::interferer::{Emitter, Interferer};
use super::measured::Player;
use super::noise::stream_seed;
use super::overlap_save::FixedFilter;
use super::path::Path;
use super::receiver::Receiver;
use super::transmitter::Transmitter;
use crate::dsp::{Buffer, narrow, vector, widen};
use crate::error::require;
use crate::waveform::Numerology;
use crate::{Complex32, Complex64, Result, limits};

/// How far a swing's phase may stray from a straight line, in turns.
const MAX_PHASE_ERROR: f64 = 2e-5;

/// The physical model: a stream of samples in, and a stream on the same clock out.
///
/// Received sample `i` belongs to the instant at which sample `i` is sent. The band-limited delays
/// look a little ahead, so receive only what is [`ready`](Self::ready) while more is to be sent.
///
/// ```
/// use fullframe::Complex32;
/// use fullframe::channel::{PhysicalChannel, Scatterer, Scene};
/// use fullframe::waveform::Numerology;
///
/// let scene = Scene::new([Scatterer::in_cells(3.0, 0.0, 20.0)]).without_noise();
/// let mut channel = PhysicalChannel::new(Numerology::PAPER, &scene, 1)?;
/// channel.send(&[Complex32::ONE]);
/// let mut rx = vec![Complex32::ZERO; 1 + channel.tail_samples()];
/// channel.receive(&mut rx);
/// assert!((rx[3].norm() - 10.0).abs() < 1e-4);
/// # Ok::<(), fullframe::Error>(())
/// ```
pub struct PhysicalChannel {
    numerology: Numerology,
    scene: Scene,
    chains: Vec<Chain>,
    movers: Vec<Path>,
    emitters: Vec<Emitter>,
    player: Option<Player>,
    transmitter: Transmitter,
    /// Puts what is sent on the receiver's clock, if the transmitter has a crystal of its own.
    resampler: Option<Resampler>,
    /// The longest delay at time zero, and how far the filters spread around a delay.
    first_delay: f64,
    reach: usize,
    /// What was sent, after the transmitter's faults. `line[now]` is the instant `clock`.
    line: Vec<Complex32>,
    now: usize,
    clock: u64,
    taps: Taps,
}

/// One receive channel.
struct Chain {
    antenna: Antenna,
    static_paths: FixedFilter,
    receiver: Receiver,
}

impl PhysicalChannel {
    /// Plans `scene` for one numerology. `seed` fixes the noise and the scatterers' phases.
    pub fn new(numerology: Numerology, scene: &Scene, seed: u64) -> Result<Self> {
        let (cell, latency) = (numerology.range_cell_m(), scene.faults.latency_samples);
        let mut first_delay = latency;
        let mut delay_of = |origin: &str, range_m: f64| {
            require!(
                range_m >= 0.0,
                "{origin}: its range is {range_m:.2} m, and no echo comes before its signal; \
                 make it positive, or use the element-wise model"
            );
            require!(
                range_m / cell <= limits::ECHO_DELAY_SAMPLES,
                "{origin}: its range is {range_m:.0} m; at this sample rate keep it under {:.0} m",
                limits::ECHO_DELAY_SAMPLES * cell
            );
            first_delay = first_delay.max(latency + range_m / cell);
            Ok(latency + range_m / cell)
        };

        let (paths, mut taps) = (scene.paths(&numerology, seed)?, Taps::default());
        paths.iter().try_for_each(|path| delay_of(&path.origin, path.range_m).map(drop))?;
        let (movers, statics): (Vec<_>, Vec<_>) = paths.into_iter().partition(Path::changes);
        let player = scene.measured.as_ref().map(|measured| {
            let delay = delay_of("the measured channel", measured.range.metric(cell))?;
            Ok(Player::new(measured, &numerology, delay, scene.amplitude(measured.snr_db)))
        });
        let player = player.transpose()?;
        let mut chains = Vec::new();
        for antenna in scene.array.antennas(&numerology, seed) {
            let gain = |path: &Path| path.gain_at(0.0) * antenna.response(path.azimuth_rad(0.0));
            let mut sums = BTreeMap::<isize, Complex32>::new();
            for path in &statics {
                taps.set_delay(latency + path.range_m / cell + antenna.delay_samples);
                for &(lag, weight) in &taps.0 {
                    *sums.entry(lag).or_default() += narrow(gain(path)) * weight;
                }
            }
            let echo_power = sums.values().map(|&tap| widen(tap).norm_sqr()).sum::<f64>()
                + movers.iter().map(|path| gain(path).norm_sqr()).sum::<f64>()
                + scene
                    .interferers
                    .iter()
                    .map(|own| scene.amplitude(own.snr_db).powi(2))
                    .sum::<f64>()
                + scene
                    .measured
                    .as_ref()
                    .map_or(0.0, |played| scene.amplitude(played.snr_db).powi(2));
            let static_paths = FixedFilter::new(&Vec::from_iter(sums));
            let receiver =
                Receiver::new(scene, numerology.sample_rate_hz(), echo_power, seed, &antenna)?;
            chains.push(Chain { antenna, static_paths, receiver });
        }
        let emitter = |(stream, own): (u64, &Interferer)| {
            Emitter::new(
                own,
                scene.amplitude(own.snr_db),
                numerology.sample_rate_hz(),
                stream_seed(seed, stream),
            )
        };
        let transmitter = Transmitter::new(&scene.faults, numerology.sample_rate_hz(), seed)?;
        Ok(Self {
            numerology,
            scene: scene.clone(),
            chains,
            movers,
            emitters: (stream::INTERFERERS..).zip(&scene.interferers).map(emitter).collect(),
            reach: player.as_ref().map_or(HALF_TAPS, Player::reach) + 1,
            player,
            first_delay,
            line: Vec::new(),
            now: transmitter.delay(),
            transmitter,
            resampler: scene.crystal.map(|crystal| Resampler::new(crystal, &numerology, seed)),
            clock: 0,
            taps,
        })
    }

    /// Says which share of the subcarriers carries a signal, each at unit power.
    ///
    /// The amplifier then distorts that signal by the scene's `distortion_db`. Without this call it
    /// is set for a signal of unit power that fills the band.
    pub fn with_occupancy(mut self, share: f64) -> Result<Self> {
        require!(share > 0.0 && share <= 1.0, "the occupancy is {share}; use over 0 and up to 1");
        self.transmitter.set_occupancy(share);
        Ok(self)
    }

    /// Appends to the transmitted stream.
    pub fn send(&mut self, tx: &[Complex32]) {
        let end = self.line.len();
        self.line.extend_from_slice(tx);
        self.transmitter.apply(&mut self.line[end..]);
        if let Some(resampler) = &mut self.resampler {
            resampler.replace(&mut self.line, end);
        }
    }

    /// How many samples can be received without depending on any that are yet to be sent.
    pub fn ready(&self) -> usize {
        self.line.len().saturating_sub(self.now + self.reach)
    }

    /// How long the echoes go on after the last sample sent.
    pub fn tail_samples(&self) -> usize {
        let unreceived = self.line.len() + self.transmitter.delay() - self.now;
        let late = self.resampler.as_ref().map_or(0, Resampler::lag_samples);
        self.longest_delay(unreceived) + self.transmitter.tail_samples() + late
    }

    /// Writes the next samples of the received stream. Past what is [`ready`](Self::ready), the
    /// transmitter is taken to be silent, and whatever is sent later follows that silence.
    pub fn receive(&mut self, rx: &mut [Complex32]) {
        self.receive_channels(&mut [rx]);
    }

    /// As [`receive`](Self::receive), for the first channels of the scene's array.
    ///
    /// # Panics
    /// If the slices differ in length, or are none or more than the scene's channels.
    pub(crate) fn receive_channels(&mut self, channels: &mut [&mut [Complex32]]) {
        assert!((1..=self.chains.len()).contains(&channels.len()), "not the scene's channels");
        let length = channels[0].len();
        assert!(channels.iter().all(|rx| rx.len() == length), "slices differ in length");
        while length > self.ready() {
            let silence = self.now + length + self.reach - self.line.len();
            self.send(&vec![Complex32::ZERO; silence]);
        }
        let (frame, mut start) = (self.numerology.frame_samples() as u64, 0);
        while start < length {
            let end = length.min(start + (frame - self.clock % frame) as usize);
            let mut pieces: Vec<_> = channels.iter_mut().map(|rx| &mut rx[start..end]).collect();
            self.receive_within_a_frame(&mut pieces);
            start = end;
        }
    }

    /// Forgets what was sent, and goes on from sample `clock` of the scene.
    pub(crate) fn restart_at(&mut self, clock: u64) {
        self.line.clear();
        self.transmitter.clear();
        self.resampler.iter_mut().for_each(Resampler::clear);
        (self.now, self.clock) = (self.transmitter.delay(), clock);
    }

    /// The time at which the present frame began, and the time since. Scenes repeat only between frames, so
    /// that none holds a jump.
    fn time_s(&self) -> (f64, f64) {
        let rate = self.numerology.sample_rate_hz();
        let within = self.clock % self.numerology.frame_samples() as u64;
        ((self.clock - within) as f64 / rate, within as f64 / rate)
    }

    /// How far back any filter can reach during the next `samples`, or after a repeat.
    fn longest_delay(&self, samples: usize) -> usize {
        let (frame_s, within_s) = self.time_s();
        let later_s = within_s + samples as f64 / self.numerology.sample_rate_hz();
        let farthest = |path: &Path| {
            let until_s = path.own_time(frame_s).map_or(0.0, |own| own.0 + later_s);
            let cells = path.max_range_m(until_s) / self.numerology.range_cell_m();
            self.scene.faults.latency_samples + cells.min(limits::ECHO_DELAY_SAMPLES)
        };
        let longest = self.movers.iter().map(farthest).fold(self.first_delay, f64::max);
        (longest + self.scene.array.max_delay_samples()).ceil() as usize + self.reach
    }

    fn receive_within_a_frame(&mut self, channels: &mut [&mut [Complex32]]) {
        // Keep as much of the past as the echoes need. Before the start there was silence.
        let length = channels[0].len();
        let past = self.longest_delay(length);
        if self.now < past {
            self.line.splice(..0, std::iter::repeat_n(Complex32::ZERO, past - self.now));
            self.now = past;
        }

        for (rx, chain) in channels.iter_mut().zip(&mut self.chains) {
            rx.fill(Complex32::ZERO);
            chain.static_paths.add_to(rx, &self.line, self.now);
        }
        let (frame_s, within_s) = self.time_s();
        let movers = std::mem::take(&mut self.movers);
        for parts in movers.chunk_by(|_, next| next.is_limb()) {
            if let Some((start_s, _)) = parts[0].own_time(frame_s) {
                self.add_mover(parts, channels, start_s + within_s);
            }
        }
        self.movers = movers;
        if let Some(player) = &mut self.player {
            player.add_to(
                channels[0],
                &self.line,
                self.now,
                (self.scene.time_s(frame_s) + within_s) * self.numerology.sample_rate_hz(),
            );
        }
        for emitter in &mut self.emitters {
            let (mut samples, azimuth) =
                (Buffer::zeros(length), emitter.interferer.azimuth_deg.to_radians());
            emitter.add_to(&mut samples);
            for (rx, chain) in channels.iter_mut().zip(&self.chains) {
                vector::add_scaled(rx, narrow(chain.antenna.response_from(azimuth)), &samples);
            }
        }
        channels.iter_mut().zip(&mut self.chains).for_each(|(rx, chain)| chain.receiver.apply(rx));

        self.now += length;
        self.clock += length as u64;
        if self.now > 2 * past {
            self.line.drain(..self.now - past);
            self.now = past;
        }
    }

    /// Adds a mover, which is the first of `parts`, and its limbs. They share its delay and its direction.
    fn add_mover(&mut self, parts: &[Path], channels: &mut [&mut [Complex32]], start_s: f64) {
        let (rate, cell) = (self.numerology.sample_rate_hz(), self.numerology.range_cell_m());
        let steady_s = |path: &Path| {
            let drift_s = MAX_DELAY_DRIFT * cell / path.max_speed_mps();
            let linear_phase_s = (8.0 * MAX_PHASE_ERROR / path.max_phase_acceleration()).sqrt();
            // Steps of a fading gain then stay under −50 dB.
            let fading_s =
                path.fluctuation.as_ref().map_or(f64::INFINITY, |own| own.time_s / 200.0);
            drift_s.min(linear_phase_s).min(fading_s)
        };
        let length = whole_blocks(parts.iter().map(steady_s).fold(f64::INFINITY, f64::min) * rate);
        let (samples, unit) = (channels[0].len(), Taps(vec![(0, 1.0)]));
        for offset in (0..samples).step_by(length) {
            let piece = offset..samples.min(offset.saturating_add(length));
            let (now, time_s) =
                (self.now + offset, start_s + (offset + piece.len() / 2) as f64 / rate);
            // A part's range, its gain at the start of the piece, and its turns in a sample.
            let course = |path: &Path| {
                // One that reaches the radio passes it and recedes.
                let range_at = |sample: usize| {
                    (path.range_m + path.travel_m(start_s + sample as f64 / rate)).abs()
                };
                let (from, to) = (range_at(offset), range_at(offset + piece.len()));
                let phase = Complex64::cis(TAU * path.turns(from - path.range_m).fract());
                let gain = path.gain_at(time_s) * path.fading_at(time_s) * phase;
                ((from + to) / 2.0, gain, path.turns(to - from) / piece.len() as f64)
            };
            let (range_m, gain, turns) = course(&parts[0]);
            if range_m / cell > limits::ECHO_DELAY_SAMPLES {
                continue;
            }
            let delay = self.scene.faults.latency_samples + range_m / cell;
            if let ([rx], [Chain { antenna, .. }, ..], [path]) =
                (&mut *channels, &self.chains[..], parts)
            {
                self.taps.set_delay(delay + antenna.delay_samples);
                let gain = gain * antenna.response(path.azimuth_rad(time_s));
                self.taps.add_to(&mut rx[piece], &self.line, now, gain, turns);
                continue;
            }
            // Channels with the same delay share one filter.
            let (mut echo, mut made_for) = (Buffer::dirty(piece.len()), f64::NAN);
            for (rx, Chain { antenna, .. }) in channels.iter_mut().zip(&self.chains) {
                if std::mem::replace(&mut made_for, antenna.delay_samples) != made_for {
                    echo.fill(Complex32::ZERO);
                    self.taps.set_delay(delay + antenna.delay_samples);
                    self.taps.add_to(&mut echo, &self.line, now, Complex64::ONE, 0.0);
                }
                let response = antenna.response(parts[0].azimuth_rad(time_s));
                for (_, gain, turns) in parts.iter().map(course) {
                    unit.add_to(&mut rx[piece.clone()], &echo, 0, gain * response, turns);
                }
            }
        }
    }
}
