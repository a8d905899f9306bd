//! Live capture through the real SoapySDR library, on the virtual radio alone.

#[cfg(feature = "soapy")]
mod array;
#[cfg(feature = "soapy")]
mod habits;
#[cfg(feature = "soapy")]
mod rig;
#[cfg(feature = "soapy")]
mod selftest;
#[cfg(feature = "soapy")]
mod setup;
#[cfg(feature = "soapy")]
mod stopping;
#[cfg(feature = "soapy")]
mod streaming;

use std::process::{Command, Output};

fn fullframe(args: &[&str]) -> (Option<i32>, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_fullframe"));
    let Output { status, stderr, .. } = command.args(args).output().unwrap();
    (status.code(), String::from_utf8(stderr).unwrap())
}

/// Checks `live` with this profile, which opens no radio.
fn check(profile: &str) -> (Option<i32>, String) {
    let folder = tempfile::tempdir().unwrap();
    let live = include_str!("../../flowgraphs/live.toml");
    let flowgraph = live.replace("[blocks.tx]\n", "[blocks.tx]\ndevice = \"radio.toml\"\n");
    std::fs::write(folder.path().join("live.toml"), flowgraph).unwrap();
    std::fs::write(folder.path().join("radio.toml"), profile).unwrap();
    fullframe(&["check", folder.path().join("live.toml").to_str().unwrap()])
}

#[test]
fn shipped_profiles_are_valid_and_those_for_hardware_choose_no_frequency_or_power() {
    for name in ["usrp-b210", "usrp-x310", "limesdr", "bladerf2", "pluto"] {
        let path = format!("{}/hw/{name}.toml", env!("CARGO_MANIFEST_DIR"));
        let profile = std::fs::read_to_string(path).unwrap();
        let (status, errors) = check(&profile);
        assert_eq!(status, Some(0), "{name}: {errors}");
        assert!(profile.contains("not yet tried on hardware"), "{name}");
        let profile: toml_edit::DocumentMut = profile.parse().unwrap();
        assert!(profile.get("center_freq").is_none() && profile["tx"].get("gain_db").is_none());
    }
}

#[test]
fn a_mistake_in_a_profile_is_named_with_its_line() {
    for (lines, want) in [
        ("version = 2", "radio.toml:2: `version` is 2"),
        (
            "centre_freq = 1e9",
            "radio.toml:2: unknown key `centre_freq`; did you mean `center_freq`",
        ),
        ("gain_db = 30", "radio.toml:2: `gain_db` is set for each direction"),
        ("[tx]\nsample_rate = 1e6", "radio.toml:3: `sample_rate` holds for the whole radio"),
        ("[tx]\nbackoff_db = -3", "radio.toml:3: `backoff_db` is -3"),
        ("[rx]\nlead_s = 0.1", "radio.toml:3: unknown key `lead_s`"),
        ("[rx]\nstream_args = \"bufflen\"", "radio.toml:3: `bufflen` is not KEY=VALUE"),
    ] {
        let (status, errors) = check(&format!("args = \"driver=virtual\"\n{lines}\n"));
        assert!(status == Some(2) && errors.contains(want), "{lines}: {errors}");
    }
}

#[cfg(not(feature = "soapy"))]
#[test]
fn without_the_feature_the_commands_say_how_to_get_it() {
    let calls: [&[&str]; 4] = [
        &["selftest", "--device", "virtual"],
        &["run", "live"],
        &["run", "live", "--device", "virtual"],
        &["devices", "--driver", "virtual"],
    ];
    for call in calls {
        let (status, errors) = fullframe(call);
        assert_eq!(status, Some(2), "{errors}");
        assert!(
            errors.contains("--features soapy") && errors.contains("libsoapysdr-dev"),
            "{errors}"
        );
    }
}
