//! A course through waypoints, with stops and rounded turns.

use crate::Result;
use crate::settings::Setting;

const MAX_WAYPOINTS: usize = 1024;

/// Straight legs between waypoints. Each change of velocity is spread evenly over `turn_s`. A route that
/// ends where it began is repeated for ever, and any other stops at its end.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Route {
    /// Each is a time, x and y.
    waypoints: Vec<[f64; 3]>,
    /// The velocity from each waypoint on.
    velocities: Vec<[f64; 2]>,
    period_s: Option<f64>,
    turn_s: f64,
}

impl Route {
    pub(super) fn read(setting: &Setting, turn_s: f64) -> Result<Self> {
        let waypoint = |own: &Setting| match own.list() {
            Ok([time, x, y]) => {
                Ok([time.number_in(0.0..=1e9)?, x.number_in(-1e9..=1e9)?, y.number_in(-1e9..=1e9)?])
            }
            _ => Err(setting.error(format!("holds {own}; write each as [time_s, x_m, y_m]"))),
        };
        let waypoints: Vec<[f64; 3]> =
            setting.list()?.iter().map(waypoint).collect::<Result<_>>()?;
        if !(2..=MAX_WAYPOINTS).contains(&waypoints.len())
            || waypoints[0][0] != 0.0
            || !waypoints.is_sorted_by(|a, b| a[0] < b[0])
        {
            return Err(setting.error(format!("needs 2 to {MAX_WAYPOINTS} waypoints whose times rise from 0; for a stop, give one place twice")));
        }
        let leg = |ends: &[[f64; 3]]| {
            [1, 2].map(|axis| (ends[1][axis] - ends[0][axis]) / (ends[1][0] - ends[0][0]))
        };
        let (mut velocities, last) =
            (waypoints.windows(2).map(leg).collect::<Vec<_>>(), waypoints[waypoints.len() - 1]);
        let period_s = (last[1..] == waypoints[0][1..]).then_some(last[0]);
        velocities.push(if period_s.is_some() { velocities[0] } else { [0.0; 2] });
        Ok(Self { waypoints, velocities, period_s, turn_s: turn_s.min(period_s.unwrap_or(turn_s)) })
    }

    /// The time of each change of velocity, and that change.
    fn turns(&self) -> impl Iterator<Item = (f64, [f64; 2])> {
        let changes =
            self.velocities.windows(2).map(|own| [own[1][0] - own[0][0], own[1][1] - own[0][1]]);
        self.waypoints[1..].iter().map(|own| own[0]).zip(changes)
    }

    pub(super) fn place_m(&self, time_s: f64) -> [f64; 2] {
        let time_s = self.period_s.map_or(time_s, |period| time_s.rem_euclid(period));
        let leg = self.waypoints.partition_point(|own| own[0] <= time_s).saturating_sub(1);
        let ([start_s, x, y], velocity) = (self.waypoints[leg], self.velocities[leg]);
        let mut place =
            [x + velocity[0] * (time_s - start_s), y + velocity[1] * (time_s - start_s)];
        for (at_s, change) in self.turns() {
            let apart = (time_s - at_s).abs();
            let apart = self.period_s.map_or(apart, |period| apart.min(period - apart));
            let cut_s = (self.turn_s / 2.0 - apart).max(0.0).powi(2) / (2.0 * self.turn_s);
            place = [place[0] + change[0] * cut_s, place[1] + change[1] * cut_s];
        }
        place
    }

    pub(super) fn max_speed_mps(&self) -> f64 {
        self.velocities.iter().map(|[x, y]| x.hypot(*y)).fold(0.0, f64::max)
    }

    pub(super) fn max_acceleration_mps2(&self) -> f64 {
        self.turns().map(|(_, [x, y])| x.hypot(y)).fold(0.0, f64::max) / self.turn_s
    }

    /// The distance of its furthest waypoint from the receiver.
    pub(super) fn max_distance_m(&self) -> f64 {
        self.waypoints.iter().map(|[_, x, y]| x.hypot(*y)).fold(0.0, f64::max)
    }
}
