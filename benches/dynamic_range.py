#!/usr/bin/python3
"""Finds the weakest target that the default chain sees beside leakage.

Prints the tables of docs/real-scenes.md. Usage: dynamic_range.py target/release/fullframe
"""

import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

FRAMES = 100
RANGE_CELL_M, VELOCITY_CELL_MPS = 7.4948, 56.085
FLOWGRAPH = f"""version = 1
connections = [
  "payload -> mapper -> modulator -> channel -> sync -> demodulator -> dc_offset -> regions",
  "regions -> canceller -> filter -> map -> cfar -> estimator -> tracker -> report",
  "tracker -> regions.feedback",
]
waveform = {{ sample_rate = 20e6, center_freq = 5.8e9, active_subcarriers = 200 }}
[blocks]
payload = {{ type = "random_payload", frames = {FRAMES} }}
channel = {{ scene = "scene.toml" }}
""" + "".join(
    f"{block} = {{}}\n"
    for block in (
        *("mapper", "modulator", "sync", "demodulator", "dc_offset", "regions", "canceller"),
        *("filter", "map", "cfar", "estimator", "tracker", "report"),
    )
)

LATE = "latency_samples = 40.3\n"
FILTERED = LATE + "filter_bandwidth = 0.9\n"
RADIOS = {
    "None": "",
    "Latency of 40.3 samples": LATE,
    "That, and a 4th-order filter at 0.9 fₛ": FILTERED,
    "Latency and IQ imbalance of 0.2 dB, 1°": LATE + "iq_gain_db = 0.2\niq_phase_deg = 1\n",
    "Latency and phase noise of 0.5°": LATE + "phase_noise_deg = 0.5\n",
    "Latency and 12 bits, 14 dB of headroom": LATE + "bits = 12\nfull_scale_db = {full_scale}\n",
}


@dataclass
class Trial:
    """One target in one scene, in cells."""

    radio: str
    leakage_db: int
    q: float
    k: float

    def run(self, snr_db: int) -> tuple[float, float]:
        """The share of frames with the target, and the other detections in a frame."""
        radio = self.radio.format(full_scale=self.leakage_db + 14)
        scene = (
            f"[radio]\n{radio}[leakage]\nsnr_db = {self.leakage_db}\n[[scatterer]]\n"
            f"range_cells = {self.q}\nvelocity_cells = {self.k}\nsnr_db = {snr_db}\n"
        )
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "scene.toml").write_text(scene)
            Path(folder, "graph.toml").write_text(FLOWGRAPH)
            call = [str(Path(sys.argv[1]).resolve()), "run", "graph.toml", "--json"]
            printed = subprocess.run(call, cwd=folder, check=True, capture_output=True).stdout
        found = others = 0
        for line in map(json.loads, printed.splitlines()):
            q = self.q + self.k * VELOCITY_CELL_MPS * line["time_s"] / RANGE_CELL_M
            hit = any(
                abs(seen["range_m"] / RANGE_CELL_M - q) < 0.5
                and abs(seen["velocity_mps"] / VELOCITY_CELL_MPS - self.k) < 0.5
                for seen in line["detections"]
            )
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


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    levels = 30, 50, 70, 90
    table("The radio's faults", *(f"Leakage at {level} dB" for level in levels))
    for name, radio in RADIOS.items():
        row(name, [Trial(radio, level, 12.4, 2.3) for level in levels])
    ranges = 1.5, 2.5, 3.5, 5.5, 8.5, 16.5
    table("Range cells behind the leakage", *map(str, ranges))
    for name, radio in ("Latency alone", LATE), ("With the filter", FILTERED):
        row(name, [Trial(radio, 50, q, 0.0) for q in ranges])


if __name__ == "__main__":
    main()
