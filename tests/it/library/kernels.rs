//! The default chain can be rebuilt from public kernels.

#[path = "../../../examples/default_chain.rs"]
mod example;

use fullframe::{SenseOptions, sense};

use super::NUMEROLOGY;

#[test]
fn the_example_from_kernels_finds_what_the_blocks_find() {
    let [rx, tx] = example::simulate(NUMEROLOGY).unwrap();
    let from_kernels = example::detect(NUMEROLOGY, &rx, &tx).unwrap();
    let from_blocks = sense(&rx, &tx, &SenseOptions::new(&NUMEROLOGY)).unwrap();
    assert_eq!((from_kernels.len(), from_blocks.len()), (10, 10));
    for (detections, report) in from_kernels.iter().zip(&from_blocks) {
        assert_eq!((detections.len(), report.detections.len()), (3, 3));
        for (own, theirs) in detections.iter().zip(&report.detections) {
            // Seeds change where the fit stops, by far less than the noise does.
            assert!((own.position.range_m(&NUMEROLOGY) - theirs.range_m).abs() < 0.05);
            assert!((own.position.velocity_mps(&NUMEROLOGY) - theirs.velocity_mps).abs() < 0.5);
            assert!(
                (own.power_db() - f64::from(theirs.power_db)).abs() < 0.1,
                "{own:?} {theirs:?}"
            );
        }
    }
}
