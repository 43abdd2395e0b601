"""A core's greatest rate of arithmetic, from a loop of fused multiply-adds in registers."""

import numba
import numpy as np
from numba.extending import intrinsic

from gym_bistable import Chain
from gym_bistable.physics.dynamics.symbols import Machine

OPERATIONS = 4e9  # in float64, for each job. The same instructions do twice as many in float32.
_VECTORS = 12  # independent ones, which hide each instruction's latency


def _multiply_adds(width):
    def generate(context, builder, signature, args):
        handle, values, rounds = zip(signature.args, args, strict=True)
        code = Machine(context, builder, width, handle, args[2].type(0))
        start = code.load(values, _VECTORS)
        code.store(values, code.repeat(rounds, lambda rows: [x * 0.5 + 0.25 for x in rows], start))

    loop = intrinsic(lambda _, a, b, c: (numba.void(a, b, c), generate))
    run = numba.njit(lambda a, b, c: loop(a, b, c))
    rounds = int(OPERATIONS) // (2 * _VECTORS * width)
    handle = Chain().model.handle
    return lambda: run(handle, np.ones((_VECTORS, width)), rounds)


def peak_jobs():
    """Return a job for each length of vector. One of them fits this processor's registers."""
    return {f"peak {width}": _multiply_adds(width) for width in (2, 4, 8)}


def peak_seconds(seconds):
    """Pick the fastest of those jobs from what `interleaved` returned."""
    return min((x for name, x in seconds.items() if name.startswith("peak")), key=sum)
