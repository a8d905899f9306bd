"""The chain of `fullframe replay`, on whole arrays and on a stream."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import complex_array, packed, vector
from ._blocks import Blocks, Function
from ._flags import design_on_disk, flags
from ._results import Frame, as_frames

# A stream is handed over in pieces of this many samples, between which Ctrl-C is answered.
PIECE = 1 << 17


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


def names(keep: str | Sequence[str]) -> list[str]:
    return [keep] if isinstance(keep, str) else list(keep)


def sense(
    rx: ArrayLike,
    tx: ArrayLike,
    *,
    maps: bool = False,
    keep: str | Sequence[str] = (),
    blocks: Mapping[str, Function | None] | None = None,
    **options: Any,
) -> list[Frame]:
    """Senses on what was received and what was sent, and gives one Frame for each frame or dwell.

    The options are the flags of `fullframe replay`, with `_` for `-`, and the results are those of
    its `--json`. `rx` is a complex vector, or a matrix with a row or a column for each element of
    a line array. With `maps`, each Frame holds its map, and with `keep` the named `arrays`, such as
    "csi" or "complex_map".

    `blocks` puts a function in the place of a block, or with None takes the block out. A key such
    as "after cfar" adds one. A function gets the frame's `Parts`, and returns a dict of those that
    it gives.

    >>> sense(rx, tx, subcarriers=256, symbols=32, cp=32, sample_rate=20e6, center_freq=5.8e9)
    """
    columns = received(rx, options.get("channels"))
    options["channels"] = max(columns.shape[1], 1)
    streams = packed(columns), packed(sent(tx, bool(options.get("tx_is_grid"))))
    kept, functions = names(keep), Blocks(blocks)
    with design_on_disk(options) as keywords, functions.running():
        settings = flags(keywords), kept + ["power"] * maps, functions.native
        return as_frames(_native.sense(*streams, settings), kept)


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

    def __init__(
        self,
        tx: ArrayLike | None = None,
        *,
        maps: bool = False,
        keep: str | Sequence[str] = (),
        blocks: Mapping[str, Function | None] | None = None,
        **options: Any,
    ) -> None:
        self._channels: int = options.get("channels") or 1
        self._is_grid = bool(options.get("tx_is_grid"))
        self._kept, self._functions = names(keep), Blocks(blocks)
        self.summary = None
        known = None if tx is None else packed(sent(tx, self._is_grid))
        with design_on_disk(options) as keywords:
            settings = flags(keywords), self._kept + ["power"] * maps, self._functions.native
            self._native = _native.Sensor(known, settings)

    def push(self, rx: ArrayLike, tx: ArrayLike = ()) -> list[Frame]:
        """Takes the next samples, and gives the frames that are ready, which are earlier ones.

        The two may differ in length, and NaN stands for a lost sample.
        """
        streams, frames = (received(rx, self._channels), sent(tx, self._is_grid)), []
        for start in range(0, max(1, *map(len, streams)), PIECE):
            pieces = (packed(stream[start : start + PIECE]) for stream in streams)
            with self._functions.running():
                frames += as_frames(self._native.push(*pieces), self._kept)
        return frames

    def finish(self) -> list[Frame]:
        """Ends the stream, and gives the remaining frames."""
        with self._functions.running():
            reports, summary = self._native.finish()
        self.summary = json.loads(summary)
        return as_frames(reports, self._kept)

    def __enter__(self) -> "Sensor":
        return self

    def __exit__(self, *_: object) -> None:
        self._native.close()
