//! Runs the binary against the virtual radio, whose stepped clock waits for it.

use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");
pub const DRIVERS: [&str; 5] = ["ideal", "uhd", "lime", "bladerf", "pluto"];
pub const FRAME_SAMPLES: f64 = 9216.0;

/// Builds the virtual radio, and returns its folder.
pub fn plugins() -> &'static str {
    static FOLDER: OnceLock<String> = OnceLock::new();
    FOLDER.get_or_init(|| {
        let mut build = Command::new(format!("{ROOT}/hw/virtual/build.sh"));
        let built =
            build.arg(format!("{}/virtual-radio", env!("CARGO_TARGET_TMPDIR"))).output().unwrap();
        assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
        String::from_utf8(built.stdout).unwrap().trim_end().to_owned()
    })
}

pub fn fullframe() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_fullframe"));
    command.env("SOAPY_SDR_PLUGIN_PATH", plugins());
    command
}

/// SoapySDR finds modules through the environment, so a test that opens the radio in its own process
/// starts itself again. True in the first process, once the second has passed.
pub fn passed_with_plugins(test: &str) -> bool {
    if std::env::var("SOAPY_SDR_PLUGIN_PATH").as_deref() == Ok(plugins()) {
        return false;
    }
    let mut again = Command::new(std::env::current_exe().unwrap());
    let output = again.args(["--exact", test]).env("SOAPY_SDR_PLUGIN_PATH", plugins()).output();
    let report = String::from_utf8(output.unwrap().stdout).unwrap();
    assert!(report.contains(" 1 passed"), "{report}");
    true
}

/// The limit only keeps a broken build from hanging the suite.
pub fn wait_for(mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(120), "it never happened");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// The TX gains that were set, in order.
pub fn tx_gains(log: &str) -> Vec<f64> {
    log.lines().filter_map(|line| line.strip_prefix("tx0 gain=")?.parse().ok()).collect()
}

/// A call of `fullframe run`, in a folder of its own.
pub struct Live {
    pub command: Command,
    pub folder: TempDir,
}

impl Live {
    /// `live` on an ideal radio, unless `args` name a preset, with nothing that depends on the
    /// computer's speed.
    pub fn new(args: &str) -> Self {
        Self::of("live", args)
    }

    /// The same for any flowgraph.
    pub fn of(flowgraph: &str, args: &str) -> Self {
        Self::on(flowgraph, &format!("{ROOT}/hw/virtual.toml"))
            .set(&format!("tx.args=preset=ideal,clock=stepped,seed=1,log=radio.log,{args}"))
            .set("tx.lead_s=0.005")
            .set("tx.timeout_s=60")
            .set("rx.buffer_s=1")
    }

    pub fn on(flowgraph: &str, device: &str) -> Self {
        let (mut command, folder) = (fullframe(), tempfile::tempdir().unwrap());
        command.current_dir(folder.path());
        command.args(["run", flowgraph, "--device", device, "--summary", "summary.json"]);
        Self { command, folder }
    }

    pub fn set(self, setting: &str) -> Self {
        self.args(&["--set", setting])
    }

    pub fn args(mut self, args: &[&str]) -> Self {
        self.command.args(args);
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// What the radio has logged so far.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("radio.log")).unwrap_or_default()
    }

    pub fn run(&mut self, frames: u64) -> Outcome {
        let output =
            self.command.args(["--json", "--frames", &frames.to_string()]).output().unwrap();
        self.outcome(output)
    }

    pub fn outcome(&self, output: std::process::Output) -> Outcome {
        let lines = String::from_utf8(output.stdout).unwrap();
        let summary = std::fs::read(self.path("summary.json")).unwrap_or_default();
        Outcome {
            status: output.status.code(),
            errors: String::from_utf8(output.stderr).unwrap(),
            frames: lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect(),
            summary: serde_json::from_slice(&summary).unwrap_or_default(),
            log: self.log(),
        }
    }
}

pub struct Outcome {
    pub status: Option<i32>,
    pub errors: String,
    pub frames: Vec<Value>,
    pub summary: Value,
    pub log: String,
}

impl Outcome {
    pub fn health(&self, key: &str) -> f64 {
        self.summary["radio"][key].as_f64().unwrap_or_else(|| panic!("no {key}: {}", self.errors))
    }

    pub fn indices(&self) -> Vec<u64> {
        self.frames.iter().map(|frame| frame["frame"].as_u64().unwrap()).collect()
    }

    /// Each frame shows the target where the virtual radio put it, and nothing else that moves.
    ///
    /// The echo has 48 dB of SNR on the map. A cell is 7.5 m by 56 m/s, and the limits are a small
    /// part of one, so an echo that was paired, aligned or scaled wrongly fails.
    #[track_caller]
    pub fn assert_echo(&self, case: &str, range_m: f64, velocity_mps: f64) {
        self.assert_echo_at(case, |time_s| range_m + velocity_mps * time_s, velocity_mps);
    }

    #[track_caller]
    pub fn assert_echo_at(&self, case: &str, range_m: impl Fn(f64) -> f64, velocity_mps: f64) {
        assert_eq!(self.status, Some(0), "{case}: {}", self.errors);
        assert!(!self.frames.is_empty(), "{case}: {}", self.errors);
        for frame in &self.frames {
            let number = |of: &Value, key: &str| of[key].as_f64().unwrap();
            let want = range_m(number(frame, "time_s"));
            let detections = frame["detections"].as_array().unwrap().iter();
            let movers: Vec<_> = detections
                .filter(|found| {
                    number(found, "velocity_mps").abs() > 25.0 && number(found, "snr_db") > 20.0
                })
                .collect();
            let right = matches!(movers[..], [echo] if (number(echo, "range_m") - want).abs() < 0.5
                && (number(echo, "velocity_mps") - velocity_mps).abs() < 2.0);
            assert!(right, "{case}: want {want:.2} m at {velocity_mps} m/s in {frame}");
        }
    }

    /// The stream went on to the last of `sent` frames, and the others are counted as dropped.
    #[track_caller]
    pub fn assert_recovered(&self, case: &str, sent: u64) -> u64 {
        let indices = self.indices();
        assert!(indices.is_sorted_by(|a, b| a < b), "{case}");
        assert_eq!(indices.last(), Some(&(sent - 1)), "{case}: {}", self.errors);
        let dropped = sent - indices.len() as u64;
        assert_eq!(self.summary["frames"], indices.len(), "{case}");
        assert_eq!(self.summary["dropped_frames"], dropped, "{case}");
        dropped
    }

    #[track_caller]
    pub fn assert_failed(&self, status: i32, words: &str) {
        assert!(
            self.status == Some(status) && self.errors.contains(words),
            "{:?}: {}",
            self.status,
            self.errors
        );
    }
}

/// The last burst was ended, and then the gain was turned down and the stream stopped.
#[track_caller]
pub fn assert_silenced(log: &str) {
    let (_, after) = log.rsplit_once("burst start").unwrap_or_else(|| panic!("no burst: {log}"));
    for line in ["burst end", "tx0 gain=0\n", "deactivate tx"] {
        assert!(after.contains(line), "no `{line}` in {log}");
    }
}
