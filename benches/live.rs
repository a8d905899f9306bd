//! The live chain against the virtual radio, in real time:
//! `cargo bench --features soapy --bench live [-- --seconds 60 --rate 20e6 --no-search]`.
//!
//! It fails unless the required rate holds: no frame dropped, and memory flat. It then looks for the
//! highest rate that holds. The virtual radio's own work runs on the same cores. Linux only.

use std::error::Error;
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use clap::Parser;
use serde_json::Value;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const FRAME_SAMPLES: f64 = 32.0 * (256.0 + 32.0);
const SEARCH_STEP: f64 = 5e6;
const MAX_RATE: f64 = 200e6;
const TRIAL_S: f64 = 5.0;
/// Queues that fill in a hiccup keep their buffers, so flat allows this much. A leak of one frame
/// in a hundred would add 280 MB a minute at 20 MS/s.
const FLAT_MB: f64 = 16.0;

#[derive(Parser)]
struct Args {
    /// How long a rate must hold.
    #[arg(long, default_value_t = 60.0)]
    seconds: f64,
    /// The rate that must hold, in samples per second.
    #[arg(long, default_value_t = 20e6)]
    rate: f64,
    /// Do not look for the highest rate.
    #[arg(long)]
    no_search: bool,
    /// Passed on to `fullframe run`.
    #[arg(long, value_name = "BLOCK.PARAM=VALUE")]
    set: Vec<String>,
    /// `cargo bench` passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let args = Args::parse();
    if !args.bench {
        // `cargo test --all-targets` starts benchmarks too.
        return Ok(ExitCode::SUCCESS);
    }
    let built =
        Command::new(format!("{ROOT}/hw/virtual/build.sh")).stderr(Stdio::inherit()).output()?;
    if !built.status.success() {
        return Err("the virtual radio did not build".into());
    }
    let plugins = String::from_utf8(built.stdout)?;
    let holds = |rate, seconds| trial(plugins.trim_end(), &args.set, rate, seconds);

    println!(
        " MS/s  seconds   frames  dropped  echo seen  cores  peak MB  growth MB  median ms  p99 ms  holds"
    );
    if !holds(args.rate, args.seconds)? {
        return Ok(ExitCode::FAILURE);
    }
    if !args.no_search {
        let mut rate = args.rate;
        while rate < MAX_RATE && holds(rate + SEARCH_STEP, TRIAL_S.min(args.seconds))? {
            rate += SEARCH_STEP;
        }
        while rate > args.rate && !holds(rate, args.seconds)? {
            rate -= SEARCH_STEP;
        }
        println!("The highest rate that holds for {} s is {} MS/s.", args.seconds, rate / 1e6);
    }
    Ok(ExitCode::SUCCESS)
}

/// Runs the chain, prints a row, and returns whether the rate held.
fn trial(plugins: &str, sets: &[String], rate: f64, seconds: f64) -> Result<bool, Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let [summary, lines, log] = ["summary", "lines", "log"].map(|name| folder.path().join(name));
    let frames = (seconds * rate / FRAME_SAMPLES).ceil() as u64;
    // The target keeps to the same cells at every rate.
    let (range, velocity) = (60.0 * 20e6 / rate, 170.0 * rate / 20e6);
    let scene = format!("tx.args=range={range},span={range},velocity={velocity}");
    let sets = [&[scene, format!("waveform.sample_rate={rate}")], sets].concat();
    let mut child = Command::new(env!("CARGO_BIN_EXE_fullframe"))
        .env("SOAPY_SDR_PLUGIN_PATH", plugins)
        .args(["run", "live", "--json", "--device", &format!("{ROOT}/hw/virtual.toml")])
        .args(["--frames", &frames.to_string(), "--summary"])
        .arg(&summary)
        .args(sets.iter().flat_map(|set| ["--set", set]))
        .stdout(std::fs::File::create(&lines)?)
        .stderr(std::fs::File::create(&log)?)
        .spawn()?;

    let (began, mut memory_mb, mut cores) = (Instant::now(), Vec::new(), 0.0);
    let status = loop {
        std::thread::sleep(Duration::from_millis(100));
        if let Some(status) = child.try_wait()? {
            break status;
        }
        if let Some((resident_mb, cpu_s)) = usage(child.id()) {
            memory_mb.push(resident_mb);
            cores = cpu_s / began.elapsed().as_secs_f64();
        }
    };
    if !status.success() {
        let log = std::fs::read_to_string(&log)?;
        println!("{:5.1}  {}", rate / 1e6, log.lines().last().unwrap_or("failed"));
        return Ok(false);
    }

    let summary: Value = serde_json::from_slice(&std::fs::read(&summary)?)?;
    let count = |key: &str| summary[key].as_u64().unwrap_or(u64::MAX);
    let latency_ms = |key: &str| 1e3 * summary["latency_s"][key].as_f64().unwrap_or(f64::NAN);
    let seen =
        frames_with_echo(&std::fs::read_to_string(&lines)?, velocity)? as f64 / frames as f64;
    // The first quarter is left out, since the buffers fill then.
    let quarter = memory_mb.len() / 4;
    let (early, late) =
        (median(&memory_mb[quarter..2 * quarter]), median(&memory_mb[3 * quarter..]));
    let whole = count("frames") == frames && count("dropped_frames") == 0;
    let holds = whole && seen > 0.99 && late - early < FLAT_MB;
    println!(
        "{:5.1}  {seconds:7.0}  {:7}  {:7}  {:7.2} %  {cores:5.2}  {:7.0}  {:9.1}  {:9.1}  {:6.1}  {}",
        rate / 1e6,
        count("frames"),
        count("dropped_frames"),
        100.0 * seen,
        memory_mb.iter().copied().fold(0.0, f64::max),
        late - early,
        latency_ms("median"),
        latency_ms("p99"),
        if holds { "yes" } else { "no" }
    );
    Ok(holds)
}

fn frames_with_echo(lines: &str, velocity: f64) -> Result<usize, serde_json::Error> {
    let is_echo = |found: &Value| {
        found["velocity_mps"].as_f64().is_some_and(|seen| (seen / velocity - 1.0).abs() < 0.1)
    };
    lines.lines().try_fold(0, |count, line| {
        let frame: Value = serde_json::from_str(line)?;
        Ok(count + usize::from(frame["detections"].as_array().into_iter().flatten().any(is_echo)))
    })
}

/// A process's resident megabytes and seconds of CPU time.
fn usage(id: u32) -> Option<(f64, f64)> {
    let status = std::fs::read_to_string(format!("/proc/{id}/status")).ok()?;
    let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    let kilobytes: f64 = resident.split_whitespace().next()?.parse().ok()?;
    let stat = std::fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    let hundredths: f64 = times.filter_map(|time| time.parse::<f64>().ok()).sum();
    Some((kilobytes / 1024.0, hundredths / 100.0))
}

fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get(sorted.len() / 2).copied().unwrap_or(f64::NAN)
}
