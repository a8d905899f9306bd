"""The examples give the right numbers."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.insert(0, str(EXAMPLES))

import breathing  # noqa: E402
import campaign  # noqa: E402


@pytest.mark.parametrize("rate_hz", [0.2, 0.45])
def test_the_breathing_rate_and_depth_are_the_simulators(rate_hz):
    times, metres = breathing.chest_motion(breathing.simulate(rate_hz, 15))
    assert breathing.rate_hz(times, metres) == pytest.approx(rate_hz, abs=0.01)
    assert np.sqrt(2) * metres.std() == pytest.approx(0.003, rel=0.1)


def test_a_cluster_gives_the_numbers_of_a_plain_loop(tmp_path):
    for name, frames in [("=short", 20), ("long", 30)]:
        run = [os.environ["FULLFRAME"], "run", "demo", "--frames", str(frames), "--record", name]
        subprocess.run(run, cwd=tmp_path, check=True, capture_output=True)
    script = [sys.executable, EXAMPLES / "campaign.py", tmp_path, tmp_path / "out", "--trials", "3"]
    printed = subprocess.run(script, check=True, capture_output=True, text=True).stdout
    curve, table = campaign.campaign(map, tmp_path, 3)
    assert str(curve) in printed
    assert pd.read_csv(tmp_path / "out" / "recordings.csv").equals(table)
    assert curve["pd"].iloc[0] < 0.2 < 0.9 < curve["pd"].iloc[-1]
    assert table["frames"].tolist() == [20, 30]
    assert (tmp_path / "out" / "pd.png").stat().st_size > 5000


def test_the_tutorial_finds_what_its_text_says(tmp_path, monkeypatch):
    text = (Path(os.environ["FULLFRAME_DOCS"]) / "tutorial.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "toml":
            Path("street.toml").write_text(code)
        elif language == "sh":
            subprocess.run(
                ["sh", "-ec", f'fullframe() {{ "$FULLFRAME" "$@"; }}; {code}'], check=True
            )
        else:
            exec(code, names)
    tracks = names["movers"].groupby("id").first().sort_values("range_m")
    assert tracks["velocity_mps"].tolist() == pytest.approx([7, -20], abs=0.5)
    assert tracks["range_m"].tolist() == pytest.approx([65, 80], abs=1.5)
    assert Path("street.sigmf-data").stat().st_size < 41e6
