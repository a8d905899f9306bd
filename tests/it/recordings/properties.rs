//! Seeded property tests of the readers and the writer.

use fullframe::Complex32;
use fullframe::recording::{OpenOptions, Recording, SampleType, SigmfWriter, WriteOptions};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};
use serde_json::json;

use super::capture::read;
use super::formats::{DATATYPES, encode, mat, meta, npy, wav};

/// Samples that every type holds exactly.
fn samples(count: std::ops::Range<usize>) -> impl Strategy<Value = Vec<Complex32>> {
    vec(any::<(i8, i8)>().prop_map(|(i, q)| Complex32::new(i.into(), q.into()) / 128.0), count)
}

/// `None` for a lost sample.
fn present(samples: &[Complex32]) -> Vec<Option<Complex32>> {
    samples.iter().map(|x| x.is_finite().then_some(*x)).collect()
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_sigmf_layout_reads_back_in_pieces_of_any_size(
        datatype in select(&DATATYPES[..]),
        channels in 1..4usize,
        channel: Index,
        segments in vec((0..9usize, 0..20usize, samples(3..60)), 1..5),
        piece in 1..40usize,
    ) {
        let channel = channel.index(channels);
        let (mut captures, mut data, mut want, mut stored) = (Vec::new(), Vec::new(), Vec::new(), 0);
        for (header, lost, samples) in segments {
            let rows = samples.len() / channels;
            want.resize(want.len() + if stored == 0 { 0 } else { lost }, None);
            captures.push(json!({ "core:sample_start": stored, "core:global_index": 77 + want.len(), "core:header_bytes": header }));
            data.extend([vec![0xAB; header], encode(&samples[..rows * channels], datatype)].concat());
            want.extend((0..rows).map(|row| Some(samples[row * channels + channel])));
            stored += rows;
        }
        let (folder, mut meta) = (tempfile::tempdir()?, meta(datatype));
        (meta["captures"], meta["global"]["core:num_channels"]) = (captures.into(), channels.into());
        std::fs::write(folder.path().join("a.sigmf-meta"), meta.to_string())?;
        std::fs::write(folder.path().join("a.sigmf-data"), data)?;
        let mut reader = Recording::open(&folder.path().join("a"), &OpenOptions::default())?.reader(&[channel])?;
        let (mut got, mut buffer) = (Vec::new(), vec![Complex32::ZERO; piece]);
        while let count @ 1.. = reader.read(&mut [&mut buffer])? {
            got.extend(present(&buffer[..count]));
        }
        prop_assert_eq!(got, want);
    }

    #[test]
    fn a_file_cut_anywhere_gives_a_start_of_its_samples_or_an_error(samples in samples(3..50), form in 0..5, cut: Index) {
        let column = [("x", &[samples.len(), 1][..], &samples[..])];
        let (name, bytes) = match form {
            0 | 1 => ("a.wav", wav(&samples, "i24", form == 1)),
            2 | 3 => ("a.mat", mat(&column, form == 3)),
            _ => ("a.npy", npy(">c16", &[samples.len()], false, &encode(&samples, "cf64_be"))),
        };
        let folder = tempfile::tempdir()?;
        let path = folder.path().join(name);
        std::fs::write(&path, &bytes)?;
        prop_assert_eq!(&read(&path, 0)?, &samples);
        std::fs::write(&path, &bytes[..cut.index(bytes.len())])?;
        if let Ok(start) = read(&path, 0) {
            prop_assert!(samples.starts_with(&start));
            let said = Recording::open(&path, &OpenOptions::default())?.info().cut_short;
            prop_assert_eq!(said, start.len() < samples.len());
        }
    }

    #[test]
    fn what_is_written_can_be_read_after_every_frame(frames in vec((0..3usize, samples(1..20)), 1..6), small: bool) {
        let (folder, mut options) = (tempfile::tempdir()?, WriteOptions::default());
        options.sample_type = if small { SampleType::CI16 } else { SampleType::CF32 };
        let path = folder.path().join("a");
        let (mut writer, mut want) = (SigmfWriter::create(&path, &options)?, Vec::new());
        for (lost, samples) in frames {
            want.resize(want.len() + if want.is_empty() { 0 } else { lost }, None);
            writer.write(9 + want.len() as u64, &[&samples])?;
            want.extend(present(&samples));
            prop_assert_eq!(&present(&read(&path, 0)?), &want);
        }
    }
}
