use proptest::prelude::*;

use super::*;
use crate::dsp::testing::seeded;

#[test]
fn an_error_names_the_file_and_the_line() {
    let table =
        parse("a = 1\n\n[[part]]\nx = 1\n[[part]]\nX = [\n 1,\n 'two']\n", "f.toml").unwrap();
    let second = table.require("part").unwrap().list().unwrap()[1].table().unwrap();
    let error = second.require("x").unwrap().list().unwrap()[1].number().unwrap_err();
    assert!(error.to_string().starts_with("f.toml:8: `X` is \"two\""), "{error}");
    assert_eq!(second.require("y").unwrap_err().to_string(), "f.toml:5: `y` is missing; add it");
    let error = table.check_keys(&["a", "parts"]).unwrap_err();
    assert_eq!(error.to_string(), "f.toml:3: unknown key `part`; did you mean `parts`?");
    assert!(parse("a = 1\nb = ?\n", "f").unwrap_err().to_string().starts_with("f:2: "));
    assert!(parse("a-b = 1\nA_B = 2\n", "f").unwrap_err().to_string().contains("also set at f:1"));
}

#[test]
fn whole_numbers_may_be_spelled_as_any_number() {
    for spelling in ["50000000", "50e6", "5.0e7", "'50M'", "50_000_000"] {
        let table = parse(&format!("n = {spelling}"), "f").unwrap();
        assert_eq!(table.require("n").unwrap().integer(0..=i64::MAX), Ok(50_000_000));
    }
    for spelling in ["0.5", "nan", "inf", "-1", "true", "1e30"] {
        let table = parse(&format!("n = {spelling}"), "f").unwrap();
        assert!(table.require("n").unwrap().integer(0..=i64::MAX).is_err(), "{spelling}");
    }
}

#[test]
fn paths_are_relative_to_their_file() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("a.toml");
    std::fs::write(&file, "near = 'サ ブ/b.toml'\npipe = '-'\nown = 'builtin:demo'").unwrap();
    let table = read(&file).unwrap();
    let path = |key| table.require(key).unwrap().path().unwrap();
    assert_eq!(path("near"), folder.path().join("サ ブ/b.toml"));
    assert_eq!((path("pipe"), path("own")), ("-".into(), "builtin:demo".into()));
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn text_and_numbers_survive_being_written(text in "\\PC*|[\\x00-\\x1f'\"\\\\]*", number in prop::num::f64::NORMAL) {
        let written = |value| Setting::new("k", value, Place::default()).to_string();
        let source = format!("t = {}\nn = {}", written(Value::Text(text.clone())), written(Value::Number(number)));
        let table = parse(&source, "f").unwrap();
        prop_assert_eq!(table.require("t").unwrap().text().unwrap(), text);
        prop_assert_eq!(table.require("n").unwrap().number().unwrap(), number);
    }
}
