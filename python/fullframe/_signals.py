"""Samples from the simulator and from files."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._arrays import Samples, complex_array, unpacked
from ._flags import design_on_disk, is_list, spelled


@dataclass(frozen=True, eq=False)
class Simulation:
    """What a radio would have sent and received."""

    rx: Samples
    """The received samples, or [channels, samples] for an array. They end after the last echo."""
    tx: Samples
    """The sent samples."""
    sent: Samples
    """The sent grids, of shape [frames, symbols, subcarriers]. Your own `tx` gives none."""
    numerology: dict[str, Any]
    """The keywords that `sense` needs: `sense(run.rx, run.tx, **run.numerology)`."""


@dataclass(frozen=True, eq=False)
class Recording:
    """A file's samples, and what its metadata says."""

    samples: Samples
    """A vector, or [channels, samples]. Integers are scaled to ±1, and lost samples are NaN."""
    sample_rate: float | None
    center_freq: float | None
    gaps: list[tuple[int, int]]
    """The first sample and the length of each loss, counted from the start of the file."""


def toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{toml(key)} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str | os.PathLike):
        return json.dumps(os.fspath(value), ensure_ascii=False)
    return "[" + ", ".join(map(toml, value)) + "]" if is_list(value) else spelled(value)


def scene_file(scene: Mapping[str, Any]) -> str:
    # The file lies in another folder, so a measured channel's path is made absolute.
    measured = scene.get("measured")
    if isinstance(measured, Mapping) and "file" in measured:
        scene = {**scene, "measured": {**measured, "file": os.path.abspath(measured["file"])}}
    return "".join(f"{toml(key)} = {toml(value)}\n" for key, value in scene.items())


def own_waveform(tx: ArrayLike, frames: int | None, path: Path) -> dict[str, Any]:
    """Saves the user's samples or symbols, and gives the settings that send them."""
    values = complex_array(tx, "tx")
    values.astype("<c8").tofile(path)
    sets: dict[str, Any] = {"tx_file.tx": path, "tx_file.tx_is_grid": values.ndim > 1}
    if values.ndim > 1:
        sets["waveform.subcarriers"] = values.shape[-1]
    if values.ndim > 2:
        sets["waveform.symbols"] = values.shape[-2]
    return sets | ({} if frames is None else {"tx_file.loop_tx": True, "tx_file.frames": frames})


def simulate(
    scene: Mapping[str, Any] | str | os.PathLike[str],
    frames: int | None = None,
    *,
    tx: ArrayLike | None = None,
    model: Literal["physical", "elementwise"] = "physical",
    seed: int = 1,
    **waveform: Any,
) -> Simulation:
    """Sends random frames through a scene, which is a scene file or a dict with the same keys.

    With `tx` it sends those samples instead, or symbols of shape [..., subcarriers], scaled to unit
    power. They are sent once, or repeated until `frames` are full.

    The other keywords are those of a flowgraph's `[waveform]`, such as `design`, `subcarriers`,
    `constellation`, `active_subcarriers`, `sample_rate` and `center_freq`.

    >>> scene = {"leakage": {"snr_db": 40}, "scatterer": [{"range_m": 60, "snr_db": 0}]}
    >>> simulate(scene, 16, sample_rate=20e6, center_freq=5.8e9)
    """
    if frames is not None and frames < 1:
        raise ValueError(f"`frames` is {frames}; ask for 1 or more")
    with TemporaryDirectory() as folder, design_on_disk(waveform) as keys:
        if isinstance(scene, Mapping):
            text, scene = scene_file(scene), Path(folder, "scene")
            scene.write_text(text, encoding="utf-8")
        sets = {f"waveform.{key}": value for key, value in keys.items() if value is not None}
        sets |= {"channel.scene": scene, "channel.model": model}
        sets |= {"channel.seed": seed}
        if tx is None:
            sets |= {"payload.seed": seed, "payload.frames": frames or 1}
        else:
            sets = own_waveform(tx, frames, Path(folder, "tx.cf32")) | sets
        try:
            rx, samples, sent, facts = _native.simulate(
                frames or 1, [(name, spelled(value)) for name, value in sets.items()]
            )
        except ValueError as error:
            raise ValueError(str(error).replace(folder + os.sep, "")) from None
    numerology, known = json.loads(facts)
    numerology |= {key: value for key, value in known.items() if value is not None}
    if tx is not None and np.ndim(tx) < 2:
        numerology["correlate"] = True
    prefixes = numerology["cp"]
    period = next(p for p in range(1, len(prefixes) + 1) if prefixes[p:] == prefixes[:-p])
    numerology["cp"] = prefixes[0] if period == 1 else prefixes[:period]
    channels = [unpacked(channel) for channel in rx]
    shape = numerology["symbols"], numerology["subcarriers"]
    grids = unpacked(sent).reshape(len(sent) // 8 // (shape[0] * shape[1]), *shape)
    return Simulation(
        channels[0] if len(channels) == 1 else np.stack(channels),
        unpacked(samples),
        grids,
        numerology,
    )


def read(
    path: str | os.PathLike[str],
    *,
    start: int = 0,
    count: int | None = None,
    format: str | None = None,
    channels: int | None = None,
    variable: str | None = None,
) -> Recording:
    """Reads `count` samples from `start` on, of any recording that `fullframe replay` opens.

    `format`, `channels` and `variable` are that command's flags.
    """
    if min(start, count or 0, channels or 0) < 0:
        raise ValueError("`start`, `count` and `channels` cannot be negative")
    values, text = _native.read(path, (format, channels, variable), start, count)
    facts = json.loads(text)
    rows = unpacked(values).reshape(facts["channels"], len(values) // 8 // facts["channels"])
    samples = rows[:, : facts["count"]]
    return Recording(
        samples[0] if len(samples) == 1 else samples,
        facts["sample_rate"],
        facts["center_freq"],
        [(first, length) for first, length in facts["gaps"]],
    )
