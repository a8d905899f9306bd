#!/usr/bin/python3
"""Finds the weakest target that is seen beside leakage, and what interference costs.

Prints the tables of docs/real-scenes.md. Usage: dynamic_range.py target/release/fullframe
"""

import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from math import log10
from pathlib import Path
from statistics import median
from typing import Any

FRAMES = 100
RANGE_CELL_M, VELOCITY_CELL_MPS = 7.4948, 56.085
CALL = (
    "run simulate --set channel.scene=scene.toml --set waveform.sample_rate=20M"
    f" --set waveform.center_freq=5.8G --frames {FRAMES} --json"
)

LATE = "latency_samples = 40.3\n"
RADIOS = {
    "`typical`": LATE + 'preset = "typical"\n',
    "`typical` with 16 bits": LATE + 'preset = "typical"\nbits = 16\n',
    "`linear`": LATE + 'preset = "linear"\n',
}
PAPERS_CHAIN = "--no-canceller --estimator matrix-pencil"


@dataclass
class Trial:
    """One target in one scene, in cells."""

    radio: str
    leakage_db: int
    q: float
    k: float
    flags: str = ""
    interferer: str = ""

    def lines(self, snr_db: int) -> list[dict[str, Any]]:
        scene = (
            f"[radio]\n{self.radio}[leakage]\nsnr_db = {self.leakage_db}\n[[scatterer]]\n"
            f"range_cells = {self.q}\nvelocity_cells = {self.k}\nsnr_db = {snr_db}\n"
        )
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "scene.toml").write_text(scene + self.interferer)
            call = [str(Path(sys.argv[1]).resolve()), *CALL.split(), *self.flags.split()]
            printed = subprocess.run(call, cwd=folder, check=True, capture_output=True).stdout
        return list(map(json.loads, printed.splitlines()))

    def hits(self, line: dict[str, Any]) -> list[dict[str, float]]:
        q = self.q + self.k * VELOCITY_CELL_MPS * line["time_s"] / RANGE_CELL_M
        return [
            seen
            for seen in line["detections"]
            if abs(seen["range_m"] / RANGE_CELL_M - q) < 0.5
            and abs(seen["velocity_mps"] / VELOCITY_CELL_MPS - self.k) < 0.5
        ]

    def reported_snr_db(self) -> float:
        return median(seen["snr_db"] for line in self.lines(-12) for seen in self.hits(line))

    def run(self, snr_db: int) -> tuple[float, float]:
        """The share of frames with the target, and the other detections in a frame."""
        found = others = 0
        for line in self.lines(snr_db):
            hit = bool(self.hits(line))
            found += hit
            others += len(line["detections"]) - hit - 1
        return found / FRAMES, others / FRAMES

    def weakest(self) -> tuple[int, float] | None:
        """The last SNR, going down from the leakage's, that is found in 9 frames of 10."""
        last, snr_db = None, self.leakage_db - 5
        for step in 5, 1:
            while (result := self.run(snr_db))[0] >= 0.9:
                last = (snr_db, result[1])
                snr_db -= step
            if last is None:
                break
            snr_db = last[0] - 1
        return last


def table(*heads: str) -> None:
    print(f"\n| {' | '.join(heads)} |\n{'|---' * len(heads)}|")


def row(name: str, trials: list[Trial]) -> None:
    cells = []
    for trial in trials:
        if (weakest := trial.weakest()) is None:
            cells.append("not seen")
        else:
            ghosts = f" ({weakest[1]:.1f})" if weakest[1] >= 0.1 else ""
            cells.append(f"{trial.leakage_db - weakest[0]} dB{ghosts}")
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def interference(radio: str) -> None:
    """The loss of SNR to a signal 20 dB over the noise, in a share of the time or the band."""
    shares = 0.1, 0.25, 0.5
    table("Share that is taken", *(f"{share:.0%}" for share in shares))
    print("| Those cells alone |", *(f"{-10 * log10(1 - share):.1f} dB |" for share in shares))
    kinds = {
        "Bursts of 100 µs": [f"bandwidth_hz = 20e6\nburst_s = 1e-4\nduty = {s}" for s in shares],
        # The 200 subcarriers end at 7.8 MHz.
        "A neighbour on part of the band": [
            f"bandwidth_hz = {15.6e6 * s}\nfrequency_hz = {7.8e6 * (1 - s)}" for s in shares
        ],
    }
    clean = Trial(radio, 50, 12.4, 2.3).reported_snr_db()
    for name, each in kinds.items():
        trials = [
            Trial(radio, 50, 12.4, 2.3, "", f"[[interferer]]\nsnr_db = 20\n{k}") for k in each
        ]
        print(f"| {name} |", *(f"{clean - own.reported_snr_db():.1f} dB |" for own in trials))


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    levels = 30, 50, 60, 70, 90
    table("Radio", *(f"Leakage at {level} dB" for level in levels))
    for name, radio in RADIOS.items():
        row(name, [Trial(radio, level, 12.4, 2.3) for level in levels])
    typical = RADIOS["`typical`"]
    trials = [Trial(typical, level, 12.4, 2.3, PAPERS_CHAIN) for level in levels]
    row("`typical`, with the paper's chain", trials)
    ranges = 2.5, 3.5, 5.5, 8.5, 16.5
    table("Range cells behind the leakage", *map(str, ranges))
    for name, radio in ("`typical`", typical), ("`ideal`", LATE):
        row(name, [Trial(radio, 50, q, 0.0) for q in ranges])
    interference(typical)


if __name__ == "__main__":
    main()
