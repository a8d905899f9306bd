//! `--plot`.

use tempfile::tempdir;

use crate::common::{assert_says, fails, succeeds};

/// How many pixels are dark and blue, as the lowest levels are.
fn dark_pixels(png: &[u8]) -> usize {
    let mut reader = png::Decoder::new(std::io::Cursor::new(png)).read_info().unwrap();
    let mut bytes = vec![0; reader.output_buffer_size().unwrap()];
    assert_eq!(reader.next_frame(&mut bytes).unwrap().width, 1100);
    bytes.as_chunks().0.iter().filter(|[_, green, blue]| *green < 70 && *blue > green + 30).count()
}

#[test]
fn it_replaces_its_own_picture_and_no_other() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("map.png");
    // Too few frames for tracks to add regions.
    let [matched, notched] = ["mf", "roi-mmf"].map(|filter| {
        succeeds(folder.path(), &format!("run demo --frames 3 --filter {filter} --plot map.png"));
        std::fs::read(&path).unwrap()
    });
    // The region is a fourteenth of the map, and only the ROI-MMF makes it darker than the rest.
    assert!((20_000..100_000).contains(&dark_pixels(&notched)), "{}", dark_pixels(&notched));
    assert!(dark_pixels(&matched) > 200_000, "{}", dark_pixels(&matched));

    std::fs::write(&path, &matched[..33]).unwrap();
    assert_says(
        &fails(folder.path(), "run demo --frames 2 --plot map.png", 2),
        &["map.png", "--force"],
    );
    assert_eq!(std::fs::read(&path).unwrap(), matched[..33]);
    succeeds(folder.path(), "run demo --frames 3 --filter mf --plot map.png --force");
    assert_eq!(std::fs::read(&path).unwrap(), matched);
}

#[test]
fn a_wrong_path_is_refused_before_the_run() {
    let folder = tempdir().unwrap();
    assert_says(&fails(folder.path(), "run demo --plot map.jpg", 2), &["map.jpg", ".png"]);
    assert_says(
        &fails(folder.path(), "run demo --plot none/map.png", 2),
        &["folder does not exist"],
    );
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}
