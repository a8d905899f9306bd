//! Sent and echo grids by correlation, for any range and any waveform.

use std::sync::Arc;

use crate::flowgraph::{Block, BlockType, Frame, Param, Setup};
use crate::sensing::{ContextWindow, Correlator, InContext};
use crate::{Complex32, Result};

pub(super) const TYPE: BlockType = BlockType::new(
    "correlator",
    "Correlates the received samples with the sent ones in batches. It takes the place of `reference` and `demodulator`, needs no symbol timing, and reaches past the prefix and past one symbol.",
    build,
)
.needs(&["tx", "aligned"])
.reads(&["weighed_tx"]).gives(&["sent", "echo", "batches"])
.uses_up(&["tx", "rx", "aligned", "labels", "pilots", "weighed_tx"])
.params(&[Param::number(
    "max_range_m",
    0.0,
    1e9,
    "How far to search. `auto` is half a symbol, as far as a demodulator's map reaches.",
)
.or("auto")]);

struct CorrelatorBlock {
    correlator: Correlator,
    sent: ContextWindow<()>,
    received: ContextWindow<Frame>,
    /// The receive channels after the first.
    more: Vec<ContextWindow<()>>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let frame = setup.numerology();
    let cells = |metres: f64| (metres / frame.range_cell_m()).ceil() as usize;
    let max_cells =
        setup.optional("max_range_m", Setup::number)?.map_or(frame.subcarriers() / 2, cells);
    let correlator = Correlator::new(frame, max_cells)?;
    setup.set_numerology(correlator.numerology());
    let context = [correlator.context(); 2];
    Ok(Box::new(CorrelatorBlock {
        correlator,
        sent: ContextWindow::new(frame.frame_samples(), context),
        received: ContextWindow::new(frame.frame_samples(), context),
        more: (1..setup.channels())
            .map(|_| ContextWindow::new(frame.frame_samples(), context))
            .collect(),
    }))
}

impl Block for CorrelatorBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let (tx, rx) = (std::mem::take(&mut frame.tx), std::mem::take(&mut frame.rx));
        let weighed = std::mem::take(&mut frame.weighed_tx);
        let sent = self.sent.push(frame.index, if weighed.is_empty() { &tx } else { &weighed }, ());
        let more = self.more.iter_mut().zip(&mut frame.more_channels).map(|(window, channel)| {
            window.push(frame.index, &std::mem::take(&mut channel.rx), ()).into_iter()
        });
        let more = more.collect();
        let received = self.received.push(frame.index, &rx, frame);
        self.correlate(sent, received, more, out)
    }

    fn finish(&mut self, out: &mut Vec<Frame>) -> Result<()> {
        let (sent, received) = (self.sent.flush(), self.received.flush());
        let more = self.more.iter_mut().map(|window| window.flush().into_iter()).collect();
        self.correlate(sent, received, more, out)
    }
}

impl CorrelatorBlock {
    fn correlate(
        &mut self,
        sent: Vec<(InContext, ())>,
        received: Vec<(InContext, Frame)>,
        mut more: Vec<std::vec::IntoIter<(InContext, ())>>,
        out: &mut Vec<Frame>,
    ) -> Result<()> {
        for ((sent, ()), (received, mut frame)) in sent.into_iter().zip(received) {
            let others: Vec<_> =
                more.iter_mut().filter_map(Iterator::next).map(|own| own.0.samples).collect();
            let timing = (frame.advance_samples, received.known[1]);
            let received: Vec<&[Complex32]> =
                [&received.samples].into_iter().chain(&others).map(|own| &**own).collect();
            let (sent, echoes, aperture, batches) =
                self.correlator.correlate(sent.samples, &received, timing);
            frame.channels_mut().1.zip(echoes).for_each(|(channel, echo)| *channel.echo = echo);
            let (rate, carrier) =
                (frame.numerology.sample_rate_hz(), frame.numerology.center_freq_hz());
            frame.numerology = self.correlator.numerology().retuned(rate, carrier)?;
            (frame.sent, frame.aperture) = (sent, Some(Arc::new(aperture)));
            frame.labels.clear();
            (frame.pilots, frame.batches) = (None, Some(Arc::new(batches)));
            out.push(frame);
        }
        Ok(())
    }
}
