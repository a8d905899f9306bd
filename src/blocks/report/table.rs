//! Detections as text tables for a terminal.

use std::io::Write;

use crate::flowgraph::Summary;
use crate::flowgraph::{DetectionReport, FrameReport};
use crate::order::sort_rising;

/// The status fits a terminal of 24 lines.
const STATUS_ROWS: usize = 16;

/// The heading for frames with this many receive channels.
pub(super) fn heading(channels: usize) -> String {
    let place = if channels > 1 { "   azimuth       x m       y m" } else { "" };
    format!("  range m  velocity m/s  power dB  SNR dB  track{place}")
}

fn cells(found: &DetectionReport) -> String {
    let DetectionReport { range_m, velocity_mps, power_db, snr_db, track_id, .. } = *found;
    // Adding zero after rounding keeps "-0.00" out.
    let tidy = |value: f64| (value * 100.0).round() / 100.0 + 0.0;
    let track = track_id.map_or("-".to_owned(), |id| id.to_string());
    let place = [found.azimuth_deg, found.x_m, found.y_m].into_iter().flatten();
    let place: String = place.map(|value| format!("  {:8.2}", tidy(value))).collect();
    format!(
        "{:9.2}  {:12.2}  {power_db:8.1}  {snr_db:6.1}  {track:>5}{place}",
        tidy(range_m),
        tidy(velocity_mps)
    )
}

/// One row for each detection.
pub(super) fn rows(line: &FrameReport, heading: Option<&str>, text: &mut Vec<u8>) {
    if let Some(heading) = heading {
        let _ = writeln!(text, "   frame     time s{heading}");
    }
    for found in &line.detections {
        let _ = writeln!(text, "{:8} {:10.6}{}", line.frame, line.time_s, cells(found));
    }
}

/// One frame's movers and strongest other detections, nearest first, under a line on the run's health.
pub(super) fn status(line: &FrameReport, heading: &str, summary: &Summary) -> String {
    let used = line.used_share.map(|share| format!(", {:.0} % of it used", 100.0 * share));
    let used = used.unwrap_or_default();
    let mut text = format!(
        "frame {}{used}, {:.3} s, {} dropped, {:.2} × real time\n{heading}\n",
        line.frame, line.time_s, summary.dropped_frames, summary.realtime_factor
    );
    let moves = |found: &DetectionReport| {
        line.tracks.iter().flatten().any(|own| own.moving && Some(own.id) == found.track_id)
    };
    let mut shown: Vec<&DetectionReport> = line.detections.iter().collect();
    sort_rising(&mut shown, |own| (!moves(own)).into());
    shown.truncate(STATUS_ROWS);
    sort_rising(&mut shown, |own| own.range_m);
    text.extend(shown.iter().map(|found| cells(found) + "\n"));
    match line.detections.len() - shown.len() {
        0 if shown.is_empty() => text.push_str("  nothing detected\n"),
        0 => {}
        more => text += &format!("  and {more} more; --table or --json prints them all\n"),
    }
    text
}
