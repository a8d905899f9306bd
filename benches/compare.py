#!/usr/bin/python3
"""Measures the release binary against GNU Radio, and prints the tables of docs/speed.md.

Needs Debian's gnuradio and gr-radar, two idle cores and 4 GB in the temporary folder.
Give section names to run only those:
instructions cpu passive throughput latency sizes notches length.
The section `instructions` needs valgrind, and `passive` needs `pip install pyapril scipy`.
"""

import json
import os
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from math import log2
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
BINARY = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "release/fullframe"
CORES = sorted(os.sched_getaffinity(0))
FRAMES, ROUNDS, REPEATS, FRAME_SAMPLES = 4000, 3, 2, 9216

PAPER = (ROOT / "flowgraphs/scenes/paper.toml").read_text()
FOUR, CHANNELS = "\n[array]\nchannels = 4\n", "--channels 4 --rx-channel 0,1,2,3"
REGIONS = "--roi=-24,0,6,3 --roi=18,8,8,3 --scatterer=0,0 --scatterer=-24,0 --scatterer=18,8"
PLAIN = f"--plain --estimator none {REGIONS}"
RECORDER = """version = 1
connections = ["payload -> mapper -> modulator -> channel -> rx -> tx"]
waveform = {{ {waveform} }}
[blocks]
payload = {{ type = "random_payload", frames = {frames} }}
mapper = {{}}
modulator = {{}}
channel = {{ model = "{model}", scene = "scene.toml" }}
rx = {{ type = "iq_sink", path = "rx.cf32" }}
tx = {{ type = "iq_sink", path = "tx.cf32", stream = "tx" }}
"""


GUARDED = "active_subcarriers = 200"
NR = "--preset nr-20mhz-30khz"


def scene(radio: str, movers: Sequence[tuple[float, float]], more: str = "") -> str:
    """50 dB of leakage, and seeded movers of these Doppler cells and SNRs."""
    rng = random.Random(1)
    text = f'repeat_s = 0.05\n{more}[radio]\npreset = "{radio}"\nlatency_samples = 140.3\n'
    for index, (k, snr_db) in enumerate(movers):
        q = (8, 17)[index % 2] + rng.uniform(0, 4)
        text += f"[[scatterer]]\nrange_cells = {q}\nvelocity_cells = {k + rng.uniform(-0.3, 0.3)}\n"
        text += f"snr_db = {snr_db}\n"
    return text + "[leakage]\nsnr_db = 50\n"


FEW, CLUTTER = [(-1.5, -12), (2, -12), (3.5, -12)], "[clutter]\nsnr_db = 36\n"
ROOM = scene("typical", FEW, CLUTTER)
WIFI = "[[interferer]]\nsnr_db = 20\nbandwidth_hz = 40e6\nburst_s = 80e-6\nduty = 0.2\n"
ARRAY = scene("typical", FEW, CLUTTER + FOUR)
# From -10 to 25 dB, two in each of ten rows.
STREET = scene("linear", [(i // 2 * 2 - 9, 7 * i % 20 * 35 / 19 - 10) for i in range(20)])


@dataclass
class Run:
    """One process, from its start to its end."""

    cpu_s: float
    wall_s: float
    peak_mb: float
    summary: dict[str, Any]

    @property
    def cpu_us(self) -> float:
        return 1e6 * self.cpu_s / int(self.summary["frames"])

    @property
    def msps(self) -> float:
        return FRAME_SAMPLES * int(self.summary["frames"]) / self.wall_s / 1e6


def pinned(cores: int) -> list[str]:
    return ["taskset", "-c", ",".join(map(str, CORES[:cores]))]


def once(folder: Path, call: str, cores: int) -> Run:
    command = [*pinned(cores), str(BINARY), *call.split(), "--json", "--summary", "summary.json"]
    start = perf_counter()
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as child:
        log = child.stderr.read() if child.stderr else ""
        _, status, usage = os.wait4(child.pid, 0)
    wall_s = perf_counter() - start
    if status:
        sys.exit(f"fullframe {call} failed:\n{log}")
    summary = json.loads((folder / "summary.json").read_text())
    if summary["dropped_frames"]:
        sys.exit(f"fullframe {call} dropped frames")
    return Run(usage.ru_utime + usage.ru_stime, wall_s, usage.ru_maxrss / 1024, summary)


def best(folder: Path, call: str, repeats: int = REPEATS) -> Run:
    return min((once(folder, call, 1) for _ in range(repeats)), key=lambda run: run.cpu_s)


def side_by_side(folder: Path, call: str) -> float:
    """The wall time of one process on each core, which shows what the machine itself can gain."""

    def run(core: int) -> None:
        command = ["taskset", "-c", str(core), str(BINARY), *call.split(), "--json", "--quiet"]
        subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)

    start = perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, CORES[:2]))
    return perf_counter() - start


@contextmanager
def recording(played: str, waveform: str = "", frames: int = FRAMES) -> Iterator[Path]:
    """A folder with rx.cf32 and tx.cf32, of 16-QAM through a scene's text."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "scene.toml").write_text(played)
        model = "elementwise" if played.startswith(PAPER) else "physical"
        text = RECORDER.format(model=model, waveform=waveform, frames=frames)
        (folder / "record.toml").write_text(text)
        subprocess.run([BINARY, "run", "record.toml", "--quiet"], cwd=folder, check=True)
        os.sync()
        yield folder


def replay(flags: str = "") -> str:
    rate = "" if "--sample-rate" in flags else "--sample-rate 50M"
    return f"replay rx.cf32 --tx tx.cf32 {rate} --center-freq 28G {flags}"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def gnu_radio() -> dict[str, float]:
    script = [*pinned(1), sys.executable, str(ROOT / "benches/gnuradio_receivers.py")]
    printed = subprocess.run(script, check=True, capture_output=True, text=True).stdout
    return dict(json.loads(printed.splitlines()[-1]))


def instructions() -> None:
    """Counts frames 100 to 200, to leave out the start. Valgrind runs the AVX2 code."""

    def count(folder: Path, flags: str, frames: int) -> int:
        tool = ["valgrind", "--tool=cachegrind", "--cache-sim=no", "--cachegrind-out-file=counts"]
        call = replay(f"{flags} --threads 1 --json --frames {frames}").split()
        subprocess.run([*tool, BINARY, *call], cwd=folder, check=True, capture_output=True)
        return int((folder / "counts").read_text().split()[-1])

    heading("Chain", "Millions of instructions for a frame")
    for name, played, flags in [
        ("Default, typical radio in a room", ROOM, ""),
        ("The same, four channels", ARRAY, CHANNELS),
        ("The same, with Wi-Fi for a fifth of the time", ROOM + WIFI, ""),
        ("The paper's chain in the room", ROOM, "--flowgraph paper-radio"),
        ("Default, twenty movers", STREET, ""),
    ]:
        with recording(played, GUARDED, 210) as folder:
            row(name, f"{(count(folder, flags, 200) - count(folder, flags, 100)) / 100e6:.1f}")


def cpu() -> None:
    with ExitStack() as stack:
        paper, looped = (stack.enter_context(recording(PAPER)) for _ in range(2))
        for stream in looped / "rx.cf32", looped / "tx.cf32":
            # In pieces, since a child's peak memory starts from this process's.
            with stream.open("r+b") as file:
                file.writelines([file.read(8 * 100 * FRAME_SAMPLES)] * (FRAMES // 100 - 1))
        room, street, array = (
            stack.enter_context(recording(played, GUARDED, frames))
            for played, frames in ((ROOM, 2000), (STREET, 250), (ARRAY, 2000))
        )
        busy = stack.enter_context(recording(ROOM + WIFI, GUARDED, 2000))
        four = stack.enter_context(recording(PAPER + FOUR, frames=2000))
        downlink = 'preset = "nr-20mhz-30khz", center_freq = 28e9'
        nr, linear_nr = (
            stack.enter_context(recording(played, downlink, 500))
            for played in (ROOM, scene("linear", FEW, CLUTTER))
        )
        chains = {
            "Matched": (paper, f"{PLAIN} --filter mf"),
            "ROI-MMF": (paper, PLAIN),
            "ROI-MMF, a loop of 100 frames": (looped, PLAIN),
            "ROI-MMF, four channels": (four, f"{PLAIN} {CHANNELS}"),
            "Default, the paper's scene": (paper, "--delay 0 --backoff 0"),
            "Default, typical radio in a room": (room, ""),
            "The same, with Wi-Fi for a fifth of the time": (busy, ""),
            "The paper's chain in the room": (room, "--flowgraph paper-radio"),
            "Default in the room, four channels": (array, CHANNELS),
            "Default in the room, one NR frame of 1 ms": (nr, f"{NR} --sample-rate 30.72M"),
            "That NR frame on a linear radio": (linear_nr, f"{NR} --sample-rate 30.72M"),
            "Default, twenty movers": (street, ""),
        }
        # All take turns, since a shared machine's speed drifts.
        rounds = [
            (gnu_radio(), {name: best(at, replay(flags)) for name, (at, flags) in chains.items()})
            for _ in range(ROUNDS)
        ]
    peers = {name: min(theirs[name] for theirs, _ in rounds) for name in rounds[0][0]}
    fastest = min(peers.values())
    heading("Chain", "CPU µs per frame", "Ratio", "Ratio in each round", "Where the time goes, µs")
    for name, micros in peers.items():
        row(name, f"{micros:.0f}", f"{micros / fastest:.2f}", "", "")
    for name in chains:
        run = min((ours[name] for _, ours in rounds), key=lambda run: run.cpu_s)
        ratios = [ours[name].cpu_us / min(theirs.values()) for theirs, ours in rounds]
        blocks = run.summary["blocks"]
        spent = {b["id"]: 1e6 * (b["busy_s"] or 0) / run.summary["frames"] for b in blocks}
        shown = {block: micros for block, micros in spent.items() if micros > 0.05 * run.cpu_us}
        costly = ", ".join(f"{block} {micros:.0f}" for block, micros in shown.items())
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        row(name, f"{run.cpu_us:.0f}", f"{run.cpu_us / fastest:.2f}", spread, costly)


def passive() -> None:
    heading("Passive radar", "CPU seconds for a second of signal")
    broadcast = 'preset = "dvb-t-8mhz-2k-1/8", center_freq = 600e6, constellation = "64qam"'
    aircraft = (ROOT / "flowgraphs/scenes/aircraft.toml").read_text()
    call = "replay rx.cf32 --tx tx.cf32 --preset dvb-t-8mhz-2k-1/8 --center-freq 600M"
    call += " --correlate --max-range 12000 --integrate 32 --pfa 1e-9"
    peer = [*pinned(1), "python3", str(ROOT / "benches/pyapril_receiver.py")]
    with recording(aircraft, broadcast, 320) as folder:
        printed = subprocess.run(peer, cwd=folder, check=True, stdout=subprocess.PIPE).stdout
        theirs, ours = json.loads(printed.splitlines()[-1]), best(folder, call)
    # The strongest aircraft is at 1800 m, with 45 m/s.
    if abs(theirs["range_m"] - 1800) > 300 or abs(theirs["speed_mps"] - 45) > 2:
        sys.exit(f"pyAPRiL missed the aircraft: {theirs}")
    row("pyAPRiL", f"{theirs['cpu']:.2f}")
    row(
        "fullframe",
        f"{ours.cpu_s / (ours.summary['wall_s'] * ours.summary['realtime_factor']):.2f}",
    )


def throughput() -> None:
    heading("Run", "One core, MS/s", "Two cores, MS/s", "Gain", "Gain of two processes", "Peak MB")

    def measure(name: str, folder: Path, call: str) -> None:
        rounds = [
            (once(folder, call, 1), once(folder, call, 2), side_by_side(folder, call))
            for _ in range(ROUNDS * REPEATS)
        ]
        one, two = median(runs[0].msps for runs in rounds), median(runs[1].msps for runs in rounds)
        gain = median(alone.wall_s / shared.wall_s for alone, shared, _ in rounds)
        ceiling = median(2 * alone.wall_s / pair_s for alone, _, pair_s in rounds)
        peak_mb = max(shared.peak_mb for _, shared, _ in rounds)
        row(name, f"{one:.0f}", f"{two:.0f}", f"{gain:.2f}", f"{ceiling:.2f}", f"{peak_mb:.0f}")

    with recording(PAPER) as folder:
        measure("The paper's scene: ROI-MMF, CFAR, pencil", folder, replay(f"--plain {REGIONS}"))
        measure("`run paper`, simulation included", folder, f"run paper --frames {FRAMES}")
    with recording(ROOM, GUARDED) as folder:
        measure("Default chain, typical radio in a room", folder, replay())


def latency() -> None:
    heading("Rate", "Median, ms", "99th percentile, ms", "In the worst run")
    shown = subprocess.run([BINARY, "show", "replay"], check=True, capture_output=True, text=True)
    paced = shown.stdout.replace("recording ->", "recording -> throttle ->") + "[blocks.throttle]\n"
    # Long enough for the wait behind the first delay search to be under 1 % of the frames.
    with recording(ROOM, GUARDED, 8000) as folder:
        (folder / "paced.toml").write_text(paced)
        for msps in 20, 1:
            sets = "recording.rx=rx.cf32 recording.tx=tx.cf32 waveform.sample_rate=50M"
            sets += f" waveform.center_freq=28G throttle.speed={msps / 50}"
            flags = "".join(f" --set {setting}" for setting in sets.split())
            call = f"run paced.toml --frames {400 * msps}{flags}"
            runs = [once(folder, call, 2).summary["latency_s"] for _ in range(ROUNDS)]
            middle, tail = ([1e3 * run[key] for run in runs] for key in ("median", "p99"))
            row(f"{msps} MS/s", f"{median(middle):.2f}", f"{median(tail):.1f}", f"{max(tail):.1f}")


def sizes() -> None:
    heading("Frame", "ROI-MMF, µs", "ns per D·log₂D", "Default chain, µs", "ns per D·log₂D")
    for n, m in (256, 32), (600, 14), (1024, 64), (3300, 28), (2048, 128), (4096, 256):
        cells = []
        with recording(PAPER, f"subcarriers = {n}, symbols = {m}", 50_000_000 // (n * m)) as at:
            for flags in PLAIN, "":
                run = best(at, replay(f"--subcarriers {n} --symbols {m} {flags}"), repeats=2)
                cells += [f"{run.cpu_us:.0f}", f"{1e3 * run.cpu_us / (n * m * log2(n * m)):.2f}"]
        row(f"{n} × {m}", *cells)


def notches() -> None:
    heading("Notched shifts", "CPU µs per frame")
    with recording(PAPER) as folder:
        for half_q, half_k in (4, 2), (8, 3), (24, 5), (48, 7):
            flags = f"--plain --estimator none --roi=60,0,{half_q},{half_k} --scatterer=0,0"
            row((2 * half_q + 1) * (2 * half_k + 1), f"{best(folder, replay(flags)).cpu_us:.0f}")


def length() -> None:
    heading("Frames", "Wall time, s", "Peak memory, MB")
    for frames in 1000, 10_000:
        with recording(ROOM, GUARDED, frames) as folder:
            run = best(folder, replay())
            row(frames, f"{run.wall_s:.2f}", f"{run.peak_mb:.0f}")


def main(names: Sequence[str]) -> None:
    every: list[Callable[[], None]] = [instructions, cpu, passive, throughput, latency]
    every += [sizes, notches, length]
    sections = {section.__name__: section for section in every}
    if not set(names) <= set(sections):
        sys.exit(__doc__)
    subprocess.run(["cargo", "build", "--release"], cwd=ROOT, check=True)
    for name in names or sections:
        sections[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
