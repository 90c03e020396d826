"""The clock of both Linux carriers."""

import numpy as np
from numba import types

from firmware_bridge.compiling import c_function
from firmware_bridge.intrinsics import view

_CLOCK_MONOTONIC = 1
_clock_gettime = types.ExternalFunction("clock_gettime", types.int32(types.int32, types.intp))


@c_function("float64(intp)")
def clock(scratch: int) -> float:
    _clock_gettime(_CLOCK_MONOTONIC, scratch)
    timespec = view(scratch, 2, np.int64)
    return timespec[0] + 1e-9 * timespec[1]
