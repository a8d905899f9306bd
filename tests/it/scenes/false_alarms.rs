//! The whole chain keeps its false-alarm rate beside a mover, whatever the waveform and the run.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::common::{detections, json_lines};

const PFA: f64 = 1e-7;

/// Runs one random case. Returns the false alarms, the cells that were tested, and the command.
fn trial(seed: u64) -> (usize, usize, String) {
    let (rng, folder) =
        (&mut Xoshiro256PlusPlus::seed_from_u64(seed), tempfile::tempdir().unwrap());
    let (n, m) = *[(64, 48), (128, 16), (256, 32), (300, 14), (512, 20)].choose(rng).unwrap();
    let (rate, carrier) = *[(20e6, 5.8e9), (50e6, 28e9)].choose(rng).unwrap();
    let (channels, dwell) =
        (*[1, 1, 2, 4].choose(rng).unwrap(), *[1, 1, 1, 4, 16].choose(rng).unwrap());
    let frames = dwell * *[1, 2, 3, 24 / dwell + 1].choose(rng).unwrap();
    let range_cell = 299_792_458.0 / (2.0 * rate);
    let velocity_cell = range_cell * rate * rate / carrier / f64::from(m * (n + n / 8) * dwell);
    let far_cells = rng.random_bool(0.5).then(|| rng.random_range(n / 2..6 * n));
    let range = range_cell * rng.random_range(2.0..f64::from(far_cells.unwrap_or(n * 3 / 32)));
    let velocity = velocity_cell
        * rng.random_range(0.3..f64::from(m) / 4.0)
        * [-1.0, 1.0].choose(rng).unwrap();
    let scene = format!(
        "[array]\nchannels = {channels}\n[leakage]\nsnr_db = 40\n[[scatterer]]\nrange_m = {range}\n\
         velocity_mps = {velocity}\nsnr_db = {}\nazimuth_deg = {}\n",
        rng.random_range(-5.0..15.0),
        rng.random_range(-50.0..50.0),
    );
    std::fs::write(folder.path().join("scene.toml"), &scene).unwrap();
    let mut run = format!(
        "run simulate --set channel.scene=scene.toml --set channel.seed={seed} --frames {frames} --pfa {PFA} \
         --set waveform.subcarriers={n} --set waveform.symbols={m} --set waveform.active_subcarriers={} \
         --set waveform.sample_rate={rate} --set waveform.center_freq={carrier} --set waveform.pilot_spacing={} \
         --set waveform.constellation={}",
        n * 25 / 64 * 2,
        [4, 8, 12].choose(rng).unwrap(),
        ["qpsk", "16qam", "64qam"].choose(rng).unwrap(),
    );
    run += &far_cells
        .map_or(String::new(), |cells| format!(" --max-range {}", f64::from(cells) * range_cell));
    run += &if dwell > 1 { format!(" --integrate {dwell}") } else { String::new() };
    let (lines, mut alarms) = (json_lines(folder.path(), &run), Vec::new());
    assert_eq!(lines.len() as u32, frames / dwell, "{run}");
    for line in &lines {
        let mut found = detections(line);
        for (at, rate) in
            [(0.0, 0.0), (range + velocity * line["time_s"].as_f64().unwrap(), velocity)]
        {
            let is_it = |own: &(f64, f64)| {
                (own.0 - at).abs() < range_cell && (own.1 - rate).abs() < velocity_cell / 2.0
            };
            let own = found
                .iter()
                .position(is_it)
                .unwrap_or_else(|| panic!("{found:.1?}\n{scene}\n{run}"));
            found.remove(own);
        }
        alarms.extend(found.iter().map(|own| (own.0 / range_cell, own.1 / velocity_cell)));
    }
    let cells = (far_cells.unwrap_or(n) * m * frames) as usize;
    (
        alarms.len(),
        cells,
        format!(
            "{alarms:.1?} for {:.1}, {:.1}\n{scene}{run}",
            range / range_cell,
            velocity / velocity_cell
        ),
    )
}

#[test]
fn any_waveform_range_array_dwell_and_length_keeps_the_rate() {
    let trials: Vec<_> = (0..60).map(trial).collect();
    let (alarms, cells) = trials.iter().fold((0, 0), |sum, own| (sum.0 + own.0, sum.1 + own.1));
    let cases: Vec<&str> = trials.iter().filter(|own| own.0 > 0).map(|own| &*own.2).collect();
    // The count is Poisson, and is allowed three deviations.
    let due = PFA * cells as f64;
    assert!(
        alarms as f64 <= due + 3.0 * due.sqrt(),
        "{alarms} for {due:.1}:\n{}",
        cases.join("\n\n")
    );
}
