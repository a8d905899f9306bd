//! The design file.

use fullframe::Complex64;
use fullframe::design::{CellBox, Design, Method};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const BY_HAND: &str = include_str!("../../data/design-v1.json");
const DESIGNED: &str = include_str!("../../data/design-v1-goals.json");

#[test]
fn version_1_files_still_read() {
    let design = Design::from_json(BY_HAND).unwrap();
    let format = design.format();
    let by_label = [Complex64::ONE, Complex64::I, -Complex64::I, -Complex64::ONE];
    assert_eq!(format.constellation().points(), by_label);
    assert_eq!(format.mask().to_rows(), [".10.10", ".01.01"]);
    assert_eq!((format.pilot_power(), format.pilot_root()), (1.2, 7));

    let designed = Design::from_json(DESIGNED).unwrap();
    let goals = designed.goals().unwrap();
    assert_eq!((goals.method, goals.taps, goals.pilot_density), (Method::Levels, 2, 0.25));
    assert_eq!(goals.regions, [CellBox { q: 3, k: 1, half_q: 1, half_k: 1 }]);
    for design in [design, designed] {
        assert_eq!(Design::from_json(&design.to_json()).unwrap(), design);
    }
}

#[test]
fn other_spellings_read_the_same() {
    for (from, to) in [
        ("{\n", "\u{FEFF}{\r\n"),
        ("\"pilot_root\": 7", "\"Pilot-Root\": 7.0"),
        ("\"gamma\"", "\"made_by\": \"a script\", \"gamma\""),
        (
            "[[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]]",
            "[[2, 0], [0, 2], [-2, 0], [0, -2]]",
        ),
    ] {
        assert!(BY_HAND.contains(from));
        assert_eq!(Design::from_json(&BY_HAND.replace(from, to)), Design::from_json(BY_HAND));
    }
}

#[test]
fn damage_is_refused_with_its_cause() {
    let edited = |edit: fn(&mut serde_json::Value)| {
        let mut file = serde_json::from_str(DESIGNED).unwrap();
        edit(&mut file);
        file.to_string()
    };
    let flipped = edited(|file| file["constellation"][0].as_array_mut().unwrap().swap(0, 1));
    for (file, cause) in [
        (String::new(), "is empty"),
        (BY_HAND[..100].to_owned(), "cut short"),
        (BY_HAND.replace("0.6", "NaN"), "plain JSON"),
        (BY_HAND.replace("0.6", "1.6"), "between 0 and 1"),
        (BY_HAND.replace("\"version\": 1", "\"version\": 2"), "update fullframe"),
        (BY_HAND.replace("\"symbols\": 2", "\"symbols\": 3"), "the pilot mask has 2"),
        (BY_HAND.replace("\"symbols\": 2", "\"gamma\": 0.5"), "given twice"),
        (BY_HAND.replace("labels", "lables"), "did you mean `labels`"),
        (BY_HAND.replace("\"11\"", "\"10\""), "two points have the label 10"),
        (BY_HAND.replace("[0.0, -1.0]", "[0.0, 1.0]"), "are the same"),
        (BY_HAND.replace(".01.01", ".01.0"), "row 1"),
        (edited(|file| file["constellation"][0][0] = 3.into()), "mean power"),
        (edited(|file| file["goals"]["taps"] = 0.into()), "0 taps"),
        (flipped, "quarter-turn"),
    ] {
        let error = Design::from_json(&file).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_changed_byte_is_refused_or_survives_a_round_trip(
        at in 0..DESIGNED.len(),
        byte in prop::sample::select(b"0159-.e,]\"".to_vec()),
    ) {
        let mut bytes = DESIGNED.as_bytes().to_vec();
        bytes[at] = byte;
        if let Ok(design) = Design::from_json(&String::from_utf8_lossy(&bytes)) {
            prop_assert_eq!(Design::from_json(&design.to_json()), Ok(design));
        }
    }
}
