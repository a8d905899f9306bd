"""Times pyAPRiL's passive radar chain on the dwells of rx.cf32 and tx.cf32.

It needs `pip install pyapril scipy`.
It prints the CPU seconds for each second of signal, and the last dwell's strongest mover.
"""

import json
import time

import numpy as np
from pyapril.caCfar import CA_CFAR
from pyapril.clutterCancellation import Wiener_SMI_MRE
from pyapril.detector import cc_detector_ons

RATE_HZ, CARRIER_HZ, LIGHT = 64e6 / 7, 600e6, 299_792_458
DWELL, DWELLS = 32 * 32 * 2304, 2
# The taps reach the scene's farthest static echo, and the map 12 km and 250 m/s.
TAPS, RANGE_CELLS, MAX_DOPPLER_HZ = 512, 768, 1000


def main() -> None:
    streams = [np.fromfile(f"{name}.cf32", np.complex64, DWELLS * DWELL) for name in ("tx", "rx")]
    began = time.process_time()
    for sent, received in zip(*(stream.reshape(DWELLS, DWELL) for stream in streams), strict=True):
        cancelled, _ = Wiener_SMI_MRE(sent, received, TAPS)
        values = cc_detector_ons(sent, cancelled, RATE_HZ, MAX_DOPPLER_HZ, RANGE_CELLS)
        hits, _ = CA_CFAR([10, 4, 2, 1], 14, values.shape)(values)
    cpu_s = time.process_time() - began
    row, column = np.unravel_index(np.argmax(abs(values) * hits), values.shape)
    doppler_hz = (row / (len(values) - 1) * 2 - 1) * MAX_DOPPLER_HZ
    result = {
        "cpu": cpu_s * RATE_HZ / (DWELLS * DWELL),
        "range_m": float(column * LIGHT / RATE_HZ / 2),
        "speed_mps": float(abs(doppler_hz) * LIGHT / CARRIER_HZ / 2),
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
