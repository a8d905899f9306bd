//! The default chain from public kernels, with no runtime: `cargo run --example default_chain`.
//!
//! The blocks do three things more. They check the delay in every frame, they seed the canceller
//! with earlier tracks, which saves time, and they drop echoes from beyond the map.

use fullframe::channel::{PhysicalChannel, Scatterer, Scene};
use fullframe::sensing::{
    Canceller, CancellerOptions, Cfar, CfarOptions, Detection, Evidence, GridHistory, LinearFilter,
    MaxLikelihood, RangeDoppler, Restorer, SelfInterference, SelfInterferenceOptions, Tracker,
    TrackerOptions, Window, clear_unused, find_delay,
};
use fullframe::waveform::{
    Constellation, Demodulator, FrameFormat, Mapper, Modulator, Numerology, PilotMask,
    active_subcarriers,
};
use fullframe::{Buffer, Complex32, Error, Result};
use rand::{Rng, SeedableRng};

/// The detections of each frame whose echo `rx` holds whole.
pub fn detect(
    numerology: Numerology,
    rx: &[Complex32],
    tx: &[Complex32],
) -> Result<Vec<Vec<Detection>>> {
    let delay = find_delay(tx, rx).ok_or(Error::Failed("RX does not correlate with TX".into()))?;
    // The FFT window starts a quarter of the prefix early.
    let start = (delay.round() as usize).saturating_sub(numerology.cp() / 4);
    let (advance, length) = (delay - start as f64, numerology.frame_samples());

    let mut self_interference =
        SelfInterference::new(numerology, SelfInterferenceOptions::default());
    self_interference.set_advance(advance);
    let mut frames = Vec::new();
    for (index, (tx, rx)) in
        (0..).zip(tx.chunks_exact(length).zip(rx[start..].chunks_exact(length)))
    {
        frames.extend(self_interference.push(index, tx, Buffer::from(rx)));
    }
    frames.extend(self_interference.finish());

    let (mut reference, mut demodulator) =
        (Demodulator::new(numerology), Demodulator::new(numerology));
    let mut canceller = Canceller::new(numerology, CancellerOptions::default())?;
    let mut transform = RangeDoppler::new(numerology, Window::None, Window::None);
    let mut restorer = Restorer::new(numerology);
    let mut options = CfarOptions::default();
    options.between_cells = true;
    let mut cfar = Cfar::new(numerology, options)?;
    let mut estimator = MaxLikelihood::new(numerology);
    let mut tracker = Tracker::new(TrackerOptions::default());
    demodulator.set_advance(advance);

    let [mut sent, mut echo, mut filtered] = [(); 3].map(|()| Buffer::zeros(numerology.elements()));
    let mut all = Vec::new();
    for mut frame in frames.into_iter().filter(|frame| frame.loss.is_none()) {
        let mut own = tx[frame.index as usize * length..][..length].to_vec();
        reference.demodulate(&own, &mut sent);
        transform.set_aperture(&clear_unused(&mut sent, numerology.subcarriers()));
        if let Some(weights) = &frame.weights {
            weights.whiten(&mut frame.rx, 0.0);
            weights.whiten(&mut own, advance);
            reference.demodulate(&own, &mut sent);
        }
        demodulator.demodulate(&frame.rx, &mut echo);
        let (profiles, mut history) = ([frame.profile.as_ref()], GridHistory::default());
        (history.profiles, history.advance_samples) = (&profiles, advance);
        let subtracted = canceller.cancel(&sent, &mut [&mut echo], &[], history);
        // The canceller leaves the ROI-MMF nothing to notch. library.rs uses it.
        LinearFilter::Matched.apply(&sent, &echo, &mut filtered);
        let mut map = transform.transform(&filtered);
        restorer.restore(&mut [&mut map], &sent, Some(&subtracted), history);
        let mut detections = cfar.detect(&map, &[]);
        let (echoes, maps, mut evidence) = ([&*echo], [&map], Evidence::default());
        (evidence.sent, evidence.echoes, evidence.maps) = (&sent, &echoes, &maps);
        evidence.history = history;
        estimator.estimate(evidence, &mut detections);
        let time_s = (frame.index as f64 + 0.5) * numerology.duration_s();
        tracker.update(&numerology, time_s, &mut detections);
        all.push(detections);
    }
    Ok(all)
}

/// The received and the sent samples of ten frames: leakage, a wall and a car.
pub fn simulate(numerology: Numerology) -> Result<[Vec<Complex32>; 2]> {
    let active = active_subcarriers(numerology.subcarriers(), Some(200), &[])?;
    let mask = PilotMask::comb(numerology.symbols(), &active, 8)?;
    let mapper = Mapper::new(&FrameFormat::new(Constellation::qam(16)?, mask));
    let mut rng = rand::rngs::StdRng::seed_from_u64(1);
    let mut grids = vec![Complex32::ZERO; 10 * numerology.elements()];
    for grid in grids.chunks_mut(numerology.elements()) {
        let labels = (0..mapper.payload_symbols()).map(|_| rng.random_range(0..16));
        mapper.map(&labels.collect::<Vec<u8>>(), grid);
    }
    let mut tx = vec![Complex32::ZERO; 10 * numerology.frame_samples()];
    Modulator::new(numerology).modulate(&grids, &mut tx);

    let echoes = [(0.0, 0.0, 45.0), (40.0, 0.0, 10.0), (55.0, 70.0, -15.0)];
    let scene = Scene::new(echoes.map(|(range, rate, snr)| Scatterer::new(range, rate, snr)));
    let mut channel = PhysicalChannel::new(numerology, &scene, 1)?;
    // The radio's latency is 100 samples.
    let mut rx = vec![Complex32::ZERO; 100 + tx.len() + 100];
    channel.send(&tx);
    channel.receive(&mut rx[100..]);
    Ok([rx, tx])
}

#[cfg_attr(test, allow(dead_code))]
fn main() -> Result<()> {
    let numerology = Numerology::PAPER;
    let [rx, tx] = simulate(numerology)?;
    for found in detect(numerology, &rx, &tx)?.last().into_iter().flatten() {
        let (range_m, rate) =
            (found.position.range_m(&numerology), found.position.velocity_mps(&numerology));
        println!("{range_m:5.1} m, {rate:5.1} m/s, {:5.1} dB", found.power_db());
    }
    Ok(())
}
