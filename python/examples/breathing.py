"""Measures the breathing rate of a person who stands still, from the channel estimate.

python breathing.py breathing.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import fullframe

C = 299_792_458.0
# A short frame at a low rate keeps half a minute of signal small.
WAVEFORM = {"subcarriers": 64, "symbols": 64, "cp": 16, "sample_rate": 2e5, "center_freq": 5.8e9}


def simulate(rate_hz: float, seconds: float = 30.0) -> fullframe.Simulation:
    chest = {"range_cells": 5, "snr_db": 0, "swing_m": 0.003, "swing_hz": rate_hz}
    scene = {"leakage": {"snr_db": 40}, "scatterer": [chest]}
    frames = int(seconds * WAVEFORM["sample_rate"] / (64 * 80))
    return fullframe.simulate(
        scene, frames, tx=None, model="physical", seed=1, active_subcarriers=52, **WAVEFORM
    )


def chest_motion(run: fullframe.Simulation) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The times, and the displacement in metres of the range cell that changes most."""
    frames = fullframe.sense(run.rx, run.tx, **run.numerology, keep="csi")
    csi = np.array([frame.arrays["csi"].values[0] for frame in frames])
    paths = np.fft.ifft(np.fft.ifftshift(csi * np.hanning(csi.shape[1]), axes=1), axis=1)
    echo = paths[:, paths.var(axis=0).argmax()]
    # The chest's echo lies on a circle, whose centre is the static echo in the same cell.
    terms = np.column_stack([2 * echo.real, 2 * echo.imag, np.ones(len(echo))])
    x, y, _ = np.linalg.lstsq(terms, abs(echo) ** 2)[0]
    phase = np.unwrap(np.angle(echo - complex(x, y)))
    metres = -(phase - phase.mean()) * C / run.numerology["center_freq"] / (4 * np.pi)
    return np.array([frame.time_s for frame in frames]), metres


def rate_hz(times: NDArray[np.float64], metres: NDArray[np.float64]) -> float:
    """The strongest rate from 6 to 60 breaths a minute. Frames may be missing."""
    rates = np.arange(0.1, 1.0, 0.002)
    return float(rates[np.abs(np.exp(-2j * np.pi * np.outer(rates, times)) @ metres).argmax()])


def main(picture: str) -> None:
    times, metres = chest_motion(simulate(0.27))
    title = f"{60 * rate_hz(times, metres):.1f} breaths a minute"
    print(title)
    figure = Figure(figsize=(8, 3), layout="constrained")
    panel = figure.subplots()
    panel.plot(times, 1e3 * metres)
    panel.set(title=title, xlabel="Time (s)", ylabel="Chest (mm)")
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "breathing.png")
