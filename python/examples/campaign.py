"""A Monte Carlo study of Pd against SNR, and a folder of recordings, on a Dask cluster.

python campaign.py RECORDINGS OUTPUT [--scheduler tcp://HOST:8786] [--trials 100]

It needs `pip install distributed pandas matplotlib`. Without --scheduler it starts workers on this
machine. Workers elsewhere need fullframe, and must see RECORDINGS at the same path.
"""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client
from matplotlib.figure import Figure

import fullframe

SNRS_DB = list(range(-32, -19, 2))
TARGET = {"range_m": 90.0, "velocity_mps": 170.0}
# It applies a function to each item, and gives the results in order.
Mapper = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


def trial(case: tuple[int, int]) -> dict[str, float]:
    """The share of four frames in which the target is found, at one SNR and one seed."""
    snr_db, seed = case
    scene = {
        "radio": {"preset": "typical"},
        "leakage": {"snr_db": 40},
        "scatterer": [TARGET | {"snr_db": snr_db}],
    }
    run = fullframe.simulate(
        scene, 4, seed=seed, active_subcarriers=200, sample_rate=20e6, center_freq=5.8e9
    )
    frames = fullframe.sense(run.rx, run.tx, **run.numerology, threads=1)
    found = fullframe.columns(frames)
    is_near = (abs(found["range_m"] - TARGET["range_m"]) < 7.5) & (
        abs(found["velocity_mps"] - TARGET["velocity_mps"]) < 56
    )
    return {"snr_db": snr_db, "pd": len(np.unique(found["frame"][is_near])) / len(frames)}


def survey(path: Path) -> dict[str, Any]:
    """One row of the table, for a recording that `--record` made with the default frame size."""
    recording = fullframe.read(path)
    rx, tx = recording.samples
    frames = fullframe.sense(
        rx, tx, sample_rate=recording.sample_rate, center_freq=recording.center_freq, threads=1
    )
    tracks = fullframe.columns(frames, "tracks")
    movers = len(np.unique(tracks["id"][tracks["moving"]]))
    # A spreadsheet would take a name that starts with = for a formula.
    return {"recording": f"./{path.name}", "frames": len(frames), "movers": movers}


def campaign(apply: Mapper, folder: Path, trials: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    cases = [(snr_db, seed) for snr_db in SNRS_DB for seed in range(trials)]
    curve = pd.DataFrame(apply(trial, cases)).groupby("snr_db").mean()
    return curve, pd.DataFrame(apply(survey, sorted(folder.resolve().glob("*.sigmf-meta"))))


def on_cluster(client: Client) -> Mapper:
    return lambda function, items: client.gather(client.map(function, items))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("output", type=Path, help="a new folder for pd.png and recordings.csv")
    parser.add_argument("--scheduler")
    parser.add_argument("--trials", type=int, default=100)
    args = parser.parse_args()
    args.output.mkdir()
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(args.scheduler) if args.scheduler else Client(**local) as client:
        curve, table = campaign(on_cluster(client), args.recordings, args.trials)

    figure = Figure(figsize=(6, 4), layout="constrained")
    panel = figure.subplots()
    panel.plot(curve.index, curve["pd"], "o-")
    panel.set(xlabel="SNR of one element (dB)", ylabel="Probability of detection")
    figure.savefig(args.output / "pd.png", dpi=100)
    table.to_csv(args.output / "recordings.csv", index=False)
    print(curve, table, sep="\n\n")


if __name__ == "__main__":
    main()
