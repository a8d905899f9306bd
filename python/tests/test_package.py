"""Tests of the installed wheel. FULLFRAME names the command that it is compared with."""

import dataclasses
import json
import os
import signal
import subprocess
import threading

import numpy as np
import pytest

import fullframe

TUNING = {"sample_rate": 20e6, "center_freq": 5.8e9}
TARGET = {"range_m": 60, "velocity_mps": 120, "snr_db": -5}
SCENE = {"leakage": {"snr_db": 35}, "scatterer": [TARGET]}


@pytest.fixture(scope="module")
def run():
    return fullframe.simulate(SCENE, 20, active_subcarriers=200, **TUNING)


def command(folder, arguments):
    call = [os.environ["FULLFRAME"], *arguments.split()]
    return subprocess.run(call, cwd=folder, check=True, capture_output=True, text=True).stdout


def replay(folder, rx, tx, flags=""):
    np.save(folder / "rx.npy", rx)
    np.save(folder / "tx.npy", tx)
    call = f"replay rx.npy --tx tx.npy --sample-rate 20M --center-freq 5.8G --json {flags}"
    return [json.loads(line) for line in command(folder, call).splitlines()]


def as_json(frames):
    def present(fields):
        return {
            key: value
            for key, value in fields
            if value is not None and key not in ("map", "arrays")
        }

    return [dataclasses.asdict(frame, dict_factory=present) for frame in frames]


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("", {"movers": False, "filter": None, "subcarriers": np.int64(256), "cp": [32, 32]}),
        (
            "--plain --roi 8,2,4,3 --roi -9,0,2,2",
            {"plain": True, "roi": [(8, 2, 4, 3), (-9, 0, 2, 2)]},
        ),
        ("--integrate 4 --set cfar.guard_q=3", {"integrate": 4, "set": {"cfar.guard_q": 3}}),
        ("--max-range 3000", {"max_range": 3000}),
    ],
)
def test_sense_gives_what_replay_gives(run, tmp_path, flags, keywords):
    frames = fullframe.sense(run.rx, run.tx, maps=True, **TUNING, **keywords)
    assert as_json(frames) == replay(tmp_path, run.rx, run.tx, f"{flags} --maps maps.npy")
    assert np.array_equal([frame.map.power for frame in frames], np.load(tmp_path / "maps.npy"))
    assert len(frames) >= 5


def test_the_target_is_found_where_the_scene_put_it_and_so_lies_on_the_map(run):
    frame = fullframe.sense(run.rx, run.tx, maps=True, **run.numerology)[0]
    found = frame.detections[1]
    assert (found.range_m, found.velocity_mps) == pytest.approx((60, 120), abs=3)
    moving = frame.map.power * (abs(frame.map.velocity_mps) > 1)[:, None]
    row, column = np.unravel_index(moving.argmax(), moving.shape)
    assert abs(frame.map.range_m[column] - 60) < 3.75
    assert abs(frame.map.velocity_mps[row] - 120) < 28


def test_any_width_order_and_strides_give_the_same(run):
    want = fullframe.sense(run.rx, run.tx, **TUNING)
    for form in (
        lambda x: x.astype(np.complex128),
        lambda x: x.astype(">c8"),
        lambda x: np.repeat(x, 3)[::3],
        lambda x: x[::-1].copy()[::-1],
        lambda x: x[:, None],
        lambda x: x[None, :],
    ):
        assert fullframe.sense(form(run.rx), form(run.tx), **TUNING) == want
    from_grid = fullframe.sense(run.rx, run.sent, tx_is_grid=True, **TUNING)
    assert from_grid[0].detections[1].range_m == pytest.approx(want[0].detections[1].range_m)


def test_a_stream_gives_the_same_however_it_is_cut(run):
    want, rng, got = fullframe.sense(run.rx, run.tx, **TUNING), np.random.default_rng(1), []
    cuts = (np.split(x, np.sort(rng.integers(len(x), size=30))) for x in (run.rx, run.tx))
    with fullframe.Sensor(**TUNING) as sensor:
        for rx, tx in zip(*cuts, strict=True):
            got += sensor.push(rx, tx)
        assert got + sensor.finish() == want
        assert sensor.summary["frames"] == len(want)
        with pytest.raises(ValueError, match="has ended"):
            sensor.push(run.rx)
    with fullframe.Sensor(run.tx, **TUNING) as sensor:
        assert sensor.push(run.rx) + sensor.finish() == want


def test_mistakes_raise_with_the_cause(run):
    grid = run.sent[0]
    for kind, words, call in [
        (ValueError, "--sample-rate", lambda: fullframe.sense(run.rx, run.tx)),
        (ValueError, "--filter", lambda: fullframe.sense(run.rx, run.tx, filtr="mf", **TUNING)),
        (ValueError, "--cp 32", lambda: fullframe.sense(run.rx, run.tx, cp=16, **TUNING)),
        (ValueError, "no samples", lambda: fullframe.sense([], run.tx, **TUNING)),
        (TypeError, "complex", lambda: fullframe.sense(run.rx.real, run.tx, **TUNING)),
        (ValueError, "tx_is_grid", lambda: fullframe.sense(run.rx, run.sent, **TUNING)),
        (ValueError, "shape", lambda: fullframe.sense(run.sent, run.tx, **TUNING)),
        (RuntimeError, "silent", lambda: fullframe.sense(0 * run.rx, run.tx, **TUNING)),
        (ValueError, "range_m", lambda: fullframe.simulate({"scatterer": [{"rang_m": 1}]})),
        (ValueError, "memory", lambda: fullframe.simulate(SCENE, 10**14)),
        (ValueError, "qoss", lambda: fullframe.design(qoss=0.9)),
        (ValueError, "version", lambda: fullframe.Design("{}")),
        (ValueError, "absent.cf32", lambda: fullframe.read("absent.cf32")),
        (ValueError, "one shape", lambda: fullframe.roi_mmf(grid, grid[1:], [(8, 2, 4, 3)])),
        (ValueError, "list of", lambda: fullframe.roi_mmf(grid, grid, (8, 2, 4, 3))),
        (ValueError, "subcarriers", lambda: fullframe.demodulate(run.rx, subcarriers=0)),
    ]:
        with pytest.raises(kind, match=words):
            call()


def test_warnings_reach_the_logger(run, caplog):
    rx = run.rx.copy()
    rx[100_000] = np.nan
    assert 10 not in [frame.frame for frame in fullframe.sense(rx, run.tx, **TUNING)]
    assert "their frames are dropped" in caplog.text


def test_another_thread_runs_meanwhile_and_ctrl_c_is_answered(run, tmp_path):
    """The call reads its design from a named pipe, and so waits for the other thread."""
    # A shell starts a background job with the signal ignored, and the test would then hang.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.mkfifo(tmp_path / "design.json")
    interrupted = threading.Event()

    def interrupt():
        with open(tmp_path / "design.json", "wb"):
            os.kill(os.getpid(), signal.SIGINT)
            interrupted.wait()

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        fullframe.sense(run.rx, run.tx, design=tmp_path / "design.json", **TUNING)
    interrupted.set()


def test_the_designer_is_the_commands(tmp_path):
    keywords = {"subcarriers": 64, "symbols": 16, "active_subcarriers": 52, "order": 8}
    design = fullframe.design(**keywords, qos=0.7, roi=[(5, 2, 2, 1)])
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in keywords.items())
    command(tmp_path, f"design {flags} --qos 0.7 --roi 5,2,2,1 --output theirs.json")
    theirs = fullframe.Design.load(tmp_path / "theirs.json")
    assert np.array_equal(design.constellation, theirs.constellation)
    assert np.array_equal(design.pilot_mask, theirs.pilot_mask)
    assert (design.gamma, design.figures) == (theirs.gamma, theirs.figures)
    with pytest.raises(FileExistsError):
        design.save(tmp_path / "theirs.json")
    design.save(tmp_path / "ours.json")
    command(tmp_path, "design --inspect ours.json")
    assert fullframe.simulate(SCENE, design=design, **TUNING).sent.shape == (1, 16, 64)


def test_recordings_are_read(tmp_path):
    command(tmp_path, "run paper --frames 3 --record take")
    take = fullframe.read(tmp_path / "take.sigmf-meta", start=5, count=1000)
    stored = np.fromfile(tmp_path / "take.sigmf-data", np.complex64).reshape(-1, 2).T
    assert np.array_equal(take.samples, stored[:, 5:1005])
    assert (take.sample_rate, take.center_freq, take.gaps) == (50e6, 28e9, [])
    np.array([16384, -32768, 0, 8192], "<i2").tofile(tmp_path / "raw.dat")
    assert fullframe.read(tmp_path / "raw.dat", format="ci16").samples.tolist() == [0.5 - 1j, 0.25j]
    assert fullframe.read(tmp_path / "raw.dat", format="ci16", start=9).samples.shape == (0,)


def test_demodulation_and_the_map_are_plain_ffts(run):
    symbols = run.rx[: len(run.tx)].reshape(20, 32, 288)[..., 32:]
    grids = np.fft.fftshift(np.fft.fft(symbols, norm="ortho"), axes=-1)
    assert np.allclose(fullframe.demodulate(run.rx), grids, atol=1e-3)
    assert np.allclose(fullframe.demodulate(run.tx), run.sent, atol=1e-5)
    power = abs(np.fft.fftshift(np.fft.ifft2(grids), axes=(1, 2))) ** 2
    assert np.allclose(fullframe.range_doppler(grids), power, rtol=1e-3, atol=1e-5)


def test_the_roi_mmf_is_the_solution_of_the_papers_problem():
    rng, (m, n), weight = np.random.default_rng(2), (16, 64), 0.1
    levels = np.array([-3, -1, 1, 3])
    x = rng.choice(levels, (m, n)) + 1j * rng.choice(levels, (m, n))
    x /= np.sqrt(np.mean(abs(x) ** 2))
    y = 1000 * x + rng.normal(size=(m, n)) + 1j * rng.normal(size=(m, n))
    rows, columns = np.mgrid[:m, :n]
    cells = [(q, k) for q in range(7, 14) for k in range(2, 5)]
    shifted = np.array(
        [x * np.exp(2j * np.pi * (q * columns / n + k * rows / m)) for q, k in cells]
    )
    a = shifted.reshape(len(cells), -1).T
    h = np.linalg.solve(weight * np.eye(m * n) + a @ a.conj().T, x.ravel())
    want = (h.conj() * y.ravel() * m * n / np.vdot(h, x.ravel())).reshape(m, n)
    got = fullframe.roi_mmf(x, y, [(10, 3, 3, 1)], leakage_margin_db=40)
    matched = x.conj() * y
    assert np.linalg.norm(got - want) < 1e-3 * np.linalg.norm(matched - want)
