//! A scatterer as one numerology sees it: its delay and its gain over time.

use std::f64::consts::TAU;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::body::{Fluctuation, Part};
use super::faults::stream;
use super::keys::MAX_SNR_DB;
use super::noise::stream_seed;
use super::quantities::Strength;
use super::route::Route;
use super::scene::Scene;
use crate::error::require;
use crate::waveform::{Numerology, SPEED_OF_LIGHT};
use crate::{Complex64, Result};

/// The radar equation has no meaning nearer than this.
const MIN_RANGE_M: f64 = 0.1;
pub(super) const MAX_SPEED_MPS: f64 = 1e6;

#[derive(Debug, Clone)]
pub(super) struct Path {
    pub(super) origin: String,
    pub(super) is_leakage: bool,
    /// Half the path beyond the direct one, at time zero.
    pub(super) range_m: f64,
    /// The distance from the receiver at time zero, and its rate of change.
    distance_m: f64,
    pub(super) velocity_mps: f64,
    /// Where the transmitter is, unless that is at the receiver.
    transmitter_m: Option<[f64; 2]>,
    azimuth_deg: Option<f64>,
    crossing_mps: f64,
    route: Option<Route>,
    /// Which part of its object it is, and whether that is the first.
    part: Part,
    pub(super) is_centre: bool,
    pub(super) fluctuation: Option<Fluctuation>,
    /// How long it stays, and after how long it comes again.
    repeat_s: Option<[f64; 2]>,
    /// At time zero; at one metre if it fades with range.
    gain: Complex64,
    fades: bool,
    turns_per_m: f64,
}

impl Scene {
    /// The parts of each scatterer, then the clutter. What the scene leaves open is drawn from `seed`.
    pub(super) fn paths(&self, numerology: &Numerology, seed: u64) -> Result<Vec<Path>> {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let clutter_seed = stream_seed(seed, stream::CLUTTER);
        let clutter = self.clutter.as_ref().map(|clutter| clutter.draw(numerology, clutter_seed));
        let numbered = (1..).zip(self.scatterers.iter().chain(clutter.iter().flatten()));
        let (bodies, mut paths) =
            (&mut Xoshiro256PlusPlus::seed_from_u64(stream_seed(seed, stream::BODIES)), Vec::new());
        for (number, scatterer) in numbered {
            let origin = scatterer.origin.clone().unwrap_or_else(|| format!("scatterer {number}"));
            let phase_deg = scatterer.phase_deg.unwrap_or(360.0 * rng.random::<f64>());
            let amplitude = self.amplitude(scatterer.strength.snr_db(numerology));
            let distance_m = scatterer.range.metric(numerology.range_cell_m());
            let transmitter_m = Some(self.transmitter_m).filter(|own| *own != [0.0; 2]);
            let mut path = Path {
                origin,
                is_leakage: scatterer.azimuth_deg.is_none(),
                range_m: distance_m,
                distance_m,
                velocity_mps: scatterer.velocity.metric(numerology.velocity_cell_mps()),
                transmitter_m: transmitter_m.filter(|_| scatterer.azimuth_deg.is_some()),
                // The direct path from a transmitter elsewhere is a plane wave too.
                azimuth_deg: scatterer
                    .azimuth_deg
                    .or(transmitter_m.map(|[x, y]| x.atan2(y).to_degrees())),
                crossing_mps: scatterer.crossing_mps,
                route: scatterer.route.clone(),
                part: Part::default(),
                is_centre: true,
                fluctuation: None,
                repeat_s: None,
                gain: Complex64::from_polar(amplitude, phase_deg.to_radians()),
                fades: matches!(scatterer.strength, Strength::CrossSection { .. }),
                turns_per_m: -2.0 * numerology.center_freq_hz() / SPEED_OF_LIGHT,
            };
            path.range_m += path.course_m(0.0);
            let is_straight = path.travels() && path.route.is_none();
            path.repeat_s =
                self.repeat_s.filter(|_| is_straight).map(|stay| [stay, stay + self.gap_s]);
            let (swerling, time_s) = scatterer.fluctuation;
            for (index, part) in scatterer
                .body
                .parts(scatterer.swing, path.speed_mps(), bodies)
                .into_iter()
                .enumerate()
            {
                let turns = if index == 0 { 0.0 } else { bodies.random() };
                let gain = path.gain * Complex64::from_polar(part.share.sqrt(), TAU * turns);
                let own = Path { part, gain, is_centre: index == 0, ..path.clone() };
                own.check(self.amplitude(MAX_SNR_DB)).map_err(|error| error.at(&own.origin))?;
                paths.push(Path { fluctuation: Fluctuation::new(swerling, time_s, bodies), ..own });
            }
        }
        Ok(paths)
    }

    /// The measured channel's own time at `time_s`: it starts again every `repeat_s`.
    pub(super) fn time_s(&self, time_s: f64) -> f64 {
        self.repeat_s.map_or(time_s, |period| time_s % period)
    }
}

impl Path {
    fn check(&self, max_gain: f64) -> Result<()> {
        require!(
            self.range_m.is_finite() && self.gain.is_finite(),
            "its range, SNR and phase must be finite numbers"
        );
        require!(
            self.max_speed_mps() <= MAX_SPEED_MPS,
            "it moves at {:.3e} m/s; keep it under {MAX_SPEED_MPS:e}",
            self.max_speed_mps()
        );
        require!(
            self.gain_at(0.0).norm() <= 1.001 * max_gain,
            "its SNR is over {MAX_SNR_DB} dB; make it weaker or move it away"
        );
        Ok(())
    }

    /// Its own time at `time_s` and how often it has come again, or `None` while it is away.
    pub(super) fn own_time(&self, time_s: f64) -> Option<(f64, u64)> {
        let Some([stay, period]) = self.repeat_s else { return Some((time_s, 0)) };
        (time_s % period < stay).then_some((time_s % period, (time_s / period) as u64))
    }

    /// Whether it moves other than by its swing.
    pub(super) fn travels(&self) -> bool {
        self.speed_mps() > 0.0
    }

    /// Whether it is a further part that moves about its object's centre, by less than a stride.
    pub(super) fn is_limb(&self) -> bool {
        !self.is_centre && self.part.offset_m == 0.0 && self.part.swing.amplitude < 0.5
    }

    /// Whether its echo is not the same at all times.
    pub(super) fn changes(&self) -> bool {
        self.max_speed_mps() > 0.0 || self.fluctuation.is_some() || !self.is_centre
    }

    /// The most speed of its object.
    fn speed_mps(&self) -> f64 {
        self.route.as_ref().map_or(self.velocity_mps.hypot(self.crossing_mps), Route::max_speed_mps)
    }

    pub(super) fn max_speed_mps(&self) -> f64 {
        self.speed_mps() * (1.0 + self.part.lead.max_rate()) + self.part.swing.max_rate()
    }

    /// A bound on its range until its own time is `until_s`.
    pub(super) fn max_range_m(&self, until_s: f64) -> f64 {
        let Part { offset_m, swing, lead, .. } = self.part;
        let centre = self
            .route
            .as_ref()
            .map_or_else(|| (self.range_m + self.course_m(until_s)).abs(), Route::max_distance_m);
        centre.max(self.range_m)
            + offset_m.abs()
            + swing.amplitude
            + self.speed_mps() * lead.amplitude.abs()
    }

    /// The largest second derivative of the phase, in turns per second squared.
    pub(super) fn max_phase_acceleration(&self) -> f64 {
        let (Part { swing, lead, .. }, speed) = (self.part, self.speed_mps());
        let swinging = TAU
            * (swing.max_rate() * swing.frequency_hz + speed * lead.max_rate() * lead.frequency_hz);
        // A route is taken to pass no antenna closer than a metre.
        let turning =
            self.route.as_ref().map(|route| route.max_acceleration_mps2() + speed * speed);
        let course =
            turning.unwrap_or_else(|| self.passing_mps2()) * (1.0 + lead.max_rate()).powi(2);
        self.turns_per_m.abs() * (swinging + course)
    }

    /// The largest second derivative of the range on a straight course.
    fn passing_mps2(&self) -> f64 {
        // On a straight course the range curves most where it is least.
        let speed = self.velocity_mps.hypot(self.crossing_mps);
        let ([x, y], [next_x, next_y]) = (self.place_m(0.0), self.place_m(1.0));
        let curvature = |[tx, ty]: [f64; 2]| {
            let nearest_m = ((x - tx) * (next_y - y) - (y - ty) * (next_x - x)).abs() / speed;
            // A course straight at an antenna does not curve.
            if nearest_m > 1e-9 { speed * speed / nearest_m.max(MIN_RANGE_M) } else { 0.0 }
        };
        curvature([0.0; 2]).midpoint(curvature(self.transmitter_m.unwrap_or_default()))
    }

    /// Its direction at `time_s`. The leakage has none.
    pub(super) fn azimuth_rad(&self, time_s: f64) -> Option<f64> {
        if let Some([x, y]) = self.route.as_ref().map(|route| route.place_m(time_s)) {
            return Some(x.atan2(y));
        }
        let along = self.distance_m + self.velocity_mps * time_s;
        let turned =
            if self.crossing_mps == 0.0 { 0.0 } else { (self.crossing_mps * time_s).atan2(along) };
        self.azimuth_deg.map(|azimuth| azimuth.to_radians() + turned)
    }

    /// Its x and y at `time_s`, without its swing.
    pub(super) fn place_m(&self, time_s: f64) -> [f64; 2] {
        if let Some(route) = &self.route {
            return route.place_m(time_s);
        }
        let (along, across) =
            (self.distance_m + self.velocity_mps * time_s, self.crossing_mps * time_s);
        let (sin, cos) = self.azimuth_deg.unwrap_or(0.0).to_radians().sin_cos();
        [along * sin + across * cos, along * cos - across * sin]
    }

    /// Its distances from the transmitter and from the receiver at `time_s`.
    fn legs_m(&self, time_s: f64) -> [f64; 2] {
        let [x, y] = self.place_m(time_s);
        [self.transmitter_m.unwrap_or_default(), [0.0; 2]]
            .map(|[from_x, from_y]| (x - from_x).hypot(y - from_y))
    }

    /// How far its range has grown by `time_s`, without its swing.
    pub(super) fn course_m(&self, time_s: f64) -> f64 {
        if self.transmitter_m.is_none() && self.crossing_mps == 0.0 && self.route.is_none() {
            return self.velocity_mps * time_s;
        }
        let ([out, back], [x, y]) = (self.legs_m(time_s), self.transmitter_m.unwrap_or_default());
        ((out + back - x.hypot(y)) / 2.0).max(0.0) - self.range_m
    }

    /// How far it has moved outwards by `time_s`.
    pub(super) fn travel_m(&self, time_s: f64) -> f64 {
        let Part { offset_m, swing, lead, .. } = self.part;
        self.course_m(time_s + lead.at(time_s)) + swing.at(time_s) + offset_m
    }

    /// The carrier's phase after moving outwards by `travel_m`, in turns.
    pub(super) fn turns(&self, travel_m: f64) -> f64 {
        self.turns_per_m * travel_m
    }

    /// The gain at `time_s`, without the phase that moving adds.
    pub(super) fn gain_at(&self, time_s: f64) -> Complex64 {
        let spreading = || self.legs_m(time_s).map(|leg| leg.max(MIN_RANGE_M)).iter().product();
        self.gain / if self.fades { spreading() } else { 1.0 }
    }

    /// What its fluctuation multiplies that gain by.
    pub(super) fn fading_at(&self, time_s: f64) -> Complex64 {
        self.fluctuation.as_ref().map_or(Complex64::ONE, |own| own.at(time_s))
    }
}
