//! Weak targets beside leakage and clutter, in single frames.

use std::f64::consts::TAU;

use super::rig::{Capture, Echo, Found, LEAKAGE, RADIO, indoor, lines, scene, unguarded};

const ON_GRID: &str = "--delay 0 --backoff 0 --pfa 1e-9";

#[test]
fn a_radios_capture_shows_its_scene_at_any_frame_size() {
    let echoes = [(0.0, 0.0, 40.0), (6.3, 0.0, 15.0), (4.4, 2.6, -5.0)];
    for (n, m, cp) in [(64, 50, 16), (127, 17, 20), (600, 14, 40), (1024, 14, 72)] {
        let capture = Capture::new(indoor(n, m, cp), 24, &scene(RADIO, &echoes));
        capture.assert_finds_only(&capture.replay("--pfa 1e-9"), &echoes, [0.2; 2]);
    }
}

#[test]
fn a_band_without_guards_grows_no_ghosts() {
    let (numerology, echoes) =
        (indoor(256, 32, 32), [(0.0, 0.0, 40.0), (12.3, 2.1, 12.0), (24.0, -3.0, -12.0)]);
    for radio in ["latency_samples = 40.3", "latency_samples = 40.3\nfilter_bandwidth = 0.9"] {
        let capture = Capture::of(numerology, unguarded(numerology, 24), &scene(radio, &echoes));
        let output = capture.output("--pfa 1e-9");
        capture.assert_finds_only(&lines(&output), &echoes, [0.2; 2]);
        assert_eq!(String::from_utf8_lossy(&output.stderr).matches("no guards").count(), 1);
    }
}

#[test]
fn every_filter_window_and_estimator_shows_the_same_scene() {
    let echoes = [LEAKAGE, (13.4, 0.0, 20.0), (19.0, 0.0, -8.0), (7.7, 4.6, -10.0)];
    let capture = Capture::new(indoor(256, 32, 32), 24, &scene(RADIO, &echoes));
    for flags in [
        "",
        "--filter mf",
        "--filter rf",
        "--filter wiener",
        "--window hann",
        "--window blackman-harris",
        "--estimator matrix-pencil",
        "--estimator none",
    ] {
        let lines = capture.replay(&format!("--pfa 1e-9 {flags}"));
        // With no estimator, a target is at the nearest half cell.
        let reach = if flags.ends_with("none") { 0.35 } else { 0.2 };
        capture.assert_finds_only(&lines, &echoes, [reach; 2]);
    }
}

#[test]
fn a_corner_reflector_beside_the_leakage_is_reported_at_its_power() {
    for (q, snr_db) in [(2.0, 38.0), (3.3, 28.0), (6.0, 10.0)] {
        let echoes = [LEAKAGE, (q, 0.0, snr_db)];
        let capture = Capture::new(indoor(256, 32, 32), 20, &scene(RADIO, &echoes));
        let lines = capture.replay("--pfa 1e-9");
        capture.assert_finds_only(&lines, &echoes, [0.3; 2]);
        let [leakage, reflector] = [0, 1].map(|i| lines[19].detections[i].power_db);
        assert!((leakage - reflector - (50.0 - snr_db)).abs() < 1.0, "{leakage} {reflector}");
    }
}

#[test]
fn a_faint_reflector_close_behind_the_leakage_is_no_skirt() {
    let echoes = [LEAKAGE, (2.5, 0.0, 10.0)];
    let capture = Capture::new(indoor(256, 32, 32), 20, &scene("latency_samples = 40.3", &echoes));
    capture.assert_finds_only(&capture.replay("--pfa 1e-9"), &echoes, [0.2; 2]);
}

#[test]
fn strong_movers_off_the_grid_hide_nothing() {
    let echoes = [LEAKAGE, (6.4, 1.5, 35.0), (15.5, -9.4, 25.0), (20.2, 5.5, -12.0)];
    let capture = Capture::new(indoor(256, 32, 32), 24, &scene(RADIO, &echoes));
    capture.assert_finds_only(&capture.replay("--pfa 1e-9"), &echoes, [0.2; 2]);
}

#[test]
fn the_estimates_are_at_the_whole_frames_bound() {
    let echoes = [(0.4, -0.3, 40.0), (-24.3, 0.2, 10.0), (18.4, 7.7, -15.0)];
    let capture = Capture::on_grid(200, |_| echoes.to_vec());
    let lines = capture.replay(ON_GRID);
    for echo in [echoes[1], echoes[2]] {
        for (axis, size) in [256.0, 32.0f64].into_iter().enumerate() {
            let error = |line| capture.error(capture.find(line, echo, [0.5; 2]).unwrap(), echo);
            let variance = lines.iter().map(|line| error(line)[axis].powi(2)).sum::<f64>() / 200.0;
            // Rife and Boorstyn's bound for one tone, in cells².
            let snr = 8192.0 * 10f64.powf(echo.2 / 10.0);
            let bound = 6.0 * size * size / (TAU * TAU * snr * (size * size - 1.0));
            // The root mean square of 200 errors deviates by 5 %.
            let ratio = (variance / bound).sqrt();
            assert!((0.85..1.15).contains(&ratio), "{ratio} on axis {axis} of {echo:?}");
        }
    }
}

#[test]
fn a_tracked_slow_mover_has_no_bias() {
    for slow in [(-23.3, 0.34, 10.0), (-23.3, -0.6, 20.0), (-23.3, 0.03, 20.0)] {
        let capture = Capture::on_grid(120, |_| vec![(0.2, 0.0, 40.0), slow]);
        let lines = capture.replay(ON_GRID);
        let error = |line| capture.error(capture.find(line, slow, [0.5; 2]).unwrap(), slow)[1];
        let bias = lines[20..].iter().map(error).sum::<f64>() / 100.0;
        // The mean of 100 errors deviates by a tenth of the bound.
        let bound = (6.0 / (TAU * TAU * 8192.0 * 10f64.powf(slow.2 / 10.0))).sqrt();
        assert!(bias.abs() < 0.4 * bound, "{bias} against {bound} for {slow:?}");
    }
}

#[test]
fn a_weak_target_is_acquired_outside_the_tracked_regions() {
    let (known, new): ([Echo; 2], Echo) =
        ([(0.3, 0.0, 40.0), (12.4, 3.3, 10.0)], (70.6, -9.2, -19.0));
    let both = [known[0], known[1], new];
    let capture = Capture::on_grid(48, |frame| both[..2 + usize::from(frame >= 30)].to_vec());
    let lines = capture.replay(ON_GRID);
    capture.assert_finds_only(&lines[..30], &known, [0.3; 2]);
    capture.assert_finds_only(&lines[30..], &both, [0.3; 2]);
    let ids: Vec<_> = lines[30..].iter().map(|line| line.detections[2].track_id).collect();
    assert_eq!(ids[..2], [None; 2]);
    assert_eq!(ids[2..], [Some(3); 16]);
}

#[test]
fn a_region_in_metres_uncovers_what_the_payload_hides() {
    // 54 m and 232 m/s, under a floor that the matched filter leaves at −4 dB.
    let target = (18.0, 8.0, -18.0);
    let capture = Capture::on_grid(8, |_| vec![(0.0, 0.0, 40.0), target]);
    let flags = "--plain --pfa 1e-7 --region 30,78,145,320";
    capture.assert_finds_only(&capture.replay(flags), &[target], [0.3; 2]);
    let masked = capture.replay(&format!("{flags} --filter mf"));
    assert!(masked.iter().all(|line| line.detections.is_empty()));
}

#[test]
fn tracks_give_the_roi_mmf_its_regions() {
    // With no canceller, only a notch around the track can show the target once it has faded.
    let capture = Capture::on_grid(60, |frame| {
        vec![(0.0, 2.0, 40.0), (18.0, 8.0, if frame < 40 { 15.0 } else { -15.0 })]
    });
    let seen = |filter: &str| {
        let flags = format!("{ON_GRID} --set canceller.threshold_db=200 --filter {filter}");
        let lines = capture.replay(&flags);
        let found = |line| capture.find(line, (18.0, 8.0, 0.0), [0.3; 2]);
        lines[40..].iter().filter_map(found).count()
    };
    assert_eq!([seen("roi-mmf"), seen("mf")], [20, 0]);
}

#[test]
fn the_papers_chain_senses_on_a_typical_radio_and_only_its_filter_shows_the_weak_mover() {
    let (strong, weak) = ((10.2, 1.1, 20.0), (19.3, 6.2, -15.0));
    let room =
        scene("preset = \"typical\"", &[LEAKAGE, strong, weak]) + "[clutter]\nsnr_db = 36.6\n";
    let capture = Capture::seeded(indoor(256, 32, 32), 50, &room, 1);
    let rates = ["roi-mmf", "mf"].map(|filter| {
        let lines = capture.replay(&format!(
            "--flowgraph paper-radio --roi 19,6,5,4 --scatterer 10,1 --filter {filter}"
        ));
        assert_eq!(capture.hit_rate(&lines, strong), 1.0);
        capture.hit_rate(&lines[20..], weak)
    });
    assert!(rates[0] >= 0.9 && rates[1] <= 0.1, "{rates:?}");
}

#[test]
fn a_filter_with_nothing_to_notch_says_so_once() {
    let capture =
        Capture::new(indoor(256, 32, 32), 70, &scene(RADIO, &[LEAKAGE, (10.2, 3.1, 10.0)]));
    let notes = |flags| {
        String::from_utf8_lossy(&capture.output(flags).stderr).matches("nothing to notch").count()
    };
    assert_eq!(["", "--filter mf", "--no-canceller"].map(notes), [1, 0, 0]);
}

#[test]
fn the_choice_of_filter_and_estimator_shows_on_a_subtracted_mover() {
    let mover = (14.27, 4.3, -8.0);
    let capture =
        Capture::new(indoor(256, 32, 32), 40, &scene("latency_samples = 40.3", &[LEAKAGE, mover]));
    let mean = |flags: &str, figure: &dyn Fn(&Found) -> f64| {
        let lines = capture.replay(flags);
        lines.iter().map(|line| figure(capture.find(line, mover, [0.5; 2]).unwrap())).sum::<f64>()
            / 40.0
    };
    // The mean of 1/|x|² is 1.89 for 16-QAM and 1 for the eighth that are pilots.
    let loss = mean("--filter mf", &|own| own.snr_db) - mean("--filter rf", &|own| own.snr_db);
    assert!((loss - 2.5).abs() < 0.2, "{loss}");
    let [ml, pencil, none] = ["ml", "matrix-pencil", "none"].map(|kind| {
        mean(&format!("--estimator {kind}"), &|own| capture.error(own, mover)[1].powi(2)).sqrt()
    });
    assert!(
        ml < 0.02 && (1.01 * ml..0.04).contains(&pencil) && (none - 0.2).abs() < 1e-6,
        "{ml} {pencil} {none}"
    );
}
