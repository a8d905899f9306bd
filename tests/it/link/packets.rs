//! Bytes to labels and back, with no channel between.

use fullframe::link::{
    CodeRate, Decoder, Demapper, Equalised, Framing, Packet, Reassembler, Transmitter,
};

use super::*;

fn half() -> CodeRate {
    "1/2".parse().unwrap()
}

fn next_labels(transmitter: &mut Transmitter, format: &FrameFormat) -> Vec<u8> {
    let mut labels = vec![0xFF; format.mask().count(Element::Data)];
    transmitter.next_frame(&mut labels);
    labels
}

fn decode(decoder: &mut Decoder, format: &FrameFormat, labels: &[u8]) -> Vec<Packet> {
    let n = format.mask().subcarriers();
    let (grid, response) = (grid_of(format, labels), vec![Complex32::ONE; n]);
    let equalised = Equalised::new(format, &grid, &response, &vec![0.0; n], 1e-3);
    decoder.decode(&Demapper::new(format.constellation()).demap(&equalised)).unwrap()
}

fn deliver(stream: &mut Reassembler, packets: &[Packet], pieces: &mut Vec<Vec<u8>>) {
    for packet in packets {
        let keep = |_, bytes: &[u8]| {
            pieces.push(bytes.to_vec());
            Ok(())
        };
        stream.push(packet, keep).unwrap();
    }
}

#[test]
fn every_rate_is_found_and_decoded_at_any_frame_size() {
    for (n, m, constellation) in
        [(256, 32, "16qam"), (61, 13, "qpsk"), (100, 9, "8psk"), (300, 17, "256qam")]
    {
        let format = comb(Numerology::new(n, m, 0, 1e6, 1e9).unwrap(), constellation, 8);
        let fresh = Decoder::new(&format, None).unwrap();
        let bits = format.mask().count(Element::Data) * format.constellation().bits();
        for &rate in CodeRate::ALL {
            let mut transmitter = Transmitter::new(&format, rate, Framing::Bytes).unwrap();
            // A packet's 17 bytes are all that is lost of the rate, and one more to rounding.
            let (room, promised) = (transmitter.frame_bytes(), bits as f64 * rate.value() / 8.0);
            let data = random_bytes(n as u64, 2 * room + 1);
            transmitter.push(&data);
            transmitter.finish();
            let (mut decoder, mut stream, mut pieces) =
                (fresh.clone(), Reassembler::new(), Vec::new());
            while !transmitter.has_ended() {
                let labels = next_labels(&mut transmitter, &format);
                let packets = decode(&mut decoder, &format, &labels);
                let lost = (promised - room as f64) / packets.len() as f64;
                assert!((16.999..=18.0).contains(&lost), "{n} × {m} at {rate}: {lost}");
                let mut rebuilt = vec![0; labels.len()];
                assert!(decoder.rebuild_labels(&mut rebuilt) && rebuilt == labels);
                deliver(&mut stream, &packets, &mut pieces);
            }
            assert_eq!((decoder.rate(), stream.check()), (Some(rate), Ok(())));
            assert!(pieces.concat() == data);
        }
    }
}

#[test]
fn a_frame_too_small_for_a_packet_is_refused() {
    let format = comb(Numerology::new(64, 2, 0, 1e6, 1e9).unwrap(), "qpsk", 2);
    let error = Transmitter::new(&format, half(), Framing::Bytes).unwrap_err().to_string();
    assert!(error.contains("holds 8 bytes") && error.contains("larger frame"), "{error}");
}

#[test]
fn datagrams_arrive_whole_or_not_at_all() {
    let format = comb(PAPER, "16qam", 8);
    let lengths = [1, 0, 877, 5000, 3, 65_507, 875, 0, 1400, 1400, 2];
    let datagrams: Vec<Vec<u8>> =
        (0..).zip(lengths).map(|(seed, n)| random_bytes(seed, n)).collect();
    // Frame 10 lies inside the longest datagram.
    for lost_frame in [None, Some(10)] {
        let mut transmitter = Transmitter::new(&format, half(), Framing::Datagrams).unwrap();
        datagrams.iter().for_each(|datagram| transmitter.push(datagram));
        let mut decoder = Decoder::new(&format, Some(half())).unwrap();
        let (mut stream, mut pieces) = (Reassembler::new(), Vec::new());
        for frame in 0..50 {
            let labels = next_labels(&mut transmitter, &format);
            if Some(frame) != lost_frame {
                deliver(&mut stream, &decode(&mut decoder, &format, &labels), &mut pieces);
            }
        }
        let mut expected = datagrams.clone();
        expected.retain(|datagram| lost_frame.is_none() || datagram.len() != 65_507);
        assert!(pieces == expected);
        assert_eq!(stream.missing_bytes(), lost_frame.map_or(0, |_| 65_507));
        assert_eq!(decoder.counts().packet_errors, lost_frame.map_or(0, |_| 2));
        assert_eq!(stream.check().is_ok(), lost_frame.is_none());
    }
}

/// Pearson's χ² of counts that should be equal, in standard deviations above its mean.
fn surprise(counts: &[[u32; 16]]) -> f64 {
    let expected = f64::from(counts[0].iter().sum::<u32>()) / 16.0;
    let terms = counts.as_flattened().iter().map(|&count| (f64::from(count) - expected).powi(2));
    let freedom = 15.0 * counts.len() as f64;
    (terms.sum::<f64>() / expected - freedom) / (2.0 * freedom).sqrt()
}

#[test]
fn symbols_are_equiprobable_whatever_is_sent() {
    let format = comb(PAPER, "16qam", 8);
    let loads = [Some(vec![0; 1 << 20]), Some(vec![0xFF; 1 << 20]), Some(vec![]), None];
    for (load, rate) in loads.iter().zip(["1/2", "1/4", "2/3", "9/10"]) {
        let mut transmitter =
            Transmitter::new(&format, rate.parse().unwrap(), Framing::Bytes).unwrap();
        if let Some(bytes) = load {
            transmitter.push(bytes);
            transmitter.finish();
        }
        // Within each frame, and at each element over time, which coherent integration needs.
        let (mut by_frame, mut by_element) = (vec![[0; 16]; 300], vec![[0; 16]; 7168]);
        for in_frame in &mut by_frame {
            for (label, at_element) in
                next_labels(&mut transmitter, &format).into_iter().zip(&mut by_element)
            {
                in_frame[usize::from(label)] += 1;
                at_element[usize::from(label)] += 1;
            }
        }
        assert!(
            surprise(&by_frame).abs() < 4.0 && surprise(&by_element).abs() < 4.0,
            "rate {rate}"
        );
    }
}

#[test]
fn version_1_frames_are_still_read_and_written() {
    let format = comb(Numerology::new(64, 8, 0, 1e6, 1e9).unwrap(), "16qam", 8);
    let text = b"One OFDM stream carries data and is also a radar.";
    let mut transmitter = Transmitter::new(&format, half(), Framing::Bytes).unwrap();
    transmitter.push(text);
    transmitter.finish();
    let mut decoder = Decoder::new(&format, None).unwrap();
    let (mut stream, mut pieces) = (Reassembler::new(), Vec::new());
    // One frame on a line, and one label in each hexadecimal digit.
    for line in include_str!("../../data/link-v1.txt").lines() {
        let labels: Vec<u8> = line.chars().map(|digit| digit.to_digit(16).unwrap() as u8).collect();
        assert_eq!(next_labels(&mut transmitter, &format), labels);
        deliver(&mut stream, &decode(&mut decoder, &format, &labels), &mut pieces);
    }
    assert_eq!((stream.check(), pieces.concat()), (Ok(()), text.to_vec()));
}
