//! A naive block that uses only the public API takes the place of each block of the default chain, and
//! the same targets come out.

use std::f64::consts::TAU;
use std::sync::{Arc, Mutex};

use fullframe::flowgraph::{BlockType, Flowgraph, Frame, Registry, Setup, from_fn};
use fullframe::sensing::{Detection, Map, Point, Position, RangeDoppler, Restorer, Track, Window};
use fullframe::waveform::Numerology;
use fullframe::{Buffer, Complex32, Complex64, Result};

use crate::common::assert_says;

/// The leakage, a wall, a strong mover and a weak one: range cell, Doppler cell, SNR and azimuth.
const TARGETS: [[f64; 4]; 4] = [
    [0.0, 0.0, 45.0, 0.0],
    [14.3, 0.0, 15.0, -30.0],
    [7.4, 2.7, 12.0, 20.0],
    [10.7, -4.2, -12.0, -10.0],
];
const FRAMES: usize = 6;

type Step = fn(&mut Frame) -> Result<()>;

fn widen(value: &Complex32) -> Complex64 {
    Complex64::new(value.re.into(), value.im.into())
}

fn narrow(value: Complex64) -> Complex32 {
    Complex32::new(value.re as f32, value.im as f32)
}

fn buffer(values: impl Iterator<Item = Complex64>) -> Buffer {
    Buffer::from(&values.map(narrow).collect::<Vec<_>>()[..])
}

/// Σ values[i] · exp(j2π · turns · i)
fn fourier(values: impl DoubleEndedIterator<Item = Complex64>, turns: f64) -> Complex64 {
    let step = Complex64::cis(TAU * turns);
    values.rfold(Complex64::ZERO, |sum, value| sum * step + value)
}

fn demodulator(frame: &mut Frame) -> Result<()> {
    let (n, cp, advance) =
        (frame.numerology.subcarriers(), frame.numerology.cp(), frame.advance_samples);
    for channel in frame.channels_mut().1 {
        let element = |symbol: &[Complex32], subcarrier: usize| {
            let frequency = subcarrier as f64 / n as f64 - 0.5;
            let sum = fourier(symbol[cp..].iter().map(widen), -frequency);
            sum * Complex64::cis(TAU * frequency * advance) / (n as f64).sqrt()
        };
        let symbols = channel.rx.chunks(n + cp);
        *channel.echo = buffer(symbols.flat_map(|symbol| (0..n).map(move |i| element(symbol, i))));
    }
    Ok(())
}

/// The echo of a point of unit amplitude.
fn unit_echo(grid: &Numerology, sent: &[Complex32], place: Position) -> Vec<Complex64> {
    let (n, m) = (grid.subcarriers(), grid.symbols() as f64);
    let turns = |i: usize| {
        place.q * ((i % n) as f64 / n as f64 - 0.5) + place.k * ((i / n) as f64 + 0.5 - m / 2.0) / m
    };
    sent.iter().enumerate().map(|(i, x)| widen(x) * Complex64::cis(-TAU * turns(i))).collect()
}

/// Subtracts the strongest point, which it finds on the map and then by ever smaller steps.
fn canceller(frame: &mut Frame) -> Result<()> {
    let grid = frame.numerology;
    let products =
        buffer(frame.sent.iter().zip(frame.echo.iter()).map(|(x, y)| widen(&(x.conj() * y))));
    let map = RangeDoppler::new(grid, Window::None, Window::None).transform(&products);
    let strongest = (0..grid.elements()).max_by(|&a, &b| map.power()[a].total_cmp(&map.power()[b]));
    let (q, k) = grid.map_cell(strongest.unwrap());
    let height = |at: &Position| {
        let rows = products.chunks(grid.subcarriers());
        let rows = rows.map(|row| fourier(row.iter().map(widen), at.q / grid.subcarriers() as f64));
        fourier(rows, at.k / grid.symbols() as f64).norm()
    };
    let position = (1..12).fold(Position::new(q as f64, k as f64), |at, halvings| {
        let step = |i: i32| f64::from(i - 1) * 0.5f64.powi(halvings);
        let around = (0..9).map(|i| Position::new(at.q + step(i % 3), at.k + step(i / 3)));
        around.max_by(|a, b| height(a).total_cmp(&height(b))).unwrap()
    });
    let unit = unit_echo(&grid, &frame.sent, position);
    let (energy, mut amplitudes) = (unit.iter().map(Complex64::norm_sqr).sum::<f64>(), Vec::new());
    for channel in frame.channels_mut().1 {
        let amplitude = unit
            .iter()
            .zip(channel.echo.iter())
            .map(|(u, y)| u.conj() * widen(y))
            .sum::<Complex64>()
            / energy;
        channel.echo.iter_mut().zip(&unit).for_each(|(y, u)| *y -= narrow(u * amplitude));
        amplitudes.push(amplitude);
    }
    frame.subtracted = Some(vec![Point::new(position, amplitudes)].into());
    Ok(())
}

fn matched(frame: &mut Frame) -> Result<()> {
    let (sent, channels) = frame.channels_mut();
    // A scatterer's own cell must read its power.
    let gain = sent.len() as f32 / sent.iter().map(|x| x.norm_sqr()).sum::<f32>();
    for channel in channels {
        *channel.filtered = channel.echo.clone();
        for (y, x) in channel.filtered.iter_mut().zip(sent.iter()) {
            *y *= x.conj() * gain;
        }
    }
    Ok(())
}

fn map(frame: &mut Frame) -> Result<()> {
    let (grid, aperture) = (frame.numerology, frame.aperture.clone().unwrap());
    let (n, m) = (grid.subcarriers(), grid.symbols());
    for channel in frame.channels_mut().1 {
        let profile =
            |row: &[Complex32], i: usize| fourier(row.iter().map(widen), i as f64 / n as f64 - 0.5);
        let profiles: Vec<_> = channel
            .filtered
            .chunks(n)
            .flat_map(|row| (0..n).map(move |i| profile(row, i)))
            .collect();
        let cell = |i: usize| {
            fourier(profiles[i % n..].iter().step_by(n).copied(), (i / n) as f64 / m as f64 - 0.5)
                / (n * m) as f64
        };
        *channel.map =
            Some(Map::new(grid, &buffer((0..n * m).map(cell)), &aperture, [Window::None; 2])?);
    }
    frame.restore_maps(&mut Restorer::new(grid));
    Ok(())
}

fn cfar(frame: &mut Frame) -> Result<()> {
    let (grid, power) = (frame.numerology, frame.map_power().unwrap().into_owned());
    let each: Vec<Vec<f32>> = frame.channels().map(|own| own.map.unwrap().expected()).collect();
    frame.detections.clear();
    for (index, &own) in power.iter().enumerate() {
        let (q, k) = grid.map_cell(index);
        let expected = each.iter().map(|map| map[index]).sum::<f32>() / each.len() as f32;
        if own > 20.0 * expected
            && (0..9).all(|i| power[grid.map_index(q + i % 3 - 1, k + i / 3 - 1)] <= own)
        {
            frame.detections.push(Detection::new(
                Position::new(q as f64, k as f64),
                own.into(),
                expected.into(),
            ));
        }
    }
    Ok(())
}

/// The centroid of the power around each detection's strongest cell.
fn estimator(frame: &mut Frame) -> Result<()> {
    let (grid, power) = (frame.numerology, frame.map_power().unwrap().into_owned());
    for found in &mut frame.detections {
        let around = |cell: f64| [cell.floor(), cell.ceil()];
        let cells = around(found.position.q)
            .into_iter()
            .flat_map(|q| around(found.position.k).map(|k| (q, k)));
        let height = |(q, k): (f64, f64)| power[grid.map_index(q as i64, k as i64)];
        let (q, k) = cells.max_by(|a, b| height(*a).total_cmp(&height(*b))).unwrap();
        let cells = || (0..9).map(|i| (q + f64::from(i % 3 - 1), k + f64::from(i / 3 - 1)));
        let weight = |cell: &(f64, f64)| f64::from(height(*cell));
        let mean = |part: fn((f64, f64)) -> f64| {
            cells().map(|cell| part(cell) * weight(&cell)).sum::<f64>()
                / cells().map(|cell| weight(&cell)).sum::<f64>()
        };
        found.position = Position::new(mean(|cell| cell.0), mean(|cell| cell.1));
    }
    Ok(())
}

/// Every detection is a track, which is known by its range.
fn tracker(frame: &mut Frame) -> Result<()> {
    let (grid, time_s) = (frame.numerology, frame.mid_time_s());
    let track =
        |found: &Detection| Track::new(found.position.q.abs() as u64 + 1, &grid, time_s, *found);
    frame.tracks = frame.detections.iter().map(track).collect();
    Ok(())
}

const NAIVE: [(&str, Step); 7] = [
    ("demodulator", demodulator),
    ("canceller", canceller),
    ("filter", matched),
    ("map", map),
    ("cfar", cfar),
    ("estimator", estimator),
    ("tracker", tracker),
];

fn replace(registry: &mut Registry, name: &str, step: Step) {
    registry.add_with(*registry.find(name).unwrap(), move |_| Ok(from_fn(step))).unwrap();
}

/// The frames that reach the report of `toml`, which simulates the targets.
fn run(toml: &str, channels: usize, mut registry: Registry) -> Result<Vec<Frame>> {
    let (folder, frames) = (tempfile::tempdir().unwrap(), Arc::new(Mutex::new(Vec::new())));
    let entry = |[q, k, snr, azimuth]: &[f64; 4]| {
        format!(
            "[[scatterer]]\nrange_cells = {q}\nvelocity_cells = {k}\nsnr_db = {snr}\nazimuth_deg = {azimuth}\n"
        )
    };
    let scene = format!(
        "[array]\nchannels = {channels}\n{}",
        TARGETS.iter().map(entry).collect::<String>()
    );
    std::fs::write(folder.path().join("scene.toml"), scene).unwrap();
    let kept = Arc::clone(&frames);
    let report = move |_: &mut Setup<'_>| {
        let kept = Arc::clone(&kept);
        Ok(from_fn(move |frame| {
            kept.lock().unwrap().push(frame.clone());
            Ok(())
        }))
    };
    registry.add_with(*registry.find("report").unwrap(), report)?;
    let mut flowgraph = Flowgraph::parse(toml)?;
    flowgraph.set("channel.scene", folder.path().join("scene.toml").to_str().unwrap())?;
    let frames_text = FRAMES.to_string();
    for (key, value) in
        [("payload.frames", &*frames_text), ("throttle.speed", "1000"), ("cfar.pfa", "1e-9")]
    {
        flowgraph.set(key, value)?;
    }
    flowgraph.build(&registry)?.run()?;
    Ok(std::mem::take(&mut frames.lock().unwrap()))
}

const SIMULATE: &str = include_str!("../../../flowgraphs/simulate.toml");

#[test]
fn a_naive_block_gives_the_same_targets_with_one_channel_and_with_four() {
    for (channels, (name, step)) in
        [1, 4].into_iter().flat_map(|count| NAIVE.map(|own| (count, own)))
    {
        let mut registry = Registry::default();
        replace(&mut registry, name, step);
        let frames = run(SIMULATE, channels, registry).unwrap();
        assert_eq!(frames.len(), FRAMES);
        let tracked: Vec<Detection> =
            frames[FRAMES - 1].tracks.iter().map(|own| own.detection).collect();
        for found in frames.iter().map(|frame| &frame.detections).chain([&tracked]) {
            let is_found = |&[q, k, snr_db, azimuth]: &[f64; 4]| {
                found.iter().any(|own| {
                    let aims = q == 0.0
                        || channels == 1
                        || own.azimuth_deg.is_some_and(|own| (own - azimuth).abs() < 3.0);
                    let is_there =
                        (own.position.q - q).abs() < 0.25 && (own.position.k - k).abs() < 0.25;
                    aims && is_there && (own.power_db() - snr_db).abs() < 2.0
                })
            };
            assert!(
                found.len() == TARGETS.len() && TARGETS.iter().all(is_found),
                "{name}, {channels}: {found:.2?}"
            );
        }
    }
}

#[test]
fn the_manuals_filter_is_the_one_that_is_tested() {
    let page = include_str!("../../../docs/library.md");
    let example = &page[page.find("fn matched").unwrap()..page.find("let mut registry").unwrap()];
    assert!(include_str!("replacement.rs").contains(example));
}

#[test]
fn a_block_that_fills_only_the_first_channel_is_told_so() {
    let mut registry = Registry::default();
    replace(&mut registry, "filter", |frame| {
        frame.filtered = frame.echo.clone();
        Ok(())
    });
    assert_says(
        &run(SIMULATE, 2, registry).unwrap_err().to_string(),
        &["filter", "channel 1", "channels_mut"],
    );
}

#[test]
fn a_dwell_has_the_attachments_of_its_last_frame() {
    struct Mark(u64);
    let mark = |_: &mut Setup<'_>| {
        Ok(from_fn(|frame| {
            frame.attach(Mark(frame.index));
            Ok(())
        }))
    };
    let mut registry = Registry::default();
    registry
        .add_with(BlockType::declare("mark", "").needs(&["echo"]).gives(&["mark"]), mark)
        .unwrap();
    let toml = SIMULATE.replace("demodulator ->", "demodulator -> mark -> integrator ->");
    let dwells =
        run(&(toml + "[blocks.mark]\n[blocks.integrator]\nframes = 3"), 1, registry).unwrap();
    assert_eq!(
        dwells.iter().map(|own| own.attached::<Mark>().unwrap().0).collect::<Vec<_>>(),
        [2, 5]
    );
}
