//! Finds a late start: a receiver is often started seconds before the transmitter.

use super::inputs::Inputs;
use crate::flowgraph::Context;
use crate::sensing::sync::{Correlator, is_own_echo};
use crate::{Complex32, Result};

/// The search ends after this many samples, which take a few seconds.
const LONGEST_LEAD_IN: u64 = 1 << 28;
const SHORTEST_TEMPLATE: usize = 4096;

/// Whole frames' worth of samples before the first frame's echo, or 0 if it is not found.
pub(super) fn lead_in(inputs: &Inputs) -> Result<u64> {
    let (context, length) = (Context::default(), inputs.numerology.frame_samples());
    let Some(mut tx) = inputs.sent(false, &context)? else { return Ok(0) };
    let frames = SHORTEST_TEMPLATE.div_ceil(length);
    let mut template = || {
        (0..frames)
            .map(|_| Ok(tx.next()?.to_vec()))
            .collect::<Result<Vec<_>>>()
            .map(|frames| frames.concat())
    };
    let (own, other) = (template()?, template()?);
    if own.is_empty() {
        return Ok(0);
    }
    let (mut rx, mut correlator) = (inputs.received(0, &context)?, Correlator::new(&own));
    let (mut window, mut start) = (Vec::new(), 0);
    while start < LONGEST_LEAD_IN {
        // Windows overlap by a template, and grow so that the usual case is quick.
        let wanted =
            window.len() + if start == 0 { 2 } else { (1 << 18) / own.len() + 1 } * own.len();
        while window.len() < wanted {
            let chunk = rx.next()?;
            window.extend(
                chunk.iter().map(|&x| if inputs.swap_iq { Complex32::new(x.im, x.re) } else { x }),
            );
            if chunk.is_empty() {
                break;
            }
        }
        let ended = window.len() < wanted;
        let correlation = correlator.search(&window);
        if let Some(path) =
            correlation.strongest().map(|path| correlation.first_repeat(path, length, 0))
        {
            let lag = path.delay.round() as i64;
            let whole = ended || lag + own.len() as i64 <= window.len() as i64;
            if lag < 0 && start == 0 {
                return Ok(0);
            }
            if whole
                && lag >= 0
                && is_own_echo(&own, &other, &window[(lag as usize).min(window.len())..])
            {
                // The prefix's worth before the echo stays, since the FFT window is backed off.
                let echo = (start + lag as u64).saturating_sub(inputs.numerology.cp() as u64);
                return Ok(echo - echo % length as u64);
            }
        }
        if ended {
            break;
        }
        start += window.drain(..window.len() - own.len()).len() as u64;
    }
    Ok(0)
}
