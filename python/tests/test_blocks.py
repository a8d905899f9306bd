"""Python functions as blocks, arrays out, and users' own waveforms."""

import os
import pickle
import signal
import time
import traceback

import numpy as np
import pandas as pd
import pytest

import fullframe

TUNING = {"sample_rate": 20e6, "center_freq": 5.8e9}
TARGET = {"range_m": 60, "velocity_mps": 170, "snr_db": -5}
SCENE = {"leakage": {"snr_db": 35}, "scatterer": [TARGET]}


@pytest.fixture(scope="module")
def run():
    return fullframe.simulate(SCENE, 12, active_subcarriers=200, **TUNING)


def sense(run, **options):
    return fullframe.sense(run.rx, run.tx, **run.numerology, **options)


def is_target(own):
    return abs(own.range_m - 60.5) < 1.5 and abs(own.velocity_mps - 170) < 5


def matched(frame):
    return {"filtered": frame.echo * frame.sent.conj()}


def detector(frame):
    power = frame.power
    is_peak = [power >= np.roll(power, step, axis) for step in (1, -1) for axis in (0, 1)]
    return {"cells": np.argwhere(np.all(is_peak, axis=0) & (power > 20 * frame.expected))}


@pytest.mark.parametrize(
    "blocks",
    [
        {"filter": matched},
        {"cfar": detector},
        {"filter": matched, "cfar": detector, "canceller": None},
    ],
)
def test_a_functions_results_go_on_to_the_estimator_and_the_tracker(run, blocks):
    own, usual = sense(run, blocks=blocks)[-1], sense(run)[-1]
    [found], [wanted] = (list(filter(is_target, frame.detections)) for frame in (own, usual))
    assert found.power_db == pytest.approx(wanted.power_db, abs=0.5)
    assert any(is_target(track) and track.id == found.track_id for track in own.tracks)


def test_an_added_function_sees_every_frame_and_its_arrays_stay_valid(run):
    kept = []
    frames = sense(
        run, maps=True, blocks={"after cfar": lambda frame: kept.append((frame.index, frame.power))}
    )
    assert [index for index, _ in kept] == list(range(12))
    assert all(np.array_equal(power, frames[index].map.power) for index, power in kept)


@pytest.mark.parametrize(
    ("blocks", "error", "says"),
    [
        ({"filter": lambda frame: {"filtered": frame.echo.T}}, ValueError, r"give \(32, 256\)"),
        ({"filter": lambda frame: frame.echo}, TypeError, "return a dict"),
        ({"filter": lambda frame: {"filtered": frame.echo * np.nan}}, ValueError, "NaN"),
        ({"filter": lambda frame: {}}, ValueError, "no 'filtered'"),
        ({"cfar": lambda frame: {"cells": [[200, 3]]}}, ValueError, "Doppler index first"),
        ({"cfar": lambda frame: {"cells": frame.power > 1}}, TypeError, "holds bool"),
        ({"cfar": 3}, TypeError, "give a function"),
        ({"cfra": detector}, ValueError, "did you mean `cfar`"),
        ({"sync": None}, ValueError, "sync"),
    ],
)
def test_a_mistake_is_named(run, blocks, error, says):
    with pytest.raises(error, match=says):
        sense(run, blocks=blocks)


def test_an_exception_arrives_with_its_traceback(run):
    def broken(frame):
        return {"cells": [[frame.index // 0, 0]]}

    with pytest.raises(ZeroDivisionError) as caught:
        sense(run, blocks={"cfar": broken})
    assert traceback.extract_tb(caught.tb)[-1].name == "broken"


def test_ctrl_c_ends_a_run_of_slow_functions(run):
    # A shell's background job ignores the signal, and Python then installs no handler.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    seen = []

    def slow(frame):
        seen.append(frame.index)
        if len(seen) == 1:
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.5)

    with pytest.raises(KeyboardInterrupt):
        sense(run, blocks={"after map": slow})
    assert len(seen) < 12


def test_a_sensor_takes_functions_and_a_flowgraph(run):
    options = {"blocks": {"cfar": detector}, "flowgraph": "paper-radio"}
    with fullframe.Sensor(**run.numerology, **options) as sensor:
        frames = sensor.push(run.rx, run.tx) + sensor.finish()
    assert frames == sense(run, **options)
    assert any(map(is_target, frames[-1].detections))


def test_the_channel_estimate_and_the_complex_map_hold_the_scene(run):
    frame = sense(run, keep=["csi", "complex_map", "power"])[-1]
    csi, values = frame.arrays["csi"], frame.arrays["complex_map"].values[0]
    assert list(csi.axes) == ["channel", "frequency_hz"] and np.count_nonzero(csi.values) == 200
    assert 20 * np.log10(abs(csi.values.sum()) / 200) == pytest.approx(35, abs=0.2)
    assert np.allclose(abs(values) ** 2, frame.arrays["power"].values, rtol=1e-3, atol=1e-9)


def test_a_users_own_waveform_is_sensed_by_correlation():
    # AFDM: QPSK on chirps.
    time_index = np.arange(512)
    symbols = 1j ** np.random.default_rng(1).integers(0, 4, (90, 512))
    tx = (np.fft.ifft(symbols) * np.exp(2j * np.pi * 3 / 1024 * time_index**2)).ravel()
    run = fullframe.simulate(SCENE, tx=tx, **TUNING)
    assert all(any(map(is_target, frame.detections)) for frame in sense(run))


def test_results_go_to_pandas_and_through_pickle(run):
    frames = sense(run, keep="csi", maps=True)
    table = pd.DataFrame(fullframe.columns(frames, "tracks"))
    assert len(table) == sum(len(frame.tracks) for frame in frames) > 0
    assert table[table.moving].velocity_mps.between(165, 175).all()
    copies, copied_run = pickle.loads(pickle.dumps((frames, run)))
    assert copies == frames == sense(copied_run)
    assert np.array_equal(copies[3].arrays["csi"].values, frames[3].arrays["csi"].values)
    design = fullframe.design(order=16, qos=0.98)
    assert pickle.loads(pickle.dumps(design)).figures == design.figures
