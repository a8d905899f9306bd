"""Python functions as blocks of the chain."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import complex_array, packed
from ._results import Detection, Map, Track, as_array

# The parts that are tables of real numbers, and their columns.
TABLES = {
    "cells": ("Doppler index", "range index"),
    "regions": ("q", "k", "half_q", "half_k"),
    "tracks": ("id", "range_m", "velocity_mps"),
}
# What a function must give in the place of each block.
NEEDED = {
    "reference": "sent",
    "demodulator": "echo",
    "filter": "filtered",
    "map": "complex_map",
    "cfar": "cells",
    "tracker": "tracks",
}
AFTER = "after "


class Parts:
    """A frame as a function sees it. Each array is a copy, which stays valid.

    The arrays are `tx`, `rx`, `sent`, `echo`, `filtered`, `csi`, `moving_csi`, `power`,
    `complex_map`, `expected` and `moving_power`. With one receive channel they have no axis for it.
    """

    def __init__(self, native: _native.Parts) -> None:
        self._native = native

    def __getattr__(self, name: str) -> NDArray[Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        array = as_array(self._native.array(name))
        values = array.values[0] if len(array.axes.get("channel", ())) == 1 else array.values
        setattr(self, name, values)
        return values

    @cached_property
    def _facts(self) -> dict[str, Any]:
        return dict(json.loads(self._native.facts()))

    @property
    def index(self) -> int:
        """The frame's index. It jumps over dropped frames."""
        return int(self._facts["frame"])

    @property
    def time_s(self) -> float:
        """When it began to be sent."""
        return float(self._facts["time_s"])

    @property
    def advance_samples(self) -> float:
        """How many samples before range zero `rx` starts."""
        return float(self._facts["advance_samples"])

    @cached_property
    def map(self) -> Map:
        """The map's power with its axes. With several receive channels it is their mean."""
        array = as_array(self._native.array("power"))
        return Map(array.values, **array.axes)

    @property
    def cells(self) -> NDArray[np.float64]:
        """The detections as rows of [Doppler index, range index], which need not be whole."""
        return np.array(self._facts["cells"], np.float64).reshape(-1, 2)

    @property
    def regions(self) -> NDArray[np.int64]:
        """The regions of interest, as rows of [q, k, half_q, half_k]."""
        return np.array(self._facts["regions"], np.int64).reshape(-1, 4)

    @property
    def detections(self) -> list[Detection]:
        """The detections so far."""
        return [Detection(**own) for own in self._facts["detections"]]

    @property
    def tracks(self) -> list[Track]:
        """The tracks so far."""
        return [Track(**own) for own in self._facts["tracks"]]

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        channels, symbols, subcarriers, samples = self._facts["sizes"]
        grid, each = (symbols, subcarriers), (channels,) if channels > 1 else ()
        shapes = {"tx": (samples,), "rx": (*each, samples), "sent": grid}
        return shapes | dict.fromkeys(("echo", "filtered", "complex_map"), (*each, *grid))


Function: TypeAlias = Callable[[Parts], Mapping[str, ArrayLike] | None]
Given: TypeAlias = tuple[list[tuple[str, bytes]], list[tuple[str, list[list[float]]]]]


def table(name: str, values: ArrayLike, shapes: Mapping[str, tuple[int, ...]]) -> list[list[float]]:
    rows, names = np.asarray(values), TABLES[name]
    if rows.size == 0:
        return []
    if rows.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` holds {rows.dtype}; give rows of [{', '.join(names)}]")
    if rows.ndim != 2 or rows.shape[1] != len(names) or not np.isfinite(rows).all():
        raise ValueError(
            f"`{name}` has the shape {rows.shape}; give rows of finite [{', '.join(names)}]"
        )
    if name == "cells" and ((rows <= -1) | (rows >= shapes["sent"])).any():
        raise ValueError(
            f"`cells` has a row that is off the map of {shapes['sent']}; "
            "give the Doppler index first, and count both from 0"
        )
    return list(rows.astype(float).tolist())


def checked(given: object, parts: Parts, needed: str | None) -> Given:
    """What a function returned, in the form that the native module takes."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        example = f"{{{needed or 'echo'!r}: ...}}"
        raise TypeError(f"it returned {type(given).__name__}; return a dict such as {example}")
    shapes = parts._shapes()
    for name in given:
        if name not in shapes and name not in TABLES:
            raise ValueError(f"it returned {name!r}; choose from {', '.join([*shapes, *TABLES])}")
    if needed is not None and needed not in given:
        raise ValueError(f"it returned no {needed!r}, which later blocks need")
    arrays = [(name, complex_array(given[name], f"`{name}`")) for name in shapes if name in given]
    for name, array in arrays:
        if array.shape != shapes[name]:
            raise ValueError(f"`{name}` has the shape {array.shape}; give {shapes[name]}")
    tables = [(name, table(name, given[name], shapes)) for name in TABLES if name in given]
    return [(name, packed(array)) for name, array in arrays], tables


class Blocks:
    """The `blocks` of one run. It keeps an exception of a function for the caller's thread."""

    def __init__(self, blocks: Mapping[str, Function | None] | None) -> None:
        self._raised: list[BaseException] = []
        self.native = [self._edit(*own) for own in (blocks or {}).items()]

    def _edit(self, key: str, function: Function | None) -> "_native._Edit":
        name, is_added, raised = key.removeprefix(AFTER), key.startswith(AFTER), self._raised
        if function is None and not is_added:
            return name, False, None
        if not callable(function):
            raise TypeError(f"blocks[{key!r}] is {type(function).__name__}; give a function")

        def call(native: _native.Parts) -> Given:
            try:
                parts = Parts(native)
                given = function(parts)
                try:
                    return checked(given, parts, NEEDED.get(key))
                except (TypeError, ValueError) as error:
                    raise type(error)(f"blocks[{key!r}]: {error}") from None
            except BaseException as error:
                raised.append(error)
                raise

        return name, is_added, call

    @contextmanager
    def running(self) -> Iterator[None]:
        """Raises a function's own exception in the place of the run's failure."""
        try:
            yield
        except (RuntimeError, ValueError):
            if self._raised:
                raise self._raised[0] from self._raised[0].__cause__
            raise
