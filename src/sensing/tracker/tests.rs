use rand::{Rng, SeedableRng};

use super::*;
use crate::dsp::from_db;
use crate::dsp::testing::noise;

/// Dwells of 0.118 s, with cells of 7.5 m and 0.22 m/s.
fn dwell() -> Numerology {
    Numerology::new(256, 32, 32, 20e6, 5.8e9).unwrap().dwell(1024, 8).unwrap()
}

fn seen(numerology: &Numerology, range_m: f64, velocity_mps: f64, seed: u64) -> Detection {
    let (exact, error) =
        (Position::from_units(numerology, range_m, velocity_mps), 0.06 * noise(seed, 1)[0]);
    Detection::new(
        Position::new(exact.q + f64::from(error.re), exact.k + f64::from(error.im)),
        100.0,
        1.0,
    )
}

#[test]
fn crossing_targets_keep_their_ids() {
    let numerology = dwell();
    let mut tracker = Tracker::new(TrackerOptions::default());
    for step in 0..200u64 {
        let time = step as f64 * numerology.duration_s();
        let truth = [(10.0 + 1.2 * time, 1.2), (34.0 - 0.9 * time, -0.9)];
        let mut detections: Vec<Detection> = (0..2)
            .map(|i| seen(&numerology, truth[i].0, truth[i].1, 2 * step + i as u64))
            .collect();
        // One hides the other as they pass, and their order in the list changes.
        if (truth[0].0 - truth[1].0).abs() < 1.0 {
            detections.pop();
        }
        if step > 4 && step % 2 == 1 {
            detections.reverse();
        }
        let tracks = tracker.update(&numerology, time, &mut detections);
        if step >= 2 {
            assert_eq!(
                tracks.iter().map(|track| track.id).collect::<Vec<_>>(),
                [1, 2],
                "step {step}"
            );
            for (track, (range, velocity)) in tracks.iter().zip(truth) {
                assert!(
                    (track.range_m - range).abs() < 1.0
                        && (track.velocity_mps - velocity).abs() < 0.1,
                    "{track:?}"
                );
            }
        }
    }
}

#[test]
fn a_track_is_confirmed_coasts_and_ends() {
    let numerology = dwell();
    let mut tracker = Tracker::new(TrackerOptions { coast: 4, ..TrackerOptions::default() });
    let mut update = |step: u64, present: bool| {
        let time = step as f64 * numerology.duration_s();
        let mut detections =
            Vec::from_iter(present.then(|| seen(&numerology, 20.0 + 3.0 * time, 3.0, step)));
        let tracks = tracker.update(&numerology, time, &mut detections);
        (
            tracks.first().map(|track| (track.id, track.misses)),
            detections.first().and_then(|found| found.track),
        )
    };
    assert_eq!([update(0, true), update(1, true)], [(None, None); 2]);
    assert_eq!(update(2, true), (Some((1, 0)), Some(1)));
    (3..7).for_each(|step| assert_eq!(update(step, false).0, Some((1, step as usize - 2))));
    assert_eq!(update(7, true), (Some((1, 0)), Some(1)));
    assert_eq!((8..13).map(|step| update(step, false).0).last(), Some(None));
    assert_eq!((13..16).map(|step| update(step, true).1).last(), Some(Some(2)));
}

#[test]
fn false_alarms_make_no_track() {
    let mut tracker = Tracker::new(TrackerOptions::default());
    for step in 0..2000 {
        let place = |error: &crate::Complex32| {
            Position::new(f64::from(error.re) * 1e4, f64::from(error.im) * 1e4)
                .wrapped(&Numerology::PAPER)
        };
        let mut alarms: Vec<Detection> =
            noise(step, 1).iter().map(|error| Detection::new(place(error), 12.0, 1.0)).collect();
        assert!(tracker.update(&Numerology::PAPER, step as f64 * 184e-6, &mut alarms).is_empty());
    }
}

#[test]
fn a_range_that_ignores_its_velocity_is_still_followed() {
    let (numerology, mut tracker) = (Numerology::PAPER, Tracker::new(TrackerOptions::default()));
    let mut last = Vec::new();
    for step in 0..1000 {
        let mut detections = [Detection::new(Position::new(18.0, 8.0), 1e4, 1.0)];
        last =
            tracker.update(&numerology, f64::from(step) * numerology.duration_s(), &mut detections);
    }
    assert_eq!(last.len(), 1);
    assert_eq!(last[0].id, 1);
    assert!((last[0].range_m / numerology.range_cell_m() - 18.0).abs() < 0.05);
}

#[test]
fn a_few_azimuths_of_clutter_leave_a_tracks_course_alone() {
    // Dwells of 15 ms, and four channels at an SNR of 40 dB.
    let numerology = Numerology::new(256, 32, 32, 20e6, 5.8e9).unwrap().dwell(1024, 1).unwrap();
    // The first wrong azimuth is within the gate. The second is far off, where beams are wide in degrees.
    for wrong_deg in [-32.0f64, -70.0] {
        let mut tracker = Tracker::new(TrackerOptions::default());
        for step in 0..100 {
            let time = f64::from(step) * numerology.duration_s();
            let [x, y] = [-50.0 + 20.0 * time, 100.0];
            let position = Position::from_units(&numerology, x.hypot(y), 20.0 * x / x.hypot(y));
            let azimuth =
                if (70..76).contains(&step) { wrong_deg } else { x.atan2(y).to_degrees() };
            let mut found = Detection::new(position, 1e4, 1.0);
            found.azimuth_deg = Some(azimuth);
            found.azimuth_deviation_deg = (0.115 / azimuth.to_radians().cos()) as f32;
            let tracks = tracker.update(&numerology, time, &mut [found]);
            if step >= 60 {
                let ([own_x, _], [vx, _]) =
                    tracks[0].place_m.zip(tracks[0].velocity_xy_mps).unwrap();
                let is_near = (own_x - x).abs() < 2.0 && (vx - 20.0).abs() < 5.0;
                assert!(tracks[0].id == 1 && is_near, "{wrong_deg} {step} {:?}", tracks[0]);
            }
        }
    }
}

#[test]
fn a_target_that_is_seen_at_both_ends_of_the_array_stays_at_its_range() {
    let (numerology, mut tracker) = (Numerology::PAPER, Tracker::new(TrackerOptions::default()));
    let mut tracks = Vec::new();
    for step in 0..10 {
        let mut found = Detection::new(Position::from_units(&numerology, 214.0, 0.0), 1e6, 1.0);
        found.azimuth_deg = Some(if step == 0 { 83.0 } else { -82.0 });
        found.azimuth_deviation_deg = 0.1;
        tracks = tracker.update(&numerology, f64::from(step) * 0.02, &mut [found]);
    }
    let places: Vec<_> = tracks.iter().filter_map(|track| track.place_m).collect();
    // 214 m at −82°.
    assert!(matches!(places[..], [[x, y]] if (x + 211.9).hypot(y - 29.8) < 1.0), "{places:?}");
}

#[test]
fn a_drone_that_passes_a_building_at_zero_doppler_keeps_its_track() {
    // Dwells of 15 ms, with cells of 7.5 m and 1.75 m/s, and four channels.
    let numerology = Numerology::new(256, 32, 32, 20e6, 5.8e9).unwrap().dwell(1024, 1).unwrap();
    let found = |range: f64, rate: f64, azimuth: f64, snr_db: f64| {
        let position = Position::from_units(&numerology, range, rate);
        let mut found = Detection::new(position, from_db(snr_db), 1.0);
        found.azimuth_deg = Some(azimuth);
        found.azimuth_deviation_deg = (11.5 / from_db(snr_db).sqrt()) as f32;
        found
    };
    for seed in 0..50 {
        let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(seed);
        let (building, mut tracker) =
            (rng.random_range(15.0..25.0), Tracker::new(TrackerOptions::default()));
        for step in 0..100 {
            let time = f64::from(step) * numerology.duration_s();
            let [x, y] = [25.0 * (time - 1.0), 100.0];
            let (range, azimuth) = (x.hypot(y), x.atan2(y).to_degrees());
            let rate = 25.0 * x / range;
            // While the two are one point, it has the drone's range rate and the building's azimuth.
            let mut detections = match rate.abs() < 0.45 {
                true => vec![found(range, rate, building, 74.0)],
                false => vec![found(102.0, 0.0, building, 74.0), found(range, rate, azimuth, 50.0)],
            };
            // Subtracting that point leaves a residue of the drone, which peaks up to a cell away.
            if detections.len() == 1 && rng.random_bool(0.2) {
                let (rate, off) = (rng.random_range(-1.5..1.5), rng.random_range(-10.0..10.0));
                detections.push(found(range, rate, azimuth + off, rng.random_range(20.0..30.0)));
            }
            // The building's own peak comes back a little later.
            if (0.45..0.8).contains(&rate) {
                detections.remove(0);
            }
            let tracks = tracker.update(&numerology, time, &mut detections);
            if step >= 80 {
                let ids: Vec<_> = detections.iter().map(|own| own.track).collect();
                assert_eq!(ids, [Some(1), Some(2)], "seed {seed}");
                let [vx, vy] = tracks[1].velocity_xy_mps.unwrap();
                assert!((vx - 25.0).hypot(vy) < 2.0, "seed {seed}: {:?}", tracks[1]);
            }
        }
    }
}

#[test]
fn a_track_that_follows_the_limbs_of_another_ends() {
    let (numerology, mut tracker) = (dwell(), Tracker::new(TrackerOptions::default()));
    for step in 0..60u64 {
        let time = step as f64 * numerology.duration_s();
        // The foot's echo starts later and 12 m away, so it gets a track of its own.
        let (torso, foot) = (20.0 + 1.2 * time, (8.0 + 3.6 * time).min(20.0 + 1.2 * time));
        let rate = if foot < torso { 3.6f64.min(1.8 + 0.6 * (torso - foot)) } else { 1.8 };
        let mut detections = vec![seen(&numerology, torso, 1.2, step)];
        detections.extend((step > 2).then(|| seen(&numerology, foot, rate, 100 + step)));
        let ids = Vec::from_iter(
            tracker.update(&numerology, time, &mut detections).iter().map(|own| own.id),
        );
        match step {
            6..20 => assert_eq!(ids, [1, 2], "step {step}"),
            50.. => assert_eq!((ids, detections[1].track), (vec![1], Some(1)), "step {step}"),
            _ => {}
        }
    }
}
