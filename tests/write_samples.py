#!/usr/bin/env python3
"""Writes the HDF5, MATLAB 7.3 and GNU Radio samples in tests/data with those formats' libraries.

    write_samples.py hdf5|gnuradio FOLDER

Needs h5py for the one, and GNU Radio for the other.
"""

import sys
from pathlib import Path

import numpy as np

RAMPS = ((np.arange(40)[:, None] - 1j * np.arange(3)) / 64).astype(np.complex64)


def write_hdf5(folder):
    import h5py

    with h5py.File(folder / "samples.h5", "w", libver="latest") as file:
        file["plain"] = RAMPS[:, 0]
        file["note"] = "text"
        options = {"chunks": (16, 2), "compression": "gzip", "shuffle": True}
        file.create_dataset("radio/chunked", data=RAMPS.astype(">c16"), **options)
        file["radio/pairs"] = (RAMPS[:, :1].copy().view(np.float32) * 32768).astype(np.int16)
        file["radio/loop"] = file["radio"]

    # MATLAB's layout: a header in the user block, the axes reversed, and its own part names.
    path = folder / "samples-7.3.mat"
    parts = RAMPS.T.copy().view([("real", "<f4"), ("imag", "<f4")])
    with h5py.File(path, "w", userblock_size=512) as file:
        file["column"] = parts[:1]
        file.create_dataset("columns", data=parts, chunks=(1, 30), compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(124) + b"\0\2IM")


def write_gnuradio(folder):
    import pmt
    from gnuradio import blocks, gr

    def tag(offset, key, value):
        return gr.tag_utils.python_to_tag((offset, pmt.intern(key), value, pmt.PMT_F))

    def time(fraction):
        return pmt.make_tuple(pmt.from_uint64(1_700_000_000), pmt.from_double(fraction))

    # Five samples are lost after the first twenty, and the radio is retuned ten later.
    tags = [
        tag(0, "rx_time", time(0.5)),
        tag(0, "rx_rate", pmt.from_double(1e6)),
        tag(0, "rx_freq", pmt.from_double(1e8)),
        tag(20, "rx_time", time(0.500025)),
        tag(30, "rx_freq", pmt.from_double(2e8)),
    ]
    # Nothing is lost here, and a tag of another kind ends a segment.
    whole = [*tags[:2], tag(7, "burst", pmt.PMT_T), tag(20, "rx_time", time(0.50002))]
    files = (
        ("inline.meta", False, tags),
        ("detached.meta", True, tags),
        ("tagged.meta", False, whole),
    )
    for name, detached, own in files:
        graph = gr.top_block()
        source = blocks.vector_source_c(RAMPS[:, 0].tolist(), tags=own)
        kind = blocks.GR_FILE_FLOAT
        sink = blocks.file_meta_sink(
            8, str(folder / name), 1, 1, kind, True, 12, pmt.make_dict(), detached
        )
        graph.connect(source, sink)
        graph.run()
        sink.close()


if __name__ == "__main__":
    {"hdf5": write_hdf5, "gnuradio": write_gnuradio}[sys.argv[1]](Path(sys.argv[2]))
