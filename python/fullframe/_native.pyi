from collections.abc import Callable, Sequence
from os import PathLike
from typing import TypeAlias, final

__all__ = [
    "Parts",
    "Sensor",
    "__version__",
    "check_design",
    "demodulate",
    "design",
    "range_doppler",
    "read",
    "roi_mmf",
    "sense",
    "simulate",
]
__version__: str

_Flags: TypeAlias = Sequence[tuple[str, str | None]]
_Packed: TypeAlias = tuple[bytearray, bool, list[tuple[str, bytearray]]]
_Edit: TypeAlias = tuple[str, bool, Callable[[Parts], object] | None]
_Settings: TypeAlias = tuple[_Flags, Sequence[str], Sequence[_Edit]]
_Report: TypeAlias = tuple[str, list[_Packed]]
_Shape: TypeAlias = tuple[int, int]

@final
class Parts:
    def array(self, name: str) -> _Packed: ...
    def facts(self) -> str: ...

@final
class Sensor:
    def __new__(cls, tx: bytes | None, settings: _Settings) -> Sensor: ...
    def push(self, rx: bytes, tx: bytes) -> list[_Report]: ...
    def finish(self) -> tuple[list[_Report], str]: ...
    def close(self) -> None: ...

def sense(rx: bytes, tx: bytes, settings: _Settings) -> list[_Report]: ...
def design(goals: str, shape: _Shape, active: int | None, unused: Sequence[int]) -> str: ...
def check_design(text: str) -> str: ...
def simulate(
    frames: int, sets: Sequence[tuple[str, str]]
) -> tuple[list[bytearray], bytearray, bytearray, str]: ...
def read(
    path: str | PathLike[str],
    options: tuple[str | None, int | None, str | None],
    start: int,
    count: int | None,
) -> tuple[bytearray, str]: ...
def demodulate(stream: bytes, shape: _Shape, prefixes: Sequence[int]) -> bytearray: ...
def roi_mmf(
    grids: tuple[bytes, bytes],
    shape: _Shape,
    regions: Sequence[tuple[int, ...]],
    scatterers: Sequence[tuple[float, ...]],
    options: tuple[float, float, int],
) -> bytearray: ...
def range_doppler(filtered: bytes, shape: _Shape, window: str) -> bytearray: ...
