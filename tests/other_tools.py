#!/usr/bin/env python3
"""Checks fullframe's files against other tools, in both directions.

    other_tools.py BINARY [--schema sigmf-schema.json]

Needs: pip install numpy scipy h5py sigmf jsonschema
"""

import argparse
import gzip
import json
import lzma
import shutil
import subprocess
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path
from typing import Any

import h5py  # type: ignore[import-untyped]
import jsonschema  # type: ignore[import-untyped]
import numpy as np
import scipy.io  # type: ignore[import-untyped]
import sigmf  # type: ignore[import-untyped]
from numpy.typing import NDArray

RATE = 50_000_000
TUNING = f"--sample-rate {RATE} --center-freq 28e9"
SHAPE = (4, 32, 256)
CP = 32

Samples = NDArray[np.complex64]


def call(binary: Path, args: str) -> str:
    done = subprocess.run([binary, *args.split()], capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "WARN" not in done.stderr, f"{args}\n{done.stderr}"
    return done.stdout


def validated(stem: str, schema: dict[str, Any]) -> Samples:
    """The samples of a recording, as the `sigmf` package reads them."""
    jsonschema.validate(json.loads(Path(f"{stem}.sigmf-meta").read_text()), schema)
    with warnings.catch_warnings():
        # The validator only warns of an extension that is not declared.
        warnings.simplefilter("error")
        recording = sigmf.fromfile(f"{stem}.sigmf-meta")
        recording.validate()
    assert recording.get_global_field("core:sample_rate") == RATE
    return np.asarray(recording.read_samples(), np.complex64)


def grid_of(tx: Samples) -> NDArray[np.complex128]:
    symbols = tx.reshape(*SHAPE[:2], -1)[..., CP:].astype(np.complex128)
    return np.fft.fftshift(np.fft.fft(symbols, norm="ortho"), -1)


def check_written(binary: Path, schema: dict[str, Any]) -> Samples:
    """Validates fresh recordings, and returns the ci16 one's samples: RX and TX as columns."""
    run = f"run paper --frames {SHAPE[0]} --quiet --record"
    call(binary, f"{run} wide --maps maps.npy")
    call(binary, f"{run} small --record-format ci16")
    call(binary, "convert small converted")
    wide, small, converted = (validated(stem, schema) for stem in ("wide", "small", "converted"))
    assert np.load("maps.npy").shape == SHAPE
    assert np.array_equal(small, converted)

    fields = json.loads(Path("small.sigmf-meta").read_text())["global"]
    assert np.abs(small - wide / fields["fullframe:full_scales"]).max() < 2**-15
    # The stored design describes what was sent.
    design, grid = fields["fullframe:design"], grid_of(wide[:, 1])
    pilots = np.array([[cell == "1" for cell in row] for row in design["pilot_mask"]])
    pilot_power = np.abs(grid[:, pilots]) ** 2
    assert np.allclose(pilot_power * pilots.mean(), design["gamma"], atol=1e-4)
    return small


def write_forms(both: Samples) -> list[str]:
    """Saves the samples with other tools, and returns the arguments that replay each form."""
    rx, tx = np.ascontiguousarray(both.T)
    pairs = (rx.view(np.float32).reshape(-1, 2) * 32768).astype(np.int16)
    rx.tofile("rx.cf32")
    tx.tofile("tx.cf32")
    pairs.tofile("rx.sc16")
    np.save("rx.npy", rx.astype(">c16"))
    np.save("pairs.npy", np.asfortranarray(pairs))
    np.save("both.npy", both)
    scipy.io.wavfile.write("short.wav", RATE, pairs)
    scipy.io.wavfile.write("float.wav", RATE, (pairs / 32768).astype(np.float32))
    scipy.io.savemat("rx.mat", {"samples": rx, "fs": RATE, "note": "text", "s": {"a": 1}})
    scipy.io.savemat("both.mat", {"rx": rx, "tx": tx.astype(complex)}, do_compression=True)
    np.savez("both.npz", rx=rx, tx=tx, note="text", settings=np.zeros(2, "f4,i2"))
    np.savez_compressed("rx.npz", samples=rx, rate=RATE)
    np.save("rows.npy", np.stack([rx, tx, rx]))
    both.tofile("both.cf32")
    with h5py.File("both.h5", "w") as file:
        file["rx"] = rx
        file.create_dataset("lzf", data=rx, compression="lzf", shuffle=True)
        file.create_dataset("sent/tx", data=tx.astype(complex), compression="gzip", shuffle=True)

    both.tofile("pair.sigmf-data")
    fields = {"core:datatype": "cf32_le", "core:num_channels": 2, "core:sample_rate": RATE}
    recording = sigmf.SigMFFile(data_file="pair.sigmf-data", global_info=fields)
    recording.add_capture(0, {"core:frequency": 28e9})
    recording.tofile("pair")
    recording.archive("packed.sigmf")
    Path("packed.sigmf.gz").write_bytes(gzip.compress(Path("packed.sigmf").read_bytes()))
    Path("packed.sigmf.xz").write_bytes(lzma.compress(Path("packed.sigmf").read_bytes()))
    shutil.unpack_archive("packed.sigmf", "unpacked", "tar")
    shutil.make_archive("packed.sigmf", "zip", "unpacked")

    single = ["rx.cf32", "rx.sc16", "rx.npy", "pairs.npy", "short.wav", "float.wav", "rx.mat"]
    double = ["both.npy", "pair", *(f"packed.sigmf{end}" for end in ("", ".gz", ".xz", ".zip"))]
    return [
        *(f"{name} --tx tx.cf32" for name in single),
        *(f"{name} --tx-channel 1" for name in double),
        "both.mat --variable rx --tx-variable tx",
        "both.npz --variable rx --tx-variable tx",
        "both.h5 --variable rx --tx-variable sent/tx",
        "both.h5 --variable lzf --tx-variable sent/tx",
        "rx.npz --tx tx.cf32",
        "rows.npy --rx-channel 2 --tx-channel 1",
        "both.cf32 --channels 2 --tx-channel 1",
    ]


def check_read(binary: Path, both: Samples) -> None:
    def replay(form: str) -> str:
        return call(binary, f"replay {form} {TUNING} --delay 0 --backoff 0 --json")

    def ranges(lines: str) -> list[float]:
        found = [json.loads(line)["detections"] for line in lines.splitlines()]
        return [detection["range_m"] for frame in found for detection in frame]

    first, *others = write_forms(both)
    expected = replay(first)
    assert len(ranges(expected)) >= SHAPE[0]
    for form in others:
        assert replay(form) == expected, form

    grid = grid_of(both[:, 1])
    np.save("grid.npy", grid)
    scipy.io.savemat("grid.mat", {"X": grid.T})
    for name in "grid.npy", "grid.mat":
        assert np.allclose(ranges(replay(f"rx.cf32 --tx {name}")), ranges(expected), atol=1e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--schema", type=Path, help="by default, the one in the sigmf package")
    args = parser.parse_args()
    binary = args.binary.resolve()
    schema = json.loads(args.schema.read_text()) if args.schema else sigmf.schema.get_schema()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        check_read(binary, check_written(binary, schema))
    print("other tools agree")


if __name__ == "__main__":
    main()
