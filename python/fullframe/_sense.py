"""The chain of `fullframe replay`, on whole arrays and on a stream."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import complex_array, packed, vector
from ._flags import design_on_disk, flags

# A stream is handed over in pieces of this many samples, between which Ctrl-C is answered.
PIECE = 1 << 17


@dataclass(frozen=True)
class Detection:
    """One peak. The azimuth, x and y need several receive channels."""

    range_m: float
    velocity_mps: float
    power_db: float
    snr_db: float
    azimuth_deg: float | None = None
    x_m: float | None = None
    y_m: float | None = None
    track_id: int | None = None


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


def as_frames(reports: Iterable["_native._Report"]) -> list[Frame]:
    frames = []
    for line, cells in reports:
        fields = json.loads(line)
        fields["detections"] = [Detection(**found) for found in fields["detections"]]
        if "tracks" in fields:
            fields["tracks"] = [Track(**track) for track in fields["tracks"]]
        if cells is not None:
            values, columns, range_cell_m, velocity_cell_mps = cells
            power = np.frombuffer(values, np.float32).reshape(-1, columns)
            k, q = (np.arange(size, dtype=np.float64) - size // 2 for size in power.shape)
            fields["map"] = Map(power, q * range_cell_m, k * velocity_cell_mps)
        frames.append(Frame(**fields))
    return frames


def received(rx: ArrayLike, channels: int | None) -> NDArray[Any]:
    """RX with a column for each channel. Unless their number is given, they are the short axis."""
    array = complex_array(rx, "rx")
    if array.ndim == 2 and channels in (None, *array.shape):
        return array.T if array.shape[0] == (channels or min(array.shape)) else array
    if array.ndim == 1 and array.size % (channels or 1) == 0:
        return array.reshape(-1, channels or 1)
    raise ValueError(
        f"rx has the shape {array.shape}; give [channels, samples], and say how many with "
        f"`channels`, which is {channels}"
    )


def sent(tx: ArrayLike, is_grid: bool) -> NDArray[Any]:
    array = complex_array(tx, "tx")
    if not is_grid and sum(length > 1 for length in array.shape) > 1:
        raise ValueError(
            f"tx has the shape {array.shape}; give one stream of samples, or tx_is_grid=True for "
            "symbols of shape [..., subcarriers]"
        )
    return array.reshape(-1) if is_grid else vector(array, "tx")


def sense(rx: ArrayLike, tx: ArrayLike, *, maps: bool = False, **options: Any) -> list[Frame]:
    """Senses on what was received and what was sent, and gives one Frame for each frame or dwell.

    The options are the flags of `fullframe replay`, with `_` for `-`, and the results are those of
    its `--json`. `rx` is a complex vector, or a matrix with a row or a column for each element of
    a line array. With `maps`, each Frame holds its map.

    >>> sense(rx, tx, subcarriers=256, symbols=32, cp=32, sample_rate=20e6, center_freq=5.8e9)
    """
    columns = received(rx, options.get("channels"))
    options["channels"] = max(columns.shape[1], 1)
    streams = packed(columns), packed(sent(tx, bool(options.get("tx_is_grid"))))
    with design_on_disk(options) as keywords:
        return as_frames(_native.sense(*streams, flags(keywords), maps))


class Sensor:
    """As `sense`, for samples that come in pieces of any length.

    Give `tx` here if all of it is known, with `loop_tx=True` if the radio repeats it. Otherwise
    push it beside RX. Several channels need `channels=N`.

    >>> with Sensor(sample_rate=20e6, center_freq=5.8e9) as sensor:
    ...     for rx, tx in pieces:
    ...         frames += sensor.push(rx, tx)
    ...     frames += sensor.finish()
    """

    summary: dict[str, Any] | None
    """What `--summary` gives, once `finish` has returned."""

    def __init__(self, tx: ArrayLike | None = None, *, maps: bool = False, **options: Any) -> None:
        self._channels: int = options.get("channels") or 1
        self._is_grid = bool(options.get("tx_is_grid"))
        self.summary = None
        known = None if tx is None else packed(sent(tx, self._is_grid))
        with design_on_disk(options) as keywords:
            self._native = _native.Sensor(known, flags(keywords), maps)

    def push(self, rx: ArrayLike, tx: ArrayLike = ()) -> list[Frame]:
        """Takes the next samples, and gives the frames that are ready, which are earlier ones.

        The two may differ in length, and NaN stands for a lost sample.
        """
        streams, frames = (received(rx, self._channels), sent(tx, self._is_grid)), []
        for start in range(0, max(1, *map(len, streams)), PIECE):
            pieces = (packed(stream[start : start + PIECE]) for stream in streams)
            frames += as_frames(self._native.push(*pieces))
        return frames

    def finish(self) -> list[Frame]:
        """Ends the stream, and gives the remaining frames."""
        reports, summary = self._native.finish()
        self.summary = json.loads(summary)
        return as_frames(reports)

    def __enter__(self) -> "Sensor":
        return self

    def __exit__(self, *_: object) -> None:
        self._native.close()
