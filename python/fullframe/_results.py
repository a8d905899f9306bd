"""What the chain gives: frames, their arrays, and their detections and tracks as columns."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from . import _native


@dataclass(frozen=True, eq=False)
class Array:
    """One part of a frame. `axes` has the name and the coordinates of each axis, in order."""

    values: NDArray[Any]
    axes: dict[str, NDArray[np.float64]]


def as_array(packed: "_native._Packed") -> Array:
    values, is_complex, coordinates = packed
    axes = {name: np.frombuffer(own, np.float64) for name, own in coordinates}
    flat = np.frombuffer(values, np.complex64 if is_complex else np.float32)
    return Array(flat.reshape([len(own) for own in axes.values()]), axes)


@dataclass(frozen=True)
class Detection:
    """One peak. The azimuth, x and y need several calibrated receive channels."""

    range_m: float
    velocity_mps: float
    power_db: float
    snr_db: float
    azimuth_deg: float | None = None
    x_m: float | None = None
    y_m: float | None = None
    track_id: int | None = None
    phase_deg: float | None = None


@dataclass(frozen=True)
class Track:
    """An object. It is `coasting` if this frame had no detection for it. A wall is not `moving`."""

    id: int
    range_m: float
    velocity_mps: float
    power_db: float
    snr_db: float
    coasting: bool
    azimuth_deg: float | None = None
    x_m: float | None = None
    y_m: float | None = None
    vx_mps: float | None = None
    vy_mps: float | None = None
    acceleration_mps2: float = 0.0
    range_spread_m: float = 0.0
    velocity_spread_mps: float = 0.0
    moving: bool = True


@dataclass(frozen=True, eq=False)
class Map:
    """A range-Doppler map: `power[i, j]` lies at `velocity_mps[i]` and `range_m[j]`."""

    power: NDArray[np.float32]
    range_m: NDArray[np.float64]
    velocity_mps: NDArray[np.float64]


@dataclass(frozen=True)
class Frame:
    """One line of `--json`. `frame` is its index, which jumps over dropped frames."""

    frame: int
    time_s: float
    delay_samples: float
    detections: list[Detection]
    tracks: list[Track] | None = None
    used_share: float | None = None
    map: Map | None = field(default=None, compare=False, repr=False)
    arrays: dict[str, Array] = field(default_factory=dict, compare=False, repr=False)
    """What `keep` asked for, by name."""


def as_frames(reports: Iterable["_native._Report"], kept: Sequence[str]) -> list[Frame]:
    """`kept` names the reports' arrays. One more, at the end, is the map."""
    frames = []
    for line, packed in reports:
        own, arrays = json.loads(line), [as_array(array) for array in packed]
        own["detections"] = [Detection(**found) for found in own["detections"]]
        if "tracks" in own:
            own["tracks"] = [Track(**track) for track in own["tracks"]]
        if len(arrays) > len(kept):
            own["map"] = Map(arrays[-1].values, **arrays[-1].axes)
        frames.append(Frame(**own, arrays=dict(zip(kept, arrays, strict=False))))
    return frames


def columns(
    frames: Iterable[Frame], kind: Literal["detections", "tracks"] = "detections"
) -> dict[str, NDArray[Any]]:
    """The detections or the tracks of all frames, as columns for `pandas.DataFrame`.

    Each row has its frame's `frame` and `time_s`. What is not known is NaN.
    """
    if kind not in ("detections", "tracks"):
        raise ValueError(f"`kind` is {kind!r}; use 'detections' or 'tracks'")
    rows = [(frame, own) for frame in frames for own in getattr(frame, kind) or ()]
    table: dict[str, NDArray[Any]] = {
        "frame": np.array([frame.frame for frame, _ in rows], np.int64),
        "time_s": np.array([frame.time_s for frame, _ in rows], np.float64),
    }
    for column in fields(Detection if kind == "detections" else Track):
        dtype: Any = column.type if column.type in (int, bool) else np.float64
        table[column.name] = np.array([getattr(own, column.name) for _, own in rows], dtype)
    return table
