#!/usr/bin/python3
"""GNU Radio's CPU time for a 256 x 32 frame, from memory to the power map, as JSON in µs.

Both receivers divide by the sent frame. Neither reads a file, demodulates TX or detects.
"""

import json
from collections.abc import Callable
from time import process_time
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, fft, gr, radar

SUBCARRIERS, SYMBOLS, PREFIX = 256, 32, 32
FRAME = SYMBOLS * (SUBCARRIERS + PREFIX)
FRAMES, LOOPED_FRAMES, TAG = 8000, 4, "frame"
COMPLEX = gr.sizeof_gr_complex


class Receiver:
    """A flowgraph whose buffers hold 16 frames, since the default ones cost far more wake-ups."""

    def __init__(self) -> None:
        self.graph = gr.top_block()

    def chain(self, start: Any, *steps: tuple[Any, int]) -> Any:
        """Appends blocks, each with the items that it gives for a frame, and returns the last."""
        for block, items in steps:
            block.set_min_output_buffer(16 * items)
            if start is not None:
                self.graph.connect(start, block)
            start = block
        return start

    def source(self, width: int, items: int, tagged: bool) -> Any:
        phases = np.random.default_rng(width).uniform(0, 2 * np.pi, LOOPED_FRAMES * items * width)
        tags = [
            gr.tag_utils.python_to_tag(
                (frame * items, pmt.intern(TAG), pmt.from_long(items), pmt.PMT_F)
            )
            for frame in range(LOOPED_FRAMES if tagged else 0)
        ]
        looped = blocks.vector_source_c(np.exp(1j * phases), True, width, tags)
        limit = blocks.head(COMPLEX * width, FRAMES * items)
        return self.chain(None, (looped, items), (limit, items))

    def finish(self, range_profiles: Any) -> None:
        power = self.chain(
            range_profiles,
            (radar.transpose_matrix_vcvc(SUBCARRIERS, SYMBOLS, TAG), SUBCARRIERS),
            (fft.fft_vcc(SYMBOLS, True, [], False), SUBCARRIERS),
            (blocks.complex_to_mag_squared(SYMBOLS), SUBCARRIERS),
        )
        self.graph.connect(power, blocks.null_sink(gr.sizeof_float * SYMBOLS))


def gr_radar(receiver: Receiver) -> None:
    divider = radar.ofdm_divide_vcvc(SUBCARRIERS, SUBCARRIERS, [], 0, TAG)
    profiles = receiver.chain(
        receiver.source(1, FRAME, tagged=True),
        (radar.ofdm_cyclic_prefix_remover_cvc(SUBCARRIERS, PREFIX, TAG), SYMBOLS),
        (fft.fft_vcc(SUBCARRIERS, True, [], True), SYMBOLS),
        (divider, SYMBOLS),
        (fft.fft_vcc(SUBCARRIERS, False, [], False), SYMBOLS),
    )
    receiver.graph.connect(receiver.source(SUBCARRIERS, SYMBOLS, tagged=True), (divider, 1))
    receiver.finish(profiles)


def stock_blocks(receiver: Receiver) -> None:
    """The prefix is dropped in pieces of its own length, and the reciprocal is given for free."""
    pieces, multiplier = SUBCARRIERS // PREFIX, blocks.multiply_cc(SUBCARRIERS)
    profiles = receiver.chain(
        receiver.source(PREFIX, FRAME // PREFIX, tagged=False),
        (blocks.keep_m_in_n(COMPLEX * PREFIX, pieces, pieces + 1, 1), FRAME // PREFIX),
        (blocks.stream_to_vector(COMPLEX * PREFIX, pieces), SYMBOLS),
        (fft.fft_vcc(SUBCARRIERS, True, [], False), SYMBOLS),
        (multiplier, SYMBOLS),
        (fft.fft_vcc(SUBCARRIERS, False, [], False), SYMBOLS),
        (blocks.stream_to_tagged_stream(COMPLEX, SUBCARRIERS, SYMBOLS, TAG), SYMBOLS),
    )
    receiver.graph.connect(receiver.source(SUBCARRIERS, SYMBOLS, tagged=False), (multiplier, 1))
    receiver.finish(profiles)


def microseconds(wire: Callable[[Receiver], None]) -> float:
    receiver = Receiver()
    wire(receiver)
    before = process_time()
    receiver.graph.run()
    return 1e6 * (process_time() - before) / FRAMES


if __name__ == "__main__":
    ways = {"gr-radar": gr_radar, "GNU Radio's stock blocks": stock_blocks}
    print(json.dumps({name: min(microseconds(w) for _ in range(3)) for name, w in ways.items()}))
