"""OFDM sensing and communication on NumPy arrays.

`sense` and `Sensor` run the chain of `fullframe replay`. `design`, `simulate` and `read` give
signals, and `demodulate`, `roi_mmf` and `range_doppler` are the paper's chain step by step.

Velocity is range rate: positive is receding. A wrong call raises ValueError or TypeError, and a
failure while running raises RuntimeError. Warnings go to the logger `fullframe`.
"""

from ._blocks import Parts
from ._design import Design, design
from ._kernels import demodulate, range_doppler, roi_mmf
from ._native import __version__
from ._results import Array, Detection, Frame, Map, Track, columns
from ._sense import Sensor, sense
from ._signals import Recording, Simulation, read, simulate

__all__ = [
    "Array",
    "Design",
    "Detection",
    "Frame",
    "Map",
    "Parts",
    "Recording",
    "Sensor",
    "Simulation",
    "Track",
    "__version__",
    "columns",
    "demodulate",
    "design",
    "range_doppler",
    "read",
    "roi_mmf",
    "sense",
    "simulate",
]
